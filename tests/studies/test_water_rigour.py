"""Limits at all times, the settled cycle, fresh demands, and the audits that ask for them."""

import shutil
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

from probjax.errors import InputError
from probjax.studies import Study, read_result
from probjax.studies.reading.section import Section, Source
from probjax.studies.starter import write_starter
from probjax.studies.water.demand import Demand
from probjax.studies.water.run_counts import RunCounts
from tests.studies.water_studies import BOOSTER, MAIN, water_study
from tests.water.networks import CASES, TOWN, epanet_quality, town
from tests.water.replay import extremes_in_epanet

pytest.importorskip("epanet_plus")
slow = pytest.mark.slow

DECAYING = "source = 1\nbulk_decay = 2.4\n"
NOISY = "[uncertainty]\nsource_relative_std = 0.1\n"
FEW = "[sampling]\nverify = 8000\nsamples = 2048\n"
WEAK_SOURCE = stats.norm.ppf(0.1, 1, 0.1)


@pytest.fixture
def study(tmp_path):
    return partial(water_study, tmp_path)


def case(name, folder, format):
    shutil.copy(CASES / "pulse.inp", folder)
    text = (CASES / f"{name}.toml").read_text().replace("format = 2", f"format = {format}")
    (folder / "study.toml").write_text(text)
    return Study(folder / "study.toml")


@pytest.mark.parametrize("name", ["pulse", "pulse_random"])
def test_a_pulse_between_two_hours_is_seen(name):
    event = Study(CASES / f"{name}.toml").event
    samples = event.distribution.sample(jax.random.key(0), 32)
    highest = jax.jit(jax.vmap(lambda sample: event.simulate({}, sample).max()))(samples)
    np.testing.assert_allclose(highest, 6000 / 600, rtol=1e-4)


@slow
def test_format_1_misses_the_pulse_and_warns(tmp_path):
    with pytest.warns(UserWarning, match="Audit time_step.*at_all_times = true"):
        result = case("pulse_random", tmp_path, format=1).run()
    assert result.verified.value == pytest.approx(0.75, abs=0.03)
    assert {each.name: each.value for each in result.audit}["time_step"] == 0


@slow
@pytest.mark.filterwarnings("error:Audit")
def test_a_dose_that_holds_always_passes_both_audits(study):
    text = f"hours = 6\n{DECAYING}{NOISY}[limits]\nmin = 0.9\nmax = 3\nfrom_hour = 4\n"
    result = study(text + BOOSTER + FEW).run()
    dose = (0.9 - np.exp(-0.3) * WEAK_SOURCE) / np.exp(-0.15)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(dose, abs=2e-3)
    assert [each.name for each in result.audit] == ["time_step", "horizon"]
    assert all(each.lower < 0.91 and each.upper > 0.89 for each in result.audit)
    assert "at all times" in result.description["Limits counted"]


@slow
@pytest.mark.parametrize("over_time", ["always", "each"])
def test_hourly_doses_cover_the_time_between_reports(study, over_time):
    """The water that arrives from hour 4 to 6 passed the booster from hour 2.5 to 4.5."""
    text = f"hours = 6\nreport_minutes = 120\n{DECAYING}{NOISY}[limits]\nmin = 0.9\nfrom_hour = 4\n"
    text += f'over_time = "{over_time}"\n' + BOOSTER.replace("2 }", "2, hourly = true }")
    result = study(text + FEW).run(audit=False)
    dose = (0.9 - np.exp(-0.3) * WEAK_SOURCE) / np.exp(-0.15)
    expected = dose * np.array([0, 0, 1, 1, 1, 0])
    np.testing.assert_allclose(list(result.decision.values()), expected, atol=3e-3)


@slow
@pytest.mark.heavy
def test_hourly_doses_in_net1_survive_epanet(shared, tmp_path):
    study = Study(shared / "cases/water/hourly.toml")
    result = study.run(audit=False)
    assert result.status == "optimal"
    study.export(result.decision, tmp_path / "dosed.inp")
    normals, spread = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(128)), np.log1p(0.09) ** 0.5
    draws = [{"source": 1 + 0.1 * a, "bulk": np.exp(spread * (b - spread / 2))} for a, b in normals]
    low, high = extremes_in_epanet(tmp_path / "dosed.inp", study.network.consumers, 72, draws).T
    assert np.mean((low >= 0.195) & (high <= 4.005)) >= 0.87
    assert np.mean(low >= 0.205) < 0.9, "the doses are no larger than they need to be"


