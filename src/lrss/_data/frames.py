"""Data frames and their columns, through narwhals, which is imported when one arrives."""

import datetime as dt
import sys
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._errors import warn

Names: TypeAlias = tuple[Hashable, ...] | None

_PLAIN = (np.ndarray, np.generic, list, tuple, dict, str, int, float, type(None))
_LABELS = (str, int, float, bytes, dt.date, dt.time, dt.timedelta, Decimal, type(None))


def computed(*values: Any) -> tuple[Any, ...]:
    """The values, with lazy ones computed together: apart, a shuffle may order each its own way."""
    if not any(is_lazy(value) for value in values):
        return values
    import dask

    frames = [k for k, value in enumerate(values) if hasattr(value, "map_partitions")]
    found = list(values)
    if len(frames) > 1:
        blocks = partitions_together([values[k] for k in frames])
        for k in frames:
            found[k] = None
        blocks, found = dask.compute(blocks, found)
        for k, parts in zip(frames, zip(*blocks, strict=True), strict=True):
            found[k] = sys.modules["pandas"].concat(parts)
        return tuple(found)
    return dask.compute(*values)


def is_lazy(value: Any) -> bool:
    graph = None if isinstance(value, _PLAIN) else getattr(type(value), "__dask_graph__", None)
    return graph is not None and value.__dask_graph__() is not None


def partitions_together(frames: list[Any]) -> list[Any]:
    """For each partition, a delayed tuple of these Dask frames' parts.

    They are one expression, so Dask reads only their columns, and shuffles them as one.
    """
    import dask.dataframe

    if len({frame.npartitions for frame in frames}) > 1:
        raise ValueError(
            "The arguments have different numbers of partitions; take them from one dataframe, "
            "or repartition them alike."
        )
    options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
    boxes = dask.dataframe.map_partitions(_boxed, *frames, **options).to_delayed()
    return [dask.delayed(_unboxed)(box) for box in boxes]


def _boxed(*parts: Any) -> Any:
    return sys.modules["pandas"].Series([parts], dtype=object)


def _unboxed(box: Any) -> tuple[Any, ...]:
    return box.iloc[0]


def wrapped(value: Any) -> Any:
    """An eager narwhals frame or series, or None for anything else."""
    if isinstance(value, _PLAIN):
        return None
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if not (pandas or arrow or "polars" in sys.modules):
        return None
    import narwhals

    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value)
    elif pandas and isinstance(value, pandas.DataFrame):
        value = value.set_axis(range(value.shape[1]), axis=1)  # narwhals refuses repeated names
    elif arrow and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    elif arrow and isinstance(value, arrow.RecordBatch):
        value = arrow.Table.from_batches([value])
    found = narwhals.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
    return found if isinstance(found, narwhals.DataFrame | narwhals.Series) else None


def columns_of(frame: Any) -> list[Any] | None:
    """The series of what `wrapped` gave, or None if it is itself one."""
    return list(frame.iter_columns()) if hasattr(frame, "iter_columns") else None


def values_of(series: Any) -> NDArray[Any]:
    """A narwhals series as an array, masked where it has no other way to mark a null."""
    import narwhals

    native = series.to_native()
    dtype: Any = getattr(native, "dtype", None)
    if isinstance(dtype, np.dtype):
        return np.asarray(native)
    if hasattr(dtype, "freq"):  # pandas periods stand for their starts
        return np.asarray(native.dt.to_timestamp())
    if hasattr(dtype, "pyarrow_dtype"):
        return values_of(wrapped(native.array.__arrow_array__()))
    if hasattr(dtype, "ordered") and len(dtype.categories):
        codes = np.asarray(native.cat.codes)
        return np.ma.array(values_of(wrapped(dtype.categories))[codes], mask=codes < 0)
    if hasattr(getattr(native, "type", None), "index_type"):  # an Arrow dictionary
        return values_of(wrapped(native.cast(native.type.value_type)))
    if series.dtype == narwhals.Datetime and series.dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if not series.null_count():
        return series.to_numpy()
    filled = series.fill_null(0) if series.dtype.is_integer() else series  # or they turn to floats
    return np.ma.array(filled.to_numpy(), mask=series.is_null().to_numpy())


def is_label_type(series: Any) -> bool:
    import narwhals

    return series.dtype in (narwhals.Categorical, narwhals.Enum, narwhals.Boolean) or (
        series.dtype == narwhals.String and getattr(series.to_native(), "dtype", None) != object  # noqa: E721
    )


def declared_levels(series: Any) -> tuple[NDArray[Any], tuple[Hashable, ...]] | None:
    """The codes and levels of a series whose type puts its levels in an order."""
    import narwhals

    native = series.to_native()
    if hasattr(getattr(native, "dtype", None), "ordered") and hasattr(native, "iloc"):
        return np.asarray(native.cat.codes), tuple(map(as_label, native.dtype.categories))
    if series.dtype == narwhals.Enum:
        levels = tuple(series.dtype.categories)
        codes = series.replace_strict(levels, list(range(len(levels))), return_dtype=narwhals.Int32)
        return codes.fill_null(-1).to_numpy(), levels
    return None


def as_label(value: Any) -> Hashable:
    """A name or a level as a plain Python value, which compares and saves as itself."""
    if isinstance(value, tuple):
        return tuple(map(as_label, value))
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if isinstance(value, np.generic):
        return value.item()
    for convert in ("to_pydatetime", "to_pytimedelta"):
        if hasattr(value, convert):
            return getattr(value, convert)()
    return value if isinstance(value, _LABELS) else str(value)


def column_names(value: Any) -> Names:
    """The names of a frame's columns, lazy or not."""
    if isinstance(value, _PLAIN):
        return None
    if hasattr(type(value), "collect_schema"):
        return tuple(value.collect_schema().names())
    key = next((key for key in ("column_names", "columns") if hasattr(type(value), key)), None)
    return None if key is None else tuple(map(as_label, getattr(value, key)))


def positions_by_name(found: Names, wanted: Names, name: str) -> list[int] | None:
    """Where the wanted columns are, or None if the columns must be taken as they come."""
    if found is None or wanted is None or found == wanted:
        return None
    if len(set(wanted)) == len(wanted) and all(found.count(label) == 1 for label in wanted):
        return [found.index(label) for label in wanted]
    if len(found) == len(wanted) > 1:
        warn(
            f"{name} has the columns {list(found)}, but the model was fitted to {list(wanted)}, so "
            "they are paired by position; rename them, or pass an array."
        )
    return None


def matched(value: Any, wanted: Names, name: str) -> Any:
    """A frame, or one row of it, with its columns in the order that was fitted."""
    if wanted is None or isinstance(value, _PLAIN):
        return value
    found = column_names(value)
    if found is None:
        index = getattr(value, "index", None) if hasattr(value, "iloc") else None
        is_row = name == "x" and index is not None and not is_lazy(value) and len(wanted) > 1
        labels = tuple(index) if is_row and len(index) < 1000 else ()  # type: ignore[arg-type]
        if all(label in labels for label in wanted):
            return value.iloc[[labels.index(label) for label in wanted]]
        return value
    positions = positions_by_name(found, wanted, name)
    if positions is None:
        return value
    if hasattr(value, "iloc"):
        return value.iloc[:, positions]
    return value.select([found[k] for k in positions])
