"""How far an emulator's posteriors lie from the truth, over fiducial galaxies of the default problem.

usage: python -m benchmarks.emulator.pulls EMULATOR

Each posterior is taken as Gaussian, from a quadratic fit to ln L around the truth. The prior is left out.
"""

import sys

import numpy as np

from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, observe

GALAXIES, FIT_POINTS = 600, 60
FIT_WIDTHS = 0.2 * np.array([0.0012, 0.0008, 0.005, 0.07, 0.024, 0.013])
"""A fifth of each parameter's posterior width, so that cubic terms do not leak into the fitted gradient."""


def main(path: str) -> None:
    emulator = Emulator.load(path)
    problem, upper = emulator.problem, np.triu_indices(len(FIT_WIDTHS))
    x = np.random.default_rng(0).normal(size=(FIT_POINTS, len(FIT_WIDTHS)))
    design = np.column_stack([np.ones(FIT_POINTS), x, x[:, upper[0]] * x[:, upper[1]]])
    points = problem.unstack(problem.stack(problem.complete()) + x * FIT_WIDTHS)

    pulls = []
    for seed in range(GALAXIES):
        values = Likelihood(observe(seed=seed), emulator=emulator)(points)
        _, gradient, quadratic = np.split(np.linalg.lstsq(design, values)[0], [1, 1 + len(FIT_WIDTHS)])
        half = np.zeros((len(FIT_WIDTHS),) * 2)
        half[upper] = quadratic
        covariance = np.linalg.inv(-(half + half.T))
        pulls.append(covariance @ gradient / np.sqrt(np.diag(covariance)))
    for name, pull in zip(problem.priors, np.transpose(pulls), strict=True):
        print(
            f"{name:<18} mean {pull.mean():+.2f} ± {pull.std() / GALAXIES**0.5:.2f}, spread {pull.std():.2f}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
