"""The laws of resistors, valves, pumps and compressors that can be bypassed.

A law is an equation in the flow q, in p² at the start, and in the drop w of p². It is smooth
between its *kinks*, at which the device changes its mode.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.edges import Edge, tied_points
from probjax.gas.pipes import Pipes
from probjax.gas.scales import Scales, rounding
from probjax.gas.state import Mode

LIMITING = len(Mode)  # The mode of a valve that holds its flow. Users see it as `Mode.ACTIVE`.
KINKS = 3  # The most that a law has.

# A valve's law weighs a flow against a pressure at this many times `Scales.slope`. Only the way
# to the solution depends on it.
_FLOW_WEIGHT = 10.0


class Reading(NamedTuple):
    """The arguments of a law, with a row for each device. `mode` is that of the step before."""

    flow: Array
    inlet: Array
    drop: Array
    setting: Array  # A ratio or an outlet pressure.
    flow_setting: Array
    mode: Array


class Law(NamedTuple):
    """`residual` is zero where the law holds. It rises with the flow and falls with the drop.

    `room` is the distance to each kink, in units of the amount by which a step should pass it.
    """

    residual: Array
    mode: Any
    room: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Setup:
    """What a kind of device may need to know of the network."""

    edges: Sequence[Edge]
    pipes: Pipes
    scales: Scales


class Kind:
    """All the devices of one kind."""

    reversible: ClassVar[bool] = False  # Whether reverse flow bypasses it.

    def __init__(self, edges: Sequence[Edge], setup: Setup) -> None:
        self.edges, self.setup, self.scales = edges, setup, setup.scales

    def __call__(self, at: Reading) -> Law:
        raise NotImplementedError

    def typical_resistance(self, edge: Edge) -> float:
        """A φ to start with. It is small, so that the pipes decide how the flow divides."""
        return 1e-3 * self.scales.slope / self.scales.flow

    def column(self, value: Callable[[Edge], Any], dtype: Any) -> Array:
        return jnp.asarray(np.array([[value(edge)] for edge in self.edges]), dtype)

    def least_slope(self, like: Array) -> float:
        """Keeps a loop without friction regular. It also lets a step's rounding error move the
        flow round such a loop, by 10⁻⁷ of the demand; a larger one would slow other loops down."""
        return rounding(like, 0.58) * self.scales.slope

    def regular(self, residual: Array, at: Reading) -> Array:
        return residual + self.least_slope(at.flow) * _slope_only(at.flow)

    def leak(self, at: Reading) -> Array:
        """Gives a law that fixes the flow a slope in the drop, so that a part of the network
        between such devices has a pressure. It lies between rounding error and `creep`."""
        return _FLOW_WEIGHT * rounding(at.drop, 0.75) * _slope_only(at.drop)


class Drag(Kind):
    def typical_resistance(self, edge: Edge) -> float:
        return self.setup.pipes.compressibility * self._ideal_resistance(edge)

    def _ideal_resistance(self, edge: Edge) -> float:
        assert edge.loss is not None
        return edge.loss.drag * laws.drag_resistance(self.setup.pipes.gas, edge.loss.diameter)

    def __call__(self, at: Reading) -> Law:
        upstream = _upstream(at)
        resistance = self.setup.pipes.z(upstream) * self.column(
            self._ideal_resistance, at.flow.dtype
        )
        friction = resistance * laws.signed_square(at.flow, self.scales.creep(at.flow))
        return Law(laws.drag_drop(friction, upstream) - at.drop, at.mode)


class FixedLoss(Kind):
    def typical_resistance(self, edge: Edge) -> float:
        return 2 * self.scales.pressure * self._loss(edge) / self.scales.flow**2

    @staticmethod
    def _loss(edge: Edge) -> float:
        assert edge.loss is not None
        return edge.loss.pressure

    def __call__(self, at: Reading) -> Law:
        share = at.flow / self.scales.stiction(at.flow)
        stuck = jnp.abs(share) <= 1
        loss = self.column(self._loss, share.dtype) * jnp.where(stuck, share, jnp.sign(share))
        residual = laws.fixed_drop(loss, _upstream(at)) - at.drop
        room = (
            jnp.where(share < 1, 1 - share, share - 1),
            jnp.where(share > -1, 1 + share, -1 - share),
        )
        # A step passes a kink by a twentieth of the narrow range in which the loss is stuck.
        return Law(self.regular(residual, at), at.mode, tuple(10 * each for each in room))


class Valve(Kind):
    """Lets no gas flow back, and throttles to keep below an outlet pressure and a flow, if any.

    Of the three conditions `pressure`, `floor` and `ceiling`, the middle one is zero.
    """

    def __call__(self, at: Reading) -> Law:
        dtype, weight = at.flow.dtype, _FLOW_WEIGHT * self.scales.slope
        creep = self.scales.creep(at.flow)
        regulates = self.column(lambda edge: edge.regulates, bool)
        has_limit = self.column(lambda edge: edge.flow >= 0, bool)
        # Regulators on one outlet droop a little, so that those with one set point share equally.
        droop = self.least_slope(at.flow) * self.column(self._sharing().__contains__, dtype)
        headroom = at.inlet - at.setting**2
        holds = regulates & (headroom > 0)
        pressure = jnp.where(holds, headroom, 0) - at.drop
        pressure = jnp.where(
            holds & (droop > 0), pressure + droop * at.flow, self.regular(pressure, at)
        )

        # A trickle may flow back, so that without any load the valve still sets the pressure.
        trickle = creep * self.column(self._trickles().__getitem__, dtype)
        floor = weight * (at.flow + trickle)
        ceiling = weight * (at.flow - at.flow_setting - creep)
        near = weight * creep / 4
        shuts_at = jnp.where(at.mode == Mode.SHUT, pressure, jnp.minimum(pressure, near))
        limits_at = jnp.where(at.mode == LIMITING, pressure, jnp.maximum(pressure, -near))
        shut = floor < shuts_at
        limiting = has_limit & ~shut & (ceiling > limits_at)

        room = (
            jnp.where(shut, pressure - floor, floor - jnp.minimum(pressure, near)),
            jnp.where(limiting, ceiling - pressure, jnp.maximum(pressure, -near) - ceiling),
            jnp.where(holds, headroom, -headroom),
        )
        unit = jax.lax.stop_gradient(near * (1 + jnp.abs(at.inlet) / self.scales.pressure**2))
        return Law(
            jnp.where(shut | limiting, jnp.where(shut, floor, ceiling) - self.leak(at), pressure),
            jnp.where(shut, Mode.SHUT, jnp.where(limiting, LIMITING, holds * Mode.ACTIVE)),
            (
                room[0] / unit,
                jnp.where(has_limit, room[1] / unit, 1),
                jnp.where(regulates, room[2] / unit, 1),
            ),
        )

    def _sharing(self) -> set[Edge]:
        tied, regulators = tied_points(self.setup.edges), [k for k in self.edges if k.regulates]
        outlets = Counter(tied[edge.end] for edge in regulators)
        return {edge for edge in regulators if outlets[tied[edge.end]] > 1}

    def _trickles(self) -> dict[Edge, float]:
        """More may trickle out through a zone's feeds than in through its exits. So where the
        exits are shut, a feed still sets the zone's pressure."""
        zone = nx.utils.UnionFind()
        for edge in self.setup.edges:
            if edge.device != "valve":
                zone.union(edge.start, edge.end)
        graph = nx.condensation(nx.DiGraph((zone[k.start], zone[k.end]) for k in self.edges))
        place, trickles = graph.graph["mapping"], dict.fromkeys(self.edges, 1.0)
        ends = {edge: (place[zone[edge.start]], place[zone[edge.end]]) for edge in self.edges}
        for here in reversed(list(nx.topological_sort(graph))):
            feeds = [edge for edge, (start, end) in ends.items() if start != here == end]
            exits = [edge for edge, (start, end) in ends.items() if start == here != end]
            for edge in feeds:
                trickles[edge] += sum(trickles[each] + 1 for each in exits) / len(feeds)
        return trickles


