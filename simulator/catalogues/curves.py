"""A user's own noise curve or threshold, read from a table and put on the grid."""

import re
import warnings
from contextlib import suppress

import numpy as np

from ..files import delimited
from ..files.headers import Header
from ..files.outputs import PathLike
from ..files.tables import Table, find_column, read_table, table_header
from ..files.units import readings
from ..physics.conventions import NOISE, SENSITIVITY, check_noise_curve, loudest_noise_beneath, nearest_form
from ..problem import Problem
from ..runtime.arrays import Floats, select
from ..runtime.errors import InputError

_PLAUSIBLE_NOISE = 1e-5, 1e5
"""As a share of LISA's."""
_FORMS = {"noise": NOISE, "psd": NOISE, "sensitivity": SENSITIVITY}
_TDI_CHANNEL = re.compile(r"(psd|sn?|tdi)?([aetxyz])\2?[12]?(psd)?")
_BUMP, _CONFUSED_BAND = 1.6, (4e-4, 4e-3)
_JUDGED_BAND = 1e-4, 2e-2
"""In Hz. Beyond it, models of LISA differ more than conventions do."""


def read_noise(path: PathLike, problem: Problem) -> Floats:
    """S_n per bin, from a column `psd` or `noise`, or from `sensitivity`, which is S_n / R."""
    header = table_header(path, ["frequency", "noise"], ["frequency"])
    names = [name for name in _FORMS if find_column(name, header.cells)]
    if {"noise", "psd"} <= set(names):  # as in gbflow's foreground.csv, where psd is the total
        names.remove("psd")
    if len(names) != 1 and header.cells:
        raise InputError(
            f"{path} must have either a column psd, for S_n, or a column sensitivity, for S_n / R. "
            f"It has {', '.join(header.cells)}{_what_they_hold(path, header, problem) if not names else ''}"
        )
    name = names[0] if names else "psd"
    table = _without_zero(read_table(path, {"frequency": "Hz", name: "1/Hz"}, header=header))
    centres = problem.grid.centres
    noise = _on_grid(table, name, problem) * (
        problem.detector.response(centres) if name == "sensitivity" else 1
    )
    frequency = _judged(table.columns["frequency"], centres)
    values = _interpolated(table, name, frequency)
    check_noise_curve(frequency, values, problem.detector, f"{path}: {name}", _FORMS[name])
    _doubt_foreground(
        frequency, values * problem.detector.response(frequency) ** (name == "sensitivity"), problem, path
    )
    ratio = np.median(noise / problem.detector.noise_psd(centres))
    if not _PLAUSIBLE_NOISE[0] < ratio < _PLAUSIBLE_NOISE[1]:
        raise InputError(
            f"{path}: {name} is {ratio:.1g} times LISA's; it must be in 1/Hz, against frequency in Hz"
        )
    return noise


def _doubt_foreground(frequency: Floats, noise: Floats, problem: Problem, path: PathLike) -> None:
    """Warn of a bump near 1 mHz, above the loudest instrument noise that fits beneath the curve."""
    parts = np.array([problem.detector.noise_psd(frequency, *unit) for unit in np.eye(2)])
    excess = noise / (loudest_noise_beneath(noise, parts) @ parts)
    peak = excess.argmax()
    if excess[peak] > _BUMP and _CONFUSED_BAND[0] < frequency[peak] < _CONFUSED_BAND[1]:
        warnings.warn(
            f"{path} rises to {excess[peak]:.1f} times an instrument's noise near "
            f"{1e3 * frequency[peak]:.2g} mHz, as if it includes confusion noise, which LEGWORK's curves do "
            "by default; that foreground is then counted twice, so give the instrument's noise alone",
            stacklevel=3,
        )


def read_thresholds(path: PathLike, problem: Problem) -> Floats:
    table = _without_zero(read_table(path, {"frequency": "Hz", "snr_threshold": ""}))
    return _on_grid(table, "snr_threshold", problem)


def _what_they_hold(path: PathLike, header: Header, problem: Problem) -> str:
    """A remark on the convention of columns with other names, if their values or names show it."""
    positions = {"frequency": next(iter(find_column("frequency", header.cells)), 0)}
    others = {cell: i for i, cell in enumerate(header.cells) if i != positions["frequency"]}
    with suppress(InputError, StopIteration):
        columns = next(delimited.read_blocks(path, header, positions | others, allow_gaps=True)).columns
        for name in others:
            rows = (columns["frequency"] > 0) & (columns[name] > 0)
            if rows.any():
                form, distances = nearest_form(
                    columns["frequency"][rows], columns[name][rows], problem.detector
                )
                if distances[form.name] < 0.5:
                    return f", and {name} looks like {form.name}"
    is_tdi = any(_TDI_CHANNEL.fullmatch(readings(cell)[0][0]) for cell in others)
    return ", which name TDI channels; convert one to S_n" if is_tdi else ""


def _judged(frequency: Floats, centres: Floats) -> Floats:
    """Even in ln f, over the grid and as much of LISA's band as the curve covers."""
    low = min(max(frequency.min(), _JUDGED_BAND[0]), centres[0])
    high = max(min(frequency.max(), _JUDGED_BAND[1]), centres[-1])
    inside = np.unique(frequency[(frequency >= low) & (frequency <= high)])
    # The curve's own points, so that interpolation adds no error.
    nearest = np.searchsorted(inside, np.geomspace(low, high, 200)).clip(max=len(inside) - 1)
    return inside[nearest] if len(inside) else centres


def _without_zero(table: Table) -> Table:
    rows = table.columns["frequency"] != 0  # as an FFT's first
    return Table(table.path, select(table.columns, rows), table.lines[rows])


def _on_grid(table: Table, name: str, problem: Problem) -> Floats:
    for column in ("frequency", name):
        table.require(table.columns[column] > 0, column, "must be above 0")
    frequency, firsts = np.unique(table.columns["frequency"], return_index=True)
    table.require(np.isin(np.arange(len(table.lines)), firsts), "frequency", "an earlier row has that too")
    centres = problem.grid.centres
    slack = 1e-3 * problem.grid.bin_width
    if not len(frequency) or frequency[0] > centres[0] + slack or frequency[-1] < centres[-1] - slack:
        raise InputError(
            f"{table.path} must cover the bins' centres, from {centres[0]:g} to {centres[-1]:g} Hz"
        )
    return _interpolated(table, name, centres)


def _interpolated(table: Table, name: str, frequency: Floats) -> Floats:
    """In logarithms."""
    order = np.argsort(table.columns["frequency"])
    knots, values = (np.log(table.columns[column][order]) for column in ("frequency", name))
    return np.exp(np.interp(np.log(frequency), knots, values))
