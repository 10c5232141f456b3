"""The stationary simulator: checks its arguments, and hands them to the model."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probjax.errors import InputError, listed, unknown
from probjax.gas import laws
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.network import Network, Operation
from probjax.gas.stationary.model import Inputs, Model
from probjax.gas.stationary.state import State, Status

Values = Any  # An array, or a dictionary of scalars by name.

_FAILURES = {
    Status.NEGATIVE_PRESSURE: "the network cannot carry the load: a squared pressure is negative. "
    "Raise a pressure or a ratio, or lower the load",
    Status.NOT_CONVERGED: "the solver did not converge. Look for a compressor that drives gas "
    "round a loop with hardly any friction, or for loads far beyond the network's capacity",
    Status.CONTRADICTORY: "settings that are tied without friction disagree. Give parallel "
    "stations the same setting",
    Status.INVALID_INPUT: "a value is not finite or out of range. Pressures, ratios and "
    "resistances must be positive, and a roughness between zero and the diameter",
}


class Simulator(eqx.Module):
    """Stationary, isothermal flow in a network that is run in a given way.

    Build it once, outside `jit`: the names that it is given decide the topology. Calling it is
    pure JAX, which `jit`, `vmap` and `grad` transform; `vmap` gives the fast batched path.
    An argument left as None is taken from `network.operation`.

    Args:
        network: The network.
        pressure: bar (absolute) by node. These nodes supply whatever balances the network,
            in place of their load. Each connected part needs one.
        ratio: Outlet over inlet pressure, by compressor or control valve. One without a
            setting is bypassed: it keeps the pressure, and has no losses.
        outlet_pressure: bar at the end node, by compressor or control valve.
        closed: Arcs that carry no gas.
        compressibility: The factor z: a number, "aga", "papay", "cnga", or a JAX function of
            the pressure in bar.
        friction: "nikuradse", "colebrook", "laminar" or "laminar+nikuradse".
        ignore_resistors: Leave out resistors, and the losses of stations.
        load_nodes: The nodes that a `load` refers to; all by default. Others keep their
            nominal load.
    """

    load: Float[Array, " load_nodes"]
    pressure: Float[Array, " pressure_nodes"]
    ratio: Float[Array, " ratio_arcs"]
    outlet_pressure: Float[Array, " outlet_arcs"]
    roughness: Float[Array, " pipes"]
    _model: Model = eqx.field(static=True, repr=False)

    def __init__(
        self,
        network: Network,
        pressure: Mapping[Any, float] | None = None,
        ratio: Mapping[str, float] | None = None,
        outlet_pressure: Mapping[str, float] | None = None,
        closed: Iterable[str] | None = None,
        compressibility: float | str | Callable[[Any], Any] | None = None,
        friction: str | None = None,
        ignore_resistors: bool = False,
        load_nodes: Iterable[Any] | None = None,
    ) -> None:
        usual = network.operation
        operation = Operation(
            _settings("pressure", usual.pressure if pressure is None else pressure),
            _settings("ratio", usual.ratio if ratio is None else ratio),
            _settings(
                "outlet_pressure",
                usual.outlet_pressure if outlet_pressure is None else outlet_pressure,
            ),
            _names(usual.closed if closed is None else closed),
            usual.compressibility if compressibility is None else compressibility,
            usual.friction if friction is None else friction,
        )
        _check_settings(network, operation)
        _check_models(network, operation)
        names = network.node_names if load_nodes is None else _names(load_nodes)
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise InputError(f"load_nodes repeats {listed(repeated)}. Name each node once.")
        self._model = model = Model(network, operation, ignore_resistors, network.node_index(names))
        self.load = _leaf(network.load[model.loaded])
        self.pressure = _leaf(operation.pressure.values())
        self.ratio = _leaf(operation.ratio.values())
        self.outlet_pressure = _leaf(operation.outlet_pressure.values())
        self.roughness = _leaf(model.branches.constants["roughness"][: len(model.pipes)])

    def __call__(
        self,
        load: Values = None,
        *,
        pressure: Values = None,
        ratio: Values = None,
        outlet_pressure: Values = None,
        resistance: Values = None,
        roughness: Values = None,
    ) -> State:
        """The state for one sample.

        Each argument is an array with all values, or a dictionary that changes some by name.

        Args:
            load: kg/s withdrawn at `load_nodes`.
            pressure: bar at `pressure_nodes`.
            ratio: For `ratio_arcs`.
            outlet_pressure: bar, for `outlet_arcs`.
            resistance: bar²/(kg/s)², for `pipes`; replaces their geometry and friction law.
            roughness: m, for `pipes`; has no effect on one with a given resistance.
        """
        inputs = self._inputs(load, pressure, ratio, outlet_pressure, resistance, roughness)
        return self._model.simulate(inputs)

    def __hash__(self) -> int:
        return hash(self._model)  # Arrays have no hash, and `jax.jit(simulator)` needs one.

    def _inputs(self, *given: Values) -> Inputs:
        load, pressure, ratio, outlet_pressure, resistance, roughness = given
        overridden = np.full(len(self.pipes), float(resistance is not None))
        if isinstance(resistance, Mapping):
            overridden = np.isin(self.pipes, [str(name) for name in resistance]).astype(float)
        values = (
            _merge("load", load, self.load, self, "load_nodes"),
            _merge("pressure", pressure, self.pressure, self, "pressure_nodes"),
            _merge("ratio", ratio, self.ratio, self, "ratio_arcs"),
            _merge("outlet_pressure", outlet_pressure, self.outlet_pressure, self, "outlet_arcs"),
            _merge("roughness", roughness, self.roughness, self, "pipes"),
            _merge("resistance", resistance, np.ones(len(self.pipes)), self, "pipes"),
            overridden,
        )
        return Inputs(*(jnp.asarray(each, dtype=float) for each in values))

    @property
    def network(self) -> Network:
        return self._model.network

    @property
    def load_nodes(self) -> tuple[str, ...]:
        return tuple(self.network.node_names[index] for index in self._model.loaded)

    @property
    def pressure_nodes(self) -> tuple[str, ...]:
        return tuple(self._model.operation.pressure)

    @property
    def ratio_arcs(self) -> tuple[str, ...]:
        return tuple(self._model.operation.ratio)

    @property
    def outlet_arcs(self) -> tuple[str, ...]:
        return tuple(self._model.operation.outlet_pressure)

    @property
    def stations(self) -> tuple[str, ...]:
        """The compressors and control valves that have a setting."""
        return self.ratio_arcs + self.outlet_arcs

    @property
    def compressors(self) -> tuple[str, ...]:
        """The compressors among `stations`."""
        arcs, index = self.network.arcs, self.network.arc_index
        return tuple(name for name in self.stations if arcs[index(name)].kind == "compressor")

    @property
    def pipes(self) -> tuple[str, ...]:
        """The open pipes that have friction."""
        return self._model.pipes

    @property
    def resistance(self) -> np.ndarray:
        """The nominal φ of `pipes` in bar²/(kg/s)²: as given, or else by Nikuradse's law."""
        branches = self._model.branches
        geometric = branches.rough_resistance(branches.constants["roughness"])
        return (branches.constants["given"] + geometric)[: len(self.pipes)]

    def warnings(self, state: State) -> list[str]:
        """What a user should know about a state, or a batch on the first axes. Not for `jit`."""
        status = np.asarray(state.status).reshape(-1)
        shape = (len(status), len(self.stations))
        ratio, backwards = np.reshape(state.ratio, shape), np.reshape(state.backwards, shape)

        def often(cases: np.ndarray) -> str:
            return f" in {cases.sum()} of {len(cases)} samples" if len(cases) > 1 else ""

        messages = [
            f"No state{often(status == failure)}: {cause}."
            for failure, cause in _FAILURES.items()
            if (status == failure).any()
        ]
        compressors = set(self.compressors)
        for name, its_ratio, reverse in zip(self.stations, ratio.T, backwards.T, strict=True):
            kind, sign = ("Compressor", -1) if name in compressors else ("Control valve", 1)
            wrong = (status == Status.OK) & (sign * (its_ratio - 1) > 1e-6)
            if reverse.any():
                messages.append(f"{kind} {name!r} runs backwards{often(reverse)}.")
            if wrong.any():
                verb = "lowers" if name in compressors else "raises"
                messages.append(f"{kind} {name!r} {verb} the pressure{often(wrong)}.")
        walls = self._model.branches.constants["wall"][: len(self.pipes)]
        smooth = np.flatnonzero((walls > 0) & (np.asarray(self.roughness) < laws.SMOOTHEST))
        if len(smooth) and "nikuradse" in self._model.operation.friction:
            messages.append(
                f"Nikuradse's law is for rough pipes, but {listed(self.pipes[k] for k in smooth)} "
                f'are smooth; {laws.SMOOTHEST:g} m was used. Choose the friction "colebrook".'
            )
        return messages


