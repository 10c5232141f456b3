"""The commands and their flags."""

import argparse
import importlib.metadata
import re
from contextlib import suppress
from pathlib import Path

USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99, 0.999)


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
    _add_init(init)
    simulate = command("simulate", "Compute the state without uncertainty.")
    simulate.add_argument("study", type=Path, metavar="STUDY", help="a study file")
    run = command("run", "Optimise, verify on fresh samples, and audit.")
    _add_run(run, ())
    cost = command("cost", "Run, and also show what the optimum costs at other levels.")
    _add_run(cost, USUAL_LEVELS)
    for each in (init, simulate, run, cost):
        each.add_argument("--quiet", action="store_true", help="show no progress")
    for each in (simulate, run, cost):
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


def as_flags(message: str) -> str:
    """A message names the keys of a study. `init` has none yet, so it has a flag for each."""
    message = re.sub(r'\b(decimal|encoding|unit) = ("[^"]*")', r"--\1 \2", message)
    for key, flag in (("gauge = true", "gauge"), ("gauge = false", "absolute"), ("`unit`", "unit")):
        message = message.replace(key, f"--{flag}")
    return message


def _add_init(init: argparse.ArgumentParser) -> None:
    init.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a workbook (.xlsx), nodes.csv pipes.csv, a GasLib .net (and .scn), a pandapipes "
        ".json or an EPANET .inp; for gas, also a record of loads",
    )
    init.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the new study (default: NAME.toml)"
    )
    init.add_argument("--decimal", choices=".,", metavar="MARK", help="of the tables: . or ,")
    init.add_argument("--encoding", metavar="NAME", help="of files that are not Unicode: cp1250")
    init.add_argument("--unit", metavar="UNIT", help="of a record that states none: Nm3/h")
    either = init.add_mutually_exclusive_group()
    for kind in ("gauge", "absolute"):
        either.add_argument(
            f"--{kind}",
            dest="gauge",
            action="store_const",
            const=kind == "gauge",
            help=f"pressures are {kind}, where their unit does not say",
        )


def _add_run(run: argparse.ArgumentParser, levels: tuple[float, ...]) -> None:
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
        "--levels",
        type=_levels,
        default=levels,
        metavar="LIST",
        help=f"also optimise for these (default: {','.join(map(str, levels)) or 'none'})",
    )
    run.add_argument(
        "--report", type=Path, metavar="FILE", help="also write one self-contained .html page"
    )
    run.add_argument(
        "--no-audit", action="store_true", help="do not count again under stricter assumptions"
    )


def _levels(text: str) -> tuple[float, ...]:
    parts = re.split(r"[,;\s]+", text.strip().replace(" %", "%"))
    with suppress(ValueError):
        levels = [float(each.rstrip("%")) / (100 if "%" in each else 1) for each in parts]
        if all(0 < level < 1 for level in levels):
            return tuple(round(level, 14) for level in levels)
    raise argparse.ArgumentTypeError(f"{text!r} is no list such as 0.9,0.99 or 90%,99%")
