"""Draw each binary's last coordinates from their exact density, given the others."""

from collections.abc import Callable

import numpy as np

from ...runtime.arrays import Floats, Ints

_UNIFORM_SHARE = 0.02
_LEAST_STEPS, _MOST_STEPS = 3, 60
_MEMORY = 1e-3
"""The share of the binaries that may still be where the proposal first put them."""


def cell_centres(shape: tuple[int, ...]) -> Floats:
    """Of a grid over the unit cube, (axes, cells)."""
    return (np.indices(shape).reshape(len(shape), -1) + 0.5) / np.array(shape)[:, None]


def draw_in_cube(
    log_density: Callable[[Floats], Floats],
    guides: Floats,
    shape: tuple[int, ...],
    group: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """A point of the unit cube for each binary, (axes, binaries), and its log-density.

    `guides` are log-densities at `cell_centres(shape)`, (groups, cells), for binaries like those of each
    `group`. They only propose: Metropolis steps with each binary's own density correct their error.
    """
    weights = np.exp(guides - np.maximum(guides.max(axis=1, keepdims=True), -1e300)) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    chances = (1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / weights.shape[1]
    cumulative = chances.cumsum()
    first = group * chances.shape[1]

    def propose() -> tuple[Floats, Floats]:
        picks = np.searchsorted(cumulative, group + rng.random(len(group))).clip(
            first, first + chances.shape[1] - 1
        )
        cells = np.array(np.unravel_index(picks - first, shape))
        places = (cells + rng.random(cells.shape)) / np.array(shape)[:, None]
        return places, log_density(places) - np.log(chances.ravel()[picks])

    places, log_weight = propose()
    has_stayed = np.ones(len(group), bool)
    for step in range(1, _MOST_STEPS if len(group) else 0):
        new_places, new_weight = propose()
        moves = new_weight + rng.standard_exponential(len(group)) > log_weight
        places = np.where(moves, new_places, places)
        log_weight = np.where(moves, new_weight, log_weight)
        has_stayed &= ~moves & (log_weight > -np.inf)
        if step >= _LEAST_STEPS and has_stayed.mean() < _MEMORY:
            break
    return places, log_weight
