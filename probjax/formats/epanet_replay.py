"""A file's water quality by EPANET's own solver, to check a decision with."""

from collections.abc import Iterable, Mapping

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.epanet import EpanetFile
from probjax.formats.epanet_engine import opened
from probjax.formats.epanet_flows import scaled_demands
from probjax.formats.epanet_library import EngineError, LinkValue, NodeValue, Option, Project, Time
from probjax.formats.text import FilePath

# mg/L. EPANET merges neighbouring parcels that differ by less; its usual 0.01 would show.
_TOLERANCE = 1e-5


def replay_epanet(
    path: FilePath,
    nodes: Iterable[str],
    *,
    from_hour: float = 0.0,
    report_minutes: float = 5.0,
    step_seconds: int = 60,
    source_factor: float = 1.0,
    bulk_factor: float = 1.0,
    demand_factor: float | Mapping[str, float] = 1.0,
    encoding: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Run an `.inp` file in EPANET alone. Returns the hours, and mg/L as (hours, nodes).

    Args:
        path: The file, such as one that a study has exported.
        nodes: Where to read.
        from_hour: When to begin reading.
        report_minutes: Between readings. Each is taken at the end of a step.
        step_seconds: EPANET's quality step.
        source_factor: On the quality of the reservoirs that have no source.
        bulk_factor: On all bulk decay.
        demand_factor: On the demands, of all junctions or of those named.
        encoding: The code page, if the file is not Unicode.
    """
    file = EpanetFile(path, encoding)
    kinds = {node.name: node.kind for node in file.nodes}
    positions, nodes = {name: at for at, name in enumerate(kinds)}, list(map(str, nodes))
    for name in nodes:
        if name not in positions:
            raise unknown("node", name, positions)
    if not (0 <= from_hour < file.hours and step_seconds >= 1 and report_minutes > 0):
        raise InputError(
            f"Give a from_hour below the file's {file.hours:g} hours, a step of at least 1 s, and "
            "positive report_minutes."
        )
    with opened(file.text) as project:
        project.set_time(Time.QUALITY_STEP, int(step_seconds))
        project.setoption(Option.TOLERANCE, _TOLERANCE / file.milligrams)
        scaled = {
            "reservoir": (NodeValue.INITIAL, source_factor),
            "tank": (NodeValue.BULK, bulk_factor),
        }
        for number, kind in enumerate(kinds.values(), 1):
            if kind in scaled:
                what, factor = scaled[kind]
                project.setnodevalue(
                    number, what, float(factor * project.getnodevalue(number, what))
                )
        for number, link in enumerate(file.links, 1):
            if link.kind == "pipe":
                rate = project.getlinkvalue(number, LinkValue.BULK)
                project.setlinkvalue(number, LinkValue.BULK, float(bulk_factor * rate))
        for junction, category, bases in scaled_demands(project, kinds, demand_factor):
            project.setbasedemand(junction, category, bases[0])
        seconds, rows = _read(project, 3600 * from_hour, 60 * report_minutes)
    chosen = [positions[name] for name in nodes]
    return np.array(seconds) / 3600, file.milligrams * np.array(rows)[:, chosen]


def _read(project: Project, due: float, every: float) -> tuple[list[int], list[np.ndarray]]:
    """Reports of EPANET's own would be hydraulic events, and so change the flows."""
    seconds, rows, step = [], [], project.gettimeparam(Time.QUALITY_STEP)
    last = project.gettimeparam(Time.DURATION)
    for start, arguments in (("openH", ()), ("initH", (0,)), ("openQ", ()), ("initQ", (0,))):
        getattr(project, start)(*arguments)
    while True:
        project.runH()
        now = project.runQ()
        if (end := now + project.nextH()) == now:
            if now < last:
                raise EngineError(
                    f"It found no balanced flows, and stopped at hour {now / 3600:.4g}."
                )
            return seconds, rows
        if end < due and end - now > step:
            project.nextQ()
            continue
        while now < end:
            project.stepQ()
            now = min(now + step, end)
            if due <= now <= last:
                seconds.append(now)
                rows.append(project.node_values(NodeValue.QUALITY))
                due += every * (1 + (now - due) // every)
