"""The sky of a population's unresolved binaries, and how its power swings through the year.

The power that a population leaves unresolved in each bin and direction: equation (U) of docs/residuals.md.

On a shell of one effective distance, equal binaries are equally loud. So what the threshold removes depends
on the bin and the shell alone, and the directions come from the space's density on that shell.
"""

import math
from dataclasses import dataclass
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
from ..selection.thresholding import one_point
from .component import Component
from .power_table import CELL
from .sky_grid import ShellShares, directions

POWER, COUNT, SQUARE, POLARISED = range(4)
"""What is summed: h² of the unresolved binaries; 1 for each resolved one; h⁴ of the unresolved; and h⁴ times
the square of their linear polarisation."""
_EXPONENTS = 1, 0, 2, 2
_STEP, _REACH = 2 * CELL, 14.0
"""Of the tables in ln h², and how far they reach beyond the sources' law."""
_LEAST_SOFTNESS = 0.01
_LEAST_SHARE = 1e-12
"""Left unresolved however loud, so that a cleared bin still has a sky."""


class _Component:
    """One product, in the first `n_bins` bins."""

    def __init__(self, product: Component, problem: Problem, n_bins: int) -> None:
        self._product = product
        self._problem = problem
        grid = problem.grid
        self._table = product.sources.power_table(
            type(grid)(grid.f_min, grid.f_min + n_bins * grid.bin_width, grid.bin_width)
        )
        parts, self.starts = self._table.parts(problem.psd_per_strain_squared[:n_bins])
        self.which = parts["table"].copy()
        self.log_psd = parts["log_psd"] + CELL / 2
        self.shares = ShellShares.of(product)
        self.nearness = self.shares.log_inverse_distance_squared

    def sources(self, point: Hyperparameters) -> tuple[Floats, Floats]:
        """The histograms of ln h² at 1 kpc, and the mean number of binaries in each part."""
        shapes, weights = self._table.evaluate(point)
        return shapes[0], weights[0] * point["n_binaries"]

    def selection(self, point: Hyperparameters, n_cells: int, kind: int) -> Floats:
        softness = max(self._problem.selection(point).relative_scatter.item(), _LEAST_SOFTNESS)
        return _selection(n_cells, kind, softness, bool(self._product.inclined))


@lru_cache(16)
def _selection(n_cells: int, kind: int, softness: float, inclined: bool) -> Floats:
    """What a binary of each cell adds, for each cut, on average over its inclination: (cells, cuts)."""
    cosine, weights = special.roots_sh_legendre(32 if inclined else 1)
    gain = (waveform.strain({"amplitude": 1 + 0 * cosine, "cos_inclination": cosine})) ** 2
    polarisation = (1 - cosine**2) ** 2 / gain
    gain = gain / waveform.STRAIN_PER_AMPLITUDE**2 if inclined else np.ones(1)
    cells = np.arange(n_cells)
    offset = round(_REACH / CELL)
    above = cells[:, None] - np.arange(-offset, n_cells + offset, round(_STEP / CELL))
    log_excess = CELL * np.arange(above.min(), above.max() + 1)[:, None] + np.log(gain)
    log_detected = Selection(1.0, softness, 1.0).log_detection_probability(log_excess)
    share = np.exp(log_detected) if kind == COUNT else _LEAST_SHARE - np.expm1(log_detected)
    mean = share @ (weights * gain ** _EXPONENTS[kind] * (polarisation**2 if kind == POLARISED else 1))
    return mean[above - above.min()] * np.exp(CELL * _EXPONENTS[kind] * cells)[:, None]


class UnresolvedPower:
    """A problem's unresolved binaries in its first `n_bins` bins. Call it with one point."""

    def __init__(self, problem: Problem, n_bins: int | None = None) -> None:
        population = problem.population
        population.require_code()
        problem.detector._require_cartwheel("the foreground's annual modulation")
        if not population.has_sky:
            raise InputError(
                "the foreground's sky needs a population of sources × space with a place for the Sun, "
                "in the physical convention"
            )
        self.problem = problem
        self.n_bins = n_bins or problem.grid.n_bins
        self.components = [_Component(own, problem, self.n_bins) for own in population.components.values()]

    def __call__(self, point: Hyperparameters) -> "Unresolved":
        point = {name: np.reshape(value, 1) for name, value in point.items()}
        return Unresolved(self, point, [own for _, own, _ in self.problem.population.each(point)])


