"""The walkers' proposal: one Gaussian fit per temperature, learned in the warm-up and then frozen."""

from dataclasses import dataclass

import numpy as np

from gbflow.simulator.arrays import Floats

DEGREES_OF_FREEDOM = 7
INDEPENDENT_SHARE, SHORT_STEP_SHARE = 0.5, 0.1
RESEED_SHARE = 0.5


@dataclass(frozen=True)
class Proposal:
    """`mean` is (temperatures, free) and `covariance` is (temperatures, free, free)."""

    mean: Floats
    covariance: Floats

    @classmethod
    def fit(cls, samples: Floats) -> "Proposal":
        """Fit samples of shape (temperatures, n, free)."""
        mean = samples.mean(axis=1)
        centred = samples - mean[:, None]
        covariance = centred.transpose(0, 2, 1) @ centred / samples.shape[1]
        return cls(mean, covariance + 1e-12 * np.eye(samples.shape[-1]))

    def blend(self, newer: "Proposal", weight: float) -> "Proposal":
        return Proposal(
            self.mean + weight * (newer.mean - self.mean),
            self.covariance + weight * (newer.covariance - self.covariance),
        )

    def __call__(self, position: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New positions, (temperatures, walkers, coordinates), and ln q(old | new) - ln q(new | old).

        Each walker takes a random-walk step or an independent Student-t draw. Half also replace one of
        their galaxies' seeds: replacing all at once would let a lucky draw hold a walker for long.
        """
        shape, n_free = position.shape[:2], self.mean.shape[-1]
        root = np.linalg.cholesky(self.covariance)
        old = (position[..., :n_free] - self.mean[:, None]) @ np.linalg.inv(root).transpose(0, 2, 1)
        noise, kind = rng.standard_normal(old.shape), rng.random((*shape, 1))

        step = np.where(kind > 1 - SHORT_STEP_SHARE, 0.4, 2.38) / np.sqrt(n_free)
        student = noise * np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (*shape, 1)))
        independent = kind < INDEPENDENT_SHARE
        new = np.where(independent, student, old + step * noise)
        log_ratio = np.where(independent[..., 0], _log_student(old) - _log_student(new), 0)

        seeds = position[..., n_free:]
        if n_seeds := seeds.shape[-1]:
            chosen = np.floor(rng.random((*shape, 1)) * n_seeds / RESEED_SHARE) == np.arange(n_seeds)
            seeds = np.where(chosen, rng.random(seeds.shape), seeds)
        return np.concatenate([self.mean[:, None] + new @ root.transpose(0, 2, 1), seeds], axis=-1), log_ratio


def _log_student(x: Floats) -> Floats:
    return -(DEGREES_OF_FREEDOM + x.shape[-1]) / 2 * np.log1p((x * x).sum(axis=-1) / DEGREES_OF_FREEDOM)
