"""Share a list of jobs among threads. The kernels release the GIL, so plain threads run in parallel.

Progress on stderr: a bar on a terminal, and a line now and then in a batch job's log.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from .arrays import Ints

SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress_bar(title: str, total: int | None, show: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `update(done, note="")`. A log gets a line at intervals, even while nothing calls it."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
    bar = Progress(*columns, console=console, disable=not (show and console.is_terminal))
    task = bar.add_task("", total=total)
    started = time.monotonic()
    has_ended = threading.Event()
    latest: tuple[int, str] | None = None

    def update(done: int, note: str = "") -> None:
        nonlocal latest
        bar.update(task, completed=done, description=note)
        latest = done, note

    def log() -> None:
        count = f"{latest[0]:,}{f'/{total:,}' if total else ''} in " if latest else ""
        console.print(
            f"{title}: {count}{time.monotonic() - started:.0f} s  {latest[1] if latest else ''}".rstrip()
        )

    def log_at_intervals() -> None:
        while not has_ended.wait(SECONDS_BETWEEN_LINES):
            log()

    is_logged = show and not console.is_terminal
    if is_logged:
        threading.Thread(target=log_at_intervals, daemon=True).start()
    if not bar.disable:
        bar.start()
    try:
        yield update
    finally:
        has_ended.set()
        if not bar.disable:
            bar.stop()
    if is_logged and latest:
        log()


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
