"""The memory that a value and a gradient on 1e8 samples of GasLib-40 take, in a fresh process."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import probjax as pj
from benchmarks.compressors import LEVEL, compressors
from benchmarks.harness import Options, Row, check_agreement, timed
from benchmarks.process import run_module


def rows(options: Options) -> Iterator[Row]:
    samples = 10**6 if options.quick else 10**8
    found, peak = run_module([__name__, str(options.data), str(samples), options.dtype])
    check_agreement(found["value"], LEVEL, 0.005, "the probability at the optimum")
    work = f"value and gradient on {samples:.0e} samples, GasLib-40"
    yield Row(work, "peak memory of the process", peak, 2, True, "GB", found)


def _measure(data: Path, samples: int) -> dict[str, float]:
    event = compressors(data).event

    def value(ratio: jax.Array) -> jax.Array:
        return pj.probability(event, ratio, pj.MarginKDE(samples), key=jax.random.key(0)).value

    seconds, (found, slope) = timed(
        lambda: jax.jit(jax.value_and_grad(value))(np.array([1, 1, 1.1192]))
    )
    return {"seconds": seconds, "value": float(found), "slope": float(slope[2])}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[3] == "float64")
    print(json.dumps(_measure(Path(sys.argv[1]), int(sys.argv[2]))))
