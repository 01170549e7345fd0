"""A column as levels, and the same level in other spellings and types.

Texts that differ only by Unicode's normal form NFKC, or by outer spaces, are one level. A column is
read as it is spelt, and a fit then takes its levels `merged`. So a label is first sought exactly,
which is quick, and serves an old file that holds two spellings as two levels.
"""

import datetime as dt
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._lazy import lazy
from . import frames
from .arrays import is_missing, unwrap
from .deferred import computed
from .ties import by_identity
from .times import ISO_DATE, Zoned, common_zoned, zoned_item

Codes = NDArray[np.intc]

_FEW_ROWS = 64  # which are read one by one in less time than a long list of categories takes


class Labels(NamedTuple):
    """Each row's place among `levels`, or -1 where it is missing."""

    codes: Codes
    levels: tuple[Hashable, ...]
    zoned: Zoned = None  # of levels that are times
    declared: bool = False  # the column's type gave the levels their order

    def recoded(self, levels: "Sequence[Hashable] | Known", unseen: int) -> Codes:
        """Places among other levels, which may be of another type or spelling.

        Case counts, except among the levels that a model has `Known`.
        """
        known = levels if isinstance(levels, Known) else Known(levels, any_case=False)
        if known.levels == self.levels:
            return self.codes
        found = map(known.place, self.levels)
        return np.array([*(unseen if k is None else k for k in found), -1], np.intc)[self.codes]

    def joined(self, other: "Labels") -> "Labels":
        """With the levels of another block of the column. A declared first level stays first."""
        levels = in_order(dict.fromkeys(self.levels + other.levels))
        first = self.levels[:1] if self.declared and self.levels[:1] == other.levels[:1] else ()
        return self._replace(levels=tuple(dict.fromkeys(first + levels)), declared=bool(first))

    def collated(self) -> "Labels":
        """In the order that R gives them, where case only breaks ties: "a", "A", "b"."""
        if self.declared or not _have_text(self.levels):
            return self
        ranked = {_collation(level): level for level in self.levels}
        levels = tuple(map(ranked.__getitem__, in_order(ranked)))
        return self._replace(codes=self.recoded(levels, -1), levels=levels)

    def merged(self) -> "Labels":
        """With one level for all the spellings of each."""
        if not _have_text(self.levels) or tuple(map(tidy, self.levels)) == self.levels:
            return self
        spelt = _in_one_spelling(self.levels)
        distinct = {tidy(level): level for level in spelt}
        levels = tuple(map(distinct.get, distinct if self.declared else in_order(distinct)))
        codes = self._replace(levels=tuple(spelt)).recoded(levels, -1)
        return self._replace(codes=codes, levels=levels)


class Known:
    """Levels, with the tables that find a label among them. Each is made once, when it is needed.

    With `any_case`, a text that is no level, but is exactly one of them but for case, is that one.
    """

    def __init__(self, levels: Sequence[Hashable], any_case: bool = True) -> None:
        self.levels, self._any_case = levels, any_case

    def place(self, label: Hashable) -> int | None:
        if (exact := self._exact.get(label)) is not None:
            return exact
        if isinstance(label, tuple):  # of crossed columns, each of which has its own levels
            parts = zip(self._parts, label, strict=False)
            found = tuple(
                None if (k := own.place(x)) is None else own.levels[k] for own, x in parts
            )
            return self._exact.get(found) if len(found) == len(label) else None
        alike = self._by_meaning.get(_meaning(label), ())
        same = [k for k in alike if not _are_apart(label, self.levels[k])]
        if not same and self._any_case and isinstance(label, str):
            same = [k for k in alike if caseless(self.levels[k]) == caseless(label)]
        return same[0] if len(same) == 1 else None

    @lazy
    def _exact(self) -> dict[Hashable, int]:
        return {level: k for k, level in enumerate(self.levels)}

    @lazy
    def _by_meaning(self) -> dict[Hashable, list[int]]:
        places: dict[Hashable, list[int]] = {}
        for k, level in enumerate(self.levels):
            places.setdefault(_meaning(level), []).append(k)
        return places

    @lazy
    def _parts(self) -> list["Known"]:
        return [Known(tuple(dict.fromkeys(part)), self._any_case) for part in _parts(self.levels)]


def tidy(label: Any) -> Any:
    """What all the spellings of a level have in common."""
    if isinstance(label, str):
        return unicodedata.normalize("NFKC", label).strip()
    return tuple(map(tidy, label)) if isinstance(label, tuple) else label


