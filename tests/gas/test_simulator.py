"""Small networks whose states are known in closed form, and bad input."""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from probjax import InputError
from probjax.gas import Arc, Gas, Loss, Network, Node, Simulator, Status, quadratic_pressures
from tests.gas.reference import network, pipe


def compressor(start, end, name="boost", **details):
    return Arc(name, start, end, "compressor", **details)


def test_the_papers_gaslib_11():
    graph = nx.DiGraph()
    pipes = [(0, 1), (5, 4), (2, 3), (3, 6), (3, 7), (4, 7), (8, 9), (8, 10)]
    graph.add_edges_from(pipes, resistance=1.0)
    graph.add_edges_from([(1, 2), (7, 8)], kind="compressor")
    nx.set_node_attributes(graph, {6: 20, 9: 15, 10: 18}, "load")
    net = Network.from_graph(graph)
    state = Simulator(net, {0: 60, 1: 58, 5: 60}, {"7-8": math.sqrt(1.2)})()
    assert_allclose(
        state.pressure[net.node_index([6, 9, 10])], [46.09796, 52.04401, 51.08403], 2e-7
    )
    assert_allclose(state.supply[::2], [math.sqrt(60**2 - 58**2), 24.03488], 3e-7)
    assert_allclose(state.supply.sum(), 53)
    assert_array_equal(state.pressure[net.node_index([0, 1, 2, 5])], [60, 58, 58, 60])


def test_each_sample_has_its_own_status_and_spoils_no_gradient():
    net = network(pipe("a", "b", 4.0), pipe("b", "a", 1.0))
    simulator = Simulator(net, {"a": 50}, load_nodes="b")
    loads = jnp.array([30.0, 0.0, -30.0, 75.0, 150.0, jnp.nan, jnp.inf])[:, None]

    def margin(pressure):
        state = jax.vmap(lambda load: simulator(load, pressure=pressure))(loads)
        return jnp.nansum(state.signed_pressure[np.r_[:3, 4:7], 1]), state

    slope, state = jax.jit(jax.grad(margin, has_aux=True))(50.0)
    signed = np.array([2100, 2500, 2900, 7500]) ** 0.5 * [1, 1, 1, -1]
    assert_allclose(state.signed_pressure[np.r_[:3, 4], 1], signed)
    assert_allclose(state.flow[:3], [[10, -20], [0, 0], [-10, 20]], atol=1e-12)
    assert_allclose(slope, (50 / np.abs(signed)).sum())
    assert_array_equal(state.status[np.r_[:3, 4:7]], [0, 0, 0, 1, 4, 4])
    assert np.isnan(state.pressure[4:]).all() and np.isnan(state.flow[5:]).all()
    assert "2 of 7 samples: a value is not finite" in simulator.warnings(state)[1]


def test_a_sample_without_a_solution_is_reported():
    # Fixed losses alone cannot hold back the gas between two different pressures.
    net = network(Arc("r", "a", "b", "resistor", loss=Loss(pressure=1.0)))
    simulator = Simulator(net, {"a": 50, "b": 49.5})
    state = jax.vmap(lambda b: simulator(pressure={"b": b}))(jnp.array([49.5, 30.0]))
    assert_array_equal(state.status, [Status.OK, Status.NOT_CONVERGED])
    assert abs(state.flow[0, 0]) < 1e-6 and np.isnan(state.signed_pressure[1]).all()


def test_a_loss_that_takes_nearly_all_the_pressure():
    net = network(Arc("r", "a", "b", "resistor", loss=Loss(pressure=1.0)), b=-1)
    simulator = Simulator(net, {"a": 0.02})
    upstream = jax.jit(jax.value_and_grad(lambda p: simulator(pressure=p).pressure[1]))(0.02)
    assert_allclose(upstream, [1.02, 1], 1e-8)


def test_parallel_compressors_share_the_flow_and_must_agree():
    arcs = compressor("a", "b", "one"), compressor("a", "b", "two"), pipe("b", "c")
    simulator = Simulator(network(*arcs, c=10), {"a": 50}, {"one": 1.2, "two": 1.2})
    ratios = jnp.array([[1.2, 1.2], [1.2, 1.3], [-1.0, -1.0]])
    state = jax.vmap(lambda ratio: simulator(ratio=ratio))(ratios)
    assert_allclose(state.flow[0], [5, 5, 10])
    assert_allclose(state.pressure[0], [50, 60, math.sqrt(3500)])
    assert_array_equal(state.status, [Status.OK, Status.CONTRADICTORY, Status.INVALID_INPUT])


