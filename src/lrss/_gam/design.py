"""The blocks side by side, and the sums over rows that a fit needs of them.

A *local* vector has an entry for each column of B: the blocks in runs, the dense blocks, some
padding, and last the levels of the one factor that is eliminated.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._bases.basis import multiply
from .._types import Floats
from .blocks import Block, as_sparse
from .source import PART, TASK, Batch, Source

RowFamily = tuple[int, bool, float, float]  # as the struct Family in _core/likelihood.pxd
GAUSSIAN: RowFamily = (0, False, 0.0, 0.0)

_TILE = 64
_DENSE_ENTRIES = 2**19  # of a dense block's rows in hand at a time
_DENSE_WORK = 2**32  # multiplications in a task with dense blocks: a fraction of a second


class Sums(NamedTuple):
    """At some linear predictor: B'WB, with the eliminated levels in the rows after its square
    top, and their `diagonal` apart; B' times the scores; the deviance; and B'1."""

    table: Floats
    diagonal: Floats
    score: Floats
    deviance: float
    ones: Floats

    def plus(self, other: "Sums") -> "Sums":
        """Adds in place."""
        for ours, theirs in zip(self, other, strict=True):
            if isinstance(ours, np.ndarray):
                ours += theirs
        return self._replace(deviance=self.deviance + other.deviance)

    def times(self, share: float) -> "Sums":
        return Sums(*(share * part for part in self))  # type: ignore[arg-type]

    def product(self, beta: Floats) -> Floats:
        """B'WB beta"""
        width = self.table.shape[1]
        out = self.table @ beta[:width]
        out[:width] += beta[width:] @ self.table[width:]
        out[width:] += self.diagonal * beta[width:]
        return out

    def completed(self) -> "Sums":
        """In place, from the half that the core adds up."""
        top = self.table[: self.table.shape[1]]
        for first in range(0, len(top), _TILE):  # by strips, which stay in the cache
            strip = slice(first, first + _TILE)
            top[strip, first:] += top[first:, strip].T.copy()
            top[first:, strip] = top[strip, first:].T.copy()
        return self


