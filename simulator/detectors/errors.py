"""The columns of a catalogue with errors, and the errors with which a detector measures a binary.

See docs/measured.md for the columns, and docs/detectors.md for the errors.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from .. import waveform
from ..physics import sky
from ..runtime.arrays import Binaries, Floats
from .constellation import YEAR

SIGNAL = "frequency", "strain", "strain_error"
"""The columns that every catalogue with errors has."""
FDOT = "frequency_derivative", "frequency_derivative_error"
POSITION = *sky.SKY, "sky_error"
ELLIPSE = "sky_error_minor", "sky_error_angle"
"""With these, `sky_error` is an ellipse's major axis, at that angle from ecliptic east towards north."""
ABS_COS_INCLINATION = "abs_cos_inclination", "abs_cos_inclination_error"
"""A normal likelihood of |cos ι|, whose centre may lie outside [0, 1]."""
SAMPLES = ("effective_samples",)
OPTIONAL = FDOT, POSITION, ELLIPSE, ABS_COS_INCLINATION, SAMPLES
"""A table has all the columns of a group or none. A binary lacks a group if any of its values is NaN."""
INTERACTION = "interacting_fraction", "interacting_mean", "interacting_width"
"""The hyperparameters of binaries whose ḟ is not that of gravitational radiation alone."""


def has_errors(binaries: Mapping[str, Any]) -> bool:
    """Whether a table holds values with errors."""
    return "strain_error" in binaries


def is_known(binaries: Binaries, group: tuple[str, ...]) -> Any:
    """Whether each binary has all of these columns."""
    missing = np.full(len(binaries["frequency"]), np.nan)
    return np.isfinite([binaries.get(name, missing) for name in group]).all(axis=0)


def derivative_error(snr: Floats, duration: float) -> Floats:
    """The error of ḟ in Hz/s, for a duration in seconds, from a fit to four years of LISA."""
    return 4.3 / (snr * duration**2)


def sky_error(snr: Floats, frequency: Floats) -> Floats:
    """The error of the position along each axis in radians, from a fit to four years of LISA."""
    return np.radians(10 / snr / np.sqrt(2 * np.pi * (1 / 200 + (frequency / 1e-2) ** 2)))


def with_interaction(binaries: Binaries, params: Mapping[str, Any], rng: np.random.Generator) -> Binaries:
    """Multiply ḟ by 1 + δ in a random share of the binaries, for tides or mass transfer."""
    derivative = waveform.frequency_derivative(binaries)
    if derivative is None or not params.get(INTERACTION[0], 0):
        return binaries
    fraction, mean, width = (params[name] for name in INTERACTION)
    excess = rng.normal(mean, width, len(derivative)) * (rng.random(len(derivative)) < fraction)
    return binaries | {"frequency_derivative": derivative * (1 + excess)}


def scattered(binaries: Binaries, error: Floats, rng: np.random.Generator) -> Binaries:
    """Random positions about each binary's, from a von Mises–Fisher distribution of width `error`."""
    # This is 1 - cos θ, for the angle θ between the new position and the true one.
    drop = -(error**2) * np.log1p(rng.random(len(error)) * np.expm1(-2 / error**2))
    azimuth = rng.uniform(0, 2 * np.pi, len(error))
    centre, east, north = sky.local_axes(*(binaries[name] for name in sky.SKY))
    aside = np.sqrt(drop * (2 - drop)) * (np.cos(azimuth) * east + np.sin(azimuth) * north)
    return sky.angles((1 - drop) * centre + aside)


FISHER_FREQUENCIES = np.geomspace(1e-5, 1, 21)
"""Where `fisher_errors` are computed, in Hz."""
_FISHER_SOURCES, _FISHER_TIMES = 200, 400
_SKY_STEP = 1e-4


