"""The priors of global fits, per unit of ln A. Each is flat in f, ḟ, cos ι and the solid angle."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gbflow.simulator.physics.waveform import SPEED_OF_LIGHT
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats

LogPrior = Callable[[Floats, Floats, Problem, Floats], Floats]
"""Of amplitudes and frequencies, given the problem and the total PSD in each of its bins."""


def _log_snr_law(snr: Floats, peak: float) -> Floats:
    return np.log(snr) - 5 * np.log1p(snr / (4 * peak))


def _log_uniform(amplitude: Floats, *_: object) -> Floats:
    return np.zeros(len(amplitude))


def _glass(peak: float, amplitude: Floats, frequency: Floats, problem: Problem, psd: Floats) -> Floats:
    """Its ρ is A √T x sin x / (2 √S_X), and S_X is 16 x² sin²x times the PSD."""
    own = np.interp(frequency, problem.grid.centres, psd)
    return _log_snr_law(amplitude * np.sqrt(problem.detector.duration / own) / 8, peak)


def _erebor(amplitude: Floats, frequency: Floats, problem: Problem, _: Floats) -> Floats:
    """Its ρ is A √T |sin x| / 2 over the root of one channel's sensitivity, which is 2 S_n / R."""
    detector = problem.detector
    sine = np.abs(np.sin(2 * np.pi * frequency * detector.arm_length / SPEED_OF_LIGHT))
    sensitivity = 2 * detector.noise_psd(frequency) / detector.response(frequency)
    snr = amplitude * np.sqrt(detector.duration / sensitivity) * sine / 2
    return np.log(snr) + _log_snr_law(snr, 10.0)


FIT_PRIORS: dict[str, LogPrior] = {
    "log_uniform": _log_uniform,
    "glass_snr": partial(_glass, 10.0),
    "glass_snr_5": partial(_glass, 5.0),
    "erebor_snr": _erebor,
}
CHOICES = (
    "choose from log_uniform (uniform in ln A: GLASS before 2021-08-05 and since 2024-05-03, and Erebor "
    "from 2025-04-16 to August 2026), glass_snr (GLASS's SNR prior between those dates), glass_snr_5 (the "
    "same with its peak at 5, from 2023-12-11 to 2024-04-18), erebor_snr (Erebor's SNR prior before "
    "2025-04-16)"
)
