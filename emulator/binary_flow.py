"""The distribution of one resolved binary, given the hyperparameters and its bin's count and foreground.

A binary's observables (A, f, ḟ) are mapped to three coordinates:

- u is its frequency's position within the bin, from 0 to 1.
- t = ln(M_c^(10/3) / d²) follows from its amplitude, with M_c in M☉ and d in kpc.
- c = ln M_c^(10/3) follows from its frequency derivative.

Then v = t - c = -2 ln d, and the density is a mixture of normal terms in c and in v::

    r(u, t, c) ∝ (1 + k (2u - 1)) · Σ_ab W_ab N(c | m_a, s_a) N(v | m_b, s_b) · (1 - α e^(-β (t - t₀)))

It is zero below the cut t₀, the faintest signal that is detected against the noise and the foreground.
The terms are normal, so the normalisation above the cut has a closed form. The last factor thins out the
binaries just above the cut, because each must also be detected against the fainter resolved ones.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gbflow.simulator import Problem, waveform
from gbflow.simulator.detectors.errors import derivative_error
from gbflow.simulator.runtime.arrays import Floats, Ints

from .bin_flow import HALF_LOG_TWO_PI, WIDTH_CLIP, soft_clip

N_MASS_TERMS = 4
N_DISTANCE_TERMS = 10
_SIZES = 2, 3, *[N_MASS_TERMS] * 3, *[N_DISTANCE_TERMS] * 3, N_MASS_TERMS * N_DISTANCE_TERMS
"""The layout of the coefficients: a location and a log-scale that all terms in c share; the unconstrained
k, α and β; the logits, means and log-widths of the terms in c; the same in v; and a logit for each pair."""
N_COEFFICIENTS = sum(_SIZES)
_LINEAR_BELOW = 0.003
"""The M_c^(5/3), in M☉^(5/3), below which c is linear in ḟ, so that ḟ may be zero or negative."""
_NOISY_SNR = 2.5
"""For a catalogue with errors, c is linear in ḟ within the error of a binary of this SNR."""
_MAX_THINNING = 0.98
"""The upper limit of α."""
_FAR_TAIL = 10.0
"""The number of standard deviations beyond which a normal tail takes its asymptotic form."""
_TINY = 1e-30
_LEAST_LOG_MASS = -10.0
"""Training is penalised where the logarithm of the probability above the cut falls below this."""


class Coordinates:
    """Converts between rows of (A, f, ḟ), with f in Hz and ḟ in Hz/s, and rows of (u, t, c).

    A missing ḟ or c is NaN. The argument `bins` of each method gives every row's frequency bin.

    Args:
        problem: The problem, for its grid and its detector.
        errors: Whether the values have measurement errors. If so, c is linear in ḟ within a few errors of
            ḟ = 0, where the noise would otherwise spread its logarithm over decades.
    """

    def __init__(self, problem: Problem, errors: bool = False) -> None:
        self._grid = problem.grid
        self._fdot_error = errors * float(derivative_error(np.array(_NOISY_SNR), problem.detector.duration))
        centres = problem.grid.centres
        self._log_unit = np.log(self._fdot_scale(centres) / (2 * waveform.unit_derivative(centres)))
        # The strain, amplitude and PSD of a binary with t = 0, which is 1 M☉ in chirp mass at 1 kpc.
        strain = waveform.STRAIN_UNIT / waveform.separation(1.0, centres)
        self._amplitude = strain / waveform.STRAIN_PER_AMPLITUDE
        self._psd = strain**2 * problem.psd_per_strain_squared

    def cut(self, least_psd: Floats, bins: Ints) -> Floats:
        """Return the cut t₀, given the least PSD, in 1/Hz, that a resolved binary may add to its bin."""
        return np.log(least_psd / self._psd[bins])

    def forward(self, rows: Floats, bins: Ints) -> Floats:
        """Return rows of (u, t, c), (..., 3), for rows of (A, f, ḟ)."""
        amplitude, frequency, fdot = np.moveaxis(rows, -1, 0)
        u = ((frequency - self._grid.edges[bins]) / self._grid.bin_width).clip(0, 1)
        c = 2 * (np.arcsinh(fdot / self._fdot_scale(frequency)) + self._log_unit[bins])
        return np.stack([u, 2 * np.log(amplitude / self._amplitude[bins]), c], axis=-1)

    def inverse(self, rows: Floats, bins: Ints) -> Floats:
        """Return rows of (A, f, ḟ), (..., 3), for rows of (u, t, c)."""
        u, t, c = np.moveaxis(rows, -1, 0)
        frequency = self._grid.edges[bins] + self._grid.bin_width * u.clip(1e-9, 1 - 1e-9)
        fdot = self._fdot_scale(frequency) * np.sinh(c / 2 - self._log_unit[bins])
        return np.stack([self._amplitude[bins] * np.exp(t / 2), frequency, fdot], axis=-1)

    def log_jacobian(self, rows: Floats) -> Floats:
        """Return ln det ∂(u, t, c) / ∂(A, f, ḟ) for rows of (A, f, ḟ), without c and ḟ where ḟ is NaN."""
        amplitude, frequency, fdot = np.moveaxis(rows, -1, 0)
        of_fdot = np.log(2 / np.hypot(fdot, self._fdot_scale(frequency)))
        return np.log(2 / (amplitude * self._grid.bin_width)) + np.nan_to_num(of_fdot)

    def _fdot_scale(self, frequency: Floats) -> Floats:
        """Return the ḟ, in Hz/s, at which c changes from linear in ḟ to logarithmic."""
        return np.hypot(2 * _LINEAR_BELOW * waveform.unit_derivative(frequency), self._fdot_error)


class BinaryFlow:
    """A batch of the distributions r(u, t, c). Its methods take n binaries or cuts for each, (..., n).

    Args:
        coefficients: The network's output, (..., N_COEFFICIENTS).
        count: The number of resolved binaries in each one's bin, (...).
    """

    def __init__(self, coefficients: Tensor, count: Tensor) -> None:
        shared, scalars, c_logit, c_mean, c_width, v_logit, v_mean, v_width, pairs = coefficients.split(
            _SIZES, -1
        )
        self._slope = torch.tanh(scalars[..., :1])  # k
        self._depth = _MAX_THINNING * scalars[..., 1:2].sigmoid()  # α
        self._rate = (count[..., None] + 1) * soft_clip(scalars[..., 2:], WIDTH_CLIP).exp()  # β
        # The terms in c share a location and a scale, because the hyperparameters move them by many widths.
        self._c_mean = shared[..., :1] + soft_clip(shared[..., 1:], WIDTH_CLIP).exp() * c_mean
        self._c_log_width = soft_clip(shared[..., 1:] + c_width, WIDTH_CLIP)
        self._v_mean, self._v_log_width = v_mean, soft_clip(v_width, WIDTH_CLIP)
        self._log_weights = (_pair_sums(c_logit, v_logit) + pairs).log_softmax(-1)
        self._weights = self._log_weights.exp()
        # Each pair of terms is a normal distribution in t = c + v.
        self._mean = _pair_sums(self._c_mean, v_mean)
        self._width = _pair_sums((2 * self._c_log_width).exp(), (2 * self._v_log_width).exp()).sqrt()

    def log_prob(self, binaries: Tensor, cut: Tensor, with_fdot: bool, for_training: bool = False) -> Tensor:
        """Return ln r, (..., n), for rows of (u, t, c) at or above `cut`.

        Without `with_fdot`, c is integrated out. With `for_training`, a penalty is subtracted where hardly
        any probability lies above the cut. There the floors that prevent underflow in single precision
        would count as density, and the optimiser would learn to exploit them.
        """
        log_norm = self.log_norm(cut)
        log_thinning = self.thinning(binaries[..., 1] - cut).log()
        log_prob = self.log_uncut(binaries, with_fdot) + log_thinning - log_norm
        return log_prob - 2 * (_LEAST_LOG_MASS - log_norm).relu() if for_training else log_prob

    def log_uncut(self, binaries: Tensor, with_fdot: bool) -> Tensor:
        """Return ln r without its thinning and normalisation, which depend on the foreground: (..., n)."""
        u, t, c = binaries.unbind(-1)
        log_in_u = torch.log1p(self._slope * (2 * u - 1))
        if not with_fdot:
            pairs, top = _normal_densities(t, self._mean, self._width.log())
            return log_in_u + top + ((self._weights[..., None] * pairs).sum(-2) + _TINY).log()
        in_c, c_top = _normal_densities(c, self._c_mean, self._c_log_width)
        in_v, v_top = _normal_densities(t - c, self._v_mean, self._v_log_width)
        total = (in_c * (self._weights.unflatten(-1, (N_MASS_TERMS, N_DISTANCE_TERMS)) @ in_v)).sum(-2)
        return log_in_u + c_top + v_top + (total + _TINY).log()

    def thinning(self, above_cut: Tensor) -> Tensor:
        """Return the factor 1 - α e^(-β (t - t₀)), given t - t₀ of shape (..., n)."""
        return 1 - self._depth * self._decay(above_cut)

    def joint_thinning(self, above_cut: Tensor, drops: Tensor) -> Tensor:
        """Return the product of those n factors, if t₀ is lowered by each of k `drops`: (..., k)."""
        lost = self._depth * self._decay(above_cut)
        return torch.addcmul(lost.new_ones(()), lost[..., None], -self._decay(drops)[..., None, :]).prod(-2)

    def _decay(self, above_cut: Tensor) -> Tensor:
        return (-self._rate * above_cut).clamp(-30, 0).exp()

    def log_norm(self, cut: Tensor) -> Tensor:
        """Return the logarithm of the thinned density's integral above each cut, (..., n)."""
        z = (cut[..., None] - self._mean[..., None, :]) / self._width[..., None, :]
        shifted = z + (self._rate * self._width)[..., None, :]
        # Far out, e^(x²/2) erfc(x/√2) falls as 1 / (x + 1/x), and its two factors would overflow.
        near = shifted.clamp(max=_FAR_TAIL)
        far = shifted.clamp(min=_FAR_TAIL)
        thinned = ((near - z) * (near + z) / 2).clamp(min=-30).exp() * _twice_tail(near)
        thinned = thinned * ((_FAR_TAIL + 1 / _FAR_TAIL) / (far + 1 / far)) * (z < _FAR_TAIL)
        mass = (_twice_tail(z) - self._depth[..., None] * thinned) @ self._weights[..., None]
        return (mass[..., 0] / 2 + _TINY).log()

    def draw(self, cut: Floats, rng: np.random.Generator) -> Floats:
        """Draw one row of (u, t, c) from each distribution of a 1-D batch, above its cut: (batch, 3)."""
        log_weights, mean, width = _doubles(self._log_weights, self._mean, self._width)
        slope, depth, rate = _doubles(self._slope[:, 0], self._depth[:, 0], self._rate[:, 0])
        c_mean, c_log_width = _doubles(self._c_mean, self._c_log_width)

        # Choose a pair of terms and draw t from its tail above the cut. Thinning is a rejection step.
        log_tails = special.log_ndtr((mean - cut[:, None]) / width)
        rows = left = np.arange(len(cut))
        t = np.empty(len(cut))
        pair = np.empty(len(cut), int)
        while len(left):
            chosen = (log_weights[left] + log_tails[left] + rng.gumbel(size=mean[left].shape)).argmax(-1)
            z = -special.ndtri_exp(log_tails[left, chosen] - rng.exponential(size=len(left)))
            pair[left] = chosen
            t[left] = mean[left, chosen] + width[left, chosen] * z
            left = left[rng.random(len(left)) < depth[left] * np.exp(-rate[left] * (t - cut)[left])]

        # Given t and the pair, c is normal.
        variance = np.exp(2 * c_log_width[rows, pair // N_DISTANCE_TERMS])
        fraction = variance / width[rows, pair] ** 2
        centre = c_mean[rows, pair // N_DISTANCE_TERMS] + fraction * (t - mean[rows, pair])
        c = rng.normal(centre, np.sqrt(variance * (1 - fraction).clip(0)))

        # Invert the CDF of the linear density in u.
        uniform = rng.random(len(cut))
        u = 2 * uniform / (1 - slope + np.sqrt((1 - slope) ** 2 + 4 * slope * uniform))
        return np.stack([u, t, c], axis=-1)


def _doubles(*tensors: Tensor) -> list[Floats]:
    return [tensor.double().numpy() for tensor in tensors]


def _pair_sums(in_c: Tensor, in_v: Tensor) -> Tensor:
    """Return the sum for every pair of a term in c and a term in v, (..., pairs)."""
    return (in_c[..., :, None] + in_v[..., None, :]).flatten(-2)


def _twice_tail(z: Tensor) -> Tensor:
    """Return twice the probability that a standard normal variable exceeds `z`."""
    return torch.erfc(z.clamp(-_FAR_TAIL, _FAR_TAIL) * math.sqrt(0.5))


def _normal_densities(values: Tensor, mean: Tensor, log_width: Tensor) -> tuple[Tensor, Tensor]:
    """Return each term's density divided by the largest, (..., terms, n), and ln of the largest, (..., n)."""
    z = (values[..., None, :] - mean[..., None]) * (math.sqrt(0.5) * (-log_width).exp())[..., None]
    costs = torch.addcmul(log_width[..., None], z, z)
    least = costs.detach().amin(-2, keepdim=True)
    return (least - costs).clamp(min=-25).exp(), -least[..., 0, :] - HALF_LOG_TWO_PI


def initial_coefficients(t: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Return an offset and a factor for the network's outputs, each (N_COEFFICIENTS,).

    They spread the mixture's terms over a sample of binaries with the coordinates `t` and `c`.
    """
    offset = torch.zeros(N_COEFFICIENTS)
    factor = torch.ones(N_COEFFICIENTS)
    shared, scalars, _, c_mean, c_width, _, v_mean, v_width, _ = offset.split(_SIZES)
    _, scalar_factor, _, c_factor, _, _, v_factor, _, pair_factor = factor.split(_SIZES)
    shared[0] = c.mean()
    shared[1] = math.log(max(float(c.std(correction=0)), 0.3) / 2)
    scalars[1] = -1
    c_mean[:] = torch.linspace(-1, 1, N_MASS_TERMS)
    c_width[:] = -0.3
    edges = (t - c).quantile(torch.linspace(0.01, 0.99, N_DISTANCE_TERMS + 1))
    widths = edges.diff().clamp(min=0.05)
    v_mean[:] = edges[:-1] + widths / 2
    v_width[:] = widths.log()
    scalar_factor[0] = 0.1
    c_factor[:] = 0.3
    v_factor[:] = widths.clamp(max=1) / 2
    pair_factor[:] = 0.3
    return offset, factor
