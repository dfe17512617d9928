"""Statistics of how a set of galaxies differs from the emulator's at the same parameter points.

The classifier two-sample test: can a network tell two sets of rows apart?
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import zuko
from scipy import special
from torch.nn.functional import binary_cross_entropy_with_logits

from gbflow.emulator.model import Emulator
from gbflow.emulator.network import as_tensor, log_foreground
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters
from gbflow.simulator.samplers.draws import Draws

from .fitting import single_precision

STEPS = 600
BATCH = 512
LEARNING_RATE = 1e-2


@torch.enable_grad()
@single_precision()
def held_out_accuracy(first: Floats, second: Floats, seed: int) -> float:
    """Train on half of the rows of each set, (n, features), and score the rest. Chance is 0.5.

    Row i of both sets falls on the same side, so what a pair shares cannot leak into the score.
    It is NaN if any row is not finite, because the network would then score exactly as chance does.
    """
    rows = torch.from_numpy(np.stack([first, second], axis=1)).float()
    rows = (rows - rows.mean(dim=(0, 1))) / (rows.std(dim=(0, 1)) + 1e-6)
    labels = torch.tensor([[0.0], [1.0]])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        training, held_out = rows[torch.randperm(len(rows))].chunk(2)
        network = zuko.nn.MLP(rows.shape[-1], 1, (64, 64), activation=torch.nn.SiLU)
        optimiser = torch.optim.Adam(network.parameters())
        steps = min(STEPS, 20 + 20 * len(training) // BATCH)
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
            optimiser.zero_grad()
            logits = network(training[torch.randint(len(training), (BATCH,))])
            binary_cross_entropy_with_logits(logits, labels.expand_as(logits)).backward()
            optimiser.step()
    with torch.no_grad():
        logits = network(held_out)
    return float(((logits > 0) == labels).float().mean()) if logits.isfinite().all() else math.nan


FOREGROUND_MATTERS = 0.01
"""The least scatter of ln(S + S_n) at which a bin's foreground is compared."""
PIT_BINS = 20


@dataclass(frozen=True)
class Discrepancy:
    """An offset is the emulator's mean less the galaxies', in the galaxies' standard deviations.

    Attributes:
        total: By statistic, an array (points,) about the total resolved count.
        per_bin: By statistic, an array (points, bins). NaN where there is nothing to compare,
            and infinite where a draw is not finite.
        pit: Histograms of the emulator's CDF at the galaxies, scaled so that a perfect emulator gives 1.
        classifier: The accuracy with which a network tells the two apart, from one bin at a time.
    """

    total: dict[str, Floats]
    per_bin: dict[str, Floats]
    pit: dict[str, Floats]
    classifier: float

    @property
    def uncompared(self) -> set[str]:
        """The statistics of which no point and bin has a value, as of a foreground that never varies."""
        return {name for name, values in self._errors.items() if np.isnan(values).all()}

    @property
    def _errors(self) -> dict[str, Floats]:
        errors = {f"total_{name}": values for name, values in self.total.items()}
        return errors | {f"bin_{name}": values for name, values in self.per_bin.items()}

    def summary(self) -> dict[str, dict[str, float]]:
        """Each statistic's distance from perfect: quantiles over points and bins, or one value."""
        errors = self._errors
        rows = {name: spread(np.abs(values - name.endswith("ratio"))) for name, values in errors.items()}
        for name in (
            "bin_count_offset",
            "bin_spectrum_offset",
        ):  # quantiles over all would miss a few bad bins
            rows[name]["worst_bin"] = float(np.median(np.nan_to_num(np.abs(errors[name])), axis=0).max())
        for name, histogram in self.pit.items():
            rows[f"pit_{name}"] = {"value": float(np.abs(np.cumsum(histogram - 1)).max() / PIT_BINS)}
        return rows | {"classifier": {"value": abs(self.classifier - 0.5)}}


def spread(errors: Floats) -> dict[str, float]:
    errors = errors[~np.isnan(errors)]
    levels = {"median": 0.5, "q95": 0.95, "q99": 0.99}
    if not len(errors) or np.isinf(errors).any():
        return dict.fromkeys(levels, np.inf if len(errors) else np.nan)
    return dict(zip(levels, np.quantile(errors, list(levels.values())).tolist(), strict=True))


