"""Split given binaries into resolved ones and a foreground.

The plain NumPy simulator. It reads like the formulas, and every fast path is tested against it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import waveform
from ..physics.sky import CONVENTIONS
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Params, finite_array
from ..runtime.errors import InputError, check_count
from . import kernels
from .cuda import device_of, require_cupy, threshold_arrays
from .kernels import LEAST_THRESHOLD
from .selection import Selection


def reference_threshold(
    frequency: Floats, strain: Floats, problem: Problem, point: Hyperparameters, offsets: Floats | float = 0.0
) -> tuple[Ints, Floats, NDArray[np.bool_]]:
    """Per bin the resolved count and the foreground, and per binary whether it is resolved.

    In rising order of the margin T w / (ρ - n)², binary i passes if that reaches S_n + κ Σ_{k<i} w_k / Δf.
    The resolved binaries are those above the last one that fails. `offsets` are their n.
    """
    grid = problem.grid
    noise = problem.noise_psd(point)
    bins = grid.locate(frequency)
    power = strain**2 * problem.detector.response(grid.centres)[bins]
    own_threshold = np.maximum(point["snr_threshold"] - offsets, LEAST_THRESHOLD * point["snr_threshold"])
    margin = problem.detector.duration * power / own_threshold**2
    order = np.lexsort((margin, bins))
    starts = np.searchsorted(bins[order], np.arange(grid.n_bins + 1))

    n_resolved = np.zeros(grid.n_bins, np.int64)
    foreground = np.zeros(grid.n_bins)
    resolved = np.zeros(len(frequency), bool)
    for j in range(grid.n_bins):
        members = order[starts[j] : starts[j + 1]]
        beneath = CONVENTIONS[problem.convention] * np.append(0, np.cumsum(power[members])) / grid.bin_width
        fails = margin[members] < noise[j] + beneath[:-1]
        n_unresolved = np.flatnonzero(fails)[-1] + 1 if fails.any() else 0
        n_resolved[j] = len(members) - n_unresolved
        foreground[j] = beneath[n_unresolved]
        resolved[members[n_unresolved:]] = True
    return n_resolved, foreground, resolved


CHUNK = 1 << 20


@dataclass(frozen=True)
class Split:
    """The result of `threshold`.

    Attributes:
        n_resolved, foreground: The count, and S in 1/Hz, (bins,).
        resolved: Whether each binary is, (binaries,).
    """

    n_resolved: Ints
    foreground: Floats
    resolved: NDArray[np.bool_]


class RunningSplit:
    """The split of all binaries added so far. It remembers only those that are still resolved.

    Attributes:
        rows: Positions of the resolved binaries among all that were added, in rising order.
        bins, psd, offsets: Of each of those: its bin, what it would add there, and its n.
    """

    def __init__(
        self, problem: Problem, noise: Floats, selection: Selection, rng: np.random.Generator
    ) -> None:
        """The selection's threshold is for all bins, or for each. `rng` draws any offsets."""
        self._detector = problem.detector
        self._edges = problem.grid.edges
        per_bin = problem.psd_per_strain_squared, noise, selection.pass_ratio, selection.snr_threshold
        self._per_bin = np.array(np.broadcast_arrays(*per_bin))
        self._selection = selection
        self._rng = rng
        self._kept: Binaries = {}
        self.n_added = 0
        self.foreground = np.zeros(problem.grid.n_bins)
        self.rows: Any = np.empty(0, np.int64)
        self.bins: Any = self.rows
        self.psd = self.offsets = np.empty(0)

    @classmethod
    def at(cls, problem: Problem, point: Hyperparameters, rng: np.random.Generator) -> "RunningSplit":
        return cls(problem, problem.noise_psd(point), problem.selection(point), rng)

    @property
    def binaries(self) -> Binaries:
        """The resolved rows of the tables given to `add_table`, with any offsets."""
        return self._kept | ({kernels.OFFSET: self.offsets} if self._selection.snr_scatter else {})

    def add_table(self, binaries: Binaries) -> None:
        """As `add`, but keep every column of the resolved binaries."""
        earlier = self.rows
        new = self.add(waveform.frequency(binaries), self._detector.strain(binaries))
        old = np.isin(earlier, self.rows)
        self._kept = {
            name: np.append(self._kept.get(name, own[:0])[old], own[new]) for name, own in binaries.items()
        }

    @property
    def n_resolved(self) -> Ints:
        return np.bincount(self.bins, minlength=len(self.foreground))

    def add(self, frequency: Floats, strain: Floats) -> Ints:
        """Returns the indices of those that are resolved so far."""
        signal = (np.require(column, np.float64, ["C", "W"]) for column in (frequency, strain))
        offsets = self._selection.draw_offsets(len(frequency), self._rng)
        rows, bins, psd = kernels.sift(*signal, offsets, self._edges, self._per_bin, self.foreground)
        offsets = np.append(self.offsets, offsets[rows])
        rows = np.append(self.rows, rows + self.n_added)
        bins = np.append(self.bins, bins)
        psd = np.append(self.psd, psd)
        keep = self._selection.split(bins, psd, offsets, self._per_bin[1], self.foreground)
        self.rows, self.bins, self.psd, self.offsets = (each[keep] for each in (rows, bins, psd, offsets))
        start = self.n_added
        self.n_added += len(frequency)
        return self.rows[self.rows >= start] - start


