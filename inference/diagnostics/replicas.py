"""Catalogues that the posterior predicts, measured as the observed one was."""

import numpy as np

from gbflow.simulator.physics import sky, waveform
from gbflow.simulator.physics.measured import measure
from gbflow.simulator.physics.uncertainties import CHIRP, POSITION, scattered, with_interaction
from gbflow.simulator.runtime.arrays import Binaries, Floats, Points, select
from gbflow.simulator.samplers.simulator import Simulator
from gbflow.simulator.selection.draws import Draws
from gbflow.simulator.selection.kernels import OFFSET

from ..data.completeness import strain_noise
from ..data.observation import Observation

N_REPLICAS = 16
_NEAREST_GALAXIES = 50


def fit_noise(data: Observation, predicted: Draws, instrument_psd: Floats) -> Floats:
    """The strain of SNR 1 in each bin of the fit that made the catalogue.

    Where no binary has an error to show it, it comes from the predicted galaxies that are most like the
    data in that bin. `predicted` and `instrument_psd` are (galaxies, bins).
    """
    if data.cut:
        return np.where(data.band, data.cut.strain_noise, data.problem.strain_error(instrument_psd[0]))
    log_psd = np.log10(predicted.foreground + instrument_psd)
    distance = np.nan_to_num(((log_psd - np.log10(data.psd)) / data.sigma_dex) ** 2)
    distance += (predicted.n_resolved - data.n_resolved) ** 2 / (data.n_resolved + 1) * data.band
    nearest = np.argsort(distance, axis=0, kind="stable")[:_NEAREST_GALAXIES]
    distance, log_psd = (np.take_along_axis(each, nearest, axis=0) for each in (distance, log_psd))
    psd = 10 ** np.average(log_psd, axis=0, weights=np.exp((distance[0] - distance) / 2))
    return strain_noise(data.problem, data.resolved, psd)


def draw_replicas(
    data: Observation, points: Points, noise: Floats, threads: int, rng: np.random.Generator
) -> list[Binaries]:
    """One catalogue at each of `points`, with the observation's noise level, band, columns and cut.

    With the noise level held fixed, each is a Poisson sample, and a few show their scatter.
    """
    problem = data.problem
    total_psd = (noise / problem.strain_error(np.ones(len(noise)))) ** 2
    simulator = Simulator(problem, threads=threads)
    tables = simulator._resolve_against(points, total_psd, np.flatnonzero(data.band), rng)
    replicas = []
    for row, table in enumerate(tables):
        if "frequency_derivative" in data.resolved:
            table = with_interaction(table, select(points, row), rng)
        if data.has_errors:
            table = _with_errors_of(data, table, noise, rng)
        elif data.signal_only:
            table = measure(table)
        if data.cut:
            bins = problem.grid.locate(waveform.frequency(table))
            table = select(table, sky.strain(table) >= data.cut.strain[bins])
        replicas.append(table)
    return replicas


def _with_errors_of(data: Observation, table: Binaries, noise: Floats, rng: np.random.Generator) -> Binaries:
    """Each binary takes the errors of the next observed one in frequency, scaled by their strains.

    So the check assumes no error model of its own, and a value is missing as often as in the catalogue.
    """
    frequency = waveform.frequency(table)
    strain = sky.strain(table) + noise[data.problem.grid.locate(frequency)] * table.get(OFFSET, 0.0)
    by_frequency = np.argsort(data.frequency)
    donor = by_frequency.take(np.searchsorted(data.frequency[by_frequency], frequency), mode="clip")
    observed = select(data.resolved, donor)
    scale = observed["strain"] / strain
    measured = {"frequency": frequency, "strain": strain}
    if CHIRP[1] in observed and (derivative := waveform.frequency_derivative(table)) is not None:
        error = observed[CHIRP[1]] * scale
        measured |= dict(
            zip(CHIRP, (derivative + error * rng.standard_normal(len(error)), error), strict=True)
        )
    if POSITION[2] in observed and set(sky.SKY) <= table.keys():
        major = observed[POSITION[2]]
        error = np.hypot(major, np.fmin(observed.get("sky_error_minor", major), major)) / np.sqrt(2)
        measured |= scattered(table, (error * scale).clip(1e-9), rng)
    return measured
