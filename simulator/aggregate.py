"""The aggregate sampler: a bin's loud binaries one by one, and its faint bulk as a single number.

A binary's power is a draw from its galaxy's *table*, times a factor φ ≤ 1 for where in the bin it lies.
The table gives log2 of the power that a share T of the binaries exceed, at even steps of log2 [T / (1 - T)].

The loud binaries arrive in falling order, at the times T of a Poisson process, until T reaches a cut.
The sum of all beyond the cut is a shifted gamma with the right first three cumulants. The cut is the
earliest at which that is safe. Where there is none, every binary is drawn.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from .arrays import Floats, Ints
from .philox import Stream, philox, unit_float
from .split_kernels import kernel, peel
from .vector_math import FASTMATH, exp2, log2, minus_log

FIRST_ODDS, LAST_ODDS, NODES_PER_OCTAVE = -36, 24, 32
LOG2_ODDS = np.linspace(FIRST_ODDS, LAST_ODDS, (LAST_ODDS - FIRST_ODDS) * NODES_PER_OCTAVE + 1)
TAIL, HEAD = 1 / (1 + np.exp2(-LOG2_ODDS)), 1 / (1 + np.exp2(LOG2_ODDS))
"""At each node of a table, the shares of the binaries that are louder and fainter."""
NODES = len(LOG2_ODDS)

SAFETY_SIGMAS = 8.0
"""The loudest bulk member must fail the threshold even if the bulk comes out this far below its mean."""
LEAST_SCATTER = 3.0
"""The bulk's scatter must be this many times its loudest member, or it is too lumpy for a gamma."""

GALAXY = np.dtype([("key", uint64), ("ratio", np.float64), ("index", np.float64), ("table", np.int64)])
BIN = np.dtype(
    [("expected", np.float64), ("noise", np.float64), ("spread", np.float64), ("number", np.int64)]
)
"""φ = (1 + spread × U)^-index, with U uniform. Noise is in the table's units of power."""

Singles = NDArray[float32]
_CHUNK, _LANES, _CUT_STRIDE = 256, 16, 4
_LOUD, _BULK = int(Stream.LOUD), int(Stream.BULK)


@kernel
def fill_table(shares: Floats, top: float, step: float, table: Singles) -> None:
    """Make a table from a histogram whose cells, `step` wide in log2 power, run down from `top`."""
    fainter = np.cumsum(shares[::-1])[::-1]
    floor = fainter[0] * 1e-30
    node, louder, previous = 0, 0.0, -200.0
    for cell in range(len(shares)):
        louder += shares[cell]
        beneath = fainter[cell + 1] if cell + 1 < len(shares) else 0.0
        odds = math.log2(max(louder, floor) / max(beneath, floor))
        while node < NODES and LOG2_ODDS[node] < odds:
            table[node] = top - step * (cell + (LOG2_ODDS[node] - previous) / (odds - previous))
            node += 1
        previous = odds


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def tabulate_moments(table: Singles, out: Floats) -> None:
    """Per node: its power, and the first three moments of the power summed over all that is fainter."""
    for node in range(NODES):
        out[0, node] = exp2(table[node])
    out[1:, NODES - 1] = 0
    for node in range(NODES - 2, -1, -1):
        share = TAIL[node + 1] * HEAD[node] - TAIL[node] * HEAD[node + 1]
        power = math.sqrt(out[0, node] * out[0, node + 1])
        out[1, node] = out[1, node + 1] + share * power
        out[2, node] = out[2, node + 1] + share * power**2
        out[3, node] = out[3, node + 1] + share * power**3


@kernel
def _mean_factor(order: int, spread: float, index: float) -> float:
    """E[φ^order]."""
    span = math.log1p(spread)
    exponent = (1 - order * index) * span
    return span / spread * (math.expm1(exponent) / exponent if exponent else 1.0)


@kernel
def place_cut(moments: Floats, galaxy: Any, bin_: Any) -> tuple[float, float, float, float]:
    """The share T of the binaries to draw singly, and the three cumulants of the rest."""
    if bin_.expected > LEAST_SCATTER**2:
        first = bin_.expected * _mean_factor(1, bin_.spread, galaxy.index)
        second = bin_.expected * _mean_factor(2, bin_.spread, galaxy.index)
        start = max(int(-math.log2(bin_.expected) - FIRST_ODDS - 4), 0) * NODES_PER_OCTAVE
        for node in range(start, NODES, _CUT_STRIDE):
            if bin_.expected * HEAD[node] < LEAST_SCATTER**2:
                break
            loudest, mean, variance = moments[0, node], first * moments[1, node], second * moments[2, node]
            if variance > (LEAST_SCATTER * loudest) ** 2:
                beneath = max(mean - SAFETY_SIGMAS * math.sqrt(variance) - loudest, 0.0)
                if loudest < galaxy.ratio * (bin_.noise + beneath):
                    third = bin_.expected * _mean_factor(3, bin_.spread, galaxy.index) * moments[3, node]
                    return TAIL[node], mean, variance, third
    return 1.0, 0.0, 0.0, 0.0


