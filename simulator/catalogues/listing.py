"""Read the table that lists catalogues and the parameters that made each."""

import warnings
from pathlib import Path

import numpy as np

from ..files import delimited, headers
from ..files.cells import is_number, split
from ..files.tables import Table
from ..files.text import require_small
from ..files.units import name_and_unit, plain
from ..runtime.arrays import Floats
from ..runtime.errors import InputError


def read_listing(path: str) -> tuple[list[Path], Floats, dict[str, list[float]]]:
    """The files, a weight for each one's rows, and every other column as a parameter."""
    require_small(path, 10_000_000)
    lines = headers.first_lines(path)
    header = headers.find_header(
        lines,
        lambda cells: [] if len(cells) > 1 and "file" in map(plain, cells) else ["file"],
    )
    names = [name_and_unit(cell)[0].strip() for cell in header.cells]
    special = {plain(name): i for i, name in enumerate(names) if plain(name) in ("file", "weight")}
    rows = [split(line, header.separator) for line in lines[header.line :]]
    is_text = [
        {not is_number(cell) for row in rows for cell in row[i : i + 1] if cell} == {True}
        for i in range(len(names))
    ]
    positions = {name: i for i, name in enumerate(names) if name and i not in special.values()}
    if remarks := [name for name, i in positions.items() if is_text[i]]:
        warnings.warn(
            f"{path}: {', '.join(remarks)} holds no numbers, so it is not a parameter", stacklevel=2
        )
    positions = {name: positions[name] for name in sorted(positions) if name not in remarks}
    if not positions or len(set(map(str.lower, names))) < len(names):
        raise InputError(f"{path} must have a column file, and one column of numbers for each parameter")
    weight = {"weight": special["weight"]} if "weight" in special else {}
    blocks = list(delimited.read_blocks(path, header, positions | weight))
    texts = [text for block in blocks for text in block.texts]
    if len(texts) < 2:
        raise InputError(f"{path} must list at least two catalogues")
    columns = {name: np.concatenate([block.columns[name] for block in blocks]) for name in positions | weight}
    table = Table(path, columns, np.concatenate([block.lines for block in blocks]))
    scales = columns.get("weight", np.ones(len(texts)))
    table.require(scales > 0, "weight", "must be above 0")
    firsts = np.unique(np.column_stack([columns[name] for name in positions]), axis=0, return_index=True)[1]
    table.require(
        np.isin(np.arange(len(texts)), firsts),
        next(iter(positions)),
        "an earlier row has the same parameters",
    )
    for name in positions:
        if not np.ptp(columns[name]):
            raise InputError(f"{path}: {name} is the same in every row; leave that column out")
    files = [Path(path).parent / split(text, header.separator)[special["file"]] for text in texts]
    return files, scales, {name: columns[name].tolist() for name in positions}
