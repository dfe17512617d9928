"""Galaxies binary by binary: by a kernel, streamed from any population's `draw`, or whole in plain NumPy."""

from dataclasses import replace

import numpy as np

from .. import waveform
from ..populations.population import LABEL
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from ..runtime.jobs import run_ranges
from ..selection import thresholding
from ..selection.kernels import OFFSET
from ..selection.thresholding import RunningSplit
from . import factorwise
from .draws import Batch, Draws
from .toy import ToyKernel

_STREAM_CHUNK = 1 << 16
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)


def sample(batch: Batch, threads: int, resolved: bool) -> Draws:
    if batch.problem.population.is_mixture:
        return _sample_each(batch, threads, resolved)
    if batch.problem.population_name == "toy" and not batch.problem.fixed_total:
        return ToyKernel().sample(batch, threads, resolved)

    counts = np.empty(batch.shape, np.int64)
    foregrounds = np.empty(batch.shape)
    tables: list[Binaries] = [{}] * len(batch.keys)

    def work(first: int, last: int) -> None:
        for row in range(first, last):
            own = batch.rows(slice(row, row + 1))
            if factorwise.applies(batch.problem, own.points):
                counts[0, row], foregrounds[0, row], tables[row] = factorwise.sample(own, resolved)
                continue
            split = _stream(batch, row, resolved)
            counts[0, row] = split.n_resolved[batch.bins[row]]
            foregrounds[0, row] = split.foreground[batch.bins[row]]
            tables[row] = select(split.binaries, np.isin(split.bins, batch.bins[row]))

    run_ranges(work, batch.points["n_binaries"].astype(np.int64) + 1, threads)
    return batch.draws(counts, foregrounds, tables if resolved else None)


def sample_reference(batch: Batch, _: int, resolved: bool) -> Draws:
    """The plain twin: all of a galaxy's binaries in one sort."""
    problem = batch.problem
    counts = np.empty(batch.shape, np.int64)
    foregrounds = np.empty(batch.shape)
    tables = []
    for row, (key, bins) in enumerate(zip(batch.keys, batch.bins, strict=True)):
        point = select(batch.points, row)
        params, total, rng = _request(problem, point, key)
        table = problem.population.draw(params, total, rng)
        if scatter := params["snr_scatter"]:
            table = table | {OFFSET: rng.normal(0, scatter, len(next(iter(table.values()))))}
        table = select(table, np.isin(problem.grid.locate(waveform.frequency(table)), bins))
        signal = waveform.frequency(table), problem.detector.strain(table)
        is_resolved = thresholding.reference_threshold(*signal, problem, point, table.get(OFFSET, 0.0))[2]
        counts[:, row], foregrounds[:, row] = (each[:, bins] for each in _tally(problem, table, is_resolved))
        tables += [select(table, is_resolved)] if resolved else []
    return batch.draws(counts, foregrounds, tables if resolved else None)


def _request(
    problem: Problem, point: Hyperparameters, key: np.uint64
) -> tuple[dict[str, float], int, np.random.Generator]:
    """The arguments of `draw` for a whole galaxy."""
    rng = np.random.default_rng(int(key))
    params = {name: float(value) for name, value in point.items()}
    size = problem.population.mean_size(params)
    return params, round(size) if problem.fixed_total else rng.poisson(size), rng


def _stream(batch: Batch, row: int, resolved: bool) -> RunningSplit:
    problem = batch.problem
    params, total, rng = _request(problem, select(batch.points, row), batch.keys[row])
    split = RunningSplit(problem, batch.noise_on_grid(row), batch.selection(row), rng)
    for start in range(0, max(total, resolved), _STREAM_CHUNK):
        binaries = problem.population.draw(params, min(_STREAM_CHUNK, total - start), rng)
        if resolved:
            split.add_table(binaries)
        else:
            split.add(waveform.frequency(binaries), problem.detector.strain(binaries))
    return split


def _sample_each(batch: Batch, threads: int, resolved: bool) -> Draws:
    """More binaries never resolve one that was unresolved. So each population is split alone, by its own
    fastest sampler, and only what it resolves is thresholded again with the others.
    """
    problem = batch.problem
    population = problem.population
    keys = batch.keys
    alone = []
    for name in population.components:
        own = replace(
            batch,
            problem=problem.component(name),
            points=population.own_parameters(name, batch.points),
            keys=keys,
        )
        alone.append(sample(own, threads, True))
        keys = keys + _KEY_STEP
    counts = np.zeros(batch.shape, np.int64)
    foregrounds = np.array([draws.foreground for draws in alone])
    tables = []
    for row, bins in enumerate(batch.bins):
        table = population.join([(draws.resolved or [])[row] for draws in alone])
        own_bins, psd = _bins_and_psd(problem, table)
        beneath = np.zeros(problem.grid.n_bins)
        beneath[bins] = foregrounds[:, row].sum(axis=0)
        offsets = table.get(OFFSET, 0.0)
        is_resolved = batch.selection(row).split(own_bins, psd, offsets, batch.noise_on_grid(row), beneath)
        new_counts, new_foregrounds = _tally(problem, table, is_resolved)
        counts[:, row] = new_counts[:, bins]
        foregrounds[:, row] += new_foregrounds[:, bins]
        tables += [select(table, is_resolved)] if resolved else []
    return batch.draws(counts, foregrounds, tables if resolved else None)


def _bins_and_psd(problem: Problem, table: Binaries) -> tuple[Ints, Floats]:
    bins = problem.grid.locate(waveform.frequency(table))
    return bins, problem.detector.strain(table) ** 2 * problem.psd_per_strain_squared[bins]


def _tally(problem: Problem, table: Binaries, is_resolved: np.ndarray) -> tuple[Ints, Floats]:
    """The resolved count and the foreground, each (populations, bins)."""
    bins, psd = _bins_and_psd(problem, table)
    shape = len(problem.population.components), problem.grid.n_bins
    cells = np.asarray(table.get(LABEL, 0), int) * shape[1] + bins
    counts = np.bincount(cells[is_resolved], minlength=shape[0] * shape[1])
    foregrounds = np.bincount(cells[~is_resolved], psd[~is_resolved], len(counts))
    return counts.reshape(shape), np.asarray(foregrounds, float).reshape(shape)
