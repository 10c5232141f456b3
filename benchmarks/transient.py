"""Gas days: against other solvers at an equal error, gradients, growth, and whole studies."""

import json
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import probjax as pj
from benchmarks.gas_cases import Case, gaslib
from benchmarks.gas_scaling import ring
from benchmarks.harness import Options, Row, check_agreement, on_all_devices, race, timed
from benchmarks.process import run_module
from benchmarks.transient_peers import Day, Implicit, explicit
from probjax.gas import Simulator, Transient
from probjax.tuning import run_options

ERROR = 0.05  # bar, at any node and full hour of the forecast day.
_STATION, _ENTRIES = "compressorStation_6", 0.68
_RATIO = np.interp(np.arange(25), [0, 5, 12, 17, 24], [1.05, 1.2, 1.12, 1.22, 1.15])
# Cell lengths in m and steps in s, the cheapest first. Each side takes the first that will do.
_CELLS = (20e3, 15e3, 12e3, 11e3, 10e3, 8e3, 5e3)
_GRIDS = sorted(
    ((cell, step) for cell in _CELLS for step in (3600, 1800, 1200, 900)), key=math.prod
)
_STUDY = """
format = 2
uncertainty = {{ relative_std = 0.08, correlation = 0.3, correlation_hours = 4 }}
{question}
[gas]
network = {network}
nomination = {nomination}
compressibility = 0.9
friction = "nikuradse"
time = {{ hours = 24, profile = "profile.csv" }}
{operation}
"""
_SCHEDULE = f"""
limits.exit_min = 30
optimize.level = 0.9
optimize.objective = "power"
optimize.keep_line_pack = true
optimize.variables = [{{ name = "ratio.{_STATION}", min = 1, max = 1.5, every_hours = 3 }}]
"""


def exit_factors(hours: int) -> np.ndarray:
    """A night's low, and peaks at 8 and at 18 h."""
    clock = np.arange(hours + 1) % 24
    peaks = 0.29 * np.exp(-(((clock - 7.7) / 2.3) ** 2)) + 0.22 * np.exp(
        -(((clock - 18) / 2.4) ** 2)
    )
    return 0.63 + peaks - 0.05 * np.cos(np.pi * (clock - 3) / 12)


def day_loads(case: Case, samples: int, hours: int = 24) -> np.ndarray:
    """As (sample, hour, node). The first sample is the forecast."""
    network = case.network
    is_exit = np.isin(network.node_names, network.exits)
    forecast = network.load * np.where(is_exit, exit_factors(hours)[:, None], _ENTRIES)
    eventual = pj.Gaussian(np.zeros(len(is_exit)), std=0.08 * is_exit, correlation=0.3)
    errors = pj.Autoregressive(eventual, hours, math.exp(-1 / 4)).sample(jax.random.key(0), samples)
    return forecast * (1 + np.pad(errors[1:], ((1, 0), (1, 0), (0, 0))))


def gaslib_40(data: Path) -> Case:
    ratio = {"compressorStation_3": 1.04, _STATION: float(_RATIO[0])}
    return replace(gaslib(data, 40), pressure={"source_1": 58.0}, ratio=ratio)


def rows(options: Options) -> Iterator[Row]:
    case = gaslib_40(options.data)
    yield from against_peers(case, 256 if options.quick else 2048)
    yield from gradient(case, 128 if options.quick else 512, options)
    if not options.quick:
        yield from growth(case, 256)
        yield from studies(options.data)


def against_peers(case: Case, samples: int) -> Iterator[Row]:
    loads, ratio = day_loads(case, samples), {name: [value] for name, value in case.ratio.items()}
    day = Day(case.network, 0.9, *case.pressure.items(), ratio | {_STATION: _RATIO})

    def scipy_on(cell: float, step: float) -> Callable[[np.ndarray], np.ndarray]:
        solver = Implicit(day, cell, step, 24)
        start = solver.stationary(loads[0, 0])
        return lambda loads: np.array([solver(load, start) for load in loads])

    truth = scipy_on(1000.0, 60.0)(loads[:1])

    def coarsest(build: Callable[..., Any], grids: Any) -> tuple[Any, dict[str, Any]]:
        for grid in grids:
            error = np.abs((simulate := build(*grid))(loads[:1]) - truth).max()
            if error <= ERROR:
                return simulate, {"grid": grid, "error_bar": error}
        raise AssertionError(f"No grid reaches {ERROR} bar")

    scipy, found = coarsest(scipy_on, _GRIDS[::-1])
    numba, its = coarsest(lambda cell: explicit(day, cell, loads[0, 0], 24), zip(_CELLS))
    cell, step = found["grid"]
    ours = _on_all_cores(_transient(case, cell_length=cell, step=step))
    usual = _on_all_cores(_transient(case))
    few = 4
    timings = race(
        *(partial(side, loads) for side in (ours, usual, numba)),
        partial(scipy, loads[:few]),
        rounds=3,
    )
    rates = [len(each.answer) / each.warm for each in timings]
    for timing in timings:
        check_agreement(timing.answer[0], truth[0], ERROR, "the forecast day")
        check_agreement(timing.answer[:few], timings[0].answer[:few], 3 * ERROR, "sampled days")
    names = f"cells of {cell:,.0f} m and steps of {step} s", "the default grid"
    for name, rate, timing in zip(names, rates, timings, strict=False):
        work = f"sample days a second on {case.name}, {name}"
        own = {"days_per_s": rate, "error_bar": np.abs(timing.answer[0] - truth[0]).max()}
        for peer, theirs, grid, target in (
            ("SciPy, implicit, on one core", rates[3], found, 500),
            ("Numba, explicit, on all cores", rates[2], its, 1),
        ):
            details = own | {f"their_{key}": str(value) for key, value in grid.items()}
            yield Row(work, peer, rate / theirs, target, details=details | {"theirs": theirs})


