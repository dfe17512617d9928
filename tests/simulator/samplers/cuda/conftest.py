"""A stand-in for CuPy that runs the shipped CUDA source on the host, and is strict about its arguments."""

import ctypes
import re
import subprocess
import sys
import types
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from gbflow.simulator import InputError
from gbflow.simulator.selection.cuda import require_cupy

C_TYPES = {"float": np.float32, "u32": np.uint32, "i64": np.int64, "int": np.int32, "double": np.float64}
GUARD = 1024


class Device:
    """As in CuPy, new arrays and launches go to the current one."""

    current = 0

    def __init__(self, number):
        self.id = number

    def __enter__(self):
        self._before, Device.current = Device.current, self.id

    def __exit__(self, *_):
        Device.current = self._before


class DeviceArray(np.ndarray):
    """Like CuPy's arrays, it does not mix with NumPy's."""

    __cuda_array_interface__ = None

    def __array_finalize__(self, parent):
        self._gpu = getattr(parent, "_gpu", Device.current)

    @property
    def device(self):
        return Device(self._gpu)

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        assert not any(type(x) is np.ndarray and x.ndim for x in inputs), "a host array met a device array"
        return on_device(getattr(ufunc, method)(*map(np.asarray, inputs), **options))

    def __getitem__(self, index):
        assert type(index) is not np.ndarray, "a host array indexed a device array"
        return super().__getitem__(index)


def on_device(array):
    return np.asarray(array).view(DeviceArray)


def device_function(function):
    def call(*arrays):
        assert all(isinstance(array, DeviceArray) for array in arrays)
        return on_device(function(*map(np.asarray, arrays)))

    return call


@cache
def build(code, folder, threaded):
    """The compiled library, and each kernel's parameters as (C type, is a pointer)."""
    kernels, launchers = {}, []
    for name, parameters in re.findall(r'extern "C" __global__ void (\w+)\((.*?)\)', code, re.DOTALL):
        kinds = [" ".join(parameter.split()[:-1]) for parameter in parameters.split(",")]
        kernels[name] = [(kind.removeprefix("const ").rstrip("*"), kind.endswith("*")) for kind in kinds]
        unpacked = ", ".join(f"*({kind}*)arguments[{i}]" for i, kind in enumerate(kinds))
        launchers.append(
            f'extern "C" void launch_{name}'
            "(unsigned blocks, unsigned threads, int backwards, void** arguments)"
            f"{{ for_each_thread(blocks, threads, backwards, [&] {{ {name}({unpacked}); }}); }}"
        )
    shim, library = Path(__file__).with_name("host_shim.h"), folder / f"kernels_{hash((code, threaded))}.so"
    command = [
        "c++",
        "-std=c++17",
        "-O2",
        "-Wall",
        "-Werror",
        "-shared",
        "-pthread" if threaded else "-DLANES_IN_TURN",
        "-fPIC",
        "-include",
        shim,
        "-xc++",
        "-",
    ]
    subprocess.run([*command, "-o", library], input="\n".join([code, *launchers]), text=True, check=True)
    return ctypes.CDLL(str(library)), kernels


class HostCupy(types.ModuleType):
    def __init__(self, folder):
        super().__init__("cupy")
        self._folder, self._guards = folder, []
        self._free, self._backwards, self._launches, self._downloads, self._largest = 10**9, False, [], 0, 0
        self._threaded = False
        runtime = types.SimpleNamespace(getDeviceCount=lambda: 1, memGetInfo=lambda: (self._free, 10**10))
        self.cuda = types.SimpleNamespace(runtime=runtime, Device=Device)
        self.ndarray = DeviceArray
        self.searchsorted, self.argsort = device_function(np.searchsorted), device_function(np.argsort)

    def get_default_memory_pool(self):
        return types.SimpleNamespace(free_bytes=lambda: 0)

    def asarray(self, a, dtype=None):
        assert np.asarray(a).dtype.kind in "biuf"
        return on_device(np.array(a, dtype))

    def asnumpy(self, a):
        assert isinstance(a, DeviceArray)
        self._downloads += 1
        return np.array(a)

    def empty(self, shape, dtype):
        """Filled with junk, between two fences that no kernel may touch."""
        padded = np.full(shape + 2 * GUARD, 77, dtype)
        self._guards = [*self._guards[-20:], padded[:GUARD], padded[-GUARD:]]
        self._largest = max(self._largest, shape * padded.itemsize)
        return on_device(padded[GUARD:-GUARD])

    def zeros(self, shape, dtype):
        array = self.empty(shape, dtype)
        array.fill(0)
        return array

    def RawModule(self, code):
        library, kernels = build(code, self._folder, self._threaded)
        return types.SimpleNamespace(
            get_function=lambda name: lambda *call: self._launch(library, kernels, name, *call)
        )

    def _launch(self, library, kernels, name, grid, block, args):
        (blocks,), (threads,), values = grid, block, []
        assert type(blocks) is int and 0 < blocks < 2**31 and 0 < threads <= 1024 and isinstance(args, tuple)
        for argument, (kind, is_pointer) in zip(args, kernels[name], strict=True):
            # CuPy passes bytes and checks nothing, so a wrong type here would be garbage on a GPU.
            assert isinstance(argument, DeviceArray if is_pointer else np.generic), (name, kind)
            assert argument.dtype == C_TYPES.get(kind, np.uint8) and argument.flags.c_contiguous, (name, kind)
            values.append(np.array(argument.ctypes.data if is_pointer else argument))
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        getattr(library, f"launch_{name}")(blocks, threads, int(self._backwards), pointers)
        assert all((fence == 77).all() for fence in self._guards), f"{name} wrote outside an array"
        self._launches.append((name, blocks))


@pytest.fixture
def host_cupy(tmp_path_factory, monkeypatch):
    stand_in = HostCupy(tmp_path_factory.getbasetemp())
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    return stand_in


@pytest.fixture(params=["host", pytest.param("gpu", marks=pytest.mark.gpu)])
def cupy(request):
    """The same checks run on the stand-in, and on a real device where there is one."""
    if request.param == "host":
        return request.getfixturevalue("host_cupy")
    try:
        return require_cupy()
    except InputError as error:
        is_asked_for = re.search(r"(?<!not )\bgpu\b", request.config.option.markexpr)
        (pytest.fail if is_asked_for else pytest.skip)(str(error))
