"""Binaries that a fit carries below the threshold. They are the foreground's, and are not counted.

A fit can pick out binaries well under the threshold, since the foreground is not Gaussian. A prior that ended
at the threshold would have to raise them above it, and the count would come out high.

A resolved binary's prior from the population's density, and a table from which to propose new ones.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gbflow.emulator.model import Emulator
from gbflow.simulator import waveform
from gbflow.simulator.physics.observables import ORIENTED, named
from gbflow.simulator.populations.chirp_masses import ChirpMassDistributions, log_strain_squared
from gbflow.simulator.populations.power_table import CELL
from gbflow.simulator.populations.sky_grid import ShellShares, directions
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, flatten
from gbflow.simulator.selection.selection import Cuts, Selection

from .catalogue_prior import BinPriors
from .density_term import PopulationDensity

_POOL = 4
_STEP = _POOL * CELL
_TILTS = 10
"""Cells in |cos ι|."""
_FLOOR = 1e-12


class _Cells:
    """For each row of `weights`, a law that is even within each cell."""

    def __init__(self, weights: Floats) -> None:
        weights = weights + _FLOOR * weights.max(axis=1, keepdims=True) + 1e-300
        self._shares = weights / weights.sum(axis=1, keepdims=True)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        size = self._shares.shape[1]
        return (np.searchsorted(self._cumulative, rows + rng.random(len(rows))) - rows * size).clip(
            0, size - 1
        )

    def log_share(self, rows: Ints, cells: Ints) -> Floats:
        size = self._shares.shape[1]
        return np.where(
            (cells >= 0) & (cells < size), np.log(self._shares[rows, cells.clip(0, size - 1)]), -np.inf
        )

    @cached_property
    def _cumulative(self) -> Floats:
        return self._shares.cumsum()


def _pooled(shares: Floats) -> Floats:
    return np.add.reduceat(shares, np.arange(0, shares.shape[-1], _POOL), axis=-1)


class DensityPriors(BinPriors):
    """r(θ) = π(θ | Λ) P(resolved | θ, S) / Z, whatever the bin's count."""

    def __init__(
        self,
        emulator: Emulator,
        point: Hyperparameters,
        foreground: Floats,
        problem: Problem,
        population: PopulationDensity,
    ) -> None:
        super().__init__(emulator, point, foreground)
        self._problem = problem
        self._population = population
        self._product = population.product
        self._point = flatten(point)
        self._selection = problem.selection(point)
        self._total_psd = problem.noise_psd(point) + foreground
        self._signals: dict[int, _Cells] = {}

    @cached_property
    def _log_shares(self) -> Floats:
        return self._population.log_shares(self._point, self._cuts(self._selection))

    def _cuts(self, selection: Selection) -> Cuts:
        log_psd = np.log(selection.pass_ratio * self._total_psd)
        return selection.cuts(np.arange(len(log_psd)), log_psd[:, None])

    def _log_passing(self, log_strain_squared: Floats, bins: Ints | int) -> Floats:
        log_psd = log_strain_squared + np.log(self._problem.psd_per_strain_squared[bins])
        return self._selection.log_detection_probability(
            log_psd - np.log(self._selection.pass_ratio * self._total_psd[bins])
        )

    def log_density(self, binaries: Floats, bins: Ints, counts: Ints) -> Floats:
        logs = np.full(len(binaries), -np.inf)
        if not (is_valid := _is_valid(binaries)).any():
            return logs
        rows = binaries[is_valid]
        bins = bins[is_valid]
        columns = named(rows)
        logs[is_valid] = (
            self._population.of(columns).each(self._point)[0]
            + self._log_passing(2 * np.log(self._problem.detector.strain(columns)), bins)
            - self._log_shares[bins]
            + np.log(2 / rows[:, :3]).sum(axis=1)
            - np.log(2)
        )
        return logs

    def draw(self, bins: Ints, counts: Ints, rng: np.random.Generator, width: int) -> Floats:
        """At the bins' centres."""
        cells = np.empty(len(bins), int)
        for j in np.unique(bins).tolist():
            cells[bins == j] = self._of_signals(j).draw(np.zeros((bins == j).sum(), int), rng)
        power, chirp = np.divmod(cells, self._n_chirps) + rng.random((2, len(bins)))
        power = self._first_chirp + self._first_strain_factor + _STEP * power
        chirp = self._first_chirp + _STEP * chirp
        frequency = self.grid.centres[bins]
        strain = np.exp((power + log_strain_squared(frequency)) / 2)
        rows = np.zeros((len(bins), width))
        rows[:, 0] = 1
        rows[:, 1] = frequency
        rows[:, 2:3] = (np.exp(chirp / 2) * waveform.unit_derivative(frequency))[:, None]
        if width == len(ORIENTED):
            tilt = self._of_tilts.draw(self._gain_rows(power - chirp), rng) + rng.random(len(bins))
            rows[:, 3] = tilt / _TILTS * rng.choice([-1, 1], len(bins))
            cells = self._of_directions.draw(self._shell_rows(power - chirp, rows[:, 3]), rng)
            rows[:, 4:] = np.transpose(list(directions().draw_in(cells, rng).values()))
        rows[:, 0] = strain / self._problem.detector.strain(named(rows))
        return rows

    def log_proposal(self, binaries: Floats, bins: Ints, counts: Ints) -> Floats:
        """The density of `draw`, per unit of each column, with an even frequency."""
        logs = np.full(len(binaries), -np.inf)
        is_valid = _is_valid(binaries)
        rows = binaries[is_valid]
        bins = bins[is_valid]
        columns = named(rows)
        power = 2 * np.log(self._problem.detector.strain(columns)) - log_strain_squared(rows[:, 1])
        firsts = self._n_chirps * np.floor(
            (power - self._first_chirp - self._first_strain_factor) / _STEP
        ).astype(int)
        own = np.log(2 / (_STEP * rows[:, 0] * self.grid.bin_width))
        cells = firsts[:, None] + np.arange(self._n_chirps)
        if rows.shape[1] > 2:
            chirp = 2 * np.log(rows[:, 2] / waveform.unit_derivative(rows[:, 1]))
            cell = np.floor((chirp - self._first_chirp) / _STEP).astype(int)
            cells = np.where((cell >= 0) & (cell < self._n_chirps), firsts + cell, -1)[:, None]
            own += np.log(2 / (_STEP * rows[:, 2]))
        for j in np.unique(bins).tolist():
            shares = self._of_signals(j).log_share(np.zeros((1, 1), int), cells[bins == j])
            own[bins == j] += np.logaddexp.reduce(shares, axis=1)
        if rows.shape[1] == len(ORIENTED):
            tilt = (np.abs(rows[:, 3]) * _TILTS).astype(int).clip(max=_TILTS - 1)
            own += self._of_tilts.log_share(self._gain_rows(power - chirp), tilt) + np.log(_TILTS / 2)
            cell, log_density = directions().locate(columns)
            own += (
                self._of_directions.log_share(self._shell_rows(power - chirp, rows[:, 3]), cell) + log_density
            )
        logs[is_valid] = own
        return logs

    @cached_property
    def _first_chirp(self) -> float:
        return float(self._product.sources.knots().chirps[0] - CELL / 2)

    @cached_property
    def _n_chirps(self) -> int:
        return len(_pooled(self._product.sources.knots().chirps))

    @cached_property
    def _first_strain_factor(self) -> float:
        return self._product.first_strain_factor - CELL / 2

    @cached_property
    def _by_distance(self) -> Floats:
        return self._population.distances(self._point)[1]

    def _of_signals(self, j: int) -> _Cells:
        """Over cells of (power, chirp) in one bin."""
        if j not in self._signals:
            frequency = self.grid.centres[[j]]
            laws = ChirpMassDistributions(self._product.sources.knots(), frequency)
            chirps = _pooled(laws.weights[:, 0] @ laws.evaluate(self._point)[0][0, laws.shapes[:, 0]])
            gains = _pooled(self._product.strain_factors(self._by_distance)[0])
            cells = np.arange(len(gains) + len(chirps))
            # Two cells whose indices differ by k span the gains' cells k - 1 and k.
            spread = np.pad(np.convolve(gains, [0.5, 0.5]), len(chirps))
            joint = chirps * spread[cells[:, None] - np.arange(len(chirps)) + len(chirps)]
            top = (
                self._first_chirp
                + self._first_strain_factor
                + _STEP * (cells + 1)
                + log_strain_squared(frequency)
            )
            self._signals[j] = _Cells((joint * np.exp(self._log_passing(top, j))[:, None]).reshape(1, -1))
        return self._signals[j]

    @cached_property
    def _of_tilts(self) -> _Cells:
        nodes = self._product.density_nodes
        gains = self._first_strain_factor + _STEP * (np.arange(self._n_gains) + 0.5)
        nearness = gains[:, None] - waveform.log_inclination_factor((np.arange(_TILTS) + 0.5) / _TILTS)
        return _Cells(
            np.interp(nearness, nodes.first + CELL * np.arange(nodes.n_cells), self._by_distance[0])
        )

    @cached_property
    def _n_gains(self) -> int:
        return len(_pooled(self._product.strain_factors(self._by_distance)[0]))

    def _gain_rows(self, gain: Floats) -> Ints:
        return ((gain - self._first_strain_factor) / _STEP).astype(int).clip(0, self._n_gains - 1)

    @cached_property
    def _shells(self) -> ShellShares:
        return ShellShares.of(self._product)

    @cached_property
    def _of_directions(self) -> _Cells:
        return _Cells(self._shells(self._point))

    def _shell_rows(self, gain: Floats, cosine: Floats) -> Ints:
        nearness = self._shells.log_inverse_distance_squared
        return np.rint(
            np.interp(waveform.log_inclination_factor(cosine) - gain, -nearness, np.arange(len(nearness)))
        ).astype(int)


