"""Tell posterior samples from ordinary catalogues.

Submissions to the LISA Data Challenge: a YAML file that lists `posteriors`, or holds `estimates`.
"""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from gbflow.simulator.io.columns import CatalogueOptions, Columns
from gbflow.simulator.io.formats import as_input_error, open_sources
from gbflow.simulator.io.table_source import TableSource, memory_source
from gbflow.simulator.io.text import read_text
from gbflow.simulator.physics.quantities import plain
from gbflow.simulator.runtime.errors import InputError, first_line

from . import erebor, glass
from .erebor import hdf5_fit
from .samples import Entry, Fit, name_column

_MOST_BYTES = 50_000_000


def is_submission(path: Path) -> bool:
    """A table may have any name, so the text must have one of the two keys as well."""
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    return is_yaml and bool(re.search(r"(?i)(posteriors|estimates)\W?\s*:", read_text(path, _MOST_BYTES)))


def ldc_submission(path: Path, open_table: Callable[[Path], TableSource]) -> Fit | TableSource:
    """The fit, or the estimates as a table. No tag of the YAML is acted on."""
    try:
        content = yaml.load(read_text(path, _MOST_BYTES).expandtabs(2).replace("\xa0", " "), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as YAML: {first_line(error)}") from None
    content = {str(key).lower(): value for key, value in content.items()} if isinstance(content, dict) else {}
    files = content.get("posteriors")
    rows = content.get("estimates")
    if isinstance(files, list) and all(isinstance(name, str) for name in files):

        def load(name: str) -> TableSource:
            if not (path.parent / name).is_file():
                raise InputError(f"its chain {path.parent / name} is missing")
            return open_table(path.parent / name)

        return Fit(str(path), lambda: (Entry(name, partial(load, name)) for name in files))
    if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
        columns = dict.fromkeys(name for row in rows for name in row)
        table = {name: np.array([str(row.get(name, "nan")) for row in rows], object) for name in columns}
        return memory_source(table, str(path), "LDC estimates", None)
    raise InputError(f"{path} is no LDC submission: it needs a list of files as posteriors, or of estimates")


_ONE_SOURCE = 1e-3
"""Frequencies that differ by less than this share may be samples of one source."""
_LEAST_ROWS, _MOST_ROWS = 50, 1_000_000


def find_fits(
    catalogues: list[Any], options: CatalogueOptions, prior: str | None
) -> tuple[list[Fit], list[Any]]:
    """The fits among the catalogues, and the others. If the user names a prior, all must be fits."""
    found = [_as_fit(each, options, prior, len(catalogues) == 1) for each in catalogues]
    # Each file of one of Erebor's runs stands for the whole run.
    by_files = {
        Path(f.label).resolve() if f.has_plain_columns else id(f): f for f in found if isinstance(f, Fit)
    }
    fits = list(by_files.values())
    return fits, [each for each in found if not isinstance(each, Fit)]


def _as_fit(catalogue: Any, options: CatalogueOptions, prior: str | None, is_alone: bool) -> Any:
    has_prior = prior is not None

    def tables(of: Any) -> list[TableSource]:
        return open_sources(of, options.lacking, options.key, options.names)

    if isinstance(catalogue, str | os.PathLike):
        path = Path(catalogue)
        path = (path.is_dir() and erebor.index_in(path)) or path
        if path.is_dir() or (path.name == glass.ENTRIES and path.exists()):
            return glass.glass_fit(path)
        if is_submission(path):
            return ldc_submission(path, lambda chain: tables(chain)[0])
        if options.key is None and path.is_file() and h5py.is_hdf5(path):
            with as_input_error(path, "HDF5"):
                if fit := erebor.erebor_fit(path, prior, is_alone) or hdf5_fit(path, has_prior):
                    return fit
    # Whatever is wrong with a table that is no fit comes again when it is read.
    with warnings.catch_warnings(action="ignore"), suppress(*(() if has_prior else (InputError,))):
        source, *others = tables(catalogue)
        if not others and (fit := _table_fit(source, options, has_prior)):
            return fit
    return catalogue


def _table_fit(source: TableSource, options: CatalogueOptions, has_prior: bool) -> Fit | None:
    """A long table, or one source's chain. A catalogue may have a column `source` too, of another meaning."""
    columns = Columns(source, options, (), True)
    if has_prior and "strain_error" in columns.found:
        raise InputError(f"{source.label} holds values with errors, but fit_prior is for posterior samples")
    column = name_column(source.units, options)
    is_sampled = has_prior or (column and plain(column) == "source" and "log_prior" in columns.found)
    if not is_sampled and "frequency" in columns.meanings:
        is_sampled = _repeats_sources(source, columns.meanings["frequency"].column, column)
    if not is_sampled:
        return None
    if column:
        return Fit(source.label, table=source, column=column)
    return Fit(source.label, lambda: iter([Entry(Path(source.label).name, lambda: source)]))


def _repeats_sources(source: TableSource, of_frequency: str, of_names: str | None) -> bool:
    """Whether many rows share each name and nearly its frequency. With no names, all are one source's."""
    frequencies = []
    names = []
    for chunk in source.chunks([of_frequency]):
        frequencies.append(chunk.numbers[of_frequency])
        names.append(
            np.asarray(chunk.cells(of_names)).astype(str) if of_names else np.zeros(len(chunk.places))
        )
        frequency = np.concatenate(frequencies)
        _, firsts, owners = np.unique(np.concatenate(names), return_index=True, return_inverse=True)
        if np.mean(np.abs(frequency - frequency[firsts][owners]) < _ONE_SOURCE * frequency) < 0.95:
            return False
        if len(frequency) >= max(_LEAST_ROWS, 3 * len(firsts)):
            return bool(np.ptp(frequency) > 0)
        if len(frequency) > _MOST_ROWS:
            break
    return False
