"""Everything about a network and its operation that is fixed, and the simulation of a sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.errors import InputError, listed
from probjax.gas import laws
from probjax.gas.network import Network, Operation
from probjax.gas.stationary.branches import Branches
from probjax.gas.stationary.columns import columnwise
from probjax.gas.stationary.delivery import Flows, Stations, steady_load
from probjax.gas.stationary.levels import Level, Levels
from probjax.gas.stationary.loops import Loops, Sweep
from probjax.gas.stationary.matrices import selection
from probjax.gas.stationary.newton import Newton, Problem, Unknowns
from probjax.gas.stationary.operators import Operator
from probjax.gas.stationary.start import Start
from probjax.gas.stationary.state import State, Status
from probjax.gas.stationary.topology import Forest, expand

_HUGE = 1e12
_NUMBERS_IN_CACHE = 12_000


class Inputs(NamedTuple):
    """One sample. `overridden` is 1 for each pipe whose `resistance` replaces its own."""

    load: Any
    pressure: Any
    ratio: Any
    outlet_pressure: Any
    roughness: Any
    resistance: Any
    overridden: Any


class Model:
    def __init__(
        self, network: Network, operation: Operation, ignore_resistors: bool, loaded: np.ndarray
    ) -> None:
        self.network, self.operation, self.loaded = network, operation, loaded
        self._with_losses = not ignore_resistors
        ratio = np.array(list(operation.ratio.values()))
        pressures = np.array([*operation.pressure.values(), *operation.outlet_pressure.values()])
        fixed = network.node_index(operation.pressure).tolist()
        demand = np.abs(np.delete(network.load, fixed)).sum() / 2

        links = expand(network, operation, ignore_resistors)
        every = Branches.of(network, links, operation, float(demand) or 1.0)
        typical = every.typical_resistance(pressures.max())
        links = [replace(link, resistance=each) for link, each in zip(links, typical, strict=True)]
        self.forest = forest = Forest(network, links, fixed)
        levels = Levels(forest, every.exponent, len(ratio), len(operation.outlet_pressure))
        pipes = [k for k, link in enumerate(links) if link.resistance and link.loss is None]
        rows = np.array(pipes + [k for k, link in enumerate(links) if link.loss], dtype=int)
        self.pipes = tuple(links[k].arc.name for k in pipes)
        self.branch_links, self.branches = rows, every.take(rows)
        self._refuse_contradictions(levels, ratio, pressures)

        self.loops = loops = Loops(forest, levels, rows, self.branches.needs_pressure)
        carry, self._descent = Sweep(forest, rows, cut=False), Sweep(forest, rows, cut=True)
        nodes = range(len(network.nodes))
        self._carry = carry.carrying(loaded)
        self._steady = carry.to(nodes).transposed @ steady_load(network, loaded)
        self._core = Operator([selection(loops.core, len(rows))])
        self._stations = sorted(
            (link for link in links if max(link.ratio, link.outlet) >= 0),
            key=lambda link: (link.outlet, link.ratio),
        )
        ends = [[links[k].start for k in rows], [links[k].end for k in rows]]
        sides = [[k.start for k in self._stations], [k.end for k in self._stations]]
        self._ends = [levels.at(points) for points in ends]
        self._shown = [levels.at(points) for points in (nodes, *sides)]
        self._falls = [self._descent.to(points) for points in (nodes, *sides)]
        self._driven = levels.across(loops.driven)
        self._tied = levels.across([k for k in forest.chords if not links[k].resistance])

        start = None
        if loops.count:
            flow = self._carry @ network.load[loaded] + self._steady
            resistance = typical[rows] / self._ends[1].gain(ratio, np)
            drive = self._drive(ratio, pressures, np)
            start = Start(loops, resistance[loops.core], flow[loops.core], *drive)
            if not demand and start.largest_flow:
                self.branches = replace(self.branches, flow_scale=start.largest_flow)
        self.block = int(
            np.clip(2 ** round(np.log2(_NUMBERS_IN_CACHE / (len(rows) + 1))), 16, 1024)
        )
        picks = [Operator([self._descent.pick(points)]) for points in ends]
        self._newton = Newton(
            self.branches.take(loops.core),
            loops,
            start,
            self._descent.to_groups,
            (picks[0], picks[1]),
            float(pressures.max()),
            self.block,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.network, self.operation, not self._with_losses, self.loaded)

    def _refuse_contradictions(self, levels: Levels, ratio: Any, pressures: Any) -> None:
        """Round a loop without friction the settings must agree, up to its fixed losses."""
        forest, links = self.forest, self.forest.links
        chords = [k for k in forest.chords if not links[k].resistance or links[k].fixed_loss]
        onward, end = (
            np.sqrt(level.gain(ratio, np) * level.base(pressures))
            for level in levels.across(chords)
        )
        for chord, one, other in zip(chords, onward, end, strict=True):
            cycle = [links[k] for k in forest.cycle(chord)]
            if any(k.resistance and not k.fixed_loss for k in cycle):
                continue
            if links[chord].outlet < 0 and any(k.outlet >= 0 for k in cycle):
                continue
            if abs(one - other) > 1e-10 * one + sum(k.loss.pressure for k in cycle if k.loss):
                points = {point for k in cycle for point in (k.start, k.end)}
                held = [self.network.node_names[at] for at in forest.fixed if at in points]
                cycle.sort(key=lambda k: max(k.ratio, k.outlet) < 0)
                raise InputError(
                    f"The settings contradict each other: {listed(k.arc.name for k in cycle)} "
                    + (f"tie the fixed pressures at {listed(held)}" if held[1:] else "form a loop")
                    + f" without friction, on which the pressure would be both {one:.6g} and "
                    f"{other:.6g} bar. Make the settings agree, or close one of these arcs."
                )

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.network, self.forest, self.loops, self.loaded)

    def _drive(self, ratio: Any, pressures: Any, xp: Any) -> tuple[Any, Any]:
        """Each loop's head and excess."""
        onward, end = self._driven
        gain = onward.gain(ratio, xp) / end.gain(ratio, xp)
        head = end.base(pressures) - gain * onward.base(pressures)
        return self.loops.pad_driven @ head, self.loops.pad_driven @ (gain - 1)

    def _screen(self, inputs: Inputs) -> tuple[Inputs, Array]:
        """Replace values that make no sense, so that they cannot poison a gradient."""
        valid = {
            name: (value < _HUGE) & (value >= 0 if name == "roughness" else value > 0)
            for name in ("pressure", "ratio", "outlet_pressure", "roughness", "resistance")
            for value in [getattr(inputs, name)]
        }
        diameter = self.branches.constants["diameter"][: len(self.pipes)]
        valid["roughness"] &= inputs.roughness < diameter
        safe = {
            name: jnp.where(ok, getattr(inputs, name), 0.0 if name == "roughness" else 1.0)
            for name, ok in valid.items()
        }
        inputs, all_valid = inputs._replace(**safe), jnp.concatenate(list(valid.values())).all()
        pressures = jnp.concatenate([inputs.pressure, inputs.outlet_pressure])
        one, other = (each.gain(inputs.ratio, jnp) * each.base(pressures) for each in self._tied)
        tolerance = max(2e-10, 32 * float(jnp.finfo(one.dtype).eps))
        agree = (jnp.abs(one - other) <= tolerance * one).all()
        status = jnp.where(agree, Status.OK, Status.CONTRADICTORY)
        return inputs, jnp.where(all_valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    def prepare(self, inputs: Inputs) -> tuple[Problem, Any, Array, Array]:
        """One sample as columns: the problem with loads for flows, levels, ratios, a status."""
        inputs, status = self._screen(inputs)
        pressures = jnp.concatenate([inputs.pressure, inputs.outlet_pressure])

        def evaluate(levels: list[Level]) -> list[tuple[Array, Array]]:
            return [(level.gain(inputs.ratio, jnp), level.base(pressures)) for level in levels]

        ends = evaluate(self._ends)
        terms = self.branches.terms(
            1 / ends[1][0], inputs.roughness, inputs.resistance, inputs.overridden
        )
        head, excess = self._drive(inputs.ratio, pressures, jnp)
        problem = Problem(
            inputs.load,
            terms,
            head if self.loops.driven else None,
            excess if self.loops.F.nnz else None,
            ends if self.branches.needs_pressure else None,
        )
        prepared = (problem, evaluate(self._shown), inputs.ratio, status[None])
        return jax.tree.map(lambda each: each[:, None], prepared)

    def base_flow(self, load: Array) -> Array:
        return self._carry @ load + jnp.asarray(self._steady[:, None], load.dtype)

    def squared_pressures(self, drop: Any, shown: Any) -> list[Array]:
        """p² at the nodes, and at the inlets and the outlets of the stations."""
        pairs = zip(self._falls, shown, strict=True)
        return [gain * (base - fall @ drop) for fall, (gain, base) in pairs]

    def _solve(self, problem: Problem, shown: Any, ratio: Array, status: Array) -> State:
        sound = jnp.abs(problem.base_flow) < _HUGE
        load = jnp.where(sound, problem.base_flow, 0)
        status = jnp.where(sound.all(axis=0, keepdims=True), status, Status.INVALID_INPUT)
        flow = self.base_flow(load)
        x, squares = Unknowns(jnp.zeros((0, load.shape[1]), load.dtype), None), None
        if self.loops.count or self.branches.needs_pressure:
            core, terms = jax.tree.map(lambda each: self._core @ each, (flow, problem.terms))
            x, converged = self._newton.solve(problem._replace(base_flow=core, terms=terms))
            status = jnp.where(converged | (status > 0), status, Status.NOT_CONVERGED)
            flow = flow + self.loops.all_flows @ x.loop_flow
            squares = self._newton.squares(x, problem)
        drop = self.branches.drop(flow, problem.terms, squares)
        squared, inlet, outlet = self.squared_pressures(drop, shown)
        flow, supply = self._flows(load, x.loop_flow)
        stations = Stations(self.branches, self._stations, self._with_losses)
        ratio, power, backwards = stations(flow, inlet, outlet, ratio)

        solved, signed = status == Status.OK, laws.signed_root(squared)
        physical = solved & (squared >= 0).all(axis=0, keepdims=True)
        numbers = (
            jnp.where(solved, each, jnp.nan) for each in (signed, flow, supply, ratio, power)
        )
        status = jnp.where(solved & ~physical, Status.NEGATIVE_PRESSURE, status).astype(jnp.int32)
        return State(jnp.where(physical, signed, jnp.nan), *numbers, backwards & solved, status)  # pyright: ignore[reportCallIssue]

    @cached_property
    def simulate(self) -> Callable[[Inputs], State]:
        return jax.jit(self._simulate)

    def _simulate(self, inputs: Inputs) -> State:
        nodes, arcs, stations = len(self.network.nodes), len(self.network.arcs), self._stations
        compressors = sum(link.arc.kind == "compressor" for link in stations)
        rows = (nodes, nodes, arcs, len(inputs.pressure), len(stations), compressors)
        shapes: list[Any] = [jax.ShapeDtypeStruct((each, 1), inputs.load.dtype) for each in rows]
        shapes.append(jax.ShapeDtypeStruct((len(stations), 1), bool))
        shapes.append(jax.ShapeDtypeStruct((1, 1), jnp.int32))
        state = columnwise(self._solve, self.prepare(inputs), State(*shapes), self.block)
        state = jax.tree.map(lambda each: each[:, 0], state)
        names = self.network.node_names, self.network.arc_names
        return replace(state, status=state.status[0], _names=names)
