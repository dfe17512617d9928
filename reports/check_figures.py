"""Figures that check a result.

The posterior predictive checks compare the observed counts, spectrum and catalogue with those of galaxies
drawn from the posterior. The rank and coverage plots show the result of a calibration.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from gbflow.inference import Calibration
from gbflow.inference.diagnostics.posterior_predictive import (
    CHECKED_QUANTITIES,
    CHECKS,
    LEAST_P,
    format_p,
    title,
)
from gbflow.simulator.runtime.arrays import Floats

from . import style
from .posterior_figures import Runs
from .tables import first

_PARAMETERS_PER_ROW = 5
_CHECKS_PER_ROW = 4
_RANK_BINS = 10
_BAND_PROBABILITY = 0.99
_FAILED = "#b00020"


def _calibration_panels(calibration: Calibration, xlabel: str, ylabel: str) -> Figure:
    """Return a figure with one titled panel for each hyperparameter that has ranks."""
    problem = calibration.problem
    labels = [style.parameter_labels(problem)[i] for i in problem.continuous]
    rows = math.ceil(len(labels) / _PARAMETERS_PER_ROW)
    columns = math.ceil(len(labels) / rows)
    figure = style.new_figure(max(3 * columns, 6.5), 2.5 * rows + 0.7)
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for axes, label in zip(panels, labels, strict=False):
        axes.set_title(label, fontsize=10)
    for axes in panels[len(labels) :]:
        axes.remove()
    subject = f"{calibration.settings['likelihood']['name']}, {len(calibration.galaxies)} galaxies"
    figure.suptitle(f"{subject}. Grey is the {_BAND_PROBABILITY:.0%} range of a correct posterior.")
    figure.supxlabel(xlabel, fontsize=11)
    figure.supylabel(ylabel, fontsize=11)
    return figure


def rank_plot(calibration: Calibration) -> Figure:
    """Plot histograms of the ranks, which are flat for a correct posterior.

    A slope means a bias, a valley means that the posterior is too narrow, and a hill that it is too wide.
    """
    figure = _calibration_panels(calibration, "fraction of the posterior below the truth", "galaxies")
    for axes, ranks in zip(figure.axes, calibration.ranks.T, strict=True):
        low, high = stats.binom.interval(_BAND_PROBABILITY, len(ranks), 1 / _RANK_BINS)
        axes.axhspan(low, high, color=style.LIGHT_GREY)
        axes.hist(ranks, _RANK_BINS, range=(0, 1), histtype="step", color=style.colour(0), linewidth=1.8)
    return figure


def coverage_plot(calibration: Calibration) -> Figure:
    """Plot how often each central credible interval contains the truth, against its probability."""
    figure = _calibration_panels(calibration, "probability of the central interval", "coverage of the truth")
    levels = np.linspace(0, 1, 101)
    for axes, ranks in zip(figure.axes, calibration.ranks.T, strict=True):
        low, high = stats.binom.interval(_BAND_PROBABILITY, len(ranks), levels)
        axes.fill_between(levels, low / len(ranks), high / len(ranks), color=style.LIGHT_GREY)
        axes.plot(levels, (np.abs(ranks - 0.5) <= levels[:, None] / 2).mean(axis=1), color=style.colour(0))
    return figure


def _with_residuals(figure: Figure, place: Any) -> tuple[Axes, Axes]:
    """Add a panel at this place of the figure's grid, and beneath it one for residuals that marks ±2 σ."""
    layout = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0)
    main, residuals = (figure.add_subplot(own) for own in (layout[0], layout[1]))
    residuals.sharex(main)
    main.tick_params(which="both", labelbottom=False)
    residuals.axhspan(-2, 2, color=style.LIGHT_GREY, linewidth=0)
    residuals.set_ylabel("residual [σ]")
    return main, residuals


def _residual(observed: Any, predicted: Any, error: Floats | float) -> Floats:
    """Return observed minus predicted, in units of the predictions' scatter and `error` together."""
    return (observed - predicted.mean(axis=0)) / np.sqrt(predicted.var(axis=0) + error**2)


def resolved_count(runs: Runs) -> Figure:
    """Plot the resolved count that each posterior predicts for a new galaxy, in total and in each bin."""
    figure = style.new_figure(12, 4.6)
    data = first(runs).observation
    layout = figure.add_gridspec(1, 2, width_ratios=(2, 3))
    total = figure.add_subplot(layout[0])
    per_bin, residuals = _with_residuals(figure, layout[1])
    frequency = 1e3 * data.problem.grid.centres[data.band]
    observed = data.n_resolved[data.band]
    for i, (name, chain) in enumerate(runs.items()):
        counts = chain._galaxies.n_resolved[:, data.band]
        total.hist(counts.sum(axis=1), 25, density=True, histtype="step", color=style.colour(i), lw=1.5)
        style.credible_band(per_bin, frequency, counts, i, name)
        residuals.plot(frequency, _residual(observed, counts, 0.5), ".", color=style.colour(i), ms=3)
    total.axvline(observed.sum(), color="black")
    style.label_total_count(total)
    per_bin.plot(frequency, observed, ".", color="black", ms=4, label="observed")
    style.label_spectrum(per_bin, data.problem, ylabel=style.COUNT_LABEL)
    style.logarithmic_x(residuals)
    return figure


