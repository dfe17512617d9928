"""Split given binaries into resolved ones and a foreground."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import split_kernels
from .arrays import Floats, Ints, Params, Points, finite_array
from .cuda.jobs import threshold_arrays
from .cuda.launch import require_cupy
from .errors import InputError
from .problem import Problem

CHUNK = 1 << 20


@dataclass(frozen=True)
class Split:
    """Per bin the resolved count and the foreground (1/Hz); per binary whether it is resolved."""

    n_resolved: Ints
    foreground: Floats
    resolved: NDArray[np.bool_]


class RunningSplit:
    """The split of all binaries added so far. It remembers only those that are still resolved."""

    def __init__(self, problem: Problem, noise: Floats, ratio: Floats) -> None:
        """`ratio` is `Problem.pass_ratio`, for all bins or for each."""
        self._edges, self._gain = problem.grid.edges, problem.psd_per_strain_squared
        self._noise, self._ratio = noise, np.broadcast_to(ratio, noise.shape).copy()
        self.n_added, self.foreground = 0, np.zeros(problem.grid.n_bins)
        self.rows = np.empty(0, np.int64)
        """Positions of the resolved binaries among all that were added, in rising order."""
        self.bins, self.psd = np.empty(0, np.int64), np.empty(0)

    @property
    def n_resolved(self) -> Ints:
        return np.bincount(self.bins, minlength=len(self.foreground))

    def add(self, frequency: Floats, strain: Floats) -> Ints:
        """Returns the indices of those that are resolved so far."""
        signal = (np.require(column, np.float64, ["C", "W"]) for column in (frequency, strain))
        rows, bins, psd = split_kernels.sift(
            *signal, self._edges, self._gain, self._noise, self._ratio, self.foreground
        )
        rows = np.concatenate([self.rows, rows + self.n_added])
        bins, psd = np.concatenate([self.bins, bins]), np.concatenate([self.psd, psd])
        keep = psd >= split_kernels.settle(bins, psd, self._noise, self._ratio, self.foreground)[bins]
        self.rows, self.bins, self.psd = rows[keep], bins[keep], psd[keep]
        start, self.n_added = self.n_added, self.n_added + len(frequency)
        return self.rows[self.rows >= start] - start


def one_point(problem: Problem, params: Params | None) -> Points:
    point = problem.complete(params)
    if point["snr_threshold"].ndim:
        raise InputError("threshold takes one value of each parameter, not arrays")
    return point


def threshold(
    frequency: ArrayLike, strain: ArrayLike, params: Params | None = None, *, problem: Problem | None = None
) -> Split:
    """Split a catalogue. Binaries outside the grid enter no bin and are not resolved.

    CuPy arrays are split on their GPU, and give CuPy arrays.

    Args:
        frequency: Gravitational-wave frequencies in Hz.
        strain: Strains h, averaged over inclination.
        params: `snr_threshold`, `oms_noise` and `acceleration_noise`, where they are not the defaults.
        problem: The grid and detector, where they are not the defaults.
    """
    problem = problem or Problem()
    point = one_point(problem, params)
    on_gpu = any(hasattr(column, "__cuda_array_interface__") for column in (frequency, strain))
    if on_gpu:
        f, h = (require_cupy().asarray(column, dtype=np.float64) for column in (frequency, strain))
    else:
        f, h = finite_array(frequency, "frequency", "Hz"), finite_array(strain, "strain")
    if f.ndim != 1 or f.shape != h.shape:
        raise InputError(f"frequency and strain must be 1-D and of one length, not {f.shape} and {h.shape}")
    _require_between(f, np.finfo(float).max, "frequency must not be negative or infinite")
    _require_between(h, 1, "strain must be between 0 and 1")
    if on_gpu:
        return Split(*threshold_arrays(f, h, problem, point))

    split = RunningSplit(problem, problem.noise_psd(point), problem.pass_ratio(point))
    for start in range(0, len(f), CHUNK):
        split.add(f[start : start + CHUNK], h[start : start + CHUNK])
    resolved = np.zeros(len(f), bool)
    resolved[split.rows] = True
    return Split(split.n_resolved, split.foreground, resolved)


def _require_between(values: Floats, most: float, rule: str) -> None:
    """Written for NumPy and CuPy alike. A NaN fails too."""
    if len(values) and not 0 <= float(values.min()) <= float(values.max()) <= most:
        index = int(((values >= 0) & (values <= most)).argmin())
        raise InputError(f"{rule}, but is {float(values[index]):g} at index {index}")
