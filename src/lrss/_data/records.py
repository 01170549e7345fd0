"""Rows as programs hold them: dicts, named tuples, data classes, and rows of frames or queries."""

import dataclasses
import re
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np


class Records(NamedTuple):
    columns: dict[Hashable, list[Any]]  # a field that a row lacks is None
    single: bool  # one row, which came bare
    ordered: bool  # the fields have positions, as a tuple's do


def as_record(item: Any) -> Mapping[Hashable, Any] | None:
    """One row's values by name, or None if they have no names."""
    if isinstance(item, Mapping):
        return item
    if hasattr(type(item), "_fields") and hasattr(item, "__iter__"):
        return dict(zip(item._fields, item, strict=True))
    if isinstance(item, np.void) and item.dtype.names:
        return {name: item[name] for name in item.dtype.names}
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if hasattr(item, "keys") and getattr(item, "ndim", 1) == 1 and not hasattr(item, "dask"):
        names = list(item.keys())  # of a Series, or a database's row
        return None if names == list(range(len(names))) else dict(zip(names, item, strict=True))
    return None


def records_of(value: Any) -> Records | None:
    """None unless it is a row with names, or several. A lone dict or Series is the caller's."""
    plain = type(value) is np.ndarray and value.dtype.kind != "O"
    if plain or isinstance(value, Mapping) or hasattr(value, "columns"):
        return None
    if str(getattr(value, "type", getattr(value, "dtype", ""))).lower().startswith("struct"):
        value = value.to_pylist() if hasattr(value, "to_pylist") else value.to_list()
        value = [row or {} for row in value]
    if not hasattr(value, "iloc") and (record := as_record(value)) is not None:
        return Records({name: [each] for name, each in record.items()}, True, True)
    is_vector = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1
    if not (is_vector or isinstance(value, list | tuple | deque)) or hasattr(value, "dask"):
        return None
    if not len(value) or as_record(first := next(iter(value))) is None:
        return None
    rows = list(map(as_record, value))
    if None in rows:
        raise ValueError(
            f"X's first row has names, but row {rows.index(None)} has none; give all in one form."
        )
    names = dict.fromkeys(name for row in rows for name in row)  # type: ignore[union-attr]
    columns = {name: [row.get(name) for row in rows] for name in names}  # type: ignore[union-attr]
    return Records(columns, False, not isinstance(first, Mapping))


def drained(value: Any) -> Any:
    """Rows that can be read only once, as from `itertuples`, in a list."""
    return list(value) if isinstance(value, Iterator | ValuesView) else value


def restored(names: tuple[Hashable, ...], fitted: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """A named tuple's fields, with the fitted names back where Python replaced them by "_2".

    That needs every other field to be in its fitted place, after any "Index". Two names that are
    lost may have changed places, so then neither comes back.
    """
    skipped = len(names) == len(fitted) + 1 and names[0] == "Index"
    pairs = zip(names[skipped:], fitted, strict=False)
    same = all(ours == theirs or re.fullmatch(r"_\d+", str(ours)) for ours, theirs in pairs)
    lost = [name for name in fitted if isinstance(name, str) and name not in names]
    if not same or len(names) - skipped != len(fitted) or len(lost) > 1:
        return names
    return *names[:skipped], *fitted
