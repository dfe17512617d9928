"""Submissions to the LISA Data Challenge: a YAML file that lists `posteriors`, or holds `estimates`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from gbflow.simulator.catalogues.formats.in_memory import memory_source
from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.files.text import read_text
from gbflow.simulator.runtime.errors import InputError, first_line

from .fit import Entry, Fit

_MOST_BYTES = 50_000_000


def is_submission(path: Path) -> bool:
    """A table may have any name, so the text must have one of the two keys as well."""
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    return is_yaml and bool(re.search(r"(?i)(posteriors|estimates)\W?\s*:", read_text(path, _MOST_BYTES)))


def ldc_submission(path: Path, open_table: Callable[[Path], Source]) -> Fit | Source:
    """The fit, or the estimates as a table. No tag of the YAML is acted on."""
    try:
        content = yaml.load(read_text(path, _MOST_BYTES).expandtabs(2).replace("\xa0", " "), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as YAML: {first_line(error)}") from None
    content = {str(key).lower(): value for key, value in content.items()} if isinstance(content, dict) else {}
    files = content.get("posteriors")
    rows = content.get("estimates")
    if isinstance(files, list) and all(isinstance(name, str) for name in files):

        def load(name: str) -> Source:
            if not (path.parent / name).is_file():
                raise InputError(f"its chain {path.parent / name} is missing")
            return open_table(path.parent / name)

        return Fit(str(path), lambda: (Entry(name, partial(load, name)) for name in files))
    if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
        columns = dict.fromkeys(name for row in rows for name in row)
        table = {name: np.array([str(row.get(name, "nan")) for row in rows], object) for name in columns}
        return memory_source(table, str(path), "LDC estimates", None)
    raise InputError(f"{path} is no LDC submission: it needs a list of files as posteriors, or of estimates")
