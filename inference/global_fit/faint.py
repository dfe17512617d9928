"""Binaries that a fit carries below the threshold. They are the foreground's, and are not counted.

A fit can pick out binaries well under the threshold, since the foreground is not Gaussian. A prior that ended
at the threshold would have to raise them above it, and the count would come out high.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from gbflow.emulator.model import Emulator
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints, Points

from .density_prior import DensityPriors
from .density_term import PopulationDensity

_FADE = 0.5
"""In SNR. The prior fades out over this about `faintest_snr`, so that a new foreground strands no binary."""


class CarriedPriors(DensityPriors):
    """All of the population's binaries above `faintest_snr`, which are a Poisson process."""

    def __init__(
        self,
        emulator: Emulator,
        point: Points,
        foreground: Floats,
        problem: Problem,
        population: PopulationDensity,
        faintest_snr: float,
    ) -> None:
        super().__init__(emulator, point, foreground, problem, population)
        self._foreground = foreground
        self._counted = self._selection
        self._selection = replace(self._counted, snr_threshold=faintest_snr, snr_scatter=_FADE)

    def remainder(self) -> Floats:
        """The part of S that the population puts in binaries too faint to be carried.

        S less the carried ones would be lower, since a fit makes up for the rest's lumps with extra binaries.
        That would understate the noise under the loud ones, and so overstate their amplitudes.
        """
        expected = self._population.per_binary(self._point)
        part, whole = (expected(self._cuts(each)).foreground for each in (self._selection, self._counted))
        return self._foreground * np.minimum(part / (whole + 1e-300), 1)

    @property
    def mean_counts(self) -> Floats:
        return self._point["n_binaries"] * np.exp(self._log_shares)

    def log_joint(self, bins: Ints, counts: Ints) -> Floats:
        mean = self.mean_counts[bins]
        return counts * np.log(mean) - mean - special.gammaln(counts + 1)
