"""The paper's contamination transport. Here edges point along the flow, against the paper's."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import networkx as nx
import numpy as np
from jaxtyping import Array

from probjax.arrays import floats
from probjax.estimators.event import Event
from probjax.paper.cases import Case, at_the_mean, itself
from probjax.uncertainty.fourier import FourierMultipliers, FourierSignal
from probjax.water import Response, Transport

_TERMS, _TIMES, _SAMPLES = 30, 101, 100_000


def example3() -> Case:
    """Example 3: one pipe, within its bounds at all times."""
    sources = {1: lambda t: 5 - 2 * jnp.sin(2 * t)}
    return _case(
        [(1, 0)], sources, speed=5.0, decay=1.0, duration=4.0, std=0.25, lower={0: 2.0}, upper=[6.0]
    )


def water() -> Case:
    """The water network, with independent multipliers at its three sources."""
    edges = [(10, 8), (9, 8), (8, 7), (7, 4), (7, 3), (6, 3), (3, 2), (4, 5), (2, 1), (1, 0)]
    sources = {
        6: lambda t: jnp.sin(t) + 5,
        9: lambda t: jnp.abs(t - 3) / 4 + 2,
        10: lambda t: 1 / ((t - 1) ** 2 + 0.5) + 3,
    }
    lower = {0: 3.5, 1: 4.0, 5: 1.0}
    return _case(
        edges,
        sources,
        speed=1.0,
        decay=0.1,
        duration=10.0,
        std=math.sqrt(0.1),
        lower=lower,
        upper=[10.0] * 3,
    )


def _case(
    edges: list[tuple[int, int]],
    sources: dict[int, Callable[[Array], Array]],
    *,
    speed: float,
    decay: float,
    duration: float,
    std: float,
    lower: dict[int, float],
    upper: list[float],
) -> Case:
    graph = nx.DiGraph(edges)
    transport = Transport(graph, length=1.0, speed=speed, decay=decay)
    signals = {node: FourierSignal(source, duration, _TERMS) for node, source in sources.items()}

    # The initial state is the steady one for the sources' values at time 0.
    inlets: dict[tuple[int, int], float] = {}
    for node in nx.topological_sort(graph):
        arriving = math.exp(-decay / speed) * sum(inlets[edge] for edge in graph.in_edges(node))
        value = arriving + (float(signals[node].start) if node in signals else 0)
        inlets |= dict.fromkeys(graph.out_edges(node), value / max(graph.out_degree[node], 1))
    initial = {edge: partial(_steady, inlet, decay / speed) for edge, inlet in inlets.items()}

    def concentrations(sources: dict[int, Callable[[Array], Array]]) -> Array:
        return transport(np.linspace(0, duration, _TIMES), sources, initial, nodes=list(lower))

    def from_multipliers(multipliers: Array) -> Array:
        rows = zip(signals.items(), multipliers, strict=True)
        return concentrations(
            {node: partial(signal, multipliers=row) for (node, signal), row in rows}
        )

    response = Response.of(from_multipliers, (len(signals), _TERMS))
    multipliers, least = (
        FourierMultipliers(_TERMS, np.full(len(signals), std)),
        np.array(list(lower.values())),
    )
    event = Event(
        lambda _, sample: response(sample),
        multipliers,
        least,
        itself,
        over_time="extremes",
        degree=1,
    )
    # Without uncertainty the paper takes the signals themselves, not their truncated series.
    certain = Event(lambda *_: concentrations(sources), multipliers, least, itself)
    return Case(event, floats(upper), _SAMPLES, at_the_mean(certain), event)


def _steady(inlet: float, rate: float, x: Array) -> Array:
    return inlet * jnp.exp(-rate * x)
