"""GasLib networks (.net), with their nominations (.scn)."""

import math
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from probjax.errors import InputError, listed, unknown
from probjax.formats.gaslib_nominations import fixed_loads, nominate, read_scenario
from probjax.formats.gaslib_values import (
    GAS_TAGS,
    LENGTH,
    PRESSURE_DIFFERENCE,
    PURE,
    TEMPERATURE,
    attribute,
    flow_units,
    only,
    pressure_units,
    quantity,
    reading,
    warn_of_unread,
)
from probjax.formats.xml import read_xml
from probjax.gas import Arc, Gas, Loss, Network, Node, Operation

_GAS = {
    "molar_mass": ("molarMass", only("kg_per_kmol")),
    "temperature": ("gasTemperature", TEMPERATURE),
    "norm_density": ("normDensity", only("kg_per_m_cube")),
    "critical_pressure": ("pseudocriticalPressure", pressure_units(0.0)),
    "critical_temperature": ("pseudocriticalTemperature", TEMPERATURE),
    "calorific_value": ("calorificValue", only("MJ_per_m_cube")),
}
_NODES = {"source": "entry", "sink": "exit", "innode": "junction"}
_ARCS = {
    "pipe": "pipe",
    "shortPipe": "short_pipe",
    "valve": "valve",
    "controlValve": "control_valve",
    "compressorStation": "compressor",
    "resistor": "resistor",
}
_GEOMETRY = ("length", "diameter", "roughness")
_NODE_TAGS = ("height", "pressureMin", "pressureMax", "flowMin", "flowMax", *GAS_TAGS)
_ARC_TAGS = (
    *_GEOMETRY,
    *("flowMin", "flowMax", "pressureMax", "pressureInMin", "pressureOutMax", "pressureSet"),
    *("pressureDifferentialMin", "pressureDifferentialMax"),
    *(f"{tag}{side}" for tag in ("dragFactor", "pressureLoss") for side in ("", "In", "Out")),
    *("diameterIn", "diameterOut", "speedLimit"),
    *("heatTransferCoefficient", "path"),  # Neither matters to isothermal flow.
)


def read_gaslib(
    net: str | PathLike[str], scn: str | PathLike[str] | None = None, gas: Gas | None = None
) -> Network:
    """Read a GasLib network, with the loads and the limits of a nomination if one is given.

    Args:
        net: The network.
        scn: A nomination. Its limits tighten the network's.
        gas: In place of the files' own, which is the plain mean over the sources. Norm volumes
            and powers are converted with it.
    """
    root = read_xml(Path(net))
    with reading(net):
        nodes, arcs = root.find("nodes"), root.find("connections")
        if nodes is None or arcs is None:
            raise InputError("There are no <nodes> and <connections>. Give a GasLib .net file.")
    scenario = None if scn is None else read_scenario(scn)
    with reading(net):
        gas = gas or _gas(nodes.findall("source"), scenario)
        fastest = quantity(root, "networkPipeSpeedLimit", only("m_per_s"), math.inf)
        network = _network(nodes, arcs, gas, fastest)
    warn_of_unread(net, [root], ("information", "nodes", "connections", "networkPipeSpeedLimit"))
    warn_of_unread(net, nodes, _NODE_TAGS)
    warn_of_unread(net, arcs, _ARC_TAGS)
    _warn_of_bare_lengths(net, arcs)
    return network if scenario is None else nominate(network, scenario, scn)


def read_gaslib_loads(scn: str | PathLike[str], network: Network) -> np.ndarray:
    """The loads of one nomination in kg/s, one for each node of `network`, with exits positive."""
    scenario = read_scenario(scn)
    with reading(scn):
        return fixed_loads(scenario, network)


def _gas(sources: list[Element], scenario: Element | None) -> Gas:
    if not sources:
        raise InputError("There is no <source>, so the gas is unknown. Add one.")
    nominated = {} if scenario is None else {e.get("id"): e for e in scenario.findall("node")}
    properties: dict[str, Any] = {}
    for name, (tag, units) in _GAS.items():
        owners = [nominated.get(source.get("id"), source) for source in sources]
        owners = [s if e.find(tag) is None else e for e, s in zip(owners, sources, strict=True)]
        missing = name == "calorific_value" and any(each.find(tag) is None for each in owners)
        properties[name] = None if missing else fmean(quantity(e, tag, units) for e in owners)
    return Gas(**properties)


