"""Names for the kinds of array that cross module boundaries, and the check on their way in."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .values import array_and_unit, as_typed, factor_between

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Params = Mapping[str, ArrayLike]
"""Parameters as a user gives them: any subset, each a number or an array of points."""

Points = dict[str, Floats]
"""Every parameter of a problem, checked and broadcast to one shape."""

Binaries = dict[str, Floats]
"""A table of binaries, one array per column."""


def finite_array(
    values: Any, name: str, unit: str | None = None, *, typed: bool = False, has_gaps: bool = False
) -> Floats:
    """Return `values` as finite floats. A quantity is converted to `unit`.

    `typed` is for settings, which in single precision stand for the decimals that were typed.
    With `has_gaps`, whatever is masked or not finite becomes NaN.
    """
    array, stated = array_and_unit(values, name)
    is_masked = np.ma.getmask(array)
    if is_masked.any() and not has_gaps:
        raise InputError(f"{name} has masked values")
    try:
        if np.iscomplexobj(array):
            raise TypeError("it is complex")
        array = np.asarray(as_typed(array) if typed else array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as numbers: {error}") from None
    if stated is not None:
        array = np.asarray(factor_between(stated, unit or "", name) * array)
    if has_gaps:
        return np.where(np.isfinite(array) & ~is_masked, array, np.nan)
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        where = f" at index {index}" if array.ndim else ""
        raise InputError(f"{name} must be finite, but is {array.flat[index]}{where}")
    return array


def short_digest(*arrays: NDArray[Any]) -> str:
    """A name for the arrays' contents."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def select(columns: Mapping[str, Floats], index: Any) -> dict[str, Floats]:
    """Apply one NumPy index to every column."""
    return {name: values[index] for name, values in columns.items()}
