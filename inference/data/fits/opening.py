"""Tell posterior samples from ordinary catalogues."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.catalogues.columns import Columns
from gbflow.simulator.catalogues.formats.detection import as_input_error, open_sources
from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.catalogues.options import CatalogueOptions
from gbflow.simulator.files.units import plain
from gbflow.simulator.runtime.errors import InputError

from . import erebor, glass, ldc
from .fit import Entry, Fit, name_column
from .hdf5 import hdf5_fit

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

    def tables(of: Any) -> list[Source]:
        return open_sources(of, options.lacking, options.key, options.names)

    if isinstance(catalogue, str | os.PathLike):
        path = Path(catalogue)
        path = (path.is_dir() and erebor.index_in(path)) or path
        if path.is_dir() or (path.name == glass.ENTRIES and path.exists()):
            return glass.glass_fit(path)
        if ldc.is_submission(path):
            return ldc.ldc_submission(path, lambda chain: tables(chain)[0])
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


def _table_fit(source: Source, options: CatalogueOptions, has_prior: bool) -> Fit | None:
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


def _repeats_sources(source: Source, of_frequency: str, of_names: str | None) -> bool:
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