@kernel
def draw_bulk(key: uint64, number: int, mean: float, variance: float, third: float) -> float:
    """A shifted gamma with these cumulants. Its shape is at least 36, where a cubed normal serves for it."""
    a, b, _, _ = philox(key, uint32(0), uint32(0), uint32(number), uint32(_BULK))
    normal = math.sqrt(-2 * math.log((a + 0.5) / 2.0**32)) * math.cos(2 * math.pi * b / 2.0**32)
    scale = third / (2 * variance)
    shape = variance / scale**2
    root = 1 - 1 / (9 * shape) + normal / (3 * math.sqrt(shape))  # Wilson and Hilferty (1931)
    return max(mean + shape * scale * (root**3 - 1), 0.0)


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _draw_gaps(galaxy: Any, bin_: Any, first: int, count: int, out: Singles) -> None:
    """For `count` binaries from rank `first`: the exponential gap before each, then log2 of its φ."""
    key, number, spread, index = galaxy.key, uint32(bin_.number), float32(bin_.spread), float32(galaxy.index)
    for i in range(count):
        a, b, _, _ = philox(key, uint32(first + i), uint32(0), number, uint32(_LOUD))
        out[i], out[_CHUNK + i] = unit_float(a), unit_float(b)
    for i in range(count):
        out[i] = minus_log(out[i])
        out[_CHUNK + i] = -index * log2(float32(1) + spread * out[_CHUNK + i])


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _look_up(table: Singles, count: int, work: Singles) -> None:
    """Turn the odds at the start of `work` into powers."""
    for i in range(count):
        position = (log2(work[i]) - float32(FIRST_ODDS)) * float32(NODES_PER_OCTAVE)
        work[i] = min(max(position, float32(0)), float32(NODES - 1.01))
    for i in range(count):
        node = uint32(int32(work[i]))
        below, above = table[node], table[uint32(node + uint32(1))]
        work[i] = below + (work[i] - float32(node)) * (above - below)
    for i in range(count):
        work[i] = exp2(work[i] + work[_CHUNK + i])


@kernel
def draw_loud(
    table: Singles, galaxy: Any, bin_: Any, share: float, work: Singles, loud: Floats
) -> tuple[Floats, int]:
    """Put the powers of a bin's loudest `share` in `loud`. Returns it, perhaps grown, and their number."""
    expected, count, time = bin_.expected, 0, 0.0
    end = share * expected
    while time < end:
        wanted = min(end - time + math.sqrt(end - time), _CHUNK - 1.0)
        size = (int(wanted) // _LANES + 1) * _LANES
        _draw_gaps(galaxy, bin_, count, size, work)
        arrived = 0
        for i in range(size):
            time += work[i]
            arrived += time < end
            work[i] = float32(time + 1e-20) / float32(max(expected - time, 1e-20))
        _look_up(table, size, work)
        if count + size > len(loud):
            loud = np.concatenate((loud, loud))
        new = loud[count:]
        for i in range(size):
            new[i] = work[i]
        count += arrived
    return loud, count


@kernel
def split_bins(
    tables: Singles, galaxies: Any, bins: Any, first: int, last: int, n_resolved: Ints, foreground: Floats
) -> None:
    """Draw and threshold the cells `first` to `last` of the flattened (galaxies, bins) arrays."""
    moments, work, loud = np.empty((4, NODES)), np.empty(2 * _CHUNK, float32), np.empty(8 * _CHUNK)
    tabulated = -1
    for cell in range(first, last):
        g, j = divmod(cell, bins.shape[1])
        galaxy, bin_ = galaxies[g], bins[g, j]
        if galaxy.table != tabulated:
            tabulated = galaxy.table
            tabulate_moments(tables[tabulated], moments)
        share, mean, variance, third = place_cut(moments, galaxy, bin_)
        bulk = draw_bulk(galaxy.key, bin_.number, mean, variance, third) if variance else 0.0
        loud, count = draw_loud(tables[tabulated], galaxy, bin_, share, work, loud)
        cut, unresolved = peel(loud[:count], bin_.noise + bulk, galaxy.ratio)
        resolved = 0
        for i in range(count):
            resolved += loud[i] >= cut
        n_resolved[g, j], foreground[g, j] = resolved, bulk + unresolved
