"""A first gas study."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from probjax import gas
from probjax.errors import InputError
from probjax.formats.toml import commented, quoted
from probjax.formats.units import Unit
from probjax.gas.atmosphere import air_pressure
from probjax.gas.compressibility import suitable_law
from probjax.studies.gas.operating_point import OperatingPoint, find_operating_point
from probjax.studies.gas.starter_files import Found, Options, read_files
from probjax.studies.gas.starter_lines import Writer, file_keys, uncertainty
from probjax.studies.results.records import Conflict

_STUDY = """
[gas]  # paths are relative to this file; a number may have its unit: "4 barg", "50 Nm3/h"
{files}
{compressibility}
{closed}  # valves are open unless they are listed

# [gas.properties]  # by default, the file's gas or a typical natural gas
# calorific_value = "11.4 kWh/m3"  # gross, for loads in kW

[gas.pressure]  # bar, absolute, unless it says. These nodes supply whatever balances the network.
{pressures}
{stations}{loads}
{uncertainty}

[limits]  # every limit of the network's files counts; these keys tighten them
{floor}
"""

_HEADINGS = {
    "ratio": "outlet over inlet pressure; a station without a setting is bypassed",
    "outlet_pressure": "behind each regulator",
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
# With a record, a first study must hold on this share of its days.
_BUSY_QUANTILE = 0.9
# bar. Above the first a gas is not ideal, and a limit below the second is a mere placeholder.
_HIGH_PRESSURE, _PLACEHOLDER = 16.0, 1.1
# Of the highest pressure: a usual least one at the exits of a transmission grid.
_FLOOR_SHARE = 0.4


def starter(files: Sequence[Path], destination: Path, **given: Any) -> str | None:
    options = Options(**given)
    found = read_files(files, options)
    return None if found is None else _study(found, options, destination)


def _planned_for(found: Found) -> tuple[gas.Network, dict[str, float]]:
    """The network with the loads of a busy recorded day, and the means of nodes without a load."""
    network = found.network
    if found.record is None:
        return network, {}
    names, rows, _ = found.record.history
    totals, fixed = rows.clip(min=0).sum(axis=1), network.operation.pressure
    busy = np.quantile(totals, _BUSY_QUANTILE) / (totals.mean() or 1)
    means = {
        n: mean for n, mean in zip(names, rows.mean(axis=0).tolist(), strict=True) if n not in fixed
    }
    nodes = tuple(
        replace(node, load=busy * means[node.name]) if node.name in means else node
        for node in network.nodes
    )
    lacking = {n.name: means[n.name] for n in network.nodes if means.get(n.name) and not n.load}
    return replace(network, nodes=nodes), lacking


def _study(found: Found, options: Options, destination: Path) -> str:
    network, means = _planned_for(found)
    units = found.units or ({"bar": Unit("bar", gauge=True)} if options.gauge else {})
    if found.record and found.record.unit:
        units = {"kg/s": found.record.unit} | units
    write = Writer(network, units)
    is_pandapipes = found.files.get("network", Path()).suffix.lower() == ".json"
    usual = network.operation
    takers = dict.fromkeys([*network.exits, *(name for name in means if means[name] > 0)])
    exits = network.node_index([name for name in takers if name not in usual.pressure])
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
    key = "exit_min" if network.exits else "min"
    point = find_operating_point(network, laws, {key: floor} if floor else {})
    fixed = {**usual.pressure, **point.settings["pressure"]}
    air = np.array([write.air(network.node_names[at]) for at in exits])
    above = np.asarray(point.state.pressure)[:, exits].min(axis=0) - air
    weakest, lowest = network.node_names[exits[above.argmin()]], above.min()
    if not (has_floor or floor or np.isnan(lowest)):
        drop = abs(max(bar - write.air(name) for name, bar in fixed.items()) - lowest)
        floor = round(max(lowest - 0.3 * drop - 1e-3, 0), 3) + write.air(weakest)
    example = network.nodes[network.node_index(weakest)].pressure_min or min(fixed.values())
    findings = _findings(point, write)
    if findings:
        warnings.warn(" ".join(findings), stacklevel=3)
    has_loads = bool(network.load[exits].any())
    valves = point.closed or [arc.name for arc in network.arcs if arc.kind == "valve"][:1]
    loads = "".join(f"{quoted(name)} = {write.flow(load)}\n" for name, load in means.items())
    text = _STUDY.format(
        files=file_keys(found, options, destination),
        compressibility=f'compressibility = "{law}"  # or a number'
        if law
        else '# compressibility = 0.9  # or "papay", "aga", "cnga", "virial"',
        closed=f"{'' if point.closed else '# '}closed = {json.dumps(valves)}",
        pressures="\n".join(
            f"# {quoted(name)} = {write.pressure(bar, name)}  # as in the network file"
            if name in usual.pressure
            else f"{quoted(name)} = {write.pressure(bar, name)}  # a guess"
            for name, bar in fixed.items()
        ),
        stations=_stations(network, point, write),
        loads=f"\n[gas.load]  # the record's means, for `simulate`\n{loads}" if loads else "",
        uncertainty=uncertainty(found, options, destination, has_loads),
        floor=f"{key} = {write.pressure(floor, weakest)}  # a guess"
        if floor
        else f"# {key} = {write.pressure(example, weakest)}",
    )
    goal = _goal(network, point, fixed, floor or 0.0, write)
    is_solvable = has_loads and len(fixed) == 1 and point.has_reserve
    is_solvable &= len(network.nodes) <= _MOST_NODES_TO_OPTIMISE
    notes = commented("\n".join(findings)) if findings else ""
    return f"{notes}{text}\n{goal if is_solvable else commented(goal)}"


def _findings(point: OperatingPoint, write: Writer) -> list[str]:
    """What stands between the point and a study that holds."""
    if point.state.status[0] > gas.Status.NEGATIVE_PRESSURE:
        return ["No setting was found at which the network has a state. Check the loads' unit."]
    if not point.conflicts:
        return []
    shown = point.conflicts[:_MOST_CONFLICTS_SHOWN]
    broken = f"{len(point.conflicts):,} limit{' is' if len(shown) == 1 else 's are'} broken"
    if any(point.settings.values()):
        finding = (
            "No setting was found that keeps every limit at the nominal loads. "
            f"At the closest one, {broken}:"
        )
        remedy = "Widen them, check the loads and their unit, or set valves and stations yourself."
    else:
        finding = f"With the file's own settings, {broken} at the nominal loads:"
        remedy = "Check the loads and their unit, or switch on [optimize] to try another pressure."
    return [finding, *(_in_words(each, write) for each in shown), remedy]


def _in_words(conflict: Conflict, write: Writer) -> str:
    side = "below" if conflict.side == "lower" else "above"
    short, limit = write.conflict(conflict)
    quantity = conflict.quantity.replace("_", " ")
    return f"The {quantity} at {quoted(conflict.name)} is {short} {side} {limit}."


def _stations(network: gas.Network, point: OperatingPoint, write: Writer) -> str:
    def table(kind: str, values: Mapping[str, float], note: str = "a guess") -> str:
        shown = {k: v if kind == "ratio" else write.pressure(v, k, kind) for k, v in values.items()}
        rows = "".join(f"{quoted(name)} = {value}  # {note}\n" for name, value in shown.items())
        return f"[gas.{kind}]  # {_HEADINGS[kind]}\n{rows}"

    tables = [table(kind, point.settings[kind]) for kind in _HEADINGS if point.settings[kind]]
    examples = [arc.name for arc in network.arcs if arc.kind == "compressor"][:3]
    if network.operation.ratio and not point.settings["ratio"]:
        tables.append(commented(table("ratio", network.operation.ratio, "as in the network file")))
    elif examples and not point.settings["ratio"]:
        tables.append(commented(table("ratio", dict.fromkeys(examples, 1.1))))
    return "".join(f"\n{each}" for each in tables)


def _goal(
    network: gas.Network,
    point: OperatingPoint,
    fixed: Mapping[str, float],
    floor: float,
    write: Writer,
) -> str:
    """The least power if compressors have to run, and else the least pressure."""
    name, bar = next(iter(fixed.items()))
    node = network.nodes[network.node_index(name)]
    # A pressure that the search has just found may need a little more on a bad day.
    high = max(min(1.1 * bar, node.pressure_max), bar)
    if name not in point.settings["pressure"]:  # The file's own is passed only where it fails.
        most = max(node.pressure_max, bar) if np.isfinite(node.pressure_max) else high
        high = bar if point.has_reserve else most
    # Gas can gain pressure on its way up a hill, so the entry may lie below the others' limits.
    needed = min(max(floor, network.pressure_min.max()), bar)
    low = min(max(node.pressure_min, needed / 2, air_pressure(node.height)), bar)
    bounds = {f"pressure.{name}": (write.pressure(low, name), write.pressure(high, name))}
    running = {name: ratio for name, ratio in point.settings["ratio"].items() if ratio > 1}
    bounds |= {f"ratio.{name}": ("1", f"{ratio + 0.3:.1f}") for name, ratio in running.items()}
    rows = (
        f"    {{ name = {quoted(name)}, min = {low}, max = {high} }},\n"
        for name, (low, high) in bounds.items()
    )
    cost, objective = ("power", "power") if running else ("pressure", "entry_pressure")
    return _GOAL.format(cost=cost, objective=objective, variables="".join(rows))
