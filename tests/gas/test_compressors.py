import json
import math
from dataclasses import replace
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import probjax as pj
from probjax.formats.gaslib_stations import read_gaslib_stations
from probjax.gas import Arc, Loss, Network, Node, Simulator
from probjax.gas.compressors import (
    Drive,
    Machines,
    Piston,
    Station,
    Turbo,
    choose_configuration,
    machine_maps,
)
from probjax.gas.compressors.machines import Duty

WORK = 0.9 * 8314.462618 / 18 * 283.15  # z·R·T in J/kg
TURBINE = Drive((2000, 2.5, 0), (0, 1.2, 0, 0, -0.01, 0, 0, 0, 0))


def turbo(name, size=1.0):
    """H = 5e-7·n² − 2·(Q/size)², between the parabolas 30·(Q/size)² and 2·(Q/size)²."""
    head, efficiency = (0, 0, 5e-7, 0, 0, 0, -2 / size**2, 0, 0), (0.7, 1e-5, *[0] * 7)
    lines = (0, 0, 30 / size**2), (0, 0, 2 / size**2)
    return Turbo(name, TURBINE, 5000, 10000, head, efficiency, *lines)


SMALL, LARGE = turbo("small"), turbo("large", 2.0)
PISTON = Piston("piston", Drive((500, 3, 0), (9000, *[0] * 8)), 100, 300, 0.1, 0.9, 2.0, 50.0)
STATION = Station(
    {
        "small": ((SMALL,),),
        "large": ((LARGE,),),
        "both": ((SMALL, LARGE),),
        "series": ((SMALL,), (turbo("second"),)),
        "piston": ((PISTON,),),
    }
)


def head_of(ratio):
    return WORK * 1.3 / 0.3 * (ratio ** (0.3 / 1.3) - 1) / 1e3


def by_hand(flow, inlet, ratio, size=1.0):
    volume, head = flow * WORK / (1e5 * inlet), head_of(ratio)
    speed = math.sqrt((head + 2 * (volume / size) ** 2) / 5e-7)
    efficiency = 0.7 + 1e-5 * speed
    power = flow * head / efficiency
    return [volume, head, speed, efficiency, power, 2000 + 2.5 * power]


def numbers(result, *index):
    names = ("volume_flow", "head", "speed", "efficiency", "power", "fuel")
    return [getattr(result, name)[index] for name in names]


def build(loss=None, ratio=None, **options):
    nodes = (Node("in"), Node("out", load=60.0))
    network = Network(nodes, (Arc("c", "in", "out", "compressor", inlet_loss=loss),))
    ratio = {"c": 1.25} if ratio is None else ratio
    return Simulator(
        network, {"in": 50.0}, ratio, compressibility=0.9, load_nodes=["out"], **options
    )


@pytest.fixture(scope="module")
def simulator():
    return build()


@pytest.fixture(scope="module")
def small(simulator):
    return Machines(simulator, {"c": STATION}, {"c": "small"}, ambient_temperature=303.15)


@pytest.fixture(scope="module")
def states(simulator):
    batched = jax.jit(jax.vmap(lambda load, ratio: simulator(load, ratio=ratio)))
    return lambda load, ratio: batched(*(np.resize(np.float64(x), 4) for x in (load, ratio)))


def test_a_turbo_by_hand(small, states):
    result = small(states(60, 1.25))
    volume, head, speed, _, power, _ = expected = by_hand(60, 50, 1.25)
    assert_allclose(numbers(result, 0, 0), expected)
    limited = [speed, 30 * volume**2 - head, head - 2 * volume**2, 0.9 * speed - power]
    assert_allclose(result.limited[0], limited)
    assert not small.warnings(result)


def test_idle_and_failed_samples(small, states):
    state = states([60, -60, 60, np.nan], [1, 1, 1.001, 1.2])
    result = small(state)
    assert result.running[:, 0].tolist() == [False, False, True, False]
    assert result.fuel[:2, 0].tolist() == [0, 0]
    assert small.broken(result).any(axis=1)[:3].tolist() == [False, False, True]
    assert np.isnan(result.limited[3]).all()
    assert "in 1 of 4 samples: its speed reaches" in small.warnings(result)[0]
    held = small(state, ["c"])
    assert held.fuel[0, 0] == 2000
    assert small.broken(held).any(axis=1)[:3].all()


