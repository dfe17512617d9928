"""The one error that bad input raises, and the checks that raise it."""

import difflib
import inspect
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A file, setting or argument that cannot be used. The message names the cause in one line."""


def check_names(given: Iterable[Any], known: Collection[str], kind: str) -> None:
    """Refuse the first name that is not known, and suggest the nearest that is."""
    for name in given:
        if not isinstance(name, str) or name not in known:
            nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
            raise InputError(f"unknown {kind} {name!r}; {hint}")


def check_mapping(value: Any, known: Collection[str], name: str) -> dict[str, Any]:
    """Return `value` as a dict whose keys are all known."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map names to values, not {value!r}")
    check_names(value, known, f"{name} key")
    return dict(value)


def build(kind: type[T], value: Any, name: str) -> T:
    """An instance of `kind`, from one, from a mapping of its arguments, or with its defaults from None."""
    if isinstance(value, kind):
        return value
    return kind(**check_mapping({} if value is None else value, inspect.signature(kind).parameters, name))


def check_type(value: Any, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of the class {kind.__name__}, not {type(value).__name__}")
    return value


def check_number(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]. Text is parsed: YAML reads `1e6` as text."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not low <= number <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {number:g}")
    return number


def check_count(value: Any, name: str, low: int = 1, high: int = 2**63 - 1) -> int:
    """Return `value` as a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low:,}, not {value}")
    if int(value) > high:
        raise InputError(f"{name} must be at most {high:,}, not {int(value):,}")
    return int(value)
