"""Binaries as a global fit measures them: amplitude, frequency and frequency derivative."""

from typing import Any

import numpy as np

from .. import waveform
from ..runtime.arrays import Binaries, Floats, Ints
from . import sky
from .grid import Grid

MEASURED = "amplitude", "frequency", "frequency_derivative"
"""The last is optional. An amplitude A stands for the strain h² = 16 A² / 5."""
ORIENTED = *MEASURED, "cos_inclination", *sky.SKY
"""With these, A is the true amplitude."""


def named(rows: Floats) -> Binaries:
    """The columns of rows that hold the first few of `ORIENTED`."""
    return dict(zip(ORIENTED, rows.T, strict=False))


def measure(binaries: Binaries, response: sky.SkyResponse) -> Binaries:
    """The measured columns. The derivative is among them if it is given or follows from the masses."""
    columns = {
        "frequency": waveform.frequency(binaries),
        "amplitude": response.strain(binaries) / waveform.STRAIN_PER_AMPLITUDE,
    }
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        columns["frequency_derivative"] = derivative
    return columns


def signal(binaries: Binaries, response: sky.SkyResponse) -> Binaries:
    return {"frequency": waveform.frequency(binaries), "strain": response.strain(binaries)}


def signals(tables: list[Binaries], response: sky.SkyResponse) -> list[Binaries]:
    """Tables with the same columns: frequency, strain and, if every table has one, the derivative."""
    derivatives: list[Any] = [waveform.frequency_derivative(table) for table in tables]
    if any(own is None for own in derivatives):
        return [signal(table, response) for table in tables]
    return [
        signal(table, response) | {"frequency_derivative": own}
        for table, own in zip(tables, derivatives, strict=True)
    ]


def as_rows(columns: Binaries) -> Floats:
    """Measured columns as an array, (..., 3) in the order of `MEASURED`. A missing derivative is NaN."""
    missing = np.full_like(columns["frequency"], np.nan)
    return np.stack([columns.get(name, missing) for name in MEASURED], axis=-1)


def padded(rows: Floats) -> Floats:
    """Likewise from rows that may lack the last column."""
    return as_rows(named(rows))


def group_by_bin(bins: Ints, n_bins: int) -> tuple[Ints, Ints]:
    """An order that groups binaries by bin, and in that order each one's place within its bin."""
    order = np.argsort(bins.astype(np.min_scalar_type(n_bins)), kind="stable")
    counts = np.bincount(bins, minlength=n_bins)
    return order, np.arange(len(bins)) - np.repeat(counts.cumsum() - counts, counts)


def subsample(
    binaries: Binaries, grid: Grid, response: sky.SkyResponse, bins: Ints, size: int, rng: np.random.Generator
) -> Any:
    """Up to `size` random binaries from each of `bins`, which rise: (bins, size, 3), padded with NaN."""
    found = grid.locate(waveform.frequency(binaries))
    shuffled = rng.permutation(np.flatnonzero(found >= 0))
    columns = np.searchsorted(bins, found[shuffled])
    order, place = group_by_bin(columns, len(bins))
    kept = order[place < size]
    rows = np.full((len(bins), size, len(MEASURED)), np.nan, np.float32)
    chosen = {name: values[shuffled[kept]] for name, values in binaries.items()}
    rows[columns[kept], place[place < size]] = as_rows(measure(chosen, response))
    return rows
