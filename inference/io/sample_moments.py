"""Running moments of each source's samples, and the likelihoods that match them."""

import math
from typing import Any

import numpy as np
from scipy import special

from gbflow.simulator.detectors.errors import ABS_COS_INCLINATION, ELLIPSE, FDOT, POSITION, SAMPLES, SIGNAL
from gbflow.simulator.physics import sky
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints
from gbflow.simulator.selection.kernels import kernel

COLUMNS = "frequency", "strain", FDOT[0], "cos_inclination", *sky.SKY, "snr", "confidence"
_FREQUENCY, _STRAIN, _DERIVATIVE, _TILT, _X, _Y, _Z, _SNR, _CONFIDENCE = range(_WIDTH := 9)
_MOST_DISTINCT = 24
_STATE = np.dtype(
    [(name, float) for name in ("count", "log_unit", "weight", "weight_squared", "z_cubed", "z_fourth")]
    + [(name, float, _WIDTH) for name in ("origin", "sums", "squares", "least", "most")]
    + [("products", float, 3), ("gaps", float, 2), ("n_distinct", int), ("marks", float, _MOST_DISTINCT)]
)
"""Sums are about a source's first sample, which keeps their digits.

`products` are of xy, yz and zx. `gaps` counts the samples with no ḟ, and those with no position.
`marks` stand for the first distinct samples, and show a chain that is stuck.
"""
_FLAT = 14.0
"""The χ² of two or three moments beneath which samples are taken to carry no information."""
_EDGE = 12.0
"""Samples end at a prior's edge if a normal law would put so many beyond their end."""
_FAR = 15.0
"""In σ: as good as no edge."""
_PLACES, _WEIGHTS = special.roots_legendre(96)
_TWO_MODES = 1.4
"""Of the kurtosis less the squared skewness. It is 1 for two points, and 1.8 for a uniform law."""


class Moments:
    """Its memory grows with the sources, and not with their samples."""

    def __init__(self) -> None:
        self._state = np.zeros(1024, _STATE)

    def add(self, sources: Ints, samples: Binaries, log_weights: Floats) -> None:
        """`sources` numbers the source of each sample, from 0."""
        if (needed := sources.max() + 1) > len(self._state):
            self._state = np.append(self._state, np.zeros(needed, _STATE))
        missing = np.full(len(sources), np.nan)
        _add(self._state, sources, np.array([samples.get(name, missing) for name in COLUMNS]), log_weights)

    def counts(self, size: int, field: str = "count") -> Floats:
        return np.pad(self._state[field], (0, size))[:size]

    def summary(self, rows: Ints) -> Binaries:
        """Their values with errors, and `snr`, `confidence`, `frequency_spread`, `is_split`, `has_gaps`."""
        state = self._state[rows]
        weight = state["weight"][:, None]
        offset = state["sums"] / weight
        mean = state["origin"] + offset
        variance = (state["squares"] / weight - offset**2).clip(0)
        size = state["weight"] ** 2 / state["weight_squared"]
        size = np.where(state["n_distinct"] < _MOST_DISTINCT, np.minimum(size, state["n_distinct"]), size)
        # The variance of a new sample about the mean of these.
        widening = (size + 1) / np.maximum(size - 1, 1)

        def normal(column: int, bounds: tuple[float, float] | None = None) -> tuple[Floats, Floats]:
            low, high = bounds or (state["least"][:, column], state["most"][:, column])
            return normal_likelihood(
                mean[:, column], variance[:, column] * widening, size, low, high, bool(bounds)
            )

        # A likelihood of the strain that its samples cannot place is at least as wide as they are.
        strain, error = normal(_STRAIN)
        is_placed = strain > error
        strain = np.where(is_placed, strain, mean[:, _STRAIN])
        error = np.where(is_placed, error, np.sqrt(variance[:, _STRAIN] * widening))
        columns = mean[:, _FREQUENCY], strain, error, *normal(_DERIVATIVE), *normal(_TILT, (0.0, 1.0)), size
        table = dict(zip((*SIGNAL, *FDOT, *ABS_COS_INCLINATION, *SAMPLES), columns, strict=True))

        spatial = slice(_X, _Z + 1)
        covariance = variance[:, spatial, None] * np.eye(3)
        first = np.arange(3)
        second = (first + 1) % 3
        covariance[:, first, second] = covariance[:, second, first] = (
            state["products"] / weight - offset[:, _X + first] * offset[:, _X + second]
        )
        notes: dict[str, Any] = {
            "snr": mean[:, _SNR],
            "confidence": mean[:, _CONFIDENCE],
            "frequency_spread": np.sqrt(variance[:, _FREQUENCY]),
            "is_split": _has_two_modes(state, offset[:, _Z], variance[:, _Z]) & (size > 50),
            "has_gaps": ((state["gaps"] > 0) & (state["gaps"] < state["count"][:, None])).any(axis=1),
        }
        return table | _ellipses(mean[:, spatial], covariance, size, widening) | notes


