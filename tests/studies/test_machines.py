"""GasLib-40's station 6, against the formulas of GasLib's documentation in plain NumPy."""

import re

import jax
import numpy as np
import pytest

from probjax import InputError
from tests.studies.small import GAS, optimize, study
from tests.studies.test_gas_studies import limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STATION = "compressorStation_6"


@pytest.fixture
def grid(shared, tmp_path):
    stem = (shared / "data/gaslib/GasLib-40").as_posix()
    files = f'network = "{stem}.net"\nnomination = "{stem}.scn"\nstations = "{stem}.cs"'
    laws = 'compressibility = 0.88\nfriction = "nikuradse"\npressure.source_1 = 62.5'
    return lambda *more: study(tmp_path, "format = 2\n[gas]", files, laws, *more)


def coefficients(shared, name, count):
    text = (shared / "data/gaslib/GasLib-40.cs").read_text().partition(f'id="{STATION}"')[2]
    pattern = r'<{}_coeff_{} value="([^"]+)"'
    return np.array([float(re.search(pattern.format(name, k + 1), text)[1]) for k in range(count)])


def by_hand(shared, network, state, ratio):
    """The speed, and the fuel in kW."""
    gas, arc = network.gas, network.arcs[network.arc_index(STATION)]
    work = 0.88 * 8314.462618 / gas.molar_mass * gas.temperature
    flow, exponent = state["flow"][STATION], 1 - 1 / gas.isentropic_exponent
    volume = (flow * work / (state["pressure"][arc.start] * 1e5)) ** np.arange(3)
    head = work * (ratio**exponent - 1) / exponent / 1000
    isoline = volume @ coefficients(shared, "n_isoline", 9).reshape(3, 3)
    (speed,) = (n for n in np.roots((isoline - [head, 0, 0])[::-1]) if 2000 < n < 15_000)
    efficiency = (
        volume @ coefficients(shared, "eta_ad_isoline", 9).reshape(3, 3) @ speed ** np.arange(3)
    )
    power = flow * head / efficiency
    return speed, coefficients(shared, "energy_rate_fun", 3) @ power ** np.arange(3)


def test_simulate_gives_the_machines(shared, grid):
    loaded = grid(f"ratio.{STATION} = 1.13")
    state = loaded.simulate().state
    ((machine,), (configuration,)) = (
        state.details["machines"].values(),
        state.details["configurations"],
    )
    assert (set(machine), configuration) == ({"speed", "efficiency", "power", "fuel"}, STATION)
    expected = by_hand(shared, loaded.network, state.values, 1.13)
    assert (machine["speed"], machine["fuel"]) == pytest.approx(expected, rel=1e-6)


def test_only_a_running_station_is_held_to_its_map(grid):
    loaded = grid("[uncertainty]\nrelative_std = 0.02", optimize((f"ratio.{STATION}", 1, 1.5)))
    for ratio, count in ((1.0, 0), (1.01, 4)):
        found = limits(loaded, {f"ratio.{STATION}": ratio})
        assert sum(np.isfinite(each).any() for name, each in found.items() if "/" in name) == count


@pytest.mark.slow
def test_least_fuel_runs_one_station_inside_its_map(shared, grid):
    goal = optimize(
        ("ratio.compressorStation_1", 1, 1.5), (f"ratio.{STATION}", 1, 1.5), objective="fuel"
    )
    loaded = grid(
        "[uncertainty]\nrelative_std = 0.02\ncorrelation = 0.3\n[limits]\nexit_min = 15",
        goal + "[sampling]\nsamples = 2048\nverify = 20000",
    )
    result = loaded.run(audit=False)
    idle, ratio = result.decision.values()
    assert (result.status, idle) == ("optimal", 1)
    assert result.verified.value == pytest.approx(0.9, abs=0.015)
    _, fuel = by_hand(shared, loaded.network, result.state.values, ratio)
    assert result.objective == pytest.approx(fuel / 1000, rel=1e-6)
    (chart,) = result.charts
    clouds = [each for each in chart.series if each.style == "points"]
    assert clouds[0].label.startswith("within its limits")
    assert len(clouds[0].x) > 0.85 * sum(len(each.x) for each in clouds)


def test_bad_machines(grid, tmp_path):
    with pytest.raises(InputError, match=r"configuration of .*'best'"):
        grid(f'ratio.{STATION} = 1.1\nconfiguration.{STATION} = "best"')
    with pytest.raises(InputError, match="Give `stations`"):
        study(tmp_path, GAS, "ambient_temperature = 300")
    with pytest.raises(InputError, match="Fuel needs machines"):
        study(tmp_path, GAS, optimize(("pressure.in", 50, 60), objective="fuel"))


@pytest.mark.slow
def test_a_steady_day_burns_the_fuel_of_its_one_state(shared, grid):
    decided = optimize((f"ratio.{STATION}", 1.1, 1.5), objective="fuel")
    state = grid(f"ratio.{STATION} = 1.13").simulate().state
    day = grid(
        "time.hours = 2", "[uncertainty]\nrelative_std = 0.02\ncorrelation_hours = 1", decided
    )
    fuel = jax.jit(day._question(day._settings).objective.function)(np.array([1.13]))
    assert 1000 * fuel == pytest.approx(
        by_hand(shared, day.network, state.values, 1.13)[1], rel=1e-6
    )
