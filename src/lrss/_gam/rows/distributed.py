"""A Dask table as a source of rows: each pass is a graph, and only sums leave the workers."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._blas import serial_blas
from ..._data.blocks import aligned_blocks, fold_blocks
from ..._data.deferred import collected, is_lazy
from ..._data.frames import column_names
from .reading import Given, Reader, Rules
from .source import TASK, Batch, InMemory, Source, warp

T = TypeVar("T")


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


class OnDask(Source):
    """`rows` makes a block's batch. Nothing is kept between passes."""

    def __init__(self, reader: Reader, rows: Callable[[Given], Batch], n_threads: int) -> None:
        self._reader, self._rows, self._n_threads = reader, rows, n_threads

    def fold(self, task: Callable[[Batch], T], merge: Callable[[T, T], T], step: int = TASK) -> T:
        return self._reader.fold(
            partial(_fold, self._rows, task, merge, step, self._n_threads), merge
        )

    def mapped(self, change: Callable[[Batch], tuple[Any, Any, Any]]) -> Source:
        return self._then(partial(_changed, change))

    def warped(self, warps: dict[int, Callable[[Any], Any]]) -> Source:
        return self._then(partial(warp, warps))

    def _then(self, step: Callable[[Batch], Batch]) -> Source:
        return OnDask(self._reader, partial(_composed, self._rows, step), self._n_threads)


def _fold(
    rows: Callable[[Given], Batch], task: Any, merge: Any, step: int, n_threads: int, given: Given
) -> Any:
    return InMemory(rows(given), None, n_threads).fold(task, merge, step)


def _composed(
    rows: Callable[[Given], Batch], step: Callable[[Batch], Batch], given: Given
) -> Batch:
    return step(rows(given))


def _changed(change: Callable[[Batch], tuple[Any, Any, Any]], batch: Batch) -> Batch:
    y, w, offset = change(batch)
    return batch._replace(y=y, w=w, offset=offset)
