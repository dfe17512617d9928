"""Names for the kinds of array that cross module boundaries, and the check on their way in."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Params = Mapping[str, ArrayLike]
"""Parameters as a user gives them: any subset, each a number or an array of points."""

Points = dict[str, Floats]
"""Every parameter of a problem, checked and broadcast to one shape."""

Binaries = dict[str, Floats]
"""A table of binaries, one array per column."""


def finite_array(values: Any, name: str, unit: str | None = None) -> Floats:
    """Return `values` as finite floats. An astropy quantity is converted to `unit`."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values")
    try:
        if getattr(values, "unit", None) is not None:
            values = (1 * values.unit).to_value(unit or "") * np.asarray(values)
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as numbers: {error}") from None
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
