"""What a catalogue's split gathers on the side: the unresolved binaries' sky, and rows for waveforms."""

import warnings
from collections import Counter

import numpy as np

from ..physics import constellation, sky
from ..physics.sky import SKY
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Ints, Points, select
from ..runtime.errors import InputError
from ..selection.thresholding import RunningSplit
from ..signals.rows import as_columns, as_waveform_rows
from ..signals.subtraction import MAX_BINARIES, Residual, WaveformSplit, split_by_waveforms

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

    def __init__(self, physical: Problem, noise: Floats, point: Points, seed: int) -> None:
        self._residual = Residual(physical, noise, None)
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
        strain[inside] = sky.strain(as_columns(rows))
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