@slow
def test_doses_that_live_off_the_initial_chlorine_fail_the_audit(shared):
    doses = {"booster.10": 0.014, "booster.12": 0.383, "booster.22": 0.104, "booster.31": 0.068}
    with pytest.warns(UserWarning) as caught:
        audit = Study(shared / "cases/water/horizon.toml").audit(doses)
    assert "settled = true" in str(caught[-1].message)
    assert {each.name: each.value for each in audit}["horizon"] == pytest.approx(0.4, abs=0.05)


def test_the_settled_cycle_is_that_of_a_long_run(study):
    network = TOWN.replace("[CONTROLS]", "[TITLE]") + (
        "[CONTROLS]\nLINK lift CLOSED AT CLOCKTIME 9 AM\nLINK lift OPEN AT CLOCKTIME 11 AM\n"
    )
    network = network.replace("tower 45 3 0.5 6 9 0", "tower 50 3 0.5 12 9 0")
    state = study("settled = true\ninitial = 3", network).simulate().state
    theirs = epanet_quality(network + "[TIMES]\nDURATION 240\n", step=120)[-25:, 1]
    assert state.hours[-1] - state.hours[0] == 24
    assert np.abs(state.values["concentration"]["north"] - theirs).mean() < 0.003


def test_flows_that_never_settle_are_named(study):
    eleven_hours = MAIN + "[PATTERNS]\n1 1 2 1 1 1 1 1 1 1 1 1\n"
    with pytest.warns(UserWarning, match="never settle"):
        assert study("settled = true\n" + DECAYING, eleven_hours).network.hydraulics.hours[-1] > 168


RANDOM_DEMAND = f"hours = 8\n{DECAYING}[uncertainty]\ndemand_relative_std = 0.3\n"
SPREAD = np.log1p(0.09) ** 0.5


@slow
def test_a_dose_for_random_demand_is_verified_on_fresh_demands(study, tmp_path):
    """With the demand factor f, the house gets exp(−0.3/f) + dose·exp(−0.15/f)."""
    dosed = study(RANDOM_DEMAND + "[limits]\nmin = 0.9\nfrom_hour = 8\n" + BOOSTER)
    result = dosed.run(audit=False)
    factors = np.exp(SPREAD * (stats.norm.ppf(np.arange(0.5, 4000) / 4000) - SPREAD / 2))
    truth = np.mean(np.exp(-0.3 / factors) + result.objective * np.exp(-0.15 / factors) >= 0.9)
    assert result.verified.samples == 250
    assert result.verified.lower < truth < result.verified.upper
    assert 0.88 < truth < 0.95
    assert [(each.name, each.share, each.shift) for each in result.drivers] == [("demand", 1, None)]
    result.save(tmp_path / "result.json")
    assert read_result(tmp_path / "result.json").drivers == result.drivers


@slow
def test_the_interval_covers_plain_epanet_runs(study, tmp_path):
    random = study(
        "step_seconds = 300\n[uncertainty]\ndemand_relative_std = 0.3\n"
        "[limits]\nmin = 0.3\nfrom_hour = 12\n[sampling]\nverify = 40",
        TOWN,
    )
    names = random.network.consumers
    factors = np.random.default_rng(0).lognormal(-(SPREAD**2) / 2, SPREAD, (400, len(names)))
    draws = [{"demand": dict(zip(names, row, strict=True))} for row in factors]
    truth = np.mean(extremes_in_epanet(tmp_path / "net.inp", names, 12, draws, 60, 60)[:, 0] >= 0.3)
    counts = [random.run(seed=seed, audit=False).verified for seed in range(4)]
    assert 0.2 < truth < 0.8
    assert sum(each.lower <= truth <= each.upper for each in counts) >= 3
    assert len({each.value for each in counts}) > 1


@pytest.mark.parametrize("variables", [1, 4, 12])
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_a_search_leaves_room_for_fitting_its_scenarios(level, variables):
    """An optimum that fails on k of n scenarios, and rests on d, has a risk of Beta(k + d, ...)."""
    random = SimpleNamespace(is_drawn=True, demand=SimpleNamespace(is_fresh=True, scenarios=None))
    counts = RunCounts(random, level, variables)
    on_edge = counts.allowance * (1 - level) * counts.search + variables
    risk = stats.beta(on_edge, counts.search - on_edge + 1)
    assert 0.65 < risk.cdf(1 - level) < 0.8
    assert risk.ppf(0.975) < 1.3 * (1 - level)


def test_format_1_warns_of_its_few_scenarios(study):
    with pytest.warns(UserWarning, match="3 scenarios of demand only.*fresh_scenarios = true"):
        assert study(RANDOM_DEMAND + "scenarios = 3\n[limits]\nmin = 0.5", format=1).event


