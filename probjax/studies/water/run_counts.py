"""How many runs a level needs, where each sample is a run of its own."""

import math
from dataclasses import dataclass

from probjax.studies.water.demand import MOST_SCENARIOS
from probjax.studies.water.uncertainty import Uncertainty

# So many runs are expected to fail at the level. The verification's interval then reaches two
# fifths of the risk to either side. Four times as many would halve that.
_FAILING = 25
# Runs on given flows are cheaper, and have few random inputs, which are spread evenly.
_FAILING_ON_GIVEN_FLOWS = 80
# Hourly doses are many, but the same few scenarios decide most of them.
_MOST_FITTED = 12
# In standard errors of the search's own count. Each costs a fifth of the risk.
_CAUTION = 0.5
_USUAL_RISK, _LARGEST_RISK, _LEAST_ALLOWANCE = 0.05, 0.1, 0.25


@dataclass(frozen=True)
class RunCounts:
    """For a study with this level, if it has one, and so many variables."""

    uncertainty: Uncertainty
    level: float | None
    variables: int

    @property
    def risk(self) -> float:
        return _USUAL_RISK if self.level is None else 1 - self.level

    @property
    def search(self) -> int:
        demand = self.uncertainty.demand
        if not self.uncertainty.is_drawn:
            return len(demand.fixed(0, 1))
        if not demand.is_fresh:
            return self.verification
        return demand.scenarios or self._runs_for(_FAILING + self._fitted)

    @property
    def verification(self) -> int:
        is_fresh = self.uncertainty.demand.is_fresh
        return self._runs_for(_FAILING if is_fresh else _FAILING_ON_GIVEN_FLOWS)

    @property
    def allowance(self) -> float:
        """The share of the risk that the search may use on its own scenarios.

        Each variable lets an optimum keep one scenario by a hair. Among fresh scenarios the likes
        of those fail (Campi and Garatti's bound for sampled programs), so they count as failures.
        """
        if not self.uncertainty.demand.is_fresh:
            return 1.0
        failing = self.risk * self.search
        kept = failing - self._fitted - _CAUTION * math.sqrt(failing * (1 - self.risk))
        return max(kept / failing, _LEAST_ALLOWANCE)

    @property
    def _fitted(self) -> int:
        return min(self.variables, _MOST_FITTED)

    def _runs_for(self, failing: int) -> int:
        return min(round(failing / min(self.risk, _LARGEST_RISK)), MOST_SCENARIOS)
