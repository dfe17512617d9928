"""The conditional term of binaries that are measured with errors: equation (O) of docs/measured.md.

A product's density of binaries that are measured with errors: equation (M) of docs/measured.md.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import ABS_COS_INCLINATION, FDOT, INTERACTION, SAMPLES, is_known
from gbflow.simulator.populations.chirp_masses import ChirpMassDistributions, log_strain_squared
from gbflow.simulator.populations.component import Component
from gbflow.simulator.populations.interpolation import STEP, onto_nodes
from gbflow.simulator.populations.parameters import probe_quantiles
from gbflow.simulator.populations.sky_grid import Rays
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, Singles, flatten, select
from gbflow.simulator.runtime.compiled import LANES
from gbflow.simulator.runtime.jobs import run_ranges
from gbflow.simulator.samplers.draws import Draws

from ..observation import Observation
from . import error_weights, with_errors_kernel
from .error_weights import patches
from .resolved import Term, differences, unused_parameters

_BROAD_DERIVATIVE = 0.5
"""In M☉^(5/3). With its error, it is the scale of an outlier's Cauchy law of ḟ."""
_STRAIN_DEPTH = 6.0
"""In ln h². No likelihood reaches further beneath the measured strain."""


class Marginal(NamedTuple):
    """Each binary's numerator, (binaries, nodes), on the lattice from the node `first`."""

    first: int
    masses: Singles


