import json
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probjax as pj
from probjax.errors import InputError
from probjax.gas import Arc, Loss, Mode, Network, Node, Simulator, Status
from probjax.gas.compressibility import papay
from probjax.gas.transient import Transient
from tests.gas.transient import reference

HOURS = np.arange(7.0)
SHAPE = np.array([1.0, 0.8, 1.3, 1.5, 1.1, 0.7, 1.0])
RATIO = np.array([1.1, 1.15, 1.2, 1.2, 1.1, 1.1, 1.12])


def pipe(start, end, km, diameter=0.6, name=None):
    name = name or f"{start}-{end}"
    return Arc(name, start, end, length=1e3 * km, diameter=diameter, roughness=5e-5)


def mesh():
    """A station, a loop with a pipe of ten metres, parallel pipes, a tie and a hill."""
    loads = {"in": 0, "a": 0, "b": 0, "c": 20, "d": 0, "e": 25, "f": 15}
    nodes = [
        Node(name, "exit" if load else "junction", load, 400.0 * (name == "c"))
        for name, load in loads.items()
    ]
    arcs = [
        pipe("in", "a", 8),
        pipe("a", "in", 9, 0.4),
        Arc("station", "a", "b", "compressor"),
        pipe("b", "c", 32),
        pipe("c", "d", 0.01),
        pipe("b", "e", 25, 0.4),
        pipe("e", "d", 12, 0.4),
        Arc("tie", "e", "f", "short_pipe"),
    ]
    return Network(tuple(nodes), tuple(arcs))


@cache
def on_mesh(**options):
    stationary = Simulator(mesh(), {"in": 50.0}, {"station": 1.1}, compressibility=0.9)
    return Transient(stationary, HOURS, **options)


def precise():
    return on_mesh(step=450.0, cell_length=4000.0, tolerance=1e-13)


def day_loads(network):
    return SHAPE[:, None] * network.load


def station_law(hour, flow, start, end):
    return end - np.interp(hour, HOURS, RATIO) * start


MESH_LAWS = {"station": station_law, "tie": lambda hour, flow, start, end: end - start}


def test_a_day_agrees_with_another_scheme():
    network = mesh()
    load, inlet = day_loads(network), 50 + np.array([0, 0, 1, 1, 0, -1, 0])
    run = precise()(load, ratio=RATIO, pressure=inlet)
    pressure, line_pack = reference.solve(
        network, HOURS, load, {"in": inlet}, MESH_LAWS, lambda bar: 0.9, step=60
    )
    assert np.ptp(pressure, axis=0).max() > 6
    np.testing.assert_allclose(run.pressure, pressure, atol=0.01)
    np.testing.assert_allclose(run.line_pack, line_pack, rtol=2e-4)
    np.testing.assert_array_equal(run.pressure[:, 0], inlet)
    assert (run.lowest_pressure <= run.pressure).all()
    assert (run.lowest_pressure < run.pressure - 0.5).any()


def test_constant_inputs_keep_the_stationary_state():
    run, state = precise()(), precise().stationary()
    for name in ("pressure", "flow", "supply", "power", "ratio"):
        np.testing.assert_allclose(getattr(run, name) - getattr(state, name)[None], 0, atol=1e-7)
    np.testing.assert_allclose(run.end_flow, run.flow, atol=1e-7)


def test_a_real_gas_with_colebrooks_friction_keeps_the_stationary_state():
    nodes = (Node("in"), Node("out", "exit", 50.0, height=200.0))
    network = Network(nodes, (pipe("in", "out", 30),))
    stationary = Simulator(network, {"in": 60.0}, compressibility="papay", friction="colebrook")
    pressure = Transient(stationary, 2)().pressure
    np.testing.assert_allclose(pressure - stationary().pressure[None], 0, atol=1e-3)


def test_mass_is_conserved_in_all_and_at_every_node():
    network = mesh()
    load = day_loads(network)
    run = precise()(load, ratio=RATIO)
    taken = 3.6 * np.cumsum(np.append(0, (load[1:] + load[:-1]).sum(axis=1) / 2))
    gained = run.line_pack - run.line_pack[0]
    np.testing.assert_allclose(gained, run.supplied[:, 0] - taken, atol=1e-10)
    balance = -load
    balance[:, 0] = run.supply[:, 0]
    for at, arc in enumerate(network.arcs):
        balance[:, network.node_index(arc.start)] -= run.flow[:, at]
        balance[:, network.node_index(arc.end)] += run.end_flow[:, at]
    np.testing.assert_allclose(balance, 0, atol=1e-8)


