"""Split given binaries into resolved ones and a foreground."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import split_kernels
from .arrays import Floats, Ints, Params, Points, finite_array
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

    def __init__(self, problem: Problem, point: Points) -> None:
        self._edges, self._gain = problem.grid.edges, problem.psd_per_strain_squared
        self._noise, self._ratio = problem.noise_psd(point), float(problem.pass_ratio(point))
        self._bins, self._psd = np.empty(0, np.int64), np.empty(0)
        self._n_added = 0
        self.foreground = np.zeros(problem.grid.n_bins)
        self.rows = np.empty(0, np.int64)
        """Positions of the resolved binaries among all that were added, in rising order."""

    @property
    def n_resolved(self) -> Ints:
        return np.bincount(self._bins, minlength=len(self.foreground))

    def add(self, frequency: Floats, strain: Floats) -> None:
        rows, bins, psd = split_kernels.sift(
            frequency, strain, self._edges, self._gain, self._noise, self._ratio, self.foreground
        )
        rows = np.concatenate([self.rows, rows + self._n_added])
        bins, psd = np.concatenate([self._bins, bins]), np.concatenate([self._psd, psd])
        keep = psd >= split_kernels.settle(bins, psd, self._noise, self._ratio, self.foreground)[bins]
        self.rows, self._bins, self._psd = rows[keep], bins[keep], psd[keep]
        self._n_added += len(frequency)


def threshold(
    frequency: ArrayLike, strain: ArrayLike, params: Params | None = None, *, problem: Problem | None = None
) -> Split:
    """Split a catalogue. Binaries outside the grid enter no bin and are not resolved.

    Args:
        frequency: Gravitational-wave frequencies in Hz.
        strain: Strains h, averaged over inclination.
        params: `snr_threshold`, `oms_noise` and `acceleration_noise`, where they are not the defaults.
        problem: The grid and detector, where they are not the defaults.
    """
    problem = problem or Problem()
    point = problem.complete(params)
    f, h = finite_array(frequency, "frequency", "Hz"), finite_array(strain, "strain")
    if point["snr_threshold"].ndim:
        raise InputError("threshold takes one value of each parameter, not arrays")
    if f.ndim != 1 or f.shape != h.shape:
        raise InputError(f"frequency and strain must be 1-D and of one length, not {f.shape} and {h.shape}")
    if f.min(initial=0) < 0:
        raise InputError(f"frequency must not be negative, but is {f.min():g} at index {f.argmin()}")
    if h.min(initial=0) < 0 or h.max(initial=0) > 1:
        index = np.argmax((h < 0) | (h > 1))
        raise InputError(f"strain must be between 0 and 1, but is {h[index]:g} at index {index}")

    split = RunningSplit(problem, point)
    for start in range(0, len(f), CHUNK):
        split.add(*(np.ascontiguousarray(column[start : start + CHUNK]) for column in (f, h)))
    resolved = np.zeros(len(f), bool)
    resolved[split.rows] = True
    return Split(split.n_resolved, split.foreground, resolved)