class DensityWithErrors:
    """Its numerators are in units of an outlier's density, which is isotropic, with a Cauchy law of ḟ.

    Args:
        interacting: Whether the points hold the parameters `INTERACTION`.
        fineness: Divides the spacing of every node.
    """

    def __init__(self, product: Component, binaries: Binaries, interacting: bool, fineness: int) -> None:
        self._product = product
        self._interacting = interacting
        self.has_sky = product.has_sky
        self._step = step = STEP / fineness
        frequency = binaries["frequency"]
        knots = product.sources.knots()
        self._sources = ChirpMassDistributions(knots, frequency)
        self._first_chirp, self._to_chirps = onto_nodes(knots.chirps / step)
        self._rays = Rays(product, step, fineness)
        self._tilts = 0, np.ones(1)

        unit = np.exp(log_strain_squared(frequency) / 2)
        strain = binaries["strain"] / unit
        least = (2 * np.log(strain) - _STRAIN_DEPTH) / step
        strains = error_weights.normal_windows(strain, binaries["strain_error"] / unit, least, np.inf, step)
        # Both sums get this factor, which keeps them within single precision.
        strains.values[:] *= np.repeat(strain, np.diff(strains.starts))
        powers = strains
        if product.inclined:
            first, last = error_weights.tilt_nodes(step)
            self._tilts = first, error_weights.tilt_law(math.nan, 0.0, first, last, step)
            centre, error = (
                np.where(is_known(binaries, ABS_COS_INCLINATION), binaries.get(n, 0), np.nan)
                for n in ABS_COS_INCLINATION
            )
            powers = error_weights.before_tilt(strains, centre, error, step)

        has_derivative = is_known(binaries, FDOT)
        unit = waveform.unit_derivative(frequency)
        value, error = (np.where(has_derivative, binaries.get(name, 0) / unit, 0) for name in FDOT)
        scale = np.hypot(error, _BROAD_DERIVATIVE)
        self._over_outlier = np.where(has_derivative, np.pi * (scale + value**2 / scale), 1)
        end = self._first_chirp + self._to_chirps.shape[1]
        chirps = error_weights.normal_windows(value, error, self._first_chirp + 1, end - 3, step)
        is_bounded = has_derivative[:, None] & (not interacting)
        ranges = np.where(
            is_bounded, np.column_stack([chirps.first, chirps.last + 1]), [self._first_chirp, end]
        )

        self._first_nearness = int((powers.first - ranges[:, 1]).min()) + 1
        self._n_nearness = int((powers.last - ranges[:, 0]).max()) + 1 - self._first_nearness + LANES
        # Most binaries lie far from a satellite, and for those only its denominator needs computing.
        is_elsewhere = error_weights.lies_beyond(binaries, self._rays)
        ranges[is_elsewhere, 1] = ranges[is_elsewhere, 0]
        self._parameters = [p.name for factor in (product.sources, product.space) for p in factor.parameters]
        self._parameters += INTERACTION * interacting
        self._last: tuple[Any, Floats] = None, np.empty(0)
        self._data = with_errors_kernel.Data(
            strains,
            powers,
            chirps,
            patches(binaries, self._rays, is_elsewhere),
            ranges,
            np.column_stack([value, np.where(has_derivative, error, -1)])
            .clip(-1e15, 1e15)
            .astype(np.float32),
            np.ascontiguousarray(self._sources.shapes.T),
            np.ascontiguousarray(self._sources.weights.T, np.float32),
        )

    def __call__(self, point: Hyperparameters, normalised: bool) -> Floats:
        """The numerators and the denominators at one point, (2, binaries).

        If `normalised` they are per binary of the galaxy. Otherwise only their ratios have a meaning.
        """
        # A satellite's shape is often fixed, and only its size changes from one call to the next.
        key = normalised, *(point[name].item() for name in self._parameters)
        if (last := self._last)[0] == key:
            return last[1]
        laws, rates = self._laws(point, normalised)
        sums = np.empty((2, len(self._over_outlier)))
        with_errors_kernel.integrate(self._data, laws, with_errors_kernel.Scratch.of(laws), sums)
        sums[0] *= self._over_outlier
        sums = sums.clip(0) * rates
        self._last = key, sums
        return sums

    def marginals(
        self, point: Hyperparameters, normalised: bool
    ) -> tuple[Marginal, Marginal, Floats, Floats]:
        """The numerators by c, by v, and of interacting binaries; and a factor that all three lack."""
        laws, rates = self._laws(point, normalised)
        size = len(self._over_outlier)
        by_chirp = np.zeros((size, self._to_chirps.shape[1]), np.float32)
        by_nearness = np.zeros((size, self._n_nearness), np.float32)
        interacting = np.zeros(size)
        with_errors_kernel.marginals(
            self._data, laws, with_errors_kernel.Scratch.of(laws), by_chirp, by_nearness, interacting
        )
        on_lattice = Marginal(self._first_chirp, by_chirp), Marginal(self._first_nearness, by_nearness)
        return *on_lattice, interacting, rates * self._over_outlier

    def _laws(self, point: Hyperparameters, normalised: bool) -> tuple[with_errors_kernel.Laws, Floats]:
        (shapes,), log_rates = self._sources.evaluate(point)
        chirps = (shapes * (shapes > 1e-14)) @ self._to_chirps
        rays, whole_sky = self._rays.evaluate(point, self._first_nearness, self._n_nearness)
        first_tilt, tilts = self._tilts
        strains = chirps @ linalg.convolution_matrix(np.convolve(whole_sky, tilts), chirps.shape[1]).T
        nodes = self._first_chirp + np.arange(chirps.shape[1])
        interaction = [point[name][0] if self._interacting else 0 for name in INTERACTION]
        laws = with_errors_kernel.Laws(
            chirps.astype(np.float32),
            self._first_chirp,
            strains.astype(np.float32),
            self._first_chirp + self._rays.first + first_tilt,
            rays,
            self._rays.window(whole_sky, self._first_nearness, self._n_nearness),
            self._first_nearness,
            np.exp(nodes * self._step / 2).astype(np.float32),
            np.array(interaction, np.float32),
        )
        if not normalised:
            return laws, self._sources.inside * 1.0
        return laws, self._sources.rates(log_rates - self._product.sources.log_norm(point)[:, None])[0]


MOST_FINENESS = 3
MOST_OUTLIERS = 0.02
_ROUGH_SIZE = 3000
_STEP = 1e-4
"""Of a difference, as a share of the prior's width. The sums are in single precision."""
_POINT_COST = 1_000_000
"""For `run_ranges`. It makes each point a range of its own."""


