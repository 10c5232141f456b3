"""EPANET input files. The EPANET engine reads them and computes their flows."""

import warnings
from dataclasses import replace

from probjax.errors import InputError
from probjax.formats.epanet_engine import EngineText, opened
from probjax.formats.epanet_flows import DemandFactor, Units, compute_flows, doubts, duration
from probjax.formats.epanet_library import (
    Analysis,
    Count,
    LinkValue,
    NodeValue,
    Option,
    Project,
    Time,
)
from probjax.formats.text import FilePath, read_text
from probjax.water.elements import MIXING_MODELS, SOURCE_KINDS, Kinetics, Link, Node, Source
from probjax.water.network import DIFFUSIVITY, VISCOSITY, Network

_NODE_KINDS = ("junction", "reservoir", "tank")
_LAST_PIPE, _PUMP, _TIMER = 1, 2, 2
_MILLIGRAMS = {"mg/l": 1.0, "ppm": 1.0, "ug/l": 1e-3, "µg/l": 1e-3, "μg/l": 1e-3, "ppb": 1e-3}


def read_epanet(
    path: FilePath,
    *,
    hours: float | None = None,
    bulk_decay: float | None = None,
    wall_decay: float | None = None,
    source: float | None = None,
    initial: float | None = None,
    demand_factor: DemandFactor = 1.0,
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
        demand_factor: Multiplies the demands, of all junctions or of those named. A named one
            may have a list of factors, one for each hour, which repeats.
        encoding: The code page, if the file is not Unicode.

    Raises:
        InputError: If EPANET rejects the file or cannot finish the run.
    """
    file = EpanetFile(path, encoding)
    file.override(bulk_decay=bulk_decay, wall_decay=wall_decay, source=source, initial=initial)
    return file.network(hours, demand_factor)


class EpanetFile:
    """A file that is read once, and gives networks for any length of run and any demands.

    Attributes:
        hours: The file's own duration.
        timers: The hours of its controls that act once, `AT TIME`.
        milligrams: The mg in its unit of concentration.
    """

    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        self.text = EngineText.of(read_text(path, encoding), str(path))
        with opened(self.text) as project:
            self.units = Units.of(project)
            self.hours = project.gettimeparam(Time.DURATION) / 3600
            self.hydraulic_step = project.gettimeparam(Time.HYDRAULIC_STEP)
            self.pattern_step = project.gettimeparam(Time.PATTERN_STEP)
            self.pattern_start = project.gettimeparam(Time.PATTERN_START)
            self.analysis, _, unit, traced = project.getqualinfo()
            self.milligrams = self._milligrams(unit)
            self._read_kinetics(project)
            self.nodes = [self._node(project, at) for at in _numbers(project, Count.NODES)]
            self.links = [self._link(project, at) for at in _numbers(project, Count.LINKS)]
            self.sources = self._sources(project)
            controls = (project.getcontrol(at) for at in _numbers(project, Count.CONTROLS))
            self.timers = sorted(each[-1] / 3600 for each in controls if each[0] == _TIMER)
            self._viscosity = VISCOSITY * project.getoption(Option.VISCOSITY)
            self._diffusivity = DIFFUSIVITY * project.getoption(Option.DIFFUSIVITY)
        self.trace_node = self.nodes[traced - 1].name if self.analysis == Analysis.TRACE else None
        if self.analysis != Analysis.CHEMICAL:
            if self.analysis == Analysis.NONE and (
                self.sources or any(node.initial for node in self.nodes)
            ):
                warnings.warn(
                    f"{path} has no QUALITY option, or QUALITY NONE. As in EPANET, its sources "
                    "and initial qualities are switched off. To use them, write QUALITY Chemical "
                    "in [OPTIONS].",
                    stacklevel=3,
                )
            self.nodes, self.sources = [replace(node, initial=0.0) for node in self.nodes], []

    def override(
        self,
        *,
        bulk_decay: float | None = None,
        wall_decay: float | None = None,
        source: float | None = None,
        initial: float | None = None,
    ) -> None:
        """See `read_epanet`."""
        nodes, links = self.nodes, self.links
        if bulk_decay is not None:
            nodes = [replace(n, bulk_decay=bulk_decay) if n.kind == "tank" else n for n in nodes]
            links = [replace(k, bulk_decay=bulk_decay) if k.volume else k for k in links]
            self.kinetics = Kinetics(wall_order=self.kinetics.wall_order)
        if wall_decay is not None:
            links = [replace(k, wall_decay=wall_decay) if k.volume else k for k in links]
            self.kinetics = replace(self.kinetics, wall_order=1)
        for index, node in enumerate(nodes):
            if (quality := source if node.kind == "reservoir" else initial) is not None:
                nodes[index] = replace(node, initial=quality)
        if source is not None:
            reservoirs = {node.name for node in nodes if node.kind == "reservoir"}
            self.sources = [each for each in self.sources if each.node not in reservoirs]
            if source and not reservoirs:
                raise InputError(
                    f"`source` is the quality of reservoirs, and {self.text.label} has none. "
                    "Remove it, and give the substance in the file's [SOURCES] or by a booster."
                )
        self.nodes, self.links = nodes, links

    def network(self, hours: float | None = None, demand_factor: DemandFactor = 1.0) -> Network:
        """The network with its flows. What is doubtful about them becomes a warning."""
        network, notes = self.network_and_notes(hours, demand_factor)
        for note, hour in notes.items():
            warnings.warn(
                f"EPANET on {self.text.label}, first at hour {hour:.4g}: {note}.", stacklevel=3
            )
        return network

    def network_and_notes(
        self, hours: float | None = None, demand_factor: DemandFactor = 1.0
    ) -> tuple[Network, dict[str, float]]:
        """The same without warnings, for threads: each doubt comes with its first hour."""
        if hours is None and not self.hours:
            raise InputError(
                f"{self.text.label} has a duration of 0: it is a snapshot, in which no water "
                "travels. Give the length of the run, such as hours = 24."
            )
        end = round(self.hours * 3600) if hours is None else duration(hours)
        with opened(self.text) as project:
            kinds = {node.name: node.kind for node in self.nodes}
            hydraulics, notes = compute_flows(project, kinds, end, demand_factor)
        network = Network(
            tuple(self.nodes),
            tuple(self.links),
            hydraulics,
            tuple(self.sources),
            self._viscosity,
            self._diffusivity,
            self._needed_kinetics(),
            check_balance=False,
        )
        return network, notes | dict(doubts(network))

    def _needed_kinetics(self) -> Kinetics:
        """An order without a coefficient is no reaction, and must not cost the affine model."""
        in_pipes = any(link.bulk_decay for link in self.links)
        in_tanks = any(node.bulk_decay for node in self.nodes)
        given = self.kinetics
        return Kinetics(
            given.bulk_order if in_pipes else 1,
            given.tank_order if in_tanks else 1,
            given.wall_order if any(link.wall_decay for link in self.links) else 1,
            given.limit if in_pipes or in_tanks else 0,
        )

    def _milligrams(self, unit: str) -> float:
        if self.analysis != Analysis.CHEMICAL:
            return 1.0
        if unit.lower() not in _MILLIGRAMS:
            warnings.warn(
                f"{self.text.label} gives concentrations in {unit!r}. They are not converted, so "
                "read that unit wherever mg/L is shown.",
                stacklevel=4,
            )
        return _MILLIGRAMS.get(unit.lower(), 1.0)

    def _read_kinetics(self, project: Project) -> None:
        """The engine calls decay negative."""
        bulk, tank, wall = map(
            project.getoption, (Option.BULK_ORDER, Option.TANK_ORDER, Option.WALL_ORDER)
        )
        limit = project.getoption(Option.LIMIT) * self.milligrams
        self.kinetics = Kinetics(bulk, tank, int(wall), limit)
        self._bulk_unit, self._tank_unit = (
            -(self.milligrams ** (1 - max(order, 0))) for order in (bulk, tank)
        )
        self._wall_unit = -(self.units.length if wall else self.milligrams / self.units.length**2)

    def _name(self, id: str) -> str:
        return self.text.stand_ins.get(id, id)

    def _node(self, project: Project, number: int) -> Node:
        def value(what: NodeValue) -> float:
            return project.getnodevalue(number, what)

        node = Node(
            self._name(project.getnodeid(number)),
            _NODE_KINDS[project.getnodetype(number)],
            self.milligrams * value(NodeValue.INITIAL),
            position=project.getcoord(number, optional=True),
            age=value(NodeValue.INITIAL) if self.analysis == Analysis.AGE else 0.0,
        )
        if node.kind != "tank":
            return node
        mixing = MIXING_MODELS[int(value(NodeValue.MIXING))]
        zone = value(NodeValue.MIXING_FRACTION) * value(NodeValue.MAX_VOLUME) * self.units.length**3
        return replace(
            node,
            bulk_decay=self._tank_unit * value(NodeValue.BULK) + 0,
            mixing=mixing,
            mixing_volume=zone if mixing == "two_compartment" else 0.0,
        )

    def _link(self, project: Project, number: int) -> Link:
        start, end = (self.nodes[node - 1].name for node in project.getlinknodes(number))
        kind, sizes = project.getlinktype(number), []
        if kind <= _LAST_PIPE:
            units = {
                LinkValue.LENGTH: self.units.length,
                LinkValue.DIAMETER: self.units.bore,
                LinkValue.BULK: self._bulk_unit,
                LinkValue.WALL: self._wall_unit,
            }
            sizes = [project.getlinkvalue(number, key) * unit + 0 for key, unit in units.items()]
        name = "pipe" if sizes else "pump" if kind == _PUMP else "valve"
        count = project.getvertexcount(number)
        bends = tuple(project.getvertex(number, bend + 1) for bend in range(count))
        return Link(self._name(project.getlinkid(number)), start, end, name, *sizes, bends=bends)

    def _sources(self, project: Project) -> list[Source]:
        timing, sources = (self.pattern_step / 3600, self.pattern_start / 3600), []
        for number, node in enumerate(self.nodes, 1):
            if strength := project.getnodevalue(number, NodeValue.SOURCE, optional=True):
                kind = SOURCE_KINDS[int(project.getnodevalue(number, NodeValue.SOURCE_KIND))]
                factors = (1.0,)
                if pattern := int(project.getnodevalue(number, NodeValue.SOURCE_PATTERN)):
                    length = project.getpatternlen(pattern)
                    factors = tuple(project.getpatternvalue(pattern, i + 1) for i in range(length))
                strength *= self.milligrams
                sources.append(Source(node.name, kind, strength, factors, *timing, at_events=True))
        return sources


def _numbers(project: Project, what: Count) -> range:
    """The engine counts from 1."""
    return range(1, project.getcount(what) + 1)
