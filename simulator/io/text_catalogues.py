"""Catalogues in text: CSV and its kin, ECSV, and the layouts of GLASS.

GLASS's text files. They name no columns, so each layout is known by the sizes of its numbers.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np

from ..physics.quantities import distinct_names, name_and_unit, plain
from ..runtime.arrays import Ints
from ..runtime.errors import InputError
from . import delimited
from . import delimited as headers
from .delimited import TableHeader
from .outputs import PathLike
from .table_source import Chunk, TableSource, astropy_header
from .text import first_rows, is_comment, is_number, normalised, split

WIDTH = 8
CONVENTIONS = {"distance": "kpc"}

_CHIRP = "frequency", "frequency_derivative"
_PHASES = "polarisation", "phase"
_SOURCE = *_CHIRP, "amplitude", "longitude", "cos_colatitude", "cos_inclination", *_PHASES
_CHAIN = "snr", "match", "waveform_distance"
_LAYOUTS = (
    ("GLASS injections", (*_CHIRP, "latitude", "longitude", "amplitude", "inclination", *_PHASES)),
    ("GLASS source parameters", _SOURCE),
    ("GLASS source parameters", (*_SOURCE, "frequency_second_derivative")),
    ("GLASS chain", (*_SOURCE, *_CHAIN)),
    ("GLASS chain", (*_SOURCE, "frequency_second_derivative", *_CHAIN)),
)
_VERIFICATION = *_CHIRP, "cos_colatitude", "longitude", "mass_1", "mass_2", "cos_inclination", "distance"
_LARGEST = {
    "frequency": 1,
    "frequency_derivative": 1e-3,
    "frequency_second_derivative": 1e-10,
    "amplitude": 1e-10,
    "latitude": math.pi,  # some files hold a colatitude
    "cos_colatitude": 1,
    "cos_inclination": 1,
} | dict.fromkeys(_CHAIN, math.inf)
"""The other columns are angles."""


def bare_header(path: PathLike, lines: list[str]) -> tuple[str, TableHeader] | None:
    """The layout in which each number of the first row has the size of its column."""
    for format, names in _LAYOUTS:
        header = delimited.without_header(lines, list(names))
        (cells,) = first_rows(lines[header.line :], header.separator, 1) or [[]]
        if len(cells) != len(names) or not all(map(is_number, cells)):
            continue
        values = np.array([normalised(cell) for cell in cells], float)
        largest = np.array([_LARGEST.get(name, 2 * math.pi) for name in names]) * (1 + 1e-4)
        if (np.abs(values) <= largest).all() and values[names.index("amplitude")] > 0:
            if format == "GLASS chain":
                raise InputError(
                    f"{path} is laid out as a GLASS chain, whose rows are samples of one binary; "
                    "give its _params.dat, or list the columns with --names"
                )
            return format, header
    return None


def verification_header(lines: list[str]) -> TableHeader | None:
    """A comment of eight names between bars. Their spelling varies, and their order does not."""
    for number, line in enumerate(lines, 1):
        if not is_comment(line) or line.count("|") < WIDTH - 1:
            continue
        cells = [name_and_unit(cell) for cell in split(line.strip("#| \t"), "|")]
        names = [plain(name) for name, _ in cells]
        if re.fullmatch(
            r"f(?![^|]*orb)([^|]*\|){4}m(ass)?1[^|]*\|m(ass)?2[^|]*\|cos[^|]*\|[^|]*", "|".join(names)
        ):
            units = {i: unit for i, (_, unit) in enumerate(cells) if unit}
            if suffix := re.search(r"k?pc$", names[-1]):
                units.setdefault(WIDTH - 1, suffix[0])
            return delimited.match_rows(TableHeader(number, "|", list(_VERIFICATION), units), lines)
    return None


_OTHER_TEXTS = {
    ("<?xml", "<VOTABLE", "<html", "<!DOCTYPE"): "XML or HTML",
    ('{"', "{\n", "[{", "[\n"): "JSON",
}


def text_source(
    path: PathLike, lacking: Callable[[list[str]], Sized], names: list[str] | None
) -> TableSource:
    """`lacking` judges a candidate header. `names` stand in for one that the file does not have."""
    format, header = _recognise(path, headers.first_lines(path), lacking, names)
    labels = distinct_names(cell or f"column {number}" for number, cell in enumerate(header.cells, 1))

    def chunks(wanted: list[str]) -> Iterator[Chunk]:
        positions = {name: labels.index(name) for name in wanted}
        for block in delimited.read_blocks(path, header, positions, allow_gaps=True):

            def take(rows: Ints, texts: list[str] = block.texts) -> dict[str, Any]:
                cells = [split(texts[row], header.separator) for row in rows]
                return {
                    name: np.array([_cell(row[i]) for row in cells], object) for i, name in enumerate(labels)
                }

            def cells(name: str, texts: list[str] = block.texts) -> Any:
                return _text_column(texts, labels.index(name), header.separator)

            yield Chunk(block.columns, block.lines, take, cells)

    units = {label: header.units.get(i) for i, label in enumerate(labels)}
    remarks = ("its rows are longer than its header, so they are taken to start with an index",)
    conventions = CONVENTIONS if format.startswith("GLASS") else {}
    return TableSource(
        str(path), format, units, chunks, "line", conventions, remarks if header.n_unnamed else ()
    )


def _recognise(
    path: PathLike, lines: list[str], lacking: Callable[[list[str]], Sized], names: list[str] | None
) -> tuple[str, TableHeader]:
    for starts, kind in _OTHER_TEXTS.items():
        if "\n".join(lines[:2]).lstrip().startswith(starts):
            raise InputError(f"{path} is {kind}, which gbflow does not read; save the table as CSV or FITS")
    header = headers.find_header(lines, lacking)
    is_enough = not lacking(header.cells)
    if names and not (is_enough and headers.fits(header, lines)):
        return "text", headers.without_header(lines, names)
    if names:
        message = f"{path} has a header of its own, which is used in place of the names given"
        warnings.warn(message, stacklevel=2)
    if lines[0].startswith("# %ECSV"):
        return "ECSV", _ecsv_header(lines)
    if verification := verification_header(lines):
        return "GLASS verification binaries", verification
    # Eight names, some of them known, may be in another order than GLASS's.
    if not is_enough and len(header.cells) != WIDTH and (found := bare_header(path, lines)):
        return found
    if header.cells and headers.fits(header, lines):
        return "text", header
    if unknown := headers.any_header(lines):
        return "text", unknown
    if header.cells and not is_comment(lines[header.line - 1]):
        return "text", header  # so that its first bad row is reported
    raise InputError(
        f"{path}: no line has one name for each column of the rows beneath it, and they are not in a layout "
        "of GLASS; add such a line, or list the columns in order with --names"
    )


def _ecsv_header(lines: list[str]) -> TableHeader:
    start = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), len(lines))
    described = astropy_header("\n".join(line[2:] for line in lines[1:start]))
    units = {i: unit for i, unit in enumerate(described["units"].values()) if unit}
    return TableHeader(start + 1, described["delimiter"], list(described["units"]), units)


def _text_column(texts: list[str], position: int, separator: str) -> Any:
    delimiter = separator.strip(" ") or None
    try:
        cells = np.loadtxt(texts, object, None, delimiter, usecols=position, quotechar='"', ndmin=1)
    except ValueError:
        cells = np.array([split(text, separator)[position] for text in texts], object)
    return cells


def _cell(text: str) -> str:
    """A number keeps its digits, but gets a decimal point."""
    return text.replace(",", ".") if is_number(text) else text
