"""The convention in which gbflow made a table, which the table itself does not show."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from gbflow.simulator.files.outputs import write_json
from gbflow.simulator.files.text import read_text
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.errors import InputError

_RECORD = "convention.json"
_COMPANIONS = {
    "spectrum.csv": (_RECORD, "truth.json"),
    "foreground.csv": ("summary.json",),
    "resolved.csv": (_RECORD, "truth.json", "summary.json"),
}
"""By each table of `gbflow observe` and `gbflow threshold`, the file beside it that holds the problem."""
_MOST_BYTES = 100_000_000


def record_convention(folder: Path, problem: Problem) -> None:
    if problem.convention == "paper":
        (folder / _RECORD).unlink(missing_ok=True)
    else:
        write_json(folder / _RECORD, {"problem": {"convention": problem.convention}})


def require_convention(table: Any, problem: Problem) -> None:
    path = Path(table) if isinstance(table, str | os.PathLike) else Path()
    for companion in _COMPANIONS.get(path.name, ()):
        made = problem.convention
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError, OSError):
            content = json.loads(read_text(path.with_name(companion), _MOST_BYTES))
            made = content["problem"].get("convention", "paper")
        if made != problem.convention:
            raise InputError(
                f"{path} was made in the {made} convention, as {companion} beside it says, "
                f"but this analysis is in the {problem.convention} one; "
                "choose its --emulator or --problem.convention"
            )
