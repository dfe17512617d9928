"""The simulator: draw galaxies and split them."""

from functools import cached_property

import numba
import numpy as np
from numpy.typing import ArrayLike

from . import reference, table_sampler, waveform
from .arrays import Binaries, Floats, Ints, Params, Points, select
from .batch import Batch
from .cuda.jobs import sample_toy
from .cuda.launch import require_cupy
from .draws import Draws, Seed, flatten, galaxy_keys
from .errors import InputError, check_count, check_names
from .population import HasTable
from .populations import mixture_sampler
from .populations.mixture import Mixture
from .power_sums import BinnedTable
from .problem import Problem
from .threads import run_ranges
from .thresholding import RunningSplit
from .toy import aggregate_sampler, sampler
from .toy.model import ToyPopulation

METHODS, DEVICES = ("binaries", "aggregate", "reference"), ("cpu", "cuda")
MAX_REFERENCE_BINARIES = 1e8
"""The reference holds a whole galaxy in memory, at about 100 bytes a binary."""

_BATCH_CELLS, _BATCH_GALAXIES = 1 << 18, 2048
_MIXED_GALAXIES = 64
"""A batch of several populations holds all its resolved binaries at once."""
_STREAM_CHUNK = 1 << 16


def _is_poisson_toy(problem: Problem) -> bool:
    """Whether the tuned samplers apply. They are the toy population's, and draw each bin apart."""
    return isinstance(problem.population, ToyPopulation) and not problem.fixed_total


def can_aggregate(problem: Problem) -> bool:
    return isinstance(problem.population, HasTable) and not problem.fixed_total


def check_method(problem: Problem, method: str, device: str) -> None:
    check_names([method], METHODS, "method")
    check_names([device], DEVICES, "device")
    if device == "cuda" and method != "binaries":
        raise InputError(f"method {method!r} runs on the CPU only; on device 'cuda' choose method 'binaries'")
    if (method == "aggregate" and not can_aggregate(problem)) or (
        device == "cuda" and not _is_poisson_toy(problem)
    ):
        subject = (
            "a problem with fixed_total"
            if problem.fixed_total
            else f"the population {problem.population_name}"
        )
        raise InputError(f"{subject} needs method 'binaries' or 'reference', on device 'cpu'")


