"""Threshold catalogues of any size into resolved binaries and a foreground. See docs/catalogues.md.

The catalogues are streamed through the rule (S) of docs/method.md, so that only the binaries that are still
resolved stay in memory. The same pass can map the unresolved power over the sky, which gives the foreground's
annual modulation, and can gather the binaries for a subtraction of their waveforms.
"""

import os
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .detectors import constellation
from .io.catalogue_reader import Reader
from .io.columns import OWN_PREFIX, CatalogueOptions
from .io.formats import open_catalogues
from .io.noise_curves import check_noise_curve, interpolate_log_log, read_noise_curve, read_thresholds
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
from .selection.thresholding import RunningThreshold, one_set_of_params
from .waveforms.subtraction import MAX_BINARIES, SubtractionResidual, WaveformSplit, threshold_by_waveforms
from .waveforms.tdi_waveforms import as_columns, as_waveform_rows

_PHASE_QUANTITIES = ("polarization",), ("initial_phase",), ("reference_time",)
WAVEFORM_QUANTITIES = ("frequency_derivative",), ("mass_1", "mass_2"), ("chirp_mass",), *_PHASE_QUANTITIES
"""The groups of quantities that a waveform uses, besides the signal and the sky position."""
_PIXEL = np.radians(0.5)
_ROWS, _COLUMNS = 361, 720
_NOWHERE = _ROWS * _COLUMNS
"""The pixel of the binaries with no position, which count as isotropic."""
_POSITION = "gbflow_position"
"""The column that numbers the resolved rows among all the binaries, until the last has been read."""
_MOST_PIECES = 16
"""How many chunks' resolved rows may gather before those that are no longer resolved are dropped."""


