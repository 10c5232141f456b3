"""Against closed forms and balances, on flows that are written down by hand."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from probjax.errors import InputError
from probjax.water import Hydraulics, Link, Network, Node, Response, Simulator, Source, Transport
from probjax.water.cells import Cells

Q = 0.01  # m³/s


def pipe(start, end, hours, **decay):
    """A pipe that the flow Q passes in so many hours."""
    return Link(f"{start}-{end}", start, end, "pipe", Q * 3600 * hours / np.pi, 2.0, **decay)


@pytest.fixture(scope="module")
def maze():
    """A tank behind a pipe that stops and reverses, a pumped cycle of seconds, and a dead end.

    From hour 6 on, clean water flushes every pipe up to c, and the tank feeds the two beyond.
    """
    nodes = [Node("in", "reservoir"), *map(Node, "abcde"), Node("tank", "tank", bulk_decay=0.4)]
    decay = {"bulk_decay": 0.7, "wall_decay": 0.2}
    links = [
        pipe("in", "a", 0.3, **decay),
        pipe("a", "b", 0.004, **decay),
        Link("back", "b", "a", "pump"),
        pipe("c", "b", 0.41, **decay),
        pipe("c", "tank", 0.7, **decay),
        pipe("c", "d", 1e-5, **decay),
        pipe("d", "e", 0.5, **decay),
    ]
    hours = np.array([0, 1.3, 2, 2.45, 3.5, 4.1, 6, 12])
    fill = np.array([1, 0, -0.6, 0.8, -0.3, 0.2, -0.2])
    draw = np.array([1, 0.5, 0.6, 1.2, 2, 1, 1.5])
    back, feed = np.array([3, 3, 0, 9, 3, 0, 3]), fill + draw
    flow = Q * np.array([feed, feed + back, back, -feed, fill, draw, 0 * draw]).T
    demand = Q * np.outer(draw, np.arange(7) == 4)
    volume = 100 + np.append(0, np.cumsum(Q * fill * np.diff(hours) * 3600))[:, None]
    return Network(nodes, links, Hydraulics(hours, flow, demand, volume))


@pytest.fixture(scope="module")
def dosed(maze):
    sources = [Source("in", "concentration"), Source("a", "mass", 300.0), Source("tank")]
    return Simulator(maze, sources=sources)


def test_constant_flows_give_the_constant_flow_model():
    edges = {
        ("r", "a"): (3, 0.9),
        ("a", "b"): (2, 0.7),
        ("a", "c"): (1, 0.45),
        ("b", "c"): (2, 1.1),
    }
    links = [pipe(*edge, hours * q, bulk_decay=2.4) for edge, (q, hours) in edges.items()]
    flows = Hydraulics([0, 4], [[Q * q for q, _ in edges.values()]], [[0, 0, 0, 3 * Q]])
    nodes = [Node("r", "reservoir", 1.0), *(Node(name, initial=0.3) for name in "abc")]
    hours = [0.3, 1.1, 2.0, 4.0]
    ours = Simulator(Network(nodes, links, flows), hours=hours, step_seconds=30)()
    flow, length = np.array(list(edges.values())).T
    exact = Transport(nx.DiGraph(list(edges)), length=length, speed=1.0, decay=0.1, flow=flow)
    np.testing.assert_allclose(ours, jax.jit(lambda: exact(hours, {"r": 1.0}, 0.3))(), atol=2e-4)


def test_water_that_stops_and_turns_back_leaves_last_in_first_out():
    nodes = [Node("a"), Node("far", "reservoir", 0.25)]
    flows = Hydraulics([0, 2, 3, 6], [[Q], [0], [-Q]], [[-Q, 0], [0, 0], [Q, 0]])
    source = Source("a", "concentration", 1.0, pattern=(1, 2, 0, 0, 0, 0))
    network = Network(nodes, [pipe("a", "far", 5, bulk_decay=2.4)], flows, [source])
    simulator = Simulator(network, hours=[2.5, 3.5, 4.5, 5.5], nodes=["a"], step_seconds=10)
    ages = np.array([0.5, 2, 4, 5.5])
    np.testing.assert_allclose(simulator()[:, 0], [2, 2, 1, 0.25] * np.exp(-ages / 10), rtol=3e-4)
    np.testing.assert_allclose(simulator.age()[:, 0], ages, atol=3e-3)


def test_a_tank_follows_its_differential_equation():
    nodes = [Node("r", "reservoir", 1.0), Node("t", "tank", 0.2, bulk_decay=2.4), Node("j")]
    links = [Link("in", "r", "t", "pump"), Link("out", "t", "j", "valve")]
    flows = Hydraulics([0, 8], [[Q, Q]], [[0, 0, Q]], [[180], [180]])
    values = Simulator(Network(nodes, links, flows, [Source("t", strength=0.5)]), step_seconds=20)()
    exact = 2 / 3 + (0.2 - 2 / 3) * np.exp(-(0.2 + 0.1) * np.arange(9))
    np.testing.assert_allclose(values[:, 1], exact, atol=3e-4)
    np.testing.assert_allclose(values[1:, 2], values[1:, 1] + 0.5)


def test_mass_balances_without_decay(maze):
    cells = Cells.of(maze, np.arange(13.0), 120.0, every_step=True)
    source = Source("a", "mass", 500.0, pattern=(1, *[0] * 9), pattern_step=1.95)
    simulator = Simulator(maze, sources=[source], every_step=True)
    values = np.asarray(simulator(bulk_decay=0.0, wall_decay=0.0))
    drawn = (values * maze.hydraulics.demand[cells.period]).sum(axis=1) @ cells.length
    # The tank has only drained since hour 6, so its pipe holds the same water as it does.
    stored = values[-1, -1] * (maze.hydraulics.volume[-1, 0] + maze.links[4].volume)
    stored += values[-1, 3] * maze.links[5].volume
    grams = 500 * 1.95 * 60 / 1000
    assert stored > 0.05 * grams
    assert drawn + stored == pytest.approx(grams, rel=1e-9)
    assert 500 * simulator.dosed_mass[0] == pytest.approx(grams / 1000)


def test_values_stay_between_their_bounds_and_a_constant_stays(dosed):
    still = dosed(np.array([1.0, 0, 0]), initial=1.0, bulk_decay=0.0, wall_decay=0.0)
    np.testing.assert_allclose(still, 1, atol=1e-12)
    for decay in (0.0, 1e4):
        values = dosed(np.array([1.0, 0, 0]), initial=np.arange(7) % 2, bulk_decay=decay)
        assert 0 <= values.min() <= values.max() <= 1 + 1e-12


def test_age_is_the_slope_of_decay_also_round_a_cycle(dosed):
    def survive(rate):
        return dosed(np.array([1.0, 0, 0]), initial=1.0, bulk_decay=rate, wall_decay=0.0)

    np.testing.assert_allclose(-24 * jax.jacfwd(survive)(0.0), dosed.age(), atol=1e-9)
    # By hour 12 the flow has long been steady: age is volume over throughput, however it circles.
    assert dosed.age()[-1, 2] == pytest.approx((0.3 + 0.004) / 1.3, rel=1e-6)


def test_gradients_match_differences(maze):
    simulator = Simulator(maze, sources=[Source("a", "mass", 400.0), Source("c", "setpoint", 0.4)])
    point = {name: getattr(simulator, name) for name in ("strength", "wall_decay", "tank_decay")}
    point |= {"initial": jnp.linspace(0.1, 0.3, 7), "bulk_decay": simulator.bulk_decay}
    loss = jax.jit(lambda arguments: (simulator(**arguments) ** 2).sum())
    assert np.isclose(simulator()[1:, 3], 0.4).any()
    assert simulator()[1:, 3].max() > 0.45
    for name, slope in jax.grad(loss)(point).items():
        step = 1e-6 * np.random.default_rng(0).normal(size=slope.shape)
        change = loss(point | {name: point[name] + step}) - loss(point | {name: point[name] - step})
        np.testing.assert_allclose((slope * step).sum(), change / 2, rtol=1e-4, err_msg=name)
    for affine_only in (simulator.response, lambda: simulator.inject(1, 0.0, 1.0, 1.0)):
        with pytest.raises(InputError, match="setpoint source at 'c'"):
            affine_only()


def test_a_response_stands_in_for_the_simulator(dosed):
    strength = np.array([0.8, 200.0, 0.3])
    plain = dosed.response()
    np.testing.assert_allclose(plain.offset + plain.matrix @ strength, dosed(strength), atol=1e-12)
    response = dosed.response(bulk_factor=(0, 30), wall_factor=(0.5, 2))
    for bulk, wall in ((0.0, 0.5), (1.3, 1.1), (30.0, 2.0)):
        rates = {"bulk_decay": bulk * dosed.bulk_decay, "tank_decay": bulk * dosed.tank_decay}
        direct = dosed(strength, wall_decay=wall * dosed.wall_decay, **rates)
        ours = response(strength, bulk_factor=bulk, wall_factor=wall)
        np.testing.assert_allclose(ours, direct, atol=2e-6)
    assert np.isnan(response(strength, bulk_factor=31.0, wall_factor=1.0)).all()
    with pytest.raises(InputError, match="takes the keywords"):
        response(strength)


def test_scenarios_are_picked_by_position():
    first, second = (Response.of(lambda u, k=k: k + k * u, 2) for k in (1.0, 3.0))
    both = jax.vmap(lambda s: Response.stack([first, second])(jnp.array([1, 2]), scenario=s))
    np.testing.assert_allclose(both(jnp.array([1, 0, 2])), [[6, 9], [2, 3], [np.nan, np.nan]])


def test_an_injection_is_a_mass_source(maze, dosed):
    window = {"pattern": (0, 1, *[0] * 8), "pattern_step": 1.5}
    sources = [Source(node, "mass", **window) for node in ("b", "tank")]
    columns = 500 * Simulator(maze, sources=sources).response().matrix
    added = dosed.inject(np.array([2, 6, 7]), 1.5, 1.5, 500.0)
    assert columns.max(axis=(0, 1)).min() > 0.01
    np.testing.assert_allclose(added[:2], np.moveaxis(columns, -1, 0), atol=1e-10)
    assert np.isnan(added[2]).all()


def test_single_precision(maze, dosed):
    double = np.asarray(dosed())
    with jax.enable_x64(False):
        single = Simulator(maze, sources=dosed.sources)()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=2e-5)


def test_a_closed_cycle_that_holds_no_water_keeps_its_value():
    nodes = [Node("a", initial=0.5), Node("b", initial=0.5)]
    links = [Link("there", "a", "b", "pump"), Link("back", "b", "a", "valve")]
    network = Network(nodes, links, Hydraulics([0, 1], [[Q, Q]], [[0, 0]]))
    np.testing.assert_allclose(Simulator(network)(), 0.5, rtol=1e-4)


def test_bad_input_is_named(maze, dosed):
    for message, wrong in {
        "from 0 to 12": lambda: Simulator(maze, hours=[13]),
        "as a list": lambda: Simulator(maze, hours=12),
        "Unknown node 'x'": lambda: Simulator(maze, nodes=["x"]),
        "Raise step_seconds": lambda: Simulator(maze, step_seconds=1e-3),
        "on a cycle": lambda: Simulator(maze, sources=[Source("a", "setpoint")]),
        "array of 3": lambda: dosed(np.ones(2)),
        "as a range": lambda: dosed.response(bulk_factor=(2, 1)),
        "by position": lambda: dosed.inject("a", 0, 1, 1),
        "needs a length": lambda: Link("p", "a", "b"),
        "Unknown kind": lambda: Source("a", "booster"),
        "must rise": lambda: Hydraulics([1, 2], [[0]], [[0]]),
        "events, tanks": lambda: replace(maze, hydraulics=replace(maze.hydraulics, volume=())),
        "do not balance at 'a'": lambda: Network(
            [Node("a"), Node("b")], [pipe("a", "b", 1)], Hydraulics([0, 1], [[Q]], [[0, Q]])
        ),
    }.items():
        with pytest.raises(InputError, match=message):
            wrong()
