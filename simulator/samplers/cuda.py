"""The samplers that run on a GPU."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..problem import Problem
from ..runtime.arrays import Floats, Ints
from ..selection import cuda
from ..selection.batch import Batch
from ..selection.draws import Draws
from . import aggregate_kernel as kernels
from .aggregate import AggregateSampler, Plan

SOURCE = cuda.source(
    Path(__file__).with_name("aggregate.cu"),
    NODES=len(kernels.ODDS),
    NODE_SHIFT=kernels.NODE_SHIFT,
    FIRST_BITS=kernels.FIRST_BITS,
    FIRST_ODDS=kernels.ODDS[0],
    LAST_ODDS=kernels.ODDS[-1] * (1 - 1e-6),
)


def sample_binaries(batch: Batch, *_: object) -> Draws:
    assert batch.problem.population.kernel
    return batch.problem.population.kernel.sample_on_cuda(batch)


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
