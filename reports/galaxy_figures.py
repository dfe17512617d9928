"""Figures of a real Galaxy: where its resolved binaries are, and its foreground beside published fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gbflow.inference.data.observation import Observation
from gbflow.simulator.physics import sky
from gbflow.simulator.runtime.arrays import Floats

from .posterior_figures import INTERVAL, Runs
from .season_figures import seasons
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
    sun = getattr(getattr(data.problem.population, "space", None), "sun", None)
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
