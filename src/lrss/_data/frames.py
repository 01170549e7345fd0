"""Data frames and their columns, through narwhals, which is imported when one arrives."""

import datetime as dt
import sys
from collections.abc import Hashable, Mapping
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .deferred import PLAIN, is_lazy
from .records import drained, records_of, restored
from .times import Zoned, marked

Names: TypeAlias = tuple[Hashable, ...] | None

_LABELS = (str, int, float, bytes, dt.date, dt.time, dt.timedelta, Decimal, type(None))
_UTC = ("UTC", "ETC/UTC", "GMT", "+00:00", "TZUTC()")  # as the libraries name it, in capitals


def wrapped(value: Any) -> Any:
    """An eager narwhals frame or series, or None for anything else."""
    if isinstance(value, PLAIN):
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
    if arrow and isinstance(value, arrow.Table):
        columns = [_without_views(arrow, column) for column in value.columns]
        value = arrow.table(columns, list(map(str, range(len(columns)))))
    elif arrow and isinstance(value, arrow.ChunkedArray):
        value = _without_views(arrow, value)
    found = narwhals.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
    return found if isinstance(found, narwhals.DataFrame | narwhals.Series) else None


def _without_views(arrow: Any, column: Any) -> Any:
    """Few of Arrow's functions take views of strings, alone or in a dictionary."""
    if hasattr(column.type, "index_type") and str(column.type.value_type) == "string_view":
        kind = arrow.dictionary(column.type.index_type, arrow.large_string(), column.type.ordered)
        parts = [
            arrow.DictionaryArray.from_arrays(
                part.indices, part.dictionary.cast(kind.value_type), ordered=kind.ordered
            )
            for part in column.chunks
        ]
        return arrow.chunked_array(parts, kind)
    return column.cast(arrow.large_string()) if str(column.type) == "string_view" else column


def columns_of(frame: Any) -> list[Any] | None:
    """The series of what `wrapped` gave, or None if it is itself one."""
    return list(frame.iter_columns()) if hasattr(frame, "iter_columns") else None


def values_of(series: Any) -> NDArray[Any]:
    """A narwhals series as an array, masked where it has no other way to mark a null."""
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
    if str(dtype) in ("Int128", "UInt128"):  # which NumPy lacks
        return np.array(native.to_list(), object)
    if has_zone(series):
        in_utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return marked(in_utc.to_numpy(), zoned_series(series))
    if not series.null_count():
        return series.to_numpy()
    filled = series.fill_null(0) if series.dtype.is_integer() else series  # or they turn to floats
    return np.ma.array(filled.to_numpy(), mask=series.is_null().to_numpy())


def has_zone(series: Any) -> bool:
    return bool(getattr(getattr(series, "dtype", None), "time_zone", None))


def zoned_series(series: Any) -> Zoned:
    """Of a series that has a zone."""
    return str(series.dtype.time_zone).upper() not in _UTC or None


def is_ordered(column: Any) -> bool:
    """Whether it is an ordered factor, of pandas or Arrow. A polars Enum serves as a plain one."""
    native = column.to_native() if hasattr(column, "to_native") else column
    return any(getattr(getattr(native, key, None), "ordered", False) for key in ("dtype", "type"))


def is_label_type(series: Any) -> bool:
    import narwhals

    return is_coded(series) or series.dtype == narwhals.Boolean or is_text_type(series)


def is_coded(series: Any) -> bool:
    """Whether it holds categories."""
    import narwhals

    return isinstance(series.dtype, narwhals.Categorical | narwhals.Enum)


def is_text_type(series: Any) -> bool:
    import narwhals

    return series.dtype == narwhals.String and getattr(series.to_native(), "dtype", None) != object  # noqa: E721


def coded_text(series: Any) -> tuple[NDArray[Any], list[Any]] | None:
    """The codes and distinct values of text, by its own library's hash table. Nulls are -1."""
    native = series.to_native()
    if not hasattr(series, "dtype") or not is_text_type(series):
        return None
    if hasattr(native, "factorize"):
        codes, found = native.array.factorize()
        return codes, found.tolist()
    if hasattr(native, "dictionary_encode"):
        coded = native.combine_chunks().dictionary_encode()
        return coded.indices.fill_null(-1).to_numpy(), coded.dictionary.to_pylist()
    found = native.drop_nulls().unique()
    codes = native.cast(sys.modules["polars"].Enum(found)).to_physical().cast(int)
    return codes.fill_null(-1).to_numpy(), found.to_list()


