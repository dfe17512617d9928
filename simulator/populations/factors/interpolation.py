"""Cubic interpolation of a density's logarithm, so that a few evaluations serve for many places."""

import math
from itertools import permutations

import numba
import numpy as np

from ...runtime.arrays import Floats, Ints
from ...runtime.compilation import CACHE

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
