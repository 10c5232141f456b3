"""A water study in plain sentences."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from probjax.studies.water.physics import WaterPhysics

_OVER_TIME = {
    "always": "all at once",
    "each": "for each report on its own",
    "average": "for the level's share of the reports",
}


def describe(physics: "WaterPhysics") -> dict[str, str]:
    found = {"Model": _model(physics)}
    if physics.injection or physics.uncertainty:
        found["Uncertainty"] = _uncertainty(physics)
        found["Limits counted"] = _counted(physics)
        found["Not counted"] = " ".join(_not_counted(physics))
    return found


def doubts(physics: "WaterPhysics") -> Iterator[str]:
    """What narrows the meaning of the probability so much that it needs a warning."""
    if physics.limits.set_aside:
        yield physics.limits.aside(physics.network)
    demand = physics.uncertainty and physics.uncertainty.demand
    if demand and demand.relative_std and not demand.is_fresh:
        yield (
            f"The probability and its interval hold for {demand.scenarios or 10} scenarios of "
            "demand only, the same that the search sees. On other demands it may be far lower. "
            "Set fresh_scenarios = true in [uncertainty]."
        )


def _model(physics: "WaterPhysics") -> str:
    course, kinetics = physics.course, physics.network.kinetics
    reactions = "first-order decay" if kinetics.is_linear else "the file's orders of reaction"
    run = f"The run lasts {course.end:g} hours."
    if course.is_settled:
        run = f"The run has forgotten its initial state by hour {course.first:g}"
        run += ", and its flows repeat." if physics.long_run.period else "; its flows never repeat."
    return (
        f"EPANET's flows for {physics.path.name} carry one substance, with {reactions}, in steps "
        f"of {course.step:g} s. {run}"
    )


def _uncertainty(physics: "WaterPhysics") -> str:
    if (uncertain := physics.uncertainty) is None:
        return "One injection, at a random place, time and rate."
    parts = [f"{kind} decay by {100 * std:g} %" for kind, std in uncertain.decay_std.items()]
    if uncertain.source_std:
        parts.insert(0, f"each source by {100 * uncertain.source_std:g} %")
    demand = uncertain.demand
    if demand.relative_std:
        parts.append(
            f"each consumer's demand by {100 * demand.relative_std:g} %, with a correlation of "
            f"{demand.correlation:g} between consumers, "
            + (f"changing over {demand.hours:g} hours" if demand.hours else "constant over a run")
        )
    sentences = [f"Standard deviations: {'; '.join(parts)}."] if parts else []
    if demand.factors:
        factors = ", ".join(f"{factor:g}" for factor in demand.factors)
        sentences.append(f"All demands have one of the factors {factors}, each as likely.")
    return " ".join(sentences)


def _counted(physics: "WaterPhysics") -> str:
    limits, course = physics.limits, physics.course
    bounds = (f"at {'least' if side > 0 else 'most'} {limit:g}" for side, limit in limits.sides)
    when = "at all times" if course.at_all_times else f"every {60 * course.report_every:g} minutes"
    how = _OVER_TIME[limits.over_time]
    if limits.demand_share:
        how = f"in all but {100 * limits.demand_share:g} % of the water drawn"
    return (
        f"The concentration is {' and '.join(bounds)} mg/L at {len(limits.nodes):,} nodes, {when} "
        f"from hour {course.first:g} to {course.end:g}, {how}."
    )


def _not_counted(physics: "WaterPhysics") -> Iterator[str]:
    yield from doubts(physics)
    if not physics.course.at_all_times:
        yield "What happens between the reports."
    if not physics.course.is_settled:
        yield f"What happens after hour {physics.course.end:g}."
    yield "Pressures, dispersion and a second substance."
