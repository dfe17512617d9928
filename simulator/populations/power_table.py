"""The expected number of binaries above a cut, and the power of the rest: equation (N), docs/analytic.md.

A population's law of power in every bin, and its running sums: equation (T) of docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats, Hyperparameters, Ints
from ..runtime.compiled import CACHE, inline
from ..selection.kernels import kernel
from ..selection.selection import Cuts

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
    evaluate: Callable[[Hyperparameters], tuple[Floats, Floats]]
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


class Expected(NamedTuple):
    """At each of several cuts: the mean number that pass, and the mean and variance of the others' PSD."""

    number: Floats
    foreground: Floats
    variance: Floats


class ExpectedBinaries:
    """A population's binaries in every bin, at one set of hyperparameters. Call it with some `Cuts`."""

    def __init__(self, sums: Floats, parts: Floats, starts: Ints, unit: float) -> None:
        self._tables = sums, parts, starts
        self._unit = unit

    def __call__(self, cuts: Cuts) -> Expected:
        found = np.empty((3, len(cuts.bins)))
        _at_cuts(*self._tables, cuts.bins, cuts.log_psd, cuts.weights, math.log(self._unit), found)
        return Expected(found[0], found[1] * self._unit, found[2] * self._unit**2)


class BinTables:
    """A population's distribution of PSD in every bin. Call it with one set of hyperparameters.

    Attributes:
        table: Its histograms, of which each bin sums a few shifted copies.
        parts, starts: Those copies, and the index of each bin's first.
    """

    def __init__(self, table: PowerTable, psd_per_strain_squared: Floats) -> None:
        self.table = table
        self.parts, self.starts = table.parts(psd_per_strain_squared)

    def __call__(self, point: Hyperparameters) -> ExpectedBinaries:
        point = {name: np.reshape(value, 1) for name, value in point.items()}
        (shares,), (weights,) = self.table.evaluate(point)
        sums = np.empty((len(shares), shares.shape[1] + 1, 4))
        for own, own_sums in zip(shares, sums, strict=True):
            accumulate(np.ascontiguousarray(own), own_sums, 1.0)
        log_unit = self.parts["log_psd"].max()
        scaled = np.empty((len(self.parts), 6))
        scale_parts(self.parts, weights * point["n_binaries"], log_unit, sums, scaled)
        return ExpectedBinaries(sums, scaled, self.starts, math.exp(log_unit))


@kernel
def scale_parts(parts: Any, numbers: Floats, log_unit: float, sums: Floats, out: Floats) -> float:
    """Give each row of `out` a part's histogram, ln of its first edge, and the factors on its four sums.

    PSDs are then in units of e^`log_unit`. Returns the expected number of binaries in all the parts.
    """
    total = 0.0
    for k in range(len(parts)):
        out[k, 0] = parts[k].table
        out[k, 1] = parts[k].log_psd - log_unit
        unit = math.exp(out[k, 1])
        for order in range(4):
            out[k, 2 + order] = numbers[k] * unit**order
        total += numbers[k] * sums[parts[k].table, sums.shape[1] - 1, 0]
    return total


@inline
def beneath(
    sums: Floats, parts: Floats, first: int, end: int, log_psd: float
) -> tuple[float, float, float, float]:
    """The expected number of binaries fainter than a PSD, and the first three cumulants of their sum."""
    number = mean = variance = third = 0.0
    for part in range(first, end):
        position = min(max((log_psd - parts[part, 1]) * (1 / CELL), 0.0), sums.shape[1] - 1.000001)
        table = np.uint64(parts[part, 0])
        cell = np.uint64(position)
        after = position - cell
        upper = cell + np.uint64(1)
        before = 1 - after
        number += parts[part, 2] * (before * sums[table, cell, 0] + after * sums[table, upper, 0])
        mean += parts[part, 3] * (before * sums[table, cell, 1] + after * sums[table, upper, 1])
        variance += parts[part, 4] * (before * sums[table, cell, 2] + after * sums[table, upper, 2])
        third += parts[part, 5] * (before * sums[table, cell, 3] + after * sums[table, upper, 3])
    return number, mean, variance, third


@kernel
def _at_cuts(
    sums: Floats,
    parts: Floats,
    starts: Ints,
    bins: Ints,
    log_psd: Floats,
    weights: Floats,
    log_unit: float,
    out: Floats,
) -> None:
    for cut in range(len(bins)):
        first, end = starts[bins[cut]], starts[bins[cut] + 1]
        total = beneath(sums, parts, first, end, 1e9)[0]
        count = foreground = variance = 0.0
        for node in range(log_psd.shape[1]):
            fainter, mean, own_variance, _ = beneath(sums, parts, first, end, log_psd[cut, node] - log_unit)
            count += weights[cut, node] * (total - fainter)
            foreground += weights[cut, node] * mean
            variance += weights[cut, node] * own_variance
        out[0, cut] = max(count, 0.0)
        out[1, cut] = foreground
        out[2, cut] = variance
