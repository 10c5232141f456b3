"""Networks for the gas tests, and the element laws written out again, one arc at a time."""

import math
import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from probjax.formats import read_gaslib
from probjax.gas import Arc, Loss, Mode, Network, Node


@cache
def study(shared, size):
    """A GasLib network, and the simulator's arguments from its study."""
    folder = shared / "studies"
    settings = tomllib.loads((folder / f"gaslib-{size}-state.toml").read_text())["gas"]
    files = [folder / settings.pop(key) for key in ("network", "nomination")]
    return read_gaslib(*files), settings


def network(*arcs, **loads):
    names = dict.fromkeys(name for arc in arcs for name in (arc.start, arc.end))
    return Network([Node(name, load=loads.get(name, 0.0)) for name in names], arcs)


def pipe(start, end, resistance=1.0, name=None):
    return Arc(name or start + end, start, end, resistance=resistance)


def random_network(seed, size=24, loops=8, losses=False):
    """A hilly mesh with parallel arcs, valves and stations, and arguments to run it with."""
    rng = np.random.default_rng(seed)
    nodes = [
        Node(f"n{i}", load=rng.choice([0, 1]) * rng.uniform(-2, 8), height=rng.uniform(0, 300))
        for i in range(size)
    ]

    def random_pipe(name, ends):
        start, end = rng.permutation(ends)
        geometry = rng.uniform(1e3, 5e4), rng.uniform(0.3, 0.9), rng.uniform(1e-5, 1e-4)
        if losses and rng.random() < 0.25:
            loss = Loss(pressure=rng.uniform(0.05, 0.5)) if rng.random() < 0.5 else Loss(80, 0.3)
            return Arc(name, f"n{start}", f"n{end}", "resistor", loss=loss)
        return Arc(name, f"n{start}", f"n{end}", "pipe", *geometry)

    parents = [rng.integers(max(0, i - 4), i) for i in range(1, size)]
    arcs = [random_pipe(f"t{i}", (parent, i + 1)) for i, parent in enumerate(parents)]
    arcs += [random_pipe(f"c{i}", rng.choice(size, 2, replace=False)) for i in range(loops)]
    arcs.append(random_pipe("twin", (parents[2], 3)))
    extra = {"inlet_loss": Loss(pressure=0.4), "outlet_loss": Loss(20, 0.5)} if losses else {}
    for name, kind in (("boost", "compressor"), ("reduce", "control_valve"), ("tap", "valve")):
        start, end = (f"n{i}" for i in rng.choice(size, 2, replace=False))
        nodes.append(Node(f"{name} out", load=1.0, height=100.0))
        arcs.append(Arc(name, start, f"{name} out", kind, **({} if kind == "valve" else extra)))
        arcs.append(Arc(f"{name} pipe", f"{name} out", end, "pipe", 4e4, 0.4, 5e-5))
    settings = {
        "pressure": {"n0": 70.0, f"n{size - 1}": rng.uniform(66, 70)},
        "ratio": {"boost": rng.uniform(1.0, 1.2)},
        "outlet_pressure": {"reduce": rng.uniform(60, 68)},
        "compressibility": 0.9,
    }
    return Network(nodes, arcs), settings