class ForcedFlow(Kind):
    """Holds its flow whatever that takes."""

    def __call__(self, at: Reading) -> Law:
        excess = _FLOW_WEIGHT * self.scales.slope * (at.flow - at.flow_setting)
        return Law(excess - self.leak(at), at.mode)


class Booster(Kind):
    """A compressor that holds its ratio unless it is bypassed."""

    reversible = True

    def __call__(self, at: Reading) -> Law:
        gained = jnp.where(at.mode == Mode.ACTIVE, (at.setting**2 - 1) * at.inlet, 0)
        return Law(self.regular(-gained - at.drop, at), at.mode)


class Pump(Kind):
    reversible = True

    def __call__(self, at: Reading) -> Law:
        pipes, dtype, inlet = self.setup.pipes, at.flow.dtype, laws.positive_root(at.inlet)
        end = self.column(end_of_curve, dtype)
        any_volume = laws.volume_flow(pipes.gas, at.flow, inlet, pipes.z(inlet))
        volume = jnp.clip(any_volume, 0, end)
        lift = jnp.zeros_like(volume)
        for power in reversed(range(max(len(edge.arc.lift) for edge in self.edges))):
            term = self.column(lambda edge, i=power: sum(edge.arc.lift[i : i + 1]), dtype)
            lift = lift * volume + term
        lift = jnp.where((at.mode == Mode.ACTIVE) & (lift > 0), lift, 0)
        # The curve is flat on both sides. Its ends need no precise landing.
        room = jnp.abs(at.flow) / self.scales.flow, jnp.abs(any_volume / end - 1)
        room = tuple(each / rounding(inlet, 0.3) for each in room)
        return Law(self.regular(-lift * (2 * inlet + lift) - at.drop, at), at.mode, room)


