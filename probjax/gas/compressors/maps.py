"""A machine's map with its operating points, as plain data that JSON can hold."""

from typing import Any

import numpy as np

from probjax.gas.compressors.drives import quadratic
from probjax.gas.compressors.machines import Machine, Piston, Turbo
from probjax.gas.compressors.running import Machines, MachineState

_ISOLINES = 5
_CURVE_POINTS = 24


def machine_maps(
    machines: Machines, result: MachineState, most: int = 500
) -> dict[str, dict[str, Any]]:
    """By machine, what `plot.machine_map` draws. A point is [m³/s, kJ/kg].

    Each map has `name`, `station`, `curves` (each a `kind`, "speed", "surge" or "choke", with its
    `points`, and a `speed`), and the points `inside` and `outside` its limits. Those come from the
    first `most` samples, without any in which the machine is idle.
    """
    if not machines.names:
        return {}
    flow, head, running = (
        np.asarray(each).reshape(-1, len(machines.names))[:most]
        for each in (result.volume_flow, result.head, result.running)
    )
    broken = machines.broken(result).reshape(-1, len(machines.limits))[:most]
    maps = {}
    for column, (name, machine) in enumerate(machines.machines.items()):
        own = [k for k, limit in enumerate(machines.limits) if limit.machine == name]
        outside, shown = broken[:, own].any(axis=1), running[:, column]
        points = np.stack([flow[:, column], head[:, column]], axis=1)
        maps[name] = {
            "name": name,
            "station": machines.limits[own[0]].station,
            "curves": _curves(machine, 1.2 * head[shown, column].max(initial=0.0) or 1.0),
            "inside": _plain(points[shown & ~outside]),
            "outside": _plain(points[shown & outside]),
        }
    return maps


def _plain(points: Any) -> list[list[float]]:
    return np.round(np.asarray(points, dtype=float), 4).tolist()


def _curves(machine: Machine, highest: float) -> list[dict[str, Any]]:
    """A piston's head has no limit of its own, so its lines go up to `highest`."""
    speeds = np.linspace(machine.speed_min, machine.speed_max, _ISOLINES).tolist()
    if isinstance(machine, Piston):
        lines = [[[machine.volume * n / 60, head] for head in (0, highest)] for n in speeds]
        return [
            {"kind": "speed", "speed": speed, "points": _plain(line)}
            for speed, line in zip(speeds, lines, strict=True)
        ]
    assert isinstance(machine, Turbo)
    flow, bottom, top = machine.outline
    heads = [({"kind": "speed", "speed": n}, machine.head(flow, n)) for n in speeds]
    heads.append(({"kind": "surge"}, quadratic(machine.surge_line, flow)))
    heads.append(({"kind": "choke"}, quadratic(machine.choke_line, flow)))
    curves = []
    for about, head in heads:
        rows = np.flatnonzero((bottom <= head) & (head <= top))
        if len(rows):
            first, last = max(rows[0] - 1, 0), min(rows[-1] + 1, len(flow) - 1)
            rows = np.unique(np.linspace(first, last, _CURVE_POINTS).round().astype(int))
            curves.append(about | {"points": _plain(np.stack([flow[rows], head[rows]], axis=1))})
    return curves
