"""Launch the CUDA kernels: in rounds, in batches that fit the free memory, and again after an overflow.

The first round of a cell keeps nearly every binary. Its foreground then filters the next round, which is
several times larger, and so on. The host waits once per batch, for the results.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..philox import Stream
from ..toy import kernel, laws

LANES = 128
FIRST_ROUND, GROWTH = 8 * LANES, 4
CAPACITY = 48
"""Slots per lane at the first try. A cell that overflows them is done again with GROWTH times as many."""
MEMORY_SHARE = 0.5

CELL = np.dtype([("size", np.int64), ("first", np.int64), ("noise", np.float64), ("ratio", np.float64)])


def source() -> str:
    """The kernels, preceded by the constants that they share with Python."""
    constants: dict[str, object] = {
        "LANES": LANES,
        "CHUNK": kernel.CHUNK,
        "STREAM": f"{int(Stream.BINARIES)}u",
    }
    constants |= {
        name: f"{getattr(laws, name)!r}f" for name in ("MASS_MIN", "MASS_MAX", "DISTANCE_MIN", "CENTRE")
    }
    defines = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    return defines + Path(__file__).with_name("kernels.cu").read_text(encoding="ascii")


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


@cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=source())


def upload(cupy: Any, records: Any) -> Any:
    """Records as bytes on the device, which the kernels read as structs."""
    return cupy.asarray(np.ascontiguousarray(records).reshape(-1).view(np.uint8))


def split_cells(cupy: Any, sift: str, inputs: tuple[Any, ...], cells: Any) -> tuple[Ints, Floats, Floats]:
    """Per cell: the resolved count, the foreground, and the power from which binaries are resolved.

    `sift` names the kernel that supplies the binaries, and `inputs` are its first arguments.
    """
    n_resolved, foreground, cuts = np.zeros(len(cells), np.int64), np.zeros(len(cells)), np.zeros(len(cells))
    on_device, capacity = upload(cupy, cells), CAPACITY
    # The largest cells first: they start early, and the small ones' batches need fewer rounds and slots.
    todo = np.argsort(-cells["size"], kind="stable")[: np.count_nonzero(cells["size"])]
    while len(todo):
        done = 0
        while done < len(todo):
            largest = int(cells["size"][todo[done]])
            slots = min(capacity, -(-largest // LANES))
            batch = todo[done : done + _cells_that_fit(cupy, slots)]
            results = _run_batch(cupy, sift, (*inputs, on_device), batch, largest, slots)
            n_resolved[batch], foreground[batch], cuts[batch] = results
            done += len(batch)
        todo, capacity = todo[n_resolved[todo] < 0], GROWTH * capacity
    return n_resolved, foreground, cuts


def _cells_that_fit(cupy: Any, slots: int) -> int:
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    per_cell = LANES * (8 * slots + 16) + 32
    if per_cell > MEMORY_SHARE * free:
        raise InputError(f"one bin needs {per_cell / 1e6:,.1f} MB, but the GPU has {free / 1e6:,.1f} MB free")
    return min(int(MEMORY_SHARE * free) // per_cell, 2**31 - 1)


def _rounds(largest: int) -> Iterator[tuple[np.int64, np.int64]]:
    begin, end = 0, FIRST_ROUND
    while begin < largest:
        yield np.int64(begin), np.int64(end)
        begin, end = end, GROWTH * end


def _run_batch(
    cupy: Any, sift: str, inputs: tuple[Any, ...], batch: Ints, largest: int, slots: int
) -> list[Any]:
    n, module, todo, capacity = len(batch), _module(cupy), cupy.asarray(batch), np.int32(slots)
    lanes = (
        cupy.empty(n * slots * LANES, np.float64),  # the powers that each lane keeps
        cupy.zeros(n * LANES, np.int32),  # how many it keeps
        cupy.zeros(n * LANES, np.float64),  # the sum of its unresolved powers
        cupy.zeros(n * LANES, np.int32),  # whether it overflowed
    )
    results = n_resolved, foreground, cuts = [
        cupy.zeros(n, kind) for kind in (np.int64, np.float64, np.float64)
    ]
    for begin, end in _rounds(largest):
        module.get_function(sift)((n,), (LANES,), (*inputs, todo, begin, end, capacity, foreground, *lanes))
        arguments = inputs[-1], todo, np.int64(n), begin, capacity, *lanes, n_resolved, foreground, cuts
        module.get_function("settle")((-(-n // LANES),), (LANES,), arguments)
    return [cupy.asnumpy(result) for result in results]
