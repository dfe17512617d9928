"""A user's own noise curve or threshold, read from a table and put on the grid."""

import numpy as np

from ..arrays import Floats, select
from ..errors import InputError
from ..outputs import PathLike
from ..problem import Problem
from ..tables import Table, read_table

_PLAUSIBLE_NOISE = 1e-5, 1e5
"""As a share of LISA's."""


def read_noise(path: PathLike, problem: Problem) -> Floats:
    """S_n per bin, from a column `psd`, or from `sensitivity`, which is S_n / R."""
    table = read_table(
        path, {"frequency": "Hz", "psd": "1/Hz", "sensitivity": "1/Hz"}, ("psd", "sensitivity")
    )
    if len(names := list(table.columns)[1:]) != 1:
        raise InputError(
            f"{path} must have either a column psd, for S_n, or a column sensitivity, for S_n / R"
        )
    centres = problem.grid.centres
    noise = _on_grid(table, names[0], problem) * (
        problem.detector.response(centres) if names != ["psd"] else 1
    )
    if (
        not _PLAUSIBLE_NOISE[0]
        < (ratio := np.median(noise / problem.detector.noise_psd(centres)))
        < _PLAUSIBLE_NOISE[1]
    ):
        raise InputError(
            f"{path}: {names[0]} is {ratio:.1g} times LISA's; "
            "it must be in 1/Hz, not a square root, and against frequency in Hz"
        )
    return noise


def read_thresholds(path: PathLike, problem: Problem) -> Floats:
    return _on_grid(read_table(path, {"frequency": "Hz", "snr_threshold": ""}), "snr_threshold", problem)


def _on_grid(table: Table, name: str, problem: Problem) -> Floats:
    """Interpolated in logarithms to the bins' centres."""
    rows = table.columns["frequency"] != 0  # as an FFT's first
    table = Table(table.path, select(table.columns, rows), table.lines[rows])
    for column in ("frequency", name):
        table.require(table.columns[column] > 0, column, "must be above 0")
    frequency, firsts = np.unique(table.columns["frequency"], return_index=True)
    table.require(np.isin(np.arange(len(table.lines)), firsts), "frequency", "an earlier row has that too")
    centres, slack = problem.grid.centres, 1e-3 * problem.grid.bin_width
    if not len(frequency) or frequency[0] > centres[0] + slack or frequency[-1] < centres[-1] - slack:
        raise InputError(
            f"{table.path} must cover the bins' centres, from {centres[0]:g} to {centres[-1]:g} Hz"
        )
    return np.exp(np.interp(np.log(centres), np.log(frequency), np.log(table.columns[name][firsts])))
