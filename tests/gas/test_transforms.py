"""Derivatives against finite differences, and every way of batching against single calls."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from probjax.gas import Simulator
from probjax.gas.sparse.columns import columnwise
from probjax.hardware import Batching
from tests.gas.reference import network, pipe, random_network


@pytest.mark.parametrize(
    "models", [{}, {"compressibility": "papay", "friction": "colebrook"}], ids=["simple", "full"]
)
def test_gradients_agree_with_finite_differences(models):
    net, settings = random_network(3, size=7, loops=1, losses=bool(models))
    simulator = Simulator(net, **settings | models)
    nominal = {
        "load": simulator.load + 1,
        "pressure": simulator.pressure,
        "ratio": simulator.ratio,
        "outlet_pressure": simulator.outlet_pressure,
        "roughness": simulator.roughness,
    }
    rng = np.random.default_rng(0)
    ways = {name: value * rng.normal(size=value.shape) for name, value in nominal.items()}
    given = simulator.pipes[0], simulator.resistance[0]

    def summary(amounts):
        moved = {name: nominal[name] + amounts[i] * ways[name] for i, name in enumerate(nominal)}
        state = simulator(**moved, resistance={given[0]: given[1] * (1 + amounts[-1])})
        return jnp.cos(state.pressure).sum() + (state.flow**2).mean() / 100 + state.power.sum()

    step = 1e-6
    points = jnp.concatenate([jnp.zeros((1, 6)), step * jnp.eye(6), -step * jnp.eye(6)])

    @jax.jit
    def values_and_slopes(points):
        values, pull_back = jax.vjp(jax.vmap(summary), points)
        return values, pull_back(jnp.ones(13))[0]

    values, slopes = values_and_slopes(points)
    assert np.all(slopes[0] != 0)
    assert_allclose(slopes[0], (values[1:7] - values[7:]) / (2 * step), rtol=1e-5, atol=1e-7)


TWINS = Simulator(network(pipe("a", "b", 4.0), pipe("b", "a"), b=9.0), {"a": 50}, load_nodes="b")


def outlet(pressure, load):
    return TWINS(load, pressure=pressure).pressure[1]


def exact(pressure, load):
    return jnp.sqrt(pressure**2 - 4 / 9 * load * jnp.abs(load))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.grad(f, 1), (None, 0)),
        lambda f: jax.jacfwd(jax.vmap(f, (None, 0)), 1),
        lambda f: jax.hessian(lambda p, b: jax.vmap(f, (None, 0))(p, b).sum(), 1),
        lambda f: jax.grad(jax.grad(lambda p, b: jax.checkpoint(f)(p, b[0] * p / 50))),
    ],
    ids=["vmap of grad", "forward", "hessian", "reverse twice"],
)
def test_derivatives_of_every_kind(transform):
    loads = jnp.array([30.0, -12.0, 5.0])
    ours, theirs = (jax.jit(transform(f))(50.0, loads) for f in (outlet, exact))
    assert_allclose(ours, theirs, rtol=1e-9, atol=1e-14)


def test_gradients_are_finite_where_nothing_flows():
    net = network(pipe("a", "b"), pipe("b", "c"), pipe("a", "c"), pipe("c", "d"), pipe("b", "d"))
    simulator = Simulator(net, {"a": 50, "d": 50})

    def middle(load, pressure):
        return simulator(load, pressure=pressure).pressure[1]

    by_load, by_pressure = jax.jit(jax.grad(middle, (0, 1)))(jnp.zeros(4), jnp.full(2, 50.0))
    assert_allclose(by_load, 0, atol=1e-9)
    assert_allclose(by_pressure, [0.5, 0.5])


def by_columns(x, y):
    def function(x, y):
        assert (len(x), len(y)) == (3, 2)
        return x * y.sum(axis=0, keepdims=True), y[:1] > 0

    shapes = jax.ShapeDtypeStruct((3, 1), x.dtype), jax.ShapeDtypeStruct((1, 1), bool)
    product, sign = columnwise(function, (x[:, None], y[:, None]), shapes, Batching(8, 1))
    return product[:, 0] * sign[0]


@pytest.mark.parametrize(
    ("shapes", "axes"),
    [
        (((203, 3), (2,)), [(0, None)]),
        (((3, 256), (256, 2)), [(1, 0)]),
        (((3,), (2, 11)), [(None, 1)]),
        (((0, 3), (2,)), [(0, None)]),
        (((5, 3), (7, 2)), [(0, None), (None, 0)]),
        (((3, 5, 7), (7, 2)), [(1, None), (2, 0)]),
        (((1, 4, 3, 6), (2, 6)), [(1, 1), (0, None), (0, None)]),
    ],
)
def test_any_vmap_reaches_the_function_as_columns(shapes, axes):
    ours, plain = by_columns, lambda x, y: x * y.sum() * (y[0] > 0)
    for in_axes in axes:
        ours, plain = jax.vmap(ours, in_axes), jax.vmap(plain, in_axes)
    arguments = [np.random.default_rng(1).normal(size=shape) for shape in shapes]

    def with_gradient(f):
        return f(*arguments), *jax.grad(lambda *a: jnp.sin(f(*a)).sum(), (0, 1))(*arguments)

    for one, other in zip(
        *jax.jit(lambda: (with_gradient(ours), with_gradient(plain)))(), strict=True
    ):
        assert_allclose(one, other, atol=1e-12)


def test_many_blocks_of_samples():
    loads = np.random.default_rng(2).normal(10, 15, 40_001)
    assert_allclose(jax.vmap(outlet, (None, 0))(60.0, loads), exact(60.0, loads), 1e-12)


def test_a_simulator_can_be_pickled_jitted_and_sharded():
    copy = pickle.loads(pickle.dumps(TWINS))
    assert_allclose(jax.jit(copy)(resistance=jnp.array([1e-9, 4e-9])).flow, [6, -3])
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "samples"), jax.P("samples")
    batched = jax.vmap(lambda load: outlet(50.0, load))
    sharded = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split)
    loads = jnp.linspace(-20, 20, 3_001)
    assert_allclose(jax.jit(sharded)(loads), exact(50.0, loads))


def test_single_precision():
    net, settings = random_network(0, size=10, loops=3)
    loads = net.load * np.random.default_rng(3).normal(1, 0.3, (200, len(net.nodes)))

    def pressures():
        simulator = Simulator(net, **settings)
        return jax.jit(jax.vmap(lambda load: simulator(load).pressure))(loads)

    with jax.enable_x64(False):
        single = pressures()
    assert single.dtype == jnp.float32
    assert_allclose(single, pressures(), atol=1e-4, equal_nan=False)


def test_lowers_for_a_gpu_without_callbacks():
    gradient = jax.jit(jax.grad(lambda p, b: jax.vmap(outlet, (None, 0))(p, b).sum()))
    text = jax.export.export(gradient, platforms=["cuda"])(50.0, jnp.ones(64)).mlir_module()
    assert "while" in text and "custom_call" not in text
