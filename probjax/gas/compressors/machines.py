"""Turbo and piston compressors, in m³/s at the inlet, kJ/kg, kW and revolutions a minute.

Inside its map a machine follows its fitted polynomials. Those turn back further out, where they
would lead a search astray, so there each quantity goes on in the direction in which it left.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.errors import InputError
from probjax.gas.checks import check_numbers, check_order
from probjax.gas.compressors.drives import (
    Drive,
    check_coefficients,
    in_second,
    quadratic,
    rising_root,
)


class Duty(NamedTuple):
    """What is asked of a machine, with the density at its inlet in kg/m³."""

    volume_flow: Array
    head: Array
    ratio: Array
    density: Array


class Range(NamedTuple):
    """A limited quantity. An idle machine reports `idle`, which is well inside."""

    unit: str
    lower: float
    upper: float
    idle: float


class Point(NamedTuple):
    """How a machine meets its duty. `limited` has the keys of its `ranges`."""

    volume_flow: Array
    head: Array
    speed: Array
    efficiency: Array
    power: Array
    fuel: Array
    limited: dict[str, Array]


@dataclass(frozen=True)
class Machine:
    """What all compressors share. Two that differ only in their names are equal."""

    name: str = field(compare=False)
    drive: Drive
    speed_min: float
    speed_max: float

    def __post_init__(self) -> None:
        check_numbers(self, self._label, positive=["speed_max"], non_negative=["speed_min"])
        check_order(self._label, "speed", self.speed_min, self.speed_max)

    @property
    def _label(self) -> str:
        return f"Compressor {self.name!r}"

    @property
    def _middle_speed(self) -> float:
        return (self.speed_min + self.speed_max) / 2

    @property
    def ranges(self) -> dict[str, Range]:
        rated = abs(self.drive.power_max(self._middle_speed, 288.15))
        ranges = {
            "speed": Range("1/min", self.speed_min, self.speed_max, self._middle_speed),
            **self._own_ranges(),
            "power reserve": Range("kW", 0.0, math.inf, rated),
        }
        if least := self.drive.power_min:
            ranges["power"] = Range("kW", least, math.inf, least + rated)
        return ranges

    def run(self, duty: Duty, ambient_temperature: float = 288.15) -> Point:
        speed, efficiency, own = self._meet(duty)
        lift = jnp.where(duty.head < 0, 0.0, duty.head)
        power = jnp.abs(duty.volume_flow) * duty.density * lift / efficiency
        most = self.drive.power_max(self._allowed(speed), ambient_temperature)
        known = {"speed": speed, "power reserve": most - power, "power": power, **own}
        limited = {name: known[name] for name in self.ranges}
        fuel = self.drive.fuel(power)
        return Point(duty.volume_flow, duty.head, speed, efficiency, power, fuel, limited)

    def _allowed(self, speed: Array) -> Array:
        return jnp.clip(speed, self.speed_min, self.speed_max)

    def _own_ranges(self) -> dict[str, Range]:
        raise NotImplementedError

    def _meet(self, duty: Duty) -> tuple[Array, Array, dict[str, Array]]:
        """Speed, efficiency, and the quantities of `_own_ranges`."""
        raise NotImplementedError

    def flow_range(self, head: Array) -> tuple[Any, Any]:
        """The least and the greatest volume flow at this head, or at the nearest that it has."""
        raise NotImplementedError


class Outline(NamedTuple):
    """A map as the least and the greatest head at each of many volume flows."""

    flow: np.ndarray
    bottom: np.ndarray
    top: np.ndarray


@dataclass(frozen=True)
class Turbo(Machine):
    """A turbo compressor. With v(x) = (1, x, x²), a volume flow Q and a speed n:

    Attributes:
        head_map: A row by row, where the head is v(Q)ᵀ·A·v(n).
        efficiency_map: The same for the adiabatic efficiency.
        surge_line: The head is at most this·v(Q).
        choke_line: The head is at least this·v(Q).
    """

    head_map: tuple[float, ...]
    efficiency_map: tuple[float, ...]
    surge_line: tuple[float, ...]
    choke_line: tuple[float, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_coefficients(
            self, self._label, head_map=9, efficiency_map=9, surge_line=3, choke_line=3
        )
        _ = self.outline  # An empty map is refused at once.

    def head(self, volume_flow: Any, speed: Any) -> Any:
        return quadratic(in_second(self.head_map, volume_flow), speed)

    def efficiency(self, volume_flow: Any, speed: Any) -> Any:
        return quadratic(in_second(self.efficiency_map, volume_flow), speed)

    def speed(self, volume_flow: Any, head: Any) -> Array:
        """The speed that gives this head. It is finite, and rises with the head, everywhere."""
        flow = jnp.clip(volume_flow, 0.0, 1.5 * float(self.outline.flow[-1]))
        isoline, middle = in_second(self.head_map, flow), self._middle_speed
        gentlest = 0.01 * float(self.outline.top.max()) / self.speed_max
        slope = jnp.maximum(isoline[1] + 2 * isoline[2] * middle, gentlest)
        return middle + rising_root(slope, isoline[2], head - quadratic(isoline, middle))

    def _envelope(self, flow: np.ndarray) -> Outline:
        slowest, fastest = self.head(flow, self.speed_min), self.head(flow, self.speed_max)
        bottom = np.maximum(np.maximum(slowest, quadratic(self.choke_line, flow)), 0.0)
        return Outline(flow, bottom, np.minimum(fastest, quadratic(self.surge_line, flow)))

    @cached_property
    def outline(self) -> Outline:
        """It reaches just past the map's two corners."""
        flow, bottom, top = self._envelope(np.geomspace(1e-4, 1e3, 16_000))
        inside = np.flatnonzero(bottom[1:-1] <= top[1:-1]) + 1
        if not len(inside):
            raise InputError(
                f"{self._label} has no operating point between its speeds, its surge line and "
                "its choke line. Check the order of the coefficients."
            )
        # The polynomials may enclose a second region by accident; the map is the larger one.
        regions = np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)
        region = max(regions, key=lambda rows: np.sum(1 - bottom[rows] / top[rows]))
        return self._envelope(np.linspace(flow[region[0] - 1], flow[region[-1] + 1], 400))

    @cached_property
    def _worst_efficiency(self) -> float:
        flow = self.outline.flow[:, None]
        speed = np.linspace(self.speed_min, self.speed_max, 400)[None]
        head = self.head(flow, speed)
        slack = 0.01 * self.outline.top.max()  # So that the grid cannot miss a corner.
        inside = (self.outline.bottom[:, None] - slack <= head) & (
            head <= self.outline.top[:, None] + slack
        )
        return max(0.95 * float(self.efficiency(flow, speed)[inside].min()), 0.05)

    def _own_ranges(self) -> dict[str, Range]:
        margin = Range("kJ/kg", 0.0, math.inf, float(self.outline.top.max()))
        return {"surge margin": margin, "choke margin": margin}

    def _meet(self, duty: Duty) -> tuple[Array, Array, dict[str, Array]]:
        least, most = self.outline.flow[[0, -1]].tolist()
        nearest = jnp.clip(duty.volume_flow, least, most)
        beyond = (duty.volume_flow - nearest) * float(self.outline.top.max() / (most - least))
        speed = self.speed(duty.volume_flow, duty.head)
        efficiency = self.efficiency(nearest, self._allowed(speed))
        margins = {
            "surge margin": quadratic(self.surge_line, nearest) + beyond - duty.head,
            "choke margin": duty.head - quadratic(self.choke_line, nearest) - beyond,
        }
        return speed, jnp.clip(efficiency, self._worst_efficiency, 1.0), margins

    def flow_range(self, head: Array) -> tuple[Any, Any]:
        flow, bottom, top = self.outline
        heads = np.linspace(bottom.min(), top.max(), 48)
        outside = np.maximum(bottom - heads[:, None], heads[:, None] - top)
        inside = outside <= np.maximum(outside.min(axis=1, keepdims=True), 0)
        least, most = (np.where(inside, flow, far) for far in (np.inf, -np.inf))
        return jnp.interp(head, heads, least.min(axis=1)), jnp.interp(head, heads, most.max(axis=1))


