"""Hyperpriors: bounded laws of one parameter."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from ..runtime.arrays import Floats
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
