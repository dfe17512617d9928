"""Posterior predictive checks of the resolved binaries, as LISA would measure them: docs/checks.md.

Does an observation look like the galaxies that its posterior predicts?

Catalogues that the posterior predicts, measured as the observed one was.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import FDOT, POSITION, scattered, with_interaction
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.observables import measure
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from gbflow.simulator.samplers.draws import Draws
from gbflow.simulator.samplers.simulator import Simulator
from gbflow.simulator.selection.kernels import OFFSET

from ..completeness import strain_noise
from ..observation import Observation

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
    data: Observation, points: Hyperparameters, noise: Floats, threads: int, rng: np.random.Generator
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
            table = measure(table, problem.sky_response)
        if data.cut:
            bins = problem.grid.locate(waveform.frequency(table))
            table = select(table, problem.detector.strain(table) >= data.cut.strain[bins])
        replicas.append(table)
    return replicas


def _with_errors_of(data: Observation, table: Binaries, noise: Floats, rng: np.random.Generator) -> Binaries:
    """Each binary takes the errors of the next observed one in frequency, scaled by their strains.

    So the check assumes no error model of its own, and a value is missing as often as in the catalogue.
    """
    frequency = waveform.frequency(table)
    strain = data.problem.detector.strain(table) + noise[data.problem.grid.locate(frequency)] * table.get(
        OFFSET, 0.0
    )
    by_frequency = np.argsort(data.frequency)
    donor = by_frequency.take(np.searchsorted(data.frequency[by_frequency], frequency), mode="clip")
    observed = select(data.resolved, donor)
    scale = observed["strain"] / strain
    measured = {"frequency": frequency, "strain": strain}
    if FDOT[1] in observed and (derivative := waveform.frequency_derivative(table)) is not None:
        error = observed[FDOT[1]] * scale
        measured |= dict(
            zip(FDOT, (derivative + error * rng.standard_normal(len(error)), error), strict=True)
        )
    if POSITION[2] in observed and set(sky.SKY) <= table.keys():
        major = observed[POSITION[2]]
        error = np.hypot(major, np.fmin(observed.get("sky_error_minor", major), major)) / np.sqrt(2)
        measured |= scattered(table, (error * scale).clip(1e-9), rng)
    return measured


MISFIT_SIGMAS = 5
_PARTS = 2, 4, 8
"""The band is also judged in this many parts, because residuals of both signs cancel in the whole."""


def misfits(data: Observation, predicted: Draws, noise: Floats) -> list[str]:
    """`predicted` and its instrument `noise` are (galaxies, bins)."""
    found = []
    band = data.band
    counts = predicted.n_resolved[:, band]
    totals = counts.sum(axis=-1)
    observed = data.n_resolved.sum()
    frequency = data.problem.grid.centres[band]
    if abs(observed - totals.mean()) > MISFIT_SIGMAS * max(totals.std(), 1):
        found.append(
            f"it predicts {totals.mean():,.0f} ± {totals.std():,.0f} resolved binaries, "
            f"but the catalogue has {observed:,}"
        )
    # A count's error here only smooths it.
    elif shape := _misshapen(data.n_resolved[band], np.full(len(frequency), 0.5), counts, frequency):
        found.append(f"the resolved count {shape}")

    model = np.log10(predicted.foreground + noise)[:, band]
    measured = np.log10(data.psd[band])
    error = data.sigma_dex[band]
    offset = _offset(measured, error, model)
    shape = _lies(offset) if abs(offset) > MISFIT_SIGMAS else _misshapen(measured, error, model, frequency)
    return [*found, f"the spectrum {shape}; check the PSD's convention"] if shape else found


def _offset(measured: Floats, error: Floats, model: Floats) -> float:
    """The weighted mean of the bins' residuals, in units of its own error."""
    weights = 1 / (model.var(axis=0) + error**2)
    variance = (model @ weights).var() + weights**2 @ error**2
    return float(weights @ (measured - model.mean(axis=0)) / np.sqrt(variance))


def _lies(offset: float) -> str:
    return f"lies {abs(offset):.0f} σ {'above' if offset > 0 else 'below'} its prediction"