class TermWithErrors(Term):
    """Σ ln [(1 - ε) R + ε], where R is a binary's odds against being an outlier, and ε their likeliest share.

    Args:
        binaries: Their `strain_error` is that of their likelihood.
        weight: Of each binary.
    """

    is_costly = True

    def __init__(
        self, problem: Problem, binaries: Binaries, fineness: int, threads: int, weight: float = 1.0
    ) -> None:
        self.problem = problem
        self.binaries = binaries
        self.fineness = fineness
        self._threads = threads
        self._weight = weight
        population: Any = problem.population
        self._densities = [
            DensityWithErrors(model, binaries, problem.is_interacting, fineness)
            for model in population.components.values()
        ]
        self.is_mixed = len(self._densities) > 1
        self.unused = unused_parameters(problem) - set(INTERACTION)

    @classmethod
    def of(cls, observation: Observation, fineness: int, threads: int) -> "TermWithErrors":
        """A table's strain is off by `snr_scatter` times its error. Samples show their own spread."""
        binaries = observation.resolved
        low, high = observation.problem.limits("snr_scatter")
        is_sampled = is_known(binaries, SAMPLES)
        if low < high and not is_sampled.all():
            message = (
                f"snr_scatter is free in the counts, but the strains' errors take it as {(low + high) / 2:g}"
            )
            warnings.warn(message, stacklevel=2)
        scatter = np.where(is_sampled, 1, (low + high) / 2)
        binaries = binaries | {"strain_error": binaries["strain_error"] * scatter}
        return cls(observation.problem, binaries, fineness, threads)

    def twin(self, binaries: Binaries, fineness: int) -> "TermWithErrors":
        return TermWithErrors(self.problem, binaries, fineness, self._threads)

    def coarse(self) -> Term:
        stride = len(self.binaries["frequency"]) // _ROUGH_SIZE
        if stride < 3:
            return self
        few = select(self.binaries, np.argsort(self.binaries["frequency"])[stride // 2 :: stride])
        return TermWithErrors(self.problem, few, 1, self._threads, stride)

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        term = np.empty(len(points["n_binaries"]))

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                odds = self.odds(select(points, [row]))
                share = outlier_share(odds)
                term[row] = np.log((1 - share) * odds + share).sum() + np.log(share * (1 - share))

        run_ranges(work, np.full(len(term), _POINT_COST), self._threads)
        return self._weight * term

    def gradient(self, points: Hyperparameters) -> Floats:
        return differences(self, self.problem, points, _STEP)

    def parts(self, point: Hyperparameters) -> Iterator[tuple[DensityWithErrors, Hyperparameters, Any]]:
        """Each population's density, with its own parameters and its relative size."""
        each = self.problem.population.each(point)
        shared = {name: point[name] for name in INTERACTION if name in point}
        for density, (_, own, size) in zip(self._densities, each, strict=True):
            yield density, own | shared, size

    def odds(self, point: Hyperparameters) -> Floats:
        """R of each binary, at one point."""
        above, below = np.sum([size * own(at, self.is_mixed) for own, at, size in self.parts(point)], axis=0)
        return above / np.where(below > 0, below, np.inf)

    def ruled_out(self) -> Any:
        """Which binaries are more likely outliers than real, even where across the priors they fit best."""
        quantiles = probe_quantiles(len(self.problem.priors))
        points = self.problem.from_quantiles(np.vstack([quantiles, np.full(quantiles.shape[1], 0.5)]))
        points = {name: np.broadcast_to(values, len(quantiles) + 1) for name, values in points.items()}
        odds = np.max([self.odds(select(points, [row])) for row in range(len(quantiles) + 1)], axis=0)
        share = outlier_share(odds)
        return (1 - share) * odds < share

    def misfits(self, point: Hyperparameters) -> list[str]:
        odds = self.odds(flatten(point))
        share = outlier_share(odds)
        # The prior alone gives a share of about one binary.
        if share * len(odds) < MOST_OUTLIERS * len(odds) + 5:
            return []
        hint = (
            "" if self.problem.is_interacting else ", or give --problem.parameters.interacting_fraction=free"
        )
        return [
            f"{share:.1%} of the binaries are outliers, whose ḟ or sky the population cannot explain; "
            f"look at those that the report lists{hint}"
        ]


def outlier_share(odds: Floats) -> float:
    """The ε that maximises ε (1 - ε) Π [(1 - ε) R + ε]. That prior keeps it smooth in Λ, and off 0."""
    low, high = 0.0, 1.0
    share = (1 + int(np.count_nonzero(odds < 1e-3))) / (len(odds) + 2)
    gaps = 1 - odds
    for _ in range(60):
        slopes = gaps / (odds + share * gaps)
        rise = slopes.sum() + 1 / share - 1 / (1 - share)
        low, high = (share, high) if rise > 0 else (low, share)
        step = rise / (slopes @ slopes + share**-2 + (1 - share) ** -2)
        if abs(step) < 1e-4 * share * (1 - share):
            break
        share = share + step if low < share + step < high else (low + high) / 2
    return float(share + step)
