"""What the realistic laws cost, over the simplest ones on the same network."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp

from benchmarks.gas_cases import gaslib
from benchmarks.harness import Options, Row, on_all_devices, race

# The network, its samples, what is added, and the target.
_CASES: list[tuple[int, int, str, dict[str, Any], float | None]] = [
    (40, 100_000, "Colebrook and Papay", {"friction": "colebrook", "compressibility": "papay"}, 4),
    (40, 100_000, "Colebrook", {"friction": "colebrook"}, None),
    (40, 100_000, "Papay", {"compressibility": "papay"}, None),
    (582, 5_000, "its resistors", {"ignore_resistors": False}, 2),
]


def rows(options: Options) -> Iterator[Row]:
    for size, samples, added, laws, target in _CASES[: 1 if options.quick else None]:
        case, sides, costs = gaslib(options.data, size), [], []
        rows = case.loads(samples // 10 if options.quick else samples)
        for simulator in (case.simulator(), case.simulator(**laws)):
            solve, loads = on_all_devices(
                lambda load, run=simulator: run(load).signed_pressure, rows
            )
            costs.append(options.cost(solve, loads))
            sides.append(partial(solve, loads))
        for cost, timing in zip(costs, race(*sides), strict=True):
            if not jnp.isfinite(timing.answer).all():
                raise AssertionError(f"{case.name}: some samples have no solution")
            cost["solve_us"] = timing.warm / len(loads) * 1e6
        details = {
            f"{side}_{key}": value
            for side, cost in zip(("simple", "full"), costs, strict=True)
            for key, value in cost.items()
        }
        ratio = float(details["full_solve_us"]) / float(details["simple_solve_us"])
        work, against = f"time, {case.name} with {added}", "Nikuradse, a constant z, no resistors"
        yield Row(work, against, ratio, target, at_most=True, details=details)
