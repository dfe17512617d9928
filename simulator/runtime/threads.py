"""Share a list of jobs among threads. The kernels release the GIL, so plain threads run in parallel."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from .arrays import Ints

_LEAST_COST, _MOST_COST = 25_000, 1_000_000
"""Binaries per range: enough to be worth a call, and few enough that Ctrl-C is heard."""
_RANGES_PER_THREAD = 4


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept between calls, but not across a fork: a child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"gbflow-{process}")


def run_ranges(work: Callable[[int, int], None], costs: Ints, threads: int) -> None:
    """Call `work(first, last)` on ranges of about equal cost that together cover every job."""
    spent = np.cumsum(costs)
    cost = min(max(spent[-1] // (threads * _RANGES_PER_THREAD), _LEAST_COST), _MOST_COST)
    n_ranges = min(spent[-1] // cost + 1, len(costs))
    inner = np.searchsorted(spent, spent[-1] * np.arange(1, n_ranges) / n_ranges)
    pending = iter(list(pairwise(sorted({0, *inner.tolist(), len(costs)}))))

    def drain() -> None:
        for first, last in pending:
            work(first, last)

    helpers = [_pool(os.getpid(), threads).submit(drain) for _ in range(min(threads, n_ranges) - 1)]
    try:
        drain()
    finally:
        list(pending)  # after an error or Ctrl-C, leave the helpers nothing more to start
    for helper in helpers:
        helper.result()
