"""What each format asks of a gas network. The right values are closed forms, or the cases' own."""

import re
import shutil
from pathlib import Path
from statistics import NormalDist

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from probjax import InputError
from probjax.studies import Study
from tests.studies.small import GAS, NOISE, optimize, study
from tests.studies.test_gas_studies import STATION, limits, outputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).with_name("cases")
Z_95 = NormalDist().inv_cdf(0.95)
WORK = 8314.462618 / 18 * 283.15


@pytest.fixture
def case(tmp_path):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)

    def load(name, format=2, more=""):
        text = (CASES / f"{name}.toml").read_text().replace("format = 2", f"format = {format}")
        return study(tmp_path, text, more)

    return load


def resistance(length, diameter, friction):
    return 16 * friction * length * WORK / (np.pi**2 * diameter**5) / 1e10


def colebrook(load, diameter, roughness):
    reynolds = 4 * load / (np.pi * 1.1e-5 * diameter)
    gap = lambda root: root + 2 * np.log10(roughness / diameter / 3.71 + 2.51 * root / reynolds)  # noqa: E731
    return brentq(gap, 1, 30, xtol=1e-14) ** -2


def warned(result):
    return [each.name for each in result.audit if each.warns]


@pytest.mark.parametrize(
    ("head", "keys", "is_colebrook"),
    [
        ("", "", False),
        ("format = 1", "", False),
        ("format = 2", "", True),
        ("format = 1", 'Friction = "colebrook"', True),
        ("format = 2", 'friction = "nikuradse"', False),
    ],
)
def test_either_format_can_ask_for_either_friction(tmp_path, head, keys, is_colebrook):
    friction = colebrook(20, 0.4, 1e-4) if is_colebrook else (2 * np.log10(4000) + 1.138) ** -2
    found = study(tmp_path, head, STATION, keys).simulate().state.values["pressure"]["out"]
    assert found == pytest.approx(np.sqrt(55**2 - resistance(2e4, 0.4, friction) * 400), rel=1e-9)


def test_the_keys_of_format_1_undo_format_2_and_back(case):
    old, new = limits(case("station", 1)), limits(case("station"))
    assert set(old) == {f"pressure.{node}" for node in ("in", "town", "a", "b")}
    most = round(1000 * 0.8 / 3.6, 6)
    assert {name: each for name, each in new.items() if name not in old} == {
        "flow.line": [-most, most],
        "flow.cs": [-np.inf, most],  # Only the town's own sign could turn this flow round.
        "supply.in": [0, most],
        "inlet_pressure.cs": [50, np.inf],
        "outlet_pressure.cs": [-np.inf, 70],
        "forward_flow.cs": [0, np.inf],
        "ratio.cs": [1, np.inf],
    }
    assert limits(case("station", 2, "[limits]\nequipment = false\ndirection = false")) == old
    assert limits(case("station", 1, "[limits]\nequipment = true\ndirection = true")) == new


def test_a_limit_of_the_equipment_is_replaced_by_name(case):
    named = "[limits.inlet_pressure_min]\ncs = 45\n[limits.supply_max]\nin = 90"
    found = limits(case("station", 1, named))
    assert (found["inlet_pressure.cs"], found["supply.in"]) == ([45, np.inf], [-np.inf, 90])
    with pytest.raises(InputError, match="'town' has no fixed pressure"):
        case("station", 2, "[limits.supply_max]\ntown = 1")


EQUIPPED = """
<network xmlns:f="f"><f:nodes>{source}
<innode id="a"/><innode id="b"/><sink id="town"><flowMax unit="kg_per_s" value="12"/></sink>
</f:nodes><f:connections>
<pipe id="line" from="in" to="a"><length unit="km" value="50"/><diameter unit="mm" value="600"/>
<roughness unit="mm" value="0.05"/><pressureMax unit="bar" value="66"/></pipe>
<controlValve id="reg" from="a" to="b"><pressureLossIn unit="bar" value="0.5"/>
<pressureDifferentialMin unit="bar" value="2"/><pressureDifferentialMax unit="bar" value="30"/>
</controlValve>
<valve id="round" from="in" to="b"><pressureDifferentialMax unit="bar" value="25"/></valve>
<shortPipe id="tail" from="b" to="town"/>
</f:connections></network>
"""


