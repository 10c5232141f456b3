"""The paper's kernel density estimator, with one erf factor for each output."""

from typing import ClassVar, Literal, get_args

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, PyTree

from probjax.arrays import concrete, floats
from probjax.errors import InputError, unknown
from probjax.estimators.blocks import Index
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate, Scores, average
from probjax.estimators.estimator import Estimator, kernel_cdf
from probjax.estimators.spread import Spread, measure_spread
from probjax.estimators.traced_event import Limits, Outputs, is_defined
from probjax.uncertainty.points import PointKind

Rule = Literal["multivariate", "univariate"]

# Further from every limit than this many bandwidths, a sample's slope is lost in rounding.
_REACH = 8.5


class KDE(Estimator):
    """The paper's product kernel. Its bias grows quickly with the number of outputs.

    Args:
        samples: How many (N).
        bandwidth: `"multivariate"`: σ·(4/((n + 2)·N))^(1/(n + 4)), for n outputs that vary.
            `"univariate"`: 1.06·σ·N^(-1/5). Or the bandwidth (h) itself, in the outputs' units:
            a number, or one for each output.
        points: `"random"`, `"sobol"` (scrambled) or `"antithetic"`.
    """

    # None for a rule. Which rule is a number too, so that both share their compiled code.
    bandwidth: Array | None
    is_univariate: Array

    has_kinks: ClassVar[bool] = False
    smooths_extremes: ClassVar[bool] = True
    has_kernel: ClassVar[bool] = True
    has_product_kernel: ClassVar[bool] = True

    def __init__(
        self,
        samples: int,
        bandwidth: Rule | ArrayLike = "multivariate",
        *,
        points: PointKind = "random",
    ) -> None:
        super().__init__(samples, points=points)
        if isinstance(bandwidth, str) and bandwidth not in get_args(Rule):
            raise unknown("bandwidth rule", bandwidth, get_args(Rule))
        self.bandwidth = None if isinstance(bandwidth, str) else positive_bandwidth(bandwidth)
        self.is_univariate = floats(isinstance(bandwidth, str) and bandwidth == "univariate")

    def prepare_once(self, draws: Draws, x: PyTree) -> Draws:
        """A rule's bandwidth takes a pass of its own over all samples, so the outputs are kept."""
        keeps = self.bandwidth is None and draws.blocks.mesh is None
        return draws.with_outputs(x) if keeps else draws

    def spread(self, draws: Draws, x: PyTree) -> Spread:
        if self.bandwidth is None:
            return measure_spread(draws, x)
        return super().spread(draws, x)

    def widths(self, spread: Spread) -> Float[Array, "group output"]:
        """The bandwidth of each output."""
        if self.bandwidth is not None:
            given = self.bandwidth.ravel()
            if spread.std.size % given.size:
                raise InputError(
                    f"{given.size} bandwidths do not fit {spread.std.size} outputs. "
                    "Give a number, or one bandwidth for each output."
                )
            return jnp.resize(given, spread.std.shape)
        varying = jnp.sum(~spread.fixed, axis=1, keepdims=True, dtype=spread.std.dtype)
        multivariate = (4 / ((varying + 2) * self.samples)) ** (1 / (varying + 4))
        return jnp.where(self.is_univariate, 1.06 * self.samples**-0.2, multivariate) * spread.std

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        return average(_product_kernel, draws, x, (limits, self.widths(spread), spread.fixed))

    def kernels(
        self, outputs: Outputs, limits: Limits, spread: Spread, at: Float[Array, "at output"]
    ) -> Float[Array, "at block"]:
        """Each sample's share of the joint density of the outputs."""
        width = self.widths(spread)[..., None]
        density = jnp.prod(norm.pdf((at[..., None] - outputs) / width) / width, axis=1)
        has_none = spread.fixed.any() & (self.bandwidth is None)
        return jnp.where(has_none, jnp.nan, density)


def positive_bandwidth(bandwidth: ArrayLike) -> Array:
    array = floats(bandwidth, "bandwidth")
    known = concrete(array)
    if known is not None and not (known.size and ((known > 0) & (known < float("inf"))).all()):
        raise InputError(f"The bandwidth is {known}. Give positive, finite numbers.")
    return array


def _product_kernel(
    draws: Draws, x: PyTree, parameters: tuple[Limits, Array, Array], index: Index
) -> Scores:
    limits, widths, fixed = parameters
    outputs = draws.outputs(x, index)
    defined = is_defined(outputs)
    above, below = (
        jnp.clip(side, -40, 40) for side in limits.without(fixed).kernel_margins(outputs, widths)
    )
    # Crossed limits make a factor negative, and two such would make a positive product.
    factors = jnp.maximum(kernel_cdf(below) - kernel_cdf(-above), 0)
    possible = (limits.hold(outputs) | ~fixed[..., None]).all(axis=1) & defined[None]
    near = jnp.abs(jnp.minimum(above, below).min(axis=1)) < _REACH
    return Scores(
        jnp.where(possible, factors.prod(axis=1), 0), (near & possible).any(axis=0), ~defined
    )
