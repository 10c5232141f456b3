"""Where Newton's method starts: at the nominal state, linearised. Worked out once, in SciPy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from probjax.gas.stationary.jacobian import Jacobian
from probjax.gas.stationary.loops import Loops

_STEPS = 60
_MOST_INVERTED = 64  # Up to so many loops, a dense inverse is quicker than an elimination.
_MOST_DENSE = 1024  # Entries, up to which one dense product is quicker than a sparse one first.
# A slope is taken at no less than a flow that shrinks by this factor a step, down to that share
# of the largest flow. So the first steps are short, and no matrix is singular.
_SHRINKING, _LEAST_FLOW = 0.3, 1e-7
_DIVERGED, _CONVERGED = 1e6, 1e-13


class Tangent(NamedTuple):
    """The nominal state, as vectors. `matrix` is that of `Start`, row after row."""

    offset: Any
    head: Any
    softness: Any
    slope: Any
    excess: Any
    matrix: Any


class Start:
    """Solves the nominal state with a plain φ·q·|q| on each branch of the core.

    Its `tangent` goes into compiled code as data, so that other loads need no other code.
    """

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
        offset = loop_flow + splu(jacobian).solve(weighted @ base_flow)
        self._loops, self._elimination = loops, system.elimination
        # Here a device is a pipe like any other, which leaves its own unknown at zero.
        self._devices = devices = loops.inlet_paths.shape[0]
        self._is_inverted = loops.count <= _MOST_INVERTED
        self._is_dense = self._is_inverted and loops.count * len(slope) <= _MOST_DENSE
        if self._is_inverted:
            matrix = np.linalg.inv(jacobian.toarray())
            matrix = np.hstack([matrix, matrix @ weighted]) if self._is_dense else matrix
        else:
            slopes = np.concatenate([slope, slope[len(slope) - devices :]])[:, None]
            matrix = system.table(slopes, np.pad(excess, (0, devices))[:, None])
        softness = total / jacobian.diagonal() ** 2
        self.tangent = Tangent(offset, head, softness, slope, excess, matrix.ravel())

    def __call__(self, tangent: Tangent, base_flow: Array, head: Array | None) -> Array:
        """`tangent` has its vectors as columns."""
        loops, gap = self._loops, 0
        if head is not None:
            # A large change of head drives a flow that grows only as its root.
            gap = head - tangent.head
            gap /= jnp.sqrt(1 + jnp.abs(gap) * tangent.softness)
        matrix = tangent.matrix[:, :1]
        if self._is_dense:
            inverse, response = jnp.split(matrix.reshape(loops.count, -1), [loops.count], axis=1)
            step = _product(response, base_flow) + (0 if head is None else _product(inverse, gap))
            return tangent.offset - step
        gap += loops.close(tangent.slope * base_flow, tangent.excess)
        if self._is_inverted:
            return tangent.offset - _product(matrix.reshape(loops.count, -1), gap)
        step = self._elimination.solve(matrix, jnp.pad(gap, ((0, self._devices), (0, 0))))
        return tangent.offset - step[: loops.count]


def _product(matrix: Array, columns: Any) -> Array:
    return jnp.matmul(matrix, columns, precision="highest")