def caseless(label: Any) -> Any:
    return tidy(label).casefold() if isinstance(label, str) else label


def _collation(label: Any) -> Any:
    if isinstance(label, str):
        return f"{caseless(label)}\0{label.swapcase()}\0{label}"
    return tuple(map(_collation, label)) if isinstance(label, tuple) else label


def _have_text(levels: Sequence[Hashable]) -> bool:
    """Or may have, as crossed levels do."""
    return any(issubclass(kind, str | tuple) for kind in set(map(type, levels)))


def _parts(levels: Sequence[Any]) -> list[tuple[Hashable, ...]]:
    """Each column's share of crossed levels, or nothing if they are not crossed."""
    lengths = {len(level) if isinstance(level, tuple) else 0 for level in levels}
    return list(zip(*levels, strict=True)) if len(lengths) == 1 and 0 not in lengths else []


def _in_one_spelling(levels: Sequence[Hashable]) -> list[Hashable]:
    """It is one of the caller's own, and the tidy one if that occurs, whatever the rows' order."""
    if parts := _parts(levels):
        return list(zip(*map(_in_one_spelling, parts), strict=True))
    ranked = sorted(levels, key=lambda level: (tidy(level) == level, str(level)))
    chosen = {tidy(level): level for level in ranked}
    return [chosen[tidy(level)] for level in levels]


def _are_apart(one: Hashable, other: Hashable) -> bool:
    """Texts are, as "07" and "7" are two postcodes. So are floats, but for float32's rounding."""
    if isinstance(one, float) and isinstance(other, float):
        with np.errstate(over="ignore"):
            return one != float(np.float32(other)) and other != float(np.float32(one))
    return isinstance(one, str) and isinstance(other, str) and tidy(one) != tidy(other)


def _meaning(level: Any) -> Hashable:
    """The same for 7, 7.0 and "7", for a text in any case, and for an instant in any form."""
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    if isinstance(level, str) and isinstance(level := _spelt(tidy(level)), str):
        return level.casefold()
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
    if text[:1].isalpha():  # as most labels are, which then cost no attempt at a number
        return text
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
            spellings.setdefault("".join(caseless(level).split()), []).append(level)
    return next((twins for twins in spellings.values() if len(twins) > 1), [])


def in_order(levels: Iterable[Any]) -> tuple[Hashable, ...]:
    """Sorted, by type first if they cannot all be compared."""
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def as_labels(value: Any, name: str, later: bool = False) -> Labels:
    """`later`, after a fit, the order of the levels and those that no row has are of no use."""
    (value,) = computed(value)
    series = frames.wrapped(value)
    if later and hasattr(series, "dtype") and len(series) <= _FEW_ROWS and frames.is_coded(series):
        value, series = np.fromiter(series.to_list(), object), None
    declared = None if series is None else frames.declared_levels(series)
    coded = declared or (None if series is None else frames.coded_text(series))
    codes, found = coded or _coded(unwrap(value, name), name)
    labels = [item if type(item) in (str, int) else _label(item) for item in found]
    distinct = dict.fromkeys(label for label in labels if label is not None)
    levels = tuple(distinct) if declared else in_order(distinct)
    if levels != tuple(labels):
        place = {level: k for k, level in enumerate(levels)}
        codes = np.array([*(place.get(label, -1) for label in labels), -1], np.intc).take(codes)
    zoned = None
    if series is not None and frames.has_zone(series):  # whose times have been put in UTC
        zoned, times = frames.zoned_series(series), list[Any](levels)
        levels = tuple(time.replace(tzinfo=dt.UTC) for time in times)
    elif levels and (isinstance(levels[0], dt.date) or ISO_DATE.match(str(levels[0]))):
        zoned = common_zoned(map(zoned_item, levels), name)
    return Labels(codes.astype(np.intc, copy=False), levels, zoned, bool(declared))


def combined(parts: list[Labels]) -> Labels:
    """A level for each combination that occurs, as a tuple."""
    codes, levels = np.zeros(len(parts[0].codes), np.int64), list[tuple[Hashable, ...]]([()])
    present = np.all([part.codes >= 0 for part in parts], axis=0)
    for part in parts:
        count = max(len(part.levels), 1)
        found, codes[present] = _factorize(codes[present] * count + part.codes[present])
        levels = [(*levels[k // count], part.levels[k % count]) for k in found.tolist()]
    zoned = next((part.zoned for part in parts if part.zoned is not None), None)
    declared = any(part.declared for part in parts)
    return Labels(np.where(present, codes, -1).astype(np.intc), tuple(levels), zoned, declared)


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
