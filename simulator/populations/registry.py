"""Turn what a problem says of its population into the population, and the description to store."""

import os
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, check_mapping, check_names
from ..grid import Grid
from ..population import Population
from ..toy.model import ToyPopulation
from .mixture import combine
from .rescaled import BlackHoles, LargeMagellanicCloud
from .synthesis import CataloguePopulation
from .user import UserPopulation

BUILT_IN: dict[str, Any] = {"toy": ToyPopulation, "black_holes": BlackHoles, "lmc": LargeMagellanicCloud}
MAX_COMPONENTS = 16


def resolve(given: Any, grid: Grid, trusted: bool) -> tuple[Population, Any]:
    """Only a `trusted` name, which a user gave and no stored file, may import code or open other files."""
    if isinstance(given, list | tuple) or (isinstance(given, Mapping) and "components" in given):
        return _mixture(given if isinstance(given, Mapping) else {"components": given}, grid, trusted)
    population: Any
    if isinstance(given, str) and trusted and ("." in given or ":" in given):
        population = UserPopulation.load(given)
    elif isinstance(given, str):
        check_names([given], BUILT_IN, "population")
        return BUILT_IN[given](), given
    elif isinstance(given, Mapping) and isinstance(
        given.get("catalogues"), (Mapping | str | os.PathLike) if trusted else Mapping
    ):
        population = CataloguePopulation(given, grid)
    elif isinstance(given, Mapping) and "class" in given:
        population = UserPopulation(given)
    elif isinstance(given, Mapping | int | float) or given is None:
        raise InputError(
            f"population must be a name, FILE.py:CLASS, or have components or catalogues, not {given!r}"
        )
    else:
        population = UserPopulation.wrap(given)
    return population, population.description


def name_of(description: Any) -> str:
    if isinstance(description, str):
        return description
    if "components" in description:
        return " + ".join(description["components"])
    return description.get("class", "catalogues")


def _mixture(given: Mapping[str, Any], grid: Grid, trusted: bool) -> tuple[Population, Any]:
    settings = check_mapping(given, ("components", "shared", "optional"), "population")
    listed = settings.pop("components")
    if not isinstance(listed, list | tuple | Mapping) or not 2 <= len(listed) <= MAX_COMPONENTS:
        raise InputError(f"population.components must list 2 to {MAX_COMPONENTS} populations")
    resolved = [
        resolve(each, grid, trusted) for each in (listed.values() if isinstance(listed, Mapping) else listed)
    ]
    names = (
        list(listed) if isinstance(listed, Mapping) else [name_of(description) for _, description in resolved]
    )
    if len(set(names)) < len(names) or any(hasattr(population, "components") for population, _ in resolved):
        raise InputError(
            "each component must be a single population with a name of its own, as in {a: toy, b: toy}"
        )
    classes = [d["class"] for _, d in resolved if isinstance(d, Mapping) and "class" in d]
    if len(set(classes)) < len(classes):  # a stored file knows a class by its name alone
        raise InputError("two components have classes of one name; give one a subclass of another name")
    lists = {key: settings.get(key) or [] for key in ("shared", "optional")}
    lists = {
        key: sorted(map(str, value if isinstance(value, list | tuple) else [value]))
        for key, value in lists.items()
    }
    populations, descriptions = (
        dict(zip(names, column, strict=True)) for column in zip(*resolved, strict=True)
    )
    return combine(populations, **lists), {"components": descriptions} | lists
