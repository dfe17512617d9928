"""The problem under which gbflow made a table, which the table itself does not show.

gbflow writes that problem in a JSON file beside the table. This module compares it with the problem of the
analysis that reads the table.
"""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from gbflow.simulator import Detector, InputError, Problem
from gbflow.simulator.io.outputs import finish_renames
from gbflow.simulator.io.text import read_text
from gbflow.simulator.problem import differences

CONVENTION_FILE = "convention.json"
_COMPANIONS = {
    "spectrum.csv": (CONVENTION_FILE, "truth.json"),
    "foreground.csv": ("summary.json",),
    "resolved.csv": (CONVENTION_FILE, "truth.json", "summary.json"),
}
"""For each table of `gbflow observe` and `gbflow threshold`, the files beside it that hold its problem."""
_MOST_BYTES = 100_000_000


def origin_of(problem: Problem) -> dict[str, Any]:
    """Return the convention and the detector, which tables do not show, unless both are the default."""
    if problem.convention == "paper" and problem.detector == Detector():
        return {}
    return {key: problem.to_dict()[key] for key in ("convention", "detector")}


def _problems_beside(table: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name of each JSON file that gbflow wrote beside a table, and the problem that it holds."""
    path = Path(table) if isinstance(table, str | os.PathLike) else Path()
    finish_renames(path.parent)
    for companion in _COMPANIONS.get(path.name, ()):
        with suppress(ValueError, KeyError, TypeError, RecursionError, OSError):
            yield companion, {**json.loads(read_text(path.with_name(companion), _MOST_BYTES))["problem"]}


def is_sharp_mock(table: Any) -> bool:
    """Tell whether gbflow made this table with a sharp threshold."""
    settings = [made.get("parameters") for _, made in _problems_beside(table)]
    return any(isinstance(own, dict) and own.get("snr_scatter") == 0 for own in settings)


def check_origin(tables: Any, problem: Problem) -> None:
    """Refuse any table that gbflow made in another convention, and warn of one made for another detector."""
    for table in tables if isinstance(tables, list | tuple) else [tables]:
        for companion, described in _problems_beside(table):
            if (made := described.get("convention", "paper")) != problem.convention:
                raise InputError(
                    f"{table} was made in the {made} convention, as {companion} beside it says, but this "
                    f"analysis is in the {problem.convention} one; change --emulator or --problem.convention"
                )
            if "detector" in described:
                theirs, ours = ({"name": "lisa", **own["detector"]} for own in (described, problem.to_dict()))
                for key, there, here in islice(differences(theirs, ours, "detector"), 1):
                    message = f"the tables beside {companion} were made with {key} {there}, not {here}"
                    warnings.warn(f"{message}; check --problem.detector", stacklevel=1)
