"""A decision's `.inp` file in EPANET's own quality solver, for given draws."""

import numpy as np

from probjax.formats.epanet_engine import opened
from probjax.formats.epanet_library import Count, LinkValue, NodeValue, Option, Time
from probjax.formats.text import read_text


def extremes_in_epanet(path, nodes, from_hour, draws, step=60, read_every=300):
    """The lowest and highest value for each draw of factors: `source`, `bulk`, `demand` by node."""
    text, found = read_text(path), []
    for draw in draws:
        with opened(text) as project:
            project.set_time(Time.QUALITY_STEP, step)
            project.set_time(Time.REPORT_STEP, 3600)
            project.setoption(Option.TOLERANCE, 1e-5)
            _scale(project, **draw)
            watched = [project.getnodeindex(name) - 1 for name in nodes]
            values = _run(project, from_hour * 3600, read_every)[:, watched]
        found.append((values.min(), values.max()))
    return np.array(found)


def _scale(project, source=1.0, bulk=1.0, demand=None):
    for node in range(1, project.getcount(Count.NODES) + 1):
        what, factor = {1: (NodeValue.INITIAL, source), 2: (NodeValue.BULK, bulk)}.get(
            project.getnodetype(node), (None, None)
        )
        if what:
            project.setnodevalue(node, what, float(factor * project.getnodevalue(node, what)))
    for link in range(1, project.getcount(Count.LINKS) + 1):
        if project.getlinktype(link) <= 1:
            rate = project.getlinkvalue(link, LinkValue.BULK)
            project.setlinkvalue(link, LinkValue.BULK, float(bulk * rate))
    for name, factor in (demand or {}).items():
        node = project.getnodeindex(name)
        project.setbasedemand(node, 1, float(factor * project.getbasedemand(node, 1)))


def _run(project, first, read_every):
    """From `first` on, in single quality steps. They end at each hydraulic event."""
    rows, due = [], first
    project.openH(), project.initH(0), project.openQ(), project.initQ(0)
    while True:
        project.runH()
        now = project.runQ()
        length = project.nextH()
        if now + length < first or not length:
            project.nextQ()
        else:
            end = now + length
            while now < end:
                step = project.gettimeparam(Time.QUALITY_STEP)
                project.stepQ()
                now = min(now + step, end)
                if now >= due:
                    rows.append(project.node_values(NodeValue.QUALITY))
                    due += read_every
        if not length:
            break
    project.closeQ(), project.closeH()
    return np.array(rows)
