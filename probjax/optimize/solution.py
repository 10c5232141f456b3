"""What `minimize` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from probjax import display
from probjax.arrays import concrete
from probjax.errors import unknown

RUNNING = -1
OPTIMAL, INFEASIBLE, MAX_STEPS, STALLED, UNBOUNDED, IMPRECISE = range(6)
_NAMES = ("optimal", "infeasible", "max_steps", "stalled", "unbounded", "imprecise")


class Status(eqx.Module):
    """How a solve ended. It prints as its name, and compares with one, under `jit` too.

    - `"optimal"`: the KKT conditions hold, to the precision that the samples allow. With the
      default estimator, fresh samples have also confirmed the level.
    - `"infeasible"`: no nearby decision comes closer to meeting the constraints.
    - `"max_steps"`: the steps ran out.
    - `"stalled"`: no step helps, yet the KKT conditions fail. Look for a jump, a kink or NaN.
    - `"unbounded"`: the objective keeps falling on decisions that meet the constraints.
    - `"imprecise"`: the search converged, but its samples cannot vouch for the level.
    """

    code: Int[Array, ""]

    def __eq__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, Status):
            return self.code == other.code
        if other not in _NAMES:
            raise unknown("status", other, _NAMES)
        return self.code == _NAMES.index(other)

    def __ne__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return jnp.logical_not(self == other)

    def __str__(self) -> str:
        code = concrete(self.code)
        return "traced" if code is None else str(np.array(_NAMES)[code])

    def __repr__(self) -> str:
        return f"Status({self})"


class KKT(eqx.Module):
    """The largest residual of each condition, with chance constraints as level - P <= 0.

    Attributes:
        stationarity: Of the Lagrangian's gradient, in the variables that no bound holds.
        feasibility: Of the constraints.
        complementarity: Of multiplier times constraint.
    """

    stationarity: Float[Array, ""]
    feasibility: Float[Array, ""]
    complementarity: Float[Array, ""]


class Solution(eqx.Module):
    """The result of `minimize`.

    Attributes:
        x: The decision, shaped like the start. Without success it is the last one reached.
        objective: The objective there.
        status: How the solve ended.
        multipliers: One for each chance constraint (μ; one a time with `over_time="each"`) and for
            each entry of an ordinary one, in the order given. That of a chance constraint is the
            cost of reliability, d(objective)/d(level). That of an ordinary one is positive at its
            upper limit and negative at its lower one.
        kkt: The residuals of the optimality conditions.
        steps: How often the constraints were evaluated.
        history: For each evaluation, the objective and the largest violation at the decision then
            held; NaN after the last.
    """

    x: PyTree
    objective: Float[Array, ""]
    status: Status
    multipliers: Float[Array, " constraints"]
    kkt: KKT
    steps: Int[Array, ""]
    history: Float[Array, "max_steps 2"]

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the status is `"optimal"`."""
        return self.status == "optimal"

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status}, objective={self.objective}, x={self.x}, "
            f"multipliers={self.multipliers}, steps={self.steps})"
        )

    def _repr_html_(self) -> str:
        rows = [("status", str(self.status)), ("objective", display.number(self.objective))]
        rows += [("multipliers", display.number(self.multipliers, 4)), ("steps", str(self.steps))]
        decision = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "x", display.number(leaf))
            for path, leaf in jax.tree.leaves_with_path(eqx.filter(self.x, eqx.is_inexact_array))
        ]
        table = display.Table(("decision", "value"), display.first(decision, 30), "<>")
        return display.as_html([display.Table(None, rows, "<<"), table])
