"""Chlorine on Net3 over three days: each sample's lowest and highest value at any consumer.

Both sides are held against a fine EPANET run. EPANET works at its usual quality step and tolerance,
on flows that it has computed once; our step is the longest round one that is no less accurate.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Options, Row, check_agreement, race
from probjax import water
from probjax.formats import read_epanet
from probjax.formats.epanet_engine import opened
from probjax.formats.epanet_library import Count, LinkValue, NodeValue, Project
from probjax.formats.text import read_text

HOURS, BULK, WALL, SOURCE, INITIAL = 72, 0.5, 0.3, 1.0, 0.5
RESERVOIRS = ("River", "Lake")
OUR_STEP, USUAL, FINE = 600.0, (300, 0.01), (20, 1e-4)
FACTORS = (0.15, 6.0)
BLOCK = 64
# What is random, how many inputs that makes, and how many times the usual number of samples.
_COLUMNS = (
    ("2 random sources", 2, 1),
    ("2 random sources", 2, 8),
    ("2 sources random in each hour of the day", 48, 1),
    ("2 sources random in each hour of the run", 2 * HOURS, 1),
)


class Epanet:
    """Quality runs on one set of flows."""

    def __init__(self, project: Project, consumers: np.ndarray) -> None:
        self.project, self.consumers = project, consumers
        self.bulk_factor, self.quality = 1.0, np.empty(project.getcount(Count.NODES))
        project.solveH()
        project.openQ()

    def run(self, strength: np.ndarray, bulk_factor: float = 1.0) -> np.ndarray:
        """`strength` has one value for each reservoir, or a pattern of hourly ones."""
        project = self.project
        for name, values in zip(RESERVOIRS, strength.reshape(2, -1), strict=True):
            project.setpattern(project.getpatternindex(name), values.astype(float), values.size)
        if bulk_factor != self.bulk_factor:
            self.bulk_factor = bulk_factor
            for link in range(1, project.getcount(Count.LINKS) + 1):
                project.setlinkvalue(link, LinkValue.BULK, -BULK * bulk_factor)
            for tank in map(project.getnodeindex, "123"):
                project.setnodevalue(tank, NodeValue.BULK, -BULK * bulk_factor)
        found = []
        project.initQ(0)
        while True:
            if project.runQ() % 3600 == 0:
                project.getnodevalues(NodeValue.QUALITY, self.quality)
                found.append(self.quality[self.consumers])
            if not project.nextQ():
                return np.array(found)


@contextmanager
def epanet(path: Path, consumers: np.ndarray, step: int, tolerance: float) -> Iterator[Epanet]:
    text = read_text(path).partition("[END]")[0] + (
        f"[OPTIONS]\nQUALITY Chlorine mg/L\nTOLERANCE {tolerance}\n"
        f"[TIMES]\nDURATION {HOURS}\nQUALITY TIMESTEP {step} SEC\n"
        f"[REACTIONS]\nGLOBAL BULK {-BULK}\nGLOBAL WALL {-WALL / 0.3048}\n"
    )
    for name in RESERVOIRS:
        text += f"[PATTERNS]\n{name} 1\n[SOURCES]\n{name} CONCEN 1 {name}\n"
    # The engine keeps its flows in a file in the working folder.
    with tempfile.TemporaryDirectory() as folder, chdir(folder), opened(text, path.name) as project:
        for node in range(1, project.getcount(Count.NODES) + 1):
            quality = SOURCE if project.getnodeid(node) in RESERVOIRS else INITIAL
            project.setnodevalue(node, NodeValue.INITIAL, quality)
        yield Epanet(project, consumers)
        project.closeQ()


def read(path: Path) -> water.Network:
    decay = {"bulk_decay": BULK, "wall_decay": WALL}
    return read_epanet(path, hours=HOURS, source=SOURCE, initial=INITIAL, **decay)


def respond(path: Path, inputs: int, **ranges: tuple[float, float]) -> water.Response:
    network = read(path)
    sources = [
        water.Source(name, "concentration", pattern=tuple(pattern))
        for name in RESERVOIRS
        for pattern in np.eye(inputs // 2)
    ]
    simulator = water.Simulator(
        network, nodes=network.consumers, sources=sources, step_seconds=OUR_STEP
    )
    return simulator.response(**ranges, tolerance=1e-4)


@jax.jit
def extremes(response: water.Response, strength: np.ndarray, **factors: np.ndarray) -> jax.Array:
    def one(sample: tuple[jax.Array, dict[str, jax.Array]]) -> jax.Array:
        return response(sample[0], **sample[1]).ravel()

    def block(samples: tuple[jax.Array, dict[str, jax.Array]]) -> jax.Array:
        values = jax.vmap(one, out_axes=-1)(samples)
        return jnp.stack([values.min(axis=0), values.max(axis=0)], axis=-1)

    blocks = jax.tree.map(lambda all: all.reshape(-1, BLOCK, *all.shape[1:]), (strength, factors))
    return jax.lax.map(block, blocks).reshape(-1, 2)


def numpy_extremes(path: Path, consumers: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """The fair baseline: one EPANET run for each column, then products in cache-sized blocks."""
    inputs = strength.shape[1]
    with epanet(path, consumers, *USUAL) as engine:
        nominal = engine.run(np.full(inputs, SOURCE)).ravel()
        matrix = np.array([engine.run(SOURCE + unit).ravel() - nominal for unit in np.eye(inputs)])
    matrix = np.vstack([matrix, nominal]).astype(strength.dtype)
    features = np.column_stack([strength - SOURCE, np.ones(len(strength), strength.dtype)])
    found = np.empty((len(strength), 2), strength.dtype)
    values = np.empty((BLOCK // 2, nominal.size), strength.dtype)
    for block, into in zip(
        *(a.reshape(-1, len(values), a.shape[1]) for a in (features, found)), strict=True
    ):
        np.matmul(block, matrix, out=values)
        into[:, 0], into[:, 1] = values.min(axis=1), values.max(axis=1)
    return found


def rows(options: Options) -> Iterator[Row]:
    path = (options.data / "epanet" / "Net3.inp").resolve()
    network = read(path)
    consumers = network.node_index(network.consumers)
    random = np.random.default_rng(0)
    count, runs, rounds = (2**12, 4, 1) if options.quick else (2**17, 32, 3)

    def draw(samples: int, inputs: int) -> np.ndarray:
        return random.normal(SOURCE, 0.1, (samples, inputs)).astype(options.dtype)

    def errors(
        response: water.Response, strength: np.ndarray, **factor: float
    ) -> dict[str, float | str]:
        found = []
        for settings in (FINE, USUAL):
            with epanet(path, consumers, *settings) as engine:
                found.append(engine.run(strength, **factor))
        ours, theirs = (
            np.abs(c - found[0]).mean() for c in (response(strength, **factor), found[1])
        )
        if not ours <= theirs:
            raise AssertionError(f"Our mean error, {ours:.4f}, is above EPANET's, {theirs:.4f}")
        return {"our_error": float(ours), "epanet_error": float(theirs)}

    for work, target, ranges in (
        ("random sources", 1000, {}),
        ("random sources and decay", 50, {"bulk_factor": FACTORS}),
    ):
        strength = draw(count, 2)
        factors = {name: random.lognormal(0, 0.29, count).astype(options.dtype) for name in ranges}
        response = respond(path, 2, **ranges)
        accuracy = errors(response, strength[0], **{k: float(v[0]) for k, v in factors.items()})
        with epanet(path, consumers, *USUAL) as engine:
            ours, theirs = race(
                lambda r=response, s=strength, f=factors: extremes(r, s, **f),
                _each_run(engine, strength[:runs], factors.get("bulk_factor", np.ones(runs))),
                rounds=rounds,
            )
        check_agreement(ours.answer[:runs], theirs.answer, 0.03, work)
        speeds = {"ours_a_second": count / ours.warm, "epanet_a_second": runs / theirs.warm}
        ratio = speeds["ours_a_second"] / speeds["epanet_a_second"]
        against = "one EPANET quality run a sample"
        yield Row(f"Net3, {work}", against, ratio, target, details=accuracy | speeds)

    # The baseline needs a run for each column and we need a compilation, so their number decides.
    for work, inputs, more in _COLUMNS[: 1 if options.quick else None]:
        strength = draw(more * count, inputs)

        def with_set_up(strength: np.ndarray = strength) -> jax.Array:
            return extremes(respond(path, strength.shape[1]), strength)

        jax.clear_caches()
        ours, theirs = race(
            with_set_up, lambda s=strength: numpy_extremes(path, consumers, s), rounds=rounds
        )
        check_agreement(np.abs(ours.answer - theirs.answer).mean(axis=0), 0, 0.03, work)
        for included, seconds in (("set-up", ours.warm), ("set-up and compilation", ours.cold)):
            yield Row(
                f"Net3, {work}, {len(strength):,} samples, with {included}",
                "an EPANET response matrix with NumPy",
                theirs.warm / seconds,
                1,
                details={"ours_s": seconds, "numpy_s": theirs.warm},
            )


def _each_run(
    engine: Epanet, strength: np.ndarray, factors: np.ndarray
) -> Callable[[], np.ndarray]:
    def work() -> np.ndarray:
        runs = (engine.run(s, float(f)) for s, f in zip(strength, factors, strict=False))
        return np.array([(values.min(), values.max()) for values in runs])

    return work
