"""One adaptive Metropolis walker, in coordinates whose prior is a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gbflow.simulator.arrays import Floats

from .newton import descend

_TRIALS_PER_PARAMETER, _STARTS = 24, 3
_ACCEPTANCE, _SEARCH_WEIGHT = 0.3, 100
"""The search's covariance counts for this many steps."""


@dataclass(frozen=True)
class Walker:
    """A position, and the running mean and covariance of the `steps` that have tuned its proposal."""

    position: Floats
    mean: Floats
    covariance: Floats
    log_scale: float = 0.0
    steps: int = 0

    @classmethod
    def search(
        cls, log_likelihood: Callable[[Floats], Floats], size: int, rng: np.random.Generator
    ) -> "Walker":
        """Start at the posterior's peak, with its curvature. `log_likelihood` takes rows."""

        def cost(rows: Floats) -> Floats:
            return 0.5 * (rows**2).sum(axis=1) - np.fmax(log_likelihood(rows), -1e100)

        if not size:
            return cls(np.empty(0), np.empty(0), np.empty((0, 0)))
        trials = rng.standard_normal((_TRIALS_PER_PARAMETER * size, size))
        trials[0] = -4  # the lowest threshold and noise, at which any possible catalogue passes
        best = descend(cost, trials[np.argsort(cost(trials))[:_STARTS]])[0]
        return cls(best.position, best.position, best.axes @ best.axes.T)

    def propose(self, rng: np.random.Generator) -> Floats:
        step = np.linalg.cholesky(self.covariance) @ rng.standard_normal(len(self.position))
        return self.position + 2.38 / math.sqrt(len(step)) * math.exp(self.log_scale) * step

    def chance(self, proposed: Floats, gain: float) -> float:
        """Of accepting a position whose ln L is higher by `gain`."""
        return math.exp(min(gain + float(self.position @ self.position - proposed @ proposed) / 2, 0.0))

    def tuned(self, chance: float) -> "Walker":
        """After a step that had this chance. The changes die away, so the chain keeps its target."""
        weight, offset = 1 / (self.steps + _SEARCH_WEIGHT), self.position - self.mean
        return replace(
            self,
            mean=self.mean + weight * offset,
            covariance=(1 - weight) * (self.covariance + weight * np.outer(offset, offset)),
            log_scale=self.log_scale + (chance - _ACCEPTANCE) / (10 + self.steps) ** 0.7,
            steps=self.steps + 1,
        )
