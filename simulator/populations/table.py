"""A population's law of power in every bin, and its running sums: equation (T) of docs/method.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats, Ints, Points
from ..runtime.compilation import CACHE
from ..selection.kernels import kernel

CELL = 0.02
"""The width of every histogram's cells, in ln h²."""
PART = np.dtype([("table", np.int64), ("log_psd", np.float64), ("population", np.int64)])
"""A shifted histogram: which one, ln of the PSD at its first edge, and whose it is."""
LEAST_SHARE = 1e-150
"""Smaller shares count as 0. Their products would be subnormal numbers, which are slow."""
_PASS = 16
"""The terms in one pass of a vectorised sum. Any left over would be added one at a time."""


@dataclass(frozen=True)
class PowerTable:
    """The law of h² in every bin, as a sum of parts. A part is a histogram in ln h², shifted and weighted.

    Attributes:
        bins: The bin of each part, in rising order.
        which: The histogram of each part.
        first_edge: ln h² at the lower edge of each part's first cell.
        evaluate: Gives the histograms, (points, histograms, cells), and the parts' weights, (points, parts).
            Their product is the chance that one binary of the galaxy falls in that bin and cell.
        population: For a sum of populations, the index of each part's.
    """

    bins: Ints
    which: Ints
    first_edge: Floats
    evaluate: Callable[[Points], tuple[Floats, Floats]]
    population: Ints | int = 0

    def parts(self, psd_per_strain_squared: Floats) -> tuple[Any, Ints]:
        """Records for compiled code, and where each bin's start."""
        parts = np.empty(len(self.bins), PART)
        parts["table"] = self.which
        parts["population"] = self.population
        parts["log_psd"] = self.first_edge + np.log(psd_per_strain_squared[self.bins])
        return parts, np.searchsorted(self.bins, np.arange(len(psd_per_strain_squared) + 1))


@kernel
def accumulate(shares: Floats, sums: Floats, scale: float) -> None:
    """Per edge of one histogram: the share beneath it, and that share's first three moments of power.

    Power is in units of the first edge's. `sums` is (cells + 1, 4).
    """
    power = math.exp(CELL / 2)
    number = first = second = third = 0.0
    for cell in range(len(shares) + 1):
        sums[cell, 0] = number
        sums[cell, 1] = first
        sums[cell, 2] = second
        sums[cell, 3] = third
        share = scale * shares[cell] if cell < len(shares) else 0.0
        number += share
        first += share * power
        second += share * power**2
        third += share * power**3
        power *= math.exp(CELL)


@numba.njit(cache=CACHE, nogil=True, fastmath={"contract", "reassoc"})
def convolve_at(laws: Floats, others: Floats, negligible: float, first: int, step: int, size: int) -> Floats:
    """Each of `laws`, (points, k, cells), convolved with its point's `others`, at `size` cells from `first`.

    It passes over a law's ends where they hold less than a `negligible` share of its largest cell.
    """
    n_points, n_laws, length = laws.shape
    out = np.empty((n_points, n_laws, size))
    padded = np.zeros(max(others.shape[1], first + step * (size + 4)) + 2 * length + _PASS)
    weights = np.zeros(length + _PASS)
    for point in range(n_points):
        for i in range(others.shape[1]):
            padded[length - 1 + i] = others[point, i] if others[point, i] > LEAST_SHARE else 0.0
        for law in range(n_laws):
            start, end = length, 0
            least = max(negligible * laws[point, law].max(), LEAST_SHARE)
            for i in range(length):
                weights[i] = laws[point, law, length - 1 - i]
                if weights[i] > least:
                    start, end = min(start, i), i + 1
                else:
                    weights[i] = 0.0
            # Four cells in one pass, which share the loads of the weights.
            gap = uint64(step)
            for cell in range(0, size, 4):
                a = b = c = d = 0.0
                place = first + step * cell
                low = max(start, length - 1 - place - 3 * step)
                high = min(end, length - 1 - place + others.shape[1])
                offset = uint64(place)
                for k in range(uint64(low), uint64(low + max(high - low + _PASS - 1, 0) // _PASS * _PASS)):
                    a += weights[k] * padded[offset + k]
                    b += weights[k] * padded[offset + gap + k]
                    c += weights[k] * padded[offset + gap + gap + k]
                    d += weights[k] * padded[offset + gap + gap + gap + k]
                for i, total in enumerate((a, b, c, d)):
                    if cell + i < size:
                        out[point, law, cell + i] = total
    return out


def convolve(laws: Floats, others: Floats, negligible: float = 0.0) -> Floats:
    return convolve_at(laws, others, negligible, 0, 1, laws.shape[-1] + others.shape[-1] - 1)
