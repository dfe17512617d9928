"""Figures of a realistic Galaxy.

They show where its resolved binaries are, how its foreground compares with published fits, and the
foreground's annual modulation.
"""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gbflow.simulator import foreground_sky
from gbflow.simulator.detectors.constellation import YEAR
from gbflow.simulator.physics import sky
from gbflow.simulator.runtime.arrays import Floats

from . import style
from .posterior_figures import Runs
from .tables import first

_CHANNELS = "A", "E", "Re A E*"
_DETECTED_SIGMAS = 3
_SUN_RADIUS = 8.1
"""The Sun's distance from the Galactic centre in kpc, for a population that does not give one."""
_ROBSON = {
    0.5: (0.133, 243, 482, 917, 2.58e-3),
    1.0: (0.171, 292, 1020, 1680, 2.15e-3),
    2.0: (0.165, 299, 611, 1340, 1.73e-3),
    4.0: (0.138, -221, 521, 1680, 1.13e-3),
}
"""The parameters α, β, κ and γ of the fit of Robson et al., and its knee in Hz, by years of observation."""


def annual_modulation(runs: Runs) -> Figure:
    """Plot the residual's power above the noise in each time segment, with each posterior's prediction.

    The frequency bins are averaged, each weighted by how well it measures the foreground.
    """
    data = first(runs).observation.residual
    assert data
    foreground = data.annual_modulation.foreground.clip(0)
    detected = foreground * (foreground > _DETECTED_SIGMAS * data.annual_modulation.error)
    figure = style.new_figure(11, 6.5)
    panels = figure.subplots(3, sharex=True)
    panels[-1].set_xlabel("time [years]")
    figure.supylabel("foreground power over its yearly mean", fontsize=10)
    if not detected.any():
        panels[0].set_title("The residual shows no foreground above its noise.")
        return figure

    weights = detected / (data.noise.mean(axis=0) + detected) ** 2
    weights /= weights @ detected
    measured = np.einsum("sbc,b->cs", data.excess, weights)
    a, e, cross = (data.design @ data.annual_modulation.moments).T[..., None] * detected
    a, e = a + data.noise, e + data.noise
    errors = np.sqrt(np.array([a * a, e * e, (a * e + cross**2) / 2]) / data.samples @ weights**2)
    for axes, values, error, channel in zip(panels, measured, errors, _CHANNELS, strict=True):
        axes.errorbar(data.times / YEAR, values, error, fmt=".k", ms=3, lw=0.6, label="data")
        axes.set_ylabel(channel)

    times = np.linspace(data.times[0] - data.lengths[0], data.times[-1] + data.lengths[-1], 1500)
    for i, (name, chain) in enumerate(runs.items()):
        if not (own := chain.observation.residual):
            continue
        moments, label = own.annual_modulation.moments, f"{style.literal(name)}: the sky {own.sky}"
        if own.sky == "population" and chain.problem.population.has_sky:
            mean = chain.problem.unstack(chain.flat.mean(axis=0))
            per_bin = foreground_sky(mean, problem=chain.problem, foreground=foreground).moments
            moments, label = (weights * detected) @ per_bin, f"{style.literal(name)}: the population's sky"
        pattern = own.orbit._design(times, np.median(data.lengths)) @ moments
        for axes, values in zip(panels, pattern.T, strict=True):
            axes.plot(times / YEAR, values, color=style.colour(i), lw=1.2, label=label)
    style.legend_above(figure, ncols=4)
    return figure


def robson(frequency: Floats, years: float) -> Floats:
    """Return the confusion noise of Robson, Cornish and Liu (2019), as a sensitivity in 1/Hz.

    `frequency` is in Hz, and `years` must be one of the durations that they tabulate: 0.5, 1, 2 or 4.
    """
    alpha, beta, kappa, gamma, knee = _ROBSON[years]
    decline = np.exp(-(frequency**alpha) + beta * frequency * np.sin(kappa * frequency))
    return 9e-45 * frequency ** (-7 / 3) * decline * (1 + np.tanh(gamma * (knee - frequency)))


