"""What commit 22612bd promised. It wrote every JSON and CSV result here; never edit them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from probjax.studies import Study, read_result
from tests.released import interface

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FILES = Path(__file__).with_name("files")
RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
STUDIES = sorted(path.stem for path in FILES.glob("*.toml"))
# Their keys depend on what is installed.
OPEN_ENDED = "versions"


def saved(name, command):
    return json.loads((FILES / f"{name}.{command}.json").read_text("utf-8"))


def opened(name):
    if "[water]" in (FILES / f"{name}.toml").read_text():
        pytest.importorskip("epanet_plus")
    return Study(FILES / f"{name}.toml")


def keys(value, path=""):
    """The path of every key. The items of a list share theirs."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if not isinstance(value, dict) or path.endswith(OPEN_ENDED):
        return {path}
    return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))


def part_like(new, old):
    """`new` without the keys that `old` does not have."""
    if isinstance(old, dict):
        return {key: part_like(new[key], item) for key, item in old.items()}
    if isinstance(old, list):
        return [part_like(*pair) for pair in zip(new, old, strict=True)]
    return new


def test_no_name_or_flag_has_gone():
    assert not RELEASED["names"].keys() - interface.names().keys()
    assert not set(RELEASED["flags"]) - set(interface.flags())


def test_every_call_still_binds_and_means_the_same():
    current = interface.names()
    for name, old in RELEASED["names"].items():
        if old is None:
            continue
        new = {parameter: (at, *rest) for at, (parameter, *rest) in enumerate(current[name])}
        for at, (parameter, kind, default) in enumerate(old):
            assert parameter in new, f"{name} has lost {parameter}"
            new_at, new_kind, new_default = new.pop(parameter)
            if kind != "KEYWORD_ONLY":
                assert (new_at, new_kind) == (at, kind), f"{name} has moved {parameter}"
            if default != "required":
                # None stands for a default that follows from the other arguments.
                assert new_default in (default, "None"), f"{name}: {parameter} has another default"
        needed = [
            key
            for key, (_, kind, default) in new.items()
            if default == "required" and "VAR" not in kind
        ]
        assert not needed, f"{name} now needs {needed}"


@pytest.mark.parametrize("command", ["simulate", "run"])
@pytest.mark.parametrize("name", STUDIES)
def test_a_result_opens_whole(name, command, tmp_path):
    old, result = saved(name, command), read_result(FILES / f"{name}.{command}.json")
    assert part_like(json.loads(result.to_json()), old) == old
    assert str(result)
    result.save(tmp_path / "again.json")
    assert read_result(tmp_path / "again.json").to_json() == result.to_json()


def test_no_row_of_a_csv_has_gone(tmp_path):
    read_result(FILES / "mesh.run.json").save(tmp_path / "new.csv")
    old, new = (
        list(csv.reader(path.read_text("utf-8-sig").splitlines()))
        for path in (FILES / "mesh.run.csv", tmp_path / "new.csv")
    )
    assert new[0] == old[0]
    assert [row for row in old if row not in new] == []


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_keeps_its_state(name):
    old, new = saved(name, "simulate"), json.loads(opened(name).simulate().to_json())
    assert not keys(old) - keys(new)
    assert (new["status"], new["hours"]) == (old["status"], old["hours"])
    for quantity in old["units"]:
        for element, value in old[quantity].items():
            np.testing.assert_allclose(new[quantity][element], value, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "mesh" else pytest.mark.slow) for name in STUDIES],
)
def test_a_study_keeps_its_answer(name):
    old, new = saved(name, "run"), json.loads(opened(name).run().to_json())
    assert not keys(old) - keys(new)
    assert new["status"] == old["status"]
    assert new["decision"] == pytest.approx(old["decision"], rel=1e-3)
    assert new["objective"] == (old["objective"] and pytest.approx(old["objective"], rel=5e-3))
    width = old["verified"]["upper"] - old["verified"]["lower"]
    assert new["verified"]["value"] == pytest.approx(old["verified"]["value"], abs=width)

    def limits(result):
        return {(each["name"], each["side"], each["limit"]) for each in result["limits"]}

    assert limits(new) == limits(old)