def _has_two_modes(state: np.ndarray, mean: Floats, variance: Floats) -> np.ndarray:
    """In sin β, whose `mean` is about the origin."""
    cubes, fourths = state["z_cubed"] / state["weight"], state["z_fourth"] / state["weight"]
    third = cubes - 3 * mean * variance - mean**3
    fourth = fourths - 4 * mean * cubes + 6 * mean**2 * variance + 3 * mean**4
    return (fourth * variance - third**2 < _TWO_MODES * variance**3) & (variance > 1e-6)


@kernel
def _add(state: np.ndarray, sources: Ints, columns: Floats, log_weights: Floats) -> None:
    values = np.empty(_WIDTH)
    for i in range(len(sources)):
        frequency, strain, derivative, cosine, longitude, latitude, snr, confidence = columns[:, i]
        across = math.cos(latitude)
        values[_FREQUENCY], values[_STRAIN], values[_DERIVATIVE] = frequency, strain, derivative
        values[_TILT], values[_SNR], values[_CONFIDENCE] = abs(cosine), snr, confidence
        values[_X], values[_Y] = across * math.cos(longitude), across * math.sin(longitude)
        values[_Z] = math.sin(latitude)
        own = state[sources[i]]
        if not own.count:
            own.log_unit = log_weights[i]
            for k in range(_WIDTH):
                own.origin[k] = own.least[k] = own.most[k] = values[k]
        if log_weights[i] > own.log_unit + 30:  # so that no weight overflows
            _rescale(own, math.exp(own.log_unit - log_weights[i]))
            own.log_unit = log_weights[i]
        weight = math.exp(log_weights[i] - own.log_unit)
        own.gaps[0] += math.isnan(derivative)
        own.gaps[1] += math.isnan(values[_X])
        own.count += 1
        if own.n_distinct < _MOST_DISTINCT:
            mark = np.nansum(
                np.array([1e3 * frequency, math.log(strain), 1e15 * derivative, cosine, latitude])
            )
            if not (own.marks[: own.n_distinct] == mark).any():
                own.marks[own.n_distinct] = mark
                own.n_distinct += 1
        own.weight += weight
        own.weight_squared += weight * weight
        for k in range(_WIDTH):
            own.least[k] = min(own.least[k], values[k])
            own.most[k] = max(own.most[k], values[k])
            values[k] -= own.origin[k]
            own.sums[k] += weight * values[k]
            own.squares[k] += weight * values[k] ** 2
        for k in range(3):
            own.products[k] += weight * values[_X + k] * values[_X + (k + 1) % 3]
        own.z_cubed += weight * values[_Z] ** 3
        own.z_fourth += weight * values[_Z] ** 4


