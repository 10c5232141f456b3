import locale
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from probjax.errors import InputError
from probjax.formats import read_epanet
from probjax.formats.epanet_library import library
from probjax.water import Simulator
from tests.water.networks import CASES, TOWN, epanet_quality, town

pytest.importorskip("epanet_plus")


@pytest.fixture
def read(tmp_path):
    def read(content, **overrides):
        path = tmp_path / "town.inp"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_epanet(path, **overrides)

    return read


def test_a_network_arrives_in_our_units(read):
    network = read(town("[SOURCES]", "north MASS 600 dose"))
    link = dict(zip(network.link_names, network.links, strict=True))
    assert (link["es"].length, link["es"].diameter) == pytest.approx((500, 0.1))
    assert (link["es"].bulk_decay, link["es"].wall_decay) == pytest.approx((1.5, 0.2))
    assert (link["lift"].kind, link["main"].bends) == ("pump", ((1.5, 2.5),))
    assert [node.position for node in network.nodes[:2]] == [(1, 2), None]
    assert network.consumers == ("north", "east", "south", "short")
    assert network.hydraulics.demand[0, 1] == pytest.approx(0.003, rel=1e-4)
    assert network.hydraulics.volume[0, 0] == pytest.approx(np.pi * 4.5**2 * 3)
    (source,) = network.sources
    assert (source.kind, source.pattern, source.pattern_step) == ("mass", (1, 0.5, 1.5), 4)


def test_overrides(read):
    text = town("[SOURCES]", "river CONCEN 3")
    network = read(text, hours=2.5, source=0.7, initial=0.1, demand_factor={"north": 2})
    assert network.hydraulics.hours[-1] == 2.5
    assert [node.initial for node in network.nodes[-3:]] == [0.1, 0.7, 0.1]
    assert not network.sources
    assert network.hydraulics.demand[0, 1:3] == pytest.approx([0.006, 0.002], rel=1e-4)
    micrograms = read(town("[OPTIONS]", "QUALITY Arsenic ug/L"))
    assert micrograms.nodes[1].initial == pytest.approx(0.0006)


@pytest.mark.parametrize(
    "more",
    [
        "[SOURCES]\nspring CONCEN 2 dose\nnorth MASS 600 dose\ntower FLOWPACED 0.5",
        "[SOURCES]\neast SETPOINT 0.8 dose\nnorth FLOWPACED 0.2\n[TIMES]\nPATTERN START 2:00",
        "[SOURCES]\nriver CONCEN 2 dose\n[OPTIONS]\nDIFFUSIVITY 0",
    ],
)
def test_sources_and_decay_agree_with_epanet(read, more):
    network = read(town(more))
    assert (np.ptp(np.sign(network.hydraulics.flow), axis=0) == 2).sum() >= 3
    error = np.abs(Simulator(network)() - epanet_quality(town(more)))
    assert error[:, network.node_index(network.junctions + network.tanks)].mean() < 0.002


def test_age_agrees_with_epanet(read):
    text = town("[OPTIONS]", "QUALITY AGE").replace("[QUALITY]", "[TITLE]")
    error = np.abs(Simulator(read(text)).age() - epanet_quality(text, step=10))
    assert error.mean() < 0.02


@pytest.mark.parametrize(
    ("name", "hours", "usual"), [("Net1", 72, 0.0028), ("Net3", 72, 0.0035), ("ky4", 24, 0.0032)]
)
def test_closer_to_fine_epanet_runs_than_its_usual_settings(shared, name, hours, usual):
    settings = {"bulk_decay": 0.5, "wall_decay": 0.3, "source": 1.0, "initial": 0.5}
    network = read_epanet(shared / f"data/epanet/{name}.inp", hours=hours, **settings)
    table = np.loadtxt(shared / f"expected/{name.lower()}-chlorine.csv", str, delimiter=",")
    ours = Simulator(network, nodes=table[0, 1:])()
    assert ours.min() >= 0
    assert np.abs(ours - table[1:, 1:].astype(float)).mean() < usual / 3


