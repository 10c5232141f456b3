"""Whole studies through the command line, each in a new process."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Options, Row, check_agreement

_GASLIB_40 = """
[gas]
network = {net}
nomination = {scn}
compressibility = 0.9
pressure.source_1 = 70

[uncertainty]
relative_std = 0.05
correlation = 0.3

[limits]
exit_min = 30

[optimize]
level = 0.9
variables = [{variables}]
"""

_SCHUTTERWALD = """
[gas]
network = {network}

[uncertainty]
relative_std = 0.3
correlation = 0.3

[limits]
nodes = "exits"
min = 1.9

[optimize]
level = 0.9
objective = "entry_pressure"
variables = [{{ name = "pressure.K1289", min = 1.5, max = 2.5 }}]
"""


def rows(options: Options) -> Iterator[Row]:
    net = (options.data / "gaslib" / "GasLib-40.net").resolve()
    if net.is_file():
        variables = ", ".join(
            f'{{ name = "ratio.compressorStation_{number}", min = 1, max = 1.5 }}'
            for number in (1, 3, 6)
        )
        paths = {"net": _quoted(net), "scn": _quoted(net.with_suffix(".scn"))}
        study = _GASLIB_40.format(variables=variables, **paths)
        yield from _runs("Least compression on GasLib-40", study, options, target=15)
    package = importlib.util.find_spec("pandapipes")
    if package is not None and package.origin is not None and not options.quick:
        network = next(Path(package.origin).parent.rglob("gas_net_schutterwald_1bar.json"))
        study = _SCHUTTERWALD.format(network=_quoted(network))
        yield from _runs("Least pressure on Schutterwald, 1,506 random loads", study, options)


def _runs(work: str, study: str, options: Options, target: float | None = None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(study, encoding="utf-8")
        for against in ("cold", "with compiled code kept")[: 1 if options.quick else 2]:
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-m", "probjax", "run", path, "--json", "--quiet"],
                env=os.environ | {"PROBJAX_CACHE": str(Path(folder, "cache"))},
                stdout=subprocess.PIPE,
                check=True,
            )
            seconds, result = time.perf_counter() - start, json.loads(done.stdout)
            verified = result["verified"]["value"]
            check_agreement(verified, 0.9, 0.01, work)
            details = {"objective": result["objective"], "verified": verified}
            goal = target if against == "cold" else None
            yield Row(work, against, seconds, goal, at_most=True, unit="s", details=details)


def _quoted(path: Path) -> str:
    return json.dumps(path.as_posix(), ensure_ascii=False)
