"""Numbers as Python users hold them: in lists, masked arrays and tensors, with units or without."""

from typing import Any

import numpy as np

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
