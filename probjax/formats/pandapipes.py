"""Gas networks from pandapipes, as `pandapipes.pipeflow` would run them."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any

import networkx as nx

from probjax.errors import InputError, listed, unknown
from probjax.formats.pandapipes_arcs import BRANCH_TABLES, Arcs, Branch, read_branches
from probjax.formats.pandapipes_data import (
    Table,
    in_service,
    load_file,
    read_gas,
    read_table,
    unwrap,
)
from probjax.gas import Network, Node, Operation, air_pressure

_FRICTION = {"nikuradse": "laminar+nikuradse", "colebrook": "colebrook"}
_LOADS = {"sink": 1, "source": -1, "mass_storage": 1}
_ENDS = {"junction", "from_junction", "return_junction"}
_WIDE_SPREAD = 20.0  # K. It changes the viscosity by 5 %, and turbulent friction far less.


def read_pandapipes(source: Mapping[str, Any] | str | PathLike[str]) -> Network:
    """Convert a pandapipes gas network, given as the object or as the path of its JSON file.

    Its fixed pressures, settings, closed arcs, friction and compressibility become the
    network's `operation`, so `Simulator(network)` runs it as saved. Pressures become absolute.
    Elements keep their names; without a unique one, a node is named by its index and an arc
    like "pipe_7".
    """
    label = "The pandapipes network" if isinstance(source, Mapping) else str(source)
    try:
        return _convert(source if isinstance(source, Mapping) else load_file(Path(source)))
    except InputError as error:
        raise InputError(str(error) if label in str(error) else f"{label}: {error}") from None
    except KeyError as error:
        cause = f"it refers to {error}, which is missing"
    except RecursionError:
        cause = "it is nested too deeply"
    except (TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
        cause = f"it is cut off or damaged ({error})"
    raise InputError(f"{label}: {cause}. Save it again with pandapipes.to_json.")


def _convert(net: Mapping[str, Any]) -> Network:
    _refuse_other_elements(net)
    junctions = read_table(net, "junction")
    if not in_service(junctions):
        raise InputError("There are no junctions in service. Give a whole pandapipes network.")
    temperature = fmean(row["tfluid_k"] for row in in_service(junctions).values())
    gas, compressibility = read_gas(net, temperature)
    friction, branches = _options(net), read_branches(net, junctions)
    gauges, warmth = (_imposed(net, *each) for each in (("p_bar", "p"), ("t_k", "t")))
    nodes = _supplied(_nodes(net, junctions, gauges), junctions, branches, gauges)
    pressure = {
        node.name: gauges[index] + air_pressure(node.height)
        for index, node in nodes.items()
        if index in gauges
    }

    arcs = Arcs(net, junctions, nodes, warmth, temperature)
    names = _names({key: each.row for key, each in branches.items()}, "{0[0]}_{0[1]}".format)
    for key, branch in branches.items():
        if branch.start in nodes and branch.end in nodes:
            arcs.add(names[key], branch)
    if any(abs((arc.temperature or temperature) - temperature) > _WIDE_SPREAD for arc in arcs.arcs):
        _warn(
            f"The pipes differ in temperature, but all have the viscosity at {temperature:.1f} K."
        )
    if arcs.raised:
        _warn(
            f"The ends of {listed(arcs.raised)} differ in height. The gas between them has the "
            "density of the outlet, where pandapipes takes the mean of inlet and outlet."
        )
    settings = (pressure, arcs.ratio, arcs.outlet_pressure, tuple(arcs.closed))
    operation = Operation(*settings, compressibility, friction, arcs.flow)
    return Network(tuple(nodes.values()), tuple(arcs.arcs), gas, operation)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _refuse_other_elements(net: Mapping[str, Any]) -> None:
    for name in net:
        if name in (*BRANCH_TABLES, *_LOADS, "ext_grid") or name.startswith(("res_", "_")):
            continue
        for index, row in in_service(read_table(net, name)).items():
            if _ENDS & set(row):
                raise InputError(
                    f"probjax has no model for {name} {row.get('name', index)!r}. Take it out of "
                    "service, or replace it by a pump, a compressor or a control."
                )


def _options(net: Mapping[str, Any]) -> str:
    """The friction law, and warnings of the options that we do not follow."""
    options = unwrap(net.get("user_pf_options") or {})
    if options.get("mode") == "bidirectional" or options.get("transient"):
        _warn("pandapipes would follow the gas's temperature; here it stays as in the file.")
    if in_service(read_table(net, "controller")):
        _warn("The controllers are not run, as in a plain pipeflow.")
    friction = options.get("friction_model", "nikuradse")
    if friction == "swamee-jain":
        _warn("Colebrook's law is used in place of Swamee and Jain's approximation of it.")
        friction = "colebrook"
    if friction not in _FRICTION:
        raise unknown("friction model", friction, _FRICTION)
    return _FRICTION[friction]


def _imposed(net: Mapping[str, Any], column: str, letter: str) -> dict[Any, float]:
    """By junction, the mean of a value over the external grids whose type includes it."""
    values = defaultdict(list)
    for row in in_service(read_table(net, "ext_grid")).values():
        if letter in row.get("type", "pt") and (letter == "p" or column in row):
            values[row["junction"]].append(row[column])
    return {index: fmean(values[index]) for index in values}


def _names(rows: Table, fallback: Any) -> dict[Any, str]:
    """Each row's own name, where nothing else could have the same."""
    plain = {key: fallback(key) for key in rows}
    own = {key: str(row.get("name", plain[key])) for key, row in rows.items()}
    counts = Counter(own.values())
    names = {key: name if counts[name] == 1 else plain[key] for key, name in own.items()}
    return names if len(set(names.values())) == len(names) else plain


