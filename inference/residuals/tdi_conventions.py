"""Recognise a residual's TDI generation and units from its noise floor.

The foreground can only add to the instrument noise. So a residual in the right convention lies nowhere below
that noise, and matches it over some range of frequencies. The range may lie outside the grid, or be in the T
channel alone, which the foreground hardly reaches. See "What the file must hold" in docs/residuals.md.
"""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator import Detector, InputError, Problem
from gbflow.simulator.detectors import tdi
from gbflow.simulator.io.noise_curves import forms, loudest_noise_beneath
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.waveform import SPEED_OF_LIGHT

ORDINALS = {1: "first", 2: "second"}
BANDS = np.geomspace(2e-4, 2.5e-2, 52)
"""The edges in Hz of the wide bands in which the noise floor is sought."""
_LASER_FREQUENCY = SPEED_OF_LIGHT / 1.064e-6
_FRACTIONAL = "fractional frequency"
_MATCH_TOLERANCE, _MATCHING_BANDS = 0.15, 5
"""A convention matches if the residual's ln PSD is this close to its noise, in this many bands in a row."""
_SIGMAS, _LEAKAGE = 5, 0.03
"""A bin may lie this many errors below the noise, and this fraction more for the taper's leakage."""
_HIGHEST_FLOOR = 1e4
"""No galaxy leaves a floor that is this many times the noise."""
_LOWEST_FLOOR = 1 / 30
"""A floor down to this fraction of the noise may belong to an instrument with other noise amplitudes."""


class MeanSpectrum(NamedTuple):
    """A residual's power, averaged over its time segments.

    Attributes:
        power: For each generation, the mean power in A and E that it implies, in the units of S, (bins,).
        noise_parts: The nominal metrology and acceleration noise in the same units, (2, bins).
        error: The relative error of the power, (bins,).
        band_psds: The PSD of A and E, and that of T, in the file's units, (2, bands).
        band_samples: The number of Fourier samples in each of the `BANDS`, (bands,).
    """

    power: dict[int, Floats]
    noise_parts: Floats
    error: Floats
    band_psds: Floats
    band_samples: Ints

    def floor(self, generation: int, squares: Floats) -> float:
        """Return the highest multiple of the noise that no bin lies clearly below.

        `squares` are the squares of the two noise amplitudes.
        """
        ratio = self.power[generation] / (squares @ self.noise_parts)
        return float((ratio * np.exp(_SIGMAS * self.error + _LEAKAGE)).min()) + 1e-300

    def ceiling(self, generation: int) -> Floats:
        """Return the 3 σ upper limit of the power, (bins,)."""
        return self.power[generation] * np.exp(3 * self.error)


def reference_noise(spectrum: MeanSpectrum, problem: Problem, stated: int | None) -> Floats:
    """Return the two noise amplitudes whose noise is subtracted from the residual.

    A free amplitude is put just below the residual's power, for the `stated` generation or else the likelier
    one. The likelihood later fits the amplitudes to the total PSD, so this choice leaves the posterior alone.
    """
    likelier = min(ORDINALS, key=lambda generation: abs(np.log(spectrum.floor(generation, np.ones(2)))))
    ceiling, parts = spectrum.ceiling(stated or likelier), spectrum.noise_parts
    low, high = np.transpose([problem.limits(name) for name in NOISE_FACTORS]) ** 2
    spare = np.maximum(ceiling - low @ parts, 1e-9 * ceiling)
    # The foreground hides the acceleration noise, so the residual gives only an upper limit on that.
    acceleration = np.clip(min(low[1] + loudest_noise_beneath(spare, parts)[1], 1), low[1], high[1])
    metrology = ((ceiling - acceleration * parts[1]) / parts[0]).min()
    return np.sqrt([np.clip(metrology, low[0], high[0]), acceleration])