@dataclass(frozen=True)
class CatalogueSplit:
    """The result of `threshold_catalogue`.

    Attributes:
        problem: The problem whose grid, detector and convention were used.
        noise_psd: The instrument noise S_n that was used, in 1/Hz, (bins,).
        snr_threshold: The SNR threshold that was used, (bins,).
        n_resolved: The number of resolved binaries, (bins,).
        foreground: The PSD S of the unresolved binaries, in 1/Hz, (bins,).
        resolved: The resolved rows by column, (resolved,) each. First come `gbflow_snr`, which is against
            the noise and the foreground, `gbflow_frequency` in Hz and `gbflow_strain`. `gbflow_source` and
            `gbflow_row` give the table and the row or line of each. The catalogue's own columns follow.
        sources: For each table, the columns and units that were taken, and how many rows were read, lay
            outside the band, and were resolved.
        by_convention: The total resolved count in each convention that was asked for. Every other field is
            in the problem's own convention.
        modulation: The annual modulation, as the complex c₁ to c₄, (4,). The unresolved power in the
            channels A and E, over its mean, is 1 + Re Σ c_k exp(2πikt / yr). It is None without sky
            positions, which the paper's convention reads only for `both_conventions` or `waveforms`.
        waveforms: What the subtraction of waveforms found, or None if it was not asked for.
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
        """The index of each resolved binary's bin, (resolved,)."""
        return self.problem.grid.locate(self.resolved["gbflow_frequency"])

    @property
    def resolved_psd(self) -> Floats:
        """The PSD that each resolved binary would add to its bin, in 1/Hz, (resolved,)."""
        return self.resolved["gbflow_strain"] ** 2 * self.problem.psd_per_strain_squared[self.resolved_bins]

    def iterative_subtraction(self) -> tuple[Ints, Floats]:
        """Apply the usual alternative to gbflow's thresholding rule, as a cross-check.

        It subtracts every binary that passes the threshold against its bin's whole PSD, and repeats that
        until none passes. It resolves no binary that gbflow's rule does not, so only those are examined.

        Returns:
            The resolved count, (bins,), and the foreground in 1/Hz, (bins,).
        """
        bins = self.resolved_bins
        psd = self.resolved_psd
        n_bins = len(self.foreground)
        selection = self.problem.selection({"snr_threshold": self.snr_threshold})
        statistic = selection.detection_statistic(psd, self.resolved.get(OWN_PREFIX + OFFSET, 0.0), bins)
        left = np.ones(len(bins), bool)
        while True:
            foreground = self.foreground + np.bincount(bins[left], psd[left], n_bins)
            passes = left & (statistic >= (selection.pass_ratio * (self.noise_psd + foreground))[bins])
            if not passes.any():
                return np.bincount(bins[~left], minlength=n_bins), foreground
            left &= ~passes

    def summary(self) -> dict[str, Any]:
        """Summarise the result, as `gbflow threshold --json` prints it.

        Returns:
            A dict of plain numbers and lists. It has the total counts, each bin's `frequency` in Hz,
            `foreground` in 1/Hz and `n_resolved_per_bin`, and the description of each table.
        """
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
    """Find which binaries of a catalogue are resolved, and the foreground that the others leave.

    Several catalogues are taken as one galaxy. Only the resolved rows are held in memory.

    Args:
        catalogues: A file, a DataFrame, an astropy table or a dict of columns, or a list of these.
        params: One value each of `snr_threshold`, `snr_scatter`, `oms_noise` and `acceleration_noise`, where
            they are not the problem's defaults.
        problem: The grid, the detector and the convention. The default is `Problem()`.
        options: How to read the columns and units, where a catalogue's header does not say enough.
        noise_psd: Your own S_n in 1/Hz, as one number or one for each bin, or the file of a noise curve.
        snr_threshold: Your own SNR threshold, as one number or one for each bin, or the file of a curve.
        progress: Show a progress bar on stderr.
        seed: The seed of each binary's SNR offset under a soft threshold, and of any angles that the
            waveforms need and the catalogue lacks.
        both_conventions: Also count the binaries that the other convention resolves.
        waveforms: Also subtract TDI waveforms, as a check. This holds every binary of the band in memory.

    Returns:
        Each bin's resolved count and foreground, in 1/Hz, and the resolved rows.

    Example:
        >>> table = {"f_gw": [2e-3, 2e-3], "amplitude": [1e-25, 1e-21]}
        >>> threshold_catalogue(table).resolved["gbflow_row"].tolist()
        [2]
    """
    problem = problem or Problem()
    grid, detector, convention = problem.grid, problem.detector, problem.convention
    noise, hyperparameters = _noise_and_threshold(
        problem, one_set_of_params(problem, params), noise_psd, snr_threshold
    )
    wanted = (SKY,) * (both_conventions or waveforms) + WAVEFORM_QUANTITIES * waveforms
    readers = open_catalogues(catalogues, options or CatalogueOptions(), wanted, convention=convention)
    seed = check_count(seed, "seed", 0)
    problems = {name: Problem(grid=grid, detector=detector, convention=name) for name in CONVENTIONS}
    splits = {}
    for name in CONVENTIONS if both_conventions else [convention]:
        selection = problems[name].selection(hyperparameters)
        splits[name] = RunningThreshold(problems[name], noise, selection, np.random.default_rng(seed))
    split = splits[convention]
    sky_map = _UnresolvedSky(problem) if detector._is_cartwheel and any(r.frame for r in readers) else None
    band = _WaveformRows(problems["physical"], noise, hyperparameters, seed) if waveforms else None
    pieces = []
    sources = []

    with progress_bar("reading", None, progress) as update:
        for reader in readers:
            counts = {"n_binaries": 0, "n_below": 0, "n_above": 0}
            for table, chunk in reader.chunks():
                frequency, sky_averaged = reader.signal(table.columns)
                strains = dict.fromkeys(splits, sky_averaged)
                if "physical" in splits and SKY[1] in table.columns:
                    strains["physical"] = sky_averaged * problem.sky_response.amplification(table.columns)
                start = split.n_added
                rows = {name: splits[name].add(frequency, strains[name]) for name in splits}[convention]
                if sky_map:
                    sky_map.add(table.columns, frequency, sky_averaged, split)
                if band:
                    band.add(table.columns, frequency)
                added = {"frequency": frequency, "strain": strains[convention], "row": chunk.places}
                added |= {name: table.columns[name] for name in _renamed(reader)}
                piece = _resolved_rows(reader, chunk.take(rows), select(added, rows))
                pieces.append(piece | {_POSITION: start + rows})
                if len(pieces) > _MOST_PIECES:
                    pieces = [_still_resolved(pieces, split.rows)]
                counts["n_binaries"] += len(frequency)
                counts["n_below"] += int(np.count_nonzero(frequency <= grid.edges[0]))
                counts["n_above"] += int(np.count_nonzero(frequency > grid.edges[-1]))
                update(split.n_added)
            sources.append(reader.describe() | counts)
            if counts["n_binaries"] == counts["n_below"] + counts["n_above"]:
                reader.warn(f"it has no binary in the grid, {grid}")
            if reader.sky_fault:
                reader.warn(f"the physical count is averaged over the sky, because of {reader.sky_fault}")
            if reader.has("weight"):
                reader.warn("it has weights, but here each row counts as one binary")

    total_psd = noise + split.foreground
    resolved = {"gbflow_snr": problem.selection(hyperparameters).snr(split.psd, total_psd[split.bins])}
    resolved |= {OWN_PREFIX + OFFSET: split.offsets} if hyperparameters["snr_scatter"] else {}
    resolved |= _still_resolved(pieces, split.rows)
    ends = np.cumsum([0, *(source["n_binaries"] for source in sources)])
    for source, count in zip(sources, np.diff(np.searchsorted(resolved.pop(_POSITION), ends)), strict=True):
        source["n_resolved"] = int(count)
    if message := crowding(splits.get("physical", split).n_resolved, grid, detector, "the catalogue"):
        warnings.warn(message, stacklevel=2)
    totals = {name: len(splits[name].rows) for name in splits}
    modulation = sky_map.modulation() if sky_map else None
    subtraction = band.subtract(seed, progress) if band else None
    per_bin = noise, hyperparameters["snr_threshold"], split.n_resolved, split.foreground
    return CatalogueSplit(problem, *per_bin, resolved, sources, totals, modulation, subtraction)