def _leaf(values: Iterable[float]) -> Array:
    return jnp.asarray(np.array(list(values), dtype=float))


def _names(names: Iterable[Any]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _merge(what: str, given: Values, default: Any, simulator: Simulator, order: str) -> Any:
    if given is None:
        return default
    if not isinstance(given, Mapping):
        values = jnp.asarray(given, dtype=float)
        if values.shape != default.shape and (values.shape, default.shape) != ((), (1,)):
            raise InputError(
                f"{what} has the shape {values.shape}, but there are {len(default)} {order}. "
                "Give one value for each, or a dictionary; for many samples use jax.vmap."
            )
        return values.reshape(default.shape)
    positions = {name: index for index, name in enumerate(getattr(simulator, order))}
    for name, value in given.items():
        if str(name) not in positions:
            raise unknown(f"name for {what} (not among the simulator's {order}):", name, positions)
        if np.shape(value) != ():
            raise InputError(f"{what} of {name!r} is not one number. For many use jax.vmap.")
    if not given:
        return default
    indices = np.array([positions[str(name)] for name in given])
    values = jnp.asarray(list(given.values()), dtype=float)
    return jnp.asarray(default, dtype=float).at[indices].set(values, unique_indices=True)


def _positive(what: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} is {value!r}. Give a plain number here, outside jit; "
            "values that vary go to the call of the simulator."
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"{what} is {number:g}. Give a positive number.")
    return number


