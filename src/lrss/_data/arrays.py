"""Reads lists, masked arrays, pandas and polars as NumPy arrays of numbers, dates or durations."""

import datetime as dt
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

_REFUSED = {"U": "text", "S": "text", "T": "text", "c": "complex numbers", "V": "records"}


def as_array(value: Any, name: str) -> NDArray[Any]:
    """A real, datetime64 or timedelta64 array in which NaN or NaT marks what is missing.

    Plain arrays are returned as they are, whatever their layout. Time zones become UTC.
    """
    array = value if type(value) is np.ndarray else _unwrap(value, name)
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in _REFUSED:
        raise ValueError(
            f"{name} holds {_REFUSED[array.dtype.kind]}; convert it to real numbers first."
        )
    return array


def as_numbers(value: Any, name: str) -> NDArray[Any]:
    """As `as_array`, for an argument that cannot be a date."""
    array = as_array(value, name)
    if array.dtype.kind in "Mm":
        raise ValueError(f"{name} holds dates or durations; convert it to real numbers first.")
    return array


def is_real(value: Any) -> bool:
    """A real scalar. Python counts a bool as an integer, and NumPy a duration too."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def as_count(value: Any, name: str, least: int, most: int | None = None) -> int:
    """A whole number within limits."""
    whole = type(value) is int or (isinstance(value, Integral) and is_real(value))
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to the limit of {most}"
        raise ValueError(f"{name} is {value!r}; use a whole number {span}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    real = type(value) is float or is_real(value)
    if not real or not 0 < value < np.inf:
        raise ValueError(f"{name} is {value!r}; use a finite, positive number.")
    return float(value)


def _unwrap(value: Any, name: str) -> NDArray[Any]:
    if isinstance(value, np.ma.MaskedArray):
        mask, data = np.ma.getmaskarray(value), np.asarray(value.data)
        if not mask.any() or data.dtype.kind in _REFUSED:
            return data
        gap = np.array("NaT", data.dtype) if data.dtype.kind in "Mm" else np.float64("nan")
        return np.where(mask, gap, data)
    if hasattr(value, "get_columns"):  # a polars frame
        return _join([as_array(column, name) for column in value.get_columns()], name)
    if hasattr(value, "iloc") and getattr(value, "ndim", 1) == 2:
        dtypes = set(value.dtypes)
        if len(dtypes) != 1 or not isinstance(dtypes.pop(), np.dtype):
            return _join([as_array(value.iloc[:, j], name) for j in range(value.shape[1])], name)
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return np.asarray(value, dtype=f"datetime64[{dtype.unit}]")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length.") from error
    if array.dtype.kind in "Mm" and isinstance(value, list | tuple) and array.ndim == 1:
        return _from_objects(np.fromiter(value, object), name)  # NumPy reads integers as times
    return array


def _join(columns: list[NDArray[Any]], name: str) -> NDArray[Any]:
    if not columns:
        raise ValueError(f"{name} has no columns; pass at least one.")
    if len(columns) == 1:
        return columns[0][:, None]
    if any(column.dtype.kind in "Mm" for column in columns):
        raise ValueError(f"{name} has dates among several columns; convert them to numbers.")
    return np.column_stack(columns)


def _from_objects(array: NDArray[Any], name: str) -> NDArray[Any]:
    items = [_scalar(item, name) for item in array.ravel()]
    kinds = {type(item) for item in items if item is not None}
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes dates, durations or numbers; use one kind throughout.")
    kind: Any = kinds.pop() if kinds else float
    gap = np.nan if kind is float else kind("NaT", "s")
    return np.array([gap if item is None else item for item in items]).reshape(array.shape)


def _scalar(item: Any, name: str) -> Any:
    """A float, datetime64 or timedelta64; None if missing."""
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(item, np.datetime64 | np.timedelta64):
        return item
    if isinstance(item, dt.date | dt.timedelta) and hasattr(item, "asm8"):  # pandas: nanoseconds
        return item.asm8
    if isinstance(item, dt.datetime) and item.tzinfo is not None:
        return np.datetime64(item.astimezone(dt.UTC).replace(tzinfo=None))
    if isinstance(item, dt.date):
        return np.datetime64(item)
    if isinstance(item, dt.timedelta):
        return np.timedelta64(item)
    if isinstance(item, Real | Decimal | np.bool_):
        return None if item != item else float(item)
    what = "text" if isinstance(item, str | bytes) else f"a value of type {type(item).__name__}"
    raise ValueError(f"{name} holds {what}; convert it to real numbers or dates first.")
