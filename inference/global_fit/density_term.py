"""The block's likelihood with the population's own law of a binary: equation (R) of docs/global_fit.md."""

import math
from typing import Any

import numpy as np
from scipy import special

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.emulator.model import Emulator
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.measured import named
from gbflow.simulator.populations.densities import CatalogueDensity
from gbflow.simulator.populations.parameters import remembered
from gbflow.simulator.populations.product import Product
from gbflow.simulator.populations.table import CELL, convolve_at
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, Points
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.selection.draws import flatten
from gbflow.simulator.selection.kernels import kernel

from ..data.resolved_catalogue import most_sensitive_point
from ..terms.emulated import ROUGH_DEX, EmulatedTerm
from ..terms.evidence import GAPS
from ..terms.protocol import Plain, Term

_REACH, _CORE = 3.0, 0.14
"""Of a bin's table in ln(S_n + S), about its likely value: how far it goes, and where it is densest."""
_SURE = 6.0
"""A binary this many σ above the threshold passes for certain."""
_RESIDUAL_ERROR, _UNKNOWN = 0.01, 100.0
_FAINT_END = 0.15


def log_passing(excess: Floats, softness: float) -> Floats:
    """ln P(resolved) of a binary whose power is e^excess times the cut. `softness` is snr_scatter / ρ."""
    if not softness:
        return np.where(excess > -1e-12, 0.0, -np.inf)
    return special.log_ndtr(np.expm1(excess / 2) / softness)


def softness_at(point: Points) -> float:
    return (point["snr_scatter"] / point["snr_threshold"]).item()


