"""A miniature global fit: resolved binaries, the noise and the population take turns.

usage: python examples/global_fit/fit.py FOLDER [--seeds N] [--quick] [--gaussian]

It trains a small emulator in FOLDER, unless one is there. Each seed then draws a galaxy from the prior, and
fits it twice from an empty catalogue: with the population's prior on the binaries, and with a flat one.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from binaries import PHASES, PeakBirths, flat_laws, search, update_binaries
from sky import DURATION, GRID, PROBLEM, WHITTLE, Sky, signal

from gbflow.emulator import Emulator
from gbflow.inference import PopulationBlock
from gbflow.simulator import write_training_set
from gbflow.training import train

NOISE = "oms_noise", "acceleration_noise"
TURNS = 1200
QUICK_TURNS = 40
JUMPS_PER_TURN = 20
NOISE_SWEEPS = 3
Turns = Iterator[tuple[np.ndarray, dict[str, float]]]


def emulator_in(folder: Path, quick: bool) -> Emulator:
    path, galaxies = (folder / f"{'quick' if quick else 'full'}{end}.h5" for end in ("", "_set"))
    if path.exists():
        return Emulator.load(path)
    write_training_set(galaxies, PROBLEM, points=3000 if quick else 100_000, binaries_per_bin=4, force=True)
    config = {
        "model": {"hidden": [32, 32]},
        "data": {"batch_size": 64 if quick else 256},
        "trainer": {"max_epochs": 5 if quick else 8},
    }
    return train(galaxies, path, config, force=True)


def update_noise(
    x: np.ndarray, log_density: Callable[[np.ndarray], float], rng: np.random.Generator
) -> np.ndarray:
    """The noise block: Metropolis steps in the logarithm of each number, whose prior is flat there."""
    current = log_density(x)
    for unit in np.tile(np.eye(len(x)), (NOISE_SWEEPS, 1)):
        trial = x * np.exp(unit * rng.normal() * 10 ** rng.uniform(-2, -0.3))
        if np.log(rng.random()) < (value := log_density(trial)) - current:
            x = trial
            current = value
    return x


def with_population(
    data: np.ndarray, leaves: np.ndarray, emulator: Emulator, burn_in: int, rng: np.random.Generator
) -> Turns:
    block = PopulationBlock(emulator, WHITTLE, seed=int(rng.integers(2**32)))
    births = PeakBirths(data, rng)
    noise = np.ones(2)
    turn = 0
    while True:
        catalogue = leaves[:, :2]
        residual = data - signal(leaves)

        def log_density(x: np.ndarray, given: tuple = (catalogue, residual)) -> float:
            return float(block.log_likelihood(*given, dict(zip(NOISE, x, strict=True))))

        noise = update_noise(noise, log_density, rng) if block.state else noise
        factors = dict(zip(NOISE, noise, strict=True))
        state = block.update(catalogue, residual, factors, steps=3, search=turn == burn_in // 2)
        priors, prior_births = state.for_eryn("gb", others=PHASES)
        births.prior_births = prior_births["gb"]
        leaves = update_binaries(leaves, data, state.covariance, priors, births, JUMPS_PER_TURN)
        turn = turn + 1
        yield leaves, state.parameters


def with_flat_prior(data: np.ndarray, leaves: np.ndarray, rng: np.random.Generator) -> Turns:
    """Here the noise block also samples each bin's foreground, with a prior flat in its logarithm."""
    (priors, prior_births) = flat_laws()
    births = PeakBirths(data, rng)
    births.prior_births = prior_births["gb"]
    unit = PROBLEM.noise_psd(PROBLEM.complete())
    low, high = np.array([*map(PROBLEM.limits, NOISE), *[(1e-3, 1e5)] * GRID.n_bins]).T
    x = np.append(np.ones(2), np.full(GRID.n_bins, 10.0))

    def model(x: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        return unit * x[2:], dict(zip(NOISE, x[:2], strict=True))

    while True:

        def log_density(x: np.ndarray, residual: np.ndarray = data - signal(leaves)) -> float:  # noqa: B008
            return WHITTLE.log_likelihood(residual, *model(x)) if ((low < x) & (x < high)).all() else -np.inf

        x = update_noise(x, log_density, rng)
        leaves = update_binaries(leaves, data, WHITTLE.covariance(*model(x)), priors, births, JUMPS_PER_TURN)
        yield leaves, model(x)[1]


def confident(samples: Sequence[np.ndarray]) -> np.ndarray:
    """The amplitude and frequency of each binary that at least half of the samples hold."""
    leaves = np.concatenate(samples)[:, :2]
    leaves = leaves[np.argsort(leaves[:, 1])]
    groups = np.split(leaves, np.flatnonzero(np.diff(leaves[:, 1]) * DURATION > 0.3) + 1)
    # A group with twice as many leaves as there are samples is two binaries side by side.
    parts = [np.array_split(group, n) for group in groups if (n := int(len(group) / len(samples) + 0.5))]
    return np.array([np.median(own, axis=0) for part in parts for own in part]).reshape(-1, 2)


def fit(
    emulator: Emulator, seed: int, turns: int, gaussian: bool = False
) -> tuple[Sky, dict[str, dict[str, Any]]]:
    """The truth and, for each prior, what the second half of the turns gave."""
    rng = np.random.default_rng(seed)
    results = {}
    np.random.seed(seed)  # Eryn's
    sky = Sky.draw(rng, gaussian)
    # A short chain may never propose a loud binary, so it starts with them.
    start = search(sky.data, rng) if turns < TURNS else np.empty((0, 4))
    for name, chain in (
        ("population", with_population(sky.data, start, emulator, turns // 2, rng)),
        ("flat", with_flat_prior(sky.data, start, rng)),
    ):
        samples, values = zip(*islice(chain, turns // 2, turns), strict=True)
        results[name] = {key: np.array([row[key] for row in values]) for key in values[0]}
        results[name] |= {"count": np.array([len(s) for s in samples]), "confident": confident(samples)}
    return sky, results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the emulator")
    parser.add_argument("--seeds", type=int, default=1, help="galaxies to fit")
    parser.add_argument("--quick", action="store_true", help="a rough emulator and short chains")
    parser.add_argument("--gaussian", action="store_true", help="make the foreground truly Gaussian")
    arguments = parser.parse_args()
    emulator = emulator_in(arguments.folder, arguments.quick)
    for seed in range(arguments.seeds):
        sky, results = fit(emulator, seed, QUICK_TURNS if arguments.quick else TURNS, arguments.gaussian)
        print(f"seed {seed}: {sky.resolved.sum()} of {len(sky.binaries)} binaries pass the threshold")
        for name, result in results.items():
            count = result["count"]
            found = "{} true, {} under the threshold, {} false".format(*sky.match(result["confident"]))
            print(f"  {name} prior: {count.mean():.1f} ± {count.std():.1f} binaries; confident of {found}")
        for name in PROBLEM.priors:
            values = results["population"][name]
            print(
                f"  {name} = {values.mean():.4g} ± {values.std():.3g}, truly {sky.parameters[name]:.4g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
