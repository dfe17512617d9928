"""Each binary's likelihood of its sky position, as weights on a rectangle of rays.

Each binary's likelihood of its strain, its ḟ and its inclination, as weights on the lattice.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import special

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import ELLIPSE, POSITION, is_known
from gbflow.simulator.physics import sky
from gbflow.simulator.populations.interpolation import Windows, around, cubic, deposit
from gbflow.simulator.populations.sky_grid import Axis, Rays
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, Singles, select
from gbflow.simulator.runtime.compiled import CACHE
from gbflow.simulator.selection.kernels import kernel

REACH = 5.0
"""In σ. A normal likelihood is 0 beyond."""
_NORMAL = np.linspace(-REACH, REACH, 25)
_TILTS, _OF_TILTS = special.roots_sh_legendre(48)
_LEAST_TILT_GAIN = math.log(1 / waveform.STRAIN_PER_AMPLITUDE**2)
_TILT_GAIN_RANGE = math.log(8)


def normal_windows(value: Floats, error: Floats, least: Floats | float, most: float, step: float) -> Windows:
    """N(value | e^(x/2), error), for x between the nodes `least` and `most`. An error may be 0."""
    with np.errstate(divide="ignore"):
        low, high = (2 * np.log((value + side * REACH * error).clip(0)) / step for side in (-1, 1))
    windows = Windows.empty(*around(low.clip(least, most), high.clip(least, most)))
    _fill_normal(windows, value, error, step)
    return windows


@kernel
def _fill_normal(windows: Windows, value: Floats, error: Floats, step: float) -> None:
    chances = np.exp(-0.5 * _NORMAL**2)
    chances /= chances.sum()
    for i in range(len(value)):
        row = windows.values[windows.starts[i] : windows.starts[i + 1]]
        first = windows.first[i]
        if 2 * error[i] > max(step * value[i], 0):  # it is broader than the lattice, so its values serve
            for k in range(len(row)):
                pull = (math.exp((first + k) * step / 2) - value[i]) / error[i]
                row[k] = math.exp(-0.5 * min(pull**2, 60.0)) / (math.sqrt(2 * math.pi) * error[i])
            continue
        for k in range(len(_NORMAL) if value[i] > 0 else 0):
            truth = value[i] + error[i] * _NORMAL[k]
            place = 2 * math.log(truth) / step - first
            if 0 <= place <= len(row) - 1:
                deposit(row, place, chances[k] * 2 / (truth * step))


def tilt_nodes(step: float) -> tuple[int, int]:
    """The first and last node of ln(h² / ⟨h²⟩), which the inclination sets."""
    first, last = around(_LEAST_TILT_GAIN / step, (_LEAST_TILT_GAIN + _TILT_GAIN_RANGE) / step)
    return int(first), int(last)


@kernel
def tilt_law(centre: float, error: float, first: int, last: int, step: float) -> Floats:
    """Its shares on those nodes, for a normal likelihood of |cos ι|, or for none if the centre is NaN."""
    low, high = 0.0, 1.0
    if not math.isnan(centre):
        reach = math.hypot(min(max(centre, 0.0), 1.0) - centre, REACH * error)
        low, high = max(centre - reach, 0.0), min(centre + reach, 1.0)
    cosines = low + (high - low) * _TILTS
    logs = (
        np.zeros(len(cosines)) if math.isnan(centre) else -0.5 * ((cosines - centre) / (error + 1e-12)) ** 2
    )
    weights = _OF_TILTS * np.exp(logs - logs.max())
    law = np.zeros(last - first + 1)
    for k in range(len(cosines)):
        square = cosines[k] ** 2
        gain = _LEAST_TILT_GAIN + math.log((1 + square) ** 2 + 4 * square)
        deposit(law, gain / step - first, weights[k])
    return law / law.sum()


def before_tilt(strains: Windows, centre: Floats, error: Floats, step: float) -> Windows:
    """From the likelihood of ln h² to that of its mean over inclination."""
    first, last = tilt_nodes(step)
    windows = Windows.empty(strains.first - last, strains.last - first)
    _fill_before_tilt(windows, strains, centre, error, first, last, step)
    return windows


@kernel
def _fill_before_tilt(
    windows: Windows, strains: Windows, centre: Floats, error: Floats, first: int, last: int, step: float
) -> None:
    uniform = tilt_law(math.nan, 0.0, first, last, step)
    for i in range(len(centre)):
        law = uniform if math.isnan(centre[i]) else tilt_law(centre[i], error[i], first, last, step)
        row = windows.values[windows.starts[i] : windows.starts[i + 1]]
        for k, weight in enumerate(strains.values[strains.starts[i] : strains.starts[i + 1]]):
            for j in range(len(law)):
                row[k + len(law) - 1 - j] += weight * law[j]


_REACH = 4.5
_LEAST_ERROR = 1e-6
_MOST_STEPS = 400
"""Along one axis, beyond one for each node. Only a needle of an ellipse would want more."""
_GAUSS = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)


class Patches(NamedTuple):
    """Weights that average to 1 over the sky. A binary with no position has none.

    Attributes:
        corners, shapes: The first node and the number of nodes, in latitude and in longitude: (binaries, 2).
            Longitudes wrap around.
    """

    corners: Ints
    shapes: Ints
    starts: Ints
    weights: Singles


def lies_beyond(binaries: Binaries, rays: Rays) -> NDArray[np.bool_]:
    """Which binaries cannot belong to a satellite, because their error regions miss it."""
    is_beyond = is_known(binaries, POSITION)
    if not is_beyond.any():
        return is_beyond
    longitude, latitude, error = (binaries[name] for name in POSITION)
    angle = np.arccos((rays.to_ecliptic[:, 0] @ sky.unit_vectors(longitude, latitude)).clip(-1, 1))
    error = np.fmax(error, binaries.get(ELLIPSE[0], 0))
    return is_beyond & (angle > rays.angular_reach() + 2 * np.arcsin((_REACH * error / 2).clip(0, 1)))


def patches(binaries: Binaries, rays: Rays, is_left_out: NDArray[np.bool_]) -> Patches:
    corners = np.zeros((len(binaries["frequency"]), 2), np.int64)
    shapes = np.zeros_like(corners)
    rows = np.flatnonzero(is_known(binaries, POSITION) & rays.has_sky & ~is_left_out)
    if not len(rows):
        return Patches(corners, shapes, np.zeros(len(corners) + 1, np.int64), np.empty(0, np.float32))
    frames, errors = _ellipses(select(binaries, rows), rays.to_ecliptic)
    limits, smoothness = _limits(frames, errors)

    first, last = around(*rays.latitudes.place(limits[:, 0].T))
    corners[rows, 0] = first.clip(0, rays.latitudes.size - 4)
    shapes[rows, 0] = last.clip(3, rays.latitudes.size - 1) + 1 - corners[rows, 0]
    turns = np.rint(limits[:, 1].T / (2 * np.pi))
    first, last = around(
        *rays.longitudes.place(limits[:, 1].T - 2 * np.pi * turns) + rays.longitudes.size * turns
    )
    corners[rows, 1] = first
    shapes[rows, 1] = np.minimum(last + 1 - first, rays.longitudes.size)
    starts = np.append(0, shapes.prod(axis=1).cumsum())
    found = Patches(corners, shapes, starts, np.zeros(starts[-1], np.float32))
    frames[:, 1:] /= errors[..., None]
    _fill(found, rows, frames, limits, smoothness, rays.latitudes, rays.longitudes)
    return found


def _ellipses(binaries: Binaries, to_ecliptic: Floats) -> tuple[Floats, Floats]:
    """The centre and the two axes as unit vectors of the grid, (binaries, 3, 3), and the error along each."""
    centre, east, north = sky.local_axes(*(binaries[name] for name in sky.SKY))
    major = binaries["sky_error"]
    is_ellipse = is_known(binaries, ELLIPSE)
    minor = np.where(is_ellipse, binaries.get(ELLIPSE[0], 0), major)
    angle = np.where(is_ellipse, binaries.get(ELLIPSE[1], 0), 0)
    axes = centre, np.cos(angle) * east + np.sin(angle) * north, np.cos(angle) * north - np.sin(angle) * east
    frames = np.einsum("akn,ki->nai", np.array(axes), to_ecliptic)
    return np.ascontiguousarray(frames), np.column_stack([major, minor]).clip(_LEAST_ERROR)


def _limits(frames: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """In latitude and longitude: the range to cover, (binaries, 2, 2), and the likelihood's finest scale."""
    longitude, latitude = sky.angles(frames[:, 0].T).values()
    longitude = (longitude + np.pi) % (2 * np.pi) - np.pi
    _, east, north = sky.local_axes(longitude, latitude)
    along = np.einsum("nak,dkn->dna", frames[:, 1:], np.array([north, east]))
    widths = _REACH * np.sqrt(((along * errors) ** 2).sum(axis=-1))
    smoothness = ((along / errors) ** 2).sum(axis=-1) ** -0.5

    # Near a pole, or for a wide patch, east and north turn within it. So cover the cap that holds it.
    cap = 2 * np.arcsin((_REACH * errors.max(axis=1) / 2).clip(0, 1))
    room = np.pi / 2 - np.abs(latitude)
    is_flat = cap < room / 4
    half_height = np.where(is_flat, widths[0], cap)
    half_width = np.where(
        is_flat, widths[1] / np.cos(latitude), np.arcsin((np.sin(cap) / np.sin(room + 1e-12)).clip(0, 1))
    )
    half_width = np.where(cap < room, half_width, np.pi)
    smoothness = np.where(is_flat, smoothness, errors.min(axis=1))
    smoothness[1] /= np.cos((np.abs(latitude) - half_height).clip(0))
    limits = [
        (latitude + np.outer([-1, 1], half_height)).clip(-np.pi / 2, np.pi / 2),
        longitude + np.outer([-1, 1], half_width),
    ]
    return np.ascontiguousarray(np.transpose(limits, (2, 0, 1))), np.ascontiguousarray(smoothness.T)