def test_pipes_valves_and_decided_loads_have_their_limits(tmp_path):
    source = re.search("<source.*</source>", (CASES / "entry.net").read_text(), re.DOTALL)[0]
    (tmp_path / "grid.net").write_text(EQUIPPED.format(source=source))
    keys = 'network = "grid.net"\nclosed = ["round"]\npressure.in = 60\noutlet_pressure.reg = 40'
    goal = optimize(("extra_load.town", 0, 9), objective="extra_load")
    loaded = study(tmp_path, "format = 2\n[gas]", keys, "load.town = 5", NOISE, goal)
    found, values = limits(loaded), outputs(loaded, {"extra_load.town": 4}, load=[6])
    assert found["start_pressure.line"] == found["end_pressure.line"] == [-np.inf, 66]
    assert (found["pressure_drop.reg"], found["pressure_drop.round"]) == ([2, 30], [-25, 25])
    assert (found["load.town"], values["load.town"]) == ([-np.inf, 12], pytest.approx(10))
    assert values["pressure_drop.round"] == pytest.approx(20)
    assert values["pressure_drop.reg"] == pytest.approx(values["pressure.a"] - 40.5)


def test_the_limits_of_an_idle_station_lapse(tmp_path):
    named = "[limits.inlet_pressure_min]\ncs = 55"
    loaded = study(tmp_path, "format = 2", STATION, NOISE, named, optimize(("ratio.cs", 1, 2)))
    for ratio, least in ((1.0, [-np.inf, -np.inf]), (1.00001, [55, 0])):
        found = limits(loaded, {"ratio.cs": ratio})
        assert [found[f"{name}.cs"][0] for name in ("inlet_pressure", "forward_flow")] == least


@pytest.mark.parametrize(
    ("format", "keys", "outlet", "modes"),
    [
        (2, "", np.sqrt(50**2 - 30**2), {"reg": "open"}),
        (2, "self_acting = false", 45, None),
        (1, "", 45, None),
        (1, "self_acting = true", np.sqrt(50**2 - 30**2), {"reg": "open"}),
    ],
)
def test_a_regulator_below_its_set_point(tmp_path, format, keys, outlet, modes):
    text = (CASES / "regulator.toml").read_text().replace("[gas]", f"[gas]\n{keys}")
    loaded = study(tmp_path, text.replace("format = 2", f"format = {format}"))
    result = loaded.simulate({"pressure.entry": 50})
    assert result.state.values["pressure"]["outlet"] == pytest.approx(outlet)
    assert result.state.details.get("modes") == modes
    assert ("raises the pressure" in " ".join(result.warnings)) == (modes is None)


def test_a_shut_regulator_is_not_held_to_its_limits(tmp_path):
    network = """[gas]
    nodes = [{name="weak", pressure=30}, {name="main", pressure=50}, {name="town", load=10}]
    pipes = [
        {name="reg", from="weak", to="town", kind="control_valve", outlet_pressure=25, flow_min=0},
        {from="main", to="town", resistance=10},
    ]"""
    loaded = study(tmp_path, "format = 2", network, NOISE, "[limits.outlet_pressure_max]\nreg = 26")
    assert not {"flow.reg", "forward_flow.reg", "ratio.reg"} & set(loaded.event.names)
    shut, holding = (outputs(loaded, None, load=[load]) for load in (10, 15))
    assert shut["pressure.town"] == pytest.approx(np.sqrt(1500))
    assert shut["outlet_pressure.reg"] < 26
    assert holding["outlet_pressure.reg"] == holding["pressure.town"] == pytest.approx(25)


def test_velocity_is_reported_and_limited(tmp_path):
    loaded = study(tmp_path, STATION, NOISE, "[limits]\nvelocity_max = 15")
    state = loaded.simulate().state.values
    speed = 20 * WORK / (state["pressure"]["out"] * 1e5) / (np.pi * 0.2**2)
    assert state["velocity"] == {"p": pytest.approx(speed)}
    assert limits(loaded)["velocity.p"] == [-np.inf, 15]
    assert outputs(loaded, None, load=[20])["velocity.p"] == pytest.approx(speed)
    with pytest.raises(InputError, match="No pipe has a diameter"):
        study(tmp_path, GAS, "[limits]\nvelocity_max = 15")


@pytest.mark.parametrize(("name", "millibar"), [("pe", 11.8), ("valley", 14.4)])
def test_a_street_at_low_pressure(case, name, millibar):
    street = case(name).simulate().state.values["pressure"]["street"]
    assert 1000 * (street - 1.01325) == pytest.approx(millibar, abs=0.06)


