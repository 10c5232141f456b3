"""How time, memory and compile time grow when a gas network grows tenfold."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

import probjax as pj
from benchmarks.gas_cases import Case, gaslib
from benchmarks.harness import Options, Row, on_all_devices, race, timed
from probjax.gas import Arc, Network, Node

_ABOUT_LINEAR = 12


def chain(pipes: int) -> Case:
    nodes = [Node(str(i), "exit" if i else "entry", 50 / pipes) for i in range(pipes + 1)]
    arcs = [Arc(f"p{i}", str(i), str(i + 1), resistance=1 / pipes) for i in range(pipes)]
    return Case(f"a chain of {pipes:,} pipes", Network(tuple(nodes), tuple(arcs)), {"0": 70.0})


def ring(case: Case, copies: int) -> Case:
    """Copies of a network, each with a pipe to the next, and one fixed pressure for all."""
    network, (root,) = case.network, case.pressure
    supply = network.load[network.node_index(root)] - network.load.sum()
    nodes, arcs = [], []
    for copy in range(copies):
        for node in network.nodes:
            load = supply if node.name == root else node.load
            nodes.append(replace(node, name=f"{copy}/{node.name}", load=load))
        for arc in network.arcs:
            names = {key: f"{copy}/{getattr(arc, key)}" for key in ("name", "start", "end")}
            arcs.append(replace(arc, **names))
        ends = f"{copy}/{root}", f"{(copy + 1) % copies}/{root}"
        arcs.append(Arc(f"link {copy}", *ends, resistance=1e-3))
    whole = Network(tuple(nodes), tuple(arcs), network.gas)
    return Case(f"{copies} joined {case.name}", whole, {f"0/{root}": case.pressure[root]})


def rows(options: Options) -> Iterator[Row]:
    yield from _growth(chain(1_000), chain(10_000), 256 if options.quick else 2_048, options)
    if not options.quick:
        case = gaslib(options.data, 582)
        yield from _growth(case, ring(case, 10), 2_048, options)
        yield _growth_of_count(case, ring(case, 10), 8_192)


def _growth_of_count(small: Case, large: Case, samples: int) -> Row:
    """A count keeps no pressures, so it needs no fresh memory for them."""

    def counting(case: Case) -> Callable[[], pj.Verification]:
        simulator, mean = case.simulator(), case.loads(1, noise=0)[0]
        loads = pj.Gaussian(mean, std=0.02 * abs(mean))
        event = pj.Event(lambda _, load: simulator(load).signed_pressure, loads, lower=0.0)
        key, mesh = jax.random.key(0), pj.all_devices()
        return partial(pj.verify, event, None, key=key, samples=samples, mesh=mesh)

    one, ten = race(counting(small), counting(large))
    details = {"small_us": one.warm / samples * 1e6, "large_us": ten.warm / samples * 1e6}
    work = f"time of verify, {large.name}"
    return Row(work, small.name, ten.warm / one.warm, _ABOUT_LINEAR, True, details=details)


def _growth(small: Case, large: Case, samples: int, options: Options) -> Iterator[Row]:
    sides, costs = [], []
    for case in (small, large):
        seconds, simulator = timed(case.simulator)
        rows = case.loads(samples, noise=0.02)
        solve, loads = on_all_devices(lambda load, run=simulator: run(load).pressure, rows)
        costs.append(options.cost(solve, loads) | {"build_s": seconds})
        sides.append(partial(solve, loads))
    for cost, timing in zip(costs, race(*sides), strict=True):
        if not jnp.isfinite(timing.answer).all():
            raise AssertionError(f"{large.name}: some samples have no state")
        cost["solve_us"] = timing.warm / samples * 1e6
    details = {
        f"{size}_{key}": x
        for size, cost in zip(("small", "large"), costs, strict=True)
        for key, x in cost.items()
    }
    for what, key in (("time", "solve_us"), ("memory", "peak_mb"), ("compile time", "compile_s")):
        growth = costs[1][key] / costs[0][key]
        target = 3 if key == "compile_s" else _ABOUT_LINEAR
        yield Row(f"{what}, {large.name}", small.name, growth, target, True, details=details)
        details = {}
