"""A population made of population-synthesis catalogues, each at known parameters.

A galaxy is a Poisson resampling: each row appears as often as its weight, on average. Between the
catalogues, the rates are interpolated linearly over a triangulation of their parameters. A catalogue is
kept as a histogram of its power in each bin, so neither memory nor time grows with its length.

Read the table that lists catalogues and the parameters that made each.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import spatial

from ...io import delimited
from ...io import delimited as headers
from ...io.columns import CatalogueOptions
from ...io.formats import open_catalogues
from ...io.tables import Table
from ...io.text import is_number, require_small, split
from ...physics.grid import Grid
from ...physics.quantities import name_and_unit, plain
from ...physics.sky import SkyResponse
from ...runtime.arrays import Binaries, Floats, Hyperparameters, short_digest
from ...runtime.errors import InputError, build, check_mapping
from ..chirp_masses import log_strain_squared
from ..component import Component
from ..parameters import Parameter, Prior, check_parameter_name, size_parameter
from ..power_table import CELL, PowerTable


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


CATALOGUE_KEYS = "catalogues", "catalogue"
"""A table that lists several, or a single one."""
MAX_CELLS = 500_000_000
_FAINTEST, _LOUDEST = 2 * np.log(1e-27), 2 * np.log(1e-17)
"""Of ln h². Fainter binaries count as this faint, which is still a ten-millionth of any noise."""
_N_CELLS = int((_LOUDEST - _FAINTEST) / CELL)
_OPTIONS = "columns", "units", "key", "names", "skip_bad_rows"


class CatalogueComponent(Component):
    name = "catalogues"
    may_fix_total = False
    has_space = False
    _has_positions = True

    def __init__(
        self,
        description: Mapping[str, Any],
        grid: Grid,
        convention: str = "paper",
        sky_response: SkyResponse | None = None,
    ) -> None:
        """From `{"catalogues": table}` or `{"catalogue": file}` and any reading options, or as stored."""
        self._key = next(key for key in CATALOGUE_KEYS if key in description)
        self.description = given = check_mapping(description, (self._key, *_OPTIONS), "population")
        self._options = build(
            CatalogueOptions, {key: given[key] for key in _OPTIONS if key in given}, "population"
        )
        self._grid = grid
        self._read_in = convention
        self._read_with = sky_response
        if not isinstance(given[self._key], Mapping):
            try:
                given[self._key], self._histograms = self._read(str(given[self._key]))
            except InputError as error:
                if " --" not in str(error):
                    raise
                raise InputError(
                    f"{error}. For a population, such options go beside its file, "
                    f"as in {{{self._key}: {given[self._key]}, units: {{period: d}}}}"
                ) from None
        self._stored = stored = given[self._key]
        self._points = np.array(list(stored["parameters"].values()), float).T
        self._size = size = max(stored["binaries"])
        self.parameters = (
            *(
                Parameter(
                    check_parameter_name(n),
                    (min(v) + max(v)) / 2,
                    Prior("uniform", min(v), max(v)),
                    (min(v), max(v)),
                )
                for n, v in stored["parameters"].items()
            ),
            size_parameter(size, size / 2, 2 * size, free=False),
        )
        self.notes = self._notes()

    def __getstate__(self) -> dict[str, Any]:
        """Another process may not see the files, so it gets the histograms, if this one can read them."""
        with suppress(InputError):
            return vars(self) | {"_histograms": self._histograms}
        return vars(self)

    @property
    def as_given(self) -> Any:
        return self.description | {self._key: self._stored["found_at"]}

    def _notes(self) -> str:
        stored = self._stored
        coarsest = max(self._stored["mean_weight"])
        return (
            f"The galaxies resample {len(stored['rows'])} catalogues of {min(stored['rows']):,} to "
            f"{max(stored['rows']):,} rows in the band, with rates interpolated linearly between them. "
            "A catalogue's own sampling noise is repeated in every galaxy made from it, and no posterior "
            f"includes it. Here one row stands for up to {coarsest:.2g} binaries, so true errors may be "
            f"up to {np.sqrt(1 + coarsest):.2f} times the stated ones. "
            "Nothing louder than a catalogue's loudest row is ever drawn. "
            "The error of the interpolation is not included either: hold a catalogue out to measure it. "
            f"n_binaries scales all rates, and leaves them as they are at {self._size:g}."
        )

    @cached_property
    def _histograms(self) -> tuple[Any, float]:
        """Weight by (catalogue, bin, cell), and ln h² at the first edge. Only simulating needs the files."""
        again, histograms = self._read(self._stored["found_at"])
        if again["digest"] != self._stored["digest"]:
            raise InputError(
                f"the catalogues of {again['found_at']} have changed since this problem was stored"
            )
        return histograms

    def _read(self, path: str) -> tuple[dict[str, Any], tuple[Any, float]]:
        files, scales, parameters = (
            read_listing(path) if self._key == "catalogues" else ([Path(path)], [1.0], {})
        )
        if (size := len(files) * self._grid.n_bins * _N_CELLS) > MAX_CELLS:
            raise InputError(
                f"catalogues × bins is {size // _N_CELLS:,}, past the limit of {MAX_CELLS // _N_CELLS:,}"
            )
        readers = [
            open_catalogues(file, self._options, (("weight",),), self._has_positions, self._read_in)
            for file in files
        ]
        histograms = np.zeros((len(files), self._grid.n_bins, _N_CELLS), np.float32)
        rows, totals, squares = np.zeros((3, len(files)))
        for k, (own, scale) in enumerate(zip(readers, scales, strict=True)):
            summed = np.zeros(histograms[k].size)
            for reader in own:
                for table, _ in reader.chunks():
                    frequency, strain = reader.signal(table.columns, self._read_with)
                    table.require(
                        np.log(strain) < _LOUDEST / 2 - CELL,
                        next(iter(table.columns)),
                        "its strain is absurdly loud",
                    )
                    bins = self._grid.locate(frequency)
                    weights = (scale * table.columns.get("weight", np.ones(len(bins))))[bins >= 0]
                    cells = np.maximum((2 * np.log(strain) - _FAINTEST) / CELL, 0).astype(int)
                    summed += np.bincount((bins * _N_CELLS + cells)[bins >= 0], weights, len(summed))
                    rows[k] = rows[k] + len(weights)
                    totals[k] = totals[k] + weights.sum()
                    squares[k] = squares[k] + weights @ weights
            if not totals[k]:
                raise InputError(f"{files[k]} has no binary in the grid, {self._grid}")
            histograms[k] = summed.reshape(histograms[k].shape)
        first, last = np.flatnonzero(histograms.any(axis=(0, 1)))[[0, -1]]
        stored: dict[str, Any] = {
            "found_at": path,
            "parameters": parameters,
            "rows": rows.astype(int).tolist(),
        }
        stored |= {"binaries": _rounded(totals), "mean_weight": _rounded(squares / totals)}
        moments = [each @ np.vander(np.arange(float(_N_CELLS)), 3) for each in histograms]
        stored["digest"] = short_digest(np.array(_rounded(np.ravel(moments))))
        return stored, (histograms[..., first : last + 1].copy(), _FAINTEST + first * CELL)

    @cached_property
    def _triangles(self) -> Any:
        try:
            return spatial.Delaunay(self._scaled(self._points))
        except spatial.QhullError:
            raise InputError(
                "the catalogues' parameters lie on a line or a plane; list only those that vary freely"
            ) from None

    def _scaled(self, values: Floats) -> Floats:
        return (values - self._points.min(axis=0)) / np.ptp(self._points, axis=0)

    def _rates(self, point: Mapping[str, Any]) -> Any:
        """Per binary of n_binaries, (bins, cells)."""
        place = np.array([float(point[name]) for name in self._stored["parameters"]])
        if not len(place):
            corners = np.zeros(1, int)
            shares = np.ones(1)
        elif len(place) == 1:
            order = np.argsort(self._points[:, 0])
            shares = np.array(
                [np.interp(place[0], self._points[order, 0], order == k) for k in range(len(order))]
            )
            corners = np.flatnonzero(shares)
            shares = shares[shares > 0]
        else:
            if (simplex := self._triangles.find_simplex(self._scaled(place), tol=1e-9)) < 0:
                where = ", ".join(
                    f"{name} {x:.4g}" for name, x in zip(self._stored["parameters"], place, strict=True)
                )
                raise InputError(f"no catalogues surround {where}; narrow the priors in problem.parameters")
            transform = self._triangles.transform[simplex]
            shares = transform[:-1] @ (self._scaled(place) - transform[-1])
            corners = self._triangles.simplices[simplex]
            shares = np.append(shares, 1 - shares.sum()).clip(0)
        return sum(
            share / self._size * self._histograms[0][k] for k, share in zip(corners, shares, strict=True)
        )

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """Where the rate is below the largest catalogue's, some of the `n` are dropped."""
        rates = self._rates(params)
        picks = np.searchsorted(rates.cumsum(dtype=float), np.sort(rng.random(n)), "right")
        bins, cells = np.divmod(picks[picks < rates.size], rates.shape[1])
        frequency = self._grid.centres[bins] + self._grid.bin_width * rng.uniform(-0.4999, 0.4999, len(bins))
        log_power = self._histograms[1] + CELL * (cells + rng.random(len(bins)))
        return {"frequency": frequency, "strain": np.exp(log_power / 2)}

    def power_table(self, grid: Grid, distances: Any = None) -> PowerTable:
        def evaluate(points: Hyperparameters) -> tuple[Floats, Floats]:
            rows = range(len(points["n_binaries"]))
            rates = np.array(
                [self._rates({name: values[i] for name, values in points.items()}) for i in rows], float
            )
            return rates, np.ones(rates.shape[:2])

        bins = np.arange(grid.n_bins)
        return PowerTable(bins, bins, np.full(grid.n_bins, self._histograms[1]), evaluate)


class CatalogueSources(CatalogueComponent):
    """Catalogues with no positions, as a population's first factor. Each row is read as if at 1 kpc."""

    _has_positions = False
    sources = property(lambda self: self)

    def parameters_of(self, _: str) -> tuple[Parameter, ...]:
        return self.parameters

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        frequency, strain = super().draw(params, n, rng).values()
        chirp = 2 * np.log(strain) - log_strain_squared(frequency)
        return {"frequency": frequency, "chirp_mass": np.exp(0.3 * chirp)}


def _rounded(values: Floats) -> list[float]:
    """So that another processor's last digits do not make another problem."""
    return [float(f"{value:.7g}") for value in values]
