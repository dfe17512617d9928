"""The one description of a problem, stored in every training set, emulator and chain."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Ints, Params, Points, finite_array
from .detector import Detector
from .errors import InputError, build, check_mapping, check_number
from .grid import Grid
from .population import COMMON_PARAMETERS, Parameter
from .populations.registry import name_of, resolve
from .priors import SWITCH, Prior

FIELDS = "population", "parameters", "grid", "detector", "fixed_total"


class _Resolved(NamedTuple):
    population: Any
    description: Any


class Problem:
    """A population, its free and fixed parameters, the frequency grid and the detector.

    Args:
        population: "toy", "black_holes" or "lmc"; a class of your own, or its place as "FILE.py:CLASS";
            `{"catalogues": table}`; or `{"components": ..., "shared": ..., "optional": ...}`.
        parameters: Per name, a number (fixed), "free" (the default prior) or a prior such as
            `{"law": "uniform", "low": 0.4, "high": 0.8}`. Names left out keep their default.
        grid: A `Grid`, or its fields.
        detector: A `Detector`, or its fields.
        fixed_total: Draw exactly `n_binaries` binaries in place of a Poisson number.
    """

    def __init__(
        self,
        population: Any = "toy",
        *,
        parameters: Mapping[str, Any] | None = None,
        grid: Grid | Mapping[str, Any] | None = None,
        detector: Detector | Mapping[str, Any] | None = None,
        fixed_total: bool = False,
    ) -> None:
        if not isinstance(fixed_total, bool):
            raise InputError(f"fixed_total must be true or false, not {fixed_total!r}")
        self.grid = build(Grid, grid, "grid")
        is_resolved = isinstance(population, _Resolved)
        self.population: Any
        self.population, self._described = population if is_resolved else resolve(population, self.grid, True)
        self.population_name = name_of(self._described)
        if fixed_total and not (isinstance(self._described, str) or "class" in self._described):
            raise InputError("fixed_total does not apply to catalogues or to several populations")
        self.detector = build(Detector, detector, "detector")
        self.fixed_total = fixed_total
        own = {p.name: p for p in self.population.parameters}
        self.parameters: dict[str, Parameter] = own | {p.name: own.get(p.name, p) for p in COMMON_PARAMETERS}

        given = check_mapping({} if parameters is None else parameters, self.parameters, "parameter")
        settings = {name: _setting(p, given.get(name)) for name, p in self.parameters.items()}
        self.priors = {name: s for name, s in settings.items() if isinstance(s, Prior)}
        self.fixed = {name: s for name, s in settings.items() if not isinstance(s, Prior)}

    @classmethod
    def from_dict(cls, description: Any) -> "Problem":
        """From `to_dict`'s result. It imports no code, whatever the description names."""
        settings = check_mapping(description, FIELDS, "problem")
        population = resolve(
            settings.get("population", "toy"), build(Grid, settings.get("grid"), "grid"), False
        )
        settings["population"] = _Resolved(*population)
        return cls(**settings)

    def to_dict(self) -> dict[str, Any]:
        return {
            "population": deepcopy(self._described),
            "parameters": {name: prior.to_dict() for name, prior in self.priors.items()} | self.fixed,
            "grid": asdict(self.grid),
            "detector": asdict(self.detector),
            "fixed_total": self.fixed_total,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and not any(differences(self.to_dict(), other.to_dict()))

    def __repr__(self) -> str:
        return f"Problem({self.population_name!r}, free: {', '.join(self.priors)}; {self.grid})"

    def require_same(self, other: "Problem", this_name: str, other_name: str) -> None:
        """Raise an error that names the first field in which two problems differ."""
        for field, ours, theirs in differences(self.to_dict(), other.to_dict()):
            raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")

    def limits(self, name: str) -> tuple[float, float]:
        """The least and greatest value of a parameter, whether free or fixed."""
        prior = self.priors.get(name)
        return (prior.low, prior.high) if prior else (self.fixed[name], self.fixed[name])

    def require_covers(self, other: "Problem", this_name: str, other_name: str) -> None:
        """As `require_same`, but the other may narrow or fix a parameter that is free here."""
        description = other.to_dict() | {"parameters": self.to_dict()["parameters"]}
        for field, ours, theirs in differences(self.to_dict(), description):
            raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")
        for name in self.parameters:
            (low, high), (least, most) = self.limits(name), other.limits(name)
            if least < low or most > high:
                ours, theirs = (
                    f"{a:g} to {b:g}" if a < b else f"{a:g}" for a, b in ((low, high), (least, most))
                )
                raise InputError(
                    f"{this_name} and {other_name} disagree on parameters.{name}: {ours} against {theirs}"
                )

    def with_parameters(self, settings: Mapping[str, Any]) -> "Problem":
        """This problem, with some parameters set anew."""
        description = self.to_dict()
        description["parameters"] |= settings
        description["population"] = _Resolved(self.population, self._described)
        return Problem(**description)

    def component(self, name: str) -> "Problem":
        """One of several populations, alone on this grid."""
        population = _Resolved(self.population.components[name], self._described["components"][name])
        return Problem(population, grid=self.grid, detector=self.detector)

    @property
    def switches(self) -> dict[str, list[str]]:
        """By free switch, the free parameters that matter only when it is on."""
        governed = getattr(self.population, "switches", {})
        return {
            s: [n for n in governed[s] if n in self.priors] for s, p in self.priors.items() if p == SWITCH
        }

    @property
    def continuous(self) -> list[int]:
        """The indices of the free parameters that are not switches."""
        return [i for i, prior in enumerate(self.priors.values()) if prior != SWITCH]

    def complete(self, params: Params | None = None) -> Points:
        """Check parameter values, fill in those left out, and broadcast all to one shape."""
        given = check_mapping({} if params is None else params, self.parameters, "parameter")
        values = {name: finite_array(given[name], name, self.parameters[name].unit) for name in given}
        try:
            shape = np.broadcast_shapes(*{value.shape for value in values.values()})
        except ValueError:
            shapes = ", ".join(f"{name} {value.shape}" for name, value in values.items() if value.ndim)
            raise InputError(f"the parameters' shapes do not match: {shapes}") from None
        if 0 in shape:
            raise InputError(f"{next(name for name in values if not values[name].size)} is an empty array")

        table = np.empty((len(self.parameters), *shape))
        for i, (name, parameter) in enumerate(self.parameters.items()):
            table[i] = values.get(name, self.fixed.get(name, parameter.fiducial))
        rows = table.reshape(len(table), -1)
        for name, *extremes in zip(self.parameters, rows.min(1).tolist(), rows.max(1).tolist(), strict=True):
            for extreme in extremes:
                check_number(extreme, name, *self.parameters[name].domain)
        return {name: table[i, ...] for i, name in enumerate(self.parameters)}

    def from_quantiles(self, probability: Floats) -> Points:
        """The points whose free parameters lie at these quantiles, (..., free), of their priors."""
        priors = enumerate(self.priors.items())
        return self.complete({name: prior.quantile(probability[..., i]) for i, (name, prior) in priors})

    def stack(self, points: Points) -> Floats:
        """The free parameters as one array, (..., free)."""
        return np.stack([points[name] for name in self.priors], axis=-1)

    def unstack(self, free: Floats) -> Points:
        return self.complete({name: free[..., i] for i, name in enumerate(self.priors)})

    def require_free(self, purpose: str) -> None:
        if not self.continuous:
            raise InputError(f"every parameter is fixed, but {purpose} needs at least one that is free")

    def noise_psd(self, points: Points, bins: Ints | slice = slice(None)) -> Floats:
        """S_n at the centres of all bins, or of those listed, (..., bins)."""
        amplitudes = points["oms_noise"][..., None], points["acceleration_noise"][..., None]
        return self.detector.noise_psd(self.grid.centres[bins], *amplitudes)

    @property
    def psd_per_strain_squared(self) -> Floats:
        """R / Δf per bin: a binary of strain h adds h² times this to its bin's PSD."""
        return self.detector.response(self.grid.centres) / self.grid.bin_width

    def pass_ratio(self, points: Points) -> Floats:
        """ρ² / (T Δf): a binary passes if its PSD is at least this share of all that lies beneath it."""
        return points["snr_threshold"] ** 2 / (self.detector.duration * self.grid.bin_width)


def differences(ours: Any, theirs: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted name and both values of every field in which two nested dicts differ.

    Where a population's code or catalogues were found is a hint, and no difference.
    """
    if isinstance(ours, dict) and isinstance(theirs, dict):
        is_ordered = "population" in path and path.endswith(("components", "parameters"))
        if is_ordered and list(ours) != list(theirs):
            yield path, list(ours), list(theirs)
        for key in (key for key in ours | theirs if key != "found_at"):
            yield from differences(ours.get(key), theirs.get(key), f"{path}.{key}" if path else key)
    elif ours != theirs:
        yield path, ours, theirs


def _setting(parameter: Parameter, value: Any) -> Prior | float:
    if value is None:
        return parameter.prior if parameter.free and parameter.prior else parameter.fiducial
    if isinstance(value, str) and value.lower() == "free":
        if parameter.prior is None:
            raise InputError(f"{parameter.name} has no default prior; give its low and high")
        return parameter.prior
    if not isinstance(value, Mapping):
        return check_number(value, parameter.name, *parameter.domain)
    prior = Prior.from_dict(value, parameter.name)
    if (prior == SWITCH) != (parameter.prior == SWITCH):
        raise InputError(f"{parameter.name} cannot have a {prior.law} prior; only presence is a switch")
    check_number(prior.low, f"{parameter.name}.low", *parameter.domain)
    check_number(prior.high, f"{parameter.name}.high", *parameter.domain)
    return prior
