"""Rows of a population synthesis code's table that are not binaries of today: COSMIC's, above all."""

from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .columns import Columns
from .formats.source import Chunk, Source


class SynthesisColumns:
    """Judges a table's chunks in order.

    Attributes:
        columns: Those that it needs as numbers.
        doubt: Once all chunks are judged, what to warn of, if anything.
    """

    def __init__(self, source: Source, columns: Columns) -> None:
        self._source = source
        found = {name: own[0] for name, own in columns.found.items() if len(own) == 1}
        names = ["eccentricity", "binary_number", "evolution_time", "binary_state"]
        if found.keys() & set(names[1:]):  # in other tables, an unused orbit of 0 may only be unknown
            names += ["separation", "period"]
        self._names = {name: found[name] for name in names if name in found}
        self.columns = list(self._names.values())
        self._first: tuple[Any, Any] | None = None
        self.doubt = ""

    def bound_rows(self, chunk: Chunk) -> dict[str, Any]:
        """By column, the rows in which it does not mark a pair that has merged or come apart."""
        values = {name: chunk.numbers[column] for name, column in self._names.items()}
        rules = {
            "eccentricity": lambda own: (own < 0) | (own >= 1),
            "binary_state": lambda own: own > 0,
            "separation": lambda own: own <= 0,
            "period": lambda own: own <= 0,
        }
        return {self._names[name]: ~rule(values[name]) for name, rule in rules.items() if name in values}

    def require_one_time(self, chunk: Chunk) -> None:
        """Refuse a history, which has each binary at several times, and doubt a table of formation."""
        if not (time_column := self._names.get("evolution_time")):
            return
        times = chunk.numbers[time_column]
        if number_column := self._names.get("binary_number"):
            self._first = self._first or (chunk.numbers[number_column], times)
            numbers, both = (
                np.append(*pair)
                for pair in zip(self._first, (chunk.numbers[number_column], times), strict=True)
            )
            order = np.argsort(numbers)
            is_repeat = (np.diff(numbers[order]) == 0) & (np.abs(np.diff(both[order])) > 0)
            if is_repeat.any():
                raise InputError(
                    f"{self._source.label} has {number_column} {numbers[order][is_repeat.argmax()]:.0f} at "
                    f"several values of {time_column}, like a history of each binary; keep each one's last "
                    "row or, if every row is a binary of its own, give --columns.binary_number=null"
                )
        if np.ptp(times) > 0 or self._source.label.endswith(":conv"):
            self.doubt = (
                f"its {time_column} looks like each binary's time of formation, but gbflow takes the orbits "
                "as today's and does not evolve them; if they are today's, give "
                "--columns.evolution_time=null"
            )
