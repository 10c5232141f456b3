"""Numbers with units in a study, and answers in those units."""

import json

import pytest

from probjax import InputError
from probjax.studies import read_result
from probjax.studies.results.own_units import OwnUnits
from probjax.studies.results.records import Variable
from tests.studies.small import study

pytestmark = pytest.mark.filterwarnings("error")

# The standard atmosphere at 100 m, in bar.
AIR_ON_HILL = 1.001295
HILL = """
format = 2
[gas]
nodes = [
    { name = "gate", pressure = "50 mbarg", height = 100 },
    { name = "street", load = "360 kg/h", height = 0 },
]
pipes = [{ from = "gate", to = "street", length = "0.1 mile", diameter = "8 in", k = "0.1 mm" }]
"""
NOISE = '[uncertainty]\nstd = "36 kg/h"\n'


def test_keys_take_units_and_gauge_is_against_the_air_at_the_node(tmp_path):
    opened = study(
        tmp_path,
        HILL,
        '[gas.load]\nstreet = "0.18 t/h"\n[gas.properties]\ntemperature = "50 °F"',
        NOISE,
        '[limits]\nmin = "22 mbar"\n[limits.pressure_max]\nstreet = "8 kPag"',
        '[optimize]\nlevel = "95 %"',
        'variables = [{ name = "pressure.gate", min = "0 mbarg", max = "1.1 bara" }]',
    )
    (variable,) = opened.variables
    assert (variable.min, variable.max) == pytest.approx((AIR_ON_HILL, 1.1), abs=1e-5)
    assert (opened.network.load[1], opened.network.gas.temperature) == pytest.approx((0.05, 283.15))
    assert opened.network.arcs[0].length == pytest.approx(160.9344)
    event = opened.event
    assert list(event.lower({})) == pytest.approx([AIR_ON_HILL + 0.022, 1.03525], abs=1e-5)
    assert event.upper({})[1] == pytest.approx(1.09325)


def test_the_summary_has_the_users_units_and_the_json_its_own(tmp_path):
    result = study(tmp_path, HILL).simulate()
    lines = [line.split() for line in str(result).splitlines()]
    for line in (["Pressure", "mbarg"], ["gate", "50.0000"], ["gate-street", "360.0000"]):
        assert line in lines
    saved = json.loads(result.to_json())
    assert saved["pressure"]["gate"] == pytest.approx(AIR_ON_HILL + 0.05, abs=1e-5)
    assert (saved["units"]["flow"], saved["flow"]["gate-street"]) == ("kg/s", pytest.approx(0.1))
    result.save(tmp_path / "result.json")
    assert str(read_result(tmp_path / "result.json")) == str(result)
    if pytest.importorskip("pandas"):
        assert result.to_frame("flow").loc["gate-street", "flow"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("name", "weights", "air"),
    [
        ("mean entry pressure", {"pressure.gate.h06": 1, "pressure.gate.h12": 1}, AIR_ON_HILL),
        ("entry pressure", {"pressure.gate": 2, "pressure_max.street": 1}, 2 * AIR_ON_HILL),
        ("sum of the variables", {"pressure.gate": 1, "pressure_max.street": 1}, 2.014545),
    ],
)
def test_a_cost_in_gauge_leaves_out_the_air_once_for_each_term(tmp_path, name, weights, air):
    units = OwnUnits(study(tmp_path, HILL).simulate())
    variables = [Variable(each, 1, 2, 1, weight, "bar") for each, weight in weights.items()]
    shown = units.cost(air + 0.035, name, "bar", variables)
    assert shown == (pytest.approx(35, abs=0.02), "mbarg")


def test_velocities_are_in_the_unit_of_their_limit(tmp_path):
    limited = HILL.replace('k = "0.1 mm"', 'k = "0.1 mm", velocity_max = "60 ft/s"')
    result = study(tmp_path, limited).simulate()
    feet = result.state.values["velocity"]["gate-street"] / 0.3048
    lines = [line.split() for line in str(result).splitlines()]
    assert lines[lines.index(["Velocity", "ft/s"]) + 1] == ["gate-street", f"{feet:.4f}"]


def test_a_bare_number_beside_tables_in_another_unit(tmp_path):
    with pytest.warns(UserWarning, match='Write "22 mbarg" or "22 bara"'):
        study(tmp_path, HILL, "[limits]\nexit_min = 22")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('[limits]\nmin = "22 kg/s"', "Unknown unit 'kg/s'. Convert the numbers to one of: bar"),
        ('[limits]\nmin = "1,500 mbar"', "no thousands separator"),
        ("[limits]\nmin = 22 mbar", "with its unit in quotes"),
        ('[gas.properties]\nisentropic_exponent = "1.3 m"', "takes no unit"),
    ],
)
def test_bad_units(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, HILL, keys)
