"""Does an observation look like the galaxies that its posterior predicts?"""

import numpy as np
from scipy import special, stats

from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.selection.draws import Draws

from ..data.observation import Observation

MISFIT_SIGMAS = 5
_PARTS = 2, 4, 8
"""The band is also judged in this many parts, because residuals of both signs cancel in the whole."""


def misfits(data: Observation, predicted: Draws, noise: Floats) -> list[str]:
    """`predicted` and its instrument `noise` are (galaxies, bins)."""
    found = []
    band = data.band
    counts = predicted.n_resolved[:, band]
    totals = counts.sum(axis=-1)
    observed = data.n_resolved.sum()
    frequency = data.problem.grid.centres[band]
    if abs(observed - totals.mean()) > MISFIT_SIGMAS * max(totals.std(), 1):
        found.append(
            f"it predicts {totals.mean():,.0f} ± {totals.std():,.0f} resolved binaries, "
            f"but the catalogue has {observed:,}"
        )
    # A count's error here only smooths it.
    elif shape := _misshapen(data.n_resolved[band], np.full(len(frequency), 0.5), counts, frequency):
        found.append(f"the resolved count {shape}")

    model = np.log10(predicted.foreground + noise)[:, band]
    measured = np.log10(data.psd[band])
    error = data.sigma_dex[band]
    offset = _offset(measured, error, model)
    shape = _lies(offset) if abs(offset) > MISFIT_SIGMAS else _misshapen(measured, error, model, frequency)
    return [*found, f"the spectrum {shape}; check the PSD's convention"] if shape else found


def _offset(measured: Floats, error: Floats, model: Floats) -> float:
    """The weighted mean of the bins' residuals, in units of its own error."""
    weights = 1 / (model.var(axis=0) + error**2)
    variance = (model @ weights).var() + weights**2 @ error**2
    return float(weights @ (measured - model.mean(axis=0)) / np.sqrt(variance))


def _lies(offset: float) -> str:
    return f"lies {abs(offset):.0f} σ {'above' if offset > 0 else 'below'} its prediction"


def _misshapen(measured: Floats | Ints, error: Floats, model: Floats | Ints, frequency: Floats) -> str:
    """How the bins stray, in a part of the band or one by one. Empty if they do not."""
    # Scores from each bin's own predicted law are standard normal, even where that law has two modes.
    least = 0.5 / len(model)
    scores = special.ndtri(special.ndtr((measured - model) / error).mean(axis=0).clip(least, 1 - least))
    # The posterior's own spread moves the bins of a predicted galaxy together.
    of_model = special.ndtri((stats.rankdata(model, axis=0) - 0.5) / len(model))
    of_model *= np.sqrt(model.var(axis=0) / (model.var(axis=0) + error**2))
    parts = [part for n in _PARTS for part in np.array_split(np.arange(len(scores)), n) if len(part)]
    offsets = [
        scores[part].sum() / np.sqrt(max(len(part), of_model[:, part].sum(axis=1).var())) for part in parts
    ]
    worst = int(np.argmax(np.abs(offsets)))
    if abs(offsets[worst]) > MISFIT_SIGMAS:
        low, high = 1e3 * frequency[parts[worst][[0, -1]]]
        return f"{_lies(offsets[worst])} from {low:.3g} to {high:.3g} mHz"
    if stats.chi2.sf(scores @ scores, len(scores)) < special.ndtr(-MISFIT_SIGMAS):
        return f"scatters {np.sqrt(np.mean(scores**2)):.1f} times as much as predicted, from bin to bin"
    return ""
