"""Where on the sky the unresolved binaries lie, and how that modulates the foreground through the year.

This file evaluates equation (U) of docs/residuals.md. Equal binaries on a shell of one effective distance are
equally loud. So the fraction that the threshold leaves depends only on the bin and the shell, and the
directions come from the space's density on that shell.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import waveform
from ..detectors import constellation
from ..detectors.constellation import Orbit
from ..physics.grid import Grid
from ..problem import Problem
from ..runtime.arrays import Floats, Hyperparameters, Ints, Params, finite_array
from ..runtime.errors import InputError, build, check_number
from ..selection.kernels import kernel
from ..selection.selection import Selection
from ..selection.thresholding import one_set_of_params
from .component import Component
from .parameters import as_batch
from .power_table import CELL, BinTables
from .sky_grid import ShellShares, directions

POWER, COUNT, SQUARE, POLARISED = range(4)
"""The kinds of sum over binaries: h² of the unresolved ones; 1 for each resolved one; h⁴ of the unresolved
ones; and their h⁴ times the square of their degree of linear polarisation."""
_EXPONENTS = 1, 0, 2, 2
"""The power of h² in each kind of sum."""
_STEP, _REACH = 2 * CELL, 14.0
"""The spacing in ln h² of the tabulated thresholds, and how far they reach beyond the sources' histograms."""
_LEAST_SCATTER = 0.01
"""A sharp threshold is given this relative SNR scatter, so that its table is smooth."""
_LEAST_SHARE = 1e-12
"""The share of the binaries that stay unresolved however loud, so that a cleared bin still has a sky."""


@lru_cache(16)
def _per_binary(n_cells: int, kind: int, relative_scatter: float, inclined: bool) -> Floats:
    """Return what a binary in each cell of ln h² adds to a sum, at each threshold: (cells, thresholds).

    This is the average over inclination in equation (U), in units of the first cell's h².
    """
    cosine, weights = special.roots_sh_legendre(32 if inclined else 1)
    log_factor = waveform.log_inclination_factor(cosine)
    if kind == POLARISED:
        weights *= ((1 - cosine**2) ** 2 / np.exp(log_factor) / waveform.STRAIN_PER_AMPLITUDE**2) ** 2
    log_factor = log_factor if inclined else np.zeros(1)
    cells = np.arange(n_cells)
    offset = round(_REACH / CELL)
    above = cells[:, None] - np.arange(-offset, n_cells + offset, round(_STEP / CELL))
    log_excess = CELL * np.arange(above.min(), above.max() + 1)[:, None] + log_factor
    log_detected = Selection(1.0, relative_scatter, 1.0).log_detection_probability(log_excess)
    share = np.exp(log_detected) if kind == COUNT else _LEAST_SHARE - np.expm1(log_detected)
    mean = share @ (weights * np.exp(_EXPONENTS[kind] * log_factor))
    return mean[above - above.min()] * np.exp(CELL * _EXPONENTS[kind] * cells)[:, None]


class UnresolvedPower:
    """A problem's unresolved binaries in its first `n_bins` bins, as a function of the hyperparameters.

    Attributes:
        tables: For each component, the distribution of PSD that its sources would have at 1 kpc.
    """

    def __init__(self, problem: Problem, n_bins: int | None = None) -> None:
        population = problem.population
        population.require_code()
        problem.detector._require_cartwheel("the foreground's annual modulation")
        if not population.has_sky:
            needs = "a population of sources × space with a place for the Sun, in the physical convention"
            raise InputError(f"the foreground's sky needs {needs}")
        self.problem = problem
        self.n_bins = n_bins or problem.grid.n_bins
        grid = replace(problem.grid, f_max=problem.grid.f_min + self.n_bins * problem.grid.bin_width)
        unit = problem.psd_per_strain_squared[: self.n_bins]
        components = population.components.values()
        self.tables = [BinTables(own.sources._power_table(grid), unit) for own in components]

    def __call__(self, params: Hyperparameters) -> "Unresolved":
        """Return the unresolved binaries at one set of hyperparameters."""
        return Unresolved(self, as_batch(params))


