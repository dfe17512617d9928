"""The tuned simulator against the plain reference, side by side. Exits with 1 if a target is missed."""

import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np

from gbflow.simulator import Problem, Simulator, reference, threshold, waveform

ROUNDS = 9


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
    jobs: dict[str, tuple[int, Callable[[], object]]] = {
        "reference": (1, lambda: plain.sample(seed=0)),
        "reference, sorting the band only": (1, lambda: plain_in_band(problem)),
        "1 thread": (500, lambda: one.sample(n=500, seed=0)),
        "2 threads": (500, lambda: two.sample(n=500, seed=0)),
        "1 thread, one galaxy a call": (100, lambda: [one.sample(seed=seed) for seed in range(100)]),
        "2 threads, one galaxy a call": (100, lambda: [two.sample(seed=seed) for seed in range(100)]),
        "reference threshold": (1, lambda: reference.threshold(*signal, problem, point)),
        "threshold": (10, lambda: [threshold(*signal) for _ in range(10)]),
    }
    # The jobs take turns, so that a busy moment of the machine falls on all alike. Round 0 compiles.
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS + 1):
        for name, (galaxies, job) in jobs.items():
            started = time.perf_counter()
            job()
            seconds[name].append((time.perf_counter() - started) / galaxies)
    for name, times in seconds.items():
        print(f"{name:<36}{1e3 * median(times[1:]):9.2f} ms per galaxy of 1e6")

    missed = False
    for slow, fast, target in (
        ("reference", "1 thread", 40),
        ("reference", "1 thread, one galaxy a call", 40),
        ("reference, sorting the band only", "1 thread", 40),
        ("1 thread", "2 threads", 1.7),
        ("1 thread, one galaxy a call", "2 threads, one galaxy a call", 0),
        ("reference threshold", "threshold", 0),
    ):
        ratio = median(a / b for a, b in zip(seconds[slow][1:], seconds[fast][1:], strict=True))
        print(f"{slow} / {fast}: {ratio:.2f}×" + (f" (target {target}×)" if target else ""))
        missed |= ratio < target
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
