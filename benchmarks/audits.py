"""What the audit adds to a run, and how a day-ahead decision fares on days that it has not seen."""

import json
import re
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.commands import GASLIB_40, with_paths
from benchmarks.harness import Options, Row, timed
from benchmarks.process import run_module

_HISTORY = """
gas = { network = NET, nomination = SCN, compressibility = 0.9, pressure.node_20 = 55 }
limits = { nodes = "exits", sides = "lower" }
optimize = { level = 0.95, variables = [{ name = "pressure.node_20", min = 40, max = 70 }] }
[uncertainty]
history = DAYS
unit = "1000m_cube_per_hour"
"""
_BOOSTERS = ", ".join(f'{{ name = "booster.{at}", min = 0, max = 1 }}' for at in (10, 12, 22, 31))
_NET1 = f"""
uncertainty = {{ source_relative_std = 0.1, bulk_decay_relative_std = 0.3 }}
limits = {{ min = 0.2, max = 1.5, from_hour = 72 }}
optimize = {{ level = 0.9, variables = [{_BOOSTERS}] }}
[water]
network = NET
hours = 96
bulk_decay = 0.5
wall_decay = 0.3
source = 0.7
initial = 0.5
"""


def rows(options: Options) -> Iterator[Row]:
    gaslib = options.data / "gaslib"
    days = json.dumps((gaslib / "GasLib-134-history.csv").resolve().as_posix())
    history = with_paths(_HISTORY, gaslib / "GasLib-134.net").replace("DAYS", days)
    yield _cost("GasLib-40", with_paths(GASLIB_40, gaslib / "GasLib-40.net"))
    if options.quick:
        return
    yield _cost("the record of GasLib-134", history)
    yield _cost("boosters on Net1", with_paths(_NET1, options.data / "epanet/Net1.inp"))
    seconds, result = _run(history + "day_ahead = true\nrolling_days = 800", "off")
    found = re.search(r"([\d.]+)% of 800 in all.* was ([\d.]+)", result["audit"][-1]["detail"])
    assert found is not None
    work = "GasLib-134, decided a day ahead on 800 days"
    yield Row(work, "days that held", float(found[1]), 93, False, "%", {"seconds": seconds})
    yield Row(work, "mean pressure", float(found[2]), 55, True, "bar")


def _cost(name: str, text: str) -> Row:
    times = {}
    for side, flags in (("with", ()), ("without", ("--no-audit",))):
        with tempfile.TemporaryDirectory() as cache:
            for start in ("cold", "cached"):
                times[f"{start}_{side}_s"] = _run(text, cache, *flags)[0]
    cached = {"cached_ratio": times["cached_with_s"] / times["cached_without_s"]}
    ratio = times["cold_with_s"] / times["cold_without_s"]
    return Row(
        f"probjax run, {name}", "without the audit", ratio, 1.5, True, details=times | cached
    )


def _run(text: str, cache: str, *flags: str) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(text, encoding="utf-8")
        words = ["probjax", "run", str(path), "--json", *flags]
        seconds, (result, _) = timed(partial(run_module, words, PROBJAX_CACHE=cache))
    return seconds, result
