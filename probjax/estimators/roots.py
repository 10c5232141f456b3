"""Many bracketed roots at once, by Chandrupatla's method. No member can spoil another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_MOST_STEPS = 100


class Bracket(NamedTuple):
    """The function is negative at `outside`, and at least 0 at `inside`. Values may be infinite."""

    outside: Array
    inside: Array
    outside_value: Array
    inside_value: Array


def refine(
    function: Callable[[Array], Array], bracket: Bracket, wanted: Bool[Array, " block"]
) -> Bracket:
    """Narrow the wanted brackets to near rounding."""
    tolerance = jnp.finfo(bracket.inside.dtype).eps ** 0.75 * (1 + jnp.abs(bracket.inside))

    def is_open(bracket: Bracket) -> Array:
        return wanted & (jnp.abs(bracket.inside - bracket.outside) > 2 * tolerance)

    def step(state: tuple[Bracket, Array, Array]) -> tuple[Bracket, Array, Array]:
        old, guess, count = state
        low, high = jnp.minimum(old.outside, old.inside), jnp.maximum(old.outside, old.inside)
        guess = jnp.where(jnp.isfinite(guess), guess, (low + high) / 2)
        # Stepping at least the tolerance from each end closes the bracket from both sides.
        a = jnp.clip(guess, low + tolerance, high - tolerance)
        fa = function(a)
        inside = fa >= 0
        b, c = (
            jnp.where(inside, old.outside, old.inside),
            jnp.where(inside, old.inside, old.outside),
        )
        fb = jnp.where(inside, old.outside_value, old.inside_value)
        fc = jnp.where(inside, old.inside_value, old.outside_value)
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        inverse_quadratic = fa / (fb - fa) * fc / (fb - fc)
        inverse_quadratic += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), inverse_quadratic, 0.5)
        pairs = zip(Bracket(b, a, fb, fa), Bracket(a, b, fa, fb), old, strict=True)
        new = Bracket(
            *(jnp.where(is_open(old), jnp.where(inside, p, q), kept) for p, q, kept in pairs)
        )
        return new, a + share * (b - a), count + 1

    secant = bracket.outside_value / (bracket.outside_value - bracket.inside_value)
    secant = jnp.where((secant > 0) & (secant < 1), secant, 0.5)
    start = (bracket, bracket.outside + secant * (bracket.inside - bracket.outside), jnp.array(0))
    return jax.lax.while_loop(
        lambda state: is_open(state[0]).any() & (state[2] < _MOST_STEPS), step, start
    )[0]