def _network(nodes: Element, arcs: Element, gas: Gas, fastest: float) -> Network:
    its_nodes = tuple(_node(node, gas) for node in nodes)
    heights = {node.name: node.height for node in its_nodes}
    set_points = {
        attribute(arc, "id"): quantity(
            arc, "pressureSet", pressure_units(heights.get(arc.get("to", ""), 0.0))
        )
        for arc in arcs
        if arc.find("pressureSet") is not None
    }
    its_arcs = tuple(_arc(arc, gas, heights, fastest) for arc in arcs)
    return Network(its_nodes, its_arcs, gas, Operation(outlet_pressure=set_points))


def _node(element: Element, gas: Gas) -> Node:
    if element.tag not in _NODES:
        raise unknown("kind of node", element.tag, _NODES)
    try:
        position = (float(element.attrib["x"]), float(element.attrib["y"]))
    except (KeyError, ValueError):
        position = None
    height = quantity(element, "height", LENGTH, 0.0)
    with reading(element):
        pressure = pressure_units(height)
    return Node(
        attribute(element, "id"),
        _NODES[element.tag],
        height=height,
        pressure_min=quantity(element, "pressureMin", pressure, 0.0),
        pressure_max=quantity(element, "pressureMax", pressure, math.inf),
        position=position,
        **_flow_limits(element, gas),
    )


def _flow_limits(element: Element, gas: Gas) -> dict[str, Any]:
    units = flow_units(gas.norm_density)
    return {
        "flow_min": quantity(element, "flowMin", units, -math.inf),
        "flow_max": quantity(element, "flowMax", units, math.inf),
    }


def _loss(element: Element, side: str) -> Loss:
    drag = quantity(element, f"dragFactor{side}", PURE, 0.0)
    diameter = quantity(element, f"diameter{side}", LENGTH) if drag else None
    pressure = quantity(element, f"pressureLoss{side}", PRESSURE_DIFFERENCE, 0.0)
    with reading(element):
        return Loss(drag, diameter, pressure)


def _arc(element: Element, gas: Gas, heights: Mapping[str, float], fastest: float) -> Arc:
    if element.tag not in _ARCS:
        raise unknown("kind of connection", element.tag, _ARCS)
    kind = _ARCS[element.tag]
    details: dict[str, Any] = {}
    if kind == "pipe":
        details = {tag: quantity(element, tag, LENGTH) for tag in _GEOMETRY}
        own = quantity(element, "speedLimit", only("m_per_s"), math.inf)
        details["velocity_max"] = min(own, fastest)
    elif kind == "resistor":
        if element.find("pressureLoss") is None:
            quantity(element, "dragFactor", PURE)  # One of the two must be there.
        details["loss"] = _loss(element, "")
    elif kind in ("compressor", "control_valve"):
        details = {"inlet_loss": _loss(element, "In"), "outlet_loss": _loss(element, "Out")}
    start, end = attribute(element, "from"), attribute(element, "to")
    inlet, outlet = heights.get(start, 0.0), heights.get(end, 0.0)
    limits = {
        # The thinner air at the higher end gives the tighter limit.
        "pressure_max": ("pressureMax", pressure_units(max(inlet, outlet))),
        "inlet_pressure_min": ("pressureInMin", pressure_units(inlet)),
        "outlet_pressure_max": ("pressureOutMax", pressure_units(outlet)),
        "drop_min": ("pressureDifferentialMin", PRESSURE_DIFFERENCE),
        "drop_max": ("pressureDifferentialMax", PRESSURE_DIFFERENCE),
    }
    for name, (tag, units) in limits.items():
        if element.find(tag) is not None:
            details[name] = quantity(element, tag, units)
    return Arc(attribute(element, "id"), start, end, kind, **_flow_limits(element, gas), **details)


def _warn_of_bare_lengths(net: object, arcs: Element) -> None:
    """The schema's default is the metre, but GasLib's own files mostly use km and mm."""
    for tag in (*_GEOMETRY, "diameterIn", "diameterOut"):
        bare = [arc.get("id", "") for arc in arcs for e in arc.findall(tag) if not e.get("unit")]
        if bare:
            warnings.warn(
                f"{net}: <{tag}> of {listed(bare)} has no unit, and is read in metres.",
                stacklevel=3,
            )
