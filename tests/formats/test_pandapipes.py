import copy
import json
import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.formats import read_pandapipes
from probjax.gas import Simulator
from tests.gas.reference import side_by_side

pp = pytest.importorskip("pandapipes")
FILES = Path(pp.__file__).parent / "networks" / "network_files"
CASES = Path(__file__).with_name("pandapipes")


def gauge(network, pressure):
    heights = np.array([node.height for node in network.nodes])
    return pressure - 1.01325 * (1 - 0.0065 * heights / 288.15) ** 5.255


def solved_by_pandapipes(net):
    net = copy.deepcopy(net)
    if tuple(map(int, pp.__version__.split(".")[:2])) >= (0, 18):
        # Its friction has 2·log10(3.71) where earlier versions and we have 1.14. This undoes that.
        net.pipe.k_mm *= 3.71 / 10 ** (1.14 / 2)
    pp.pipeflow(net, tol_p=1e-9, tol_m=1e-9, max_iter_hyd=100, use_numba=False)
    return net.res_junction.p_bar.to_numpy()


def solved_by_us(networks):
    """Gauge pressures. Networks with the same gas and laws share one compilation."""
    groups, pressures = defaultdict(list), {}
    for network in networks:
        usual = network.operation
        groups[network.gas, usual.compressibility, usual.friction].append(network)
    for (gas, z, friction), parts in groups.items():
        whole, settings = side_by_side([(part, vars(part.operation)) for part in parts])
        closed = [f"{i}/{name}" for i, part in enumerate(parts) for name in part.operation.closed]
        simulator = Simulator(
            replace(whole, gas=gas), **settings, closed=closed, compressibility=z, friction=friction
        )
        ends = np.cumsum([len(part.nodes) for part in parts])
        pressures |= zip(parts, np.split(gauge(whole, simulator().pressure), ends), strict=False)
    return [pressures[network] for network in networks]


def test_schutterwald():
    path = FILES / "gas_net_schutterwald_1bar.json"
    network, expected = read_pandapipes(path), solved_by_pandapipes(pp.from_json(str(path)))
    assert (len(network.nodes), len(network.exits)) == (2559, 1506)
    pressure = Simulator(network)().pressure
    assert_allclose(gauge(network, pressure), expected, 0, 1e-3 * np.ptp(expected))


def test_stanet_cases():
    paths, networks = sorted(FILES.glob("stanet_test_networks/gas_cases/*/*.json")), []
    for path in paths:
        network = read_pandapipes(path)
        friction = "colebrook" if path.stem.endswith("PC") else network.operation.friction
        networks.append(replace(network, operation=replace(network.operation, friction=friction)))
    assert len(paths) == 22
    for path, network, ours in zip(paths, networks, solved_by_us(networks), strict=True):
        table = json.loads(json.loads(path.read_text())["_object"]["junction"]["_object"])
        stanet = np.array([row[table["columns"].index("p_stanet")] for row in table["data"]], float)
        known, has_pumps = ~np.isnan(stanet), any(arc.kind == "pump" for arc in network.arcs)
        if not has_pumps:  # pandapipes fits a parabola to STANET's pump curves.
            assert_allclose(ours[known], stanet[known], 0, 1e-3, err_msg=path.stem)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_every_gas_network_that_pandapipes_ships():
    paths = [*FILES.glob("stanet_test_networks/gas_cases/*/*.json")]
    paths += Path(pp.__file__).parent.glob("test/api/old_versions/*_gas.json")
    networks = [read_pandapipes(path) for path in paths]
    for path, ours in zip(paths, solved_by_us(networks), strict=True):
        theirs = solved_by_pandapipes(pp.from_json(str(path)))
        theirs = theirs[~np.isnan(theirs)]
        # The nodes that the reader adds round a machine come after the junctions.
        assert_allclose(ours[: len(theirs)], theirs, 0, 1e-3, err_msg=path.stem)


