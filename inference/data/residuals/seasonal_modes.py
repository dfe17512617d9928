"""A pooled residual whose foreground swings through the year, with a sky that is fitted to it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.selection.kernels import kernel

from .pooled_modes import PooledResidual
from .seasons import Powers, Seasons

_LEAST, _STEP, _NODES = -30.0, 0.2, 180
"""The lattice in ln gain."""


@dataclass(frozen=True)
class SeasonalResidual(PooledResidual):
    """One with a time for each segment. Its response is an isotropic sky's.

    Attributes:
        design: From a sky's moments to each segment's pattern.
        squares: Of the noise factors under which the sky is fitted.
        n_bins: The lowest bins, in which it is.
    """

    design: Floats
    squares: Floats
    n_bins: int

    @cached_property
    def seasons(self) -> Seasons:
        pools = np.flatnonzero(self.bins < self.n_bins)
        to_bins = np.zeros((len(pools), self.n_bins))
        to_bins[np.arange(len(pools)), self.bins[pools]] = 1
        samples = self.sizes[pools] @ to_bins + 1e-9  # so that a bin with no data counts for nothing
        to_bins /= self.response[0, pools, 0, :1] * samples
        own = self.periodograms[:, : len(pools)].real
        powers = np.stack([own[..., i, k].copy() @ to_bins for i, k in ((0, 0), (1, 1), (0, 1))], axis=-1)
        noise = self.sizes[pools] * (self.squares @ self.noise_parts[:, pools, 0]) @ to_bins
        excess = powers - noise[:, None] * [1, 1, 0]
        noise = np.where(noise > 0, noise, noise.max(initial=1e-40))
        return Seasons(Powers(self.design, excess, *np.broadcast_arrays(noise, samples, excess[..., 0])[:2]))

    def _modes(self, squares: Floats, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        noise = np.tensordot(squares, self.noise_parts, 1)
        gains = np.diagonal(self.response[0], axis1=1, axis2=2) / noise * noise_psd[self.bins, None]
        pattern = self.design @ self.seasons.moments
        sums = _onto_lattice(self.periodograms, pattern, self.bins, self.sizes, noise, gains, len(noise_psd))
        bins, nodes = np.nonzero(sums[..., 0])
        modes = np.column_stack([sums[bins, nodes], np.exp(_LEAST + _STEP * nodes)])
        constant = -len(pattern) * float(self.sizes @ np.log(noise).sum(axis=1))
        return constant, np.searchsorted(bins, np.arange(len(noise_psd) + 1)), modes


@kernel
def _spread(sums: Floats, gain: float, size: float, power: float) -> None:
    """By cubic weights, so that the likelihood stays smooth as the noise moves a mode's gain."""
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
    periodograms: Any, pattern: Floats, bins: Ints, sizes: Ints, noise: Floats, gains: Floats, n_bins: int
) -> Floats:
    """Each bin's n and p at each node of gain, for equation (W) of docs/global_fit.md.

    A and E have one noise, so their modes are the eigenvectors of the pattern. T's does not swing.
    """
    sums = np.zeros((n_bins, _NODES, 2))
    of_t = np.zeros(len(bins))
    for segment in range(len(periodograms)):
        a, e, cross = pattern[segment]
        half_gap = math.sqrt((a - e) ** 2 / 4 + cross**2) + 1e-300
        for pool, j in enumerate(bins):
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
