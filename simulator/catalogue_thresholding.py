"""Split catalogues of any size into resolved binaries and a foreground.

What a catalogue's split gathers on the side: the unresolved binaries' sky, and rows for waveforms.
"""

import os
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .detectors import constellation
from .detectors.constellation import CARTWHEEL
from .io.catalogue_reader import Reader
from .io.columns import OWN_PREFIX, CatalogueOptions
from .io.formats import open_catalogues
from .io.noise_curves import check_noise_curve, on_logarithms, read_noise_curve, read_thresholds
from .io.outputs import PathLike
from .io.table_source import MOST_COMPONENTS
from .io.text import is_number
from .physics.quantities import distinct_names, is_known_unit, name_and_unit
from .physics.sky import CONVENTIONS, SKY
from .problem import Problem
from .runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Params, finite_array, select
from .runtime.errors import InputError, check_count
from .runtime.jobs import progress_bar
from .selection.kernels import OFFSET
from .selection.selection import crowding
from .selection.thresholding import RunningSplit, one_point
from .waveforms.subtraction import MAX_BINARIES, SubtractionResidual, WaveformSplit, split_by_waveforms
from .waveforms.tdi_waveforms import as_columns, as_waveform_rows

WAVEFORM_QUANTITIES = (
    ("frequency_derivative",),
    ("mass_1", "mass_2"),
    ("chirp_mass",),
    ("polarization",),
    ("initial_phase",),
    ("reference_time",),
)
_PIXEL = np.radians(0.5)
_ROWS, _COLUMNS = 361, 720
_NOWHERE = _ROWS * _COLUMNS
"""The pixel of binaries with no position, which count as isotropic."""