def test_fluoride_in_net2(shared):
    path = shared / "data/epanet/Net2.inp"
    text = path.read_text().partition("[END]")[0]
    fine, usual = epanet_quality(text), epanet_quality(text, step=300)
    assert np.abs(Simulator(read_epanet(path))() - fine).mean() < np.abs(usual - fine).mean()


@pytest.mark.parametrize(
    "content",
    [
        TOWN.encode() + b"\x1a",
        TOWN.encode() + b"\x00" * 300,
        TOWN.replace("\n", "\r").encode("utf-16"),
        TOWN.replace(" -0.6", "\u00a0\u22120.6"),
        TOWN.replace("day\n", f"day ;{'long ' * 300}\n", 1),
    ],
    ids=["ctrl-z", "nul padding", "utf-16", "typographic", "long comment"],
)
def test_odd_files_give_the_same_network(read, content):
    odd, plain = read(content), read(TOWN)
    assert (odd.nodes, odd.links) == (plain.nodes, plain.links)
    np.testing.assert_array_equal(odd.hydraulics.flow, plain.hydraulics.flow)


def test_a_legacy_code_page(read):
    content = TOWN.replace("north", "nörd").encode("cp1252")
    with pytest.warns(UnicodeWarning, match="nörd"):
        assert "nörd" in read(content).node_names
    assert (
        "север"
        in read(TOWN.replace("north", "север").encode("cp1251"), encoding="cp1251").node_names
    )


def test_without_a_units_line_flows_are_in_gallons_a_minute(read):
    network = read(TOWN.replace("UNITS LPS\n", ""))
    assert network.hydraulics.demand[0, 1] == pytest.approx(3 * 6.309e-5, rel=1e-4)
    assert (network.links[0].length, network.links[0].wall_decay) == pytest.approx(
        (274.32, 0.06096)
    )


