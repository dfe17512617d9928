"""A binary's observables: the amplitude A, the frequency f and its derivative ḟ, free of noise.

These are what a global fit can measure, whereas masses and distances are true values that only a simulation
knows. This module derives them from true values, and converts them between tables and arrays of rows.
"""

from typing import Any

import numpy as np

from .. import waveform
from ..runtime.arrays import Binaries, Floats, Ints, select
from . import sky
from .grid import Grid

OBSERVABLE_COLUMNS = "amplitude", "frequency", "frequency_derivative"
"""The observables, of which ḟ is optional. Here the amplitude A stands for the strain, h² = 16 A² / 5."""
ORIENTED = *OBSERVABLE_COLUMNS, "cos_inclination", *sky.SKY
"""The observables with the inclination and the sky position. With those, A is the intrinsic amplitude."""


def named(rows: Floats) -> Binaries:
    """Return a table for an array of rows, (binaries, k), whose columns are the first k of `ORIENTED`."""
    return dict(zip(ORIENTED, rows.T, strict=False))


def observables(binaries: Binaries, response: sky.SkyResponse) -> Binaries:
    """Return the table of observables. It has ḟ if that is given, or follows from the masses."""
    columns = {
        "frequency": waveform.frequency(binaries),
        "amplitude": response.strain(binaries) / waveform.STRAIN_PER_AMPLITUDE,
    }
    if (fdot := waveform.frequency_derivative(binaries)) is not None:
        columns["frequency_derivative"] = fdot
    return columns


def signal(binaries: Binaries, response: sky.SkyResponse) -> Binaries:
    """Return the table of frequencies and strains, which are all that thresholding sees."""
    return {"frequency": waveform.frequency(binaries), "strain": response.strain(binaries)}


def signals(tables: list[Binaries], response: sky.SkyResponse) -> list[Binaries]:
    """Reduce tables to the same columns: the frequency, the strain and, if every table gives it, ḟ."""
    fdots: list[Any] = [waveform.frequency_derivative(table) for table in tables]
    common = [signal(table, response) for table in tables]
    if all(fdot is not None for fdot in fdots):
        for table, fdot in zip(common, fdots, strict=True):
            table["frequency_derivative"] = fdot
    return common


def as_rows(columns: Binaries) -> Floats:
    """Return a table of observables as an array of (A, f, ḟ), (..., 3). A missing ḟ is NaN."""
    missing = np.full_like(columns["frequency"], np.nan)
    return np.stack([columns.get(name, missing) for name in OBSERVABLE_COLUMNS], axis=-1)


def group_by_bin(bins: Ints, n_bins: int) -> tuple[Ints, Ints]:
    """Return the stable order that sorts binaries by bin, and in that order each one's index in its bin."""
    order = np.argsort(bins.astype(np.min_scalar_type(n_bins)), kind="stable")
    counts = np.bincount(bins, minlength=n_bins)
    return order, np.arange(len(bins)) - np.repeat(counts.cumsum() - counts, counts)


def subsample(
    binaries: Binaries, grid: Grid, response: sky.SkyResponse, bins: Ints, size: int, rng: np.random.Generator
) -> Any:
    """Choose up to `size` binaries at random from each of `bins`, which must be in rising order.

    Returns their observables, (bins, size, 3), in single precision and padded with NaN.
    """
    found = grid.locate(waveform.frequency(binaries))
    shuffled = rng.permutation(np.flatnonzero(found >= 0))
    columns = np.searchsorted(bins, found[shuffled])
    order, rank = group_by_bin(columns, len(bins))
    kept = order[rank < size]
    rows = np.full((len(bins), size, len(OBSERVABLE_COLUMNS)), np.nan, np.float32)
    chosen = select(binaries, shuffled[kept])
    rows[columns[kept], rank[rank < size]] = as_rows(observables(chosen, response))
    return rows