class Unresolved:
    """At one point. A `foreground` is each bin's S, which sets its cut."""

    def __init__(
        self, law: UnresolvedPower, point: Hyperparameters, own_points: list[Hyperparameters]
    ) -> None:
        self._law = law
        self._noise = law.problem.noise_psd(point)[0, : law.n_bins]
        self._ratio = law.problem.pass_ratio(point).item()
        self._parts = [
            (each, own, each.shares(own), *each.sources(own))
            for each, own in zip(law.components, own_points, strict=True)
        ]
        self._tables: dict[int, list[Floats]] = {}

    def _by_shell(self, foreground: Floats, kind: int, bins: Ints) -> list[Floats]:
        """Of each component, the sum per unit share of a shell: (bins, shells)."""
        if kind not in self._tables:
            self._tables[kind] = [
                shapes @ each.selection(own, shapes.shape[1], kind) for each, own, _, shapes, _ in self._parts
            ]
        cuts = np.log(self._ratio * (self._noise[bins] + foreground))
        return [
            _sum_parts(
                table,
                each.which,
                each.log_psd,
                numbers,
                each.starts,
                bins,
                cuts,
                each.nearness,
                _EXPONENTS[kind],
            )
            for table, (each, _, _, _, numbers) in zip(self._tables[kind], self._parts, strict=True)
        ]

    def sums(self, foreground: Floats, kind: int = POWER, weights: Floats | None = None) -> Floats:
        """Over each bin's binaries, in units of S: (bins, directions), or (bins, k) with `weights`."""
        by_shell = self._by_shell(foreground, kind, np.arange(len(foreground)))
        shares = (part[2] if weights is None else part[2] @ weights for part in self._parts)
        return np.sum([own @ share for own, share in zip(by_shell, shares, strict=True)], axis=0)

    def moments(self, foreground: Floats) -> Floats:
        """Per unit S, (bins, 15). A bin with no binaries is isotropic."""
        moments = self.sums(foreground, POWER, directions().moments[0]) + 1e-200 * constellation.ISOTROPIC
        return moments / (moments @ constellation.YEARLY_MEAN)[:, None]

    def scatter(self, foreground: Floats) -> tuple[Floats, Floats]:
        """The covariance of `moments` between galaxies, (bins, 15, 15), and each bin's effective binaries."""
        plain, *polarised = directions().moments
        power = self.sums(foreground).sum(axis=1) + 1e-100
        squares = self.sums(foreground, SQUARE) / power[:, None] ** 2
        covariance = np.array(
            [
                (own * (plain - mean).T) @ (plain - mean)
                for own, mean in zip(squares, self.moments(foreground), strict=True)
            ]
        )
        products = np.einsum("kdm,kdn->dmn", polarised, polarised).reshape(len(plain), -1) / 2
        of_angle = self.sums(foreground, POLARISED, products) / power[:, None] ** 2
        return covariance + of_angle.reshape(covariance.shape), 1 / (squares.sum(axis=1) + 1e-100)

    @cached_property
    def mean_foreground(self) -> Floats:
        """The greatest S that leaves itself unresolved on average, as the threshold's rule would find it."""
        foreground = 1e12 * self._noise
        shares = [part[2].sum(axis=1) for part in self._parts]
        bins = np.arange(len(foreground))
        while len(bins):
            by_shell = self._by_shell(foreground[bins], POWER, bins)
            left = sum(own @ share for own, share in zip(by_shell, shares, strict=True))
            is_falling = foreground[bins] - left > 1e-5 * (left + self._noise[bins])
            foreground[bins] = left
            bins = bins[is_falling]
        return foreground


