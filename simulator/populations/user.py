"""A user's own population: a class with `parameters` and `draw`.

A stored file holds only the class's name and parameters, so opening it imports nothing. It can draw again
once the user has named the class in this process.
"""

import importlib
import importlib.util
import math
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Binaries, finite_array
from ..catalogues.quantities import QUANTITIES, what_is_lacking
from ..errors import InputError, check_mapping, check_number
from ..population import COMMON_PARAMETERS, Column, Parameter, check_parameter_name
from ..priors import Prior

_NAMED: dict[str, "UserPopulation"] = {}
"""By class name, the populations whose code this process has been given."""
_PRIOR_KEYS = "law", "low", "high", "shape", "scale"


class UserPopulation:
    columns: tuple[Column, ...] = ()

    def __init__(self, description: Mapping[str, Any], model: Any = None) -> None:
        self.description = check_mapping(description, ("class", "found_at", "parameters"), "population")
        self._name, declared = str(description["class"]), description.get("parameters")
        if not isinstance(declared, Mapping):
            raise InputError(
                f"{self._name}.parameters must map each name to a number, or to its fiducial, low and high"
            )
        self.parameters = tuple(_parameter(name, value) for name, value in declared.items())
        self.description["parameters"] = {p.name: _describe(p) for p in self.parameters}
        self._model, self._is_vetted = model, False

    @classmethod
    def wrap(cls, model: Any, found_at: str | None = None) -> "UserPopulation":
        """From the user's class, or an instance of it."""
        kind = model if isinstance(model, type) else type(model)
        if not callable(getattr(model, "draw", None)):
            raise InputError(
                f"{found_at or kind.__name__} is not a population: it has no method draw(params, n, rng)"
            )
        model = model() if isinstance(model, type) else model
        description = {
            "class": kind.__name__,
            "found_at": found_at or f"{kind.__module__}:{kind.__qualname__}",
        }
        _NAMED[kind.__name__] = wrapped = cls(
            description | {"parameters": getattr(model, "parameters", None)}, model
        )
        return wrapped

    @classmethod
    def load(cls, found_at: str) -> "UserPopulation":
        """Import `file.py:Class`, `module:Class` or `module.Class`."""
        source, _, name = found_at.rpartition(":" if ":" in found_at else ".")
        if source.endswith(".py"):
            if not Path(source).is_file():
                raise InputError(f"the population's file {source} does not exist")
            spec: Any = importlib.util.spec_from_file_location(
                f"gbflow_population_{Path(source).stem}", source
            )
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            try:
                module = importlib.import_module(source)
            except (ModuleNotFoundError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot import the population {found_at}: {error}; for a file, write FILE.py:CLASS"
                ) from None
        if not isinstance(getattr(module, name, None), type):
            raise InputError(f"{source} has no class {name!r}")
        return cls.wrap(getattr(module, name), found_at)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker imports a file's class for itself, because it has no module of that name."""
        model = self._bound()._model
        if type(model).__module__.startswith("gbflow_population_"):
            return UserPopulation.load, (self._bound().description["found_at"],)
        return UserPopulation.wrap, (model,)

    def _bound(self) -> "UserPopulation":
        named = self if self._model is not None else _NAMED.get(self._name)
        if named is None:
            raise InputError(
                f"this needs the code of the population {self._name}, which a stored file never loads; "
                f"if you trust it, name {self.description.get('found_at')} "
                "with --population or --problem.population"
            )
        if named.parameters != self.parameters:
            raise InputError(f"the parameters of {self._name} have changed since the file was made")
        return named

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        drawn = self._bound()._model.draw(dict(params), n, rng)
        if not hasattr(drawn, "keys"):
            raise InputError(f"{self._name}.draw must return columns by name, not {type(drawn).__name__}")
        if lacking := what_is_lacking(set(drawn.keys())):
            raise InputError(f"{self._name}.draw returns no {lacking[0]!r}, only {', '.join(drawn.keys())}")
        binaries = {
            name: finite_array(drawn[name], f"{name} from {self._name}.draw", quantity.unit)
            for name, quantity in QUANTITIES.items()
            if name in drawn.keys()  # noqa: SIM118  # an astropy table iterates over rows
        }
        shapes = {values.shape for values in binaries.values()}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or shape[0] > n:
            raise InputError(f"{self._name}.draw must return 1-D columns of one length, at most n")
        for name, values in binaries.items() if shape[0] else ():
            self._check(name, values)
        self._is_vetted |= shape[0] > 0
        return binaries

    def _check(self, name: str, values: Any) -> None:
        quantity, subject = QUANTITIES[name], f"{self._name}.draw gives {name}"
        (low, high), least, most = quantity.allowed, values.min(), values.max()
        if not low < least <= most < high:
            raise InputError(
                f"{subject} from {least:g} to {most:g}, but it must lie between {low:g} and {high:g}"
            )
        if not self._is_vetted and not quantity.usual[0] <= np.quantile(values, 0.9) <= quantity.usual[1]:
            warnings.warn(
                f"{subject} near {np.median(values):.3g}; is it in {quantity.unit or 'strain'}?", stacklevel=2
            )


def _parameter(name: Any, declared: Any) -> Parameter:
    common = next((p for p in COMMON_PARAMETERS if p.name == check_parameter_name(name)), None)
    if not isinstance(declared, Mapping):
        declared = {"fiducial": declared, "free": False}
    given = check_mapping(declared, (*_PRIOR_KEYS, "fiducial", "unit", "free"), f"parameter {name}")
    limits = {key: given[key] for key in _PRIOR_KEYS if key in given}
    prior = (
        Prior.from_dict(limits, name) if limits or given.get("free", True) else getattr(common, "prior", None)
    )
    domain = common.domain if common else (-math.inf, math.inf)
    fiducial = check_number(
        given.get("fiducial", prior and prior.quantile(np.array(0.5))), f"{name}.fiducial", *domain
    )
    return Parameter(name, fiducial, prior, domain, str(given.get("unit", "")), bool(given.get("free", True)))


def _describe(parameter: Parameter) -> dict[str, Any]:
    prior = parameter.prior.to_dict() if parameter.prior else {}
    return {"fiducial": parameter.fiducial, "unit": parameter.unit, "free": parameter.free} | prior
