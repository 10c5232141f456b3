"""GasLib nominations (.scn): loads, and limits that tighten a network's."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from probjax.errors import InputError, listed, unknown
from probjax.formats.gaslib_values import (
    GAS_TAGS,
    POWER,
    Units,
    attribute,
    convert,
    flag,
    flow_units,
    pressure_units,
    quantity,
    reading,
    warn_of_unread,
)
from probjax.formats.xml import read_xml
from probjax.gas import Gas, Network, Node

_PIPE_LIMITS = ("contractPressureMax", "physicalPressureMax")
_CONTRACT = ("contractPressureMin", "contractPressureMax")
# The children that are read, or that cannot change an isothermal state.
_KNOWN = {
    "node": ("pressure", "flow", "power", *_CONTRACT, *GAS_TAGS, "activeContract"),
    "innode": ("pressure",),
    "pipe": (*_PIPE_LIMITS, "soilTemperature"),
    "controlValve": ("pressureSet",),
    "compressorStation": ("ambientTemperature",),
}
_ABOUT = (
    *("meta", "scenarioProbability", "contractDate", "dataDate", "usesInterruptibleCap"),
    *("reducedMunicipalUtility", "temperatureMin", "temperatureMax", "scenarioTemperature"),
    *("soilTemperature", "ambientTemperature"),
)


def read_scenario(scn: str | PathLike[str]) -> Element:
    scenarios = list(read_xml(Path(scn)).iter("scenario"))
    with reading(scn):
        if len(scenarios) != 1:
            raise InputError(
                f"There are {len(scenarios)} <scenario> elements. Give a GasLib .scn file with one."
            )
        if scenarios[0].find("node") is None:
            raise InputError("The scenario nominates no <node>. Add the entries and exits.")
    return scenarios[0]


def nominate(network: Network, scenario: Element, path: object) -> Network:
    """The network with the scenario's loads, limits and set points."""
    with reading(path):
        nodes = _loaded(network, scenario, path)
        for index, element in _listed_nodes(scenario, network, "node", "innode"):
            nodes[index] = _with_pressures(nodes[index], element)
        network = _with_arcs(replace(network, nodes=tuple(nodes)), scenario)
    warn_of_unread(path, [scenario], (*_KNOWN, *_ABOUT))
    for tag, known in _KNOWN.items():
        warn_of_unread(path, scenario.findall(tag), known)
    return network


def fixed_loads(scenario: Element, network: Network) -> np.ndarray:
    loads = np.zeros(len(network.nodes))
    for index, element in _listed_nodes(scenario, network, "node"):
        node = network.nodes[index]
        lower, upper = _withdrawal(element, node, network.gas) or (0.0, 0.0)
        if not _is_one(lower, upper):
            raise InputError(
                f"Node {node.name!r} has a range of flows, not one flow. "
                'Give equal bounds, or one <flow> with bound="both".'
            )
        loads[index] = lower
    return loads


def _listed_nodes(scenario: Element, network: Network, *tags: str) -> Iterator[tuple[int, Element]]:
    seen = set()
    for element in (each for each in scenario if each.tag in tags):
        name = attribute(element, "id")
        if name in seen:
            raise InputError(f"Node {name!r} is nominated twice. Keep one of the two.")
        seen.add(name)
        yield network.node_index(name), element


def _bounds(parent: Element, tag: str, units: Units) -> tuple[float, float]:
    lower, upper = -math.inf, math.inf
    with reading(parent):
        for element in parent.findall(tag):
            bound = attribute(element, "bound").lower()
            if bound not in ("lower", "upper", "both"):
                raise unknown("bound", bound, ("lower", "upper", "both"))
            value = convert(element, units)
            lower = lower if bound == "upper" else max(lower, value)
            upper = upper if bound == "lower" else min(upper, value)
        if lower > upper and not _is_one(lower, upper):
            raise InputError(f"The lower bound of <{tag}> is above the upper one. Swap them.")
    return lower, upper


def _is_one(lower: float, upper: float) -> bool:
    return math.isclose(lower, upper, rel_tol=1e-9, abs_tol=1e-9)


