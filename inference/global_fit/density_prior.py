"""The prior of a resolved binary from the population's density, and a proposal that is close to that prior.

The prior is equation (R) of docs/global_fit.md. The proposal draws from coarse histograms, in three steps.
These use u = ln M_c^(10/3), the *strain factor* v, which is ln of the factor on h² from a binary's distance
and orientation, and the *log power* u + v, which is ln h² without its dependence on frequency.

1. The log power and u are drawn together, weighted by the detection probability.
2. For an oriented binary, cos ι is drawn given v.
3. Those fix its effective distance, and its sky position is drawn given that distance.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gbflow.simulator import waveform
from gbflow.simulator.physics.observables import OBSERVABLE_COLUMNS
from gbflow.simulator.populations.chirp_masses import ChirpMassDistributions, log_strain_squared
from gbflow.simulator.populations.power_table import CELL
from gbflow.simulator.populations.sky_grid import ShellShares, directions
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, flatten
from gbflow.simulator.selection.selection import Cuts, Selection

from ..catalogue import ResolvedCatalogue
from .catalogue_prior import BinPriors, BlockContext

_POOL = 4
_STEP = _POOL * CELL
"""The width of the proposal's cells in u and v. Each pools several cells of the population's histograms."""
_INCLINATIONS = 10
"""The number of the proposal's cells in the absolute value of cos ι."""
_FLOOR = 1e-12
"""Every cell gets at least this fraction of the largest weight, so that any binary can be proposed."""
_FADE = 0.5
"""The prior fades out over this width in SNR about `faintest_snr`, so a new foreground forbids no binary."""


class _Histograms:
    """One distribution over cells for each row of `weights`, (rows, cells)."""

    def __init__(self, weights: Floats) -> None:
        weights = weights + _FLOOR * weights.max(axis=1, keepdims=True) + 1e-300
        self._probabilities = weights / weights.sum(axis=1, keepdims=True)
        self._cumulative = self._probabilities.cumsum()
        self._size = weights.shape[1]

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """Draw the index of one cell from each of these rows."""
        cells = np.searchsorted(self._cumulative, rows + rng.random(len(rows))) - rows * self._size
        return cells.clip(0, self._size - 1)

    def log_probability(self, rows: Ints | int, cells: Ints) -> Floats:
        """Return ln of the probability of each cell in its row, or -∞ if there is no such cell."""
        nearest = cells.clip(0, self._size - 1)
        return np.where(cells == nearest, np.log(self._probabilities[rows, nearest]), -np.inf)


def _pooled(histogram: Floats) -> Floats:
    """Sum each `_POOL` neighbouring cells of a histogram into one."""
    return np.add.reduceat(histogram, np.arange(0, len(histogram), _POOL))


