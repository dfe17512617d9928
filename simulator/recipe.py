"""What decides a training set's contents, and the shards that it is made in.

A shard's random numbers depend only on the seed and its index. So any worker can make any shard, in any
order, and a longer set starts with the shorter one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import select
from .errors import check_count
from .problem import Problem
from .sampling import Simulator, check_method

Shard = dict[str, Any]
"""A shard's arrays by dataset name, with points along the first axis."""

_SHARD_CELLS, _MOST_SHARD_POINTS = 1 << 18, 2048
MAX_POINT_CELLS = 100_000_000


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    method: str
    device: str
    seed: int
    realisations: int
    bins_per_point: int | None

    def __post_init__(self) -> None:
        self.problem.require_free("a training set")
        check_method(self.problem, self.method, self.device)
        check_count(self.seed, "seed", 0)
        if self.bins_per_point is not None:
            check_count(self.bins_per_point, "bins_per_point", 1, self.problem.grid.n_bins)
        check_count(self.realisations, "realisations", 1, min(MAX_POINT_CELLS // self.n_columns, 100_000))

    @property
    def n_columns(self) -> int:
        return self.bins_per_point or self.problem.grid.n_bins

    @property
    def shard_points(self) -> int:
        return min(max(_SHARD_CELLS // (self.realisations * self.n_columns), 1), _MOST_SHARD_POINTS)

    def settings(self) -> dict[str, Any]:
        """All but the problem, as plain values."""
        values = {name: value for name, value in vars(self).items() if name != "problem"}
        return {name: int(v) if isinstance(v, np.integer) else v for name, v in values.items()}

    def layout(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """Each dataset's shape per point, and its type."""
        galaxies = self.realisations, self.n_columns
        layout: dict[str, tuple[tuple[int, ...], str]] = {
            f"parameters/{n}": ((), "<f8") for n in self.problem.priors
        }
        if self.bins_per_point:
            layout["bins"] = (self.n_columns,), "<i4"
        return layout | {"n_resolved": (galaxies, "<i4"), "foreground": (galaxies, "<f8")}

    def simulate(self, index: int, points: int, threads: int | None) -> Shard:
        """The first `points` points of shard `index`."""
        # The spawn key keeps these points apart from any that `default_rng(seed)` gives for validation.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[index]))
        whole, rows = self.shard_points, slice(points)
        params = select(self.problem.from_quantiles(rng.random((whole, len(self.problem.priors)))), rows)
        keys = rng.integers(2**64, size=(whole, self.realisations), dtype=np.uint64)[rows]
        shard: Shard = {f"parameters/{name}": params[name] for name in self.problem.priors}
        if self.bins_per_point:
            # Evenly spaced from a random start: each bin is equally likely, and none comes twice.
            n_bins = self.problem.grid.n_bins
            start = rng.integers(n_bins, size=(whole, 1))[rows]
            shard["bins"] = (start + n_bins * np.arange(self.bins_per_point)) // self.bins_per_point

        simulator = Simulator(self.problem, method=self.method, device=self.device, threads=threads)
        draws = simulator.sample(params, self.realisations, seed=keys, bins=shard.get("bins"))
        shard |= {"n_resolved": draws.n_resolved, "foreground": draws.foreground}
        return {name: np.ascontiguousarray(shard[name], kind) for name, (_, kind) in self.layout().items()}
