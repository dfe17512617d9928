"""Tell a residual's TDI generation and units from its floor, which is the instrument noise."""

import warnings
from itertools import product

import numpy as np
from scipy import optimize

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.simulator.physics.waveform import SPEED_OF_LIGHT
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError

_LASER_FREQUENCY = SPEED_OF_LIGHT / 1.064e-6
_FRACTIONAL = "fractional frequency"
_ORDINALS = {1: "first", 2: "second"}
_SIGMAS, _SLACK = 5, 0.03
"""A bin may lie this many errors below the noise, and this much more for the taper's leakage."""
_SURE, _MOST = 3.0, 1e4
"""The floor over the noise: beyond the first its generation is a guess, and no galaxy leaves the second."""
_OTHER_NOISE = 8.0
"""A floor within this factor of the noise may belong to an instrument with other amplitudes."""


def _units(problem: Problem) -> dict[str, Floats]:
    """By unit, its PSD over that of fractional frequency."""
    frequency = problem.grid.centres
    per_angular = (2 * np.pi * frequency) ** -2.0
    return {
        _FRACTIONAL: np.ones_like(frequency),
        "Hz; divide by the laser's frequency, 2.8e14 Hz": np.full_like(frequency, _LASER_FREQUENCY**2),
        "radians of phase; differentiate, and divide by 2π × 2.8e14 Hz": (_LASER_FREQUENCY / frequency) ** 2,
        "cycles of phase; differentiate, and divide by 2.8e14 Hz": _LASER_FREQUENCY**2 * per_angular,
        "metres; differentiate, and divide by c": SPEED_OF_LIGHT**2 * per_angular,
        "m/s; divide by c": np.full_like(frequency, SPEED_OF_LIGHT**2),
        "seconds; differentiate": per_angular,
        "strain; differentiate, and multiply by L / c": problem.detector.arm_phase(frequency) ** -2.0,
    }


def _floor(ratio: Floats, error: Floats) -> float:
    """The highest noise, over the model's, that no bin lies clearly beneath."""
    return float((np.abs(ratio) * np.exp(_SIGMAS * error + _SLACK)).min())


def noise_factors(power: Floats, parts: Floats, error: Floats) -> str:
    """Flags for the loudest noise that fits under `power`. `parts` are the nominal noise's two, (2, bins)."""
    shares = (parts / power).T
    limit = np.exp(3 * error)
    squares = optimize.linprog(-shares.sum(axis=0), shares, limit).x
    return " ".join(
        f"--problem.parameters.{name}={value:.2f}"
        for name, value in zip(NOISE_FACTORS, np.sqrt(squares), strict=True)
    )


def settle_generation(
    power: dict[int, Floats], parts: Floats, error: Floats, problem: Problem, stated: int | None, label: str
) -> int:
    """The generation, if the residual is in fractional frequency and rests on the problem's noise.

    `power` is each bin's mean by the generation assumed, in the units of `parts`; `error` is relative.
    """
    if free := [name for name in NOISE_FACTORS if name in problem.priors]:
        distances = {g: abs(np.log(_floor(own / parts.sum(axis=0), error))) for g, own in power.items()}
        flags = noise_factors(power[stated or min(distances, key=distances.__getitem__)], parts, error)
        raise InputError(f"with a residual, {free[0]} must be fixed; the noise in {label} is at most {flags}")
    noise = np.square([problem.fixed[name] for name in NOISE_FACTORS]) @ parts
    floors = {
        (generation, unit): _floor(power[generation] / (noise * factor), error)
        for generation, (unit, factor) in product(power, _units(problem).items())
    }
    fitting = {form: floor for form, floor in floors.items() if 1 <= floor < _MOST}
    generation, unit = best = min(fitting, key=fitting.__getitem__, default=(0, ""))
    is_sure = fitting.get(best, np.inf) < _SURE
    own = {g: floors[g, _FRACTIONAL] for g in ([stated] if stated else power)}
    if is_sure and unit != _FRACTIONAL and not any(1 <= floor < _SURE for floor in own.values()):
        raise InputError(
            f"{label} must be in fractional frequency, but looks like {_ORDINALS[generation]}-generation TDI "
            f"in {unit}"
        )
    if is_sure and stated and generation != stated and not 1 <= own[stated] < _SURE:
        raise InputError(
            f"{label} looks like {_ORDINALS[generation]}-generation TDI, not {_ORDINALS[stated]}; "
            f"give --generation {generation}"
        )
    nearest = min(own, key=lambda g: abs(np.log(own[g])))
    possible = [g for g in own if 1 <= own[g] < _MOST]
    generation = min(possible, key=own.__getitem__, default=0)
    if (not generation or own[generation] > _SURE) and 1 / _OTHER_NOISE < own[nearest] < 1:
        raise InputError(
            f"as {_ORDINALS[nearest]}-generation TDI, {label} lies below the problem's instrument noise; if "
            f"its own is lower, it is at most {noise_factors(power[nearest], parts, error)}, which the "
            "emulator must cover; if it is not that generation, give --generation"
        )
    if not generation:
        raise InputError(
            f"the lowest power in {label} is {own[nearest]:.2g} times the instrument noise, and fits no "
            "known unit; it must be fractional frequency with the noise left in, and t must be in seconds"
        )
    if own[generation] > _SURE and not stated:
        warnings.warn(
            f"{label} lies {own[generation]:.2g} times above the instrument noise or more, so its units "
            f"cannot be confirmed, and the {_ORDINALS[generation]} generation is a guess; give --generation",
            stacklevel=4,
        )
    return generation
