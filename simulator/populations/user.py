"""A user's own population: a class with `sources` and `space`, or with `parameters` and `draw`.

A stored file holds only the class's name and parameters, so opening it imports nothing. It can draw again
once the user has named the class in this process.
"""

import importlib
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..physics.quantities import QUANTITIES, SKY_QUANTITIES, what_is_lacking
from ..physics.sky import to_ecliptic
from ..runtime.arrays import Binaries, Hyperparameters, finite_array
from ..runtime.errors import InputError, check_mapping, check_switch
from .component import Component, joined_parameters
from .parameters import Parameter, declared
from .sources import Sources
from .space import Space

_NAMED: dict[str, "UserComponent"] = {}
"""By class name, the populations whose code this process has been given."""
_FACTORS = {"sources": Sources, "space": Space}


def _factors_of(model: Any) -> dict[str, Any]:
    found = {name: getattr(model, name, None) for name in _FACTORS}
    return {name: factor for name, factor in found.items() if isinstance(factor, _FACTORS[name])}


class UserComponent(Component):
    """With `factor` in its description, it stands for only that factor of the class."""

    def __init__(self, description: Mapping[str, Any], model: Any = None) -> None:
        self.description = check_mapping(
            description, ("class", "found_at", "parameters", "factor"), "population"
        )
        self.name = str(description["class"])
        self.parameters = declared(description.get("parameters"), self.name)
        self.description["parameters"] = {p.name: p.to_dict() for p in self.parameters}
        self._model = model
        self._whole: UserComponent | None = None
        self._is_vetted = False
        self._code: bytes | None = None

    @classmethod
    def wrap(cls, model: Any, found_at: str | None = None) -> "UserComponent":
        """From the user's class, or an instance of it."""
        kind = model if isinstance(model, type) else type(model)
        if not (callable(getattr(model, "draw", None)) or _factors_of(model)):
            raise InputError(
                f"{found_at or kind.__name__} is not a population: it has no method draw(params, n, rng), "
                "and no Sources and Space"
            )
        model = model() if isinstance(model, type) else model
        factors = _factors_of(model).values()
        own = declared(getattr(model, "parameters", {} if factors else None), kind.__name__)
        description = {
            "class": kind.__name__,
            "found_at": found_at or f"{kind.__module__}:{kind.__qualname__}",
            "parameters": joined_parameters(*(factor.parameters for factor in factors), own),
        }
        for factor in factors:
            factor.check()
        _NAMED[kind.__name__] = wrapped = cls(description, model)
        return wrapped

    @classmethod
    def load(cls, found_at: str, code: bytes | None = None) -> "UserComponent":
        """Import `file.py:Class`, `module:Class` or `module.Class`. `code` stands in for the file."""
        source, _, name = found_at.rpartition(":" if ":" in found_at else ".")
        if source.endswith(".py"):
            if code is None and not Path(source).is_file():
                raise InputError(f"the population's file {source} does not exist")
            code = Path(source).read_bytes() if code is None else code
            module = ModuleType(f"gbflow_population_{Path(source).stem}")
            module.__file__ = str(Path(source).absolute())
            sys.modules[module.__name__] = module
            exec(compile(code, module.__file__, "exec"), vars(module))
        else:
            try:
                module = importlib.import_module(source)
            except (ModuleNotFoundError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot import the population {found_at}: {error}; for a file, write FILE.py:CLASS"
                ) from None
        if not isinstance(getattr(module, name, None), type):
            raise InputError(f"{source} has no class {name!r}")
        population = cls.wrap(getattr(module, name), found_at)
        population._code = code
        return population

    def only(self, factor: str) -> "UserComponent":
        if "factor" in self.description:
            return self
        self._factor(factor)
        parameters = super().parameters_of(factor) if "space" in self._factors else self.parameters
        part = UserComponent(self.description | {"factor": factor, "parameters": parameters})
        part._whole = self._named
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        return *self._recipe(), {"convention": self.convention, "sky_response": self.sky_response}

    def _recipe(self) -> tuple[Any, tuple[Any, ...]]:
        """Another process gets the code of a file, which it may not see, or as little as this one has."""
        if self._named is None:
            return UserComponent, (self.description,)
        named = self._bound()
        if "factor" in self.description:
            return UserComponent.only, (named, self.description["factor"])
        if named._code is not None:
            return UserComponent.load, (named.description["found_at"], named._code)
        return UserComponent.wrap, (named._model,)

    @property
    def _named(self) -> "UserComponent | None":
        """The one that holds its code, if this process has been given any."""
        return self if self._model is not None else self._whole or _NAMED.get(self.name)

    def _bound(self) -> "UserComponent":
        if (named := self._named) is None:
            raise InputError(
                f"this needs the code of the population {self.name}, which a stored file never loads; "
                f"if you trust it, name {self.description.get('found_at')} "
                "with --population or --problem.population"
            )
        factor = self.description.get("factor")
        if (named.only(factor) if factor else named).parameters != self.parameters:
            raise InputError(f"the parameters of {self.name} have changed since the file was made")
        return named

    @property
    def _factors(self) -> dict[str, Any]:
        """None, until the class has been named."""
        return _factors_of(getattr(self._named, "_model", None))

    def _factor(self, name: str) -> Any:
        if name not in (factors := _factors_of(self._bound()._model)):
            raise InputError(f"{self.name} has no {name}, which must be a gbflow.simulator.{name.title()}")
        return factors[name]

    sources = property(lambda self: self._factor("sources"))
    space = property(lambda self: self._factor("space"))
    inclined = property(
        lambda self: check_switch(getattr(self._bound()._model, "inclined", True), "inclined")
    )

    @property
    def as_given(self) -> Any:
        return self.description["found_at"]

    @property
    def classes(self) -> list[tuple[str, Any]]:
        return [(self.name, self.description.get("found_at"))]

    @property
    def has_table(self) -> bool:
        return len(self._factors) == len(_FACTORS) or self.description.get("factor") in self._factors

    def require_code(self) -> None:
        if not hasattr(self._bound()._model, "draw") and "factor" not in self.description:
            for name in _FACTORS:
                self._factor(name)

    def parameters_of(self, factor: str) -> tuple[Parameter, ...]:
        return self.only(factor).parameters

    def check_at(self, points: Hyperparameters) -> int:
        factors = self._factors.items()
        return sum(
            own.check_at(points) for name, own in factors if self.description.get("factor", name) == name
        )

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        if not hasattr(model := self._bound()._model, "draw"):
            return super().draw(params, n, rng)
        drawn = model.draw(dict(params), n, rng)
        if not hasattr(drawn, "keys"):
            raise InputError(f"{self.name}.draw must return columns by name, not {type(drawn).__name__}")
        if lacking := what_is_lacking(set(drawn.keys())):
            raise InputError(f"{self.name}.draw returns no {lacking[0]!r}, only {', '.join(drawn.keys())}")
        binaries = {
            name: finite_array(drawn[name], f"{name} from {self.name}.draw", quantity.unit)
            for name, quantity in QUANTITIES.items()
            if name in drawn.keys()  # noqa: SIM118  # an astropy table iterates over rows
            and (name not in SKY_QUANTITIES or self.convention == "physical")
        }
        if size := next((values.shape for values in binaries.values() if values.ndim), None):
            binaries = {name: v if v.ndim else np.full(size, v) for name, v in binaries.items()}
        shapes = {values.shape for values in binaries.values()}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or shape[0] > n:
            raise InputError(f"{self.name}.draw must return 1-D columns of one length, at most n")
        for name, values in binaries.items() if shape[0] else ():
            self._check(name, values)
        self._is_vetted |= shape[0] > 0
        place = {name: binaries.pop(name) for name in SKY_QUANTITIES & binaries.keys()}
        if place and not (ecliptic := to_ecliptic(place)):
            raise InputError(f"{self.name}.draw returns {min(place)!r}, which is only half of a sky position")
        return binaries | ecliptic if place else binaries

    def _check(self, name: str, values: Any) -> None:
        quantity = QUANTITIES[name]
        subject = f"{self.name}.draw gives {name}"
        (low, high) = quantity.allowed
        least = values.min()
        most = values.max()
        if not low < least <= most < high:
            raise InputError(
                f"{subject} from {least:g} to {most:g}, but it must lie between {low:g} and {high:g}"
            )
        if not self._is_vetted and not quantity.usual[0] <= np.quantile(values, 0.9) <= quantity.usual[1]:
            warnings.warn(
                f"{subject} near {np.median(values):.3g}; is it in {quantity.unit or 'strain'}?", stacklevel=2
            )
