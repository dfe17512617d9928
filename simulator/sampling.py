"""The simulator: draw galaxies and split them."""

import numba
import numpy as np

from . import reference, waveform
from .arrays import Binaries, Floats, Ints, Keys, Params, Points, select
from .draws import Draws, Seed, flatten, galaxy_keys
from .errors import InputError, check_count, check_names
from .problem import Problem
from .threads import run_ranges
from .thresholding import RunningSplit
from .toy import sampler as toy_sampler

METHODS = ("binaries", "reference")
MAX_REFERENCE_BINARIES = 1e8
"""The reference holds a whole galaxy in memory, at about 100 bytes a binary."""

_TUNED_SAMPLERS = {"toy": toy_sampler.sample}
_BATCH_CELLS = 1 << 18
_STREAM_CHUNK = 1 << 16


class Simulator:
    """Draws galaxies, and splits each into resolved binaries and a foreground.

    Args:
        problem: What to simulate. The default is the toy population on the default grid.
        method: "binaries" is the tuned path. "reference" is its plain NumPy twin.
        threads: The default is every core, or NUMBA_NUM_THREADS. Results do not depend on it.
    """

    def __init__(
        self, problem: Problem | None = None, *, method: str = "binaries", threads: int | None = None
    ) -> None:
        check_names([method], METHODS, "method")
        self.problem = problem or Problem()
        self.method = method
        self.threads = check_count(
            numba.config.NUMBA_NUM_THREADS if threads is None else threads, "threads", 1, 1024
        )

    def sample(
        self, params: Params | None = None, n: int = 1, *, seed: Seed = None, resolved: bool = False
    ) -> Draws:
        """Draw `n` galaxies at each parameter point.

        Args:
            params: Values by name; those left out are fixed or fiducial. Arrays make a batch of points.
            n: Galaxies per point.
            seed: A whole number, or an array with one for each galaxy.
            resolved: Also return the resolved binaries.
        """
        points, n_bins = self.problem.complete(params), self.problem.grid.n_bins
        keys = galaxy_keys(points, n, seed, n_bins)
        if self.method == "reference" and points["n_binaries"].max() > MAX_REFERENCE_BINARIES:
            raise InputError(f"method 'reference' takes n_binaries up to {MAX_REFERENCE_BINARIES:g}")

        points, tables = flatten(points), []
        n_resolved, foreground = np.empty((keys.size, n_bins), np.int64), np.empty((keys.size, n_bins))
        step = max(_BATCH_CELLS // n_bins, 1)
        for start in range(0, keys.size, step):
            rows = np.arange(start, min(start + step, keys.size))
            batch = self._sample_rows(select(points, rows // n), keys.ravel()[rows], resolved)
            n_resolved[rows], foreground[rows] = batch.n_resolved, batch.foreground
            tables += batch.resolved or []
        shape = (*keys.shape, n_bins)
        return Draws(n_resolved.reshape(shape), foreground.reshape(shape), tables if resolved else None)

    def _sample_rows(self, points: Points, keys: Keys, resolved: bool) -> Draws:
        tuned = _TUNED_SAMPLERS.get(self.problem.population_name)
        # A tuned sampler draws each bin alone, which only a Poisson total allows.
        if tuned and self.method == "binaries" and not self.problem.fixed_total:
            return tuned(self.problem, points, keys, self.threads, resolved)

        galaxies = {}

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                galaxies[row] = self._galaxy(select(points, row), int(keys[row]), resolved)

        threads = 1 if self.method == "reference" else self.threads
        run_ranges(work, points["n_binaries"].astype(np.int64) + 1, threads)
        n_resolved, foreground, tables = zip(*(galaxies[row] for row in range(len(keys))), strict=True)
        return Draws(np.array(n_resolved), np.array(foreground), list(tables) if resolved else None)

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

        split, table = RunningSplit(self.problem, point), draw(params, 0, rng)
        for start in range(0, total, _STREAM_CHUNK):
            binaries, earlier = draw(params, min(_STREAM_CHUNK, total - start), rng), split.rows
            split.add(waveform.frequency(binaries), waveform.strain(binaries))
            if resolved:
                old = select(table, np.isin(earlier, split.rows))
                new = select(binaries, split.rows[split.rows >= start] - start)
                table = {name: np.concatenate([old[name], new[name]]) for name in table}
        return split.n_resolved, split.foreground, table
