"""A first gas study."""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from probjax import formats, gas
from probjax.display import number
from probjax.errors import InputError
from probjax.formats.toml import commented, quoted, quoted_path
from probjax.gas.compressibility import suitable_law
from probjax.studies.gas.operating_point import OperatingPoint, find_operating_point
from probjax.studies.results.records import Conflict

_STUDY = """
[gas]  # paths are relative to this file
{files}
{compressibility}
{closed}  # valves are open unless they are listed

[gas.pressure]  # bar, absolute. These nodes supply whatever balances the network.
{pressures}
{stations}
[uncertainty]  # Gaussian exit loads around the nominal ones
{spread}
correlation = 0.3  # a guess, for every pair of exits
# For recorded loads, one row a day and one column a node, use these in place of the above:
# history = "loads.csv"
# unit = "kg_per_s"

[limits]  # every limit of the network's files counts; these keys tighten them, in bar
{floor}
"""

_HEADINGS = {
    "ratio": "outlet over inlet pressure; a station without a setting is bypassed",
    "outlet_pressure": "bar, absolute, behind each regulator",
}

_GOAL = """\
[optimize]  # the least {cost} that keeps all limits at once in 90 % of cases
level = 0.9
objective = "{objective}"  # or "sum", "entry_pressure", "power", "fuel", "extra_load"
variables = [
{variables}]
"""

_MOST_NODES_TO_OPTIMISE = 3000
_MOST_CONFLICTS_SHOWN = 5
# bar. Above the first a gas is not ideal, and a limit below the second is a mere placeholder.
_HIGH_PRESSURE, _PLACEHOLDER = 16.0, 1.1
# Of the highest pressure: a usual least one at the exits of a transmission grid.
_FLOOR_SHARE = 0.4


def starter(files: Sequence[Path], destination: Path) -> str | None:
    if (found := _read(files)) is None:
        return None
    network, named = found
    keys = "\n".join(f"{key} = {quoted_path(file, destination)}" for key, file in named.items())
    if "nodes" in named:
        keys += '\n# decimal = ","  # the mark in those tables, if a warning asks for it'
    return _study(network, keys, is_pandapipes=files[0].suffix.lower() == ".json")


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


def _study(network: gas.Network, files: str, is_pandapipes: bool) -> str:
    usual = network.operation
    exits = network.node_index([name for name in network.exits if name not in usual.pressure])
    if not len(exits):
        raise InputError("The network has no exit. Give some nodes a load, or the kind exit.")
    allowed = network.pressure_max[np.isfinite(network.pressure_max)].tolist()
    highest = max(list(usual.pressure.values()) or allowed or [70.0])
    is_real = usual.compressibility == 1.0 and highest > _HIGH_PRESSURE
    law = suitable_law(network.gas) if is_real else None
    laws = {
        "compressibility": law or usual.compressibility,
        "friction": usual.friction if is_pandapipes else "colebrook",
    }
    has_floor = network.pressure_min[exits].max() > (_PLACEHOLDER if is_real else 0)
    floor = None
    if not has_floor and is_real and not usual.pressure:
        floor = round(_FLOOR_SHARE * min(highest, network.pressure_max[exits].min()), -1) or None
    point = find_operating_point(network, laws, {"exit_min": floor} if floor else {})
    fixed = {**usual.pressure, **point.settings["pressure"]}
    lowest = point.state.pressure[:, exits].min()
    if not (has_floor or floor or np.isnan(lowest)):
        floor = round(max(lowest - 0.3 * abs(max(fixed.values()) - lowest) - 1e-3, 0), 3)
    findings = _findings(point)
    if findings:
        warnings.warn(" ".join(findings), stacklevel=3)
    has_loads = network.load[exits].any()
    valves = point.closed or [arc.name for arc in network.arcs if arc.kind == "valve"][:1]
    text = _STUDY.format(
        files=files,
        compressibility=f'compressibility = "{law}"  # or a number'
        if law
        else '# compressibility = 0.9  # or "papay", "aga", "cnga", "virial"',
        closed=f"{'' if point.closed else '# '}closed = {json.dumps(valves)}",
        pressures="\n".join(
            f"# {quoted(name)} = {bar:g}  # as in the network file"
            if name in usual.pressure
            else f"{quoted(name)} = {bar!r}  # a guess"
            for name, bar in fixed.items()
        ),
        stations=_stations(network, point),
        spread="relative_std = 0.05  # a guess"
        if has_loads
        else "std = 0.1  # a guess, in kg/s. There are no loads yet: give them in [gas.load].",
        floor=f"exit_min = {floor}  # a guess" if floor else "# exit_min = 30.0",
    )
    goal = _goal(network, point, fixed)
    is_solvable = has_loads and len(fixed) == 1 and point.has_reserve
    is_solvable &= len(network.nodes) <= _MOST_NODES_TO_OPTIMISE
    notes = commented("\n".join(findings)) if findings else ""
    return f"{notes}{text}\n{goal if is_solvable else commented(goal)}"


