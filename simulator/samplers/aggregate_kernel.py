"""The aggregate sampler's kernels: equation (A) of docs/method.md.

A bin's loud binaries are drawn one by one, down to a cut. The sum of all beneath it, the *bulk*, is a shifted
gamma with the right first three cumulants. The cut is about the highest at which that is safe.
Where there is none, every binary is drawn. PSDs are in units of the bin's noise.

Under a soft threshold, each part of a table is divided by its binaries' n. The cut is one in the greatest
margin that a division allows, so the luckier divisions are drawn to fainter powers.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from ..populations.power_table import CELL, accumulate
from ..runtime.arrays import Floats, Ints, Singles
from ..runtime.compiled import CACHE, FASTMATH, Stream, exp2, log2, minus_log, philox, unit_float
from ..selection.kernels import beneath, boost_at, kernel, peel

SAFETY_SIGMAS = 8.0
"""The loudest bulk member must fail the threshold even if the bulk comes out this far below its mean."""
LEAST_SCATTER = 3.0
"""The bulk's scatter must be this many times its loudest member, or it is too lumpy for a gamma."""

FIRST_BITS, LAST_BITS = (int(float32(2.0**octave).view(int32)) for octave in (-36, 24))
NODE_SHIFT = 18
ODDS = np.arange(FIRST_BITS, LAST_BITS + 1, 1 << NODE_SHIFT, dtype=int32).view(float32).astype(float)
"""A quantile table has the power at these odds of being louder. A float's leading bits index them."""

JOB = np.dtype(
    [(name, np.float64) for name in ("expected", "share", "unit", "log_unit", "luckier", "chance")]
    + [("key", uint64)]
    + [(name, np.int64) for name in ("table", "population", "bin", "part")]
)
"""One part's loud binaries: the loudest `share` of the `expected`, with powers of `table` times `unit`.

Their n are those whose upper tail probability lies between `luckier` and `luckier` + `chance`.
`log_unit` is ln `unit`, raised by as much as their margins can exceed those of the least lucky job.
"""

_ALWAYS_DRAWN = 12.0
"""The search for a cut starts beneath this many binaries, which cost less to draw than to search past."""
_LANES = 8
_BLOCK = 4 * _LANES
_LEAST_STEP = math.exp(-4 * CELL)
_FAINTER = 1 / (1 + ODDS)
_LOUD = int(Stream.LOUD)
_BULK = int(Stream.BULK)
_SCATTER = int(Stream.SCATTER)
_vectorised = numba.njit(cache=CACHE, nogil=True, fastmath=FASTMATH, error_model="numpy")
# Counting references to the arrays would cost more than these functions' work.
_leaf = numba.njit(forceinline=True, fastmath=FASTMATH, error_model="numpy", _nrt=False)


@_vectorised
def fill_quantiles(sums: Floats, quantiles: Singles) -> None:
    """From a histogram's running sums, the power at each of `ODDS`, in units of its first edge's."""
    cell = len(sums) - 2
    for node in range(len(quantiles)):
        level = sums[-1, 0] * _FAINTER[node]
        while cell > 0 and sums[cell, 0] >= level:
            cell -= 1
        inside = (level - sums[cell, 0]) / (sums[cell + 1, 0] - sums[cell, 0] + 1e-300)
        quantiles[node] = (cell + inside) * (CELL / math.log(2))
    for node in range(len(quantiles)):
        quantiles[node] = exp2(quantiles[node])


@_leaf
def _quantile(quantiles: Singles, job: Any, louder: float) -> float:
    """The power that this many of a job's binaries are expected to exceed."""
    odds = float32(float32(louder) / float32(max(job.expected - louder, 1e-20)))
    bits = min(max(odds.view(int32), int32(FIRST_BITS)), int32(LAST_BITS - 1)) - int32(FIRST_BITS)
    table = uint64(job.table)
    node = uint32(bits >> NODE_SHIFT)
    after = float32(int32(bits & ((1 << NODE_SHIFT) - 1))) * float32(2.0**-NODE_SHIFT)
    below = quantiles[table, node]
    return job.unit * (below + after * (quantiles[table, uint32(node + uint32(1))] - below))


