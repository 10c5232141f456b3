"""Whole commands in a fresh process, from an empty compilation cache and from a full one."""

import importlib.util
import json
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.compressors import CORRELATION, LEVEL, STD
from benchmarks.harness import Options, Row, check_agreement, timed
from benchmarks.process import run_module
from probjax.hardware import cores

_RATIOS = ", ".join(
    f'{{ name = "ratio.compressorStation_{number}", min = 1, max = 1.5 }}' for number in (1, 3, 6)
)
GASLIB_40 = f"""
gas = {{ network = NET, nomination = SCN, compressibility = 0.9, pressure.source_1 = 70 }}
uncertainty = {{ relative_std = {STD}, correlation = {CORRELATION} }}
limits.exit_min = 30
optimize = {{ level = {LEVEL}, variables = [{_RATIOS}] }}
"""
_SCHUTTERWALD = """
gas.network = NET
uncertainty = { relative_std = 0.3, correlation = 0.3 }
limits = { nodes = "exits", min = 1.9 }
optimize = { level = 0.9, variables = [{ name = "pressure.K1289", min = 1.5, max = 2.5 }] }
"""
_NET3_WEEK = """
water = { network = NET, hours = 168, bulk_decay = 0.3, wall_decay = 0, source = 1, initial = 1 }
uncertainty = { source_relative_std = 0.1, bulk_decay_relative_std = 0.2 }
limits = { min = 0.2, max = 4, from_hour = 24 }
[optimize]
level = 0.9
variables = [
    { name = "booster.1", min = 0, max = 3 },
    { name = "booster.2", min = 0, max = 3 },
    { name = "booster.3", min = 0, max = 3 },
    { name = "booster.123", min = 0, max = 3 },
]
"""
_KY4_INJECTION = """
water = { network = NET, hours = 24, source = 0, initial = 0 }
uncertainty.injection = { rate = 100, rate_relative_std = 0.5, hours = 2, latest = 12 }
limits.max = 1
"""


def rows(options: Options) -> Iterator[Row]:
    data = options.data
    row, result = _study("GasLib-40", GASLIB_40, data / "gaslib/GasLib-40.net", 15)
    check_agreement(list(result["decision"].values()), [1, 1, 1.1192], 2e-3, row.work)
    yield row
    if options.quick:
        return
    yield from _default_laws(data / "gaslib/GasLib-40.net")
    yield _command("probjax paper", ["paper"], 60)[0]
    package = importlib.util.find_spec("pandapipes")
    if package is not None and package.origin is not None:
        network = next(Path(package.origin).parent.rglob("gas_net_schutterwald_1bar.json"))
        yield _study("Schutterwald, 1,506 random loads", _SCHUTTERWALD, network)[0]
    for name, study, file in (
        ("boosters on Net3 for a week", _NET3_WEEK, "Net3.inp"),
        ("injections on ky4", _KY4_INJECTION, "ky4.inp"),
    ):
        row = _study(name, study, data / "epanet" / file)[0]
        yield row
        yield Row(row.work, "peak memory", float(row.details["peak_gb"]), 4, True, "GB")


def _default_laws(network: Path) -> Iterator[Row]:
    """The same question in format 2, with its audit; then with other numbers, and a long count."""
    text = with_paths("format = 2" + GASLIB_40 + "limits.equipment = false\n", network)
    other = text.replace("= 70", "= 69").replace("= 30", "= 29").replace(f"= {STD}", "= 0.04")
    other = other.replace(f"level = {LEVEL}", "level = 0.95")
    with tempfile.TemporaryDirectory() as folder:
        cache, study = Path(folder, "cache"), Path(folder, "study.toml")

        def run(text: str) -> np.ndarray:
            """The seconds on the clock, and on the cores."""
            study.write_text(text, encoding="utf-8")
            words, before = ["probjax", "run", str(study), "--json"], sum(os.times()[2:4])
            seconds, _ = timed(partial(run_module, words, PROBJAX_CACHE=str(cache)))
            return np.array([seconds, sum(os.times()[2:4]) - before])

        cold, again, changed = run(text), run(text), run(other)
        details = {"cached_s": again[0], "other_numbers_s": changed[0]}
        work = "probjax run, GasLib-40 in format 2, audited"
        yield Row(work, "cold start", cold[0], unit="s", details=details)
        _, long = (run(f"{text}sampling.verify = 40_000_000") for _ in range(2))
        busy = (long - again)[1] / (long - again)[0]
        yield Row("cores busy while sampling", f"{cores()} cores", busy, 0.9 * cores(), unit="")


def with_paths(text: str, network: Path) -> str:
    for mark, path in (("NET", network), ("SCN", network.with_suffix(".scn"))):
        text = text.replace(f"= {mark}", f"= {json.dumps(path.resolve().as_posix())}")
    return text


def _study(name: str, text: str, network: Path, target: float | None = None) -> tuple[Row, Any]:
    text = with_paths(text, network)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(text, encoding="utf-8")
        row, result = _command(
            f"probjax run, {name}", ["run", f"{folder}/study.toml", "--no-audit"], target
        )
    row.details["verified"] = verified = result["verified"]["value"]
    if result["decision"]:
        check_agreement(verified, 0.9, 0.01, name)
    return row, result


def _command(work: str, words: list[str], target: float | None) -> tuple[Row, Any]:
    with tempfile.TemporaryDirectory() as folder:
        run = partial(run_module, ["probjax", *words, "--json"], PROBJAX_CACHE=folder)
        (cold, (result, peak)), (cached, _) = timed(run), timed(run)
    details = {"cached_s": cached, "peak_gb": peak}
    return Row(work, "cold start", cold, target, True, "s", details), result
