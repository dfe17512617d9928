"""Can a classifier tell simulated resolved binaries from the flow's, at the same count and foreground?"""

import numpy as np
import torch

from gbflow.emulator.binary_law import BinaryLaw, Coordinates
from gbflow.emulator.inputs import as_tensor
from gbflow.emulator.model import Emulator
from gbflow.simulator.runtime.arrays import Points
from gbflow.simulator.samplers.simulator import Simulator
from gbflow.simulator.sets.recipe import draw_with_binaries

from .classifier import held_out_accuracy

BINARIES = 200_000
PER_BIN = 4
MOST_BINS = 128


def binary_accuracy(
    emulator: Emulator, points: Points, realisations: int, threads: int | None, rng: np.random.Generator
) -> float | None:
    """On up to `BINARIES` from at most `realisations` galaxies per point. None if none is resolved."""
    problem = emulator.problem
    network = emulator._require_binaries()
    n_points = len(points["n_binaries"])
    n_bins = min(problem.grid.n_bins, MOST_BINS)
    coordinates = Coordinates(problem, network.errors)
    n = min(max(BINARIES // (n_points * n_bins * PER_BIN), 1), realisations)
    chosen = np.sort([rng.choice(problem.grid.n_bins, n_bins, replace=False) for _ in range(n_points)])
    keys = rng.integers(2**64, size=(n_points, n), dtype=np.uint64)
    galaxies = draw_with_binaries(
        Simulator(problem, threads=threads), points, keys, chosen, PER_BIN, network.errors
    )

    found = np.argwhere(np.isfinite(galaxies["resolved"][..., 0]))
    point, galaxy, column, place = rng.permutation(found)[:BINARIES].T
    if len(point) < 2:
        return None
    bins = chosen[point, column]
    count = galaxies["n_resolved"][point, galaxy, column]
    total = problem.noise_psd(points, chosen)[point, column] + galaxies["foreground"][point, galaxy, column]
    cut = coordinates.cut(problem.pass_ratio(points)[point] * total, bins)
    simulated = coordinates.forward(galaxies["resolved"][point, galaxy, column, place].astype(float), bins)
    with torch.no_grad():
        arguments = (
            as_tensor(points)[point],
            torch.from_numpy(bins)[:, None],
            torch.from_numpy(count).float()[:, None],
        )
        coefficients = network.coefficients(*arguments)[:, 0]
    emulated = BinaryLaw(coefficients, arguments[2][:, 0]).draw(cut, rng)

    shared = [cut, np.log(count), np.log(problem.grid.centres[bins]), *problem.stack(points)[point].T]
    features = []
    for place_in_bin, power, chirp in (simulated.T, emulated.T):
        own = [place_in_bin, power, np.log(power - cut + 1e-3)] + (
            [chirp, power - chirp] if network.chirps else []
        )
        features.append(np.column_stack([*own, *shared]))
    return held_out_accuracy(features[0], features[1], int(rng.integers(2**63)))
