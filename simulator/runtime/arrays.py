"""Names for the kinds of array that cross module boundaries, and the check on their way in.

Numbers as Python users hold them: in lists, masked arrays and tensors, with units or without.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError


def array_and_unit(values: Any, name: str) -> tuple[Any, Any]:
    """A NumPy array, masked if the values are, and their unit or None."""
    if hasattr(values, "detach"):  # a tensor
        values = values.detach().cpu().numpy()
    if hasattr(getattr(values, "unit", None), "physical_unit"):  # logarithmic
        values = values.physical
    mask = getattr(values, "mask", None)
    unit = _unit_of(values)
    try:
        if unit is None and _holds_quantities(values):
            return _joined(values, name)
        array = np.asarray(getattr(values, "unmasked", getattr(values, "magnitude", values)))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as numbers: {error}") from None
    return np.ma.array(array, mask=mask) if isinstance(mask, np.ndarray) else array, unit


def factor_between(unit: Any, wanted: Any, name: str) -> float:
    from astropy import units

    try:
        return float(units.Unit(unit).to(wanted))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is in {unit or 'no unit'}, which does not convert to {wanted or 'a plain number'}"
        ) from None


def as_typed(array: Any) -> Any:
    """Single precision as the decimals that it prints, so that float32(1.1) is not above 1.1."""
    return array.astype(str).astype(np.float64) if array.dtype in (np.float16, np.float32) else array


def _unit_of(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray) and not hasattr(values, "unit"):
        values = values.data  # which is of the class that was masked
    if (unit := getattr(values, "unit", None)) is not None:
        return unit
    return str(values.units) if hasattr(values, "units") else None  # pint, unyt and xarray


def _holds_quantities(values: Any) -> bool:
    if not (
        isinstance(values, list | tuple) or (getattr(values, "dtype", None) == np.object_ and np.ndim(values))
    ):
        return False
    first = next(iter(values), None)
    return _unit_of(first) is not None or _holds_quantities(first)


def _joined(values: Any, name: str) -> tuple[Any, Any]:
    """Quantities in a list, in the unit of the first."""
    parts = [array_and_unit(each, name) for each in values]
    units = {unit for _, unit in parts}
    if None in units:
        raise InputError(f"{name} has values with a unit and values without")
    factors = {unit: factor_between(unit, parts[0][1], name) for unit in units}
    return np.array([factors[unit] * array for array, unit in parts]), parts[0][1]


Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Params = Mapping[str, ArrayLike]
"""Parameters as a user gives them: any subset, each a number or an array of points."""

Hyperparameters = dict[str, Floats]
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


def flatten(points: Hyperparameters) -> Hyperparameters:
    return {name: values.reshape(-1) for name, values in points.items()}
