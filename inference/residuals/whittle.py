"""The Whittle likelihood of short-time Fourier residuals in three TDI channels."""

from collections.abc import Mapping
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.constellation import LONG_WAVES, Orbit
from gbflow.simulator.populations.foreground_sky import ForegroundSky
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, finite_array
from gbflow.simulator.runtime.errors import (
    InputError,
    build,
    check_count,
    check_mapping,
    check_names,
    check_number,
    check_type,
)

from .modes import ModulatedResidual, PooledResidual, outer_sums

Noise = Mapping[str, float] | None
MAX_SAMPLES = 20_000_000
_POOL_WIDTH = 0.01
"""The population block pools frequencies within this in ln f."""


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
        times: In place of a response, the middle of each segment, in seconds. The methods then take a `sky`
            from `foreground_sky`, and a block uses its population's.
        orbit: With `times`, an `Orbit` or its fields.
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
        problem.detector._require_cartwheel("the Whittle likelihood")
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
        self._strain_psd = problem._strain_psd
        self.times = None if times is None else _checked_times(times, self.segment)
        self._orbit = build(Orbit, problem.detector.orbit if orbit is None else orbit, "orbit")
        if (response is not None and times is not None) or (orbit is not None and times is None):
            raise InputError("times take the place of a response, and an orbit needs times")

        cells = np.floor(np.log(frequency) / _POOL_WIDTH)
        self._starts = np.flatnonzero(np.append(True, (np.diff(self._bins) != 0) | (np.diff(cells) != 0)))
        self._sizes = np.diff(self._starts, append=len(frequency))
        self._pooled_noise = np.add.reduceat(self._noise_parts, self._starts, axis=1) / self._sizes[:, None]
        pooled = np.add.reduceat(self.response, self._starts, axis=-3) / self._sizes[:, None, None]
        self._pooled_response = (self._to_aet @ pooled @ self._to_aet.T).reshape(-1, *pooled.shape[-3:])

    def covariance(self, foreground: ArrayLike, noise: Noise = None, sky: ForegroundSky | None = None) -> Any:
        """C = C_n + C_GW, a one-sided PSD of the response's shape. With a `sky`, it has one for each time."""
        psd = finite_array(foreground, "foreground", "1/Hz")
        n_bins = self.problem.grid.n_bins
        if psd.shape not in ((), (n_bins,)) or (psd < 0).any():
            raise InputError(f"foreground must be {n_bins} numbers, one per bin, and none negative")
        point = self.problem.complete(check_noise(noise))
        squares = np.square([point[name] for name in NOISE_FACTORS])
        of_sky = (psd * self._strain_psd)[self._bins, None, None] * self.response
        isotropic = self._matrices(np.tensordot(squares, self._noise_parts, 1)) + of_sky
        if sky is None:
            return isotropic
        if self.times is None or check_type(sky, ForegroundSky, "sky").grid != self.problem.grid:
            raise InputError("a sky needs a Whittle likelihood with times, on the same grid")
        a, e, cross = (self._design @ sky.moments.T).swapaxes(0, 1)
        swing = np.einsum(
            "ia,iksj,kb->sjab", self._to_aet[:2], [[a - 1, cross], [cross, e - 1]], self._to_aet[:2]
        )
        covariance = swing[:, self._bins]
        covariance *= (self._to_aet[0] @ of_sky @ self._to_aet[0])[:, None, None]
        covariance += isotropic
        return covariance

    def log_likelihood(
        self,
        residual: ArrayLike,
        foreground: ArrayLike,
        noise: Noise = None,
        sky: ForegroundSky | None = None,
    ) -> float:
        """The density of the residual's real and imaginary parts."""
        samples = self._checked(residual)
        covariance = self.segment / 2 * self.covariance(foreground, noise, sky)
        root = np.linalg.cholesky(covariance)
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
        """A Gaussian residual, (segments, 3, frequencies). Times, or a response in time, set the segments."""
        root = np.linalg.cholesky(self.segment / 4 * self.covariance(foreground, noise, sky))
        most = MAX_SAMPLES // len(self.frequency)
        segments = self._segments[0] if self._segments else check_count(segments, "segments", 1, most)
        parts = np.random.default_rng(seed).standard_normal((2, segments, len(self.frequency), 3, 1))
        return np.ascontiguousarray((root @ (parts[0] + 1j * parts[1]))[..., 0].swapaxes(1, 2))

    @property
    def _segments(self) -> tuple[int, ...]:
        """Their number, if it is fixed."""
        return self.response.shape[:-3] if self.times is None else self.times.shape

    @cached_property
    def _design(self) -> Floats:
        assert self.times is not None
        return self._orbit._design(self.times, self.segment)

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
            "times": [] if self.times is None else [*astuple(self._orbit), *self.times.tolist()],
        }

    def _require_identity(self, saved: Mapping[str, Any]) -> None:
        for name, ours in self._identity().items():
            theirs = saved.get(name, [])
            is_alike = name != "channels" and np.shape(ours) == np.shape(theirs)
            if not (np.allclose(ours, theirs, rtol=1e-7, atol=0) if is_alike else ours == theirs):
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
        leading = self._segments or samples.shape[:-2][:1]
        wanted = (*leading, 3, len(self.frequency))
        if samples.dtype.kind != "c" or samples.shape != wanted or not samples.size:
            raise InputError(
                f"the residual must be complex and of shape {wanted}, not {samples.dtype} and {samples.shape}"
            )
        if self.times is not None and len(empty := np.flatnonzero(~samples[..., :8].any(axis=(1, 2)))):
            raise InputError(
                f"segment {empty[0]} of the residual is zero; leave a gap out of it and of the times"
            )
        return np.ascontiguousarray(samples, complex).reshape(-1, *wanted[-2:])

    def _pool(self, residual: ArrayLike, point: Hyperparameters | None = None) -> PooledResidual:
        """With times, the foreground's sky is fitted under the noise at `point`."""
        samples = self._checked(residual)
        times = len(self._pooled_response) if self.times is None else len(samples)
        edges = np.append(self._starts, len(self.frequency))
        sums = outer_sums(samples, edges, times, np.sqrt(2 / self.segment) * self._to_aet)
        _finite(abs(sums.sum()))
        bins = self._bins[self._starts]
        pools = bins, self._sizes * (len(samples) // times), sums, self._pooled_noise
        response = self._pooled_response * self._strain_psd[bins, None, None]
        if self.times is None:
            return PooledResidual(*pools, response)
        point = point or self.problem.complete()
        squares = np.square([point[name] for name in NOISE_FACTORS])
        n_long = np.count_nonzero(self.problem.detector.arm_phase(self.problem.grid.centres) < LONG_WAVES)
        return ModulatedResidual(*pools, response, self._design, squares, max(int(n_long), 1))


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


def _checked_times(values: ArrayLike, segment: float) -> Floats:
    times = finite_array(values, "times", "s").copy()
    if times.ndim != 1 or not len(times) or (np.diff(times) < segment * (1 - 1e-4)).any():
        raise InputError(f"times must list the segments' middles in seconds, at least {segment:g} s apart")
    return times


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
