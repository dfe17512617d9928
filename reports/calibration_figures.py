"""Rank and coverage plots of a calibration."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from gbflow.inference.results.calibration import Calibration

from .style import BAND, colour, new_figure, parameter_labels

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


FIGURES = {"ranks": rank_plot, "coverage": coverage_plot}