class Selection:
    """Z: the share of all binaries that lie in a bin and pass its cut."""

    def __init__(self, problem: Problem) -> None:
        product = problem.population
        product.require_density("a block's resolved term 'conditional', or its faintest_snr,")
        if not isinstance(product, Product) or problem.is_interacting:
            raise InputError(
                "a block's resolved term 'conditional' and its faintest_snr are for one population, whose ḟ "
                "is from radiation"
            )
        self.product = product
        self._table = product.sources.power_table(problem.grid)
        self._parts, self._starts = self._table.parts(problem.psd_per_strain_squared)

    def density(self, binaries: Binaries) -> CatalogueDensity:
        return CatalogueDensity(self.product, binaries, self.space_law)

    def space_law(self, points: Points) -> tuple[Floats, Floats, Floats]:
        is_single = len(points["n_binaries"]) == 1
        return self._one_space_law(points) if is_single else self.product.density_nodes.evaluate(points)

    @remembered
    def _one_space_law(self, point: Points) -> tuple[Floats, Floats, Floats]:
        return self.product.density_nodes.evaluate(point)

    @remembered
    def _factors(self, point: Points) -> tuple[Floats, Floats, Floats]:
        point = flatten(point)
        return *self._table.evaluate(point), self.product.gains(self.space_law(point)[1])[0]

    def log_shares(self, point: Points, bins: Ints, cuts: Floats, softness: float) -> Floats:
        """ln Z at `cuts`, (bins, k), which are logarithms of a PSD."""
        return np.log(self._sums(point, bins, cuts, softness, False) + 1e-200)

    def left(self, point: Points, cuts: Floats, softness: float) -> Floats:
        """The mean PSD that fails each bin's cut, per binary of the galaxy."""
        return self._sums(point, np.arange(len(cuts)), cuts[:, None], softness, True)[:, 0]

    def _sums(self, point: Points, bins: Ints, cuts: Floats, softness: float, of_failing: bool) -> Floats:
        shapes, weights, gains = self._factors(point)
        origins = self._parts["log_psd"] + CELL / 2 + self.product.first_gain
        counts = np.diff(self._starts)[bins]
        rows = np.repeat(np.arange(len(bins)), counts)
        parts = np.repeat(self._starts[bins] - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        places = (cuts[rows] - origins[parts, None]) / CELL

        # The passing share of the gains is tabulated first, since it is the same for every histogram.
        first = math.floor(places.min()) - shapes.shape[-1]
        lattice = np.arange(first, math.ceil(places.max()) + 2)
        excess = CELL * np.arange(-lattice[-1], len(gains) - first)
        passing = np.exp(log_passing(excess, softness)) if softness else (excess / CELL + 0.5).clip(0, 1)
        if of_failing:
            passing = 1 - passing
            shapes, gains = (own * np.exp(CELL * np.arange(own.shape[-1])) for own in (shapes, gains))
            weights = weights * np.exp(origins)
        of_gains = np.correlate(passing, gains)[::-1]
        size = len(lattice) - shapes.shape[-1]
        logs = np.log(
            convolve_at(shapes, of_gains[None].copy(), 1e-12, shapes.shape[-1], 1, size)[0] + 1e-100
        )
        below, beyond = np.divmod(places - first - shapes.shape[-1], 1)
        cells = self._parts["table"][parts, None], below.astype(int)
        each = np.exp(logs[cells] * (1 - beyond) + logs[cells[0], cells[1] + 1] * beyond)
        return np.add.reduceat(each * weights[0, parts, None], counts.cumsum() - counts)


class DensityTerm(EmulatedTerm):
    """`rows` are those of a block's catalogue. Each bin's table is over L = ln(S_n + S)."""

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        rows: Floats,
        data: Any,
        selection: Selection,
    ) -> None:
        rows = rows[np.argsort(rows[:, 1])]  # which makes every look-up quicker
        super().__init__(problem, emulator, rows, False, data)
        self._is_pointwise = True
        self.is_costly = problem.population.is_costly
        self._selection = selection
        binaries = named(rows)
        self._density = selection.density(binaries).require_possible() if len(rows) else None
        bins = problem.grid.locate(rows[:, 1])
        log_psd = np.log(sky.strain(binaries) ** 2 * problem.psd_per_strain_squared[bins])
        self._log_psd = log_psd[np.lexsort((log_psd, bins))]
        self._filled = np.flatnonzero(self._counts)
        self._sizes = self._counts[self._filled].astype(int)
        self._firsts = self._sizes.cumsum() - self._sizes
        self._emulator = emulator
        self._measured = None if data is None else self._measurement()
        self._levels = self._table_levels()
        self._passing: dict[tuple[float, float], Floats] = {}

    def _measurement(self) -> tuple[Floats, Floats]:
        """The data's total PSD in each bin, and about the error of its logarithm."""
        if not self._residual:
            return self._psd, self._precision**-0.5
        point = self._problem.complete()
        noise = self._problem.noise_psd(point)
        squares = np.square([point[name] for name in NOISE_FACTORS])
        foreground = self._residual.mean_foreground(squares, len(noise))
        return noise + np.fmax(foreground, 0), np.where(np.isnan(foreground), _UNKNOWN, _RESIDUAL_ERROR)

    def rough(self) -> Term:
        """As `infer` has it for a coarse spectrum, which takes many points at once."""
        psd, error = self._measured or (self._psd, np.full_like(self._psd, np.inf))
        spectrum = psd, (error / math.log(10)).clip(ROUGH_DEX, 1e6)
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

    def _ceilings(self, point: Points) -> Floats:
        """The highest L of each filled bin."""
        if softness_at(point):
            return self._levels[:, 0]
        faintest = self._log_psd[self._firsts] - np.log(self._problem.pass_ratio(point))
        return np.minimum(faintest + 1e-9, self._levels[:, 0])

    def _add_binaries(self, point: Points, noise: Floats, extra: Any) -> float:
        if not self._density:
            return 0.0
        ceilings = self._ceilings(point)
        if (room := ceilings - np.log(noise[self._filled])).min() < 0:
            return -math.inf
        cuts = self._levels + np.log(self._problem.pass_ratio(point))
        key = point["snr_threshold"].item(), softness_at(point)
        if key not in self._passing:
            self._passing = {key: _sum_passing(self._log_psd, self._firsts, self._sizes, cuts, key[1])}
        log_shares = self._selection.log_shares(point, self._filled, cuts, key[1])
        extra["ceiling"][self._filled] = room.clip(1e-9)
        extra["gaps"][self._filled] = ceilings[:, None] - self._levels
        extra["table"][self._filled] = self._passing[key] - self._sizes[:, None] * log_shares
        return self._density.total(flatten(point)).item()

    def _room(self, point: Points) -> tuple[Ints, Floats]:
        return self._filled, self._ceilings(point) - np.log(self._problem.noise_psd(point)[self._filled])


@kernel
def _sum_passing(log_psd: Floats, firsts: Ints, sizes: Ints, cuts: Floats, softness: float) -> Floats:
    """Σ `log_passing` over each bin's binaries, which rise in power. It is 0 for a sharp threshold."""
    sums = np.zeros(cuts.shape)
    strains = np.exp(log_psd / 2)
    for j in range(len(firsts) if softness else 0):
        for k in range(cuts.shape[1]):
            unit = math.exp(-cuts[j, k] / 2)
            for strain in strains[firsts[j] : firsts[j] + sizes[j]]:
                z = (strain * unit - 1) / softness
                if z > _SURE:
                    break
                sums[j, k] += (
                    math.log(math.erfc(-z / 2**0.5) / 2) if z > -30 else -z * z / 2 - math.log(-2.5066 * z)
                )
    return sums
