"""The forms in which LISA's noise is published. A curve in another form is not S_n, though it may look it."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.errors import InputError
from . import tdi
from .detector import Detector

NOISE = "S_n itself"
SENSITIVITY = "the sensitivity S_n / R"
_FITS_DEX, _MUCH_NEARER = 0.5, 0.6
"""A form fits a curve within this, and only if it is also this much nearer than the stated form."""
_UNMISTAKABLE_DEX, _FAR_DEX = 1.2, 1.0
"""From the stated form: a curve is refused if another fits, and draws a warning if none does."""


@dataclass(frozen=True)
class Form:
    """One way to write a PSD P that is in the units of S_n: (factor × P)^power."""

    name: str
    factor: Floats
    power: float = 1.0

    def dex_above(self, values: Floats, noise: Floats) -> Floats:
        """How far values in this form lie above `noise`, as a PSD."""
        return np.log10(values) / self.power - np.log10(np.maximum(self.factor, 1e-300) * noise)


def forms(detector: Detector, frequency: Floats) -> list[Form]:
    """S_n's own comes first."""
    one = np.ones_like(frequency)
    per_response = 1 / detector.response(frequency)
    of_a, _, of_t = tdi.noise_parts(detector, frequency).sum(axis=0).T / detector.noise_psd(frequency)
    per_frequency_shift = (detector.arm_phase(frequency)) ** -2
    psds = {
        NOISE: one,
        SENSITIVITY: per_response,
        "the single-channel sensitivity 2 S_n / R": 2 * per_response,
    }
    for generation, factor in (("first", one), ("second", tdi.second_generation(detector, frequency))):
        for channel, own in (("A or E", of_a), ("X, Y or Z", (2 * of_a + of_t) / 3), ("T", of_t)):
            name = f"{generation}-generation TDI {channel}"
            psds[f"{name} in fractional frequency"] = factor * own
            psds[f"{name} in strain"] = factor * own * per_frequency_shift
    psds["a displacement noise in m²/Hz"] = one * detector.arm_length**2
    return [
        *(Form(name, factor) for name, factor in psds.items()),
        *(Form(f"the square root of {name.removesuffix(' itself')}", psds[name], 0.5) for name in psds),
        Form("a characteristic strain, the square root of f S_n / R", frequency * per_response, 0.5),
    ]


def loudest_noise_beneath(psd: Floats, parts: Floats) -> Floats:
    """The factors on the two `parts` of the instrument noise, (2, frequencies), that fill `psd` the most."""
    shares = parts / psd
    unit = shares.max(axis=1)
    # Each mix of the two is scaled until it touches the curve.
    angles = np.linspace(0, np.pi / 2, 1001)
    mixes = np.column_stack([np.cos(angles), np.sin(angles)]) / unit
    mixes /= np.array([(mix @ shares).max() for mix in mixes])[:, None]
    return mixes[(mixes @ shares.sum(axis=1)).argmax()]


def nearest_form(frequency: Floats, values: Floats, detector: Detector) -> tuple[Form, dict[str, float]]:
    """The form in which a noise curve is most like LISA's, and its distance in dex from each.

    The distance is a median, so that a confusion fit on part of the curve does not decide.
    """
    noise = detector.noise_psd(frequency)
    candidates = forms(detector, frequency)
    distances = {form.name: float(np.median(np.abs(form.dex_above(values, noise)))) for form in candidates}
    return min(candidates, key=lambda form: distances[form.name]), distances


def check_noise_curve(
    frequency: Floats, values: Floats, detector: Detector, subject: str, stated: str = NOISE
) -> None:
    """Refuse a curve that is plainly in another form than the `stated` one, and warn of one that may be."""
    nearest, distances = nearest_form(frequency, values, detector)
    ours = distances[stated]
    theirs = distances[nearest.name]
    if theirs < min(_FITS_DEX, _MUCH_NEARER * ours) and not _is_rescaled(frequency, values, detector, stated):
        advice = {
            NOISE: "call its column psd",
            SENSITIVITY: "multiply it by R, or call its column sensitivity",
        }
        message = f"{subject} looks like {nearest.name}, not {stated.removesuffix(' itself')}; "
        remedy = advice.get(nearest.name, "convert it to S_n in 1/Hz")
        if ours > _UNMISTAKABLE_DEX:
            raise InputError(message + remedy)
        warnings.warn(f"{message}if it is, {remedy}", stacklevel=3)
    elif ours > _FAR_DEX:
        message = (
            f"{subject} is typically a factor of {10**ours:.2g} from LISA's {stated.removesuffix(' itself')}"
        )
        warnings.warn(f"{message}, and fits no other convention; check its units", stacklevel=3)


def _is_rescaled(frequency: Floats, values: Floats, detector: Detector, stated: str) -> bool:
    """Whether the curve is just the model in the stated form, with other amplitudes for its two parts."""
    factor = next(form.factor for form in forms(detector, frequency) if form.name == stated)
    parts = np.column_stack([factor * detector.noise_psd(frequency, *unit) / values for unit in np.eye(2)])
    return len(values) > 2 and bool(
        np.abs(parts @ np.linalg.lstsq(parts, np.ones(len(values)))[0] - 1).max() < 1e-3
    )