class Design:
    """`eliminated` is the index of a block of levels alone, or None."""

    def __init__(self, blocks: list[Block], eliminated: int | None = None) -> None:
        self.blocks, self.eliminated = blocks, eliminated
        others = [k for k in range(len(blocks)) if k != eliminated]
        self.in_runs = [k for k in others if not blocks[k].is_dense]
        self.dense = [k for k in others if blocks[k].is_dense]
        self.spans, edge = [slice(0)] * len(blocks), 0
        for k in self.in_runs + self.dense:
            self.spans[k], edge = slice(edge, edge + blocks[k].size), edge + blocks[k].size
        self.columns, self.width = edge, edge + _core.runs.PADDING
        self.dense_span = slice(self.spans[self.dense[0]].start if self.dense else edge, edge)
        self.length = self.width + (0 if eliminated is None else blocks[eliminated].size)
        if eliminated is not None:
            self.spans[eliminated] = slice(self.width, self.length)
        size = edge - self.dense_span.start
        self.height = max(256, _DENSE_ENTRIES // size) if size else PART
        self.step = min(TASK, max(self.height, _DENSE_WORK // (3 * size**2))) if size else TASK

    def parts(self, batch: Batch, order: int = 0) -> Iterator["Rows"]:
        for part in batch.parts(self.height):
            yield Rows(self, part, order)

    def each(self, batch: Batch, answer: Callable[["Rows"], Floats], order: int = 0) -> Floats:
        """An answer for every row."""
        found = [answer(rows) for rows in self.parts(batch, order)]
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0), *found])

    def empty_sums(self, gram: bool = True) -> Sums:
        table = np.zeros((self.length * gram, self.width))
        levels = np.zeros((self.length - self.width) * gram)
        return Sums(table, levels, np.zeros(self.length), 0.0, np.zeros(self.length))

    def summing_step(self) -> int:
        """Rows in a task that fills a table, enough to repay clearing and merging it."""
        return self.step if self.dense else max(self.step, self.length * self.width // 4)


class Rows:
    """Some rows of B."""

    def __init__(self, design: Design, batch: Batch, order: int = 0) -> None:
        self.design, self.batch, blocks = design, batch, design.blocks
        specs = [blocks[k].spec(batch, design.spans[k].start, order) for k in design.in_runs]
        factor = None if design.eliminated is None else blocks[design.eliminated].levels
        self._levels = None if factor is None else batch.codes[factor]
        self.runs = _core.runs.Runs(specs, self._levels, batch.rows, design.columns)
        matrices = [blocks[k].matrix(batch, order) for k in design.dense]
        self._dense = (
            np.hstack(matrices) if len(matrices) > 1 else matrices[0] if matrices else None
        )

    def times(self, beta: Floats) -> Floats:
        """B beta"""
        out = (
            np.zeros(self.batch.rows)
            if self._dense is None
            else self._dense @ beta[self.design.dense_span]
        )
        self.runs.multiply(beta, out)
        return out

    def add_transposed(self, v: Floats, out: Floats) -> None:
        """out += B'v"""
        self.runs.transposed(v, out)
        if self._dense is not None:
            out[self.design.dense_span] += v @ self._dense

    def quadratic(self, table: Floats, diagonal: Floats) -> Floats:
        """The diagonal of B V B', for V laid out as `Sums.table` and `Sums.diagonal`."""
        out, span = np.zeros(self.batch.rows), self.design.dense_span
        self.runs.quadratic(table, diagonal, out)
        if self._dense is not None:
            across = multiply(self._dense, table[span, span]) + 2 * (
                self._sparse() @ table[:, span]
            )
            out += np.einsum("ij,ij->i", across, self._dense)
        return out

    def add_gram(self, weights: Floats, lag: int, sums: Sums) -> None:
        """For weights on the rows or, if lag is 1, between each row and the next."""
        self.runs.add_gram(weights, lag, sums.table, sums.diagonal)
        self._add_dense_gram(weights, lag, sums.table)

    def accumulate(
        self,
        family: RowFamily,
        shift: float,
        beta: Floats | None,
        sums: Sums | None = None,
        ones: bool = False,
    ) -> tuple[float, Floats]:
        """The deviance. Adds to the sums, or without them gives the rows' curvatures and scores."""
        batch, dense, span = self.batch, self._dense, self.design.dense_span
        offset = batch.offset
        if dense is not None and beta is not None:
            offset = dense @ beta[span] + (0 if offset is None else offset)
        keeps = sums is None or dense is not None
        kept = np.empty((2, batch.rows * keeps))
        table = sums.table if sums and sums.table.size else None
        outputs: tuple[Floats | None, Floats | None, Floats | None] = (
            (sums.diagonal, sums.score, sums.ones if ones else None) if sums else (None, None, None)
        )
        deviance = self.runs.accumulate(
            family, batch.y, batch.w, offset, shift, beta, table, *outputs, kept if keeps else None
        )
        if sums and dense is not None:
            sums.score[span] += kept[1] @ dense
            sums.ones[span] += dense.sum(axis=0) * ones
            if table is not None:
                self._add_dense_gram(kept[0], 0, table)
        return deviance, kept

    def _add_dense_gram(self, weights: Floats, lag: int, table: Floats) -> None:
        if self._dense is None:
            return
        dense, span = self._dense, self.design.dense_span
        weighted = np.zeros_like(dense)  # W times the dense rows
        weighted[: len(weights)] = weights[:, None] * dense[lag:]
        if lag:
            weighted[1:] += weights[:, None] * dense[:-1]
        table[span, span] += multiply(dense.T, weighted) / 2
        table[:, span] += self._sparse().T @ weighted

    def _sparse(self) -> Any:
        """The runs and the eliminated levels."""
        from scipy.sparse import csr_array

        n, design = self.batch.rows, self.design
        matrix = as_sparse(self.runs, n, design.length)
        if self._levels is None:
            return matrix
        return matrix + csr_array(
            (np.ones(n), self._levels + design.width, np.arange(n + 1)), matrix.shape
        )


class Predictor(NamedTuple):
    """eta = shift + offset + B beta. The shift keeps the digits of a large mean out of the sums."""

    design: Design
    beta: Floats | None
    shift: float

    def of_rows(self, rows: Rows) -> Floats:
        eta = np.zeros(rows.batch.rows) if self.beta is None else rows.times(self.beta)
        return eta + (self.shift if rows.batch.offset is None else self.shift + rows.batch.offset)

    def link(self, batch: Batch) -> Floats:
        return self.design.each(batch, self.of_rows)


def sums_at(
    source: Source,
    at: Predictor,
    family: RowFamily,
    gram: bool = True,
    ones: bool = False,
    change: Callable[[Batch], Batch] | None = None,
) -> Sums:
    """One pass. `change` makes other rows of each part first."""
    task = partial(_sums_of, at, family, gram, ones, change)
    sums = source.fold(task, Sums.plus, at.design.summing_step() if gram else at.design.step)
    return sums.completed() if gram else sums


def _sums_of(
    at: Predictor,
    family: RowFamily,
    gram: bool,
    ones: bool,
    change: Callable[[Batch], Batch] | None,
    batch: Batch,
) -> Sums:
    sums, deviance, free = at.design.empty_sums(gram), 0.0, False
    for part in batch.parts(at.design.height):
        rows = Rows(at.design, change(part) if change else part)
        # Without weights, B'1 is the intercept's row of the table.
        free = ones and gram and family == GAUSSIAN and rows.batch.w is None
        deviance += rows.accumulate(family, at.shift, at.beta, sums, ones and not free)[0]
    if free:
        sums.ones[:] = sums.table[:, 0]
        sums.ones[: at.design.width] += sums.table[0]
    return sums._replace(deviance=deviance)
