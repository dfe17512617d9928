"""The resolved term "flow" against `exact`, over fiducial galaxies with catalogues of (A, f, ḟ).

usage: python benchmarks/binary_flow.py EMULATOR [GALAXIES]

Each posterior is taken as Gaussian, from a quadratic fit to ln L around the truth. The prior is left out.
"""

import sys

import numpy as np
from pulls import gaussian_fit

from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, observe


def main(path: str, galaxies: str = "100") -> None:
    emulator, fits = Emulator.load(path), []
    for seed in range(int(galaxies)):
        observation = observe(problem=emulator.problem, seed=seed, measured=True)
        flow = Likelihood(observation, emulator=emulator, resolved_term="flow")
        exact = Likelihood(observation, "exact", resolved_term="conditional", threads=1)
        fits.append([gaussian_fit(flow), gaussian_fit(exact)])
    (offset, sigma), (exact_offset, exact_sigma) = np.transpose(fits, (1, 2, 0, 3))
    pulls, shifts = offset / sigma, (offset - exact_offset) / sigma

    print(f"{'':<18}{'from exact: mean, rms':>22}{'from truth: mean, spread':>27}{'width ratio':>13}")
    for i, name in enumerate(emulator.problem.priors):
        print(
            f"{name:<18}{shifts[:, i].mean():+16.2f}{np.sqrt(np.mean(shifts[:, i] ** 2)):6.2f}"
            f"{pulls[:, i].mean():+21.2f}{pulls[:, i].std():6.2f}"
            f"{np.mean(sigma[:, i] / exact_sigma[:, i]):13.2f}"
        )
    print(f"all are within 0.5 σ of exact in {(np.abs(shifts) < 0.5).all(axis=1).mean():.0%} of the galaxies")


if __name__ == "__main__":
    main(*sys.argv[1:])
