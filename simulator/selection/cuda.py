"""Compiles and launches the CUDA kernels that threshold binaries on a GPU.

One block of threads applies equation (S) of docs/method.md to one bin, as `kernels.cu` explains. The bins are
launched in batches that fit the free memory, and a bin that overflows its buffer is launched again with a
larger one. The samplers add kernels that draw the binaries on the device.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..problem import Problem
from ..runtime.arrays import Floats, Hyperparameters, Ints
from ..runtime.compiled import Stream
from ..runtime.errors import InputError
from .kernels import LEAST_THRESHOLD

LANES = 128
"""The number of threads in a block."""
GROWTH = 4
CAPACITY = 48
"""Slots for loud binaries, per lane. A bin that overflows them is done again with `GROWTH` times as many."""
MEMORY_FRACTION = 0.5
"""How much of the GPU's free memory one batch of bins may use."""
BIN = np.dtype([("size", np.int64), ("noise", np.float64), ("pass_ratio", np.float64)])


def source(*files: Path, **constants: object) -> str:
    """Return the code of `kernels.cu` and of `files`, after the constants that they share with Python."""
    constants |= {"LANES": LANES, "GROWTH": GROWTH, "LEAST_THRESHOLD": LEAST_THRESHOLD}
    constants |= {stream.name: f"{stream.value}u" for stream in Stream}
    defines = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    paths = Path(__file__).with_name("kernels.cu"), *files
    return defines + "".join(path.read_text("ascii") for path in paths)


def require_cupy() -> Any:
    """Return the module CuPy, or raise an `InputError` if it is missing or has no device to run on."""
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
    """Return a context for the GPU that holds `array`. Outside it, CuPy would copy to the current GPU."""
    if isinstance(array, cupy.ndarray):
        return array.device
    pointer = array.__cuda_array_interface__["data"][0]
    return cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else None)


@cache
def compiled(cupy: Any, code: str) -> Any:
    """Return the CUDA module of `code`, which is compiled once per process."""
    return cupy.RawModule(code=code)


def launch(cupy: Any, code: str, name: str, blocks: int, *arguments: Any) -> None:
    """Run the kernel `name` of `code` on this many blocks of `LANES` threads."""
    compiled(cupy, code).get_function(name)((blocks,), (LANES,), arguments)


def poisson_bound(mean: Floats) -> Ints:
    """Return an upper bound on the Poisson counts that the device can draw from 32 random bits."""
    return np.where(mean > 0, mean + 7 * np.sqrt(mean) + 20, 0).astype(np.int64)


def upload(cupy: Any, records: Any) -> Any:
    """Copy records to the device as bytes, which the kernels read as structs."""
    return cupy.asarray(np.ascontiguousarray(records).reshape(-1).view(np.uint8))


def threshold_bins(
    cupy: Any, code: str, name: str, inputs: tuple[Any, ...], sizes: Ints, noise: Floats, pass_ratio: Any
) -> tuple[Ints, Floats, Floats]:
    """Apply equation (S) on the device, to bins that may belong to many galaxies.

    Args:
        cupy: The module CuPy.
        code: The CUDA source, from `source`.
        name: The kernel that supplies the binaries and thresholds them.
        inputs: That kernel's first arguments, on the device.
        sizes: An upper bound on the number of binaries in each bin, (bins,).
        noise: Each bin's noise, in the units of the kernel's PSDs.
        pass_ratio: The ratio r of equation (S), for all bins or for each.

    Returns:
        The resolved count, the foreground, and the detection statistic from which binaries are resolved.
        Each is (bins,), on the host.
    """
    results = np.zeros(len(sizes), np.int64), np.zeros(len(sizes)), np.zeros(len(sizes))
    inputs = *inputs, upload(cupy, np.rec.fromarrays(np.broadcast_arrays(sizes, noise, pass_ratio), BIN))
    capacity = CAPACITY
    # The largest bins go first, so that they start early and the batches of small bins need fewer slots.
    todo = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    while len(todo):
        done = 0
        while done < len(todo):
            slots = min(capacity, -(-int(sizes[todo[done]]) // LANES))
            batch = todo[done : done + _bins_that_fit(cupy, slots)]
            found = [cupy.zeros(len(batch), whole.dtype) for whole in results]
            room = np.int32(slots), cupy.empty(2 * len(batch) * slots * LANES, np.float64)
            launch(cupy, code, name, len(batch), *inputs, cupy.asarray(batch), *room, *found)
            for whole, own in zip(results, found, strict=True):
                whole[batch] = cupy.asnumpy(own)
            done += len(batch)
        todo = todo[results[0][todo] < 0]  # a count of -1 marks an overflow
        capacity *= GROWTH
    return results


def _bins_that_fit(cupy: Any, slots: int) -> int:
    """Return the number of bins, with this many slots per lane, for which the device has room."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    per_bin = 16 * LANES * slots + 32
    if per_bin > MEMORY_FRACTION * free:
        raise InputError(f"one bin needs {per_bin / 1e6:,.1f} MB, but the GPU has {free / 1e6:,.1f} MB free")
    return min(int(MEMORY_FRACTION * free) // per_bin, 2**31 - 1)


def threshold_arrays(
    cupy: Any, frequency: Any, strain: Any, problem: Problem, params: Hyperparameters, rng: Any
) -> tuple[Any, Any, Any]:
    """Threshold binaries that are given as CuPy arrays, and return the fields of a `Split` as CuPy arrays.

    The binaries never leave the device. The host draws any SNR offsets from `rng`, as it does for the CPU.
    """
    # Group 0 lies below the grid and the last group above it; neither adds power to any bin.
    group = cupy.searchsorted(cupy.asarray(problem.grid.edges), frequency)
    statistic = psd = strain**2 * cupy.asarray(np.pad(problem.psd_per_strain_squared, 1))[group]
    selection = problem.selection(params)
    if selection.snr_scatter:
        offsets = selection.draw_offsets(len(psd), rng)
        statistic = psd * cupy.asarray(selection.detection_statistic(1.0, offsets))
    order = cupy.argsort(group)
    starts = cupy.searchsorted(group[order], cupy.asarray(np.arange(1, problem.grid.n_bins + 2)))

    inputs = statistic[order], psd[order], starts
    per_bin = np.diff(cupy.asnumpy(starts)), problem.noise_psd(params), selection.pass_ratio
    n_resolved, foreground, cuts = threshold_bins(cupy, source(), "threshold_array", inputs, *per_bin)
    resolved = statistic >= cupy.asarray(np.pad(cuts, 1, constant_values=np.inf))[group]
    return cupy.asarray(n_resolved), cupy.asarray(foreground), resolved