def test_parallel_stations_with_losses():
    losses = {"inlet_loss": Loss(pressure=1.0), "outlet_loss": Loss(pressure=0.5)}
    arcs = [compressor("b", "c", name, **losses) for name in ("one", "two")]
    net = network(pipe("a", "b"), *arcs, c=30)
    simulator = Simulator(net, {"a": 50}, {"one": 1.2, "two": 1.2})

    def outlet(ratio):
        state = simulator(ratio=jnp.full(2, ratio))
        return state.pressure[2], state

    slope, state = jax.jit(jax.jacfwd(outlet, has_aux=True))(1.2)
    assert_allclose([state.pressure[2], slope], [1.2 * 39 - 0.5, 39])
    assert_allclose(state.flow[1:].sum(), 30)
    assert (state.flow > 0).all()


def test_power_and_what_a_user_is_told():
    gas = Gas(molar_mass=16.0, temperature=300.0, isentropic_exponent=1.4)
    held = compressor("b", "c", "held", inlet_loss=Loss(pressure=2), outlet_loss=Loss(pressure=1))
    arcs = compressor("a", "b"), held, Arc("cv", "c", "d", "control_valve")
    settings = {"a": 40}, {"boost": 1.25}, {"held": 71, "cv": 30}
    simulator = Simulator(replace(network(*arcs, d=20), gas=gas), *settings, compressibility=0.9)
    state = simulator()
    work = 0.9 * 8314.462618 / 16 * 300 * 3.5 * (np.array([1.25, 1.5]) ** (1 / 3.5) - 1)
    assert simulator.compressors == ("boost", "held")
    assert_allclose(state.power, 20 * work / 1e6)
    assert_allclose(state.ratio, [1.25, 1.5, 30 / 71])
    assert simulator.warnings(state) == []
    assert "Compressor 'boost' runs backwards." in simulator.warnings(simulator({"b": -30}))
    assert simulator.warnings(simulator(outlet_pressure={"held": 25})) == [
        "Compressor 'held' lowers the pressure.",
        "Control valve 'cv' raises the pressure.",
    ]


def test_laminar_flow_is_poiseuille_flow_and_zero_roughness_is_no_nan():
    net = network(Arc("tube", "a", "b", "pipe", 100.0, 0.02, 0.0), b=1e-4)
    gas = net.gas
    drop = 256 * gas.viscosity * 100 * 1e-4 * gas.specific_constant * gas.temperature
    drop /= math.pi * 0.02**4 * 1e10
    for friction in ("laminar", "colebrook"):
        pressure = Simulator(net, {"a": 1.1}, friction=friction)().pressure
        assert_allclose(1.1**2 - pressure[1] ** 2, drop, 1e-9)
    rough = Simulator(net, {"a": 1.1})
    assert 1.0 < rough().pressure[1] < 1.1
    assert "'tube' are smooth" in rough.warnings(rough())[0]


def test_parameters_by_name_as_arrays_and_as_leaves():
    net = network(Arc("ab", "a", "b", "pipe", 1e4, 0.5, 1e-4), pipe("b", "c", 2.0), c=10)
    simulator = Simulator(net, {"a": 50})
    first = simulator.resistance[0]
    smoother = ((2 * math.log10(5e3) + 1.138) / (2 * math.log10(5e4) + 1.138)) ** 2
    for state, resistances in [
        (simulator(), [first, 2]),
        (simulator(resistance={"ab": 3.0}), [3, 2]),
        (simulator(resistance={"bc": 3.0}), [first, 3]),
        (simulator(resistance=[4, 5]), [4, 5]),
        (simulator(roughness={"ab": 1e-5}), [first * smoother, 2]),
        (eqx.tree_at(lambda s: s.load, simulator, 2 * simulator.load)(), [4 * first, 8]),
    ]:
        assert_allclose(-np.diff(state.pressure**2), 100 * np.array(resistances))
    assert simulator(roughness={"ab": -1e-5}).status == Status.INVALID_INPUT


def test_quadratic_pressures_on_a_tree():
    net = network(pipe("a", "b"), compressor("b", "c"), pipe("d", "c", 2.0), pipe("b", "e", 3.0))
    simulator = Simulator(net, {"a": 50}, {"boost": 1.5}, load_nodes=["d", "e"])
    for d, e in [(4.0, 5.0), (-9.0, 2.0)]:
        b = 2500 - (d + e) ** 2
        expected = [2500, b, 2.25 * b, 2.25 * b - 2 * d**2, b - 3 * e**2]
        assert_allclose(jax.jit(quadratic_pressures)(simulator, jnp.array([d, e])), expected)


@pytest.mark.parametrize(
    ("arc", "settings", "message"),
    [
        (pipe("a", "c", 9.0), {}, "loops through 'ac'"),
        (pipe("c", "d"), {"pressure": {"a": 50, "d": 40}}, "one fixed pressure.*'a', 'd'"),
        (pipe("c", "d"), {"compressibility": "aga"}, "real gas"),
        (pipe("c", "d"), {"friction": "colebrook"}, "colebrook"),
        (Arc("r", "c", "d", "resistor", loss=Loss(5, 0.5)), {}, "losses of 'r'"),
    ],
)
def test_quadratic_pressures_refuse_other_networks(arc, settings, message):
    net = network(pipe("a", "b", 0.1), pipe("b", "c", 0.1), arc)
    with pytest.raises(InputError, match=message):
        quadratic_pressures(Simulator(net, **{"pressure": {"a": 50}} | settings))


