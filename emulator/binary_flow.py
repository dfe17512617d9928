"""The law of one resolved binary, given the parameters and its bin's count and foreground.

A binary has three coordinates: its place u in the bin, its power t = ln(M_c^(10/3) / d²) as its amplitude
gives it, and its chirp c = ln M_c^(10/3) as its frequency derivative gives it. Then v = t - c = -2 ln d, and

    r(u, t, c) ∝ (1 + k (2u - 1)) · Σ_ab W_ab N(c | m_a, s_a) N(v | m_b, s_b) · (1 - α e^(-β (t - t₀)))

above the cut t₀, the least power that passes against the noise and the foreground. Each term is an affine
flow, so the cut's normalisation has a closed form. The last factor thins the binaries just above the cut,
each of which must also pass against the fainter resolved ones.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import derivative_error
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints

from .bin_flow import HALF_LOG_TWO_PI, soft_clip

CHIRPS = 4
DISTANCES = 10
_SIZES = 2, 3, CHIRPS, CHIRPS, CHIRPS, DISTANCES, DISTANCES, DISTANCES, CHIRPS * DISTANCES
N_COEFFICIENTS = sum(_SIZES)
_SOFT_CHIRP = 0.003
"""In M☉^(5/3). Below this c is linear in ḟ, so that ḟ may be zero or negative."""
_NOISY_SNR = 2.5
"""With errors, c is linear in ḟ within the error of a binary of this SNR."""
_WIDTH_CLIP = 6.0
_MOST_THINNING = 0.98
_MILLS = 10.0
_TINY = 1e-30
_LEAST_LOG_MASS = -10.0


class Coordinates:
    """Between rows of (A, f, ḟ) and rows of (u, t, c). A missing ḟ or c is NaN.

    With `errors`, c is also linear in ḟ within a few errors of 0, where noise would otherwise fill decades.
    """

    def __init__(self, problem: Problem, errors: bool = False) -> None:
        self._grid = problem.grid
        self._noise = errors * float(derivative_error(np.array(_NOISY_SNR), problem.detector.duration))
        self._log_unit = np.log(
            self._scale(self._grid.centres) / (2 * waveform.unit_derivative(self._grid.centres))
        )
        strain = waveform.STRAIN_UNIT / waveform.separation(1.0, problem.grid.centres)
        self._amplitude = strain / waveform.STRAIN_PER_AMPLITUDE
        self._psd = strain**2 * problem.psd_per_strain_squared

    def cut(self, least_psd: Floats, bins: Ints) -> Floats:
        """t₀, from the least PSD that a resolved binary may add to its bin."""
        return np.log(least_psd / self._psd[bins])

    def forward(self, rows: Floats, bins: Ints) -> Floats:
        amplitude, frequency, derivative = np.moveaxis(rows, -1, 0)
        place = ((frequency - self._grid.edges[bins]) / self._grid.bin_width).clip(0, 1)
        chirp = 2 * (np.arcsinh(derivative / self._scale(frequency)) + self._log_unit[bins])
        return np.stack([place, 2 * np.log(amplitude / self._amplitude[bins]), chirp], axis=-1)

    def inverse(self, rows: Floats, bins: Ints) -> Floats:
        place, power, chirp = np.moveaxis(rows, -1, 0)
        frequency = self._grid.edges[bins] + self._grid.bin_width * place.clip(1e-9, 1 - 1e-9)
        derivative = self._scale(frequency) * np.sinh(chirp / 2 - self._log_unit[bins])
        return np.stack([self._amplitude[bins] * np.exp(power / 2), frequency, derivative], axis=-1)

    def log_jacobian(self, rows: Floats) -> Floats:
        """ln |∂(u, t, c) / ∂(A, f, ḟ)|, or the same without c and ḟ."""
        amplitude, frequency, derivative = np.moveaxis(rows, -1, 0)
        of_chirp = np.log(2 / np.hypot(derivative, self._scale(frequency)))
        return np.log(2 / (amplitude * self._grid.bin_width)) + np.nan_to_num(of_chirp)

    def _scale(self, frequency: Floats) -> Floats:
        return np.hypot(2 * _SOFT_CHIRP * waveform.unit_derivative(frequency), self._noise)


class BinaryFlow:
    """The law that `coefficients`, (..., N_COEFFICIENTS), describe for bins with `count` binaries, (...).

    Binaries and cuts have one more axis, (..., n).
    """

    def __init__(self, coefficients: Tensor, count: Tensor) -> None:
        shared, scalars, c_logit, c_mean, c_width, v_logit, v_mean, v_width, pairs = coefficients.split(
            _SIZES, -1
        )
        self._tilt = torch.tanh(scalars[..., :1])
        self._depth = _MOST_THINNING * scalars[..., 1:2].sigmoid()
        self._rate = (count[..., None] + 1) * soft_clip(scalars[..., 2:], _WIDTH_CLIP).exp()
        # The chirps share a location and a scale, which the parameters move by many widths.
        self._chirp = (
            shared[..., :1] + soft_clip(shared[..., 1:], _WIDTH_CLIP).exp() * c_mean,
            soft_clip(shared[..., 1:] + c_width, _WIDTH_CLIP),
        )
        self._distance = v_mean, soft_clip(v_width, _WIDTH_CLIP)
        self._log_weights = (_pair_sums(c_logit, v_logit) + pairs).log_softmax(-1)
        self._weights = self._log_weights.exp()
        self._mean = _pair_sums(self._chirp[0], v_mean)
        self._width = _pair_sums((2 * self._chirp[1]).exp(), (2 * self._distance[1]).exp()).sqrt()

    def log_prob(self, binaries: Tensor, cut: Tensor, chirps: bool) -> Tensor:
        """ln r for rows of (u, t, c) at or above `cut`. Without `chirps`, c is integrated out."""
        return (
            self.log_uncut(binaries, chirps)
            + self.thinning(binaries[..., 1] - cut).log()
            - self.log_norm(cut)
        )

    def training_score(self, binaries: Tensor, cut: Tensor, chirps: bool) -> Tensor:
        """`log_prob`, less a penalty where hardly any mass lies above the cut.

        There the floors that keep single precision from underflowing would pass for density, and the
        optimiser would learn to collect it.
        """
        log_norm = self.log_norm(cut)
        log_prob = self.log_uncut(binaries, chirps) + self.thinning(binaries[..., 1] - cut).log() - log_norm
        return log_prob - 2 * (_LEAST_LOG_MASS - log_norm).relu()

    def log_uncut(self, binaries: Tensor, chirps: bool) -> Tensor:
        """The part of ln r that does not depend on the foreground."""
        place, power, chirp = binaries.unbind(-1)
        of_place = torch.log1p(self._tilt * (2 * place - 1))
        if not chirps:
            pairs, top = _normal_densities(power, self._mean, self._width.log())
            return of_place + top + ((self._weights[..., None] * pairs).sum(-2) + _TINY).log()
        (first, first_top) = _normal_densities(chirp, *self._chirp)
        (second, second_top) = _normal_densities(power - chirp, *self._distance)
        total = (first * (self._weights.unflatten(-1, (CHIRPS, DISTANCES)) @ second)).sum(-2)
        return of_place + first_top + second_top + (total + _TINY).log()

    def thinning(self, above_cut: Tensor) -> Tensor:
        return 1 - self._depth * (-self._rate * above_cut).clamp(-30, 0).exp()

    def log_norm(self, cut: Tensor) -> Tensor:
        """ln of the thinned mass above each cut."""
        z = (cut[..., None] - self._mean[..., None, :]) / self._width[..., None, :]
        steep = z + (self._rate * self._width)[..., None, :]
        # Far out, e^(x²/2) erfc(x/√2) falls as 1 / (x + 1/x), and its two factors would overflow.
        near = steep.clamp(max=_MILLS)
        far = steep.clamp(min=_MILLS)
        thinned = ((near - z) * (near + z) / 2).clamp(min=-30).exp() * _twice_tail(near)
        thinned = thinned * ((_MILLS + 1 / _MILLS) / (far + 1 / far)) * (z < _MILLS)
        mass = (_twice_tail(z) - self._depth[..., None] * thinned) @ self._weights[..., None]
        return (mass[..., 0] / 2 + _TINY).log()

    def draw(self, cut: Floats, rng: np.random.Generator) -> Floats:
        """One row of (u, t, c) for each of a flat batch of laws and cuts."""
        log_weights, mean, width, tilt, depth, rate, chirp_mean, chirp_log_width = (
            each.double().numpy()
            for each in (
                self._log_weights,
                self._mean,
                self._width,
                self._tilt,
                self._depth,
                self._rate,
                *self._chirp,
            )
        )
        log_tails = special.log_ndtr((mean - cut[:, None]) / width)
        rows = np.arange(len(cut))
        power = np.empty(len(cut))
        pair = np.empty(len(cut), int)
        left = rows
        while len(left):
            chosen = (log_weights[left] + log_tails[left] + rng.gumbel(size=mean[left].shape)).argmax(-1)
            z = -special.ndtri_exp(log_tails[left, chosen] - rng.exponential(size=len(left)))
            pair[left] = chosen
            power[left] = mean[left, chosen] + width[left, chosen] * z
            left = left[rng.random(len(left)) < depth[left, 0] * np.exp(-rate[left, 0] * (power - cut)[left])]

        variance = np.exp(2 * chirp_log_width[rows, pair // DISTANCES])
        share = variance / width[rows, pair] ** 2
        centre = chirp_mean[rows, pair // DISTANCES] + share * (power - mean[rows, pair])
        chirp = rng.normal(centre, np.sqrt(variance * (1 - share).clip(0)))
        uniform = rng.random(len(cut))
        tilt = tilt[:, 0]
        place = 2 * uniform / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * uniform))
        return np.stack([place, power, chirp], axis=-1)


def _pair_sums(of_chirps: Tensor, of_distances: Tensor) -> Tensor:
    return (of_chirps[..., :, None] + of_distances[..., None, :]).flatten(-2)


def _twice_tail(z: Tensor) -> Tensor:
    return torch.erfc(z.clamp(-_MILLS, _MILLS) * math.sqrt(0.5))


def _normal_densities(values: Tensor, mean: Tensor, log_width: Tensor) -> tuple[Tensor, Tensor]:
    """Each term's density over the largest, (..., terms, n), and the logarithm of the largest, (..., n)."""
    z = (values[..., None, :] - mean[..., None]) * (math.sqrt(0.5) * (-log_width).exp())[..., None]
    costs = torch.addcmul(log_width[..., None], z, z)
    least = costs.detach().amin(-2, keepdim=True)
    return (least - costs).clamp(min=-25).exp(), -least[..., 0, :] - HALF_LOG_TWO_PI


def initial_coefficients(power: Tensor, chirp: Tensor) -> tuple[Tensor, Tensor]:
    """An offset and a gain for the network's outputs, which spread the terms over a sample of binaries."""
    offset = torch.zeros(N_COEFFICIENTS)
    gain = torch.ones(N_COEFFICIENTS)
    shared, scalars, _, c_mean, c_width, _, v_mean, v_width, _ = offset.split(_SIZES)
    _, scalar_gain, _, c_gain, _, _, v_gain, _, pair_gain = gain.split(_SIZES)
    shared[0] = chirp.mean()
    shared[1] = math.log(max(float(chirp.std(correction=0)), 0.3) / 2)
    scalars[1] = -1
    c_mean[:] = torch.linspace(-1, 1, CHIRPS)
    c_width[:] = -0.3
    edges = (power - chirp).quantile(torch.linspace(0.01, 0.99, DISTANCES + 1))
    widths = edges.diff().clamp(min=0.05)
    v_mean[:] = edges[:-1] + widths / 2
    v_width[:] = widths.log()
    scalar_gain[0] = 0.1
    c_gain[:] = 0.3
    v_gain[:] = widths.clamp(max=1) / 2
    pair_gain[:] = 0.3
    return offset, gain