@kernel
def _march(axis: Axis, low: float, high: float, smoothness: float, out: Floats) -> int:
    """Two Gauss nodes in each step, with no step wider than the rays' spacing or the likelihood.

    `out` gets each node's angle, its place among the rays, and its width in rays and in radians.
    Returns their number.
    """
    count = 0
    longest = max(1.3 * smoothness, (high - low) / _MOST_STEPS)
    while low < high and count + 2 <= out.shape[1]:
        spacing = 1 / _density(axis, low)
        step = min(spacing, longest)
        is_last = low + step >= high
        step = high - low if is_last else step
        for share in _GAUSS:
            angle = low + share * step
            turns = np.rint(angle / (2 * math.pi))
            own = angle - 2 * math.pi * turns
            place = axis.scale * (math.asinh(own / axis.core) + own / axis.arm) + (axis.size - 1) / 2
            out[0, count] = angle
            out[1, count] = place + axis.size * turns
            out[2, count] = step / 2 * _density(axis, angle)
            out[3, count] = step / 2
            count += 1
        low = high if is_last else low + step
    return count


@kernel
def _density(axis: Axis, angle: float) -> float:
    own = angle - 2 * math.pi * np.rint(angle / (2 * math.pi))
    return axis.scale * (1 / math.sqrt(own**2 + axis.core**2) + 1 / axis.arm)


