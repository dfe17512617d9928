"""Predicted against observed, with residuals: the counts, the spectrum and the catalogue's observables.

Rank and coverage plots of a calibration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from gbflow.inference.diagnostics.posterior_predictive import CHECKS, LEAST_P, OBSERVABLES, format_p, title
from gbflow.inference.mcmc.calibration import Calibration
from gbflow.simulator.runtime.arrays import Floats

from .posterior_figures import INTERVAL, Runs
from .style import (
    BAND,
    FREQUENCY_LABEL,
    GREY,
    PSD_LABEL,
    colour,
    convention_label,
    literal,
    logarithmic_x,
    new_figure,
    parameter_labels,
    with_unit,
)

_COLUMNS = 5
_RANK_BINS = 10
_BAND_LEVEL = 0.99


def _panels(calibration: Calibration) -> tuple[Figure, list]:
    labels = [parameter_labels(calibration.problem)[i] for i in calibration.problem.continuous]
    rows = -(-len(labels) // _COLUMNS)
    columns = -(-len(labels) // rows)
    figure = new_figure(max(3 * columns, 6.5), 2.5 * rows + 0.7)
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).flat)
    for axes, label in zip(panels, labels, strict=False):
        axes.set_title(label, fontsize=10)
    for axes in panels[len(labels) :]:
        axes.set_visible(False)
    name = calibration.settings["likelihood"]["name"]
    count = len(calibration.galaxies)
    figure.suptitle(f"{name}, {count} galaxies. Grey holds {_BAND_LEVEL:.0%} of a right posterior's values.")
    return figure, panels[: len(labels)]


def rank_plot(calibration: Calibration) -> Figure:
    """A slope means a bias, a valley too narrow a posterior, and a hill too wide a one."""
    figure, panels = _panels(calibration)
    for axes, ranks in zip(panels, calibration.ranks.T, strict=True):
        axes.axhspan(*stats.binom.interval(_BAND_LEVEL, len(ranks), 1 / _RANK_BINS), color=BAND)
        axes.hist(ranks, _RANK_BINS, (0, 1), histtype="step", color=colour(0), linewidth=1.8)
    figure.supxlabel("share of the posterior below the truth", fontsize=11)
    figure.supylabel("galaxies", fontsize=11)
    return figure


def coverage_plot(calibration: Calibration) -> Figure:
    figure, panels = _panels(calibration)
    levels = np.linspace(0, 1, 101)
    for axes, ranks in zip(panels, calibration.ranks.T, strict=True):
        axes.fill_between(
            levels, *np.divide(stats.binom.interval(_BAND_LEVEL, len(ranks), levels), len(ranks)), color=BAND
        )
        axes.plot(levels, (np.abs(ranks - 0.5) <= levels[:, None] / 2).mean(axis=1), color=colour(0))
    figure.supxlabel("probability of the central interval", fontsize=11)
    figure.supylabel("share that holds the truth", fontsize=11)
    return figure


CALIBRATION_FIGURES = {"ranks": rank_plot, "coverage": coverage_plot}


_PANELS_PER_ROW = 4
_FAILED = "#b00020"


def _with_residuals(figure: Figure, place: Any) -> tuple[Axes, Axes]:
    """A panel, and beneath it one for residuals that marks ±2 σ."""
    layout = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0)
    main = figure.add_subplot(layout[0])
    residuals = figure.add_subplot(layout[1], sharex=main)
    main.tick_params(which="both", labelbottom=False)
    residuals.axhspan(-2, 2, color=BAND, linewidth=0)
    residuals.set_ylabel("residual [σ]")
    return main, residuals


def _residual(observed: Any, predicted: Any, error: Floats | float) -> Floats:
    return (observed - predicted.mean(axis=0)) / np.sqrt(predicted.var(axis=0) + error**2)


def resolved_count(runs: Runs) -> Figure:
    """The resolved count that each posterior predicts for a new galaxy, in total and per bin."""
    figure = new_figure(12, 4.6)
    data = next(iter(runs.values())).observation
    layout = figure.add_gridspec(1, 2, width_ratios=(2, 3))
    total = figure.add_subplot(layout[0])
    per_bin, residuals = _with_residuals(figure, layout[1])
    frequency = 1e3 * data.problem.grid.centres[data.band]
    observed = data.n_resolved[data.band]
    for i, (name, chain) in enumerate(runs.items()):
        assert chain.predicted is not None
        counts = chain.predicted.n_resolved[:, data.band]
        total.hist(counts.sum(axis=1), 25, density=True, histtype="step", color=colour(i), linewidth=1.5)
        band = np.quantile(counts, INTERVAL, axis=0)
        per_bin.fill_between(frequency, *band, color=colour(i), alpha=0.3, label=f"{literal(name)}, 95%")
        residuals.plot(frequency, _residual(observed, counts, 0.5), ".", color=colour(i), ms=3)
    total.axvline(observed.sum(), color="black")
    total.set(xlabel="resolved binaries in total", ylabel="probability density")
    total.locator_params(axis="x", nbins=5)
    per_bin.plot(frequency, observed, ".", color="black", markersize=4, label="observed")
    per_bin.set_ylabel("resolved binaries per bin")
    per_bin.set_title(convention_label(data.problem), loc="right", fontsize=9)
    per_bin.legend(frameon=False)
    logarithmic_x(residuals, FREQUENCY_LABEL)
    return figure


def spectrum(runs: Runs) -> Figure:
    """The total PSD that each posterior predicts for a new galaxy, against the measured one."""
    figure = new_figure(12, 5.6)
    data = next(iter(runs.values())).observation
    axes, residuals = _with_residuals(figure, figure.add_gridspec(1, 1)[0])
    problem = data.problem
    frequency, psd, sigma_dex = (
        own[data.band] for own in (1e3 * problem.grid.centres, data.psd, data.sigma_dex)
    )
    bars = psd - psd / 100**sigma_dex, psd * 100**sigma_dex - psd
    axes.errorbar(
        frequency, psd, bars, fmt=".", color="black", ecolor="#cccccc", ms=4, label="measured, ±2σ", zorder=1
    )
    for i, (name, chain) in enumerate(runs.items()):
        assert chain.predicted is not None
        noise = problem.noise_psd(problem.unstack(chain.predicted_at))[:, data.band]
        predicted = chain.predicted.foreground[:, data.band] + noise
        band = np.quantile(predicted, INTERVAL, axis=0)
        axes.fill_between(frequency, *band, color=colour(i), alpha=0.45, label=f"{literal(name)}, 95%")
        residual = _residual(np.log10(psd), np.log10(predicted), sigma_dex)
        residuals.plot(frequency, residual, ".", color=colour(i), ms=3)
    axes.plot(frequency, np.median(noise, axis=0), "--", color=GREY, label="instrument noise")
    axes.set(ylabel=f"total {PSD_LABEL}", yscale="log")
    axes.set_title(convention_label(problem), loc="right", fontsize=9)
    axes.legend(frameon=False)
    logarithmic_x(residuals, FREQUENCY_LABEL)
    return figure


def catalogue(runs: Runs) -> Figure:
    """Each posterior predictive check of the first run's catalogue."""
    checks = next(iter(runs.values())).metadata.get("checks", {})
    n_rows = max(-(-len(checks) // _PANELS_PER_ROW), 1)
    figure = new_figure(13, 3.9 * n_rows if checks else 1)
    layout = figure.add_gridspec(n_rows, min(max(len(checks), 1), _PANELS_PER_ROW))
    if not checks:
        figure.text(0.5, 0.5, "The catalogue was not checked.", ha="center")
    for place, (name, check) in enumerate(checks.items()):
        draw = _one_observable if len(CHECKS[name]) == 1 else _two_observables
        row, column = divmod(place, _PANELS_PER_ROW)
        axes = draw(figure, layout[row, column : column + len(CHECKS[name])], CHECKS[name], check)
        shade = _FAILED if check["p_value"] < LEAST_P else "black"
        label = title(name).replace("Galactic ", "")
        axes.set_title(f"{label}: {format_p(check['p_value'])}", color=shade, fontsize=10)
        if not place:
            axes.legend(frameon=False, fontsize=9)
    return figure


def _label(name: str) -> str:
    return with_unit(OBSERVABLES[name].label, OBSERVABLES[name].unit.replace("M☉", "Msun"))


def _one_observable(figure: Figure, place: Any, names: tuple[str, ...], check: Mapping[str, Any]) -> Axes:
    main, residuals = _with_residuals(figure, place)
    edges = np.array(check["edges"][0])
    is_logarithmic = OBSERVABLES[names[0]].is_logarithmic
    widths = np.diff(np.log10(edges) if is_logarithmic else edges)
    centres = np.sqrt(edges[1:] * edges[:-1]) if is_logarithmic else edges[:-1] + widths / 2
    observed = np.array(check["observed"])
    main.stairs(check["predicted"] / widths, edges, baseline=None, color=colour(0), label="predicted")
    main.errorbar(
        centres, observed / widths, observed**0.5 / widths, fmt=".", color="black", label="observed"
    )
    main.set(yscale="log", ylabel=f"binaries per {'decade' if is_logarithmic else 'degree'}")
    residuals.plot(centres, check["residual"], ".", color="black")
    residuals.set_xlabel(_label(names[0]))
    if is_logarithmic:
        logarithmic_x(residuals, _label(names[0]))
    else:  # the binaries crowd around 0
        is_wide = np.median(widths) > 8
        residuals.set_xscale("asinh", linear_width=10 if is_wide else 2)
        ticks = [
            tick
            for tick in ((-90, -20, 0, 20, 90) if is_wide else (-30, -5, 0, 5, 30))
            if edges[0] < tick < edges[-1]
        ]
        residuals.set_xticks(ticks, [f"{tick}".replace("-", "−") for tick in ticks])
        residuals.set_xticks([], minor=True)
    return main


def _two_observables(figure: Figure, place: Any, names: tuple[str, ...], check: Mapping[str, Any]) -> Axes:
    """Each cell shows its observed count over its predicted one, and its residual as a colour."""
    axes = figure.add_subplot(place)
    shape = [len(edges) - 1 for edges in check["edges"]]
    cells = axes.pcolormesh(np.reshape(check["residual"], shape).T, cmap="RdBu_r", vmin=-8, vmax=8)
    for cell, observed, predicted in zip(
        np.ndindex(*shape), check["observed"], check["predicted"], strict=True
    ):
        axes.text(
            cell[0] + 0.5, cell[1] + 0.5, f"{observed}\n{predicted:.0f}", ha="center", va="center", size=8
        )
    for axis, name, edges in zip((axes.xaxis, axes.yaxis), names, check["edges"], strict=True):
        axis.set_ticks(
            range(1, len(edges) - 1), [f"{edge:.1f}".replace("-", "−") for edge in edges[1:-1]], size=8
        )
        axis.set_label_text(_label(name))
    figure.colorbar(cells, ax=axes, label="residual [σ]")
    return axes


FIGURES = {"checks": catalogue, "count": resolved_count, "spectrum": spectrum}
