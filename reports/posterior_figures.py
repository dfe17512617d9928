"""Figures of one or more posteriors. Each takes the runs by name, and the data from the first."""

from collections.abc import Mapping
from typing import Any

import corner
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from gbflow.inference.mcmc.chain import Chain
from gbflow.simulator import waveform
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.populations.parameters import Column
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters

from .style import (
    BAND,
    FREQUENCY_LABEL,
    GREY,
    colour,
    literal,
    logarithmic_x,
    new_figure,
    parameter_labels,
    with_unit,
)

Runs = Mapping[str, Chain]
INTERVAL = 0.025, 0.975
_NOT_SHOWN = "mass_1", "mass_2", "cos_inclination", *SKY
_DENSITY_SAMPLES = 300
_DRAWS, _DRAWN_BINARIES = 40, 50_000
_POPULATION_SAMPLES = 300_000


def _truth(runs: Runs) -> dict[str, float] | None:
    return next((chain.metadata["truth"] for chain in runs.values() if "truth" in chain.metadata), None)


def corner_plot(runs: Runs) -> Figure:
    """Every pair of parameters, with the 68% and 95% contours of each run."""
    problem = next(iter(runs.values())).problem
    truth = _truth(runs) or {}
    shown = problem.continuous
    names = list(problem.priors)
    truths = [truth.get(names[i]) for i in shown]
    n = len(shown)
    samples = [c.flat[:, shown] for c in runs.values()]
    extremes = np.concatenate([np.quantile(own, [0.0005, 0.9995], axis=0) for own in samples])
    extremes = np.vstack([extremes, np.array(truths, float)])
    low, high = np.nanmin(extremes, axis=0), np.nanmax(extremes, axis=0)
    margin = 0.05 * (high - low) + 1e-9 * np.abs(high)

    figure = Figure(figsize=(max(1.6 * n + 1, 5),) * 2)
    for i, own in enumerate(samples):
        corner.corner(
            own,
            fig=figure,
            range=list(zip(low - margin, high + margin, strict=True)),
            labels=[parameter_labels(problem)[k] for k in shown],
            truths=truths if i == len(runs) - 1 and n > 1 else None,
            truth_color=GREY,
            color=colour(i),
            bins=32,
            smooth=1.2,
            levels=(0.68, 0.95),
            max_n_ticks=4,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            hist_kwargs={"density": True, "linewidth": 1.5},
            labelpad=0.08,
            quiet=True,
        )
    if n == 1 and truths[0] is not None:  # corner fails to mark a lone panel
        figure.axes[0].axvline(truths[0], color=GREY)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):  # a label at a panel's edge would run into its neighbour's
            ticks = axis.get_majorticklocs()
            (start, stop) = axis.get_view_interval()
            axis.set_ticks([tick for tick in ticks if 0.08 < (tick - start) / (stop - start) < 0.92])
    for axes in figure.axes[:: n + 1]:
        axes.set_ylim(0, 1.1 * axes.dataLim.ymax)  # corner scales each diagonal to the last run alone
    handles = [Line2D([], [], color=colour(i), label=literal(name)) for i, name in enumerate(runs)]
    handles += [Line2D([], [], color=GREY, marker="s", label="truth")] if truth else []
    size = 13 if len(figure.axes) > 4 else 9
    figure.legend(
        handles=handles, loc="upper right", bbox_to_anchor=(0.96, 0.96), frameon=False, fontsize=size
    )
    return figure


