"""Compares the flow of binaries with errors with the conditional term, over fiducial Milky Ways.

usage: python -m benchmarks.emulator.measured_flow EMULATOR [GALAXIES]

The flow does not use sky positions, so they are withheld from the conditional term too. Each posterior is
taken as Gaussian.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy import special

from benchmarks.emulator.binary_flow import peak_and_widths
from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, observe
from gbflow.simulator.detectors.errors import FDOT, SIGNAL


def main(path: str, galaxies: int) -> None:
    emulator = Emulator.load(path)
    problem = emulator.problem
    levels = np.linspace(1e-6, 1 - 1e-6, 10_001)
    fiducial = problem.complete()
    truth = special.ndtri(
        [np.interp(fiducial[n], p.quantile(levels), levels) for n, p in problem.priors.items()]
    )
    fits = []
    for seed in range(galaxies):
        data = observe(problem=problem, seed=seed, errors=True)
        data = replace(data, resolved={name: data.resolved[name] for name in (*SIGNAL, *FDOT)})
        terms = (Likelihood(data, emulator=emulator, resolved_term=term) for term in ("flow", "conditional"))
        fits.append([peak_and_widths(each, truth) for each in terms])
    (peak, sigma), (other_peak, other_sigma) = np.transpose(fits, (1, 2, 0, 3))

    print(f"{'':<18}{'shift in σ: mean':>17}{'rms':>7}{'rms pull':>10}{'conditional':>13}{'width ratio':>13}")
    for k, name in enumerate(problem.priors):
        shifts = (peak - other_peak)[:, k] / sigma[:, k]
        pulls = (
            (own - truth)[:, k] / width[:, k] for own, width in ((peak, sigma), (other_peak, other_sigma))
        )
        rms = [np.sqrt(np.mean(each**2)) for each in (shifts, *pulls)]
        ratio = np.median((sigma / other_sigma)[:, k])
        print(f"{name:<18}{shifts.mean():+17.2f}{rms[0]:7.2f}{rms[1]:10.2f}{rms[2]:13.2f}{ratio:13.2f}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 5)
