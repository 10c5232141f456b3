import json
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.formats import read_pandapipes
from probjax.gas import Network, Simulator

pp = pytest.importorskip("pandapipes")
FILES = Path(pp.__file__).parent / "networks" / "network_files"


def gauge(network, pressure):
    heights = np.array([node.height for node in network.nodes])
    return pressure - 1.01325 * (1 - 0.0065 * heights / 288.15) ** 5.255


def solved_by_pandapipes(net):
    pp.pipeflow(net, tol_p=1e-9, tol_m=1e-9, max_iter_hyd=100, use_numba=False)
    return net.res_junction.p_bar.to_numpy()


def test_schutterwald():
    path = FILES / "gas_net_schutterwald_1bar.json"
    network, expected = read_pandapipes(path), solved_by_pandapipes(pp.from_json(str(path)))
    assert (len(network.nodes), len(network.exits)) == (2559, 1506)
    pressure = Simulator(network)().pressure
    assert_allclose(gauge(network, pressure), expected, 0, 1e-3 * np.ptp(expected))


def test_stanet_cases():
    groups, refused = defaultdict(list), []
    for path in sorted(FILES.glob("stanet_test_networks/gas_cases/*/*.json")):
        try:
            network = read_pandapipes(path)
        except InputError as error:
            assert "no model for pump" in str(error)
            refused.append(path.stem)
            continue
        table = json.loads(json.loads(path.read_text())["_object"]["junction"]["_object"])
        expected = [row[table["columns"].index("p_stanet")] for row in table["data"]]
        friction = "colebrook" if path.stem.endswith("PC") else network.operation.friction
        key = network.gas, network.operation.compressibility, friction
        groups[key].append((path.stem, network, expected))
    assert sorted(refused) == ["pump_N", "pumps_N", "versatility_PC"]
    assert sum(map(len, groups.values())) == 19

    # Cases with the same gas and laws are solved side by side, in one compilation.
    for (gas, compressibility, friction), cases in groups.items():
        nodes, arcs, fixed, closed, stanet = [], [], {}, [], []
        for tag, network, expected in cases:
            nodes += [replace(node, name=tag + node.name) for node in network.nodes]
            for arc in network.arcs:
                arcs.append(
                    replace(arc, name=tag + arc.name, start=tag + arc.start, end=tag + arc.end)
                )
            fixed |= {tag + name: value for name, value in network.operation.pressure.items()}
            closed += [tag + name for name in network.operation.closed]
            stanet += expected
        network = Network(nodes, arcs, gas)
        simulator = Simulator(network, fixed, None, None, closed, compressibility, friction)
        stanet = np.array(stanet, dtype=float)
        known = ~np.isnan(stanet)
        assert_allclose(gauge(network, simulator().pressure)[known], stanet[known], 0, 1e-3)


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
