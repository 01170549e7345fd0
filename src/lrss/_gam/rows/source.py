"""Where a GAM's rows come from. A fit sees them only through `fold`, so they may be Dask's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._data.copies import Copies, Take
from ..._data.neighbours import spread_positions
from ..._data.rows import contiguous
from ..._data.ties import Values
from ..._threads import fold_tasks

T = TypeVar("T")

TASK = 2**17  # rows. Fixed, so that results do not depend on the threads.
_SPLIT = 4  # a task of a quarter of its most rows still repays a second thread
_FIRST_MASK = -2
_MOST_TALLIED = 2**19  # rows, up to which a few more bytes for each are no burden
PART = 2**15  # rows converted at a time, which stay in the cache


def mask_of(key: int) -> int:
    """Among a batch's numbers: 1 where this variable has a value, and 0 where a filler stands."""
    return _FIRST_MASK - key


class Batch(NamedTuple):
    """Rows, as views of any type and layout. Each variable is numbers, or the codes of levels.

    A variable whose gaps are kept has a mask too, if it has any here.
    """

    numbers: dict[int, Any]
    codes: dict[int, NDArray[np.intc]]
    y: Any
    w: Any = None
    offset: Any = None

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> Any:
        """`w`, or a scalar 1 if there is none."""
        return 1.0 if self.w is None else self.w

    @property
    def has_gaps(self) -> bool:
        return min(self.numbers, default=0) <= _FIRST_MASK

    def present(self, variables: Iterable[int]) -> Any:
        """The mask of the rows that have all of these, or None if every row has."""
        masks = [self.numbers[mask_of(k)] for k in variables if mask_of(k) in self.numbers]
        return reduce(np.multiply, masks) if masks else None

    def points(self, variables: tuple[int, ...]) -> Any:
        columns = [self.numbers[key] for key in variables]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    def among(self, key: int, values: Values) -> NDArray[np.intc]:
        """The places of a variable's numbers among its distinct values, which may be known."""
        return self.codes[key] if key in self.codes else self.places_among(key, values)

    def places_among(self, key: int, values: Values) -> NDArray[np.intc]:
        codes, mask = values.codes(self.numbers[key]), self.present([key])
        return codes if mask is None else np.where(mask > 0, codes, np.intc(len(values.points)))

    def compared(self) -> tuple[list[Any], Any]:
        """All that must agree in two copies, beside their y."""
        offsets = [self.offset] * (self.offset is not None)
        return [*self.numbers.values(), *self.codes.values(), *offsets], self.y

    def joined(self, other: "Batch") -> "Batch":
        """A mask that only one of them has is all ones in the other."""
        both = self, other
        return Batch(
            {
                key: np.concatenate([each.numbers.get(key, np.ones(each.rows)) for each in both])
                for key in self.numbers | other.numbers
            },
            {key: np.concatenate([codes, other.codes[key]]) for key, codes in self.codes.items()},
            *(
                None if a is None else np.concatenate([a, b])
                for a, b in zip(self[2:], other[2:], strict=True)
            ),
        )

    def take(self, which: Any) -> "Batch":
        return Batch(
            {key: values[which] for key, values in self.numbers.items()},
            {key: codes[which] for key, codes in self.codes.items()},
            *(None if values is None else values[which] for values in self[2:]),
        )

    def packed(self) -> "Batch":
        """In float64, as the core needs. Only the variables' numbers may have a stride."""
        return Batch(
            {key: as_floats(values) for key, values in self.numbers.items()},
            {key: np.ascontiguousarray(codes) for key, codes in self.codes.items()},
            *self.floated()[2:],
        )

    def floated(self) -> "Batch":
        """With y, the weights and the offset in float64."""
        floats = [None if values is None else contiguous(values) for values in self[2:]]
        return Batch(self.numbers, self.codes, *floats)

    def parts(self, height: int = PART) -> Iterator["Batch"]:
        if 0 < self.rows <= height:
            yield self.packed()
            return
        for start in range(0, self.rows, height):
            yield self.take(slice(start, start + height)).packed()


Maker = Callable[[Batch, int], Iterable[Any]]


def as_floats(values: Any) -> Any:
    usable = values.dtype == np.float64 and values.flags.aligned and values.strides[0] % 8 == 0
    return values if usable else contiguous(values)


