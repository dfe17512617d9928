"""Launch the CUDA kernels: in batches that fit the free memory, and again after an overflow."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.arrays import Floats, Hyperparameters, Ints
from ..runtime.compiled import Stream
from ..runtime.errors import InputError
from .kernels import LEAST_THRESHOLD

if TYPE_CHECKING:
    from ..problem import Problem

LANES = 128
FIRST_ROUND = 8 * LANES
GROWTH = 4
CAPACITY = 48
"""Slots per lane at the first try. A cell that overflows them is done again with GROWTH times as many."""
MEMORY_SHARE = 0.5

CELL = np.dtype(
    [("size", np.int64), ("first", np.int64)]
    + [(name, np.float64) for name in ("noise", "ratio", "softness")]
)


def source(*files: Path, **constants: object) -> str:
    """The threshold's kernels and those of `files`, preceded by the constants that they share with Python."""
    constants |= {
        "LANES": LANES,
        "FIRST_ROUND": FIRST_ROUND,
        "GROWTH": GROWTH,
        "LEAST_THRESHOLD": LEAST_THRESHOLD,
    }
    constants |= {stream.name: f"{stream.value}u" for stream in Stream}
    defines = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    return defines + "".join(
        path.read_text("ascii") for path in (Path(__file__).with_name("kernels.cu"), *files)
    )


def require_cupy() -> Any:
    """CuPy, if it has a device to run on."""
    try:
        import cupy
    except ImportError as error:
        advice = "install gbflow with its extra `cuda12` or `cuda13`"
        raise InputError(f"device 'cuda' needs CuPy ({error}); {advice}") from None
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return cupy
        reason = "none is visible"
    except RuntimeError as error:  # CUDARuntimeError, or a CUDA library that does not load
        reason = str(error)
    raise InputError(f"device 'cuda' needs an NVIDIA GPU and its driver ({reason}); choose device 'cpu'")


def device_of(cupy: Any, array: Any) -> Any:
    """A context for the GPU that holds `array`. CuPy would copy the array to the current one."""
    if isinstance(array, cupy.ndarray):
        return array.device
    pointer = array.__cuda_array_interface__["data"][0]
    return cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else None)


@cache
def compiled(cupy: Any, code: str) -> Any:
    return cupy.RawModule(code=code)


def launch(module: Any, name: str, blocks: int, *arguments: Any) -> None:
    module.get_function(name)((blocks,), (LANES,), arguments)


def most_of(mean: Floats) -> Ints:
    """A bound on the Poisson count that the device draws from 32 random bits."""
    return np.where(mean > 0, mean + 7 * np.sqrt(mean) + 20, 0).astype(np.int64)


def upload(cupy: Any, records: Any) -> Any:
    """Records as bytes on the device, which the kernels read as structs."""
    return cupy.asarray(np.ascontiguousarray(records).reshape(-1).view(np.uint8))


def split_cells(
    cupy: Any, code: str, name: str, inputs: tuple[Any, ...], cells: Any
) -> tuple[Ints, Floats, Floats]:
    """Per cell: the resolved count, the foreground, and the margin from which binaries are resolved.

    `name` is the kernel of `code` that supplies the binaries, and `inputs` are its first arguments.
    """
    results = np.zeros(len(cells), np.int64), np.zeros(len(cells)), np.zeros(len(cells))
    inputs = *inputs, upload(cupy, cells)
    capacity = CAPACITY
    # The largest cells first: they start early, and the small ones' batches need fewer slots.
    todo = np.argsort(-cells["size"], kind="stable")[: np.count_nonzero(cells["size"])]
    while len(todo):
        done = 0
        while done < len(todo):
            slots = min(capacity, -(-int(cells["size"][todo[done]]) // LANES))
            batch = todo[done : done + _cells_that_fit(cupy, slots)]
            found = [cupy.zeros(len(batch), whole.dtype) for whole in results]
            room = np.int32(slots), cupy.empty(2 * len(batch) * slots * LANES, np.float64)
            launch(compiled(cupy, code), name, len(batch), *inputs, cupy.asarray(batch), *room, *found)
            for whole, own in zip(results, found, strict=True):
                whole[batch] = cupy.asnumpy(own)
            done += len(batch)
        todo = todo[results[0][todo] < 0]
        capacity *= GROWTH
    return results


def _cells_that_fit(cupy: Any, slots: int) -> int:
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    per_cell = 16 * LANES * slots + 32
    if per_cell > MEMORY_SHARE * free:
        raise InputError(f"one bin needs {per_cell / 1e6:,.1f} MB, but the GPU has {free / 1e6:,.1f} MB free")
    return min(int(MEMORY_SHARE * free) // per_cell, 2**31 - 1)


def threshold_arrays(
    frequency: Any, strain: Any, problem: "Problem", point: Hyperparameters, rng: np.random.Generator
) -> tuple[Any, Any, Any]:
    """Counts, foreground and mask as CuPy arrays. Only per-bin numbers visit the host, which draws any n."""
    cupy = require_cupy()
    n_bins = problem.grid.n_bins
    # Group 0 lies below the grid and the last group above it; neither adds power to any bin.
    group = cupy.searchsorted(cupy.asarray(problem.grid.edges), frequency)
    psd = strain**2 * cupy.asarray(np.pad(problem.psd_per_strain_squared, 1))[group]
    margin = psd
    selection = problem.selection(point)
    if selection.snr_scatter:
        margin = psd * cupy.asarray(selection.detection_statistic(1.0, selection.draw_offsets(len(psd), rng)))
    order = cupy.argsort(group)
    starts = cupy.asnumpy(cupy.searchsorted(group[order], cupy.asarray(np.arange(1, n_bins + 2))))

    cells = np.zeros(n_bins, CELL)
    cells["size"] = np.diff(starts)
    cells["first"] = starts[:-1]
    cells["noise"] = problem.noise_psd(point)
    cells["ratio"] = selection.pass_ratio
    n_resolved, foreground, cuts = split_cells(
        cupy, source(), "split_array", (margin[order], psd[order]), cells
    )
    resolved = margin >= cupy.asarray(np.pad(cuts, 1, constant_values=np.inf))[group]
    return cupy.asarray(n_resolved), cupy.asarray(foreground), resolved
