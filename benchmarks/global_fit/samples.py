"""Check that posterior samples agree with a catalogue with errors, and measure the memory that they take.

usage: python -m benchmarks.global_fit.samples agreement | memory FOLDER

`agreement` draws 400 samples for each binary of a small Milky Way. `memory` writes 5,000 for each of 30,000,
which takes 8 GB in FOLDER, and infers from them.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.timing import measure
from gbflow.inference import Likelihood, Observation, SamplerSettings, observe
from gbflow.inference.diagnostics.approximation_checks import check_integration
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import Detector, Problem
from gbflow.simulator.detectors.errors import scattered

LARGEST_SHIFT, MOST_MB = 0.5, 4000
ROWS_AT_ONCE = 500_000


def pieces(data: Observation, size: int) -> Iterator[pa.Table]:
    """Yield tables of `size` samples for each binary, drawn from its likelihood with a flat prior in h."""
    rng = np.random.default_rng(1)
    for sources in np.array_split(np.arange(len(data.bins)), len(data.bins) * size // ROWS_AT_ONCE + 1):
        rows = {name: values[sources].repeat(size) for name, values in data.resolved.items()}
        table = {"source": sources.repeat(size), "frequency": rows["frequency"]}
        table["frequency_derivative"] = rng.normal(
            rows["frequency_derivative"], rows["frequency_derivative_error"]
        )
        table["cos_inclination"] = rng.uniform(-1, 1, len(rows["frequency"]))
        table |= scattered(rows, rows["sky_error"], rng)
        strain = rng.normal(rows["strain"], rows["strain_error"])
        amplitude = strain / Detector().strain(table | {"amplitude": np.ones(len(strain))})
        yield pa.table(table | {"amplitude": amplitude, "log_prior": np.log(strain)})


def write(folder: Path, n_binaries: float, size: int) -> Observation:
    """Write a mock with errors, and `size` samples for each of its binaries. Return the mock."""
    data = observe({"n_binaries": n_binaries}, problem=Problem("milky_way"), errors=True)
    data.write(folder, force=True)
    stream = pieces(data, size)
    first = next(stream)
    with parquet.ParquetWriter(folder / "samples.parquet", first.schema, use_dictionary=False) as file:
        file.write_table(first)
        for piece in stream:
            file.write_table(piece)
    print(f"{len(data.bins):,} binaries of {size:,} samples")
    return data


def agreement(folder: Path) -> bool:
    """Return whether the samples give the same posterior as the values and errors behind them."""
    data = write(folder, 5.8e6, 400)
    read = Observation.read(folder / "spectrum.csv", folder / "samples.parquet", data.problem)
    settings = replace(SamplerSettings(), target_ess=10_000)
    likelihood = Likelihood(read)
    values = sample_in_memory(Likelihood(data), settings, 0).flat
    samples = sample_in_memory(likelihood, settings, 1).flat
    shifts = (samples.mean(axis=0) - values.mean(axis=0)) / values.std(axis=0)
    for name, shift, ratio in zip(data.problem.priors, shifts, samples.std(0) / values.std(0), strict=True):
        print(f"{name:<18}{shift:+.2f} σ, width ×{ratio:.2f}")
    check = check_integration(likelihood._term_with_errors, samples, np.random.default_rng(0))
    print(f"the run's own estimate of its largest shift is {check['largest']:.2f} σ")
    return np.abs(shifts).max() < LARGEST_SHIFT


def memory(folder: Path) -> bool:
    """Return whether a run on 150 million samples converges within the limit on memory."""
    write(folder, 1.35e7, 5000)
    tables = f"--spectrum={folder}/spectrum.csv", f"--resolved={folder}/samples.parquet"
    seconds, peak = measure("infer", *tables, "--emulator=milky_way", f"--out={folder}/run", "--force")
    converged = json.loads((folder / "run/summary.json").read_text())["converged"]
    print(f"{seconds:.0f} s, {peak:,.0f} MB, converged: {converged}")
    return peak < MOST_MB and converged


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[2] if sys.argv[2:] else None) as scratch:
        sys.exit(int(not {"agreement": agreement, "memory": memory}[sys.argv[1]](Path(scratch))))
