"""The problem: a population, its priors, a frequency grid and a detector.

It is checked once, and stored in every training set, emulator and chain.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import waveform
from .detectors.constellation import CARTWHEEL
from .detectors.description import as_detector, describe
from .detectors.detector import Detector
from .detectors.errors import INTERACTION
from .detectors.pulsar_timing import PulsarTimingArray
from .physics.grid import LOWEST_IN_SPACE, Grid
from .physics.sky import CONVENTIONS
from .populations.parameters import (
    COMMON_PARAMETERS,
    FIT,
    FIT_PARAMETERS,
    INTERACTION_PARAMETERS,
    SPLINE_PRIOR,
    SWITCH,
    YEARS,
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
_UNSTATED = {
    "convention": "paper",
    "snr_scatter": 0.0,
    "sun_distance": 8.1,
    "design": "even",
    "errors": False,
    "analytic": False,
}
"""The values that an older file means when it leaves these settings out."""


class Problem:
    """A population, its free and fixed parameters, the frequency grid and the detector.

    Args:
        population: A shipped one, such as "milky_way", "flexible" or "toy"; a class of your own, or
            "FILE.py:CLASS"; `{"sources": ..., "space": ...}`, where the sources may be a table and the space
            a list of parts; `{"catalogues": table}`;
            or `{"components": ..., "shared": ..., "optional": ...}`. For a pulsar timing array it is
            "smbh_dispersion", "smbh_galaxies", "power_law", or a class with `mergers`.
        parameters: For each hyperparameter, a number to fix it, "free" for its default prior, or a prior like
            `{"law": "uniform", "low": 0.4, "high": 0.8}`. Names left out keep their default.
            Naming `interacting_fraction` adds it with `interacting_mean` and `interacting_width`, for tides
            and mass transfer. Those two are free if it is. Naming `half_snr`, `snr_width` or `half_crowding`
            adds all three, for an imperfect fit. A prior on `years` lets an emulator learn every length of
            the mission in that range.
        grid: A `Grid`, or those of its fields that differ from the population's own.
        detector: "lisa", "taiji" or "tianqin"; a `Detector`; or a mapping with any of `name`, `years`,
            `arm_length` and `noise`, which is a noise curve or its file. Black holes have the detector "pta",
            whose settings are `years`, `white_noise` and `threshold`.
        fixed_total: Draw exactly `n_binaries` binaries in place of a Poisson number.
        convention: "physical", which is what LISA would see, or "paper", whose confusion is four times that.
            The default is "physical" for a population that uses "milky_way", and otherwise "paper".

    Attributes:
        priors: The prior of each free hyperparameter, by name.
        fixed: The value of each fixed hyperparameter, by name.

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
        detector: Detector | Mapping[str, Any] | str | None = None,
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
        self._is_pulsar_timing = isinstance(self.detector, PulsarTimingArray)
        if fixed_total and (self._is_pulsar_timing or not self.population.may_fix_total):
            raise InputError("fixed_total does not apply to catalogues, black holes or several populations")
        self.fixed_total = fixed_total
        own = {p.name: p for p in self.population.parameters}
        given = self._set_parameters(own, {} if parameters is None else parameters)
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

    def _set_parameters(self, own: dict[str, Parameter], settings: Any) -> dict[str, Any]:
        """Add to the population's `own` hyperparameters those that `settings` name, which it returns."""
        self.parameters: dict[str, Parameter] = own | {p.name: own.get(p.name, p) for p in COMMON_PARAMETERS}
        known = [*self.parameters, *INTERACTION, *FIT, YEARS.name]
        # An array has no use for the common parameters, which keep their defaults and are shown nowhere.
        self._unused = self.parameters.keys() - own.keys() if self._is_pulsar_timing else set()
        if self._is_pulsar_timing:
            known = list(own)
            self.parameters |= {p.name: replace(p, domain=(p.fiducial,) * 2) for p in COMMON_PARAMETERS}
        given = check_mapping(settings, known, "parameter")
        self._has_imperfect_fit = bool(given.keys() & set(FIT) - own.keys())
        if self._has_imperfect_fit:
            if self.population.is_mixture:
                raise InputError("the parameters of an imperfect fit need a population of one component")
            self.parameters |= {p.name: p for p in FIT_PARAMETERS}
        # An emulator finds its inputs by position, so the parameters that it may lack come last.
        if given.keys() & set(INTERACTION):
            is_free = isinstance(_setting(INTERACTION_PARAMETERS[0], given.get(INTERACTION[0])), Prior)
            self.parameters |= {p.name: replace(p, free=p.free and is_free) for p in INTERACTION_PARAMETERS}
        self._has_free_duration = YEARS.name in given.keys() - own.keys()
        if self._has_free_duration:
            if not isinstance(_setting(YEARS, given[YEARS.name]), Prior):
                raise InputError("the parameter years takes only a prior; fix it as detector.years")
            self.parameters[YEARS.name] = replace(YEARS, fiducial=self.detector.years)
        return given

    def _prepare(self) -> int:
        """Validate the population across these priors. Returns what its `check_at` does."""
        return self.population.check_at(flatten(self.from_quantiles(probe_quantiles(len(self.priors)))))

    @classmethod
    def from_dict(cls, description: Any) -> "Problem":
        """Rebuild a stored problem. This imports no code, whatever the description names.

        Args:
            description: What `to_dict` returned.

        Returns:
            The problem.
        """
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
        """Describe this problem as a file stores it.

        Returns:
            Every setting, as plain values that JSON can hold.
        """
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
        return f"Problem({self.population_name!r}, free: {', '.join(self._named)}; {self.grid})"

    def require_same(self, other: "Problem", this_name: str, other_name: str) -> None:
        """Raise an `InputError` that names the first field in which two problems differ.

        Args:
            other: The problem to compare with.
            this_name: What the message calls this problem.
            other_name: What it calls the other.
        """
        self._require_same_models(other, this_name, other_name)
        _refuse_first(differences(self.to_dict(), other.to_dict()), this_name, other_name)

    def require_covers(self, other: "Problem", this_name: str, other_name: str) -> None:
        """As `require_same`, but the other problem may narrow or fix a hyperparameter that is free here.

        Args:
            other: The problem that must lie within this one.
            this_name: What the message calls this problem.
            other_name: What it calls the other.
        """
        self._require_same_models(other, this_name, other_name)
        description = other.to_dict() | {"parameters": self._parameter_settings}
        if self._has_free_duration:
            description["detector"]["years"] = self.detector.years
        elif other._has_free_duration:
            _refuse_first([("detector.years", self.detector.years, "a range")], this_name, other_name)
        _refuse_first(differences(self.to_dict(), description), this_name, other_name)
        for name, parameter in self.parameters.items():
            ours = self.limits(name)
            unstated = other.detector.years if name == YEARS.name else parameter.fiducial
            theirs = other.limits(name) if name in other.parameters else (unstated, unstated)
            if theirs[0] < ours[0] or theirs[1] > ours[1]:
                ranges = (
                    f"{low:g} to {high:g}" if low < high else f"{low:g}" for low, high in (ours, theirs)
                )
                _refuse_first([(f"parameters.{name}", *ranges)], this_name, other_name)

    def _require_same_models(self, other: "Problem", this_name: str, other_name: str) -> None:
        """Compare the names of the populations, detectors and kinds of fit, which are shorter to show."""
        ours, theirs = (
            {"population": own.population.name, "detector": own.detector.name}
            | {"the fit": "imperfect" if own._has_imperfect_fit else "perfect"}
            for own in (self, other)
        )
        _refuse_first(differences(ours, theirs), this_name, other_name)

    def limits(self, name: str) -> tuple[float, float]:
        """The range of one hyperparameter, whether it is free or fixed.

        Args:
            name: The hyperparameter.

        Returns:
            Its least and its greatest value, in its own unit.
        """
        prior = self.priors.get(name)
        return (prior.low, prior.high) if prior else (self.fixed[name], self.fixed[name])

    def with_parameters(self, settings: Mapping[str, Any]) -> "Problem":
        """Fix or free some hyperparameters.

        Args:
            settings: As the constructor's `parameters`. Names that are left out stay as they are.

        Returns:
            A new problem.
        """
        return self._with(self._parameter_settings | dict(settings))

    def without_interaction(self) -> "Problem":
        """Drop the hyperparameters of interacting binaries.

        Returns:
            A new problem, in which every ḟ is that of gravitational radiation.
        """
        return self._without(*INTERACTION)

    def _without(self, *names: str) -> "Problem":
        return self._with({n: own for n, own in self._parameter_settings.items() if n not in names})

    def _with(self, parameters: Mapping[str, Any]) -> "Problem":
        same: dict[str, Any] = {name: getattr(self, name) for name in FIELDS}
        same["parameters"] = parameters
        return Problem(**same)

    @property
    def _parameter_settings(self) -> dict[str, Any]:
        fixed = {name: value for name, value in self.fixed.items() if name not in self._unused}
        return {name: prior.to_dict() for name, prior in self.priors.items()} | fixed

    def component(self, name: str) -> "Problem":
        """Take one component of the population by itself.

        Args:
            name: The component.

        Returns:
            A problem with this grid and detector, and with the component's default priors.
        """
        component = self.population.components[name]
        population = Population({component.name: component})
        return Problem(population, grid=self.grid, detector=self.detector, convention=self.convention)

    @property
    def switches(self) -> dict[str, list[str]]:
        """For each optional component's free switch, the free parameters that matter only when it is on."""
        return {
            s: [n for n in self.population.switches.get(s, ()) if n in self.priors]
            for s, p in self.priors.items()
            if p == SWITCH
        }

    @property
    def is_interacting(self) -> bool:
        """Whether any binary's ḟ may differ from that of radiation."""
        return INTERACTION[0] in self.parameters and self.limits(INTERACTION[0])[1] > 0

    @property
    def continuous(self) -> list[int]:
        """The indices of the free parameters that are not switches."""
        return [i for i, prior in enumerate(self.priors.values()) if prior != SWITCH]

    @property
    def _named(self) -> list[str]:
        """The free parameters that mean something by themselves, as a spline's coefficients do not."""
        return [name for name, prior in self.priors.items() if prior != SPLINE_PRIOR]

    @property
    def _has_splines(self) -> bool:
        return SPLINE_PRIOR in self.priors.values()

    def complete(self, params: Params | None = None) -> Hyperparameters:
        """Check values of the hyperparameters, and fill in those that are left out.

        Args:
            params: Numbers or arrays by name. A name that is left out takes its fixed or fiducial value.

        Returns:
            Every hyperparameter by name, each in its own unit, as arrays of one shape.
        """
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
        """Place the free hyperparameters at quantiles of their priors.

        Args:
            probability: Between 0 and 1, (..., free), in the order of `priors`.

        Returns:
            Every hyperparameter by name, each of shape (...).
        """
        priors = enumerate(self.priors.items())
        return self.complete({name: prior.quantile(probability[..., i]) for i, (name, prior) in priors})

    def stack(self, points: Hyperparameters) -> Floats:
        """Put the free hyperparameters side by side.

        Args:
            points: Every hyperparameter by name, each of shape (...), as from `complete`.

        Returns:
            One array, (..., free), in the order of `priors`.
        """
        return np.stack([points[name] for name in self.priors], axis=-1)

    def unstack(self, free: Floats) -> Hyperparameters:
        """Undo `stack`, as for the samples of a chain.

        Args:
            free: The free hyperparameters, (..., free), in the order of `priors`.

        Returns:
            Every hyperparameter by name, each of shape (...).
        """
        return self.complete({name: free[..., i] for i, name in enumerate(self.priors)})

    def require_free(self, purpose: str) -> None:
        """Raise an `InputError` if no hyperparameter is free.

        Args:
            purpose: What needs a free one, for the message.
        """
        if not self.continuous:
            raise InputError(f"every parameter is fixed, but {purpose} needs at least one that is free")

    def noise_psd(self, points: Hyperparameters, bins: Ints | slice = slice(None)) -> Floats:
        """The instrument noise at the centres of the bins.

        Args:
            points: Hyperparameters of shape (...), as from `complete`. The two noise factors are used.
            bins: The indices of the bins. The default is all of them.

        Returns:
            S_n in 1/Hz, (..., bins).
        """
        metrology, acceleration = self.noise_parts[:, bins]
        return (
            points["oms_noise"][..., None] ** 2 * metrology
            + points["acceleration_noise"][..., None] ** 2 * acceleration
        )

    @cached_property
    def noise_parts(self) -> Floats:
        """The two parts of S_n in 1/Hz, (2, bins), which the squares of the two noise factors multiply."""
        return self.detector._noise_parts(self.grid.centres)

    @property
    def psd_per_strain_squared(self) -> Floats:
        """κ R / Δf in 1/Hz, (bins,). A binary of strain h adds h² times this to its bin's PSD."""
        return CONVENTIONS[self.convention] * self.detector.response(self.grid.centres) / self.grid.bin_width

    @property
    def _strain_psd(self) -> Floats:
        """The PSD of the strain per unit S, per bin. A binary's mean squared strain is h² / 2."""
        return 0.5 / (self.psd_per_strain_squared * self.grid.bin_width)

    def pass_ratio(self, points: Hyperparameters) -> Floats:
        """The threshold as a ratio of PSDs, ρ² κ / (T Δf).

        Args:
            points: Hyperparameters of shape (...), as from `complete`.

        Returns:
            The least share of the noise and the foreground that a resolved binary's PSD must be, (...).
        """
        return self.selection(points).pass_ratio

    def selection(self, points: Hyperparameters) -> Selection:
        """The selection function.

        Args:
            points: Hyperparameters, as from `complete`. `snr_threshold` and `snr_scatter` are used.

        Returns:
            The rule that decides which binaries are resolved, with its detection probability.
        """
        self._require_space_detector("a threshold in SNR")
        coherence = self._relative_duration(points) * self._coherence
        return Selection(points["snr_threshold"], points.get("snr_scatter", 0.0), coherence)

    def strain_error(self, psd: Floats) -> Floats:
        """The error of a measured strain. A binary's SNR is h / σ_h.

        Args:
            psd: The total PSD of the noise and the foreground in 1/Hz, (..., bins).

        Returns:
            σ_h, which has no unit, (..., bins).
        """
        return np.sqrt(psd / (self.psd_per_strain_squared * self._coherence))

    @property
    def _coherence(self) -> float:
        """T Δf / κ: a binary's SNR² is this times its share of the PSD."""
        return self.detector.duration * self.grid.bin_width / CONVENTIONS[self.convention]

    def _relative_duration(self, params: Hyperparameters) -> Any:
        """Return the length of the mission over the detector's own, which is 1 unless `years` is free."""
        return params[YEARS.name] / self.detector.years if self._has_free_duration else 1

    @cached_property
    def _threshold_amplitude(self) -> Floats:
        """The amplitude h₀ above which a pulsar timing array resolves a binary, (bins,)."""
        assert isinstance(self.detector, PulsarTimingArray)
        is_smooth = self.population.first.has_code and not self.population.first.has_black_holes
        return np.ones(self.grid.n_bins) if is_smooth else self.detector.least_amplitude(self.grid)

    @property
    def _has_threshold(self) -> bool:
        return self._threshold_amplitude.max() < 1

    @cached_property
    def _threshold_psd(self) -> Floats:
        return (waveform.STRAIN_PER_AMPLITUDE * self._threshold_amplitude) ** 2 * self.psd_per_strain_squared

    def _require_space_detector(self, purpose: str) -> None:
        if self._is_pulsar_timing:
            raise InputError(
                f"{purpose} is for a space detector, not for pulsar timing ({self.population_name})"
            )

    def _require_one_duration(self, purpose: str) -> None:
        if self._has_free_duration:
            raise InputError(f"{purpose} needs one length of the mission; set detector.years, not a prior")

    def _require_perfect_fit(self, purpose: str, alternative: str = "") -> None:
        if self._has_imperfect_fit:
            raise InputError(f"{purpose} assumes a perfect fit; leave out {', '.join(FIT)}{alternative}")

    def _fit_rule(self, params: Hyperparameters) -> Floats:
        """Return an imperfect fit's two SNRs over the threshold, and its crowding as a count: (..., 3)."""
        fourier_bins = self._relative_duration(params) * self.detector.duration * self.grid.bin_width
        snrs = (params[name] / params["snr_threshold"] for name in FIT[:2])
        return np.stack([*snrs, params["half_crowding"] * fourier_bins], axis=-1)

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
    if not isinstance(population, Population | Mapping | list | tuple):
        # A lone population needs nothing of its problem, and only its code says which detector it is for.
        population = as_population(population, Context(Grid(), "paper", CARTWHEEL, trusted))
    is_built = isinstance(population, Population)
    own_grid, own_convention = defaults_of(population.describe() if is_built else population)
    settings = {"name": detector} if isinstance(detector, str) else {} if detector is None else detector
    name = settings.get("name") if isinstance(settings, Mapping) else getattr(settings, "name", "")
    if is_array := str(name).lower() == "pta" or (name is None and is_built and population.first.mergers):
        detector = (
            PulsarTimingArray.from_settings(settings, trusted) if isinstance(settings, Mapping) else detector
        )
        own_grid, own_convention = detector.grid, "physical"
    if not isinstance(grid, Grid):
        grid = replace(own_grid, **check_mapping({} if grid is None else grid, asdict(own_grid), "grid"))
    convention = own_convention if convention is None else convention
    convention = convention.lower() if isinstance(convention, str) else convention
    check_names([convention], ["physical"] if is_array else CONVENTIONS, "convention")
    detector = as_detector(detector, grid, trusted)
    if not is_built:
        population = as_population(population, Context(grid, convention, detector._sky_response, trusted))
    if population.first.has_code and bool(population.first.mergers) != bool(is_array):
        advice = "; choose smbh_dispersion, smbh_galaxies or power_law" if is_array else ", but for 'pta'"
        raise InputError(
            f"the population {population.name} is not for the detector {detector.name!r}{advice}"
        )
    check_number(grid.f_min, "grid.f_min (Hz)", *((0, LOWEST_IN_SPACE) if is_array else (LOWEST_IN_SPACE, 1)))
    return grid, convention, detector, population.seen_with(convention, detector._sky_response)


