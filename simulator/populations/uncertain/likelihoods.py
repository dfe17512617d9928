"""Each binary's likelihood of its strain, its ḟ and its inclination, as weights on the lattice."""

import math

import numpy as np
from scipy import special

from ...physics import waveform
from ...runtime.arrays import Floats
from ...selection.kernels import kernel
from .lattice import Windows, around, deposit

REACH = 5.0
"""In σ. A normal likelihood is 0 beyond."""
_NORMAL = np.linspace(-REACH, REACH, 25)
_TILTS, _OF_TILTS = special.roots_sh_legendre(48)
_LEAST_TILT_GAIN = math.log(1 / waveform.STRAIN_PER_AMPLITUDE**2)
_TILT_GAIN_RANGE = math.log(8)


def normal_windows(value: Floats, error: Floats, least: Floats | float, most: float, step: float) -> Windows:
    """N(value | e^(x/2), error), for x between the nodes `least` and `most`. An error may be 0."""
    with np.errstate(divide="ignore"):
        low, high = (2 * np.log((value + side * REACH * error).clip(0)) / step for side in (-1, 1))
    windows = Windows.empty(*around(low.clip(least, most), high.clip(least, most)))
    _fill_normal(windows, value, error, step)
    return windows


@kernel
def _fill_normal(windows: Windows, value: Floats, error: Floats, step: float) -> None:
    chances = np.exp(-0.5 * _NORMAL**2)
    chances /= chances.sum()
    for i in range(len(value)):
        row = windows.values[windows.starts[i] : windows.starts[i + 1]]
        first = windows.first[i]
        if 2 * error[i] > max(step * value[i], 0):  # it is broader than the lattice, so its values serve
            for k in range(len(row)):
                pull = (math.exp((first + k) * step / 2) - value[i]) / error[i]
                row[k] = math.exp(-0.5 * min(pull**2, 60.0)) / (math.sqrt(2 * math.pi) * error[i])
            continue
        for k in range(len(_NORMAL) if value[i] > 0 else 0):
            truth = value[i] + error[i] * _NORMAL[k]
            place = 2 * math.log(truth) / step - first
            if 0 <= place <= len(row) - 1:
                deposit(row, place, chances[k] * 2 / (truth * step))


def tilt_nodes(step: float) -> tuple[int, int]:
    """The first and last node of ln(h² / ⟨h²⟩), which the inclination sets."""
    first, last = around(_LEAST_TILT_GAIN / step, (_LEAST_TILT_GAIN + _TILT_GAIN_RANGE) / step)
    return int(first), int(last)


@kernel
def tilt_law(centre: float, error: float, first: int, last: int, step: float) -> Floats:
    """Its shares on those nodes, for a normal likelihood of |cos ι|, or for none if the centre is NaN."""
    low, high = 0.0, 1.0
    if not math.isnan(centre):
        reach = math.hypot(min(max(centre, 0.0), 1.0) - centre, REACH * error)
        low, high = max(centre - reach, 0.0), min(centre + reach, 1.0)
    cosines = low + (high - low) * _TILTS
    logs = (
        np.zeros(len(cosines)) if math.isnan(centre) else -0.5 * ((cosines - centre) / (error + 1e-12)) ** 2
    )
    weights = _OF_TILTS * np.exp(logs - logs.max())
    law = np.zeros(last - first + 1)
    for k in range(len(cosines)):
        square = cosines[k] ** 2
        gain = _LEAST_TILT_GAIN + math.log((1 + square) ** 2 + 4 * square)
        deposit(law, gain / step - first, weights[k])
    return law / law.sum()


def before_tilt(strains: Windows, centre: Floats, error: Floats, step: float) -> Windows:
    """From the likelihood of ln h² to that of its mean over inclination."""
    first, last = tilt_nodes(step)
    windows = Windows.empty(strains.first - last, strains.last - first)
    _fill_before_tilt(windows, strains, centre, error, first, last, step)
    return windows


@kernel
def _fill_before_tilt(
    windows: Windows, strains: Windows, centre: Floats, error: Floats, first: int, last: int, step: float
) -> None:
    uniform = tilt_law(math.nan, 0.0, first, last, step)
    for i in range(len(centre)):
        law = uniform if math.isnan(centre[i]) else tilt_law(centre[i], error[i], first, last, step)
        row = windows.values[windows.starts[i] : windows.starts[i + 1]]
        for k, weight in enumerate(strains.values[strains.starts[i] : strains.starts[i + 1]]):
            for j in range(len(law)):
                row[k + len(law) - 1 - j] += weight * law[j]
