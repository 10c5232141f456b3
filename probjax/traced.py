"""A user's function, traced once, with all that it closes over as pytree leaves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun
from jaxtyping import Array, PyTree


class Traced(eqx.Module):
    """`function(x, *rest)`. Closed-over parameters are leaves, so derivative rules see them."""

    constants: list[Array]
    run: Callable[..., list[Array]] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    uses_decision: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], x: PyTree, *rest: PyTree) -> None:
        arrays, others = eqx.partition(x, eqx.is_array)
        closed = jax.make_jaxpr(lambda arrays, *rest: function(eqx.combine(arrays, others), *rest))(
            arrays, *rest
        )
        jaxpr = closed.jaxpr
        self.constants = list(closed.consts)
        self.run = jax.jit(
            lambda constants, *args: jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*args)
        )
        self.shape = closed.out_avals[0].shape
        decision = jaxpr.invars[: len(jax.tree.leaves(arrays))]
        self.uses_decision = not _needed(jaxpr).isdisjoint(decision)

    def __call__(self, x: PyTree, *rest: PyTree) -> Array:
        arguments = jax.tree.leaves((eqx.filter(x, eqx.is_array), rest))
        return self.run(self.constants, *arguments)[0]


def frozen(tree: Any) -> Any:
    """`stop_gradient` for a pytree that may hold other things than arrays."""
    arrays, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), others)


def _needed(jaxpr: Jaxpr) -> set[Var]:
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return needed
