"""The likelihood of the resolved binaries' strains and of the spectrum: equation (N) of docs/analytic.md."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from gbflow.simulator.populations.power_table import BinTables, Expected, ExpectedBinaries
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, select
from gbflow.simulator.runtime.jobs import run_ranges
from gbflow.simulator.samplers.draws import Draws
from gbflow.simulator.selection.selection import Cuts, Selection, measured_cuts

from ..completeness import strain_noise
from ..observation import Observation
from .resolved import Term, differences, is_costly

RETURNED_ERRORS = np.array([0.05, 5.0])
"""The prior's σ of two corrections to the returned power: a common factor, and a power for each binary in
units of its error squared. Fits differ in how much noise their faint and false sources absorb.
"""
_MEASURED_CELL, _RETURNED_CELL, _EXACT_CELL = 0.3, 0.15, 0.04
"""Widths in ln PSD. The first is about the error of a binary at the threshold."""
_LEAST_COUNT = 1e-9
_NEIGHBOURS = np.array([1, 1, 0, 1, 1]) / 4
_NEWTON_STEPS, _LONGEST_STEP, _SETTLED = 12, 0.5, 1e-3
_SLOPE_STEP = 0.03
_COARSE_DEX = 0.1
_GRADIENT_STEP = 1e-6
_POINT_COST = 1_000_000
"""For `run_ranges`. It makes each point a range of its own."""


class _Histogram:
    """Binaries counted in cells of ln PSD. Each bin's cells start from its own `origin`."""

    def __init__(self, bins: Ints, psd: Floats, origin: Floats, width: float) -> None:
        steps = np.floor(np.log(psd / origin[bins]) / width + 1e-9).astype(int)
        cells, self.counts = np.unique(np.column_stack([bins, steps]), axis=0, return_counts=True)
        edges, index = np.unique(np.vstack([cells, cells + np.array([0, 1])]), axis=0, return_inverse=True)
        self.bins = cells[:, 0]
        self._lower, self._upper = index.reshape(2, -1)
        self._edge_bins = np.ascontiguousarray(edges[:, 0])
        self._edge_psd = origin[self._edge_bins] * np.exp(width * edges[:, 1])
        self.centres = self._edge_psd[self._lower] * math.exp(width / 2)

    def edges(self, error_psd: Floats) -> Cuts:
        """`error_psd` is, for each bin, the PSD of a strain that equals the measurement's error."""
        relative_error = np.sqrt(error_psd[self._edge_bins] / self._edge_psd)
        return measured_cuts(self._edge_bins, np.log(self._edge_psd), relative_error)

    def expected_counts(self, at_edges: Expected) -> Floats:
        return (at_edges.number[self._lower] - at_edges.number[self._upper]).clip(0) + _LEAST_COUNT

    def mean_true_psd(self, at_edges: Expected) -> Floats:
        """In each cell. It is below the measured PSD, because more binaries scatter up than down."""
        power = (at_edges.foreground[self._upper] - at_edges.foreground[self._lower]).clip(0)
        return (power + _LEAST_COUNT * self.centres) / self.expected_counts(at_edges)


class _Spectrum(NamedTuple):
    """The spectrum against the model, in the bins whose cut is known.

    Attributes:
        residual, variance: Of ln PSD.
        returned: The true PSD of the binaries below the cut.
        corrections: What each correction of 1 σ adds to ln PSD, (2, bins). They are averaged over the
            neighbouring bins, because a bin's own returned power is correlated with its residual.
    """

    residual: Floats
    variance: Floats
    returned: Floats
    corrections: Floats

    def fit_corrections(self) -> tuple[Floats, Floats]:
        """The mean and the precision of their posterior, in units of the prior's σ."""
        weighted = self.corrections / self.variance
        precision = np.eye(2) + weighted @ self.corrections.T
        return -np.linalg.inv(precision) @ weighted @ self.residual, precision

    def log_likelihood(self) -> float:
        """With the corrections integrated out."""
        mean, precision = self.fit_corrections()
        misfit = (self.residual**2 / self.variance + np.log(self.variance)).sum() - mean @ precision @ mean
        return -0.5 * (misfit + math.log(np.linalg.det(precision)))