def _misshapen(measured: Floats | Ints, error: Floats, model: Floats | Ints, frequency: Floats) -> str:
    """How the bins stray, in a part of the band or one by one. Empty if they do not."""
    # Scores from each bin's own predicted law are standard normal, even where that law has two modes.
    least = 0.5 / len(model)
    scores = special.ndtri(special.ndtr((measured - model) / error).mean(axis=0).clip(least, 1 - least))
    # The posterior's own spread moves the bins of a predicted galaxy together.
    of_model = special.ndtri((stats.rankdata(model, axis=0) - 0.5) / len(model))
    of_model *= np.sqrt(model.var(axis=0) / (model.var(axis=0) + error**2))
    parts = [part for n in _PARTS for part in np.array_split(np.arange(len(scores)), n) if len(part)]
    offsets = [
        scores[part].sum() / np.sqrt(max(len(part), of_model[:, part].sum(axis=1).var())) for part in parts
    ]
    worst = int(np.argmax(np.abs(offsets)))
    if abs(offsets[worst]) > MISFIT_SIGMAS:
        low, high = 1e3 * frequency[parts[worst][[0, -1]]]
        return f"{_lies(offsets[worst])} from {low:.3g} to {high:.3g} mHz"
    if stats.chi2.sf(scores @ scores, len(scores)) < special.ndtr(-MISFIT_SIGMAS):
        return f"scatters {np.sqrt(np.mean(scores**2)):.1f} times as much as predicted, from bin to bin"
    return ""


LEAST_P = 1e-3
"""A check fails below this p-value. With seven checks, under 1% of right models fail."""
LEAST_BINARIES = 100
_CHIRP_SIGMAS = 5
_BINARIES_PER_CELL, _MOST_CELLS, _BINARIES_IN_TAIL = 50, 20, 25
_BINARIES_PER_STRATUM, _MOST_STRATA = 100, 8
_MOST_CELLS_PER_AXIS = 6
_CLEAR_OF_THRESHOLD, _BINARIES_TO_SHOW_THRESHOLD = 1.3, 20
_GROSS = 0.25
_FAINT_SHARES = 0.03, 0.08, 0.16


class Observable(NamedTuple):
    label: str
    unit: str
    is_logarithmic: bool


OBSERVABLES = {
    "frequency": Observable("frequency", "mHz", True),
    "snr": Observable("SNR", "", True),
    "chirp_mass": Observable("chirp mass", "M☉", True),
    "distance": Observable("distance", "kpc", True),
    "longitude": Observable("Galactic longitude", "°", False),
    "latitude": Observable("Galactic latitude", "°", False),
}
CHECKS = {name: (name,) for name in OBSERVABLES} | {"longitude_distance": ("longitude", "distance")}
"""The observables of each check."""


def observables(binaries: Binaries, noise: Floats, problem: Problem) -> Binaries:
    """Those of `OBSERVABLES` that a table gives, with NaN where a binary's is not measured.

    `noise` is the strain of SNR 1 in each bin. Unless the table has distances, they follow from the strain
    and the chirp mass, for a binary of average inclination.
    """
    frequency = waveform.frequency(binaries)
    strain = problem.detector.strain(binaries)
    found = {"frequency": 1e3 * frequency, "snr": strain / noise[problem.grid.locate(frequency)]}
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        is_measured = derivative > _CHIRP_SIGMAS * binaries.get("frequency_derivative_error", 0.0)
        chirp_mass = (np.where(is_measured, derivative, np.nan) / waveform.unit_derivative(frequency)) ** 0.6
        at_one_kpc = {"frequency": frequency, "chirp_mass": chirp_mass, "distance": np.ones(len(strain))}
        at_one_kpc |= {name: binaries[name] for name in sky.SKY if name in binaries}
        found |= {"chirp_mass": chirp_mass, "distance": problem.detector.strain(at_one_kpc) / strain}
    if "distance" in binaries:
        found["distance"] = binaries["distance"]
    if set(sky.SKY) <= binaries.keys():
        longitude, latitude = np.degrees(sky.galactic_angles(binaries))
        found |= {"longitude": longitude, "latitude": latitude}
    return found


