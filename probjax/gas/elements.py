"""The parts of a gas network, in bar (absolute), kg/s, metres and kelvin."""

import math
from dataclasses import dataclass, fields
from typing import Any

from probjax.errors import InputError, unknown
from probjax.gas.checks import check_numbers, check_order

NODE_KINDS = ("entry", "exit", "junction")
DIRECTED_KINDS = ("control_valve", "compressor", "check_valve", "pump")
ARC_KINDS = ("pipe", "short_pipe", "valve", "resistor", *DIRECTED_KINDS)


@dataclass(frozen=True)
class Node:
    """A place where arcs meet.

    Attributes:
        name: Unique among the nodes.
        kind: "entry", "exit" or "junction".
        load: The nominal withdrawal in kg/s; negative where gas enters.
        height: m.
        pressure_min: bar.
        pressure_max: bar.
        position: (x, y), for drawing only.
        flow_min: The least that an entry supplies, or an exit takes, in kg/s.
        flow_max: The most.
    """

    name: str
    kind: str = "junction"
    load: float = 0.0
    height: float = 0.0
    pressure_min: float = 0.0
    pressure_max: float = math.inf
    position: tuple[float, float] | None = None
    flow_min: float = -math.inf
    flow_max: float = math.inf

    def __post_init__(self) -> None:
        label = f"Node {self.name!r}"
        if self.kind not in NODE_KINDS:
            raise unknown(f"kind of node {self.name!r}:", self.kind, NODE_KINDS)
        limits = ("pressure_min", "pressure_max", "flow_min", "flow_max")
        check_numbers(self, label, finite=("load", "height"), limits=limits)
        check_order(label, "flow", self.flow_min, self.flow_max)
        check_order(label, "pressure", self.pressure_min, self.pressure_max)


@dataclass(frozen=True)
class Loss:
    """A local pressure loss: either by drag or of a fixed size.

    Attributes:
        drag: The drag factor ζ, which needs a `diameter`.
        diameter: m.
        pressure: bar, lost in the direction of the flow.
    """

    drag: float = 0.0
    diameter: float | None = None
    pressure: float = 0.0

    def __post_init__(self) -> None:
        check_numbers(self, "A loss", positive=["diameter"], non_negative=("drag", "pressure"))
        if self.drag and self.diameter is None:
            raise InputError("A loss with a drag factor needs a diameter. Give it in metres.")
        if self.drag and self.pressure:
            raise InputError("A loss has a drag factor and a pressure. Use two resistors in a row.")


@dataclass(frozen=True)
class Arc:
    """An element between two nodes. Its flow is positive from `start` to `end`.

    Attributes:
        name: Unique among the arcs.
        start: A node's name.
        end: A node's name.
        kind: "pipe", "short_pipe", "valve", "resistor", "control_valve", "compressor",
            "check_valve" (a non-return valve) or "pump".
        length: m. A pipe has length, diameter and roughness, or else a resistance.
        diameter: m.
        roughness: m.
        resistance: φ in p_start² − p_end² = φ·q·|q|, in bar²/(kg/s)². Overrides the geometry.
        drag: The sum of the drag factors of a pipe's bends and fittings.
        loss: What a resistor loses.
        inlet_loss: Lost ahead of a compressor or control valve that has a setting.
        outlet_loss: Lost behind it.
        flow_min: kg/s.
        flow_max: kg/s.
        pressure_max: The bar that a pipe can bear.
        inlet_pressure_min: bar at the start of a compressor or control valve, while it runs.
        outlet_pressure_max: bar at its end.
        drop_min: The bar that a control valve takes away while it runs, without its losses.
        drop_max: The same; and for a closed valve, the difference that it can bear.
        velocity_max: The m/s that the gas may reach in a pipe.
        lift: A pump's curve: the coefficients, from the constant on, of its lift in bar as a
            polynomial in the m³/s at its inlet. Reverse flow bypasses a pump.
        reverse_bypass: Whether reverse flow bypasses a compressor that has a ratio.
        temperature: K, if the gas in a pipe is warmer or colder than elsewhere. It sets the
            gas's density there, but not its viscosity or its compressibility.
    """

    name: str
    start: str
    end: str
    kind: str = "pipe"
    length: float | None = None
    diameter: float | None = None
    roughness: float | None = None
    resistance: float | None = None
    drag: float = 0.0
    loss: Loss | None = None
    inlet_loss: Loss | None = None
    outlet_loss: Loss | None = None
    flow_min: float = -math.inf
    flow_max: float = math.inf
    pressure_max: float = math.inf
    inlet_pressure_min: float = 0.0
    outlet_pressure_max: float = math.inf
    drop_min: float = -math.inf
    drop_max: float = math.inf
    velocity_max: float = math.inf
    lift: tuple[float, ...] = ()
    reverse_bypass: bool = False
    temperature: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in ARC_KINDS:
            raise unknown(f"kind of arc {self.name!r}:", self.kind, ARC_KINDS)
        label = f"{self.kind.replace('_', ' ').capitalize()} {self.name!r}"
        check_numbers(
            self,
            label,
            positive=("diameter", "temperature"),
            non_negative=("length", "roughness", "resistance", "drag"),
            limits=[each.name for each in fields(self) if each.name.endswith(("_min", "_max"))],
        )
        check_order(label, "drop", self.drop_min, self.drop_max)
        check_order(label, "flow", self.flow_min, self.flow_max)
        if self.start == self.end:
            raise InputError(f"{label} starts and ends at {self.start!r}. Remove or reconnect it.")
        stations = ("compressor", "control_valve")
        owners = {"resistance": ["pipe"], "drag": ["pipe"], "loss": ["resistor"]}
        owners |= {"lift": ["pump"], "reverse_bypass": ["compressor"], "temperature": ["pipe"]}
        object.__setattr__(self, "lift", _curve(label, self.lift))
        for name, kinds in (owners | {"inlet_loss": stations, "outlet_loss": stations}).items():
            value = getattr(self, name)
            if value and self.kind not in kinds:
                raise InputError(
                    f"{label} has a {name}, which only a {' or '.join(kinds)} can have. "
                    "Remove it, or change the kind."
                )
            if name.endswith("loss") and not isinstance(value, Loss | None):
                raise InputError(f"{label} has {name} = {value!r}. Give a probjax.gas.Loss.")
        if self.kind == "resistor" and self.loss is None:
            raise InputError(f"{label} has no loss. Give a drag and a diameter, or a pressure.")
        if self.kind == "pump" and not (self.lift and self.lift[0] >= 0):
            raise InputError(f"{label} has no lift at rest. Give its curve, the constant first.")
        if self.kind == "pipe" and self.resistance is None:
            if self.length is None or self.diameter is None or self.roughness is None:
                raise InputError(
                    f"{label} lacks data. Give its length, diameter and roughness, or a resistance."
                )
            if self.roughness >= self.diameter:
                raise InputError(
                    f"{label} has a roughness of {self.roughness:g} m and a diameter of only "
                    f"{self.diameter:g} m. Give both in metres."
                )


def _curve(label: str, given: Any) -> tuple[float, ...]:
    try:
        curve = tuple(map(float, given))
    except (TypeError, ValueError):
        curve = (math.nan,)
    if not all(map(math.isfinite, curve)):
        raise InputError(f"{label} has lift = {given!r}. Give a list of finite numbers.")
    return curve
