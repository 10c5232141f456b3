import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from probjax import InputError
from probjax.studies import Study, read_result
from probjax.studies.results.charts import Chart, Series
from probjax.studies.results.records import Conflict, NominalState

FORMAT_1 = Path(__file__).with_name("format-1")


def rows(result, path):
    result.save(path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_study_of_format_1_still_opens():
    now, then = Study(FORMAT_1 / "study.toml").simulate(), read_result(FORMAT_1 / "simulate.json")
    for result in (now, then):
        assert result.state.values["pressure"] == pytest.approx({"in": 60, "out": math.sqrt(2000)})


def test_a_result_of_format_1_still_opens_and_loses_nothing():
    result = read_result(FORMAT_1 / "run.json")
    assert result.decision == pytest.approx({"pressure.in": 61.267}, abs=0.05)
    assert (result.backtest.held, result.limits[0].name) == (3, "out")
    assert "held on 3 of 3" in str(result)
    assert (
        json.loads((FORMAT_1 / "run.json").read_text()).keys()
        <= json.loads(result.to_json()).keys()
    )


def test_csv_has_one_value_a_row(tmp_path):
    result = read_result(FORMAT_1 / "run.json")
    values = {
        (row["quantity"], row["name"]): row["value"] for row in rows(result, tmp_path / "r.csv")
    }
    assert float(values["decision", "pressure.in"]) == result.objective
    assert float(values["verified", "value"]) == result.verified.value
    assert values["sampling", "seed"] == "1"


def test_names_stay_text(tmp_path):
    names = ["=1+1", "+a", "-a", " @a", "a;=1", "\x1b[2JKöln"]
    state = NominalState({"flow": dict.fromkeys(names, -1.5)}, {"flow": "kg/s"})
    result = replace(read_result(FORMAT_1 / "simulate.json"), state=state)
    flows = [row for row in rows(result, tmp_path / "r.csv") if row["quantity"] == "flow"]
    assert [row["name"] for row in flows] == ["'=1+1", "'+a", "'-a", "' @a", "a;'=1", names[-1]]
    assert {row["value"] for row in flows} == {"-1.5"}
    assert "\x1b" not in str(result)


def test_times_and_missing_values_survive(tmp_path):
    state = NominalState({"age": {"n": [0.0, math.nan]}}, {"age": "h"}, hours=(0.0, 1.0))
    result = replace(read_result(FORMAT_1 / "simulate.json"), state=state)
    assert json.loads(result.to_json())["age"] == {"n": [0, None]}
    result.save(tmp_path / "r.json")
    assert math.isnan(read_result(tmp_path / "r.json").state.values["age"]["n"][1])
    ages = [row for row in rows(result, tmp_path / "r.csv") if row["quantity"] == "age"]
    assert [(row["hour"], row["value"]) for row in ages] == [("0.0", "0.0"), ("1.0", "")]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "cut off"),
        (lambda text: "[" * 100_000, "too deep"),
        (lambda text: "[]", "not a result"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        (lambda text: text.replace('"verified"', '"other"'), "verified"),
        (lambda text: text.replace('"optimal"', "5"), "5 is no str"),
    ],
)
def test_bad_result_files(tmp_path, damage, message):
    (tmp_path / "r.json").write_text(damage((FORMAT_1 / "run.json").read_text()))
    with pytest.raises(InputError, match=message):
        read_result(tmp_path / "r.json")


def test_details_charts_and_conflicts_are_saved_whole(tmp_path):
    result = read_result(FORMAT_1 / "run.json")
    details = {"machines": {"m1": {"speed": 5200.5, "power": None}}, "modes": {"v": "shut"}}
    state = replace(result.state, details=details, detail_units={"machines": {"speed": "1/min"}})
    band = Series("90 %", range(2), [1, 2], "band", [3, 4])
    result = replace(
        result,
        state=state,
        charts=(Chart("Fan", "time", "pressure", (band,), "h", "bar"),),
        conflicts=(Conflict("out", "node", "pressure", "bar", "lower", 40.0, 38.5, 1.5),),
    )
    totals = {"totals": {"line_pack": [5.0, 6.5]}, "hours": (0.0, 1.0)}
    state = replace(state, units={**state.units, "line_pack": "t"}, **totals)
    simulation = replace(read_result(FORMAT_1 / "simulate.json"), state=state)
    assert json.loads(simulation.to_json())["modes"] == {"v": "shut"}
    assert json.loads(simulation.to_json())["line_pack"] == [5, 6.5]
    for each in (simulation, result):
        each.save(tmp_path / "r.json")
        assert read_result(tmp_path / "r.json") == each
        assert "speed (1/min)" in str(each) and "shut" in str(each)
        table = {(r["quantity"], r["name"]): r for r in rows(each, tmp_path / "r.csv")}
        assert table["machines.speed", "m1"]["unit"] == "1/min"
    assert table["lower_conflict_shortfall", "pressure.out"]["value"] == "1.5"
    assert "cannot be met together" in str(result)
