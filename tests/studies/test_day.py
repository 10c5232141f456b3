"""Gas studies with a table [gas.time]."""

import json
import warnings

import jax
import numpy as np
import pytest

import probjax as pj
from probjax.errors import InputError
from probjax.studies import Study
from tests.gas.transient import reference

LINE = """
format = 2

[gas]
compressibility = 0.9
friction = "nikuradse"
nodes = [
    { name = "in", pressure = 50 },
    { name = "a" },
    { name = "b" },
    { name = "town", load = 60 },
]
pipes = [
    { from = "in", to = "a", length = 10e3, diameter = 0.7, roughness = 5e-5 },
    { name = "station", from = "a", to = "b", kind = "compressor" },
    { from = "b", to = "town", length = 60e3, diameter = 0.6, roughness = 5e-5 },
]

[gas.time]
hours = 6
profile = "profile.csv"

[gas.ratio]
station = 1.1
"""
PROFILE = "hour,exits\n0,0.8\n2,0.8\n3,1.3\n4,1.2\n6,0.8\n"
RANDOM = "[uncertainty]\nrelative_std = 0.1\ncorrelation_hours = 3\n[limits]\nexit_min = 38\n"
DECIDED = """
[optimize]
level = 0.9
objective = "power"
keep_line_pack = true
variables = [{ name = "ratio.station", min = 1.01, max = 1.5, every_hours = 2 }]
"""
HOURS = np.arange(7.0)
FORECAST = 60 * np.interp(HOURS, [0, 2, 3, 4, 6], [0.8, 0.8, 1.3, 1.2, 0.8])


def study(folder, text=LINE, profile=PROFILE, **replaced):
    for old, new in replaced.values():
        assert old in text
        text = text.replace(old, new)
    (folder / "profile.csv").write_text(profile)
    (folder / "study.toml").write_text(text)
    return Study(folder / "study.toml")


def replay(network, hours, town, ratio, **grid):
    load = np.outer(town, [0, 0, 0, 1])
    laws = {"station": lambda hour, flow, start, end: end - np.interp(hour, *ratio) * start}
    fixed = {"in": np.full(len(hours), 50.0)}
    return reference.solve(network, hours, load, fixed, laws, lambda bar: 0.9, **grid)


def test_a_simulation_follows_the_profile_and_the_pairs_and_can_be_continued(tmp_path):
    pairs = ("station = 1.1", "station = [[0, 1.1], [2.5, 1.25], [5, 1.1]]")
    grid = ("hours = 6", "hours = 6\ncell_length = 4000")
    today = study(tmp_path, pairs=pairs, grid=grid)
    found = json.loads(today.simulate().to_json())
    ratio = [0, 2.5, 5, 6, 8.5, 11], [1.1, 1.25, 1.1] * 2
    town = np.append(FORECAST, FORECAST[1:])
    pressure, line_pack = replay(today.network, np.arange(13.0), town, ratio)
    assert found["hours"] == HOURS.tolist()
    np.testing.assert_allclose(found["pressure"]["town"], pressure[:7, 3], atol=0.03)
    np.testing.assert_allclose(found["line_pack"], line_pack[:7], rtol=1e-3)
    np.testing.assert_allclose(found["end_flow"]["b-town"], FORECAST)

    today.export(None, tmp_path / "today.state")
    start = ("hours = 6", 'hours = 6\nstart = "today.state"')
    tomorrow = study(tmp_path, pairs=pairs, grid=grid, start=start).simulate()
    np.testing.assert_allclose(
        tomorrow.state.values["pressure"]["town"], pressure[6:, 3], atol=0.03
    )
    assert tomorrow.state.totals["line_pack"][0] == pytest.approx(found["line_pack"][-1], rel=1e-10)
    assert not tomorrow.warnings


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("hour,exits\n0,1\n3,\n6,1\n", "line 3, column 'exits': The profile has a gap"),
        ("hour,exits\n0,1\n4,1\n3,1\n6,1\n", "line 4: Hour 3 follows hour 4"),
        ("hour,exits\n0,1\n3,1\n3,1\n6,1\n", "Hour 3 follows hour 3"),
        ("hour,exits\n0,1\n5,1\n", "covers the hours 0 to 5, but the run goes from 0 to 6"),
        ("hour,exits\n1,1\n6,1\n", "covers the hours 1 to 6"),
        ("hour,twon\n0,1\n6,1\n", "'twon'.*'town'"),
        ("hour,town,Town\n0,1,1\n6,1,1\n", "two columns"),
        ("time,exits\n0,1\n6,1\n", "a column 'hour'"),
    ],
)
def test_a_bad_profile_is_named(tmp_path, profile, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, profile=profile)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("station = 1.1", "station = [[0, 1.1], [3, 1.2], [2, 1]]", "Hour 2 follows hour 3"),
        ("station = 1.1", "station = [[1, 1.1]]", r"Begin with \[0, value\]"),
        ("station = 1.1", "station = [1.1, 1.2]", r"\[hour, value\] pairs"),
        ("station = 1.1", "station = [[0, 1.1], [3, -1]]", "above 0"),
        ("hours = 6", "hour = 6", "'hour'.*'hours'"),
        ("hours = 6", 'hours = 6\nstart = "profile.csv"', "no saved state"),
        ("correlation_hours = 3", "", "correlation_hours: This key is missing"),
        ("every_hours = 2", "max_change_per_hour = 0.1", "Give every_hours"),
        ("min = 1.01", "min = 1.3, max_change_per_hour = 0.01", "cannot reach its bounds"),
        ('[gas.time]\nhours = 6\nprofile = "profile.csv"', "", "keep_line_pack"),
    ],
)
def test_bad_keys_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, LINE + RANDOM + DECIDED, change=(old, new))


