"""`InputError`, which all bad input raises, and the checks of single values that raise it.

Each check takes a `name`, which is what its error message calls the value.
"""

import difflib
import errno
import inspect
import math
import numbers
import os
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class InputError(ValueError):
    """Raised for bad input of any kind. The message is one line that names the cause."""


class UnavailableError(InputError):
    """Raised for a file that cannot be opened at the moment, although it may well be undamaged."""


def check_names(given: Iterable[Any], known: Collection[str], kind: str) -> None:
    """Refuse the first of the `given` names that is not `known`, and suggest the closest that is."""
    for name in given:
        if not isinstance(name, str) or name not in known:
            nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
            raise InputError(f"unknown {kind} {name!r}; {hint}")


def check_mapping(value: Any, known: Collection[str], name: str) -> dict[str, Any]:
    """Return `value` as a dict, after checking that all its keys are `known`. It may also be a table."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields is None and not hasattr(value, "keys"):  # DataFrames and astropy tables have keys too
        raise InputError(f"{name} must map names to values, not {value!r}")
    keys = list(fields or value.keys())
    check_names(keys, known, f"{name} key")
    return {key: value[key] for key in keys}


def build(kind: type[T], value: Any, name: str) -> T:
    """Return an instance of `kind`, given one, a mapping of its arguments, or None for its defaults."""
    if isinstance(value, kind):
        return value
    return kind(**check_mapping({} if value is None else value, inspect.signature(kind).parameters, name))


def check_type(value: Any, kind: type[T], name: str) -> T:
    """Return `value`, after checking that it is an instance of `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of the class {kind.__name__}, not {type(value).__name__}")
    return value


def check_switch(value: Any, name: str) -> bool:
    """Return `value` as a bool, after checking that it is a Python or NumPy boolean."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def check_number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, unit: str = ""
) -> float:
    """Return `value` as a finite float in [low, high].

    Text is parsed, because YAML reads `1e6` as text. An astropy quantity is converted to `unit`, and a
    float32 is taken as the decimal that it prints as.
    """
    try:
        number = value if type(value) is float else _as_float(value, unit)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number{f' in {unit}' if unit else ''}, not {value!r}")
    if not low <= number <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {number:g}")
    return number


def _as_float(value: Any, unit: str) -> float:
    """Convert a value for `check_number`. A boolean becomes NaN, so that it is refused."""
    if isinstance(value, bool | np.bool_):
        return math.nan
    if hasattr(value, "to_value"):
        digits = 6 if value.dtype == np.float32 else 15  # rounded, so that 50 µHz is exactly 5e-5 Hz
        return float(f"{float(value.to_value(unit)):.{digits}g}")
    is_single = str(getattr(value, "dtype", "")).endswith("float32")
    return float(str(np.float32(float(value)))) if is_single else float(value)


def check_count(value: Any, name: str, low: int = 1, high: int = 2**63 - 1) -> int:
    """Return `value` as an int in [low, high]. A whole float, such as 1e5, is accepted."""
    value = value.item() if getattr(value, "shape", None) == () and not hasattr(value, "unit") else value
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low:,}, not {value}")
    if int(value) > high:
        raise InputError(f"{name} must be at most {high:,}, not {int(value):,}")
    return int(value)


def first_line(error: BaseException) -> str:
    """Return the first line of an error's message, or the name of its class if it has no message."""
    return (str(error).splitlines() or [type(error).__name__])[0]


def refuse_if_unavailable(error: BaseException, path: object) -> None:
    """Raise an `UnavailableError` if `error` means that the file is locked or unreadable, and not damaged."""
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY):
        message = f"another process has {path} open for writing; close it there, or wait"
    elif code in (errno.ENOLCK, errno.ENOSYS) or "unable to lock" in str(error):
        message = f"the file system cannot lock {path}; set HDF5_USE_FILE_LOCKING=FALSE"
    elif code in (errno.EACCES, errno.EPERM, errno.EMFILE):
        message = f"cannot open {path}: {os.strerror(code)}"
    else:
        return
    raise UnavailableError(message) from None
