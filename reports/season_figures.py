"""A residual's power through the year, over what each posterior predicts."""

import numpy as np
from matplotlib.figure import Figure

from gbflow.inference.mcmc.chain import Chain
from gbflow.simulator import foreground_sky
from gbflow.simulator.physics.constellation import YEAR
from gbflow.simulator.populations.unresolved import has_sky
from gbflow.simulator.runtime.arrays import Floats

from .posterior_figures import Runs
from .style import colour, literal, new_figure

_LABELS = "A", "E", "Re A E*"
_SIGMAS = 3


def _predicted(chain: Chain, foreground: Floats, shares: Floats) -> tuple[Floats, str] | None:
    """The moments of the bins together, and what they are."""
    data = chain.observation.residual
    problem = chain.problem
    if data and data.sky == "population" and has_sky(problem.population):
        sky = foreground_sky(problem.unstack(chain.flat.mean(axis=0)), problem=problem, foreground=foreground)
        return shares @ sky.moments, "the population's sky"
    return (data.seasons.moments, f"the sky {data.sky}") if data else None


def seasons(runs: Runs) -> Figure:
    """Each bin is weighted by how well it measures the foreground."""
    data = next(iter(runs.values())).observation.residual
    assert data
    foreground = data.seasons.foreground.clip(0)
    shown = foreground * (foreground > _SIGMAS * data.seasons.error)
    total = data.noise.mean(axis=0) + shown
    weights = shown / total**2
    shares = weights * shown / (weights @ shown + 1e-300)
    figure = new_figure(11, 6.5)
    panels = figure.subplots(3, sharex=True)
    panels[-1].set_xlabel("time [years]")
    figure.supylabel("foreground power over its yearly mean", fontsize=10)
    if not shown.any():
        panels[0].set_title("The residual shows no foreground above its noise.")
        return figure

    measured = np.einsum("sbc,b->cs", data.excess, weights) / (weights @ shown)
    a, e, cross = (data.design @ data.seasons.moments).T[..., None] * shown
    a, e = a + data.noise, e + data.noise
    errors = np.sqrt(np.array([a * a, e * e, (a * e + cross**2) / 2]) / data.samples @ weights**2)
    for axes, values, error, label in zip(panels, measured, errors / (weights @ shown), _LABELS, strict=True):
        axes.errorbar(data.times / YEAR, values, error, fmt=".", color="black", ms=3, lw=0.6, label="data")
        axes.set_ylabel(label)
    times = np.linspace(data.times[0] - data.lengths[0], data.times[-1] + data.lengths[-1], 1500)
    for i, (name, chain) in enumerate(runs.items()):
        if (found := _predicted(chain, foreground, shares)) and (own := chain.observation.residual):
            pattern = own.orbit._design(times, np.median(data.lengths)) @ found[0]
            for axes, values in zip(panels, pattern.T, strict=True):
                axes.plot(times / YEAR, values, color=colour(i), lw=1.2, label=f"{literal(name)}: {found[1]}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
