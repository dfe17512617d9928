"""Figures of a training set, of training, and of an emulator against the simulator."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from gbflow.simulator.sets.training_set import TrainingSet

from .style import BAND, FREQUENCY_LABEL, GREY, PSD_LABEL, colour, new_figure, parameter_labels

if TYPE_CHECKING:  # a data card should not wait for torch
    from gbflow.training.validation import Validation

_POOLS = 100


def training_set_summary(training_set: TrainingSet) -> Figure:
    """The spread of the counts and spectra over the hyperprior, and of the parameters."""
    problem = training_set.problem
    figure = new_figure(12, 5.6)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 1))[:, 0]
    counts, spectra, zeros = top.subplots(1, 3)
    # Neighbouring bins are pooled on a fine grid, where each may have few rows.
    bins = np.arange(problem.grid.n_bins) if training_set.bins is None else training_set.bins[:, None]
    bins = np.broadcast_to(bins, training_set.foreground.shape)
    pool = bins * min(problem.grid.n_bins, _POOLS) // problem.grid.n_bins
    members = [pool == index for index in np.unique(pool)]
    frequency = [1e3 * problem.grid.centres[bins[member]].mean() for member in members]
    psd = training_set.foreground + training_set.noise_psd
    for axes, values in ((counts, training_set.n_resolved), (spectra, psd)):
        low, median, high = np.transpose(
            [np.quantile(values[member], [0.05, 0.5, 0.95]) for member in members]
        )
        axes.fill_between(frequency, low, high, color=colour(0), alpha=0.3, label="5% to 95%")
        axes.plot(frequency, median, color=colour(0), label="median")
    zeros.plot(
        frequency, [(training_set.foreground[member] == 0).mean() for member in members], color=colour(0)
    )
    counts.set(xlabel=FREQUENCY_LABEL, ylabel="resolved binaries per bin")
    spectra.set(xlabel=FREQUENCY_LABEL, ylabel=f"foreground + noise {PSD_LABEL}", yscale="log")
    zeros.set(xlabel=FREQUENCY_LABEL, ylabel="share with no foreground", ylim=(-0.02, 1.02))
    counts.legend(frameon=False)
    panels = bottom.subplots(1, len(problem.priors), squeeze=False)[0]
    for axes, label, column in zip(panels, parameter_labels(problem), training_set.parameters.T, strict=True):
        axes.hist(column, 25, color=GREY)
        axes.set(yticks=[])
        axes.set_title(label, fontsize=min(10, 80 / len(panels)))
    return figure


def loss_curves(history: list[dict[str, float]]) -> Figure:
    figure = new_figure(7, 3.6)
    axes = figure.subplots()
    epochs = [row["epoch"] for row in history]
    for i, (key, label) in enumerate(
        {"train_loss": "training, epoch mean", "validation_loss": "held-out points"}.items()
    ):
        axes.plot(epochs, [row[key] for row in history], "o-", color=colour(i), label=label)
    axes.set(xlabel="epoch", ylabel="−ln q per bin [nats]")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    return figure


def emulator_against_simulator(validation: "Validation") -> Figure:
    """Above, both at one held-out point. Below, the offsets and PIT histograms over all of them."""
    problem = validation.problem
    figure = new_figure(12, 9.5)
    (counts, spectra, total), (count_offsets, spectrum_offsets, total_offsets), pits = figure.subplots(
        3, 3, height_ratios=(3, 3, 2)
    )
    frequency = 1e3 * problem.grid.centres
    noise = problem.noise_psd(problem.unstack(validation.parameters[validation.example_index]))
    simulated, emulated = validation.example
    for axes, ours, theirs in (
        (counts, simulated.n_resolved, emulated.n_resolved),
        (spectra, simulated.foreground + noise, emulated.foreground + noise),
    ):
        band = np.quantile(ours, [0.05, 0.95], axis=0)
        axes.fill_between(frequency, *band, color="#cccccc", label="simulator, 5% to 95%")
        lines = axes.plot(
            frequency, np.quantile(theirs, [0.05, 0.95], axis=0).T, color=colour(0), linewidth=1
        )
        lines[0].set_label("emulator, 5% and 95%")
    edges = np.histogram_bin_edges(np.concatenate([d.n_resolved.sum(axis=1) for d in validation.example]), 30)
    total.hist(simulated.n_resolved.sum(axis=1), edges, density=True, color="#cccccc")
    total.hist(emulated.n_resolved.sum(axis=1), edges, density=True, histtype="step", color=colour(0))
    counts.set(xlabel=FREQUENCY_LABEL, ylabel="resolved binaries per bin")
    spectra.set(
        xlabel=FREQUENCY_LABEL,
        ylabel=f"total {PSD_LABEL}",
        yscale="log",
        title=f"held-out point {validation.example_index + 1}",
    )
    total.set(xlabel="resolved binaries in total", ylabel="probability density")
    total.locator_params(axis="x", nbins=5)
    spectra.legend(frameon=False)

    for axes, key, label in (
        (count_offsets, "count_offset", "count"),
        (spectrum_offsets, "spectrum_offset", "ln PSD"),
    ):
        axes.plot(frequency, validation.measured.per_bin[key].T, color=colour(0), alpha=0.35, linewidth=0.8)
        axes.set(xlabel=FREQUENCY_LABEL, ylabel=f"offset of mean {label} [simulator σ]")
    offsets = validation.measured.total["count_offset"]
    total_offsets.plot(np.arange(1, len(offsets) + 1), offsets, "o", color=colour(0))
    total_offsets.set(xlabel="held-out point", ylabel="offset of total count [simulator σ]")
    total_offsets.locator_params(axis="x", integer=True)
    spectrum_offsets.set_title("all held-out points")
    for axes in (count_offsets, spectrum_offsets, total_offsets):
        axes.axhline(0, color="black", linewidth=0.8)

    titles = {"count": "count per bin", "foreground": "foreground, given the count", "total": "total count"}
    for axes, (name, title) in zip(pits, titles.items(), strict=True):
        heights = validation.measured.pit[name]
        edges = np.linspace(0, 1, len(heights) + 1)
        axes.stairs(validation.floor.pit[name], edges, fill=True, color=BAND, label="a perfect emulator")
        axes.stairs(heights, edges, color=colour(0), linewidth=1.8, label="this one")
        reach = max(1.5 * np.abs(heights - 1).max(), 0.15)
        axes.set(
            xlabel=f"PIT of the {title}", ylabel="density", xlim=(0, 1), ylim=(max(1 - reach, 0), 1 + reach)
        )
    pits[0].legend(frameon=False, ncols=2, loc="upper center")
    return figure
