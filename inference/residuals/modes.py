"""A residual's Whittle likelihood, compressed so that a population block can evaluate it quickly.

The likelihood is equation (W) of docs/global_fit.md. Neighbouring frequencies are first gathered into *pools*
that share one covariance. With the instrument noise whitened, the foreground's covariance is then
diagonalised. Each eigenvector is a *mode*, with the variance 1 + g s, where s = S / S_n and the eigenvalue g
is the mode's response to the foreground. Modes with nearly the same g are summed, which leaves

    ln L = constant - Σ [n ln(1 + g s) + p / (1 + g s)],

over a few modes in each bin. Here n is a mode's number of Fourier samples, and p is their summed power.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.emulator.bin_flow_kernels import kernel
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints

from .residual import AnnualModulation

_MODE_WIDTH, _LEAST_RESPONSE = 0.02, 1e-12
"""Modes whose ln g lie within this width are summed. A g below the least is raised to it."""
_FIRST_NODE, _NODE_STEP, _NODES = -30.0, 0.2, 180
"""The nodes in ln g between which the modes of a `ModulatedResidual` are shared."""


def noise_squares(params: Hyperparameters) -> Any:
    """Return the squares of the two noise amplitudes, which multiply the two parts of the noise, (2,)."""
    return np.square([float(params[name]) for name in NOISE_FACTORS])


@dataclass(frozen=True)
class PooledResidual:
    """A residual's periodograms in A, E and T, summed over pools of Fourier samples that share a covariance.

    The axis of times has the length 1 unless the response changes from one segment to the next.

    Attributes:
        bins: The bin of each pool, (pools,).
        sizes: The number of Fourier samples in each sum, (pools,).
        periodograms: The sums in 1/Hz, (times, pools, 3, 3).
        noise_parts: The nominal metrology and acceleration noise of each channel in 1/Hz, (2, pools, 3).
        response: The foreground's covariance per unit S, (times, pools, 3, 3).
    """

    bins: Ints
    sizes: Ints
    periodograms: Any
    noise_parts: Floats
    response: Any
    _last_modes: dict[bytes, Any] = field(default_factory=dict, init=False, repr=False)

    def mean_foreground(self, squares: Floats, n_bins: int) -> Floats:
        """Return each bin's S in 1/Hz from the mean power in A and E, or NaN if it has no data, (bins,)."""
        power, response = (
            (matrices[..., 0, 0] + matrices[..., 1, 1]).real.mean(axis=0) / 2
            for matrices in (self.periodograms, self.response)
        )
        excess = np.bincount(self.bins, power - self.sizes * (squares @ self.noise_parts[..., 0]), n_bins)
        with np.errstate(invalid="ignore", divide="ignore"):
            return excess / np.bincount(self.bins, self.sizes * response, n_bins)

    def modes(self, params: Hyperparameters, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        """Return the terms of the compressed likelihood, for the noise at `params`, whose S_n is `noise_psd`.

        The last result is kept, because it changes only with the noise, and that is often fixed.

        Returns:
            The constant, the index of each bin's first mode, (bins + 1,), and rows of n, p and g, (modes, 3).
        """
        squares = noise_squares(params)
        if (key := squares.tobytes()) not in self._last_modes:
            self._last_modes.clear()
            self._last_modes[key] = self._modes(np.tensordot(squares, self.noise_parts, 1), noise_psd)
        return self._last_modes[key]

    def _modes(self, noise: Floats, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        """Compute `modes`, given the instrument noise of each pool and channel, (pools, 3)."""
        whiten = 1 / np.sqrt(noise[:, :, None] * noise[:, None, :])
        responses, vectors = np.linalg.eigh(self.response * whiten * noise_psd[self.bins, None, None])
        responses = responses.clip(_LEAST_RESPONSE)
        powers = (vectors.conj() * ((self.periodograms * whiten) @ vectors)).sum(axis=-2).real
        sizes = np.broadcast_to(self.sizes[:, None], responses.shape)

        # A mode's key has its bin in the upper bits, and its interval of ln g in the lower 16.
        intervals = (np.log(responses / _LEAST_RESPONSE) / _MODE_WIDTH).astype(np.int64)
        keys, mode = np.unique((self.bins[:, None] << 16) + intervals, return_inverse=True)
        n, p, g = (np.bincount(mode.ravel(), each.ravel()) for each in (sizes, powers, sizes * responses))
        starts = np.searchsorted(keys >> 16, np.arange(len(noise_psd) + 1))
        return -float((sizes * np.log(noise)).sum()), starts, np.column_stack([n, p, g / n])


@dataclass(frozen=True)
class ModulatedResidual(PooledResidual):
    """A pooled residual whose segments have times, so that the foreground's sky can be fitted to it.

    Its `response` is that of an isotropic sky, and its modes are those of the fitted sky.

    Attributes:
        design: The matrices that turn a sky's moments into each segment's pattern, (segments, 3, 15).
        squares: The squares of the noise amplitudes under which the sky is fitted, (2,).
        n_bins: The sky is fitted in this many of the lowest bins.
    """

    design: Floats
    squares: Floats
    n_bins: int

    @cached_property
    def annual_modulation(self) -> AnnualModulation:
        """The fit of each bin's foreground and annual modulation."""
        pools = slice(np.count_nonzero(self.bins < self.n_bins))
        is_in_bin = self.bins[pools, None] == np.arange(self.n_bins)
        samples = self.sizes[pools] @ is_in_bin + 1e-9  # so that a bin with no data has no weight
        # This matrix turns the pools' sums into each bin's mean, in the units of S.
        average = is_in_bin / (self.response[0, pools, 0, :1] * samples)
        entries = [self.periodograms[:, pools, i, k].real.copy() for i, k in ((0, 0), (1, 1), (0, 1))]
        noise = self.sizes[pools] * (self.squares @ self.noise_parts[:, pools, 0]) @ average
        excess = np.stack([entry @ average for entry in entries], axis=-1) - noise[:, None] * [1, 1, 0]
        noise = np.where(noise > 0, noise, noise.max(initial=1e-40))
        return AnnualModulation(self.design, excess, noise, np.broadcast_to(samples, excess.shape[:2]))

    def _modes(self, noise: Floats, noise_psd: Floats) -> tuple[float, Ints, Floats]:
        steady = np.diagonal(self.response[0], axis1=1, axis2=2) / noise * noise_psd[self.bins, None]
        pattern = self.design @ self.annual_modulation.moments
        sums = np.zeros((len(noise_psd), _NODES, 2))
        _sum_modes(sums, self.periodograms, pattern, self.bins, self.sizes, noise, steady)
        bins, nodes = np.nonzero(sums[..., 0])
        modes = np.column_stack([sums[bins, nodes], np.exp(_FIRST_NODE + _NODE_STEP * nodes)])
        constant = -len(pattern) * float(self.sizes @ np.log(noise).sum(axis=1))
        return constant, np.searchsorted(bins, np.arange(len(noise_psd) + 1)), modes


@kernel
def pooled_periodograms(samples: Any, edges: Ints, times: int, mixing: Floats) -> Any:
    """Return M (Σ r r†) Mᵀ for equation (W), where M is `mixing`, (times, pools, 3, 3).

    The residual r is `samples`, (segments, 3, frequencies). The sum is over the frequencies between two
    `edges`, and also over all the segments if `times` is 1.
    """
    sums = np.zeros((times, len(edges) - 1, 3, 3), np.complex128)
    for segment in range(len(samples)):
        first, second, third = samples[segment, 0], samples[segment, 1], samples[segment, 2]
        for pool in range(len(edges) - 1):
            aa = bb = cc = 0.0
            ab = ac = bc = 0j
            for i in range(np.uint64(edges[pool]), np.uint64(edges[pool + 1])):  # unsigned, to vectorise
                a, b, c = first[i], second[i], third[i]
                aa += (a * np.conj(a)).real
                bb += (b * np.conj(b)).real
                cc += (c * np.conj(c)).real
                ab += a * np.conj(b)
                ac += a * np.conj(c)
                bc += b * np.conj(c)
            out = sums[segment % times, pool]
            out[0, 0] += aa
            out[1, 1] += bb
            out[2, 2] += cc
            out[0, 1] += ab
            out[0, 2] += ac
            out[1, 2] += bc
    for out in sums.reshape(-1, 3, 3):
        aa, bb, cc = out[0, 0].real, out[1, 1].real, out[2, 2].real
        ab, ac, bc = out[0, 1], out[0, 2], out[1, 2]
        for i in range(3):
            x, y, z = mixing[i, 0], mixing[i, 1], mixing[i, 2]
            a = x * aa + y * np.conj(ab) + z * np.conj(ac)
            b = x * ab + y * bb + z * np.conj(bc)
            c = x * ac + y * bc + z * cc
            for k in range(3):
                out[i, k] = a * mixing[k, 0] + b * mixing[k, 1] + c * mixing[k, 2]
    return sums


@kernel
def _add_mode(sums: Floats, response: float, size: float, power: float) -> None:
    """Share a mode's n and p between the four nodes around its ln g, with the cubic Lagrange weights.

    The likelihood then stays smooth as a change of the noise moves g.
    """
    place = min(max((math.log(max(response, 1e-300)) - _FIRST_NODE) / _NODE_STEP, 1.0), _NODES - 2.001)
    node = int(place)
    x = place - node
    below = -x * (x - 1) * (x - 2) / 6, (x + 1) * (x - 1) * (x - 2) / 2
    above = -(x + 1) * x * (x - 2) / 2, (x + 1) * x * (x - 1) / 6
    for offset, weight in enumerate(below + above):
        sums[node - 1 + offset, 0] += weight * size
        sums[node - 1 + offset, 1] += weight * power


@kernel
def _sum_modes(
    sums: Floats, periodograms: Any, pattern: Floats, bins: Ints, sizes: Ints, noise: Floats, steady: Floats
) -> None:
    """Add the n and p of every mode of equation (W) to `sums`, (bins, nodes, 2).

    `steady` is each pool's g for an isotropic sky. A and E have the same noise, so their two modes are the
    eigenvectors of the segment's 2 × 2 `pattern`. T has no annual modulation.
    """
    t_power = np.zeros(len(bins))
    for segment in range(len(periodograms)):
        a, e, cross = pattern[segment]
        radius = math.sqrt((a - e) ** 2 / 4 + cross**2) + 1e-300  # the eigenvalues are (a + e) / 2 ± radius
        for pool, j in enumerate(bins):
            power = periodograms[segment, pool]
            mean = (power[0, 0].real + power[1, 1].real) / 2
            shift = ((a - e) * (power[0, 0].real - power[1, 1].real) / 4 + cross * power[0, 1].real) / radius
            for sign in (-1, 1):
                response = steady[pool, 0] * ((a + e) / 2 + sign * radius)
                _add_mode(sums[j], response, sizes[pool], (mean + sign * shift) / noise[pool, 0])
            t_power[pool] += power[2, 2].real
    for pool, j in enumerate(bins):
        _add_mode(sums[j], steady[pool, 2], sizes[pool] * len(periodograms), t_power[pool] / noise[pool, 2])
