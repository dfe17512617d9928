"""The sky of a population's unresolved binaries, and how its power swings through the year."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..physics import constellation
from ..physics.constellation import Orbit
from ..physics.grid import Grid
from ..problem import Problem
from ..runtime.arrays import Floats, Params, Points, finite_array
from ..runtime.errors import InputError, build, check_number
from ..selection.thresholding import one_point
from .factors.sky_grid import directions
from .unresolved import UnresolvedLaw


@dataclass(frozen=True)
class ForegroundSky:
    """The mean unresolved sky in each bin. Get one from `foreground_sky`.

    Attributes:
        grid: The bins.
        foreground: S in 1/Hz, (bins,).
        longitude, latitude, solid_angle: The ecliptic directions of a quadrature, and their weights in sr.
        power: The share of a bin's strain power per steradian, (bins, directions).
        moments: All that A and E can tell of each bin's sky, (bins, 15).
    """

    grid: Grid
    foreground: Floats
    longitude: Floats
    latitude: Floats
    solid_angle: Floats
    power: Floats
    moments: Floats

    @property
    def harmonics(self) -> Any:
        """The complex c₀ to c₈ in `pattern` = Re Σ c_k e^(2πikt/yr), for the default orbit: (bins, 3, 9)."""
        return constellation.harmonics(self.moments)

    def pattern(self, times: ArrayLike, segment: float = 0.0, orbit: Any = None) -> Floats:
        """The PSD of A, that of E, and their cross-spectrum, over the yearly mean PSD: (times, bins, 3).

        Args:
            times: The middle of each segment, in seconds.
            segment: The length over which each is averaged, in seconds.
            orbit: An `Orbit`, or its fields.
        """
        middles = finite_array(times, "times", "s").reshape(-1)
        design = build(Orbit, orbit, "orbit")._design(middles, check_number(segment, "segment", 0, 1e10, "s"))
        return (design @ self.moments.T).swapaxes(1, 2)


def foreground_sky(
    params: Params | None = None, *, problem: Problem | None = None, foreground: ArrayLike | None = None
) -> ForegroundSky:
    """Predict the sky of the binaries that the threshold leaves.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the Milky Way's.
        foreground: Each bin's S in 1/Hz, which sets its threshold. The default is the mean at `params`.

    Example:
        >>> a, e, _ = foreground_sky().harmonics[28]
        >>> (abs(a + e)[:3] / 2).round(2).tolist()
        [1.0, 0.19, 0.55]
    """
    problem = problem or Problem("milky_way")
    point = one_point(problem, params)
    problem.population.check_at({name: value.reshape(1) for name, value in point.items()})
    return sky_at(UnresolvedLaw(problem), point, foreground)


def sky_at(law: UnresolvedLaw, point: Points, foreground: ArrayLike | None) -> ForegroundSky:
    problem = law.problem
    unresolved = law(point)
    level = (
        unresolved.mean_foreground if foreground is None else finite_array(foreground, "foreground", "1/Hz")
    )
    if level.shape != (problem.grid.n_bins,) or level.min() < 0:
        raise InputError(f"foreground must be {problem.grid.n_bins} numbers, one per bin, and none negative")
    nodes = directions()
    power = unresolved.sums(level) / nodes.gains + 1e-200 * nodes.solid_angles
    power /= power.sum(axis=1, keepdims=True) * nodes.solid_angles
    return ForegroundSky(
        problem.grid,
        level,
        nodes.longitude,
        nodes.latitude,
        nodes.solid_angles,
        power,
        unresolved.moments(level),
    )