class _ComponentSums:
    """Sums over one component's binaries, at one set of its hyperparameters.

    Attributes:
        shares: m(s, Ω) of equation (U), (shells, directions).
    """

    def __init__(self, component: Component, tables: BinTables, params: Any, relative_scatter: float) -> None:
        shells = ShellShares.of(component)
        self.shares = shells(params)
        self._v = shells.log_inverse_distance_squared
        (self._histograms,), (weights,) = tables.table.evaluate(params)
        self._parts = tables.parts, tables.starts, weights * params["n_binaries"]
        self._selection = max(relative_scatter, _LEAST_SCATTER), bool(component.inclined)
        self._tables: dict[int, Floats] = {}

    def by_shell(self, kind: int, bins: Ints, log_cuts: Floats) -> Floats:
        """Return a sum as it would be if all the binaries lay on one shell, (bins, shells)."""
        if kind not in self._tables:
            per_binary = _per_binary(self._histograms.shape[1], kind, *self._selection)
            self._tables[kind] = self._histograms @ per_binary
        return _sum_parts(self._tables[kind], self._parts, bins, log_cuts, self._v, _EXPONENTS[kind])


class Unresolved:
    """The unresolved binaries at one set of hyperparameters.

    The methods take each bin's `foreground` S, in 1/Hz, because that sets the bin's threshold.
    """

    def __init__(self, power: UnresolvedPower, params: Hyperparameters) -> None:
        problem = power.problem
        self._noise = problem.noise_psd(params)[0, : power.n_bins]
        selection = problem.selection(params)
        self._ratio = selection.pass_ratio.item()
        self._components = []
        for (component, own, _), tables in zip(problem.population.each(params), power.tables, strict=True):
            self._components.append(_ComponentSums(component, tables, own, selection.relative_scatter.item()))

    def sums(self, foreground: Floats, kind: int = POWER, weights: Floats | None = None) -> Floats:
        """Return a sum over each bin's binaries, with h² converted to a PSD in 1/Hz: (bins, directions).

        With `weights`, (directions, k), the directions are summed too, and the result is (bins, k).
        """
        shares = {own: own.shares if weights is None else own.shares @ weights for own in self._components}
        return self._sum(kind, np.arange(len(foreground)), foreground, shares)

    def _sum(self, kind: int, bins: Ints, foreground: Floats, shares: dict[_ComponentSums, Floats]) -> Any:
        """Sum over the components and the shells, given each component's `shares` on the shells."""
        log_cuts = np.log(self._ratio * (self._noise[bins] + foreground))
        return sum(own.by_shell(kind, bins, log_cuts) @ share for own, share in shares.items())

    def moments(self, foreground: Floats) -> Floats:
        """Return the moments Q of each bin's sky, per unit S: (bins, 15). An empty bin is isotropic."""
        moments = self.sums(foreground, POWER, directions().moments[0]) + 1e-200 * constellation.ISOTROPIC
        return moments / (moments @ constellation.YEARLY_MEAN)[:, None]

    def scatter(self, foreground: Floats) -> tuple[Floats, Floats]:
        """Return how `moments` varies between galaxies.

        Returns:
            Its covariance, (bins, 15, 15), and the effective number of binaries, (Σ h²)² / Σ h⁴, (bins,).
        """
        plain, *polarised = directions().moments
        power = self.sums(foreground).sum(axis=1) + 1e-100
        squares = self.sums(foreground, SQUARE) / power[:, None] ** 2
        offsets = (plain - mean for mean in self.moments(foreground))
        covariance = np.array([(own * each.T) @ each for own, each in zip(squares, offsets, strict=True)])
        products = np.einsum("kdm,kdn->dmn", polarised, polarised).reshape(len(plain), -1) / 2
        of_angle = self.sums(foreground, POLARISED, products) / power[:, None] ** 2
        return covariance + of_angle.reshape(covariance.shape), 1 / (squares.sum(axis=1) + 1e-100)

    @cached_property
    def mean_foreground(self) -> Floats:
        """The greatest S, in 1/Hz, that equals the mean PSD of the binaries that it hides, (bins,).

        It is found by iterating downwards, as the thresholding of a galaxy does.
        """
        foreground = 1e12 * self._noise
        shares = {own: own.shares.sum(axis=1) for own in self._components}
        bins = np.arange(len(foreground))
        while len(bins):
            left = self._sum(POWER, bins, foreground[bins], shares)
            is_falling = foreground[bins] - left > 1e-5 * (left + self._noise[bins])
            foreground[bins] = left
            bins = bins[is_falling]
        return foreground


