import csv
import json
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

import probjax as pj
from probjax.studies import read_result
from probjax.studies.gas.record import next_days
from probjax.studies.results.records import Verified
from probjax.studies.running.audit import Recount, enough_samples, matters, prepare_audits
from tests.studies.small import GAS, NOISE, optimize, study
from tests.studies.test_gas_studies import STATION

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def counted(value, reach):
    return Verified(value, value - reach, value + reach, 1000, 0)


@pytest.mark.parametrize(
    ("audited", "verified", "warns"),
    [
        (counted(0.87, 0.01), counted(0.9, 0.001), True),
        (counted(0.87, 0.04), counted(0.9, 0.001), False),  # Too few samples to tell.
        (counted(0.885, 0.002), counted(0.9, 0.001), False),  # Less than a fifth more.
        (counted(0.99, 0.001), counted(0.9, 0.001), False),
        (counted(0.9987, 0.0001), counted(0.999, 0.0001), True),
    ],
)
def test_when_an_audit_warns(audited, verified, warns):
    assert matters(audited, verified) == warns


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99, 0.9999])
def test_the_samples_tell_a_fifth_more_risk(level):
    risk, samples = 1.2 * (1 - level), enough_samples(level, 10**9)
    assert 1.96 * np.sqrt(risk * (1 - risk) / samples) < 0.1 * (1 - level)


def test_an_audit_that_cannot_be_made_says_so_and_ends_nothing():
    def refuse():
        raise pj.InputError("It needs 90 GB.")

    with pytest.warns(UserWarning, match="audit horizon could not be made.*90 GB"):
        counting = type("Counting", (), {"prepare": None})
        audit = prepare_audits([Recount("horizon", "", "", refuse)], counting, 1)
    assert audit(np.zeros(0), counted(0.9, 0.01)) == ()


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        ([GAS], ["equipment"]),
        (["format = 2", GAS], []),
        ([GAS, '[limits]\nflows = "none"'], []),
        ([STATION], ["friction", "real_gas"]),
        (["format = 2", STATION], ["real_gas"]),
        (["format = 2", STATION, 'compressibility = "aga"'], []),
    ],
)
def test_which_audits_apply(tmp_path, parts, names):
    loaded = study(tmp_path, *parts, NOISE)
    assert [each.name for each in loaded._physics.audits(loaded._settings)] == names


def test_an_audit_counts_the_stricter_model_and_reaches_every_output(tmp_path):
    tight = GAS.replace("flow_max = 9", "flow_max = 4.2")
    loaded = study(tmp_path, tight, NOISE, "[sampling]\nsamples = 256\nverify = 20000")
    result = loaded.run()
    (audited,) = result.audit
    assert audited.lower < NormalDist(4, 0.5).cdf(4.2) < audited.upper < result.verified.lower
    assert "flow at to_a is above 4.2 kg/s. To count them, set equipment" in result.warnings[-1]
    assert (result.success, "WARNING" in str(result)) == (True, True)
    entry = json.loads(result.to_json())["audit"][0]
    assert [entry[key] for key in ("name", "value")] == ["equipment", audited.value]
    assert "audit" not in json.loads(replace(result, audit=None).to_json())
    for suffix in ("json", "csv"):
        result.save(tmp_path / f"result.{suffix}")
    assert read_result(tmp_path / "result.json").audit == result.audit
    rows = list(csv.reader((tmp_path / "result.csv").read_text("utf-8-sig").splitlines()))
    assert ["audit", "equipment.value", "", repr(audited.value), ""] in rows
    pytest.importorskip("matplotlib")
    pj.plot.report(result, tmp_path / "report.html")
    assert "with the equipment&#x27;s limits" in (tmp_path / "report.html").read_text("utf-8")


def drifting(count, persistence, seed=0):
    """Loads around 3 kg/s with a deviation of 0.3."""
    rng, offsets = np.random.default_rng(seed), [0.0]
    for noise in rng.normal(0, 0.3 * np.sqrt(1 - persistence**2), count - 1):
        offsets.append(persistence * offsets[-1] + noise)
    return 3 + np.array(offsets)


def recorded(tmp_path, loads, keys="", least=45):
    (tmp_path / "days.csv").write_text("a,b\n" + "".join(f"{load},10\n" for load in loads))
    goal = optimize(("pressure.in", least, 70), level=0.9) + "[sampling]\nsamples = 2048"
    return study(tmp_path, "format = 2", GAS, f'[uncertainty]\nhistory = "days.csv"\n{keys}', goal)


def test_a_forecast_keeps_what_persists():
    rows = drifting(20_000, 0.8)[:, None]
    days = next_days(rows)
    assert days.mean() == pytest.approx(3 + 0.8 * (rows[-1, 0] - 3), abs=0.01)
    assert days.std() == pytest.approx(0.3 * 0.6, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_later_days_tell_a_drift_from_none(tmp_path, is_shuffled):
    loads = drifting(1000, 0.0) + 0.4 * (np.arange(1000) >= 800)
    if is_shuffled:
        loads = np.random.default_rng(1).permutation(loads)
    (audited,) = recorded(tmp_path, loads, least='"4400 kPag"').run().audit
    busy = {cut: NormalDist.from_samples(loads[:cut]).inv_cdf(0.9) for cut in (200, 400, 600, 800)}
    held = [np.mean(loads[cut : cut + 200] <= load) for cut, load in busy.items()]
    assert (audited.name, audited.warns) == ("later_days", not is_shuffled)
    assert audited.value == pytest.approx(min(held), abs=0.011)
    mean, unit = audited.detail.split()[-4:-2]
    gauge = np.mean([np.hypot(40, 10 * load) for load in busy.values()]) - 1.01325
    assert (float(mean), unit) == (pytest.approx(100 * gauge, abs=10), "kPag")


@pytest.mark.slow
def test_a_day_ahead_decision_follows_the_last_day(tmp_path):
    loads = np.append(drifting(2000, 0.9), 2.4)
    result = recorded(tmp_path, loads, "day_ahead = true").run()
    busy = NormalDist(3 - 0.9 * 0.6, 0.3 * np.sqrt(0.19)).inv_cdf(0.9)
    assert result.objective == pytest.approx(np.hypot(40, 10 * busy), abs=0.2)
    assert (result.backtest, result.audit[0].samples, result.audit[0].warns) == (None, 30, False)


@pytest.mark.parametrize(
    ("count", "keys", "message"),
    [
        (10, "day_ahead = true", "10 days do not show"),
        (40, 'day_ahead = true\nmodel = "lognormal"', "errs both ways"),
        (40, "rolling_days = 8", "day_ahead = true"),
    ],
)
def test_bad_forecasts(tmp_path, count, keys, message):
    with pytest.raises(pj.InputError, match=message):
        recorded(tmp_path, drifting(count, 0.5), keys)
