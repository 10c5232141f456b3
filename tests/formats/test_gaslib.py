import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.formats import read_gaslib
from probjax.formats.gaslib import read_gaslib_loads
from probjax.gas import Gas, Loss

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
  <flow bound="lower" unit="m_cube_per_hour" value="100000"/>
  <flow bound="upper" unit="1000m_cube_per_hour" value="100.0"/></node>
</scenario></boundaryValue>"""
AIR = {10: 1.01205, 1000: 0.89876}  # bar, from the table of the standard atmosphere
pytestmark = pytest.mark.filterwarnings("error")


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
    assert_allclose(
        [network.pressure_max[0], network.pressure_min[2]], [70 + AIR[10], 41.01325], 1e-6
    )
    assert_allclose([pipe.length, pipe.diameter, pipe.roughness], [2000, 0.5, 1e-4])
    assert_allclose([pipe.flow_max, network.gas.temperature], [100, 283.15])
    assert (station.inlet_loss, station.outlet_loss) == (Loss(pressure=0.8), Loss(16, 0.9))
    assert (network.entries, network.exits) == (("in",), ("out",))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('unit="km"', 'unit="mile"', "a.net: pipe 'p': Unknown unit"),
        ('value="0.1"', 'value="0,1"', "'0,1'"),
        ('<length unit="km" value="2"/>', "", "<length> is missing"),
        ('to="mid"', 'to="mdi"', "Did you mean 'mid'"),
        ("compressorStation", "turbine", "Unknown kind of connection 'turbine'"),
        ("</f:connections></network>", "", "a.net"),
        ('type="exit" id="out"', 'type="exit" id="uot"', "a.scn: Unknown node 'uot'"),
        ('type="exit" id="out"', 'type="exit" id="in"', "nominated twice"),
        ('value="100.0"', 'value="80"', "lower bound of <flow> is above"),
        ('<flow bound="both"', '<power bound="both" value="1"/><flow bound="both"', "both <flow>"),
        ('<flow bound="both"', '<power bound="both"', "no calorific value"),
        ('<height value="10"/>', '<height value="50000"/>', "source 'in': A height of 50000"),
        ("scenario", "scene", "0 <scenario>"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_gaslib(*files(tmp_path, NET.replace(old, new), SCN.replace(old, new)))


def test_swapped_files(tmp_path):
    with pytest.raises(InputError, match=r"Give a GasLib \.net file"):
        read_gaslib(*files(tmp_path)[::-1])


def after(text, marker, addition):
    assert marker in text
    return text.replace(marker, marker + addition, 1)


def scenario(body, attributes=""):
    return f"<boundaryValue><scenario {attributes}>{body}</scenario></boundaryValue>"


def exit_with(children, others=""):
    return scenario(f'<node type="exit" id="out">{children}</node>{others}')


EQUIPPED = after(
    after(NET, '<height value="10"/>', '<flowMin value="0"/><flowMax value="200"/>'),
    "</compressorStation>",
    """<controlValve id="v" from="mid" to="out"><pressureInMin value="20"/>
    <pressureOutMax unit="Pa" value="45e5"/><pressureDifferentialMin value="1"/>
    <pressureDifferentialMax unit="Pa" value="3e6"/></controlValve>""",
).replace('<innode id="mid"/>', '<innode id="mid"><height unit="km" value="1"/></innode>')


def test_limits_of_equipment_with_the_schemas_default_units(tmp_path):
    net = after(EQUIPPED, 'to="mid">', '<pressureMax value="80"/>')
    network = read_gaslib(*files(tmp_path, net))
    source, (pipe, _, valve) = network.nodes[0], network.arcs
    assert_allclose([source.flow_min, source.flow_max], [0, 40])
    assert_allclose(pipe.pressure_max, 80 + AIR[1000], atol=1e-4)
    assert_allclose(valve.inlet_pressure_min, 20 + AIR[1000], atol=1e-4)
    assert_allclose([valve.outlet_pressure_max, valve.drop_min, valve.drop_max], [45, 1, 30])


def test_a_nominations_default_units_are_barg_and_cubic_metres_a_second(tmp_path):
    scn = exit_with('<pressure bound="upper" value="50"/><flow bound="both" value="10"/>')
    network = read_gaslib(*files(tmp_path, scn=scn))
    assert_allclose([network.load[2], network.pressure_max[2]], [7.2, 51.01325])


def test_a_length_without_a_unit_is_in_metres(tmp_path):
    with pytest.warns(UserWarning, match="<length> of 'p' has no unit"):
        network = read_gaslib(*files(tmp_path, NET.replace('unit="km"', "")))
    assert network.arcs[0].length == 2


@pytest.mark.parametrize(
    "power", ['value="4e5"', 'unit="MW" value="400"', 'unit="mW" value="4e11"']
)
def test_power_is_converted_by_the_calorific_value(tmp_path, power):
    net = after(NET, '<height value="10"/>', '<calorificValue value="40"/>')
    net, scn = files(tmp_path, net, exit_with(f'<power bound="both" {power}/>'))
    assert_allclose(read_gaslib(net, scn).load[2], 10 * 0.72)
    assert_allclose(read_gaslib_loads(scn, read_gaslib(net))[2], 10 * 0.72)
    # Hydrogen holds 141.8 MJ/kg.
    assert_allclose(read_gaslib(net, scn, Gas.named("hydrogen")).load[2], 400 / 141.8, 1e-3)


def test_another_gas_converts_the_volumes(tmp_path):
    network = read_gaslib(*files(tmp_path), gas=Gas.named("hydrogen"))
    assert_allclose([network.load[2], network.arcs[0].flow_max], [2.497, 12.48], rtol=1e-3)


def test_a_nomination_may_change_a_sources_gas(tmp_path):
    scn = after(SCN, 'id="in">', '<normDensity value="0.75"/><gasTemperature value="290"/>')
    network = read_gaslib(*files(tmp_path, scn=scn))
    assert_allclose([network.load[2], network.gas.temperature], [75 / 3.6, 290])


@pytest.mark.parametrize(
    ("bounds", "load", "limits"),
    [
        ({"lower": 10, "upper": 30}, -20, [10, 30]),
        ({"lower": 10, "upper": 90}, -25, [10, 40]),
        ({"upper": 30}, -30, [0, 30]),
    ],
)
def test_a_range_of_flows_is_a_limit(tmp_path, bounds, load, limits):
    flows = "".join(f'<flow bound="{k}" unit="kg_per_s" value="{v}"/>' for k, v in bounds.items())
    net, scn = files(tmp_path, EQUIPPED, scenario(f'<node type="entry" id="in">{flows}</node>'))
    with pytest.warns(UserWarning, match="range of flows for 'in'"):
        source = read_gaslib(net, scn).nodes[0]
    assert_allclose([source.load, source.flow_min, source.flow_max], [load, *limits])
    with pytest.raises(InputError, match="range of flows"):
        read_gaslib_loads(scn, read_gaslib(net))


def test_a_node_that_is_left_out_keeps_the_networks_bounds(tmp_path):
    net = after(NET, '<sink id="out">', '<flowMin value="50"/>')
    body = '<node type="entry" id="in"/>'
    with pytest.warns(UserWarning, match="no flow for 'out'"):
        assert_allclose(read_gaslib(*files(tmp_path, net, scenario(body))).load[2], 10)
    resting = scenario(body, 'defaultPowerAndFlowZero="1"')
    assert read_gaslib(*files(tmp_path, net, resting)).load[2] == 0


def test_every_pressure_of_a_nomination(tmp_path):
    net = after(EQUIPPED, '<innode id="mid">', '<pressureMax unit="bar" value="60"/>')
    scn = exit_with(
        '<contractPressureMin unit="bar" value="35"/><contractPressureMax unit="bar" value="55"/>',
        """<innode id="mid"><pressure bound="upper" value="65"/></innode>
        <pipe id="p"><physicalPressureMax unit="bar" value="72"/>
          <contractPressureMax unit="bar" value="68"/></pipe>
        <controlValve id="v"><pressureSet value="40"/></controlValve>""",
    )
    network = read_gaslib(*files(tmp_path, net, scn))
    assert_allclose(network.pressure_max[1:], [65 + AIR[1000], 55], atol=1e-4)
    assert_allclose([network.pressure_min[2], network.arcs[0].pressure_max], [35, 68])
    assert network.operation.outlet_pressure == {"v": pytest.approx(41.01325)}


def test_a_regulator_with_a_fixed_set_point(tmp_path):
    net = after(EQUIPPED, '<pressureInMin value="20"/>', '<pressureSet unit="bar" value="38"/>')
    assert read_gaslib(*files(tmp_path, net)).operation.outlet_pressure == {"v": 38}


@pytest.mark.parametrize(
    ("marker", "tag", "owner"),
    [
        ('to="mid">', "operatingVolumeFlowMax", "'p'"),
        ('to="out">', "cooledOutputTemperature", "'c'"),
        ('<sink id="out">', "presureMax", "'out'"),
        ('<node type="exit" id="out">', "flwo", "'out'"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, marker, tag, owner):
    net, scn = (text.replace(marker, f'{marker}<{tag} value="1"/>') for text in (NET, SCN))
    with pytest.warns(UserWarning, match=f"<{tag}> of {owner} is not used"):
        read_gaslib(*files(tmp_path, net, scn))


@pytest.mark.parametrize(
    ("size", "density"), [(11, 0.785), (24, 0.785), (40, 0.785), (134, 0.7433), (582, 0.82)]
)
def test_gaslibs_own_files_read_without_a_warning(shared, size, density):
    stem = shared / "data" / "gaslib" / f"GasLib-{size}"
    network = read_gaslib(f"{stem}.net", f"{stem}.scn")
    assert_allclose(network.gas.norm_density, density)


@pytest.mark.parametrize(("own", "expected"), [("", 20), ('<speedLimit value="12"/>', 12)])
def test_speed_limits(tmp_path, own, expected):
    net = after(NET, "</f:connections>", '<networkPipeSpeedLimit value="20"/>')
    network = read_gaslib(*files(tmp_path, after(net, 'to="mid">', own)))
    assert network.arcs[0].velocity_max == expected