def declared_levels(series: Any) -> tuple[NDArray[Any], tuple[Hashable, ...]] | None:
    """The codes and levels of a series whose type puts its levels in an order."""
    import narwhals

    native = series.to_native()
    if not hasattr(series, "dtype"):
        return None
    if hasattr(getattr(native, "dtype", None), "ordered") and hasattr(native, "iloc"):
        return np.asarray(native.cat.codes), tuple(map(as_label, native.dtype.categories))
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        native = native.array.__arrow_array__()
    if getattr(getattr(native, "type", None), "ordered", False):  # an Arrow dictionary
        coded = native.unify_dictionaries().combine_chunks()
        codes = coded.indices.cast("int32").fill_null(-1).to_numpy()
        return codes, tuple(map(as_label, coded.dictionary.to_pylist()))
    if series.dtype == narwhals.Enum:
        codes = native.to_physical().cast(int).fill_null(-1)
        return codes.to_numpy(), tuple(native.dtype.categories)
    return None


def as_label(value: Any) -> Hashable:
    """A name or a level as a plain Python value, which compares and saves as itself."""
    if isinstance(value, tuple):
        return tuple(map(as_label, value))
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if isinstance(value, np.longdouble):  # a large integer beside a null
        value = int(value) if value.is_integer() else float(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if hasattr(value, "to_pydatetime"):
        value = value.to_pydatetime(warn=False)
    elif hasattr(value, "to_pytimedelta"):
        value = value.to_pytimedelta()
    if isinstance(value, dt.datetime) and (shift := value.utcoffset()) is not None:
        # In the hour that a zone repeats, its times are equal to each other and to nothing else.
        return value.replace(tzinfo=dt.timezone(shift), fold=0)
    return value if isinstance(value, _LABELS) else str(value)


def column_names(value: Any) -> Names:
    """The names of a frame's columns, lazy or not."""
    if isinstance(value, PLAIN):
        records = records_of(value) if isinstance(value, list | tuple) else None
        return records and tuple(map(as_label, records.columns))
    if hasattr(type(value), "collect_schema"):
        return tuple(value.collect_schema().names())
    key = next((key for key in ("column_names", "columns") if hasattr(type(value), key)), None)
    return None if key is None else tuple(map(as_label, getattr(value, key)))


def positions_by_name(found: Names, wanted: Names, name: str) -> list[int] | None:
    """Where the wanted columns are, or None if the columns are to be taken as they come."""
    if found is None or wanted is None or found == wanted:
        return None
    if len(set(wanted)) == len(wanted) and all(found.count(label) == 1 for label in wanted):
        return [found.index(label) for label in wanted]
    # A frame that was made from an array is numbered from zero, and those numbers are no names.
    numbered = any(names == tuple(range(len(names))) for names in (found, wanted))
    if numbered and set(found).isdisjoint(wanted):
        return None
    raise ValueError(
        f"{name} has the columns {list(found)}, but the model's are {list(wanted)}; rename them, "
        "or pass an array with the columns in the model's order."
    )


def own_name(column: Any) -> str | None:
    """That of a bare column. A number is none, since a row of a frame is named by its place."""
    name = getattr(column, "name", None)
    is_array = is_lazy(column) and not hasattr(column, "map_partitions")  # Dask names its graph
    return name if isinstance(name, str) and name and not is_array else None


def matched(value: Any, wanted: Names, name: str) -> Any:
    """A frame, or one row of it, with its columns in the order that was fitted."""
    if wanted is None:
        return value
    if isinstance(value, Mapping):
        return _in_order(value, wanted, name, all(np.ndim(value.get(k, 0)) == 0 for k in wanted))
    if records := records_of(value := drained(value)):
        names = tuple(records.columns)
        names = restored(names, wanted) if records.ordered else names
        columns = dict(zip(names, records.columns.values(), strict=True))
        return _in_order(columns, wanted, name, records.single)
    if isinstance(value, PLAIN):
        return value
    found = column_names(value)
    if found is None:
        index = getattr(value, "index", None) if hasattr(value, "iloc") else None
        is_row = name == "x" and index is not None and not is_lazy(value)
        labels = tuple(index) if is_row and len(index) < 1000 else ()  # type: ignore[arg-type]
        if all(label in labels for label in wanted) and (wanted[1:] or isinstance(wanted[0], str)):
            row = value.iloc[[labels.index(label) for label in wanted]]
            return row if wanted[1:] else row.iloc[0]
        if wanted[1:] and all(any(isinstance(k, str) for k in each) for each in (labels, wanted)):
            return _in_order(dict(value), wanted, name, True)
        if (own := own_name(value)) and (own in wanted or not wanted[1:]):
            positions_by_name((own,), wanted, name)
        return value
    positions = positions_by_name(found, wanted, name)
    if positions is None:
        return value
    if hasattr(value, "iloc"):
        return value.iloc[:, positions]
    return value.select([found[k] for k in positions])


def _in_order(
    columns: Mapping[Any, Any], wanted: tuple[Hashable, ...], name: str, single: bool
) -> Any:
    """Named columns as rows, or as one row."""
    if absent := [label for label in wanted if label not in columns]:
        raise ValueError(f"{name} has no column {absent[0]!r}; give it {list(wanted)}.")
    each = np.broadcast_arrays(*(np.atleast_1d(columns[label]) for label in wanted))
    rows = np.column_stack(each) if wanted[1:] else each[0]
    return rows[0] if single else rows