def _findings(point: OperatingPoint) -> list[str]:
    """What stands between the point and a study that holds."""
    if point.state.status[0] > gas.Status.NEGATIVE_PRESSURE:
        return ["No setting was found at which the network has a state. Check the loads' unit."]
    if not point.conflicts:
        return []
    shown = point.conflicts[:_MOST_CONFLICTS_SHOWN]
    return [
        "No setting was found that keeps every limit at the nominal loads. At the closest one, "
        f"{len(point.conflicts):,} conflict:",
        *map(_in_words, shown),
        "Widen them, check the loads and their unit, or set valves and stations yourself.",
    ]


def _in_words(conflict: Conflict) -> str:
    side = "below" if conflict.side == "lower" else "above"
    amounts = (
        f"{number(each, 4)} {conflict.unit}".strip()
        for each in (conflict.shortfall, conflict.limit)
    )
    quantity = conflict.quantity.replace("_", " ")
    return f"The {quantity} at {quoted(conflict.name)} is {next(amounts)} {side} {next(amounts)}."


def _stations(network: gas.Network, point: OperatingPoint) -> str:
    def table(kind: str, values: Mapping[str, float]) -> str:
        rows = "".join(f"{quoted(name)} = {value!r}  # a guess\n" for name, value in values.items())
        return f"[gas.{kind}]  # {_HEADINGS[kind]}\n{rows}"

    tables = [table(kind, point.settings[kind]) for kind in _HEADINGS if point.settings[kind]]
    examples = [arc.name for arc in network.arcs if arc.kind == "compressor"][:3]
    if examples and not point.settings["ratio"]:
        tables.append(commented(table("ratio", dict.fromkeys(examples, 1.1))))
    return "".join(f"\n{each}" for each in tables)


def _goal(network: gas.Network, point: OperatingPoint, fixed: Mapping[str, float]) -> str:
    """The least power if compressors have to run, and else the least pressure."""
    name, bar = next(iter(fixed.items()))
    node = network.nodes[network.node_index(name)]
    # A pressure that the search has just found may need a little more on a bad day.
    high = (
        max(min(1.1 * bar, node.pressure_max), bar) if name in point.settings["pressure"] else bar
    )
    bounds = {f"pressure.{name}": (min(max(node.pressure_min, bar / 2), bar), high)}
    running = {name: ratio for name, ratio in point.settings["ratio"].items() if ratio > 1}
    bounds |= {f"ratio.{name}": (1.0, round(ratio + 0.3, 1)) for name, ratio in running.items()}
    rows = (
        f"    {{ name = {quoted(name)}, min = {low:.10g}, max = {high:.10g} }},\n"
        for name, (low, high) in bounds.items()
    )
    cost, objective = ("power", "power") if running else ("pressure", "entry_pressure")
    return _GOAL.format(cost=cost, objective=objective, variables="".join(rows))