def test_columns_that_change_pandapipes_result():
    expected = {
        "sections_loss": 13.85,
        "ext_grid_t_k": 13.78,
        "inactive_pc_loss": 13.74,
        "valve_height": 15.50,
        "bypass_valve_on_pipe": 15.61,
        "junction_off": 15.61,
        "reverse": 15.60,
        "flow_control": 15.97,
        "pumps": 11.89,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        networks = [read_pandapipes(CASES / f"{name}.json") for name in expected]
    assert ["back in service" in str(each.message) for each in caught] == [True]
    assert_allclose([each[-1] for each in solved_by_us(networks)], [*expected.values()], 0, 0.005)


def test_absurd_networks_get_a_warning():
    for name, words in (("velocity", "speed of sound"), ("steep", "more than its length")):
        simulator = Simulator(read_pandapipes(CASES / f"{name}.json"))
        assert words in " ".join(simulator.warnings(simulator()))


def test_a_hilly_network_with_uneven_temperatures():
    net = pp.create_empty_network(fluid="hgas")
    heights, kelvin = [0, 40, 60, 20, 23, 100, 0], [280, 285, 290, 275, 295, 283, 288]
    pp.create_junctions(net, 7, 10.0, kelvin, height_m=heights)
    pp.create_ext_grid(net, 0, 10.0, 300.0)
    for start, end, sections in [(0, 1, 3), (2, 3, 1), (5, 6, 2), (0, 3, 1)]:
        pp.create_pipe_from_parameters(
            net, start, end, 3.0, 120.0, k_mm=0.1, loss_coefficient=9, sections=sections
        )
    for diameter, drag in [(60.0, 5.0), (40.0, 2.0)]:
        pp.create_valve(net, 0, 3, "pi", diameter, loss_coefficient=drag)
    pp.create_compressor(net, 1, 2, 1.05)
    pp.create_pump(net, 3, 4, "P1")
    pp.create_heat_exchanger(net, 4, 5, 0.0, 50.0, loss_coefficient=30)
    pp.create_flow_control(net, 6, 1, 0.03)
    pp.create_sinks(net, [3, 6], [0.6, 0.08])
    with pytest.warns(UserWarning, match="of 'compressor_0' differ in height"):
        (ours,) = solved_by_us([read_pandapipes(net)])
    assert_allclose(ours[:7], solved_by_pandapipes(net), 0, 3e-3)


@pytest.fixture(scope="module")
def town():
    net = pp.create_empty_network(fluid="lgas")
    pp.create_junctions(net, 7, 8.0, 285.0, height_m=[0, 5, 5, 20, 20, 10, 10])
    pp.create_ext_grid(net, 0, 8.0, 285.0)
    for start, end in [(0, 1), (2, 3), (2, 3), (4, 5), (0, 5), (0, 6)]:
        pp.create_pipe_from_parameters(net, start, end, 2.0, 150.0, k_mm=0.1, loss_coefficient=2)
    net.pipe.loc[4, "in_service"] = False
    pp.create_valve(net, 0, 5, "pi", 150.0, opened=False)
    pp.create_valve(net, 5, 6, "ju", 50.0, loss_coefficient=4.0, name="gate")
    pp.create_compressor(net, 1, 2, 1.3, name="boost")
    pp.create_pressure_control(net, 3, 4, 4, 4.0, name="regulator")
    pp.create_sink(net, 6, 0.2, scaling=1.5)
    pp.create_source(net, 3, 0.05)
    return net


def test_controls_from_the_object_and_from_its_file(town, tmp_path, monkeypatch):
    network = read_pandapipes(town)
    assert network.operation.closed == ("pipe_4", "pipe_5")
    assert_allclose(
        gauge(network, Simulator(network)().pressure), solved_by_pandapipes(town), 0, 1e-4
    )

    # The modules that a file names are neither needed nor imported.
    text = pp.to_json(town).replace("pandapipes.properties.fluids", "no_such_module")
    (tmp_path / "town.json").write_text(text, encoding="utf-16")
    monkeypatch.setitem(sys.modules, "pandapipes", None)
    saved = read_pandapipes(tmp_path / "town.json")
    assert (saved.nodes, saved.arcs) == (network.nodes, network.arcs)
    assert saved.operation == network.operation
    assert vars(saved.gas) == pytest.approx(vars(network.gas))


def test_junctions_without_supply_are_left_out_with_a_warning(town):
    net = dict(town) | {"valve": town.valve.assign(opened=False)}
    with pytest.warns(UserWarning, match="1 junctions, such as '6'.* 0.3 kg/s"):
        assert "6" not in read_pandapipes(net).node_names


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "[" * 200_000, "nested too deeply"),
        (lambda text: "[1, 2]", "no junctions"),
        (lambda text: text.replace("k_mm", "k"), "'k_mm', which is missing"),
        (lambda text: text.replace('is_gas\\": true', 'is_gas\\": false'), "not a gas"),
    ],
)
def test_bad_files_name_the_cause(town, tmp_path, spoil, message):
    (tmp_path / "bad.json").write_text(spoil(pp.to_json(town)))
    with pytest.raises(InputError, match=f"bad.json.*{message}"):
        read_pandapipes(tmp_path / "bad.json")
