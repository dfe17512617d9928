"""Mock observations.

A mock galaxy with every binary of the band, whose unresolved ones become a TDI time series.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gbflow.simulator import waveform
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.errors import INTERACTION, with_interaction
from gbflow.simulator.io.columns import CatalogueOptions
from gbflow.simulator.io.formats import open_catalogues
from gbflow.simulator.io.outputs import PathLike, refuse_existing
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.grid import Grid
from gbflow.simulator.physics.observables import measure
from gbflow.simulator.populations.parameters import COMMON_PARAMETERS
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, Params, select
from gbflow.simulator.runtime.errors import InputError, build, check_count, check_mapping, check_number
from gbflow.simulator.runtime.jobs import progress_bar
from gbflow.simulator.samplers.simulator import Simulator
from gbflow.simulator.selection.imperfect import ImperfectFit, as_reported
from gbflow.simulator.selection.thresholding import RunningSplit
from gbflow.simulator.waveforms.subtraction import MAX_BINARIES, MOST_GAPS, write_series
from gbflow.simulator.waveforms.tdi_waveforms import WaveformSum, as_waveform_rows

from .catalogue import gives_errors
from .io.resolved_tables import as_observed
from .io.spectrum import DEFAULT_SIGMA_DEX, SIGMA_DEX_RANGE, narrowed_band
from .observation import Observation

_CHUNK = 1 << 20


def draw_band(
    problem: Problem, point: Hyperparameters, rng: np.random.Generator, progress: bool = False
) -> Binaries:
    """Every binary of one galaxy that lies in the grid."""
    population = problem.population
    params = {name: float(value) for name, value in point.items()}
    size = population.mean_size(params)
    total = round(size) if problem.fixed_total else rng.poisson(size)
    is_product = not population.is_mixture and population.has_density
    pieces = []
    with progress_bar("drawing", total, progress) as update:
        for start in range(0, max(total, 1), _CHUNK):
            # Placing a binary costs most, and few are in the band.
            table = (population.first.sources if is_product else population).draw(
                params, min(_CHUNK, total - start), rng
            )
            table = select(table, problem.grid.locate(waveform.frequency(table)) >= 0)
            pieces.append(population.first.placed(table, params, rng) if is_product else table)
            done = min(start + _CHUNK, total)
            if sum(len(waveform.frequency(piece)) for piece in pieces) * total > MAX_BINARIES * done:
                raise InputError(
                    f"waveforms take at most {MAX_BINARIES:,} binaries in the band; raise "
                    "--problem.grid.f_min"
                )
            update(done)
    return {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}


def galaxy_with_residual(
    path: Path,
    problem: Problem,
    point: Hyperparameters,
    seed: int,
    gaps: float,
    generation: int,
    progress: bool,
) -> tuple[Binaries, Floats]:
    """Write the residual of a new galaxy. Returns its resolved binaries and its foreground."""
    gaps = check_number(gaps, "gaps", 0, MOST_GAPS)
    generation = check_count(generation, "generation", 1, 2)
    signal = WaveformSum(problem.detector, problem.grid)
    rng = np.random.default_rng([seed, 1])
    problem.population.check_at({name: value.reshape(1) for name, value in point.items()})
    binaries = draw_band(problem, point, rng, progress)
    split = RunningSplit.at(problem, point, rng)
    split.add_table(binaries)
    unresolved = np.delete(np.arange(split.n_added), split.rows)
    with progress_bar("adding waveforms", len(unresolved), progress) as update:
        for start in range(0, len(unresolved), _CHUNK):
            table = with_interaction(select(binaries, unresolved[start : start + _CHUNK]), point, rng)
            rows = as_waveform_rows(table, rng, keeps_strain=True)[0]
            signal.add(rows, report=lambda done, start=start: update(start + done))  # type: ignore[misc]

    squares = np.square([point["oms_noise"], point["acceleration_noise"]])
    write_series(
        path,
        signal,
        lambda f: np.tensordot(squares, tdi.noise_parts(problem.detector, f), 1),
        rng,
        generation,
        gaps,
    )
    return split.binaries, split.foreground


DETECTION = tuple(p.name for p in COMMON_PARAMETERS if p.name != "n_binaries")
"""The parameters that still apply when a table is the galaxy."""
_END_ROWS, _DENSE_END = 20, 0.1
"""A table ends densely if this many of its last rows lie within this share of their frequency."""


def observe(
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    sigma_dex: float = DEFAULT_SIGMA_DEX,
    seed: int = 0,
    measured: bool = False,
    errors: bool = False,
    residual: PathLike | None = None,
    gaps: float = 0.0,
    generation: int = 1,
    force: bool = False,
    progress: bool = False,
    fit: ImperfectFit | Mapping[str, float] | None = None,
    catalogue: Any = None,
    options: CatalogueOptions | None = None,
) -> Observation:
    """Simulate one galaxy, and measure its spectrum with log-normal errors.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the toy's.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
        measured: Give amplitudes, frequencies and their derivatives, and no masses.
        errors: Give what a fit reports: the strain, ḟ and the sky position, each with noise and an error.
        residual: A file for the unresolved binaries' TDI waveforms, with noise. Every binary is then drawn,
            so the seed gives another galaxy. It needs the extra `waveforms`.
        gaps, generation: The share of that series that is lost, and its TDI generation, 1 or 2.
        force: Overwrite that file.
        progress: Show a bar on stderr while it is made.
        fit: An `ImperfectFit`, or its fields. It misses some binaries and reports false ones, with errors.
        catalogue, options: A table of true values to take as the galaxy, and how to read it, as for
            `threshold_catalogue`. The observation covers only the bins that the table does.

    Example:
        >>> list(observe(measured=True).resolved)
        ['frequency', 'amplitude', 'frequency_derivative']
    """
    problem = with_interaction_of(problem or Problem(), params)
    seed = check_count(seed, "seed", 0)
    imperfect = None if fit is None else build(ImperfectFit, fit, "fit")
    if measured and (errors or imperfect):
        raise InputError("choose either measured, for exact signals, or errors, for noisy ones")
    if residual is not None and (imperfect or catalogue is not None):
        raise InputError(
            "a residual is made only for a perfect fit of a simulated galaxy; "
            "for a catalogue, use gbflow threshold --waveforms"
        )
    point = problem.complete(params)
    if point["n_binaries"].ndim:
        raise InputError("an observation takes one value of each parameter, not arrays")
    sigma = np.full(problem.grid.n_bins, check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE, "dex"))
    band = None
    if residual is not None:
        refuse_existing([path := Path(residual)], force)
        table, foreground = galaxy_with_residual(path, problem, point, seed, gaps, generation, progress)
    elif gaps or generation != 1:
        raise InputError("gaps and generation describe a residual, but none was asked for")
    elif catalogue is not None:
        if unused := [name for name in params or () if name not in DETECTION]:
            raise InputError(
                f"the catalogue is the galaxy, so the parameter {unused[0]} would have no effect"
            )
        table, foreground, band = _threshold_table(catalogue, options, problem, point, seed, progress)
    else:
        galaxy = Simulator(problem).sample(point, seed=seed, resolved=True)
        assert galaxy.resolved is not None
        table = galaxy.resolved[0]
        foreground = galaxy.foreground[0]
    lacking = [name for name, own in problem.population.components.items() if not own.has_sky]
    if catalogue is None and 0 < len(lacking) < len(problem.population.components):
        message = f"no binary of this mock has a sky position, because {lacking[0]} has none"
        warnings.warn(message, stacklevel=2)
    total = foreground + problem.noise_psd(point)
    rng = np.random.default_rng(seed)
    error = 10 ** rng.normal(0, sigma)
    if imperfect:
        resolved, total = imperfect._report(table, problem, point, total, rng)
    elif errors:
        resolved = as_reported(table, problem, point, total, rng)
    elif measured or catalogue is not None:
        resolved = measure(with_interaction(table, point, rng), problem.sky_response)
        resolved = {name: values for name, values in resolved.items() if not np.isnan(values).any()}
    else:
        resolved = as_observed(with_interaction(table, point, rng), problem)
    return Observation(problem, total * error, sigma, resolved, band=band)


def _threshold_table(
    catalogue: Any,
    options: CatalogueOptions | None,
    problem: Problem,
    point: Hyperparameters,
    seed: int,
    progress: bool,
) -> tuple[Binaries, Floats, NDArray[np.bool_]]:
    """The resolved binaries of a table of true values, its foreground, and the bins that it covers."""
    wanted = ("frequency_derivative",), ("mass_1", "mass_2"), ("chirp_mass",)
    split = RunningSplit.at(problem, point, np.random.default_rng([seed, 1]))
    ends = np.empty(0)
    with progress_bar("reading", None, progress) as update:
        for reader in open_catalogues(
            catalogue, options or CatalogueOptions(), wanted, convention=problem.convention
        ):
            if gives_errors(reader):
                raise InputError(f"{reader.source.label} already has errors; give it to gbflow infer")
            if reader.has("weight"):
                reader.warn("it has weights, but here each row counts as one binary")
            for table, _ in reader.chunks():
                frequency, strain = reader.signal(table.columns, problem.sky_response)
                derivative = waveform.frequency_derivative(table.columns | {"frequency": frequency})
                known = {"frequency_derivative": derivative} | {n: table.columns.get(n) for n in sky.SKY}
                split.add_table(
                    {"frequency": frequency, "strain": strain}
                    | {name: np.nan * strain if own is None else own for name, own in known.items()}
                )
                ends = np.sort(np.append(ends, frequency))
                ends = np.delete(ends, np.s_[_END_ROWS:-_END_ROWS])
                update(split.n_added)
    if not split.foreground.any() and not len(split.rows):
        raise InputError(f"the catalogue has no binary in the grid, {problem.grid}")
    binaries = {name: own for name, own in split.binaries.items() if not (len(own) and np.isnan(own).all())}
    return binaries, split.foreground, _covered_bins(ends, problem.grid)


def _covered_bins(ends: Floats, grid: Grid) -> NDArray[np.bool_]:
    """The bins that a table fills, from its lowest and highest frequencies.

    A galaxy thins out slowly towards high frequency. So a table that ends densely was cut there, and the
    empty bins beyond it are no data.
    """
    if len(ends) < 2 * _END_ROWS:
        return np.ones(grid.n_bins, bool)
    first, last = ends[0], ends[-1]
    widths = ends[_END_ROWS - 1] - first, last - ends[-_END_ROWS]
    f_min = first - widths[0] / 2 if widths[0] < _DENSE_END * first else None
    f_max = min(last + widths[1] / 2, 1) if widths[1] < _DENSE_END * last else None
    return narrowed_band(np.ones(grid.n_bins, bool), grid, f_min, f_max)


def with_interaction_of(problem: Problem, params: Params | None) -> Problem:
    """The problem, with the parameters of interacting binaries if `params` names one that it lacks."""
    given = check_mapping({} if params is None else params, [*problem.parameters, *INTERACTION], "parameter")
    new = {name: value for name, value in given.items() if name not in problem.parameters}
    return problem.with_parameters(new) if new else problem
