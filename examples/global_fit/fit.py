"""A miniature global fit with real waveforms, which alternates between the binaries and their population.

usage: python examples/global_fit/fit.py FOLDER [--seeds N] [--quick] [--gaussian]

It trains a small emulator in FOLDER, unless one is already there. For each seed it then draws a Milky Way
from the prior, and fits it twice. The first fit uses the population block. The second uses a fixed prior, and
infers the population afterwards.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from band import LOUD, SEGMENTS, YEAR, Band, Sky
from binaries import Prior, jump_binaries, move_binaries
from fixed_prior import FixedPrior, infer_afterwards
from scoring import Result
from search import search
from threadpoolctl import threadpool_limits

from gbflow.emulator import Emulator
from gbflow.inference import PopulationBlock
from gbflow.simulator import Problem, foreground_sky, waveform, write_training_set
from gbflow.simulator.runtime.arrays import short_digest
from gbflow.training import train

ITERATIONS, QUICK_ITERATIONS = 300, 12
JUMPS, SWEEPS, BLOCK_STEPS = 800, 4, 2
"""The numbers of births or deaths, of moves and of population steps in each Gibbs iteration."""
FAINTEST_SNR = 4.0
FARTHEST = 25.0
"""The greatest distance of a source at the start of the fit, in kpc."""
Iterations = Iterator[tuple[np.ndarray, float, dict[str, float]]]
"""After each iteration: the sources, the remaining foreground, and any block's hyperparameters and count."""


def emulator_in(folder: Path, problem: Problem, quick: bool) -> Emulator:
    """Load this problem's emulator from the folder, or train one there if there is none."""
    name = f"{'quick' if quick else 'full'}_{short_digest(np.array(str(problem.to_dict())))}"
    path, galaxies = folder / f"{name}.h5", folder / f"{name}_set.h5"
    if path.exists():
        return Emulator.load(path)
    write_training_set(galaxies, problem, points=100 if quick else 1500, realisations=40, force=True)
    config = {
        "model": {"hidden": [32, 32]},
        "data": {"batch_size": 64 if quick else 256},
        "trainer": {"max_epochs": 4 if quick else 10},
    }
    return train(galaxies, path, config, force=True)


class Start:
    """The starting state of both fits.

    It is the result of a search under the fixed prior, with the fiducial Galaxy's annual modulation.
    """

    def __init__(
        self, band: Band, data: np.ndarray, rng: np.random.Generator, sources: np.ndarray | None = None
    ) -> None:
        self.band = band
        self.data = data
        self.sky = foreground_sky(problem=band.problem)
        prior = FixedPrior(band, band.noise, rng).prior
        self.sources = search(band, data, prior, self._weights_of, rng) if sources is None else sources
        self.foreground = self._foreground_of(data - band.signal(self.sources))

    def weights(self, foreground: float) -> np.ndarray:
        """Return the inverse covariance for this foreground, in the form of `Band.weights`."""
        return self.band.weights(self.band.whittle.covariance(foreground, sky=self.sky))

    def _foreground_of(self, residual: np.ndarray) -> float:
        return self.band.noise * max(np.mean(np.abs(residual) ** 2) - 1, 0.01)

    def _weights_of(self, residual: np.ndarray) -> np.ndarray:
        return self.weights(self._foreground_of(residual))

    def update(
        self, sources: np.ndarray, weights: np.ndarray, prior: Prior, rng: np.random.Generator
    ) -> np.ndarray:
        """Take the binaries' Gibbs step, and return the new sources."""
        sources = move_binaries(self.band, sources, self.data, weights, prior, SWEEPS, rng)
        return jump_binaries(self.band, sources, self.data, weights, prior, JUMPS, rng)


def in_the_galaxy(sources: np.ndarray) -> np.ndarray:
    """Lower each ḟ whose chirp mass would put its binary beyond `FARTHEST`, keeping its mean frequency."""
    frequency = sources[:, 1]
    at_edge = waveform.strain({"chirp_mass": 1.0, "distance": FARTHEST, "frequency": frequency})
    most = (sources[:, 0] * waveform.STRAIN_PER_AMPLITUDE / at_edge).clip(0.05) * waveform.unit_derivative(
        frequency
    )
    excess = (sources[:, 2] - most).clip(0)
    return sources + np.outer(excess, [0, YEAR / 2, -1, 0, 0, 0, 0, 0])


