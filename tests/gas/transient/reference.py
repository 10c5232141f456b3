"""The flow equations in p and q on a staggered grid, with BDF2. It shares no code with probjax."""

from itertools import pairwise

import numpy as np

GRAVITY = 9.80665


def nikuradse(arc, flow):
    return (2 * np.log10(arc.diameter / arc.roughness) + 1.138) ** -2


def colebrook(viscosity):
    def law(arc, flow):
        reynolds = np.maximum(4 * np.abs(flow) / (np.pi * viscosity * arc.diameter), 100)
        root = 7.0
        for _ in range(8):
            root = -2 * np.log10(2.51 * root / reynolds + arc.roughness / (3.71 * arc.diameter))
        return np.maximum(root**-2, 64 / reynolds)

    return law


def solve(network, hours, load, fixed, laws, z, friction=nikuradse, cell=4000.0, step=120.0):
    """Pressures in bar at the nodes, and the tonnes in the pipes, at each of `hours`.

    `load` has a row for each hour, and `fixed` a series by node. For each arc that is no pipe,
    `laws` has a residual of the hour, the flow, and the bar at its start and its end.
    """
    speed = network.gas.specific_constant * network.gas.temperature
    height, links = [node.height for node in network.nodes], []
    for arc in network.arcs:
        start, end = network.node_index(arc.start), network.node_index(arc.end)
        pieces = int(np.ceil(arc.length / cell)) if arc.kind == "pipe" else 1
        inner = list(range(len(height), len(height) + pieces - 1))
        height += np.linspace(height[start], height[end], pieces + 1)[1:-1].tolist()
        links.append((arc, np.array(list(pairwise([start, *inner, end])))))
    points, nodes, height = len(height), len(network.nodes), np.array(height)[:, None]
    ends = np.concatenate([each for _, each in links])
    outflow, volume = np.zeros((points, len(ends))), np.zeros((points, 1))
    outflow[ends[:, 0], range(len(ends))], outflow[ends[:, 1], range(len(ends))] = 1, -1
    for arc, own in links:
        if arc.kind == "pipe":
            np.add.at(volume, own.ravel(), np.pi * arc.diameter**2 / 8 * arc.length / len(own))

    def density(bar):
        return 1e5 * bar / (speed * z(bar))

    def stored(x):
        return np.vstack([volume * density(x[:points]), x[points:]])

    def residual(x, hour, change):
        p, q, rate = x[:points], x[points:], change(stored(x))
        balance = rate[:points] + outflow @ q
        balance[:nodes] += np.array([[np.interp(hour, hours, each)] for each in load.T])
        for name, series in fixed.items():
            at = network.node_index(name)
            balance[at] = p[at] - np.interp(hour, hours, series)
        rows, first = [balance], 0
        for arc, own in links:
            at = slice(first, first := first + len(own))
            start, end = p[own[:, 0]], p[own[:, 1]]
            if arc.kind != "pipe":
                rows.append(laws[arc.name](hour, q[at], start, end))
                continue
            area, length = np.pi * arc.diameter**2 / 4, arc.length / len(own)
            rho, rise = density((start + end) / 2), height[own[:, 1]] - height[own[:, 0]]
            wall = friction(arc, q[at]) * q[at] * np.abs(q[at]) / (2 * arc.diameter * area**2 * rho)
            lost = length * (rate[points:][at] / area + wall) + GRAVITY * rho * rise
            rows.append(end - start + lost / 1e5)
        return np.vstack(rows)

    def newton(x, hour, change):
        for _ in range(100):
            values = residual(x + 1e-6 * np.eye(len(x), len(x) + 1), hour, change)
            move = np.linalg.solve((values[:, :-1] - values[:, -1:]) / 1e-6, values[:, -1:])
            x = x - move
            if np.abs(move).max() < 1e-4:
                return x
        raise RuntimeError(f"The reference did not converge at hour {hour}")

    highest = max(series[0] for series in fixed.values())
    x = np.vstack([np.full((points, 1), highest), np.full((len(ends), 1), 10.0)])
    states = [newton(x, hours[0], lambda now: 0 * now)] * 2
    times = np.linspace(hours[0], hours[-1], round((hours[-1] - hours[0]) * 3600 / step) + 1)
    for hour in times[1:]:
        past = stored(states[-2]) - 4 * stored(states[-1])
        states.append(
            newton(states[-1], hour, lambda now, past=past: (3 * now + past) / (2 * step))
        )
    kept = np.array(states[1:])[np.searchsorted(times, np.asarray(hours) - 1e-9)]
    return kept[:, :nodes, 0], np.array([stored(x)[:points].sum() / 1e3 for x in kept])
