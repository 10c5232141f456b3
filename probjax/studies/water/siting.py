"""Where boosters would help most, and which consumers they still cannot reach."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.optimize import linprog

from probjax.studies.water.course import Course
from probjax.studies.water.runs import with_decay
from probjax.water import Network, Simulator, Source

_MOST_BOOSTERS = 8
# mg/L with which a site is tried, and how many sites are tried for each that is taken.
_TRIAL_DOSE, _TRIED = 1.0, 8
# A site must make up for this share of what is lacking without any.
_WORTHWHILE = 0.01
# Seconds. Sites are compared in steps so long that trying dozens is quick.
_COARSE_STEP = 900.0
# Each program sees one more time at each node, so the last may still miss a limit by this factor.
_PROGRAMS, _LEEWAY = 6, 1.02


class Day(NamedTuple):
    """Factors on the supplies and on the bulk decay."""

    supply: float
    decay: float


def concentration(
    simulator: Simulator, supplies: Sequence[Source], day: Day, doses: np.ndarray | Array
) -> Array:
    """The simulator's sources are the `supplies`, and then one for each of the `doses`."""
    given = day.supply * np.array([source.strength for source in supplies])
    return simulator(
        jnp.append(given, doses),
        bulk_decay=day.decay * simulator.bulk_decay,
        tank_decay=day.decay * simulator.tank_decay,
    )


def choose_sites(
    network: Network, course: Course, supplies: Sequence[Source], day: Day, least: float
) -> list[str]:
    """The reservoirs, and then one at a time the node that helps the consumers most on that `day`.

    One gradient ranks all nodes, and the most promising are then tried.
    """
    # EPANET has one source to a node, and only a reservoir's can take in a booster.
    taken = {each.node for each in network.sources if each.kind == "mass"}
    taken |= {each.node for each in network.sources} - set(network.reservoirs)
    names = [name for name in network.node_names if name not in taken]
    simulator = Simulator(
        network,
        hours=[course.first, course.end],
        nodes=network.consumers,
        sources=[*supplies, *map(Source, names)],
        step_seconds=_COARSE_STEP,
        every_step=True,
        warm_up_hours=course.warm_up,
    )

    def lacking(doses: Array, simulator: Simulator) -> Array:
        short = jnp.maximum(least - concentration(simulator, supplies, day, doses), 0)
        return jnp.sum(short.max(axis=0) + short.mean(axis=0))

    with_slope = jax.jit(jax.value_and_grad(lacking))
    feeds = np.abs(network.hydraulics.flow).max(axis=0) > 0
    used = {
        end
        for k, flows in zip(network.links, feeds, strict=True)
        if flows
        for end in (k.start, k.end)
    }
    sites = [at for at, name in enumerate(names) if name in network.reservoirs and name in used]

    def tried(sites: list[int]) -> tuple[float, np.ndarray]:
        value, slope = with_slope(_TRIAL_DOSE * np.isin(np.arange(len(names)), sites), simulator)
        return float(value), np.asarray(slope)

    at_first, (left, slope) = tried([])[0], tried(sites)
    for _ in range(_MOST_BOOSTERS):
        promising = [at for at in np.argsort(slope).tolist() if at not in sites][:_TRIED]
        if not (left and promising):
            break
        trials = {at: tried([*sites, at]) for at in promising}
        best = min(trials, key=lambda at: trials[at][0])
        if left - trials[best][0] < _WORTHWHILE * min(at_first, 5 * left):
            break
        sites, (left, slope) = [*sites, best], trials[best]
    return [names[at] for at in sites] or names[:1]


def out_of_reach(
    simulator: Simulator,
    supplies: Sequence[Source],
    days: tuple[Day, Day],
    limits: tuple[float, float],
    most: float,
) -> list[str]:
    """The nodes that the best doses up to `most` cannot keep within the limits on both `days`.

    Linear programs find those doses. They minimise what the nodes miss, and then give ever less
    weight to nodes that miss much, which makes those few.
    """
    count, nodes = len(simulator.sources) - len(supplies), np.arange(len(simulator.nodes))
    around = np.full(count, most / 2)
    low, high = (_response(simulator, supplies, day, around) for day in days)
    low[..., 0] -= limits[0]
    high[..., 0] -= limits[1]
    doses, weights, rows = around, np.ones(nodes.size), []
    for _ in range(_PROGRAMS):
        for margins in (low, -high):
            rows.append(margins[(margins @ np.append(1, doses)).argmin(axis=0), nodes])
        # A lower limit may be missed at the node's price, and an upper one at a prohibitive price.
        excuses = sparse.vstack([sparse.eye(2 * nodes.size)] * (len(rows) // 2))
        known = np.concatenate(rows)
        program = linprog(
            np.concatenate([np.full(count, 1e-3), weights, np.full(nodes.size, 1e3)]),
            -sparse.hstack([sparse.csr_array(known[:, 1:]), excuses]),
            known[:, 0],
            bounds=[(0, most)] * count + [(0, None)] * (2 * nodes.size),
        )
        doses = program.x[:count]
        weights = 1 / (1 + program.x[count : count + nodes.size] / (0.1 * limits[0]))
    worse, better = (np.asarray(concentration(simulator, supplies, day, doses)) for day in days)
    fails = (worse.min(axis=0) < limits[0] / _LEEWAY) | (better.max(axis=0) > limits[1] * _LEEWAY)
    return np.array(simulator.nodes)[fails].tolist()


def _response(
    simulator: Simulator, supplies: Sequence[Source], day: Day, around: np.ndarray
) -> np.ndarray:
    """(times, nodes, 1 + boosters): the concentration without doses, and each one's slope."""
    given = day.supply * np.array([source.strength for source in supplies])
    response = with_decay(simulator, day.decay, 1.0).response(
        around=np.append(given, around), directions=np.eye(len(simulator.sources))[len(supplies) :]
    )
    table = np.array(response.table)[:, :, 0]
    table[..., 0] -= table[..., 1:] @ around
    return table
