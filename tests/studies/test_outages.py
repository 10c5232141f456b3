from statistics import NormalDist

import numpy as np
import pytest

from probjax import InputError
from tests.studies.small import optimize, study
from tests.studies.test_gas_studies import limits, outputs

GRID = """format = 2
[gas]
nodes = [
    { name = "west", pressure = 50 },
    { name = "east", pressure = 52 },
    { name = "well", load = -2 },
    { name = "hub" },
    { name = "raised" },
    { name = "town", load = 10, pressure_min = 40 },
]
pipes = [
    { from = "west", to = "hub", resistance = 1 },
    { from = "east", to = "hub", resistance = 4 },
    { from = "well", to = "hub", resistance = 1 },
    { name = "cs", from = "hub", to = "raised", kind = "compressor", SETTING },
    { from = "raised", to = "town", resistance = 3 },
]
[limits.inlet_pressure_min]
cs = 49.8
[uncertainty.outage]
"""


@pytest.mark.parametrize("setting", ["ratio = 1.2", "outlet_pressure = 60"])
def test_what_is_out_does_nothing(tmp_path, setting):
    loaded = study(tmp_path, GRID.replace("SETTING", setting), "east = 0.1\nwell = 0.1\ncs = 0.1")
    hub = np.sqrt(50**2 - 10**2)
    found = outputs(loaded, None, outage=[1, 1, 1])
    assert found["pressure.town"] == pytest.approx(np.sqrt(hub**2 - 300))
    assert found["pressure.east"] == pytest.approx(hub)
    assert found["inlet_pressure.cs"] > limits(loaded)["inlet_pressure.cs"][0] > hub
    hub = np.sqrt(50**2 - 8**2)
    found = outputs(loaded, None, outage=[1, 0, 0])
    assert found["pressure.raised"] == pytest.approx(60 if "60" in setting else 1.2 * hub)
    assert found["inlet_pressure.cs"] == pytest.approx(hub)


def test_without_any_entry_there_is_no_state(tmp_path):
    loaded = study(tmp_path, GRID.replace("SETTING", "ratio = 1"), "east = 0.1\nwest = 0.1")
    assert np.isnan(outputs(loaded, None, outage=[1, 1])["pressure.town"])


@pytest.mark.slow
def test_an_optimum_covers_an_outage_as_far_as_its_level_asks(tmp_path):
    """The station is out on 20 % of days, so at 0.9 half of those must hold without it."""
    network = """format = 2
    [gas]
    nodes = [{name="in", pressure=50}, {name="a"}, {name="out", load=10, pressure_min=40}]
    pipes = [
        {name="cs", from="in", to="a", kind="compressor", ratio=1.5},
        {from="a", to="out", resistance=4},
    ]
    [uncertainty]
    std = 1
    outage.cs = 0.2
    """
    result = study(tmp_path, network, optimize(("pressure.in", 30, 60))).run()
    assert result.objective == pytest.approx(np.hypot(40, 2 * NormalDist(10).median), abs=0.04)
    assert result.verified.value == pytest.approx(0.9, abs=0.005)
    assert [each.name for each in result.limits if each.binding] == ["out"]


@pytest.mark.parametrize(
    ("setting", "keys", "message"),
    [
        ("ratio = 1.2", "town = 0.1", "Unknown compressor or entry 'town'"),
        ("ratio = 1.2", "cs = 5", "probability below 1"),
        ("flow_max = 99", "cs = 0.1", "bypassed anyway"),
    ],
)
def test_bad_outages(tmp_path, setting, keys, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, GRID.replace("SETTING", setting), keys)
