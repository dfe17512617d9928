"""A pooled residual whose foreground swings through the year, with a sky that is fitted to it.

A residual's Whittle likelihood as a few modes in each bin, for a response that is given.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints
from gbflow.simulator.selection.kernels import kernel

from .residual import AnnualModulation, Powers

_GAIN_CELL, _LEAST_GAIN = 0.02, 1e-12
"""Modes within this in ln gain are pooled."""


@dataclass(frozen=True)
class PooledResidual:
    """A residual's summed periodograms in A, E and T, over pools of samples that share one covariance.

    Attributes:
        bins, sizes: The bin of each pool, and its number of samples.
        periodograms, response: (times, pools, 3, 3). The second is per unit S.
        noise_parts: (2, pools, 3).
    """

    bins: Ints
    sizes: Ints
    periodograms: Any
    noise_parts: Floats
    response: Any

    @cached_property
    def _last(self) -> dict[tuple[float, ...], Any]:
        return {}

    def mean_foreground(self, squares: Floats, n_bins: int) -> Floats:
        """Each bin's S, from the mean power in A and E. It is NaN where there are no data."""
        power, response = (
            (own[..., 0, 0] + own[..., 1, 1]).real.mean(axis=0) / 2
            for own in (self.periodograms, self.response)
        )
        excess = power - self.sizes * (squares @ self.noise_parts[..., 0])
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.bincount(self.bins, excess, n_bins) / np.bincount(
                self.bins, self.sizes * response, n_bins
            )

    def modes(self, point: Hyperparameters, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        """They change only with the noise, which is often held."""
        factors = tuple(float(point[name]) for name in NOISE_FACTORS)
        if factors not in self._last:
            self._last.clear()
            self._last[factors] = self._modes(np.square(factors), noise_psd)
        return self._last[factors]

    def _modes(self, squares: Floats, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        """ln L = constant - Σ [n ln(1 + g s) + p / (1 + g s)] over a bin's modes, with s = S / S_n.

        `squares` are those of the noise factors. Returns the constant, where each bin's modes start, and
        their n, p and g as rows. A mode is an eigenvector of the response in whitened channels.
        """
        noise = np.tensordot(squares, self.noise_parts, 1)
        whiten = 1 / np.sqrt(noise[:, :, None] * noise[:, None, :])
        gains, vectors = np.linalg.eigh(self.response * whiten * noise_psd[self.bins, None, None])
        powers = (vectors.conj() * ((self.periodograms * whiten) @ vectors)).sum(axis=-2).real
        sizes = np.broadcast_to(self.sizes[:, None], gains.shape)
        gains = gains.clip(_LEAST_GAIN)

        cells = (np.log(gains / _LEAST_GAIN) / _GAIN_CELL).astype(np.int64)
        keys, mode = np.unique((self.bins[:, None] << 16) + cells, return_inverse=True)
        n, p, g = (np.bincount(mode.ravel(), each.ravel()) for each in (sizes, powers, sizes * gains))
        starts = np.searchsorted(keys >> 16, np.arange(len(noise_psd) + 1))
        return -float((sizes * np.log(noise)).sum()), starts, np.column_stack([n, p, g / n])


@kernel
def outer_sums(samples: Any, edges: Ints, times: int, mixing: Floats) -> Any:
    """Σ r r† over each pool's frequencies, and over all segments if `times` is 1, in the channels that
    `mixing`
    makes: for equation (W) of docs/global_fit.md.
    """
    sums = np.zeros((times, len(edges) - 1, 3, 3), np.complex128)
    for segment in range(len(samples)):
        for pool in range(len(edges) - 1):
            aa = bb = cc = 0.0
            ab = ac = bc = 0j
            for i in range(edges[pool], edges[pool + 1]):
                a = samples[segment, 0, i]
                b = samples[segment, 1, i]
                c = samples[segment, 2, i]
                aa = aa + (a * np.conj(a)).real
                bb = bb + (b * np.conj(b)).real
                cc = cc + (c * np.conj(c)).real
                ab = ab + a * np.conj(b)
                ac = ac + a * np.conj(c)
                bc = bc + b * np.conj(c)
            out = sums[segment % times, pool]
            for i in range(3):
                x, y, z = mixing[i, 0], mixing[i, 1], mixing[i, 2]
                first = x * aa + y * np.conj(ab) + z * np.conj(ac)
                second = x * ab + y * bb + z * np.conj(bc)
                third = x * ac + y * bc + z * cc
                for k in range(3):
                    out[i, k] += first * mixing[k, 0] + second * mixing[k, 1] + third * mixing[k, 2]
    return sums


_LEAST, _STEP, _NODES = -30.0, 0.2, 180
"""The lattice in ln gain."""


@dataclass(frozen=True)
class ModulatedResidual(PooledResidual):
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
    def seasons(self) -> AnnualModulation:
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
        return AnnualModulation(
            Powers(self.design, excess, *np.broadcast_arrays(noise, samples, excess[..., 0])[:2])
        )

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
