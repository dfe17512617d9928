"""Progress on stderr: a bar on a terminal, and a line now and then in a batch job's log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress_bar(title: str, total: int | None, show: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `update(done, note="")`."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
    started = last_line = time.monotonic()
    line = ""

    def update(done: int, note: str = "") -> None:
        nonlocal last_line, line
        bar.update(task, completed=done, description=note)
        now = time.monotonic()
        line = f"{title}: {done:,}{f'/{total:,}' if total else ''} in {now - started:.0f} s  {note}".rstrip()
        if logging and now - last_line > SECONDS_BETWEEN_LINES:
            console.print(line)
            last_line = now
            line = ""

    logging = show and not console.is_terminal
    bar = Progress(*columns, console=console, disable=not (show and console.is_terminal))
    task = bar.add_task("", total=total)
    if not bar.disable:
        bar.start()
    try:
        yield update
    finally:
        if not bar.disable:
            bar.stop()
    if logging and line:
        console.print(line)
