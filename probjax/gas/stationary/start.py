"""Where Newton's method starts: at the nominal state, linearised. Worked out once, in SciPy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from probjax.gas.sparse.operators import Operator
from probjax.gas.stationary.jacobian import Jacobian
from probjax.gas.stationary.loops import Loops

_STEPS = 60
_MOST_INVERTED = 64  # Up to so many loops, a dense inverse is quicker than an elimination.
# A slope is taken at no less than a flow that shrinks by this factor a step, down to that share
# of the largest flow. So the first steps are short, and no matrix is singular.
_SHRINKING, _LEAST_FLOW = 0.3, 1e-7
_DIVERGED, _CONVERGED = 1e6, 1e-13


class Start:
    """Solves the nominal state with a plain φ·q·|q| on each branch of the core."""

    def __init__(
        self,
        loops: Loops,
        system: Jacobian,
        resistance: np.ndarray,
        base_flow: np.ndarray,
        head: Any,
        excess: Any,
    ) -> None:
        flows, closure = loops.C.T, loops.E + sp.diags_array(excess) @ loops.F
        total = abs(loops.C) @ resistance
        scale = max(np.abs(base_flow).max(), np.sqrt(np.abs(head) / total).max())
        loop_flow, flow = np.zeros(loops.count), base_flow

        def linearise(slope: np.ndarray) -> tuple[Any, Any]:
            weighted = closure @ sp.diags_array(slope)
            return weighted, sp.csc_array(weighted @ flows)

        for number in range(_STEPS if scale else 0):
            residual = head + closure @ (resistance * flow * np.abs(flow))
            least = scale * max(_SHRINKING**number, _LEAST_FLOW)
            _, jacobian = linearise(2 * resistance * np.maximum(np.abs(flow), least))
            step = splu(jacobian).solve(residual)
            if not np.abs(loop_flow - step).max() < _DIVERGED * scale:
                break
            loop_flow -= step
            flow = base_flow + flows @ loop_flow
            if np.abs(step).max() < _CONVERGED * scale:
                break

        self.largest_flow = float(np.abs(flow).max())
        # Where nothing flows, √φ shares a new load as parallel pipes would.
        idle = 1e-6 * (self.largest_flow or 1.0) * np.sqrt(resistance * np.median(resistance))
        slope = 2 * resistance * np.abs(flow) + idle
        weighted, jacobian = linearise(slope)
        self._offset = loop_flow + splu(jacobian).solve(weighted @ base_flow)
        self._head, self._softness = head, total / jacobian.diagonal() ** 2
        # Here a device is a pipe like any other, which leaves its own unknown at zero.
        self._devices = devices = loops.inlet_paths.shape[0]
        slopes = np.concatenate([slope, slope[len(slope) - devices :]])[:, None]
        self._table = system.table(slopes, np.pad(excess, (0, devices))[:, None])[:, 0]
        self._elimination = system.elimination
        self._inverse, self._response = None, Operator([weighted])
        if loops.count <= _MOST_INVERTED:
            inverse = np.linalg.inv(jacobian.toarray())
            self._inverse, self._response = Operator([inverse]), Operator([inverse, weighted])

    def __call__(self, base_flow: Array, head: Array | None) -> Array:
        def column(values: np.ndarray) -> Array:
            return jnp.asarray(values[:, None], base_flow.dtype)

        step = self._response @ base_flow
        if head is not None:
            # A large change of head drives a flow that grows only as its root.
            change = head - column(self._head)
            change /= jnp.sqrt(1 + jnp.abs(change) * column(self._softness))
            step += change if self._inverse is None else self._inverse @ change
        if self._inverse is None:
            padded = jnp.pad(step, ((0, self._devices), (0, 0)))
            step = self._elimination.solve(column(self._table), padded)[: len(step)]
        return column(self._offset) - step
