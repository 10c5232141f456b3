import difflib

import numpy as np
import pytest

from probjax.errors import InputError
from probjax.formats import read_epanet, replay_epanet, write_epanet
from probjax.water import Source
from tests.studies.water_studies import MAIN, water_study
from tests.water.networks import CASES, TOWN, epanet_quality, town

pytest.importorskip("epanet_plus")


def test_epanet_repeats_a_study_from_its_file(tmp_path):
    """Overrides, micrograms, a booster at the reservoir, and doses finer than the patterns."""
    network = town("[OPTIONS]", "QUALITY Chlorine ug/L", "[SOURCES]", "north FLOWPACED 200 dose")
    study = water_study(
        tmp_path,
        "hours = 30\nbulk_decay = 1\nwall_decay = 0.1\nsource = 0.6\ninitial = 0.2\n"
        "step_seconds = 30\n[water.booster]\ntower = 0.3\n[optimize]\nlevel = 0.9\nvariables = ["
        '{ name = "booster.river", min = 0, max = 1 },'
        '{ name = "booster.north", min = 0, max = 1, hourly = true }]',
        network,
    )
    doses = np.random.default_rng(0).random(25)
    decision = dict(zip((each.name for each in study.variables), doses, strict=True))
    study.export(decision, tmp_path / "dosed.inp")
    ours = np.transpose(list(study.simulate(decision).state.values["concentration"].values()))
    theirs = epanet_quality((tmp_path / "dosed.inp").read_text(), step=10) / 1000
    assert np.abs(ours - theirs).mean() < 0.002 * theirs.mean()
    written = read_epanet(tmp_path / "dosed.inp").hydraulics
    np.testing.assert_allclose(written.flow, study.network.hydraulics.flow, atol=1e-9)


def test_the_rest_of_the_file_keeps_its_bytes(tmp_path):
    before = b"; \xb1\xb8\xd7\xa2\r\n" + (CASES / "gbk_long_id.inp").read_bytes().replace(
        b"\n", b"\r\n"
    )
    (tmp_path / "old.inp").write_bytes(before)
    (name,) = read_epanet(tmp_path / "old.inp", encoding="gbk").consumers
    booster = Source(name, strength=0.25)
    write_epanet(tmp_path / "old.inp", tmp_path / "new.inp", [booster], encoding="gbk")
    added = f"[SOURCES]\r\n {name} FLOWPACED 0.25\r\n\r\n[END]".encode("gbk")
    assert (tmp_path / "new.inp").read_bytes() == before.replace(b"[END]", added)


def test_a_line_that_no_longer_holds_becomes_a_comment(tmp_path):
    (tmp_path / "old.inp").write_text(TOWN)
    write_epanet(tmp_path / "old.inp", tmp_path / "new.inp", [], hours=48)
    changes = difflib.ndiff(TOWN.splitlines(), (tmp_path / "new.inp").read_text().splitlines())
    assert [line for line in changes if line[0] in "+-"] == [
        "- DURATION 24",
        "+ ;DURATION 24",
        "+  Duration 48:00:00",
    ]


def test_a_second_source_at_a_node_is_refused(tmp_path):
    (tmp_path / "old.inp").write_text(town("[SOURCES]", "north MASS 600"))
    with pytest.raises(InputError, match=r"one source at a node.*'north'"):
        write_epanet(tmp_path / "old.inp", tmp_path / "new.inp", [Source("north")])
    assert not (tmp_path / "new.inp").exists()


def test_a_replay_reads_between_epanets_reports(tmp_path):
    """At twice the demand, the front takes 1.5 hours to the far house."""
    (tmp_path / "main.inp").write_text(
        MAIN + "QUALITY Chlorine\n[QUALITY]\nworks 1\n[REACTIONS]\nGLOBAL BULK -1\n"
        "[TIMES]\nDURATION 3\n"
    )
    factors = {"source_factor": 0.5, "bulk_factor": 2.4, "demand_factor": 2.0}
    hours, values = replay_epanet(
        tmp_path / "main.inp", ["second"], from_hour=1.25, report_minutes=10, **factors
    )
    np.testing.assert_allclose(hours, 1.25 + np.arange(11) / 6)
    np.testing.assert_allclose(values[:, 0], 0.5 * np.exp(-0.15) * (hours > 1.5), atol=1e-3)
