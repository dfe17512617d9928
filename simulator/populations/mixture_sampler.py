"""Several populations, binary by binary.

More binaries never resolve one that was unresolved. So each population is split alone, by its own fastest
sampler, and only what it resolves is thresholded again with the others.
"""

from collections.abc import Callable

import numpy as np

from .. import reference, split_kernels, waveform
from ..arrays import Binaries, Floats, Points, select
from ..batch import Batch
from ..draws import Draws
from ..problem import Problem
from .mixture import LABEL, Mixture, join

_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)


def sample(batch: Batch, mixture: Mixture, sample_alone: Callable[[Batch], Draws], resolved: bool) -> Draws:
    problem, keys, alone = batch.problem, batch.keys, []
    for name in mixture.components:
        alone.append(
            sample_alone(
                Batch(problem.component(name), mixture.own_points(name, batch.points), keys, batch.bins)
            )
        )
        keys = keys + _KEY_STEP
    counts, foregrounds = (
        np.zeros((len(alone), *batch.bins.shape), np.int64),
        np.array([d.foreground for d in alone]),
    )
    tables, size = [], problem.grid.n_bins
    for row, bins in enumerate(batch.bins):
        point, table = select(batch.points, row), join([(draws.resolved or [])[row] for draws in alone])
        own_bins, psd = _bins_and_psd(problem, table)
        beneath, ratio = np.zeros(size), np.full(size, problem.pass_ratio(point))
        beneath[bins] = foregrounds[:, row].sum(axis=0)
        is_resolved = (
            psd >= split_kernels.settle(own_bins, psd, problem.noise_psd(point), ratio, beneath)[own_bins]
        )
        new_counts, new_foregrounds = _tally(problem, table, is_resolved, len(alone))
        counts[:, row], foregrounds[:, row] = (
            new_counts[:, bins],
            foregrounds[:, row] + new_foregrounds[:, bins],
        )
        tables += [select(table, is_resolved)] if resolved else []
    return Draws.of_parts(mixture.components, counts, foregrounds, tables if resolved else None)


def sample_reference(batch: Batch, mixture: Mixture, resolved: bool) -> Draws:
    """The plain twin: all populations' binaries in one sort."""
    shape, tables = (len(mixture.components), *batch.bins.shape), []
    counts, foregrounds = np.empty(shape, np.int64), np.empty(shape)
    for row, (key, bins) in enumerate(zip(batch.keys, batch.bins, strict=True)):
        point: Points = select(batch.points, row)
        params, rng = {name: float(value) for name, value in point.items()}, np.random.default_rng(int(key))
        table = mixture.draw(
            params, rng.poisson(sum(own["n_binaries"] for _, own, _ in mixture.each(params))), rng
        )
        table = select(table, np.isin(batch.problem.grid.locate(waveform.frequency(table)), bins))
        is_resolved = reference.threshold(
            waveform.frequency(table), waveform.strain(table), batch.problem, point
        )[2]
        counts[:, row], foregrounds[:, row] = (
            a[:, bins] for a in _tally(batch.problem, table, is_resolved, shape[0])
        )
        tables += [select(table, is_resolved)] if resolved else []
    return Draws.of_parts(mixture.components, counts, foregrounds, tables if resolved else None)


def _bins_and_psd(problem: Problem, table: Binaries) -> tuple[np.ndarray, Floats]:
    bins = problem.grid.locate(waveform.frequency(table))
    return bins, waveform.strain(table) ** 2 * problem.psd_per_strain_squared[bins]


def _tally(
    problem: Problem, table: Binaries, is_resolved: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """The resolved count and the foreground, each (populations, bins)."""
    (bins, psd), size = _bins_and_psd(problem, table), problem.grid.n_bins
    cells = table[LABEL].astype(int) * size + bins
    counts = np.bincount(cells[is_resolved], minlength=n * size)
    return counts.reshape(n, size), np.bincount(cells[~is_resolved], psd[~is_resolved], n * size).reshape(
        n, size
    )
