"""The code that a GPU would get: lowered for CUDA, and run on the CPU."""

import re
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import probjax as pj
from probjax import hardware
from probjax.estimators.blocks import Blocks
from tests.cases import KEY, below


@pytest.fixture
def as_on_gpu(monkeypatch):
    @contextmanager
    def pretend(gigabytes=16):
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            patch.setattr(hardware, "_device_memory", lambda: gigabytes * 10**9)
            jax.clear_caches()
            yield
        jax.clear_caches()

    return pretend


def town(side=3):
    graph = nx.DiGraph()
    pipes = [(str(one), str(other)) for one, other in nx.grid_2d_graph(side, side).edges]
    graph.add_edges_from(pipes, length=20e3, diameter=0.5, roughness=5e-5)
    nx.set_node_attributes(graph, 8.0, "load")
    laws = {"friction": "colebrook", "compressibility": "papay"}
    return pj.gas.Simulator(pj.gas.Network.from_graph(graph), {"(0, 0)": 60.0}, **laws)


def served(simulator):
    def simulate(x, load):
        return simulator(load, pressure=x).signed_pressure[1:]

    return pj.Event(simulate, pj.Gaussian(simulator.load, std=2.0), lower=50.0)


def through_the_day(simulator, scales):
    day = pj.gas.Transient(simulator, 2)
    rising = simulator.load[None] * jnp.array([[1.0], [1.2], [1.1]])
    return jax.vmap(lambda scale: day(scale * rising).lowest_pressure.min())(scales)


@pytest.mark.slow
def test_it_gives_the_answers_of_the_cpus_branch(as_on_gpu):
    simulator, estimator = town(), pj.MarginKDE(10_000)

    def answers():
        event, x = served(simulator), jnp.array([55.0])
        constraint = pj.ChanceConstraint(event, 0.9)
        solution = pj.minimize(jnp.sum, x, constraint, key=KEY, estimator=estimator)
        assert solution.success
        check = pj.verify(event, solution.x, key=KEY, samples=10_000)
        days = jax.jit(through_the_day, static_argnums=0)(simulator, jnp.linspace(0.9, 1.1, 300))
        return np.concatenate([solution.x, [check.value], days])

    expected = answers()
    with as_on_gpu():
        assert Blocks(10_000, 9).size == 16_384
        np.testing.assert_allclose(answers(), expected, rtol=1e-7)


def test_it_lowers_for_cuda_without_callbacks_or_lower_precision(as_on_gpu):
    gas, water, simulator = pj.paper.gaslib11().event, pj.paper.example3().event, town()

    def everything(x, key):
        def value(event, x, estimator):
            return jax.value_and_grad(lambda x: pj.probability(event, x, estimator, key=key).value)(
                x
            )

        solution = pj.minimize(jnp.sum, x, pj.ChanceConstraint(gas, 0.9), key=key)
        estimates = [
            value(gas, x, pj.SphericRadial(64)),
            value(gas, x, pj.ImportanceSampling(64)),
            value(water, x[:1], pj.KDE(64)),
            value(served(simulator), x[:1], pj.MarginKDE(4096)),
        ]
        return (
            solution.x,
            estimates,
            pj.verify(gas, x, key=key).lower,
            through_the_day(simulator, x),
        )

    with as_on_gpu():
        exported = jax.export.export(jax.jit(everything), platforms=["cuda"])(jnp.ones(3), KEY)
    text = exported.mlir_module()
    assert "inlineable" not in text, "only a CPU's kernels are kept apart"
    called = set(re.findall(r"custom_call @(\w+)", text))
    assert called and not any("callback" in name for name in called)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_a_batch_is_cut_to_the_devices_memory(as_on_gpu):
    simulator = town(12)
    loads = jax.ShapeDtypeStruct((10**5, 144), jnp.float64)
    with as_on_gpu(gigabytes=1):
        solve = jax.jit(jax.vmap(lambda load: simulator(load).pressure))
        planned = solve.lower(loads).compile().memory_analysis().temp_size_in_bytes
    assert 10**9 / 64 < planned < 10**9 / 4


@pytest.mark.parametrize("block", ["32", "4096"])
def test_a_chosen_block_changes_no_estimate(monkeypatch, block):
    def estimate():
        jax.clear_caches()
        return float(pj.probability(below(3), jnp.ones(3), pj.MarginKDE(5000), key=KEY).value)

    expected = estimate()
    monkeypatch.setenv("PROBJAX_BLOCK", block)
    assert Blocks(5000, 3).size == int(block)
    assert estimate() == pytest.approx(expected, rel=1e-12)


def test_a_bad_block_is_named(monkeypatch):
    monkeypatch.setenv("PROBJAX_BLOCK", "big")
    with pytest.raises(pj.InputError, match="PROBJAX_BLOCK is 'big'"):
        Blocks(5000, 3)
