"""Whole rows that repeat where chance would not repeat them, as after resampling or a join.

Chance is judged from the rows themselves. Where two rows share their x by chance, they have
neighbouring values of y about as often as the same one. Copies have only the same one.

Where nearly all rows that share x are copies, the noise looks like none, and a fit would pass
through every y. Elsewhere rows are copies only if the table's other columns agree too. A few copies
can escape both rules, so a fit that still interpolates is tried again without any.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Indices

_SHARE = 0.04  # of the rows; fewer copies hardly move a fit
_EVIDENT = 8.0  # neighbours that chance should have given, from which their absence counts
_HEAP = 0.1  # the share of the rows at one y, from which it repeats by chance
# The neighbours found, over those expected. A y of few values may be all but a function of x.
_FOUND, _FOUND_IF_FEW = 0.35, 0.02
_RESAMPLED = 4.0  # rows equal to a mean row, up to which that is no likely reason
_FEWEST_JOINED = 20  # distinct rows; chance does not give so many counts a common divisor
_WHOLE = 2**14  # rows, up to which any ties in y lead to a look at them all
_SCREENED = 2048  # rows that are looked at first, or so many times the root of their count:
_SCREENED_ROOTS = 16  # the sample then has 256 pairs of copies, times the share that have one
_INTERPOLATING = 0.9  # df for each distinct row
_MANY_VALUES = 8  # of y. With fewer it may truly be a function of x, which a fit should keep.
_MOST_TIMES = 8
_KEYED = 4096  # rows in a sample by their keys
MOST_GATHERED = 2**28  # numbers that are brought from Dask's workers to merge their copies: 2 GiB
COMPARED = 32  # of several y, by which rows are told from copies
TOO_MANY_COPIES = (
    "Whole rows repeat as copies, which would make the fit far too rough, and they are too many to "
    "merge in memory; drop them first, as with drop_duplicates()."
)
_ODD = np.uint64(0x9E37_79B9_7F4A_7C15)


class Copies(NamedTuple):
    firsts: Indices  # of each distinct row, in their order
    places: Indices  # of each row among those

    def weights(self, w: Any) -> Any:
        """Of those rows. Their mean stays about the same, and so does the noise at unit weight."""
        return np.bincount(self.places, w) * (len(self.firsts) / len(self.places))


Take = Callable[[Any], tuple[list[Any], Any]]


def find_copies(take: Take, rows: int, others: Callable[[], list[Any]] = list) -> Copies | None:
    """For the rows that count among some positions, `take` gives y, and before it the numbers or
    codes of their columns. `others` gives the table's other columns, for all those rows."""
    some = _sample(rows)
    columns, y = take(slice(None) if some is None else some)
    share, ordered = 1.0 if some is None else len(some) / rows, np.sort(y)
    if np.count_nonzero(ordered[1:] == ordered[:-1]) <= _SHARE * share * len(y) / 2:
        return None
    if some is not None:
        if rows > _WHOLE and not _Ties(columns, y).are_copies(share / 2, 0.0):
            return None
        columns, y = take(slice(None))
    ties = _Ties(columns, y)
    if not ties.hide_the_noise() and ties.found() and (more := others()):
        ties = _Ties(columns + more, y)
    return ties.found()


def may_interpolate(rows: Any, df: Any) -> Any:
    """Copies that are many times the distinct rows are plain without any fit."""
    return (df > _INTERPOLATING * _MANY_VALUES) & (_MOST_TIMES * df > rows)


def interpolated_copies(take: Take, rows: int, df: float) -> Copies | None:
    """Every copy, if a fit of so many df has passed through nearly all the distinct rows."""
    if not may_interpolate(rows, df):
        return None
    columns, y = take(slice(None))
    if not _MANY_VALUES <= len(np.unique(y)) < min(df / _INTERPOLATING, len(y)):
        return None
    found = _in_order(np.unique(keys_of([*columns, y], len(y)), return_inverse=True)[1])
    return found if len(found.firsts) < min(df / _INTERPOLATING, len(y)) else None


class Keyed(NamedTuple):
    """The rows with the least keys of x. Such samples of blocks merge, and since rows that share x
    are in or out together, they show copies as all the rows would."""

    keys: Any
    y: Any

    @classmethod
    def of(cls, columns: list[Any], y: Any) -> "Keyed":
        return cls(keys_of(columns, len(y)), y).merged(cls(np.zeros(0, np.uint64), y[:0]))

    def merged(self, other: "Keyed") -> "Keyed":
        keys, y = map(np.concatenate, zip(self, other, strict=True))
        least = np.argpartition(keys, _KEYED)[:_KEYED] if len(y) > _KEYED else slice(None)
        return Keyed(keys[least], y[least])

    def hide_the_noise(self) -> bool:
        return len(self.y) > 1 and _Ties([self.keys >> np.uint64(11)], self.y).hide_the_noise()


def one_number(columns: Any) -> Any:
    """For each row of a matrix, which is the same for equal rows. Several y stand in for one so."""
    if columns.shape[1] == 1:
        return columns[:, 0]
    return np.nansum(columns * np.random.default_rng(0).random(columns.shape[1]), axis=1)


