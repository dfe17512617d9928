"""A pooled residual whose foreground swings through the year as the population's sky says."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.simulator.populations.unresolved import UnresolvedLaw
from gbflow.simulator.runtime.arrays import Floats, Ints, Points
from gbflow.simulator.split.kernels import kernel

from .pooled_modes import mean_foreground

_LEAST, _STEP, _NODES = -30.0, 0.2, 180
"""The lattice in ln gain."""


@dataclass(frozen=True)
class SeasonalResidual:
    """As `PooledResidual`, with a time for each segment.

    Attributes:
        response: An isotropic sky's in A, E and T per unit S, (pools, 3).
        design: From a sky's moments to each segment's pattern.
    """

    bins: Ints
    sizes: Ints
    periodograms: Any
    noise_parts: Floats
    response: Floats
    design: Floats
    law: UnresolvedLaw

    def mean_foreground(self, squares: Floats, n_bins: int) -> Floats:
        return mean_foreground(self, self.response[:, 0], squares, n_bins)

    def modes(self, point: Points, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        patterns = self.design @ self.law.mean_moments(point).T
        noise = np.tensordot(np.square([point[name] for name in NOISE_FACTORS]), self.noise_parts, 1)
        gains = self.response / noise * noise_psd[self.bins, None]
        sums = _onto_lattice(self.periodograms, patterns, self.bins, self.sizes, noise, gains)
        bins, nodes = np.nonzero(sums[..., 0])
        modes = np.column_stack([sums[bins, nodes], np.exp(_LEAST + _STEP * nodes)])
        constant = -len(patterns) * float(self.sizes @ np.log(noise).sum(axis=1))
        return constant, np.searchsorted(bins, np.arange(len(noise_psd) + 1)), modes


@kernel
def _spread(sums: Floats, gain: float, size: float, power: float) -> None:
    """By cubic weights, so that the likelihood stays smooth as the sky moves a mode's gain."""
    place = min(max((math.log(max(gain, 1e-300)) - _LEAST) / _STEP, 1.0), _NODES - 2.001)
    node = int(place)
    x = place - node
    for offset, weight in enumerate(
        (
            -x * (x - 1) * (x - 2) / 6,
            (x + 1) * (x - 1) * (x - 2) / 2,
            -(x + 1) * x * (x - 2) / 2,
            (x + 1) * x * (x - 1) / 6,
        )
    ):
        sums[node - 1 + offset, 0] += weight * size
        sums[node - 1 + offset, 1] += weight * power


@kernel
def _onto_lattice(
    periodograms: Any, patterns: Floats, bins: Ints, sizes: Ints, noise: Floats, gains: Floats
) -> Floats:
    """Each bin's n and p at each node of gain, for equation (W) of docs/global_fit.md.

    A and E have one noise, so their modes are the eigenvectors of the pattern. T's does not swing.
    """
    sums = np.zeros((patterns.shape[2], _NODES, 2))
    of_t = np.zeros(len(bins))
    for segment in range(len(periodograms)):
        for pool, j in enumerate(bins):
            a, e, cross = patterns[segment, 0, j], patterns[segment, 1, j], patterns[segment, 2, j]
            half_gap = math.sqrt((a - e) ** 2 / 4 + cross**2) + 1e-300
            own = periodograms[segment, pool]
            mean = (own[0, 0].real + own[1, 1].real) / 2
            tilt = ((a - e) * (own[0, 0].real - own[1, 1].real) / 4 + cross * own[0, 1].real) / half_gap
            for sign in (-1, 1):
                gain = gains[pool, 0] * ((a + e) / 2 + sign * half_gap)
                _spread(sums[j], gain, sizes[pool], (mean + sign * tilt) / noise[pool, 0])
            of_t[pool] += own[2, 2].real
    for pool, j in enumerate(bins):
        _spread(sums[j], gains[pool, 2], sizes[pool] * len(periodograms), of_t[pool] / noise[pool, 2])
    return sums
