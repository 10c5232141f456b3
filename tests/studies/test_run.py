import hashlib
from statistics import NormalDist

import jax
import numpy as np
import pytest

import probjax as pj
from probjax.studies import Study, read_result
from probjax.studies.results.answer import answer
from probjax.studies.results.records import Verified
from probjax.studies.running import assessment
from probjax.studies.running.survey import Findings
from tests.studies.small import GAS, NOISE, optimize, study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The most that reaches "a" at 40 bar.
CAPACITY = np.sqrt((60**2 - 40**2) / 100)


@pytest.fixture(scope="module")
def sale(tmp_path_factory):
    goal = optimize(("extra_load.a", -2, 2), level=0.75, objective="extra_load")
    loaded = study(tmp_path_factory.mktemp("sale"), GAS, NOISE, goal)
    return loaded, loaded.run(seed=3, samples=8192)


def test_greatest_extra_load(sale):
    _, result = sale
    quantile = NormalDist().inv_cdf(0.75)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(CAPACITY - 4 - 0.5 * quantile, abs=3e-3)
    assert result.decision == {"extra_load.a": result.objective}
    assert result.verified.value == pytest.approx(0.75, abs=0.005)
    assert result.optimization.multiplier == pytest.approx(
        0.5 / NormalDist().pdf(quantile), rel=0.1
    )


def test_limits_and_risk(sale):
    _, result = sale
    (binding,) = (limit for limit in result.limits if limit.binding)
    assert (binding.name, binding.side, binding.limit) == ("a", "lower", 40)
    median = np.sqrt(60**2 - 100 * (4 + result.objective) ** 2)
    assert binding.quantiles[1] == pytest.approx(median, abs=0.3)
    assert result.state.values["pressure"]["a"] == pytest.approx(median)
    assert result.risk == pytest.approx({"in": 0, "a": 1 - result.verified.value, "b": 0})


def test_no_limit_binds_where_a_bound_decides(sale, tmp_path):
    goal = optimize(("extra_load.a", -2, -0.4), level=0.75, objective="extra_load")
    result = study(tmp_path, GAS, NOISE, goal).run(seed=3, samples=8192)
    assert result.verified.value == pytest.approx(NormalDist(3.6, 0.5).cdf(CAPACITY), abs=0.002)
    assert not any(limit.binding for limit in result.limits)
    for said in (str, lambda each: answer(each)[1]):
        assert "level does not decide" in said(result)
        assert "level does not decide" not in said(sale[1])


def test_a_load_that_only_moves_along_drives_nothing(sale):
    (driver,) = sale[1].drivers
    assert (driver.name, driver.share) == ("load.a", pytest.approx(1))
    tail_mean = NormalDist().pdf(NormalDist().inv_cdf(0.75)) / 0.25
    assert driver.shift == pytest.approx(tail_mean, abs=0.05)


def test_a_result_says_where_it_came_from(sale, tmp_path):
    loaded, result = sale
    origin = result.provenance
    assert (origin.seed, origin.samples, origin.versions["jax"]) == (3, 8192, jax.__version__)
    assert origin.inputs == {"study.toml": hashlib.sha256(loaded.files[0].read_bytes()).hexdigest()}
    result.save(tmp_path / "result.json")
    assert read_result(tmp_path / "result.json") == result


def test_the_event_takes_a_decision_by_name(sale):
    loaded, _ = sale
    estimate = pj.probability(
        loaded.event,
        {"extra_load.a": 0.3},
        pj.MonteCarlo(65_536, points="sobol"),
        key=jax.random.key(0),
    )
    assert estimate.value == pytest.approx(NormalDist(4.3, 0.5).cdf(CAPACITY), abs=3e-3)
    with pytest.raises(pj.InputError, match="Unknown variable"):
        loaded.simulate({"extra_load.b": 1})


def test_a_backtest_shows_a_bad_fit(tmp_path):
    loads = [3.0] * 160 + [4.6] * 40
    (tmp_path / "days.csv").write_text(
        "day,a\n" + "".join(f"d{i},{q}\n" for i, q in enumerate(loads))
    )
    backwards = GAS.replace(
        'from = "in", to = "b", resistance = 1',
        'from = "b", to = "in", kind = "compressor", ratio = 1.1',
    )
    sampling = '[sampling]\nestimator = "spheric-radial"\nsamples = 64'
    result = study(tmp_path, backwards, '[uncertainty]\nhistory = "days.csv"', sampling).run()
    fitted = NormalDist.from_samples(loads).cdf(CAPACITY)
    assert (result.status, result.decision, result.objective) == ("evaluated", {}, None)
    assert result.estimate.value == pytest.approx(fitted, abs=1e-6)
    assert result.verified.value == pytest.approx(fitted, abs=2e-3)
    assert (result.backtest.held, result.backtest.agrees) == (160, False)
    assert result.backtest.failed == tuple(f"d{day}" for day in range(160, 200))
    assert "too optimistic" in " ".join(result.warnings)
    assert "Compressor 'to_b' runs backwards in 8,192 of 8,192 samples." in result.warnings


@pytest.mark.parametrize(
    ("level", "verified", "expected"),
    [
        (0.9, Verified(0.899, 0.897, 0.901, 100_000, 0), None),
        (0.9, Verified(0.89, 0.888, 0.892, 100_000, 0), "misses the level"),
        (0.9, Verified(0.9, 0.898, 0.902, 100_000, 7), "7 of 100,000 samples did not converge"),
        (0.999999, Verified(1, 0.99996, 1, 100_000, 0), "too few to confirm"),
    ],
)
def test_doubts(level, verified, expected):
    findings = Findings(0, np.zeros(0), np.zeros(0), {}, ())
    doubts = list(assessment.doubts("optimal", level, verified, None, findings))
    assert [expected in doubt for doubt in doubts] == [True] * (expected is not None)


@pytest.mark.slow
def test_least_compression_on_gaslib_40(shared):
    result = Study(shared / "studies/gaslib-40-compressors.toml").run()
    assert result.status == "optimal"
    assert list(result.decision.values()) == pytest.approx([1, 1, 1.1192], abs=0.002)
    assert result.verified.value == pytest.approx(0.9, abs=0.005)
    equipment = result.audit[0]
    assert (equipment.name, equipment.value, equipment.warns) == ("equipment", 0, True)
    assert "compressorStation_6 is above 71.01" in equipment.detail


@pytest.mark.slow
def test_least_pressure_on_the_history_of_gaslib_134(shared):
    result = Study(shared / "studies/gaslib-134-history.toml").run()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(55.03, abs=0.1)
    later = result.audit[-1]
    assert (later.name, later.warns) == ("later_days", True)
    assert later.value == pytest.approx(0.85, abs=0.03)


def test_a_rare_failure_is_verified_with_weights(tmp_path):
    sampling = '[sampling]\nestimator = "importance"\nsamples = 1024\nverify = 20000'
    result = study(tmp_path, GAS, "[uncertainty]\nstd = { a = 0.1 }", sampling).run()
    failure = NormalDist(4, 0.1).cdf(8 - CAPACITY)
    assert 1 - result.verified.value == pytest.approx(failure, rel=0.1)
    assert (result.limits[0].name, result.limits[0].risk) == ("a", pytest.approx(failure, rel=0.1))