def check_catalogue(data: Observation, replicas: list[Binaries], noise: Floats) -> dict[str, dict[str, Any]]:
    """Each check that the catalogue's columns and size allow.

    Returns, by name: its `p_value`, the cells' `edges` along each axis, and in each cell the `observed` and
    `predicted` counts and their `residual` in σ.
    """
    problem = data.problem
    least = _least_compared(data, noise)
    observed, *tables = (
        observables(
            select(own, problem.detector.strain(own) > least[problem.grid.locate(waveform.frequency(own))]),
            noise,
            problem,
        )
        for own in (data.resolved, *replicas)
    )
    predicted = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    owners = np.repeat(np.arange(len(tables)), [len(table["snr"]) for table in tables])
    faint_shares = _FAINT_SHARES if data.has_errors else ()
    found = {}
    for name, axes in CHECKS.items():
        if not set(axes) <= observed.keys() & predicted.keys():
            continue
        weights: list[Any] = [
            np.isfinite([own[axis] for axis in axes]).all(axis=0) * 1.0 for own in (observed, predicted)
        ]
        # The selection ties every observable to these two, and a misfit in them must not count again.
        given = {"frequency": [], "snr": ["frequency"]}.get(name, ["frequency", "snr"])
        if given and min(own.sum() for own in weights) >= LEAST_BINARIES:
            weights = _matched_weights(observed, predicted, weights, given)
        size = weights[1].sum() / len(tables)
        if min(size, weights[0].sum() if given else size, np.count_nonzero(weights[1])) < LEAST_BINARIES:
            continue
        edges = [
            _edges(axis, observed[axis], predicted[axis], weights, size, len(axes), faint_shares)
            for axis in axes
        ]
        counts = np.histogramdd(np.column_stack([observed[axis] for axis in axes]), edges, weights=weights[0])
        columns = np.column_stack([owners, *(predicted[axis] for axis in axes)])
        replicated = np.histogramdd(columns, [np.arange(len(tables) + 1), *edges], weights=weights[1])
        found[name] = _compare(counts[0].ravel(), replicated[0].reshape(len(tables), -1))
        found[name]["edges"] = [own.tolist() for own in edges]
    return found


def _least_compared(data: Observation, noise: Floats) -> Floats:
    """The strain in each bin above which both the catalogue and its replicas are complete.

    Without errors or a cut, the fit's noise level is only an estimate, and so is its threshold.
    """
    if data.has_errors or data.cut:
        return np.zeros(len(noise))
    faintest = np.full(len(noise), np.inf)
    np.minimum.at(faintest, data.bins, data.strain)
    estimated = _CLEAR_OF_THRESHOLD * data.problem.limits("snr_threshold")[0] * noise
    return np.maximum(estimated, np.where(data.n_resolved >= _BINARIES_TO_SHOW_THRESHOLD, faintest, 0))


def _matched_weights(
    observed: Binaries, predicted: Binaries, weights: list[Floats], given: list[str]
) -> list[Floats]:
    """Weights under which the replicas have the catalogue's distribution of the `given` observables."""
    is_used = weights[0] > 0
    per_axis = int(np.clip((is_used.sum() / _BINARIES_PER_STRATUM) ** (1 / len(given)), 1, _MOST_STRATA))
    strata: list[Ints] = [np.zeros(len(own), int) for own in weights]
    for name in given:
        edges = np.quantile(observed[name][is_used], np.linspace(0, 1, per_axis + 1))
        for own, table in zip(strata, (observed, predicted), strict=True):
            own *= per_axis
            own += np.searchsorted(edges[1:-1], table[name])
    have, expect = (np.bincount(*pair, per_axis ** len(given)) for pair in zip(strata, weights, strict=True))
    return [
        weights[0] * (expect > 0)[strata[0]],
        weights[1] * (N_REPLICAS * have / expect.clip(1))[strata[1]],
    ]


def _edges(
    name: str,
    observed: Floats,
    predicted: Floats,
    weights: list[Floats],
    size: float,
    n_axes: int,
    faint_shares: tuple[float, ...],
) -> Floats:
    """Cells at quantiles of the prediction. Along a lone axis they resolve the tails too."""
    n_cells = int(np.clip(size / _BINARIES_PER_CELL, 2, _MOST_CELLS))
    tail = min(_BINARIES_IN_TAIL / size, 1 / n_cells)
    if n_axes > 1:
        n_cells = int(np.clip(np.sqrt(size / _BINARIES_PER_CELL), 2, _MOST_CELLS_PER_AXIS))
        shares = np.arange(1, n_cells) / n_cells
    elif name == "snr":  # it has one tail, and an edge at the threshold where a fit's faults show
        shares = 1 - np.geomspace(1, tail, n_cells)[1:]
        shares = np.append([own for own in faint_shares if tail < own < shares[0] / 1.5], shares)
    else:
        shares = special.ndtr(np.linspace(1, -1, n_cells - 1) * special.ndtri(tail))
    is_used = weights[1] > 0
    inner = np.quantile(predicted[is_used], shares, weights=weights[1][is_used], method="inverted_cdf")
    both = np.append(observed[weights[0] > 0], predicted[is_used])
    return np.unique([both.min(), *inner, np.nextafter(both.max(), np.inf)])


