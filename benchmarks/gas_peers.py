"""The benchmark cases in other gas simulators. Each maps rows of exit loads to pressures."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

from benchmarks.gas_cases import Case
from benchmarks.gas_numpy import pipe_laws
from benchmarks.harness import race
from probjax.errors import require

Model = Callable[[np.ndarray], Any]


def pandapipes_model(case: Case, copies: int) -> Model:
    """One pipeflow on so many copies of the network, a sample each, with its quickest settings.

    Nodes of equal pressure are merged, since pandapipes cannot solve a loop without friction.
    """
    pp, network, gas = require("pandapipes", "benchmarks"), case.network, case.network.gas
    merged = nx.utils.UnionFind(network.node_names)
    for arc in network.arcs:
        if arc.kind != "pipe" and arc.name not in case.ratio:
            merged.union(arc.start, arc.end)
    kept, junction = np.unique([merged[name] for name in network.node_names], return_inverse=True)
    at = dict(zip(network.node_names, junction.tolist(), strict=True))
    heights = np.array([network.nodes[i].height for i in network.node_index(kept)])
    air = 1.01325 * (1 - 0.0065 * heights / 288.15) ** 5.255

    fluid = pp.create_constant_fluid(
        "gas",
        "gas",
        density=1.01325e5 / (gas.specific_constant * 273.15),
        viscosity=gas.viscosity / 1e3,  # Its laminar term cannot be switched off.
        heat_capacity=2200.0,
        molar_mass=gas.molar_mass,
        compressibility=case.compressibility,
        der_compressibility=0.0,
    )
    net = pp.create_empty_network(fluid=fluid)
    firsts = len(kept) * np.arange(copies)

    def in_each(junctions: Any) -> np.ndarray:
        return (firsts[:, None] + junctions).ravel()

    nominal = np.asarray(case.simulator()().pressure)[network.node_index(kept)] - air
    starts, levels = np.tile(nominal, copies), np.tile(heights, copies)  # Its best start.
    pp.create_junctions(net, len(starts), starts, gas.temperature, levels)
    pipes = [arc for arc in network.arcs if arc.kind == "pipe" and at[arc.start] != at[arc.end]]
    pp.create_pipes_from_parameters(
        net,
        in_each([at[arc.start] for arc in pipes]),
        in_each([at[arc.end] for arc in pipes]),
        [arc.length / 1e3 for arc in pipes] * copies,
        [arc.diameter * 1e3 for arc in pipes] * copies,
        k_mm=[arc.roughness * 1e3 for arc in pipes] * copies,
    )
    for first in firsts:
        for name, ratio in case.ratio.items():
            arc = network.arcs[network.arc_index(name)]
            pp.create_compressor(net, first + at[arc.start], first + at[arc.end], ratio)
        for name, pressure in case.pressure.items():
            pp.create_ext_grid(net, first + at[name], pressure - air[at[name]], gas.temperature)
    loaded = np.flatnonzero(network.load)
    pp.create_sinks(net, in_each(junction[loaded]), np.tile(network.load[loaded], copies))
    exits = network.node_index(network.exits)
    options = {"max_iter_hyd": 200, "check_connectivity": False, "calc_compression_power": False}

    def run(use_numba: bool) -> np.ndarray:
        pp.pipeflow(net, use_numba=use_numba, **options)
        return net.res_junction.p_bar.to_numpy()

    plain, compiled = race(lambda: run(False), lambda: run(True), rounds=1)

    def solve(loads: np.ndarray) -> np.ndarray:
        load = np.tile(network.load, (copies, 1))
        load[:, exits] = loads
        net.sink["mdot_kg_per_s"] = load[:, loaded].ravel()
        return (run(compiled.warm < plain.warm).reshape(copies, -1) + air)[:, junction]

    return solve


def difflow_model(case: Case) -> Model:
    """Its damped fixed-point solver under `jit` and `vmap`, started from the nominal flows.

    Its loads are constants of the flowsheet's balance units, which are set for each sample.
    """
    dg, network = require("difflow_gas", "benchmarks"), case.network
    (root, pressure), *_ = case.pressure.items()
    supply = dict(zip(network.node_names, -network.load, strict=True))
    supply[root] -= sum(supply.values())
    described = dg.GasNetwork(
        arcs={arc.name: (arc.start, arc.end, arc.kind) for arc in network.arcs},
        beta={
            arc.name: resistance * 1e10
            for arc, resistance in zip(network.arcs, pipe_laws(case)[1], strict=True)
            if arc.kind == "pipe"
        },
        supply_kg_s=supply,
    )
    sheet, parts = dg.build_network_flowsheet(described, root, pressure * 1e5, case.ratio)
    nominal = sheet.solve_differentiable(max_iter=5000)
    sheet.tear_guess = {name: nominal[name] for name in sheet.tear_guess}
    # A balance's constant is its node's supply, with the sign of the arc to its parent.
    signs = {each.node: each.const / supply[each.node] for each in parts.balances if each.const}

    def one(load: jax.Array, damping: float) -> tuple[jax.Array, jax.Array]:
        changed = {f"bal_{n}.const": -signs[n] * load[i] for i, n in enumerate(network.exits)}
        streams, stats = sheet._apply_params(changed).solve_differentiable(
            alpha=damping, rtol=1e-8, return_stats=True
        )
        pressures = [streams[dg.node_pressure_stream(name)]["P"] for name in network.node_names]
        return jnp.stack(pressures) / 1e5, stats["num_steps"]

    batched = jax.jit(jax.vmap(one, (0, None)))
    trial = case.loads(256)
    damping = min(np.arange(0.1, 1.01, 0.05), key=lambda alpha: batched(trial, alpha)[1].max())
    return lambda loads: batched(loads, damping)[0]