@numba.njit(cache=CACHE, nogil=True, error_model="numpy", fastmath={"contract"})
def _fill(
    found: Patches,
    rows: Ints,
    frames: Floats,
    limits: Floats,
    smoothness: Floats,
    latitudes: Axis,
    longitudes: Axis,
) -> None:
    """The likelihood is normal in Lambert's equal-area plane, and so von Mises–Fisher for a circle."""
    ups = np.empty((4, 2 * (_MOST_STEPS + 2 * longitudes.size)))
    sides = np.empty_like(ups)
    for i, row in enumerate(rows):
        n_ups = _march(latitudes, limits[i, 0, 0], limits[i, 0, 1], smoothness[i, 0], ups)
        n_sides = _march(longitudes, limits[i, 1, 0], limits[i, 1, 1], smoothness[i, 1], sides)
        frame = frames[i]
        flat = np.empty((n_sides, 3))
        for k in range(n_sides):
            cosine, sine = math.cos(sides[0, k]), math.sin(sides[0, k])
            for axis in range(3):
                flat[k, axis] = frame[axis, 0] * cosine + frame[axis, 1] * sine

        height, width = found.shapes[row]
        by_longitude = np.zeros((n_sides, height))
        total = 0.0
        for j in range(n_ups):
            across, up = math.cos(ups[0, j]), math.sin(ups[0, j])
            place = ups[1, j] - found.corners[row, 0]
            node = min(max(math.floor(place), 1), height - 3)
            shares = cubic(place - node)
            for k in range(n_sides):
                ahead = across * flat[k, 0] + up * frame[0, 2]
                major = across * flat[k, 1] + up * frame[1, 2]
                minor = across * flat[k, 2] + up * frame[2, 2]
                exponent = (major**2 + minor**2) / (1 + ahead + 1e-12)
                if exponent < _REACH**2 / 2:
                    value = math.exp(-exponent) * across
                    total += value * ups[3, j] * sides[3, k]
                    for a in range(4):
                        by_longitude[k, node - 1 + a] += value * ups[2, j] * shares[a]

        weights = found.weights[found.starts[row] : found.starts[row + 1]].reshape(height, width)
        for k in range(n_sides):
            place = sides[1, k] - found.corners[row, 1]
            node = math.floor(place)
            for a, share in enumerate(cubic(place - node)):
                factor = share * sides[2, k] * 4 * math.pi / max(total, 1e-300)
                column = (node - 1 + a) % width
                for j in range(height):
                    weights[j, column] += factor * by_longitude[k, j]
