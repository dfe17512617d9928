"""However a run is interrupted or damaged, running it again gives the arrays of an undisturbed run."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import h5py
import numpy as np
import pytest
from scipy import stats

from gbflow.simulator import InputError, Problem, Simulator, TrainingSet, write_training_set
from gbflow.simulator.io.outputs import single_writer
from gbflow.simulator.sets.generation import unfinished_path
from gbflow.simulator.sets.recipe import Recipe
from gbflow.simulator.sets.training_set import ShardWriter, open_shards

# Both are 13 shards of 39 points. Other processes need the real shard size, and time to be interrupted.
OPTIONS = {"points": 500, "realisations": 7, "seed": 4}
LARGE = OPTIONS | {"realisations": 70}


@pytest.fixture
def undisturbed(tmp_path, monkeypatch):
    monkeypatch.setattr("gbflow.simulator.sets.recipe._SHARD_VALUES", 39 * 7 * 94)
    write_training_set(tmp_path / "whole.h5", **OPTIONS)
    return tmp_path / "whole.h5"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return made_by_command(tmp_path_factory.mktemp("whole") / "set.h5", LARGE["points"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "set.h5"


@pytest.fixture
def simulated(monkeypatch):
    """The indices of the shards that this process simulates."""
    indices, simulate = [], Recipe.simulate
    monkeypatch.setattr(
        Recipe, "simulate", lambda self, i, *rest: indices.append(i) or simulate(self, i, *rest)
    )
    return indices


def assert_identical(path, other, points=None):
    ours, theirs = TrainingSet.load(path), TrainingSet.load(other, points)
    for field in ("parameters", "n_resolved", "foreground"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))
    assert not unfinished_path(path).exists()


def written(path):
    try:
        with open_shards(unfinished_path(path), finished=False) as shards:
            return int(shards._checksums.any(axis=1).sum())
    except InputError:
        return -1


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def corrupt(path, shard):
    with h5py.File(path) as file:
        offset = file["foreground"].id.get_chunk_info(shard).byte_offset + 100
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"cosmic")


def stop_at_write(monkeypatch, count, error):
    """Fail half way through the `count`-th write of bytes."""
    put, calls = ShardWriter._put, iter(range(10**6))

    def failing(self, offset, data):
        if next(calls) == count:
            put(self, offset, bytes(data)[: len(bytes(data)) // 2])
            raise error
        put(self, offset, data)

    monkeypatch.setattr(ShardWriter, "_put", failing)


def test_a_set_depends_on_its_seed_and_not_on_threads(undisturbed, path):
    write_training_set(path, **OPTIONS | {"points": 100}, threads=3)
    assert_identical(path, undisturbed, 100)
    write_training_set(path, **OPTIONS | {"points": 100, "seed": 5}, force=True)
    whole = TrainingSet.load(undisturbed)
    assert not np.isin(TrainingSet.load(path).parameters, whole.parameters).any()
    assert len(np.unique(whole.parameters)) == whole.parameters.size
    assert whole.metadata["method"] == "aggregate" and whole.n_resolved.shape == (500, 7, 94)


def test_rows_belong_to_their_parameters_and_bins(path):
    write_training_set(path, points=3000, bins_per_point=10)
    stored = TrainingSet.load(path)
    again = (
        Simulator().sample(stored.problem.unstack(stored.parameters), 2, seed=0, bins=stored.bins).n_resolved
    )
    # A stored row must lie as near to a fresh galaxy at its point as another fresh one does.
    gaps = [np.abs(rows - again[:, 0]).sum(axis=1) for rows in (stored.n_resolved[:, 0], again[:, 1])]
    assert stats.wilcoxon(*gaps).pvalue > 1e-4
    assert (np.diff(stored.bins) > 0).all()
    expected = 3000 * 10 / 94
    assert np.abs(np.bincount(stored.bins.ravel(), minlength=94) - expected).max() < 5 * np.sqrt(expected)


def test_a_fixed_total_falls_back_to_single_binaries(path):
    write_training_set(path, Problem(parameters={"n_binaries": 1e3}, fixed_total=True), points=2)
    assert TrainingSet.load(path).metadata["method"] == "binaries"


def test_a_finished_set_is_extended_without_redoing_its_whole_shards(undisturbed, path, simulated):
    write_training_set(path, **OPTIONS | {"points": 200})
    write_training_set(path, **OPTIONS, resume=True)
    assert simulated == [*range(6), *range(5, 13)]
    assert_identical(path, undisturbed)


@pytest.mark.parametrize("write", [0, 7 + 9 * 3, 8 + 9 * 3], ids=["first", "in an array", "in a checksum"])
def test_a_full_disk_costs_one_shard(undisturbed, path, monkeypatch, write):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        stop_at_write(patch, write, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
        write_training_set(path, **OPTIONS)
    assert not path.exists()
    with pytest.raises(InputError, match="unfinished"):
        TrainingSet.load(unfinished_path(path))
    with pytest.raises(InputError, match="has seed 4, not 5"):
        write_training_set(path, **OPTIONS | {"seed": 5})
    write_training_set(path, **OPTIONS)
    assert_identical(path, undisturbed)


@pytest.mark.slow
def test_a_really_full_disk(large, tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=60m", "tmpfs", tmp_path]).returncode:
        pytest.skip("this user may not mount a small file system")
    try:
        path = tmp_path / "set.h5"
        with subprocess.Popen(command(path), stderr=subprocess.PIPE, text=True) as process:
            wait_until(lambda: written(path) > 0)
            (tmp_path / "filler").write_bytes(bytes(30_000_000))
            errors = process.communicate()[1]
        assert process.returncode == 2 and errors.count("\n") == 1 and "No space left" in errors
        (tmp_path / "filler").unlink()
        subprocess.run(command(path), check=True)
        assert_identical(path, large)
    finally:
        subprocess.run(["umount", tmp_path], check=True)


def test_a_corrupted_shard_is_found_and_made_again(undisturbed, path, simulated):
    shutil.copy(undisturbed, path)
    corrupt(path, 7)
    with pytest.raises(InputError, match="shard 7 is damaged"):
        TrainingSet.load(path)
    with pytest.warns(UserWarning, match="damaged shards"):
        write_training_set(path, **OPTIONS)
    assert simulated == [7]
    assert_identical(path, undisturbed)


def test_an_unfinished_set_may_be_corrupted_and_change_its_length(undisturbed, path, monkeypatch, simulated):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at_write(patch, 9 * 4, KeyboardInterrupt())
        write_training_set(path, **OPTIONS | {"points": 300})
    corrupt(unfinished_path(path), 1)
    simulated.clear()
    write_training_set(path, **OPTIONS)
    assert simulated == [1, *range(4, 13)]
    assert_identical(path, undisturbed)


def test_an_interrupted_overwrite_keeps_the_old_file(path, monkeypatch):
    path.write_text("old")
    with pytest.raises(InputError, match="--force"):
        write_training_set(path, points=5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at_write(patch, 2, KeyboardInterrupt())
        write_training_set(path, points=5, force=True)
    assert path.read_text() == "old"


def command(path, points=LARGE["points"]):
    flags = [f"--{name}={value}" for name, value in (LARGE | {"points": points}).items()]
    return [sys.executable, "-m", "gbflow.cli", "simulate", f"--out={path}", *flags]


def made_by_command(path, points):
    """Numba optimises fresh and cached kernels differently, so both runs take the cached ones."""
    write_training_set(path.with_name("compiled.h5"), points=2)
    subprocess.run(command(path, points), check=True)
    return path


@pytest.mark.slow
def test_kill_9_at_random_moments(tmp_path):
    points, runs = 500, 6
    whole = made_by_command(tmp_path / "whole.h5", points)
    rng = np.random.default_rng(0)
    kills = 0
    for run in range(runs):
        path = tmp_path / str(run) / "set.h5"
        while not path.with_suffix(".md").exists():
            before = max(written(path), 0)
            with subprocess.Popen(command(path, points)) as process:
                if not path.exists():
                    wait_until(lambda: written(path) > before or path.exists())  # noqa: B023
                    time.sleep(rng.uniform(0, points / 500))
                    process.kill()
                assert process.wait() in (0, -signal.SIGKILL)
                kills += process.returncode == -signal.SIGKILL
        assert_identical(path, whole)
    print(f"{kills} kills in {runs} runs")
    assert kills >= runs


def test_a_second_writer_is_refused(path):
    with single_writer(path):
        second = subprocess.run([*command(path), "--force"], capture_output=True, text=True)
    assert (second.returncode, second.stderr) == (2, f"gbflow: error: another run is writing {path}\n")


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local:
        yield local


@pytest.mark.slow
def test_a_dask_cluster_makes_the_same_set_though_a_worker_is_killed(large, path, cluster, simulated):
    victim, killed_at = next(iter(cluster.workers.values())).pid, []

    def kill():
        wait_until(lambda: written(path) >= 2)
        killed_at.append(written(path))
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill)
    killer.start()
    write_training_set(path, **LARGE, scheduler=cluster.scheduler_address)
    killer.join()
    assert 2 <= killed_at[0] < 11 and not simulated
    assert_identical(path, large)


@pytest.mark.slow
def test_a_scheduler_that_goes_away_is_reported_and_a_rerun_finishes(large, path, cluster):
    closer = threading.Thread(target=lambda: (wait_until(lambda: written(path) >= 1), cluster.close()))
    closer.start()
    with pytest.raises(InputError, match="finished shards are kept"):
        write_training_set(path, **LARGE, scheduler=cluster.scheduler_address)
    closer.join()
    assert 0 < written(path) < 13
    assert_identical(made_by_command(path, LARGE["points"]), large)


def test_a_set_larger_than_the_disk_is_refused_at_once(path):
    with pytest.raises(InputError, match="GB free"):
        write_training_set(path, Problem(grid={"bin_width": 1e-8}), points=10**7, realisations=200)


@pytest.mark.parametrize("damage", ["cut", "empty", "newer", "foreign"])
def test_damaged_files_are_refused(training_set, path, damage):
    content = training_set.read_bytes()
    path.write_bytes({"cut": content[:-1000], "empty": b""}.get(damage, content))
    if damage in ("newer", "foreign"):
        with h5py.File(path, "r+") as file:
            file.attrs.update({"format_version": 99} if damage == "newer" else {"kind": "catalogue"})
    message = {
        "cut": "truncated or damaged",
        "empty": "not HDF5",
        "newer": "upgrade",
        "foreign": "did not write",
    }
    with pytest.raises(InputError, match=message[damage]):
        TrainingSet.load(path)
