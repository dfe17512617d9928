"""Benchmark inference from a residual: its speed and pulls, and the effect of the assumed sky.

usage: python -m benchmarks.residuals.annual_modulation recover FOLDER [SEED] | compare FOLDER

`recover` simulates the residual of a Milky Way with 20% gaps in FOLDER, unless one is there already, and
infers the population from it. `compare` takes the FOLDER that `waveforms.py` wrote, whose residual has no
gaps. It cuts random or seasonal gaps into that, and compares the posteriors for each choice of `--sky`.
"""

import json
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np

from benchmarks.timing import measure
from gbflow.inference import Likelihood, Observation, SamplerSettings
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import Problem
from gbflow.simulator.detectors.constellation import YEAR
from gbflow.simulator.waveforms.subtraction import draw_gaps

MOST_SECONDS, MOST_MB, MOST_PULL = 300, 4000, 4
SHOWN = "disk_height", "bulge_fraction", "separation_slope", "n_binaries"
GAPS = {
    "random": lambda times: draw_gaps(times, 0.2, np.random.default_rng(0)),
    "seasonal": lambda times: (times / YEAR - 0.38) % 1 < 0.2,
}
"""Functions that say which times are lost. The seasonal gap falls on a minimum of the foreground."""
RUNS = [
    (catalogue, gaps, sky)
    for catalogue in ("whole", "counts")
    for gaps, skies in (("random", ("free", "population", "isotropic")), ("seasonal", ("free", "isotropic")))
    for sky in skies
]
"""A catalogue gives either all its true values or only its counts. Shifts are relative to the sky `free`."""


def recover(folder: Path, seed: int) -> int:
    """Infer from a simulated residual. Return 1 if it is too slow, too large or biased, or if it warns."""
    if not (folder / "truth.json").exists():
        flags = (
            "--residual",
            "--gaps=0.2",
            "--problem.population=milky_way",
            f"--seed={seed}",
            f"--out={folder}",
        )
        print("observe: {:.0f} s, {:,.0f} MB".format(*measure("observe", *flags)))
    files = (f"--{name}={folder / name}.{end}" for name, end in (("residual", "h5"), ("resolved", "csv")))
    seconds, peak = measure("infer", *files, "--emulator=milky_way", f"--out={folder}/run", "--force")
    summary, truth = (json.loads((folder / name).read_text()) for name in ("run/summary.json", "truth.json"))
    pulls = {
        n: (row["mean"] - truth["parameters"][n]) / row["std"] for n, row in summary["parameters"].items()
    }
    print(f"infer: {seconds:.0f} s, {peak:,.0f} MB; warnings: {summary['warnings']}")
    print(", ".join(f"{name} {pull:+.2f} σ" for name, pull in pulls.items()))
    is_met = seconds < MOST_SECONDS and peak < MOST_MB and max(map(abs, pulls.values())) < MOST_PULL
    return int(not is_met or bool(summary["warnings"]))


def posterior(folder: Path, run: tuple[str, str, str]) -> np.ndarray:
    """Return the posterior means and widths of the `SHOWN` hyperparameters for one of the `RUNS`."""
    catalogue, gaps, sky = run
    with h5py.File(folder / "residual.h5") as file:
        series = file["obs/tdi"][()]
    series["X"][GAPS[gaps](series["t"])] = np.nan
    with warnings.catch_warnings(action="ignore"):
        data = Observation.from_residual(series, folder / "resolved.csv", Problem("milky_way"), sky=sky)
        data = (
            data if catalogue == "whole" else replace(data, resolved=data.resolved.observables(data.problem))
        )
        chain = sample_in_memory(Likelihood(data, threads=1), SamplerSettings(max_steps=1500), 0)
    print(*run, f"ESS {chain.ess.min():.0f}", file=sys.stderr)
    return np.array([(chain.marginals()[name].mean(), chain.marginals()[name].std()) for name in SHOWN]).T


def compare(folder: Path) -> int:
    """Print the posterior of each of the `RUNS`, and its shift."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = dict(zip(RUNS, pool.map(partial(posterior, folder), RUNS), strict=True))
    for run, (means, widths) in found.items():
        centres, units = found[*run[:2], "free"]
        cells = zip(SHOWN, means, widths, (means - centres) / units, strict=True)
        print(*run, *("{} {:.4g} ± {:.2g} ({:+.1f} σ);".format(*cell) for cell in cells))
    return 0


if __name__ == "__main__":
    place = Path(sys.argv[2])
    sys.exit(recover(place, int((sys.argv[3:] or [1])[0])) if sys.argv[1] == "recover" else compare(place))
