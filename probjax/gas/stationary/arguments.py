"""Checks of the settings and the laws that a simulator is built with."""

import math
from collections.abc import Mapping
from typing import Any

from probjax.errors import InputError, unknown
from probjax.gas import laws
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.network import Network, Operation


def _number(what: str, value: Any, least: float = 0.0) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} is {value!r}. Give a plain number here, outside jit; "
            "values that vary go to the call of the simulator."
        ) from None
    if not least < number < math.inf:
        raise InputError(
            f"{what} is {number:g}. Give a {'finite' if least else 'positive'} number."
        )
    return number


def checked_settings(what: str, given: Mapping[Any, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} is {given!r}. Give a dictionary from names to numbers.")
    least = -math.inf if what == "flow" else 0.0
    return {
        str(name): _number(f"The {what} of {name!r}", each, least) for name, each in given.items()
    }


def check_settings(network: Network, operation: Operation) -> None:
    if not operation.pressure:
        entry = (network.entries or network.node_names)[0]
        raise InputError(f"No pressure is fixed. Fix one in bar, for instance at {entry!r}.")
    network.node_index(operation.pressure)
    network.arc_index(operation.closed)
    for name in (*operation.ratio, *operation.outlet_pressure, *operation.flow):
        kind = network.arcs[network.arc_index(name)].kind
        if kind not in ("compressor", "control_valve"):
            raise InputError(
                f"{name!r} is a {kind.replace('_', ' ')}. Only a compressor or a control valve "
                "can have a ratio, an outlet pressure or a flow; remove the setting."
            )
        if name in operation.ratio and name in operation.outlet_pressure:
            raise InputError(f"{name!r} has both a ratio and an outlet pressure. Keep one.")
        if name in operation.flow:
            _check_flow(name, operation.self_acting and kind == "control_valve", operation)
        if name in operation.closed:
            raise InputError(f"{name!r} is closed, but has a setting. Open it, or remove that.")


def _check_flow(name: str, self_acting: bool, operation: Operation) -> None:
    if name in operation.ratio or (name in operation.outlet_pressure and not self_acting):
        raise InputError(
            f"{name!r} has both a flow and another setting. Keep one; only a self-acting control "
            "valve can have a flow and an outlet pressure."
        )
    if self_acting and operation.flow[name] < 0:
        raise InputError(f"{name!r} is self-acting, so its flow cannot be negative. Turn it round.")


def check_laws(network: Network, operation: Operation) -> None:
    if operation.friction not in laws.FRICTION:
        raise unknown("friction law", operation.friction, laws.FRICTION)
    model: Any = operation.compressibility
    highest = max([*operation.pressure.values(), *operation.outlet_pressure.values()])
    if isinstance(model, str):
        if model not in COMPRESSIBILITY:
            raise unknown("compressibility", model, COMPRESSIBILITY)
        _number(f"At {highest:g} bar, z", COMPRESSIBILITY[model](network.gas, highest))
    else:
        _number("The compressibility", model(highest) if callable(model) else model)
