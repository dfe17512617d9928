import ast
import inspect
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gbflow.simulator import (
    InputError,
    Problem,
    Simulator,
    TrainingSet,
    reference,
    threshold,
    waveform,
    write_training_set,
)
from gbflow.simulator.cuda import launch

PROBLEM = Problem()
needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="CuPy and NVRTC are installed only on Linux")


@needs_nvrtc
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_nvrtc_compiles_the_shipped_source_with_no_warning(architecture):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(launch.source(), "kernels.cu", (), ())
    try:
        # The other options are those that CuPy adds.
        options = f"-arch={architecture}", "-std=c++17", "-ftz=true", "--device-as-default-execution-space"
        nvrtc.compileProgram(program, options)
        binary = nvrtc.getCUBIN(program)
    finally:
        assert nvrtc.getProgramLog(program).strip("\0\n") == ""
        nvrtc.destroyProgram(program)
    assert binary.startswith(b"\x7fELF") and all(
        name in binary for name in (b"sift_toy", b"sift_array", b"settle")
    )


@needs_nvrtc
def test_every_cupy_call_fits_the_installed_cupy():
    import cupy

    folder = Path(launch.__file__).parent
    calls = [
        node
        for path in (*folder.glob("*.py"), folder.parent / "thresholding.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8").replace("require_cupy().", "cupy.")))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("cupy.")
    ]
    assert len(calls) > 15
    for call in calls:
        path = ast.unparse(call.func).replace(
            "get_default_memory_pool()", "cuda.MemoryPool", "()." in ast.unparse(call.func)
        )
        function = reduce(getattr, path.split(".")[1:], cupy)
        if inspect.isfunction(function):
            inspect.signature(function).bind(*call.args, **{keyword.arg: None for keyword in call.keywords})
        else:  # compiled, so its signature is the first line of its docstring
            assert all(keyword.arg in function.__doc__.splitlines()[0] for keyword in call.keywords)
    assert hasattr(cupy.RawModule, "get_function") and hasattr(cupy.ndarray, "__cuda_array_interface__")
    assert all(hasattr(cupy.ndarray, method) for method in ("min", "max", "argmin", "__float__", "__int__"))


def test_asking_for_cuda_without_it_is_a_clear_error(host_cupy, monkeypatch):
    host_cupy.cuda.runtime.getDeviceCount = lambda: 0
    with pytest.raises(InputError, match="needs an NVIDIA GPU"):
        Simulator(device="cuda")
    with pytest.raises(InputError, match="CPU only"):
        Simulator(method="aggregate", device="cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="needs CuPy"):
        Simulator(device="cuda")


@needs_nvrtc
def test_the_real_cupy_with_no_device_gives_that_error_too():
    import cupy

    if cupy.cuda.is_available():
        pytest.skip("there is a CUDA device")
    with pytest.raises(InputError, match="needs an NVIDIA GPU"):
        Simulator(device="cuda")


def against_reference(cupy, frequency, strain, params=None, problem=PROBLEM):
    split = threshold(cupy.asarray(frequency), cupy.asarray(strain), params, problem=problem)
    n_resolved, foreground, resolved = reference.threshold(
        frequency, strain, problem, problem.complete(params)
    )
    np.testing.assert_array_equal(cupy.asnumpy(split.n_resolved), n_resolved)
    np.testing.assert_array_equal(cupy.asnumpy(split.resolved), resolved)
    np.testing.assert_allclose(cupy.asnumpy(split.foreground), foreground, rtol=1e-10, atol=0)


def galaxy(size=300_000):
    params = {name: float(value) for name, value in PROBLEM.complete().items()}
    binaries = PROBLEM.population.draw(params, size, np.random.default_rng(0))
    return waveform.frequency(binaries), waveform.strain(binaries)


@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([*PROBLEM.grid.edges[[0, 40, 41, 94]], 2.31e-3, 1e-5, 0.1]),
            st.one_of(st.floats(1e-24, 2e-22), st.sampled_from([0, 1e-30, 1e-12])),
            st.sampled_from([1, 1, 2, 150, 1500]),
        ),
        max_size=20,
    )
)
def test_threshold_equals_the_reference_with_ties_edges_and_loud_sources(cupy, rows):
    frequency, strain, copies = np.array(rows, float).reshape(-1, 3).T
    against_reference(cupy, np.repeat(frequency, copies.astype(int)), np.repeat(strain, copies.astype(int)))