def _matching_forms(spectrum: MeanSpectrum, detector: Detector, squares: Floats) -> list[tuple[int, str]]:
    """Return each generation and unit in which the residual matches the instrument noise somewhere."""
    frequency = np.sqrt(BANDS[:-1] * BANDS[1:])
    units = {  # the amplitude in each unit, over that in fractional frequency
        _FRACTIONAL: 1.0,
        "Hz; divide by the laser's frequency, 2.8e14 Hz": _LASER_FREQUENCY,
        "radians of phase; differentiate, and divide by 2π × 2.8e14 Hz": _LASER_FREQUENCY / frequency,
        "cycles of phase; differentiate, and divide by 2.8e14 Hz": _LASER_FREQUENCY / (2 * np.pi * frequency),
        "metres; differentiate, and divide by c": SPEED_OF_LIGHT / (2 * np.pi * frequency),
        "m/s; divide by c": SPEED_OF_LIGHT,
        "seconds; differentiate": 1 / (2 * np.pi * frequency),
        "strain; differentiate, and multiply by L / c": 1 / detector.arm_phase(frequency),
    }
    known = {form.name: form for form in forms(detector, frequency)}
    # The two noise amplitudes change S_n by one factor as A and E see it, and by another as T does.
    parts = tdi.noise_parts(detector, frequency)
    noise = detector.noise_psd(frequency) * (np.tensordot(squares, parts, 1) / parts.sum(axis=0)).T[1:]
    samples = spectrum.band_samples
    tolerance_dex = np.where(samples > 30, _MATCH_TOLERANCE + 1 / np.sqrt(samples + 1), 0) / np.log(10)
    found = []
    for generation, unit, (k, channel) in product(ORDINALS, units, enumerate(("A or E", "T"))):
        form = known[f"{ORDINALS[generation]}-generation TDI {channel} in {_FRACTIONAL}"]
        offset = form.dex_above(spectrum.band_psds[k] / units[unit] ** 2 + 1e-300, noise[k])
        if np.convolve(np.abs(offset) < tolerance_dex, np.ones(_MATCHING_BANDS)).max() == _MATCHING_BANDS:
            found.append((generation, unit))
    return found


def find_generation(
    spectrum: MeanSpectrum, detector: Detector, squares: Floats, stated: int | None, label: str
) -> int:
    """Return the TDI generation. Refuse a residual that has the wrong units, or that lies below the noise.

    Args:
        spectrum: The residual's mean power.
        detector: Its detector.
        squares: The squares of the two noise amplitudes.
        stated: The generation that the user or the file states, if any.
        label: What messages call the residual.
    """
    matches = _matching_forms(spectrum, detector, squares)
    confirmed = [generation for generation, unit in matches if unit == _FRACTIONAL]
    if matches and not confirmed:
        form = f"{ORDINALS[matches[0][0]]}-generation TDI in {matches[0][1]}"
        raise InputError(f"{label} must be in fractional frequency, but looks like {form}")
    if stated and confirmed and stated not in confirmed:
        cause = f"{label} looks like {ORDINALS[confirmed[0]]}-generation TDI, not {ORDINALS[stated]}"
        raise InputError(f"{cause}; give --generation {confirmed[0]}")
    floors = {g: spectrum.floor(g, squares) for g in ([stated] if stated else confirmed or ORDINALS)}
    possible = [generation for generation, floor in floors.items() if 1 <= floor < _HIGHEST_FLOOR]
    unmatched = f"{label} nowhere matches the problem's instrument noise, so its generation"
    if len(possible) == 1 and (confirmed or stated):
        if not confirmed:
            result = "whatever lies above that noise is taken as foreground"
            warnings.warn(f"{unmatched} and its units cannot be confirmed; {result}", stacklevel=4)
        return possible[0]
    nearest = min(floors, key=lambda generation: abs(np.log(floors[generation])))
    if _LOWEST_FLOOR < floors[nearest] < 1:
        limits = np.sqrt(loudest_noise_beneath(spectrum.ceiling(nearest), spectrum.noise_parts))
        flags = " ".join(f"--problem.parameters.{n}={limits[i]:.2f}" for i, n in enumerate(NOISE_FACTORS))
        raise InputError(
            f"as {ORDINALS[nearest]}-generation TDI, {label} lies below the problem's instrument noise. If "
            f"its own is lower, it is at most {flags}, or make both free. Otherwise check --generation, its "
            "scale, and that its gaps are NaN and were not filled"
        )
    if possible:
        raise InputError(f"{unmatched} is not known; check that it is {_FRACTIONAL}, and give --generation")
    raise InputError(
        f"the lowest power in {label} is {floors[nearest]:.2g} times the instrument noise, and fits no known "
        "unit; it must be fractional frequency with the noise left in, and t must be in seconds"
    )
