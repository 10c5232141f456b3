"""Delivered over allowed risk, for `minimize` with its default arguments under `jit`."""

from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import families
from benchmarks.harness import Options, Row, timed

RISKS = (0.5, 1e-2, 1e-4, 1e-6)
_LEAST, _MOST = 0.85, 1.07


def rows(options: Options) -> Iterator[Row]:
    for size in (2,) if options.quick else (2, 30, 100):
        yield from of_size(size)


def of_size(size: int) -> Iterator[Row]:
    families.solve("sum", size, 0.5, jax.random.key(0))  # only to compile
    for number, (risk, family) in enumerate((r, f) for r in RISKS for f in families.FAMILIES):
        level, key = 1 - risk, jax.random.key(size + number)
        seconds, solution = timed(lambda: families.solve(family, size, level, key))  # noqa: B023
        delivered = families.risk(family, level, np.asarray(solution.x)) / risk
        details = {"status": str(solution.status), "steps": int(solution.steps), "s": seconds}
        yield Row(
            f"{family}, {size} variables and inputs, risk {risk:g}",
            "the allowed risk",
            float(delivered),
            _MOST if delivered > 1 else _LEAST,
            at_most=bool(delivered > 1),
            details=details,
        )