@lru_cache(16)
def fisher_errors(plane: sky.SkyResponse, span: float, duty_cycle: float) -> tuple[Floats, Floats]:
    """The errors of ḟ in Hz/s and of position in radians, at an SNR of 1, at each of `FISHER_FREQUENCIES`.

    Each is the median over isotropic sources, from Fisher matrices in all eight parameters of a waveform.
    The mission lasts `span` seconds.
    """
    derivatives = _waveform_derivatives(plane, span, duty_cycle)
    products = (derivatives @ derivatives.conj().swapaxes(1, 2)).real
    found = []
    for frequency in FISHER_FREQUENCIES:
        # A step on the sky changes both the antenna pattern and the Doppler phase, which grows with f.
        combine = np.eye(10)[2:]
        combine[:2, :4] = np.hstack([np.eye(2), frequency * np.eye(2)])
        covariance = np.linalg.inv(combine @ products @ combine.T + 1e-12 * np.eye(8))
        area = np.abs(np.linalg.det(covariance[:, :2, :2]))
        found.append(np.median([np.sqrt(np.abs(covariance[:, 2, 2])) / span**2, area**0.25], axis=1))
    derivative, position = np.transpose(found)
    return derivative, position


def _waveform_derivatives(plane: sky.SkyResponse, span: float, duty_cycle: float) -> Any:
    """The derivatives of signals of SNR 1 in both channels, (sources, 10, samples), for long waves.

    They are by two steps on the sky through the antenna pattern; by the same through the Doppler phase, per
    Hz; by ḟ times the span squared; by f; and by the complex amplitudes of the two circular polarisations,
    which stand for the amplitude, the inclination, the polarisation angle and the phase.
    """
    # A detector that pauses observes while its plane faces the Sun or away from it.
    observed = (np.arange(_FISHER_TIMES) + 0.5) / _FISHER_TIMES * span * duty_cycle
    spell, within = np.divmod(observed, duty_cycle * YEAR / 2)
    time = spell * YEAR / 2 + within
    angle = plane.longitude + 2 * np.pi * time / YEAR - np.pi * duty_cycle / 2
    light_seconds = waveform.AU / waveform.SPEED_OF_LIGHT * sky.unit_vectors(angle, 0 * angle)
    # Turning the triangle within its plane only mixes its two channels, so any axes in that plane will do.
    axis, east, north = sky.local_axes(np.array(plane.longitude), np.array(plane.latitude))[..., None]
    outwards = north * np.cos(angle) - east * np.sin(angle)
    in_plane = outwards * np.cos(plane.cone_angle) - axis * np.sin(plane.cone_angle)
    in_plane = in_plane + 1j * np.cross(axis, outwards, axis=0)

    longitude, sine, cosine, polarisation = np.random.default_rng(0).uniform(-1, 1, (4, _FISHER_SOURCES))
    direction, first, second = sky.local_axes(np.pi * longitude, np.arcsin(sine))
    amplitudes = np.array([(1 + cosine) ** 2 * np.exp(2j * np.pi * polarisation), (1 - cosine) ** 2])

    def responses(first: Floats, second: Floats) -> Any:
        """To a right- and a left-handed wave with these transverse axes: (2, sources, channels, times)."""
        waves = np.array([first + 1j * second, first - 1j * second])
        return np.einsum("wks,ckt->wsct", waves, np.array([in_plane, in_plane.conj()])) ** 2

    axes = (first, second), (first - _SKY_STEP * direction, second), (first, second - _SKY_STEP * direction)
    signal, *moved = (np.einsum("ws,wsct->sct", amplitudes, responses(*own)) for own in axes)
    by_pattern = [(own - signal) / _SKY_STEP for own in moved]
    by_doppler = [2j * np.pi * (own.T @ light_seconds)[:, None] * signal for own in (first, second)]
    by_drift = [1j * np.pi * (time / span - 0.5) ** power * signal for power in (2, 1)]
    by_amplitudes = responses(first, second)
    derivatives = np.stack([*by_pattern, *by_doppler, *by_drift, *by_amplitudes, *1j * by_amplitudes], axis=1)
    return derivatives.reshape(_FISHER_SOURCES, 10, -1) / np.linalg.norm(signal, axis=(1, 2))[:, None, None]
