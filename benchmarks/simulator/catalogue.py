"""Thresholding a catalogue of 3e7 rows at Δf = 1e-5 Hz: in memory against plain NumPy, and from HDF5."""

import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks import plain
from benchmarks.timing import Jobs, judge, measure, race
from gbflow.simulator import Problem, threshold, threshold_catalogue, waveform
from gbflow.simulator.selection import thresholding

ROWS, PIECES = 30_000_000, 30
GRID = {"f_min": 1e-4, "f_max": 1e-2, "bin_width": 1e-5}
OTHER_COLUMNS = "EclipticLatitude", "EclipticLongitude", "FrequencyDerivative", "InitialPhase", "Polarization"


def write_challenge_file(path: Path, frequency: np.ndarray, amplitude: np.ndarray) -> None:
    """Write the binaries in the LISA Data Challenge's layout, with zeros in its other columns."""
    row = np.dtype([(name, float) for name in ("Frequency", "Amplitude", *OTHER_COLUMNS)])
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("sky/dgb/cat", (ROWS, 1), row)
        for start in range(0, ROWS, step := ROWS // PIECES):
            piece, rows = np.zeros(step, row), slice(start, start + step)
            piece["Frequency"], piece["Amplitude"] = frequency[rows], amplitude[rows]
            dataset[rows] = piece[:, None]


def main() -> int:
    """Print the timings and the peak memory, and return 1 if a target is missed or the counts differ."""
    problem, rng = Problem(grid=GRID), np.random.default_rng(0)
    params = problem.complete()
    pieces = (
        problem.population.draw({k: float(v) for k, v in params.items()}, ROWS // PIECES, rng)
        for _ in range(PIECES)
    )
    frequency, strain = np.hstack([(waveform.frequency(piece), waveform.strain(piece)) for piece in pieces])
    table, results = {"frequency": frequency, "amplitude": strain / waveform.STRAIN_PER_AMPLITUDE}, []
    jobs: Jobs = {
        "reference": (1, lambda: thresholding.reference_threshold(frequency, strain, problem, params)),
        "plain": (1, lambda: results.append(plain.split(frequency, strain, problem)[0].sum())),
        "threshold": (1, lambda: threshold(frequency, strain, problem=problem)),
        "threshold_catalogue": (1, lambda: threshold_catalogue(table, problem=problem)),
    }
    missed = judge(
        race(jobs, rounds=2),
        [
            ("reference", "threshold", ">= 20"),
            ("plain", "threshold", ""),
            ("plain", "threshold_catalogue", ""),
        ],
    )

    with tempfile.TemporaryDirectory() as folder:
        write_challenge_file(path := Path(folder, "galaxy.h5"), *table.values())
        seconds, peak = measure(
            "threshold",
            str(path),
            f"--problem.grid={json.dumps(GRID)}",
            f"--out={folder}",
        )
        found = json.loads(Path(folder, "summary.json").read_text())["n_resolved"]
        print(f"from {path.stat().st_size / 1e9:.1f} GB of HDF5: {seconds:.1f} s, {peak:.0f} MB (<= 1000)")
    print(f"{found:,} resolved, and {results[0]:,} by plain NumPy")
    return int(missed or peak > 1000 or found != results[0])


if __name__ == "__main__":
    sys.exit(main())
