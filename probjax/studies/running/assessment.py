"""From the counts at one decision to the parts of a result, and what to warn of."""

from collections.abc import Iterator, Sequence

import numpy as np

from probjax.estimators.verification import Verification
from probjax.studies.question import Output, Question, RecordedRows
from probjax.studies.results.records import Backtest, Limit, Verified
from probjax.studies.results.summary import rounded
from probjax.studies.running.survey import Findings

_BINDING_SHARE = 0.05


def verified_from(counts: Verification) -> Verified:
    value, lower, upper = (np.ravel(each) for each in (counts.value, counts.lower, counts.upper))
    worst = value.argmin()
    interval = float(lower[worst]), float(upper[worst])
    return Verified(float(value[worst]), *interval, counts.samples, int(counts.undefined))


def backtest_from(counts: Verification, record: RecordedRows, fitted: Verified) -> Backtest:
    held, found = np.asarray(counts.held), verified_from(counts)
    agrees = found.lower <= fitted.upper and fitted.lower <= found.upper
    failed = tuple(label for label, ok in zip(record.labels, held, strict=True) if not ok)
    return Backtest(
        len(held), int(held.sum()), found.value, found.lower, found.upper, agrees, failed
    )


def limits_from(
    question: Question, values: np.ndarray, counts: Verification, findings: Findings
) -> tuple[Limit, ...]:
    """Every finite limit, the riskiest first, and among equals the closest to being broken."""
    shape = (-1, len(question.outputs))
    quantiles, ranked = findings.quantiles.reshape(3, *shape), []
    deciding = findings.deciding.reshape(2, *shape).sum(axis=1)
    deciding = np.maximum(deciding, _by_the_unit(deciding, quantiles, question.outputs))
    for side, inwards, limit, risk in (
        ("lower", 1, values[0].reshape(shape), np.asarray(counts.below).reshape(shape)),
        ("upper", -1, values[1].reshape(shape), np.asarray(counts.above).reshape(shape)),
    ):
        margin = np.nan_to_num(inwards * (quantiles[1 - inwards] - limit), nan=np.inf)
        margin = np.where(np.isfinite(limit), margin, np.inf)
        for column in np.flatnonzero(np.isfinite(limit).any(axis=0)).tolist():
            preferences = margin[:, column], ~np.isfinite(limit[:, column]), -risk[:, column]
            row = int(np.lexsort(preferences)[0])
            at, output = (row, column), question.outputs[column]
            is_met = np.allclose(quantiles[:, row, column], limit[at], rtol=1e-5, atol=0)
            decides = risk[at] > 0 and deciding[int(side == "upper"), column] >= _BINDING_SHARE
            is_timed = question.hours is not None
            found = Limit(
                output.name,
                output.element,
                output.quantity,
                output.unit,
                side,
                round(float(limit[at]), 8) + 0.0,
                float(risk[at]),
                bool(decides or (is_met and limit[at] != 0)),
                tuple(quantiles[:, row, column].tolist()),
                None if question.hours is None else float(question.hours[row]),
                tuple(risk[:, column].tolist()) if is_timed and risk[at] else None,
            )
            ranked.append(((-found.risk, not found.binding, margin[at]), found))
    return tuple(found for _, found in sorted(ranked, key=lambda pair: pair[0]))


def _by_the_unit(
    deciding: np.ndarray, quantiles: np.ndarray, outputs: Sequence[Output]
) -> np.ndarray:
    """Each limit's share of the gain from relaxing all of its unit by the same amount.

    A quantity that hardly varies decides few samples, yet a little room there may be worth much.
    """
    spread = np.nan_to_num(quantiles[2] - quantiles[0]).max(axis=0)
    gain = deciding / np.where(spread > 0, spread, np.inf)
    _, unit = np.unique([each.unit for each in outputs], return_inverse=True)
    # A unit as a whole weighs what its limits decide.
    total, decided = (np.bincount(unit, each.sum(axis=0))[unit] for each in (gain, deciding))
    return gain * decided / np.where(total > 0, total, 1)


def doubts(
    status: str,
    level: float | None,
    verified: Verified,
    backtest: Backtest | None,
    findings: Findings,
    is_weighted: bool = False,
) -> Iterator[str]:
    """What a reader of the result must not miss."""
    if status == "optimal" and level is not None and verified.upper < level:
        value, lower, upper = rounded(verified)
        yield (
            f"The decision misses the level: on fresh samples it holds with probability "
            f"{value}, and the whole 95 % interval ({lower} to {upper}) "
            f"lies below {level:.10g}. Raise the level, or `samples` in [sampling]; for random "
            "water demand, `scenarios` in [uncertainty]."
        )
    if level is not None and not is_weighted and (1 - level) * verified.samples < 10:
        yield (
            f"{verified.samples:,} fresh samples are too few to confirm the level {level:.10g}. "
            f"Raise `verify` in [sampling] to about {100 / (1 - level):,.0f}, or choose "
            'estimator = "importance".'
        )
    if verified.undefined:
        yield (
            f"{verified.undefined:,} of {verified.samples:,} samples did not converge, or have no "
            "physical state. They count as failures."
        )
    for phrase, count in findings.trouble.items():
        yield f"{phrase} in {count:,} of {findings.samples:,} samples."
    yield from findings.remedies
    if backtest is not None and not backtest.agrees:
        tone = "optimistic" if verified.value > backtest.value else "pessimistic"
        yield (
            f"The fitted model disagrees with the record, and is too {tone}: it gives "
            f"{verified.value:.1%}, but the limits would have held on {backtest.held:,} of "
            f'{backtest.rows:,} recorded rows ({backtest.value:.1%}). Try model = "empirical".'
        )