@pytest.mark.parametrize("rising", [False, True], ids=["shuffled", "faintest first, which overflows"])
def test_threshold_equals_the_reference_on_a_galaxy(cupy, rising):
    frequency, strain = galaxy(1_000_000)
    order = np.argsort(strain) if rising else slice(None)
    against_reference(cupy, frequency[order], strain[order], problem=Problem(grid={"bin_width": 4.7e-4}))


def test_bad_device_arrays_are_refused(cupy):
    with pytest.raises(InputError, match="strain must be between 0 and 1, but is nan at index 1"):
        threshold(cupy.asarray([1e-3, 1e-3]), cupy.asarray([1e-22, np.nan]))


@pytest.mark.parametrize(
    ("params", "grid"),
    [
        ({"mass_mean": [0.3, 1.0], "separation_slope": [1.2, 0.0], "snr_threshold": [5, 12]}, {}),
        (
            {"bulge_fraction": [0.0, 1.0], "mass_std": [1.0, 0.04]},
            {"f_min": 1e-5, "f_max": 0.20001, "bin_width": 1e-3},
        ),
    ],
)
def test_galaxies_are_the_cpu_s_to_single_precision(cupy, params, grid):
    problem, params = Problem(grid=grid), params | {"n_binaries": 3e5}
    gpu, cpu = (Simulator(problem, device=device).sample(params, 2, seed=1) for device in ("cuda", "cpu"))
    # Rounding can move a binary across a bin's edge or the threshold, but seldom does.
    same = (gpu.n_resolved == cpu.n_resolved) & np.isclose(gpu.foreground, cpu.foreground, rtol=1e-4, atol=0)
    assert same.mean() > 0.98 and cpu.n_resolved.sum() > 5000 and (cpu.foreground > 0).any()


def test_galaxies_follow_the_plain_reference(cupy):
    params = {"n_binaries": 3e4, "separation_slope": 0.0}
    gpu, plain = (
        Simulator(device="cuda").sample(params, 200, seed=1),
        Simulator(method="reference").sample(params, 200, seed=2),
    )
    for ours, theirs in ((gpu.n_resolved, plain.n_resolved), (gpu.foreground, plain.foreground)):
        assert stats.ks_2samp(ours, theirs, axis=0, method="asymp").pvalue.min() > 1e-4 / 94
    assert stats.ttest_ind(gpu.n_resolved.sum(axis=1), plain.n_resolved.sum(axis=1)).pvalue > 1e-4


def assert_same(a, b):
    np.testing.assert_array_equal(a.n_resolved, b.n_resolved)
    np.testing.assert_array_equal(a.foreground, b.foreground)


def sample():
    return Simulator(device="cuda").sample({"n_binaries": [0, 4e5]}, 2, seed=1)


def test_overflow_and_retry_change_nothing(cupy, monkeypatch):
    roomy, batches, run_batch = sample(), [], launch._run_batch
    monkeypatch.setattr(launch, "CAPACITY", 1)
    monkeypatch.setattr(launch, "_run_batch", lambda *call: batches.append(len(call[3])) or run_batch(*call))
    assert_same(sample(), roomy)
    assert len(batches) >= 3 and batches[0] > batches[1] > 0  # only the cells that overflowed are done again


def test_the_order_of_threads_changes_nothing(host_cupy):
    forwards = sample()
    host_cupy._backwards = True
    assert_same(sample(), forwards)


def test_the_host_waits_once_per_batch_and_batches_fit_the_free_memory(host_cupy):
    at_once = sample()
    assert host_cupy._downloads == 3 and len(host_cupy._launches) <= 8
    host_cupy._free, host_cupy._largest = 400_000, 0
    assert_same(sample(), at_once)
    assert host_cupy._downloads > 9 and host_cupy._largest <= 200_000
    host_cupy._free = 1000
    with pytest.raises(InputError, match="MB free"):
        sample()


def test_a_training_set_records_its_device(cupy, tmp_path):
    write_training_set(
        tmp_path / "set.h5",
        Problem(parameters={"n_binaries": 1e4}),
        points=5,
        bins_per_point=7,
        device="cuda",
    )
    made = TrainingSet.load(tmp_path / "set.h5")
    assert (made.metadata["method"], made.metadata["device"], made.n_resolved.shape) == (
        "binaries",
        "cuda",
        (5, 1, 7),
    )
