"""A column as levels, and the same level in other spellings and types."""

import datetime as dt
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import frames
from .arrays import is_missing, unwrap
from .deferred import computed
from .ties import by_identity
from .times import ISO_DATE

Codes = NDArray[np.intc]


class Labels(NamedTuple):
    """Each row's place among `levels`, or -1 where it is missing."""

    codes: Codes
    levels: tuple[Hashable, ...]
    zoned: bool = False  # they are times that came with a zone

    def recoded(self, levels: Sequence[Hashable], unseen: int) -> Codes:
        """Places among other levels, which may be of another type."""
        if levels == self.levels:
            return self.codes
        place = {level: k for k, level in enumerate(levels)}
        found = [place.get(level) for level in self.levels]
        if None in found:
            found = _in_any_type(self.levels, found, levels)
        return np.array([*(unseen if k is None else k for k in found), -1], np.intc)[self.codes]


def _in_any_type(
    ours: Sequence[Hashable], found: list[int | None], theirs: Sequence[Hashable]
) -> list[int | None]:
    types = {_type_of(level) for level in theirs}
    if types == {_type_of(level) for level in ours} and len(types - {tuple, float}) == 1 == len(
        types
    ):
        return found
    places: dict[Hashable, list[int]] = {}
    for k, level in enumerate(theirs):
        places.setdefault(_meaning(level), []).append(k)

    def match(level: Hashable) -> int | None:
        same = [k for k in places.get(_meaning(level), ()) if not _are_apart(level, theirs[k])]
        return same[0] if len(same) == 1 else None

    return [match(level) if k is None else k for level, k in zip(ours, found, strict=True)]


def _type_of(level: Hashable) -> Hashable:
    return (dt.datetime, level.tzinfo is None) if isinstance(level, dt.datetime) else type(level)


def _are_apart(one: Hashable, other: Hashable) -> bool:
    """Texts are, as "07" and "7" are two postcodes. So are floats, but for float32's rounding."""
    if isinstance(one, float) and isinstance(other, float):
        with np.errstate(over="ignore"):
            return one != float(np.float32(other)) and other != float(np.float32(one))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return any(a != b and _are_apart(a, b) for a, b in zip(one, other, strict=True))
    return isinstance(one, str) and isinstance(other, str)


def _meaning(level: Any) -> Hashable:
    """The same for 7, 7.0 and "7", and for an instant as a date, a time in any zone, or text."""
    if isinstance(level, tuple):
        return tuple(map(_meaning, level))
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    if isinstance(level, str):
        level = _spelt(level.strip())
    if isinstance(level, dt.datetime):
        return level if level.tzinfo is None else level.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(level, dt.date):
        return dt.datetime(level.year, level.month, level.day)
    if isinstance(level, float | Decimal) and abs(float(level)) < 2**100:  # float32 keeps 7 digits
        return int(level) if level == int(level) else float(f"{level:.7g}")
    return level


def _spelt(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    is_date = ISO_DATE.fullmatch(text)
    for read in (dt.datetime.fromisoformat,) if is_date else (int, float):
        try:
            return read(text + "-01" * (bool(is_date) and len(text) == len("2020-01")))
        except ValueError:
            continue
    return text


def near_twins(levels: Sequence[Hashable]) -> list[str]:
    """The first few texts that differ only in case or spaces, or none."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault("".join(level.split()).casefold(), []).append(level)
    return next((twins for twins in spellings.values() if len(twins) > 1), [])


def in_order(levels: Any) -> tuple[Hashable, ...]:
    """Sorted, by type first if they cannot all be compared."""
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def as_labels(value: Any, name: str) -> Labels:
    (value,) = computed(value)
    series = frames.wrapped(value)
    declared = None if series is None else frames.declared_levels(series)
    coded = declared or (None if series is None else frames.coded_text(series))
    codes, found = coded or _coded(unwrap(value, name), name)
    labels = [item if type(item) in (str, int) else _label(item) for item in found]
    distinct = dict.fromkeys(label for label in labels if label is not None)
    levels = tuple(distinct) if declared else in_order(distinct)
    if levels != tuple(labels):
        place = {level: k for k, level in enumerate(levels)}
        codes = np.array([*(place.get(label, -1) for label in labels), -1], np.intc).take(codes)
    zoned = (series is not None and frames.has_zone(series)) or (
        bool(levels) and isinstance(levels[0], dt.datetime) and levels[0].tzinfo is not None
    )
    return Labels(codes.astype(np.intc, copy=False), levels, zoned)


def combined(parts: list[Labels]) -> Labels:
    """A level for each combination that occurs, as a tuple."""
    codes, levels = np.zeros(len(parts[0].codes), np.int64), list[tuple[Hashable, ...]]([()])
    present = np.all([part.codes >= 0 for part in parts], axis=0)
    for part in parts:
        count = max(len(part.levels), 1)
        found, codes[present] = _factorize(codes[present] * count + part.codes[present])
        levels = [(*levels[k // count], part.levels[k % count]) for k in found.tolist()]
    return Labels(np.where(present, codes, -1).astype(np.intc), tuple(levels))


def _label(item: Any) -> Hashable:
    if is_missing(item):
        return None
    return frames.as_label(item.to_timestamp() if type(item).__name__ == "Period" else item)


def _coded(array: NDArray[Any], name: str) -> tuple[NDArray[Any], Sequence[Any]]:
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}; give one label a row.")
    array = array.reshape(-1)
    if array.dtype.kind not in "OUST":
        distinct, codes = _factorize(array)
        return codes, list(distinct) if array.dtype.kind in "Mm" else distinct.tolist()
    which, array = by_identity(array) if array.dtype.kind == "O" else (None, array)
    items = array.tolist()
    try:
        places = {item: k for k, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise ValueError(f"{name} holds lists or dicts; use text or numbers as labels.") from None
    if which is not None and len(places) == len(items):
        return which, items
    codes = np.fromiter(map(places.__getitem__, items), np.intc, len(items))
    return codes if which is None else codes.take(which), list(places)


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
