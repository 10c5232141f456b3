"""The loads of a day: their forecast, and its errors at each full hour."""

import math
import re
from dataclasses import dataclass

import numpy as np

from probjax.formats.history import History
from probjax.gas import Network
from probjax.studies.gas.day.profile import Profile
from probjax.studies.gas.record import FITS, Record
from probjax.studies.gas.uncertainty import Loads
from probjax.studies.question import RecordedRows
from probjax.studies.reading.section import Section
from probjax.uncertainty.autoregressive import Autoregressive, persistence_of
from probjax.uncertainty.distribution import Distribution
from probjax.uncertainty.empirical import Empirical

_DAY, _FEWEST_DAYS = 24, 3
_CLOCK = re.compile(r"(\d+)(:\d\d){0,2}$")


@dataclass(frozen=True)
class Demand:
    """A sample has a row for each of `hours` after hour 0, and a column for each of `nodes`.

    The error of the forecast is `scale` times the sample's distance from the `centre`, in kg/s.

    Attributes:
        nominal: kg/s at each node of the network, on which the `profile` has its factors.
        persistence: The correlation of an error with that of the hour before.
        recorded: The errors of each recorded day, as samples.
    """

    nominal: np.ndarray
    profile: Profile
    nodes: tuple[str, ...]
    hours: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    distribution: Distribution | None = None
    persistence: float = 0.0
    recorded: RecordedRows | None = None


def read_demand(
    table: Section, loads: Loads, network: Network, profile: Profile, has_profile: bool, end: float
) -> Demand:
    """`loads` is what the same `[uncertainty]` means without time."""
    hours, at = np.arange(math.ceil(end) + 1.0), network.node_index(loads.nodes)
    if loads.record is not None:
        return _fitted(table, loads.record, network, profile if has_profile else None, hours)
    scale, distribution, persistence = profile.at(hours[1:])[:, at], None, 0.0
    if loads.distribution is not None:
        memory = table.number("correlation_hours", least=0, most=1e6, unit="h")
        persistence = math.exp(-1 / memory) if memory else 0.0
        distribution = Autoregressive(loads.distribution, len(scale), persistence)
    elif "correlation_hours" in table:
        raise table.error("correlation_hours", "No load varies. Also give relative_std or std.")
    return Demand(
        network.load, profile, loads.nodes, hours, loads.mean, scale, distribution, persistence
    )


def _fitted(
    table: Section, record: Record, network: Network, profile: Profile | None, hours: np.ndarray
) -> Demand:
    """An error is a share of the mean at its hour of the day. The means are a forecast."""
    for key in filter(table.__contains__, ("correlation_hours", "day_ahead")):
        raise table.error(key, "An hourly history decides this. Remove the key.")
    history, count = record.history, len(hours) - 1
    _check_hourly(table, history, count)
    days = history.loads.reshape(-1, _DAY, len(history.nodes))
    mean, at, nominal = days.mean(axis=0), network.node_index(history.nodes), network.load
    shares = np.divide(days, mean, np.ones_like(days), where=mean != 0).reshape(history.loads.shape)
    if np.ptp(shares, axis=0).max() < 1e-12:
        raise table.error("history", "All its days are the same. Give days that differ.")
    if profile is None:
        # Any nominal load that is not zero would do, as the factors make up for it.
        nominal[at] = np.where(nominal[at] == 0, 1.0, nominal[at])
        profile = Profile(hours, np.ones((len(hours), len(nominal))))
        profile.factors[:, at] = mean[hours.astype(int) % _DAY] / nominal[at]
    persistence = persistence_of(shares)
    # A run knows the loads of hour 0, so the part of an error that lingers from then is no error.
    lingering = persistence ** hours[1:, None]
    firsts = range(0, len(shares) - count, _DAY)
    runs = np.array([shares[k + 1 : k + 1 + count] - lingering * (shares[k] - 1) for k in firsts])
    with table.about("model"):
        if record.model == "empirical":
            distribution = Empirical(runs := runs.reshape(len(runs), -1))
        else:
            distribution = Autoregressive(FITS[record.model](shares), count, persistence)
    scale = (nominal * profile.at(hours[1:]))[:, at]
    recorded = RecordedRows(runs, [history.labels[k] for k in firsts])
    centre = np.ones(len(at))
    return Demand(
        nominal, profile, history.nodes, hours, centre, scale, distribution, persistence, recorded
    )


def _check_hourly(table: Section, history: History, hours: int) -> None:
    rows, least = len(history.loads), _DAY * (_FEWEST_DAYS + (hours - 1) // _DAY)
    clock = [_CLOCK.search(label) for label in history.labels]
    steps = np.diff([int(each[1]) for each in clock if each]) if all(clock) else np.ones(0)
    for row in np.flatnonzero(steps % _DAY != 1)[:1]:
        raise table.error(
            "history",
            f"{history.labels[row + 1]!r} follows {history.labels[row]!r}. A study in time needs "
            "one row an hour, in order and without gaps.",
        )
    if rows % _DAY or rows < least:
        raise table.error(
            "history",
            f"It has {rows:,} rows. Give one row an hour for at least {least // _DAY} whole days, "
            "beginning at the hour of the day at which the run begins.",
        )
