import numpy as np
import pytest

from probjax.gas import Arc, Network, Node
from probjax.studies.gas.lineup import with_stations
from probjax.studies.gas.operating_point import find_operating_point

LAWS = {"compressibility": 1.0, "friction": "nikuradse"}


def grid(outlet_max=np.inf):
    """An entry of 50 bar at most feeds a plant that needs 60, and a town that bears 4."""
    nodes = [
        Node("entry", "entry", -11, pressure_min=40, pressure_max=50),
        Node("hub", pressure_max=80),
        Node("plant", "exit", 10, pressure_min=60, pressure_max=80),
        Node("gate", pressure_max=4),
        Node("town", "exit", 1, pressure_min=3, pressure_max=4),
    ]
    arcs = [
        Arc("cs", "entry", "hub", "compressor", outlet_pressure_max=outlet_max),
        Arc("bypass", "entry", "hub", "valve"),
        Arc("main", "hub", "plant", resistance=5),
        Arc("reg", "hub", "gate", "control_valve"),
        Arc("spare", "hub", "gate", "control_valve"),
        Arc("street", "gate", "town", resistance=2),
    ]
    return Network(nodes, arcs)


def test_what_would_lead_round_a_station_is_closed():
    closed, variables = with_stations(grid(), [], [])
    assert set(closed) == {"bypass", "spare"}
    assert [each.name for each in variables] == [
        "pressure.entry",
        "ratio.cs",
        "outlet_pressure.reg",
    ]


def test_a_point_within_all_limits_is_found():
    point = find_operating_point(grid(), LAWS, {})
    entry, ratio = point.settings["pressure"]["entry"], point.settings["ratio"]["cs"]
    gate = point.settings["outlet_pressure"]["reg"]
    assert (point.conflicts, point.has_reserve) == ((), True)
    assert 40 <= entry <= 50
    assert np.sqrt(60**2 + 5 * 10.6**2) <= entry * ratio <= 80
    assert np.sqrt(3**2 + 2 * 1.06**2) <= gate <= 4


@pytest.mark.slow
def test_where_there_is_none_the_conflict_is_named_and_measured():
    point = find_operating_point(grid(outlet_max=62), LAWS, {})
    short = {(each.name, each.quantity): each.shortfall for each in point.conflicts}
    assert short.keys() == {("cs", "outlet_pressure"), ("plant", "pressure")}
    # Widened by just these amounts, the two limits meet.
    outlet, plant = 62 + short["cs", "outlet_pressure"], 60 - short["plant", "pressure"]
    assert outlet**2 - plant**2 == pytest.approx(5 * 10**2)
