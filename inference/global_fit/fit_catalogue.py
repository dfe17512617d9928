"""Turn the catalogue that a global fit passes to the block into a `ResolvedCatalogue`.

The fit may pass an array or named columns, and either one table or one for each of several overlapping
frequency windows. In an overlap, two windows list the same binary, which must be counted only once.
"""

from typing import Any

import numpy as np

from gbflow.simulator import Grid, InputError, Problem
from gbflow.simulator.io.formats import open_table
from gbflow.simulator.physics.observables import OBSERVABLE_COLUMNS, ORIENTED
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.runtime.arrays import Floats, finite_array

from ..catalogue import ResolvedCatalogue
from ..io.resolved_tables import MAX_RESOLVED, read_whole

_RANGES = {
    "amplitude": (0, QUANTITIES["amplitude"].allowed[1]),
    "frequency": (0, 0.2),
    "cos_inclination": (-1, 1),
    "ecliptic_latitude": (-np.pi / 2, np.pi / 2),
}
"""The values that each column may take, in Hz and radians. A lower limit of 0 is itself excluded."""
_LAYOUT = f"must have the columns {', '.join(ORIENTED)}, or the first two or three of those"


def check_windows(windows: Any, grid: Grid) -> Floats:
    """Validate the windows, and return their lower and upper edges in Hz, (windows, 2).

    They must cover the whole grid, because a gap would count as a stretch with no binaries.
    """
    edges = finite_array(windows, "windows", "Hz", typed=True).copy()
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        raise InputError(f"windows must be pairs of a lower and an upper edge, not of shape {edges.shape}")
    if (edges[:, 0] >= edges[:, 1]).any() or (np.diff(edges, axis=0) <= 0).any():
        raise InputError("each window must end above its start, and both edges must rise with the window")
    ends = np.append(grid.f_min, edges[:, 1])
    starts = np.append(edges[:, 0], grid.f_max)
    if len(gaps := np.flatnonzero(starts > ends * (1 + 1e-12))):
        raise InputError(f"no window covers {ends[gaps[0]]:g} to {starts[gaps[0]]:g} Hz of the grid, {grid}")
    return edges


def gather(given: Any, windows: Floats | None, problem: Problem, oriented: bool = False) -> ResolvedCatalogue:
    """Return the binaries of a fit's catalogue that lie inside the grid, each once.

    The result has the observables A, f and perhaps ḟ. If the block can use orientations, which `oriented`
    says, and the catalogue has all of `ORIENTED`, then the result has those six columns.
    """
    if windows is None or not isinstance(given, list | tuple):
        rows = _as_array(given, "the catalogue", problem, oriented)
    elif len(given) != len(windows):
        raise InputError(f"give one catalogue, or a list of {len(windows)} tables with one for each window")
    else:
        tables = [_as_array(own, f"window {i}'s catalogue", problem, oriented) for i, own in enumerate(given)]
        rows = _join_windows(tables, windows)
    return ResolvedCatalogue.from_array(rows[problem.grid.locate(rows[:, 1]) >= 0])


def _join_windows(tables: list[Floats], windows: Floats) -> Floats:
    """Divide each overlap at one frequency, and keep each window's binaries on its own side of that."""
    widths = {table.shape[1] for table in tables if len(table)} or {tables[0].shape[1]}
    if len(widths) > 1:
        raise InputError(f"the windows' catalogues must have the same columns, not {sorted(widths)}")
    kept = []
    start = -np.inf
    for i, (table, (low, high)) in enumerate(zip(tables, windows, strict=True)):
        frequency = table[:, 1]
        if len(strays := frequency[(frequency < low) | (frequency > high)]):
            raise InputError(f"window {i} spans {low:g} to {high:g} Hz, but lists a binary at {strays[0]:g}")
        end = np.inf
        if i + 1 < len(tables):
            end = _division(np.append(frequency, tables[i + 1][:, 1]), max(windows[i + 1, 0], start), high)
        kept.append(table[(frequency > start) & (frequency <= end)].reshape(-1, *widths))
        start = end
    return np.concatenate(kept)


def _division(frequency: Floats, low: float, high: float) -> float:
    """Return the middle of the widest gap between binaries, in the central half of an overlap.

    Two windows place the same binary at slightly different frequencies. A fixed division could pass between
    those two, and so count the binary twice or never.
    """
    low, high = low + (high - low) / 4, high - (high - low) / 4
    edges = np.sort(np.append(frequency[(frequency > low) & (frequency < high)], [low, high]))
    widest = np.diff(edges).argmax()
    return float(edges[widest] + edges[widest + 1]) / 2


def _as_array(table: Any, label: str, problem: Problem, oriented: bool) -> Floats:
    """Validate one table, and return it as an array with the columns that `gather` describes."""
    if hasattr(table, "keys") or getattr(getattr(table, "dtype", None), "names", None):
        table = _read_columns(table, label, problem, oriented)
    rows = finite_array(table, label)
    rows = rows.reshape(0, len(OBSERVABLE_COLUMNS)) if rows.shape == (0,) else rows
    if rows.ndim != 2 or rows.shape[1] not in (2, 3, len(ORIENTED)) or len(rows) > MAX_RESOLVED:
        raise InputError(f"{label} {_LAYOUT}, and at most {MAX_RESOLVED:,} rows; its shape is {rows.shape}")
    catalogue = ResolvedCatalogue.from_array(rows)
    for name in [name for name in _RANGES if name in catalogue]:
        values, (low, high) = catalogue[name], _RANGES[name]
        if len(bad := np.flatnonzero((values < low if low else values <= 0) | (values > high))):
            fault = f"row {bad[0]} of {label} has the {name} {values[bad[0]]:g}"
            raise InputError(f"{fault}, which is not between {low:.4g} and {high:.4g}; it {_LAYOUT}")
    if "cos_inclination" not in catalogue:
        return rows
    catalogue["ecliptic_longitude"] = catalogue["ecliptic_longitude"] % (2 * np.pi)
    if not oriented and problem.convention == "paper":  # which has no sky response
        del catalogue["ecliptic_latitude"]
    return (catalogue if oriented else catalogue.observables(problem)).to_array()


def _read_columns(table: Any, label: str, problem: Problem, oriented: bool) -> Floats:
    """Read named columns as those of a file are read, and return them as an array."""
    wanted = (("frequency_derivative",), *[("mass_1", "mass_2"), ("chirp_mass",)] * oriented)
    reader = open_table(table, label, wanted, problem.convention)
    given = ResolvedCatalogue(read_whole(reader).columns)
    if "inclination" in given:
        given["cos_inclination"] = np.cos(given["inclination"])
    observables = given.observables(problem)
    angles = {name: given[name] for name in ORIENTED[3:] if name in given}
    whole = ResolvedCatalogue(observables | angles)
    if oriented and len(whole) == len(ORIENTED) and np.isfinite(list(angles.values())).all():
        whole["amplitude"] *= given.strain(problem) / whole.strain(problem)
        return whole.to_array()
    if oriented and len(angles) > 1:
        reader.warn(
            "it lacks ḟ, the inclination or a position in some rows, so its angles only convert amplitudes "
            "to strains, and tell nothing of the Galaxy's shape"
        )
    return observables.to_array()
