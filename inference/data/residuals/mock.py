"""A mock galaxy with every binary of the band, whose unresolved ones become a TDI time series."""

from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator.physics import tdi, waveform
from gbflow.simulator.physics.uncertainties import with_interaction
from gbflow.simulator.populations.product import Product
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Points, select
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.runtime.progress import progress_bar
from gbflow.simulator.selection.thresholding import RunningSplit
from gbflow.simulator.signals.rows import as_waveform_rows
from gbflow.simulator.signals.series import MOST_GAPS, write_series
from gbflow.simulator.signals.subtraction import MAX_BINARIES
from gbflow.simulator.signals.waveforms import WaveformSum

_CHUNK = 1 << 20


def draw_band(problem: Problem, point: Points, rng: np.random.Generator, progress: bool = False) -> Binaries:
    """Every binary of one galaxy that lies in the grid."""
    population: Any = problem.population
    params = {name: float(value) for name, value in point.items()}
    size = population.mean_size(params)
    total = round(size) if problem.fixed_total else rng.poisson(size)
    is_product = isinstance(problem.population, Product) and population.has_density
    pieces = []
    with progress_bar("drawing", total, progress) as update:
        for start in range(0, max(total, 1), _CHUNK):
            # Placing a binary costs most, and few are in the band.
            table = (population.sources if is_product else population).draw(
                params, min(_CHUNK, total - start), rng
            )
            table = select(table, problem.grid.locate(waveform.frequency(table)) >= 0)
            pieces.append(population.placed(table, params, rng) if is_product else table)
            done = min(start + _CHUNK, total)
            if sum(len(waveform.frequency(piece)) for piece in pieces) * total > MAX_BINARIES * done:
                raise InputError(
                    f"waveforms take at most {MAX_BINARIES:,} binaries in the band; raise "
                    "--problem.grid.f_min"
                )
            update(done)
    return {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}


def galaxy_with_residual(
    path: Path, problem: Problem, point: Points, seed: int, gaps: float, generation: int, progress: bool
) -> tuple[Binaries, Floats]:
    """Write the residual of a new galaxy. Returns its resolved binaries and its foreground."""
    gaps = check_number(gaps, "gaps", 0, MOST_GAPS)
    generation = check_count(generation, "generation", 1, 2)
    signal = WaveformSum(problem.detector, problem.grid)
    rng = np.random.default_rng([seed, 1])
    problem.population.check_at({name: value.reshape(1) for name, value in point.items()})
    binaries = draw_band(problem, point, rng, progress)
    split = RunningSplit.at(problem, point, rng)
    split.add_table(binaries)
    unresolved = np.delete(np.arange(split.n_added), split.rows)
    with progress_bar("adding waveforms", len(unresolved), progress) as update:
        for start in range(0, len(unresolved), _CHUNK):
            table = with_interaction(select(binaries, unresolved[start : start + _CHUNK]), point, rng)
            rows = as_waveform_rows(table, rng, keeps_strain=True)[0]
            signal.add(rows, report=lambda done, start=start: update(start + done))  # type: ignore[misc]

    squares = np.square([point["oms_noise"], point["acceleration_noise"]])
    write_series(
        path,
        signal,
        lambda f: np.tensordot(squares, tdi.noise_parts(problem.detector, f), 1),
        rng,
        generation,
        gaps,
    )
    return split.binaries, split.foreground
