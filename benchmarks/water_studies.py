"""Water studies on Net1: the cost of limits at all times and of audits, and EPANET's verdict."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.harness import Options, Row, timed
from benchmarks.process import run_module
from probjax.formats import replay_epanet

CONSUMERS = ("11", "12", "13", "21", "22", "23", "31", "32")
_STUDY = """
format = 2
water = {{ network = {network}, hours = 96, bulk_decay = 0.5, wall_decay = 0.3, source = 0.7, \
initial = 0.5 }}
uncertainty = {{ {uncertainty} }}
limits = {{ min = 0.2, max = 4.0, from_hour = 72, at_all_times = {at_all_times} }}
optimize = {{ level = {level}, variables = [{variables}] }}
"""
_DECAY = "source_relative_std = 0.1, bulk_decay_relative_std = 0.3"
_DEMAND = "source_relative_std = 0.05, demand_relative_std = 0.2"
_SLACK = 0.005


def rows(options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        study, dosed = Path(folder, "study.toml"), Path(folder, "dosed.inp")
        network = json.dumps((options.data / "epanet/Net1.inp").resolve().as_posix())

        def run(
            *words: str, hourly: bool = False, at_all_times: bool = True, uncertainty: str = _DECAY
        ) -> tuple[float, Any]:
            variables = ", ".join(
                f'{{ name = "booster.{node}", min = 0, max = 2, hourly = {json.dumps(hourly)} }}'
                for node in (10, 12, 22, 31)
            )
            keys = {"network": network, "uncertainty": uncertainty, "variables": variables}
            level = 0.9 if uncertainty == _DECAY else 0.95
            study.write_text(
                _STUDY.format(**keys, level=level, at_all_times=json.dumps(at_all_times))
            )
            command = ["probjax", "run", str(study), "--json", *words]
            seconds, (result, _) = timed(lambda: run_module(command, PROBJAX_CACHE="off"))
            return seconds, result

        for at_all_times in (True, False)[: 1 if options.quick else None]:
            plain, audited = (run(*w, at_all_times=at_all_times)[0] for w in (["--no-audit"], []))
            work = f"Net1, limits at {'all times' if at_all_times else 'full hours'}, audited"
            yield Row(work, "no audit", audited / plain, 1.5, True, details={"plain_s": plain})
        if options.quick:
            return

        export = "--no-audit", "--output", str(dosed)
        at_hours, _ = run("--no-audit", hourly=True, at_all_times=False)
        always, _ = run(*export, hourly=True)
        work, details = "Net1, 96 hourly doses", {"ours_s": always, "full_hours_s": at_hours}
        yield Row(
            f"{work}, at all times", "at full hours", always / at_hours, 5, True, details=details
        )
        normals = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(256))
        draws = [{"source_factor": 1 + 0.1 * a, "bulk_factor": _factor(0.3, b)} for a, b in normals]
        for step in (60, 20):
            held = np.mean(_lowest(dosed, draws, step) >= 0.2 - _SLACK)
            yield Row(work, f"EPANET at {step} s", float(held), 0.87, unit="held")

        seconds, result = run(*export, uncertainty=_DEMAND)
        normals = np.random.default_rng(0).standard_normal((1000, 1 + len(CONSUMERS)))
        draws = [
            {
                "source_factor": 1 + 0.05 * row[0],
                "demand_factor": dict(zip(CONSUMERS, _factor(0.2, row[1:]), strict=True)),
            }
            for row in normals
        ]
        held, verified = np.mean(_lowest(dosed, draws, 60) >= 0.2), result["verified"]
        details = {"ours_s": seconds, "lower": verified["lower"], "upper": verified["upper"]}
        work = "Net1, random demand"
        yield Row(work, "EPANET at 60 s", float(held), verified["lower"], False, "held", details)


def _factor(relative_std: float, normal: Any) -> Any:
    spread = np.sqrt(np.log1p(relative_std**2))
    return np.exp(spread * (normal - spread / 2))


def _lowest(path: Path, draws: list[dict[str, Any]], step: int) -> np.ndarray:
    runs = (replay_epanet(path, CONSUMERS, from_hour=72, step_seconds=step, **d) for d in draws)
    return np.array([values.min() for _, values in runs])
