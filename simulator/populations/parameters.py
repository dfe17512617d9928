"""A population's parameters, and how a user declares them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from ..runtime.arrays import Points
from ..runtime.errors import InputError, check_mapping, check_number
from .priors import Prior

T = TypeVar("T")
N_PROBES = 7
_REMEMBERED = 16
_PRIOR_KEYS = "law", "low", "high", "shape", "scale"


@dataclass(frozen=True)
class Parameter:
    """One population parameter. `domain` is where the model is defined; `prior` applies when it is free."""

    name: str
    fiducial: float
    prior: Prior | None
    domain: tuple[float, float]
    unit: str = ""
    free: bool = True
    meaning: str = ""

    def to_dict(self) -> dict[str, Any]:
        prior = self.prior.to_dict() if self.prior else {}
        return {"fiducial": self.fiducial, "unit": self.unit, "free": self.free} | prior


def check_parameter_name(name: object) -> str:
    """A name becomes a flag and a dataset, so it must be a plain word."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(
            f"{name!r} cannot name a parameter or a population; use letters, digits and underscores"
        )
    return name


def size_parameter(
    fiducial: float, low: float, high: float, free: bool = True, meaning: str = "the mean number of binaries"
) -> Parameter:
    prior = Prior("log_uniform", float(low), float(high))
    return Parameter("n_binaries", float(fiducial), prior, (0.0, 1e10), free=free, meaning=meaning)


def described(parameters: Iterable[Parameter], **meanings: str) -> tuple[Parameter, ...]:
    """The parameters, with the meanings that the report shows."""
    return tuple(replace(p, meaning=meanings.get(p.name, p.meaning)) for p in parameters)


COMMON_PARAMETERS = described(
    [
        size_parameter(1e6, 5e5, 5e7, free=False),
        Parameter("snr_threshold", 7.0, Prior("uniform", 5.0, 12.0), (0.1, 1e4), free=False),
        Parameter("oms_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
        Parameter("acceleration_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
        Parameter("snr_scatter", 0.0, Prior("uniform", 0.5, 1.5), (0.0, 3.0), free=False),
    ],
    snr_threshold="the SNR above which a binary is resolved",
    oms_noise="the amplitude of the optical metrology noise, over its nominal value",
    acceleration_noise="the amplitude of the test masses' acceleration noise, over its nominal value",
    snr_scatter="the scatter of a measured SNR about the true one",
)
INTERACTION_PARAMETERS = described(
    [
        Parameter("interacting_fraction", 0.0, Prior("uniform", 0.0, 0.5), (0.0, 1.0), free=False),
        Parameter("interacting_mean", -2.0, Prior("uniform", -5.0, 1.0), (-100.0, 100.0)),
        Parameter("interacting_width", 0.5, Prior("log_uniform", 0.05, 3.0), (0.01, 100.0)),
    ],
    interacting_fraction="the share of binaries whose ḟ is 1 + δ times that of radiation",
    interacting_mean="the mean of δ, which is normal",
    interacting_width="the standard deviation of δ",
)


def declared(parameters: Any, owner: str) -> tuple[Parameter, ...]:
    """From a mapping of names to a number, which is fixed, or to a fiducial value and a prior."""
    if isinstance(parameters, tuple) and all(isinstance(each, Parameter) for each in parameters):
        return parameters
    if not isinstance(parameters, Mapping):
        raise InputError(
            f"{owner}.parameters must map each name to a number, or to its fiducial, low and high"
        )
    return tuple(_parameter(name, value) for name, value in parameters.items())


def _parameter(name: Any, setting: Any) -> Parameter:
    common = next((p for p in COMMON_PARAMETERS if p.name == check_parameter_name(name)), None)
    if not isinstance(setting, Mapping):
        setting = {"fiducial": setting, "free": False}
    given = check_mapping(setting, (*_PRIOR_KEYS, "fiducial", "unit", "free", "meaning"), f"parameter {name}")
    unit = str(given.get("unit", getattr(given.get("fiducial"), "unit", "")))
    is_free = bool(given.get("free", True))
    limits = {key: given[key] for key in _PRIOR_KEYS if key in given}
    prior = Prior.from_dict(limits, name, unit) if limits or is_free else getattr(common, "prior", None)
    domain = common.domain if common else (-math.inf, math.inf)
    fiducial = given.get("fiducial", prior and prior.quantile(np.array(0.5)))
    fiducial = check_number(fiducial, f"{name}.fiducial", *domain, unit)
    meaning = str(given.get("meaning", common.meaning if common else ""))
    return Parameter(name, fiducial, prior, domain, unit, is_free, meaning)


def probe_quantiles(n_parameters: int) -> Any:
    """Where a density is tried: at four corners of the priors, and two inner points."""
    rng = np.random.default_rng(0)
    mixed = rng.permutation(np.arange(n_parameters) % 2)
    return np.vstack([0 * mixed, 0 * mixed + 1, mixed, 1 - mixed, rng.random((2, n_parameters))])


def probes(parameters: Iterable[Parameter]) -> Points:
    """The fiducial point, and then `probe_quantiles` of the default priors."""
    parameters = list(parameters)
    quantiles = probe_quantiles(len(parameters))
    points = {"n_binaries": np.ones(len(quantiles) + 1)}
    for parameter, own in zip(parameters, quantiles.T, strict=True):
        values = parameter.prior.quantile(own) if parameter.prior else np.full(len(own), parameter.fiducial)
        points[parameter.name] = np.append(parameter.fiducial, values)
    return points


def distinct(points: Points, parameters: Iterable[Parameter]) -> tuple[Points, Any]:
    """The points that differ in these parameters, and the index among them of each given one."""
    if len(points["n_binaries"]) == 1:
        return points, np.zeros(1, int)
    columns = [points[parameter.name].tolist() for parameter in parameters]
    rows = zip(*columns, strict=True) if columns else [()] * len(points["n_binaries"])
    seen: dict[tuple[float, ...], int] = {}
    firsts = np.array([seen.setdefault(row, i) for i, row in enumerate(rows)])
    kept = np.array(list(seen.values()))
    return {name: values[kept] for name, values in points.items()}, np.searchsorted(kept, firsts)


def remembered(method: Callable[[Any, Points], T]) -> Callable[[Any, Points], T]:
    """Keep a method's results for its last few points, to which a Metropolis chain keeps coming back."""

    @wraps(method)
    def recall(self: Any, point: Points) -> T:
        known = vars(self).setdefault(f"_known_{method.__name__}", {})
        key = tuple(value.item() for value in point.values())
        known[key] = known.pop(key) if key in known else method(self, point)
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return known[key]

    return recall


def as_point(params: Mapping[str, float]) -> Points:
    return {name: np.array([value]) for name, value in {"n_binaries": 1.0, **params}.items()}
