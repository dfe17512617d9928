"""The expected number of binaries above a cut, and the power of the rest: equation (N), docs/analytic.md."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Floats, Ints, Points
from ..runtime.vector_math import inline
from ..selection.kernels import kernel
from ..selection.selection import Cuts
from .table import CELL, PowerTable, accumulate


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

    def __call__(self, point: Points) -> ExpectedBinaries:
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