def _log_normal(expected: Expected, noise: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of ln(S_n + S), for a log-normal with the right mean and variance."""
    total = noise + expected.foreground
    variance = np.log1p(expected.variance / total**2)
    return np.log(total) - variance / 2, variance


class AnalyticTerm(Term):
    """Poisson counts in cells of frequency and strain, and a log-normal total PSD in each bin.

    A bin's cut is known if its binaries have errors, or if the observation was cut. Otherwise it moves with
    the total PSD, which is integrated out.
    """

    def __init__(self, observation: Observation, threads: int, least_dex: float = 0.0) -> None:
        self._problem = problem = observation.problem
        self._observation = data = observation
        self._threads = threads
        self._least_dex = least_dex
        self._tables = BinTables(problem.population.power_table(problem.grid), problem.psd_per_strain_squared)
        self.is_costly = is_costly(data)
        self._is_complete_above = data.cut is not None
        is_known = data.band & (self._is_complete_above | (data.has_errors & (data.n_resolved > 0)))
        self._known = np.flatnonzero(is_known)
        self._moving = np.flatnonzero(data.band & ~is_known)
        if data.cut is None:
            threshold = problem.limits("snr_threshold")[0]
            noise = strain_noise(problem, data.resolved, data.psd)
            data = data._cut_at(threshold * noise * is_known * (1 - 1e-4), noise, threshold)
        assert data.cut
        per_strain = problem.psd_per_strain_squared
        self._noise_psd = data.cut.strain_noise**2 * per_strain
        self._cut_psd = np.where(is_known, data.cut.strain**2 * per_strain, self._noise_psd)
        self._reported_psd = data.cut.returned_psd(problem)[self._known]
        self._psd = data.psd
        self._sigma = math.log(10) * data.sigma_dex.clip(least_dex)

        bins = data.bins
        psd = data.strain**2 * per_strain[bins]
        self._faintest_snr = np.sqrt(psd / self._noise_psd[bins]).min(initial=np.inf) * (1 + 2e-4)
        self._kept = _Histogram(bins, psd, self._cut_psd, _MEASURED_CELL if data.has_errors else _EXACT_CELL)
        rising = np.lexsort((psd, bins))
        self._sorted_psd = psd[rising]
        self._ranges = np.searchsorted(bins[rising], self._moving[:, None] + np.arange(2))
        bins = data.cut.returned_bins
        psd = data.cut.returned_strain**2 * per_strain[bins]
        self._returned = _Histogram(bins, psd, self._cut_psd, _RETURNED_CELL)
        self._returned_noise = np.bincount(bins, self._noise_psd[bins], len(self._psd))[self._known]
        self._cuts = lru_cache(4)(self._new_cuts)

    def _new_cuts(self, snr_threshold: float, snr_scatter: float) -> tuple[Cuts, Cuts, Cuts]:
        """The bins' own cuts, and the edges of the kept and of the returned binaries' cells."""
        error_psd = self._noise_psd * snr_scatter**2 * self._observation.has_errors
        cut_psd = self._cut_psd[self._known]
        if not self._is_complete_above:
            selection = self._problem.selection({"snr_threshold": np.array(snr_threshold)})
            cut_psd = selection.cut_ratio * selection.coherence * self._noise_psd[self._known]
        own = measured_cuts(self._known, np.log(cut_psd), np.sqrt(error_psd[self._known] / cut_psd))
        return own, self._kept.edges(error_psd), self._returned.edges(error_psd)

    def coarse(self) -> Term:
        """A precise spectrum makes the posterior's bent valley too narrow to follow from afar."""
        if self._observation.sigma_dex.clip(self._least_dex).min() >= _COARSE_DEX:
            return self
        return AnalyticTerm(self._observation, self._threads, _COARSE_DEX)

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        term = np.empty(len(points["n_binaries"]))

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                term[row] = self._at(select(points, row))

        run_ranges(work, np.full(len(term), _POINT_COST * self._problem.population.is_costly), self._threads)
        return term

    def gradient(self, points: Hyperparameters) -> Floats:
        return differences(self, self._problem, points, _GRADIENT_STEP)

    def _at(self, point: Hyperparameters) -> float:
        selection = self._problem.selection(point)
        expected = self._tables(point)
        noise = self._problem.noise_psd(point)
        own, kept, returned = self._cuts(float(selection.snr_threshold), float(selection.snr_scatter))
        term = self._kept.counts @ np.log(self._kept.expected_counts(expected(kept)))
        if len(self._known):
            if not self._is_complete_above and selection.snr_threshold > self._faintest_snr:
                return -math.inf
            at_cut = expected(own)
            spectrum = self._spectrum(at_cut, expected(returned), noise[self._known])
            term += spectrum.log_likelihood() - at_cut.number.sum()
            if not self._is_complete_above:
                term += self._feedback(expected, own, at_cut, spectrum, selection)
        return term + (self._moving_bins(expected, selection, noise) if len(self._moving) else 0.0)

    def _spectrum(self, at_cut: Expected, at_returned: Expected, noise: Floats) -> _Spectrum:
        returned: Any = self._reported_psd
        if self._observation.has_errors:
            power = self._returned.counts * self._returned.mean_true_psd(at_returned)
            returned = np.bincount(self._returned.bins, power, len(self._psd))[self._known]
        psd = self._psd[self._known] - self._reported_psd + returned
        share = returned / psd
        mean, variance = _log_normal(at_cut, noise)
        error = self._sigma[self._known] ** 2
        # Only the fit's own part of the spectrum has the log-normal error, which skews the sum.
        skew = error * share / (1 - share).clip(1e-3) * (2 * error / (error + variance) - 0.5)
        corrections = RETURNED_ERRORS[:, None] * [share, self._returned_noise / psd]
        nearby = ndimage.convolve1d(corrections, _NEIGHBOURS, mode="mirror")
        return _Spectrum(np.log(psd) + skew - mean, error + variance, returned, nearby)

    def _feedback(
        self,
        expected: ExpectedBinaries,
        own: Cuts,
        at_cut: Expected,
        spectrum: _Spectrum,
        selection: Selection,
    ) -> float:
        """A fit's own cut follows the foreground that it leaves. This removes the bias from ignoring that."""
        total = selection.coherence * self._noise_psd[self._known]
        raised = expected(own._replace(log_psd=own.log_psd + _SLOPE_STEP)).foreground
        stability = 1 - (raised - at_cut.foreground) / (_SLOPE_STEP * total)
        # Where the foreground is about to collapse, one binary's power smooths the turn.
        stability = (stability + np.sqrt(stability**2 + 4 * selection.pass_ratio)) / 2
        return -float((self._sigma[self._known] ** 2 / spectrum.variance) @ np.log(stability))

    def _moving_bins(self, expected: ExpectedBinaries, selection: Selection, noise: Floats) -> float:
        """The integral over each bin's ln(S_n + S), by Laplace's method."""
        bins = self._moving
        noise = noise[bins]
        measured = np.log(self._psd[bins])
        precision = self._sigma[bins] ** -2
        step = np.clip(selection.relative_scatter, _SLOPE_STEP / 6, _SLOPE_STEP)
        level = np.maximum(measured, np.log(noise))
        term = np.empty(len(bins))
        todo = np.arange(len(bins))
        for _ in range(_NEWTON_STEPS):
            levels = level[todo, None] + step * np.arange(-1, 2)
            at_cuts = expected(selection.cuts(bins[todo], levels + np.log(selection.cut_ratio)))
            at_cuts = Expected(*(values.reshape(-1, 3) for values in at_cuts))
            means, variances = _log_normal(at_cuts, noise[todo, None])
            of_data = (
                selection.log_all_detected(self._sorted_psd, self._ranges[todo], levels) - at_cuts.number
            )
            of_data -= precision[todo, None] * (levels - measured[todo, None]) ** 2 / 2
            below, value, above = of_data.T
            slope = (above - below) / (2 * step)
            curvature = np.maximum((2 * value - above - below) / step**2, precision[todo])
            offset = level[todo] - means[:, 1]
            stability = 1 - (means[:, 2] - means[:, 0]) / (2 * step)
            variance = variances[:, 1]
            width = stability**2 + variance * curvature
            gain = variance * slope**2 - 2 * offset * stability * slope - offset**2 * curvature
            term[todo] = value + gain / (2 * width) - np.log(width) / 2
            move = (variance * slope - offset * stability) / width
            level[todo] = np.maximum(
                level[todo] + move.clip(-_LONGEST_STEP, _LONGEST_STEP), np.log(noise[todo]) - 1
            )
            if not len(todo := todo[np.abs(move) > _SETTLED * step]):
                break
        return float(term.sum())

    def predict(self, points: Hyperparameters, n: int, rng: np.random.Generator) -> Draws:
        """`n` new galaxies at each point: their counts above the observation's cut, and their foregrounds."""
        shape = len(points["n_binaries"]), n, len(self._psd)
        draws = Draws(np.zeros(shape, int), np.zeros(shape))
        for row in range(shape[0]):
            point = select(points, row)
            own, _, returned = self._cuts(float(point["snr_threshold"]), float(point["snr_scatter"]))
            expected = self._tables(point)
            at_cut = expected(own)
            noise = self._problem.noise_psd(point)[self._known]
            spectrum = self._spectrum(at_cut, expected(returned), noise)
            mean, precision = spectrum.fit_corrections()
            correction = rng.multivariate_normal(mean, np.linalg.inv(precision), n) @ spectrum.corrections
            # The data hold the returned power as it was reported, so the prediction must too.
            overstated = self._reported_psd - spectrum.returned - correction * self._psd[self._known]
            mean, variance = _log_normal(at_cut, noise)
            total = rng.lognormal(mean, np.sqrt(variance), overstated.shape)
            draws.n_resolved[row][:, self._known] = rng.poisson(at_cut.number, overstated.shape)
            draws.foreground[row][:, self._known] = (total + overstated - noise).clip(0)
        return draws
