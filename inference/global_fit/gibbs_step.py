"""What one turn of a global fit gives the population block, and the likelihood that follows.

A global fit's catalogue, whole or in overlapping frequency windows, as one table of rows.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.simulator.io.formats import open_table
from gbflow.simulator.physics.grid import Grid
from gbflow.simulator.physics.observables import MEASURED, ORIENTED, as_rows, measure, named
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, finite_array
from gbflow.simulator.runtime.errors import InputError

from ..io.resolved_tables import MAX_RESOLVED, read_whole
from ..io.spectrum import checked_spectrum
from ..residuals.modes import ModulatedResidual
from ..terms.emulated import EmulatedTerm
from ..terms.modulation import ModulationTerm, Scatter
from .density_term import DensityTerm
from .state import PriorInputs

_HIGHEST_FREQUENCY = 0.2


def check_windows(windows: Any, grid: Grid) -> Floats:
    """Rows of lower and upper edges. A gap between them would count as a stretch with no binaries."""
    edges = finite_array(windows, "windows", "Hz", typed=True).copy()
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        raise InputError(
            f"windows must be pairs of a lower and an upper frequency, not of shape {edges.shape}"
        )
    if (edges[:, 0] >= edges[:, 1]).any() or (np.diff(edges, axis=0) <= 0).any():
        raise InputError(
            "each window must end above its start, and both edges must rise from one to the next"
        )
    ends = np.append(grid.f_min, edges[:, 1])
    starts = np.append(edges[:, 0], grid.f_max)
    if len(gaps := np.flatnonzero(starts > ends * (1 + 1e-12))):
        raise InputError(
            f"no window covers {ends[gaps[0]]:g} to {starts[gaps[0]]:g} Hz, which the grid needs: {grid}"
        )
    return edges


def gather(catalogue: Any, windows: Floats | None, problem: Problem, oriented: bool = False) -> Floats:
    """The binaries inside the grid, each once: 2 columns, 3 with ḟ, or if `oriented` perhaps 6."""
    if windows is None or not isinstance(catalogue, list | tuple):
        rows = _table(catalogue, "the catalogue", problem, oriented)
    elif len(catalogue) != len(windows):
        raise InputError(
            f"the catalogue must be one array, or a list of {len(windows)} tables for the windows"
        )
    else:
        rows = _once(
            [_table(own, f"window {i}'s catalogue", problem, oriented) for i, own in enumerate(catalogue)],
            windows,
        )
    return rows[problem.grid.locate(rows[:, 1]) >= 0]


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


def _folded(columns: Binaries, problem: Problem) -> Floats:
    """With an orientation, the amplitude is the one whose mean strain is the same."""
    measured = measure(columns, problem.sky_response)
    return np.column_stack([measured[quantity] for quantity in MEASURED if quantity in measured])


def _named_columns(catalogue: Any, name: str, problem: Problem, oriented: bool) -> Floats:
    """Read as a file's are."""
    wanted = (("frequency_derivative",), *[("mass_1", "mass_2"), ("chirp_mass",)] * oriented)
    columns = read_whole(open_table(catalogue, name, wanted, problem.convention)).columns
    rows = _folded(columns, problem)
    if "inclination" in columns:
        columns["cos_inclination"] = np.cos(columns["inclination"])
    angles = [columns[quantity] for quantity in ORIENTED[3:] if quantity in columns]
    if not (oriented and rows.shape[1] + len(angles) == len(ORIENTED) and np.isfinite(angles).all()):
        if oriented and len(angles) > 1:
            warnings.warn(
                f"{name} lacks ḟ, the inclination or a position in some rows, so its angles only weigh its "
                "amplitudes, and tell nothing of the Galaxy's shape",
                stacklevel=5,
            )
        return rows
    rows = np.column_stack([rows, *angles])
    rows[:, 0] *= problem.detector.strain(columns) / problem.detector.strain(named(rows))
    return rows


