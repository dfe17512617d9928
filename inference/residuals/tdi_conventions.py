"""Tell a residual's TDI generation and units from where it rests on the instrument noise.

That may be outside the grid, or in T alone, which the foreground hardly reaches.

The segments' taper, and what it spills from one bin into the next.
"""

import warnings
from functools import cache
from itertools import product

import numpy as np
from scipy import fft

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.detector import Detector
from gbflow.simulator.io.noise_curves import loudest_noise_beneath
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.waveform import SPEED_OF_LIGHT

_TAPERED = 0.2
_FINE = 32


def taper(size: int) -> Floats:
    """Tukey's, with a mean square of 1."""
    from_end = 0.5 - np.abs((np.arange(size) + 0.5) / size - 0.5)
    window = np.sin(np.pi * np.minimum(from_end / _TAPERED, 0.5)) ** 2
    return window / np.sqrt(np.mean(window**2))


@cache
def _spill() -> tuple[Floats, Floats]:
    """Distances from a step of the PSD, in Fourier samples, and what the taper spills that far or more."""
    kernel = np.abs(fft.rfft(taper(512), 512 * _FINE)) ** 2
    beyond = (kernel[::-1].cumsum()[::-1] - kernel / 2) / (2 * kernel.sum() - kernel[0])
    return np.arange(len(beyond) - 1) / _FINE, beyond[-2::-1].reshape(-1, _FINE).cumsum(axis=0).ravel()[::-1]


def unsmeared(excess: Floats, edges: Floats) -> Floats:
    """Take back what the taper spilled between nearby bins, which shows where the foreground ends.

    `excess` is (..., bins), and `edges` are in Fourier samples.
    """
    firsts = np.floor(edges) + 1
    sizes = np.diff(firsts)
    rises = np.pad(np.diff(excess), [(0, 0)] * (excess.ndim - 1) + [(2, 2)])
    padded = np.pad(edges, 1, "edge")
    result = excess.copy()
    for k, sign in enumerate((1, 1, -1, -1)):
        edge = padded[k : k + len(sizes)]
        nearest = firsts[:-1] - edge if sign > 0 else edge - (firsts[1:] - 1)
        spill = np.interp(nearest, *_spill()) - np.interp(nearest + sizes, *_spill())
        result += sign * spill / sizes * rises[..., k : k + len(sizes)]
    return result


def effective_samples(samples: Floats, power: Floats) -> Floats:
    """Fewer than `samples`, (segments, bins), where a louder bin spills in. `power` is each bin's mean.

    Most of a spill falls on one Fourier sample, and its scatter stays once its mean is taken back.
    """
    padded = np.pad(power, 1, "edge")
    rises = (np.array([padded[:-2], padded[2:]]) / power - 1).clip(0)
    spill = _spill()[1][:_FINE, None, None] * rises
    return samples**2 / (samples + (2 * spill + spill**2).mean(axis=0).sum(axis=0))


ORDINALS = {1: "first", 2: "second"}
BANDS = np.geomspace(2e-4, 2.5e-2, 52)
"""Their edges, in Hz."""
_LASER_FREQUENCY = SPEED_OF_LIGHT / 1.064e-6
_FRACTIONAL = "fractional frequency"
_RESTING, _IN_A_ROW = 0.15, 5
"""A form fits if the residual's ln PSD is within this of its noise, in so many bands in a row."""
_SIGMAS, _SLACK = 5, 0.03
"""A bin may lie this many errors below the noise, and this much more for the taper's leakage."""
_FAR = 1e4
"""No galaxy leaves a floor this far above the noise."""
_OTHER_NOISE = 30.0
"""A floor within this factor below the noise may belong to an instrument with other amplitudes."""


def _units(detector: Detector, frequency: Floats) -> dict[str, Floats]:
    """By unit, its PSD over that of fractional frequency."""
    per_angular = (2 * np.pi * frequency) ** -2.0
    return {
        _FRACTIONAL: np.ones_like(frequency),
        "Hz; divide by the laser's frequency, 2.8e14 Hz": np.full_like(frequency, _LASER_FREQUENCY**2),
        "radians of phase; differentiate, and divide by 2π × 2.8e14 Hz": (_LASER_FREQUENCY / frequency) ** 2,
        "cycles of phase; differentiate, and divide by 2.8e14 Hz": _LASER_FREQUENCY**2 * per_angular,
        "metres; differentiate, and divide by c": SPEED_OF_LIGHT**2 * per_angular,
        "m/s; divide by c": np.full_like(frequency, SPEED_OF_LIGHT**2),
        "seconds; differentiate": per_angular,
        "strain; differentiate, and multiply by L / c": detector.arm_phase(frequency) ** -2.0,
    }


