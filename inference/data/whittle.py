"""The Whittle likelihood of short-time Fourier residuals in three TDI channels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.simulator.physics import tdi
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints, finite_array
from gbflow.simulator.runtime.errors import (
    InputError,
    check_count,
    check_mapping,
    check_names,
    check_number,
    check_type,
)
from gbflow.simulator.split.kernels import kernel

Noise = Mapping[str, float] | None
MAX_SAMPLES = 20_000_000
_POOL_WIDTH, _GAIN_CELL, _LEAST_GAIN = 0.01, 0.02, 1e-12
"""The population block pools frequencies within this in ln f, and then modes within this in ln gain."""


class Whittle:
    """ln L = -Σ [(2/T) r† C⁻¹ r + ln det(π T C / 2)] over segments and frequencies, with C = C_n(η) + C_GW.

    A residual r is the Fourier transform, ∫ x(t) e^(-2πift) dt, of each segment of fractional frequency.
    It is complex, of shape (segments, 3, frequencies) or (3, frequencies). A foreground is gbflow's S per
    bin, in 1/Hz. Noise maps `oms_noise` and `acceleration_noise` to factors, each the problem's if left out.

    Args:
        frequency: Rising frequencies in Hz, all inside the problem's grid.
        segment: The length T of a segment, in seconds.
        problem: The grid, the detector and the convention.
        channels: "XYZ" or "AET".
        generation: Of the TDI, 1 or 2.
        response: C_GW per unit strain PSD, in these channels: (segments, frequencies, 3, 3), or without the
            first axis. The default is an isotropic sky's.
    """

    def __init__(
        self,
        frequency: ArrayLike,
        segment: float,
        problem: Problem | None = None,
        *,
        channels: str = "AET",
        generation: int = 1,
        response: ArrayLike | None = None,
    ) -> None:
        self.problem = problem = check_type(problem or Problem(), Problem, "problem")
        self.segment = check_number(segment, "segment", 1.0, 1e10, "s")
        self.frequency = frequency = _checked_frequencies(frequency, self.segment, problem)
        self.channels = str(channels).upper()
        check_names([self.channels], ("XYZ", "AET"), "channels")
        self._to_aet = tdi.AET_FROM_XYZ if self.channels == "XYZ" else np.eye(3)
        self._bins = problem.grid.locate(frequency)

        self._generation = check_count(generation, "generation", 1, 2)
        is_second = self._generation == 2
        factor = tdi.second_generation(problem.detector, frequency)[:, None] if is_second else 1.0
        self._noise_parts = tdi.noise_parts(problem.detector, frequency) * factor
        self.response = (
            self._matrices(tdi.sky_response(problem.detector, frequency) * factor)
            if response is None
            else _checked_response(response, len(frequency))
        )
        # S = κ Σ h² R / Δf, and a binary's mean squared strain is h² / 2.
        self._strain_psd = 0.5 / (problem.psd_per_strain_squared * problem.grid.bin_width)

        cells = np.floor(np.log(frequency) / _POOL_WIDTH)
        self._starts = np.flatnonzero(np.append(True, (np.diff(self._bins) != 0) | (np.diff(cells) != 0)))
        self._sizes = np.diff(self._starts, append=len(frequency))
        self._pooled_noise = np.add.reduceat(self._noise_parts, self._starts, axis=1) / self._sizes[:, None]
        pooled = np.add.reduceat(self.response, self._starts, axis=-3) / self._sizes[:, None, None]
        self._pooled_response = (self._to_aet @ pooled @ self._to_aet.T).reshape(-1, *pooled.shape[-3:])

    def covariance(self, foreground: ArrayLike, noise: Noise = None) -> Any:
        """C = C_n + C_GW, a one-sided PSD of the response's shape."""
        psd = finite_array(foreground, "foreground", "1/Hz")
        n_bins = self.problem.grid.n_bins
        if psd.shape not in ((), (n_bins,)) or (psd < 0).any():
            raise InputError(f"foreground must be {n_bins} numbers, one per bin, and none negative")
        point = self.problem.complete(check_noise(noise))
        squares = np.square([point[name] for name in NOISE_FACTORS])
        of_sky = (psd * self._strain_psd)[self._bins, None, None] * self.response
        return self._matrices(np.tensordot(squares, self._noise_parts, 1)) + of_sky

    def log_likelihood(self, residual: ArrayLike, foreground: ArrayLike, noise: Noise = None) -> float:
        """The density of the residual's real and imaginary parts."""
        samples = self._checked(residual)
        covariance = self.segment / 2 * self.covariance(foreground, noise)
        root = np.linalg.cholesky(covariance)
        white = np.linalg.inv(root) @ samples.swapaxes(1, 2)[..., None]
        log_variances = np.log(np.pi * np.abs(np.diagonal(root, axis1=-2, axis2=-1)) ** 2)
        return _finite(-float((np.abs(white[..., 0]) ** 2 + log_variances).sum()))

    def simulate(
        self, foreground: ArrayLike, noise: Noise = None, segments: int = 1, *, seed: Any = None
    ) -> Any:
        """A Gaussian residual, (segments, 3, frequencies). A response in time sets the segments itself."""
        root = np.linalg.cholesky(self.segment / 4 * self.covariance(foreground, noise))
        most = MAX_SAMPLES // len(self.frequency)
        segments = len(root) if root.ndim == 4 else check_count(segments, "segments", 1, most)
        parts = np.random.default_rng(seed).standard_normal((2, segments, len(self.frequency), 3, 1))
        return np.ascontiguousarray((root @ (parts[0] + 1j * parts[1]))[..., 0].swapaxes(1, 2))

    def _identity(self) -> dict[str, Any]:
        """Numbers that tell it from another. A digest would change with the processor's rounding."""
        weights = np.cos(np.arange(self.response.size, dtype=float) ** 1.5).reshape(self.response.shape)
        scale = np.abs(self.response).sum(axis=(-2, -1), keepdims=True) + 1e-300
        shapes = (self.response.real + self.response.imag) / scale
        return {
            "channels": self.channels,
            "generation": self._generation,
            "segment": self.segment,
            "frequencies": [
                len(self.frequency),
                self.frequency[0],
                self.frequency[-1],
                self.frequency.mean(),
            ],
            "response": [
                self.response.size,
                np.log(scale).mean(),
                1 + (weights * shapes).sum() / np.sqrt(weights.size),
            ],
        }

    def _require_identity(self, saved: Mapping[str, Any]) -> None:
        for name, ours in self._identity().items():
            theirs = saved[name]
            if not (ours == theirs if name == "channels" else np.allclose(ours, theirs, rtol=1e-7, atol=0)):
                values = "" if isinstance(ours, list) else f": {theirs} against {ours}"
                raise InputError(
                    f"it was saved with a Whittle likelihood that differs from this one in its {name}{values}"
                )

    def _matrices(self, diagonals: Floats) -> Floats:
        """From A, E and T's PSDs to matrices in these channels."""
        return self._to_aet.T * diagonals[..., None, :] @ self._to_aet

    def _checked(self, residual: ArrayLike) -> Any:
        try:
            samples = np.asarray(residual)
        except ValueError:
            raise InputError("the residual's segments and channels must all have one length") from None
        leading = self.response.shape[:-3] or samples.shape[:-2][:1]
        wanted = (*leading, 3, len(self.frequency))
        if samples.dtype.kind != "c" or samples.shape != wanted or not samples.size:
            raise InputError(
                f"the residual must be complex and of shape {wanted}, not {samples.dtype} and {samples.shape}"
            )
        return np.ascontiguousarray(samples, complex).reshape(-1, *wanted[-2:])

    def _pool(self, residual: ArrayLike) -> "PooledResidual":
        samples = self._checked(residual)
        responses = len(self._pooled_response)
        sums = _outer_sums(samples, np.append(self._starts, len(self.frequency)), responses)
        _finite(np.abs(sums).sum())
        bins = self._bins[self._starts]
        return PooledResidual(
            bins,
            self._sizes * (len(samples) // responses),
            2 / self.segment * self._to_aet @ sums @ self._to_aet.T,
            self._pooled_noise,
            self._pooled_response * self._strain_psd[bins, None, None],
        )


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

    def modes(self, squares: Floats, noise_psd: Floats) -> tuple[float, Ints, Floats]:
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
def _outer_sums(samples: Any, edges: Ints, times: int) -> Any:
    """Σ r r† over each pool's frequencies, and over all segments if `times` is 1: for equation (W)
    of docs/global_fit.md.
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
            entries = (aa + 0j, ab, ac, np.conj(ab), bb + 0j, bc, np.conj(ac), np.conj(bc), cc + 0j)
            for k in range(9):
                sums[segment % times, pool, k // 3, k % 3] += entries[k]
    return sums


def check_noise(noise: Noise) -> dict[str, float]:
    given = check_mapping({} if noise is None else noise, NOISE_FACTORS, "noise")
    return {name: check_number(value, name) for name, value in given.items()}


def _finite(value: float) -> float:
    if not np.isfinite(value):
        raise InputError("the residual holds values that are not finite")
    return value


def _checked_frequencies(values: ArrayLike, segment: float, problem: Problem) -> Floats:
    frequency = finite_array(values, "frequency", "Hz").copy()
    if frequency.ndim != 1 or not 0 < len(frequency) <= MAX_SAMPLES:
        raise InputError(f"frequency must list from 1 to {MAX_SAMPLES:,} values, not shape {frequency.shape}")
    if len(outside := frequency[problem.grid.locate(frequency) < 0]):
        raise InputError(
            f"the frequency {outside[0]:g} Hz is outside the grid, {problem.grid}; cut the data to it"
        )
    rounding = (
        2 * np.finfo(np.float32).eps * frequency[1:] * (frequency.astype(np.float32) == frequency).all()
    )
    if ((np.diff(frequency) + rounding) * segment < 1 - 1e-4).any() or (np.diff(frequency) <= 0).any():
        raise InputError(
            f"the frequencies must rise by at least 1 / segment = {1 / segment:g} Hz, to be independent"
        )
    if problem.detector.arm_phase(frequency[-1]) > tdi.HIGHEST_ARM_PHASE:
        raise InputError(
            f"the TDI model ends where 2πfL/c is {tdi.HIGHEST_ARM_PHASE}, below {frequency[-1]:g} Hz"
        )
    return frequency


def _checked_response(values: ArrayLike, n_frequencies: int) -> Any:
    response = np.array(values)
    if response.dtype.kind not in "fc" or response.ndim > 4 or response.shape[-3:] != (n_frequencies, 3, 3):
        raise InputError(
            f"the response must be numbers of shape (segments, {n_frequencies}, 3, 3), not {response.shape}"
        )
    response = response.astype(np.result_type(response, float))
    if not response.size or not np.isfinite(response).all():
        raise InputError("the response is empty, or holds values that are not finite")
    slack = 1e-6 * np.abs(response).max(axis=(-2, -1))[..., None]
    lopsided = np.abs(response - response.swapaxes(-2, -1).conj()) > slack[..., None]
    if lopsided.any() or (np.linalg.eigvalsh(response) < -slack).any():
        raise InputError("each matrix of the response must be Hermitian, with no negative eigenvalue")
    return response
