"""What can go wrong in a sample without being a limit, to count and to warn of."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.gas import Simulator, Status
from probjax.studies.gas.limits import Limits
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.sampled import Sample
from probjax.studies.question import Check, Decision

_FAILURES = {
    Status.NEGATIVE_PRESSURE: "The network cannot carry the load",
    Status.CONTRADICTORY: "Parallel settings contradict each other",
    Status.BLOCKED: "The gas cannot pass a valve, or no entry is left to supply it,",
}
_NOT_COUNTED = "No station can do that, yet those samples were not counted as failures. "
_DIRECTION = _NOT_COUNTED + "To count them, set direction = true in [limits]."
_SELF_ACTING = _NOT_COUNTED + "To let regulators open and shut, set self_acting = true in [gas]."


def trouble_check(
    simulator: Simulator,
    operate: Callable[[Decision, Sample], Operating],
    limits: Limits,
    is_one_way: bool,
) -> Check:
    """Where the direction of stations is a limit, it is reported as one, and not here."""
    stations = () if is_one_way else simulator.stations
    is_compressor, count = np.isin(stations, simulator.compressors), len(stations)

    def observe(x: Decision, sample: Sample) -> tuple[Array, Array]:
        now = operate(x, sample)
        state, is_running = now.state, now.running[:count] & (now.state.status == Status.OK)
        wrong_way = np.where(is_compressor, -1, 1) * (state.ratio[:count] - 1) > 1e-6
        backwards = state.backwards[:count] & now.running[:count]
        flags = [backwards, wrong_way & is_running, state.status == np.array(list(_FAILURES))]
        return limits.observe(now), jnp.concatenate(flags)

    called = [
        f"{'Compressor' if compressor else 'Control valve'} {name!r}"
        for name, compressor in zip(stations, is_compressor, strict=True)
    ]
    verbs = np.where(is_compressor, "lowers", "raises")
    phrases = [f"{station} runs backwards" for station in called]
    phrases += [f"{each} {verb} the pressure" for each, verb in zip(called, verbs, strict=True)]
    regulators = set(simulator.outlet_arcs) - set(simulator.compressors)
    remedies = [_SELF_ACTING if name in regulators else _DIRECTION for name in stations]
    remedies = [*remedies, *remedies, *[""] * len(_FAILURES)]
    return Check(observe, [*phrases, *_FAILURES.values()], remedies)