def _is_valid(rows: Floats) -> Any:
    is_valid = (rows[:, :3] > 0).all(axis=1)
    if rows.shape[1] == len(ORIENTED):
        is_valid &= (np.abs(rows[:, 3:] - [0, np.pi, 0]) <= [1, np.pi, np.pi / 2]).all(axis=1)
    return is_valid


_FADE = 0.5
"""In SNR. The prior fades out over this about `faintest_snr`, so that a new foreground strands no binary."""


class SubThresholdPriors(DensityPriors):
    """All of the population's binaries above `faintest_snr`, which are a Poisson process."""

    def __init__(
        self,
        emulator: Emulator,
        point: Hyperparameters,
        foreground: Floats,
        problem: Problem,
        population: PopulationDensity,
        faintest_snr: float,
    ) -> None:
        super().__init__(emulator, point, foreground, problem, population)
        self._foreground = foreground
        self._counted = self._selection
        self._selection = replace(self._counted, snr_threshold=faintest_snr, snr_scatter=_FADE)

    def remainder(self) -> Floats:
        """The part of S that the population puts in binaries too faint to be carried.

        S less the carried ones would be lower, since a fit makes up for the rest's lumps with extra binaries.
        That would understate the noise under the loud ones, and so overstate their amplitudes.
        """
        expected = self._population.per_binary(self._point)
        part, whole = (expected(self._cuts(each)).foreground for each in (self._selection, self._counted))
        return self._foreground * np.minimum(part / (whole + 1e-300), 1)

    @property
    def mean_counts(self) -> Floats:
        return self._point["n_binaries"] * np.exp(self._log_shares)

    def log_joint(self, bins: Ints, counts: Ints) -> Floats:
        mean = self.mean_counts[bins]
        return counts * np.log(mean) - mean - special.gammaln(counts + 1)
