"""Keep PyTorch and BLAS on one thread.

Their threads spin while they wait for each other. On networks this small a second thread gains little, and
with one core busy it makes the work three times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

_inside = threading.local()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """A context or a decorator. It does nothing if the user has set OMP_NUM_THREADS."""
    if getattr(_inside, "is_limited", False) or os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    before = torch.get_num_threads()
    try:
        _inside.is_limited = True
        torch.set_num_threads(1)
        with _blas().limit(limits=1):
            yield
    finally:
        _inside.is_limited = False
        torch.set_num_threads(before)
