"""A global fit's catalogue, whole or in overlapping frequency windows, as one table of (A, f, ḟ)."""

from typing import Any

import numpy as np

from gbflow.simulator.arrays import Floats, finite_array
from gbflow.simulator.catalogues.quantities import QUANTITIES, recognise
from gbflow.simulator.errors import InputError
from gbflow.simulator.grid import Grid
from gbflow.simulator.measured import MEASURED
from gbflow.simulator.units import conversion

from .resolved_catalogue import MAX_RESOLVED


def check_windows(windows: Any, grid: Grid) -> Floats:
    """Rows of lower and upper edges. A gap between them would count as a stretch with no binaries."""
    edges = finite_array(windows, "windows", "Hz").copy()
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        raise InputError(
            f"windows must be pairs of a lower and an upper frequency, not of shape {edges.shape}"
        )
    if (edges[:, 0] >= edges[:, 1]).any() or (np.diff(edges, axis=0) <= 0).any():
        raise InputError(
            "each window must end above its start, and both edges must rise from one to the next"
        )
    ends, starts = np.append(grid.f_min, edges[:, 1]), np.append(edges[:, 0], grid.f_max)
    if len(gaps := np.flatnonzero(starts > ends * (1 + 1e-12))):
        raise InputError(
            f"no window covers {ends[gaps[0]]:g} to {starts[gaps[0]]:g} Hz, which the grid needs: {grid}"
        )
    return edges


def gather(catalogue: Any, windows: Floats | None, grid: Grid) -> Floats:
    """The binaries inside the grid, each once: (n, 3), or (n, 2) without ḟ."""
    if windows is None or not isinstance(catalogue, list | tuple):
        rows = _table(catalogue, "the catalogue")
    elif len(catalogue) != len(windows):
        raise InputError(
            f"the catalogue must be one array, or a list of {len(windows)} tables for the windows"
        )
    else:
        rows = _once([_table(own, f"window {i}'s catalogue") for i, own in enumerate(catalogue)], windows)
    return rows[grid.locate(rows[:, 1]) >= 0]


def _once(tables: list[Floats], windows: Floats) -> Floats:
    """Each window keeps its binaries up to a seam in its overlap with the next."""
    widths = {table.shape[1] for table in tables if len(table)} or {tables[0].shape[1]}
    if len(widths) > 1:
        raise InputError(f"the windows' catalogues must have the same columns, not {sorted(widths)}")
    tables = [table.reshape(-1, *widths) for table in tables]
    for i, (table, (low, high)) in enumerate(zip(tables, windows, strict=True)):
        if len(strays := table[(table[:, 1] < low) | (table[:, 1] > high), 1]):
            raise InputError(
                f"window {i} spans {low:g} to {high:g} Hz, but lists a binary at {strays[0]:g} Hz"
            )
    seams = [-np.inf]
    for i in range(len(tables) - 1):
        overlap = max(windows[i + 1, 0], seams[-1]), windows[i, 1]
        seams.append(_seam(np.append(tables[i][:, 1], tables[i + 1][:, 1]), *overlap))
    limits = zip(tables, seams, [*seams[1:], np.inf], strict=True)
    return np.concatenate([table[(table[:, 1] > low) & (table[:, 1] <= high)] for table, low, high in limits])


def _seam(frequency: Floats, low: float, high: float) -> float:
    """The middle of the widest empty stretch in the central half of an overlap.

    Two windows place one binary at slightly different frequencies. A fixed seam could pass between them, and
    count it twice or never.
    """
    low, high = low + (high - low) / 4, high - (high - low) / 4
    points = np.sort(np.append(frequency[(frequency > low) & (frequency < high)], [low, high]))
    widest = np.diff(points).argmax()
    return float(points[widest] + points[widest + 1]) / 2


def _named_columns(catalogue: Any, names: list[Any], name: str) -> Floats:
    """Under any name that a file's column may have."""
    columns, readings = [], {own: recognise(str(own)) for own in names}
    for quantity in MEASURED:
        found = [own for own in names if quantity in readings[own][0]]
        if len(found) > 1:
            raise InputError(
                f"the columns {found[0]!r} and {found[1]!r} of {name} could both be the {quantity}"
            )
        if not found and quantity != MEASURED[-1]:
            raise InputError(f"{name} has no column {quantity!r}")
        for own in found:
            subject, unit = f"{own} of {name}", QUANTITIES[quantity].unit
            values, stated = catalogue[own], readings[own][2]
            factor = conversion(stated, unit, subject) if stated and not getattr(values, "unit", None) else 1
            columns.append(factor * finite_array(values, subject, unit))
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"the columns of {name} differ in length")
    return np.stack(columns, axis=-1)


def _table(catalogue: Any, name: str) -> Floats:
    names = (
        catalogue.keys()
        if hasattr(catalogue, "keys")
        else getattr(getattr(catalogue, "dtype", None), "names", None)
    )
    if names is None:
        rows = finite_array(catalogue, name)
        rows = rows.reshape(0, len(MEASURED)) if rows.shape == (0,) else rows
    else:
        rows = _named_columns(catalogue, list(names), name)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or len(rows) > MAX_RESOLVED:
        raise InputError(
            f"{name} must have the columns amplitude, frequency and perhaps frequency derivative, "
            f"and at most {MAX_RESOLVED:,} rows; its shape is {rows.shape}"
        )
    for column, (label, most) in enumerate((("amplitude", 1e-10), ("frequency (Hz)", 0.2))):
        if len(bad := np.flatnonzero((rows[:, column] <= 0) | (rows[:, column] > most))):
            value = rows[bad[0], column]
            raise InputError(
                f"row {bad[0]} of {name} has the {label} {value:g}, which is not in (0, {most:g}]"
            )
    return rows
