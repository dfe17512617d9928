"""The block's proposal. It is that of `infer`, fitted to running moments, because a block has no warm-up."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbflow.simulator.runtime.arrays import Floats

from ..mcmc.proposal import Proposal

_ACCEPTANCE, _SEARCH_WEIGHT = 0.3, 100
"""The search's covariance counts for this many steps."""


@dataclass(frozen=True)
class Tuning:
    """A position whose prior is a standard normal, and the mean and covariance of the `steps` so far."""

    position: Floats
    mean: Floats
    covariance: Floats
    log_scale: float = 0.0
    steps: int = 0

    def proposal(self) -> Proposal:
        axes = math.sqrt(len(self.mean) - 0.5) * np.linalg.cholesky(self.covariance).T
        samples = self.mean + np.vstack([axes, -axes])  # which have just these moments
        return replace(Proposal.fit(samples[None]), scale=math.exp(self.log_scale))

    def after(self, acceptance: float | None) -> "Tuning":
        """After a step, with its probability if it was a random walk's. The changes die away."""
        weight = 1 / (self.steps + _SEARCH_WEIGHT)
        offset = self.position - self.mean
        surplus = 0.0 if acceptance is None else acceptance - _ACCEPTANCE
        return replace(
            self,
            mean=self.mean + weight * offset,
            covariance=(1 - weight) * (self.covariance + weight * np.outer(offset, offset)),
            log_scale=self.log_scale + 2 * surplus / (10 + self.steps) ** 0.7,
            steps=self.steps + 1,
        )