class DensityPriors(BinPriors):
    """The priors when each binary follows equation (R), which does not depend on the count of its bin."""

    def __init__(self, context: BlockContext, params: Hyperparameters, foreground: Floats) -> None:
        super().__init__(context, params, foreground)
        assert context.population
        self._population = context.population
        self._component = context.population.component
        self._params = flatten(params)
        self._selection = self.problem.selection(params)
        if context.faintest_snr:
            self._selection = replace(self._selection, snr_threshold=context.faintest_snr, snr_scatter=_FADE)
        self._knots = self._component.sources._knots()
        self._n_u = len(_pooled(self._knots.u_cells))
        # These are the lower edges of the first cells.
        self._first_u = float(self._knots.u_cells[0] - CELL / 2)
        self._first_v = self._component.first_strain_factor - CELL / 2
        self._first_power = self._first_u + self._first_v
        self._signals: dict[int, _Histograms] = {}

    @cached_property
    def _log_fractions(self) -> Floats:
        """ln Z of each bin."""
        return self._population.log_fractions(self._params, self._cuts(self._selection))

    def _cuts(self, selection: Selection) -> Cuts:
        """Return the cut that a selection makes in each bin, against this foreground."""
        log_psd = np.log(selection.pass_ratio * self._total_psd)
        return selection.cuts(np.arange(len(log_psd)), log_psd[:, None])

    def _log_detected(self, log_strain_squared: Floats, bins: Ints | int) -> Floats:
        """Return ln p_det of binaries with these values of ln h², in these bins."""
        log_psd = log_strain_squared + np.log(self.problem.psd_per_strain_squared[bins])
        log_needed = np.log(self._selection.pass_ratio * self._total_psd[bins])
        return self._selection.log_detection_probability(log_psd - log_needed)

    def log_density(self, binaries: ResolvedCatalogue, bins: Ints, counts: Ints) -> Floats:
        """Return ln of equation (R) for each binary, per unit of each of its columns, (binaries,)."""
        logs = np.full(len(bins), -np.inf)
        if (is_valid := _is_valid(binaries)).any():
            binaries, bins = binaries.rows(is_valid), bins[is_valid]
            logs[is_valid] = (
                self._population.of(binaries).each(self._params)[0]
                + self._log_detected(2 * np.log(binaries.strain(self.problem)), bins)
                - self._log_fractions[bins]
                # The population's density is per unit of ln A², ln f and ln ḟ².
                + sum(np.log(2 / binaries[name]) for name in OBSERVABLE_COLUMNS if name in binaries)
                - np.log(2)
            )
        return logs

    def draw(self, bins: Ints, counts: Ints, rng: np.random.Generator, oriented: bool) -> ResolvedCatalogue:
        """Propose one binary at the centre of each of `bins`."""
        cells = np.empty(len(bins), int)
        for j in np.unique(bins).tolist():
            cells[bins == j] = self._of_signals(j).draw(np.zeros((bins == j).sum(), int), rng)
        power, u = np.divmod(cells, self._n_u) + rng.random((2, len(bins)))
        power = self._first_power + _STEP * power
        u = self._first_u + _STEP * u
        frequency = self.problem.grid.centres[bins]
        fdot = np.exp(u / 2) * waveform.unit_derivative(frequency)
        drawn = {"amplitude": np.ones(len(bins)), "frequency": frequency, "frequency_derivative": fdot}
        if oriented:
            place = self._of_inclinations.draw(self._v_cells(power - u), rng) + rng.random(len(bins))
            drawn["cos_inclination"] = cosine = place / _INCLINATIONS * rng.choice([-1, 1], len(bins))
            cells = self._of_directions.draw(self._nearest_shells(power - u, cosine), rng)
            drawn |= directions().draw_in(cells, rng)
        strain = np.exp((power + log_strain_squared(frequency)) / 2)
        return ResolvedCatalogue(drawn | {"amplitude": strain / self.problem.detector.strain(drawn)})

    def log_proposal(self, binaries: ResolvedCatalogue, bins: Ints, counts: Ints) -> Floats:
        """Return ln of the density of `draw`, per unit of each column, as if f were uniform in its bin."""
        logs = np.full(len(bins), -np.inf)
        is_valid = _is_valid(binaries)
        binaries, bins = binaries.rows(is_valid), bins[is_valid]
        power = 2 * np.log(binaries.strain(self.problem)) - log_strain_squared(binaries.frequency)
        firsts = self._n_u * np.floor((power - self._first_power) / _STEP).astype(int)
        own = np.log(2 / (_STEP * binaries["amplitude"] * self.problem.grid.bin_width))
        if (fdot := binaries.get("frequency_derivative")) is None:
            cells = firsts[:, None] + np.arange(self._n_u)  # sum over all chirp masses
        else:
            u = 2 * np.log(fdot / waveform.unit_derivative(binaries.frequency))
            cell = np.floor((u - self._first_u) / _STEP).astype(int)
            cells = np.where((cell >= 0) & (cell < self._n_u), firsts + cell, -1)[:, None]
            own += np.log(2 / (_STEP * fdot))
        for j in np.unique(bins).tolist():
            own[bins == j] += np.logaddexp.reduce(self._of_signals(j).log_probability(0, cells[bins == j]), 1)
        if (cosine := binaries.get("cos_inclination")) is not None:
            cell = (np.abs(cosine) * _INCLINATIONS).astype(int).clip(max=_INCLINATIONS - 1)
            own += self._of_inclinations.log_probability(self._v_cells(power - u), cell)
            own += np.log(_INCLINATIONS / 2)
            cell, within = directions().locate(binaries)
            own += self._of_directions.log_probability(self._nearest_shells(power - u, cosine), cell) + within
        logs[is_valid] = own
        return logs

    @cached_property
    def _by_distance(self) -> Floats:
        """The population's histogram of ln(1 / d²), (1, cells)."""
        return self._population.distances(self._params)[1]

    @cached_property
    def _by_v(self) -> Floats:
        """The population's histogram of v, in the proposal's cells."""
        return _pooled(self._component.strain_factors(self._by_distance)[0])

    def _of_signals(self, j: int) -> _Histograms:
        """Return the joint histogram of the log power and u in the bin `j`, flattened into one row."""
        if j not in self._signals:
            frequency = self.problem.grid.centres[[j]]
            masses = ChirpMassDistributions(self._knots, frequency)
            by_u = _pooled(masses.weights[:, 0] @ masses.evaluate(self._params)[0][0, masses.shapes[:, 0]])
            cells = np.arange(len(self._by_v) + len(by_u))
            # Cells of the log power and of u whose indices differ by k span the cells k - 1 and k of v.
            spread = np.pad(np.convolve(self._by_v, [0.5, 0.5]), len(by_u))
            joint = by_u * spread[cells[:, None] - np.arange(len(by_u)) + len(by_u)]
            loudest = self._first_power + _STEP * (cells + 1) + log_strain_squared(frequency)
            detected = joint * np.exp(self._log_detected(loudest, j))[:, None]
            self._signals[j] = _Histograms(detected.reshape(1, -1))
        return self._signals[j]

    @cached_property
    def _of_inclinations(self) -> _Histograms:
        """For each cell of v, the histogram of the absolute value of cos ι."""
        nodes = self._component.density_nodes
        v = self._first_v + _STEP * (np.arange(len(self._by_v)) + 0.5)
        of_inclination = waveform.log_inclination_factor((np.arange(_INCLINATIONS) + 0.5) / _INCLINATIONS)
        centres = nodes.first + CELL * np.arange(nodes.n_cells)
        return _Histograms(np.interp(v[:, None] - of_inclination, centres, self._by_distance[0]))

    def _v_cells(self, v: Floats) -> Ints:
        return ((v - self._first_v) / _STEP).astype(int).clip(0, len(self._by_v) - 1)

    @cached_property
    def _shells(self) -> ShellShares:
        return ShellShares.of(self._component)

    @cached_property
    def _of_directions(self) -> _Histograms:
        """For each shell of constant effective distance, the histogram of sky directions."""
        return _Histograms(self._shells(self._params))

    def _nearest_shells(self, v: Floats, cosine: Floats) -> Ints:
        """Return the index of the shell whose distance best gives each v, at this cos ι."""
        shells = -self._shells.log_inverse_distance_squared
        log_distance_squared = waveform.log_inclination_factor(cosine) - v
        return np.rint(np.interp(log_distance_squared, shells, np.arange(len(shells)))).astype(int)


