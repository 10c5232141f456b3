"""Random meshes and the GasLib networks, against the element laws and independent solutions."""

from dataclasses import replace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from probjax.gas import Simulator, Status
from probjax.gas.colebrook import friction_factor
from tests.gas.reference import network, pipe, random_network, side_by_side, study, worst_errors


def solve_noisy(net, settings, samples, spread=0.3):
    """The nominal load, no load, the load reversed, and samples with noise."""
    noise = np.random.default_rng(0).normal(1, spread, (samples, len(net.nodes)))
    loads = np.vstack([net.load, 0 * net.load, -net.load, net.load * noise])
    simulator = Simulator(net, **settings)

    def solve(load):
        state = simulator(load)
        return state.pressure, state.flow, state.status

    pressure, flow, status = jax.device_get(jax.jit(jax.vmap(solve))(loads))
    assert (status < Status.NOT_CONVERGED).all()
    for i in np.flatnonzero(status == Status.OK)[:6]:
        assert max(worst_errors(net, settings, loads[i], pressure[i], flow[i])) < 1e-8
    assert status[0] == status[1] == Status.OK
    return pressure[0]


@pytest.mark.parametrize(
    ("seeds", "losses", "models"),
    [
        (range(8), False, {}),
        (range(8, 12), True, {"compressibility": "cnga", "friction": "colebrook"}),
    ],
)
def test_random_meshes_keep_mass_and_every_law(seeds, losses, models):
    parts = [random_network(seed, size=16, loops=5, losses=losses) for seed in seeds]
    net, settings = side_by_side(parts)
    solve_noisy(net, settings | models, 200)


@pytest.mark.parametrize("size", [11, 24, 40, 134, 135, 582, 4197])
def test_gaslib_states_and_convergence(shared, size):
    net, settings = study(shared, size)
    rows = np.loadtxt(shared / f"expected/gaslib-{size}-state.csv", str, delimiter=",", skiprows=1)
    pressure = solve_noisy(net, settings, 1_000 if size > 1_000 else 10_000)
    assert len(rows) == len(pressure)
    assert_allclose(pressure[net.node_index(rows[:, 0])], rows[:, 1].astype(float), 0, 1e-6)


@pytest.mark.parametrize("size", [11, 24, 40, 134, 135, 582, 4197])
@pytest.mark.slow
def test_gaslib_with_every_law(shared, size):
    net, settings = study(shared, size)
    models = {"ignore_resistors": False, "compressibility": "papay", "friction": "colebrook"}
    solve_noisy(net, settings | models, 509 if size > 1_000 else 2_000)


@pytest.mark.slow
def test_gaslib_4197_at_a_high_pressure(shared):
    net, settings = study(shared, 4197)
    changes = {"ignore_resistors": False, "pressure": {"source_10": 101.01325}}
    solve_noisy(net, settings | changes, 512, spread=0.05)


def test_colebrook_to_rounding_error():
    reynolds, roughness = np.meshgrid(np.geomspace(1e3, 1e9, 40), [0, 1e-6, 1e-4, 1e-2, 0.2])
    root = np.asarray(jax.jit(friction_factor)(reynolds, roughness)) ** -0.5
    assert_allclose(root, -2 * np.log10(roughness / 3.71 + 2.51 * root / reynolds), 1e-12)


def test_the_scip_solution(shared):
    root = ElementTree.parse(shared / "data/gaslib/GasLib-40-scip-solution.lsf").getroot()

    def values(tag):
        found = (each for each in root.iter() if each.find(tag) is not None)
        return {each.get("id"): float(each.find(tag).get("value")) for each in found}

    pressure, flow, resistance = values("pressure"), values("flow"), values("LAMBDA")
    net, _ = study(shared, 40)
    signs = {"entry": -1, "exit": 1, "junction": 0}
    nodes = [replace(n, height=0, load=signs[n.kind] * flow.get(n.name, 0)) for n in net.nodes]
    simulator = Simulator(replace(net, nodes=nodes), {"source_1": pressure["source_1"]})
    state = simulator(resistance=resistance)
    assert len(resistance) == len(simulator.pipes) == 39
    assert_allclose(state.pressure, [pressure[name] for name in net.node_names], 0, 1e-6)
    assert_allclose(state.flow[net.arc_index(resistance)], [flow[k] for k in resistance], 0, 1e-5)


def test_a_deep_chain_and_its_gradient():
    size = 3_000
    net = network(*(pipe(f"{i},", f"{i + 1},", 1e-3) for i in range(size)))
    simulator, loads = Simulator(net, {"0,": 70}), np.full(size + 1, 0.01)
    value, slope = jax.jit(jax.value_and_grad(lambda b: simulator(b).pressure[-1] ** 2))(loads)
    flows = 0.01 * np.arange(size, 0, -1)
    assert_allclose(value, 4900 - 1e-3 * (flows**2).sum(), 1e-12)
    assert_allclose(slope[1:], -2e-3 * np.cumsum(flows), 1e-12)
