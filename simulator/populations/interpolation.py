"""Integrals on evenly spaced nodes: the section "Integration" of docs/measured.md.

A population's law is a mass at each node, and a likelihood is its integral against the cubic that is 1 at
that node and 0 at the others. Their product keeps a law's first three moments, however narrow either is.

Cubic interpolation of a density's logarithm, so that a few evaluations serve for many places.
"""

import math
from itertools import permutations
from typing import NamedTuple

import numba
import numpy as np

from ..runtime.arrays import Floats, Ints, Singles
from ..runtime.compiled import CACHE
from ..selection.kernels import kernel

FLOOR = -690.0
"""The logarithm that stands for a density of 0."""


def log_or_floor(values: Floats) -> Floats:
    return np.log(np.maximum(values, math.exp(FLOOR - 1)))


def lagrange_weights(nodes: Floats | Ints, places: Floats) -> Floats:
    """Of each place's own few `nodes`, (few, places), in the polynomial through them."""
    weights = np.ones(nodes.shape)
    for i, k in permutations(range(len(nodes)), 2):
        weights[i] *= (places - nodes[k]) / (nodes[i] - nodes[k])
    return weights


class Interpolator:
    """From values at rising `nodes`, (rows, nodes), to those at `places`, (rows, places)."""

    def __init__(self, nodes: Floats, places: Floats) -> None:
        self._below = (np.searchsorted(nodes, places) - 1).clip(0, len(nodes) - 2)
        self._first = (self._below - 1).clip(0, len(nodes) - 4)
        cubic = lagrange_weights(nodes[self._first + np.arange(4)[:, None]], places)
        line = ((places - nodes[self._below]) / np.diff(nodes)[self._below]).clip(0, 1)
        self._weights = np.column_stack([*cubic, line])

    def __call__(self, log_values: Floats) -> Floats:
        return _interpolate(np.ascontiguousarray(log_values.T), self._first, self._below, self._weights).T


@numba.njit(cache=CACHE, nogil=True, fastmath={"contract", "nnan", "ninf", "nsz"})
def _interpolate(values: Floats, first: Ints, below: Ints, weights: Floats) -> Floats:
    """Beside an edge of the density a cubic would ring, so there the density itself is a straight line."""
    out = np.empty((len(first), values.shape[1]))
    for i in range(len(first)):
        a, b, c, d, after = weights[i]
        k = np.uint64(first[i])
        j = np.uint64(below[i])
        one = np.uint64(1)
        two = np.uint64(2)
        three = np.uint64(3)
        has_edge = False
        for row in range(values.shape[1]):
            cubic = a * values[k, row] + b * values[k + one, row] + c * values[k + two, row]
            cubic += d * values[k + three, row]
            line = values[j, row] + after * (values[j + one, row] - values[j, row])
            is_edge = (abs(cubic - line) > 1) | (min(values[k, row], values[k + three, row]) <= FLOOR)
            has_edge |= is_edge & (max(values[j, row], values[j + one, row]) > FLOOR)
            out[i, row] = FLOOR if is_edge else cubic
        for row in range(values.shape[1] if has_edge else 0):
            top = max(values[j, row], values[j + one, row])
            if out[i, row] == FLOOR and top > FLOOR:
                mean = (1 - after) * math.exp(values[j, row] - top) + after * math.exp(
                    values[j + one, row] - top
                )
                out[i, row] = max(top + math.log(mean + 1e-300), FLOOR)
    return out


STEP = 0.08
"""Between the nodes of ln M_c^(10/3), -2 ln d and ln h². Node k of each lies at k times this."""


class Windows(NamedTuple):
    """For each binary, values on a run of nodes: `values[starts[i] : starts[i + 1]]` from node `first[i]`."""

    first: Ints
    starts: Ints
    values: Singles

    @classmethod
    def empty(cls, first: Ints, last: Ints) -> "Windows":
        starts = np.append(0, np.cumsum(last - first + 1))
        return cls(first, starts, np.zeros(starts[-1], np.float32))

    @property
    def last(self) -> Ints:
        return self.first + np.diff(self.starts) - 1


@kernel
def cubic(t: float) -> tuple[float, float, float, float]:
    """The weights of the nodes at -1, 0, 1 and 2 in the cubic through them, at t."""
    inner = t * (t - 1) / 6
    outer = (t + 1) * (t - 2) / 2
    return -inner * (t - 2), outer * (t - 1), -outer * t, inner * (t + 1)


@kernel
def deposit(row: Singles | Floats, place: float, weight: float) -> None:
    """Share a weight among the four nodes around `place`, or the four at the nearest end of the row."""
    node = min(max(math.floor(place), 1), len(row) - 3)
    for k, share in enumerate(cubic(place - node)):
        row[node - 1 + k] += weight * share


@kernel
def spread(places: Floats, size: int) -> Floats:
    """The matrix, (places, size), that deposits a weight at each place."""
    matrix = np.zeros((len(places), size))
    for i in range(len(places)):
        deposit(matrix[i], places[i], 1.0)
    return matrix


def around(least: Floats | float, most: Floats | float) -> tuple[Ints, Ints]:
    """The first and the last node that deposits between these places reach."""
    return np.floor(least).astype(np.int64) - 1, np.floor(most).astype(np.int64) + 2


def onto_nodes(places: Floats) -> tuple[int, Floats]:
    """The first node that a law at these places reaches, and the matrix that puts it on the nodes.

    It is sharpened twice: for this deposit, and for the likelihood's.
    """
    first, last = around(places.min(), places.max())
    size = int(last - first) + 5
    return int(first) - 2, spread(places - first + 2, size) @ (2 * sharpening(size) - np.eye(size))


def sharpening(size: int, is_periodic: bool = False) -> Floats:
    """A cubic through a law's nodes lacks 11/720 of its fourth difference, on average. This adds it."""
    nodes = np.eye(size)
    second = np.diff(np.vstack([nodes, nodes[:2]]) if is_periodic else nodes, 2, axis=0)
    return nodes + 11 / 720 * second.T @ second
