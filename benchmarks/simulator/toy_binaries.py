"""The per-binary simulator against plain NumPy, on fiducial galaxies of 1e6."""

import sys

import numpy as np

from benchmarks import plain
from benchmarks.timing import Jobs, judge, race
from gbflow.simulator import Problem, Simulator, threshold, waveform


def main() -> int:
    """Print the times, and return 1 if any ratio misses its target."""
    problem = Problem()
    one, two = Simulator(threads=1), Simulator(threads=2)
    params = problem.complete()
    binaries = problem.population.draw(
        {k: float(v) for k, v in params.items()}, 10**6, np.random.default_rng(0)
    )
    signal = waveform.frequency(binaries), waveform.strain(binaries)
    jobs: Jobs = {
        "plain, whole galaxy": (1, lambda: plain.whole_galaxy(problem, {})),
        "plain, band only": (1, lambda: plain.band_only(problem, {})),
        "1 thread": (500, lambda: one.sample(n=500, seed=0)),
        "2 threads": (500, lambda: two.sample(n=500, seed=0)),
        "1 thread, one galaxy a call": (100, lambda: [one.sample(seed=seed) for seed in range(100)]),
        "2 threads, one galaxy a call": (100, lambda: [two.sample(seed=seed) for seed in range(100)]),
        "plain threshold": (1, lambda: plain.split(*signal, problem)),
        "threshold": (10, lambda: [threshold(*signal) for _ in range(10)]),
    }
    targets = [
        ("plain, whole galaxy", "1 thread", ">= 40"),
        ("plain, band only", "1 thread", ""),
        ("plain, band only", "1 thread, one galaxy a call", ""),
        ("1 thread", "2 threads", ">= 1.7"),
        ("1 thread, one galaxy a call", "2 threads, one galaxy a call", ""),
        ("plain threshold", "threshold", ""),
    ]
    counts = (plain.band_only(problem, {})[0].sum(), one.sample(n=100, seed=0).n_resolved.sum(axis=1))
    print(f"{counts[0]:,} resolved by plain NumPy, for {counts[1].mean():,.0f} ± {counts[1].std():.0f}")
    return judge(race(jobs, rounds=9), targets)


if __name__ == "__main__":
    sys.exit(main())
