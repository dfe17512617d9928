"""Split catalogues of any size into resolved binaries and a foreground."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, Params, finite_array, select
from ..errors import InputError
from ..problem import Problem
from ..progress import progress_bar
from ..thresholding import RunningSplit, one_point
from ..units import name_and_unit
from .reading import CatalogueOptions, Reader, open_catalogues

_POSITION, _MOST_PIECES = "gbflow_position", 16


@dataclass(frozen=True)
class CatalogueSplit:
    """A catalogue's split. Arrays are per bin, and PSDs are in 1/Hz.

    Attributes:
        resolved: The resolved rows: `gbflow_snr` against the noise and the foreground, `gbflow_frequency`,
            `gbflow_strain`, `gbflow_source` and `gbflow_row` (or line), then the catalogue's own columns.
        sources: Per table: what was understood, and how many rows were read, outside the band and resolved.
    """

    problem: Problem
    noise_psd: Floats
    snr_threshold: Floats
    n_resolved: Ints
    foreground: Floats
    resolved: dict[str, Any]
    sources: list[dict[str, Any]]

    @property
    def resolved_bins(self) -> Ints:
        return self.problem.grid.locate(self.resolved["gbflow_frequency"])

    @property
    def resolved_psd(self) -> Floats:
        """What each resolved binary would add to its bin."""
        return self.resolved["gbflow_strain"] ** 2 * self.problem.psd_per_strain_squared[self.resolved_bins]

    def iterative_subtraction(self) -> tuple[Ints, Floats]:
        """Counts and foreground from subtracting all that passes against the whole bin, until none does.

        It resolves no binary that the threshold does not, so it need only look at those.
        """
        bins, psd, size = self.resolved_bins, self.resolved_psd, len(self.foreground)
        ratio, left = self.problem.pass_ratio({"snr_threshold": self.snr_threshold}), np.ones(len(bins), bool)
        while True:
            foreground = self.foreground + np.bincount(bins[left], psd[left], size)
            passes = left & (psd >= (ratio * (self.noise_psd + foreground))[bins])
            if not passes.any():
                return np.bincount(bins[~left], minlength=size), foreground
            left &= ~passes

    def summary(self) -> dict[str, Any]:
        totals = {
            key: sum(source[key] for source in self.sources) for key in ("n_binaries", "n_below", "n_above")
        }
        return totals | {
            "n_resolved": int(self.n_resolved.sum()),
            "frequency": self.problem.grid.centres.tolist(),
            "foreground": self.foreground.tolist(),
            "n_resolved_per_bin": self.n_resolved.tolist(),
            "sources": self.sources,
        }


def threshold_catalogue(
    catalogues: Any,
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    options: CatalogueOptions | None = None,
    noise_psd: ArrayLike | None = None,
    snr_threshold: ArrayLike | None = None,
    progress: bool = False,
) -> CatalogueSplit:
    """Split one catalogue, or several as one galaxy. Only the resolved rows are held in memory.

    Args:
        catalogues: A file, a DataFrame, an astropy table, a dict of columns, or a list of these.
        params, problem: As for `threshold`.
        noise_psd: Your own S_n in each bin, in 1/Hz.
        snr_threshold: Your own threshold in each bin.
    """
    problem = problem or Problem()
    point, grid = one_point(problem, params), problem.grid
    noise = _per_bin(
        problem.noise_psd(point) if noise_psd is None else noise_psd, "noise_psd", "1/Hz", problem
    )
    snr = _per_bin(
        point["snr_threshold"] if snr_threshold is None else snr_threshold, "snr_threshold", "", problem
    )
    readers = open_catalogues(catalogues, options or CatalogueOptions())
    split, kept, sources = RunningSplit(problem, noise, problem.pass_ratio({"snr_threshold": snr})), [], []

    with progress_bar("reading", None, progress) as update:
        for reader in readers:
            counts = {"n_binaries": 0, "n_below": 0, "n_above": 0}
            for table, chunk in reader.chunks():
                frequency, strain = reader.signal(table.columns)
                start = split.n_added
                rows = split.add(frequency, strain)
                own = {"frequency": frequency[rows], "strain": strain[rows], "row": chunk.places[rows]}
                own["source"] = np.full(len(rows), reader.source.label, object)
                kept.append(
                    _original_columns(reader, chunk.take(rows)) | {f"gbflow_{k}": v for k, v in own.items()}
                )
                kept[-1][_POSITION] = start + rows
                if len(kept) > _MOST_PIECES:
                    kept = [_still_resolved(kept, split.rows)]
                counts["n_binaries"] += len(frequency)
                counts["n_below"] += int(np.count_nonzero(frequency <= grid.edges[0]))
                counts["n_above"] += int(np.count_nonzero(frequency > grid.edges[-1]))
                update(split.n_added)
            sources.append(reader.describe() | counts)
            _warn_of_surprises(reader, counts, problem)

    resolved = _still_resolved(kept, split.rows)
    ends = np.cumsum([0, *(source["n_binaries"] for source in sources)])
    for source, count in zip(sources, np.diff(np.searchsorted(resolved.pop(_POSITION), ends)), strict=True):
        source["n_resolved"] = int(count)
    snrs = np.sqrt(
        split.psd * problem.detector.duration * grid.bin_width / (noise + split.foreground)[split.bins]
    )
    return CatalogueSplit(
        problem, noise, snr, split.n_resolved, split.foreground, {"gbflow_snr": snrs} | resolved, sources
    )


def _per_bin(values: ArrayLike, name: str, unit: str, problem: Problem) -> Floats:
    array = finite_array(values, name, unit)
    if array.shape not in ((), (problem.grid.n_bins,)) or array.min() <= 0:
        raise InputError(
            f"{name} must be one positive number, or one for each of the {problem.grid.n_bins} bins"
        )
    return np.broadcast_to(array, problem.grid.n_bins).copy()


def _original_columns(reader: Reader, columns: dict[str, Any]) -> dict[str, Any]:
    """Each name carries its unit, so that the rows can be read again as they are."""
    units = reader.source.units | {meaning.column: meaning.unit for meaning in reader.meanings.values()}
    return {
        f"{name_and_unit(name)[0]} [{units[name]}]" if units[name] else name: values
        for name, values in columns.items()
        if values.ndim == 1 and not name.startswith("gbflow_")
    }


def _still_resolved(pieces: list[dict[str, Any]], positions: Ints) -> dict[str, Any]:
    """Join the pieces' rows that are at these positions. A column that a piece lacks is None there."""
    empty = {f"gbflow_{name}": np.empty(0) for name in ("frequency", "strain")}
    empty |= {
        "gbflow_source": np.empty(0, object),
        "gbflow_row": np.empty(0, int),
        _POSITION: np.empty(0, int),
    }
    pieces, joined = [select(piece, np.isin(piece[_POSITION], positions)) for piece in pieces] or [empty], {}
    for name in dict.fromkeys(name for piece in (empty, *pieces) for name in piece):
        parts = [piece.get(name, np.full(len(piece[_POSITION]), None)) for piece in pieces]
        is_mixed = len({part.dtype.kind for part in parts}) > 1
        joined[name] = np.concatenate([part.astype(object) if is_mixed else part for part in parts])
    return joined


def _warn_of_surprises(reader: Reader, counts: dict[str, int], problem: Problem) -> None:
    label = reader.source.label
    if counts["n_binaries"] == counts["n_below"] + counts["n_above"]:
        warnings.warn(f"{label} has no binary in the grid, {problem.grid}", stacklevel=3)
    if reader.has("weight"):
        warnings.warn(f"{label} has weights, but here each row counts as one binary", stacklevel=3)
