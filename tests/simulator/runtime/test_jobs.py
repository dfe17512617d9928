import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbflow.simulator.runtime.jobs import run_ranges


@given(st.lists(st.integers(1, 3_000_000), min_size=1, max_size=50), st.integers(1, 5))
def test_threads_do_each_job_once(costs, threads):
    done = []
    run_ranges(lambda first, last: done.extend(range(first, last)), np.array(costs), threads)
    assert sorted(done) == list(range(len(costs)))


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_ranges(lambda first, last: 1 / (last - 64), np.full(64, 10**6), 3)
