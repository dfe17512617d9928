"""Nodes over the masses, in cells of c = ln M_c^(10/3)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ...runtime.arrays import Binaries, Floats
from ..table import CELL
from .interpolation import Interpolator, log_or_floor

Bounds = Mapping[str, tuple[float, float]]


def log_chirp(mass_1: Floats | float, mass_2: Floats | float) -> Floats:
    return 2 * np.log(mass_1 * mass_2) - 2 / 3 * np.log(mass_1 + mass_2)


def chirp_cells(bounds: Bounds) -> Floats:
    """The centres of the cells of c that the masses can reach."""
    if "chirp_mass" in bounds:
        low, high = 10 / 3 * np.log(bounds["chirp_mass"])
    else:
        low, high = log_chirp(np.array(bounds["mass_1"]), np.array(bounds["mass_2"]))
    return np.arange(low + CELL / 2, high, CELL)


class MassNodes:
    """Turns a density of the masses into a law of c.

    At every `stride`-th cell, `ratios` nodes cover r = ln(m1 / m2) on each side of 0. The mean over them
    is interpolated to the other cells.

    Args:
        sides: The weights of r > 0 and r < 0: (2, 0) for a density that is symmetric in the two masses.
        totals: The least and greatest total mass to count.
        least: The least mass of either star to count, for each of several sets of nodes.

    Attributes:
        masses: The nodes' coordinates, each a flat array, or (sets, nodes) with `least`.
    """

    def __init__(
        self,
        bounds: Bounds,
        sides: tuple[int, int],
        stride: int,
        ratios: int,
        totals: Floats | None = None,
        least: Floats | None = None,
    ) -> None:
        cells = chirp_cells(bounds)
        chirps = np.linspace(cells[0], cells[-1], max((len(cells) - 1) // stride + 1, 4))
        self._interpolate = Interpolator(chirps, cells)
        if "chirp_mass" in bounds:
            self.masses = {"chirp_mass": np.exp(0.3 * chirps)}
            self._weights = 0.3 * self.masses["chirp_mass"].reshape(1, 1, -1, 1)
            self._widths = np.full((1, 1, len(cells)), CELL)
            return
        used = np.flatnonzero(sides)
        sets = [bounds] if least is None else [above(bounds, mass) for mass in least]
        places, weights = special.roots_sh_legendre(ratios)
        pairs = []
        for own in sets:
            start, width = (each[used, :, None] for each in ratio_ranges(chirps, own, totals))
            pairs.append(pair_at(chirps[:, None], (1 - 2 * used[:, None, None]) * (start + width * places)))
        shape = (-1,) if least is None else (len(least), -1)
        self.masses = {
            name: np.array(
                [pair[name].clip(*own[name]) for pair, own in zip(pairs, sets, strict=True)]
            ).reshape(shape)
            for name in pairs[0]
        }
        # dm1 dm2 = 0.3 m1 m2 dc dr
        self._weights = np.array([0.3 * weights * pair["mass_1"] * pair["mass_2"] for pair in pairs])
        self._widths = CELL * np.array(
            [(ratio_ranges(cells, own, totals)[1] * np.array(sides)[:, None])[used] for own in sets]
        )

    def law(self, density: Floats) -> Floats:
        """The integral over each cell, (..., cells), of a density at the nodes, (..., nodes)."""
        means = np.einsum("pkscr,kscr->pksc", density.reshape(-1, *self._weights.shape), self._weights)
        on_cells = np.exp(self._interpolate(log_or_floor(means).reshape(-1, means.shape[-1])))
        law = np.einsum("pksc,ksc->pkc", on_cells.reshape(len(means), *self._widths.shape), self._widths)
        return np.ascontiguousarray(law).reshape(*density.shape[:-1], -1)


def pair_at(chirp: Floats, log_ratio: Floats) -> Binaries:
    ratio = np.exp(log_ratio)
    mass_2 = np.exp(0.3 * (chirp - log_chirp(ratio, 1.0)))
    return {"mass_1": ratio * mass_2, "mass_2": mass_2}


def above(bounds: Bounds, least: Any) -> Bounds:
    """The bounds of pairs whose stars both have at least this mass."""
    return {name: (np.clip(least, *bounds[name]), bounds[name][1]) for name in ("mass_1", "mass_2")}


def ratio_ranges(chirps: Floats, bounds: Bounds, totals: Floats | None) -> tuple[Floats, Floats]:
    """The start and the width of |r| that the bounds allow at each c, on either side: both (2, chirps)."""
    r = np.linspace(0, np.ptp(np.log(np.hstack([*bounds["mass_1"], *bounds["mass_2"]]))) + 1e-3, 4000)
    lighter = -0.3 * log_chirp(np.exp(r), 1.0)  # ln of the lighter mass at c = 0

    def reaching(mass: float, rising: Floats, sign: int = 1) -> Floats:
        return np.interp(sign * (np.log(mass) - 0.3 * chirps), rising, r)

    starts = []
    ends = []
    for heavy, light in ((bounds["mass_1"], bounds["mass_2"]), (bounds["mass_2"], bounds["mass_1"])):
        starts.append(np.maximum(reaching(heavy[0], lighter + r), reaching(light[1], -lighter, -1)))
        ends.append(np.minimum(reaching(heavy[1], lighter + r), reaching(light[0], -lighter, -1)))
    start, end = np.array(starts), np.array(ends)
    if totals is not None:
        lightest, heaviest = (reaching(total, lighter + np.log1p(np.exp(r))) for total in totals)
        start, end = np.maximum(start, lightest), np.minimum(end, heaviest)
    return np.minimum(start, end), np.maximum(end - start, 0)
