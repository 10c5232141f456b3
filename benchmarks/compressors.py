"""The GasLib-40 problem that several topics share: three ratios, correlated exit loads."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import probjax as pj
from benchmarks.gas_cases import Case, gaslib

STD, CORRELATION, LEVEL = 0.05, 0.3, 0.9


@dataclass(frozen=True)
class Compressors:
    case: Case
    event: pj.Event
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def factor(self) -> np.ndarray:
        """Of the loads' covariance, with the principal component first."""
        correlation = CORRELATION + (1 - CORRELATION) * np.eye(len(self.mean))
        values, vectors = np.linalg.eigh(correlation)
        return (STD * self.mean)[:, None] * (vectors * np.sqrt(values))[:, ::-1]


def compressors(data: Path) -> Compressors:
    case = gaslib(data, 40)
    network, simulator = case.network, case.simulator()
    exits = network.node_index(network.exits)
    mean, lower, upper = network.load[exits], np.array(network.pressure_min), network.pressure_max
    lower[exits] = np.maximum(lower[exits], 30.0)
    event = pj.Event(
        lambda ratio, load: simulator(load, ratio=ratio).signed_pressure,
        pj.Gaussian(mean, std=STD * mean, correlation=CORRELATION),
        lower,
        upper,
    )
    return Compressors(case, event, mean, lower, upper)