@pytest.mark.parametrize("ignored", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_machine_sits_behind_the_inlets_loss(ignored):
    simulator = build(Loss(20, 0.3), ignore_resistors=ignored)
    lost = 0 if ignored else 8 * 20 * WORK * 60**2 / (math.pi**2 * 0.3**4 * 50e5) / 1e5
    result = Machines(simulator, {"c": STATION}, {"c": "small"})(simulator())
    assert_allclose(numbers(result, 0), by_hand(60, 50 - lost, 1.25))


def test_parallel_machines_share_by_their_size(simulator, states):
    machines = Machines(simulator, {"c": STATION}, {"c": "both"})
    result = machines(states([180, 118, 125, 420], 1.25))
    assert_allclose(result.volume_flow[0].sum(), 180 * WORK / 50e5)
    assert_allclose(numbers(result, 0, 1), by_hand(120, 50, 1.25, size=2), rtol=1e-3)
    map_limits = [limit.quantity != "power reserve" for limit in machines.limits]
    # At this head the two maps together reach from 121.8 to 432 kg/s.
    assert machines.broken(result)[:, map_limits].any(axis=1).tolist() == [0, 1, 0, 0]


@pytest.mark.slow
def test_equal_stages_share_the_ratio_equally(simulator, states):
    result = Machines(simulator, {"c": STATION}, {"c": "series"})(states(60, 1.44))
    assert_allclose(numbers(result, 0, 0), by_hand(60, 50, 1.2))
    assert_allclose(numbers(result, 0, 1), by_hand(60, 60, 1.2))


def test_a_piston_by_hand(simulator, states):
    result = Machines(simulator, {"c": STATION}, {"c": "piston"})(states(15, 1.8))
    speed, power = 60 * 15 * WORK / 50e5 / 0.1, 15 * head_of(1.8) / 0.9
    assert_allclose(result.fuel[0], 500 + 3 * power)
    torque = power / (2 * math.pi * speed / 60)
    assert_allclose(result.limited[0], [speed, 1.8, torque, 9000 - power])


@pytest.mark.parametrize(
    ("load", "ratio", "expected"),
    [
        (45, 1.25, "small"),
        pytest.param(150, 1.25, "large", marks=pytest.mark.slow),
        pytest.param(330, 1.2, "both", marks=pytest.mark.slow),
        pytest.param(75, 1.7, "series", marks=pytest.mark.slow),
        pytest.param(15, 1.0, "piston", marks=pytest.mark.slow),
    ],
)
def test_the_configuration_that_fits_is_chosen(simulator, states, load, ratio, expected):
    assert choose_configuration(simulator, {"c": STATION}, states(load, ratio)) == {"c": expected}


@pytest.mark.slow
def test_stations_keep_their_order_and_their_names():
    nodes = (
        Node("in"),
        *(Node(name, load=load) for name, load in zip("xyz", (50, 120, 70), strict=True)),
    )
    arcs = tuple(Arc(f"to {name}", "in", name, "compressor") for name in "xyz")
    one, other = Station({"1": ((SMALL,),)}), Station({"1": ((LARGE,),)})
    settings = {"to z": 1.3, "to y": 1.2}, {"to x": 62.5}
    simulator = Simulator(Network(nodes, arcs), {"in": 50}, *settings, compressibility=0.9)
    machines = Machines(simulator, {"to x": one, "to y": other, "to z": one})
    assert machines.names == ("to z/small", "large", "to x/small")
    result = machines(simulator())
    expected = [by_hand(70, 50, 1.3), by_hand(120, 50, 1.2, 2), by_hand(50, 50, 1.25)]
    assert_allclose(np.transpose(numbers(result)), expected)
    speeds = [limit.quantity == "speed" for limit in machines.limits]
    assert_allclose(result.limited[np.array(speeds)], result.speed)


@pytest.mark.slow
def test_least_fuel_is_found_from_the_bypass(simulator, small):
    """The choke line binds at the largest load that has to be served."""

    def outputs(ratio, load):
        return small(simulator(load, ratio=ratio), ["c"]).limited

    def fuel(ratio):
        return small(simulator(ratio=ratio), ["c"]).fuel.sum()

    event = pj.Event(
        outputs, pj.Gaussian(np.array([100.0]), np.eye(1) * 9), small.lower, small.upper
    )
    constraint = pj.ChanceConstraint(event, 0.9)
    solution = pj.minimize(fuel, jnp.ones(1), constraint, key=jax.random.key(0), bounds=(1.0, 2.0))
    assert solution.success
    volume = (100 + 1.28155 * 3) * WORK / 50e5
    assert_allclose(head_of(solution.x[0]), 2 * volume**2, rtol=0.005)


@pytest.mark.slow
def test_the_map_survives_json_and_is_drawn(small, states):
    plot = pytest.importorskip("probjax.plot.machines")
    pytest.importorskip("matplotlib")
    result = small(states([60, 70, 20, 60], [1.25, 1.25, 1.25, 1]))
    data = json.loads(json.dumps(machine_maps(small, result), allow_nan=False))["small"]
    assert (len(data["inside"]), len(data["outside"])) == (2, 1)
    (surge,) = (np.array(each["points"]) for each in data["curves"] if each["kind"] == "surge")
    assert_allclose(surge[:, 1], 30 * surge[:, 0] ** 2, rtol=1e-3)
    drawn = {line.get_label(): line.get_xydata() for line in plot.machine_map(data).lines}
    assert_allclose(drawn["within its limits (2 of 3)"][0], by_hand(60, 50, 1.25)[:2], atol=1e-4)


def test_no_station_has_a_setting():
    simulator = build(ratio={})
    machines = Machines(simulator, {"c": STATION})
    result = machines(simulator())
    assert result.fuel.sum() == 0
    assert (machines.warnings(result), machine_maps(machines, result)) == ([], {})


def test_bad_input_is_named(simulator, small):
    for attempt, message in [
        (lambda: Machines(simulator, {"d": STATION}), "machines are not given"),
        (lambda: Machines(simulator, {"c": STATION}, {"c": "smal"}), "Did you mean 'small'"),
        (lambda: replace(STATION, ambient_temperature=15), "kelvin"),
        (lambda: replace(SMALL, surge_line=(-1, 0, 0)), "no operating point"),
        (lambda: Station({"1": ((SMALL, SMALL),)}), "twice"),
        (lambda: small(None, ["d"]), "Unknown compressor"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            attempt()


def machines_of(shared, size):
    stations = read_gaslib_stations(shared / "data" / "gaslib" / f"GasLib-{size}.cs")
    options = [stages for each in stations.values() for stages in each.configurations.values()]
    return {each.name: each for stages in options for stage in stages for each in stage}


def test_a_point_of_gaslib_40(shared):
    machine = machines_of(shared, 40)["compressor_1"]
    point = jax.jit(machine.run)(Duty(2.0, 30.0, 1.3, 50.0))
    assert (round(float(point.speed)), round(float(point.efficiency), 3)) == (9447, 0.841)


@pytest.mark.slow
@pytest.mark.parametrize("size", [135, 582])
def test_measured_points(shared, size):
    machines, seen = machines_of(shared, size), set()
    root = ElementTree.parse(shared / "data" / "gaslib" / f"GasLib-{size}.cs")
    for element in root.iterfind(".//{*}turboCompressor"):
        machine = machines[element.get("id")]
        if machine in seen:
            continue
        seen.add(machine)
        efficiency, speed, head, flow = np.transpose(
            [
                [float(each.get("value")) for each in (line, *point)]
                for line in element.iterfind(".//{*}adiabaticEfficiency")
                for point in line
            ]
        )
        point = jax.jit(machine.run)(Duty(flow, head, 1.0, 1.0))
        assert_allclose(point.speed, speed)
        # The file's own fit of the efficiency is no nearer to its points.
        assert_allclose(point.efficiency, efficiency, atol=0.07)
        assert np.abs(point.efficiency - efficiency).mean() < 0.02
        _, head, flow = np.transpose(
            [
                [float(each.get("value")) for each in point]
                for point in element.find("{*}surgelineMeasurements")
            ]
        )
        margin = machine.run(Duty(flow, head, 1.0, 1.0)).limited["surge margin"]
        assert np.abs(margin).max() < 0.01 * head.max()
    assert seen


@pytest.mark.slow
@pytest.mark.parametrize("size", [11, 24, 40, 135, 582])
def test_the_limits_enclose_the_map_and_lead_back_to_it(shared, size):
    def powers(x):
        return np.stack([x**0, x, x**2])

    for machine in {each for each in machines_of(shared, size).values() if isinstance(each, Turbo)}:
        widest, highest = machine.outline.flow[-1], machine.outline.top.max()
        rng = np.random.default_rng(0)
        spread = np.repeat([1.0, 10.0], 20_000)
        flow, head = spread * rng.uniform(-0.2, 1.3, (2, len(spread))) * [[widest], [highest]]
        isolines = powers(flow).T @ np.reshape(machine.head_map, (3, 3))
        slowest, fastest = (isolines @ powers(np.array([machine.speed_min, machine.speed_max]))).T
        surge, choke = np.array([machine.surge_line, machine.choke_line]) @ powers(flow)
        inside = (np.maximum(slowest, choke) <= head) & (head <= np.minimum(fastest, surge))
        inside &= (head > 0) & (flow > 0)

        @jax.jit
        def along(flow, head, machine=machine):
            def run(flow, head):
                return machine.run(Duty(flow, head, 1.0, 50.0))

            one = jnp.ones_like(flow)
            point, by_flow = jax.jvp(run, (flow, head), (one, 0 * one))
            return point, by_flow, jax.jvp(run, (flow, head), (0 * one, one))[1]

        point, by_flow, by_head = found = along(flow, head)
        assert all(np.isfinite(each).all() for each in jax.tree.leaves(found))
        held = [
            (limit.lower <= point.limited[name]) & (point.limited[name] <= limit.upper)
            for name, limit in machine.ranges.items()
            if name != "power reserve"
        ]
        assert (np.all(held, axis=0) == inside).all()
        speed = np.asarray(point.speed)
        assert_allclose(np.sum(isolines.T * powers(speed), axis=0)[inside], head[inside])
        assert (by_head.speed > 0).all()
        assert (by_flow.limited["surge margin"][flow < machine.outline.flow[0]] > 0).all()
        assert (by_flow.limited["choke margin"][flow > widest] < 0).all()
