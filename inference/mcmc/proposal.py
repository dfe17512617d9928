"""The block's proposal. It is that of `infer`, fitted to running moments, because a block has no warm-up.

The walkers' proposal: one fit per temperature, learned in the warm-up and then frozen.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbflow.simulator.runtime.arrays import Floats

DEGREES_OF_FREEDOM = 7
INDEPENDENT_SHARE = 0.5
SHORT_STEP_SHARE = 0.1
RESEED_SHARE = 0.5
BENDING_AXES = 3
LEAST_BENT_SHARE = 0.25
LEAST_SAMPLES = 200


class BentGaussian:
    """Coordinates in which some samples, (n, free), look standard normal.

    A narrow direction of the posterior often curves along its widest ones. So each principal axis has a
    quadratic in the few widest before it taken off, where that explains much. The Jacobian is constant.
    """

    def __init__(self, samples: Floats) -> None:
        self._mean = samples.mean(axis=0)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(samples.T)))
        self._axes = (directions * np.sqrt(np.maximum(variances, 1e-12))).T[::-1]
        self._whiten = np.linalg.inv(self._axes)
        whitened = (samples - self._mean) @ self._whiten
        n_free = samples.shape[1]
        self._first, self._second = np.triu_indices(min(BENDING_AXES, n_free) + 1)
        terms = self._terms(whitened)
        self._bend = np.zeros((terms.shape[1], n_free))
        self._scale = np.ones(n_free)
        for axis in range(1, n_free if len(samples) >= LEAST_SAMPLES else 0):
            earlier = self._second <= axis
            factors = np.linalg.lstsq(terms[:, earlier], whitened[:, axis])[0]
            left = np.var(whitened[:, axis] - terms[:, earlier] @ factors)
            if 1e-6 < left < 1 - LEAST_BENT_SHARE:
                self._bend[earlier, axis] = factors
                self._scale[axis] = np.sqrt(left)

    def _terms(self, whitened: Floats) -> Floats:
        """All products of two among 1 and the widest axes."""
        padded = np.hstack([np.ones((len(whitened), 1)), whitened])
        return padded[:, self._first] * padded[:, self._second]

    def standardise(self, position: Floats) -> Floats:
        whitened = (position - self._mean) @ self._whiten
        return (whitened - self._terms(whitened) @ self._bend) / self._scale

    def restore(self, standard: Floats) -> Floats:
        whitened = standard * self._scale
        for _ in range(BENDING_AXES if self._bend.any() else 0):  # each pass settles one more axis
            whitened = standard * self._scale + self._terms(whitened) @ self._bend
        return self._mean + whitened @ self._axes


@dataclass(frozen=True)
class Proposal:
    """`scale` multiplies the random walk's steps."""

    fits: list[BentGaussian]
    scale: float = 1.0

    @classmethod
    def fit(cls, samples: Floats) -> "Proposal":
        """Fit samples of shape (temperatures, n, free)."""
        return cls([BentGaussian(own) for own in samples])

    def __call__(self, position: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New positions, (temperatures, walkers, coordinates), and ln q(old | new) - ln q(new | old).

        Each walker takes a random-walk step or an independent Student-t draw. Half also replace one of
        their galaxies' seeds: replacing all at once would let a lucky draw hold a walker for long.
        """
        shape = position.shape[:2]
        n_free = len(self.fits[0]._mean)
        old = np.array(
            [fit.standardise(own[:, :n_free]) for fit, own in zip(self.fits, position, strict=True)]
        )
        noise = rng.standard_normal(old.shape)
        kind = rng.random((*shape, 1))

        step = self.scale * np.where(kind > 1 - SHORT_STEP_SHARE, 0.4, 2.38) / np.sqrt(n_free)
        student = noise * np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (*shape, 1)))
        independent = kind < INDEPENDENT_SHARE
        new = np.where(independent, student, old + step * noise)
        log_ratio = np.where(independent[..., 0], _log_student(old) - _log_student(new), 0)

        seeds = position[..., n_free:]
        if n_seeds := seeds.shape[-1]:
            chosen = np.floor(rng.random((*shape, 1)) * n_seeds / RESEED_SHARE) == np.arange(n_seeds)
            seeds = np.where(chosen, rng.random(seeds.shape), seeds)
        free = [fit.restore(own) for fit, own in zip(self.fits, new, strict=True)]
        return np.concatenate([free, seeds], axis=-1), log_ratio


def _log_student(x: Floats) -> Floats:
    return -(DEGREES_OF_FREEDOM + x.shape[-1]) / 2 * np.log1p((x * x).sum(axis=-1) / DEGREES_OF_FREEDOM)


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
