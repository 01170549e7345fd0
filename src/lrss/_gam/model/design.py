"""The blocks side by side, and the sums over rows that a fit needs of them.

A *local* vector has an entry for each column of B: first the *top*, which is the blocks in runs,
the dense blocks and some padding; then the *groups*. A group is blocks with the same levels, so
that its own part of B'WB is a small matrix for each level. Only the last has more than one column
for each.
"""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.band import ENTRIES, Stencil
from ..._bases.basis import multiply
from ..._types import Floats
from ..families.base import RowFamily
from ..rows.source import PART, TASK, Batch
from ..terms.blocks import NO_GROUP, Block, as_sparse

_ONE_TABLE = 2**25  # entries, from which a second thread's table is not worth its memory
_TILE = 64
_DENSE_ENTRIES = 2**19  # of a dense block's rows in hand at a time
_DENSE_WORK = 2**32  # multiplications in a task with dense blocks: a fraction of a second
_TASK_PAIRS = 2**20  # pairs of runs in a task: a few milliseconds
_PAIRS_AN_ENTRY = 8  # of a task's own table, so that its rows repay clearing and merging that


class Group(NamedTuple):
    members: tuple[int, ...]  # blocks
    span: slice
    n_levels: int
    depth: int  # columns for each level
    own_start: int
    link_start: int
    linked: int  # columns of the groups before it
    inner: int = 0  # for a plate, that of the stencil which holds its own part

    @property
    def _stride(self) -> int:
        if self.inner:
            return ENTRIES
        return self.depth + _core.runs.PADDING * (self.depth > 1)

    @property
    def own_stop(self) -> int:
        return self.own_start + (self.n_levels * self.depth + _core.runs.PADDING) * self._stride

    @property
    def link_stop(self) -> int:
        return self.link_start + (self.n_levels * self.depth + _core.runs.PADDING) * self.linked

    def own(self, flat: Floats) -> Floats:
        """[level, column, column]"""
        part = flat[self.own_start :][: self.n_levels * self.depth * self._stride]
        return part.reshape(self.n_levels, self.depth, -1)[:, :, : self.depth]

    def own_times(self, flat: Floats, x: Floats) -> Floats:
        """For x [level, column, any]."""
        own = self.own(flat)
        return Stencil(own[0], self.inner).times(x[0])[None] if self.inner else own @ x

    def links(self, flat: Floats) -> Floats:
        """[its local column, one of the groups before it]"""
        rows = self.n_levels * self.depth
        return flat[self.link_start :][: rows * self.linked].reshape(rows, self.linked)

    def for_core(self, index: int, offset: int) -> tuple[int, ...]:
        places = self.own_start, self._stride, self.link_start, self.linked
        return index, self.span.start, 0 if self.inner else self.depth, offset, *places


class Matrix(NamedTuple):
    """A symmetric matrix over the local columns: their products with the top, and the rest."""

    table: Floats
    own: Floats
    links: Floats  # if it is empty, they are zero


class Sums(NamedTuple):
    """At some linear predictor: B'WB, B' times the scores, the deviance, and B'1."""

    gram: Matrix
    score: Floats
    deviance: float
    ones: Floats
    notes: tuple[Any, ...] = ()  # what an observer added up

    def plus(self, other: "Sums") -> "Sums":
        """Adds in place."""
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours += theirs
        notes = added(self.notes, other.notes)
        return self._replace(deviance=self.deviance + other.deviance, notes=notes)

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return *self.gram, self.score, self.ones

    def times(self, share: float) -> "Sums":
        gram = Matrix(*(share * part for part in self.gram))
        return Sums(gram, share * self.score, share * self.deviance, share * self.ones)


