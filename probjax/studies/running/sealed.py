"""A study's function as a program, with the study's numbers as data beside it.

Two studies that differ only in those numbers then have the same program, and share compiled code.
"""

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from probjax.unstable import trace


class Program:
    """Equal only to itself. Its `digest` tells whether another process had the same one."""

    def __init__(self, run: Callable[..., list[Array]], inputs: tuple, results: Any) -> None:
        self.run, self._inputs, self.results = run, inputs, results

    @cached_property
    def digest(self) -> str:
        """Of the lowered code, which shows every number that is not among the constants."""
        code = jax.jit(self.run, keep_unused=True).lower(*self._inputs).as_text()
        return hashlib.sha256(code.encode()).hexdigest()


class Sealed(eqx.Module):
    """`function`, for arguments of the shapes of `example`."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        traced = trace(function, *example)
        self.constants = jax.device_put(traced.constants)
        inputs = jax.eval_shape(lambda *each: each, self.constants, *jax.tree.leaves(example))
        self.program = Program(traced.run, inputs, traced.results)

    def __call__(self, *arguments: Any) -> Any:
        found = self.program.run(self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.results, found)


def jit_without_numbers(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Like `jax.jit`, but the arrays that `function` closes over stay out of its code."""
    known: dict[Any, Sealed] = {}

    def call(x: Any) -> Any:
        if (shape := _shapes(x)) not in known:
            known[shape] = Sealed(function, x)
        return _run(known[shape], x)

    return call


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, jnp.result_type(float), tuple((each.shape, each.dtype) for each in leaves)


@jax.jit
def _run(sealed: Sealed, x: Any) -> Any:
    return sealed(x)


class Seals:
    """Seals each function once. A pytree brings its numbers as data already, and stays as it is."""

    def __init__(self, x: Any) -> None:
        self._x, self._known = x, {}

    def __call__(self, function: Any, *rest: Any) -> Any:
        """`function` takes a decision, and then the `rest`."""
        if not callable(function) or isinstance(function, eqx.Module):
            return function
        key = function, _shapes(rest)
        if key not in self._known:
            self._known[key] = Sealed(function, self._x, *rest)
        return self._known[key]

    def event(self, event: Any) -> Any:
        normal = jax.ShapeDtypeStruct((event.distribution.dimension,), self._x.dtype)
        sample = jax.eval_shape(event.distribution.transform, normal)
        return self._with(event, simulate=self(event.simulate, sample))

    def constraint(self, constraint: Any) -> Any:
        return self._with(constraint, function=self(constraint.function))

    def _with(self, limited: Any, **parts: Any) -> Any:
        parts |= {side: self(getattr(limited, side)) for side in ("lower", "upper")}
        return eqx.tree_at(
            lambda each: [getattr(each, k) for k in parts], limited, [*parts.values()]
        )
