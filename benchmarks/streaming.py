"""The memory that a value and a gradient on 1e8 samples of GasLib-40 take, in a fresh process."""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import probjax as pj
from benchmarks.compressors import LEVEL, compressors
from benchmarks.harness import Options, Row, check_agreement, timed


def rows(options: Options) -> Iterator[Row]:
    samples = 10**6 if options.quick else 10**8
    command = [sys.executable, "-m", __name__, str(options.data), str(samples), options.dtype]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    check_agreement(found["value"], LEVEL, 0.005, "the probability at the optimum")
    work = f"value and gradient on {samples:.0e} samples, GasLib-40"
    yield Row(work, "peak memory of the process", found.pop("gb"), 2, True, "GB", found)


def _measure(data: Path, samples: int) -> dict[str, float]:
    event = compressors(data).event

    def value(ratio: jax.Array) -> jax.Array:
        return pj.probability(event, ratio, pj.MarginKDE(samples), key=jax.random.key(0)).value

    seconds, (found, slope) = timed(
        lambda: jax.jit(jax.value_and_grad(value))(np.array([1, 1, 1.1192]))
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {"gb": peak / 1e9, "seconds": seconds, "value": float(found), "slope": float(slope[2])}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[3] == "float64")
    print(json.dumps(_measure(Path(sys.argv[1]), int(sys.argv[2]))))
