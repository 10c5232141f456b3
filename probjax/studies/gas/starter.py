"""A first gas study."""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import networkx as nx
import numpy as np

from probjax import formats, gas
from probjax.errors import InputError
from probjax.formats.toml import commented, quoted, quoted_path

_GAS = """
[gas]  # paths are relative to this file
{files}
{compressibility}
# closed = {closed}  # valves are open unless they are listed

[gas.pressure]  # bar, absolute. These nodes supply whatever balances the network.
{pressures}
{ratios}
[uncertainty]  # Gaussian exit loads around the nominal ones
{spread}
correlation = 0.3  # a guess, for every pair of exits
# For recorded loads, one row a day and one column a node, use these in place of the above:
# history = "loads.csv"
# unit = "kg_per_s"

[limits]  # bar. They tighten those of the network file.
nodes = "exits"  # or "all", or a list of names
sides = "lower"  # or "both"
{floor}
"""

_GAS_GOAL = """\
[optimize]  # the least pressure that keeps all limits at once in 90 % of cases
level = 0.9
objective = "entry_pressure"  # others are "sum", "power" and "extra_load"
variables = [{{ name = {name}, min = {low:g}, max = {high:g} }}]
"""

# The loads at which a first study must still hold, for its [optimize] to be switched on.
_BUSY_DAY = 1.15
_MOST_NODES_TO_OPTIMISE = 3000


def starter(files: Sequence[Path], destination: Path) -> str | None:
    if (found := _read(files)) is None:
        return None
    network, named = found
    keys = "\n".join(f"{key} = {quoted_path(file, destination)}" for key, file in named.items())
    if "nodes" in named:
        keys += '\n# decimal = ","  # the mark in those tables, if a warning asks for it'
    return _gas(network, keys)


def _read(files: Sequence[Path]) -> tuple[gas.Network, dict[str, Path]] | None:
    suffixes = [file.suffix.lower() for file in files]
    if suffixes in ([".net"], [".net", ".scn"]):
        beside = (files[0].with_suffix(suffix) for suffix in (".scn", ".SCN"))
        scn = next(iter(files[1:]), None) or next(filter(Path.is_file, beside), None)
        named = {"network": files[0]} | ({"nomination": scn} if scn else {})
        return formats.read_gaslib(files[0], scn), named
    if suffixes == [".json"]:
        return formats.read_pandapipes(files[0]), {"network": files[0]}
    if len(files) == 2 and set(suffixes) <= {".csv", ".tsv", ".txt"}:
        nodes, pipes = sorted(files, key=lambda file: "node" not in file.name.lower())
        return formats.read_gas_tables(nodes, pipes), {"nodes": nodes, "pipes": pipes}
    return None


def _gas(network: gas.Network, files: str) -> str:
    usual, guessed = network.operation, _guessed_pressures(network)
    fixed = {**usual.pressure, **guessed}
    exits = network.node_index([name for name in network.exits if name not in fixed])
    if not len(exits):
        raise InputError("The network has no exit. Give some nodes a load, or the kind exit.")
    is_ideal = usual.compressibility == 1.0 and max(fixed.values()) > 16
    simulator = gas.Simulator(network, pressure=fixed, compressibility=0.9 if is_ideal else None)
    simulate = jax.jit(lambda pressure: simulator(_BUSY_DAY * network.load, pressure=pressure))
    busy = np.asarray(simulate(fixed).pressure)[exits]
    stations = [arc.name for arc in network.arcs if arc.kind == "compressor"][:3]
    is_overloaded = np.isnan(busy).any()
    if is_overloaded:
        warnings.warn(
            "The network cannot carry a busy day at the pressures that its file gives or allows. "
            "Check the loads and their unit, or set higher pressures"
            + (" and ratios: all stations are bypassed." if stations else "."),
            stacklevel=3,
        )
        # A pressure above its limit is a better first guess than one that gives no state.
        for factor in (1.25, 1.5, 2.0):
            raised = fixed | {name: round(factor * bar, 1) for name, bar in guessed.items()}
            if simulate(raised).status == gas.Status.OK:
                fixed = raised
                break
    first, highest = next(iter(fixed.items()))
    has_loads, floor = network.load[exits].any(), network.pressure_min[exits]
    limit = "# exit_min = 30.0"
    if not floor.any() and not is_overloaded:
        floor = round(max(busy.min() - 0.1 * abs(highest - busy.min()) - 1e-3, 0), 3)
        limit = f"exit_min = {floor}  # a guess"
    ratios = "".join(f"{quoted(name)} = 1.1\n" for name in stations)
    heading = "[gas.ratio]  # outlet over inlet pressure; a station without a setting is bypassed\n"
    low = max(network.nodes[network.node_index(first)].pressure_min, highest / 2)
    goal = _GAS_GOAL.format(name=quoted(f"pressure.{first}"), low=min(low, highest), high=highest)
    is_solvable = has_loads and len(fixed) == 1 and (busy >= floor).all()
    is_solvable &= len(network.nodes) <= _MOST_NODES_TO_OPTIMISE
    text = _GAS.format(
        files=files,
        compressibility=("" if is_ideal else "# ")
        + 'compressibility = 0.9  # a guess; or "aga", "papay", "cnga"',
        closed=json.dumps([arc.name for arc in network.arcs if arc.kind == "valve"][:1]),
        pressures="\n".join(
            f"{quoted(name)} = {bar!r}  # a guess"
            if name in guessed
            else f"# {quoted(name)} = {bar:g}  # as in the network file"
            for name, bar in fixed.items()
        ),
        ratios="\n" + commented(heading + ratios) if stations else "",
        spread="relative_std = 0.05  # a guess"
        if has_loads
        else "std = 0.1  # a guess, in kg/s. There are no loads yet: give them in [gas.load].",
        floor=limit,
    )
    return f"{text}\n{goal if is_solvable else commented(goal)}"


def _guessed_pressures(network: gas.Network) -> dict[str, float]:
    """For each part without a fixed pressure: its largest entry, at the most that it allows."""
    graph = nx.Graph()
    graph.add_nodes_from(network.node_names)
    closed = set(network.operation.closed)
    graph.add_edges_from((arc.start, arc.end) for arc in network.arcs if arc.name not in closed)
    guessed = {}
    for part in nx.connected_components(graph):
        if part.isdisjoint(network.operation.pressure):
            nodes = (network.nodes[index] for index in sorted(network.node_index(part)))
            node = min(nodes, key=lambda node: (node.kind != "entry", node.load))
            guessed[node.name] = node.pressure_max if 0 < node.pressure_max < math.inf else 70.0
    return guessed