def random_town(seed, size=6, machines=False):
    """Three meshes at falling pressures, joined by regulators in parallel and in series, with
    non-return valves and flow controls among them; and arguments to run it with."""
    rng = np.random.default_rng(seed)
    nodes, arcs = [], []
    settings = {"pressure": {}, "ratio": {}, "outlet_pressure": {}, "flow": {}}

    def node(name, load=0.0):
        nodes.append(Node(name, load=load, height=rng.uniform(0, 50)))
        return name

    def somewhere(tier):
        return f"{tier}.{rng.integers(size)}"

    def join(start, end):
        geometry = rng.uniform(1e3, 3e4), rng.uniform(0.25, 0.5), rng.uniform(1e-5, 1e-4)
        arcs.append(Arc(f"pipe {len(arcs)}", start, end, "pipe", *geometry))

    def element(start, end, kind="control_valve", **details):
        arcs.append(Arc(f"{kind} {len(arcs)}", start, end, kind, **details))
        return arcs[-1].name

    def spur(start):
        join(start, node(f"spur {len(nodes)}"))
        return nodes[-1].name

    def regulator(start, end, set_point):
        losses = [{}, {"inlet_loss": Loss(pressure=0.3), "outlet_loss": Loss(pressure=0.2)}]
        losses.append({"inlet_loss": Loss(20, 0.3), "outlet_loss": Loss(pressure=0.2)})
        name = element(start, end, **losses[rng.choice([0, 0, 1, 2])])
        settings["outlet_pressure"][name] = set_point
        return name

    for tier in range(3):
        for i in range(size):
            node(f"{tier}.{i}", rng.choice([0, 1, 1]) * rng.uniform(0, 5))
        for i in range(1, size):
            join(f"{tier}.{rng.integers(i)}", f"{tier}.{i}")
        for ends in (rng.choice(size, 2, replace=False) for _ in range(3)):
            start, end = (f"{tier}.{i}" for i in ends)
            if rng.random() < 0.6:
                join(start, end)
            else:
                element(spur(start), end, "check_valve")
    settings["pressure"] = {"0.0": rng.uniform(42, 55), node("second"): rng.uniform(42, 55)}
    element(spur("second"), somewhere(0), "check_valve")
    for tier, level in ((1, 40), (2, 30)):
        for _ in range(3):
            start, end = somewhere(rng.integers(tier)), somewhere(tier)
            set_point, variant = level + rng.choice([0, rng.uniform(-2, 2)]), rng.integers(5)
            if variant == 0:  # Side by side.
                regulator(start, end, set_point - rng.choice([0, 0.5]))
            elif variant == 1:  # In a row.
                regulator(start, node(f"between {len(nodes)}"), set_point + rng.uniform(-1, 4))
                start = nodes[-1].name
            name = regulator(start, end, set_point)
            if variant == 0:
                settings["flow"][name] = rng.uniform(1, 6)
        control = element(spur(somewhere(tier - 1)), somewhere(tier))
        settings["flow"][control] = rng.uniform(0, 2)
    if machines:
        element(spur("0.1"), node("pumped"), "pump", lift=(rng.uniform(0.2, 2), 1, -30))
        compressor = element(spur("0.2"), node("boosted"), "compressor", reverse_bypass=True)
        settings["ratio"][compressor] = rng.uniform(1, 1.04)
        for start in ("pumped", "boosted"):
            join(start, rng.choice(["0.0", "0.3", "second"]))
    return Network(nodes, arcs), settings


def side_by_side(parts):
    """Networks with their settings as one, so that they need only one compilation."""
    nodes, arcs, settings = [], [], {}
    for tag, (net, own) in enumerate(parts):
        nodes += [replace(node, name=f"{tag}/{node.name}") for node in net.nodes]
        arcs += [
            replace(arc, **{key: f"{tag}/{getattr(arc, key)}" for key in ("name", "start", "end")})
            for arc in net.arcs
        ]
        for key, values in own.items():
            if isinstance(values, dict):
                tagged = {f"{tag}/{name}": value for name, value in values.items()}
                settings[key] = settings.get(key, {}) | tagged
    return Network(nodes, arcs), settings


def compressibility(model, gas, p):
    if not isinstance(model, str):
        return model
    pr, tr = p / gas.critical_pressure, gas.temperature / gas.critical_temperature
    if model == "aga":
        return 1 + 0.257 * pr - 0.533 * pr / tr
    if model == "papay":
        return 1 - 3.52 * pr * math.exp(-2.26 * tr) + 0.274 * pr**2 * math.exp(-1.878 * tr)
    psig, rankine, gravity = (
        (p - 1.01325) / 0.0689475729,
        gas.temperature * 1.8,
        gas.molar_mass / 28.9647,
    )
    return 1 / (1 + psig * 344400 * 10 ** (1.785 * gravity) / rankine**3.825)


def friction_factor(model, arc, gas, q):
    if model == "nikuradse":
        return (2 * math.log10(arc.diameter / arc.roughness) + 1.138) ** -2
    reynolds = 4 * abs(q) / (math.pi * arc.diameter * gas.viscosity) + 1e-100
    if reynolds <= 100 or model == "laminar":
        return 64 / reynolds

    def colebrook(f):
        viscous = 2.51 / (reynolds * f**0.5)
        return f**-0.5 + 2 * math.log10(arc.roughness / (3.71 * arc.diameter) + viscous)

    return max(64 / reynolds, brentq(colebrook, 1e-4, 1, xtol=1e-17))


