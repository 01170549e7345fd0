"""A table of named columns, each read on demand as numbers, times or labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import frames
from .arrays import as_array, is_missing, refuse_sparse, unwrap

Codes = NDArray[np.intc]


class Labels(NamedTuple):
    """Each row's place among `levels`, or -1 where it is missing."""

    codes: Codes
    levels: tuple[Hashable, ...]
    declared: bool = False  # the levels are in an order that the caller chose

    def recoded(self, levels: Sequence[Hashable], unseen: int) -> Codes:
        """Places among other levels."""
        if levels == self.levels:
            return self.codes
        place = {level: k for k, level in enumerate(levels)}
        found = [place.get(level, unseen) for level in self.levels]
        return np.array([*found, -1], np.intc)[self.codes]


def in_order(levels: Any) -> tuple[Hashable, ...]:
    """Sorted, by type first if they cannot all be compared."""
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def as_labels(value: Any, name: str) -> Labels:
    (value,) = frames.computed(value)
    series = frames.wrapped(value)
    declared = None if series is None else frames.declared_levels(series)
    if declared is not None:
        return Labels(declared[0].astype(np.intc), declared[1], True)
    array = unwrap(value, name)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}; give one label a row.")
    array = array.reshape(-1)
    if array.dtype.kind in "OUST":
        items = array.tolist()
        try:
            places = {item: k for k, item in enumerate(dict.fromkeys(items))}
        except TypeError:
            raise ValueError(
                f"{name} holds lists or dicts; use text or numbers as labels."
            ) from None
        found, codes = (
            list(places),
            np.fromiter(map(places.__getitem__, items), np.intc, len(items)),
        )
    else:
        distinct, codes = _factorize(array)
        found = list(distinct) if array.dtype.kind in "Mm" else distinct.tolist()
    labels = [None if is_missing(item) else frames.as_label(item) for item in found]
    levels = in_order({label for label in labels if label is not None})
    return Labels(Labels(codes, tuple(labels)).recoded(levels, -1), levels)


def _factorize(array: NDArray[Any]) -> tuple[NDArray[Any], Codes]:
    """Small whole numbers need no sort."""
    if array.dtype.kind in "iu" and array.size:
        low, high = int(array.min()), int(array.max())
        if high - low <= array.size and high < 2**62:
            shifted = array.astype(np.int64) - low
            present = np.bincount(shifted) > 0
            return np.flatnonzero(present) + low, (np.cumsum(present) - 1).astype(np.intc)[shifted]
    distinct, codes = np.unique(array, return_inverse=True)
    return distinct, codes.astype(np.intc)


class Table:
    """From a frame, a dict of columns, a matrix or one bare column.

    `names` is None if the columns have none, and they then go by their positions.
    """

    def __init__(self, value: Any, name: str = "X") -> None:
        refuse_sparse(value, name)
        self.name = name
        self.names = (
            tuple(map(frames.as_label, value))
            if isinstance(value, Mapping)
            else frames.column_names(value)
        )
        self.single = False  # one bare value or row
        self.bare = False  # one bare column
        self._read: dict[tuple[int, bool], Any] = {}
        self._columns = self._split(value)
        if not self._columns:
            raise ValueError(
                f"{name} has 0 feature(s) "
                f"(shape=({np.shape(value)[0] if self.names is None else 0}, 0)) while a minimum "
                "of 1 is required; pass at least one column."
            )
        lengths = {len(column) for column in self._columns}
        if len(lengths) > 1:
            raise ValueError(
                f"{name} has columns of the lengths {sorted(lengths)}; make them equal."
            )
        self.length = lengths.pop()
        self.labels: tuple[Hashable, ...] = self.names or tuple(range(len(self._columns)))
        if self.bare and (own := getattr(value, "name", None)) not in (None, ""):
            self.labels = (frames.as_label(own),)

    def _split(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            columns = frames.computed(*value.values())
            lengths = [len(column) for column in columns if not _is_scalar(column)]
            self.single = not lengths
            return [[c] * max(lengths, default=1) if _is_scalar(c) else c for c in columns]
        (value,) = frames.computed(value)
        frame = frames.wrapped(value)
        if frame is not None:
            found = frames.columns_of(frame)
            self.bare = found is None
            return [frame] if found is None else found
        array = unwrap(value, self.name)
        if array.dtype.names:
            self.names = array.dtype.names
            return [array[field].reshape(-1) for field in array.dtype.names]
        if array.ndim > 2:
            raise ValueError(f"{self.name} has shape {array.shape}; use (n,) or (n, columns).")
        self.single, self.bare = array.ndim == 0, array.ndim < 2
        return [array.reshape(-1)] if self.bare else list(array.T)

    def as_one_row(self) -> "Table":
        """A bare column's entries, as one row."""
        values = self._columns[0]
        native = values.to_native() if hasattr(values, "to_native") else values
        names = native.index if hasattr(native, "iloc") else range(len(values))
        row = Table(dict(zip(names, unwrap(values, self.name), strict=True)), self.name)
        row.names = row.names if row.names != tuple(range(len(values))) else None
        return row

    def title(self, index: int) -> str:
        """How an error names a column."""
        return self.name if self.bare else f"{self.name}'s column {self.labels[index]!r}"

    def holds_labels(self, index: int) -> bool:
        """Whether a column is text, booleans or categories."""
        column = self._columns[index]
        series = frames.wrapped(column)
        if series is not None and frames.is_label_type(series):
            return True
        array = unwrap(column, self.title(index))
        if array.dtype.kind != "O":
            return array.dtype.kind in "USTb"
        return any(
            issubclass(kind, str | bytes | bool | np.bool_) for kind in set(map(type, array))
        )

    def numbers(self, index: int, dates: bool = False) -> NDArray[Any]:
        """Numbers or times."""
        if (index, False) not in self._read:
            array = as_array(self._columns[index], self.title(index), dates)
            if array.shape[1:] not in ((), (1,)):
                raise ValueError(f"{self.title(index)} has shape {array.shape}; use (n,).")
            self._read[index, False] = array.reshape(-1)
        return self._read[index, False]

    def categories(self, index: int) -> Labels:
        if (index, True) not in self._read:
            self._read[index, True] = as_labels(self._columns[index], self.title(index))
        return self._read[index, True]


def _is_scalar(value: Any) -> bool:
    return (
        isinstance(value, str | bytes)
        or not hasattr(value, "__len__")
        or getattr(value, "ndim", 1) == 0
    )
