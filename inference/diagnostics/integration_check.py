"""How far the integrals over the binaries' errors shift a posterior: "Checks" in docs/measured.md."""

from typing import Any

import numpy as np

from gbflow.simulator.physics import sky
from gbflow.simulator.physics.uncertainties import (
    CHIRP,
    ELLIPSE,
    POSITION,
    SAMPLES,
    TILT,
    is_known,
    scattered,
)
from gbflow.simulator.runtime.arrays import Binaries, Floats, select

from ..terms.uncertain import UncertainTerm
from .emulator_check import LARGEST_SHIFT

_SPARE_DRAWS = 8


def check_integration(term: UncertainTerm, samples: Floats, rng: np.random.Generator) -> dict[str, Any]:
    """By parameter, the `shifts` in posterior σ against nodes twice as dense; and the `largest` of them.

    Binaries that came as samples also get the noise of another set of as many samples.
    """
    problem = term.problem
    names = [name for name in problem.priors if name not in problem.switches]
    is_used = np.array([name not in term.unused for name in names])
    draws = rng.choice(samples, is_used.sum() + _SPARE_DRAWS)
    points = problem.unstack(draws)
    errors = term(points) - term.twin(_resampled(term.binaries, rng), 2 * term.fineness)(points)

    free = samples[:, problem.continuous]
    scale = free.std(axis=0) + 1e-300
    scaled = (draws[:, problem.continuous] - free.mean(axis=0)) / scale
    design = np.column_stack([scaled[:, is_used], np.ones(len(draws))])
    slopes = np.linalg.lstsq(design, errors)[0][:-1]
    shifts = np.atleast_2d(np.cov((free / scale).T))[:, is_used] @ slopes
    return {
        "shifts": dict(zip(names, shifts.tolist(), strict=True)),
        "largest": float(np.abs(shifts).max()),
        "from_samples": bool(is_known(term.binaries, SAMPLES).any()),
    }


def integration_warnings(check: dict[str, Any], label: str) -> list[str]:
    shifts = {
        name: shift for name, shift in check.get("shifts", {}).items() if not abs(shift) <= LARGEST_SHIFT
    }
    if not shifts:
        return []
    listed = ", ".join(f"{name} by {shift:+.2f} σ" for name, shift in shifts.items())
    remedy = "give more samples of each binary, or raise" if check["from_samples"] else "raise"
    return [f"the integration's error shifts the {label} run's {listed}; {remedy} --fineness"]


def _resampled(binaries: Binaries, rng: np.random.Generator) -> Binaries:
    """A mean of K samples is off by σ / √K, and a spread by 1 / √(2K) of itself."""
    rows = np.flatnonzero(is_known(binaries, SAMPLES))
    if not len(rows):
        return binaries
    own = select(binaries, rows)
    noise = own[SAMPLES[0]] ** -0.5
    for value, error in (("strain", "strain_error"), CHIRP, TILT):
        if value in own:
            own[value] = own[value] + own[error] * noise * rng.standard_normal(len(rows))
    own["strain"] = np.abs(own["strain"])
    if set(sky.SKY) <= own.keys():
        own |= scattered(own, own["sky_error"].clip(1e-9) * noise, rng)
    for error in sorted(own.keys() & {"strain_error", CHIRP[1], TILT[1], POSITION[2], ELLIPSE[0]}):
        own[error] = own[error] * np.exp(noise / np.sqrt(2) * rng.standard_normal(len(rows)))
    changed = {name: values.copy() for name, values in binaries.items()}
    for name, values in own.items():
        changed[name][rows] = values
    return changed
