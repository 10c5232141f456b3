"""The flows of an open EPANET project, at every hydraulic event."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from probjax.errors import InputError, listed, unknown
from probjax.formats.epanet_library import LinkValue, NodeValue, Option, Project, Time
from probjax.water.network import FOOT, Hydraulics, Network
from probjax.water.size import check_flows

# One factor for all junctions or for those named; a sequence has one for each hour, and repeats.
DemandFactor = float | Mapping[str, float | Sequence[float] | np.ndarray]

# In the engine's order: CFS, GPM, MGD, IMGD, AFD, then LPS, LPM, MLD, CMH, CMD, CMS. These are
# its own rounded factors, so that flows and tank volumes stay consistent.
_PER_CUBIC_FOOT_A_SECOND = (1, 448.831, 0.64632, 0.5382, 1.9837)
_PER_CUBIC_FOOT_A_SECOND += (28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
_FIRST_METRIC = 5
_MAX_HOURS = 24 * 3660
_STOP, _EXTRA_TRIALS = -1, 10.0


class Units(NamedTuple):
    """A file's units, in m³/s and m."""

    flow: float
    length: float
    bore: float

    @classmethod
    def of(cls, project: Project) -> "Units":
        code = project.getflowunits()
        lengths = (1, 1e-3) if code >= _FIRST_METRIC else (FOOT, FOOT / 12)
        return cls(FOOT**3 / _PER_CUBIC_FOOT_A_SECOND[code], *lengths)


def duration(hours: float) -> int:
    """In the engine's whole seconds."""
    if not 1 / 3600 <= hours <= _MAX_HOURS:
        raise InputError(f"hours is {hours}. Give a positive number up to {_MAX_HOURS}.")
    return math.ceil(hours * 3600 - 1e-6)


def compute_flows(
    project: Project, kinds: Mapping[str, str], end: int, factors: DemandFactor
) -> tuple[Hydraulics, dict[str, float]]:
    """The flows for `end` seconds, and each of the engine's warnings with its first hour."""
    project.set_time(Time.DURATION, end)
    demands = scaled_demands(project, kinds, factors)
    changing = [each for each in demands if len(each[2]) > 1]
    if changing:  # Report times are events, so this makes one of every full hour.
        step = project.gettimeparam(Time.REPORT_STEP)
        project.set_time(Time.REPORT_STEP, step if step and not 3600 % step else 3600)
    size = len(kinds) + project.link_values(LinkValue.LENGTH).size
    check_flows(size, end / 3600, project.gettimeparam(Time.HYDRAULIC_STEP))
    tanks = [number for number, kind in enumerate(kinds.values(), 1) if kind == "tank"]

    def run() -> tuple[list, list, list, list, dict[int, float]]:
        seconds, flow, demand, volume, warned = [], [], [], [], {}
        now, hour = 0, None
        project.warnings.clear()
        project.openH()
        project.initH(0)
        while True:
            if hour != now // 3600:
                hour = now // 3600
                for junction, category, bases in changing if hour else demands:
                    project.setbasedemand(junction, category, bases[hour % len(bases)])
            seconds.append(project.runH())
            flow.append(project.link_values(LinkValue.FLOW))
            demand.append(project.node_values(NodeValue.DEMAND))
            volume.append([project.getnodevalue(tank, NodeValue.VOLUME) for tank in tanks])
            warned = dict.fromkeys(project.warnings, now / 3600) | warned
            if (step := project.nextH()) <= 0:
                project.closeH()
                return seconds, flow, demand, volume, warned
            now += step

    seconds, flow, demand, volume, warned = run()
    notes = {}
    if seconds[-1] < end and project.getoption(Option.EXTRA_TRIALS) == _STOP:
        notes[
            "It found no balanced flows, and the file tells it to stop there. The run goes on as "
            "with UNBALANCED CONTINUE 10 in [OPTIONS]"
        ] = seconds[-1] / 3600
        project.setoption(Option.EXTRA_TRIALS, _EXTRA_TRIALS)
        seconds, flow, demand, volume, warned = run()
    for code, hour in sorted(warned.items()):
        notes[project.describe(code).removeprefix("WARNING: ").rstrip(".")] = hour

    # The engine's last step may run past the end.
    units, volume = Units.of(project), np.array(volume)
    volume[-1] += (volume[-2] - volume[-1]) * (seconds[-1] - end) / (seconds[-1] - seconds[-2])
    is_junction = np.array([kind == "junction" for kind in kinds.values()])
    hydraulics = Hydraulics(
        np.minimum(seconds, end) / 3600,
        np.array(flow[:-1]) * units.flow,
        np.array(demand[:-1]) * units.flow * is_junction,
        np.maximum(volume, 0) * units.length**3,
    )
    return hydraulics, notes


def scaled_demands(
    project: Project, kinds: Mapping[str, str], factors: DemandFactor
) -> list[tuple[int, int, list[float]]]:
    """The junction, the category and the hourly base demands, wherever they are not the file's."""
    junctions = {name: at for at, (name, kind) in enumerate(kinds.items(), 1) if kind == "junction"}
    if not isinstance(factors, Mapping):
        factors = {} if factors == 1 else dict.fromkeys(junctions, factors)
    found = []
    for name, factor in factors.items():
        if str(name) not in junctions:
            raise unknown("junction", name, junctions)
        hourly, number = np.ravel(factor).astype(float), junctions[str(name)]
        if not (hourly.size and np.all((hourly >= 0) & (hourly < math.inf))):
            raise InputError(f"The demand factor {factor} must be a number from 0 up.")
        for category in range(1, project.getnumdemands(number) + 1):
            base = project.getbasedemand(number, category)
            found.append((number, category, (base * hourly).tolist()))
    return found


def doubts(network: Network) -> Iterator[tuple[str, float]]:
    """Where the engine's flows do not balance, and from which hour."""
    gained, hours = network.imbalance(), network.hydraulics.hours
    cut_off: dict[str, float] = {}
    # Behind a closed link the engine still delivers the demand, out of nothing.
    lacking = gained < -1e-7
    for _, period in zip(*np.unique(lacking, axis=0, return_index=True), strict=True):
        for name in _unsupplied(network, period) if lacking[period].any() else ():
            cut_off[name] = min(cut_off.get(name, math.inf), float(hours[period]))
    if cut_off:
        yield (
            f"No water reaches the consumers {listed(list(cut_off))}. While they are cut off, "
            "they show the water that stands in their pipes, as in EPANET",
            min(cut_off.values()),
        )
    elif trouble := network.worst_imbalance():
        yield f"The flows do not balance at {trouble[0]!r}, by {trouble[2]:.3g} m³/s", trouble[1]


def _unsupplied(network: Network, period: int) -> list[str]:
    flow, demand = network.hydraulics.flow[period], network.hydraulics.demand[period]
    graph = nx.DiGraph()
    graph.add_node(supply := object())
    for link, passing in zip(network.links, flow, strict=True):
        if passing:
            graph.add_edge(*(link.start, link.end)[:: 1 if passing > 0 else -1])
    for node, drawn in zip(network.nodes, demand, strict=True):
        if node.kind != "junction" or drawn < 0:
            graph.add_edge(supply, node.name)
    reached = nx.descendants(graph, supply)
    drawing = (name for name, drawn in zip(network.node_names, demand, strict=True) if drawn > 1e-7)
    return [name for name in drawing if name not in reached]
