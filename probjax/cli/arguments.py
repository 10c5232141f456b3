"""The commands and their flags."""

import argparse
import importlib.metadata
from pathlib import Path


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="probjax",
        description="The cheapest setting of a gas or water network that holds with a given "
        "probability. To see it work, try: probjax run",
        epilog="Exit status: 0 success, 1 no solution, 2 bad input.",
        allow_abbrev=False,
    )
    version = importlib.metadata.version("probjax-flow")
    main.add_argument("--version", action="version", version=f"probjax {version}")
    commands = main.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.add_argument(
            "--json", action="store_true", help="print one JSON object, and no tables"
        )
        added.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code between runs"
        )
        return added

    init = command("init", "Write a commented study for a network.")
    init.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="NETWORK",
        help="a GasLib .net (and .scn), a pandapipes .json, an EPANET .inp, or nodes.csv pipes.csv",
    )
    init.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the new study (default: NAME.toml)"
    )
    simulate = command("simulate", "Compute the state without uncertainty.")
    simulate.add_argument("study", type=Path, metavar="STUDY", help="a study file")
    run = command("run", "Optimise, verify on fresh samples, and audit.")
    run.add_argument(
        "study",
        nargs="?",
        type=Path,
        metavar="STUDY",
        help="a study file; without [optimize] it gives only the probability (default: the "
        "paper's GasLib-11 problem)",
    )
    run.add_argument("--seed", type=int, metavar="N", help="in place of the study's")
    run.add_argument(
        "--samples", type=int, metavar="N", help="for the estimator, in place of the study's"
    )
    run.add_argument(
        "--report", type=Path, metavar="FILE", help="also write one self-contained .html page"
    )
    run.add_argument(
        "--no-audit", action="store_true", help="do not count again under stricter assumptions"
    )
    for each in (init, simulate, run):
        each.add_argument("--quiet", action="store_true", help="show no progress")
    for each in (simulate, run):
        each.add_argument(
            "-o",
            "--output",
            action="append",
            default=[],
            type=Path,
            metavar="FILE",
            help="also write the result to a .json or .csv file, or a water study with its doses "
            "to an EPANET .inp; may be repeated",
        )
    command("paper", "Print the paper's tables beside ours.")
    return main
