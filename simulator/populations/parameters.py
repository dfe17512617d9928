"""A population's parameters, and how a user declares them.

Hyperpriors: bounded laws of one parameter.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from scipy import special

from ..runtime.arrays import Floats, Hyperparameters
from ..runtime.errors import InputError, check_mapping, check_names, check_number

LAWS = ("uniform", "log_uniform", "inverse_gamma", "switch")


@dataclass(frozen=True)
class Prior:
    """A law cut to [low, high]. Only `inverse_gamma` takes a `shape` and a `scale`. A `switch` is 0 or 1."""

    law: str
    low: float
    high: float
    shape: float | None = None
    scale: float | None = None

    @classmethod
    def from_dict(cls, settings: Any, name: str, unit: str = "") -> "Prior":
        """Check and build the prior of the parameter `name`. The law is uniform unless given."""
        settings = check_mapping(settings, ("law", "low", "high", "shape", "scale"), f"{name} prior")
        law = settings.pop("law", "uniform")
        check_names([law], LAWS, f"law of {name}")
        needed = ("low", "high", "shape", "scale") if law == "inverse_gamma" else ("low", "high")
        if set(settings) != set(needed):
            raise InputError(f"the {law} prior of {name} takes exactly: {', '.join(needed)}")
        units = dict.fromkeys(needed, unit) | {"shape": ""}
        prior = cls(
            law, **{key: check_number(settings[key], f"{name}.{key}", unit=units[key]) for key in needed}
        )
        if prior.low >= prior.high:
            raise InputError(f"{name}.low ({prior.low:g}) must be below {name}.high ({prior.high:g})")
        if law == "switch" and prior != SWITCH:
            raise InputError(f"the switch {name} must have low 0 and high 1")
        if prior.is_logarithmic and min(getattr(prior, key) for key in needed) <= 0:
            raise InputError(f"the {law} prior of {name} takes positive numbers only")
        if not np.diff(prior._cumulative(np.array([prior.low, prior.high])))[0] > 1e-12:
            raise InputError(f"the {law} prior of {name} has no weight between its limits")
        return prior

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def __str__(self) -> str:
        if self.law == "switch":
            return "0 or 1, with equal chance"
        arguments = f"(shape {self.shape:g}, scale {self.scale:g})" if self.shape else ""
        return f"{self.law}{arguments} on [{self.low:g}, {self.high:g}]"

    @property
    def is_logarithmic(self) -> bool:
        """Whether the logarithm is this parameter's natural scale."""
        return self.law not in ("uniform", "switch")

    def quantile(self, probability: Floats) -> Floats:
        """The inverse of the cumulative distribution."""
        start, end = self._cumulative(np.array([self.low, self.high]))
        value = start + probability * (end - start)
        if self.law == "log_uniform":
            value = np.exp(value)
        elif self.law == "switch":
            value = np.round(value)
        elif self.law == "inverse_gamma":
            value = self.scale / special.gammainccinv(self.shape, value)
        return np.clip(value, self.low, self.high)

    def probability(self, value: Floats) -> Floats:
        """The cumulative distribution."""
        start, end = self._cumulative(np.array([self.low, self.high]))
        return (self._cumulative(value) - start) / (end - start)

    def _cumulative(self, value: Floats) -> Floats:
        if self.scale is not None:
            return special.gammaincc(self.shape, self.scale / value)
        return np.log(value) if self.is_logarithmic else value


SWITCH = Prior("switch", 0.0, 1.0)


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


@dataclass(frozen=True)
class Column:
    """One property of a binary, with the range that the population can produce."""

    name: str
    unit: str
    low: float
    high: float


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


def probes(parameters: Iterable[Parameter]) -> Hyperparameters:
    """The fiducial point, and then `probe_quantiles` of the default priors."""
    parameters = list(parameters)
    quantiles = probe_quantiles(len(parameters))
    points = {"n_binaries": np.ones(len(quantiles) + 1)}
    for parameter, own in zip(parameters, quantiles.T, strict=True):
        values = parameter.prior.quantile(own) if parameter.prior else np.full(len(own), parameter.fiducial)
        points[parameter.name] = np.append(parameter.fiducial, values)
    return points


def distinct(points: Hyperparameters, parameters: Iterable[Parameter]) -> tuple[Hyperparameters, Any]:
    """The points that differ in these parameters, and the index among them of each given one."""
    if len(points["n_binaries"]) == 1:
        return points, np.zeros(1, int)
    columns = [points[parameter.name].tolist() for parameter in parameters]
    rows = zip(*columns, strict=True) if columns else [()] * len(points["n_binaries"])
    seen: dict[tuple[float, ...], int] = {}
    firsts = np.array([seen.setdefault(row, i) for i, row in enumerate(rows)])
    kept = np.array(list(seen.values()))
    return {name: values[kept] for name, values in points.items()}, np.searchsorted(kept, firsts)


def remembered(method: Callable[[Any, Hyperparameters], T]) -> Callable[[Any, Hyperparameters], T]:
    """Keep a method's results for its last few points, to which a Metropolis chain keeps coming back."""

    @wraps(method)
    def recall(self: Any, point: Hyperparameters) -> T:
        known = vars(self).setdefault(f"_known_{method.__name__}", {})
        key = tuple(value.item() for value in point.values())
        known[key] = known.pop(key) if key in known else method(self, point)
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return known[key]

    return recall


def as_point(params: Mapping[str, float]) -> Hyperparameters:
    return {name: np.array([value]) for name, value in {"n_binaries": 1.0, **params}.items()}
