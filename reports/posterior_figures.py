"""The corner plot of the hyperparameters, and the distributions of the population that they imply.

Each figure takes one or more chains by name, overlays them, and shows the data of the first.
"""

from collections.abc import Mapping

import corner
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from gbflow.inference import Chain
from gbflow.simulator import Problem, waveform
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.populations.parameters import Column
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters

from . import style
from .tables import first, truth_in

Runs = Mapping[str, Chain]
_NOT_SHOWN = "mass_1", "mass_2", "cos_inclination", *SKY
_DENSITY_SAMPLES = 300
_REWEIGHTED_SAMPLES, _DRAWN_BINARIES = 40, 50_000
_TRUE_BINARIES = 300_000


def corner_plot(runs: Runs) -> Figure:
    """Plot every pair of hyperparameters, with the 68% and 95% contours of each run."""
    problem = first(runs).problem
    truth = truth_in(chain.metadata for chain in runs.values())
    shown = problem.continuous
    n = len(shown)
    truths = [truth.get(list(problem.priors)[i]) for i in shown]
    samples = [chain.flat[:, shown] for chain in runs.values()]
    tails = [np.quantile(own, [0.0005, 0.9995], axis=0) for own in samples]
    low, high = np.nanquantile(np.vstack([*tails, np.array(truths, float)]), [0, 1], axis=0)
    padding = 0.05 * (high - low) + 1e-9 * np.abs(high)

    figure = Figure(figsize=(max(1.6 * n + 1, 5),) * 2)
    for i, own in enumerate(samples):
        corner.corner(
            own,
            fig=figure,
            range=list(zip(low - padding, high + padding, strict=True)),
            labels=[style.parameter_labels(problem)[k] for k in shown],
            truths=truths if i == len(runs) - 1 and n > 1 else None,
            truth_color=style.GREY,
            color=style.colour(i),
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
    if n == 1 and truths[0] is not None:  # corner cannot mark the truth in a lone panel
        figure.axes[0].axvline(truths[0], color=style.GREY)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):  # a label at a panel's edge would run into its neighbour's
            start, stop = axis.get_view_interval()
            axis.set_ticks(
                [x for x in axis.get_majorticklocs() if 0.08 < (x - start) / (stop - start) < 0.92]
            )
    for axes in figure.axes[:: n + 1]:
        axes.set_ylim(0, 1.1 * axes.dataLim.ymax)  # corner scales each diagonal panel to the last run alone
    lines = [Line2D([], [], color=style.colour(i), label=style.literal(name)) for i, name in enumerate(runs)]
    lines += [Line2D([], [], color=style.GREY, marker="s", label="truth")] if truth else []
    size = 13 if n > 2 else 9
    figure.legend(handles=lines, loc="upper right", bbox_to_anchor=(0.96, 0.96), frameon=False, fontsize=size)
    return figure


def population_distributions(runs: Runs) -> Figure:
    """Plot the inferred distributions, over those of the resolved binaries and of any true population."""
    problem = first(runs).problem
    population = problem.population
    if not population.columns:
        return _resolved_strains(first(runs))
    truth = truth_in(chain.metadata for chain in runs.values())
    is_known = truth and set(problem.priors) & {p.name for p in population.parameters} <= set(truth)
    true = _draw(problem, problem.complete(truth), _TRUE_BINARIES) if is_known else {}
    typical = _draw(problem, problem.unstack(np.median(first(runs).flat, axis=0)), _DRAWN_BINARIES)
    observed = _with_chirp_mass(first(runs).observation.resolved)
    columns = [column for column in population.columns if column.name not in _NOT_SHOWN]
    if {"mass_1", "mass_2"} <= {column.name for column in population.columns}:
        columns.insert(0, Column("chirp_mass", "Msun", *np.quantile(typical["chirp_mass"], [0, 1])))

    figure = style.new_figure(4 * len(columns), 3.9)
    rng = np.random.default_rng(0)
    for axes, column in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True):
        resolved = observed.get(column.name, np.empty(0))
        edges, is_logarithmic = _bin_edges(column, resolved if len(resolved) else typical[column.name])
        if true:
            heights = _histogram(true[column.name], edges)
            axes.stairs(heights, edges, fill=True, color=style.LIGHT_GREY, label="true population")
        if len(resolved):
            axes.stairs(_histogram(resolved, edges), edges, color="black", label="resolved binaries")
        for i, (name, chain) in enumerate(runs.items()):
            style.credible_band(axes, *_densities(chain, column, edges, rng), i, name)
        label = style.with_unit(column.name.replace("_", " "), column.unit)
        axes.set(xlabel=label, ylabel="probability density", xlim=edges[[0, -1]])
        if is_logarithmic:
            axes.set(xscale="log", yscale="log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-8 * axes.dataLim.ymax), top=3 * axes.dataLim.ymax)
        elif len(resolved):  # an unconstrained narrow peak must not flatten the histograms
            axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * _histogram(resolved, edges).max()))
    style.legend_above(figure, ncols=5)
    return figure