def test_tomorrow_follows_today_in_memory_and_through_plain_data():
    network, transient = mesh(), precise()
    load = day_loads(network)
    today = transient(load, ratio=RATIO)
    tomorrow = transient(load, ratio=RATIO[::-1], start=today.final)
    both = reference.solve(
        network,
        np.arange(13.0),
        np.vstack([load, load[1:]]),
        {"in": np.full(13, 50.0)},
        MESH_LAWS | {"station": lambda hour, *rest: station_law(6 - abs(6 - hour), *rest)},
        lambda bar: 0.9,
    )
    np.testing.assert_allclose(tomorrow.pressure, both[0][6:], atol=0.02)
    saved = json.loads(json.dumps(transient.save(today)))
    again = transient(load, ratio=RATIO[::-1], start=transient.restore(saved))
    np.testing.assert_allclose(again.pressure, tomorrow.pressure, atol=1e-8)
    coarser = on_mesh().restore(saved)
    np.testing.assert_allclose(coarser.mass.sum() / 1e3, today.line_pack[-1], rtol=1e-3)
    with pytest.raises(InputError, match="another grid"):
        transient(start=coarser)
    with pytest.raises(InputError, match="no 'pressure' for 'in'"):
        transient.restore(saved | {"pressure": {"a": 50.0}})
    with pytest.raises(InputError, match="along 'in-a' is damaged"):
        transient.restore(saved | {"pipes": saved["pipes"] | {"in-a": {"pressure": [1, "x"]}}})


def test_a_sample_fails_alone_and_an_empty_pipe_keeps_a_slope():
    transient, load = on_mesh(), day_loads(mesh())
    surge = np.where(HOURS[:, None] >= 3, 3.0, 1.0) * load
    loads = np.stack([load, surge, np.where(HOURS[:, None] == 2, np.nan, load)])

    def lowest(ratio):
        runs = jax.vmap(lambda load: transient(load, ratio=ratio * RATIO))(loads)
        least = runs.lowest_pressure[..., 3:].min(axis=(1, 2))
        return jnp.where(jnp.isnan(least), 0, least).sum(), (least, runs)

    slope_of = jax.jit(jax.grad(lowest, has_aux=True))
    slope, (least, runs) = slope_of(1.0)
    assert runs.status[:, -1].tolist() == [0, Status.NEGATIVE_PRESSURE, Status.INVALID_INPUT]
    assert runs.status[1, 2] == Status.OK and np.isnan(runs.pressure[1, -1]).all()
    assert least[0] > 30 and least[1] < 0
    np.testing.assert_array_equal(runs.pressure[0, :3], runs.pressure[1, :3])
    above, below = (slope_of(1 + change)[1][0][:2] for change in (1e-3, -1e-3))
    assert (above > below).all()
    np.testing.assert_allclose(slope, (above - below).sum() / 2e-3, rtol=0.01)
    assert "A pipe runs empty in 1 of 3 samples, first at hour" in transient.warnings(runs)[0]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_agree_with_differences(mode):
    transient, rng = precise(), np.random.default_rng(0)
    given = {
        "load": day_loads(mesh()),
        "ratio": RATIO,
        "pressure": np.full(7, 50.0),
        "roughness": transient.stationary.roughness,
        "resistance": {"b-c": 0.1},
    }
    moves = [
        jax.tree.map(lambda x: x * rng.normal(size=np.shape(x)), {key: given[key]}) for key in given
    ]

    def measure(amounts):
        moved = dict(given)
        for amount, move in zip(amounts, moves, strict=True):
            own = {key: given[key] for key in move}
            moved |= jax.tree.map(lambda x, change, by=amount: x + by * change, own, move)
        run = transient(**moved)
        return run.lowest_pressure[:, -1].sum() + run.power.sum() + run.line_pack[-1] / 100

    differences = [(measure(1e-6 * unit) - measure(-1e-6 * unit)) / 2e-6 for unit in np.eye(5)]
    np.testing.assert_allclose(jax.jit(mode(measure))(jnp.zeros(5)), differences, rtol=1e-5)


@pytest.mark.slow
def test_the_error_is_of_second_order_in_time_and_in_space():
    network = Network((Node("in"), Node("out", "exit", 50.0)), (pipe("in", "out", 80),))
    stationary = Simulator(network, {"in": 60.0})

    @cache
    def outlet(step, cell_length):
        transient = Transient(
            stationary, HOURS, step=step, cell_length=cell_length, tolerance=1e-12
        )
        return transient(day_loads(network)).pressure[:, 1]

    for runs in (
        [outlet(step, 10e3) for step in (900, 450, 225)],
        [outlet(225, length) for length in (20e3, 10e3, 5e3)],
    ):
        coarse, fine = np.abs(np.diff(runs, axis=0)).max(axis=1)
        assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_pressure_wave_travels_at_the_speed_of_sound():
    arc = Arc("p", "in", "out", length=20e3, diameter=0.5, resistance=0.0)
    network = Network((Node("in"), Node("out", "exit")), (arc,))
    speed = np.sqrt(network.gas.specific_constant * network.gas.temperature)
    seconds = np.array([0, 10, 20, 40, 60, 80])
    transient = Transient(
        Simulator(network, {"in": 50.0}), seconds / 3600, step=0.5, cell_length=200
    )
    run = transient({"out": np.minimum(seconds / 20, 1)})
    # Until its echo returns, 1 kg/s lowers the pressure by c/A, and the inlet sends twice as much.
    np.testing.assert_allclose(50 - run.pressure[3:, 1], speed / (np.pi / 16) / 1e5, rtol=0.01)
    assert seconds[3] < 20e3 / speed < seconds[5] - 20
    np.testing.assert_allclose(run.supply[np.array([3, 5]), 0], [0, 2], atol=0.03)