def _noise_and_threshold(
    problem: Problem, params: Hyperparameters, noise: Any, snr: Any
) -> tuple[Floats, Any]:
    """Return S_n in each bin, and `params` with a threshold for each bin, given any of the user's own."""
    grid = problem.grid
    if isinstance(noise, str | os.PathLike):
        noise = interpolate_log_log(grid.centres, *read_noise_curve(noise, grid, problem.detector))
    elif noise is None:
        noise = problem.noise_psd(params)
    else:
        noise = _per_bin(noise, "noise_psd", "1/Hz", grid.n_bins)
        check_noise_curve(grid.centres, noise, problem.detector, "noise_psd")
    if isinstance(snr, str | os.PathLike) and not is_number(str(snr)):
        snr = read_thresholds(snr, grid)
    snr = _per_bin(params["snr_threshold"] if snr is None else snr, "snr_threshold", "", grid.n_bins)
    return noise, params | {"snr_threshold": snr}


def _per_bin(values: Any, name: str, unit: str, n_bins: int) -> Floats:
    array = finite_array(values, name, unit)
    if array.shape not in ((), (n_bins,)) or array.min() <= 0:
        raise InputError(f"{name} must be one positive number, or one for each of the {n_bins} bins")
    return np.full(n_bins, array)


def _renamed(reader: Reader) -> list[str]:
    """List the quantities whose columns the user had to name, and that an inference can use."""
    named = reader.options.columns.keys()
    useful = [name for name in ("mass_1", "mass_2", "chirp_mass", "distance") if name in reader.meanings]
    position = SKY[-len(reader.sky_meanings) :] if named & reader.sky_meanings.keys() else ()
    return [*(name for name in useful if name in named), *position]