def test_a_schedule_has_a_knot_every_few_hours_and_at_the_end(tmp_path):
    every = ("every_hours = 2", "every_hours = 4")
    names = [each.name for each in study(tmp_path, LINE + RANDOM + DECIDED, a=every).variables]
    assert names == ["ratio.station.h04", "ratio.station.h06"]


def test_a_rate_of_change_takes_a_unit_and_is_never_gauge(tmp_path):
    def most_change(written):
        row = f'"pressure.in", min = "4 MPag", max = "6 MPag", max_change_per_hour = {written}'
        changes = {
            "variable": ('"ratio.station", min = 1.01, max = 1.5', row),
            "entry": ("pressure = 50", 'pressure = "5 MPag"'),
            "limit": ("exit_min = 38", 'exit_min = "3.8 MPag"'),
        }
        opened = study(tmp_path, LINE + RANDOM + DECIDED, **changes)
        return opened._physics.schedule.curves[0].max_change

    with warnings.catch_warnings(action="error"):
        assert [most_change(each) for each in ('"50 kPa"', '"0.5 barg"')] == [0.5, 0.5]
    with pytest.warns(UserWarning, match='max_change_per_hour: 2 has no unit.*"2 MPa"'):
        assert most_change(2) == 2


def test_errors_grow_from_none_and_are_correlated_as_stated():
    persistence, count = np.exp(-1 / 4), 5
    eventual = pj.Gaussian(np.zeros(2), std=np.array([1.0, 2.0]), correlation=0.3)
    errors = pj.Autoregressive(eventual, count, persistence)
    mixing = jax.jacfwd(errors.transform)(np.zeros(errors.dimension)).reshape(2 * count, -1)
    one, other = np.meshgrid(*[np.arange(1, count + 1)] * 2)
    in_time = persistence ** np.abs(one - other) - persistence ** (one + other)
    np.testing.assert_allclose(
        mixing @ mixing.T, np.kron(in_time, [[1, 0.6], [0.6, 4]]), atol=1e-12
    )


def recorded(folder, days, labels=None):
    rng, error = np.random.default_rng(0), np.zeros(24 * days)
    for hour in range(1, len(error)):
        error[hour] = 0.8 * error[hour - 1] + 0.6 * rng.normal()
    loads = np.tile(50 + 10 * np.sin(np.arange(24) * np.pi / 12), days) * (1 + 0.05 * error)
    labels = labels or [f"day {hour // 24} {hour % 24:02}:00" for hour in range(len(loads))]
    rows = [f"{label},{load}" for label, load in zip(labels, loads, strict=False)]
    (folder / "record.csv").write_text("\n".join(["time,town", *rows]))
    uncertainty = '[uncertainty]\nhistory = "record.csv"\n[limits]\nexit_min = 38\n'
    return study(folder, LINE + uncertainty, own=('profile = "profile.csv"', ""))


