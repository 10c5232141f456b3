"""Elements that switch by themselves: closed forms, and random towns against each condition."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import probjax as pj
from probjax.gas import Arc, Loss, Mode, Simulator, Status
from tests.gas.reference import network, pipe, random_town, worst_errors

OPEN, ACTIVE, SHUT = Mode.OPEN, Mode.ACTIVE, Mode.SHUT


def valve(start, end, name="valve", **details):
    return Arc(name, start, end, "control_valve", **details)


def in_batch(function, *columns):
    return jax.jit(jax.vmap(function))(*(jnp.array(each, float) for each in columns))


def test_a_regulator_holds_or_is_wide_open_and_lets_nothing_back():
    net = network(pipe("a", "b"), valve("b", "c"), pipe("c", "d", 0.3))
    simulator = Simulator(net, {"a": 70}, None, {"valve": 45}, load_nodes="d", self_acting=True)

    def town(entry, set_point, load):
        state = simulator(load, pressure=entry, outlet_pressure=set_point)
        return state.signed_pressure[3], state

    slopes, state = in_batch(
        jax.jacfwd(town, (0, 1), has_aux=True), [70, 50, 70, 30, 70], [45] * 5, [30, 30, 0, 30, -1]
    )
    held, wide_open, lacking = np.sqrt([45**2 - 270, 2500 - 1170, 270])
    assert_allclose(state.signed_pressure[:4, 3], [held, wide_open, 45, -lacking])
    assert_allclose(slopes[0][:4], [0, 50 / wide_open, 0, 30 / lacking], atol=1e-9)
    assert_allclose(slopes[1][:4], [45 / held, 0, 1, 0], atol=1e-9)
    assert_array_equal(state.mode[:, 0], [ACTIVE, OPEN, ACTIVE, OPEN, -1])
    assert_array_equal(state.status, [0, 0, 0, Status.NEGATIVE_PRESSURE, Status.BLOCKED])
    assert_allclose(state.ratio[:2, 0], [45 / math.sqrt(4000), 1])
    assert len(simulator.warnings(state)) == 2 and "backwards" in simulator.warnings(state)[1]


def test_regulators_side_by_side_and_in_a_row():
    arcs = [pipe("a", "b"), valve("b", "c", "one"), valve("b", "c", "two"), pipe("c", "d")]
    arcs += [valve("a", "m", "first", inlet_loss=Loss(pressure=1)), valve("m", "d", "second")]
    set_points = {"one": 40, "two": 40, "first": 35, "second": 30}
    simulator = Simulator(network(*arcs, d=10), {"a": 50}, None, set_points, self_acting=True)
    settings = [[40, 40, 35, 30], [40, 41, 35, 30], [40, 39, 39.5, 45], [40, 40, 60, 60]]
    state = in_batch(lambda each: simulator(outlet_pressure=each), settings)
    helped = math.sqrt(40**2 - 39.5**2)
    flows = [[5, 5, 0], [0, 10, 0], [helped, 0, 10 - helped], [0, 0, 10]]
    assert_allclose(state.flow[:, np.r_[1, 2, 5]], flows, atol=1e-5)
    assert_allclose(state.pressure[:, 3], [math.sqrt(1500), math.sqrt(1581), 39.5, 49])
    assert_allclose(state.pressure[0, 4], 35)  # Gas trapped behind the first has its set point.
    modes = [[1, 1, 1, 2], [2, 1, 1, 2], [1, 2, 1, 0], [2, 2, 0, 0]]
    assert_array_equal(state.mode, modes)
    assert_array_equal(state.running, np.not_equal(modes, SHUT))
    assert simulator.warnings(state) == []


def test_flow_controls_and_a_non_return_valve():
    arcs = pipe("a", "b"), valve("b", "c"), pipe("a", "d"), Arc("check", "d", "c", "check_valve")
    net, settings = network(*arcs), {"pressure": {"a": 50, "c": 40}, "flow": {"valve": 10}}
    cases = [40, 49.5, 51], [10, 10, 10]
    free = np.sqrt([900, 49.75, 0])
    for self_acting, flows in ((True, [10, free[1], 0]), (False, [10, 10, 10])):
        simulator = Simulator(net, **settings, self_acting=self_acting)
        state = in_batch(lambda c, q, run=simulator: run(pressure={"c": c}, flow=q), *cases)
        assert_allclose(state.flow[:, np.r_[1, 3]].T, [flows, free], atol=1e-8)
        modes = [[ACTIVE, OPEN, SHUT]] * self_acting + [[OPEN, OPEN, SHUT]]
        assert_array_equal(state.mode.T, modes)
        raised = (
            [] if self_acting else ["Control valve 'valve' raises the pressure in 2 of 3 samples."]
        )
        assert simulator.warnings(state) == raised


def test_reverse_flow_bypasses_pumps_and_compressors():
    pump = Arc("pump", "a", "b", "pump", lift=(3, 0, -2))
    net = network(pump, Arc("boost", "b", "c", "compressor", reverse_bypass=True))
    simulator = Simulator(net, {"a": 10}, {"boost": 1.5}, load_nodes="c")
    density = 10e5 / (net.gas.specific_constant * net.gas.temperature)
    state = in_batch(simulator, density * np.array([0, 1, 2, -1]))
    assert_allclose(state.pressure[:, 1:], [[13, 19.5], [11, 16.5], [10, 15], [10, 10]])
    assert_array_equal(state.mode, [[ACTIVE] * 2] * 3 + [[OPEN] * 2])
    assert (state.ratio[3], state.power[3], state.running[3], state.backwards[3]) == (1, 0, 0, 0)
    assert "Pump 'pump' is bypassed by reverse flow in 1 of 4 samples." in simulator.warnings(state)


def test_such_compressors_run_in_parallel_only_at_one_ratio():
    pair = [Arc(name, "a", "b", "compressor", reverse_bypass=True) for name in ("one", "two")]
    net = network(*pair, pipe("b", "c"))
    state = Simulator(net, {"a": 10}, {"one": 1.5, "two": 1.5}, load_nodes="c")(1.0)
    assert state.pressure[1] == pytest.approx(15)
    with pytest.raises(pj.InputError, match=r"'one', 'two' run in parallel.* 1\.5 and 1\.2"):
        Simulator(net, {"a": 10}, {"one": 1.5, "two": 1.2})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flow": {"valve": 1}}, "nodes 'c'.*A flow .'valve'. says nothing"),
        ({"flow": {"valve": -1}, "self_acting": True}, "cannot be negative"),
        ({"flow": {"valve": 1}, "outlet_pressure": {"valve": 9}}, "only a self-acting"),
        ({"flow": {"ab": 1}}, "'ab' is a pipe"),
        (
            {"pressure": {"c": 5}, "outlet_pressure": {"valve": 9}, "self_acting": True},
            "nodes 'a', 'b'.*says nothing about its inlet",
        ),
    ],
)
def test_controls_that_cannot_work_are_refused(settings, message):
    with pytest.raises(pj.InputError, match=message):
        Simulator(network(pipe("a", "b"), valve("b", "c")), **{"pressure": {"a": 50}} | settings)


def town(seed):
    net, settings = random_town(seed, machines=seed % 2)
    models = {"compressibility": "papay", "friction": "colebrook"} if seed % 3 == 0 else {}
    return net, settings | models | {"self_acting": True}


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 2, 29, 33, 101))]
)
def test_random_towns_keep_every_condition(seed):
    (net, settings), rng = town(seed), np.random.default_rng(seed)
    noise = rng.normal(1, 0.3, (500, len(net.nodes))) * rng.uniform(0, 2.5, (500, 1))
    loads = np.vstack([net.load, 0 * net.load, net.load * noise])
    simulator = Simulator(net, **settings)
    state = jax.device_get(in_batch(simulator, loads))
    assert (state.status < Status.NOT_CONVERGED).all()
    assert set(state.mode.ravel()) == set(Mode) and len(np.unique(state.mode, axis=0)) > 3
    for i in np.flatnonzero(state.status == Status.OK)[:40]:
        modes = dict(zip(simulator.switches, state.mode[i], strict=True))
        errors = worst_errors(net, settings, loads[i], state.pressure[i], state.flow[i], modes)
        assert max(errors) < 2e-7  # Regulators on one outlet droop by up to half of that.


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_gradients_in_a_town_agree_with_finite_differences(seed):
    net, settings = town(seed)
    simulator, rng = Simulator(net, **settings), np.random.default_rng(seed)
    names = ("load", "pressure", "ratio", "outlet_pressure", "flow")
    # Set points that are equal lie on a kink.
    nominal = {name: getattr(simulator, name) for name in names}
    nominal = {name: x * rng.uniform(1, 1.002, len(x)) for name, x in nominal.items()}
    ways = [x * rng.normal(size=len(x)) for x in nominal.values()]

    def summary(amounts):
        state = simulator(**{n: nominal[n] + amounts[i] * ways[i] for i, n in enumerate(names)})
        return jnp.cos(state.pressure).sum() + (state.flow**2).mean() / 10

    step = 1e-6
    points = np.vstack([np.zeros(5), step * np.eye(5), -step * np.eye(5)])
    values, slopes = in_batch(jax.value_and_grad(summary), points)
    assert np.count_nonzero(np.abs(slopes[0]) > 1e-3) >= 4
    assert_allclose(slopes[0], (values[1:6] - values[6:]) / (2 * step), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_least_entry_pressure_ahead_of_a_regulator():
    net = network(pipe("a", "b"), valve("b", "c"), pipe("c", "d", 0.3))
    simulator = Simulator(net, {"a": 70}, None, {"valve": 45}, load_nodes="d", self_acting=True)
    event = pj.Event(
        lambda entry, load: simulator(load, pressure=entry).signed_pressure[3:],
        pj.Gaussian(30.0, 9.0),
        lower=30.0,
    )
    constraint = pj.ChanceConstraint(event, 0.95)
    solution = pj.minimize(jnp.sum, 70.0, constraint, key=jax.random.key(0), bounds=(20.0, 80.0))
    assert solution.success
    assert solution.x == pytest.approx(math.sqrt(900 + 1.3 * (30 + 3 * 1.644854) ** 2), abs=0.05)


@pytest.mark.slow
def test_a_town_in_single_precision():
    net, settings = town(2)
    loads = net.load * np.random.default_rng(0).normal(1, 0.3, (200, len(net.nodes)))

    def pressures():
        simulator = Simulator(net, **settings)
        return in_batch(lambda load: simulator(load).signed_pressure, loads)

    with jax.enable_x64(False):
        single = pressures()
    assert single.dtype == jnp.float32
    assert_allclose(single, pressures(), atol=0.01, equal_nan=False)
