"""One update of the population block against five galaxies of plain NumPy, on one thread.

Every update gets another catalogue of about 12,000 binaries, and another four years of residuals.
"""

import sys
from itertools import cycle

import numpy as np
import plain
import torch
from threadpoolctl import threadpool_limits
from timing import Jobs, judge, race

from gbflow.emulator import Emulator
from gbflow.inference import PopulationBlock, Whittle
from gbflow.simulator import Simulator
from gbflow.simulator.physics.measured import as_rows, measure

UPDATES, WEEK = 20, 7 * 86_400


def main() -> int:
    toy, rng = Emulator.load("toy"), np.random.default_rng(0)
    grid, galaxy = toy.problem.grid, Simulator().sample(seed=0, resolved=True)
    whole = as_rows(measure(galaxy.resolved[0]))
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
    }
    seconds = race(jobs, 7)
    targets = [
        ("five reference galaxies", "update", ">= 50"),
        ("five plain galaxies, band only", "update", ""),
    ]
    return judge(seconds, targets)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sys.exit(main())