def gradient(case: Case, samples: int, options: Options) -> Iterator[Row]:
    transient, loads = _transient(case), jax.device_put(day_loads(case, samples))

    def lowest(ratio: jax.Array, loads: jax.Array) -> jax.Array:
        runs = jax.vmap(lambda load: transient(load, ratio={_STATION: ratio}))(loads)
        return runs.lowest_pressure.min(axis=(1, 2)).mean()

    sides = (partial(_compiled(each), _RATIO, loads) for each in (lowest, jax.grad(lowest)))
    value, slope = race(*sides, rounds=3)
    details = {"value_us": value.warm / samples * 1e6, "cold_s": slope.cold}
    yield Row(
        "a gradient in the schedule", "a value", slope.warm / value.warm, 4, True, details=details
    )


def growth(case: Case, samples: int) -> Iterator[Row]:
    plain = replace(case, ratio={}, pressure={"source_1": 70.0})
    cases = {"a day": (plain, 24), "ten networks": (ring(plain, 10), 24), "ten days": (plain, 240)}
    sides = []
    for own, hours in cases.values():
        transient = _transient(own, hours)
        simulate = _compiled(jax.vmap(lambda load, run=transient: run(load).signed_pressure))
        sides.append(partial(simulate, jax.device_put(day_loads(own, samples, hours))))
    small, *larger = race(*sides, rounds=2)
    for name, timing in zip(list(cases)[1:], larger, strict=True):
        if not np.isfinite(timing.answer).all():
            raise AssertionError(f"{name}: some samples have no state")
        yield Row(f"time, {name}", f"a day of {case.name}", timing.warm / small.warm, 12, True)


def studies(data: Path) -> Iterator[Row]:
    schedule = f"pressure.source_1 = 58\nratio.{_STATION} = 1.05"
    risk = 'limits = { nodes = "exits", sides = "lower", equipment = false }'
    for work, size, question, operation, target in (
        ("the schedule of GasLib-40", 40, _SCHEDULE, schedule, 120),
        ("a day of GasLib-582", 582, risk, "pressure.source_27 = 70\nignore_resistors = true", 300),
    ):
        files = {
            key: json.dumps((data / f"gaslib/GasLib-{size}.{ending}").resolve().as_posix())
            for key, ending in (("network", "net"), ("nomination", "scn"))
        }
        lines = [f"{hour},{factor},{_ENTRIES}" for hour, factor in enumerate(exit_factors(24))]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "profile.csv").write_text("\n".join(["hour,exits,entries", *lines]))
            study = Path(folder, "study.toml")
            study.write_text(_STUDY.format(question=question, operation=operation, **files))
            words = ["probjax", "run", str(study), "--json"]
            seconds, (result, peak) = timed(partial(run_module, words, PROBJAX_CACHE="off"))
        details = {"verified": result["verified"]["value"]}
        yield Row(f"probjax run, {work}", "cold start", seconds, target, True, "s", details)
        yield Row(f"probjax run, {work}", "peak memory", peak, 4, True, "GB")


def _transient(case: Case, hours: int = 24, **grid: float) -> Transient:
    stationary = Simulator(case.network, case.pressure, case.ratio, compressibility=0.9)
    return Transient(stationary, hours, **grid)


def _compiled(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options=run_options(quick_compile=False))


def _on_all_cores(transient: Transient) -> Callable[[np.ndarray], np.ndarray]:
    def one(load: jax.Array) -> jax.Array:
        return transient(load, ratio={_STATION: _RATIO}).pressure

    simulate, _ = on_all_devices(one, np.zeros(0))
    return lambda loads: np.asarray(simulate(loads))
