"""Reads lists, masked arrays and frames as NumPy arrays of numbers, dates or durations."""

import datetime as dt
from collections.abc import Iterator
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import frames
from .deferred import computed
from .times import common_times, common_zoned, marked, parse_date, zoned_item

_REFUSED = {"U": "text", "S": "text", "T": "text", "V": "records"}
_REFUSED["c"] = "complex numbers (Complex data not supported)"  # the words of scikit-learn
EXACT_INTEGERS = 2**53  # float64 holds every integer up to this
_FINEST_TOL = 1e-12  # sums over the rows are rounded by more, so no rank could be shown to meet it


def as_array(value: Any, name: str, dates: bool = False) -> NDArray[Any]:
    """A real, datetime64 or timedelta64 array in which NaN or NaT marks what is missing.

    Plain arrays are returned as they are, whatever their layout. Times with a zone become UTC,
    and are `marked`. With `dates`, text is read as ISO dates.
    """
    array = value if type(value) is np.ndarray else unwrap(value, name, dates)
    if array.dtype.kind == "O" or (dates and array.dtype.kind in "UT"):
        array = _from_objects(array, name, dates)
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


def as_tol(value: Any) -> float:
    """In standard errors."""
    if as_positive(value, "tol") < _FINEST_TOL:
        raise ValueError(
            f"tol is {value!r}, which is finer than rounding allows; use {_FINEST_TOL:g} or more."
        )
    return float(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of the choices, spelt in any case."""
    if not isinstance(value, str) or value.lower() not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} is {value!r}; use one of {listed}.")
    return str(value).lower()


def as_threads(value: Any) -> int | None:
    if value is None:
        return None
    return (
        -1
        if isinstance(value, Integral) and is_real(value) and value == -1
        else as_count(value, "n_threads", 1)
    )


def as_level(value: Any) -> float:
    """The probability that an interval is to hold."""
    if not is_real(value) or not 0 < float(value) < 1:
        raise ValueError(f"level is {value!r}; use a number between 0 and 1, such as 0.95.")
    return float(value)


def refuse_sparse(value: Any, name: str) -> None:
    if hasattr(type(value), "nnz"):
        raise ValueError(f"{name} is a sparse matrix, which is not supported; pass a dense array.")


def unwrap(value: Any, name: str, dates: bool = False) -> NDArray[Any]:
    """Any container as a plain array. Missing text and objects are None."""
    refuse_sparse(value, name)
    (value,) = computed(value)
    frame = frames.wrapped(value)
    if frame is not None:
        columns = frames.columns_of(frame)
        if columns is not None:
            return _join([as_array(column, name, dates) for column in columns], name)
        value = frames.values_of(frame)
    if isinstance(value, np.ma.MaskedArray):
        return _unmasked(value)
    try:
        array = np.asarray(value)
    except OverflowError:  # times in units that do not fit together
        array = np.empty(len(value), "M8[s]")
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length.") from error
    if isinstance(value, list | tuple) and array.size and _misread(value, array):
        items = np.fromiter(_leaves(value), object, array.size)
        return items.reshape(array.shape)
    return array


def _misread(value: Any, array: NDArray[Any]) -> bool:
    """NumPy takes integers beside times for times, and NaN beside text for text. It also wraps
    times of mixed units, rounds large integers beside floats, and drops the masks of rows."""
    if array.dtype.kind in "MmU":
        return True
    if array.dtype.kind == "f" and (abs(array) > EXACT_INTEGERS).any():
        return any(isinstance(item, Integral) for item in _leaves(value))
    return array.ndim > 1 and any(isinstance(row, np.ma.MaskedArray) for row in value)


def _leaves(value: Any) -> Iterator[Any]:
    for item in value:
        if isinstance(item, list | tuple) or getattr(item, "ndim", False):
            yield from _leaves(item)
        else:
            yield item[()] if type(item) is np.ndarray else item


def _unmasked(array: np.ma.MaskedArray[Any, Any]) -> NDArray[Any]:
    mask, data = np.ma.getmaskarray(array), np.asarray(array.data)
    kind = data.dtype.kind
    if kind in "cV" or not mask.any():
        return data
    if kind in "OUST":
        return np.where(mask, None, data.astype(object))  # type: ignore[call-overload]
    if kind in "Mm":
        return np.where(mask, np.array("NaT", data.dtype), data).view(data.dtype)
    wide = kind in "iu" and (abs(data[~mask].astype(np.float64)) >= EXACT_INTEGERS).any()
    return np.where(mask, np.nan, data.astype(np.longdouble if wide else np.float64))


def _join(columns: list[NDArray[Any]], name: str) -> NDArray[Any]:
    if not columns:
        raise ValueError(f"{name} has no columns; pass at least one.")
    if len(columns) == 1:
        return columns[0][:, None]
    if any(column.dtype.kind in "Mm" for column in columns):
        raise ValueError(f"{name} has dates among several columns; convert them to numbers.")
    return np.column_stack(columns)


def _from_objects(array: NDArray[Any], name: str, dates: bool) -> NDArray[Any]:
    items = [_scalar(item, name, dates) for item in array.ravel()]
    kinds = {type(item) for item in items if item is not None}
    if kinds <= {float, int}:
        wide = np.longdouble if int in kinds else np.float64
        values = np.array([np.nan if item is None else item for item in items], wide)
    elif len(kinds) == 1:
        zoned = common_zoned(map(zoned_item, array.ravel()), name)
        values = marked(common_times(items, kinds.pop()), zoned)
    else:
        raise ValueError(f"{name} mixes dates, durations or numbers; use one kind throughout.")
    return values.reshape(array.shape)


def is_missing(item: Any) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(item, Real | Decimal | np.datetime64) and bool(item != item)


def _scalar(item: Any, name: str, dates: bool) -> Any:
    """A float, an integer too large for one, a datetime64 or a timedelta64; None if missing."""
    if isinstance(item, np.datetime64 | np.timedelta64):
        return item
    if is_missing(item):
        return None
    if isinstance(item, str) and dates:
        item = parse_date(item, name)
        if isinstance(item, np.datetime64):
            return item
    if type(item).__name__ == "Period":
        item = item.to_timestamp()
    if isinstance(item, dt.date | dt.timedelta) and hasattr(item, "asm8"):  # pandas: nanoseconds
        return item.asm8
    if isinstance(item, dt.datetime) and item.tzinfo is not None:
        return np.datetime64(item.astimezone(dt.UTC).replace(tzinfo=None))
    if isinstance(item, dt.date):
        return np.datetime64(item)
    if isinstance(item, dt.timedelta):
        return np.timedelta64(item)
    if isinstance(item, Integral) and EXACT_INTEGERS < abs(int(item)) < 2**64:
        return int(item)
    if isinstance(item, Real | Decimal | np.bool_):
        return float(item)
    if isinstance(item, str | bytes):
        raise ValueError(f"{name} holds text; convert it to real numbers or dates first.")
    raise ValueError(
        f"{name} holds a value of type {type(item).__name__}; convert it to real numbers or "
        "dates first."
    )
