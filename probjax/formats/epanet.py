"""EPANET input files. The EPANET engine reads them and computes their flows."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from probjax.errors import InputError, require, unknown
from probjax.formats.epanet_engine import Project, opened
from probjax.formats.text import FilePath, read_text
from probjax.water.network import (
    DIFFUSIVITY,
    FOOT,
    VISCOSITY,
    Hydraulics,
    Link,
    Network,
    Node,
    Source,
)

# In the engine's order: CFS, GPM, MGD, IMGD, AFD, then LPS, LPM, MLD, CMH, CMD, CMS. These are
# its own rounded factors, so that flows and tank volumes stay consistent.
_PER_CUBIC_FOOT_A_SECOND = (1, 448.831, 0.64632, 0.5382, 1.9837)
_PER_CUBIC_FOOT_A_SECOND += (28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
_FIRST_METRIC = 5
_NODE_KINDS = ("junction", "reservoir", "tank")
_SOURCE_KINDS = ("concentration", "mass", "setpoint", "flow_paced")
_TANK_MODELS = ("MIXED", "2COMP (two compartments)", "FIFO (plug flow)", "LIFO (stacked plug flow)")
_MILLIGRAMS = {"mg/l": 1.0, "ppm": 1.0, "ug/l": 1e-3, "µg/l": 1e-3, "μg/l": 1e-3, "ppb": 1e-3}
_MAX_HOURS = 24 * 3660


def read_epanet(
    path: FilePath,
    *,
    hours: float | None = None,
    bulk_decay: float | None = None,
    wall_decay: float | None = None,
    source: float | None = None,
    initial: float | None = None,
    demand_factor: float | Mapping[str, float] = 1.0,
    encoding: str | None = None,
) -> Network:
    """Read an `.inp` file and compute its flows. Needs the extra `water`.

    Every argument that is given overrides the file. The engine's warnings about the flows are
    passed on as Python warnings.

    Args:
        path: The file.
        hours: The length of the run.
        bulk_decay: First order, per day, in all pipes and tanks. Positive for decay.
        wall_decay: First order, in metres per day, in all pipes. Positive for decay.
        source: mg/L at every reservoir.
        initial: mg/L everywhere else at hour 0.
        demand_factor: Multiplies the demands, of all junctions or of those named.
        encoding: The code page, if the file is not Unicode.

    Raises:
        InputError: If EPANET rejects the file or cannot finish the run, or if the file needs what
            is not modelled: a tank that is not completely mixed, or a reaction that is not of
            first order.
    """
    code = require("epanet_plus", "water").EpanetConstants
    with opened(read_text(path, encoding), str(path)) as project:
        reader = _Reader(project, code, str(path))
        nodes, links, sources = reader.nodes(), reader.links(), reader.sources()
        if bulk_decay is None:
            reader.check_bulk_reactions(nodes, links)
        else:
            nodes = [replace(n, bulk_decay=bulk_decay) if n.kind == "tank" else n for n in nodes]
            links = [replace(k, bulk_decay=bulk_decay) if k.volume else k for k in links]
        if wall_decay is None:
            reader.check_order("wall", code.EN_WALLORDER, any(k.wall_decay for k in links))
        else:
            links = [replace(k, wall_decay=wall_decay) if k.volume else k for k in links]
        for index, node in enumerate(nodes):
            if (quality := source if node.kind == "reservoir" else initial) is not None:
                nodes[index] = replace(node, initial=quality)
        if source is not None:
            reservoirs = {node.name for node in nodes if node.kind == "reservoir"}
            sources = [each for each in sources if each.node not in reservoirs]
            if source and not reservoirs:
                raise InputError(
                    f"`source` is the quality of reservoirs, and {path} has none. Remove it, and "
                    "give the substance in the file's [SOURCES] or by a booster."
                )
        reader.scale_demands(demand_factor)
        return Network(
            tuple(nodes),
            tuple(links),
            reader.hydraulics(hours),
            tuple(sources),
            VISCOSITY * project.getoption(code.EN_SP_VISCOS),
            DIFFUSIVITY * project.getoption(code.EN_SP_DIFFUS),
        )


class _Reader:
    """An open project in our units. The engine counts from 1, and calls decay negative."""

    def __init__(self, project: Project, code: Any, label: str) -> None:
        self.project, self.code, self.label = project, code, label
        numbers = range(1, project.getcount(code.EN_NODECOUNT) + 1)
        self.names = {number: project.getnodeid(number) for number in numbers}
        self.kinds = np.array([_NODE_KINDS[project.getnodetype(number)] for number in numbers])
        units = project.getflowunits()
        self.flow_unit = FOOT**3 / _PER_CUBIC_FOOT_A_SECOND[units]
        self.length_unit, self.bore_unit = (
            (1, 1e-3) if units >= _FIRST_METRIC else (FOOT, FOOT / 12)
        )
        self.quality_unit = self._quality_unit()

    def _quality_unit(self) -> float:
        """0 for a run of age or tracing, whose initial values are no concentrations."""
        analysis, _, unit, _ = self.project.getqualinfo()
        if analysis in (self.code.EN_AGE, self.code.EN_TRACE):
            return 0.0
        if analysis == self.code.EN_CHEM and unit.lower() not in _MILLIGRAMS:
            warnings.warn(
                f"{self.label} gives concentrations in {unit!r}. They are not converted, so read "
                "that unit wherever mg/L is shown.",
                stacklevel=5,
            )
        return _MILLIGRAMS.get(unit.lower(), 1.0)

    def nodes(self) -> list[Node]:
        project, code, nodes = self.project, self.code, []
        for (number, name), kind in zip(self.names.items(), self.kinds.tolist(), strict=True):
            decay = 0.0
            if kind == "tank":
                decay -= project.getnodevalue(number, code.EN_TANK_KBULK)
                if model := int(project.getnodevalue(number, code.EN_MIXMODEL)):
                    raise InputError(
                        f"Tank {name!r} in {self.label} has the mixing model "
                        f"{_TANK_MODELS[model]}, and only complete mixing is modelled. If that "
                        "will do, remove its line from [MIXING]."
                    )
            quality = self.quality_unit * project.getnodevalue(number, code.EN_INITQUAL)
            nodes.append(Node(name, kind, quality, decay, project.getcoord(number, optional=True)))
        return nodes

    def links(self) -> list[Link]:
        project, code, links = self.project, self.code, []
        for number in range(1, project.getcount(code.EN_LINKCOUNT) + 1):
            start, end = (self.names[node] for node in project.getlinknodes(number))
            kind, sizes = project.getlinktype(number), []
            if kind in (code.EN_PIPE, code.EN_CVPIPE):
                units = {
                    code.EN_LENGTH: self.length_unit,
                    code.EN_DIAMETER: self.bore_unit,
                    code.EN_KBULK: -1,
                    code.EN_KWALL: -self.length_unit,
                }
                sizes = [
                    project.getlinkvalue(number, key) * unit + 0 for key, unit in units.items()
                ]
            name = "pipe" if sizes else "pump" if kind == code.EN_PUMP else "valve"
            count = project.getvertexcount(number)
            bends = tuple(project.getvertex(number, bend + 1) for bend in range(count))
            links.append(Link(project.getlinkid(number), start, end, name, *sizes, bends=bends))
        return links

    def sources(self) -> list[Source]:
        project, code, sources = self.project, self.code, []
        step = project.gettimeparam(code.EN_PATTERNSTEP) / 3600
        start = project.gettimeparam(code.EN_PATTERNSTART) / 3600
        for number, name in self.names.items():
            strength = project.getnodevalue(number, code.EN_SOURCEQUAL, optional=True) or 0
            if strength := strength * self.quality_unit:
                kind = _SOURCE_KINDS[int(project.getnodevalue(number, code.EN_SOURCETYPE))]
                factors = (1.0,)
                if pattern := int(project.getnodevalue(number, code.EN_SOURCEPAT)):
                    length = project.getpatternlen(pattern)
                    factors = tuple(project.getpatternvalue(pattern, i + 1) for i in range(length))
                sources.append(Source(name, kind, strength, factors, step, start))
        return sources

    def check_bulk_reactions(self, nodes: list[Node], links: list[Link]) -> None:
        in_pipes, in_tanks = (any(each.bulk_decay for each in group) for group in (links, nodes))
        self.check_order("bulk", self.code.EN_BULKORDER, in_pipes)
        self.check_order("tank", self.code.EN_TANKORDER, in_tanks)
        if (in_pipes or in_tanks) and (limit := self.project.getoption(self.code.EN_CONCENLIMIT)):
            raise InputError(
                f"{self.label} has a limiting potential of {limit:g}, which is not modelled. "
                "Set it to 0, or give a first-order bulk_decay."
            )

    def check_order(self, where: str, option: int, reacts: bool) -> None:
        if reacts and (order := self.project.getoption(option)) != 1:
            raise InputError(
                f"{self.label} has a {where} reaction of order {order:g}, and only first order is "
                f"modelled. Give a first-order {'wall' if where == 'wall' else 'bulk'}_decay."
            )

    def scale_demands(self, factors: float | Mapping[str, float]) -> None:
        junctions = {n: i for i, n in self.names.items() if self.kinds[i - 1] == "junction"}
        if not isinstance(factors, Mapping):
            factors = dict.fromkeys(junctions, factors)
        for name, factor in factors.items():
            if str(name) not in junctions:
                raise unknown("junction", name, junctions)
            if not 0 <= factor < math.inf:
                raise InputError(f"The demand factor {factor} must be a number from 0 up.")
            number = junctions[str(name)]
            for category in range(1, self.project.getnumdemands(number) + 1 if factor != 1 else 0):
                base = self.project.getbasedemand(number, category)
                self.project.setbasedemand(number, category, base * factor)

    def hydraulics(self, hours: float | None) -> Hydraulics:
        project, code = self.project, self.code
        if hours is not None:
            if not 1 / 3600 <= hours <= _MAX_HOURS:
                raise InputError(f"hours is {hours}. Give a positive number up to {_MAX_HOURS}.")
            project.settimeparam(code.EN_DURATION, math.ceil(hours * 3600 - 1e-6))
        if not (duration := project.gettimeparam(code.EN_DURATION)):
            raise InputError(
                f"{self.label} has a duration of 0: it is a snapshot, in which no water travels. "
                "Give the length of the run, such as hours = 24."
            )
        tanks = (np.flatnonzero(self.kinds == "tank") + 1).tolist()
        seconds, flow, demand, volume, first_warned = [], [], [], [], {}
        project.openH()
        project.initH(code.EN_NOSAVE)
        while True:
            seconds.append(project.runH())
            flow.append(project.getlinkvalues(code.EN_FLOW))
            demand.append(project.getnodevalues(code.EN_DEMAND))
            volume.append([project.getnodevalue(tank, code.EN_TANKVOLUME) for tank in tanks])
            first_warned = dict.fromkeys(project.warnings, seconds[-1] / 3600) | first_warned
            if project.nextH() <= 0:
                break
        project.closeH()
        if seconds[-1] < duration:
            raise InputError(
                f"EPANET found no balanced flows for {self.label} and stopped at hour "
                f"{seconds[-1] / 3600:.4g}. Check its controls, or raise TRIALS in [OPTIONS]."
            )
        for warning, hour in sorted(first_warned.items()):
            cause = project.describe(warning).removeprefix("WARNING: ").rstrip(".")
            warnings.warn(
                f"EPANET on {self.label}, first at hour {hour:.4g}: {cause}.", stacklevel=3
            )
        # The engine's last step may run past the end.
        ends, volume = np.minimum(seconds, duration), np.array(volume)
        volume[-1] += (
            (volume[-2] - volume[-1]) * (seconds[-1] - duration) / (seconds[-1] - seconds[-2])
        )
        return Hydraulics(
            ends / 3600,
            np.array(flow[:-1]) * self.flow_unit,
            np.array(demand[:-1]) * self.flow_unit * (self.kinds == "junction"),
            np.maximum(volume, 0) * self.length_unit**3,
        )