def karnesis(frequency: Floats, years: float) -> Floats:
    """Return the confusion noise of Karnesis et al. (2021), as a sensitivity in 1/Hz.

    It is their fit for a threshold of SNR 7 and a running median. Codes that use it add 4 x² sin²x S to the
    PSD of TDI X. The sensitivity that corresponds to this, on the scale of S_n / R, is 5 S / 6.
    """
    decline = np.exp(-((frequency / (10**-2.72 * years**-0.15)) ** 1.56))
    knee = 1 + np.tanh((10**-2.49 * years**-0.37 - frequency) / 6.7e-4)
    return 5 / 6 * 1.15e-44 / 2 * frequency ** (-7 / 3) * decline * knee


def foreground(runs: Runs) -> Figure:
    """Plot the foreground that each posterior predicts, with published fits times the response R."""
    figure = style.new_figure(9, 5)
    axes = figure.subplots()
    problem = first(runs).problem
    frequency = problem.grid.centres
    x = 1e3 * frequency
    for i, (name, chain) in enumerate(runs.items()):
        data = chain.observation  # a cut in SNR is defined only where there are data
        shown = np.where(data.band | (data.cut is None), chain._galaxies.foreground, np.nan)
        style.credible_band(axes, x, shown, i, name)
        axes.plot(x, np.median(shown, axis=0), color=style.colour(i))
    if (is_missing := ~first(runs).observation.band).any():
        height = axes.get_xaxis_transform()
        axes.fill_between(
            x, 0, 1, is_missing, color=style.LIGHT_GREY, transform=height, zorder=0, label="no data"
        )

    years = problem.detector.years
    nearest = min(_ROBSON, key=lambda tabulated: abs(tabulated - years))
    response = problem.detector.response(frequency)
    noise = np.median(first(runs)._predicted_noise, axis=0)
    for fit, line, label, duration in (
        (robson, "-.k", "Robson et al. (2019)", nearest),
        (karnesis, ":k", "Karnesis et al. (2021)", years),
    ):
        axes.plot(x, fit(frequency, duration) * response, line, label=f"{label}, {duration:g} yr of LISA")
    axes.plot(x, noise, "--", color=style.GREY, label="instrument noise")
    style.label_spectrum(axes, problem, yscale="log", ylabel=f"foreground {style.PSD_LABEL}")
    axes.set_ylim(noise.min() / 30, 3 * noise.max())
    style.logarithmic_x(axes)
    return figure


def positions(runs: Runs) -> Figure:
    """Plot the resolved binaries on the sky and, if they have distances, from the north Galactic pole."""
    data = first(runs).observation
    longitude, latitude = sky.galactic_angles(data.resolved)
    distance = data.resolved.get("distance", first(runs).binaries.get("distance_median"))
    order = np.argsort(-data.frequency)  # the few binaries at low frequency are drawn on top
    dots: dict[str, Any] = {"c": 1e3 * data.frequency[order], "s": 1.5 if len(order) > 2000 else 8}
    dots |= {"norm": LogNorm(*1e3 * data.problem.grid.edges[[0, -1]]), "linewidths": 0, "rasterized": True}

    figure = style.new_figure(12, 4.6)
    layout = figure.add_gridspec(1, 2, width_ratios=(1.7, 1))
    on_sky = figure.add_subplot(layout[:] if distance is None else layout[0], projection="mollweide")
    shown = on_sky.scatter(-longitude[order], latitude[order], **dots)
    on_sky.set_xticks(np.radians([-120, -60, 0, 60, 120]), [""] * 5)
    on_sky.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    on_sky.grid(color="#dddddd", linewidth=0.6)
    on_sky.set(title="on the sky", xlabel="Galactic longitude, from 180° at the left through 0° to −180°")
    if distance is not None:
        plane = figure.add_subplot(layout[1])
        component = data.problem.population.first
        sun = component.space.sun if component.has_space else None
        radius = _SUN_RADIUS if sun is None else np.hypot(*sun[:2])
        x, y, _ = sky.unit_vectors(longitude, latitude)
        plane.scatter((distance * x - radius)[order], (distance * y)[order], **dots)
        plane.plot(-radius, 0, "*", color=style.colour(1), ms=11, markeredgecolor="white", label="Sun")
        plane.set(xlim=(-18, 18), ylim=(-18, 18), aspect="equal", xlabel="x [kpc]", ylabel="y [kpc]")
        plane.set_title("in the Galactic plane" + ", at their median distances" * data.has_errors)
        plane.legend(frameon=False, loc="upper left")
    figure.colorbar(shown, ax=figure.axes[-1], label=style.FREQUENCY_LABEL, format="{x:g}", shrink=0.85)
    return figure
