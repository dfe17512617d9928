"""One update of the population block against five galaxies of plain NumPy, on one thread.

Every update gets another catalogue of about 12,000 binaries, and another four years of residuals.
The Milky Way's has 42,000 binaries with their orientations, and a foreground with its annual modulation.
"""

import sys
from collections.abc import Callable
from itertools import cycle

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import plain
from benchmarks.timing import Jobs, judge, race
from gbflow.emulator import Emulator
from gbflow.inference import PopulationBlock, Whittle
from gbflow.simulator import Detector, Problem, Simulator, foreground_sky, waveform
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import ORIENTED, as_rows, observables

UPDATES, WEEK = 20, 7 * 86_400
MOST_SECONDS = 0.2


def milky_way_update() -> Callable[[], object]:
    problem = Problem("milky_way")
    galaxy = Simulator(problem).sample(seed=0, resolved=True)
    table = galaxy.resolved[0]
    angles = {name: table[name] for name in ORIENTED[3:]}
    amplitude = Detector().strain(table) / Detector().strain(angles | {"amplitude": 1.0})
    rows = np.column_stack(
        [amplitude, table["frequency"], waveform.frequency_derivative(table), *angles.values()]
    )
    frequency = np.arange(int(problem.grid.f_min * WEEK) + 1, int(problem.grid.f_max * WEEK)) / WEEK
    whittle = Whittle(frequency, WEEK, problem, channels="XYZ", times=WEEK * (np.arange(208) + 0.5))
    residual = whittle.simulate(galaxy.foreground[0], sky=foreground_sky(problem=problem), seed=0)
    block = PopulationBlock("milky_way", whittle, faintest_snr=4)
    rng = np.random.default_rng(0)
    return lambda: [block.update(rng.permutation(rows)[10:], residual) for _ in range(UPDATES // 4)]


def main() -> int:
    toy, rng = Emulator.load("toy"), np.random.default_rng(0)
    grid, galaxy = toy.problem.grid, Simulator().sample(seed=0, resolved=True)
    whole = as_rows(observables(galaxy.resolved[0], CARTWHEEL))
    catalogues = [rng.permutation(whole)[: len(whole) - 10] for _ in range(3)]
    frequency = np.arange(int(grid.f_min * WEEK) + 1, int(grid.f_max * WEEK)) / WEEK
    whittle, segments = Whittle(frequency, WEEK, channels="XYZ"), int(toy.problem.detector.duration / WEEK)
    residuals = [whittle.simulate(galaxy.foreground[0], segments=segments, seed=rng) for _ in catalogues]
    print(f"{len(catalogues[0]):,} binaries, and residuals of shape {residuals[0].shape}")

    block, inputs = PopulationBlock(toy, whittle), cycle(zip(catalogues, residuals, strict=True))
    jobs: Jobs = {
        "five reference galaxies": (1, lambda: Simulator(method="reference").sample(n=5, seed=0)),
        "five plain galaxies, band only": (1, lambda: [plain.band_only(toy.problem, {}) for _ in range(5)]),
        "update": (UPDATES, lambda: [block.update(*next(inputs)) for _ in range(UPDATES)]),
        "step of a longer update": (5 * UPDATES, lambda: block.update(*next(inputs), steps=5 * UPDATES)),
        "update of the Milky Way": (UPDATES // 4, milky_way_update()),
    }
    seconds = race(jobs, 7)
    targets = [
        ("five reference galaxies", "update", ">= 50"),
        ("five plain galaxies, band only", "update", ""),
    ]
    is_slow = np.median(seconds["update of the Milky Way"]) > MOST_SECONDS
    print(f"the Milky Way's update has {MOST_SECONDS} s" + " MISSED" * bool(is_slow))
    return judge(seconds, [*targets, ("update of the Milky Way", "update", "")]) or int(is_slow)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sys.exit(main())
