"""Progress on stderr: a bar on a terminal, and a line now and then in a batch job's log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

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
