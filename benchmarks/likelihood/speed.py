"""Time the likelihoods against plain NumPy and against `direct`, on one thread, with every term included."""

import sys
import tracemalloc

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import plain
from benchmarks.timing import Jobs, judge, race
from gbflow.emulator import Emulator
from gbflow.emulator.network import Network
from gbflow.inference import Likelihood, Observation, observe
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import Problem

WALKERS, CALLS = 64, 50
GRID_SIZES = 1_000, 10_000, 100_000


def walkers(problem: Problem, n: int) -> dict:
    """Return `n` sets of hyperparameters, spread about as widely as a posterior is."""
    centre = problem.stack(problem.complete())
    return problem.unstack(centre * np.random.default_rng(0).normal(1, 0.01, (n, len(centre))))


def on_fine_grid(toy: Emulator, n_bins: int) -> Likelihood:
    """The toy's weights on another grid: the values mean nothing, but the work is the same."""
    problem = Problem(grid={"bin_width": 4.7e-3 / n_bins})
    network = Network(problem, toy._network.architecture)
    network.load_state_dict(toy._network.state_dict() | {"bin_features": network.bin_features})
    return Likelihood(observe(problem=problem), emulator=Emulator(problem, network))


def peak_memory(toy: Emulator, n_bins: int) -> int:
    """Bytes that NumPy and PyTorch hold at once during one call."""
    likelihood = on_fine_grid(toy, n_bins)
    tracemalloc.start()
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        tracemalloc.reset_peak()
        likelihood()
        in_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return in_numpy + int(np.cumsum([event.self_cpu_memory_usage for event in events]).max())


def main() -> int:
    toy = Emulator.load("toy")
    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    emulator, exact = Likelihood(observation), Likelihood(observation, "exact", threads=1)
    by_binaries = Likelihood(observation, "direct", threads=1)
    by_aggregate = Likelihood(observation, "direct", method="aggregate", threads=1)
    batch, single = walkers(toy.problem, WALKERS), walkers(toy.problem, 1)
    jobs: Jobs = {
        "plain, whole galaxy": (1, lambda: plain.whole_galaxy(toy.problem, {})),
        "plain, band only": (1, lambda: plain.band_only(toy.problem, {})),
        "direct on binaries, per walker": (WALKERS, lambda: by_binaries(batch, seed=0)),
        "direct on aggregate, per walker": (WALKERS, lambda: by_aggregate(batch, seed=0)),
        "emulator, per walker of 64": (5 * WALKERS, lambda: [emulator(batch) for _ in range(5)]),
        "emulator, one call": (CALLS, lambda: [emulator(single) for _ in range(CALLS)]),
        "emulator's gradient, per walker": (WALKERS, lambda: emulator.gradient(batch)),
        "exact, per walker of 64": (WALKERS, lambda: exact(batch)),
    }
    targets = [
        ("plain, whole galaxy", "emulator, per walker of 64", ">= 1000"),
        ("plain, band only", "emulator, per walker of 64", ""),
        ("plain, band only", "emulator, one call", ""),
        ("plain, band only", "exact, per walker of 64", ""),
        ("direct on binaries, per walker", "emulator, per walker of 64", ""),
        ("direct on aggregate, per walker", "emulator, per walker of 64", ""),
        ("emulator's gradient, per walker", "emulator, per walker of 64", "<= 4"),
    ]
    for n_bins in GRID_SIZES:
        name, likelihood = f"emulator, one call, {n_bins:,} bins", on_fine_grid(toy, n_bins)
        jobs = {**jobs, name: (1, likelihood)}
        targets.append((name, "emulator, one call", f"<= {n_bins / 94:.0f}"))
    missed = judge(race(jobs, rounds=7), targets)

    least = min(peak_memory(toy, 94) for _ in range(2))  # the profiler's first use loads modules
    for n_bins in GRID_SIZES:
        peak = peak_memory(toy, n_bins)
        print(f"memory of a call, {n_bins:,} bins: {peak / 1e6:.1f} MB, {peak / least:.1f}× that of 94 bins")
        missed |= peak / least > n_bins / 94
    return int(missed)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sys.exit(main())