@lru_cache(maxsize=8)
def _sample(rows: int) -> Indices | None:
    """At random, as copies may lie at any distance from each other."""
    size = max(_SCREENED, int(_SCREENED_ROOTS * rows**0.5))
    return np.unique(np.random.default_rng(0).integers(rows, size=size)) if rows > size else None


def keys_of(columns: list[Any], rows: int) -> Any:
    """A hash of each row. Different rows all but never get the same one."""
    keys = np.zeros(rows, np.uint64)
    for column in columns:
        keys = (keys ^ (np.asarray(column, np.float64) + 0.0).view(np.uint64)) * _ODD
        keys ^= keys >> np.uint64(32)
        keys *= _ODD
    return keys


class _Ties:
    def __init__(self, columns: list[Any], y: Any) -> None:
        keys = keys_of(columns, len(y))
        values, ranks = np.unique(y, return_inverse=True)
        # The low bits hold y's rank, so that one sort brings its neighbours together.
        self._bits = np.uint64(len(values).bit_length())
        both: Any = (keys >> self._bits << self._bits) | ranks.astype(np.uint64)
        self._distinct, self._places, counts = np.unique(both, False, True, True)
        self._columns = columns
        self._counts, self._repeats = counts, counts > 1
        self._ranks = (self._distinct & ((np.uint64(1) << self._bits) - np.uint64(1))).astype(int)
        self._shares = np.bincount(self._ranks) / len(self._ranks)

    def hide_the_noise(self) -> bool:
        return self.are_copies(1.0, _EVIDENT) and self.are_rarely_tied()

    def found(self) -> Copies | None:
        if self.hide_the_noise():
            return self.merged()
        return self.divided() or (self.merged() if self.are_copies(1.0, _EVIDENT) else None)

    def are_copies(self, sampled: float, evident: float) -> bool:
        heaped = self._shares > _HEAP
        few = self._shares[heaped].sum() > 1 - _HEAP
        judged = np.ones_like(heaped) if few else ~heaped
        shares, counted = self._shares * judged, judged[self._ranks]
        repeats = np.count_nonzero(self._repeats & counted)
        found = np.count_nonzero((np.diff(self._distinct) == 1) & counted[1:] & counted[:-1])
        expected = repeats * 2 * (shares[1:] @ shares[:-1]) / (shares @ shares)
        surplus = (self._counts - 1) @ counted
        size = self._counts**2 @ counted / max(self._counts @ counted, 1)
        allowed = (_FOUND_IF_FEW if few and size > _RESAMPLED else _FOUND) * expected
        many = surplus > _SHARE * sampled * (self._counts @ counted)
        if not (many and expected > evident and found <= allowed):
            return False
        share = self._undecided() if few else 1.0
        return bool(expected * share > evident and found <= allowed * share)

    def _undecided(self) -> float:
        """How often y differs between neighbours in the most telling column, over between any.

        It is zero if y plainly differs less often at one value than between neighbouring values. y
        is then a jagged function of that column, and equal rows are to be expected.
        """
        differs = 1.0
        firsts = _firsts(self._places)
        for x in (column[firsts] for column in self._columns):
            order = np.argsort(x, kind="stable")
            apart, changes = np.diff(x[order]) != 0, np.diff(self._ranks[order]) != 0
            if np.count_nonzero(apart) >= _FEWEST_JOINED:
                differs = min(differs, rate := float(changes[apart].mean()))
                expected = rate * np.count_nonzero(~apart)
                if expected > 2 * _EVIDENT and changes[~apart].sum() < _FOUND * expected:
                    return 0.0
        return float(min(differs / max(1 - float(self._shares @ self._shares), 1e-9), 1))

    def are_rarely_tied(self) -> bool:
        """Whether few different rows share their x."""
        by_chance = np.count_nonzero(np.diff(self._distinct >> self._bits) == 0)
        return bool(by_chance <= _HEAP * np.count_nonzero(self._repeats))

    def divided(self) -> Copies | None:
        """If a join has made so many of every row. What is then left may repeat by chance."""
        times = np.gcd.reduce(self._counts)
        if times < 2 or len(self._counts) < _FEWEST_JOINED:
            return None
        return _in_order(np.argsort(np.argsort(self._places, kind="stable")) // times)

    def merged(self) -> Copies:
        """Rows at a heap of y stay apart if their x often repeats by chance."""
        places = self._places.copy()
        if not self.are_rarely_tied():
            apart = (self._shares > _HEAP)[self._ranks][places]
            places[apart] = len(self._distinct) + np.arange(np.count_nonzero(apart))
        return _in_order(places)


def _firsts(keys: Indices) -> Indices:
    """The first row with each key, or the count of rows if none has it."""
    firsts = np.full(keys.max() + 1, len(keys))
    np.minimum.at(firsts, keys, np.arange(len(keys)))
    return firsts


def _in_order(keys: Indices) -> Copies:
    firsts = _firsts(keys)[keys]
    is_first = firsts == np.arange(len(keys))
    return Copies(np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts])


def copies_remark(count: int) -> str:
    return f"{count:,} more were copies in the model's columns, which count only as weights"
