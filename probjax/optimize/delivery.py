"""Searching in rounds, until fresh samples confirm that the risk is the allowed one.

An optimum fits the samples that it was found on, and on others it fails more often. So each round
ends with a measurement of the true risk, and the next asks that much more of its samples. Where
plain samples are too few beyond the level, the first round stops at a level that they resolve,
and the later ones draw round the failures of the decision before.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from probjax.estimators.draws import WeightedNormals
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.risk import Risk, Tally, tally_runs
from probjax.estimators.skipping import if_any
from probjax.estimators.spread import Spread
from probjax.estimators.strata import SAMPLES_FOR_EACH_CHAIN, stratified
from probjax.estimators.subsets import Chains
from probjax.optimize import restarts
from probjax.optimize.flat_problem import FlatProblem
from probjax.optimize.rows import Chance, Flat, Reading
from probjax.optimize.search import Search, select
from probjax.optimize.solution import IMPRECISE, INFEASIBLE, OPTIMAL, STALLED, UNBOUNDED
from probjax.uncertainty.distribution import has_atoms
from probjax.uncertainty.points import Points

# The promise, as shares of the allowed risk, and the standard errors kept from its ends.
_LEAST_RISK, _MOST_RISK, _ERRORS = 0.85, 1.07, 2.5
# A measurement goes on to this relative error. Half of it would cost four times as much.
_PRECISION, _PLAIN_PRECISION = 0.02, 0.01
_MOST_RUNS, _PLAIN_SAMPLES = 96, 2**16
_MOST_ROUNDS = 8
# The first round's risk where the failures are rare. A smaller one is a better start, if resolved.
_FIRST_RISK = 0.01
# Samples that are wrong by more than this factor are drawn anew. After some rounds, that error is
# more likely the fit to the samples, which new ones would repeat.
_STALE, _EAGER_ROUNDS, _VERY_STALE = 1.5, 3, 4.0
# The optimiser's samples are fewer than the measurement's, and each is worth more simulation.
_THINNING = 3


class Terms(NamedTuple):
    """What one round asks of a chance constraint, and on which samples."""

    allowance: Float[Array, ""]
    weighted: WeightedNormals | None


class _Finding(NamedTuple):
    """What a measurement says of a chance constraint, and of its next terms."""

    is_promised: Bool[Array, ""]
    is_on_target: Bool[Array, ""]
    needs_samples: Bool[Array, ""]
    allowance: Float[Array, ""]


class _Round(NamedTuple):
    number: Int[Array, ""]
    search: Search
    terms: list[Terms]
    findings: list[_Finding]
    goes_on: Bool[Array, ""]


def solve(
    problem: FlatProblem, start: Flat, max_steps: int, key: PRNGKeyArray
) -> tuple[Search, list[Terms]]:
    def next_round(last: _Round) -> _Round:
        aiming, measuring = jax.random.split(jax.random.fold_in(key, last.number))
        x = problem.unflatten(last.search.point.x)
        each = zip(
            problem.chances, last.terms, last.findings, last.search.point.readings, strict=True
        )
        terms = [_next_terms(*parts, x, aiming) for parts in each]
        prepared = on_terms(problem, terms).with_chances(lambda chance: chance.prepared(x))
        search = restarts.solve(prepared, start, last.search)

        x = problem.unflatten(search.point.x)
        pulls = problem.by_constraint(search.plan.multipliers > 0)
        binds = [
            own[: each.results].any()
            for own, each in zip(pulls, problem.constraints, strict=True)
            if isinstance(each, Chance)
        ]
        each = zip(problem.chances, terms, search.point.readings, binds, strict=True)
        findings = [_finding(*parts, x, last.number, measuring) for parts in each]
        verdicts = jax.tree.map(lambda *flags: jnp.stack(flags), *findings)
        # Samples that do not suit the decision may well be why a search failed.
        may_mend = (search.status == STALLED) | (search.status == UNBOUNDED)
        may_mend |= (search.status == INFEASIBLE) & (last.number > 0)
        may_mend &= verdicts.needs_samples.any() & (last.number < _EAGER_ROUNDS)
        goes_on = jnp.where(search.status == OPTIMAL, ~verdicts.is_on_target.all(), may_mend)
        goes_on &= (last.number + 1 < _MOST_ROUNDS) & ~search.log.is_full
        return _Round(last.number + 1, search, terms, findings, goes_on)

    terms, no = [_first_terms(chance) for chance in problem.chances], jnp.array(False)
    findings = [_Finding(no, no, no, each.allowance) for each in terms]
    blank = restarts.blank(on_terms(problem, terms), start, max_steps)
    first = _Round(jnp.array(0), blank, terms, findings, ~no)
    last = jax.lax.while_loop(lambda each: each.goes_on, next_round, first)
    is_promised = jnp.stack([finding.is_promised for finding in last.findings]).all()
    status = jnp.where(
        (last.search.status == OPTIMAL) & ~is_promised, IMPRECISE, last.search.status
    )
    return last.search._replace(status=status), last.terms


def on_terms(problem: FlatProblem, terms: list[Terms]) -> FlatProblem:
    given = iter(terms)

    def change(chance: Chance) -> Chance:
        allowance, weighted = next(given)
        draws = dataclasses.replace(chance.draws, weighted=weighted)
        return dataclasses.replace(chance, draws=draws, allowance=allowance)

    return problem.with_chances(change)


def _first_terms(chance: Chance) -> Terms:
    if chance.is_rare is None:
        return Terms(jnp.ones(()), None)
    count = chance.draws.blocks.count
    plain = Points.take(chance.draws.points, jnp.arange(count, dtype=jnp.int32))
    allowance = jnp.where(chance.is_rare, jnp.maximum(_FIRST_RISK / (1 - chance.level), 1), 1)
    return Terms(allowance, WeightedNormals(plain.T, jnp.ones(count)))


def _next_terms(
    chance: Chance, terms: Terms, finding: _Finding, reading: Reading, x: PyTree, key: PRNGKeyArray
) -> Terms:
    if chance.is_rare is None:
        return Terms(finding.allowance, None)
    chains = _chains(chance, reading, x, _THINNING)
    fresh = if_any(finding.needs_samples, lambda: stratified(chains, 1 - chance.level, key))
    return Terms(finding.allowance, select(finding.needs_samples, fresh, terms.weighted))


def _chains(chance: Chance, reading: Reading, x: PyTree, thinning: int = 1) -> Chains:
    draws = chance.draws
    count = draws.blocks.count // SAMPLES_FOR_EACH_CHAIN
    spread = reading.calibration.spread
    return Chains(
        draws.event, x, spread, count, draws.blocks.mesh, extremes=draws.extremes, thinning=thinning
    )


def _finding(
    chance: Chance,
    terms: Terms,
    reading: Reading,
    binds: Array,
    x: PyTree,
    number: Array,
    key: PRNGKeyArray,
) -> _Finding:
    """Risks are shares of the allowed one here."""
    # An atom, or a constraint that does not bind, leaves a part of the allowance unused.
    used = jnp.minimum(reading.used, 1)
    has_slack = used < 0.3
    if chance.is_rare is None:
        risk, error = _counted_risk(chance, reading.calibration.spread, x, key)
    else:
        risk, error = _rare_risk(chance, _chains(chance, reading, x), has_slack, key)
        # Weighted samples that repeat look like an atom, and excuse nothing.
        if not has_atoms(chance.draws.event.distribution):
            is_short = chance.is_rare & binds
            used, has_slack = jnp.where(is_short, 1, used), has_slack & ~is_short

    # A precise measurement is held closer to 1 than the promise needs, as slack costs money.
    most = jnp.minimum(_MOST_RISK - _ERRORS * error, 1.01 + 3 * error)
    least = jnp.maximum(_LEAST_RISK + _ERRORS * error, 0.98 - 3 * error)
    is_safe, used = risk <= most, jnp.where(has_slack, 1, used)
    is_on_target = is_safe & ((risk >= least * used) | (has_slack & (terms.allowance >= 0.5)))
    is_promised = risk + _ERRORS * error <= _MOST_RISK
    is_promised &= has_slack | (risk - _ERRORS * error >= _LEAST_RISK * used)

    # How much more often the decision fails on fresh samples than on its own.
    fit = jnp.maximum(risk, 1e-3) / (terms.allowance * used)
    stale = jnp.where(number < _EAGER_ROUNDS, _STALE, _VERY_STALE)
    needs_samples = jnp.array(False)
    if chance.is_rare is not None:
        # One heavy sample can hold the optimum where it is, whatever the allowance.
        is_pinned = risk > jnp.maximum(_VERY_STALE * terms.allowance * reading.used, most)
        is_off = ~is_on_target & ((fit > stale) | (fit < 1 / stale) | is_pinned)
        # At an edge, samples drawn round the first round's decision miss some of the limits.
        is_first_draw = (number == 1) & (reading.calibration.spread.narrowing < 1)
        needs_samples = (chance.is_rare & ((number == 0) | is_first_draw)) | is_off
        is_on_target &= ~needs_samples
    aim = jnp.clip((least + most) / 2, 0.96, 1)
    corrected = jnp.clip(aim / fit, terms.allowance / 4, jnp.minimum(2, 1 / (1 - chance.level**2)))
    allowance = jnp.select([needs_samples, is_on_target], [aim, terms.allowance], corrected)
    return _Finding(is_promised, is_on_target, needs_samples, allowance)


def _counted_risk(
    chance: Chance, spread: Spread, x: PyTree, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The worst result's, and its standard error."""
    event, mesh, allowed = chance.draws.event, chance.draws.blocks.mesh, 1 - chance.level
    counter = MonteCarlo(_PLAIN_SAMPLES, points=chance.draws.points.kind)

    def add_run(state: tuple[Risk, Array]) -> tuple[Risk, Array]:
        sums, runs = state
        draws = counter.draw(event, jax.random.fold_in(key, runs), mesh)
        found = counter.estimate(draws, x, draws.limits(x), spread)
        return Risk(sums.value + (1 - found.value), sums.variance + found.stderr**2), runs + 1

    def goes_on(state: tuple[Risk, Array]) -> Array:
        sums, runs = state
        risk, error = _worst(sums, allowed * jnp.maximum(runs, 1))
        is_vague = error > _PLAIN_PRECISION * jnp.maximum(risk, 1)
        return (runs == 0) | (is_vague & (runs < _MOST_RUNS))

    zeros = jnp.zeros(chance.results)
    sums, runs = jax.lax.while_loop(goes_on, add_run, (Risk(zeros, zeros), jnp.array(0)))
    return _worst(sums, allowed * runs)


def _worst(risk: Risk, unit: Array) -> tuple[Array, Array]:
    worst = jnp.argmax(risk.value)
    return risk.value[worst] / unit, jnp.sqrt(risk.variance[worst]) / unit


def _rare_risk(
    chance: Chance, chains: Chains, has_slack: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Likewise. It stops early where the answer is plain."""
    allowed = 1 - chance.level

    def goes_on(tally: Tally) -> Array:
        risk, error = _worst(tally.risk, allowed)
        wanted = jnp.where(jnp.asarray(chance.is_rare), _PRECISION, _PLAIN_PRECISION)
        is_plain = (risk - 3 * error > _VERY_STALE) | (
            risk + 5 * error < jnp.where(has_slack, 0.8, 1 / _VERY_STALE)
        )
        is_precise = error <= wanted * jnp.maximum(risk, 1)
        return ~(is_plain | is_precise) & (tally.descents < _MOST_RUNS)

    risk, error = _worst(tally_runs(chains, key, 1e-3 * allowed, goes_on).risk, allowed)
    # The level itself is only known to its rounding, which in float32 is 3e-8.
    return risk, jnp.hypot(error, jnp.finfo(allowed.dtype).eps / 10 / allowed)