def _with_orientation(rows: Floats, name: str, problem: Problem, oriented: bool) -> Floats:
    for values, label, most in ((rows[:, 3], "cos ι", 1), (rows[:, 5], "ecliptic latitude", np.pi / 2)):
        if len(bad := np.flatnonzero(np.abs(values) > most)):
            raise InputError(
                f"row {bad[0]} of {name} has the {label} {values[bad[0]]:g}, which is not within "
                f"±{most:.4g}; the columns must be {', '.join(ORIENTED)}"
            )
    rows = rows.copy()
    rows[:, 4] %= 2 * np.pi
    return (
        rows
        if oriented
        else _folded(named(rows if problem.convention == "physical" else rows[:, :4]), problem)
    )


def _table(catalogue: Any, name: str, problem: Problem, oriented: bool) -> Floats:
    if hasattr(catalogue, "keys") or getattr(getattr(catalogue, "dtype", None), "names", None):
        rows = _named_columns(catalogue, name, problem, oriented)
    else:
        rows = finite_array(catalogue, name)
        rows = rows.reshape(0, len(MEASURED)) if rows.shape == (0,) else rows
    if rows.ndim != 2 or rows.shape[1] not in (2, 3, len(ORIENTED)) or len(rows) > MAX_RESOLVED:
        raise InputError(
            f"{name} must have the columns amplitude, frequency and perhaps frequency derivative, which cos "
            f"ι and the ecliptic longitude and latitude may follow, and at most {MAX_RESOLVED:,} rows; "
            f"its shape is {rows.shape}"
        )
    limits = ("amplitude", QUANTITIES["amplitude"].allowed[1]), ("frequency (Hz)", _HIGHEST_FREQUENCY)
    for values, (label, most) in zip(rows.T, limits, strict=False):
        if len(bad := np.flatnonzero((values <= 0) | (values > most))):
            raise InputError(
                f"row {bad[0]} of {name} has the {label} {values[bad[0]]:g}, which is not in (0, {most:g}]"
                + f"; it must have the columns {', '.join(ORIENTED)}" * (rows.shape[1] > 3)
            )
    return _with_orientation(rows, name, problem, oriented) if rows.shape[1] > 3 else rows


class GibbsStep:
    """`point` gives the noise under which a residual's sky is fitted.

    Attributes:
        rows: The catalogue's binaries in the grid.
        spectrum: Any that was given, once checked.
    """

    def __init__(
        self,
        context: PriorInputs,
        catalogue: Any,
        residual: ArrayLike | None,
        spectrum: Any,
        point: Hyperparameters,
    ) -> None:
        self._problem = problem = context.problem
        product = context.population and context.population.product
        rows = gather(
            catalogue, context.windows, problem, bool(product and product.has_sky and product.inclined)
        )
        if residual is not None and (spectrum is not None or context.whittle is None):
            raise InputError("a residual needs a block with a Whittle likelihood, and no spectrum beside it")
        if spectrum is not None and (not isinstance(spectrum, tuple | list) or len(spectrum) != 2):
            raise InputError("spectrum must be a pair: the total PSD per bin, and the error of its log10")
        self.rows = rows
        self.spectrum = (
            None if spectrum is None else checked_spectrum(spectrum[0], spectrum[1], None, problem)[:2]
        )
        self._residual = (
            context.whittle._pool(residual, point) if context.whittle and residual is not None else None
        )
        data = self._residual or self.spectrum
        if context.population and context.resolved_term == "conditional":
            self.term: EmulatedTerm = DensityTerm(problem, context.emulator, rows, data, context.population)
        else:
            signals = as_rows(measure(named(rows), problem.sky_response))
            self.term = EmulatedTerm(
                problem, context.emulator, signals, context.resolved_term == "flow", data
            )

    def add_modulation(self, scatter: Scatter | None) -> Scatter | None:
        """Add the term of a residual with times. Returns the `scatter`, found afresh if none is given."""
        if not isinstance(self._residual, ModulatedResidual):
            return scatter
        problem = self._problem
        seasons = self._residual.seasons
        if scatter is None:
            counts = np.bincount(problem.grid.locate(self.rows[:, 1]), minlength=problem.grid.n_bins)
            scatter = Scatter.find(problem, seasons, counts)
        if len(scatter.bins):
            self.term.swing = ModulationTerm(problem, seasons, scatter)
        return scatter
