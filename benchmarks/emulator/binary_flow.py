"""Compares the resolved term "flow" with `exact`, over galaxies with catalogues of (A, f, ḟ).

usage: python -m benchmarks.emulator.binary_flow EMULATOR [--galaxies N] [--anywhere]

Each posterior is taken as Gaussian about its peak, in the coordinates where the prior is a standard normal.
"""

import argparse

import numpy as np
from scipy import special

from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, observe
from gbflow.inference.peak import descend
from gbflow.simulator.runtime.arrays import Floats


def peak_and_widths(likelihood: Likelihood, start: Floats) -> tuple[Floats, Floats]:
    def cost(rows: Floats) -> Floats:
        values = likelihood(likelihood.problem.from_quantiles(special.ndtr(rows)))
        return 0.5 * (rows**2).sum(axis=1) - np.fmax(values, -1e100)

    found = descend(cost, start[None])[0]
    return found.position, np.linalg.norm(found.axes, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("emulator")
    parser.add_argument("--galaxies", type=int, default=50)
    parser.add_argument("--anywhere", action="store_true", help="from the prior, not at the fiducial values")
    arguments = parser.parse_args()
    emulator, rng, fits = Emulator.load(arguments.emulator), np.random.default_rng(0), []
    problem, levels = emulator.problem, np.linspace(1e-6, 1 - 1e-6, 10_001)
    fiducial = [
        np.interp(problem.complete()[n], p.quantile(levels), levels) for n, p in problem.priors.items()
    ]
    for seed in range(arguments.galaxies):
        quantiles = rng.random(len(fiducial)) if arguments.anywhere else np.array(fiducial)
        observation = observe(problem.from_quantiles(quantiles), problem=problem, seed=seed, measured=True)
        flow = Likelihood(observation, emulator=emulator, resolved_term="flow")
        exact = Likelihood(observation, "exact", resolved_term="conditional", threads=1)
        fits.append([peak_and_widths(each, special.ndtri(quantiles)) for each in (flow, exact)])
    (peak, sigma), (exact_peak, exact_sigma) = np.transpose(fits, (1, 2, 0, 3))
    shifts = (peak - exact_peak) / sigma

    print(f"{'':<18}{'shift in σ: mean':>17}{'median size':>13}{'largest':>9}{'median width ratio':>20}")
    for name, own, ratios in zip(problem.priors, shifts.T, (sigma / exact_sigma).T, strict=True):
        sizes = f"{np.median(np.abs(own)):13.2f}{np.abs(own).max():9.2f}"
        print(f"{name:<18}{own.mean():+17.2f}{sizes}{np.median(ratios):20.2f}")
    for limit in (0.5, 1):
        print(f"all within {limit} σ of exact: {(np.abs(shifts) < limit).all(axis=1).mean():.0%} of galaxies")


if __name__ == "__main__":
    main()
