"""Catalogues in text: CSV and its kin, ECSV, and the two forms of GLASS."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np

from .. import delimited
from ..arrays import Ints
from ..delimited import Header
from ..errors import InputError
from ..outputs import PathLike
from ..units import name_and_unit, plain
from .source import Chunk, Source, astropy_header

_SKY = "frequency", "frequency_derivative", "cos_colatitude", "longitude"
GLASS = *_SKY, "amplitude", "inclination", "polarisation", "phase"
GLASS_VERIFICATION = *_SKY, "mass_1", "mass_2", "cos_inclination", "distance"
_GLASS_BOUNDS = np.array([1, 1e-3, 1, 2 * math.pi, 1e-10, 2 * math.pi, 2 * math.pi, 2 * math.pi]) * (1 + 1e-4)


def text_source(path: PathLike, lacking: Callable[[list[str]], Sized], names: list[str] | None) -> Source:
    """`lacking` judges a candidate header. `names` stand in for one that the file does not have."""
    lines = delimited.first_lines(path)
    header, format, units = delimited.find_header(lines, lacking), "text", {}
    if names and not lacking(header.cells):
        warnings.warn(
            f"{path} has a header of its own, which is used in place of the names given", stacklevel=2
        )
    if names and lacking(header.cells):
        header = delimited.match_rows(Header(_line_before_numbers(lines, len(names)), " ", names), lines)
    elif lines[0].startswith("# %ECSV"):
        start = next(
            (i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), len(lines)
        )
        described = astropy_header("\n".join(line[2:] for line in lines[1:start]))
        format, units = "ECSV", described["units"]
        header = Header(start + 1, described["delimiter"], list(units))
    elif found := _verification_header(lines):
        format, (header, units) = "GLASS verification binaries", found
    elif lacking(header.cells) and len(header.cells) != len(GLASS) and (glass := _glass_header(lines)):
        format, header = "GLASS", glass
    elif not header.cells:
        raise InputError(
            f"{path} has no header that names its columns, and is not in GLASS's layout; "
            "add one, or list the columns in order with --names"
        )

    stated: dict[str, str | None] = {}
    for number, cell in enumerate(header.cells, 1):
        name, unit = name_and_unit(cell)
        # Two columns of one name both stay, so that the reader can call them ambiguous.
        label = name or f"column {number}"
        while label in stated:
            label += " "
        stated[label] = units.get(name) or unit
    labels = list(stated)

    def chunks(wanted: list[str]) -> Iterator[Chunk]:
        for block in delimited.read_blocks(path, header, {name: labels.index(name) for name in wanted}):

            def take(rows: Ints, texts: list[str] = block.texts) -> dict[str, Any]:
                cells = [delimited.split(texts[row], header.separator) for row in rows]
                return {
                    name: np.array([_cell(row[i]) for row in cells], object) for i, name in enumerate(labels)
                }

            yield Chunk(block.columns, block.lines, take)

    return Source(
        str(path), format, stated, chunks, "line", {"distance": "pc"} if "verification" in format else {}
    )


def _cell(text: str) -> str:
    """A number keeps its digits, but gets a decimal point."""
    return text.replace(",", ".") if delimited.is_number(text) else text


def _line_before_numbers(lines: list[str], count: int) -> int:
    """The last line of any title. A row has numbers, good or bad, in at least half of `count` cells."""
    for number, line in enumerate(lines):
        for cells in (delimited.split(line, separator) for separator in delimited.SEPARATORS):
            numbers = sum(delimited.is_number(cell) or plain(cell) in ("nan", "inf") for cell in cells)
            if numbers >= max(count, len(cells)) / 2 and not line.lstrip().startswith("#"):
                return number
    return 0


def _glass_header(lines: list[str]) -> Header | None:
    """Eight numbers to a row, each of the size that GLASS's column has."""
    header = delimited.match_rows(Header(_line_before_numbers(lines, len(GLASS)), " ", list(GLASS)), lines)
    cells = delimited.split(delimited.first_row(lines[header.line :]), header.separator)
    if len(cells) != len(GLASS) or not all(map(delimited.is_number, cells)):
        return None
    values = np.array([re.sub("[dD]", "e", _cell(cell)).replace("−", "-") for cell in cells], float)
    return header if (np.abs(values) <= _GLASS_BOUNDS).all() and values[4] > 0 else None


def _verification_header(lines: list[str]) -> tuple[Header, dict[str, Any]] | None:
    """A comment of eight names between bars. Their spelling varies, and their order does not."""
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("#") and line.count("|") >= 7:
            cells = [name_and_unit(cell) for cell in delimited.split(line.strip("#| \t"), "|")]
            names = [plain(name) for name, _ in cells]
            is_mass = [
                bool(re.match(f"m(ass)?{star}", name)) for star, name in zip("12", names[4:6], strict=False)
            ]
            if (
                len(cells) == 8
                and all(is_mass)
                and re.match("f(?!.*orb)", names[0])
                and names[6].startswith("cos")
            ):
                header = delimited.match_rows(Header(number, "|", list(GLASS_VERIFICATION)), lines)
                suffix = re.search(r"(k?pc)$", names[7])
                units = dict(zip(GLASS_VERIFICATION, (unit for _, unit in cells), strict=True))
                return header, units | {"distance": units["distance"] or (suffix and suffix[1])}
    return None
