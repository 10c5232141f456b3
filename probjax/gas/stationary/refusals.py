"""Settings that cannot hold together, refused by name when a simulator is built."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from probjax.errors import InputError, listed
from probjax.gas.edges import Edge, tied_points
from probjax.gas.network import Network, Operation
from probjax.gas.stationary.levels import Levels

_AGREEMENT = 1e-10


def refuse_idle_devices(network: Network, operation: Operation, edges: Sequence[Edge]) -> None:
    """Refuse a control that is bypassed, or that leaves nodes without a pressure."""
    _refuse_bypasses(operation, edges)
    _refuse_unequal_boosters(operation, edges)
    _refuse_shared_outlets(network, operation, edges)
    _refuse_unreached(network, operation, edges)


def _refuse_bypasses(operation: Operation, edges: Sequence[Edge]) -> None:
    tied = tied_points(edges)
    for edge in edges:
        name = edge.arc.name
        if edge.outlet >= 0 or edge.regulates:
            setting = "an outlet pressure"
        elif edge.flow >= 0:
            setting = "a flow"
        elif edge.device == "booster" and operation.ratio[name] != 1:
            setting = "a ratio"
        else:
            continue
        if tied[edge.start] == tied[edge.end]:
            bypass = nx.Graph((k.start, k.end, {"arc": k.arc}) for k in edges if k.rigid)
            path = pairwise(nx.shortest_path(bypass, edge.start, edge.end))
            raise InputError(
                f"{name!r} cannot hold {setting}: it is bypassed without friction by "
                f"{listed(bypass.edges[ends]['arc'].name for ends in path)}. Close the bypass."
            )


def _refuse_unequal_boosters(operation: Operation, edges: Sequence[Edge]) -> None:
    """The weaker of two in parallel would be driven backwards, and so bypass the stronger."""
    tied, parallel = tied_points(edges), {}
    for edge in (each for each in edges if each.device == "booster"):
        names = (
            parallel.setdefault((tied[edge.start], tied[edge.end]), edge.arc.name),
            edge.arc.name,
        )
        one, other = (operation.ratio[name] for name in names)
        if abs(one - other) > _AGREEMENT * one:
            raise InputError(
                f"The settings contradict each other: {listed(names)} run in parallel without "
                f"friction, at the ratios {one:.6g} and {other:.6g}. Give one ratio, or close one."
            )


def _refuse_unreached(network: Network, operation: Operation, edges: Sequence[Edge]) -> None:
    """A pressure passes no forced flow, and no outlet pressure backwards. Nor does it enter by
    another way where an outlet pressure always holds."""
    tied = tied_points(edges)
    held = {tied[edge.end] for edge in edges if edge.outlet >= 0}
    graph = nx.DiGraph((-1, tied[point]) for point in network.node_index(operation.pressure))
    for edge in (each for each in edges if each.device != "forced_flow"):
        start, end = tied[edge.start], tied[edge.end]
        if edge.outlet >= 0 or end not in held:
            graph.add_edge(start, end)
        if edge.outlet < 0 and not edge.regulates and start not in held:
            graph.add_edge(end, start)
    reached = nx.descendants(graph, -1)
    names = [name for point, name in enumerate(network.node_names) if tied[point] not in reached]
    if not names:
        return
    border = [edge for edge in edges if not {tied[edge.start], tied[edge.end]} <= reached]
    remedy = "Fix the pressure at one of them, or open an arc that leads there."
    if outlets := [k.arc.name for k in border if k.outlet >= 0 or k.regulates]:
        remedy += f" An outlet pressure ({listed(outlets)}) says nothing about its inlet."
    if flows := [edge.arc.name for edge in border if edge.device == "forced_flow"]:
        remedy += f" A flow ({listed(flows)}) says nothing about the pressure."
    raise InputError(f"No fixed pressure reaches the nodes {listed(names)}. {remedy}")


def _refuse_shared_outlets(network: Network, operation: Operation, edges: Sequence[Edge]) -> None:
    tied = tied_points(edges)
    fixed = {tied[network.node_index(name)]: name for name in operation.pressure}
    held: dict[int, Edge] = {}
    for edge in (each for each in edges if each.outlet >= 0):
        name, group = edge.arc.name, tied[edge.end]
        first = held.setdefault(group, edge)
        if group in fixed:
            raise InputError(
                f"The outlet pressure of {name!r} and the fixed pressure at {fixed[group]!r} "
                "set the same pressure, with no friction between them. Remove one of the two."
            )
        if tied[first.start] != tied[edge.start]:
            raise InputError(
                f"{first.arc.name!r} and {name!r} hold the same outlet from different inlets, "
                "so nothing decides how they share the flow. Close one, give it a ratio, or, if "
                "they are control valves, make them self-acting."
            )


def refuse_contradictions(network: Network, levels: Levels, ratio: Any, pressures: Any) -> None:
    """Round a loop without friction the settings must agree, up to its fixed losses."""
    forest, edges = levels.forest, levels.forest.edges
    chords = [k for k in forest.chords if not edges[k].resistance or edges[k].fixed_loss]
    onward, end = (
        np.sqrt(level.gain(ratio, np) * level.base(pressures)) for level in levels.across(chords)
    )
    for chord, one, other in zip(chords, onward, end, strict=True):
        cycle = [edges[k] for k in forest.cycle(chord)]
        if any(k.resistance and not k.fixed_loss for k in cycle):
            continue
        if edges[chord].outlet < 0 and any(k.outlet >= 0 for k in cycle):
            continue
        if abs(one - other) > _AGREEMENT * one + sum(k.loss.pressure for k in cycle if k.loss):
            points = {point for k in cycle for point in (k.start, k.end)}
            held = [network.node_names[at] for at in forest.fixed if at in points]
            cycle.sort(key=lambda k: max(k.ratio, k.outlet) < 0)
            raise InputError(
                f"The settings contradict each other: {listed(k.arc.name for k in cycle)} "
                + (f"tie the fixed pressures at {listed(held)}" if held[1:] else "form a loop")
                + f" without friction, on which the pressure would be both {one:.6g} and "
                f"{other:.6g} bar. Make the settings agree, or close one of these arcs."
            )
