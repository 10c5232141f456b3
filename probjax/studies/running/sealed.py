"""A study's function as a program, with the study's numbers as data beside it.

Two studies that differ only in those numbers then have the same program, and share compiled code.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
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
        if (shape := jax.tree.structure(x)) not in known:
            known[shape] = Sealed(function, x)
        return _run(known[shape], x)

    return call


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
        if function not in self._known:
            self._known[function] = Sealed(function, self._x, *rest)
        return self._known[function]

    def event(self, event: Any) -> Any:
        normal = jax.ShapeDtypeStruct((event.distribution.dimension,), self._x.dtype)
        is_open = not isinstance(event.simulate, eqx.Module) and event.simulate not in self._known
        sample = jax.eval_shape(event.distribution.transform, normal) if is_open else None
        return self._with(event, simulate=self(event.simulate, sample))

    def constraint(self, constraint: Any) -> Any:
        return self._with(constraint, function=self(constraint.function))

    def _with(self, limited: Any, **parts: Any) -> Any:
        parts |= {side: self(getattr(limited, side)) for side in ("lower", "upper")}
        return eqx.tree_at(
            lambda each: [getattr(each, k) for k in parts], limited, [*parts.values()]
        )