def population_distributions(runs: Runs) -> Figure:
    """The recovered distributions, against the resolved binaries and, if known, the true population."""
    first = next(iter(runs.values()))
    truth = _truth(runs)
    problem = first.problem
    population = problem.population
    full = None
    if not population.columns:
        return _resolved_signals(first)
    if truth is not None and set(problem.priors) & {p.name for p in population.parameters} <= set(truth):
        full = _draw(population, problem.complete(truth), _POPULATION_SAMPLES)

    typical = _draw(population, problem.unstack(np.median(first.flat, axis=0)), _DRAWN_BINARIES)
    observed = _with_chirp_mass(first.observation.resolved)
    columns = [column for column in population.columns if column.name not in _NOT_SHOWN]
    if {"mass_1", "mass_2"} <= {column.name for column in population.columns}:
        columns.insert(0, Column("chirp_mass", "Msun", *np.quantile(typical["chirp_mass"], [0, 1])))
    figure = new_figure(4 * len(columns), 3.9)
    rng = np.random.default_rng(0)
    for axes, column in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True):
        resolved = observed.get(column.name, np.empty(0))
        edges, logarithmic = _bin_edges(column, resolved if len(resolved) else typical[column.name])
        if full is not None:
            label = "full population (drawn at the truth)"
            axes.stairs(_histogram(full[column.name], edges), edges, fill=True, color=BAND, label=label)
        if len(resolved):
            axes.stairs(_histogram(resolved, edges), edges, color="black", label="resolved binaries")
        for i, (name, chain) in enumerate(runs.items()):
            x, densities = _densities(chain, column, edges, rng)
            band = np.quantile(densities, INTERVAL, axis=0)
            axes.fill_between(x, *band, color=colour(i), alpha=0.45, label=f"{literal(name)}, 95%")
        label = with_unit(column.name.replace("_", " "), column.unit)
        axes.set(xlabel=label, ylabel="probability density", xlim=edges[[0, -1]])
        if logarithmic:
            axes.set(xscale="log", yscale="log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-8 * axes.dataLim.ymax), top=3 * axes.dataLim.ymax)
        elif len(resolved):  # an unconstrained narrow peak must not flatten the histograms
            axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * _histogram(resolved, edges).max()))
    handles, labels = max(
        (each.get_legend_handles_labels() for each in figure.axes), key=lambda own: len(own[1])
    )
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 5), frameon=False)
    return figure


def _with_chirp_mass(binaries: Binaries) -> Binaries:
    if not {"mass_1", "mass_2"} <= binaries.keys():
        return binaries
    return binaries | {"chirp_mass": waveform.chirp_mass(binaries["mass_1"], binaries["mass_2"])}


def _draw(population: Any, point: Hyperparameters, size: int) -> Binaries:
    params = {name: float(value) for name, value in point.items()}
    return _with_chirp_mass(population.draw(params, size, np.random.default_rng(0)))


def _densities(
    chain: Chain, column: Column, edges: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Values of a column, and its density there at several posterior samples."""
    problem = chain.problem
    population = problem.population
    if column not in population.columns:
        # One sample is weighted to each posterior draw, so that the band is not the scatter between samples.
        free = np.vstack([np.median(chain.flat, axis=0), rng.choice(chain.flat, _DRAWS)])
        table = _draw(population, problem.unstack(free[0]), _DRAWN_BINARIES)
        logs = population.log_densities(table)(problem.unstack(free))
        is_used = np.isfinite(logs[0])
        weights = np.exp(logs[1:, is_used] - logs[0, is_used])
        counts = np.array([np.histogram(table[column.name][is_used], edges, weights=w)[0] for w in weights])
        densities = counts / weights.sum(axis=1, keepdims=True) / np.diff(edges)
        return (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter1d(densities, 0.7)
    x = np.interp(np.linspace(0, len(edges) - 1, 400), np.arange(len(edges)), edges)
    points = problem.unstack(rng.choice(chain.flat, _DENSITY_SAMPLES // (4 if population.is_costly else 1)))
    return x, np.exp(population.log_marginal(column.name, x, points))


def _resolved_signals(chain: Chain) -> Figure:
    """A population with no density has no distribution to show, so show the data."""
    figure = new_figure(8, 4.2)
    data = chain.observation
    axes = figure.subplots()
    axes.plot(1e3 * data.frequency, data.strain, ".", color="black", markersize=3)
    axes.set(ylabel="strain h", title="the resolved binaries", xlim=1e3 * data.problem.grid.edges[[0, -1]])
    logarithmic_x(axes, FREQUENCY_LABEL)
    axes.set_yscale("log" if len(data.strain) else "linear")
    return figure


def _bin_edges(column: Column, values: Floats) -> tuple[Floats, bool]:
    """Edges that show the column well, and whether they are logarithmic."""
    if column.high > 1e4 * column.low:  # in effect unbounded, so the data set the range
        low, high = np.quantile(values, [0.005, 0.995])
        margin = 0.1 * max(abs(low), abs(high)) or 1.0
        start = column.low if column.low >= 0 else max(column.low, low - margin)
        return np.linspace(start, min(high + margin, column.high), 61), False
    logarithmic = column.high > 50 * column.low > 0
    return (np.geomspace if logarithmic else np.linspace)(column.low, column.high, 61), logarithmic


def _histogram(values: Floats, edges: Floats) -> Floats:
    return np.histogram(values, edges)[0] / np.diff(edges) / max(len(values), 1)


FIGURES = {"corner": corner_plot, "population": population_distributions}