@pytest.mark.slow
def test_a_real_gas_with_resistors_a_regulator_and_two_fixed_pressures():
    loads = {"in": 0, "a": 0, "b": 0, "c": 30, "d": 0, "e": 0, "town": 12, "other": 0}
    heights = {"c": 300.0, "d": 300.0, "e": 300.0}
    nodes = [Node(k, "exit" if v else "junction", v, heights.get(k, 0.0)) for k, v in loads.items()]
    arcs = [
        pipe("in", "a", 20),
        Arc("drag", "a", "b", "resistor", loss=Loss(40.0, 0.4)),
        pipe("b", "c", 24, 0.45),
        Arc("loss", "c", "d", "resistor", loss=Loss(pressure=0.5)),
        Arc("regulator", "d", "e", "control_valve"),
        pipe("e", "town", 12, 0.8),
        pipe("other", "b", 28, 0.4),
    ]
    network, fixed = Network(tuple(nodes), tuple(arcs)), {"in": 60.0, "other": 59.0}
    gas, load = network.gas, day_loads(network)
    point = np.array([50.0, 50, 53, 53, 50, 40, 50])
    stationary = Simulator(
        network, fixed, {}, {"regulator": 50.0}, (), "papay", "colebrook", self_acting=True
    )
    transient = Transient(stationary, HOURS, step=100, cell_length=4000)
    run = transient(load, outlet_pressure=point)

    def drag(hour, flow, start, end):
        work = papay(gas, start) * gas.specific_constant * gas.temperature
        return start - end - 8 * 40 * work * flow**2 / (np.pi**2 * 0.4**4 * start) / 1e10

    def regulator(hour, flow, start, end):
        return np.minimum(100 * flow, end - np.minimum(start, np.interp(hour, HOURS, point)))

    laws = {
        "drag": drag,
        "regulator": regulator,
        "loss": lambda _, q, start, end: start - end - 0.5,
    }
    fixed = {name: np.full(7, bar) for name, bar in fixed.items()}
    expected, line_pack = reference.solve(
        network,
        HOURS,
        load,
        fixed,
        laws,
        lambda p: papay(gas, p),
        reference.colebrook(gas.viscosity),
    )
    assert set(run.mode[:, 0].tolist()) == set(Mode)
    shut = np.asarray(run.mode[:, 0] == Mode.SHUT)
    expected[shut, 4] += 0.5  # Without a flow there is no loss.
    np.testing.assert_allclose(run.pressure, expected, atol=0.02)
    np.testing.assert_allclose(run.line_pack, line_pack, rtol=3e-4)
    still = transient()
    np.testing.assert_allclose(np.ptp(still.pressure, axis=0), 0, atol=1e-7)
    np.testing.assert_allclose(still.pressure[0], stationary().pressure, atol=1e-3)