@kernel
def _sum_parts(
    table: Floats,
    which: Ints,
    log_psd: Floats,
    numbers: Floats,
    starts: Ints,
    bins: Ints,
    cuts: Floats,
    nearness: Floats,
    exponent: int,
) -> Floats:
    """`table` is per histogram and cut, and in units of the histogram's first cell at 1 kpc."""
    out = np.zeros((len(bins), len(nearness)))
    of_shells = np.exp(exponent * nearness)
    for row, j in enumerate(bins):
        for part in range(starts[j], starts[j + 1]):
            own = table[which[part]]
            weight = numbers[part] * math.exp(exponent * log_psd[part])
            for shell in range(len(nearness)):
                place = (cuts[row] - log_psd[part] - nearness[shell] + _REACH) / _STEP
                place = min(max(place, 0.0), len(own) - 1.000001)
                below = int(place)
                value = own[below] + (place - below) * (own[below + 1] - own[below])
                out[row, shell] += weight * of_shells[shell] * value
    return out


@dataclass(frozen=True)
class ForegroundSky:
    """The mean unresolved sky in each bin. Get one from `foreground_sky`.

    Attributes:
        grid: The bins.
        foreground: S in 1/Hz, (bins,).
        longitude, latitude, solid_angle: The ecliptic directions of a quadrature, and their weights in sr.
        power: The share of a bin's strain power per steradian, (bins, directions).
        moments: All that A and E can tell of each bin's sky, (bins, 15).
        orbit: The detector's.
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
        """The complex c₀ to c₈ in `pattern` = Re Σ c_k e^(2πikt/yr), for its own orbit: (bins, 3, 9)."""
        return constellation.harmonics(self.moments, self.orbit)

    def pattern(self, times: ArrayLike, segment: float = 0.0, orbit: Any = None) -> Floats:
        """The PSD of A, that of E, and their cross-spectrum, over the yearly mean PSD: (times, bins, 3).

        Args:
            times: The middle of each segment, in seconds.
            segment: The length over which each is averaged, in seconds.
            orbit: An `Orbit`, or its fields.
        """
        middles = finite_array(times, "times", "s").reshape(-1)
        design = build(Orbit, orbit or self.orbit, "orbit")._design(
            middles, check_number(segment, "segment", 0, 1e10, "s")
        )
        return (design @ self.moments.T).swapaxes(1, 2)


def foreground_sky(
    params: Params | None = None, *, problem: Problem | None = None, foreground: ArrayLike | None = None
) -> ForegroundSky:
    """Predict the sky of the binaries that the threshold leaves.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the Milky Way's.
        foreground: Each bin's S in 1/Hz, which sets its threshold. The default is the mean at `params`.

    Example:
        >>> a, e, _ = foreground_sky().harmonics[28]
        >>> (abs(a + e)[:3] / 2).round(2).tolist()
        [1.0, 0.19, 0.55]
    """
    problem = problem or Problem("milky_way")
    point = one_point(problem, params)
    problem.population.check_at({name: value.reshape(1) for name, value in point.items()})
    return sky_at(UnresolvedPower(problem), point, foreground)


def sky_at(law: UnresolvedPower, point: Hyperparameters, foreground: ArrayLike | None) -> ForegroundSky:
    problem = law.problem
    unresolved = law(point)
    level = (
        unresolved.mean_foreground if foreground is None else finite_array(foreground, "foreground", "1/Hz")
    )
    if level.shape != (problem.grid.n_bins,) or level.min() < 0:
        raise InputError(f"foreground must be {problem.grid.n_bins} numbers, one per bin, and none negative")
    nodes = directions()
    power = unresolved.sums(level) / nodes.cartwheel_response + 1e-200 * nodes.solid_angles
    power /= power.sum(axis=1, keepdims=True) * nodes.solid_angles
    return ForegroundSky(
        problem.grid,
        level,
        nodes.longitude,
        nodes.latitude,
        nodes.solid_angles,
        power,
        unresolved.moments(level),
        problem.detector.orbit,
    )
