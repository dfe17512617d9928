"""The aggregate sampler for any population with a power table, and so for sums of populations.

It places its cut as `aggregate.py` does, on the sum of a bin's parts. Each part then lowers its own cut
until its bulk is smooth, so that the foreground is right for each population too.
"""

import math
from typing import Any

import numpy as np
from numpy import uint32, uint64

from .aggregate import LEAST_SCATTER, SAFETY_SIGMAS, draw_bulk
from .arrays import Floats, Ints, select
from .batch import Batch
from .draws import Draws
from .philox import Stream, philox
from .population import POWER_CELL
from .power_sums import BinnedTable, accumulate
from .split_kernels import kernel, peel
from .threads import run_ranges

_STRIDE, _BIN_COST, _LOUD = 8, 2000, int(Stream.LOUD)
_KEY_STEP = uint64(0xD1B54A32D192ED03)


def sample(batch: Batch, table: BinnedTable, threads: int) -> Draws:
    names = getattr(batch.problem.population, "components", None)
    shape, noise, ratio = (
        (len(names or [0]), *batch.bins.shape),
        batch.noise_psd,
        batch.problem.pass_ratio(batch.points),
    )
    counts, foregrounds = np.zeros(shape, np.int64), np.zeros(shape)
    stacked = np.column_stack(list(batch.points.values()))

    def work(first: int, last: int) -> None:
        for row in range(first, last):
            if row == first or (stacked[row] != stacked[row - 1]).any():  # realisations share their table
                (shares,), (weights,) = table.evaluate(select(batch.points, slice(row, row + 1)))
                sums, is_summed = np.empty((len(shares), shares.shape[1] + 1, 4)), np.zeros(len(shares), bool)
                expected = weights * batch.points["n_binaries"][row]
            galaxy = batch.keys[row], batch.bins[row].copy(), noise[row].copy(), ratio[row]
            counts[:, row], foregrounds[:, row] = _galaxy(
                shares, sums, is_summed, expected, table.parts, table.starts, *galaxy, shape[0]
            )

    run_ranges(work, np.full(len(batch.keys), _BIN_COST * batch.bins.shape[1]), threads)
    return Draws.of_parts(names, counts, foregrounds) if names else Draws(counts[0], foregrounds[0])


@kernel
def _edge(part: Any, log_psd: float, n_cells: int) -> int:
    return min(max(math.floor((log_psd - part.log_psd) / POWER_CELL), 0), n_cells)


@kernel
def _common_cut(sums: Floats, expected: Floats, parts: Any, noise: float, ratio: float) -> float:
    """ln of the highest PSD beneath which a bulk is smooth and surely unresolved, or of the faintest."""
    n_cells = sums.shape[1] - 1
    units = np.exp(parts["log_psd"])
    log_psd, lowest = parts["log_psd"].max() + n_cells * POWER_CELL, parts["log_psd"].min()
    while log_psd > lowest:
        number = mean = variance = 0.0
        for k in range(len(parts)):
            table, edge = parts[k].table, _edge(parts[k], log_psd, n_cells)
            number += expected[k] * sums[table, edge, 0]
            mean += expected[k] * units[k] * sums[table, edge, 1]
            variance += expected[k] * units[k] ** 2 * sums[table, edge, 2]
        if number < LEAST_SCATTER**2:
            break
        loudest = math.exp(log_psd)
        beneath = max(mean - SAFETY_SIGMAS * math.sqrt(variance) - loudest, 0.0)
        if variance > (LEAST_SCATTER * loudest) ** 2 and loudest < ratio * (noise + beneath):
            return log_psd
        log_psd -= _STRIDE * POWER_CELL
    return lowest


@kernel
def _draw_loud(
    sums: Floats, edge: int, expected: float, key: uint64, number: int, loud: Floats, count: int
) -> tuple[Floats, int]:
    """Append the powers of a part's binaries above `edge`, which arrive from the loudest down."""
    level, cell, rank = sums[-1, 0], len(sums) - 2, 0
    while True:
        words = philox(key, uint32(rank), uint32(0), uint32(number), uint32(_LOUD))
        rank += 1
        for word in words:
            level += math.log((word + 0.5) / 2.0**32) / expected
            if level <= sums[edge, 0]:
                return loud, count
            while sums[cell, 0] >= level:
                cell -= 1
            if count == len(loud):
                loud = np.concatenate((loud, loud))
            inside = (level - sums[cell, 0]) / (sums[cell + 1, 0] - sums[cell, 0])
            loud[count], count = math.exp(POWER_CELL * (cell + inside)), count + 1


@kernel
def _galaxy(
    shares: Floats,
    sums: Floats,
    is_summed: Any,
    all_expected: Floats,
    all_parts: Any,
    starts: Ints,
    key: uint64,
    bins: Ints,
    noise: Floats,
    ratio: float,
    n_populations: int,
) -> tuple[Ints, Floats]:
    counts, foregrounds = np.zeros((n_populations, len(bins)), np.int64), np.zeros((n_populations, len(bins)))
    loud = np.empty(4096)
    for j, number in enumerate(bins):
        parts, expected = (
            all_parts[starts[number] : starts[number + 1]],
            all_expected[starts[number] : starts[number + 1]],
        )
        for table in parts["table"]:
            if not is_summed[table]:
                accumulate(shares[table], sums[table])
                is_summed[table] = True
        log_cut, ends = (
            _common_cut(sums, expected, parts, noise[j], ratio),
            np.zeros(len(parts) + 1, np.int64),
        )
        for k in range(len(parts)):
            own, edge, unit = (
                sums[parts[k].table],
                _edge(parts[k], log_cut, shares.shape[1]),
                math.exp(parts[k].log_psd),
            )
            while edge and expected[k] * own[edge, 2] <= (LEAST_SCATTER * math.exp(edge * POWER_CELL)) ** 2:
                edge = max(edge - _STRIDE, 0) if expected[k] * own[edge, 0] > LEAST_SCATTER**2 else 0
            part_key, ends[k + 1] = key + uint64(k) * _KEY_STEP, ends[k]
            if edge:
                mean, variance, third = expected[k] * own[edge, 1:]
                foregrounds[parts[k].population, j] += unit * draw_bulk(
                    part_key, number, mean, variance, third
                )
            if expected[k] > 0:
                loud, ends[k + 1] = _draw_loud(own, edge, expected[k], part_key, number, loud, ends[k])
                loud[ends[k] : ends[k + 1]] *= unit
        cut, _ = peel(loud[: ends[-1]], noise[j] + foregrounds[:, j].sum(), ratio)
        for k in range(len(parts)):
            for psd in loud[ends[k] : ends[k + 1]]:
                counts[parts[k].population, j] += psd >= cut
                foregrounds[parts[k].population, j] += 0.0 if psd >= cut else psd
    return counts, foregrounds
