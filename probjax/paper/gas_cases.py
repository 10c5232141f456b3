"""The paper's stationary gas networks."""

import math

import jax.numpy as jnp
import networkx as nx
import numpy as np
from jaxtyping import Array

from probjax import gas
from probjax.arrays import floats
from probjax.estimators.event import Event
from probjax.paper.cases import Case, at_the_mean, itself
from probjax.uncertainty.gaussian import Gaussian

_INLET = 60.0


def example1() -> Case:
    """Example 1: one pipe."""
    return _tree(lower=[40.0], upper=[60.0], samples=50_000)


def example2() -> Case:
    """Example 2: two pipes from one entry."""
    return _tree(lower=[40.0, 30.0], upper=[60.0, 50.0], samples=100_000)


def inlet_pressure() -> Case:
    """The paper's problem of the least inlet pressure, on Example 2 with its lower bounds alone.

    The paper derives this problem but gives no figures for it.
    """
    simulator, loads = _star(2)

    def pressures(inlet: Array, load: Array) -> Array:
        return simulator(load, pressure={"0": inlet}).signed_pressure[1:]

    event = Event(pressures, loads, lower=np.array([40.0, 30.0]))
    return Case(event, floats(_INLET), 100_000, at_the_mean(event))


def gaslib11() -> Case:
    """The paper's GasLib-11: unit resistances, three fixed pressures, the valve closed."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(11))
    pipes = [(0, 1), (5, 4), (2, 3), (3, 6), (3, 7), (4, 7), (8, 9), (8, 10)]
    graph.add_edges_from(pipes, resistance=1.0)
    graph.add_edges_from([(1, 2), (7, 8)], kind="compressor")
    exits, mean = np.array([6, 9, 10]), np.array([20.0, 15.0, 18.0])
    nx.set_node_attributes(graph, dict(zip(exits.tolist(), mean, strict=True)), "load")
    simulator = gas.Simulator(
        gas.Network.from_graph(graph),
        pressure={"0": 60.0, "1": 58.0, "5": 60.0},
        ratio={"7-8": math.sqrt(1.2)},  # the paper's figures need 1.2 times the squared pressure
        load_nodes=[str(node) for node in exits],
    )

    def pressures(_: Array, load: Array) -> Array:
        return simulator(load).signed_pressure[exits]

    event = Event(pressures, Gaussian(mean, std=math.sqrt(2)), 40.0, itself)
    return Case(event, floats([60.0] * 3), 100_000, at_the_mean(event))


def _star(pipes: int) -> tuple[gas.Simulator, Gaussian]:
    graph = nx.DiGraph()
    graph.add_edges_from(((0, leaf) for leaf in range(1, pipes + 1)), resistance=100.0)
    leaves = [str(leaf) for leaf in range(1, pipes + 1)]
    simulator = gas.Simulator(
        gas.Network.from_graph(graph), pressure={"0": _INLET}, load_nodes=leaves
    )
    return simulator, Gaussian(np.full(pipes, 4.0), std=0.5)


def _tree(lower: list[float], upper: list[float], samples: int) -> Case:
    simulator, loads = _star(len(lower))

    def pressures(_: Array, load: Array) -> Array:
        return simulator(load).signed_pressure[1:]

    # The paper's quadratic inequalities, and the loads themselves for its regular range b >= 0.
    def squares_and_loads(_: Array, load: Array) -> Array:
        return jnp.concatenate([gas.quadratic_pressures(simulator, load)[1:], load])

    polynomial = Event(
        squares_and_loads,
        loads,
        lower=np.append(np.square(lower), np.zeros(len(lower))),
        upper=lambda bounds: jnp.append(bounds**2, jnp.full(len(lower), jnp.inf)),
        degree=2,
    )
    event = Event(pressures, loads, np.array(lower), itself)
    return Case(event, floats(upper), samples, at_the_mean(event), polynomial)