@pytest.mark.slow
def test_switching_elements_settle_where_the_stationary_simulator_does():
    names = ("in", "a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "far")
    nodes = [Node(k, "exit" if k in "cfj" else "junction", 6.0 * (k in "cfj")) for k in names]
    losses = {"inlet_loss": Loss(pressure=0.4), "outlet_loss": Loss(5.0, 0.3)}
    arcs = [
        pipe("in", "a", 10, 0.3),
        Arc("check", "a", "b", "check_valve"),
        pipe("b", "c", 5, 0.3),
        pipe("far", "c", 10, 0.3),
        Arc("control", "a", "d", "control_valve", **losses),
        pipe("d", "f", 5, 0.3),
        pipe("far", "f", 10, 0.2),
        Arc("pump", "in", "e", "pump", lift=(3.0, -2.0)),
        pipe("e", "g", 10, 0.3),
        Arc("booster", "g", "h", "compressor", reverse_bypass=True, **losses),
        pipe("h", "j", 5, 0.3),
        Arc("forced", "j", "i", "compressor"),
        pipe("i", "far", 5, 0.3),
    ]
    stationary = Simulator(
        Network(tuple(nodes), tuple(arcs)),
        {"in": 50.0, "far": 45.0},
        {"booster": 1.05},
        flow={"control": 4.0, "forced": 2.0},
        self_acting=True,
    )
    far, forced = np.repeat([45.0, 60.0, 45.0], 2), np.repeat([2.0, -12.0, 2.0], 2)
    transient = Transient(stationary, [0, 1, 3, 30, 32, 60], step=1800)
    run = transient(pressure={"far": far}, flow={"forced": forced})
    assert (run.mode[1] != run.mode[3]).all()
    for row in (1, 3, 5):
        state = stationary(pressure={"far": far[row]}, flow={"forced": forced[row]})
        np.testing.assert_array_equal(run.mode[row], state.mode)
        np.testing.assert_allclose(run.flow[row], state.flow, atol=1e-5)
        np.testing.assert_allclose(run.pressure[row], state.pressure, atol=1e-5)


@pytest.mark.slow
def test_parallel_stations_share_the_gas_and_must_not_part():
    stations = [Arc(name, "a", "b", "compressor") for name in ("one", "two")]
    nodes = (Node("in"), Node("a"), Node("b"), Node("out", "exit", 40.0))
    network = Network(nodes, (pipe("in", "a", 10), *stations, pipe("b", "out", 10)))
    transient = Transient(Simulator(network, {"in": 50.0}, {"one": 1.1, "two": 1.1}), HOURS)
    run = transient(day_loads(network), ratio={"one": RATIO, "two": RATIO})
    np.testing.assert_allclose(run.flow[:, 1], run.flow[:, 2], rtol=1e-6)
    parted = transient(ratio={"one": 1.1 + 1e-6 * (HOURS >= 3)})
    assert parted.status.tolist() == [Status.OK] * 3 + [Status.NOT_CONVERGED] * 4
    assert np.isnan(parted.flow[3:]).all()


@pytest.mark.slow
def test_single_precision_gives_the_same_day():
    load = day_loads(mesh())
    double = on_mesh()(load, ratio=RATIO).pressure
    with jax.enable_x64(False):
        single = on_mesh.__wrapped__()(load, ratio=RATIO).pressure
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, double, atol=2e-3)


@pytest.mark.slow
def test_a_gradient_keeps_the_steps_of_one_block_only():
    def memory(samples, step):
        transient = on_mesh(step=step)

        def mean(ratio, scales):
            runs = jax.vmap(lambda scale: transient(scale * day_loads(mesh()), ratio=ratio))(scales)
            return runs.lowest_pressure.min(axis=(1, 2)).mean()

        program = jax.jit(jax.grad(mean)).lower(RATIO, np.ones(samples)).compile()
        return program.memory_analysis().temp_size_in_bytes

    samples, steps = 2**16, 6 * 3600 // 10
    assert memory(samples, 10.0) < 8 * samples * steps  # Less than a number for each.


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: Transient(s, [0, 2, 1]), "Hour 1 follows hour 2"),
        (lambda s: Transient(s, 0), "hours is 0"),
        (lambda s: Transient(s, step=-1), "step is -1"),
        (lambda s: Transient(s, cell_length=0.01), "cell length in metres"),
        (lambda s: Transient(s.network), "takes a gas.Simulator"),
        (lambda s: on_mesh()(np.ones((5, 7))), "a row of them for each of the 7 hours"),
        (lambda s: on_mesh()({"nowhere": 1.0}), "nowhere"),
        (lambda s: on_mesh()(ratio={"station": [1, 2]}), "one for each of the 7 hours"),
        (lambda s: on_mesh()(start=1.0), "start is a float"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build(on_mesh().stationary)


def test_a_network_without_volume_is_refused():
    network = Network((Node("a"), Node("b", "exit", 1.0)), (Arc("p", "a", "b", resistance=1.0),))
    with pytest.raises(InputError, match="nothing stores gas"):
        Transient(Simulator(network, {"a": 50.0}))


def test_it_can_be_pickled():
    copy = pickle.loads(pickle.dumps(on_mesh()))
    assert (copy.cells, copy.steps) == (12, 18)
    assert isinstance(copy, pj.gas.Transient)


def test_days_and_their_gradients_can_be_shared_among_devices():
    transient, split = on_mesh(), jax.P("samples")
    days = np.linspace(0.9, 1.1, 4)[:, None, None] * day_loads(mesh())
    lowest = jax.vmap(jax.value_and_grad(lambda load: transient(load).lowest_pressure.min()))
    devices = jax.sharding.Mesh(jax.devices()[:1], "samples")
    shared = jax.shard_map(lowest, mesh=devices, in_specs=split, out_specs=split)
    for found, alone in zip(jax.jit(shared)(days), jax.jit(lowest)(days), strict=True):
        np.testing.assert_allclose(found, alone, atol=1e-9)