def test_hydrogen_has_its_own_density_and_refuses_a_law_for_natural_gas(case):
    flow = case("h2-density").simulate().state.values["flow"]["plant-works"]
    assert flow == pytest.approx(300_000 * 0.0899 / 3600, rel=1e-3)
    with pytest.raises(InputError, match=r'compressibility.*"virial"'):
        case("h2-z")
    assert '"virial"' in " ".join(case("h2-z", 1).simulate().warnings)


LINE = resistance(5e4, 0.6, (2 * np.log10(12000) + 1.138) ** -2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum", "binding"),
    [
        ("entry", 40 - 30 - 3 * Z_95, "supply"),
        ("station", np.sqrt(50**2 + LINE * (80 + 8 * Z_95) ** 2), "inlet_pressure"),
        ("bound", 40, None),
        ("regulator", np.sqrt(30**2 + 1.3 * (30 + 3 * Z_95) ** 2), "pressure"),
    ],
)
def test_an_optimum_keeps_the_limits_of_the_equipment(case, name, optimum, binding):
    result = case(name).run(audit=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=0.03))
    assert binding is None or binding in [each.quantity for each in result.limits if each.binding]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "decision", "audit", "key"),
    [
        ("entry", {"extra_load.town": 109.7}, "equipment", "equipment = true"),
        ("station", {"pressure.in": 45}, "equipment", "equipment = true"),
        ("backwards", {}, "equipment", "equipment = true"),
        ("pe", {}, "friction", 'friction = "colebrook"'),
    ],
)
def test_format_1_is_warned_of_what_it_leaves_out(case, name, decision, audit, key):
    with pytest.warns(UserWarning, match=f"Audit {audit}: .*{key}"):
        found = {each.name: each for each in case(name, 1).audit(decision)}
    assert found[audit].warns
    assert found[audit].value < 0.01


def test_a_station_that_runs_backwards_fails(case):
    event = case("backwards").event
    load = {"load": np.array([40.0])}
    broken = jax.jit(lambda: event.simulate({}, load) < event.lower({}))()
    assert np.array(event.names)[broken].tolist() == ["flow.cs", "forward_flow.cs"]


@pytest.mark.slow
def test_a_station_that_cannot_run_is_left_idle(tmp_path):
    """With 50 bar at its inlet `cs` may not start, so the dearer station has to do the work."""
    network = """[gas]
    nodes = [
        {name="in", pressure=50}, {name="a"}, {name="b"}, {name="out", load=10, pressure_min=55}
    ]
    pipes = [
        {name="cs", from="in", to="a", kind="compressor"},
        {name="dear", from="a", to="b", kind="compressor"},
        {from="b", to="out", resistance=1},
    ]"""
    goal = optimize(("ratio.cs", 1, 2), ("ratio.dear", 1, 2)).replace("2 }]", "2, weight = 3 }]")
    named = "[limits.inlet_pressure_min]\ncs = 52\n[sampling]\nsamples = 8192"
    result = study(tmp_path, "format = 2", network, "[uncertainty]\nstd = 1", named, goal).run()
    needed = np.hypot(55, 10 + NormalDist().inv_cdf(0.9)) / 50
    assert result.status == "optimal"
    assert result.decision == {"ratio.cs": 1, "ratio.dear": pytest.approx(needed, abs=3e-4)}


@pytest.mark.slow
def test_an_infeasible_run_says_which_limits_conflict(tmp_path):
    goal = optimize(("pressure.in", 45, 58)) + "[sampling]\nsamples = 4096\nverify = 10000"
    result = study(tmp_path, "format = 2", GAS, NOISE, goal).run()
    reached = np.sqrt(58**2 - 100 * (4 + 0.5 * NormalDist().inv_cdf(0.9)) ** 2)
    (conflict,) = result.conflicts
    assert (result.status, conflict.name, conflict.side) == ("infeasible", "a", "lower")
    assert conflict.shortfall == pytest.approx(40 - reached, abs=0.5)


@pytest.mark.slow
def test_the_capacity_of_gaslib_40(shared):
    result = Study(shared / "studies/gaslib-40-capacity.toml").run(audit=False)
    sold, ratio = result.decision.values()
    assert result.status == "optimal"
    assert (sold, ratio) == (pytest.approx(2.7, abs=0.05), pytest.approx(1.188, abs=1e-3))