def one_point(problem: Problem, params: Params | None) -> Hyperparameters:
    point = problem.complete(params)
    if point["snr_threshold"].ndim:
        raise InputError("threshold takes one value of each parameter, not arrays")
    return point


def threshold(
    frequency: ArrayLike,
    strain: ArrayLike,
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    seed: int = 0,
) -> Split:
    """Split a catalogue. Binaries outside the grid enter no bin and are not resolved.

    CuPy arrays are split on their GPU, and give CuPy arrays.

    Args:
        frequency: Gravitational-wave frequencies in Hz.
        strain: Strains h, with whatever is known of the orientation. Either may be one value for all.
        params: `snr_threshold`, `snr_scatter`, `oms_noise` and `acceleration_noise`, if not the defaults.
        problem: The grid, the detector and the convention, where they are not the defaults.
        seed: Of each binary's own threshold, if `snr_scatter` is above 0.

    Example:
        >>> threshold([1e-3, 2e-3, 2e-3], [1e-23, 1e-23, 1e-20]).resolved.tolist()
        [False, False, True]
    """
    problem = problem or Problem()
    point = one_point(problem, params)
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    if on_gpu := [column for column in (frequency, strain) if hasattr(column, "__cuda_array_interface__")]:
        cupy = require_cupy()
        with device_of(cupy, on_gpu[0]):
            signal = (cupy.asarray(column, dtype=np.float64) for column in (frequency, strain))
            return Split(*threshold_arrays(*_checked(*signal), problem, point, rng))

    columns = finite_array(frequency, "frequency", "Hz"), finite_array(strain, "strain")
    shape = next((column.shape for column in columns if column.ndim), (1,))
    f, h = _checked(*(column if column.ndim else np.full(shape, column) for column in columns))
    split = RunningSplit.at(problem, point, rng)
    for start in range(0, len(f), CHUNK):
        split.add(f[start : start + CHUNK], h[start : start + CHUNK])
    resolved = np.zeros(len(f), bool)
    resolved[split.rows] = True
    return Split(split.n_resolved, split.foreground, resolved)


def _checked(frequency: Floats, strain: Floats) -> tuple[Floats, Floats]:
    if frequency.ndim != 1 or frequency.shape != strain.shape:
        shapes = f"{frequency.shape} and {strain.shape}"
        raise InputError(f"frequency and strain must be 1-D and of one length, not {shapes}")
    _require_between(frequency, np.finfo(float).max, "frequency must not be negative or infinite")
    _require_between(strain, 1, "strain must be between 0 and 1")
    return frequency, strain


def _require_between(values: Floats, most: float, rule: str) -> None:
    """Written for NumPy and CuPy alike. A NaN fails too."""
    if len(values) and not 0 <= float(values.min()) <= float(values.max()) <= most:
        index = int(((values >= 0) & (values <= most)).argmin())
        raise InputError(f"{rule}, but is {float(values[index]):g} at index {index}")
