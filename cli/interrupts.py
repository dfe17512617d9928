"""Make Ctrl-C and SIGTERM stop a command, whenever they arrive."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.01


@contextmanager
def interruptible() -> Iterator[None]:
    """A batch system stops a job with SIGTERM; treat it as Ctrl-C, so that scratch files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    hook = sys.unraisablehook

    def send_again(dropped: Any) -> None:
        """Python drops an exception raised in a finaliser or a C callback, of which Numba has many."""
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            hook(dropped)

    sys.unraisablehook = send_again
    try:
        yield
    finally:
        sys.unraisablehook = hook
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