def _is_valid(binaries: ResolvedCatalogue) -> Any:
    """Return whether each binary has a positive A, f and ḟ, and has any angles within their ranges."""
    conditions = [binaries[name] > 0 for name in OBSERVABLE_COLUMNS if name in binaries]
    if "cos_inclination" in binaries:
        conditions.append(np.abs(binaries["cos_inclination"]) <= 1)
        conditions.append(np.abs(binaries["ecliptic_longitude"] - np.pi) <= np.pi)
        conditions.append(np.abs(binaries["ecliptic_latitude"]) <= np.pi / 2)
    return np.all(conditions, axis=0)


class SubThresholdPriors(DensityPriors):
    """The priors of all the population's binaries above `faintest_snr`, which are a Poisson process.

    A fit can pick out binaries well below the threshold, because the foreground is not Gaussian. A prior that
    ended at the threshold would make it overstate their amplitudes, and the resolved count would be too high.
    With this prior they stay sub-threshold, and count as part of the foreground.
    """

    def remaining_foreground(self) -> Floats:
        """Return the part of S that the population puts in binaries below `faintest_snr`, (bins,), in 1/Hz.

        Subtracting the fit's own sub-threshold sources from S would give less, because a fit adds spurious
        sources where the rest of the foreground is uneven. That would understate the noise under the loud
        binaries, and so overstate their amplitudes.
        """
        expected = self._population.per_binary(self._params)
        part = expected(self._cuts(self._selection)).foreground
        whole = expected(self._cuts(self.problem.selection(self._params))).foreground
        return self._foreground * np.minimum(part / (whole + 1e-300), 1)

    @property
    def mean_counts(self) -> Floats:
        """The expected number of binaries above `faintest_snr` in each bin, (bins,)."""
        return self._params["n_binaries"] * np.exp(self._log_fractions)

    def log_joint(self, bins: Ints, counts: Ints) -> Floats:
        """Return ln of the Poisson probability of each count. The arrays broadcast."""
        mean = self.mean_counts[bins]
        return counts * np.log(mean) - mean - special.gammaln(counts + 1)
