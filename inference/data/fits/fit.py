"""A global fit's posterior samples, whatever their format."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.catalogues.options import CatalogueOptions, columns_called
from gbflow.simulator.files.units import plain
from gbflow.simulator.runtime.errors import InputError, check_number

from .priors import CHOICES, FIT_PRIORS

_NAMES = "source", "sourceid", "sourcename", "name", "id"


@dataclass(frozen=True)
class FitOptions:
    """The prior's name, if the user gave one, and the least confidence of a source that is kept."""

    prior: str | None
    min_confidence: float
    progress: bool = False

    def __post_init__(self) -> None:
        if self.prior is not None:
            object.__setattr__(self, "prior", str(self.prior).lower().replace("-", "_"))
            if self.prior not in FIT_PRIORS:
                raise InputError(f"unknown fit_prior {self.prior!r}; {CHOICES}")
        object.__setattr__(self, "min_confidence", check_number(self.min_confidence, "min_confidence", 0, 1))


class Entry(NamedTuple):
    """One source. `load` gives its samples, or raises an `InputError` that need not name it."""

    name: str
    load: Callable[[], Source]
    snr: float = np.nan
    confidence: float = np.nan


class Fit(NamedTuple):
    """Either a chain for each source, or one long `table` whose `column` says whose each sample is.

    Attributes:
        entries: Each is loaded, if at all, before the next is taken.
        duration: Of the data, in seconds, if the catalogue states it.
        has_plain_columns: Whether gbflow named the columns, so that the user's options do not apply.
        prior: The `fit_prior`, if the catalogue states it.
    """

    label: str
    entries: Callable[[], Iterator[Entry]] = lambda: iter(())
    table: Source | None = None
    column: str = ""
    duration: float | None = None
    has_plain_columns: bool = False
    prior: str | None = None


def name_column(columns: Collection[str], options: CatalogueOptions) -> Any:
    """The one that names each row's source, or None."""
    if "source" in options.columns:
        chosen = options.columns["source"]
        return next(iter(columns_called(chosen, columns)), None) if chosen else None
    return next((column for name in _NAMES for column in columns if plain(column) == name), None)
