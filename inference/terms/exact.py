"""The exact likelihood of a Poisson galaxy, given its population's density."""

import math

import numpy as np

from gbflow.simulator.physics.measured import signal
from gbflow.simulator.runtime.arrays import Floats, Points, select
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.runtime.threads import run_ranges
from gbflow.simulator.selection.draws import Draws, flatten

from ..data.observation import Observation
from .exact_kernel import log_factors
from .protocol import Term
from .resolved import differences, is_costly

_BIN_COST = 1000
"""In binaries of the simulator. It only balances the threads."""
_STEP = 1e-6


class ExactTerm(Term):
    """ln L, up to a constant. With `signal_only` it uses each binary's frequency and strain alone."""

    def __init__(self, observation: Observation, signal_only: bool, threads: int) -> None:
        self._problem = problem = observation.problem
        problem._require_sharp("the exact likelihood")
        self._threads = threads
        self.is_costly = is_costly(observation)
        self._sigma_dex = observation.sigma_dex
        self._band = observation.band
        psd = np.where(self._band, observation.psd, problem.noise_psd(problem.complete()))
        self._spectrum = np.array([np.log(psd), math.log(10) * observation.sigma_dex])
        binaries = signal(observation.resolved) if signal_only else observation.resolved
        self._density = problem.population.log_likelihood(binaries)
        self._table = problem.population.power_table(problem.grid)
        self._parts, self._starts = self._table.parts(problem.psd_per_strain_squared)

        # Each bin's resolved PSDs in rising order, with the sum of those before each.
        bins = observation.bins
        psd = observation.strain**2 * problem.psd_per_strain_squared[bins]
        self._psd = psd[np.lexsort((psd, bins))]
        self._filled, self._firsts = np.unique(np.sort(bins), return_index=True)
        self._before = np.concatenate(
            [np.append(0, np.cumsum(own))[:-1] for own in np.split(self._psd, self._firsts[1:])]
        )

    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
        if points["snr_scatter"].any():
            raise InputError("the exact likelihood needs a sharp threshold, but snr_scatter is not 0")
        term = np.empty(len(points["n_binaries"]))

        def work(first: int, last: int) -> None:
            own = select(points, slice(first, last))
            term[first:last] = self.log_bins(own)[:, self._band].sum(axis=1) + self._density(own)

        run_ranges(work, np.full(len(term), _BIN_COST * self._problem.grid.n_bins), self._threads)
        with np.errstate(divide="ignore"):
            return term + (len(self._psd) * np.log(points["n_binaries"]) if len(self._psd) else 0)

    def gradient(self, points: Points) -> Floats:
        return differences(self, self._problem, points, _STEP)

    def why_impossible(self, point: Points) -> str:
        ceilings = self.ceilings(flatten(point))[0]
        if ceilings.min() >= 0:
            return ""
        return (
            f": in the bin at {self._problem.grid.centres[ceilings.argmin()]:g} Hz, "
            "a resolved binary fails the threshold against the noise and the fainter resolved ones"
        )

    def ceilings(self, points: Points) -> Floats:
        """S_max / S_n, (points, bins): any more foreground, and a resolved binary would fail."""
        ratios, which = np.unique(self._problem.pass_ratio(points), return_inverse=True)
        room = np.full((len(ratios), self._problem.grid.n_bins), np.inf)
        if len(self._psd):
            for row, ratio in zip(room, ratios, strict=True):
                row[self._filled] = np.minimum.reduceat(self._psd / ratio - self._before, self._firsts)
        return room[which] / self._problem.noise_psd(points) - 1

    def log_bins(self, points: Points) -> Floats:
        """Each bin's factor for its unresolved binaries and its spectrum, (points, bins)."""
        shares, weights = self._table.evaluate(points)
        noise = self._problem.noise_psd(points)
        out = np.empty_like(noise)
        log_factors(
            shares,
            weights * points["n_binaries"][:, None],
            noise,
            self._problem.pass_ratio(points),
            self.ceilings(points),
            self._parts,
            self._starts,
            self._spectrum,
            out,
        )
        return out - np.log(self._sigma_dex)
