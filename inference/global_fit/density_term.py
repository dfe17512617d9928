"""The block's likelihood with the population's own law of a binary: equation (R) of docs/global_fit.md."""

import math
from typing import Any

import numpy as np

from gbflow.emulator.model import Emulator
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.physics.observables import named
from gbflow.simulator.populations.catalogue_density import CatalogueDensity
from gbflow.simulator.populations.parameters import remembered
from gbflow.simulator.populations.power_table import BinTables, ExpectedBinaries
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, Ints, flatten
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.selection.selection import Cuts

from ..io.resolved_tables import most_sensitive_point
from ..terms.emulated import COARSE_DEX, EmulatedTerm
from ..terms.emulated_kernel import GAPS
from ..terms.resolved import Plain, Term

_REACH, _CORE = 3.0, 0.14
"""Of a bin's table in ln(S_n + S), about its likely value: how far it goes, and where it is densest."""
_RESIDUAL_ERROR, _UNKNOWN = 0.01, 100.0
_FAINT_END = 0.15


class PopulationDensity:
    """A population's density of one binary, and its expected binaries in each bin, on the same nodes."""

    def __init__(self, problem: Problem) -> None:
        product = problem.population.first
        problem.population.require_density("a block's resolved term 'conditional', or its faintest_snr,")
        if problem.population.is_mixture or problem.is_interacting:
            raise InputError(
                "a block's resolved term 'conditional' and its faintest_snr are for one population, whose ḟ "
                "is from radiation"
            )
        self.product = product
        table = product.power_table(problem.grid, self.distances)
        self._tables = BinTables(table, problem.psd_per_strain_squared)

    def of(self, binaries: Binaries) -> CatalogueDensity:
        return CatalogueDensity(self.product, binaries, self.distances)

    def distances(self, points: Hyperparameters) -> tuple[Floats, Floats, Floats]:
        """As `DistanceNodes.evaluate`."""
        is_single = len(points["n_binaries"]) == 1
        return self._distances_at(points) if is_single else self.product.density_nodes.evaluate(points)

    @remembered
    def _distances_at(self, point: Hyperparameters) -> tuple[Floats, Floats, Floats]:
        return self.product.density_nodes.evaluate(point)

    @remembered
    def per_binary(self, point: Hyperparameters) -> ExpectedBinaries:
        """The expected binaries of a galaxy whose mean size is 1."""
        return self._tables(point | {"n_binaries": np.ones(())})

    def log_shares(self, point: Hyperparameters, cuts: Cuts) -> Floats:
        """ln Z: the share of all binaries that lie in a cut's bin and pass it."""
        return np.log(self.per_binary(point)(cuts).number + 1e-200)


class DensityTerm(EmulatedTerm):
    """`rows` are those of a block's catalogue. Each bin's table is over L = ln(S_n + S)."""

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        rows: Floats,
        data: Any,
        population: PopulationDensity,
    ) -> None:
        rows = rows[np.argsort(rows[:, 1])]  # which makes every look-up quicker
        super().__init__(problem, emulator, rows, False, data)
        self._is_pointwise = True
        self.is_costly = problem.population.is_costly
        self._population = population
        binaries = named(rows)
        self._density = population.of(binaries).require_possible() if len(rows) else None
        bins = problem.grid.locate(rows[:, 1])
        log_psd = np.log(problem.detector.strain(binaries) ** 2 * problem.psd_per_strain_squared[bins])
        self._log_psd = log_psd[np.lexsort((log_psd, bins))]
        self._filled = np.flatnonzero(self._counts)
        self._sizes = self._counts[self._filled].astype(int)
        self._firsts = self._sizes.cumsum() - self._sizes
        self._emulator = emulator
        self._measured = None if data is None else self._measurement()
        self._levels = self._table_levels()
        self._detection: dict[tuple[float, float], tuple[Cuts, Any]] = {}

    def _measurement(self) -> tuple[Floats, Floats]:
        """The data's total PSD in each bin, and about the error of its logarithm."""
        if not self._residual:
            return self._psd, self._precision**-0.5
        point = self._problem.complete()
        noise = self._problem.noise_psd(point)
        squares = np.square([point[name] for name in NOISE_FACTORS])
        foreground = self._residual.mean_foreground(squares, len(noise))
        return noise + np.fmax(foreground, 0), np.where(np.isnan(foreground), _UNKNOWN, _RESIDUAL_ERROR)

    def coarse(self) -> Term:
        """As `infer` has it for a coarse spectrum, which takes many points at once."""
        psd, error = self._measured or (self._psd, np.full_like(self._psd, np.inf))
        spectrum = psd, (error / math.log(10)).clip(COARSE_DEX, 1e6)
        of_bins = EmulatedTerm.of_counts(self._problem, self._emulator, self._counts.astype(int), spectrum)
        density = self._density
        return Plain(lambda points: of_bins(points) + (density.given_signal(points) if density else 0))

    def _table_levels(self) -> Floats:
        """Falling, and crowded where the catalogue's faint end and the data put L."""
        point = most_sensitive_point(self._problem)
        noise = self._problem.noise_psd(point)
        faint = self._log_psd[self._firsts + (_FAINT_END * self._sizes).astype(int)]
        centre = faint - np.log(self._problem.pass_ratio(point))
        if self._measured:
            total, error = self._measured
            centre = centre.clip(*(np.log(total) + np.multiply.outer([-2, 2], error))[:, self._filled])
        floor = np.log(noise[self._filled])
        centre = np.maximum(centre, floor)[:, None]
        places = np.linspace(1, -1, GAPS)
        reach = np.where(places > 0, _REACH, np.maximum(centre - floor[:, None], _REACH))
        return centre + _CORE * np.sinh(places * np.arcsinh(reach / _CORE))

    def _ceilings(self, point: Hyperparameters) -> Floats:
        """The highest L of each filled bin."""
        if point["snr_scatter"]:
            return self._levels[:, 0]
        faintest = self._log_psd[self._firsts] - np.log(self._problem.pass_ratio(point))
        return np.minimum(faintest + 1e-9, self._levels[:, 0])

    def _add_binaries(self, point: Hyperparameters, noise: Floats, extra: Any) -> float:
        if not self._density:
            return 0.0
        ceilings = self._ceilings(point)
        if (room := ceilings - np.log(noise[self._filled])).min() < 0:
            return -math.inf
        selection = self._problem.selection(point)
        key = selection.snr_threshold.item(), selection.snr_scatter.item()
        if key not in self._detection:
            cuts = selection.cuts(self._filled, self._levels + np.log(selection.pass_ratio))
            ranges = np.column_stack([self._firsts, self._firsts + self._sizes])
            # Under a sharp threshold the ceiling says which binaries pass.
            detected = (
                selection.log_all_detected(np.exp(self._log_psd), ranges, self._levels) if key[1] else 0.0
            )
            self._detection = {key: (cuts, detected)}
        cuts, detected = self._detection[key]
        log_shares = self._population.log_shares(point, cuts).reshape(self._levels.shape)
        extra["ceiling"][self._filled] = room.clip(1e-9)
        extra["gaps"][self._filled] = ceilings[:, None] - self._levels
        extra["table"][self._filled] = detected - self._sizes[:, None] * log_shares
        return self._density.total(flatten(point)).item()

    def _room(self, point: Hyperparameters) -> tuple[Ints, Floats]:
        return self._filled, self._ceilings(point) - np.log(self._problem.noise_psd(point)[self._filled])