@kernel
def _rescale(own: Any, factor: float) -> None:
    own.weight *= factor
    own.weight_squared *= factor**2
    own.z_cubed *= factor
    own.z_fourth *= factor
    for k in range(_WIDTH):
        own.sums[k] *= factor
        own.squares[k] *= factor
    for k in range(3):
        own.products[k] *= factor


def normal_likelihood(
    mean: Floats, variance: Floats, size: Floats, low: Floats | float, high: Floats | float, are_edges: bool
) -> tuple[Floats, Floats]:
    """The centre and width of the normal law that has these moments once cut at a prior's edges.

    `low` and `high` are those edges or, unless `are_edges`, the samples' ends. NaN where samples are flat.
    """
    width = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.array([mean - low, high - mean]) / width
    is_edge = (gaps < 5) & (are_edges | (size * special.ndtr(-gaps) > _EDGE))
    rows = np.flatnonzero(is_edge.any(axis=0))
    below, above = np.where(is_edge | are_edges, gaps.clip(0, _FAR), _FAR)[:, rows]
    # On [-1, 1], a uniform law's Legendre moments are 0, with variances of 1/3 and 1/5.
    middle = (below - above) / (below + above)
    square = middle**2 + (2 / (below + above)) ** 2
    is_flat = size[rows] * (3 * middle**2 + 5 * (1.5 * square - 0.5) ** 2) < _FLAT
    slope, curvature = _exponents(below, above)
    centre = mean.copy()
    centre[rows] += np.where(is_flat, np.nan, width[rows] * slope / curvature)
    width[rows] /= np.sqrt(curvature)
    return centre, np.where(np.isnan(centre), np.nan, width)


@kernel
def _exponents(below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The a and b > 0 of the law ∝ exp(a x - b x² / 2) on [-below, above] with mean 0 and variance 1.

    If no such law is so wide, b is at its least, and only the mean holds.
    """
    slopes = np.zeros(len(below))
    curvatures = np.ones(len(below))
    for i in range(len(below)):
        x = (above[i] - below[i]) / 2 + (above[i] + below[i]) / 2 * _PLACES
        y = -(x**2) / 2
        least = 0.1 / (above[i] + below[i]) ** 2
        a, b = 0.0, 0.5
        for _ in range(40):
            chances = _WEIGHTS * np.exp(a * x + b * y - (a * x + b * y).max())
            chances /= chances.sum()
            mean_x, mean_y = (chances * x).sum(), (chances * y).sum()
            xx = (chances * x * x).sum() - mean_x**2
            xy = (chances * x * y).sum() - mean_x * mean_y
            yy = (chances * y * y).sum() - mean_y**2
            wanted = (xx * (-0.5 - mean_y) + xy * mean_x) / (xx * yy - xy**2)
            change = max(wanted, (least - b) * 0.8)
            shift = (-mean_x - xy * change) / xx
            a += min(max(shift, -1.0), 1.0)
            b += change
            if abs(shift) + abs(change) < 1e-6:
                break
        slopes[i], curvatures[i] = a, b
    return slopes, curvatures


def _ellipses(mean: Floats, covariance: Floats, size: Floats, widening: Floats) -> Binaries:
    """From the mean and covariance of unit vectors. Their size is that of a von Mises–Fisher law."""
    length = np.linalg.norm(mean, axis=1)
    length = np.where(3 * size * length**2 > _FLAT, length, np.nan)
    position = sky.angles(mean.T / length)
    axes = sky.local_axes(*position.values())[1:]
    (east, both), (_, north) = np.einsum("ain,nik,bkn->abn", axes, covariance, axes)
    variance = np.trace(covariance, axis1=1, axis2=2) / (length * (3 - length**2)) * widening
    stretch = (np.hypot(east - north, 2 * both) / (east + north + 1e-300)).clip(0, 1)
    errors = np.sqrt(variance * (1 + np.outer([1, -1], stretch))).clip(0, 3)
    angle = np.arctan2(2 * both, east - north) / 2
    return position | dict(zip((POSITION[2], *ELLIPSE), (*errors, angle), strict=True))