@dataclass(frozen=True)
class Piston(Machine):
    """A piston compressor, whose volume flow follows its speed.

    Attributes:
        volume: m³ a revolution.
        efficiency: Adiabatic.
        ratio_max: Of outlet to inlet pressure.
        torque_max: kNm.
    """

    volume: float
    efficiency: float
    ratio_max: float = math.inf
    torque_max: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = ("ratio_max", "torque_max")
        check_numbers(self, self._label, positive=("volume", "efficiency"), limits=limits)
        if self.efficiency > 1 or self.ratio_max <= 1 or self.torque_max <= 0:
            raise InputError(
                f"{self._label} needs an efficiency of at most 1, a ratio_max above 1 "
                "and a positive torque_max."
            )

    def _own_ranges(self) -> dict[str, Range]:
        ranges = {
            "ratio": Range("", -math.inf, self.ratio_max, 1.0),
            "torque": Range("kNm", -math.inf, self.torque_max, 0.0),
        }
        return {name: each for name, each in ranges.items() if each.upper < math.inf}

    def _meet(self, duty: Duty) -> tuple[Array, Array, dict[str, Array]]:
        speed = 60 * duty.volume_flow / self.volume
        torque = self.volume * duty.density * duty.head / (2 * math.pi * self.efficiency)
        return speed, self.efficiency + 0 * speed, {"ratio": duty.ratio, "torque": torque}

    def flow_range(self, head: Array) -> tuple[Any, Any]:
        return self.volume * self.speed_min / 60, self.volume * self.speed_max / 60
