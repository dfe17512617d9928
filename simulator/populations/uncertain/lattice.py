"""Integrals on evenly spaced nodes: the section "Integration" of docs/measured.md.

A population's law is a mass at each node, and a likelihood is its integral against the cubic that is 1 at
that node and 0 at the others. Their product keeps a law's first three moments, however narrow either is.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Ints, Singles
from ...selection.kernels import kernel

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
