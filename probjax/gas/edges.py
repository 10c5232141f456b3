"""The solver's view of the open arcs.

A station with losses is up to three edges in a row, so there are more *points* than nodes.
A *rigid* edge has no friction: it ties the pressures at its ends, whatever flows through it.
A *device* is an edge whose law depends strongly on the pressure, or switches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import networkx as nx

from probjax.gas.elements import Arc, Loss
from probjax.gas.network import Network, Operation


@dataclass(frozen=True)
class Edge:
    """Settings are given by their place in the `Operation`; -1 stands for none."""

    arc: Arc
    start: int
    end: int
    device: str | None = None  # A key of `devices.KINDS`.
    loss: Loss | None = None
    ratio: int = -1  # Holds whatever the flow.
    outlet: int = -1  # An outlet pressure that holds whatever the flow.
    setting: int = -1  # A device's ratio or outlet pressure, which holds where it can.
    flow: int = -1
    resistance: float = 0.0  # Only a typical one. Every device has one.

    @property
    def rigid(self) -> bool:
        return self.resistance == 0 and self.outlet < 0

    @property
    def fixed_loss(self) -> bool:
        return self.device == "fixed_loss"

    @property
    def flat(self) -> bool:
        """Whether it is a device whose drop may be the same for a range of flows."""
        return self.device not in (None, "drag")

    @property
    def regulates(self) -> bool:
        return self.device == "valve" and self.setting >= 0


def edges_of(network: Network, operation: Operation, ignore_resistors: bool) -> list[Edge]:
    """The edges of all open arcs. The first edge of an arc stands for it."""

    def active(*losses: Loss | None) -> list[Loss]:
        return [x for x in losses if x and not ignore_resistors and (x.drag or x.pressure)]

    places = [
        {name: number for number, name in enumerate(settings)}
        for settings in (operation.ratio, operation.outlet_pressure, operation.flow)
    ]
    closed, points, edges = set(operation.closed), count(len(network.nodes)), []
    for arc in (each for each in network.arcs if each.name not in closed):
        edge = Edge(arc, network.node_index(arc.start), network.node_index(arc.end))
        ratio, outlet, flow = (each.get(arc.name, -1) for each in places)
        before, behind = [], []
        if ratio >= 0:
            before, behind = active(arc.inlet_loss), active(arc.outlet_loss)
            changes = {"device": "booster", "setting": ratio} if arc.reverse_bypass else {}
            edge = replace(edge, **changes or {"ratio": ratio})
        elif arc.kind == "control_valve" and operation.self_acting and max(outlet, flow) >= 0:
            # The set point is that of the end node, so both losses come before the valve.
            before = _merged(active(arc.inlet_loss, arc.outlet_loss))
            edge = replace(edge, device="valve", setting=outlet, flow=flow)
        elif flow >= 0:
            edge = replace(edge, device="forced_flow", flow=flow)
        elif active(arc.loss):
            edge = _lossy(edge, *active(arc.loss))
        else:
            device = {"check_valve": "valve", "pump": "pump"}.get(arc.kind)
            edge = replace(edge, device=device, outlet=outlet)
        losses = []
        for loss in before:
            losses.append(_lossy(Edge(arc, edge.start, next(points)), loss))
            edge = replace(edge, start=losses[-1].end)
        for loss in behind:
            losses.append(_lossy(Edge(arc, next(points), edge.end), loss))
            edge = replace(edge, end=losses[-1].start)
        edges += [edge, *losses]
    return edges


def tied_points(edges: Sequence[Edge]) -> nx.utils.UnionFind:
    """The sets of points that rigid edges join."""
    tied = nx.utils.UnionFind()
    for edge in edges:
        if edge.rigid:
            tied.union(edge.start, edge.end)
    return tied


def _lossy(edge: Edge, loss: Loss) -> Edge:
    return replace(edge, device="drag" if loss.drag else "fixed_loss", loss=loss)


def _merged(losses: list[Loss]) -> list[Loss]:
    if len(losses) < 2 or any(loss.drag for loss in losses):
        return losses
    return [Loss(pressure=sum(loss.pressure for loss in losses))]
