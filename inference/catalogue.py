"""The catalogue of resolved binaries, in the one form that the rest of the package uses.

Whether it comes from a file, a table in Python, a mock or a global fit, a catalogue becomes a
`ResolvedCatalogue`: a dict of named columns that knows which kind of values it holds.
"""

import warnings
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gbflow.simulator import InputError, Problem, waveform
from gbflow.simulator.detectors.errors import ELLIPSE, OPTIONAL, POSITION, SIGNAL, has_errors
from gbflow.simulator.physics.observables import OBSERVABLE_COLUMNS, ORIENTED, named, observables
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, finite_array, select
from gbflow.simulator.runtime.errors import check_names


class Kind(Enum):
    """What the values of a catalogue are.

    Attributes:
        TRUE_VALUES: More than the observables, and free of noise: masses, distances or orientations.
        OBSERVABLES: The amplitude A, the frequency f and perhaps ḟ, free of noise.
        WITH_ERRORS: What a global fit reports, in the columns of docs/measured.md.
    """

    TRUE_VALUES = "true values"
    OBSERVABLES = "observables"
    WITH_ERRORS = "with errors"


class ResolvedCatalogue(dict[str, Floats]):
    """Resolved binaries, as a dict with one array of shape (binaries,) for each column.

    The constructor trusts its arguments. Use `checked` for a user's table.

    Args:
        columns: The columns by name, in gbflow's units.
        names: What the catalogue calls each binary, (binaries,), or None.
        label: What messages call the catalogue, such as the name of its file.

    Attributes:
        kind: Whether it holds true values, observables, or values with errors.
    """

    def __init__(self, columns: Mapping[str, Floats], names: Any = None, label: str = "") -> None:
        super().__init__(columns)
        self.names = names
        self.label = label
        if has_errors(self):
            self.kind = Kind.WITH_ERRORS
        else:
            self.kind = Kind.OBSERVABLES if self.keys() <= set(OBSERVABLE_COLUMNS) else Kind.TRUE_VALUES

    @classmethod
    def checked(cls, table: Any, names: Any, problem: Problem) -> "ResolvedCatalogue":
        """Validate a user's table, which may be any mapping of columns, and convert it to gbflow's units.

        In a catalogue with errors, NaN stands for a missing value in any column but those of the signal.
        """
        given = dict.fromkeys(table.keys())
        if problem.convention == "paper" and given.keys() & set(SKY):
            warnings.warn("the paper convention does not use sky positions; they are left out", stacklevel=4)
            given = {name: None for name in given if name not in (*POSITION, *ELLIPSE)}
        columns: Binaries = {}
        for name in _ordered_error_columns(given) if has_errors(given) else given:
            unit = QUANTITIES[name].unit if name in QUANTITIES else ""
            values = finite_array(table[name], name, unit, has_gaps=has_errors(given) and name not in SIGNAL)
            if values.ndim != 1 or any(len(values) != len(earlier) for earlier in columns.values()):
                raise InputError(f"{name} must have one value for each binary")
            if name.endswith(("_error", "_minor")) and (values < 0).any():
                raise InputError(f"{name} must not be negative, but is {np.nanmin(values):g}")
            if name == "strain" and (values <= 0).any():
                raise InputError(f"strain must be above 0, but is {values.min():g}")
            if name == SKY[1] and (np.abs(values) > 1.5708).any():
                raise InputError(f"{name} must lie within ±π/2; give radians, or a quantity with a unit")
            columns[name] = values
        catalogue = cls(columns, None if names is None else np.array([str(name) for name in names], str))
        if names is not None and len(catalogue.names) != (size := len(catalogue.frequency)):
            raise InputError(f"there are {len(catalogue.names):,} names for {size:,} binaries")
        return catalogue

    @classmethod
    def joined(cls, parts: Sequence["ResolvedCatalogue"]) -> "ResolvedCatalogue":
        """Join catalogues whose binaries have names, and warn of any binary that is listed twice.

        A binary has NaN in the columns that only the other catalogues have.
        """
        columns = {
            name: np.concatenate([part.get(name, np.full(len(part.names), np.nan)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part)
        }
        whole = cls(columns, np.concatenate([part.names for part in parts]))
        compared = ("frequency", "strain") if whole.kind is Kind.WITH_ERRORS else whole
        _, firsts = np.unique(np.column_stack([whole[name] for name in compared]), axis=0, return_index=True)
        if len(repeats := np.delete(np.arange(len(whole.names)), firsts)):
            part = parts[np.searchsorted(np.cumsum([len(each.names) for each in parts]), repeats[0], "right")]
            first = whole.names[repeats[0]]
            part.warn(f"{len(repeats):,} binaries repeat an earlier one, first {first}; each is counted")
        return whole

    @classmethod
    def from_array(cls, rows: Floats) -> "ResolvedCatalogue":
        """Name the columns of a global fit's array. They are the first two, three or six of `ORIENTED`."""
        return cls(named(rows))

    def to_array(self) -> Floats:
        """Return the catalogue as a global fit's array, (binaries, 2, 3 or 6). This undoes `from_array`."""
        return np.column_stack([self[name] for name in ORIENTED if name in self])

    def rows(self, index: Any) -> "ResolvedCatalogue":
        """Return the binaries that a NumPy index selects, with their names."""
        names = None if self.names is None else self.names[index]
        return ResolvedCatalogue(select(self, index), names, self.label)

    def observables(self, problem: Problem) -> "ResolvedCatalogue":
        """Return only A, f and any ḟ. That A is the one whose orientation-averaged strain is the binary's."""
        return ResolvedCatalogue(observables(self, problem.sky_response), self.names, self.label)

    @property
    def frequency(self) -> Floats:
        """The gravitational-wave frequency of each binary in Hz, (binaries,)."""
        return waveform.frequency(self)

    def strain(self, problem: Problem) -> Floats:
        """Return the strain h of each binary in the problem's detector, (binaries,)."""
        return problem.detector.strain(self)

    def bins(self, problem: Problem) -> Ints:
        """Return the frequency bin of each binary, or -1 if it lies outside the grid, (binaries,)."""
        return problem.grid.locate(self.frequency)

    def counts(self, problem: Problem) -> Ints:
        """Return the number of binaries in each bin, (bins,). They must all lie inside the grid."""
        return np.bincount(self.bins(problem), minlength=problem.grid.n_bins)

    def psd(self, problem: Problem) -> Floats:
        """Return the PSD x that each binary would add to its bin if unresolved, (binaries,), in 1/Hz."""
        return self.strain(problem) ** 2 * problem.psd_per_strain_squared[self.bins(problem)]

    def check_grid(self, problem: Problem) -> NDArray[np.bool_]:
        """Return whether each named binary lies in the grid. Warn if some do not, and refuse if none does."""
        is_inside = self.bins(problem) >= 0
        if not len(is_inside):
            self.warn("it lists no binaries, which is taken to mean that none was resolved")
        elif not is_inside.any():
            raise InputError(f"no binary of {self.label} lies in the grid, {problem.grid}")
        elif len(outside := self.names[~is_inside]):
            self.warn(f"left out {len(outside):,} binaries outside the grid, first {outside[0]}")
        return is_inside

    def warn(self, message: str) -> None:
        """Warn of something in this catalogue, under its label."""
        warnings.warn(f"{self.label}: {message}", stacklevel=3)


def _ordered_error_columns(given: Mapping[str, Any]) -> list[str]:
    """Check that a catalogue with errors has only known, whole groups of columns, and put them in order."""
    known = [name for group in (SIGNAL, *OPTIONAL) for name in group]
    check_names(given, known, "column beside strain_error:")
    for group in (SIGNAL, *OPTIONAL):
        if (present := given.keys() & set(group)) and (lacking := [n for n in group if n not in given]):
            raise InputError(f"{min(present)} needs the column {lacking[0]} beside it")
    return [name for name in known if name in given]