def spectrum(runs: Runs) -> Figure:
    """Plot the total PSD that each posterior predicts for a new galaxy, against the measured one."""
    figure = style.new_figure(12, 5.6)
    data = first(runs).observation
    axes, residuals = _with_residuals(figure, figure.add_gridspec(1, 1)[0])
    frequency = 1e3 * data.problem.grid.centres[data.band]
    psd, sigma_dex = data.psd[data.band], data.sigma_dex[data.band]
    bars = psd - psd / 100**sigma_dex, psd * 100**sigma_dex - psd
    axes.errorbar(frequency, psd, bars, fmt=".k", ecolor="#cccccc", ms=4, label="measured, ±2σ", zorder=1)
    for i, (name, chain) in enumerate(runs.items()):
        noise = chain._predicted_noise[:, data.band]
        predicted = chain._galaxies.foreground[:, data.band] + noise
        style.credible_band(axes, frequency, predicted, i, name)
        residual = _residual(np.log10(psd), np.log10(predicted), sigma_dex)
        residuals.plot(frequency, residual, ".", color=style.colour(i), ms=3)
    axes.plot(frequency, np.median(noise, axis=0), "--", color=style.GREY, label="instrument noise")
    style.label_spectrum(axes, data.problem, ylabel=f"total {style.PSD_LABEL}", yscale="log")
    style.logarithmic_x(residuals)
    return figure


def catalogue(runs: Runs) -> Figure:
    """Plot each posterior predictive check of the first run's catalogue. A failed one has a red title."""
    checks = first(runs).metadata.get("checks", {})
    n_rows = math.ceil(len(checks) / _CHECKS_PER_ROW)
    figure = style.new_figure(13, max(3.9 * n_rows, 1))
    if not checks:
        figure.text(0.5, 0.5, "The catalogue was not checked.", ha="center")
        return figure
    layout = figure.add_gridspec(n_rows, min(len(checks), _CHECKS_PER_ROW))
    for index, (name, check) in enumerate(checks.items()):
        draw = _one_observable if len(CHECKS[name]) == 1 else _two_observables
        row, column = divmod(index, _CHECKS_PER_ROW)
        axes = draw(figure, layout[row, column : column + len(CHECKS[name])], CHECKS[name], check)
        heading = f"{title(name).replace('Galactic ', '')}: {format_p(check['p_value'])}"
        axes.set_title(heading, color=_FAILED if check["p_value"] < LEAST_P else "black", fontsize=10)
    figure.axes[0].legend(frameon=False, fontsize=9)
    return figure


def _label(name: str) -> str:
    return style.with_unit(CHECKED_QUANTITIES[name].label, CHECKED_QUANTITIES[name].unit)


def _one_observable(figure: Figure, place: Any, names: tuple[str, ...], check: Mapping[str, Any]) -> Axes:
    """Draw the observed and the predicted histogram of one observable, with their residuals."""
    main, residuals = _with_residuals(figure, place)
    edges = np.array(check["edges"][0])
    is_logarithmic = CHECKED_QUANTITIES[names[0]].is_logarithmic
    widths = np.diff(np.log10(edges) if is_logarithmic else edges)
    centres = np.sqrt(edges[1:] * edges[:-1]) if is_logarithmic else edges[:-1] + widths / 2
    observed = np.array(check["observed"])
    main.stairs(check["predicted"] / widths, edges, baseline=None, color=style.colour(0), label="predicted")
    main.errorbar(centres, observed / widths, observed**0.5 / widths, fmt=".k", label="observed")
    main.set(yscale="log", ylabel=f"binaries per {'decade' if is_logarithmic else 'degree'}")
    residuals.plot(centres, check["residual"], ".k")
    if is_logarithmic:
        style.logarithmic_x(residuals, _label(names[0]))
    else:  # an angle, in which the binaries crowd around 0
        is_wide = np.median(widths) > 8
        residuals.set_xscale("asinh", linear_width=10 if is_wide else 2)
        ticks = [-90, -20, 0, 20, 90] if is_wide else [-30, -5, 0, 5, 30]
        ticks = [tick for tick in ticks if edges[0] < tick < edges[-1]]
        residuals.set_xticks(ticks, [f"{tick}".replace("-", "−") for tick in ticks])
        residuals.set_xticks([], minor=True)
        residuals.set_xlabel(_label(names[0]))
    return main


def _two_observables(figure: Figure, place: Any, names: tuple[str, ...], check: Mapping[str, Any]) -> Axes:
    """Draw a map whose cells show the observed count above the predicted one, and the residual in colour."""
    axes = figure.add_subplot(place)
    shape = [len(edges) - 1 for edges in check["edges"]]
    mesh = axes.pcolormesh(np.reshape(check["residual"], shape).T, cmap="RdBu_r", vmin=-8, vmax=8)
    for index, (x, y) in enumerate(np.ndindex(*shape)):
        counts = f"{check['observed'][index]}\n{check['predicted'][index]:.0f}"
        axes.text(x + 0.5, y + 0.5, counts, ha="center", va="center", size=8)
    for axis, name, edges in zip((axes.xaxis, axes.yaxis), names, check["edges"], strict=True):
        labels = [f"{edge:.1f}".replace("-", "−") for edge in edges[1:-1]]
        axis.set_ticks(range(1, len(edges) - 1), labels, size=8)
        axis.set_label_text(_label(name))
    figure.colorbar(mesh, ax=axes, label="residual [σ]")
    return axes