STATION = network(
    pipe("a", "b"),
    compressor("b", "c"),
    Arc("bypass", "b", "c", "valve"),
    compressor("b", "c", "lossy", inlet_loss=Loss(pressure=0.5)),
    compressor("a", "c", "far"),
    pipe("c", "d"),
)
SHUT = ["bypass", "lossy", "far"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pressure": {}}, "No pressure is fixed"),
        ({"pressure": {"A": 50}}, "Unknown node 'A'. Did you mean 'a'"),
        ({"pressure": {"a": -1}}, "pressure of 'a' is -1"),
        ({"pressure": [50]}, "dictionary"),
        ({"ratio": {"bost": 1.1}}, "Did you mean 'boost'"),
        ({"ratio": {"ab": 1.1}}, "'ab' is a pipe"),
        ({"ratio": {"boost": math.nan}}, "positive"),
        ({"ratio": {"boost": 1.1}, "outlet_pressure": {"boost": 60}}, "both"),
        ({"ratio": {"boost": 1.1}, "closed": ["boost"]}, "closed, but has a setting"),
        ({"ratio": {"boost": 1.1}, "closed": SHUT[1:]}, "contradict.*'boost', 'bypass'"),
        ({"ratio": {"lossy": 1.1}, "closed": ["boost", "far"]}, "contradict.*'lossy', 'bypass'"),
        ({"pressure": {"b": 50, "c": 51}}, "contradict.*fixed pressures at 'b', 'c'"),
        ({"outlet_pressure": {"boost": 60}, "closed": SHUT[1:]}, "bypassed.*'bypass'"),
        (
            {"outlet_pressure": {"boost": 60, "lossy": 61}, "closed": SHUT[::2]},
            "contradict.*'lossy', 'boost'",
        ),
        ({"outlet_pressure": {"boost": 60, "far": 60}, "closed": SHUT[:2]}, "different inlets"),
        (
            {"pressure": {"a": 50, "c": 60}, "outlet_pressure": {"boost": 60}, "closed": SHUT},
            "'boost' and the fixed pressure at 'c'",
        ),
        (
            {"pressure": {"d": 50}, "outlet_pressure": {"boost": 60}, "closed": SHUT},
            "No fixed pressure reaches.*says nothing about its inlet",
        ),
        ({"closed": "cd"}, "No fixed pressure reaches the nodes 'd'"),
        ({"compressibility": "papai"}, "Did you mean 'papay'"),
        ({"compressibility": 0}, "positive"),
        ({"friction": "darcy"}, "Unknown friction law"),
        ({"load_nodes": ["d", "d"]}, "repeats 'd'"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        Simulator(STATION, **{"pressure": {"a": 50}} | settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"load": np.zeros((7, 4))}, "4 load_nodes.*vmap"),
        ({"ratio": {"boost": 1.1}}, "ratio_arcs.*'boost'"),
        ({"pressure": {"a": [50, 60]}}, "not one number"),
    ],
)
def test_bad_calls_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Simulator(STATION, {"a": 50})(**arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Node("a", pressure_min=5, pressure_max=4), "crossed limits"),
        (lambda: Node("a", load=math.nan), "finite"),
        (lambda: Arc("p", "a", "b", length=5.0), "length, diameter and roughness"),
        (lambda: Arc("p", "a", "b", "pipe", 5.0, 0.1, 0.1), "both in metres"),
        (lambda: Arc("p", "a", "b", "valve", resistance=1), "only a pipe"),
        (lambda: pipe("a", "a"), "starts and ends"),
        (lambda: pipe("a", "b", -1), "not negative"),
        (lambda: Loss(drag=3), "diameter"),
        (lambda: network(pipe("a", "b"), pipe("a", "b")), "2 arcs are named 'ab'"),
        (lambda: Network([Node("a")], [pipe("a", "b")]), "Unknown node at arc 'ab'"),
        (lambda: Network.from_graph(nx.Graph([(0, 1, {"kind": "compressor"})])), "DiGraph"),
    ],
)
def test_bad_networks_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_graph_loses_nothing():
    again = Network.from_graph(STATION.to_graph())
    assert (again.nodes, set(again.arcs)) == (STATION.nodes, set(STATION.arcs))
    twins = Network.from_graph(nx.MultiGraph([(0, 1, {"resistance": r}) for r in (1, 2)]))
    assert twins.arc_names == ("0-1", "0-1#2")