@_leaf
def _edge(sums: Floats, job: Any, cut: float) -> uint64:
    log_cut = math.log(2) * log2(float32(min(max(cut, 1e-37), 1e37)))
    return uint64(min(max((log_cut - job.log_unit) * (1 / CELL), 0.0), sums.shape[1] - 1))


@_leaf
def bulk(sums: Floats, jobs: Any, first: int, last: int, cut: float) -> tuple[float, float, float, float]:
    """The expected number of some jobs' binaries beneath a cut, and three cumulants of their sum."""
    number = mean = variance = third = 0.0
    for k in range(first, last):
        job = jobs[k]
        table = uint64(job.table)
        edge = _edge(sums, job, cut)
        number += job.expected * sums[table, edge, 0]
        mean += job.expected * job.unit * sums[table, edge, 1]
        variance += job.expected * job.unit**2 * sums[table, edge, 2]
        third += job.expected * job.unit**3 * sums[table, edge, 3]
    return number, mean, variance, third


@_leaf
def place_cut(sums: Floats, jobs: Any, first: int, last: int, ratio: float, cut: float) -> float:
    """The highest cut, from `cut` down, beneath which the bulk is smooth and surely unresolved; or 0."""
    while cut > 1e-30:
        number, mean, variance, _ = bulk(sums, jobs, first, last, cut)
        if number < LEAST_SCATTER**2:
            break
        scatter = math.sqrt(variance)
        least = max(mean - SAFETY_SIGMAS * scatter - cut, 0.0)
        if scatter > LEAST_SCATTER * cut and cut < ratio * (1 + least):
            return cut
        # Both bounds fall with the cut, so no cut above them can serve.
        cut = min(cut * _LEAST_STEP, scatter / LEAST_SCATTER, ratio * (1 + mean))
    return 0.0


@kernel
def draw_bulk(key: uint64, bin_: int, population: int, mean: float, variance: float, third: float) -> float:
    """A shifted gamma with these cumulants. Its shape is at least 36, where a cubed normal serves for it."""
    a, b, _, _ = philox(key, uint32(0), uint32(population), uint32(bin_), uint32(_BULK))
    normal = math.sqrt(-2 * math.log((a + 0.5) / 2.0**32)) * math.cos(2 * math.pi * b / 2.0**32)
    scale = third / (2 * variance)
    shape = variance / scale**2
    root = 1 - 1 / (9 * shape) + normal / (3 * math.sqrt(shape))  # Wilson and Hilferty (1931)
    return max(mean + shape * scale * (root**3 - 1), 0.0)


@kernel
def plan(shares: Floats, jobs: Any, starts: Ints, ratios: Floats, quantiles: Singles, bulks: Floats) -> None:
    """Fill in the jobs' shares, the `quantiles` of the histograms in use, and `bulks`, (populations, cells).

    Cell i has the jobs from `starts[i]`, by population. `shares` is (histograms, cells of power).
    """
    sums = np.empty((len(shares), shares.shape[1] + 1, 4))
    totals = np.full(len(shares), -1.0)
    for k in range(len(jobs)):
        table = jobs[k].table
        if totals[table] < 0:
            totals[table] = shares[table].sum()
            accumulate(shares[table], sums[table], 1 / (totals[table] + 1e-300))
            fill_quantiles(sums[table], quantiles[table])
        jobs[k]["expected"] = jobs[k].expected * totals[table]
    for cell in range(len(ratios)):
        first = starts[cell]
        end = starts[cell + 1]
        highest = 0.0
        for k in range(first, end):
            highest = max(highest, _quantile(quantiles, jobs[k], _ALWAYS_DRAWN))
        common = place_cut(sums, jobs, first, end, ratios[cell], highest)

        # Each population lowers the cut until its own bulk is smooth, so that its foreground is right too.
        for last in range(first + 1, end + 1):
            job = jobs[first]
            if last < end and jobs[last].population == job.population:
                continue
            cut = place_cut(sums, jobs, first, last, 1e30, common) if len(bulks) > 1 else common
            if cut:
                _, mean, variance, third = bulk(sums, jobs, first, last, cut)
                bulks[job.population, cell] = draw_bulk(
                    job.key, job.bin, job.population, mean, variance, third
                )
            for k in range(first, last):
                fainter = sums[jobs[k].table, _edge(sums, jobs[k], cut), 0] if cut else 0.0
                jobs[k]["share"] = max(1 - fainter, 0.0)
            first = last


