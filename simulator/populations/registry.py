"""Turn what a problem says of its population into the population, and the description to store."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..physics.grid import Grid
from ..runtime.errors import InputError, check_mapping, check_names, check_switch
from .mixture import Mixture
from .models.milky_way import MILKY_WAY
from .models.synthesis import CATALOGUE_KEYS, CataloguePopulation, CatalogueSources
from .models.toy import POPULATIONS as TOYS
from .product import Composed, Product
from .protocol import Population
from .user import UserPopulation

BUILT_IN: dict[str, Product] = {**TOYS, "milky_way": MILKY_WAY}
MAX_COMPONENTS = 16
_TABLES = ".csv", ".txt", ".dat", ".h5", ".hdf5", ".fits", ".parquet", ".npy", ".npz"


class Context(NamedTuple):
    """Only a `trusted` name, which a user gave and no stored file, may import code or open other files."""

    grid: Grid
    convention: str
    trusted: bool


def defaults_of(given: Any) -> tuple[Grid, str]:
    """The grid and the convention: those of the first shipped population in it that has its own."""
    return next(_own_defaults(given), (Grid(), "paper"))


def _own_defaults(given: Any) -> Iterator[tuple[Grid, str]]:
    if isinstance(given, str) and given in BUILT_IN and (own := BUILT_IN[given].defaults):
        yield own
    elif isinstance(given, Mapping):
        listed = given.get("components")
        parts = list(listed.values()) if isinstance(listed, Mapping) else listed
        yield from _own_defaults([parts, given.get("sources"), given.get("space")])
    elif isinstance(given, list | tuple):
        for part in given:
            yield from _own_defaults(part)


def resolve(given: Any, context: Context) -> tuple[Population, Any]:
    trusted = context.trusted
    if isinstance(given, list | tuple) or (isinstance(given, Mapping) and "components" in given):
        return _mixture(given if isinstance(given, Mapping) else {"components": given}, context)
    if isinstance(given, Mapping) and given.keys() & {"sources", "space"}:
        return _product(given, context)
    population: Any
    if isinstance(given, str) and trusted and ("." in given or ":" in given):
        population = UserPopulation.load(given)
    elif isinstance(given, str):
        check_names([given], BUILT_IN, "population")
        return BUILT_IN[given], given
    elif _lists_catalogues(given, trusted):
        population = CataloguePopulation(given, context.grid, context.convention)
    elif isinstance(given, Mapping) and "class" in given:
        population = UserPopulation(given)
    elif isinstance(given, Mapping | int | float) or given is None:
        raise InputError(
            f"population must be a name, FILE.py:CLASS, or have sources and space, components or catalogues, "
            f"not {given!r}"
        )
    else:
        population = UserPopulation.wrap(given)
    return population, population.description


def name_of(description: Any) -> str:
    if isinstance(description, str):
        return description
    if "components" in description:
        return " + ".join(description["components"])
    if "sources" in description:
        return f"{name_of(description['sources'])}_in_{name_of(description['space'])}"
    return description.get("class", "catalogues")


def as_given(description: Any) -> Any:
    """A population as a user names it. Its stored description would not load its code."""
    if isinstance(description, str) or "class" in description:
        return description if isinstance(description, str) else description["found_at"]
    if "components" in description:
        return description | {
            "components": {n: as_given(each) for n, each in description["components"].items()}
        }
    if "sources" in description:
        return description | {factor: as_given(description[factor]) for factor in ("sources", "space")}
    return description | {key: description[key]["found_at"] for key in CATALOGUE_KEYS if key in description}


def _lists_catalogues(given: Any, trusted: bool) -> bool:
    kinds = (Mapping, str, os.PathLike) if trusted else Mapping
    return isinstance(given, Mapping) and any(isinstance(given.get(key), kinds) for key in CATALOGUE_KEYS)


def _product(given: Mapping[str, Any], context: Context) -> tuple[Population, Any]:
    trusted = context.trusted
    settings = check_mapping(given, ("sources", "space", "inclined"), "population")
    if lacking := {"sources", "space"} - settings.keys():
        raise InputError(f"population must have both sources and space, but has no {lacking.pop()}")
    if (
        isinstance(sources := settings["sources"], str | os.PathLike)
        and sources not in BUILT_IN
        and Path(sources).is_file()
    ):
        settings["sources"] = {"catalogue": sources}
    owners = []
    for factor in ("sources", "space"):
        owner: Any
        if factor == "sources" and _lists_catalogues(settings[factor], trusted):
            owner = CatalogueSources(settings[factor], context.grid)
        elif isinstance(settings[factor], str) and trusted and Path(settings[factor]).suffix in _TABLES:
            raise InputError(
                f"population.{factor}: {settings[factor]} does not exist, or cannot be the {factor}"
            )
        elif (
            not isinstance(owner := resolve(settings[factor], context)[0], Product) or type(owner) is Composed
        ):
            raise InputError(f"population.{factor} must be a population's name, or a class with {factor}")
        owners.append(owner.only(factor) if isinstance(owner, UserPopulation) else owner)
        settings[factor] = getattr(owners[-1], "description", settings[factor])
    _require_distinct_classes([settings["sources"], settings["space"]])
    settings["inclined"] = check_switch(settings.get("inclined", True), "population.inclined")
    return Composed(owners[0], owners[1], settings["inclined"]), settings


def _classes(description: Any) -> list[tuple[str, Any]]:
    if isinstance(description, str):
        return []
    if "class" in description:
        return [(description["class"], description.get("found_at"))]
    return [each for factor in ("sources", "space") for each in _classes(description.get(factor, ""))]


def _require_distinct_classes(descriptions: list[Any]) -> None:
    """A stored file knows a class by its name alone."""
    places: dict[str, Any] = {}
    for name, place in (each for description in descriptions for each in _classes(description)):
        if places.setdefault(name, place) != place:
            raise InputError(f"{places[name]} and {place} are classes of one name; rename one")


def _mixture(given: Mapping[str, Any], context: Context) -> tuple[Population, Any]:
    settings = check_mapping(given, ("components", "shared", "optional"), "population")
    listed = settings.pop("components")
    if not isinstance(listed, list | tuple | Mapping) or not 2 <= len(listed) <= MAX_COMPONENTS:
        raise InputError(f"population.components must list 2 to {MAX_COMPONENTS} populations")
    resolved = [
        resolve(each, context) for each in (listed.values() if isinstance(listed, Mapping) else listed)
    ]
    names = (
        list(listed) if isinstance(listed, Mapping) else [name_of(description) for _, description in resolved]
    )
    if len(set(names)) < len(names) or any(population.components for population, _ in resolved):
        raise InputError(
            "each component must be a single population with a name of its own, as in {a: toy, b: toy}"
        )
    classes = [d["class"] for _, d in resolved if isinstance(d, Mapping) and "class" in d]
    if len(set(classes)) < len(classes):  # a stored file knows a class by its name alone
        raise InputError("two components have classes of one name; give one a subclass of another name")
    _require_distinct_classes([description for _, description in resolved])
    lists = {key: settings.get(key) or [] for key in ("shared", "optional")}
    lists = {
        key: sorted(map(str, value if isinstance(value, list | tuple) else [value]))
        for key, value in lists.items()
    }
    populations, descriptions = (
        dict(zip(names, column, strict=True)) for column in zip(*resolved, strict=True)
    )
    return Mixture(populations, **lists), {"components": descriptions} | lists
