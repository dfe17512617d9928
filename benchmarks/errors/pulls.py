"""Is the conditional log-likelihood of a catalogue with errors unbiased?

It prints the pulls for fiducial Milky Ways that are drawn in plain NumPy, with none of gbflow's tables.

usage: python -m benchmarks.errors.pulls [GALAXIES]

Binaries are cut on their measured SNR against one galaxy's spectrum, since the term cancels any such cut.
Each pull is one Newton step from the truth, with the binaries' own scores as the Fisher matrix.
"""

import sys

import numpy as np

from gbflow.inference.terms.with_errors import TermWithErrors
from gbflow.simulator import Detector, Problem, Simulator
from gbflow.simulator.physics import sky
from gbflow.simulator.runtime.arrays import Binaries, Floats, flatten, select
from gbflow.simulator.selection.imperfect import with_errors
from tests import plain_milky_way as plain

NAMES = "primary_mass", "secondary_slope", "disk_length", "disk_height", "bulge_radius", "bulge_fraction"
PROBLEM = Problem("milky_way")
TRUTH = flatten(PROBLEM.complete())


def catalogue(psd: Floats, rng: np.random.Generator) -> Binaries:
    params = {name: float(value[0]) for name, value in TRUTH.items()}
    grid = PROBLEM.grid
    binaries = plain.sources(params, 1e-3, grid.f_max, rng, trials=1_000_000)
    size = len(binaries["frequency"])
    places = plain.places(params, size, rng)[:, rng.permutation(size)]
    distance = np.linalg.norm(places, axis=0)
    binaries |= {"distance": distance, "cos_inclination": rng.uniform(-1, 1, size)}
    binaries |= sky.angles(sky.rotate(sky.TO_ECLIPTIC["galactic"], places / distance))
    error = PROBLEM.strain_error(psd)[grid.locate(binaries["frequency"])]
    offsets = rng.standard_normal(size)
    kept = Detector().strain(binaries) / error + offsets > params["snr_threshold"]
    return with_errors(select(binaries, kept), error[kept], offsets[kept], PROBLEM.detector, rng)


def pulls(binaries: Binaries) -> Floats:
    term = TermWithErrors(PROBLEM, binaries, 1, 1)
    scores = []
    for name in NAMES:
        step = 1e-3 * np.ptp(PROBLEM.limits(name))
        ahead, behind = (term.bayes_factors(TRUTH | {name: TRUTH[name] + s}) + 1e-4 for s in (step, -step))
        scores.append(np.log(ahead / behind) / (2 * step))
    covariance = np.linalg.inv(np.inner(scores, scores))
    return covariance @ np.sum(scores, axis=1) / np.sqrt(np.diag(covariance))


def main(galaxies: int) -> None:
    psd = Simulator(PROBLEM).sample(seed=0).foreground[0] + PROBLEM.noise_psd(PROBLEM.complete())
    found = np.array([pulls(catalogue(psd, np.random.default_rng(seed))) for seed in range(galaxies)])
    for name, own in zip(NAMES, found.T, strict=True):
        print(f"{name:<18} mean {own.mean():+.2f} ± {own.std() / galaxies**0.5:.2f}, spread {own.std():.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
