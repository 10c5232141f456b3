"""Gas solves a second against peers, with 5 % load noise, on all cores."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.gas_cases import DEFAULT_LAWS, Case, gaslib, paper_gaslib_11
from benchmarks.gas_numpy import NumpyModel
from benchmarks.gas_peers import Model, difflow_model, pandapipes_model
from benchmarks.harness import Options, Row, check_agreement, on_all_devices, race
from probjax.errors import require

# Our samples, and the copies of the network in one call of pandapipes. With 50 of GasLib-582 it
# does not converge, and GasLib-4197 gains nothing from more than one.
_PANDAPIPES = {40: (2**16, 200), 135: (2**14, 200), 582: (2**12, 20), 4197: (512, 5)}


def rows(options: Options) -> Iterator[Row]:
    shrink = 8 if options.quick else 1
    for size, (ours, copies) in _PANDAPIPES.items():
        if size == 40 or not options.quick:
            yield from _against_pandapipes(gaslib(options.data, size), ours // shrink, copies)
    require("numba", "benchmarks")
    from benchmarks.gas_numba import numba_model

    for case in (paper_gaslib_11(), gaslib(options.data, 40)):
        samples, model = 100_000 // shrink, NumpyModel(case)
        compare = _comparison(case, samples, options)
        yield compare("the same algorithm in NumPy", model, samples, 1e-8, 3)
        numba = numba_model(model.nominal)
        yield compare("the same in Numba on all cores", numba, samples, 1e-8, 1.2, slower=True)
    if not options.quick:
        yield compare("difflow, batched", difflow_model(case), 1_024, 1e-4, 10)


def _solver(case: Case, loads: np.ndarray, **laws: Any) -> tuple[Any, Any]:
    simulator = case.simulator(**laws)
    return on_all_devices(lambda load: simulator(load).signed_pressure, loads)


def _against_pandapipes(case: Case, samples: int, copies: int) -> Iterator[Row]:
    """It has no resistors like GasLib's, and keeps its quickest friction law in both rows."""
    loads, peer = case.loads(samples), pandapipes_model(case, copies)
    sides = [partial(*_solver(case, loads, **laws)) for laws in ({}, DEFAULT_LAWS)]
    *ours, theirs = race(*sides, partial(peer, loads[:copies]), rounds=3)
    # Its friction and height terms differ slightly from ours.
    check_agreement(ours[0].answer[:copies], theirs.answer, 0.1, f"{case.name}, pandapipes")
    for laws, timing in zip(("the plainest laws", "a study's default laws"), ours, strict=True):
        if not np.isfinite(timing.answer).all():
            raise AssertionError(f"{case.name}: some samples have no solution")
        our_time, their_time = timing.warm / len(timing.answer), theirs.warm / copies
        yield Row(
            f"solves a second, {case.name} with {laws}",
            f"pandapipes, {copies} copies at once",
            their_time / our_time,
            details={"ours_us": our_time * 1e6, "theirs_us": their_time * 1e6},
        )


def _comparison(case: Case, samples: int, options: Options) -> Callable[..., Row]:
    loads = case.loads(samples)
    solve, placed = _solver(case, loads)
    cost = options.cost(solve, placed)

    def compare(
        against: str, peer: Model, count: int, tolerance: float, target: float, slower: bool = False
    ) -> Row:
        count = min(count, len(placed))
        ours, theirs = race(partial(solve, placed), partial(peer, loads[:count]), rounds=5)
        tolerance = tolerance if options.dtype == "float64" else max(tolerance, 1e-2)
        check_agreement(ours.answer[:count], theirs.answer, tolerance, f"{case.name}, {against}")
        our_time, their_time = ours.warm / len(placed), theirs.warm / count
        return Row(
            f"time a solve, {case.name}" if slower else f"solves a second, {case.name}",
            against,
            our_time / their_time if slower else their_time / our_time,
            target,
            at_most=slower,
            details={"ours_us": our_time * 1e6, "theirs_us": their_time * 1e6, **cost},
        )

    return compare