def _refuse_first(found: Iterable[Any], this_name: str, other_name: str) -> None:
    for field, ours, theirs in found:
        raise InputError(f"{this_name} and {other_name} disagree on {field}: {ours} against {theirs}")


def differences(ours: Any, theirs: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted name and both values of every field in which two nested dicts differ.

    The place where a population's code or catalogues were found is only a hint, so it does not count.
    Nor does a table's smoothed density, which follows from the rows that its digest stands for.
    An older file does not say whether to `smooth` its table, and goes with either choice.
    """
    if isinstance(ours, dict) and isinstance(theirs, dict):
        is_ordered = "population" in path and path.endswith(("components", "parameters"))
        if is_ordered and list(ours) != list(theirs):
            yield path, list(ours), list(theirs)
        skipped = {"found_at", "smoothed"} | ({"smooth"} - (ours.keys() & theirs.keys()))
        for key in (key for key in ours | theirs if key not in skipped):
            unstated = _UNSTATED.get(key)
            yield from differences(
                ours.get(key, unstated), theirs.get(key, unstated), f"{path}.{key}" if path else key
            )
    elif ours != theirs and not (
        type(ours) is type(theirs) is float and math.isclose(ours, theirs, rel_tol=1e-11)
    ):
        is_column = path.startswith("detector.t") and isinstance(ours, list) and len(ours) > 2
        yield (path, "one table", "another") if is_column else (path, ours, theirs)


def _setting(parameter: Parameter, value: Any) -> Prior | float:
    """The prior or the fixed value that a user's setting for one hyperparameter means."""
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
