"""A product's density of binaries that are measured with errors: equation (M) of docs/measured.md."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from ...physics import waveform
from ...physics.uncertainties import CHIRP, INTERACTION, TILT, is_known
from ...runtime.arrays import Binaries, Floats, Points, Singles
from ...runtime.vector_math import LANES
from ..factors.chirp_laws import ChirpLaws, log_strain_squared
from . import kernel, likelihoods
from .lattice import STEP, onto_nodes
from .patches import patches
from .rays import Rays

if TYPE_CHECKING:
    from ..product import Product

_BROAD_DERIVATIVE = 0.5
"""In M☉^(5/3). With its error, it is the scale of an outlier's Cauchy law of ḟ."""
_STRAIN_DEPTH = 6.0
"""In ln h². No likelihood reaches further beneath the measured strain."""


class Marginal(NamedTuple):
    """Each binary's numerator, (binaries, nodes), on the lattice from the node `first`."""

    first: int
    masses: Singles


class UncertainDensity:
    """Its numerators are in units of an outlier's density, which is isotropic, with a Cauchy law of ḟ.

    Args:
        interacting: Whether the points hold the parameters `INTERACTION`.
        fineness: Divides the spacing of every node.
    """

    def __init__(self, product: "Product", binaries: Binaries, interacting: bool, fineness: int) -> None:
        self._product = product
        self._interacting = interacting
        self.has_sky = product.has_sky
        self._step = step = STEP / fineness
        frequency = binaries["frequency"]
        knots = product.sources.knots()
        self._sources = ChirpLaws(knots, frequency)
        self._first_chirp, self._to_chirps = onto_nodes(knots.chirps / step)
        self._rays = Rays(product, step, fineness)
        self._tilts = 0, np.ones(1)

        unit = np.exp(log_strain_squared(frequency) / 2)
        strain = binaries["strain"] / unit
        least = (2 * np.log(strain) - _STRAIN_DEPTH) / step
        strains = likelihoods.normal_windows(strain, binaries["strain_error"] / unit, least, np.inf, step)
        # Both sums get this factor, which keeps them within single precision.
        strains.values[:] *= np.repeat(strain, np.diff(strains.starts))
        powers = strains
        if product.inclined:
            first, last = likelihoods.tilt_nodes(step)
            self._tilts = first, likelihoods.tilt_law(math.nan, 0.0, first, last, step)
            centre, error = (np.where(is_known(binaries, TILT), binaries.get(n, 0), np.nan) for n in TILT)
            powers = likelihoods.before_tilt(strains, centre, error, step)

        has_derivative = is_known(binaries, CHIRP)
        unit = waveform.unit_derivative(frequency)
        value, error = (np.where(has_derivative, binaries.get(name, 0) / unit, 0) for name in CHIRP)
        scale = np.hypot(error, _BROAD_DERIVATIVE)
        self._over_outlier = np.where(has_derivative, np.pi * (scale + value**2 / scale), 1)
        end = self._first_chirp + self._to_chirps.shape[1]
        chirps = likelihoods.normal_windows(value, error, self._first_chirp + 1, end - 3, step)
        is_bounded = has_derivative[:, None] & (not interacting)
        ranges = np.where(
            is_bounded, np.column_stack([chirps.first, chirps.last + 1]), [self._first_chirp, end]
        )

        self._first_nearness = int((powers.first - ranges[:, 1]).min()) + 1
        self._n_nearness = int((powers.last - ranges[:, 0]).max()) + 1 - self._first_nearness + LANES
        self._data = kernel.Data(
            strains,
            powers,
            chirps,
            patches(binaries, self._rays),
            ranges,
            np.column_stack([value, np.where(has_derivative, error, -1)])
            .clip(-1e15, 1e15)
            .astype(np.float32),
            np.ascontiguousarray(self._sources.shapes.T),
            np.ascontiguousarray(self._sources.weights.T, np.float32),
        )

    def __call__(self, point: Points, normalised: bool) -> Floats:
        """The numerators and the denominators at one point, (2, binaries).

        If `normalised` they are per binary of the galaxy. Otherwise only their ratios have a meaning.
        """
        laws, rates = self._laws(point, normalised)
        sums = np.empty((2, len(self._over_outlier)))
        kernel.integrate(self._data, laws, kernel.Scratch.of(laws), sums)
        sums[0] *= self._over_outlier
        return sums.clip(0) * rates

    def marginals(self, point: Points, normalised: bool) -> tuple[Marginal, Marginal, Floats, Floats]:
        """The numerators by c, by v, and of interacting binaries; and a factor that all three lack."""
        laws, rates = self._laws(point, normalised)
        size = len(self._over_outlier)
        by_chirp = np.zeros((size, self._to_chirps.shape[1]), np.float32)
        by_nearness = np.zeros((size, self._n_nearness), np.float32)
        interacting = np.zeros(size)
        kernel.marginals(self._data, laws, kernel.Scratch.of(laws), by_chirp, by_nearness, interacting)
        on_lattice = Marginal(self._first_chirp, by_chirp), Marginal(self._first_nearness, by_nearness)
        return *on_lattice, interacting, rates * self._over_outlier

    def _laws(self, point: Points, normalised: bool) -> tuple[kernel.Laws, Floats]:
        (shapes,), log_rates = self._sources.evaluate(point)
        chirps = (shapes * (shapes > 1e-14)) @ self._to_chirps
        rays, whole_sky = self._rays.evaluate(point, self._first_nearness, self._n_nearness)
        first_tilt, tilts = self._tilts
        strains = chirps @ linalg.convolution_matrix(np.convolve(whole_sky, tilts), chirps.shape[1]).T
        nodes = self._first_chirp + np.arange(chirps.shape[1])
        interaction = [point[name][0] if self._interacting else 0 for name in INTERACTION]
        laws = kernel.Laws(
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
