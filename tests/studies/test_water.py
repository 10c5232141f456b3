from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from probjax.errors import InputError
from probjax.studies import Study
from tests.studies.water_studies import BOOSTER, MAIN, water_study
from tests.water.networks import TOWN, epanet_quality, town
from tests.water.replay import extremes_in_epanet

pytest.importorskip("epanet_plus")


@pytest.fixture
def study(tmp_path):
    return partial(water_study, tmp_path, format=1)


def test_simulate_gives_concentration_and_age(study):
    text = "hours = 6\nsource = 1\nbulk_decay = 2.4\nage = true\nreport_minutes = 30\n"
    state = study(text + "[water.booster]\nworks = 0.5\nfirst = 0.2").simulate().state
    assert state.hours == tuple(np.arange(13) / 2)
    expected = 1.5 * np.exp(-0.3) + 0.2 * np.exp(-0.15)
    assert state.values["concentration"]["second"][-1] == pytest.approx(expected, rel=1e-4)
    assert state.values["age"]["second"][-1] == pytest.approx(3, rel=1e-4)


def test_a_setpoint_at_a_reservoir_is_a_plain_supply(study):
    more = "[SOURCES]\nriver SETPOINT 1.4"
    ours = study("", town(more)).simulate().state.values["concentration"]["north"]
    theirs = epanet_quality(TOWN.replace("river 1.0", "river 1.4"))[:, 1]
    assert np.abs(ours - theirs).mean() < 0.003


def test_least_mass_by_the_hour_has_a_closed_form(study):
    """Only the water of hours 2 to 3 and 3 to 4 reaches the house when the limit applies."""
    result = study(
        "hours = 5\nsource = 1\nbulk_decay = 2.4\n[uncertainty]\nsource_relative_std = 0.1\n"
        "[limits]\nmin = 0.9\nfrom_hour = 4\n"
        + BOOSTER.replace("max = 2", "max = 2, hourly = true")
        + 'objective = "mass"\n[sampling]\nverify = 20000'
    ).run(audit=False)
    dose = (0.9 - np.exp(-0.3) * stats.norm.ppf(0.1, 1, 0.1)) / np.exp(-0.15)
    assert result.status == "optimal"
    assert list(result.decision) == [f"booster.first.h0{hour}" for hour in range(5)]
    np.testing.assert_allclose(list(result.decision.values()), [0, 0, dose, dose, 0], atol=2e-3)
    assert result.objective == pytest.approx(2 * dose * 36 / 1000, rel=0.01)


def test_demand_scenarios_and_decay_reach_the_outputs(study):
    event = study(
        "hours = 8\nsource = 1\nbulk_decay = 2.4\n[limits]\nmin = 0.5\nfrom_hour = 8\n"
        "[uncertainty]\nbulk_decay_relative_std = 0.3\ndemand_factors = [0.5, 2]"
    ).event
    samples = event.distribution.sample(jax.random.key(0), 64)
    values = jax.jit(jax.vmap(lambda sample: event.simulate({}, sample)))(samples)
    hours = np.where(samples["scenario"] == 0, 6, 1.5)
    assert set(hours.ravel()) == {6, 1.5}
    np.testing.assert_allclose(values[:, 0], np.exp(-0.1 * hours * samples["bulk_factor"]), 1e-4)


def test_an_injections_risk_where_and_when(study):
    result = study(
        "hours = 6\n[limits]\nmax = 1\n[uncertainty.injection]\n"
        "rate = 600\nrate_relative_std = 0.5\nhours = 1\nlatest = 2"
    ).run(audit=False)
    # 600 mg/min make 1 mg/L, and a plume of one hour always covers one full hour at the house.
    exceeds = stats.norm.cdf(-np.sqrt(np.log(1.25)) / 2)
    assert result.verified.value == pytest.approx(1 - exceeds, abs=0.035)
    # In eighths: the chance of being at the house at each hour, from `second` and from `first`.
    by_hour = exceeds / 2 * (np.array([0, 4, 4, 0, 0, 0, 0]) + np.array([0, 0, 2, 4, 2, 0, 0])) / 8
    np.testing.assert_allclose(result.limits[0].risk_by_hour, by_hour, atol=0.03)


@pytest.mark.slow
def test_boosters_in_net1_confirmed_by_epanet(shared, tmp_path):
    study = Study(shared / "studies/net1-boosters.toml")
    result = study.run(audit=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.568, rel=0.02)

    study.export(result.decision, tmp_path / "dosed.inp")
    normals, spread = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(256)), np.log1p(0.09) ** 0.5
    draws = [{"source": 1 + 0.1 * a, "bulk": np.exp(spread * (b - spread / 2))} for a, b in normals]
    nodes = study.network.consumers
    low, high = extremes_in_epanet(tmp_path / "dosed.inp", nodes, 72, draws, 120, 3600).T
    assert np.mean((low >= 0.2) & (high <= 1.5)) == pytest.approx(0.9, abs=0.02)


RANDOM = "source = 1\n[uncertainty]\nsource_relative_std = 0.1\n"
INJECTION = "[limits]\nmax = 1\n[uncertainty.injection]\nrate = 1\nhours = 1\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bulk_decay = -0.5", "water.bulk_decay.*at least 0"),
        (RANDOM, "no limit to keep"),
        (RANDOM + "[limits]\nmin = 2\nmax = 1", "crossed"),
        (RANDOM + "[limits]\nmin = 1\nfrom_hour = 9", "from_hour"),
        (RANDOM + "wall_decay_relative_std = 0.1", "That decay is 0"),
        (RANDOM + "demand_factors = [1, -1]", "positive numbers"),
        ("[uncertainty]\nsource_relative_std = 0.1", "no source"),
        ("source = 1\n[uncertainty]", "Nothing is uncertain"),
        (RANDOM + BOOSTER.replace("first", "frist"), "Did you mean 'first'"),
        (RANDOM + INJECTION, "only the injection is random"),
        (INJECTION + BOOSTER, "nothing to decide"),
    ],
)
def test_bad_studies_are_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study("hours = 2\n" + text)


def test_a_source_without_a_reservoir_is_refused(study):
    tank = MAIN.replace("[RESERVOIRS]\nworks 50", "[TANKS]\nworks 50 5 0 10 30 0")
    with pytest.raises(InputError, match="has none"):
        study("hours = 2\nsource = 1", tank)
