"""The one description of a problem, stored in every training set, emulator and chain."""

import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from .detectors.description import as_detector, describe
from .detectors.detector import Detector
from .detectors.errors import INTERACTION
from .physics.grid import Grid
from .physics.sky import CONVENTIONS
from .populations.parameters import (
    COMMON_PARAMETERS,
    INTERACTION_PARAMETERS,
    SWITCH,
    Parameter,
    Prior,
    probe_quantiles,
)
from .populations.population import Population
from .populations.registry import Context, as_population, defaults_of
from .runtime.arrays import Floats, Hyperparameters, Ints, Params, finite_array, flatten
from .runtime.errors import InputError, check_mapping, check_names, check_number, check_switch
from .selection.selection import Selection

FIELDS = "population", "parameters", "grid", "detector", "fixed_total", "convention"
_UNSTATED = {"convention": "paper", "snr_scatter": 0.0, "design": "even", "errors": False}
"""What a file of format version 1 means by saying nothing."""


class Problem:
    """A population, its free and fixed parameters, the frequency grid and the detector.

    Args:
        population: "toy", "milky_way", "black_holes" or "lmc"; a class of your own, or "FILE.py:CLASS";
            `{"sources": ..., "space": ...}`; `{"catalogues": table}`;
            or `{"components": ..., "shared": ..., "optional": ...}`.
        parameters: Per name, a number (fixed), "free" (the default prior) or a prior such as
            `{"law": "uniform", "low": 0.4, "high": 0.8}`. Names left out keep their default.
            Naming `interacting_fraction` adds it with `interacting_mean` and `interacting_width`, for tides
            and mass transfer. Those two are free if it is.
        grid: A `Grid`, or those of its fields that differ from the population's own.
        detector: A `Detector`, or its fields.
        fixed_total: Draw exactly `n_binaries` binaries in place of a Poisson number.
        convention: "physical", which is what LISA would see, or "paper", whose confusion is four times that.
            The default is "physical" for a population that uses "milky_way", and otherwise "paper".

    Attributes:
        priors, fixed: By name, the free parameters' priors and the fixed ones' values.

    Example:
        >>> problem = Problem(parameters={"n_binaries": "free", "mass_std": 0.1}, grid={"bin_width": 1e-5})
        >>> problem.grid.n_bins, problem.limits("n_binaries")
        (470, (500000.0, 50000000.0))
    """

    def __init__(
        self,
        population: Any = "toy",
        *,
        parameters: Mapping[str, Any] | None = None,
        grid: Grid | Mapping[str, Any] | None = None,
        detector: Detector | Mapping[str, Any] | None = None,
        fixed_total: bool = False,
        convention: str | None = None,
    ) -> None:
        fixed_total = check_switch(fixed_total, "fixed_total")
        is_new = not isinstance(population, Population)
        self.grid, self.convention, self.detector, self.population = _parts(
            population, grid, convention, detector, trusted=True
        )
        self.population_name = self.population.name
        self.sky_response = self.detector._sky_response
        if fixed_total and not self.population.may_fix_total:
            raise InputError("fixed_total does not apply to catalogues or to several populations")
        self.fixed_total = fixed_total
        own = {p.name: p for p in self.population.parameters}
        self.parameters: dict[str, Parameter] = own | {p.name: own.get(p.name, p) for p in COMMON_PARAMETERS}

        optional = [p.name for p in INTERACTION_PARAMETERS]
        given = check_mapping(
            {} if parameters is None else parameters, [*self.parameters, *optional], "parameter"
        )
        if given.keys() & set(optional):
            is_free = isinstance(_setting(INTERACTION_PARAMETERS[0], given.get(optional[0])), Prior)
            self.parameters |= {p.name: replace(p, free=p.free and is_free) for p in INTERACTION_PARAMETERS}
        settings = {name: _setting(p, given.get(name)) for name, p in self.parameters.items()}
        self.priors = {name: s for name, s in settings.items() if isinstance(s, Prior)}
        self.fixed = {name: s for name, s in settings.items() if not isinstance(s, Prior)}
        if is_new and defaults_of(population)[1] == "physical" and "snr_scatter" not in {*given, *own}:
            warnings.warn(
                f"{self.population_name} takes milky_way's grid and convention, but its threshold is sharp; "
                "set the parameter snr_scatter to 1, as in milky_way, or to 0",
                stacklevel=2,
            )
        if is_new and given:
            self._prepare()

    def _prepare(self) -> int:
        """Try the population across these priors. The result is that of its `check_at`."""
        return self.population.check_at(flatten(self.from_quantiles(probe_quantiles(len(self.priors)))))

    @classmethod
    def from_dict(cls, description: Any) -> "Problem":
        """From `to_dict`'s result. It imports no code, whatever the description names."""
        settings = check_mapping(description, FIELDS, "problem")
        settings["grid"], settings["convention"], settings["detector"], settings["population"] = _parts(
            settings.get("population", "toy"),
            settings.get("grid"),
            settings.get("convention"),
            settings.get("detector"),
            trusted=False,
        )
        return cls(**settings)

    def to_dict(self) -> dict[str, Any]:
        """Every setting as plain values, as a file stores them."""
        return {
            "convention": self.convention,
            "population": deepcopy(self.population.describe()),
            "parameters": self._parameter_settings,
            "grid": asdict(self.grid),
            "detector": describe(self.detector, self.grid),
            "fixed_total": self.fixed_total,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and not any(differences(self.to_dict(), other.to_dict()))

    def __repr__(self) -> str:
        return f"Problem({self.population_name!r}, free: {', '.join(self.priors)}; {self.grid})"

    def require_same(self, other: "Problem", this_name: str, other_name: str) -> None:
        """Raise an error that names the first field in which two problems differ."""
        self._require_same_models(other, this_name, other_name)
        for field, ours, theirs in differences(self.to_dict(), other.to_dict()):
            raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")

    def _require_same_models(self, other: "Problem", this_name: str, other_name: str) -> None:
        """Their descriptions would be too long to show, or would not show the difference."""
        for field, ours, theirs in (
            ("population", self.population_name, other.population_name),
            ("detector", self.detector.name, other.detector.name),
        ):
            if ours != theirs:
                raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")

    def limits(self, name: str) -> tuple[float, float]:
        """The least and greatest value of a parameter, whether free or fixed."""
        prior = self.priors.get(name)
        return (prior.low, prior.high) if prior else (self.fixed[name], self.fixed[name])

    def require_covers(self, other: "Problem", this_name: str, other_name: str) -> None:
        """As `require_same`, but the other may narrow or fix a parameter that is free here."""
        self._require_same_models(other, this_name, other_name)
        description = other.to_dict() | {"parameters": self.to_dict()["parameters"]}
        for field, ours, theirs in differences(self.to_dict(), description):
            raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")
        for name in self.parameters:
            (low, high) = self.limits(name)
            (least, most) = (
                other.limits(name) if name in other.parameters else [self.parameters[name].fiducial] * 2
            )
            if least < low or most > high:
                ours, theirs = (
                    f"{a:g} to {b:g}" if a < b else f"{a:g}" for a, b in ((low, high), (least, most))
                )
                raise InputError(
                    f"{this_name} and {other_name} disagree on parameters.{name}: {ours} against {theirs}"
                )

    def with_parameters(self, settings: Mapping[str, Any]) -> "Problem":
        """This problem, with some parameters set anew."""
        return self._with(self._parameter_settings | dict(settings))

    def without_interaction(self) -> "Problem":
        """This problem, in which every ḟ is that of radiation."""
        return self._with({n: own for n, own in self._parameter_settings.items() if n not in INTERACTION})

    def _with(self, parameters: Mapping[str, Any]) -> "Problem":
        same: dict[str, Any] = {name: getattr(self, name) for name in FIELDS}
        same["parameters"] = parameters
        return Problem(**same)

    @property
    def _parameter_settings(self) -> dict[str, Any]:
        return {name: prior.to_dict() for name, prior in self.priors.items()} | self.fixed

    def component(self, name: str) -> "Problem":
        """One of several populations, alone on this grid."""
        component = self.population.components[name]
        population = Population({component.name: component})
        return Problem(population, grid=self.grid, detector=self.detector, convention=self.convention)

    @property
    def switches(self) -> dict[str, list[str]]:
        """By free switch, the free parameters that matter only when it is on."""
        return {
            s: [n for n in self.population.switches.get(s, ()) if n in self.priors]
            for s, p in self.priors.items()
            if p == SWITCH
        }

    @property
    def is_interacting(self) -> bool:
        """Whether any binary's ḟ may differ from that of radiation."""
        name = INTERACTION_PARAMETERS[0].name
        return name in self.parameters and self.limits(name)[1] > 0

    @property
    def continuous(self) -> list[int]:
        """The indices of the free parameters that are not switches."""
        return [i for i, prior in enumerate(self.priors.values()) if prior != SWITCH]

    def complete(self, params: Params | None = None) -> Hyperparameters:
        """Check parameter values, fill in those left out, and broadcast all to one shape."""
        given = check_mapping({} if params is None else params, self.parameters, "parameter")
        values = {
            name: finite_array(given[name], name, self.parameters[name].unit, typed=True) for name in given
        }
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

    def from_quantiles(self, probability: Floats) -> Hyperparameters:
        """The points whose free parameters lie at these quantiles, (..., free), of their priors."""
        priors = enumerate(self.priors.items())
        return self.complete({name: prior.quantile(probability[..., i]) for i, (name, prior) in priors})

    def stack(self, points: Hyperparameters) -> Floats:
        """The free parameters as one array, (..., free)."""
        return np.stack([points[name] for name in self.priors], axis=-1)

    def unstack(self, free: Floats) -> Hyperparameters:
        """From the free parameters as one array, (..., free), to every parameter by name."""
        return self.complete({name: free[..., i] for i, name in enumerate(self.priors)})

    def require_free(self, purpose: str) -> None:
        if not self.continuous:
            raise InputError(f"every parameter is fixed, but {purpose} needs at least one that is free")

    def noise_psd(self, points: Hyperparameters, bins: Ints | slice = slice(None)) -> Floats:
        """S_n at the centres of all bins, or of those listed, (..., bins)."""
        metrology, acceleration = self.noise_parts[:, bins]
        return (
            points["oms_noise"][..., None] ** 2 * metrology
            + points["acceleration_noise"][..., None] ** 2 * acceleration
        )

    @cached_property
    def noise_parts(self) -> Floats:
        """S_n is linear in the squares of the two noise factors. These are its two parts, (2, bins)."""
        return self.detector._noise_parts(self.grid.centres)

    @property
    def psd_per_strain_squared(self) -> Floats:
        """κ R / Δf per bin: a binary of strain h adds h² times this to its bin's PSD."""
        return CONVENTIONS[self.convention] * self.detector.response(self.grid.centres) / self.grid.bin_width

    @property
    def _strain_psd(self) -> Floats:
        """The PSD of the strain per unit S, per bin. A binary's mean squared strain is h² / 2."""
        return 0.5 / (self.psd_per_strain_squared * self.grid.bin_width)

    def pass_ratio(self, points: Hyperparameters) -> Floats:
        """ρ² / (T Δf / κ): a binary passes if its PSD is at least this share of all that lies beneath it."""
        return self.selection(points).pass_ratio

    def selection(self, points: Hyperparameters) -> Selection:
        """The selection function at these values of `snr_threshold` and `snr_scatter`."""
        return Selection(points["snr_threshold"], points.get("snr_scatter", 0.0), self._coherence)

    def strain_error(self, psd: Floats) -> Floats:
        """σ_h per bin, against this total PSD: a binary's SNR is h / σ_h."""
        return np.sqrt(psd / (self.psd_per_strain_squared * self._coherence))

    @property
    def _coherence(self) -> float:
        """T Δf / κ: a binary's SNR² is this times its share of the PSD."""
        return self.detector.duration * self.grid.bin_width / CONVENTIONS[self.convention]

    def _require_sharp(self, purpose: str) -> None:
        if self.limits("snr_scatter")[1] > 0:
            raise InputError(
                f"{purpose} needs a sharp threshold, but snr_scatter is not 0; "
                "set --problem.parameters.snr_scatter=0"
            )


def _parts(
    population: Any, grid: Any, convention: Any, detector: Any, trusted: bool
) -> tuple[Grid, str, Detector, Population]:
    """Build a problem's parts from its settings. Only `trusted` ones may import code or open files."""
    is_built = isinstance(population, Population)
    own_grid, own_convention = defaults_of(population.describe() if is_built else population)
    if not isinstance(grid, Grid):
        grid = replace(own_grid, **check_mapping({} if grid is None else grid, asdict(own_grid), "grid"))
    convention = own_convention if convention is None else convention
    convention = convention.lower() if isinstance(convention, str) else convention
    check_names([convention], CONVENTIONS, "convention")
    detector = as_detector(detector, grid, trusted)
    if not is_built:
        population = as_population(population, Context(grid, convention, detector._sky_response, trusted))
    return grid, convention, detector, population.seen_with(convention, detector._sky_response)


def differences(ours: Any, theirs: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted name and both values of every field in which two nested dicts differ.

    Where a population's code or catalogues were found is a hint, and no difference.
    """
    if isinstance(ours, dict) and isinstance(theirs, dict):
        is_ordered = "population" in path and path.endswith(("components", "parameters"))
        if is_ordered and list(ours) != list(theirs):
            yield path, list(ours), list(theirs)
        for key in (key for key in ours | theirs if key != "found_at"):
            unstated = _UNSTATED.get(key)
            yield from differences(
                ours.get(key, unstated), theirs.get(key, unstated), f"{path}.{key}" if path else key
            )
    elif ours != theirs:
        is_column = path.startswith("detector.table") and isinstance(ours, list) and len(ours) > 2
        yield (path, "one table", "another") if is_column else (path, ours, theirs)


def _setting(parameter: Parameter, value: Any) -> Prior | float:
    if value is None:
        return parameter.prior if parameter.free and parameter.prior else parameter.fiducial
    if isinstance(value, str) and value.lower() == "free":
        if parameter.prior is None:
            raise InputError(f"{parameter.name} has no default prior; give its low and high")
        return parameter.prior
    if not isinstance(value, Mapping):
        return check_number(value, parameter.name, *parameter.domain, parameter.unit)
    prior = Prior.from_dict(value, parameter.name, parameter.unit)
    if (prior == SWITCH) != (parameter.prior == SWITCH):
        raise InputError(f"{parameter.name} cannot have a {prior.law} prior; only presence is a switch")
    check_number(prior.low, f"{parameter.name}.low", *parameter.domain)
    check_number(prior.high, f"{parameter.name}.high", *parameter.domain)
    return prior