def with_population(
    start: Start, emulator: Emulator, rng: np.random.Generator, faintest_snr: float | None = FAINTEST_SNR
) -> Iterations:
    """Alternate between the population block and the binaries, and yield the state after each iteration."""
    band = start.band
    block = PopulationBlock(emulator, band.whittle, seed=int(rng.integers(2**32)), faintest_snr=faintest_snr)
    sources = in_the_galaxy(start.sources[band.snr(start.sources, start.foreground) > LOUD])
    counted = sources
    while True:
        state = block.update(
            counted[:, :6], band.segments(start.data - band.signal(counted)), steps=BLOCK_STEPS
        )
        remainder = state.foreground.item() + band.psd(counted).sum() - band.psd(sources).sum()
        yield sources, remainder, state.parameters | {"count": len(counted)}
        counts = np.log(state.count_prior[0] + 1e-300)
        prior = Prior(counts, state.log_binary_prior, state.for_eryn("gb")[1]["gb"])
        sources = start.update(sources, band.weights(state.covariance), prior, rng)
        counted = sources[state.counted(sources[:, :6], rng)] if faintest_snr else sources


def with_fixed_prior(start: Start, rng: np.random.Generator) -> Iterations:
    """Alternate between the foreground and the binaries, and yield the state after each iteration.

    The foreground takes Metropolis steps, under a prior that is flat in the logarithm of the total PSD.
    """
    band = start.band
    prior = FixedPrior(band, start.foreground, rng).prior
    sources = start.sources
    foreground = start.foreground
    while True:
        residual = band.segments(start.data - band.signal(sources))
        for step in rng.normal(0, 1.5 / np.sqrt(band.size), 3):
            trial = (band.noise + foreground) * np.exp(step) - band.noise
            old, new = (
                band.whittle.log_likelihood(residual, max(s, 0), sky=start.sky) for s in (foreground, trial)
            )
            foreground = trial if trial > 0 and new - old + rng.standard_exponential() > 0 else foreground
        yield sources, foreground, {}
        sources = start.update(sources, start.weights(foreground), prior, rng)


def fit(folder: Path, band: Band, sky: Sky, seed: int, quick: bool = False) -> dict[str, Result]:
    """Fit one data set with the population block and with the fixed prior, and return both results."""
    rng = np.random.default_rng([seed, 1])
    iterations = QUICK_ITERATIONS if quick else ITERATIONS
    emulator = emulator_in(folder, band.problem, quick)
    np.random.seed(seed)  # the prior's births use Eryn's generator
    with threadpool_limits(1):
        start = Start(band, sky.data, rng)
        block = Result.of(with_population(start, emulator, rng), iterations, band, sky)
        fixed = Result.of(with_fixed_prior(start, rng), iterations, band, sky)
        afterwards = infer_afterwards(emulator, fixed.entries, fixed.total_psd, 64 if quick else 2048, rng)
    fixed.samples = afterwards | fixed.samples
    return {"population block": block, "fixed prior": fixed}


def quick_band() -> Band:
    """Return the narrower band that `--quick` uses."""
    return Band(size=10 * SEGMENTS)


def main() -> None:
    """Fit as many galaxies as the command line asks for, and print each result."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the emulator")
    parser.add_argument("--seeds", type=int, default=1, help="galaxies to fit")
    parser.add_argument(
        "--quick", action="store_true", help="a narrower band, a coarse emulator and short chains"
    )
    parser.add_argument("--gaussian", action="store_true", help="make the foreground truly Gaussian")
    arguments = parser.parse_args()
    band = quick_band() if arguments.quick else Band()
    for seed in range(arguments.seeds):
        sky = Sky.draw(band, seed, gaussian=arguments.gaussian)
        print(
            f"seed {seed}: {len(sky.binaries):,} binaries, {sky.loud.sum()} of them above an SNR of {LOUD:g}"
        )
        for name, result in fit(arguments.folder, band, sky, seed, arguments.quick).items():
            print(f"  {name}: {result.describe()}", flush=True)


if __name__ == "__main__":
    main()
