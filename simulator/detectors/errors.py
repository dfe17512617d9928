"""Binaries as values with errors: their columns, and the error model of docs/measured.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import waveform
from ..physics import sky
from ..runtime.arrays import Binaries, Floats

SIGNAL = "frequency", "strain", "strain_error"
FDOT = "frequency_derivative", "frequency_derivative_error"
POSITION = *sky.SKY, "sky_error"
ELLIPSE = "sky_error_minor", "sky_error_angle"
"""With these, `sky_error` is the major axis, which is turned by the angle from ecliptic east to north."""
ABS_COS_INCLINATION = "abs_cos_inclination", "abs_cos_inclination_error"
"""A normal likelihood of |cos ι|, whose centre may lie outside [0, 1]."""
SAMPLES = ("effective_samples",)
OPTIONAL = FDOT, POSITION, ELLIPSE, ABS_COS_INCLINATION, SAMPLES
"""A table has each group whole or not at all. A binary lacks one where any of its values is NaN."""
INTERACTION = "interacting_fraction", "interacting_mean", "interacting_width"


def has_errors(binaries: Mapping[str, Any]) -> bool:
    return "strain_error" in binaries


def is_known(binaries: Binaries, group: tuple[str, ...]) -> Any:
    """Whether each binary has all of these columns."""
    missing = np.full(len(binaries["frequency"]), np.nan)
    return np.isfinite([binaries.get(name, missing) for name in group]).all(axis=0)


def derivative_error(snr: Floats, duration: float) -> Floats:
    """In Hz/s, for a duration in seconds. It is a fit to Fisher matrices of four-year waveforms."""
    return 4.3 / (snr * duration**2)


def sky_error(snr: Floats, frequency: Floats) -> Floats:
    """In radians, along each axis. It is a fit likewise."""
    return np.radians(10 / snr / np.sqrt(2 * np.pi * (1 / 200 + (frequency / 1e-2) ** 2)))


def with_interaction(binaries: Binaries, point: Mapping[str, Any], rng: np.random.Generator) -> Binaries:
    """Multiply ḟ by 1 + δ in a random share of the binaries, for tides or mass transfer."""
    derivative = waveform.frequency_derivative(binaries)
    if derivative is None or not point.get(INTERACTION[0], 0):
        return binaries
    fraction, mean, width = (point[name] for name in INTERACTION)
    excess = rng.normal(mean, width, len(derivative)) * (rng.random(len(derivative)) < fraction)
    return binaries | {"frequency_derivative": derivative * (1 + excess)}


def with_errors(
    binaries: Binaries, strain_error: Floats, offsets: Any, duration: float, rng: np.random.Generator
) -> Binaries:
    """What a fit reports of these binaries. `offsets` are the draws n that decided their detection."""
    frequency = waveform.frequency(binaries)
    strain = sky.strain(binaries) + strain_error * offsets
    snr = strain / strain_error
    table = dict(zip(SIGNAL, (frequency, strain, strain_error), strict=True))
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        error = derivative_error(snr, duration)
        table |= dict(zip(FDOT, (rng.normal(derivative, error), error), strict=True))
    if set(sky.SKY) <= binaries.keys():
        error = sky_error(snr, frequency)
        table |= scattered(binaries, error, rng) | {"sky_error": error}
    return table


def scattered(binaries: Binaries, error: Floats, rng: np.random.Generator) -> Binaries:
    """Sky positions from the von Mises–Fisher law of concentration 1 / error² about each binary's."""
    drop = -(error**2) * np.log1p(rng.random(len(error)) * np.expm1(-2 / error**2))
    turn = rng.uniform(0, 2 * np.pi, len(error))
    centre, east, north = sky.local_axes(*(binaries[name] for name in sky.SKY))
    aside = np.sqrt(drop * (2 - drop)) * (np.cos(turn) * east + np.sin(turn) * north)
    return sky.angles((1 - drop) * centre + aside)
