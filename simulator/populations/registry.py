"""The shipped populations by name, and the population that a problem's settings describe."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..physics.grid import Grid
from ..physics.sky import SkyResponse
from ..runtime.errors import InputError, check_mapping, check_names, check_switch
from .component import Component, Composed
from .models.milky_way import LARGE_MAGELLANIC_CLOUD, MILKY_WAY
from .models.synthesis import CATALOGUE_KEYS, CatalogueComponent, CatalogueSources
from .models.toy import TOYS
from .population import Population
from .user import UserComponent

BUILT_IN: dict[str, Component] = {own.name: own for own in (*TOYS, MILKY_WAY, LARGE_MAGELLANIC_CLOUD)}
MAX_COMPONENTS = 16
_TABLES = ".csv", ".txt", ".dat", ".h5", ".hdf5", ".fits", ".parquet", ".npy", ".npz"


class Context(NamedTuple):
    """What a population needs to know of its problem.

    Only `trusted` settings, which a user gave and no stored file, may import code or open other files.
    """

    grid: Grid
    convention: str
    sky_response: SkyResponse
    trusted: bool


def defaults_of(given: Any) -> tuple[Grid, str]:
    """Return the default grid and convention: those of the first shipped component that has its own."""
    return next(_own_defaults(given), (Grid(), "paper"))


def _own_defaults(given: Any) -> Iterator[tuple[Grid, str]]:
    """Yield the defaults of every shipped component that `given` names, at any depth."""
    if isinstance(given, str) and given in BUILT_IN and (own := BUILT_IN[given].defaults):
        yield own
    elif isinstance(given, Mapping):
        listed = given.get("components")
        parts = list(listed.values()) if isinstance(listed, Mapping) else listed
        yield from _own_defaults([parts, given.get("sources"), given.get("space")])
    elif isinstance(given, list | tuple):
        for part in given:
            yield from _own_defaults(part)


def as_population(given: Any, context: Context) -> Population:
    """Return the population that `given` describes, in any of the forms that `Problem` takes."""
    if not _lists_components(given):
        component = _component(given, context)
        return Population({component.name: component})
    given = given if isinstance(given, Mapping) else {"components": given}
    settings = check_mapping(given, ("components", "shared", "optional"), "population")
    listed = settings["components"]
    if not isinstance(listed, list | tuple | Mapping) or not 2 <= len(listed) <= MAX_COMPONENTS:
        raise InputError(f"population.components must list 2 to {MAX_COMPONENTS} populations")
    entries = list(listed.values() if isinstance(listed, Mapping) else listed)
    components = [_component(each, context) for each in entries if not _lists_components(each)]
    names = list(listed) if isinstance(listed, Mapping) else [component.name for component in components]
    if len(components) < len(entries) or len(set(names)) < len(names):
        raise InputError("each component must be one population with a name of its own: {a: toy, b: toy}")
    classes = [component.name for component in components if isinstance(component, UserComponent)]
    if len(set(classes)) < len(classes):  # a stored file knows a class by its name alone
        raise InputError("two components have classes of one name; give one a subclass of another name")
    _require_distinct_classes(components)
    shared, optional = (_sorted_names(settings.get(key) or []) for key in ("shared", "optional"))
    return Population(dict(zip(names, components, strict=True)), shared, optional)


def _lists_components(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, Mapping) and "components" in given)


def _sorted_names(given: Any) -> list[str]:
    return sorted(map(str, given if isinstance(given, list | tuple) else [given]))


def _component(given: Any, context: Context) -> Component:
    """Return the one component that `given` describes."""
    if isinstance(given, Mapping) and given.keys() & {"sources", "space"}:
        return _composed(given, context)
    if isinstance(given, str) and context.trusted and ("." in given or ":" in given):
        return UserComponent.load(given)
    if isinstance(given, str):
        check_names([given], BUILT_IN, "population")
        return BUILT_IN[given]
    if _lists_catalogues(given, context.trusted):
        return CatalogueComponent(given, context.grid, context.convention, context.sky_response)
    if isinstance(given, Mapping) and "class" in given:
        return UserComponent(given)
    if isinstance(given, Mapping | int | float) or given is None:
        forms = "a name, FILE.py:CLASS, or have sources and space, components or catalogues"
        raise InputError(f"population must be {forms}, not {given!r}")
    return UserComponent.wrap(given)


def _lists_catalogues(given: Any, trusted: bool) -> bool:
    """Tell whether `given` describes catalogues. Only trusted settings may name a file to read."""
    kinds = (Mapping, str, os.PathLike) if trusted else Mapping
    return isinstance(given, Mapping) and any(isinstance(given.get(key), kinds) for key in CATALOGUE_KEYS)


def _composed(given: Mapping[str, Any], context: Context) -> Component:
    """Return the component that takes its sources from one place and its space from another."""
    settings = check_mapping(given, ("sources", "space", "inclined"), "population")
    if lacking := {"sources", "space"} - settings.keys():
        raise InputError(f"population must have both sources and space, but has no {lacking.pop()}")
    sources = settings["sources"]
    if isinstance(sources, str | os.PathLike) and sources not in BUILT_IN and Path(sources).is_file():
        sources = {"catalogue": sources}
    if _lists_catalogues(sources, context.trusted):
        of_sources: Component = CatalogueSources(sources, context.grid)
    else:
        of_sources = _owner_of("sources", sources, context)
    of_space = _owner_of("space", settings["space"], context)
    _require_distinct_classes([of_sources, of_space])
    return Composed(of_sources, of_space, check_switch(settings.get("inclined", True), "population.inclined"))


def _owner_of(factor: str, given: Any, context: Context) -> Component:
    """Return the shipped component or the user's class from which one factor is taken."""
    if isinstance(given, str) and context.trusted and Path(given).suffix in _TABLES:
        raise InputError(f"population.{factor}: {given} does not exist, or cannot be the {factor}")
    owner = None if _lists_components(given) else _component(given, context)
    if owner is None or isinstance(owner, Composed | CatalogueComponent):
        raise InputError(f"population.{factor} must be a population's name, or a class with {factor}")
    return owner.only(factor) if isinstance(owner, UserComponent) else owner


def _require_distinct_classes(components: list[Component]) -> None:
    """Refuse two classes of one name, because a stored file knows a class by its name alone."""
    places: dict[str, Any] = {}
    for name, place in (each for component in components for each in component.classes):
        if places.setdefault(name, place) != place:
            raise InputError(f"{places[name]} and {place} are classes of one name; rename one")
