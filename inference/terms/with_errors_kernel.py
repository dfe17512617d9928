"""The sums of equation (M) of docs/measured.md, for one point and every binary."""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy import float32, int64, uint64

from gbflow.simulator.populations.interpolation import Windows
from gbflow.simulator.runtime.arrays import Floats, Ints, Singles
from gbflow.simulator.runtime.compiled import CACHE, FASTMATH, LANES, exp2, sum_rows

from .error_weights import Patches

_fast = numba.njit(cache=CACHE, nogil=True, error_model="numpy", fastmath=FASTMATH | {"reassoc"}, _nrt=False)
"""These allocate nothing, so they need not count references, which would cost as much as their sums."""
_inline = numba.njit(inline="always", error_model="numpy", fastmath=FASTMATH | {"reassoc"})


class Data(NamedTuple):
    """The catalogue, in which nothing depends on the population's parameters.

    Attributes:
        strains, powers: The likelihood of ln h², and of c + v, which is that before the inclination acts.
        chirps: The likelihood of c if ḟ is that of radiation.
        chirp_ranges: The first node of c to sum over, and the one after the last: (binaries, 2).
        derivatives: ḟ and its error, in units in which radiation gives e^(c/2): (binaries, 2).
            The error is -1 where there is no ḟ.
        shapes, mixes: The sources' two laws of c that each binary lies between, and their weights.
    """

    strains: Windows
    powers: Windows
    chirps: Windows
    patches: Patches
    chirp_ranges: Ints
    derivatives: Singles
    shapes: Ints
    mixes: Singles


class Laws(NamedTuple):
    """The population at one point. Each law's last axis runs over nodes, from its `first`.

    Attributes:
        chirps, strains: Of c and of ln h², for each of the sources' shapes.
        rays, whole_sky: Of v.
        radiation: e^(c/2).
        interaction: The share of interacting binaries, and the mean and width of their δ.
    """

    chirps: Singles
    first_chirp: int
    strains: Singles
    first_strain: int
    rays: Singles
    whole_sky: Singles
    first_nearness: int
    radiation: Singles
    interaction: Singles


class Scratch(NamedTuple):
    nearness: Singles
    sums: Singles
    radiating: Singles
    interacting: Singles
    offsets: Ints

    @classmethod
    def of(cls, laws: Laws) -> "Scratch":
        nodes = np.zeros((2, len(laws.whole_sky) + 2 * LANES), float32)
        chirps = np.zeros((2, laws.chirps.shape[1]), float32)
        offsets = np.zeros(max(chirps.shape[1], laws.rays.shape[0] * laws.rays.shape[1]), np.int64)
        return cls(nodes[0], nodes[1], chirps[0], chirps[1], offsets)


@_inline
def _towards(data: Data, laws: Laws, i: int, start: int, size: int, scratch: Scratch) -> None:
    """The law of v, weighted by the likelihood of the sky, on `size` nodes from `start`."""
    patches = data.patches
    height, width = patches.shapes[i, 0], patches.shapes[i, 1]
    if not height:
        for k in range(uint64(size)):
            scratch.nearness[k] = laws.whole_sky[uint64(start) + k]
        return
    n_longitudes, n_nodes = laws.rays.shape[1:]
    longitude = patches.corners[i, 1] % n_longitudes
    for column in range(width):
        offset = (patches.corners[i, 0] * n_longitudes + longitude) * n_nodes + start
        for row in range(height):
            scratch.offsets[uint64(row * width + column)] = offset + row * n_longitudes * n_nodes
        longitude = longitude + 1 if longitude + 1 < n_longitudes else 0
    weights = patches.weights[patches.starts[i] : patches.starts[i + 1]]
    sum_rows(scratch.nearness, size, laws.rays, scratch.offsets, weights)


