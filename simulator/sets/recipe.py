"""What decides a training set's contents, and the shards that it is made in.

A shard's random numbers depend only on the seed and its index. So any worker can make any shard, in any
order, and a longer set starts with the shorter one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..detectors.errors import with_interaction
from ..physics.observables import MEASURED, subsample
from ..problem import Problem
from ..runtime.arrays import Floats, Hyperparameters, Ints, Keys, select
from ..runtime.errors import InputError, check_count, check_names, check_switch
from ..runtime.jobs import run_ranges
from ..samplers.simulator import Simulator
from ..selection.imperfect import as_reported

Shard = dict[str, Any]
"""A shard's arrays by dataset name, with points along the first axis."""

_SHARD_CELLS = 1 << 18
_MOST_SHARD_POINTS = 2048
MAX_POINT_CELLS = 100_000_000
MAX_BINARIES_PER_BIN = 1024
_BIN_COST = 1000
"""For `run_ranges`. It puts about a thousand bins in a range."""
_BINARIES_PER_CELL = 8
"""For the sizes above, this many stored binaries count as one more cell."""
DESIGNS = "even", "focused"
_EDGE_SHARE = 0.6
"""Of the arcsine law in a focused design's quantiles. Their density at an edge is then 2.5."""


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    method: str
    device: str
    seed: int
    realisations: int
    bins_per_point: int | None
    binaries_per_bin: int = 0
    design: str = "even"
    errors: bool = False

    def __post_init__(self) -> None:
        self.problem.require_free("a training set")
        check_names([self.design], DESIGNS, "design")
        self._keep_count("seed", 0)
        if self.bins_per_point is not None:
            self._keep_count("bins_per_point", 1, self.problem.grid.n_bins)
        self._keep_count("binaries_per_bin", 0, MAX_BINARIES_PER_BIN)
        if self.binaries_per_bin and (self.method == "aggregate" or self.device == "cuda"):
            raise InputError("binaries_per_bin needs method 'binaries' or 'reference', on device 'cpu'")
        object.__setattr__(self, "errors", check_switch(self.errors, "errors"))
        if self.errors and not self.binaries_per_bin:
            raise InputError("errors apply to the resolved binaries, so they need binaries_per_bin")
        if self.binaries_per_bin and not self.errors:
            self.problem._require_sharp("without --errors, the flow of resolved binaries")
        self._keep_count("realisations", 1, min(MAX_POINT_CELLS // self.galaxy_cells, 100_000))

    def _keep_count(self, name: str, *limits: int) -> None:
        object.__setattr__(self, name, check_count(getattr(self, name), name, *limits))

    @property
    def n_columns(self) -> int:
        return self.bins_per_point or self.problem.grid.n_bins

    @property
    def galaxy_cells(self) -> int:
        return self.n_columns * (1 + self.binaries_per_bin // _BINARIES_PER_CELL)

    @property
    def shard_points(self) -> int:
        return min(max(_SHARD_CELLS // (self.realisations * self.galaxy_cells), 1), _MOST_SHARD_POINTS)

    def settings(self) -> dict[str, Any]:
        """All but the problem, as plain values."""
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def layout(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """Each dataset's shape per point, and its type."""
        galaxies = self.realisations, self.n_columns
        layout: dict[str, tuple[tuple[int, ...], str]] = {
            f"parameters/{n}": ((), "<f8") for n in self.problem.priors
        }
        if self.bins_per_point:
            layout["bins"] = (self.n_columns,), "<i4"
        layout |= {"n_resolved": (galaxies, "<i4"), "foreground": (galaxies, "<f8")}
        if self.binaries_per_bin:
            layout["resolved"] = (*galaxies, self.binaries_per_bin, len(MEASURED)), "<f4"
        return layout

    def simulate(self, index: int, points: int, threads: int | None) -> Shard:
        """The first `points` points of shard `index`."""
        # The spawn key keeps these points apart from any that `default_rng(seed)` gives for validation.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[index]))
        whole = self.shard_points
        rows = slice(points)
        quantiles = rng.random((whole, len(self.problem.priors)))
        if self.design == "focused":
            quantiles += _EDGE_SHARE * (np.sin(np.pi / 2 * quantiles) ** 2 - quantiles)
        params = select(self.problem.from_quantiles(quantiles), rows)
        keys = rng.integers(2**64, size=(whole, self.realisations), dtype=np.uint64)[rows]
        shard: Shard = {f"parameters/{name}": params[name] for name in self.problem.priors}
        if self.bins_per_point and self.design == "focused":
            places = rng.random((whole, 1))[rows] + np.arange(self.bins_per_point)
            shard["bins"] = np.searchsorted(self._bin_chances().cumsum()[:-1], places, "right")
        elif self.bins_per_point:
            # Evenly spaced from a random start: each bin is equally likely, and none comes twice.
            n_bins = self.problem.grid.n_bins
            start = rng.integers(n_bins, size=(whole, 1))[rows]
            shard["bins"] = (start + n_bins * np.arange(self.bins_per_point)) // self.bins_per_point

        simulator = Simulator(self.problem, method=self.method, device=self.device, threads=threads)
        if self.binaries_per_bin:
            every_bin = np.broadcast_to(np.arange(self.n_columns), (points, self.n_columns))
            bins = shard.get("bins", every_bin)
            shard |= draw_with_binaries(simulator, params, keys, bins, self.binaries_per_bin, self.errors)
        else:
            draws = simulator.sample(params, self.realisations, seed=keys, bins=shard.get("bins"))
            shard |= {"n_resolved": draws.n_resolved, "foreground": draws.foreground}
        return {name: np.ascontiguousarray(shard[name], kind) for name, (_, kind) in self.layout().items()}

    def _bin_chances(self) -> Floats:
        """Even in ln f, but at most 1. They sum to `bins_per_point`."""
        weights = 1 / self.problem.grid.centres
        scales = (self.n_columns - np.arange(len(weights))) / weights[::-1].cumsum()[::-1]
        return np.minimum(weights * scales.max(), 1)


def draw_with_binaries(
    simulator: Simulator, points: Hyperparameters, keys: Keys, bins: Ints, size: int, errors: bool
) -> Shard:
    """Galaxies of `keys`, (points, realisations), with up to `size` resolved binaries from each of `bins`.

    They are drawn a few at a time, so that a thread never holds many whole catalogues.
    """
    problem = simulator.problem
    shape = (keys.size, bins.shape[1])
    seeds = keys.reshape(-1, 1)
    alone = Simulator(problem, method=simulator.method, threads=1)
    owners = np.arange(keys.size) // keys.shape[1]
    counts = np.empty(shape, np.int64)
    foregrounds = np.empty(shape)
    resolved = np.empty((*shape, size, len(MEASURED)), np.float32)

    def work(first: int, last: int) -> None:
        rows = slice(first, last)
        own = owners[first:last]
        draws = alone.sample(select(points, own), seed=seeds[rows], bins=bins[own], resolved=True)
        counts[rows] = draws.n_resolved[:, 0]
        foregrounds[rows] = draws.foreground[:, 0]
        for galaxy, table in enumerate(draws.resolved or [], first):
            rng = np.random.default_rng([int(seeds[galaxy, 0]), 1])
            point = select(points, owners[galaxy])
            own_bins = bins[owners[galaxy]]
            psd = problem.noise_psd(point)
            psd[own_bins] += foregrounds[galaxy]
            seen = (
                as_reported(table, problem, point, psd, rng)
                if errors
                else with_interaction(table, point, rng)
            )
            resolved[galaxy] = subsample(seen, problem.grid, own_bins, size, rng)

    run_ranges(work, np.full(keys.size, _BIN_COST * shape[1]), simulator.threads)
    arrays: Shard = {"n_resolved": counts, "foreground": foregrounds, "resolved": resolved}
    return {name: values.reshape(*keys.shape, *values.shape[1:]) for name, values in arrays.items()}
