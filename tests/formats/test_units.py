import pytest

from probjax import InputError, gas
from probjax.formats.headings import ARC_WORDS, NODE_WORDS
from probjax.formats.units import parse_unit, split_unit

GAS = gas.Gas(norm_density=0.8, calorific_value=40.0)
# m³ at 0 °C in a cubic metre at 15 °C, and in a cubic foot at 60 °F.
STANDARD, CUBIC_FOOT = 0.947944, 0.0267912


@pytest.mark.parametrize(
    ("own", "factor", "spellings"),
    [
        ("m", 0.0254, 'in|Inch|"'),
        ("m", 0.3048, "ft|feet"),
        ("m", 1609.344, "mi|miles"),
        ("m", 1, "m|metres|m a.s.l."),
        ("bar", 1e-3, "mbar|MBAR|hPa|mbar(g)"),
        ("bar", 1e-5, "Pa|Pa a"),
        ("bar", 1e-2, "kPa|kPag|kPa abs"),
        ("bar", 10, "MPa|MPaa"),
        ("bar", 0.0689476, "psi|psig|PSIA"),
        ("kg/s", 1, "kg/s|kg_per_s|kg per second"),
        ("kg/s", 0.8 / 3600, "Nm³/h|m3/h|m³(n)/h|m_cube_per_hour|Nm^3/hr"),
        ("kg/s", 0.8 / 3.6, "1000m_cube_per_hour|1000 Nm³/h|10³ m³/h|kNm3/h"),
        ("kg/s", 0.8 / 86400, "Nm3/d|Nm³/day"),
        ("kg/s", 0.8 * STANDARD / 3600, "Sm³/h|scmh"),
        ("kg/s", 0.8e6 * STANDARD / 86400, "MSm3/d|million Sm³/d|MMSCMD|Mio. Sm3/day"),
        ("kg/s", 0.8e6 * CUBIC_FOOT / 86400, "MMSCFD|MMscf/d|mmcfd"),
        ("kg/s", 0.8e3 * CUBIC_FOOT / 86400, "MSCFD|Mcf/d"),
        ("kg/s", 0.8 * CUBIC_FOOT / 3600, "scfh|CFH|ft3/h"),
        ("kg/s", 0.8 / 40e3, "kW|kWh/h"),
        ("kg/s", 0.8 / 40, "MW"),
        ("kg/s", 0.8 / 40 / 24, "MWh/d"),
        ("MJ/m³", 3.6, "kWh/m³|kWh/Nm3"),
        ("h", 24, "days"),
        ("mg/L", 1e-3, "µg/l"),
    ],
)
def test_factors(own, factor, spellings):
    for text in spellings.split("|"):
        assert parse_unit(text, own, GAS).factor == pytest.approx(factor, rel=1e-5), text


def test_gauge_and_absolute():
    found = [parse_unit(each, "bar").gauge for each in ("barg", "bar ü", "psia", "Pa", "mbar")]
    assert found == [True, True, False, None, None]


@pytest.mark.parametrize(("text", "own"), [("Mm3/d", "kg/s"), ("mcm/d", "kg/s"), ("kbar", "bar")])
def test_an_unclear_unit_gets_no_guess(text, own):
    with pytest.raises(InputError, match="Convert the numbers"):
        parse_unit(text, own)


def test_a_number_with_its_unit():
    assert split_unit("22mbar") == ("22", "mbar")
    assert split_unit("1e-3 m") == ("1e-3", "m")
    assert split_unit("5 1000 m3/h") == ("5", "1000 m3/h")
    assert split_unit("51000 m3/h") == ("51000", "m3/h")
    assert split_unit("2.1000 m") == ("2.1000", "m")


@pytest.mark.parametrize(
    ("known", "column", "headings"),
    [
        (NODE_WORDS, "name", "Node|Node ID|NodeID|node_name|Node No.|Junction"),
        (NODE_WORDS, "load", "Demand|Gas demand, m³/h|load_kg_per_s|Consumption in kW|Q/m3/min"),
        (NODE_WORDS, "height", "Elevation (m)|Höhe|Node elevation ft"),
        (NODE_WORDS, "pressure", "Supply pressure|Gauge pressure (mbar)|P [bar(g)]"),
        (NODE_WORDS, "pressure_min", "Minimum pressure|Min. Pressure (mbar)|Pmin|p_min_bar"),
        (NODE_WORDS, "pressure_min", "Pressure (min)|Lower pressure limit|Required pressure"),
        (NODE_WORDS, "pressure_max", "MAOP (psig)|Maximum allowable operating pressure"),
        (NODE_WORDS, None, "Pressure limit|Pressure zone|Demand type|# Demand|Max demand"),
        (ARC_WORDS, "from", "From node|FromNode|Start node ID|Node 1"),
        (ARC_WORDS, "diameter", "Diameter in|Diameter in mm|ID (mm)|Inner diameter [mm]"),
        (ARC_WORDS, "inlet_pressure_min", "Minimum inlet pressure (barg)"),
    ],
)
def test_the_usual_words(known, column, headings):
    for heading in headings.split("|"):
        assert getattr(known.read(heading), "column", None) == column, heading