def _nodes(net: Mapping[str, Any], junctions: Table, gauges: dict[Any, float]) -> dict[Any, Node]:
    names, places = _names(junctions, str), read_table(net, "junction_geodata")
    loads, kinds = defaultdict(float), {}
    for table, sign in _LOADS.items():
        for row in in_service(read_table(net, table)).values():
            loads[row["junction"]] += sign * row.get("mdot_kg_per_s", 0) * row.get("scaling", 1)
            kinds.setdefault(row["junction"], "exit" if sign > 0 else "entry")
    kinds |= {index: "exit" if load > 0 else "entry" for index, load in loads.items() if load}
    kinds |= dict.fromkeys(gauges, "entry")
    for index in kinds.keys() - junctions.keys():
        raise KeyError(f"junction {index}")
    nodes = {}
    for index, row in junctions.items():
        place = places.get(index, {})
        position = (place["x"], place["y"]) if {"x", "y"} <= set(place) else None
        kind, height = kinds.get(index, "junction"), row.get("height_m", 0.0)
        nodes[index] = Node(names[index], kind, loads[index], height, position=position)
    return nodes


def _supplied(
    nodes: dict[Any, Node], junctions: Table, branches: dict[Any, Branch], gauges: dict[Any, float]
) -> dict[Any, Node]:
    """The nodes that pandapipes' search from the external grids reaches.

    It passes a pressure control only forwards, and a flow control not at all.
    """
    serving = in_service(junctions)
    if not gauges.keys() & serving:
        return {index: nodes[index] for index in serving}
    graph: Any = nx.DiGraph(("grid", index) for index in gauges if index in serving)
    for branch in branches.values():
        if branch.is_open and not (branch.table == "flow_control" and branch.controls):
            graph.add_edge(branch.start, branch.end)
            if branch.table != "press_control":
                graph.add_edge(branch.end, branch.start)
    reached = nx.descendants(graph, "grid")
    if revived := [nodes[k].name for k in nodes if k in reached and k not in serving]:
        _warn(
            f"The junctions {listed(revived)} are out of service, but open branches lead there. "
            "As in pandapipes, they are back in service. To cut them off, close the branches."
        )
    if lost := [nodes[index] for index in serving if index not in reached]:
        _warn(
            f"No external grid reaches {len(lost)} junctions, such as {lost[0].name!r}. They are "
            f"left out, with loads of {sum(abs(node.load) for node in lost):g} kg/s."
        )
    return {index: node for index, node in nodes.items() if index in reached}