def _with_chirp_mass(binaries: Binaries) -> Binaries:
    if not {"mass_1", "mass_2"} <= binaries.keys():
        return binaries
    return binaries | {"chirp_mass": waveform.chirp_mass(binaries["mass_1"], binaries["mass_2"])}


def _draw(problem: Problem, params: Hyperparameters, size: int) -> Binaries:
    values = {name: float(value) for name, value in params.items()}
    return _with_chirp_mass(problem.population.draw(values, size, np.random.default_rng(0)))


def _densities(
    chain: Chain, column: Column, edges: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return values of a column, and its density there at several posterior samples, (samples, values)."""
    problem = chain.problem
    population = problem.population
    if column in population.columns:
        x = np.interp(np.linspace(0, len(edges) - 1, 400), np.arange(len(edges)), edges)
        samples = rng.choice(chain.flat, _DENSITY_SAMPLES // (4 if population.is_costly else 1))
        return x, np.exp(population.log_marginal(column.name, x, problem.unstack(samples)))
    # A derived column has no formula. One draw of binaries is reweighted to each posterior sample,
    # because separate draws would widen the band by their own scatter.
    samples = np.vstack([np.median(chain.flat, axis=0), rng.choice(chain.flat, _REWEIGHTED_SAMPLES)])
    binaries = _draw(problem, problem.unstack(samples[0]), _DRAWN_BINARIES)
    logs = population.log_densities(binaries)(problem.unstack(samples))
    is_used = np.isfinite(logs[0])
    weights = np.exp(logs[1:, is_used] - logs[0, is_used])
    counts = np.array([np.histogram(binaries[column.name][is_used], edges, weights=w)[0] for w in weights])
    densities = counts / weights.sum(axis=1, keepdims=True) / np.diff(edges)
    return (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter1d(densities, 0.7)


def _resolved_strains(chain: Chain) -> Figure:
    """Plot the resolved binaries, for a population that has no density to show."""
    figure = style.new_figure(8, 4.2)
    data = chain.observation
    axes = figure.subplots()
    axes.plot(1e3 * data.frequency, data.strain, ".", color="black", markersize=3)
    axes.set(ylabel="strain h", title="the resolved binaries", xlim=1e3 * data.problem.grid.edges[[0, -1]])
    style.logarithmic_x(axes)
    axes.set_yscale("log" if len(data.strain) else "linear")
    return figure


def _bin_edges(column: Column, values: Floats) -> tuple[Floats, bool]:
    """Return the edges of a histogram that shows the column well, and whether they are logarithmic."""
    if column.high > 1e4 * column.low:  # in effect unbounded, so the data set the range
        low, high = np.quantile(values, [0.005, 0.995])
        padding = 0.1 * max(abs(low), abs(high)) or 1.0
        start = column.low if column.low >= 0 else max(column.low, low - padding)
        return np.linspace(start, min(high + padding, column.high), 61), False
    is_logarithmic = column.high > 50 * column.low > 0
    return (np.geomspace if is_logarithmic else np.linspace)(column.low, column.high, 61), is_logarithmic


def _histogram(values: Floats, edges: Floats) -> Floats:
    """Return the probability density. Values outside the edges still count in its normalisation."""
    return np.histogram(values, edges)[0] / np.diff(edges) / max(len(values), 1)