def test_demand_varies_in_time_and_together(tmp_path):
    keys = {"demand_relative_std": 0.3, "demand_correlation": 0.4, "demand_hours": 3}
    demand = Demand(Section(keys, None, Source(tmp_path)), ["a", "b"])
    factors = demand.draw(np.random.default_rng(0), 20_000)
    a, b = np.log(factors["a"]), np.log(factors["b"])
    assert (factors["a"].mean(), factors["a"].std()) == pytest.approx((1, 0.3), abs=0.015)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(0.4, abs=0.03)
    assert np.corrcoef(a[3:], a[:-3])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


@slow
def test_second_order_decay_under_uncertainty(study):
    """Each pipe turns c into c/(1 + 0.15·c)."""
    network = MAIN + "QUALITY Chlorine\n[REACTIONS]\nORDER BULK 2\nGLOBAL BULK -2.4\n"
    text = f"hours = 4\nsource = 1\n{NOISY}[limits]\nmin = 0.9\nfrom_hour = 3.5\n"
    result = study(text + BOOSTER, network).run(audit=False)
    dose = 0.9 / (1 - 0.15 * 0.9) - WEAK_SOURCE / (1 + 0.15 * WEAK_SOURCE)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(dose, abs=4e-3)
    assert result.verified.lower < 0.9 < result.verified.upper


@slow
def test_a_setpoint_under_uncertainty(study):
    """The house is short only if both the works and the setpoint are."""
    network = MAIN + "QUALITY Chlorine\n[SOURCES]\nfirst SETPOINT 0.85\n"
    text = f"hours = 4\n{DECAYING}{NOISY}[limits]\nmin = 0.75\nfrom_hour = 3.5\n"
    verified = study(text, network).run(audit=False).verified
    short = stats.norm.cdf(0.75 * np.exp([0.3, 0.15]) / [1, 0.85], 1, 0.1)
    assert verified.lower < 1 - short.prod() < verified.upper


@slow
def test_a_share_of_demand_may_be_out_of_range(study):
    """The far house draws a tenth, so only the near one decides."""
    network = MAIN.replace("first 0 0\nsecond 0 10", "first 0 9\nsecond 0 1")
    text = f"hours = 24\n{DECAYING}{NOISY}[limits]\nmin = 0.9\nfrom_hour = 20\n"
    result = study(text + "demand_share = 0.15\n" + BOOSTER + FEW, network).run(audit=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.9 - np.exp(-0.15) * WEAK_SOURCE, abs=0.007)
    assert result.verified.value == pytest.approx(0.9, abs=0.02)
    assert "demand out of range" in str(result)
    assert not result.risk, "the limit belongs to no node"


@slow
def test_a_first_study_ends_in_a_verified_optimum(tmp_path):
    """Water stands for two months in the pipe to the stub."""
    network = town("[CONTROLS]").replace("stub 9 0", "stub 9 0.0002")
    (tmp_path / "town.inp").write_text(network)
    with pytest.warns(UserWarning, match="1 of 5 consumers"):
        path = write_starter([tmp_path / "town.inp"], tmp_path / "town.toml")
    with pytest.warns(UserWarning, match="not kept at 'stub'"):
        result = Study(path).run(audit=False)
    assert result.status == "optimal"
    assert result.objective > 0
    assert result.verified.value == pytest.approx(0.9, abs=0.01)


def test_ages_and_tracing_in_a_study(study):
    ages = Study(CASES / "age_initial.toml").simulate().state.values["age"]
    assert ages["B"][-1] == pytest.approx(51.745, abs=1e-3)
    traced = study('hours = 4\ntrace = "works"').simulate().state
    np.testing.assert_allclose(traced.values["trace"]["first"], [0, 0, 100, 100, 100])
    assert traced.units["trace"] == "%"


def test_ten_years_are_refused_before_the_engine_runs(study, monkeypatch):
    monkeypatch.delattr("probjax.formats.epanet.compute_flows")
    monkeypatch.delenv("PROBJAX_MEMORY", raising=False)
    with pytest.raises(InputError, match=r"87600 hours.*about 9 GB.*Raise step_seconds"):
        study("hours = 87600", TOWN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NOISY + "demand_hours = 2", "belongs to demand_relative_std"),
        (NOISY + '[limits]\nmin = 1\nexcept = ["secnd"]', "Did you mean 'second'"),
        (NOISY + '[limits]\nmin = 1\nexcept = ["second"]', "no consumer to watch"),
        (NOISY + '[limits]\nmin = 1\ndemand_share = 0.1\nover_time = "each"', "Remove one"),
        ("settled = true\n[uncertainty.injection]\nrate = 1\nhours = 1", "happens once"),
    ],
)
def test_bad_keys_are_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study(f"hours = 2\n{DECAYING}{text}")