KINDS: dict[str, type[Kind]] = {
    "drag": Drag,
    "fixed_loss": FixedLoss,
    "valve": Valve,
    "forced_flow": ForcedFlow,
    "booster": Booster,
    "pump": Pump,
}


class Devices:
    """The laws of all the devices, whose `edges` are sorted by kind."""

    def __init__(self, edges: Sequence[Edge], setup: Setup) -> None:
        self.edges, self._scales = edges, setup.scales
        groups = groupby(edges, lambda edge: str(edge.device))
        self._kinds = [KINDS[name](list(group), setup) for name, group in groups]
        reversible = [kind.reversible for kind in self._kinds for _ in kind.edges]
        self._reversible = np.array(reversible, bool)[:, None]

    def __len__(self) -> int:
        return len(self.edges)

    def __call__(self, at: Reading) -> Law:
        """The law for all rows. Its `room` always has `KINKS` entries."""
        parts, first = [], 0
        for kind in self._kinds:
            own = Reading(*(each[first : first + len(kind.edges)] for each in at))
            law, first = kind(own), first + len(kind.edges)
            room = (*law.room, *[jnp.ones_like(law.residual)] * (KINKS - len(law.room)))
            mode = jnp.broadcast_to(law.mode, law.residual.shape).astype(at.mode.dtype)
            parts.append(Law(law.residual, mode, room))
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)

    def settled_mode(self, flow: Array, mode: Array) -> Array:
        """Running and bypassed may both be possible, so a machine is judged only at a solution."""
        if not self._reversible.any():
            return mode
        fitting = jnp.where(flow < -self._scales.creep(flow), Mode.OPEN, Mode.ACTIVE)
        return jnp.where(self._reversible, fitting, mode)


def _slope_only(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)


def _upstream(at: Reading) -> Array:
    return laws.positive_root(jnp.where(at.flow >= 0, at.inlet, at.inlet - at.drop))


def end_of_curve(edge: Edge) -> float:
    """The volume flow at which a pump's lift has fallen to zero; a fit may rise again beyond."""
    curve = np.polynomial.Polynomial(edge.arc.lift)
    roots = [root.real for root in curve.roots() if not root.imag and root.real > 0]
    return min((root for root in roots if curve.deriv()(root) < 0), default=np.inf)