class Tally:
    """Gathers a `Discrepancy` point by point. `rows` cells of each go to the PIT and the classifier."""

    def __init__(self, emulator: Emulator, rows: int, rng: np.random.Generator) -> None:
        self._emulator = emulator
        self._rows = rows
        self._rng = rng
        self._total: list[dict[str, Floats]] = []
        self._per_bin: list[dict[str, Floats]] = []
        self._pit: list[dict[str, Floats]] = []
        self._features: list[Floats] = []

    def add(self, point: Hyperparameters, galaxies: Draws, emulated: Draws) -> None:
        """`emulated` must hold at least as many galaxies as `galaxies`."""
        noise = self._emulator.problem.noise_psd(point)
        rng = self._rng
        totals = galaxies.n_resolved.sum(axis=1)
        emulated_totals = emulated.n_resolved.sum(axis=1)
        self._total.append(compare_counts(totals, emulated_totals))
        self._per_bin.append(compare_bins(galaxies, emulated, noise))

        cells = rng.choice(galaxies.n_resolved.size, min(self._rows, galaxies.n_resolved.size), replace=False)
        bins = cells % len(noise)
        count, psd = (
            np.array([getattr(draws, name).ravel()[cells] for draws in (galaxies, emulated)])
            for name in ("n_resolved", "foreground")
        )
        network = self._emulator._network
        parameters = as_tensor(point)
        with torch.no_grad():
            law = network.law(network(parameters)[bins].double())
            arrays = count.astype(float), log_foreground(psd, noise[bins]), rng.random((2, *count.shape))
            pit = law.probability_integral(*map(torch.from_numpy, arrays)).numpy()
        ordered = np.sort(emulated_totals + rng.random(len(emulated_totals)))
        ranks = np.searchsorted(ordered, totals + rng.random(len(totals))) + rng.random(len(totals))
        self._pit.append({"count": pit[0, 0], "foreground": pit[1, 0], "total": ranks / (len(ordered) + 1)})

        scores = special.ndtri(np.clip(pit, 1e-6, 1 - 1e-6))
        own = [*scores, np.log1p(count), np.log1p(psd / noise[bins]), psd == 0]
        shared = [np.log(self._emulator.problem.grid.centres[bins]), *self._emulator.problem.stack(point)]
        self._features.append(np.stack(np.broadcast_arrays(*own, *shared), axis=-1, dtype=np.float32))

    def finish(self) -> Discrepancy:
        total, per_bin, pit = (
            {name: np.array([row[name] for row in rows]) for name in rows[0]}
            for rows in (self._total, self._per_bin, self._pit)
        )
        histograms = {name: _histogram(values) for name, values in pit.items()}
        first, second = np.concatenate(self._features, axis=1)
        return Discrepancy(
            total, per_bin, histograms, held_out_accuracy(first, second, int(self._rng.integers(2**63)))
        )


def _histogram(values: Floats) -> Floats:
    if not np.isfinite(values).all():  # NumPy would leave those out
        return np.full(PIT_BINS, np.nan)
    return np.histogram(values.clip(0, 1), PIT_BINS, (0, 1), density=True)[0]


def _offset_and_width(galaxies: Any, emulated: Any, least_scatter: float) -> tuple[Floats, Floats]:
    """Where the galaxies hardly scatter, only a shift beyond that least scatter is counted."""
    scatter = galaxies.std(axis=0, ddof=1)
    shift = emulated.mean(axis=0) - galaxies.mean(axis=0)
    varies = scatter > least_scatter
    unit = np.maximum(scatter, least_scatter)
    offset = np.where(varies | (np.abs(shift) > least_scatter), shift / unit, np.nan)
    width = np.where(varies, emulated.std(axis=0, ddof=1) / unit, np.nan)
    is_finite = np.isfinite(shift)
    return np.where(is_finite, offset, np.inf), np.where(is_finite, width, np.inf)


def compare_counts(galaxies: Any, emulated: Any) -> dict[str, Floats]:
    offset, width = _offset_and_width(galaxies, emulated, 0.5 / np.sqrt(len(galaxies)))
    return {"count_offset": offset, "count_width_ratio": width}


def compare_bins(galaxies: Draws, emulated: Draws, noise: Floats) -> dict[str, Floats]:
    spectra = [np.log1p(draws.foreground / noise) for draws in (galaxies, emulated)]
    offset, width = _offset_and_width(spectra[0], spectra[1], FOREGROUND_MATTERS)
    zeros = [(draws.foreground == 0).mean(axis=0) for draws in (galaxies, emulated)]
    return compare_counts(galaxies.n_resolved, emulated.n_resolved) | {
        "spectrum_offset": offset,
        "spectrum_width_ratio": width,
        "zero_fraction_difference": zeros[1] - zeros[0],
    }
