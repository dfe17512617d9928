"""Time and memory of `gbflow infer` on a Milky Way with errors, and on a catalogue ten times as large.

usage: python -m benchmarks.errors.speed

No galaxy of the prior resolves that many. So the larger catalogue joins those of ten galaxies, and the
parameters that only the counts would set are fixed in both runs. The counts then misfit, as that run warns.
Both use the analytic likelihood, because a chain does not converge so far out in the emulator's tails.
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.timing import measure
from gbflow.inference import observe
from gbflow.simulator import Problem

MOST_SECONDS, MOST_MB, LARGEST_SHIFT = 300, 4000, 0.2
FIXED = "--problem.parameters.n_binaries=2.6e7", "--problem.parameters.separation_slope=-1.3"
ANALYTIC = "--likelihood=analytic"


def timed(folder: Path, label: str, *flags: str) -> tuple[float, float, bool]:
    tables = f"--spectrum={folder}/spectrum.csv", f"--resolved={folder}/resolved.csv"
    problem = "--problem.population=milky_way"
    seconds, peak = measure("infer", *tables, problem, f"--out={folder}/run", "--force", *flags)
    summary = json.loads((folder / "run/summary.json").read_text())
    shift = summary["integration_check"]["largest"]
    print(f"{label}: {seconds:.0f} s, {peak:,.0f} MB, shift {shift:.3f} σ, converged: {summary['converged']}")
    return seconds, peak, summary["converged"] and shift < LARGEST_SHIFT


def main(folder: Path) -> int:
    galaxies = [observe(problem=Problem("milky_way"), seed=seed, errors=True) for seed in range(10)]
    one = galaxies[0]
    ten = {name: np.concatenate([each.resolved[name] for each in galaxies]) for name in one.resolved}
    one.write(folder / "one")
    replace(one, resolved=ten).write(folder / "ten")
    seconds, peak, is_sound = timed(folder / "one", f"{len(one.bins):,} binaries")
    small = timed(folder / "one", "the same, with two parameters fixed", ANALYTIC, *FIXED)
    large = timed(folder / "ten", f"{len(ten['frequency']):,} binaries", ANALYTIC, *FIXED)
    growth = large[0] / small[0], large[1] / small[1]
    print(f"ten times the binaries take {growth[0]:.1f} times as long, and {growth[1]:.1f} times the memory")
    return int(not (seconds < MOST_SECONDS and peak < MOST_MB and is_sound and large[2] and max(growth) < 10))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