@kernel
def _sum_parts(table: Floats, layout: Any, bins: Ints, log_cuts: Floats, v: Floats, exponent: int) -> Floats:
    """Return U_j(s) of equation (U), or another kind of sum, for these bins and shells: (bins, shells).

    `table` is (histograms, thresholds), in units of a histogram's first cell at 1 kpc. `layout` holds the
    parts of a `BinTables`, where each bin's parts start, and the mean number of binaries in each part.
    """
    parts, starts, numbers = layout
    out = np.zeros((len(bins), len(v)))
    of_shells = np.exp(exponent * v)
    for row, j in enumerate(bins):
        for part in range(starts[j], starts[j + 1]):
            own = table[parts[part].table]
            log_psd = parts[part].log_psd + CELL / 2
            weight = numbers[part] * math.exp(exponent * log_psd)
            for shell in range(len(v)):
                place = (log_cuts[row] - log_psd - v[shell] + _REACH) / _STEP
                place = min(max(place, 0.0), len(own) - 1.000001)
                below = int(place)
                value = own[below] + (place - below) * (own[below + 1] - own[below])
                out[row, shell] += weight * of_shells[shell] * value
    return out


@dataclass(frozen=True)
class ForegroundSky:
    """The mean sky of the unresolved binaries in each bin. Get one from `foreground_sky`.

    Attributes:
        grid: The frequency bins.
        foreground: The foreground S in 1/Hz, (bins,).
        longitude: The ecliptic longitudes of a quadrature over the sky, in radians, (directions,).
        latitude: Its ecliptic latitudes, in radians, (directions,).
        solid_angle: Its weights, in steradians, (directions,).
        power: The share of each bin's strain power per steradian, (bins, directions).
        moments: The moments of each bin's sky, (bins, 15), which are all that the channels A and E measure.
        orbit: The detector's orbit.
    """

    grid: Grid
    foreground: Floats
    longitude: Floats
    latitude: Floats
    solid_angle: Floats
    power: Floats
    moments: Floats
    orbit: Orbit = Orbit()  # noqa: RUF009

    @property
    def harmonics(self) -> Any:
        """The complex coefficients c₀ to c₈ in `pattern` = Re Σ cₖ exp(2πikt / yr), (bins, 3, 9)."""
        return constellation.harmonics(self.moments, self.orbit)

    def pattern(self, times: ArrayLike, segment: float = 0.0, orbit: Any = None) -> Floats:
        """Compute the foreground's annual modulation in some time segments.

        Args:
            times: The middle of each segment, in seconds.
            segment: The length of each segment, over which the modulation is averaged, in seconds.
            orbit: An `Orbit`, or a mapping of its fields. The default is this sky's own `orbit`.

        Returns:
            The PSD of A, the PSD of E, and their cross-spectrum, each divided by the yearly mean PSD. The
            shape is (times, bins, 3).
        """
        middles = finite_array(times, "times", "s").reshape(-1)
        length = check_number(segment, "segment", 0, 1e10, "s")
        design = build(Orbit, orbit or self.orbit, "orbit")._design(middles, length)
        return (design @ self.moments.T).swapaxes(1, 2)


def foreground_sky(
    params: Params | None = None, *, problem: Problem | None = None, foreground: ArrayLike | None = None
) -> ForegroundSky:
    """Predict the sky of the binaries that the threshold leaves unresolved.

    Args:
        params: One value for each hyperparameter. Those left out take their fixed or fiducial values.
        problem: The population, grid and detector. The default is `Problem("milky_way")`.
        foreground: Each bin's foreground S in 1/Hz, which sets its threshold. The default is the mean
            foreground at `params`.

    Returns:
        A `ForegroundSky`, which holds each bin's map and gives its annual modulation.

    Example:
        >>> a, e, _ = foreground_sky().harmonics[28]
        >>> (abs(a + e)[:3] / 2).round(2).tolist()
        [1.0, 0.19, 0.55]
    """
    problem = problem or Problem("milky_way")
    hyperparameters = one_set_of_params(problem, params)
    problem.population.check_at(as_batch(hyperparameters))
    return sky_at(UnresolvedPower(problem), hyperparameters, foreground)


def sky_at(model: UnresolvedPower, params: Hyperparameters, foreground: ArrayLike | None) -> ForegroundSky:
    """Return the sky as `foreground_sky` does, for a caller that keeps its own `UnresolvedPower`."""
    grid = model.problem.grid
    unresolved = model(params)
    psd = unresolved.mean_foreground if foreground is None else finite_array(foreground, "foreground", "1/Hz")
    if psd.shape != (grid.n_bins,) or psd.min() < 0:
        raise InputError(f"foreground must be {grid.n_bins} numbers, one per bin, and none negative")
    nodes = directions()
    power = unresolved.sums(psd) / nodes.cartwheel_response + 1e-200 * nodes.solid_angles
    power /= power.sum(axis=1, keepdims=True) * nodes.solid_angles
    quadrature = nodes.longitude, nodes.latitude, nodes.solid_angles
    return ForegroundSky(grid, psd, *quadrature, power, unresolved.moments(psd), model.problem.detector.orbit)