def _settings(what: str, given: Mapping[Any, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} is {given!r}. Give a dictionary from names to numbers.")
    return {str(name): _positive(f"The {what} of {name!r}", each) for name, each in given.items()}


def _check_settings(network: Network, operation: Operation) -> None:
    if not operation.pressure:
        entry = (network.entries or network.node_names)[0]
        raise InputError(f"No pressure is fixed. Fix one in bar, for instance at {entry!r}.")
    network.node_index(operation.pressure)
    network.arc_index(operation.closed)
    for name in (*operation.ratio, *operation.outlet_pressure):
        kind = network.arcs[network.arc_index(name)].kind
        if kind not in ("compressor", "control_valve"):
            raise InputError(
                f"{name!r} is a {kind.replace('_', ' ')}. Only a compressor or a control valve "
                "can have a ratio or an outlet pressure; remove the setting."
            )
        if name in operation.ratio and name in operation.outlet_pressure:
            raise InputError(f"{name!r} has both a ratio and an outlet pressure. Keep one.")
        if name in operation.closed:
            raise InputError(f"{name!r} is closed, but has a setting. Open it, or remove that.")


def _check_models(network: Network, operation: Operation) -> None:
    if operation.friction not in laws.FRICTION:
        raise unknown("friction law", operation.friction, laws.FRICTION)
    model: Any = operation.compressibility
    highest = max([*operation.pressure.values(), *operation.outlet_pressure.values()])
    if isinstance(model, str):
        if model not in COMPRESSIBILITY:
            raise unknown("compressibility", model, COMPRESSIBILITY)
        _positive(f"At {highest:g} bar, z", COMPRESSIBILITY[model](network.gas, highest))
    else:
        _positive("The compressibility", model(highest) if callable(model) else model)
