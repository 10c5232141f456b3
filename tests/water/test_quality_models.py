"""Tank mixing, kinetics, tracing and ages, against fine runs of EPANET's own quality solver."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from probjax.errors import InputError
from probjax.formats import read_epanet
from probjax.studies import Study
from probjax.water import Hydraulics, Kinetics, Link, Network, Node, Simulator, Source
from tests.water.networks import CASES, TOWN, epanet_quality, town

pytest.importorskip("epanet_plus")

# A second pipe makes water pass through the tower, so that it fills and empties at once.
THROUGH = "[PIPES]\nfeed works tower 700 80 100\n"
MICROGRAMS = "[OPTIONS]\nQUALITY THM ug/L\n[QUALITY]\nriver 20\ntower 50\n"
MODELS = {
    "two compartments": "[MIXING]\ntower 2COMP 0.4",
    "two compartments, through": THROUGH + "[MIXING]\ntower 2COMP 0.4",
    "fifo": "[MIXING]\ntower FIFO",
    "fifo, through": THROUGH + "[MIXING]\ntower FIFO",
    "lifo": "[MIXING]\ntower LIFO",
    "lifo, through": THROUGH + "[MIXING]\ntower LIFO",
    "second order": "[REACTIONS]\nORDER BULK 2\nORDER TANK 2\nGLOBAL BULK -3",
    "orders 1.5 and 0": "[REACTIONS]\nORDER BULK 1.5\nORDER TANK 0\nGLOBAL BULK -3",
    "order 0": "[REACTIONS]\nORDER BULK 0\nGLOBAL BULK -2",
    "limited decay": "[REACTIONS]\nORDER BULK 2\nLIMITING POTENTIAL 0.35\nGLOBAL BULK -4",
    "michaelis-menten": "[REACTIONS]\nORDER BULK -1\nLIMITING POTENTIAL 2.5\nGLOBAL BULK -2",
    "thm growth": MICROGRAMS
    + "[REACTIONS]\nLIMITING POTENTIAL 100\nGLOBAL BULK 1.5\nBULK es 2\nTANK tower 1",
    "second order in micrograms": MICROGRAMS + "[REACTIONS]\nORDER BULK 2\nGLOBAL BULK -0.1",
    "wall of order 0": "[REACTIONS]\nORDER WALL 0\nGLOBAL WALL -80",
    "wall of order 0, no transfer": "[REACTIONS]\nORDER WALL 0\nGLOBAL WALL -80\n"
    "[OPTIONS]\nDIFFUSIVITY 0",
    "all at once": "[MIXING]\ntower FIFO\n[SOURCES]\neast SETPOINT 0.8 dose\n"
    "[REACTIONS]\nORDER BULK 2\nORDER WALL 0\nGLOBAL WALL -40",
    "late patterns": "[SOURCES]\nnorth FLOWPACED 0.5 dose\n"
    "[TIMES]\nPATTERN TIMESTEP 1:00\nPATTERN START 0:30",
}
# At hour 14 a front is within two minutes of a junction, and one value would decide the mean.
STEP = 30
QUICK = ("two compartments, through", "fifo, through", "lifo, through", "all at once", "thm growth")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "town.inp").write_text(text)
        return read_epanet(tmp_path / "town.inp")

    return read


def share_of_mean(ours, theirs):
    return np.abs(ours - theirs).mean() / theirs.mean()


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_it_agrees_with_epanet(read, name):
    text = town(MODELS[name])
    unit = 1e-3 if "ug/L" in text else 1
    theirs = unit * epanet_quality(text, step=10)
    assert share_of_mean(Simulator(read(text), step_seconds=STEP)(), theirs) < 0.003
    assert share_of_mean(unit * epanet_quality(TOWN, step=60), theirs) > 0.006, "the model matters"


@pytest.mark.parametrize("node", ["river", "south", "tower"])
def test_tracing(read, node):
    theirs = epanet_quality(town("[OPTIONS]", f"QUALITY TRACE {node}"), step=10)
    assert share_of_mean(Simulator(read(TOWN).tracing(node), step_seconds=STEP)(), theirs) < 0.003


def test_the_files_initial_qualities_are_ages():
    simulator = Simulator(read_epanet(CASES / "age_initial.inp"), nodes=["B"])
    assert simulator.age()[-1, 0] == pytest.approx(50 + 2000 * np.pi * 0.1**2 / 36, rel=1e-5)
    assert simulator.age(0.0)[-1, 0] == pytest.approx(1.745, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mixing", ["2COMP 0.4", "FIFO", "LIFO"])
def test_age_in_each_kind_of_tank(read, mixing):
    text = town(THROUGH, "[MIXING]", f"tower {mixing}", "[OPTIONS]", "QUALITY AGE")
    assert share_of_mean(Simulator(read(text)).age(), epanet_quality(text, step=10)) < 0.003


def test_plug_flow_tanks_keep_the_affine_model(read):
    simulator = Simulator(read(town("[MIXING]", "tower LIFO")), sources=[Source("north")])
    np.testing.assert_allclose(simulator.response()([0.3]), simulator(0.3), atol=1e-12)


@pytest.mark.slow
def test_gradients_of_nonlinear_reactions_match_differences(read):
    simulator = Simulator(read(town(MODELS["all at once"])), step_seconds=600)
    names = ("strength", "bulk_decay", "wall_decay", "tank_decay")
    point = {name: getattr(simulator, name) for name in names}
    point["initial"] = simulator.initial + 0.1
    loss = jax.jit(lambda arguments: (simulator(**arguments) ** 2).sum())
    for name, slope in jax.jit(jax.grad(loss))(point).items():
        step = 1e-6 * np.random.default_rng(0).normal(size=slope.shape) * point[name]
        change = loss(point | {name: point[name] + step}) - loss(point | {name: point[name] - step})
        np.testing.assert_allclose((slope * step).sum(), change / 2, rtol=1e-4, err_msg=name)
    with pytest.raises(InputError, match="not all of first order"):
        simulator.response()


def test_second_order_decay_round_a_short_cycle():
    """A loop that is rounded in seconds is a stirred tank: q·(1 − c) = V·k·c²."""
    loop = Link("out", "a", "b", "pipe", 10 / np.pi, 2.0, bulk_decay=24.0)
    links = [Link("in", "r", "a", "valve"), loop, Link("back", "b", "a", "pump")]
    flows = Hydraulics([0, 12], [[1 / 360, 1 + 1 / 360, 1]], [[0, 0, 1 / 360]])
    network = Network([Node("r", "reservoir", 1.0), Node("a"), Node("b")], links, flows)
    values = Simulator(replace(network, kinetics=Kinetics(bulk_order=2)), step_seconds=30)()
    assert values[-1, 2] == pytest.approx((5**0.5 - 1) / 2, rel=0.003)


def test_every_step_sees_what_passes_between_the_hours():
    network = read_epanet(CASES / "pulse.inp")
    hourly, always = (Simulator(network, nodes=["B"], every_step=flag) for flag in (False, True))
    assert hourly.inject(0, 2.0, 0.25, 6000.0).max() == 0
    plume = always.inject(0, 2.0, 0.25, 6000.0)[:, 0]
    assert plume.max() == pytest.approx(10, rel=1e-4)
    assert plume[1:] @ np.diff(always.hours) == pytest.approx(2.5, rel=1e-4)


def test_a_warm_up_in_long_steps_leaves_little_trace(read):
    network = read(town("[TIMES]", "DURATION 72"))
    fine, quick = (
        Simulator(network, hours=range(60, 73), warm_up_hours=hours, padded=hours > 0)()
        for hours in (0, 48)
    )
    assert share_of_mean(quick, fine) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "[MIXING]\n1 FIFO\n2 LIFO\n3 2COMP 0.4",
        "[REACTIONS]\nORDER BULK 2\nORDER TANK 2\nORDER WALL 0\nGLOBAL WALL -5",
        "[OPTIONS]\nQUALITY TRACE Lake",
    ],
)
def test_a_study_of_net3_agrees_with_epanet_by_default(shared, tmp_path, model):
    text = (shared / "data/epanet/Net3.inp").read_text().replace("[END]", "")
    text += (
        "[TIMES]\nDURATION 48\n[OPTIONS]\nQUALITY Chlorine mg/L\n[REACTIONS]\nGLOBAL BULK -0.5\n"
    )
    text += f"[QUALITY]\nLake 1\nRiver 1\n1 0.5\n2 0.5\n3 0.5\n{model}\n"
    (tmp_path / "net.inp").write_text(text)
    (tmp_path / "study.toml").write_text('format = 2\n[water]\nnetwork = "net.inp"')
    values = Study(tmp_path / "study.toml").simulate().state.values
    ours = np.transpose(list(values.get("trace", values["concentration"]).values()))
    assert share_of_mean(ours, epanet_quality(text, step=10)) < 0.003


@pytest.mark.parametrize("name", ["fifo", pytest.param("all at once", marks=pytest.mark.slow)])
def test_random_decay_can_be_shared_among_devices(read, name):
    simulator, split = Simulator(read(town(MODELS[name]))), jax.P("samples")
    mean = jax.vmap(jax.value_and_grad(lambda decay: simulator(bulk_decay=decay).mean()))
    devices, decays = jax.sharding.Mesh(jax.devices()[:1], "samples"), np.array([0.2, 0.9])
    shared = jax.shard_map(mean, mesh=devices, in_specs=split, out_specs=split)
    np.testing.assert_allclose(jax.jit(shared)(decays), jax.jit(mean)(decays), 1e-12)