def worst_errors(net, settings, load, pressure, flow, modes=None):
    """The largest errors of a state: in mass balance (kg/s), and in an element law (bar).

    `modes` has the mode that each switching arc claims to be in, whose conditions are checked.
    """
    gas, index = net.gas, net.node_index
    rt = 8314.462618 / gas.molar_mass * gas.temperature
    ratios, outlets = settings.get("ratio", {}), settings.get("outlet_pressure", {})

    def z(p):
        return compressibility(settings.get("compressibility", 1.0), gas, p)

    def error_of_loss(loss, start, end, q):
        if loss is None or settings.get("ignore_resistors"):
            return start - end
        if loss.drag:
            up = start if q > 0 else end
            scale = 8 * loss.drag * rt * z(up) / (math.pi**2 * loss.diameter**4)
            return start - end - scale * q * abs(q) / (up * 1e10)
        if abs(q) < 1e-6:  # At rest it holds any smaller difference.
            return max(0.0, abs(start - end) - loss.pressure)
        return start - end - math.copysign(loss.pressure, q)

    def error_of_valve(arc, start, end, q):
        set_point = outlets.get(arc.name, math.inf)
        limit = settings.get("flow", {}).get(arc.name, math.inf)
        if modes[arc.name] == Mode.SHUT:
            return max(abs(q), min(set_point, start) - end)
        least = most = start  # What is left of the pressure when the valve is wide open.
        for loss in (arc.inlet_loss, arc.outlet_loss):
            if loss and abs(q) < 1e-6:
                least, most = least - loss.pressure, most + loss.pressure
            elif loss:
                least, most = (error_of_loss(loss, each, 0, q) for each in (least, most))
        bounds = max(0.0, -q, q - limit, end - set_point, end - most)
        if modes[arc.name] == Mode.OPEN:
            return max(bounds, least - end)
        return max(bounds, min(set_point - end, limit - q))

    def error_of_machine(arc, start, end, q):
        if modes[arc.name] == Mode.OPEN:
            return max(q, abs(start - end))
        if arc.kind == "compressor":
            return max(-q, abs(ratios[arc.name] * start - end))
        volume = q * z(start) * rt / (start * 1e5)
        lift = sum(term * volume**power for power, term in enumerate(arc.lift))
        return max(-q, abs(start + max(lift, 0) - end))

    def error(arc, start, end, q):
        if arc.name in settings.get("closed", ()):
            return q
        if arc.name in (modes or {}):
            is_valve = arc.kind.endswith("valve")
            return (error_of_valve if is_valve else error_of_machine)(arc, start, end, q)
        if arc.name in outlets:
            return end - outlets[arc.name]
        if arc.name in ratios:
            if abs(q) < 1e-6 and (arc.inlet_loss or arc.outlet_loss):
                return 0.0
            inlet = brentq(
                lambda p: error_of_loss(arc.inlet_loss, start, p, q), start / 2, 2 * start
            )
            return error_of_loss(arc.outlet_loss, ratios[arc.name] * inlet, end, q)
        if arc.kind != "pipe":
            return error_of_loss(arc.loss, start, end, q)
        mean_z = z(2 / 3 * (start**2 + start * end + end**2) / (start + end))
        phi = arc.resistance
        if phi is None:
            factor = friction_factor(settings.get("friction", "nikuradse"), arc, gas, q)
            phi = 16 * factor * arc.length * rt * mean_z / (math.pi**2 * arc.diameter**5) / 1e10
        rise = net.nodes[index(arc.end)].height - net.nodes[index(arc.start)].height
        s = 2 * 9.80665 * rise / (rt * mean_z)
        squared = math.exp(-s) * (start**2 - phi * q * abs(q) * (math.expm1(s) / s if s else 1))
        return (end**2 - squared) / (2 * end)

    balance, pressure, errors = np.array(load), np.asarray(pressure).tolist(), []
    for arc, q in zip(net.arcs, np.asarray(flow).tolist(), strict=True):
        start, end = index(arc.start), index(arc.end)
        balance[start] += q
        balance[end] -= q
        errors.append(error(arc, pressure[start], pressure[end], q))
    errors += [pressure[index(name)] - value for name, value in settings["pressure"].items()]
    balance[index(settings["pressure"])] = 0
    return np.abs(balance).max(), np.abs(errors).max()
