"""Catalogues in text: CSV and its kin, ECSV, and the layouts of GLASS."""

import warnings
from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np

from ...files import delimited, headers
from ...files.cells import is_comment, is_number, split
from ...files.headers import Header
from ...files.outputs import PathLike
from ...files.units import distinct_names
from ...runtime.arrays import Ints
from ...runtime.errors import InputError
from . import glass
from .source import Chunk, Source, astropy_header

_OTHER_TEXTS = {
    ("<?xml", "<VOTABLE", "<html", "<!DOCTYPE"): "XML or HTML",
    ('{"', "{\n", "[{", "[\n"): "JSON",
}


def text_source(path: PathLike, lacking: Callable[[list[str]], Sized], names: list[str] | None) -> Source:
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
    conventions = glass.CONVENTIONS if format.startswith("GLASS") else {}
    return Source(str(path), format, units, chunks, "line", conventions, remarks if header.n_unnamed else ())


def _recognise(
    path: PathLike, lines: list[str], lacking: Callable[[list[str]], Sized], names: list[str] | None
) -> tuple[str, Header]:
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
    if verification := glass.verification_header(lines):
        return "GLASS verification binaries", verification
    # Eight names, some of them known, may be in another order than GLASS's.
    if not is_enough and len(header.cells) != glass.WIDTH and (found := glass.bare_header(path, lines)):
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


def _ecsv_header(lines: list[str]) -> Header:
    start = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), len(lines))
    described = astropy_header("\n".join(line[2:] for line in lines[1:start]))
    units = {i: unit for i, unit in enumerate(described["units"].values()) if unit}
    return Header(start + 1, described["delimiter"], list(described["units"]), units)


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
