import h5py
import numpy as np
import pytest

from gbflow.simulator import InputError, Simulator, TrainingSet, write_training_set


def test_a_set_depends_on_its_seed_alone_and_a_longer_one_starts_with_it(small_problem, tmp_path):
    for name, threads, points, seed in (("a", 1, 300, 4), ("b", 3, 600, 4), ("c", 1, 300, 5)):
        write_training_set(
            tmp_path / name,
            Simulator(small_problem, threads=threads),
            points=points,
            realisations=2,
            seed=seed,
        )
    a, b, c = (TrainingSet.load(tmp_path / name) for name in "abc")
    assert a.problem == small_problem and a.n_resolved.shape == (300, 2, 8) and a.metadata["seed"] == 4
    for field in ("parameters", "n_resolved", "foreground"):
        np.testing.assert_array_equal(getattr(a, field), getattr(b, field)[:300])
        assert not np.array_equal(getattr(a, field), getattr(c, field))
    assert len(np.unique(b.parameters)) == b.parameters.size


def test_rows_belong_to_their_parameters(training_set):
    stored = TrainingSet.load(training_set, max_points=1000)
    again = Simulator(stored.problem).sample(stored.problem.unstack(stored.parameters), seed=0)
    assert np.corrcoef(stored.n_resolved.sum(axis=(1, 2)), again.n_resolved.sum(axis=(1, 2)))[0, 1] > 0.5


def test_an_interrupted_write_keeps_the_old_file_and_leaves_nothing_else(small_problem, tmp_path):
    class Interrupted(Simulator):
        def sample(self, *arguments, **options):
            raise KeyboardInterrupt

    path = tmp_path / "set.h5"
    path.write_text("old")
    with pytest.raises(InputError, match="--force"):
        write_training_set(path, Simulator(small_problem), points=5)
    with pytest.raises(KeyboardInterrupt):
        write_training_set(path, Interrupted(small_problem), points=5, force=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_set_larger_than_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="GB free"):
        write_training_set(tmp_path / "set.h5", Simulator(), points=10**15)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "newer", "foreign", "nan"])
def test_damaged_files_are_refused(training_set, tmp_path, damage):
    path, content = tmp_path / "set.h5", bytearray(training_set.read_bytes())
    if damage == "flipped":
        content[len(content) // 2] ^= 0xFF
    path.write_bytes({"cut": content[:-1000], "empty": b""}.get(damage, content))
    if damage in ("newer", "foreign", "nan"):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99 if damage == "newer" else 1
            file["foreground"][0, 0, 0] = np.nan
            if damage == "foreign":
                del file.attrs["kind"]
    message = {"empty": "not HDF5", "newer": "upgrade", "foreign": "did not write", "nan": "not finite"}
    with pytest.raises(InputError, match=message.get(damage, "truncated or damaged")):
        TrainingSet.load(path)
