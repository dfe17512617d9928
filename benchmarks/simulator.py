"""The per-binary simulator against the plain reference, on fiducial galaxies of 1e6."""

import sys

import numpy as np
from timing import Jobs, judge, race

from gbflow.simulator import Problem, Simulator, reference, threshold, waveform


def plain_in_band(problem: Problem) -> None:
    """The reference with its one obvious saving: it drops what is outside the band before the sort."""
    point, rng = problem.complete(), np.random.default_rng(0)
    binaries = problem.population.draw({name: float(value) for name, value in point.items()}, 10**6, rng)
    frequency, strain = waveform.frequency(binaries), waveform.strain(binaries)
    inside = (frequency > problem.grid.f_min) & (frequency <= problem.grid.f_max)
    reference.threshold(frequency[inside], strain[inside], problem, point)


def main() -> int:
    problem = Problem()
    plain, one, two = Simulator(method="reference"), Simulator(threads=1), Simulator(threads=2)
    point = problem.complete()
    binaries = problem.population.draw(
        {k: float(v) for k, v in point.items()}, 10**6, np.random.default_rng(0)
    )
    signal = waveform.frequency(binaries), waveform.strain(binaries)
    jobs: Jobs = {
        "reference": (1, lambda: plain.sample(seed=0)),
        "reference, sorting the band only": (1, lambda: plain_in_band(problem)),
        "1 thread": (500, lambda: one.sample(n=500, seed=0)),
        "2 threads": (500, lambda: two.sample(n=500, seed=0)),
        "1 thread, one galaxy a call": (100, lambda: [one.sample(seed=seed) for seed in range(100)]),
        "2 threads, one galaxy a call": (100, lambda: [two.sample(seed=seed) for seed in range(100)]),
        "reference threshold": (1, lambda: reference.threshold(*signal, problem, point)),
        "threshold": (10, lambda: [threshold(*signal) for _ in range(10)]),
    }
    targets = [
        ("reference", "1 thread", ">= 40"),
        ("reference", "1 thread, one galaxy a call", ">= 40"),
        ("reference, sorting the band only", "1 thread", ">= 40"),
        ("1 thread", "2 threads", ">= 1.7"),
        ("1 thread, one galaxy a call", "2 threads, one galaxy a call", ""),
        ("reference threshold", "threshold", ""),
    ]
    return judge(race(jobs, rounds=9), targets)


if __name__ == "__main__":
    sys.exit(main())