@pytest.mark.parametrize(
    ("more", "message", "cure"),
    [
        ("[TIMES]\nDURATION 0", "duration of 0", {"hours": 1}),
        ("[PIPES]\nnew north nowhere 1 1 1", r"undefined node nowhere.*line \d+", None),
        ("[JUNCTIONS]\nalone 1 1", "alone", None),
        ("[REACTIONS]\nGLOBAL BULK \u20130.5", "Write numbers plainly", None),
        ("[PATTERNS]\nlong" + " 1.000000000000000000000000000000" * 35, "longer than EPANET", None),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(read, more, message, cure):
    with pytest.raises(InputError, match=message):
        read(town(more))
    if cure:
        assert read(town(more), **cure).links


def test_a_junction_listed_after_the_reactions_leaves_the_tanks_decay_alone(read):
    def decay(more):
        return {
            node.name: node.bulk_decay for node in read(town(more)).nodes if node.kind == "tank"
        }

    late = "[JUNCTIONS]\nlate 1 0\n[PIPES]\nspur north late 10 100 100"
    assert decay(late) == decay("")


def test_order_zero_without_coefficients_is_no_reaction(read):
    text = TOWN.replace("[REACTIONS]", "[TITLE]") + "[REACTIONS]\nORDER BULK 0\nORDER WALL 0\n"
    assert not any(link.bulk_decay or link.wall_decay for link in read(text).links)


def test_the_engines_warnings_are_passed_on(read):
    with pytest.warns(UserWarning, match="negative pressures"):
        read(TOWN.replace("stub 9 0", "stub 90 0.1"))


def test_no_trace_is_left_and_threads_do_not_mix(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    good, bad = tmp_path / "good.inp", tmp_path / "bad.inp"
    good.write_text(town("[OPTIONS]", "HYDRAULICS SAVE flows.hyd", "[REPORT]", "FILE report.txt"))
    bad.write_text(town("[PIPES]", "nonsense a b"))
    numbers = locale.setlocale(locale.LC_NUMERIC)
    with ThreadPoolExecutor(4) as pool:
        networks = list(pool.map(lambda hours: read_epanet(good, hours=hours), range(1, 9)))
    with pytest.raises(InputError):
        read_epanet(bad)
    assert [network.hydraulics.hours[-1] for network in networks] == list(range(1, 9))
    assert {path.name for path in tmp_path.rglob("*")} == {"scratch", "good.inp", "bad.inp"}
    assert locale.setlocale(locale.LC_NUMERIC) == numbers


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[PATTERNS]\nlong" + " 1" * 48, "only the first 40"),
        ("[OPTIONS]\nHYDRAULICS USE old.hyd", "computed anew"),
        ("[OPTIONS]\nTRIALS 1\nUNBALANCED STOP", "first at hour 0: It found no balanced flows"),
    ],
)
def test_what_epanet_runs_opens_with_a_warning(read, more, message):
    with pytest.warns(UserWarning) as caught:
        network = read(town(more))
    assert any(message in str(each.message) for each in caught)
    np.testing.assert_allclose(network.hydraulics.flow[0], read(TOWN).hydraulics.flow[0], atol=1e-5)
    assert network.hydraulics.hours[-1] == 24


def test_a_consumer_that_is_cut_off_is_named():
    with pytest.warns(UserWarning) as caught:
        network = read_epanet(CASES / "isolated.inp")
    assert "hour 10: No water reaches the consumers 'B'." in str(caught[-1].message)
    theirs = epanet_quality((CASES / "isolated.inp").read_text().partition("[END]")[0])
    np.testing.assert_allclose(Simulator(network)(), theirs, atol=2e-3)


def test_an_id_that_fits_only_in_its_own_code_page():
    name = (CASES / "gbk_long_id.inp").read_text("gbk").split("\n")[2].split()[0]
    network = read_epanet(CASES / "gbk_long_id.inp", encoding="gbk")
    assert len(name.encode()) > 31
    assert network.consumers == (name,) == (network.links[1].end,)


def test_quality_none_switches_the_files_substance_off(read):
    with pytest.warns(UserWarning, match="switched off"):
        network = read(town("[SOURCES]", "north MASS 600", "[OPTIONS]", "QUALITY NONE"))
    assert not network.sources
    assert not any(node.initial for node in network.nodes)


def test_demands_that_change_by_the_hour(read):
    flows = read(TOWN, hours=4, demand_factor={"north": [1, 2, 0.5]}).hydraulics
    periods = np.searchsorted(flows.hours, np.arange(4) + 0.5) - 1
    np.testing.assert_allclose(flows.demand[periods, 1], [0.003, 0.006, 0.0015, 0.003], rtol=1e-4)


def test_flows_that_would_fill_memory_are_refused(read):
    with pytest.raises(InputError, match=r"about \d+ GB.*Shorten"):
        read(town("[TIMES]", "HYDRAULIC TIMESTEP 0:00:10"), hours=87600)


def test_another_module_named_epanet_is_no_obstacle(tmp_path):
    (tmp_path / "epanet").mkdir()
    (tmp_path / "epanet" / "__init__.py").write_text("")
    program = (
        "import epanet, probjax.formats as formats;"
        f"print(formats.read_epanet({str(CASES / 'pulse.inp')!r}).consumers)"
    )
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": paths}, capture_output=True
    )
    assert done.stdout.strip() == b"('B',)"


def test_an_engine_that_does_not_load_is_explained(tmp_path, monkeypatch):
    (tmp_path / "libepanet2.so").write_text("built for another processor")
    monkeypatch.setenv("PROBJAX_EPANET", str(tmp_path / "libepanet2.so"))
    with pytest.raises(InputError, match=r"does not load on this .* machine.*C compiler"):
        library.__wrapped__()