def test_an_hourly_record_gives_the_forecast_and_its_errors(tmp_path):
    fitted = recorded(tmp_path, 400)
    demand = fitted._physics.demand
    np.testing.assert_allclose(
        demand.scale[:, 0], 50 + 10 * np.sin(HOURS[1:] * np.pi / 12), rtol=0.01
    )
    assert demand.persistence == pytest.approx(0.8, abs=0.02)
    spread = 0.05 * np.sqrt(1 - 0.8 ** (2 * HOURS[1:]))
    drawn = fitted.event.distribution.sample(jax.random.key(0), 4096)["load"]
    np.testing.assert_allclose(drawn.std(axis=0)[:, 0], spread, rtol=0.07)
    np.testing.assert_allclose(demand.recorded.rows.std(axis=0)[:, 0], spread, rtol=0.12)
    with pytest.raises(InputError, match="'7:00' follows '5:00'"):
        recorded(tmp_path, 4, [f"{hour}:00" for hour in range(97) if hour != 6])
    with pytest.raises(InputError, match="at least 3 whole days"):
        recorded(tmp_path, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "line_pack"),
    [("gaslib-40-day", (27_770, 29_590)), ("gaslib-582-day", (38_284, 36_489))],
)
def test_a_gaslib_day(shared, name, line_pack):
    state = Study(shared / "studies" / f"{name}.toml").simulate().state
    expected = np.genfromtxt(shared / "expected" / f"{name}.csv", delimiter=",", names=True)
    assert state.hours == tuple(expected["hour"])
    for node, pressure in state.values["pressure"].items():
        np.testing.assert_allclose(pressure, expected[node], atol=0.05)
    np.testing.assert_allclose(state.totals["line_pack"][::24], line_pack, atol=1)


@pytest.mark.slow
def test_the_yamal_pipeline(shared, tmp_path):
    text = (shared / "studies/yamal-day.toml").read_text().replace("yamal-profile", "profile")
    profile = (shared / "studies/yamal-profile.csv").read_text()
    state = study(tmp_path, text + "report_minutes = 24\n", profile).simulate().state
    expected, hours = np.loadtxt(
        shared / "data/transient/yamal-outlet.csv", delimiter=",", skiprows=1
    ).T
    outlet = np.interp(hours, state.hours, state.values["pressure"]["outlet"])
    np.testing.assert_allclose(outlet, expected, atol=0.05)


@pytest.mark.slow
def test_a_schedule_keeps_its_promises_in_another_simulator(tmp_path):
    slow = ("every_hours = 2", "every_hours = 2, max_change_per_hour = 0.04")
    few = "[sampling]\nsamples = 4096\nverify = 8000\n"
    decided = study(tmp_path, LINE + RANDOM + DECIDED + few, slow=slow)
    with warnings.catch_warnings(action="ignore"):
        result = decided.run(audit=False)
    assert result.status == "optimal"
    assert result.verified.value == pytest.approx(0.9, abs=0.015)
    *_, finer = audits = decided._physics.audits(decided._settings)
    assert [each.name for each in audits] == ["friction", "real_gas", "time_step"]
    assert len(finer.question().hours) == 2 * len(result.hours) - 1
    titles = [chart.title for chart in result.charts]
    assert {"The schedule: ratio", "Line pack", "Pressure at town", "Risk by hour"} <= set(titles)
    assert [each for each in titles if each.startswith("Pressure")] == ["Pressure at town"]

    ratio = np.array([1.1, *result.decision.values()])
    assert np.abs(np.diff(ratio)).max() == pytest.approx(2 * 0.04, rel=0.01)
    schedule, minutes = ([0, 2, 4, 6], ratio), np.arange(0, 361, 5) / 60
    grid = {"cell": 10e3, "step": 300.0}

    def day(errors):
        town = np.interp(minutes, HOURS, FORECAST * (1 + 0.1 * errors))
        return replay(decided.network, minutes, town, schedule, **grid)

    line_pack = day(0)[1]
    assert line_pack[-1] > 0.999 * line_pack[0]
    # The days that the study finds hardest to call are those on which the two could disagree.
    event = decided.event
    samples = event.distribution.sample(jax.random.key(1), 256)
    outputs = jax.vmap(lambda sample: event.simulate(result.decision, sample))(samples)
    lowest = outputs[:, :, event.names.index("pressure.town")].min(axis=1)
    for at in np.argsort(np.abs(lowest - 38))[:4]:
        errors = np.append(0, samples["load"][at, :, 0] / 60 - 1) / 0.1
        assert day(errors)[0][:, 3].min() == pytest.approx(float(lowest[at]), abs=0.1)