@_leaf
def _draw_uniforms(job: Any, block: int, stream: int, out: Singles) -> None:
    key = job.key
    part = uint32(job.part)
    bin_ = uint32(job.bin)
    for i in range(_LANES):
        a, b, c, d = philox(key, uint32(block * _LANES + i), part, bin_, uint32(stream))
        out[i] = unit_float(a)
        out[_LANES + i] = unit_float(b)
        out[2 * _LANES + i] = unit_float(c)
        out[3 * _LANES + i] = unit_float(d)


@_leaf
def _draw_gaps(job: Any, block: int, gaps: Singles) -> None:
    _draw_uniforms(job, block, _LOUD, gaps)
    for i in range(_BLOCK):
        gaps[i] = minus_log(gaps[i])


@_leaf
def _draw_boosts(job: Any, block: int, softness: float32, boosts: Singles) -> None:
    _draw_uniforms(job, block, _SCATTER, boosts)
    luckier = float32(job.luckier)
    chance = float32(job.chance)
    for i in range(_BLOCK):
        upper = luckier + chance * boosts[i]
        boosts[i] = boost_at(float32(1) - upper, upper, softness)


@kernel
def split_cells(
    quantiles: Singles,
    jobs: Any,
    starts: Ints,
    ratios: Floats,
    softness: Floats,
    counts: Ints,
    foregrounds: Floats,
) -> None:
    """Draw each cell's loud binaries, and add them to `counts` or to `foregrounds`, which hold the bulks.

    They arrive from the loudest down, as a Poisson process, so they move little with the parameters.
    """
    gaps = np.empty(_BLOCK, float32)
    ends = np.zeros(len(jobs) + 1, np.int64)
    most = 0.0
    for cell in range(len(ratios)):
        total = 0.0
        for k in range(starts[cell], starts[cell + 1]):
            total += 1.5 * jobs[k].share * jobs[k].expected + 100
        most = max(most, total)
    loud = np.empty(int(most) + _BLOCK)  # more binaries than this are 14 σ off
    boosted = np.empty(len(loud) + _BLOCK)
    for cell in range(len(ratios)):
        margin = boosted if softness[cell] else loud
        count = ends[starts[cell]] = 0
        for k in range(starts[cell], starts[cell + 1]):
            job = jobs[k]
            time = 0.0
            end = job.share * job.expected
            block = 0
            while time < end and count + _BLOCK <= len(loud):
                _draw_gaps(job, block, gaps)
                arrived = 0
                for i in range(_BLOCK):
                    time += gaps[i]
                    loud[uint64(count + i)] = time
                    arrived += time < end
                count += arrived
                block += 1
            for i in range(uint64(ends[k]), uint64(count)):
                loud[i] = _quantile(quantiles, job, loud[i])
            for first in range(ends[k], count if softness[cell] else 0, _BLOCK):
                _draw_boosts(job, (first - ends[k]) // _BLOCK, float32(softness[cell]), gaps)
                for i in range(min(_BLOCK, count - first)):
                    boosted[uint64(first + i)] = loud[uint64(first + i)] * gaps[i]
            ends[k + 1] = count
        floor = 1.0
        for population in range(len(counts)):
            floor += foregrounds[population, cell]
        cut, _ = peel(margin[:count], loud[:count], floor, ratios[cell])
        for k in range(starts[cell], starts[cell + 1]):
            own = slice(ends[k], ends[k + 1])
            unresolved, n_unresolved, _ = beneath(margin[own], loud[own], cut)
            counts[jobs[k].population, cell] += ends[k + 1] - ends[k] - n_unresolved
            foregrounds[jobs[k].population, cell] += unresolved
