"""Runs long jobs: shares them among threads, and shows their progress on stderr.

The compiled kernels release Python's global interpreter lock, so ordinary threads run in parallel.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import pairwise

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from .arrays import Ints

SECONDS_BETWEEN_LINES = 15
_LEAST_COST, _MOST_COST = 25_000, 1_000_000
"""The limits on one range's cost, in binaries: enough to repay a call, yet short enough to notice Ctrl-C."""
_RANGES_PER_THREAD = 4


@contextmanager
def progress_bar(title: str, total: int | None, show: bool = True) -> Iterator[Callable[..., None]]:
    """Show progress on stderr, and yield the function `update(done, note="")` that reports it.

    A terminal gets a bar. A log file, such as a batch job's, gets a line at regular intervals, even while
    nothing calls `update`. `total` is None if it is unknown, and with `show` false nothing is written.
    """
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
    bar = Progress(*columns, console=console, disable=not (show and console.is_terminal))
    task = bar.add_task("", total=total)
    started = time.monotonic()
    has_ended = threading.Event()
    latest: tuple[int, str] | None = None

    def update(done: int, note: str = "") -> None:
        """Record how much is done, with a note to show beside it."""
        nonlocal latest
        bar.update(task, completed=done, description=note)
        latest = done, note

    def log() -> None:
        """Write one line with the latest progress and the time elapsed."""
        done, note = latest or (0, "")
        of_total = f"/{total:,}" if total else ""
        count = f"{done:,}{of_total} in " if latest else ""
        console.print(f"{title}: {count}{time.monotonic() - started:.0f} s  {note}".rstrip())

    def log_at_intervals() -> None:
        """Write a line every `SECONDS_BETWEEN_LINES` until the job ends."""
        while not has_ended.wait(SECONDS_BETWEEN_LINES):
            log()

    is_logged = show and not console.is_terminal
    if is_logged:
        threading.Thread(target=log_at_intervals, daemon=True).start()
    try:
        with nullcontext() if bar.disable else bar:
            yield update
    finally:
        has_ended.set()
    if is_logged and latest:
        log()


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Return a thread pool that is reused within one process. A forked child needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"gbflow-{process}")


def run_ranges(work: Callable[[int, int], None], costs: Ints, threads: int) -> None:
    """Call `work(first, last)` in parallel, on ranges of about equal cost that cover every job once.

    `costs`, (jobs,), is in units of the time to draw one binary. The calling thread is one of the `threads`.
    """
    cumulative = np.cumsum(costs)
    cost = min(max(cumulative[-1] // (threads * _RANGES_PER_THREAD), _LEAST_COST), _MOST_COST)
    n_ranges = min(cumulative[-1] // cost + 1, len(costs))
    inner = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, n_ranges) / n_ranges)
    pending = iter(list(pairwise(sorted({0, *inner.tolist(), len(costs)}))))

    def run_pending() -> None:
        """Take ranges from the shared iterator until none is left."""
        for first, last in pending:
            work(first, last)

    pool = _pool(os.getpid(), threads)
    try:
        futures = [pool.submit(run_pending) for _ in range(min(threads, n_ranges) - 1)]
        run_pending()
    except KeyboardInterrupt:
        # If that came while a thread was starting, the pool does not know it, and it would block the exit.
        _pool.cache_clear()
        pool.shutdown(wait=False)
        raise
    finally:
        list(pending)  # after an error or Ctrl-C, leave the other threads nothing more to start
    for future in futures:
        future.result()
