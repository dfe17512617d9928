"""The toy population, and the black holes and the LMC that borrow its laws."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...runtime.arrays import Binaries, Floats, Points
from ..factors.sources import Sources
from ..factors.space import Space
from ..parameters import Parameter, size_parameter
from ..priors import Prior
from ..product import Shipped
from ..protocol import BinaryKernel
from . import laws
from .sampler import ToyKernel

_MEANINGS = {
    "mass_mean": "the mean of each star's normal mass distribution, before it is cut",
    "mass_std": "the width of that distribution",
    "separation_slope": "the power-law index of the separation",
    "disk_scale": "the exponential scale of the disk, along the line of sight",
    "bulge_radius": "the width of the normal bulge",
    "bulge_fraction": "the share of the binaries in the bulge",
    "depth": "the width of the cloud along the line of sight",
}


def _parameter(name: str, *settings: Any, free: bool = True) -> Parameter:
    return replace(Parameter(name, *settings), free=free, meaning=_MEANINGS[name])


_MASSES = (
    _parameter("mass_mean", 0.6, Prior("uniform", 0.2, 1.1), (laws.MASS_MIN, laws.MASS_MAX), "Msun"),
    _parameter("mass_std", 0.15, Prior("inverse_gamma", 0.04, 1.0, 7.0, 1.0), (0.02, 5.0), "Msun"),
)
_SLOPE = _parameter("separation_slope", 0.5, Prior("uniform", -0.5, 1.5), (-0.9, 5.0))
_GALAXY = (
    _parameter("disk_scale", 3.31, Prior("uniform", 1.0, 10.0), (0.1, 50.0), "kpc"),
    _parameter("bulge_radius", 0.75, Prior("uniform", 0.05, 2.0), (0.01, 20.0), "kpc"),
    _parameter("bulge_fraction", 0.33, Prior("uniform", 0.01, 0.99), (0.0, 1.0)),
)
_HEAVIER = 25.0
_HEAVY_MASSES = (
    _parameter("mass_mean", 10.0, Prior("uniform", 6.0, 20.0), (_HEAVIER * laws.MASS_MIN, 36.0), "Msun"),
    _parameter("mass_std", 3.0, Prior("uniform", 1.5, 8.0), (0.5, 100.0), "Msun", free=False),
)
_DEPTH = _parameter("depth", 2.0, Prior("uniform", 0.5, 4.0), (0.1, 4.0), "kpc", free=False)
_LMC_DISTANCE = 49.6
_LMC_BOUNDS = _LMC_DISTANCE - 32, _LMC_DISTANCE + 32  # 8 σ at the greatest depth


class _Toy(Shipped):
    def __init__(
        self, sources: Sources, space: Space, *more: Parameter, kernel: BinaryKernel | None = None
    ) -> None:
        super().__init__(sources, space, *more, inclined=False)
        self.kernel = kernel

    def is_tabulable(self, points: Points) -> Any:
        """Where the chirp masses spread over at least four cells, as they do in the default priors."""
        return points["mass_std"] >= 0.034 * points["mass_mean"]


def _fixed(*parameters: Parameter) -> tuple[Parameter, ...]:
    return tuple(replace(parameter, free=False) for parameter in parameters)


def _sources(parameters: tuple[Parameter, ...], scale: float = 1.0) -> Sources:
    masses = scale * laws.MASS_MIN, scale * laws.MASS_MAX
    separation = scale ** (1 / 3) * laws.SEPARATION_MIN, scale ** (1 / 3) * laws.SEPARATION_MAX
    draw = partial(laws.draw_sources, scale=scale)
    return Sources(
        laws.log_sources, parameters, log=True, draw=draw, mass_1=masses, mass_2=masses, separation=separation
    )


def _galaxy(parameters: tuple[Parameter, ...]) -> Space:
    bounds = laws.DISTANCE_MIN, laws.DISTANCE_MAX
    return Space(laws.space, parameters, distance=bounds, centre=laws.CENTRE, draw=laws.draw_space)


def _log_cloud(params: Points, distance: Floats) -> Floats:
    return -0.5 * ((distance - _LMC_DISTANCE) / params["depth"]) ** 2


def _draw_cloud(params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    return {
        "distance": laws.cut(lambda count: rng.normal(_LMC_DISTANCE, params["depth"], count), n, *_LMC_BOUNDS)
    }


POPULATIONS = {
    "toy": _Toy(_sources((*_MASSES, _SLOPE)), _galaxy(_GALAXY), kernel=ToyKernel()),
    "black_holes": _Toy(
        _sources((*_HEAVY_MASSES, *_fixed(_SLOPE)), _HEAVIER),
        _galaxy(_fixed(*_GALAXY)),
        size_parameter(300, 10, 1e4),
    ),
    "lmc": _Toy(
        _sources(_fixed(*_MASSES, _SLOPE)),
        Space(_log_cloud, (_DEPTH,), distance=_LMC_BOUNDS, centre=_LMC_DISTANCE, log=True, draw=_draw_cloud),
        size_parameter(2e4, 1e3, 2e5),
    ),
}