def _withdrawal(element: Element, node: Node, gas: Gas) -> tuple[float, float] | None:
    """The nominated range in kg/s, negative where gas enters; None if there is none."""
    tags = [tag for tag in ("flow", "power") if element.find(tag) is not None]
    if not tags:
        return None
    if len(tags) > 1:
        raise InputError(f"Node {node.name!r} has both <flow> and <power>. Keep one.")
    units = flow_units(gas.norm_density, default="m_cube_per_s")
    if tags == ["power"]:
        if not gas.calorific_value:
            raise InputError(
                f"Node {node.name!r} is nominated by <power>, but the gas has no calorific value. "
                "Add <calorificValue> to each source."
            )
        per_kw = gas.norm_density / (1e3 * gas.calorific_value)
        units = {name: (factor * per_kw, 0.0) for name, (factor, _) in POWER.items()}
    kind = element.get("type", node.kind).strip().lower()
    if kind not in ("entry", "exit"):
        raise unknown(f"type of node {node.name!r}:", kind, ("entry", "exit"))
    lower, upper = _bounds(element, tags[0], units)
    return (lower, upper) if kind == "exit" else (-upper, -lower)


def _loaded(network: Network, scenario: Element, path: object) -> list[Node]:
    nodes, ranged, forced = list(network.nodes), [], []
    nominated = {
        index: _withdrawal(element, nodes[index], network.gas)
        for index, element in _listed_nodes(scenario, network, "node")
    }
    others_rest = flag(scenario, "defaultPowerAndFlowZero", False)
    for index, node in enumerate(network.nodes):
        sign, span = -1 if node.kind == "entry" else 1, nominated.get(index)
        if span is None:
            if not others_rest and (least := min(max(0.0, node.flow_min), node.flow_max)):
                nodes[index] = replace(node, load=sign * least)
                forced.append(node.name)
        elif _is_one(*span):
            # One flow is no limit: a node with a fixed pressure has to depart from it.
            nodes[index] = replace(node, load=span[0] + 0.0)
        else:
            lower, upper = sorted(sign * each for each in span)
            node = replace(
                node, flow_min=max(node.flow_min, lower), flow_max=min(node.flow_max, upper)
            )
            ends = ((lower, node.flow_min), (upper, node.flow_max))
            stated = [end for given, end in ends if math.isfinite(given)] or [0.0]
            nodes[index] = replace(node, load=sign * sum(stated) / len(stated))
            ranged.append(node.name)
    if ranged:
        warnings.warn(
            f"{path} gives a range of flows for {listed(ranged)}. It is kept as a limit, and the "
            "load is its middle, or its one bound.",
            stacklevel=4,
        )
    if forced:
        warnings.warn(
            f"{path} gives no flow for {listed(forced)}, which the network does not let rest. "
            "The load is the least that it allows.",
            stacklevel=4,
        )
    return nodes


def _with_pressures(node: Node, element: Element) -> Node:
    units = pressure_units(node.height)
    lower, upper = _bounds(element, "pressure", units)
    if element.tag == "innode":  # The schema has these replace the network's.
        return replace(
            node,
            pressure_min=lower if math.isfinite(lower) else node.pressure_min,
            pressure_max=upper if math.isfinite(upper) else node.pressure_max,
        )
    least = quantity(element, "contractPressureMin", units, -math.inf)
    most = quantity(element, "contractPressureMax", units, math.inf)
    return replace(
        node,
        pressure_min=max(node.pressure_min, lower, least),
        pressure_max=min(node.pressure_max, upper, most),
    )


def _with_arcs(network: Network, scenario: Element) -> Network:
    arcs, set_points = list(network.arcs), dict(network.operation.outlet_pressure)
    for element in (*scenario.findall("pipe"), *scenario.findall("controlValve")):
        if not any(child.tag in (*_PIPE_LIMITS, "pressureSet") for child in element):
            continue
        index = network.arc_index(attribute(element, "id"))
        arc = arcs[index]
        heights = [network.nodes[network.node_index(name)].height for name in (arc.start, arc.end)]
        if element.tag == "pipe":
            units = pressure_units(max(heights))
            limits = (quantity(element, tag, units, math.inf) for tag in _PIPE_LIMITS)
            arcs[index] = replace(arc, pressure_max=min(arc.pressure_max, *limits))
        else:
            set_points[arc.name] = quantity(element, "pressureSet", pressure_units(heights[1]))
    operation = replace(network.operation, outlet_pressure=set_points)
    return replace(network, arcs=tuple(arcs), operation=operation)
