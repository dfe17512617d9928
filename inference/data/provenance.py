"""The problem in which gbflow made a table, which the table itself does not show."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gbflow.simulator.files.outputs import finish_renames, write_json
from gbflow.simulator.files.text import read_text
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.errors import InputError

CONVENTION_FILE = "convention.json"
_COMPANIONS = {
    "spectrum.csv": (CONVENTION_FILE, "truth.json"),
    "foreground.csv": ("summary.json",),
    "resolved.csv": (CONVENTION_FILE, "truth.json", "summary.json"),
}
"""By each table of `gbflow observe` and `gbflow threshold`, the file beside it that holds the problem."""
_MOST_BYTES = 100_000_000


def observation_files(problem: Problem) -> list[str]:
    """Those that `Observation.write` writes. Only the physical convention is recorded."""
    return ["spectrum.csv", "resolved.csv", *[CONVENTION_FILE] * (problem.convention != "paper")]


def record_convention(folder: Path, problem: Problem) -> None:
    if CONVENTION_FILE in observation_files(problem):
        write_json(folder / CONVENTION_FILE, {"problem": {"convention": problem.convention}})


def _problems_beside(table: Any) -> Iterator[tuple[Path, str, dict[str, Any]]]:
    """The table's path, with each companion's name and problem."""
    path = Path(table) if isinstance(table, str | os.PathLike) else Path()
    finish_renames(path.parent)
    for companion in _COMPANIONS.get(path.name, ()):
        problem = None
        with suppress(ValueError, KeyError, TypeError, RecursionError, OSError):
            problem = json.loads(read_text(path.with_name(companion), _MOST_BYTES))["problem"]
        if isinstance(problem, dict):
            yield path, companion, problem


def doubt_sharpness(table: Any, problem: Problem, are_samples: bool) -> None:
    """The noise that softens the threshold is that of the strain. Only a mock can be free of it."""
    settings = [made.get("parameters") for _, _, made in _problems_beside(table)]
    is_sharp_mock = any(isinstance(own, dict) and own.get("snr_scatter") == 0 for own in settings)
    if not problem.limits("snr_scatter")[1] and not is_sharp_mock:
        too = "" if are_samples else " and the strains as exact"
        warnings.warn(
            f"snr_scatter is 0, so the threshold is taken as sharp{too}; "
            "a real fit needs a problem with snr_scatter 1",
            stacklevel=3,
        )


def require_convention(table: Any, problem: Problem) -> None:
    for path, companion, described in _problems_beside(table):
        made = described.get("convention", "paper")
        if made != problem.convention:
            raise InputError(
                f"{path} was made in the {made} convention, as {companion} beside it says, "
                f"but this analysis is in the {problem.convention} one; "
                "choose its --emulator or --problem.convention"
            )