@_inline
def _chirp_weights(data: Data, laws: Laws, i: int, radiating: Singles, interacting: Singles) -> None:
    """The law of c times the likelihood of ḟ, over the binary's range, for the two kinds of binary."""
    low, high = data.chirp_ranges[i, 0], data.chirp_ranges[i, 1]
    offset = uint64(low - laws.first_chirp)
    size = uint64(high - low)
    lower, upper = laws.chirps[data.shapes[i, 0]], laws.chirps[data.shapes[i, 1]]
    fraction, mean, width = laws.interaction[0], laws.interaction[1], laws.interaction[2]
    value, error = data.derivatives[i, 0], data.derivatives[i, 1]
    for k in range(size):
        law = data.mixes[i, 0] * lower[offset + k] + data.mixes[i, 1] * upper[offset + k]
        radiating[k] = (float32(1) - fraction) * law
        interacting[k] = fraction * law
    if error < 0:
        return
    start, end = data.chirps.starts[i], data.chirps.starts[i + 1]
    for k in range(high - low):
        at = start + low + k - data.chirps.first[i]
        radiating[k] *= data.chirps.values[at] if start <= at < end else float32(0)
    if fraction > 0:
        for k in range(size):
            drift = laws.radiation[offset + k]
            precision = float32(1) / (error * error + (drift * width) * (drift * width))
            miss = value - drift * (float32(1) + mean)
            depth = min(float32(0.5 / math.log(2)) * precision * miss * miss, float32(40))
            interacting[k] *= np.sqrt(precision * float32(0.5 / math.pi)) * exp2(-depth)


@_inline
def _denominator(data: Data, laws: Laws, i: int) -> float32:
    lower, upper = laws.strains[data.shapes[i, 0]], laws.strains[data.shapes[i, 1]]
    start = data.strains.starts[i]
    shift = data.strains.first[i] - laws.first_strain
    total = float32(0)
    for k in range(max(-shift, 0), min(data.strains.starts[i + 1] - start, len(lower) - shift)):
        law = data.mixes[i, 0] * lower[shift + k] + data.mixes[i, 1] * upper[shift + k]
        total += data.strains.values[start + k] * law
    return total


@_fast
def integrate(data: Data, laws: Laws, scratch: Scratch, out: Floats) -> None:
    """`out`, (2, binaries), gets each binary's numerator and denominator, without the sources' rate."""
    nearness, sums, radiating, interacting, offsets = scratch
    for i in range(out.shape[1]):
        out[0, i] = 0
        out[1, i] = _denominator(data, laws, i)
        low, high = data.chirp_ranges[i, 0], data.chirp_ranges[i, 1]
        if low == high:
            continue
        powers = data.powers.values[data.powers.starts[i] : data.powers.starts[i + 1]]
        farthest = data.powers.first[i] - (high - 1) - laws.first_nearness
        _towards(data, laws, i, farthest, len(powers) + high - low - 1, scratch)
        _chirp_weights(data, laws, i, radiating, interacting)
        for chirp in range(uint64(high - low)):
            radiating[chirp] += interacting[chirp]
            offsets[chirp] = high - low - 1 - int64(chirp)
        sum_rows(sums, len(powers), nearness, offsets, radiating[: high - low])
        total = float32(0)
        for k in range(uint64(len(powers))):
            total += powers[k] * sums[k]
        out[0, i] = total


@_fast
def marginals(
    data: Data, laws: Laws, scratch: Scratch, by_chirp: Singles, by_nearness: Singles, of_interacting: Floats
) -> None:
    """Each binary's numerator on the nodes of c and of v, and the part of it in which it interacts."""
    nearness, _, radiating, interacting, _ = scratch
    for i in range(len(by_chirp)):
        low, high = data.chirp_ranges[i, 0], data.chirp_ranges[i, 1]
        if low == high:
            continue
        powers = data.powers.values[data.powers.starts[i] : data.powers.starts[i + 1]]
        farthest = data.powers.first[i] - (high - 1) - laws.first_nearness
        _towards(data, laws, i, farthest, len(powers) + high - low - 1, scratch)
        _chirp_weights(data, laws, i, radiating, interacting)
        row = by_nearness[i, farthest:]
        for chirp in range(high - low):
            weight = radiating[chirp] + interacting[chirp]
            shift = uint64(high - low - 1 - chirp)
            total = float32(0)
            for k in range(uint64(len(powers))):
                term = powers[k] * nearness[shift + k]
                row[shift + k] += weight * term
                total += term
            by_chirp[i, low + chirp - laws.first_chirp] = weight * total
            of_interacting[i] += interacting[chirp] * total
