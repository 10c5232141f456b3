"""Gas solves a second: plain `jit(vmap(simulator))` against peers, with 5 % load noise."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.gas_cases import Case, gaslib, paper_gaslib_11
from benchmarks.gas_numpy import NumpyModel
from benchmarks.gas_peers import Model, difflow_model, pandapipes_model
from benchmarks.harness import Options, Row, check_agreement, race
from probjax.errors import require

# The target, our samples and pandapipes' samples.
_PANDAPIPES = {
    40: (20_000, 100_000, 5),
    135: (500, 20_000, 5),
    582: (2_000, 5_000, 3),
    4197: (200, 512, 2),
}


def rows(options: Options) -> Iterator[Row]:
    shrink = 10 if options.quick else 1
    for size, (target, ours, theirs) in _PANDAPIPES.items():
        if size == 40 or not options.quick:
            case = gaslib(options.data, size)
            # Its friction and height terms differ slightly from ours.
            compare = _comparison(case, ours // shrink, options)
            yield compare("pandapipes", pandapipes_model(case), theirs, 0.1, target)
    require("numba", "benchmarks")
    from benchmarks.gas_numba import numba_model

    for case in (paper_gaslib_11(), gaslib(options.data, 40)):
        samples, model = 100_000 // shrink, NumpyModel(case)
        compare = _comparison(case, samples, options)
        yield compare("the same algorithm in NumPy", model, samples, 1e-8, 3)
        numba = numba_model(model.nominal)
        yield compare("the same in Numba on all cores", numba, samples, 1e-8, 1.5, slower=True)
        # XLA runs one block after another, so this is the gap between the two kinds of kernel.
        numba = numba_model(model.nominal, cores=1)
        yield compare("the same in Numba on one core", numba, samples, 1e-8, None, slower=True)
    if not options.quick:
        yield compare("difflow, batched", difflow_model(case), 1_024, 1e-4, 10)
        compare = _comparison(case, 2**17, options, shared=True)
        yield compare("the same algorithm in NumPy", model, 2**17, 1e-8, None)
        numba = numba_model(model.nominal)
        yield compare("the same in Numba on all cores", numba, 2**17, 1e-8, None, slower=True)


def _comparison(
    case: Case, samples: int, options: Options, shared: bool = False
) -> Callable[..., Row]:
    simulator, loads, name = case.simulator(), case.loads(samples), case.name
    solve, on_device = jax.vmap(lambda load: simulator(load).signed_pressure), jnp.asarray(loads)
    if shared:
        devices = jax.devices(on_device.device.platform)
        mesh, split = (
            jax.sharding.Mesh(devices[: 2 ** (len(devices).bit_length() - 1)], "rows"),
            jax.P("rows"),
        )
        solve = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
        on_device = jax.device_put(on_device, jax.NamedSharding(mesh, split))
        name += f", on a mesh of {mesh.size} devices"
    solve = jax.jit(solve)
    cost = options.cost(solve, on_device)

    def compare(
        against: str,
        peer: Model,
        count: int,
        tolerance: float,
        target: float | None,
        slower: bool = False,
    ) -> Row:
        ours, theirs = race(partial(solve, on_device), partial(peer, loads[:count]), rounds=5)
        tolerance = tolerance if options.dtype == "float64" else max(tolerance, 1e-2)
        check_agreement(ours.answer[:count], theirs.answer, tolerance, f"{name}, {against}")
        our_time, their_time = ours.warm / samples, theirs.warm / count
        return Row(
            f"time a solve, {name}" if slower else f"solves a second, {name}",
            against,
            our_time / their_time if slower else their_time / our_time,
            target,
            at_most=slower,
            details={"ours_us": our_time * 1e6, "theirs_us": their_time * 1e6, **cost},
        )

    return compare
