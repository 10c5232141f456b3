"""Gas networks from pandapipes, as an object or as its JSON file.

The file is read as plain data: the modules and classes that it names are never imported.
"""

import json
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any

import networkx as nx
import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.text import read_text
from probjax.gas import Arc, Gas, Network, Node, Operation

Table = dict[Any, dict[str, Any]]  # Rows by index.

_NORM_PRESSURE, _NORM_TEMPERATURE = 1.01325, 273.15
_FRICTION = {"nikuradse": "laminar+nikuradse", "colebrook": "colebrook"}
_LOADS = {"sink": 1, "source": -1, "mass_storage": 1}
_ARCS = ("pipe", "valve", "compressor", "press_control", "flow_control")
_ENDS = {"junction", "from_junction", "return_junction"}


@dataclass(frozen=True)
class _Linear:
    offset: float
    slope: float

    def __call__(self, pressure: Any) -> Any:
        return self.offset + self.slope * pressure


def read_pandapipes(source: Mapping[str, Any] | str | PathLike[str]) -> Network:
    """Convert a pandapipes gas network, given as the object or as the path of its JSON file.

    Its fixed pressures, settings, closed arcs, friction and compressibility become the
    network's `operation`, so `Simulator(network)` runs it as saved. Pressures become absolute.
    Elements keep their names; without a unique one, a node is named by its index and an arc
    like "pipe_7".
    """
    label = "The pandapipes network" if isinstance(source, Mapping) else str(source)
    try:
        return _convert(source if isinstance(source, Mapping) else _load(Path(source)))
    except InputError as error:
        raise InputError(str(error) if label in str(error) else f"{label}: {error}") from None
    except KeyError as error:
        cause = f"it refers to {error}, which is missing"
    except RecursionError:
        cause = "it is nested too deeply"
    except (TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
        cause = f"it is cut off or damaged ({error})"
    raise InputError(f"{label}: {cause}. Save it again with pandapipes.to_json.")


def _load(path: Path) -> Mapping[str, Any]:
    net = _unwrap(json.loads(read_text(path)))
    if not isinstance(net, dict) or "junction" not in net:
        raise InputError("There are no junctions. Give a file from pandapipes.to_json.")
    return net


def _unwrap(value: Any) -> Any:
    """The data inside pandapipes' wrappers, which may hold JSON in a string."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    inner = value["_object"]
    return json.loads(inner) if isinstance(inner, str) and inner[:1] in ("{", "[") else inner


def _table(net: Mapping[str, Any], name: str) -> Table:
    table = net.get(name)
    if table is not None and hasattr(table, "columns"):
        table = table.to_dict("split")
    elif isinstance(table, dict) and table.get("_class") == "DataFrame":
        table = _unwrap(table)
    else:
        return {}
    return {
        index: {key: x for key, x in zip(table["columns"], row, strict=True) if not _is_blank(x)}
        for index, row in zip(table["index"], table["data"], strict=True)
    }


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | str) and str(value) in ("nan", ""))


def _in_service(table: Table) -> Table:
    return {index: row for index, row in table.items() if row.get("in_service", True)}


def _names(rows: Table, fallback: Any) -> dict[Any, str]:
    """Each row's own name, where nothing else could have the same."""
    plain = {key: fallback(key) for key in rows}
    own = {key: str(row.get("name", plain[key])) for key, row in rows.items()}
    counts = Counter(own.values())
    names = {key: name if counts[name] == 1 else plain[key] for key, name in own.items()}
    return names if len(set(names.values())) == len(names) else plain


def _property(fluid: Any, name: str, at: float) -> float:
    if not isinstance(fluid, dict):
        return float(np.ravel(fluid.get_property(name, at))[0])
    data = {key: _unwrap(x) for key, x in _unwrap(fluid["all_properties"][name]).items()}
    if "value" in data:
        return float(data["value"])
    if "slope" in data:
        return float(data["offset"]) + float(data["slope"]) * at
    if "x" not in data:
        raise InputError(f"The fluid's {name} is not a constant, a line or a table. Make it one.")
    x, y = np.array(sorted(zip(*(map(_unwrap, data[key]) for key in "xy"), strict=True)), float).T
    i = int(np.clip(np.searchsorted(x, at), 1, len(x) - 1))
    return float(y[i - 1] + (y[i] - y[i - 1]) * (at - x[i - 1]) / (x[i] - x[i - 1]))


def _gas(net: Mapping[str, Any], junctions: Table) -> tuple[Gas, float | _Linear]:
    fluid = _unwrap(net.get("fluid"))
    if not fluid or not (fluid["is_gas"] if isinstance(fluid, dict) else fluid.is_gas):
        raise InputError("Its fluid is not a gas. Give a network with a gas, such as 'hgas'.")
    temperatures = [row["tfluid_k"] for row in junctions.values()]
    temperature = fmean(temperatures)
    if max(temperatures) - min(temperatures) > 0.5:
        _warn(f"The junctions differ in temperature; their mean, {temperature:.1f} K, is used.")
    density = _property(fluid, "density", _NORM_TEMPERATURE)
    gas = Gas(
        # pandapipes takes the density at any pressure from the norm density.
        molar_mass=8314.462618 * density * _NORM_TEMPERATURE / (_NORM_PRESSURE * 1e5),
        temperature=temperature,
        norm_density=density,
        viscosity=_property(fluid, "viscosity", temperature),
    )
    offset, middle, high = (_property(fluid, "compressibility", p) for p in (0.0, 40.0, 80.0))
    if abs(offset + high - 2 * middle) > 1e-9:
        raise InputError("The fluid's compressibility is not linear in pressure. Make it so.")
    return gas, offset if high == offset else _Linear(offset, (high - offset) / 80)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _barometer(junction: dict[str, Any]) -> float:
    return _NORM_PRESSURE * (1 - 0.0065 * junction.get("height_m", 0.0) / 288.15) ** 5.255


def _diameter(row: dict[str, Any]) -> float:
    return row["diameter_m"] if "diameter_m" in row else row["inner_diameter_mm"] / 1e3


def _refuse_other_elements(net: Mapping[str, Any]) -> None:
    for name in net:
        if name in (*_ARCS, *_LOADS, "ext_grid") or name.startswith(("res_", "_")):
            continue
        for index, row in _in_service(_table(net, name)).items():
            if _ENDS & set(row):
                raise InputError(
                    f"probjax has no model for {name} {row.get('name', index)!r}. Take it out of "
                    "service, or replace it by a compressor or a pressure control."
                )


def _nodes(net: Mapping[str, Any], junctions: Table) -> tuple[dict[Any, Node], dict[str, float]]:
    names, places = _names(junctions, str), _table(net, "junction_geodata")
    loads, kinds, gauges = defaultdict(float), {}, defaultdict(list)
    for table, sign in _LOADS.items():
        for row in _in_service(_table(net, table)).values():
            loads[row["junction"]] += sign * row.get("mdot_kg_per_s", 0) * row.get("scaling", 1)
            kinds.setdefault(row["junction"], "exit" if sign > 0 else "entry")
    kinds |= {index: "exit" if load > 0 else "entry" for index, load in loads.items() if load}
    for row in _in_service(_table(net, "ext_grid")).values():
        if "p" in row.get("type", "pt"):
            gauges[row["junction"]].append(row["p_bar"])
            kinds[row["junction"]] = "entry"
    for index in kinds.keys() - junctions.keys():
        raise KeyError(f"junction {index}")
    nodes, pressure = {}, {}
    for index, row in _in_service(junctions).items():
        place = places.get(index, {})
        position = (place["x"], place["y"]) if {"x", "y"} <= set(place) else None
        kind, height = kinds.get(index, "junction"), row.get("height_m", 0.0)
        nodes[index] = Node(names[index], kind, loads[index], height, position=position)
        if index in gauges:
            pressure[names[index]] = fmean(gauges[index]) + _barometer(row)
    return nodes, pressure


def _arcs(net: Mapping[str, Any], junctions: Table, nodes: dict[Any, Node]) -> tuple[Any, ...]:
    rows = {(kind, index): row for kind in _ARCS for index, row in _table(net, kind).items()}
    for key, valve in list(rows.items()):
        if valve.get("et") == "pi":  # A valve at the end of a pipe becomes part of it.
            pipe = rows["pipe", rows.pop(key)["element"]]
            pipe["opened"] = pipe.get("opened", True) and valve["opened"]
            drag = valve.get("loss_coefficient", 0) * (_diameter(pipe) / _diameter(valve)) ** 4
            pipe["loss_coefficient"] = pipe.get("loss_coefficient", 0) + drag
    names = _names(rows, lambda key: f"{key[0]}_{key[1]}")
    arcs, ratio, outlet_pressure, closed = [], {}, {}, []
    for (table, index), row in rows.items():
        name, drag = names[table, index], row.get("loss_coefficient", 0.0)
        keys = ("junction", "element") if "et" in row else ("from_junction", "to_junction")
        start, end = (row[key] for key in keys)
        for missing in {start, end} - junctions.keys():
            raise KeyError(f"junction {missing}")
        if start not in nodes or end not in nodes:
            continue
        is_open = row.get("in_service", True) and row.get("opened", True)
        controls = is_open and row.get("control_active", True)
        details: dict[str, Any] = {"kind": "valve"}
        if table == "pipe" or (table == "valve" and drag):
            details = {"length": row["length_km"] * 1e3 if table == "pipe" else 0.0, "drag": drag}
            roughness = row["k_mm"] / 1e3 if table == "pipe" else 0.0
            details |= {"diameter": _diameter(row), "roughness": roughness}
        elif table == "compressor":
            details = {"kind": "compressor"}
            ratio |= {name: row["pressure_ratio"]} if is_open else {}
        elif table == "press_control":
            details = {"kind": "control_valve"}
            if controls and row["controlled_junction"] != end:
                raise InputError(
                    f"{name!r} controls a distant junction. Let it control its outlet."
                )
            if controls:
                outlet_pressure[name] = row["controlled_p_bar"] + _barometer(junctions[end])
        elif table == "flow_control" and controls:
            raise InputError(f"{name!r} controls a flow. Replace it by a sink and a source.")
        arcs.append(Arc(name, nodes[start].name, nodes[end].name, **details))
        closed += [] if is_open else [name]
    return arcs, ratio, outlet_pressure, closed


def _convert(net: Mapping[str, Any]) -> Network:
    _refuse_other_elements(net)
    junctions = _table(net, "junction")
    if not _in_service(junctions):
        raise InputError("There are no junctions in service. Give a whole pandapipes network.")
    gas, compressibility = _gas(net, _in_service(junctions))
    friction = _unwrap(net.get("user_pf_options") or {}).get("friction_model", "nikuradse")
    if friction == "swamee-jain":
        _warn("Colebrook's law is used in place of Swamee and Jain's approximation of it.")
        friction = "colebrook"
    if friction not in _FRICTION:
        raise unknown("friction model", friction, _FRICTION)
    nodes, pressure = _nodes(net, junctions)
    arcs, ratio, outlets, closed = _arcs(net, junctions, nodes)
    models = (compressibility, _FRICTION[friction])
    operation = Operation(pressure, ratio, outlets, tuple(closed), *models)
    return _supplied_part(Network(tuple(nodes.values()), tuple(arcs), gas, operation))


def _supplied_part(network: Network) -> Network:
    """Like pandapipes, leave out what no external grid reaches."""
    operation, closed = network.operation, set(network.operation.closed)
    graph: Any = nx.Graph((arc.start, arc.end) for arc in network.arcs if arc.name not in closed)
    graph.add_edges_from((0, name) for name in operation.pressure)
    if not operation.pressure:
        return network
    reached = nx.node_connected_component(graph, 0)
    lost = [node for node in network.nodes if node.name not in reached]
    if not lost:
        return network
    _warn(
        f"No external grid reaches {len(lost)} junctions, such as {lost[0].name!r}. They are "
        f"left out, with loads of {sum(abs(node.load) for node in lost):g} kg/s."
    )
    arcs = {arc.name: arc for arc in network.arcs if {arc.start, arc.end} <= reached}
    operation = replace(
        operation,
        ratio={name: x for name, x in operation.ratio.items() if name in arcs},
        outlet_pressure={name: x for name, x in operation.outlet_pressure.items() if name in arcs},
        closed=tuple(name for name in operation.closed if name in arcs),
    )
    nodes = tuple(node for node in network.nodes if node.name in reached)
    return Network(nodes, tuple(arcs.values()), network.gas, operation)
