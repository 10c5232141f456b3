import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.formats import read_gaslib
from probjax.formats.gaslib import read_gaslib_loads
from probjax.gas import Loss

NET = """<network xmlns="urn:gas" xmlns:f="urn:framework"><f:nodes>
<source id="in" x="1" y="2"><height value="10"/><pressureMax unit="barg" value="70"/>
  <gasTemperature unit="Celsius" value="10"/><normDensity unit="kg_per_m_cube" value="0.72"/>
  <molarMass unit="kg_per_kmol" value="17"/><pseudocriticalPressure unit="bar" value="45"/>
  <pseudocriticalTemperature unit="K" value="190"/></source>
<innode id="mid"/><sink id="out"><pressureMin unit="bar" value="30"/></sink>
</f:nodes><f:connections>
<pipe id="p" from="in" to="mid"><length unit="km" value="2"/><diameter unit="mm" value="500"/>
  <roughness unit="mm" value="0.1"/><flowMax unit="1000m_cube_per_hour" value="500"/></pipe>
<compressorStation id="c" from="mid" to="out"><pressureLossIn unit="bar" value="0.8"/>
  <dragFactorOut value="16"/><diameterOut unit="m" value="0.9"/></compressorStation>
</f:connections></network>"""
SCN = """<boundaryValue><scenario id="s">
<node type="entry" id="in"><flow bound="both" unit="1000m_cube_per_hour" value="100"/></node>
<node type="exit" id="out"><pressure bound="lower" unit="barg" value="40"/>
  <flow bound="lower" value="100"/><flow bound="upper" value="100.0"/></node>
</scenario></boundaryValue>"""


def files(folder, net=NET, scn=SCN):
    (folder / "a.net").write_text(net)
    (folder / "a.scn").write_text(scn)
    return folder / "a.net", folder / "a.scn"


def test_units_limits_and_signs(tmp_path):
    net, scn = files(tmp_path)
    network = read_gaslib(net, scn)
    pipe, station = network.arcs
    assert_allclose(network.load, [-20, 0, 20])
    assert_allclose(read_gaslib_loads(scn, read_gaslib(net)), [-20, 0, 20])
    assert_allclose([network.pressure_max[0], network.pressure_min[2]], [71.01325, 41.01325])
    assert_allclose([pipe.length, pipe.diameter, pipe.roughness], [2000, 0.5, 1e-4])
    assert_allclose([pipe.flow_max, network.gas.temperature], [100, 283.15])
    assert (station.inlet_loss, station.outlet_loss) == (Loss(pressure=0.8), Loss(16, 0.9))
    assert (network.entries, network.exits) == (("in",), ("out",))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('unit="km"', 'unit="mile"', "a.net: pipe 'p': Unknown unit"),
        ('unit="km"', "", "no attribute 'unit'"),
        ('value="0.1"', 'value="0,1"', "'0,1'"),
        ('<length unit="km" value="2"/>', "", "<length> is missing"),
        ('to="mid"', 'to="mdi"', "Did you mean 'mid'"),
        ("compressorStation", "turbine", "Unknown kind of connection 'turbine'"),
        ("</f:connections></network>", "", "a.net"),
        ('type="exit" id="out"', 'type="exit" id="uot"', "a.scn: Unknown node 'uot'"),
        ('type="exit" id="out"', 'type="exit" id="in"', "nominated twice"),
        ('value="100.0"', 'value="120"', "range of flows"),
        ("scenario", "scene", "0 <scenario>"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_gaslib(*files(tmp_path, NET.replace(old, new), SCN.replace(old, new)))


def test_swapped_files(tmp_path):
    with pytest.raises(InputError, match=r"Give a GasLib \.net file"):
        read_gaslib(*files(tmp_path)[::-1])