class Simulator:
    """Draws galaxies, and splits each into resolved binaries and a foreground.

    Args:
        problem: What to simulate. The default is the toy population on the default grid.
        method: "binaries" draws every binary in the band, and "reference" is its plain NumPy twin.
            "aggregate" draws only the loud ones, so its cost does not grow with the galaxy.
        device: "cpu", or "cuda" for method "binaries".
        threads: The default is every core, or NUMBA_NUM_THREADS. Results do not depend on it.
    """

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        method: str = "binaries",
        device: str = "cpu",
        threads: int | None = None,
    ) -> None:
        self.problem, self.method, self.device = problem or Problem(), method, device
        check_method(self.problem, method, device)
        if device == "cuda":
            require_cupy()
        self.threads = check_count(
            numba.config.NUMBA_NUM_THREADS if threads is None else threads, "threads", 1, 1024
        )

    def sample(
        self,
        params: Params | None = None,
        n: int = 1,
        *,
        seed: Seed = None,
        bins: ArrayLike | None = None,
        resolved: bool = False,
    ) -> Draws:
        """Draw `n` galaxies at each parameter point.

        Args:
            params: Values by name; those left out are fixed or fiducial. Arrays make a batch of points.
            n: Galaxies per point.
            seed: A whole number, or an array with one for each galaxy.
            bins: Simulate only these bins: one list of indices, or one list per point. A bin comes out
                the same whichever others are drawn with it.
            resolved: Also return the resolved binaries. In a mixture, a column says whose each is.
        """
        points = self.problem.complete(params)
        chosen = self._check_bins(bins, points["n_binaries"].shape)
        n_bins = chosen.shape[1]
        keys = galaxy_keys(points, n, seed, n_bins)
        if self.method == "reference" and points["n_binaries"].max() > MAX_REFERENCE_BINARIES:
            raise InputError(f"method 'reference' takes n_binaries up to {MAX_REFERENCE_BINARIES:g}")
        if resolved and (self.method == "aggregate" or self.device == "cuda"):
            raise InputError("the resolved binaries need method 'binaries' on device 'cpu'")

        points, tables, names = flatten(points), [], getattr(self.problem.population, "components", {})
        shape = max(len(names), 1), keys.size, n_bins
        counts, foregrounds = np.empty(shape, np.int64), np.empty(shape)
        step = min(
            max(_BATCH_CELLS // n_bins, 1),
            _MIXED_GALAXIES if names and self.method != "aggregate" else _BATCH_GALAXIES,
        )
        for start in range(0, keys.size, step):
            rows = np.arange(start, min(start + step, keys.size))
            batch = Batch(self.problem, select(points, rows // n), keys.ravel()[rows], chosen[rows // n])
            draws = self._sample_batch(batch, resolved)
            for k, part in enumerate(draws.by_population.values() if draws.by_population else [draws]):
                counts[k, rows], foregrounds[k, rows] = part.n_resolved, part.foreground
            tables += draws.resolved or []
        counts, foregrounds = (
            counts.reshape(-1, *keys.shape, n_bins),
            foregrounds.reshape(-1, *keys.shape, n_bins),
        )
        if names:
            return Draws.of_parts(names, counts, foregrounds, tables if resolved else None)
        return Draws(counts[0], foregrounds[0], tables if resolved else None)

    def _check_bins(self, bins: ArrayLike | None, shape: tuple[int, ...]) -> Ints:
        """The bins of each point, (points, k)."""
        n_bins = self.problem.grid.n_bins
        chosen = np.arange(n_bins) if bins is None else np.asarray(bins)
        if (
            chosen.dtype.kind not in "iu"
            or not (chosen.ndim and chosen.size)
            or chosen.shape[:-1] not in ((), shape)
        ):
            raise InputError(
                "bins must be a list of whole numbers, or one such list for each parameter point"
            )
        if chosen.min() < 0 or chosen.max() >= n_bins:
            raise InputError(
                f"bins must lie from 0 to {n_bins - 1}, not from {chosen.min()} to {chosen.max()}"
            )
        flat = chosen.reshape(-1, chosen.shape[-1]).astype(np.int64)
        return np.broadcast_to(flat, (int(np.prod(shape)), flat.shape[1]))

    def _sample_batch(self, batch: Batch, resolved: bool) -> Draws:
        if self.device == "cuda":
            return sample_toy(batch)
        if self.method == "aggregate" and _is_poisson_toy(self.problem):
            return aggregate_sampler.sample(batch, self.threads)
        if self.method == "aggregate":
            return table_sampler.sample(batch, self._table, self.threads)
        if self.method == "binaries" and _is_poisson_toy(self.problem):
            return sampler.sample(batch, self.threads, resolved)
        if isinstance(mixture := self.problem.population, Mixture):
            if self.method == "reference":
                return mixture_sampler.sample_reference(batch, mixture, resolved)
            return mixture_sampler.sample(batch, mixture, self._sample_alone, resolved)

        n_resolved, foreground = np.empty(batch.bins.shape, np.int64), np.empty(batch.bins.shape)
        tables: list[Binaries] = [{}] * len(batch.keys)

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                counts, psd, table = self._galaxy(select(batch.points, row), int(batch.keys[row]), resolved)
                n_resolved[row], foreground[row] = counts[batch.bins[row]], psd[batch.bins[row]]
                if resolved:
                    found = self.problem.grid.locate(waveform.frequency(table))
                    tables[row] = select(table, np.isin(found, batch.bins[row]))

        threads = 1 if self.method == "reference" else self.threads
        run_ranges(work, batch.points["n_binaries"].astype(np.int64) + 1, threads)
        return Draws(n_resolved, foreground, tables if resolved else None)

    @cached_property
    def _table(self) -> BinnedTable:
        return BinnedTable(self.problem, self.problem.population)

    def _sample_alone(self, batch: Batch) -> Draws:
        return Simulator(batch.problem, threads=self.threads)._sample_batch(batch, True)

    def _galaxy(self, point: Points, key: int, resolved: bool) -> tuple[Ints, Floats, Binaries]:
        """One galaxy from the population's own `draw`: whole for the reference, else in chunks."""
        rng = np.random.default_rng(key)
        params = {name: float(value) for name, value in point.items()}
        total = round(params["n_binaries"]) if self.problem.fixed_total else rng.poisson(params["n_binaries"])
        draw = self.problem.population.draw

        if self.method == "reference":
            binaries = draw(params, total, rng)
            signal = waveform.frequency(binaries), waveform.strain(binaries)
            n_resolved, foreground, mask = reference.threshold(*signal, self.problem, point)
            return n_resolved, foreground, select(binaries, mask) if resolved else {}

        split = RunningSplit(self.problem, self.problem.noise_psd(point), self.problem.pass_ratio(point))
        table = draw(params, 0, rng) if resolved else {}
        for start in range(0, total, _STREAM_CHUNK):
            binaries, earlier = draw(params, min(_STREAM_CHUNK, total - start), rng), split.rows
            new = split.add(waveform.frequency(binaries), waveform.strain(binaries))
            if resolved:
                old = np.isin(earlier, split.rows)
                table = {name: np.concatenate([table[name][old], binaries[name][new]]) for name in table}
        return split.n_resolved, split.foreground, table
