"""The simulator: draw galaxies and split them.

The samplers that run on a GPU.
"""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Params, flatten, select
from ..runtime.errors import InputError, check_count, check_names
from ..selection import cuda
from ..selection.cuda import require_cupy
from . import aggregate_kernel as kernels
from . import binaries
from .aggregate import AggregateSampler, Plan
from .draws import Batch, Draws, Seed, galaxy_keys
from .toy import ToyKernel

SOURCE = cuda.source(
    Path(__file__).with_name("aggregate.cu"),
    NODES=len(kernels.ODDS),
    NODE_SHIFT=kernels.NODE_SHIFT,
    FIRST_BITS=kernels.FIRST_BITS,
    FIRST_ODDS=kernels.ODDS[0],
    LAST_ODDS=kernels.ODDS[-1] * (1 - 1e-6),
)


def sample_binaries(batch: Batch, *_: object) -> Draws:
    return ToyKernel().sample_on_cuda(batch)


def aggregate_sampler(problem: Problem) -> Callable[[Batch, int, bool], Draws]:
    """One thread plans and launches, because CuPy's current device belongs to a thread."""
    sampler = AggregateSampler(problem, split_plan)
    return lambda batch, *_: sampler(batch, 1)


def split_plan(plan: Plan) -> tuple[Ints, Floats]:
    cupy = cuda.require_cupy()
    module = cuda.compiled(cupy, SOURCE)
    n_jobs = len(plan.jobs)
    inputs = cupy.asarray(plan.quantiles), cuda.upload(cupy, plan.jobs), cupy.zeros(n_jobs, np.int64)
    cuda.launch(module, "count_jobs", -(-n_jobs // cuda.LANES), inputs[1], np.int64(n_jobs), inputs[2])

    cells = np.zeros(len(plan.ratios), cuda.CELL)
    cells["size"] = np.add.reduceat(
        cuda.most_of(plan.jobs["share"] * plan.jobs["expected"]), plan.starts[:-1]
    )
    cells["noise"] = 1 + plan.bulks.sum(axis=0)
    cells["ratio"] = plan.ratios
    cells["softness"] = plan.softness
    counts, foreground, cuts = cuda.split_cells(
        cupy, SOURCE, "split_table", (*inputs, cupy.asarray(plan.starts)), cells
    )
    if len(plan.bulks) == 1:
        return counts[None], plan.bulks + foreground

    cell = np.repeat(np.arange(len(cells)), np.diff(plan.starts))
    by_job = cupy.zeros(n_jobs, np.int64), cupy.zeros(n_jobs, np.float64)
    cuda.launch(
        module,
        "tally_jobs",
        n_jobs,
        *inputs,
        cupy.asarray(cuts[cell]),
        cupy.asarray(plan.softness[cell]),
        *by_job,
    )
    totals = np.zeros(plan.bulks.shape, np.int64), plan.bulks.copy()
    for total, own in zip(totals, by_job, strict=True):
        np.add.at(total, (plan.jobs["population"], cell), cupy.asnumpy(own))
    return totals


Sampler = Callable[[Batch, int, bool], Draws]
"""Takes a batch, a number of threads, and whether to keep the resolved binaries."""

_SAMPLERS: dict[tuple[str, str], Callable[[Problem], Sampler]] = {
    ("binaries", "cpu"): lambda _: binaries.sample,
    ("binaries", "cuda"): lambda _: sample_binaries,
    ("aggregate", "cpu"): AggregateSampler,
    ("aggregate", "cuda"): aggregate_sampler,
    ("reference", "cpu"): lambda _: binaries.sample_reference,
}
METHODS = ("binaries", "aggregate", "reference")
DEVICES = ("cpu", "cuda")
MAX_REFERENCE_BINARIES = 1e8
"""The reference holds a whole galaxy in memory, at about 100 bytes a binary."""

_BATCH_CELLS = 1 << 18
_BATCH_GALAXIES = 2048
_MIXED_GALAXIES = 64
"""A batch of several populations holds all its resolved binaries at once."""


def methods_for(problem: Problem, device: str) -> list[str]:
    """Those that can draw this problem's galaxies on this device."""
    population = problem.population
    is_possible = {
        "binaries": device == "cpu" or (problem.population_name == "toy" and not problem.fixed_total),
        "aggregate": population.has_table and not problem.fixed_total,
        "reference": device == "cpu",
    }
    return [method for method in METHODS if is_possible[method]]


def check_method(problem: Problem, method: str, device: str) -> None:
    check_names([method], METHODS, "method")
    check_names([device], DEVICES, "device")
    if (method, device) not in _SAMPLERS:
        raise InputError(f"method {method!r} runs on the CPU only")
    if method not in (possible := methods_for(problem, device)):
        problem.population.require_code()
        subject = (
            "a problem with fixed_total"
            if problem.fixed_total
            else f"the population {problem.population_name}"
        )
        if device == "cuda" and possible:
            raise InputError(f"{subject} needs method {possible[0]!r} on device 'cuda'")
        raise InputError(f"{subject} needs method 'binaries' or 'reference', on device 'cpu'")


class Simulator:
    """Draws galaxies, and splits each into resolved binaries and a foreground.

    Args:
        problem: What to simulate. The default is the toy population on the default grid.
        method: "binaries" draws every binary in the band, and "reference" is its plain NumPy twin.
            "aggregate" draws only the loud ones, so its cost does not grow with the galaxy.
        device: "cpu", or "cuda" for "aggregate" and for the toy's "binaries".
        threads: The default is every core, or NUMBA_NUM_THREADS. Results do not depend on it.

    Example:
        >>> Simulator(method="aggregate").sample({"mass_mean": [0.5, 0.7]}, n=3, seed=1).n_resolved.shape
        (2, 3, 94)
    """

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        method: str = "binaries",
        device: str = "cpu",
        threads: int | None = None,
    ) -> None:
        self.problem = problem or Problem()
        self.method = method
        self.device = device
        check_method(self.problem, method, device)
        self._revision = self.problem._prepare()
        if device == "cuda":
            require_cupy()
        self.threads = check_count(
            numba.config.NUMBA_NUM_THREADS if threads is None else threads, "threads", 1, 1024
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sampler"}  # it holds closures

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
        n = keys.shape[-1]
        if self.method == "reference" and points["n_binaries"].max() > MAX_REFERENCE_BINARIES:
            raise InputError(f"method 'reference' takes n_binaries up to {MAX_REFERENCE_BINARIES:g}")
        if resolved and (self.method == "aggregate" or self.device == "cuda"):
            raise InputError("the resolved binaries need method 'binaries' on device 'cpu'")

        points = flatten(points)
        if (revision := self.problem.population.check_at(points)) != self._revision:
            self._revision = revision
            vars(self).pop("_sampler", None)
        names = self.problem.population.labels
        shape = max(len(names), 1), keys.size, n_bins
        counts = np.empty(shape, np.int64)
        foregrounds = np.empty(shape)
        tables = []
        most = _MIXED_GALAXIES if names and self.method != "aggregate" else _BATCH_GALAXIES
        step = min(max(_BATCH_CELLS // n_bins, 1), most)
        for start in range(0, keys.size, step):
            rows = np.arange(start, min(start + step, keys.size))
            batch = Batch(self.problem, select(points, rows // n), keys.ravel()[rows], chosen[rows // n])
            draws = self._sampler(batch, self.threads, resolved)
            counts[:, rows], foregrounds[:, rows] = draws.by_parts()
            tables += draws.resolved or []
        whole = -1, *keys.shape, n_bins
        return Draws.of_parts(
            names, counts.reshape(whole), foregrounds.reshape(whole), tables if resolved else None
        )

    def _resolve_against(
        self, points: Hyperparameters, total_psd: Floats, bins: Ints, rng: np.random.Generator
    ) -> list[Binaries]:
        """The resolved binaries of one galaxy at each point, with SNRs taken against `total_psd`."""
        self.problem.population.check_at(points)
        keys = galaxy_keys(points, 1, int(rng.integers(2**63)), 1).ravel()
        batch = Batch(self.problem, points, keys, np.tile(bins, (len(keys), 1)), total_psd)
        return self._sampler(batch, self.threads, True).resolved or []

    @cached_property
    def _sampler(self) -> Sampler:
        return _SAMPLERS[self.method, self.device](self.problem)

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
