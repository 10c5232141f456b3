"""The tables that all kinds of study share: `[optimize]` and `[sampling]`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from jax.sharding import Mesh

from probjax.errors import unknown
from probjax.formats.names import keyword
from probjax.studies.reading.section import Section
from probjax.studies.results.records import Variable

ESTIMATORS = ("margin_kde", "kde", "monte_carlo", "spheric_radial", "importance")
POINTS = ("sobol", "random", "antithetic")
MAX_SAMPLES = 10**9
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class RunSettings:
    """How a study is solved. What is None is left to the question. `levels` are for its costs."""

    level: float | None
    max_steps: int
    estimator: str | None
    samples: int | None
    points: str
    seed: int
    verify: int | None
    levels: tuple[float, ...] = ()
    mesh: Mesh | None = None


def optimize_table(study: Section, further: Iterable[str] = ()) -> Section:
    """`[optimize]`. Each kind of network reads its own choices of `objective` there."""
    return study.table("optimize", ("level", "objective", "variables", "max_steps", *further))


def read_variables(
    study: Section,
    kinds: Iterable[str],
    extra_keys: Iterable[str] = (),
    unit_of: Callable[[str, str], tuple[str, float]] = lambda kind, target: ("", 0.0),
) -> list[tuple[Variable, Section]]:
    """Each variable `kind.target` of `[optimize]`, beside the table that it came from.

    `unit_of` gives the unit of its bounds, and the height for a gauge pressure.
    """
    kinds, found = tuple(kinds), []
    keys = ("name", "min", "max", "start", "weight", *extra_keys)
    for row in optimize_table(study).tables("variables", keys):
        kind, _, target = row.text("name").partition(".")
        if keyword(kind) not in kinds:
            raise row.error("name", str(unknown("kind of variable", kind, kinds)))
        if not target.strip():
            raise row.error("name", f'It does not say where. Write "{kind}.NAME".')
        with row.about("name"):
            unit, height = unit_of(keyword(kind), target.strip())
        number = partial(row.number, unit=unit, height=height)
        low, high = number("min"), number("max")
        if low > high:
            raise row.error(None, f"The bounds are crossed: min {low:g} > max {high:g}. Swap them.")
        start = number("start", (low + high) / 2, least=low, most=high)
        name = f"{keyword(kind)}.{target.strip()}"
        found.append((Variable(name, low, high, start, row.number("weight", 1.0)), row))
    return found


def read_settings(study: Section, optimize_keys: Iterable[str] = ()) -> RunSettings:
    optimize = optimize_table(study, optimize_keys)
    sampling = study.table("sampling", ("estimator", "samples", "points", "seed", "verify"))
    estimator = sampling.choice("estimator", ESTIMATORS, None)
    level = None
    if "optimize" in study:
        level = optimize.number("level")
        if not 0 < level < 1:
            raise optimize.error(
                "level", f"The level is {level:g}. Give a probability between 0 and 1: 0.9 is 90 %."
            )
        if not optimize.raw("variables"):
            raise optimize.error(
                "variables",
                "There is nothing to decide. List variables, or remove [optimize] to get only "
                "the probability.",
            )
        if estimator == "monte_carlo":
            raise sampling.error(
                "estimator", "A count has no slope to optimise along. Choose margin_kde."
            )
    return RunSettings(
        level=level,
        max_steps=optimize.integer("max_steps", 1000, least=1, most=100_000),
        estimator=estimator,
        samples=sampling.integer("samples", None, least=2, most=MAX_SAMPLES),
        points=sampling.choice("points", POINTS, "sobol"),
        seed=sampling.integer("seed", 0, most=MAX_SEED),
        verify=sampling.integer("verify", None, least=1, most=MAX_SAMPLES),
    )
