"""GasLib networks (.net) and nominations (.scn)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.xml import read_xml
from probjax.gas import Arc, Gas, Loss, Network, Node

# Each unit is (factor, offset). The first of a table is GasLib's default.
Units = dict[str, tuple[float, float]]
_LENGTH: Units = {"m": (1, 0), "meter": (1, 0), "km": (1e3, 0), "cm": (1e-2, 0), "mm": (1e-3, 0)}
_PRESSURE: Units = {"bar": (1, 0), "barg": (1, 1.01325), "Pa": (1e-5, 0)}
_PRESSURE_DIFFERENCE: Units = {"bar": (1, 0), "Pa": (1e-5, 0)}
_TEMPERATURE: Units = {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 459.67 * 5 / 9)}
_PURE: Units = {"": (1, 0)}
_GAS = {
    "molar_mass": ("molarMass", {"kg_per_kmol": (1, 0)}),
    "temperature": ("gasTemperature", _TEMPERATURE),
    "norm_density": ("normDensity", {"kg_per_m_cube": (1, 0)}),
    "critical_pressure": ("pseudocriticalPressure", _PRESSURE),
    "critical_temperature": ("pseudocriticalTemperature", _TEMPERATURE),
}
_ARC_LIMITS = {
    "pressure_max": ("pressureMax", _PRESSURE),
    "inlet_pressure_min": ("pressureInMin", _PRESSURE),
    "outlet_pressure_max": ("pressureOutMax", _PRESSURE),
    "drop_min": ("pressureDifferentialMin", _PRESSURE_DIFFERENCE),
    "drop_max": ("pressureDifferentialMax", _PRESSURE_DIFFERENCE),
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


def read_gaslib(net: str | PathLike[str], scn: str | PathLike[str] | None = None) -> Network:
    """Read a GasLib network, with the loads and pressure limits of a nomination if one is given.

    The gas is the plain mean over the sources. A nomination's limits tighten the network's.
    """
    root = read_xml(Path(net))
    with _reading(net):
        nodes, arcs = root.find("nodes"), root.find("connections")
        if nodes is None or arcs is None:
            raise InputError("There are no <nodes> and <connections>. Give a GasLib .net file.")
        gas = _gas(nodes.findall("source"))
        network = Network(
            tuple(_node(node, gas) for node in nodes), tuple(_arc(arc, gas) for arc in arcs), gas
        )
    if scn is None:
        return network
    root = read_xml(Path(scn))
    with _reading(scn):
        nodes = list(network.nodes)
        for index, element in _nominated(root, network):
            node = nodes[index]
            lower, upper = _bounds(element, "pressure", _PRESSURE)
            nodes[index] = replace(
                node,
                load=_load(element, node, gas),
                pressure_min=max(node.pressure_min, lower),
                pressure_max=min(node.pressure_max, upper),
            )
    return replace(network, nodes=tuple(nodes))


def read_gaslib_loads(scn: str | PathLike[str], network: Network) -> np.ndarray:
    """The loads of one nomination in kg/s, one for each node of `network`, with exits positive."""
    root = read_xml(Path(scn))
    loads = np.zeros(len(network.nodes))
    with _reading(scn):
        for index, element in _nominated(root, network):
            loads[index] = _load(element, network.nodes[index], network.gas)
    return loads


@contextmanager
def _reading(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _attribute(element: Element, name: str) -> str:
    value = element.get(name, "").strip()
    if not value:
        label = f" {element.get('id')!r}" if element.get("id") else ""
        raise InputError(f"<{element.tag}>{label} has no attribute '{name}'. Add it.")
    return value


def _convert(element: Element, units: Units, needs_unit: bool = False) -> float:
    text = _attribute(element, "value")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"<{element.tag}> has the value {text!r}. Write a number such as 12.5.")
    unit = _attribute(element, "unit") if needs_unit else element.get("unit", "").strip()
    for name, (factor, offset) in units.items():
        if not unit or name.lower() == unit.lower():
            return value * factor + offset
    raise unknown(f"unit of <{element.tag}>:", unit, units)


def _quantity(parent: Element, tag: str, units: Units, default: float | None = None) -> float:
    with _reading(f"{parent.tag} {parent.get('id')!r}"):
        element = parent.find(tag)
        if element is not None:
            # Files give lengths in m, km and mm alike, so only a height may go without a unit.
            return _convert(element, units, needs_unit=units is _LENGTH and tag != "height")
        if default is None:
            raise InputError(f"<{tag}> is missing. Add it.")
        return default


def _flow_units(gas: Gas) -> Units:
    density = gas.norm_density
    return {
        "1000m_cube_per_hour": (density / 3.6, 0),
        "m_cube_per_hour": (density / 3600, 0),
        "m_cube_per_s": (density, 0),
        "kg_per_s": (1, 0),
    }


def _gas(sources: list[Element]) -> Gas:
    if not sources:
        raise InputError("There is no <source>, so the gas is unknown. Add one.")
    return Gas(
        **{
            name: fmean(_quantity(source, tag, units) for source in sources)
            for name, (tag, units) in _GAS.items()
        }
    )


def _node(element: Element, gas: Gas) -> Node:
    if element.tag not in _NODES:
        raise unknown("kind of node", element.tag, _NODES)
    try:
        position = (float(element.attrib["x"]), float(element.attrib["y"]))
    except (KeyError, ValueError):
        position = None
    return Node(
        _attribute(element, "id"),
        _NODES[element.tag],
        height=_quantity(element, "height", _LENGTH, 0.0),
        pressure_min=_quantity(element, "pressureMin", _PRESSURE, 0.0),
        pressure_max=_quantity(element, "pressureMax", _PRESSURE, math.inf),
        position=position,
        **_flow_limits(element, gas),
    )


def _flow_limits(element: Element, gas: Gas) -> dict[str, Any]:
    return {
        "flow_min": _quantity(element, "flowMin", _flow_units(gas), -math.inf),
        "flow_max": _quantity(element, "flowMax", _flow_units(gas), math.inf),
    }


def _loss(element: Element, side: str) -> Loss:
    drag = _quantity(element, f"dragFactor{side}", _PURE, 0.0)
    diameter = _quantity(element, f"diameter{side}", _LENGTH) if drag else None
    pressure = _quantity(element, f"pressureLoss{side}", _PRESSURE_DIFFERENCE, 0.0)
    with _reading(f"{element.tag} {element.get('id')!r}"):
        return Loss(drag, diameter, pressure)


def _arc(element: Element, gas: Gas) -> Arc:
    if element.tag not in _ARCS:
        raise unknown("kind of connection", element.tag, _ARCS)
    kind = _ARCS[element.tag]
    details: dict[str, Any] = {}
    if kind == "pipe":
        for tag in ("length", "diameter", "roughness"):
            details[tag] = _quantity(element, tag, _LENGTH)
    elif kind == "resistor":
        if element.find("pressureLoss") is None:
            _quantity(element, "dragFactor", _PURE)  # One of the two must be there.
        details["loss"] = _loss(element, "")
    elif kind in ("compressor", "control_valve"):
        details = {"inlet_loss": _loss(element, "In"), "outlet_loss": _loss(element, "Out")}
    for name, (tag, units) in _ARC_LIMITS.items():
        if element.find(tag) is not None:
            details[name] = _quantity(element, tag, units)
    return Arc(
        _attribute(element, "id"),
        _attribute(element, "from"),
        _attribute(element, "to"),
        kind,
        **_flow_limits(element, gas),
        **details,
    )


def _nominated(root: Element, network: Network) -> Iterator[tuple[int, Element]]:
    scenarios = list(root.iter("scenario"))
    if len(scenarios) != 1:
        raise InputError(
            f"There are {len(scenarios)} <scenario> elements. Give a GasLib .scn file with one."
        )
    seen = set()
    for element in scenarios[0].findall("node"):
        name = _attribute(element, "id")
        if name in seen:
            raise InputError(f"Node {name!r} is nominated twice. Keep one of the two.")
        seen.add(name)
        yield network.node_index(name), element
    if not seen:
        raise InputError("The scenario nominates no <node>. Add the entries and exits.")


def _bounds(parent: Element, tag: str, units: Units) -> tuple[float, float]:
    lower, upper = -math.inf, math.inf
    with _reading(f"node {parent.get('id')!r}"):
        for element in parent.findall(tag):
            bound = _attribute(element, "bound").lower()
            if bound not in ("lower", "upper", "both"):
                raise unknown("bound", bound, ("lower", "upper", "both"))
            value = _convert(element, units)
            lower = lower if bound == "upper" else max(lower, value)
            upper = upper if bound == "lower" else min(upper, value)
    return lower, upper


def _load(element: Element, node: Node, gas: Gas) -> float:
    if element.find("flow") is None:
        return 0.0
    lower, upper = _bounds(element, "flow", _flow_units(gas))
    if not math.isfinite(lower) or not math.isclose(lower, upper, rel_tol=1e-9, abs_tol=1e-9):
        raise InputError(
            f"Node {node.name!r} has a range of flows, not one flow. "
            'Give equal bounds, or one <flow> with bound="both".'
        )
    kind = element.get("type", node.kind).strip().lower()
    if kind not in ("entry", "exit"):
        raise unknown(f"type of node {node.name!r}:", kind, ("entry", "exit"))
    return lower if kind == "exit" else -lower
