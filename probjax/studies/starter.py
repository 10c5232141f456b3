"""A first study for a network: commented, and ready to run."""

import json
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import networkx as nx
import numpy as np

from probjax import formats, gas
from probjax.errors import InputError
from probjax.formats.writing import check_writable, write_text

_HEAD = """\
# A first study of {name}. Replace each figure that is marked "a guess" with your own.
#   probjax simulate FILE   gives the state without uncertainty
#   probjax run FILE        gives the probability and, with [optimize], the best setting
format = 1
# encoding = "cp1252"  # of tables and EPANET files, if a warning asks for it
"""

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

_WATER = """
[water]  # every key but network overrides the file; remove it to use the file's value
network = {network}  # relative to this file
hours = 48
bulk_decay = 0.5  # a guess; per day, in pipes and tanks
wall_decay = 0.1  # a guess; metres per day
{source}
initial = 0.5  # a guess; mg/L everywhere else

[uncertainty]  # independent, and constant over a run
{spread}

[limits]  # mg/L, at every junction with demand, at every full hour from from_hour on
min = 0.2
max = 4.0
from_hour = 24
"""

_WATER_GOAL = """\
[optimize]  # the least dose that keeps all limits at once in 90 % of cases
level = 0.9
variables = [{{ name = {name}, min = 0.0, max = 2.0 }}]  # a guess; one ahead of each weak spot
"""

_SAMPLING = """
# [sampling]
# estimator = "margin_kde"  # or "kde", "spheric_radial", "importance", "monte_carlo"
# samples = 65536  # for the estimator
# verify = 200000  # fresh samples, to check its answer
# seed = 0
"""

# The loads at which a first study must still hold, for its [optimize] to be switched on.
_BUSY_DAY = 1.15
_MOST_NODES_TO_OPTIMISE = 3000


def write_starter(files: Sequence[Path], destination: Path | None = None) -> Path:
    """Write a study for the network in `files`, and return its path. No file is replaced."""
    destination = destination or Path(f"{files[0].stem}.toml")
    if os.path.lexists(destination):
        raise InputError(f"{destination} is there already. Name another file with --output.")
    check_writable(destination)
    suffixes = [file.suffix.lower() for file in files]
    if suffixes == [".inp"]:
        body = _water(files[0], destination)
    else:
        network, named = _read_gas(files, suffixes)
        keys = "\n".join(f"{key} = {_relative(file, destination)}" for key, file in named.items())
        if "nodes" in named:
            keys += '\n# decimal = ","  # the mark in those tables, if a warning asks for it'
        body = _gas(network, keys)
    write_text(destination, _HEAD.format(name=_quoted(files[0].name)) + body + _SAMPLING)
    return destination


def _read_gas(files: Sequence[Path], suffixes: list[str]) -> tuple[gas.Network, dict[str, Path]]:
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
    raise InputError(
        f"Cannot tell what network {' '.join(map(str, files))} is. Give a GasLib .net file (and "
        "then its .scn), a pandapipes .json, an EPANET .inp, or two tables: nodes.csv pipes.csv."
    )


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
    ratios = "".join(f"{_quoted(name)} = 1.1\n" for name in stations)
    heading = "[gas.ratio]  # outlet over inlet pressure; a station without a setting is bypassed\n"
    low = max(network.nodes[network.node_index(first)].pressure_min, highest / 2)
    goal = _GAS_GOAL.format(name=_quoted(f"pressure.{first}"), low=min(low, highest), high=highest)
    is_solvable = has_loads and len(fixed) == 1 and (busy >= floor).all()
    is_solvable &= len(network.nodes) <= _MOST_NODES_TO_OPTIMISE
    text = _GAS.format(
        files=files,
        compressibility=("" if is_ideal else "# ")
        + 'compressibility = 0.9  # a guess; or "aga", "papay", "cnga"',
        closed=json.dumps([arc.name for arc in network.arcs if arc.kind == "valve"][:1]),
        pressures="\n".join(
            f"{_quoted(name)} = {bar!r}  # a guess"
            if name in guessed
            else f"# {_quoted(name)} = {bar:g}  # as in the network file"
            for name, bar in fixed.items()
        ),
        ratios="\n" + _commented(heading + ratios) if stations else "",
        spread="relative_std = 0.05  # a guess"
        if has_loads
        else "std = 0.1  # a guess, in kg/s. There are no loads yet: give them in [gas.load].",
        floor=limit,
    )
    return f"{text}\n{goal if is_solvable else _commented(goal)}"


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


def _water(path: Path, destination: Path) -> str:
    network = formats.read_epanet(path, hours=48, bulk_decay=0.5, wall_decay=0.1)
    spread = "bulk_decay_relative_std = 0.3  # a guess; lognormal"
    if network.reservoirs or network.sources:
        spread = f"source_relative_std = 0.1  # a guess; Gaussian\n# {spread}"
    booster = _quoted(f"booster.{(network.junctions or network.node_names)[0]}")
    source = "source = 1.0  # a guess; mg/L at every reservoir"
    if not network.reservoirs:
        source = "# There is no reservoir, so the substance comes from the file's [SOURCES]."
    text = _WATER.format(network=_relative(path, destination), source=source, spread=spread)
    return f"{text}\n{_commented(_WATER_GOAL.format(name=booster))}"


def _relative(file: Path, destination: Path) -> str:
    try:
        path = Path(os.path.relpath(file.resolve(), destination.parent.resolve()))
    except ValueError:  # On another drive.
        path = file.resolve()
    return _quoted(path.as_posix())


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _commented(text: str) -> str:
    return "".join(f"# {line}\n" for line in text.rstrip("\n").split("\n"))
