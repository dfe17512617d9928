"""Figures of a real Galaxy: where its resolved binaries are, and its foreground beside published fits.

A residual's power through the year, over what each posterior predicts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gbflow.inference.mcmc.chain import Chain
from gbflow.inference.observation import Observation
from gbflow.simulator import foreground_sky
from gbflow.simulator.detectors.constellation import YEAR
from gbflow.simulator.physics import sky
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
)

_LABELS = "A", "E", "Re A E*"
_SIGMAS = 3


def _predicted(chain: Chain, foreground: Floats, shares: Floats) -> tuple[Floats, str] | None:
    """The moments of the bins together, and what they are."""
    data = chain.observation.residual
    problem = chain.problem
    if data and data.sky == "population" and problem.population.has_sky:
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


_ROBSON = {
    0.5: (0.133, 243, 482, 917, 2.58e-3),
    1.0: (0.171, 292, 1020, 1680, 2.15e-3),
    2.0: (0.165, 299, 611, 1340, 1.73e-3),
    4.0: (0.138, -221, 521, 1680, 1.13e-3),
}
"""By years of observation: α, β, κ, γ and the knee."""
_SUN = 8.1


def robson(frequency: Floats, years: float) -> Floats:
    """The confusion noise of Robson, Cornish and Liu (2019), as a sensitivity, for a tabulated duration."""
    alpha, beta, kappa, gamma, knee = _ROBSON[years]
    shape = np.exp(-(frequency**alpha) + beta * frequency * np.sin(kappa * frequency))
    return 9e-45 * frequency ** (-7 / 3) * shape * (1 + np.tanh(gamma * (knee - frequency)))


def karnesis(frequency: Floats, years: float) -> Floats:
    """That of Karnesis et al. (2021), for SNR 7 and a running median.

    Codes take their S as what adds 4 x² sin²x S to TDI X. As a sensitivity beside S_n / R, that is 5 S / 6.
    """
    fall = np.exp(-((frequency / (10**-2.72 * years**-0.15)) ** 1.56))
    knee = 1 + np.tanh((10**-2.49 * years**-0.37 - frequency) / 6.7e-4)
    return 5 / 6 * 1.15e-44 / 2 * frequency ** (-7 / 3) * fall * knee


def foreground(runs: Runs) -> Figure:
    """The foreground that each posterior predicts. A sensitivity becomes a PSD by the response R."""
    figure = new_figure(9, 5)
    axes = figure.subplots()
    first = next(iter(runs.values()))
    problem = first.problem
    frequency = problem.grid.centres
    noise = np.median(problem.noise_psd(problem.unstack(first.predicted_at)), axis=0)
    for i, (name, chain) in enumerate(runs.items()):
        assert chain.predicted is not None
        data = chain.observation  # a cut exists only where there are data
        shown = np.where(data.band | (data.cut is None), chain.predicted.foreground, np.nan)
        low, middle, high = np.quantile(shown, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0)
        axes.fill_between(1e3 * frequency, low, high, color=colour(i), alpha=0.35, linewidth=0)
        axes.plot(1e3 * frequency, middle, color=colour(i), label=f"{literal(name)}, median and 95%")
    if not (band := first.observation.band).all():
        place = axes.get_xaxis_transform()
        axes.fill_between(
            1e3 * frequency, 0, 1, ~band, color=BAND, transform=place, zorder=0, label="no data"
        )
    years = problem.detector.years
    nearest = min(_ROBSON, key=lambda each: abs(each - years))
    fits = {
        f"Robson et al. (2019), {nearest:g} yr": (robson(frequency, nearest), "-."),
        f"Karnesis et al. (2021), {years:g} yr": (karnesis(frequency, years), ":"),
    }
    for label, (sensitivity, line) in fits.items():
        axes.plot(
            1e3 * frequency,
            sensitivity * problem.detector.response(frequency),
            line,
            color="black",
            label=label,
        )
    axes.plot(1e3 * frequency, noise, "--", color=GREY, label="instrument noise")
    axes.set(yscale="log", ylabel=f"foreground {PSD_LABEL}")
    axes.set_ylim(noise.min() / 30, 3 * noise.max())
    logarithmic_x(axes, FREQUENCY_LABEL)
    axes.set_title(convention_label(problem), loc="right", fontsize=9)
    axes.legend(frameon=False)
    return figure


def positions(runs: Runs) -> Figure:
    """The resolved binaries in Galactic coordinates, and seen from the north Galactic pole."""
    chain = next(iter(runs.values()))
    data = chain.observation
    longitude, latitude = sky.galactic_angles(data.resolved)
    order = np.argsort(-data.frequency)
    dots: dict[str, Any] = {
        "c": 1e3 * data.frequency[order],
        "s": 1.5 if len(order) > 2000 else 8,
        "linewidths": 0,
    }
    dots |= {"norm": LogNorm(*1e3 * data.problem.grid.edges[[0, -1]]), "rasterized": True}

    figure = new_figure(12, 4.6)
    distance = data.resolved.get("distance", chain.binaries.get("distance_median"))
    layout = figure.add_gridspec(1, 2, width_ratios=(1.7, 1))
    on_sky = figure.add_subplot(layout[:] if distance is None else layout[0], projection="mollweide")
    shown = on_sky.scatter(-longitude[order], latitude[order], **dots)
    on_sky.set_xticks(np.radians([-120, -60, 0, 60, 120]), [""] * 5)
    on_sky.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    on_sky.grid(color="#dddddd", linewidth=0.6)
    on_sky.set(title="on the sky", xlabel="Galactic longitude, from 180° at the left through 0° to −180°")
    if distance is None:
        figure.colorbar(shown, ax=on_sky, label=FREQUENCY_LABEL, format="{x:g}", shrink=0.85)
        return figure

    plane = figure.add_subplot(layout[1])
    first = data.problem.population.first
    sun = first.space.sun if first.has_space else None
    radius = _SUN if sun is None else np.hypot(*sun[:2])
    towards, ahead, _ = sky.unit_vectors(longitude, latitude)
    plane.scatter((distance * towards - radius)[order], (distance * ahead)[order], **dots)
    plane.plot(-radius, 0, "*", color=colour(1), markersize=11, markeredgecolor="white", label="Sun")
    plane.set(xlim=(-18, 18), ylim=(-18, 18), aspect="equal", xlabel="x [kpc]", ylabel="y [kpc]")
    plane.set_title("in the Galactic plane" + ", at their median distances" * data.has_errors)
    plane.legend(frameon=False, loc="upper left")
    figure.colorbar(shown, ax=plane, label=FREQUENCY_LABEL, format="{x:g}", shrink=0.85)
    return figure


def figures_for(data: Observation) -> dict[str, Callable[[Runs], Figure]]:
    """Those that apply. The published fits are in the physical convention."""
    has_places = set(sky.SKY) <= data.resolved.keys() and (data.has_errors or "distance" in data.resolved)
    figures: dict[str, Callable[[Runs], Figure]] = {"positions": positions} if has_places else {}
    figures |= {"foreground": foreground} if data.problem.convention == "physical" else {}
    return figures | ({"seasons": seasons} if data.residual else {})
