import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.inference.io.time_series import Series
from gbflow.simulator import InputError
from gbflow.simulator.io import table_source


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(50, 3000))
def test_segments_hold_each_good_sample_of_a_long_stretch_once_however_the_file_is_read(seed, chunk):
    rng = np.random.default_rng(seed)
    index = np.arange(1, 3001.0)
    kind = np.repeat(rng.choice(4, 60, p=[0.8, 0.07, 0.07, 0.06]), rng.multinomial(2990, np.ones(60) / 60))
    kind = np.r_[[0] * 5, kind, [0] * 5]
    values = np.choose(kind, [index, np.nan, 0, index])
    table = {
        name: own[kind < 3] for name, own in {"t": 5 * index, "X": values, "Y": values, "Z": values}.items()
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_source, "MOST_CHUNK_ROWS", chunk)
        segments = list((stream := Series(table, None)).segments(500, 200))
    runs = np.split(index[kind == 0], np.flatnonzero(np.diff(index[kind == 0]) > 1) + 1)
    expected = [sample for run in runs if len(run) >= 40 for sample in run]
    assert [sample for each in segments for sample in each.samples[0]] == expected
    assert all(each.start == 5 * each.samples[0, 0] and 200 <= each.length < 750 for each in segments)
    assert sum(stream.seconds.values()) == pytest.approx(5 * 3000)
    assert stream.seconds["missing"] == pytest.approx(5 * (kind == 3).sum())


def test_a_file_with_two_series_asks_for_the_residual_s_own_key(tmp_path):
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["one"] = file["other"] = np.ones(5, [(name, float) for name in "tXYZ"])
    with pytest.raises(InputError, match=r"has series under .*--residual_key"):
        Series(tmp_path / "two.h5", None)
    assert Series(tmp_path / "two.h5", "other").label.endswith(":other")
