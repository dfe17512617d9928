"""The aggregate sampler, for any population with a power table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from ..populations.parameters import distinct
from ..problem import Problem
from ..runtime.arrays import Floats, Ints, Singles
from ..runtime.jobs import run_ranges
from ..selection.selection import Selection
from . import aggregate_kernel as kernels
from . import binaries
from .draws import Batch, Draws

_TABLE_COST, _BIN_COST = 5_000, 40
"""In binaries of the per-binary path. They only balance the threads."""
_MOST_TABLES, _MOST_CELLS = 32, 1 << 14
"""In one plan, unless it has a single point. Its arrays then stay in the cache."""
_TAILS = np.array([1, 1e-2, 1e-5, 0])
"""A soft threshold divides each part at these upper tail probabilities of n."""


@dataclass(frozen=True)
class Plan:
    """What is left to draw for some galaxies. A cell is one bin of one of them, as in `kernels.plan`."""

    quantiles: Singles
    jobs: Any
    starts: Ints
    ratios: Floats
    softness: Floats
    bulks: Floats


def split_on_cpu(plan: Plan) -> tuple[Ints, Floats]:
    counts = np.zeros(plan.bulks.shape, np.int64)
    foregrounds = plan.bulks.copy()
    kernels.split_cells(
        plan.quantiles, plan.jobs, plan.starts, plan.ratios, plan.softness, counts, foregrounds
    )
    return counts, foregrounds


class AggregateSampler:
    def __init__(self, problem: Problem, split: Callable[[Plan], tuple[Ints, Floats]] = split_on_cpu) -> None:
        """`split` gives a plan's counts and foregrounds, both (populations, cells)."""
        self._table = problem.population.power_table(problem.grid)
        self._parts, self._starts = self._table.parts(problem.psd_per_strain_squared)
        self._split = split

    def __call__(self, batch: Batch, threads: int, resolved: bool = False) -> Draws:
        counts = np.empty(batch.shape, np.int64)
        foregrounds = np.empty(batch.shape)

        def work(first: int, last: int) -> None:
            for start, stop in self._chunks(batch, first, last):
                own = batch.rows(slice(start, stop))
                found = self._split(self.plan(own))
                counts[:, start:stop] = found[0].reshape(own.shape)
                foregrounds[:, start:stop] = found[1].reshape(own.shape) * own.noise_psd

        run_ranges(work, np.full(len(batch.keys), _TABLE_COST + _BIN_COST * batch.bins.shape[1]), threads)
        if len(rows := np.flatnonzero(~batch.problem.population.is_tabulable(batch.points))):
            counts[:, rows], foregrounds[:, rows] = binaries.sample(
                batch.rows(rows), threads, False
            ).by_parts()
        return batch.draws(counts, foregrounds)

    def _chunks(self, batch: Batch, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Realisations of a point share its tables."""
        if last - first == 1:
            return iter([(first, last)])
        which = distinct(batch.rows(slice(first, last)).points, batch.problem.population.parameters)[1]
        changes = np.append(0, np.cumsum(np.diff(which) != 0))
        most_points = max(_MOST_TABLES // (self._table.which.max() + 1), 1)
        groups = changes // most_points + np.arange(last - first) // max(
            _MOST_CELLS // batch.bins.shape[1], 1
        )
        edges = first + np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        return pairwise(edges)

    def plan(self, batch: Batch) -> Plan:
        points, which = distinct(batch.points, batch.problem.population.parameters)
        shares, weights = self._table.evaluate(points)
        bins = batch.bins.ravel()
        n_bins = batch.bins.shape[1]
        selection = batch.selection()
        softness = selection.relative_scatter
        n_parts = self._starts[bins + 1] - self._starts[bins]
        divisions = np.where(softness > 0, len(_TAILS) - 1, 1)
        lengths = n_parts * divisions.repeat(n_bins)
        starts = np.append(0, lengths.cumsum())
        cell = np.repeat(np.arange(len(bins)), lengths)
        galaxy = cell // n_bins

        jobs = np.empty(len(cell), kernels.JOB)
        jobs["bin"] = bins[cell]
        jobs["part"] = place = np.arange(len(cell)) - starts[cell]
        place, division = np.divmod(place, divisions[galaxy]) if softness.any() else (place, 0)
        part = self._starts[bins][cell] + place
        jobs["key"] = batch.keys[galaxy]
        jobs["table"] = which[galaxy] * shares.shape[1] + self._parts["table"][part]
        jobs["population"] = self._parts["population"][part]
        jobs["expected"] = weights[which[galaxy], part] * batch.points["n_binaries"][galaxy]
        jobs["log_unit"] = log_unit = self._parts["log_psd"][part] - np.log(batch.noise_psd).ravel()[cell]
        jobs["unit"] = np.exp(log_unit)
        safe_ratios = ratios = np.repeat(selection.pass_ratio, n_bins)
        if softness.any():
            safe_ratios = ratios / _divide(jobs, selection, galaxy, division).repeat(n_bins)

        shares = np.ascontiguousarray(shares).reshape(-1, shares.shape[-1])
        quantiles = np.zeros((len(shares), len(kernels.ODDS)), np.float32)
        bulks = np.zeros((batch.shape[0], len(bins)))
        kernels.plan(shares, jobs, starts, safe_ratios, quantiles, bulks)
        return Plan(quantiles, jobs, starts, ratios, softness.repeat(n_bins), bulks)


def _divide(jobs: Any, selection: Selection, galaxy: Ints, division: Any) -> Floats:
    """Give the jobs their ranges of n. Returns each galaxy's greatest boost in the first range."""
    is_soft = selection.snr_scatter[:, None] > 0
    offsets = -special.ndtri(_TAILS[1:, None].clip(1e-300)) * selection.snr_scatter
    boosts = selection.detection_statistic(1.0, offsets).T
    jobs["luckier"] = _TAILS[1:][division]
    jobs["chance"] = chance = np.where(is_soft, -np.diff(_TAILS), 1)[galaxy, division]
    jobs["expected"] *= chance
    jobs["log_unit"] += np.log(boosts / boosts[:, :1])[galaxy, division]
    return boosts[:, 0]
