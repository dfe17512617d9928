"""Studies with the miniature global fit, two galaxies at a time.

usage: python -m benchmarks.global_fit.miniature_fit FOLDER compare | cause | count | crowding [GALAXIES]

`compare` sets the population block against a fixed prior. `cause` shows what makes a count too high.
`count` runs the block alone, with short chains, on further galaxies.
`crowding` finds how many resolved binaries a Fourier bin can hold before loud ones are missed.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[2] / "examples/global_fit"))
from band import SEGMENTS, Band, Sky
from fit import FAINTEST_SNR, Start, emulator_in, fit, with_population
from scoring import Result

CAUSES = {
    "sharp threshold, no faint binaries": (0, None, False),
    "soft threshold, no faint binaries": (1, None, False),
    "the same, on a Gaussian foreground": (1, None, True),
}
"""By name: snr_scatter, faintest_snr, and whether the unresolved binaries are swapped for noise."""
CROWDED = {"frequency": 4.5e-3, "size": 15 * SEGMENTS, "n_binaries": (4e6, 1e8)}
SIZES = 4.5e6, 9e6, 1.4e7, 2e7, 2.8e7, 3.8e7
SHORT = 120


def fit_with_block(
    folder: Path, band: Band, sky: Sky, seed: int, faintest_snr: float | None, from_truth: bool = False
) -> Result:
    """Fit one data set with the population block, in a short chain, and return the scored result."""
    rng = np.random.default_rng([seed, 1])
    np.random.seed(seed)
    emulator = emulator_in(folder, band.problem, False)
    with threadpool_limits(1):
        start = Start(band, sky.data, rng, sky.binaries[sky.loud] if from_truth else None)
        chain = with_population(start, emulator, rng, faintest_snr)
        return Result.of(chain, SHORT, band, sky)


def compare_one(folder: Path, seed: int) -> dict[str, Result]:
    """Fit one galaxy both ways, and print and return the two results."""
    results = fit(folder, band := Band(), Sky.draw(band, seed), seed)
    print(
        *(f"seed {seed}, {name}: {result.describe()}" for name, result in results.items()),
        sep="\n",
        flush=True,
    )
    return results


def fit_under_cause(folder: Path, name: str, seed: int) -> Result:
    """Fit one galaxy under one of the `CAUSES`."""
    scatter, faintest_snr, gaussian = CAUSES[name]
    band = Band(snr_scatter=scatter)
    return fit_with_block(folder, band, Sky.draw(band, seed, gaussian=gaussian), seed, faintest_snr)


def fit_further_galaxy(folder: Path, seed: int) -> Result:
    """Fit a galaxy that the other studies do not use, with the block alone."""
    return fit_with_block(folder, band := Band(), Sky.draw(band, 100 + seed), seed, FAINTEST_SNR)


def print_crowding(folder: Path, size: float, seed: int) -> None:
    """A chain from the truth shows what the data allow, and one from the search what this sampler finds."""
    band = Band(**CROWDED)
    seed = 100 * SIZES.index(size) + seed
    sky = Sky.draw(band, seed, {"n_binaries": size, "disk_height": 0.3, "bulge_fraction": 0.15})
    line = f"{sky.loud.sum() / band.size:.3f} per Fourier bin, {sky.loud.sum()} loud binaries"
    for name, from_truth in (("the truth", True), ("the search", False)):
        result = fit_with_block(folder, band, sky, seed, FAINTEST_SNR, from_truth)
        line += f"; from {name}, {len(result.missed)} missed and {(result.found < 0).sum()} false"
    print(line, flush=True)


def summarise(name: str, results: list[Result]) -> None:
    """Print the false and missed sources, the pulls and the coverage of several fits."""
    sources = sum(len(result.found) for result in results)
    false = sum((result.found < 0).sum() for result in results)
    missed = sum(len(result.missed) for result in results)
    loud = sum(result.truths["loud"] for result in results)
    print(f"{name}: {false} false of {sources} sources; {missed} missed of {loud} loud binaries")
    for key in results[0].samples:
        means, widths, truths = np.transpose(
            [(each.samples[key].mean(), each.samples[key].std(), each.truths[key]) for each in results]
        )
        pulls = (means - truths) / widths.clip(0.3 if key in ("count", "loud") else 0)
        inside = sum(
            low <= each.truths[key] <= high
            for each in results
            for low, high in [np.quantile(each.samples[key], [0.025, 0.975])]
        )
        error = np.sqrt(np.mean((means / truths - 1) ** 2))
        print(
            f"  {key:15} sum {means.sum():.4g} for {truths.sum():.4g}; pulls {pulls.mean():+.2f}, spread "
            f"{pulls.std():.2f}; {inside} of {len(results)} in the 95% interval; relative rms error "
            f"{error:.3f}, and width {np.mean(widths / truths):.3f}",
            flush=True,
        )


def main() -> int:
    folder, study = Path(sys.argv[1]), sys.argv[2]
    seeds = range(
        int(sys.argv[3]) if sys.argv[3:] else {"compare": 12, "cause": 6, "count": 24, "crowding": 2}[study]
    )
    bands = {"cause": [Band(), Band(snr_scatter=0)], "crowding": [Band(**CROWDED)]}
    for band in bands.get(study, [Band()]):
        emulator_in(folder, band.problem, False)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        if study == "compare":
            runs = list(pool.map(partial(compare_one, folder), seeds))
            for name in runs[0]:
                summarise(name, [run[name] for run in runs])
        elif study == "count":
            summarise("population block", list(pool.map(partial(fit_further_galaxy, folder), seeds)))
        elif study == "cause":
            for name in CAUSES:
                summarise(name, list(pool.map(partial(fit_under_cause, folder, name), seeds)))
        else:
            list(pool.map(partial(print_crowding, folder), *zip(*product(SIZES, seeds), strict=True)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
