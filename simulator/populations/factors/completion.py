"""Give a binary of known frequency and chirp mass the rest of its sources' coordinates."""

import numpy as np
from numpy.typing import NDArray

from ...physics import waveform
from ...runtime.arrays import Binaries, Floats, Points, select
from ...runtime.errors import InputError
from ..table import CELL
from .conditional import cell_centres, draw_in_cube
from .mass_nodes import above, pair_at, ratio_ranges
from .sources import Sources

_GUIDE = (64,)
_GROUP_WIDTHS = 0.3, 0.04, 0.06
"""In ln f, in c and in the range of r that contact leaves, of the binaries that share a guide."""
_MOST_CELLS_OFF = 40


def complete(
    sources: Sources, point: Points, frequency: Floats, chirp: Floats, rng: np.random.Generator
) -> Binaries:
    """`chirp` is c. Its law is interpolated, so a rare binary lies just past an edge, and is moved inside."""
    if "chirp_mass" in sources.bounds:
        return {"frequency": frequency, "chirp_mass": np.exp(0.3 * chirp).clip(*sources.bounds["chirp_mass"])}
    table = {name: np.empty(len(chirp)) for name in sources.bounds}
    left = np.arange(len(chirp))
    for attempt in range(2 * _MOST_CELLS_OFF):
        if not len(left):
            return table
        shift = CELL * ((attempt + 1) // 2) * (-1) ** (attempt + 1)
        found, is_possible = _draw_ratios(sources, point, frequency[left], chirp[left] + shift, rng)
        for name, values in found.items():
            table[name][left] = values
        left = left[~is_possible]
    raise InputError(
        f"{sources.name} has no binary at {frequency[left[0]]:.3g} Hz, though it has some beside it; "
        "make that edge a bound, or smooth it"
    )


def _draw_ratios(
    sources: Sources, point: Points, frequency: Floats, chirp: Floats, rng: np.random.Generator
) -> tuple[Binaries, NDArray[np.bool_]]:
    least = np.broadcast_to(sources.least_mass(frequency), chirp.shape)
    starts, widths = ratio_ranges(chirp, above(sources.bounds, least), None)
    widths[1] *= sources.sides != (1, 0)

    def at(rows: np.ndarray, place: Floats) -> tuple[Binaries, Floats]:
        """`place` runs through the allowed r > 0, and then r < 0."""
        along = place * widths.sum(axis=0)[rows]
        beyond = along - widths[0, rows]
        binaries = pair_at(
            chirp[rows], np.where(beyond <= 0, starts[0, rows] + along, -starts[1, rows] - beyond)
        )
        total = binaries["mass_1"] + binaries["mass_2"]
        orbit = (
            frequency[rows] if sources.orbit == "frequency" else waveform.separation(total, frequency[rows])
        )
        binaries[sources.orbit] = orbit
        inside = {name: binaries[name].clip(*bounds) for name, bounds in sources.bounds.items()}
        logs = sources.log_density(point, select(inside, None))[0]
        logs = logs + np.log(inside["mass_1"] * inside["mass_2"] * orbit)
        is_allowed = (widths.sum(axis=0)[rows] > 0) & np.isclose(inside[sources.orbit], orbit, 1e-9, 0)
        return inside, np.where(is_allowed, logs, -np.inf)

    cells = np.floor(np.column_stack([np.log(frequency), chirp, widths.sum(axis=0)]) / _GROUP_WIDTHS)
    cells = cells @ [1e8, 1e4, 1]
    _, examples, group = np.unique(cells, return_index=True, return_inverse=True)
    guides = at(examples[:, None], cell_centres(_GUIDE)[0])[1]
    everyone = np.arange(len(chirp))
    (place,), logs = draw_in_cube(lambda cube: at(everyone, cube[0])[1], guides, _GUIDE, group, rng)
    return at(everyone, place)[0], logs > -np.inf
