"""A Dask table as a source of rows: each pass is a graph, and only sums leave the workers."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._blas import serial_blas
from ..._data.blocks import aligned_blocks, fold_blocks
from ..._data.copies import MOST_GATHERED, TOO_MANY_COPIES, Copies, Keyed, Take, keys_of
from ..._data.deferred import collected, is_lazy
from ..._data.frames import column_names
from .reading import Given, Reader, Rules
from .source import TASK, Batch, InMemory, Source, warp

T = TypeVar("T")

_SAMPLED = 4096  # rows that the first pass brings back


class DaskReader(Reader):
    """Only the columns that are `used` are read, if those are known."""

    def __init__(
        self, used: set[Hashable] | None, formula: Any, X: Any, y: Any, w: Any, offset: Any
    ) -> None:
        self._formula = formula
        if isinstance(X, dict):
            *given, y, w, offset = collected((*X.values(), y, w, offset))
            X = dict(zip(X, given, strict=True))
        else:
            X, y, w, offset = collected((X, y, w, offset))
        names = tuple(X) if isinstance(X, dict) else column_names(X)
        kept = [
            name
            for name in names or ()
            if used is None or name in used or not used <= set(names or ())
        ]
        self._names = kept if isinstance(X, dict) else None
        if self._names is not None:
            columns = {f"X's column {name!r}": X[name] for name in kept}
        else:
            columns = {"X": X[kept] if names and kept and hasattr(X, "iloc") else X}
        arguments = {"y": y, "sample_weight": w, "offset": offset} | columns
        self._blocks = aligned_blocks(arguments)
        stand_ins = [_stand_in(value) for value in arguments.values()]
        super().__init__(_given(self._names, formula, stand_ins[0], None, None, *stand_ins[3:]))
        self.head.table.fold = lambda task, merge: self.fold(partial(_on_table, task), merge)  # type: ignore[method-assign]

    def fold(self, task: Callable[[Given], T], merge: Callable[[T, T], T]) -> T:
        return fold_blocks(
            partial(_on_block, self._names, self._formula, task), merge, self._blocks
        )

    def source(self, rules: Rules, n_threads: int | None) -> Source:
        return OnDask(self, partial(_clean, rules), n_threads or 1)


def _stand_in(value: Any) -> Any:
    """Two rows of the same names and types, made without reading any."""
    if hasattr(value, "map_partitions"):
        from dask.dataframe.utils import make_meta, meta_nonempty

        return meta_nonempty(make_meta(value))
    if is_lazy(value):
        return np.zeros((2, *value.shape[1:]), value.dtype)
    return getattr(value, "iloc", value)[:2] if np.shape(value) else None


def _given(
    names: list[Hashable] | None, formula: Any, y: Any, w: Any, offset: Any, *columns: Any
) -> Given:
    return Given.of(
        columns[0] if names is None else dict(zip(names, columns, strict=True)),
        y,
        w,
        offset,
        None,
        formula,
    )


def _on_block(
    names: list[Hashable] | None, formula: Any, task: Callable[[Given], T], *block: Any
) -> T:
    with serial_blas:
        return task(_given(names, formula, *block))


def _on_table(task: Callable[[Any], T], given: Given) -> T:
    return task(given.table)


def _clean(rules: Rules, given: Given) -> Batch:
    batch, kept = given.clean(rules)
    return batch if kept is None else batch.take(kept)


class _Glimpse(NamedTuple):
    """What the first pass learns beside its own task: the count of numbers, a sample that shows
    copies, and one that is as if at random."""

    size: int
    keyed: Keyed
    rows: Batch

    @classmethod
    def of(cls, batch: Batch) -> "_Glimpse":
        columns, y = batch.compared()
        return cls(y.size * (len(columns) + 2), Keyed.of(columns, y), _by_least_keys(batch))

    def merged(self, other: "_Glimpse") -> "_Glimpse":
        rows = _by_least_keys(self.rows.joined(other.rows))
        return _Glimpse(self.size + other.size, self.keyed.merged(other.keyed), rows)


def _by_least_keys(batch: Batch) -> Batch:
    """The masks are left out of the keys, as only some blocks have them."""
    columns = [x for key, x in batch.numbers.items() if key >= 0] + [*batch.codes.values(), batch.y]
    keys = keys_of(columns, batch.rows)
    return batch.take(
        np.argpartition(keys, _SAMPLED)[:_SAMPLED] if len(keys) > _SAMPLED else keys.argsort()
    )


def _glimpsing(task: Callable[[Batch], T], batch: Batch) -> tuple[T, _Glimpse]:
    return task(batch), _Glimpse.of(batch)


def _both_merged(merge: Callable[[T, T], T], ours: Any, theirs: Any) -> tuple[T, _Glimpse]:
    return merge(ours[0], theirs[0]), ours[1].merged(theirs[1])


class OnDask(Source):
    """`rows` makes a block's batch. Only a glimpse of them is kept between passes."""

    def __init__(
        self,
        reader: Reader,
        rows: Callable[[Given], Batch],
        n_threads: int,
        glimpse: _Glimpse | None = None,
    ) -> None:
        self._reader, self._rows, self._n_threads, self._glimpse = reader, rows, n_threads, glimpse

    def fold(self, task: Callable[[Batch], T], merge: Callable[[T, T], T], step: int = TASK) -> T:
        if self._glimpse is not None:
            return self._fold(task, merge, step)
        found, self._glimpse = self._fold(
            partial(_glimpsing, task), partial(_both_merged, merge), step
        )
        return found

    def _fold(self, task: Any, merge: Any, step: int) -> Any:
        task = partial(_fold, self._rows, task, merge, step, self._n_threads)
        return self._reader.fold(task, merge)

    def thinned(self, size: int) -> InMemory | None:
        if self._glimpse is None or size > _SAMPLED:
            return None
        return InMemory(self._glimpse.rows, None, self._n_threads).thinned(size)

    @property
    def may_hold_copies(self) -> bool:
        return self._glimpse is None or self._glimpse.keyed.hide_the_noise()

    def without_copies(self, find: Callable[[Take, int], Copies | None]) -> Source:
        """Copies may lie in any blocks, so they are merged in memory."""
        if self._glimpse and self._glimpse.size > MOST_GATHERED:
            raise ValueError(TOO_MANY_COPIES)
        whole = InMemory(self.fold(Batch.packed, Batch.joined), None, self._n_threads)
        return self if (fewer := whole.without_copies(find)) is whole else fewer

    def mapped(self, change: Callable[[Batch], tuple[Any, Any, Any]]) -> Source:
        return self._then(partial(_changed, change))

    def warped(self, warps: dict[int, Callable[[Any], Any]]) -> Source:
        return self._then(partial(warp, warps))

    def _then(self, step: Callable[[Batch], Batch]) -> Source:
        seen = self._glimpse and self._glimpse._replace(rows=step(self._glimpse.rows.packed()))
        return OnDask(self._reader, partial(_composed, self._rows, step), self._n_threads, seen)


def _fold(
    rows: Callable[[Given], Batch], task: Any, merge: Any, step: int, n_threads: int, given: Given
) -> Any:
    return InMemory(rows(given), None, n_threads).fold(task, merge, step)


def _composed(
    rows: Callable[[Given], Batch], step: Callable[[Batch], Batch], given: Given
) -> Batch:
    return step(rows(given))


def _changed(change: Callable[[Batch], tuple[Any, Any, Any]], batch: Batch) -> Batch:
    y, w, offset = change(batch.packed())
    return batch._replace(y=y, w=w, offset=offset)
