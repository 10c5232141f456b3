"""Water quality under flows that change, stop and reverse."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete, floats
from probjax.errors import InputError
from probjax.water import passes
from probjax.water.bases import Chebyshev
from probjax.water.cells import HOUR, Cells
from probjax.water.elements import Source
from probjax.water.feeds import Feeds
from probjax.water.network import Network
from probjax.water.passes import Quality
from probjax.water.response import Response
from probjax.water.routing import Routing
from probjax.water.size import check_steps

STEP_SECONDS = 120.0


class Simulator(eqx.Module):
    """Concentration and water age in a `Network`, differentiable in doses, state and decay.

    Build it outside `jit`: that follows every parcel of water through the run, once.

    Args:
        network: With its flows.
        hours: When to report; by default every full hour.
        nodes: Where to report; by default everywhere.
        sources: In place of the network's own.
        step_seconds: The longest time over which a node's concentration is averaged.
        every_step: Report the mean of every step from the first of `hours` to the last, so that
            nothing passes unseen. The attribute `hours` then has the end of each step.
        warm_up_hours: Up to this hour, steps are 15 times as long.
        padded: Round its tables' sizes up, so that simulators of similar flows share compiled code.

    Attributes:
        strength: Of each source.
        initial: mg/L at each node of the network.
        bulk_decay: Per day, in each link.
        wall_decay: Metres per day, in each link.
        tank_decay: Per day, in each tank. Other orders than the first have the units of `Kinetics`.
        initial_age: Hours, at each node of the network.
    """

    strength: Float[Array, " sources"]
    initial: Float[Array, " all_nodes"]
    bulk_decay: Float[Array, " links"]
    wall_decay: Float[Array, " links"]
    tank_decay: Float[Array, " tanks"]
    initial_age: Float[Array, " all_nodes"]
    hours: tuple[float, ...] = eqx.field(static=True)
    nodes: tuple[str, ...] = eqx.field(static=True)
    sources: tuple[Source, ...] = eqx.field(static=True)
    _routing: Routing
    _feeds: Feeds

    def __init__(
        self,
        network: Network,
        *,
        hours: Iterable[float] | None = None,
        nodes: Iterable[str] | None = None,
        sources: Iterable[Source] | None = None,
        step_seconds: float = STEP_SECONDS,
        every_step: bool = False,
        warm_up_hours: float = 0.0,
        padded: bool = False,
    ) -> None:
        times = _report_hours(hours, network.hydraulics.hours[-1])
        _check_step(step_seconds, warm_up_hours, times.max(), len(network.nodes))
        positions = np.atleast_1d(
            network.node_index(network.node_names if nodes is None else nodes)
        )
        self.nodes = tuple(network.node_names[position] for position in positions)
        self.sources = network.sources if sources is None else tuple(sources)
        cells = Cells.of(network, times, step_seconds, every_step, warm_up_hours, padded)
        self.hours = tuple((cells.times[cells.reports] / HOUR if every_step else times).tolist())
        routing, cyclic = Routing.of(cells, positions)
        feeds = Feeds.of(cells, self.sources, routing.size, cyclic)
        self._routing, self._feeds = jax.device_put((routing, feeds))
        self.strength = _leaf(self.sources, "strength")
        self.initial = _leaf(network.nodes, "initial")
        self.initial_age = _leaf(network.nodes, "age")
        self.bulk_decay = _leaf(network.links, "bulk_decay")
        self.wall_decay = _leaf(network.links, "wall_decay")
        self.tank_decay = _leaf([network.nodes[tank] for tank in cells.tanks], "bulk_decay")

    def __call__(
        self,
        strength: ArrayLike | None = None,
        *,
        initial: ArrayLike | None = None,
        bulk_decay: ArrayLike | None = None,
        wall_decay: ArrayLike | None = None,
        tank_decay: ArrayLike | None = None,
    ) -> Quality:
        """The concentration in mg/L. Each argument is one number or an array like its attribute.

        One number for `bulk_decay` holds in the tanks too, unless `tank_decay` is given.
        """
        if tank_decay is None and bulk_decay is not None and not floats(bulk_decay).shape:
            tank_decay = bulk_decay
        return passes.concentration(
            self._routing,
            self._feeds,
            self._like("strength", strength),
            self._like("initial", initial),
            self._like("bulk_decay", bulk_decay),
            self._like("wall_decay", wall_decay),
            self._like("tank_decay", tank_decay),
        )[: len(self.hours)]

    def age(self, initial: ArrayLike | None = None) -> Quality:
        """The water's mean age in hours, from the ages `initial` at hour 0, or the network's."""
        ages = self.initial_age if initial is None else self._like("initial", initial)
        return passes.age(self._routing, self._feeds, ages)[: len(self.hours)]

    @property
    def is_affine(self) -> bool:
        """Whether effects add up, as `response` and `inject` need."""
        return self._routing.kinetics.is_linear and not self._feeds.setpoints

    @property
    def dosed_mass(self) -> Float[Array, " sources"]:
        """The kg that one unit of each source's strength adds up to the last of `hours`.

        It is NaN for a setpoint, whose dose depends on the water that arrives.
        """
        return self._feeds.dosed

    def response(
        self,
        *,
        bulk_factor: tuple[float, float] | None = None,
        wall_factor: tuple[float, float] | None = None,
        tolerance: float = 1e-6,
        around: ArrayLike | None = None,
        directions: ArrayLike | None = None,
    ) -> Response:
        """The concentration as an affine function of the sources' strengths.

        Args:
            bulk_factor: The range of a factor on the bulk decay of all pipes and tanks. The
                response is then called as `response(strength, bulk_factor=1.2)`.
            wall_factor: The same for wall decay.
            tolerance: The error to aim at within those ranges, relative to the concentration
                without decay.
            around: The strengths for which the inputs are 0. With these, a model that is not
                affine gives its tangent there, though for no range of decay.
            directions: (inputs, sources), what one unit of each input adds to the strengths.
        """
        count = len(self.sources)
        moves = np.eye(count) if directions is None else np.asarray(directions, float)
        base = np.zeros(count) if around is None else np.asarray(around, float)
        if base.shape != (count,) or moves.shape[1:] != (count,):
            raise InputError(f"Give {count} strengths in `around`, and in each of `directions`.")
        columns = np.column_stack([np.arange(len(moves) + 1) == 0, np.vstack([base, moves])])
        run = self._routing, self._feeds, self.initial, self._decay
        if not self.is_affine and around is not None and not (bulk_factor or wall_factor):
            return Response(passes.tangent(*run, columns)[: len(self.hours)])
        self._require_affine("response")
        ranges = {"bulk_factor": bulk_factor, "wall_factor": wall_factor}
        bases = tuple(_basis(name, span, tolerance) for name, span in ranges.items() if span)
        points = {basis.name: basis.points for basis in bases}
        factors = np.array(list(itertools.product(*(points.get(name, [1.0]) for name in ranges))))
        fit = np.ones((1, 1))
        for basis in bases:
            fit = np.kron(fit, basis.fit)
        table = passes.table(*run, factors, fit, columns)
        return Response(table[: len(self.hours)], bases)

    def inject(
        self, node: ArrayLike, start: ArrayLike, duration: ArrayLike, rate: ArrayLike
    ) -> Float[Array, "*injections hours nodes"]:
        """The mg/L that an injection adds. The arguments broadcast to a batch of separate runs.

        Args:
            node: A position in the network, as from `Network.node_index`. Any other gives NaN.
            start: The hour at which it begins.
            duration: In hours.
            rate: mg/min.
        """
        self._require_affine("injection")
        if (known := concrete(node)) is not None and known.dtype.kind not in "iu":
            raise InputError("Give an injection's node by position: network.node_index(name).")
        arrays = [jnp.asarray(node), *map(floats, (start, duration, rate))]
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
        flat = [jnp.broadcast_to(array, shape).ravel() for array in arrays]
        added = passes.injections(self._routing, self._feeds, self._decay, *flat)
        return added[:, : len(self.hours)].reshape(*shape, len(self.hours), len(self.nodes))

    @property
    def _decay(self) -> tuple[Array, Array, Array]:
        return self.bulk_decay, self.wall_decay, self.tank_decay

    def _like(self, name: str, given: Any) -> Array:
        default = getattr(self, name)
        if given is None:
            return default
        if isinstance(given, Mapping) or (value := floats(given, name)).shape not in (
            (),
            default.shape,
        ):
            raise InputError(f"Give {name} as one number, or as an array of {default.size}.")
        return jnp.broadcast_to(value, default.shape)

    def _require_affine(self, what: str) -> None:
        if not self._routing.kinetics.is_linear:
            raise InputError(
                "The reactions are not all of first order, so effects do not add up and there is "
                f"no {what} of its own. Call the simulator itself, or give a first-order "
                "bulk_decay and wall_decay."
            )
        for index in self._feeds.setpoints[:1]:
            raise InputError(
                f"The setpoint source at {self.sources[index].node!r} takes a maximum, so effects "
                f"do not add up and there is no {what} of its own. Call the simulator itself, or "
                "build it with other sources."
            )


def _leaf(records: Sequence[Any], name: str) -> Array:
    return jax.device_put(np.array([getattr(record, name) for record in records], dtype=float))


def _report_hours(hours: Iterable[float] | None, end: float) -> np.ndarray:
    if hours is None:
        return np.arange(math.floor(end + 1e-9) + 1.0)
    if not isinstance(hours, Iterable):
        raise InputError(f"Give the hours to report as a list, such as range({hours} + 1).")
    times = np.array(list(hours), dtype=float)
    if times.ndim != 1 or not times.size or not np.all((times >= 0) & (times <= end + 1e-9)):
        raise InputError(
            f"Give a list of hours from 0 to {end:g}, where the flows end, or read the network "
            "for more hours."
        )
    return times


def _check_step(step: float, warm_up: float, hours: float, nodes: int) -> None:
    if not 0 < step < math.inf:
        raise InputError(f"step_seconds is {step}. Give a positive number of seconds.")
    if not 0 <= warm_up <= hours:
        raise InputError(f"warm_up_hours is {warm_up}. Give a number from 0 to {hours:g}.")
    check_steps(nodes, hours, step, warm_up)


def _basis(name: str, span: tuple[float, float], tolerance: float) -> Chebyshev:
    if np.shape(span) != (2,) or not 0 <= span[0] < span[1] < math.inf or not 0 < tolerance < 1:
        raise InputError(
            f"Give {name} as a range (lower, upper) with 0 ≤ lower < upper, and a tolerance "
            "between 0 and 1."
        )
    return Chebyshev(name, float(span[0]), float(span[1]), tolerance)