class Source(ABC):
    """Clean rows: finite, and of positive weight."""

    @abstractmethod
    def fold(self, task: Callable[[Batch], T], merge: Callable[[T, T], T], step: int = TASK) -> T:
        """Run the task on `floated` batches, perhaps empty, and merge the results in order."""

    @abstractmethod
    def mapped(self, change: Callable[[Batch], tuple[Any, Any, Any]]) -> "Source":
        """The same rows, with the (y, weights, offset) that `change` gives for each batch."""

    @abstractmethod
    def warped(self, warps: dict[int, Callable[[Any], Any]]) -> "Source":
        """The same rows, with functions of some variables in their place."""

    def thinned(self, size: int) -> "InMemory | None":
        """About so many of the rows, if that saves reading the others."""
        return None

    @abstractmethod
    def without_copies(self, find: Callable[[Take, int], Copies | None]) -> "Source":
        """With a weight in the place of the copies that `find` gives, for its count of rows."""

    @property
    def may_hold_copies(self) -> bool:
        """False if a cheaper look than `without_copies` has shown none that matter."""
        return True

    def tallied(self, distinct: dict[int, Values]) -> "Source":
        """The same rows. It may note each one's place among these values of some variables."""
        return self

    def prepared(self, make: Maker, step: int, most: int) -> Callable[..., Any]:
        """A `fold` whose tasks get the parts that make(batch, rows in a part) yields. For up to
        `most` rows, it may make them once for all the passes to come."""
        return lambda task, merge: self.fold(partial(_on_parts, make, task), merge, step)


def _on_parts(make: Maker, task: Callable[[Iterable[Any]], T], batch: Batch) -> T:
    return task(make(batch, PART))


def warp(warps: dict[int, Callable[[Any], Any]], batch: Batch) -> Batch:
    changed = {key: function(batch.numbers[key]) for key, function in warps.items()}
    return batch._replace(numbers=batch.numbers | changed)


class InMemory(Source):
    """`kept` marks the rows that count, if some do not."""

    def __init__(self, batch: Batch, kept: NDArray[np.bool_] | None, n_threads: int | None) -> None:
        self._batch, self._kept, self.n_threads = batch, kept, n_threads
        if batch.rows <= _MOST_TALLIED:  # so that they are converted only once
            self._batch, self._kept = self.whole().packed(), None

    def whole(self) -> Batch:
        return self._batch if self._kept is None else self._batch.take(self._kept)

    def fold(self, task: Callable[[Batch], T], merge: Callable[[T, T], T], step: int = TASK) -> T:
        shares = self._shares(step)
        if not shares[1:]:
            return task(self.whole().floated())
        return fold_tasks(
            lambda i: task(self._take(shares[i]).floated()), len(shares), self.n_threads, merge
        )

    def _shares(self, step: int) -> list[slice]:
        rows = self._batch.rows
        count = 1 if rows <= step // _SPLIT else 2 * -(-rows // (2 * step))  # even, for the threads
        size = -(-rows // count)
        return [slice(i * size, (i + 1) * size) for i in range(count)]

    def prepared(self, make: Maker, step: int, most: int) -> Callable[..., Any]:
        if self._batch.rows > min(most, _MOST_TALLIED):
            return super().prepared(make, step, most)
        kept = [list(make(self._take(share), _MOST_TALLIED)) for share in self._shares(step)]
        count = len(kept)
        return lambda task, merge: fold_tasks(lambda i: task(kept[i]), count, self.n_threads, merge)

    def mapped(self, change: Callable[[Batch], tuple[Any, Any, Any]]) -> "Source":
        """Computed once, at 8 bytes a row for each."""
        parts = zip(*self.fold(lambda batch: [change(batch)], list.__add__), strict=True)
        y, w, offset = (None if part[0] is None else np.concatenate(part) for part in parts)
        return InMemory(self.whole()._replace(y=y, w=w, offset=offset), None, self.n_threads)

    def warped(self, warps: dict[int, Callable[[Any], Any]]) -> "Source":
        return InMemory(warp(warps, self.whole()), None, self.n_threads)

    def thinned(self, size: int) -> "InMemory":
        some = self._take(np.sort(spread_positions(self._batch.rows, size)))
        return InMemory(some.packed(), None, self.n_threads)

    def without_copies(self, find: Callable[[Take, int], Copies | None]) -> "Source":
        if (copies := find(lambda which: self._take(which).compared(), self._batch.rows)) is None:
            return self
        batch = self.whole()
        fewer = batch.take(copies.firsts)._replace(w=copies.weights(batch.w))
        return InMemory(fewer, None, self.n_threads)

    def tallied(self, distinct: dict[int, Values]) -> "Source":
        if self._batch.rows > _MOST_TALLIED:
            return self
        batch = self._batch
        codes = {key: batch.places_among(key, values) for key, values in distinct.items()}
        return InMemory(batch._replace(codes=batch.codes | codes), None, self.n_threads)

    def _take(self, which: Any) -> Batch:
        batch = self._batch.take(which)
        return batch if self._kept is None else batch.take(self._kept[which])