def added(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> tuple[Any, ...]:
    return (
        tuple(a + b for a, b in zip(ours, theirs, strict=True))
        if ours and theirs
        else ours or theirs
    )


class Design:
    """`grouped` lists each group's blocks."""

    def __init__(self, blocks: list[Block], grouped: Sequence[Sequence[int]] = ()) -> None:
        self.blocks, in_groups = blocks, [k for members in grouped for k in members]
        top = [k for k in range(len(blocks)) if k not in in_groups]
        self.in_runs = [k for k in top if not blocks[k].is_dense]
        self.dense = [k for k in top if blocks[k].is_dense]
        self.spans, edge = [slice(0)] * len(blocks), 0
        for k in self.in_runs + self.dense:
            self.spans[k], edge = slice(edge, edge + blocks[k].size), edge + blocks[k].size
        self.columns, self.width = edge, edge + _core.runs.PADDING
        self.dense_span = slice(self.spans[self.dense[0]].start if self.dense else edge, edge)
        size = edge - self.dense_span.start
        self.height = max(256, _DENSE_ENTRIES // size) if size else PART
        self.step = min(TASK, max(self.height, _DENSE_WORK // (3 * size**2))) if size else TASK
        self.in_runs += in_groups
        self.muted: frozenset[int] = frozenset()
        self._place_groups(grouped)

    def _place_groups(self, grouped: Sequence[Sequence[int]]) -> None:
        self.groups: list[Group] = []
        self.places: dict[int, tuple[int, int]] = {}  # a block's group, and its place in a level
        edge, self._own_size, self._link_size = self.width, 0, 0
        for index, members in enumerate(grouped):
            start, depth = edge, 0
            for k in members:
                block, self.places[k] = self.blocks[k], (index, depth)
                self.spans[k] = slice(edge, edge + block.size)
                edge, depth = edge + block.size, depth + block.level_size
            starts = self._own_size, self._link_size, start - self.width
            inner = block.plate.mesh.inner if block.plate else 0
            group = Group(tuple(members), slice(start, edge), block.n_levels, depth, *starts, inner)
            self.groups.append(group)
            self._own_size, self._link_size = group.own_stop, group.link_stop
        self.length = edge + _core.runs.PADDING * bool(grouped)

    @property
    def grouped(self) -> list[tuple[int, ...]]:
        return [group.members for group in self.groups]

    @property
    def compact(self) -> "Design":
        """The design that a pass sums. `ties` has one that differs, and the methods that follow."""
        return self

    def in_compact(self, k: int) -> int:
        """The place there of a block whose columns are not tied."""
        return k

    def coded(self, batch: Batch) -> Batch:
        """Rows of the fit, with the variables of the compact design."""
        return batch

    def lowered(self, beta: Floats) -> Floats:
        """The same function in the compact design's columns."""
        return beta

    def lifted(self, sums: Sums) -> Sums:
        """From the compact design's."""
        return sums

    def only(self, kept: Collection[int]) -> "Design":
        """With the same columns, of which the other blocks' are zero. Those need no variables."""
        design = copy(self)
        design.in_runs = [k for k in self.in_runs if k in kept]
        design.muted = frozenset(self.dense) - set(kept)
        return design

    def parts(self, batch: Batch, order: int = 0) -> Iterator["Rows"]:
        for part in batch.parts(self.height):
            yield Rows(self, part, order)

    def each(self, batch: Batch, answer: Callable[["Rows"], Floats], order: int = 0) -> Floats:
        """An answer for every row."""
        found = [answer(rows) for rows in self.parts(batch, order)]
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0), *found])

    def zeros(self, links: bool = True) -> Matrix:
        table = np.zeros((self.length, self.width))
        return Matrix(table, np.zeros(self._own_size), np.zeros(self._link_size * links))

    def empty_sums(self, gram: bool = True) -> Sums:
        matrix = self.zeros() if gram else Matrix(*np.zeros((3, 0)))
        return Sums(matrix, np.zeros(self.length), 0.0, np.zeros(self.length))

    def summing_step(self) -> int:
        """Rows in a task that fills a table."""
        if self.dense:
            return self.step
        runs = sum(block.runs for block in self.blocks)
        pairs = runs * (runs + 1) // 2
        entries = self.length * self.width + self._link_size + self._own_size
        if entries > _ONE_TABLE:
            return sys.maxsize
        return max(PART, (_TASK_PAIRS + _PAIRS_AN_ENTRY * entries) // pairs)

    def by_level(self, matrix: Matrix, k: int) -> Floats:
        """A block's own part of the matrix within each of its levels, as a view."""
        block, size = self.blocks[k], self.blocks[k].level_size
        if k in self.places:
            index, first = self.places[k]
            return self.groups[index].own(matrix.own)[:, first : first + size, first : first + size]
        square = matrix.table[self.spans[k], self.spans[k]]
        return np.einsum("iaib->iab", square.reshape(block.n_levels, size, block.n_levels, size))

    def within(self, matrix: Matrix, k: int, columns: Floats) -> tuple[Floats, Floats]:
        """For functions [level, local, function] of a block: their products in each level, and
        their sums of squares without cancellation."""
        own, plate = self.by_level(matrix, k), self.blocks[k].plate
        pulls = self.groups[-1].own_times(matrix.own, columns) if plate else own @ columns
        diagonal = own[:, :, 3] if plate else np.einsum("lii->li", own)
        return columns.swapaxes(1, 2) @ pulls, np.einsum("li,lij->lj", diagonal, columns**2)

    def product(self, matrix: Matrix, beta: Floats) -> Floats:
        """The matrix times beta."""
        out = np.zeros(self.length)
        out[: self.width] = beta @ matrix.table
        for group in self.groups:
            spans, before = (
                [self.spans[k] for k in group.members],
                slice(self.width, group.span.start),
            )
            links, levels = (
                group.links(matrix.links),
                [beta[s].reshape(group.n_levels, -1) for s in spans],
            )
            out[group.span] += matrix.table[group.span] @ beta[: self.width] + links @ beta[before]
            out[before] += beta[group.span] @ links
            within = group.own_times(matrix.own, np.hstack(levels)[:, :, None])
            for k, span in zip(group.members, spans, strict=True):
                first = self.places[k][1]
                out[span] += within[:, first : first + self.blocks[k].level_size].ravel()
        return out

    def completed(self, sums: Sums) -> Sums:
        """In place, from the half that the core adds up."""
        top = sums.gram.table[: self.width]
        for first in range(0, len(top), _TILE):  # by strips, which stay in the cache
            strip = slice(first, first + _TILE)
            top[strip, first:] += top[first:, strip].T.copy()
            top[first:, strip] = top[strip, first:].T.copy()
        for group in self.groups:
            own = group.own(sums.gram.own)
            if group.inner:
                own[0, :, :7] *= 2  # these entries have their mirror images beside them
            else:
                own += own.swapaxes(1, 2).copy()
        return sums


class Rows:
    """Some rows of B."""

    def __init__(self, design: Design, batch: Batch, order: int = 0) -> None:
        self.design, self.batch, blocks, specs = design, batch, design.blocks, []
        for k in design.in_runs:
            index, offset = design.places.get(k, (-1, 0))
            group = NO_GROUP if index < 0 else design.groups[index].for_core(index, offset)
            specs.append(blocks[k].spec(batch, design.spans[k].start, order, group))
        self.runs = _core.runs.Runs(specs, batch.rows, design.columns)
        matrices = [
            np.zeros((batch.rows, blocks[k].size))
            if k in design.muted
            else blocks[k].matrix(batch, order)
            for k in (design.dense if len(design.muted) < len(design.dense) else ())
        ]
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

    def quadratic(self, matrix: Matrix) -> Floats:
        """The diagonal of B V B'."""
        out, span, table = np.zeros(self.batch.rows), self.design.dense_span, matrix.table
        self.runs.quadratic(matrix, out)
        if self._dense is not None:
            across = multiply(self._dense, table[span, span]) + 2 * (
                self._sparse() @ table[:, span]
            )
            out += np.einsum("ij,ij->i", across, self._dense)
        return out

    def add_gram(self, weights: Floats, lag: int, sums: Sums) -> None:
        """For weights on the rows or, if lag is 1, between each row and the next."""
        self.runs.add_gram(weights, lag, sums.gram)
        self._add_dense_gram(weights, lag, sums.gram.table)

    def accumulate(
        self,
        family: RowFamily,
        at: "Predictor",
        sums: Sums | None = None,
        ones: bool = False,
        keep: bool = False,
    ) -> tuple[float, Floats]:
        """Adds to the sums. Gives the deviance and, to `keep`, the rows' curvature, score, eta."""
        batch, dense, span = self.batch, self._dense, self.design.dense_span
        offset = batch.offset
        if dense is not None and at.beta is not None:
            offset = dense @ at.beta[span] + (0 if offset is None else offset)
        keep = keep or dense is not None
        kept = np.empty((3, batch.rows * keep))
        gram = sums.gram if sums and sums.gram.table.size else None
        outputs = sums and sums.score, sums.ones if sums and ones else None, kept if keep else None
        deviance = self.runs.accumulate(
            family, batch.y, batch.w, offset, at.shift, at.beta, gram, *outputs
        )
        if sums and dense is not None:
            sums.score[span] += kept[1] @ dense
            sums.ones[span] += dense.sum(axis=0) * ones
            if gram is not None:
                self._add_dense_gram(kept[0], 0, gram.table)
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
        return as_sparse(self.runs, self.batch.rows, self.design.length)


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

    @property
    def compact(self) -> "Predictor":
        """The same function, for rows of the fit that the design has `coded`."""
        beta = None if self.beta is None else self.design.lowered(self.beta)
        return Predictor(self.design.compact, beta, self.shift)

    def fitted_link(self, batch: Batch) -> Floats:
        """As `link` but sooner, and only for rows of the fit."""
        at, parts = self.compact, map(self.design.coded, batch.parts(self.design.height))
        return np.concatenate([np.empty(0), *(at.of_rows(Rows(at.design, p)) for p in parts)])

    def for_new_rows(self) -> "Predictor":
        """Without what only the fit needed."""
        return self._replace(design=Design(self.design.blocks, self.design.grouped))
