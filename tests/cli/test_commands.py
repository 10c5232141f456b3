import io
import json
import os
import subprocess
import sys
import time
import zlib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from probjax import waiting
from probjax.cli import cache, progress
from probjax.studies import Study, read_result
from tests.studies.small import GAS, write


def test_the_bundled_study_in_a_process_of_its_own(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "probjax", "run", "--json", "-o", "out.json"],
        cwd=tmp_path,
        env=os.environ | {"PROBJAX_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["status"], result["provenance"]["precision"]) == ("optimal", "float64")
    assert list(result["decision"].values()) == pytest.approx([47.518, 53.332, 52.445], abs=0.02)
    assert result["verified"]["value"] == pytest.approx(0.75, abs=0.005)
    assert result["verified"].keys() >= {"lower", "upper", "samples"}
    assert "Verifying" in done.stderr
    assert (tmp_path / "out.json").read_text() == done.stdout
    assert any((tmp_path / "cache").glob("jit_*-cache"))


def test_simulate(probjax, tmp_path):
    status, out, err = probjax("simulate", write(tmp_path, GAS), "--json", "--quiet")
    assert (status, err) == (0, "")
    assert json.loads(out)["pressure"]["a"] == pytest.approx(2000**0.5)
    assert json.loads(out)["flow"] == pytest.approx({"to_a": 4, "to_b": 10})
    assert "44.7214" in probjax("simulate", "study.toml")[1]


def test_an_overloaded_network_has_no_state(probjax, tmp_path):
    status, out, err = probjax("simulate", write(tmp_path, GAS, "[gas.load]\na = 7"), "--json")
    assert (status, json.loads(out)["pressure"]["a"]) == (1, None)
    assert "warning: No state: the network cannot carry the load" in err


@pytest.mark.parametrize("outcome", ["infeasible", "max_steps", "stalled"])
def test_no_solution_is_still_shown_and_saved(probjax, monkeypatch, outcome):
    result = read_result(Path(__file__).parents[1] / "studies/format-1/run.json")
    result = replace(result, status=outcome, decision={"pressure.in": 80.0})
    monkeypatch.setattr(Study, "run", lambda *_, **__: result)
    status, out, _ = probjax("run", "-o", "out.json", "--report", "out.html")
    assert f"No {'setting' if outcome == 'infeasible' else 'optimum'} was found" in Path(
        "out.html"
    ).read_text("utf-8")
    assert (status, read_result("out.json").status) == (1, outcome)
    assert f"Status: {outcome}: " in out
    assert "at its max" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "no file absent.toml"),
        (["run", "--seed", "-1"], "seed is -1"),
        (["run", "-o", "result.xlsx"], ".json or .csv"),
        (["run", "-o", "absent/result.csv"], "no folder"),
        (["run", "--report", "study.toml"], "End it in .html"),
        (["init", "study.toml"], "is there already"),
        (["init", "grid.shp"], "Cannot tell"),
    ],
)
def test_bad_input_gets_one_line(probjax, tmp_path, arguments, message):
    write(tmp_path, GAS)
    status, out, err = probjax(*arguments, "--json", "--quiet")
    assert (status, json.loads(out)["status"], err.count("\n")) == (2, "bad_input", 1)
    assert message in err


def test_init_from_tables_and_no_input_is_overwritten(probjax):
    nodes = 'name,load,pressure_max\n"a ""quoted"" entry",-4,60\nout,4,\n'
    Path("nodes.csv").write_text(nodes)
    Path("pipes.csv").write_text('from,to,resistance\n"a ""quoted"" entry",out,100\n')
    Path("studies").mkdir()
    assert probjax("init", "pipes.csv", "nodes.csv", "-o", "studies/first.toml")[0] == 0
    study = Study("studies/first.toml")
    assert [(each.name, each.max) for each in study.variables] == [
        ('pressure.a "quoted" entry', 60)
    ]
    assert study.event.names == ('pressure.a "quoted" entry', "pressure.out")
    status, _, err = probjax("simulate", "studies/first.toml", "-o", "nodes.csv")
    assert (status, Path("nodes.csv").read_text()) == (2, nodes)
    assert "is an input" in err


@pytest.mark.parametrize(
    ("network", "first"),
    [("gaslib/GasLib-11.net", "pressure.entry01"), ("epanet/Net1.inp", "concentration.11")],
)
def test_init_from_files(probjax, shared, network, first):
    if network.endswith(".inp"):
        pytest.importorskip("epanet_plus")
    status, out, _ = probjax("init", shared / "data" / network, "--json")
    assert status == 0
    assert Study(json.loads(out)["study"]).event.names[0] == first


def test_the_cache_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "linux")
    folder = cache.private_folder("")
    assert (folder, folder.stat().st_mode & 0o777) == (tmp_path / "probjax", 0o700)
    folder.chmod(0o777)
    for unsafe in (folder, folder / "inside"):
        with pytest.warns(UserWarning, match="Other users"):
            assert cache.private_folder(str(unsafe)) is None


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "off")])
def test_the_cache_can_be_switched_off(tmp_path, monkeypatch, wanted, variable):
    settings = {}
    monkeypatch.setattr(cache.jax.config, "update", settings.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PROBJAX_CACHE", variable)
    cache.use_cache(wanted)
    assert (settings, list(tmp_path.iterdir())) == ({"jax_enable_compilation_cache": False}, [])


def test_pruning_takes_only_old_entries(tmp_path):
    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "notes.txt"]):
        (tmp_path / name).write_text("12345")
        os.utime(tmp_path / name, (100 - age, 100 - age))
    cache.prune(tmp_path, 7)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["jit_new-cache", "notes.txt"]


def test_a_long_stage_is_repeated(monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.001)
    stream, deadline = io.StringIO(), time.monotonic() + 10
    with progress.progress(stream, quiet=False) as announce:
        announce("Working")
        while stream.getvalue().count("Working") < 2 and time.monotonic() < deadline:
            time.sleep(0.001)
    assert stream.getvalue().count("Working") >= 2


def test_a_bar_shows_the_time_left(monkeypatch):
    now, stream = [0.0], io.StringIO()
    for module in (progress, waiting):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    line = progress._Line(stream, "Reading")
    with waiting.listening(line):
        line.begin("Counting")
        for _ in waiting.steps(range(4)):
            line.show()
            now[0] += 60
    assert (
        stream.getvalue().splitlines()[2]
        == "[ 60 s] Counting [#####---------------] about 3 min left"
    )


def test_a_damaged_entry_is_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 9)
    for name, content in (("whole", whole), ("cut", whole[:-9]), ("empty", b"")):
        (tmp_path / f"jit_{name}-cache").write_bytes(content)
    cache.remove_damaged(tmp_path)
    assert [file.name for file in tmp_path.glob("jit_*")] == ["jit_whole-cache"]
    (tmp_path / "jit_whole-cache").write_bytes(b"damaged later")
    cache.remove_damaged(tmp_path)
    assert not any(tmp_path.glob("jit_*"))
