"""The stationary simulator: checks its arguments, and hands them to the solver."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probjax.errors import InputError, listed, unknown
from probjax.gas.network import Network, Operation
from probjax.gas.state import State
from probjax.gas.stationary.advice import state_warnings
from probjax.gas.stationary.arguments import check_laws, check_settings, checked_settings
from probjax.gas.stationary.inputs import Inputs
from probjax.gas.stationary.solver import Solver

Values = Any  # An array, or a dictionary of scalars by name.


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
        flow: kg/s, by compressor or control valve.
        self_acting: Whether a control valve holds its outlet pressure or its flow only where it
            can, and is otherwise wide open or shut. If not, it holds them whatever that takes.
    """

    load: Float[Array, " load_nodes"]
    pressure: Float[Array, " pressure_nodes"]
    ratio: Float[Array, " ratio_arcs"]
    outlet_pressure: Float[Array, " outlet_arcs"]
    roughness: Float[Array, " pipes"]
    flow: Float[Array, " flow_arcs"]
    _solver: Solver = eqx.field(static=True, repr=False)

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
        flow: Mapping[str, float] | None = None,
        self_acting: bool | None = None,
    ) -> None:
        usual = network.operation
        operation = Operation(
            checked_settings("pressure", usual.pressure if pressure is None else pressure),
            checked_settings("ratio", usual.ratio if ratio is None else ratio),
            checked_settings(
                "outlet_pressure",
                usual.outlet_pressure if outlet_pressure is None else outlet_pressure,
            ),
            _names(usual.closed if closed is None else closed),
            usual.compressibility if compressibility is None else compressibility,
            usual.friction if friction is None else friction,
            checked_settings("flow", usual.flow if flow is None else flow),
            usual.self_acting if self_acting is None else bool(self_acting),
        )
        check_settings(network, operation)
        check_laws(network, operation)
        names = network.node_names if load_nodes is None else _names(load_nodes)
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise InputError(f"load_nodes repeats {listed(repeated)}. Name each node once.")
        loaded = network.node_index(names)
        self._solver = Solver(network, operation, ignore_resistors, loaded)
        self.load = _leaf(network.load[loaded])
        self.pressure = _leaf(operation.pressure.values())
        self.ratio = _leaf(operation.ratio.values())
        self.outlet_pressure = _leaf(operation.outlet_pressure.values())
        self.roughness = _leaf(self._solver.layout.pipes.constants["roughness"])
        self.flow = _leaf(operation.flow.values())

    def __call__(
        self,
        load: Values = None,
        *,
        pressure: Values = None,
        ratio: Values = None,
        outlet_pressure: Values = None,
        resistance: Values = None,
        roughness: Values = None,
        flow: Values = None,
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
            flow: kg/s, for `flow_arcs`.
        """
        inputs = self._inputs(load, pressure, ratio, outlet_pressure, resistance, roughness, flow)
        return self._solver.simulate(inputs)

    def __hash__(self) -> int:
        return hash(self._solver)  # Arrays have no hash, and `jax.jit(simulator)` needs one.

    def _inputs(self, *given: Values) -> Inputs:
        load, pressure, ratio, outlet_pressure, resistance, roughness, flow = given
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
            _merge("flow", flow, self.flow, self, "flow_arcs"),
        )
        return Inputs(*(jnp.asarray(each, dtype=float) for each in values))

    @property
    def network(self) -> Network:
        return self._solver.network

    @property
    def operation(self) -> Operation:
        """The settings and the laws that it was built with."""
        return self._solver.operation

    @property
    def ignore_resistors(self) -> bool:
        return self._solver.ignore_resistors

    @property
    def load_nodes(self) -> tuple[str, ...]:
        return tuple(self.network.node_names[index] for index in self._solver.loaded)

    @property
    def pressure_nodes(self) -> tuple[str, ...]:
        return tuple(self._solver.operation.pressure)

    @property
    def ratio_arcs(self) -> tuple[str, ...]:
        return tuple(self._solver.operation.ratio)

    @property
    def outlet_arcs(self) -> tuple[str, ...]:
        return tuple(self._solver.operation.outlet_pressure)

    @property
    def flow_arcs(self) -> tuple[str, ...]:
        return tuple(self._solver.operation.flow)

    @property
    def switches(self) -> tuple[str, ...]:
        """The open arcs that choose their own mode."""
        return self._solver.switches.names

    @property
    def stations(self) -> tuple[str, ...]:
        """The compressors and control valves that have a setting."""
        return self._solver.stations.names

    @property
    def compressors(self) -> tuple[str, ...]:
        """The compressors among `stations`."""
        return self._solver.stations.compressors

    @property
    def pipes(self) -> tuple[str, ...]:
        """The open pipes that have friction."""
        return self._solver.pipes

    @property
    def resistance(self) -> np.ndarray:
        """The nominal φ of `pipes` in bar²/(kg/s)²: as given, or else by Nikuradse's law."""
        pipes = self._solver.layout.pipes
        z = float(pipes.z(max(self.operation.pressure.values()))) / pipes.compressibility
        return pipes.constants["given"] + z * pipes.rough_resistance(pipes.constants["roughness"])

    def warnings(self, state: State) -> list[str]:
        """What a user should know about a state, or a batch on the first axes. Not for `jit`."""
        from probjax.gas import velocity  # It builds on this module.

        return [
            *state_warnings(self._solver, state, np.asarray(self.roughness)),
            *velocity.velocity_warnings(self, state),
            *velocity.geometry_warnings(self.network),
        ]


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
