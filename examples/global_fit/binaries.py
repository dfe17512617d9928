"""The miniature fit's Gibbs step for the resolved binaries: a reversible jump over all their parameters.

Proposals and their waveforms are made in batches, and are then accepted or rejected one by one. Every step
marginalises over the source's initial phase, which is then drawn afresh. Throughout, `weights` is the inverse
covariance that `Band.weights` returns.
"""

from typing import Any, NamedTuple

import numpy as np
from band import HARMONICS, YEAR, Band, strain, with_phases
from kernels import jump, move, weigh

from gbflow.simulator.physics import sky

STRETCH = 130
"""The range, in Fourier bins, over which a template may shift. Its Doppler phase changes by under 0.02."""


class Prior(NamedTuple):
    """The prior of a list of N sources: ln p = counts[N] + Σ density(source).

    `density` takes the first six parameters of each source. `births` is the distribution from which new
    sources are proposed, and has the methods `rvs` and `logpdf`.
    """

    counts: np.ndarray
    density: Any
    births: Any


def _templates(band: Band, sources: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the waveforms at phase 0, the same times the inverse covariance, and their first bins."""
    waves, starts = band.waveforms(sources * (np.arange(8) < 7))
    return waves, weigh(waves, weights), starts


def weighted_residual(residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the residual times the inverse covariance, (2, size)."""
    ring = np.pad(residual, ((0, 0), (HARMONICS, HARMONICS)), "wrap")
    return weigh(ring[None], weights)[0, :, HARMONICS:-HARMONICS].copy()


def fourier_bins(band: Band, sources: np.ndarray) -> np.ndarray:
    """Return the index in the band of each source's frequency."""
    return (np.rint(sources[:, 1] * YEAR).astype(int) - band.first).clip(0, band.size - 1)


def _stepped(
    band: Band, sources: np.ndarray, snr_per_strain: float, rng: np.random.Generator
) -> tuple[Any, Any]:
    """Propose one random kind of step for each source, and return it with ln of the Hastings ratio.

    Every kind of step but the first keeps the source's strain fixed.
    """
    size = len(sources)
    kind = rng.choice(7, size, p=[0.15, 0.12, 0.08, 0.25, 0.2, 0.17, 0.03])
    snr = strain(sources) * snr_per_strain
    scale = 10 ** rng.uniform(-0.6, 0.5, size)
    steps = rng.standard_normal((8, size)) * scale / np.maximum(snr, 2)
    new = sources.copy()
    new_snr = np.abs(snr + (kind == 0) * scale * rng.standard_normal(size))
    new[:, 1] += np.isin(kind, (1, 5)) * 0.6 * steps[0] / YEAR
    growth = (kind == 2) * rng.normal(0, 0.5, size)
    new[:, 2] *= np.exp(growth)
    new[:, 1] -= (new[:, 2] - sources[:, 2]) * YEAR / 2  # which keeps the mean frequency
    new[:, 3] = 1 - np.abs((sources[:, 3] + (kind == 3) * 3 * steps[1] + 1) % 4 - 2)
    new[:, 6] = (sources[:, 6] + (kind == 3) * 4 * steps[2] + (kind == 4) * steps[3]) % np.pi
    vectors = sky.unit_vectors(*sources[:, 4:6].T)
    vectors += np.isin(kind, (4, 5)) * steps[4:7] / (1 + 1600 * sources[:, 1]).mean()
    vectors[2] *= np.where(kind == 6, -1, 1)  # the Doppler shift cannot tell north from south
    new[:, 4:6] = np.transpose(list(sky.angles(vectors / np.linalg.norm(vectors, axis=0)).values()))
    new[:, 0] *= new_snr / (strain(new) * snr_per_strain)
    volumes = [
        np.log(own[:, 0] / ratio / np.cos(own[:, 5])) for own, ratio in ((new, new_snr), (sources, snr))
    ]
    return new, volumes[0] - volumes[1] + growth


def move_binaries(
    band: Band,
    sources: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give every source `sweeps` Metropolis steps, and return the new sources."""
    if not len(sources):
        return sources
    sources = sources.copy()
    residual = weighted_residual(data - band.signal(sources), weights)
    templates = _templates(band, sources, weights)
    log_prior = prior.density(sources[:, :6])
    snr_per_strain = np.sqrt(weights[HARMONICS, 0, 0].real) / band.problem.strain_error(band.noise).item()
    for _ in range(sweeps):
        new, log_ratio = _stepped(band, sources, snr_per_strain, rng)
        new_prior = prior.density(new[:, :6])
        phases = sources[:, 7].copy()
        with np.errstate(invalid="ignore"):
            log_ratio += new_prior - log_prior
        accepted = move(residual, *templates, phases, *_templates(band, new, weights), log_ratio, rng)
        sources[accepted] = new[accepted]
        sources[:, 7] = phases
        log_prior[accepted] = new_prior[accepted]
    return sources


def jump_binaries(
    band: Band,
    sources: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    attempts: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Propose `attempts` births or deaths, with equal odds, and return the sources that remain."""
    is_birth = rng.random(attempts) < 0.5
    pool = np.vstack([sources, with_phases(prior.births.rvs(int(is_birth.sum())), rng)])
    with np.errstate(invalid="ignore"):
        log_ratios = prior.density(pool[:, :6]) - prior.births.logpdf(pool[:, :6])
    residual = weighted_residual(data - band.signal(sources), weights)
    phases = pool[:, 7].copy()
    places = (before := fourier_bins(band, pool) % STRETCH).copy()
    templates = *_templates(band, pool, weights), phases, places, STRETCH
    kept = jump(residual, *templates, log_ratios, len(sources), is_birth, prior.counts, rng)
    pool[:, 7] = phases
    pool[:, 1] += (places - before) / YEAR
    return pool[kept]
