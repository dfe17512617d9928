"""Group a chain's samples into a catalogue of sources, and compare that catalogue with the truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from band import LOUD, Band, Sky, strain
from scipy import sparse

BURN_IN = 0.2
LEAST_MATCH = 0.6
MOST_SAMPLES = 100


def _unit_waves(band: Band, sources: np.ndarray) -> sparse.csr_array:
    waves, starts = band.waveforms(sources)
    waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True)
    columns = (starts[:, None, None] + np.arange(band.width)) % band.size + band.size * np.arange(2)[:, None]
    entries = waves.ravel(), (np.arange(len(sources)).repeat(2 * band.width), columns.ravel())
    matrix = sparse.csr_array(entries, (len(sources), 2 * band.size))
    matrix.eliminate_zeros()
    return matrix


def _matches(band: Band, first: np.ndarray, second: np.ndarray) -> sparse.csr_array:
    """Return the overlaps of two lists' waveforms at the best phase, or 0 below `LEAST_MATCH`."""
    overlaps = abs(_unit_waves(band, first).conj() @ _unit_waves(band, second).T)
    return sparse.csr_array(overlaps * (overlaps >= LEAST_MATCH))


def confident(band: Band, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the samples of each source that is in at least half of the chain, the most typical first."""
    samples = samples[:: -(-len(samples) // MOST_SAMPLES)]
    sources = np.concatenate(samples)
    owners = np.arange(len(samples)).repeat([len(sample) for sample in samples])
    matches = _matches(band, sources, sources)
    is_free = np.ones(len(sources), bool)
    entries = []
    for seed in np.argsort(-matches.sum(axis=1)):
        row = slice(*matches.indptr[seed : seed + 2])
        members = matches.indices[row][np.argsort(-matches.data[row])]
        members = members[is_free[members]]
        members = members[np.sort(np.unique(owners[members], return_index=True)[1])]  # one from each sample
        if is_free[seed] and len(members) >= len(samples) / 2:
            is_free[members] = False
            entries.append(sources[members])
    return entries


def identify(band: Band, sky: Sky, entries: list[np.ndarray]) -> np.ndarray:
    """Return the index of each source's true binary, or -1 if the source is false.

    That binary is the loudest one not yet taken whose waveform matches, within a factor of 2 in strain.
    """
    found = np.full(len(entries), -1)
    strains = np.array([np.median(strain(own)) for own in entries])
    truths = strain(sky.binaries)
    matches = _matches(band, np.reshape([own[0] for own in entries], (-1, 8)), sky.binaries).toarray()
    for i in np.argsort(-strains):
        alike = (matches[i] > 0) & (np.abs(np.log2(truths / strains[i])) < 1)
        alike[found[found >= 0]] = False
        found[i] = np.argmax(truths * alike) if alike.any() else -1
    return found


@dataclass
class Result:
    """A chain after its burn-in, beside the truth.

    Attributes:
        samples: By name, the samples of each hyperparameter and of three more quantities. `count` is the
            number of binaries that the block counted. `loud` is the number of sources whose SNR against
            the true foreground reaches `LOUD`. `foreground` is the PSD of all the rest, over the noise.
        truths: The true values, under the same names.
        entries: The catalogue: the samples of each confident source whose median SNR reaches `LOUD`.
        found: The index of each source's true binary, or -1.
        missed: The true SNR of each loud binary that no confident source matches, however faint.
        total_psd: Samples of the PSD that the catalogue leaves, including the noise.
    """

    samples: dict[str, np.ndarray]
    truths: dict[str, float]
    entries: list[np.ndarray]
    found: np.ndarray
    missed: np.ndarray
    total_psd: np.ndarray

    @classmethod
    def of(cls, chain: Iterator, iterations: int, band: Band, sky: Sky) -> "Result":
        """Run a chain for this many iterations, discard its burn-in, and score the rest."""
        catalogues, remainders, states = zip(
            *islice(chain, int(BURN_IN * iterations), iterations), strict=True
        )
        faint = band.psd(sky.binaries[~sky.loud]).sum()
        are_loud = [band.snr(sources, faint) >= LOUD for sources in catalogues]
        beneath = [band.psd(sources[~own]).sum() for sources, own in zip(catalogues, are_loud, strict=True)]
        truths = sky.parameters | {"count": sky.resolved.sum()}
        samples = {name: np.array([state[name] for state in states]) for name in truths if name in states[0]}
        samples["loud"] = np.array([own.sum() for own in are_loud])
        samples["foreground"] = np.add(remainders, beneath) / band.noise
        truths |= {"loud": sky.loud.sum(), "foreground": faint / band.noise}

        entries = confident(band, catalogues)
        found = identify(band, sky, entries)
        missed = band.snr(sky.binaries[np.setdiff1d(np.flatnonzero(sky.loud), found)], faint)
        foreground = band.noise * samples["foreground"]
        is_listed = np.array([np.median(band.snr(own, foreground.mean())) >= LOUD for own in entries], bool)
        entries = [own for own, is_kept in zip(entries, is_listed, strict=True) if is_kept]
        everything = np.mean(remainders) + np.mean([band.psd(sources).sum() for sources in catalogues])
        left = everything - sum(band.psd(own).mean() for own in entries) + foreground - foreground.mean()
        return cls(samples, truths, entries, found[is_listed], missed, band.noise + left.clip(0))

    def describe(self) -> str:
        """Return the result as a few lines of text."""
        lines = [
            f"{len(self.found)} sources, {(self.found < 0).sum()} false; {len(self.missed)} loud ones missed"
        ]
        lines += [
            f"    {name} = {values.mean():.4g} ± {values.std():.2g}, truly {self.truths[name]:.4g}"
            for name, values in self.samples.items()
        ]
        return "\n".join(lines)