def _compare(observed: Floats, replicated: Floats) -> dict[str, Any]:
    """χ² of the counts against the replicas', which are (replicas, cells).

    Anscombe's transform gives a Poisson count unit variance. The posterior's own spread adds to that in a
    few directions, and these stand out of the replicas' covariance, above the edge that noise alone reaches.
    """
    n_replicas, n_cells = replicated.shape
    stabilised = 2 * np.sqrt(replicated + 3 / 8)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(stabilised.T)))
    noise_edge = (1 + np.sqrt(n_cells / (n_replicas - 1))) ** 2
    variances = np.where(variances > noise_edge, variances, 1) * (1 + 1 / n_replicas)
    difference = 2 * np.sqrt(observed + 3 / 8) - stabilised.mean(axis=0)
    chi_squared = ((difference @ directions) ** 2 / variances).sum()
    return {
        "p_value": float(stats.chi2.sf(chi_squared, n_cells)),
        "observed": observed.round().astype(int).tolist(),
        "predicted": replicated.mean(axis=0).round(2).tolist(),
        "residual": (difference / np.sqrt(directions**2 @ variances)).round(2).tolist(),
    }


def title(name: str) -> str:
    return " against ".join(OBSERVABLES[axis].label for axis in CHECKS[name])


def format_p(p_value: float) -> str:
    """The far tail of χ² means nothing, so it is not shown."""
    return f"p = {p_value:.2g}" if p_value > 1e-10 else "p < 1e-10"


def worst_cell(name: str, check: Mapping[str, Any]) -> str:
    """Where the catalogue strays most from the prediction, in words."""
    cell = int(np.argmax(np.abs(check["residual"])))
    places = np.unravel_index(cell, [len(edges) - 1 for edges in check["edges"]])
    ranges = []
    for axis, edges, place in zip(CHECKS[name], check["edges"], places, strict=True):
        label, unit, _ = OBSERVABLES[axis]
        span = f"{edges[place]:.3g} to {edges[place + 1]:.3g}{' ' * (unit not in '°')}{unit}"
        ranges.append(f"{label} {span}")
    return (
        f"{check['observed'][cell]:,} binaries have {' and '.join(ranges)}, "
        f"where the model predicts {check['predicted'][cell]:,.0f}"
    )


def _misplaced_share(check: Mapping[str, Any]) -> float:
    """The share of the binaries that would have to move to another cell to match the prediction."""
    return np.abs(np.subtract(check["observed"], check["predicted"])).sum() / (2 * sum(check["observed"]))


def _is_off_at_faint_end(check: Mapping[str, Any]) -> bool:
    """Whether a cell that starts below twice the least SNR is off by 3 σ."""
    starts = np.array(check["edges"][0][:-1])
    return bool((np.abs(check["residual"])[starts < 2 * starts[0]] > 3).any())


def failures(checks: Mapping[str, Mapping[str, Any]], cut_snr: float | None) -> list[str]:
    """A sentence for each check that fails. `cut_snr` is that of `complete_above`, if it was used."""
    failed = {name: check for name, check in checks.items() if check["p_value"] < LEAST_P}
    hints = {}
    if "latitude" in failed and _misplaced_share(failed["latitude"]) > _GROSS:
        hints["latitude"] = "the Galactic plane is out of place, so check the frame of the sky columns"
    else:
        hints["longitude_distance"] = "a bar would do this"
    if "snr" in failed and _is_off_at_faint_end(failed["snr"]):
        advice = "use --complete_above 15" if cut_snr is None else f"raise --complete_above from {cut_snr:g}"
        hints["snr"] = f"if the fit misses faint binaries or reports false ones, {advice}"
    return [
        f"the check of {title(name)} fails ({format_p(check['p_value'])}): {worst_cell(name, check)}"
        + (f"; {hints[name]}" if name in hints else "")
        for name, check in failed.items()
    ]
