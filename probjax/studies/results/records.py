"""What a study gives: plain numbers and names, with all that a report needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from probjax.studies.results.charts import Chart
from probjax.studies.results.layout import Layout

# Whatever JSON can hold.
Plain = Annotated[Any, "plain"]


@dataclass(frozen=True)
class Variable:
    """One number to decide, named `kind.target`: "ratio.station_1"."""

    name: str
    min: float
    max: float
    start: float
    weight: float = 1.0
    unit: str = ""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def target(self) -> str:
        return self.name.partition(".")[2]


@dataclass(frozen=True)
class NominalState:
    """A network's state without uncertainty.

    Attributes:
        values: For each quantity, a number for each node or arc, or a list with one for each of
            `hours`. A value that does not exist is NaN.
        units: For each quantity, and each of `totals`.
        hours: The times, if there are any.
        status: "ok", or why there is no state.
        mapped: The quantities that every node has, the most telling first.
        details: Further plain data by topic: for each name, one value or a mapping of values.
        detail_units: For a topic, the unit of each key of those mappings.
        totals: Quantities of the whole network, with a number for each of `hours`.
    """

    values: Mapping[str, Mapping[str, Any]]
    units: Mapping[str, str]
    hours: tuple[float, ...] | None = None
    status: str = "ok"
    mapped: tuple[str, ...] = ()
    details: Mapping[str, Plain] = field(default_factory=dict)
    detail_units: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    totals: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class OwnUnit:
    """A unit that the study's author uses. One of it is `factor` of probjax's."""

    symbol: str
    factor: float
    gauge: bool = False


@dataclass(frozen=True)
class Provenance:
    """What it takes to get a result again.

    Attributes:
        study: The name of the study file.
        inputs: The SHA-256 hash of each file that was read, by its path from the study.
        versions: Of Python and the packages that computed it.
        precision: "float64" or "float32".
        seed: Of all samples. This and the rest are None for a simulation.
        estimator: The one that the optimiser used.
        samples: How many it used.
        points: Their kind.
    """

    study: str
    inputs: Mapping[str, str]
    versions: Mapping[str, str]
    precision: str
    seed: int | None = None
    estimator: str | None = None
    samples: int | None = None
    points: str | None = None


@dataclass(frozen=True)
class Verified:
    """The share of fresh samples that kept all limits, with its exact 95 % interval.

    `undefined` samples had no state; they count as failures. Where each time has its own
    probability, this is the lowest. With the estimator "importance" the samples are weighted, and
    the interval is the normal approximation.
    """

    value: float
    lower: float
    upper: float
    samples: int
    undefined: int


@dataclass(frozen=True)
class Audited:
    """The same count under a stricter `assumption`, with its 95 % interval.

    It `warns` if that interval lies wholly below the verified one, and the risk is a fifth larger.
    `detail` says what lies behind the count.
    """

    name: str
    value: float
    lower: float
    upper: float
    samples: int
    assumption: str
    warns: bool
    detail: str = ""


@dataclass(frozen=True)
class Estimated:
    """The probability by the study's estimator, with its standard error."""

    value: float
    stderr: float


@dataclass(frozen=True)
class Limit:
    """One limit on the `quantity` at one node or arc, and how it fares.

    Attributes:
        element: "node", "arc", or "network" for a quantity of the whole.
        side: "lower" or "upper".
        limit: Its value, in `unit`.
        risk: The share of the verification's samples that break it; over time, at its worst `hour`.
        binding: Whether relaxing it would help: it decides at least 5 % of the samples that only
            just hold or fail, and the level decides the optimum; or a quantity that does not vary
            meets it exactly.
        quantiles: The quantity's 5 %, 50 % and 95 % quantiles, at that hour.
        risk_by_hour: The risk at each of `Result.hours`, unless it is 0 throughout.
    """

    name: str
    element: str
    quantity: str
    unit: str
    side: str
    limit: float
    risk: float
    binding: bool
    quantiles: tuple[float, ...]
    hour: float | None = None
    risk_by_hour: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Conflict:
    """One of the limits that cannot be met together.

    Attributes:
        element: "node", "arc", or "network" for a quantity of the whole.
        side: "lower" or "upper".
        limit: In `unit`, as are the `value` at the decision that comes closest, and the
            `shortfall` by which that misses the limit.
    """

    name: str
    element: str
    quantity: str
    unit: str
    side: str
    limit: float
    value: float
    shortfall: float


@dataclass(frozen=True)
class Driver:
    """An uncertain input's part in the worst samples.

    Attributes:
        share: Of the margin that these samples lose, the part that this input takes.
        shift: How far above its mean it lies there, in standard deviations. A scenario has none.
    """

    name: str
    share: float
    shift: float | None


@dataclass(frozen=True)
class Backtest:
    """On how many of the recorded `rows` the decision would have `held`.

    Attributes:
        value: That share, in the exact 95 % interval from `lower` to `upper`.
        agrees: Whether the record bears out the probability that the fitted model gives.
        failed: The labels of the other rows.
    """

    rows: int
    held: int
    value: float
    lower: float
    upper: float
    agrees: bool
    failed: tuple[str, ...]


@dataclass(frozen=True)
class Cost:
    """The optimum for one `level`, and its count on fresh samples."""

    level: float
    status: str
    objective: float
    decision: Mapping[str, float]
    verified: Verified

    @property
    def success(self) -> bool:
        return self.status == "optimal"


@dataclass(frozen=True)
class Optimization:
    """What was asked of the optimiser, and how it ended.

    Attributes:
        objective: What the objective is, in `unit`.
        multiplier: How much worse the optimum gets for each unit of level.
        kkt: The residuals of the optimality conditions.
        history: The objective and the largest violation at each step.
    """

    level: float
    objective: str
    unit: str
    maximize: bool
    variables: tuple[Variable, ...]
    steps: int
    multiplier: float
    kkt: Mapping[str, float]
    history: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, repr=False)
class SimulationRecord:
    """The fields of a `Simulation`."""

    physics: str
    state: NominalState
    warnings: tuple[str, ...]
    provenance: Provenance
    network: Layout
    own_units: Mapping[str, OwnUnit] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        return self.state.status == "ok"


@dataclass(frozen=True, repr=False, kw_only=True)
class RunRecord:
    """The fields of a `Result`."""

    physics: str
    status: str
    decision: Mapping[str, float] = field(default_factory=dict)
    objective: float | None = None
    verified: Verified
    audit: tuple[Audited, ...] | None = None
    estimate: Estimated | None = None
    backtest: Backtest | None = None
    warnings: tuple[str, ...] = ()
    optimization: Optimization | None = None
    provenance: Provenance
    limits: tuple[Limit, ...]
    conflicts: tuple[Conflict, ...] = ()
    hours: tuple[float, ...] | None = None
    over_time: str = "always"
    drivers: tuple[Driver, ...]
    description: Mapping[str, str] = field(default_factory=dict)
    costs: tuple[Cost, ...] = ()
    charts: tuple[Chart, ...] = ()
    own_units: Mapping[str, OwnUnit] = field(default_factory=dict)
    state: NominalState
    network: Layout

    @property
    def success(self) -> bool:
        return self.status in ("optimal", "evaluated")

    @property
    def risk(self) -> dict[str, float]:
        risk: dict[str, float] = {}
        for limit in self.limits:
            if limit.element == "node":
                risk[limit.name] = min(risk.get(limit.name, 0.0) + limit.risk, 1.0)
        return risk


AnyRecord = RunRecord | SimulationRecord
