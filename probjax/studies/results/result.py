"""The results of a study, which show and save themselves."""

from typing import Any

from probjax.display import as_html, as_text
from probjax.formats.text import FilePath
from probjax.studies.results import files, frames
from probjax.studies.results.records import RunRecord, SimulationRecord
from probjax.studies.results.summary import summary


class _Shown:
    def to_json(self: Any) -> str:
        """The text of the result file."""
        return files.to_json(self)

    def save(self: Any, path: FilePath) -> None:
        """Write a `.json` or `.csv` file, whole or not at all."""
        files.save(self, path)

    def to_frame(self: Any, part: str | None = None) -> Any:
        """A pandas frame, in the units of the JSON. Without a `part`, it has the rows of the CSV.

        Args:
            part: A quantity of the state, such as "pressure"; or, of a run, "decision", "limits",
                "drivers", "audit", "conflicts" or "costs".
        """
        return frames.to_frame(self, part)

    def __repr__(self: Any) -> str:
        return as_text(summary(self))

    def _repr_html_(self: Any) -> str:
        return as_html(summary(self))


class Simulation(_Shown, SimulationRecord):
    """The result of `Study.simulate`. It has `to_json()`, `to_frame(part)` and `save(path)`.

    Attributes:
        physics: "gas" or "water".
        state: Its `values` has each quantity by name, in its `units`.
        success: Whether there is a state.
    """


class Result(_Shown, RunRecord):
    """The result of `Study.run`. It has `to_json()`, `to_frame(part)` and `save(path)`.

    Attributes:
        physics: "gas" or "water".
        status: "optimal", "infeasible", "max_steps" or "stalled"; without variables, "evaluated".
        decision: By variable. Without success, it is the last one reached.
        objective: Its value there.
        verified: The count on fresh samples: `value`, `lower`, `upper`, `samples`, `undefined`.
        audit: The same count under each stricter assumption: `name`, `value`, `lower`, `upper`, and
            whether it `warns`. None if the audit was left out.
        estimate: Only without `[optimize]`.
        backtest: Only with a record.
        limits: All of them, the riskiest first.
        conflicts: Of an infeasible run, the limits that cannot be met together.
        hours: The times at which the limits apply, if there are any.
        over_time: Whether they count "always", at "each" time by itself, or on "average".
        drivers: The inputs that drive the risk, the strongest first.
        description: The model, the uncertainty and the limits, in words.
        costs: With `levels`, the optimum for each.
        charts: Further pictures as plain data, for `plot.chart`.
        state: At the decision, with the uncertain inputs at their means.
        success: Whether the status is "optimal" or "evaluated".
        risk: For each node that has a limit, the share of samples that break one there.
    """


def read_result(path: FilePath) -> Result | Simulation:
    """Read a JSON result of this or an earlier version of probjax."""
    return files.read(path, {"run": Result, "simulate": Simulation})
