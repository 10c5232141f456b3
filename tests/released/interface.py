"""The public interface as plain data. `python -m tests.released.interface` prints it."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json

from probjax.cli.arguments import parser

MODULES = ("", ".gas", ".water", ".formats", ".studies", ".plot", ".paper", ".cli")
# Public as the parts of a solution.
PARTS = ("Status", "KKT")
# How estimators talk to the library. The manual leaves these out of the interface.
INTERNAL = {"draw", "prepare", "spread", "first_spread", "estimate", "reserve", "kernels", "widths"}
INTERNAL |= {"smooths_extremes"}


def parameters(function):
    """Each as [name, kind, default]. A default that is no plain value counts as "any"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "any"

    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in listed]


def describe(name, thing):
    if isinstance(thing, enum.EnumType):
        return {f"{name}.{member.name}={member.value}": None for member in thing}
    if not inspect.isclass(thing):
        return {name: parameters(thing) if callable(thing) else None}
    found = {name: None if issubclass(thing, Exception) else parameters(thing.__init__)}
    for base in reversed(thing.__mro__):
        if base.__module__.startswith("probjax"):
            for member in {*vars(base), *vars(base).get("__annotations__", ())}:
                is_internal = member in INTERNAL and hasattr(thing, "draw")
                if member == "__call__" or not (member.startswith("_") or is_internal):
                    value = getattr(thing, member, None)
                    is_field = (
                        dataclasses.is_dataclass(thing) and member in thing.__dataclass_fields__
                    )
                    is_method = inspect.isroutine(value) and callable(value) and not is_field
                    found[f"{name}.{member}"] = parameters(value) if is_method else None
    return found


def names():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"probjax{suffix}")
        for name in module.__all__:
            found |= describe(f"probjax{suffix}.{name}", getattr(module, name))
    for name in PARTS:
        found |= describe(name, getattr(importlib.import_module("probjax.optimize.solution"), name))
    return dict(sorted(found.items()))


def flags():
    main = parser()
    (commands,) = (each for each in main._actions if isinstance(each, argparse._SubParsersAction))
    return sorted(
        f"{command} {word}"
        for command, own in ({"probjax": main} | commands.choices).items()
        for action in own._actions
        for word in action.option_strings or [f"<{action.dest}>"]
    )


if __name__ == "__main__":
    rows = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in names().items()]
    print('{"flags": ' + json.dumps(flags()) + ',\n"names": {\n' + ",\n".join(rows) + "\n}}")