def resting_forms(
    psds: Floats, samples: Floats, detector: Detector, squares: Floats
) -> list[tuple[int, str]]:
    """The generations and units on whose noise it rests. `psds` are of A or E and of T, (2, bands)."""
    frequency = np.sqrt(BANDS[:-1] * BANDS[1:])
    noise = np.tensordot(squares, tdi.noise_parts(detector, frequency), 1).T[1:]
    generations = {1: np.ones_like(frequency), 2: tdi.second_generation(detector, frequency)}
    tolerance = np.where(samples > 30, _RESTING + 1 / np.sqrt(samples + 1), 0)
    found = []
    for (generation, of_generation), (unit, of_unit) in product(
        generations.items(), _units(detector, frequency).items()
    ):
        rests = np.abs(np.log(psds / (noise * of_generation * of_unit) + 1e-300)) < tolerance
        if np.lib.stride_tricks.sliding_window_view(rests, _IN_A_ROW, axis=1).all(axis=-1).any():
            found.append((generation, unit))
    return found


def noise_flags(power: Floats, parts: Floats, error: Floats) -> str:
    """For the loudest noise that fits under `power`. `parts` are the nominal noise's two, (2, bins)."""
    squares = loudest_noise_beneath(power * np.exp(3 * error), parts)
    return " ".join(
        f"--problem.parameters.{name}={value:.2f}"
        for name, value in zip(NOISE_FACTORS, np.sqrt(squares), strict=True)
    )


def reference_noise(problem: Problem, power: Floats, parts: Floats, error: Floats) -> Floats:
    """The two noise amplitudes that are taken off the residual. A free one lies just beneath its `power`.

    The likelihood then fits the amplitudes to the total PSD, so this choice does not enter the posterior.
    """
    low, high = np.transpose([problem.limits(name) for name in NOISE_FACTORS]) ** 2
    ceiling = power * np.exp(3 * error)
    spare = np.maximum(ceiling - low @ parts, 1e-9 * ceiling)
    # The foreground hides the acceleration noise, so the residual gives only a bound on that.
    acceleration = np.clip(min(low[1] + loudest_noise_beneath(spare, parts)[1], 1), low[1], high[1])
    metrology = ((ceiling - acceleration * parts[1]) / parts[0]).min()
    return np.sqrt([np.clip(metrology, low[0], high[0]), acceleration])


def floor_of(ratio: Floats, error: Floats) -> float:
    """The highest noise, over the model's, that no bin lies clearly beneath."""
    return float((ratio * np.exp(_SIGMAS * error + _SLACK)).min()) + 1e-300


def settle_generation(
    resting: list[tuple[int, str]],
    power: dict[int, Floats],
    parts: Floats,
    squares: Floats,
    error: Floats,
    stated: int | None,
    label: str,
) -> int:
    """The generation, if the residual is in fractional frequency and nowhere under the noise in the grid.

    `power` is each bin's mean by the generation assumed, in the units of `parts`; `error` is relative.
    """
    confirmed = [generation for generation, unit in resting if unit == _FRACTIONAL]
    if resting and not confirmed:
        generation, unit = resting[0]
        raise InputError(
            f"{label} must be in fractional frequency, but looks like {ORDINALS[generation]}-generation TDI "
            f"in {unit}"
        )
    if stated and confirmed and stated not in confirmed:
        raise InputError(
            f"{label} looks like {ORDINALS[confirmed[0]]}-generation TDI, not {ORDINALS[stated]}; "
            f"give --generation {confirmed[0]}"
        )
    floors = {
        g: floor_of(power[g] / (squares @ parts), error) for g in ([stated] if stated else confirmed or power)
    }
    possible = [g for g, floor in floors.items() if 1 <= floor < _FAR]
    nearest = min(floors, key=lambda g: abs(np.log(floors[g])))
    if len(possible) == 1 and (confirmed or stated):
        if not confirmed:
            warnings.warn(
                f"{label} rests nowhere on the problem's instrument noise, so its units and its "
                f"{ORDINALS[possible[0]]} generation cannot be confirmed; whatever lies above that noise is "
                "taken as foreground",
                stacklevel=4,
            )
        return possible[0]
    if 1 / _OTHER_NOISE < floors[nearest] < 1:
        raise InputError(
            f"as {ORDINALS[nearest]}-generation TDI, {label} lies below the problem's instrument noise. If "
            f"its own is lower, it is at most {noise_flags(power[nearest], parts, error)}, or make "
            "both free. Otherwise check --generation, its scale, and that its gaps are NaN and "
            "were not filled"
        )
    if possible:
        raise InputError(
            f"{label} rests nowhere on the problem's instrument noise, so its generation is not known; check "
            "that it is fractional frequency, and give --generation"
        )
    raise InputError(
        f"the lowest power in {label} is {floors[nearest]:.2g} times the instrument noise, and fits no known "
        "unit; it must be fractional frequency with the noise left in, and t must be in seconds"
    )
