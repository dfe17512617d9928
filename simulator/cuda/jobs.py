"""What runs on the GPU: simulated galaxies, and catalogues held in CuPy arrays."""

from typing import Any

import numpy as np

from ..arrays import Points
from ..batch import Batch
from ..draws import Draws
from ..problem import Problem
from ..toy import sampler
from .launch import CELL, require_cupy, split_cells, upload


def sample_toy(batch: Batch) -> Draws:
    """The galaxies of the CPU's per-binary path, from the same random numbers."""
    cupy = require_cupy()
    galaxies, bins, psd_unit = sampler.lay_out(batch)
    cells = np.empty(bins.shape, CELL)
    cells["size"], cells["noise"] = bins["candidates"], bins["noise"]
    cells["first"], cells["ratio"] = np.arange(len(galaxies))[:, None], galaxies["ratio"][:, None]
    inputs = upload(cupy, galaxies), upload(cupy, bins)
    n_resolved, foreground, _ = split_cells(cupy, "sift_toy", inputs, cells.ravel())
    return Draws(n_resolved.reshape(bins.shape), foreground.reshape(bins.shape) * psd_unit)


def threshold_arrays(frequency: Any, strain: Any, problem: Problem, point: Points) -> tuple[Any, Any, Any]:
    """Counts, foreground and mask as CuPy arrays. Only per-bin numbers visit the host."""
    cupy, n_bins = require_cupy(), problem.grid.n_bins
    # Group 0 lies below the grid and the last group above it; neither adds power to any bin.
    group = cupy.searchsorted(cupy.asarray(problem.grid.edges), frequency)
    psd = strain**2 * cupy.asarray(np.pad(problem.psd_per_strain_squared, 1))[group]
    order = cupy.argsort(group)
    starts = cupy.asnumpy(cupy.searchsorted(group[order], cupy.asarray(np.arange(1, n_bins + 2))))

    cells = np.empty(n_bins, CELL)
    cells["size"], cells["first"] = np.diff(starts), starts[:-1]
    cells["noise"], cells["ratio"] = problem.noise_psd(point), problem.pass_ratio(point)
    n_resolved, foreground, cuts = split_cells(cupy, "sift_array", (psd[order],), cells)
    resolved = psd >= cupy.asarray(np.pad(cuts, 1, constant_values=np.inf))[group]
    return cupy.asarray(n_resolved), cupy.asarray(foreground), resolved
