"""Binaries that a fit carries below the threshold. They are the foreground's, and are not counted.

A fit can pick out binaries well under the threshold, since the foreground is not Gaussian. A prior that ended
at the threshold would have to raise them above it, and the count would come out high.
"""

from typing import Any

import numpy as np
from scipy import special

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.emulator.model import Emulator
from gbflow.simulator.physics import constellation, sky, waveform
from gbflow.simulator.physics.measured import ORIENTED, named
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints, Points
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.split.thresholding import RunningSplit

from .density_prior import DensityPriors
from .density_term import Selection

_FADE = 0.5
"""In SNR. The prior fades out over this about `faintest_snr`, so that a new foreground strands no binary."""


def remainder_in(data: Any, problem: Problem, point: Points) -> Floats:
    """The foreground that a pooled residual or a spectrum shows."""
    if data is None:
        raise InputError("a block with faintest_snr needs a residual or a spectrum, to apply the threshold")
    if isinstance(data, tuple):
        return (data[0] - problem.noise_psd(point)).clip(0)
    squares = np.square([point[name] for name in NOISE_FACTORS])
    return np.fmax(data.mean_foreground(squares, problem.grid.n_bins), 0)


def are_counted(
    rows: Floats, remainder: Floats, problem: Problem, point: Points, rng: np.random.Generator
) -> np.ndarray:
    """Whether each passes the threshold, above the foreground that all of them leave."""
    split = RunningSplit.at(problem, point, rng)
    split.foreground += remainder
    split.add(rows[:, 1], sky.strain(named(rows)))
    return np.isin(np.arange(len(rows)), split.rows)


def psd_of(rows: Floats, problem: Problem) -> Floats:
    """What these add to each bin's foreground."""
    bins = problem.grid.locate(rows[:, 1])
    return (
        np.bincount(bins, sky.strain(named(rows)) ** 2, problem.grid.n_bins) * problem.psd_per_strain_squared
    )


def moments_of(rows: Floats, problem: Problem, otherwise: Floats) -> Floats:
    """Of their part of each bin's foreground, (bins, 15). With no positions, its sky is `otherwise`."""
    if rows.shape[1] < len(ORIENTED):
        return np.outer(psd_of(rows, problem), otherwise)
    bins = problem.grid.locate(rows[:, 1])
    power = waveform.strain(named(rows)) ** 2 * problem.psd_per_strain_squared[bins]
    moments = np.zeros((problem.grid.n_bins, 15))
    np.add.at(moments, bins, power[:, None] * constellation.direction_moments(*rows[:, 4:].T)[0])
    return moments


class CarriedPriors(DensityPriors):
    """All of the population's binaries above `faintest_snr`, which are a Poisson process."""

    def __init__(
        self,
        emulator: Emulator,
        point: Points,
        foreground: Floats,
        problem: Problem,
        selection: Selection,
        faintest_snr: float,
    ) -> None:
        super().__init__(emulator, point, foreground, problem, selection)
        self._cuts += 2 * np.log(faintest_snr / point["snr_threshold"])
        self._softness = _FADE / faintest_snr

    def log_joint(self, bins: Ints, counts: Ints) -> Floats:
        log_mean = np.log(self._point["n_binaries"]) + self._log_shares[bins]
        return counts * log_mean - np.exp(log_mean) - special.gammaln(counts + 1)