def _resolved_rows(reader: Reader, original: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    """Join some rows' `original` columns and those that gbflow adds.

    Each original name carries its unit, so that the rows can be read again with no options.
    """
    meanings = reader.meanings | reader.sky_meanings
    units = reader.source.units | {meaning.column: meaning.unit for meaning in meanings.values()}
    names = []
    arrays = []
    for name, values in original.items():
        width = int(np.prod(values.shape[1:]))
        if width > MOST_COMPONENTS:
            reader.warn(f"the resolved rows leave out {name}, which has {width:,} values in each")
        elif not name.startswith(OWN_PREFIX):
            components = [name] if values.ndim == 1 else [f"{name}_{i}" for i in range(width)]
            names += [_with_unit(component, units[name]) for component in components]
            arrays += list(values.reshape(len(values), width).T)
    added = added | {"source": np.full(len(added["row"]), reader.source.label, object)}
    return dict(zip(distinct_names(names), arrays, strict=True)) | {OWN_PREFIX + k: added[k] for k in added}


def _with_unit(name: str, unit: str | None) -> str:
    bare, bracket = name_and_unit(name)
    if bracket is None or not (bracket == unit or is_known_unit(bracket)):
        return f"{name} [{unit}]" if unit else name
    return f"{bare} [{unit or bracket}]"


def _still_resolved(pieces: list[dict[str, Any]], positions: Ints) -> dict[str, Any]:
    """Join the pieces' rows that are at these positions. A column that a piece lacks is None there."""
    types = {"frequency": float, "strain": float, "source": object, "row": int, "position": int}
    empty: dict[str, Any] = {OWN_PREFIX + name: np.empty(0, kind) for name, kind in types.items()}
    pieces = [select(piece, np.isin(piece[_POSITION], positions)) for piece in pieces] or [empty]
    joined = {}
    for name in dict.fromkeys(name for piece in (empty, *pieces) for name in piece):
        arrays = [piece.get(name, np.full(len(piece[_POSITION]), None)) for piece in pieces]
        is_mixed = len({array.dtype.kind for array in arrays}) > 1
        joined[name] = np.concatenate([array.astype(object) if is_mixed else array for array in arrays])
    return joined


class _UnresolvedSky:
    """Sums the power h² R of the unresolved binaries in each pixel of the sky."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._power = np.zeros(_NOWHERE + 1)
        self._pending = np.empty((3, 0))

    def add(self, binaries: Binaries, frequency: Floats, strain: Floats, split: RunningThreshold) -> None:
        """Add the binaries that `split` took last. Their `strain` does not include the sky response."""
        edges = self._problem.grid.edges
        inside = np.flatnonzero((frequency > edges[0]) & (frequency <= edges[-1]))
        pixels = np.full(len(inside), float(_NOWHERE))
        if set(SKY) <= binaries.keys():
            column, row = (binaries[name][inside] / _PIXEL for name in SKY)
            pixels = np.rint(row + _ROWS // 2) * _COLUMNS + np.rint(column) % _COLUMNS
            pixels[np.isnan(pixels)] = _NOWHERE
        power = strain[inside] ** 2 * self._problem.detector.response(frequency[inside])
        positions = inside + (split.n_added - len(frequency))
        # A binary that is resolved so far must wait, since subtracting it later would round away faint ones.
        self._pending = np.hstack([self._pending, [positions, pixels, power]])
        waits = np.isin(self._pending[0].astype(np.int64), split.rows)
        self._power += np.bincount(self._pending[1].astype(np.int64), self._pending[2] * ~waits, _NOWHERE + 1)
        self._pending = self._pending[:, waits]

    def modulation(self) -> Any:
        """Return `CatalogueSplit.modulation`, from the matrix Q of equation (M) in docs/residuals.md."""
        if not len(filled := np.flatnonzero(self._power[:_NOWHERE])):
            return None
        total = self._power[_NOWHERE] * constellation.ISOTROPIC
        for pixels in np.array_split(filled, 16):
            row, column = np.divmod(pixels, _COLUMNS)
            moments = constellation.direction_moments(_PIXEL * column, _PIXEL * (row - _ROWS // 2))[0]
            total += self._power[pixels] @ moments
        total /= total @ constellation.YEARLY_MEAN
        return constellation.modulation(total, self._problem.detector.orbit)


class _WaveformRows:
    """Gathers the waveform parameters of every binary in the band, for a subtraction of waveforms.

    Each binary has the same SNR offset as under the thresholding rule. The observation starts at the first
    binary's `reference_time`, if the catalogue has such a column.
    """

    def __init__(self, physical: Problem, noise: Floats, params: Hyperparameters, seed: int) -> None:
        self._residual = SubtractionResidual(physical, noise, None)
        self._grid = physical.grid
        self._selection = physical.selection(params)
        self._rule = RunningThreshold(physical, noise, self._selection, np.random.default_rng(seed))
        self._offset_rng = np.random.default_rng(seed)
        self._angle_rng = np.random.default_rng([seed, 1])
        self._epoch: float | None = None
        self._drawn: Counter[str] = Counter()
        self._pieces: list[tuple[Any, ...]] = [(np.empty((0, 8)), np.empty(0), np.empty(0, np.int64))]

    def add(self, binaries: Binaries, frequency: Floats) -> None:
        """Add a chunk's binaries, and draw any angles that they lack."""
        bins = self._grid.locate(frequency)
        inside = np.flatnonzero(bins >= 0)
        if len(inside) + sum(len(piece[0]) for piece in self._pieces) > MAX_BINARIES:
            limit = f"waveforms take at most {MAX_BINARIES:,} binaries in the band"
            raise InputError(f"{limit}; raise --problem.grid.f_min")
        if self._epoch is None and "reference_time" in binaries:
            self._epoch = float(np.nan_to_num(binaries["reference_time"][0]))
        rows, lacking = as_waveform_rows(select(binaries, inside), self._angle_rng, epoch=self._epoch or 0.0)
        self._drawn += lacking
        strain = np.zeros(len(frequency))
        strain[inside] = constellation.CARTWHEEL.strain(as_columns(rows))
        offsets = self._selection.draw_offsets(len(frequency), self._offset_rng)[inside]
        thresholds = self._selection.snr_threshold[bins[inside]] - offsets
        self._pieces.append((rows, thresholds, inside + self._rule.n_added))
        self._rule.add(frequency, strain)

    def subtract(self, seed: int, progress: bool) -> WaveformSplit:
        """Subtract the waveforms of all the binaries added, and return how that compares with the rule."""
        rows, thresholds, positions = map(np.concatenate, zip(*self._pieces, strict=True))
        self._pieces.clear()
        if angles := [f"{name} ({n:,})" for name, n in self._drawn.items() if name != "frequency_derivative"]:
            message = f"for the waveforms, the seed {seed} drew the missing {', '.join(angles)}"
            warnings.warn(message, stacklevel=3)
        if n_steady := self._drawn["frequency_derivative"]:
            warnings.warn(f"{n_steady:,} waveforms have ḟ = 0, for want of it or of masses", stacklevel=3)
        by_rule = np.searchsorted(positions, self._rule.rows)
        return threshold_by_waveforms(self._residual, rows, thresholds, by_rule, self._drawn, progress)
