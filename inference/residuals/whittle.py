"""The Whittle likelihood of a residual's short-time Fourier transforms in three TDI channels.

It is equation (W) of docs/global_fit.md.
"""

from collections.abc import Mapping
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator import ForegroundSky, InputError, Orbit, Problem
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.constellation import LONG_WAVES
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, finite_array
from gbflow.simulator.runtime.errors import (
    build,
    check_count,
    check_mapping,
    check_names,
    check_number,
    check_type,
)

from .modes import ModulatedResidual, PooledResidual, noise_squares, pooled_periodograms

Noise = Mapping[str, float] | None
MAX_SAMPLES = 20_000_000
_POOL_WIDTH = 0.01
"""A population block uses one covariance for the frequencies within this interval of ln f."""


class Whittle:
    """The Whittle likelihood of a residual, which is Gaussian instrument noise plus the foreground.

    It is ln L = -Σ [(2/T) r† C⁻¹ r + ln det(π T C / 2)], summed over time segments and frequencies, with
    C = C_n + C_GW. The residual r is the Fourier transform ∫ x(t) exp(-2πift) dt of each segment, where x(t)
    is the three TDI channels in fractional frequency.

    Args:
        frequency: The Fourier frequencies in Hz, (frequencies,). They must rise, and lie inside the grid.
        segment: The length T of a time segment, in seconds.
        problem: The problem whose grid, detector and convention to use. The default is `Problem()`.
        channels: "XYZ" or "AET".
        generation: The TDI generation, 1 or 2.
        response: C_GW per unit of the strain's PSD, in these channels. Its shape is (frequencies, 3, 3) or
            (segments, frequencies, 3, 3). The default is the response to an isotropic sky.
        times: The middle of each segment in seconds, (segments,). Give these instead of a response to include
            the annual modulation. The methods then accept a `sky`, and a block uses its population's.
        orbit: An `Orbit` or a mapping of its fields, for use with `times`. The default is the detector's.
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
        times: ArrayLike | None = None,
        orbit: Any = None,
    ) -> None:
        self.problem = problem = check_type(problem or Problem(), Problem, "problem")
        detector = problem.detector
        detector._require_cartwheel("the Whittle likelihood")
        self.segment = check_number(segment, "segment", 1.0, 1e10, "s")
        self.frequency = frequency = _checked_frequencies(frequency, self.segment, problem)
        self.channels = str(channels).upper()
        check_names([self.channels], ("XYZ", "AET"), "channels")
        self._to_aet = tdi.AET_FROM_XYZ if self.channels == "XYZ" else np.eye(3)
        self._bins = problem.grid.locate(frequency)

        self._generation = check_count(generation, "generation", 1, 2)
        factor = tdi.second_generation(detector, frequency)[:, None] if self._generation == 2 else 1.0
        self._noise_parts = tdi.noise_parts(detector, frequency) * factor
        if response is None:
            self.response = self._matrices(tdi.sky_response(detector, frequency) * factor)
        else:
            self.response = _checked_response(response, len(frequency))
        self._strain_psd = problem._strain_psd
        self.times = None if times is None else _checked_times(times, self.segment)
        self._orbit = build(Orbit, detector.orbit if orbit is None else orbit, "orbit")
        if (response is not None and times is not None) or (orbit is not None and times is None):
            raise InputError("times take the place of a response, and an orbit needs times")
        # The number of segments, as a shape that is empty if any number will do.
        self._segments = self.response.shape[:-3] if self.times is None else self.times.shape

        intervals = np.floor(np.log(frequency) / _POOL_WIDTH)
        self._starts = np.flatnonzero(np.append(True, (np.diff(self._bins) != 0) | (np.diff(intervals) != 0)))
        self._sizes = np.diff(self._starts, append=len(frequency))
        self._pooled_noise = np.add.reduceat(self._noise_parts, self._starts, axis=1) / self._sizes[:, None]
        pooled = np.add.reduceat(self.response, self._starts, axis=-3) / self._sizes[:, None, None]
        self._pooled_response = (self._to_aet @ pooled @ self._to_aet.T).reshape(-1, *pooled.shape[-3:])

    def covariance(self, foreground: ArrayLike, noise: Noise = None, sky: ForegroundSky | None = None) -> Any:
        """Compute the covariance of the instrument noise plus the foreground, C = C_n + C_GW.

        Args:
            foreground: The foreground S in 1/Hz, (bins,), or one value for all the bins.
            noise: The amplitudes `oms_noise` and `acceleration_noise` by name, if not the problem's.
            sky: The foreground's sky, from `foreground_sky`. It needs a likelihood that has `times`.

        Returns:
            The one-sided PSDs and cross-spectra of fractional frequency, in 1/Hz. They have the shape of
            `response` or, with a `sky`, the shape (segments, frequencies, 3, 3).
        """
        psd = finite_array(foreground, "foreground", "1/Hz")
        n_bins = self.problem.grid.n_bins
        if psd.shape not in ((), (n_bins,)) or (psd < 0).any():
            raise InputError(f"foreground must be {n_bins} numbers, one per bin, and none negative")
        squares = noise_squares(self.problem.complete(check_noise(noise)))
        of_foreground = (psd * self._strain_psd)[self._bins, None, None] * self.response
        steady = self._matrices(np.tensordot(squares, self._noise_parts, 1)) + of_foreground
        if sky is None:
            return steady
        if self.times is None or check_type(sky, ForegroundSky, "sky").grid != self.problem.grid:
            raise InputError("a sky needs a Whittle likelihood with times, on the same grid")
        # By equation (M), the sky adds the isotropic PSD of A times the pattern less the identity.
        a, e, cross = (self._design @ sky.moments.T).swapaxes(0, 1)
        to_ae = self._to_aet[:2]
        modulation = np.einsum("ia,iksj,kb->sjab", to_ae, [[a - 1, cross], [cross, e - 1]], to_ae)
        covariance = modulation[:, self._bins]
        covariance *= (to_ae[0] @ of_foreground @ to_ae[0])[:, None, None]
        covariance += steady
        return covariance

    def log_likelihood(
        self,
        residual: ArrayLike,
        foreground: ArrayLike,
        noise: Noise = None,
        sky: ForegroundSky | None = None,
    ) -> float:
        """Evaluate the likelihood at every frequency of every segment.

        Args:
            residual: The complex Fourier transforms in seconds, (segments, 3, frequencies). A single
                segment may have the shape (3, frequencies).
            foreground: The foreground S in 1/Hz, (bins,), or one value for all the bins.
            noise: The amplitudes `oms_noise` and `acceleration_noise` by name, if not the problem's.
            sky: The foreground's sky, from `foreground_sky`. It needs a likelihood that has `times`.

        Returns:
            The logarithm of the probability density of the residual's real and imaginary parts.
        """
        samples = self._checked(residual)
        root = np.linalg.cholesky(self.segment / 2 * self.covariance(foreground, noise, sky))
        white = np.linalg.inv(root) @ samples.swapaxes(1, 2)[..., None]
        log_variances = np.log(np.pi * np.abs(np.diagonal(root, axis1=-2, axis2=-1)) ** 2)
        return _finite(-float((np.abs(white[..., 0]) ** 2 + log_variances).sum()))

    def simulate(
        self,
        foreground: ArrayLike,
        noise: Noise = None,
        segments: int = 1,
        *,
        seed: Any = None,
        sky: ForegroundSky | None = None,
    ) -> Any:
        """Draw a Gaussian residual.

        Args:
            foreground: The foreground S in 1/Hz, (bins,), or one value for all the bins.
            noise: The amplitudes `oms_noise` and `acceleration_noise` by name, if not the problem's.
            segments: The number of time segments. It is ignored if `times` or the `response` fix that number.
            seed: Anything that `numpy.random.default_rng` accepts.
            sky: The foreground's sky, from `foreground_sky`. It needs a likelihood that has `times`.

        Returns:
            The complex Fourier transforms in seconds, (segments, 3, frequencies).
        """
        root = np.linalg.cholesky(self.segment / 4 * self.covariance(foreground, noise, sky))
        most = MAX_SAMPLES // len(self.frequency)
        segments = self._segments[0] if self._segments else check_count(segments, "segments", 1, most)
        rng = np.random.default_rng(seed)
        real, imaginary = rng.standard_normal((2, segments, len(self.frequency), 3, 1))
        return np.ascontiguousarray((root @ (real + 1j * imaginary))[..., 0].swapaxes(1, 2))

    @cached_property
    def _design(self) -> Floats:
        """The matrices that turn a sky's moments into each segment's pattern, (segments, 3, 15)."""
        return self._orbit._design(np.asarray(self.times), self.segment)

    def _identity(self) -> dict[str, Any]:
        """Return numbers that tell this likelihood from another, for a saved block.

        A digest of the arrays would not do, because it changes with the processor's rounding.
        """
        frequency, response = self.frequency, self.response
        weights = np.cos(np.arange(response.size, dtype=float) ** 1.5).reshape(response.shape)
        scale = np.abs(response).sum(axis=(-2, -1), keepdims=True) + 1e-300
        projection = (weights * ((response.real + response.imag) / scale)).sum() / np.sqrt(response.size)
        return {
            "channels": self.channels,
            "generation": self._generation,
            "segment": self.segment,
            "frequencies": [len(frequency), frequency[0], frequency[-1], frequency.mean()],
            "response": [response.size, np.log(scale).mean(), 1 + projection],
            "times": [] if self.times is None else [*astuple(self._orbit), *self.times.tolist()],
        }

    def _require_identity(self, saved: Mapping[str, Any]) -> None:
        """Refuse a block that was `saved` with the `_identity` of another likelihood."""
        for name, ours in self._identity().items():
            theirs = saved.get(name, [])
            is_numeric = name != "channels" and np.shape(ours) == np.shape(theirs)
            if not (np.allclose(ours, theirs, rtol=1e-7, atol=0) if is_numeric else ours == theirs):
                what = name if isinstance(ours, list) else f"{name}: {theirs} against {ours}"
                raise InputError(f"its saved Whittle likelihood differs from this one in its {what}")

    def _matrices(self, diagonals: Floats) -> Floats:
        """Convert the PSDs of A, E and T, (..., 3), to covariances in this likelihood's channels."""
        return self._to_aet.T * diagonals[..., None, :] @ self._to_aet

    def _checked(self, residual: ArrayLike) -> Any:
        """Validate a residual, and return it with the shape (segments, 3, frequencies)."""
        try:
            samples = np.asarray(residual)
        except ValueError:
            raise InputError("the residual's segments and channels must all have one length") from None
        wanted = (*(self._segments or samples.shape[:-2][:1]), 3, len(self.frequency))
        if samples.dtype.kind != "c" or samples.shape != wanted or not samples.size:
            found = f"{samples.dtype} and {samples.shape}"
            raise InputError(f"the residual must be complex and of shape {wanted}, not {found}")
        if self.times is not None and len(empty := np.flatnonzero(~samples[..., :8].any(axis=(1, 2)))):
            raise InputError(f"segment {empty[0]} of the residual is zero; leave out a gap and its time")
        return np.ascontiguousarray(samples, complex).reshape(-1, *wanted[-2:])

    def _pool(self, residual: ArrayLike, params: Hyperparameters | None = None) -> PooledResidual:
        """Compress a residual for a block. With `times`, its sky is fitted under the noise at `params`."""
        samples = self._checked(residual)
        n_times = len(self._pooled_response) if self.times is None else len(samples)
        edges = np.append(self._starts, len(self.frequency))
        sums = pooled_periodograms(samples, edges, n_times, np.sqrt(2 / self.segment) * self._to_aet)
        _finite(abs(sums.sum()))
        bins = self._bins[self._starts]
        response = self._pooled_response * self._strain_psd[bins, None, None]
        pools = bins, self._sizes * (len(samples) // n_times), sums, self._pooled_noise, response
        if self.times is None:
            return PooledResidual(*pools)
        squares = noise_squares(params or self.problem.complete())
        n_long = np.count_nonzero(self.problem.detector.arm_phase(self.problem.grid.centres) < LONG_WAVES)
        return ModulatedResidual(*pools, self._design, squares, max(int(n_long), 1))


def check_noise(noise: Noise) -> dict[str, float]:
    """Validate the noise amplitudes that a user gives, and return them as floats by name."""
    given = check_mapping({} if noise is None else noise, NOISE_FACTORS, "noise")
    return {name: check_number(value, name) for name, value in given.items()}


def _finite(value: float) -> float:
    """Return a sum over the residual, after checking it. That costs less than checking every sample."""
    if not np.isfinite(value):
        raise InputError("the residual holds values that are not finite")
    return value


def _checked_frequencies(values: ArrayLike, segment: float, problem: Problem) -> Floats:
    """Validate the frequencies, which must lie in the grid and be statistically independent."""
    frequency = finite_array(values, "frequency", "Hz").copy()
    if frequency.ndim != 1 or not 0 < len(frequency) <= MAX_SAMPLES:
        raise InputError(f"frequency must list from 1 to {MAX_SAMPLES:,} values, not shape {frequency.shape}")
    if len(outside := frequency[problem.grid.locate(frequency) < 0]):
        raise InputError(f"the frequency {outside[0]:g} Hz is outside the grid, {problem.grid}; cut the data")
    is_single_precision = (frequency.astype(np.float32) == frequency).all()
    rounding = 2 * np.finfo(np.float32).eps * frequency[1:] * is_single_precision
    if ((np.diff(frequency) + rounding) * segment < 1 - 1e-4).any() or (np.diff(frequency) <= 0).any():
        raise InputError(f"independent frequencies must rise by at least 1 / segment = {1 / segment:g} Hz")
    tdi.require_modelled(problem.detector, frequency[-1])
    return frequency


def _checked_times(values: ArrayLike, segment: float) -> Floats:
    """Validate the middles of the segments, which must not overlap."""
    times = finite_array(values, "times", "s").copy()
    if times.ndim != 1 or not len(times) or (np.diff(times) < segment * (1 - 1e-4)).any():
        raise InputError(f"times must list the segments' middles in seconds, at least {segment:g} s apart")
    return times


def _checked_response(values: ArrayLike, size: int) -> Any:
    """Validate a user's response at `size` frequencies. Each of its matrices must be a valid covariance."""
    response = np.array(values)
    if response.dtype.kind not in "fc" or response.ndim > 4 or response.shape[-3:] != (size, 3, 3):
        raise InputError(f"response must be numbers of shape (segments, {size}, 3, 3), not {response.shape}")
    response = response.astype(np.result_type(response, float))
    if not response.size or not np.isfinite(response).all():
        raise InputError("the response is empty, or holds values that are not finite")
    tolerance = 1e-6 * np.abs(response).max(axis=(-2, -1))[..., None]
    is_asymmetric = np.abs(response - response.swapaxes(-2, -1).conj()) > tolerance[..., None]
    if is_asymmetric.any() or (np.linalg.eigvalsh(response) < -tolerance).any():
        raise InputError("each matrix of the response must be Hermitian, with no negative eigenvalue")
    return response
