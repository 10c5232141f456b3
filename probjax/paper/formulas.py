"""The paper's KDE probability and its derivatives, from its formulas, in NumPy.

Samples have one row each. `count` is N, which includes samples that were dropped as NaN. The
derivatives are those of P; the paper's constraints g = α - P have the opposite sign.
"""

import math

import numpy as np
from scipy.special import erf


def _phi(bound: np.ndarray, samples: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    return (bound - samples) / (math.sqrt(2) * bandwidth)


def _brackets(
    samples: np.ndarray, lower: np.ndarray, upper: np.ndarray, bandwidth: np.ndarray
) -> np.ndarray:
    """erf(φ(upper)) - erf(φ(lower)), and 0 for crossed bounds."""
    return np.maximum(
        erf(_phi(upper, samples, bandwidth)) - erf(_phi(lower, samples, bandwidth)), 0
    )


def _bells(bound: np.ndarray, samples: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    """√2 / (√π·h) · exp(-φ²)."""
    return math.sqrt(2 / math.pi) / bandwidth * np.exp(-(_phi(bound, samples, bandwidth) ** 2))


def _products_of_others(factors: np.ndarray) -> np.ndarray:
    """Column k is the product over j ≠ k."""
    ones = np.ones((len(factors), 1))
    before = np.cumprod(np.hstack([ones, factors[:, :-1]]), axis=1)
    return before * np.cumprod(np.hstack([ones, factors[:, :0:-1]]), axis=1)[:, ::-1]


def probability(
    samples: np.ndarray, lower: np.ndarray, upper: np.ndarray, bandwidth: np.ndarray, count: int
) -> float:
    return float(np.prod(_brackets(samples, lower, upper, bandwidth) / 2, axis=1).sum() / count)


def by_upper_pressures(
    pressures: np.ndarray, lower: np.ndarray, upper: np.ndarray, bandwidth: np.ndarray, count: int
) -> np.ndarray:
    """∂P/∂p_k^max for each node k."""
    others = _products_of_others(_brackets(pressures, lower, upper, bandwidth) / 2)
    return np.sum(others * _bells(upper, pressures, bandwidth) / 2, axis=0) / count


def by_inlet_pressure(
    inlet: float,
    pressures: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    bandwidth: np.ndarray,
    count: int,
) -> float:
    """dP/dp_0, with dp_k/dp_0 = p_0/p_k: true of a flat tree without compressors."""
    others = _products_of_others(_brackets(pressures, lower, upper, bandwidth) / 2)
    bells = _bells(lower, pressures, bandwidth) - _bells(upper, pressures, bandwidth)
    return float(np.sum(others * inlet / np.abs(pressures) * bells / 2) / count)


def by_upper_contamination(
    minima: np.ndarray,
    maxima: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    bandwidths: np.ndarray,
    count: int,
) -> np.ndarray:
    """∂P/∂r_k^max for each of n nodes. With one node, the product over the others is empty.

    `bandwidths` has a row for the minima and one for the maxima.
    """
    of_minima = _brackets(minima, lower, upper, bandwidths[0])
    of_maxima = _brackets(maxima, lower, upper, bandwidths[1])
    product_rule = of_minima * _bells(upper, maxima, bandwidths[1])
    product_rule += of_maxima * _bells(upper, minima, bandwidths[0])
    return np.sum(_products_of_others(of_minima * of_maxima / 4) * product_rule / 4, axis=0) / count