class UnresolvedSky:
    """Σ h² R of the unresolved binaries in each pixel of the sky."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._power = np.zeros(_NOWHERE + 1)
        self._pending = np.empty((3, 0))

    def add(self, binaries: Binaries, frequency: Floats, strain: Floats, split: RunningSplit) -> None:
        """The binaries that `split` took last. `strain` is not weighted by the sky."""
        grid = self._problem.grid
        inside = np.flatnonzero((frequency > grid.edges[0]) & (frequency <= grid.edges[-1]))
        pixels = np.full(len(inside), float(_NOWHERE))
        if set(SKY) <= binaries.keys():
            column, row = (binaries[name][inside] / _PIXEL for name in SKY)
            pixels = np.rint(row + _ROWS // 2) * _COLUMNS + np.rint(column) % _COLUMNS
            pixels[np.isnan(pixels)] = _NOWHERE
        power = strain[inside] ** 2 * self._problem.detector.response(frequency[inside])
        positions = inside + (split.n_added - len(frequency))
        # A binary that is resolved so far waits, since taking it off again would lose the faint ones.
        self._pending = np.hstack([self._pending, [positions, pixels, power]])
        waits = np.isin(self._pending[0].astype(np.int64), split.rows)
        self._power += np.bincount(self._pending[1].astype(np.int64), self._pending[2] * ~waits, _NOWHERE + 1)
        self._pending = self._pending[:, waits]

    def moments(self) -> Floats | None:
        """None if no unresolved binary has a position."""
        if not len(filled := np.flatnonzero(self._power[:_NOWHERE])):
            return None
        total = self._power[_NOWHERE] * constellation.ISOTROPIC
        for some in np.array_split(filled, 16):
            row, column = np.divmod(some, _COLUMNS)
            own = constellation.direction_moments(_PIXEL * column, _PIXEL * (row - _ROWS // 2))[0]
            total += self._power[some] @ own
        return total / (total @ constellation.YEARLY_MEAN)


class WaveformRows:
    """Every binary in the band, with the same draw n as the rule gives it.

    The observation starts at the first binary's `reference_time`, if the catalogue has such a column.
    """

    def __init__(self, physical: Problem, noise: Floats, point: Hyperparameters, seed: int) -> None:
        self._residual = SubtractionResidual(physical, noise, None)
        self._grid = physical.grid
        self._selection = physical.selection(point)
        self._rule = RunningSplit(physical, noise, self._selection, np.random.default_rng(seed))
        self._of_offsets = np.random.default_rng(seed)
        self._of_angles = np.random.default_rng([seed, 1])
        self._epoch: float | None = None
        self._drawn: Counter[str] = Counter()
        self._pieces: list[tuple[Floats, Floats, Ints]] = []

    def add(self, binaries: Binaries, frequency: Floats) -> None:
        bins = self._grid.locate(frequency)
        inside = np.flatnonzero(bins >= 0)
        if len(inside) + sum(len(piece[0]) for piece in self._pieces) > MAX_BINARIES:
            raise InputError(
                f"waveforms take at most {MAX_BINARIES:,} binaries in the band; raise --problem.grid.f_min"
            )
        if self._epoch is None and "reference_time" in binaries:
            self._epoch = float(np.nan_to_num(binaries["reference_time"][0]))
        rows, lacking = as_waveform_rows(select(binaries, inside), self._of_angles, epoch=self._epoch or 0.0)
        self._drawn += lacking
        strain = np.zeros(len(frequency))
        strain[inside] = CARTWHEEL.strain(as_columns(rows))
        offsets = self._selection.draw_offsets(len(frequency), self._of_offsets)[inside]
        self._pieces.append(
            (rows, self._selection.snr_threshold[bins[inside]] - offsets, inside + self._rule.n_added)
        )
        self._rule.add(frequency, strain)

    def split(self, seed: int, progress: bool) -> WaveformSplit:
        empty = np.empty((0, 8)), np.empty(0), np.empty(0, np.int64)
        rows, thresholds, positions = map(np.concatenate, zip(empty, *self._pieces, strict=True))
        self._pieces.clear()
        if angles := [f"{name} ({n:,})" for name, n in self._drawn.items() if name != "frequency_derivative"]:
            warnings.warn(
                f"for the waveforms, the seed {seed} drew the missing {', '.join(angles)}", stacklevel=3
            )
        if steady := self._drawn["frequency_derivative"]:
            warnings.warn(f"{steady:,} waveforms have ḟ = 0, for want of it or of masses", stacklevel=3)
        by_rule = np.searchsorted(positions, self._rule.rows)
        return split_by_waveforms(self._residual, rows, thresholds, by_rule, self._drawn, progress)


_POSITION = "gbflow_position"
_MOST_PIECES = 16


@dataclass(frozen=True)
class CatalogueSplit:
    """A catalogue's split.

    Attributes:
        problem: Its grid and detector.
        noise_psd, snr_threshold: As they were used, (bins,). S_n is in 1/Hz.
        n_resolved, foreground: The count, and S in 1/Hz, (bins,).
        resolved: The resolved rows: `gbflow_snr` against the noise and the foreground, `gbflow_frequency`,
            `gbflow_strain`, `gbflow_source` and `gbflow_row` (or line), then the catalogue's own columns.
        sources: Per table: what was understood, and how many rows were read, outside the band and resolved.
        by_convention: The resolved count in each convention asked for. All else is in the problem's own.
        modulation: The complex c₁ to c₄ in 1 + Re Σ c_k e^(2πikt/yr), the unresolved power in A + E over its
            mean. None without sky positions, which the paper convention reads only for
            `both_conventions` or `waveforms`.
        waveforms: What the subtraction of waveforms found, if it was asked for.
    """

    problem: Problem
    noise_psd: Floats
    snr_threshold: Floats
    n_resolved: Ints
    foreground: Floats
    resolved: dict[str, Any]
    sources: list[dict[str, Any]]
    by_convention: dict[str, int] = field(default_factory=dict)
    modulation: Any = None
    waveforms: WaveformSplit | None = None

    @property
    def resolved_bins(self) -> Ints:
        """The bin of each resolved row."""
        return self.problem.grid.locate(self.resolved["gbflow_frequency"])

    @property
    def resolved_psd(self) -> Floats:
        """What each resolved binary would add to its bin."""
        return self.resolved["gbflow_strain"] ** 2 * self.problem.psd_per_strain_squared[self.resolved_bins]

    def iterative_subtraction(self) -> tuple[Ints, Floats]:
        """Counts and foreground from subtracting all that passes against the whole bin, until none does.

        It resolves no binary that the threshold does not, so it need only look at those.
        """
        bins = self.resolved_bins
        psd = self.resolved_psd
        size = len(self.foreground)
        selection = self.problem.selection({"snr_threshold": self.snr_threshold})
        statistic = selection.detection_statistic(psd, self.resolved.get(OWN_PREFIX + OFFSET, 0.0), bins)
        left = np.ones(len(bins), bool)
        while True:
            foreground = self.foreground + np.bincount(bins[left], psd[left], size)
            passes = left & (statistic >= (selection.pass_ratio * (self.noise_psd + foreground))[bins])
            if not passes.any():
                return np.bincount(bins[~left], minlength=size), foreground
            left &= ~passes

    def summary(self) -> dict[str, Any]:
        """What `gbflow threshold --json` prints."""
        counted = "n_binaries", "n_below", "n_above", "n_skipped"
        totals = {key: sum(source[key] for source in self.sources) for key in counted}
        if self.modulation is not None:
            totals["modulation"] = np.abs(self.modulation).tolist()
            totals["modulation_phase"] = (-np.angle(self.modulation)).tolist()
        if self.waveforms:
            totals["waveforms"] = self.waveforms.summary()
        return totals | {
            "n_resolved": int(self.n_resolved.sum()),
            "convention": self.problem.convention,
            "by_convention": self.by_convention,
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
    noise_psd: ArrayLike | PathLike | None = None,
    snr_threshold: ArrayLike | PathLike | None = None,
    progress: bool = False,
    seed: int = 0,
    both_conventions: bool = False,
    waveforms: bool = False,
) -> CatalogueSplit:
    """Split one catalogue, or several as one galaxy. Only the resolved rows are held in memory.

    Args:
        catalogues: A file, a DataFrame, an astropy table, a dict of columns, or a list of these.
        params, problem, seed: As for `threshold`.
        noise_psd: Your own S_n in each bin, in 1/Hz, or a file of a noise curve.
        snr_threshold: Your own threshold in each bin, or a file of one.
        options: How to read columns and units that the header does not settle.
        progress: Show a bar on stderr.
        both_conventions: Also count the binaries that the other convention resolves.
        waveforms: Also subtract TDI waveforms, which holds every binary of the band in memory. The seed
            draws any angles that the catalogue lacks.

    Example:
        >>> table = {"f_gw": [2e-3, 2e-3], "amplitude": [1e-25, 1e-21]}
        >>> threshold_catalogue(table).resolved["gbflow_row"].tolist()
        [2]
    """
    problem = problem or Problem()
    point = one_point(problem, params)
    grid = problem.grid
    if isinstance(noise_psd, str | os.PathLike):
        noise = on_logarithms(grid.centres, *read_noise_curve(noise_psd, grid, problem.detector))
    elif noise_psd is None:
        noise = problem.noise_psd(point)
    else:
        noise = _per_bin(noise_psd, "noise_psd", "1/Hz", problem)
        check_noise_curve(grid.centres, noise, problem.detector, "noise_psd")
    if isinstance(snr_threshold, str | os.PathLike) and not is_number(str(snr_threshold)):
        snr_threshold = read_thresholds(snr_threshold, grid)
    snr = _per_bin(
        point["snr_threshold"] if snr_threshold is None else snr_threshold, "snr_threshold", "", problem
    )
    wanted = (SKY,) * (both_conventions or waveforms) + WAVEFORM_QUANTITIES * waveforms
    readers = open_catalogues(
        catalogues, options or CatalogueOptions(), wanted, convention=problem.convention
    )
    point = point | {"snr_threshold": snr}
    seed = check_count(seed, "seed", 0)
    detections = {
        name: Problem(grid=grid, detector=problem.detector, convention=name) for name in CONVENTIONS
    }
    splits = {
        name: RunningSplit(
            detections[name], noise, detections[name].selection(point), np.random.default_rng(seed)
        )
        for name in (CONVENTIONS if both_conventions else [problem.convention])
    }
    has_sky = any(reader.describe()["sky"] for reader in readers)
    unresolved = UnresolvedSky(problem) if has_sky and problem.detector._is_cartwheel else None
    band = WaveformRows(detections["physical"], noise, point, seed) if waveforms else None
    split = splits[problem.convention]
    kept = []
    sources = []

    with progress_bar("reading", None, progress) as update:
        for reader in readers:
            counts = {"n_binaries": 0, "n_below": 0, "n_above": 0}
            for table, chunk in reader.chunks():
                frequency, averaged = reader.signal(table.columns)
                strains = dict.fromkeys(splits, averaged)
                if "physical" in splits and SKY[1] in table.columns:
                    strains["physical"] = averaged * problem.sky_response.amplification(table.columns)
                start = split.n_added
                rows = {name: each.add(frequency, strains[name]) for name, each in splits.items()}[
                    problem.convention
                ]
                if unresolved:
                    unresolved.add(table.columns, frequency, averaged, split)
                if band:
                    band.add(table.columns, frequency)
                own = {
                    "frequency": frequency[rows],
                    "strain": strains[problem.convention][rows],
                    "row": chunk.places[rows],
                }
                own |= {name: table.columns[name][rows] for name in _renamed(reader)}
                own["source"] = np.full(len(rows), reader.source.label, object)
                kept.append(
                    _original_columns(reader, chunk.take(rows)) | {OWN_PREFIX + k: v for k, v in own.items()}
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
    snrs = {"gbflow_snr": problem.selection(point).snr(split.psd, (noise + split.foreground)[split.bins])}
    snrs |= {OWN_PREFIX + OFFSET: split.offsets} if point["snr_scatter"] else {}
    totals = {name: len(each.rows) for name, each in splits.items()}
    if message := crowding(splits.get("physical", split).n_resolved, grid, problem.detector, "the split"):
        warnings.warn(message, stacklevel=2)
    moments = unresolved.moments() if unresolved else None
    return CatalogueSplit(
        problem,
        noise,
        snr,
        split.n_resolved,
        split.foreground,
        snrs | resolved,
        sources,
        totals,
        None if moments is None else constellation.modulation(moments, problem.detector.orbit),
        band.split(seed, progress) if band else None,
    )


def _per_bin(values: Any, name: str, unit: str, problem: Problem) -> Floats:
    array = finite_array(values, name, unit)
    if array.shape not in ((), (problem.grid.n_bins,)) or array.min() <= 0:
        raise InputError(
            f"{name} must be one positive number, or one for each of the {problem.grid.n_bins} bins"
        )
    return np.broadcast_to(array, problem.grid.n_bins).copy()


def _renamed(reader: Reader) -> list[str]:
    """The quantities whose columns had to be named, and that an inference has a use for."""
    useful = "mass_1", "mass_2", "chirp_mass", "distance"
    named = [name for name in useful if name in reader.meanings and name in reader.options.columns]
    of_sky = (
        SKY[-len(reader.sky_meanings) :] if reader.sky_meanings.keys() & reader.options.columns.keys() else ()
    )
    return [*named, *of_sky]


def _original_columns(reader: Reader, columns: dict[str, Any]) -> dict[str, Any]:
    """Each name carries its unit, so that the rows can be read again as they are."""
    meanings = reader.meanings | reader.sky_meanings
    units = reader.source.units | {meaning.column: meaning.unit for meaning in meanings.values()}
    names = []
    arrays = []
    for name, values in columns.items():
        width = int(np.prod(values.shape[1:]))
        if width > MOST_COMPONENTS:
            reader.warn(f"the resolved rows leave out {name}, which has {width:,} values in each")
        elif not name.startswith(OWN_PREFIX):
            parts = [name] if values.ndim == 1 else [f"{name}_{i}" for i in range(width)]
            names += [_with_unit(part, units[name]) for part in parts]
            arrays += list(values.reshape(len(values), width).T)
    return dict(zip(distinct_names(names), arrays, strict=True))


def _with_unit(name: str, unit: str | None) -> str:
    bare, bracket = name_and_unit(name)
    if bracket is None or not (bracket == unit or is_known_unit(bracket)):
        return f"{name} [{unit}]" if unit else name
    return f"{bare} [{unit or bracket}]"


def _still_resolved(pieces: list[dict[str, Any]], positions: Ints) -> dict[str, Any]:
    """Join the pieces' rows that are at these positions. A column that a piece lacks is None there."""
    empty = {f"gbflow_{name}": np.empty(0) for name in ("frequency", "strain")}
    empty |= {
        "gbflow_source": np.empty(0, object),
        "gbflow_row": np.empty(0, int),
        _POSITION: np.empty(0, int),
    }
    pieces = [select(piece, np.isin(piece[_POSITION], positions)) for piece in pieces] or [empty]
    joined = {}
    for name in dict.fromkeys(name for piece in (empty, *pieces) for name in piece):
        parts = [piece.get(name, np.full(len(piece[_POSITION]), None)) for piece in pieces]
        is_mixed = len({part.dtype.kind for part in parts}) > 1
        joined[name] = np.concatenate([part.astype(object) if is_mixed else part for part in parts])
    return joined


def _warn_of_surprises(reader: Reader, counts: dict[str, int], problem: Problem) -> None:
    label = reader.source.label
    if counts["n_binaries"] == counts["n_below"] + counts["n_above"]:
        warnings.warn(f"{label} has no binary in the grid, {problem.grid}", stacklevel=3)
    if reader.sky_fault:
        message = "the count in the physical convention is averaged over the sky"
        warnings.warn(f"{message}, because of {reader.sky_fault}", stacklevel=3)
    if reader.has("weight"):
        warnings.warn(f"{label} has weights, but here each row counts as one binary", stacklevel=3)
