"""The blocks side by side, and products with their rows.

A *local* vector has an entry for each column of B: first the *top*, which is the blocks in runs,
the dense blocks and some padding; then the *groups*. A group is blocks with the same levels, so
that its own part of B'WB is a small matrix for each level. Only the last has more than one column
for each. Products between two groups are never formed.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.band import ENTRIES, Stencil
from ..._bases.basis import multiply
from ..._lazy import lazy
from ..._types import Floats
from ..rows.source import PART, TASK, Batch
from ..terms.blocks import NO_GROUP, ONWARD_ROWS, Block, as_sparse

MOST_COLUMNS = 8192  # local ones outside the largest group, whose table takes 512 MiB
MOST_ENTRIES = 2**27  # in that table with the rows of that group: 1 GiB
_DENSE_ENTRIES = 2**19  # of a dense block's rows in hand at a time
_DENSE_WORK = 2**32  # multiplications in a task with dense blocks: a fraction of a second


class Group(NamedTuple):
    members: tuple[int, ...]  # blocks
    span: slice
    n_levels: int
    depth: int  # columns for each level
    own_start: int
    inner: int = 0  # for a plate, that of the stencil which holds its own part

    @property
    def _stride(self) -> int:
        if self.inner:
            return ENTRIES
        return self.depth + _core.runs.PADDING * (self.depth > 1)

    @property
    def own_stop(self) -> int:
        return self.own_start + (self.n_levels * self.depth + _core.runs.PADDING) * self._stride

    def own(self, flat: Floats) -> Floats:
        """[level, column, column]"""
        part = flat[self.own_start :][: self.n_levels * self.depth * self._stride]
        return part.reshape(self.n_levels, self.depth, -1)[:, :, : self.depth]

    def own_times(self, flat: Floats, x: Floats) -> Floats:
        """For x [level, column, any]."""
        own = self.own(flat)
        return Stencil(own[0], self.inner).times(x[0])[None] if self.inner else own @ x

    def for_core(self, index: int, offset: int) -> tuple[int, ...]:
        depth = 0 if self.inner else self.depth
        return index, self.span.start, depth, offset, self.own_start, self._stride


class Matrix(NamedTuple):
    """A symmetric matrix over the local columns: their products with the top, and within levels."""

    table: Floats  # [local column, one of the top]
    own: Floats  # flat; `Group.own` gives each group's part


class Design:
    """`grouped` lists each group's blocks. Its rows are those of the first predictor, and `views`
    has a design for each."""

    def __init__(self, blocks: list[Block], grouped: Sequence[Sequence[int]] = ()) -> None:
        self.blocks, in_groups = blocks, [k for members in grouped for k in members]
        top = [k for k in range(len(blocks)) if k not in in_groups]
        self.dense = [k for k in top if blocks[k].is_dense]
        self.in_runs = [k for k in top if k not in self.dense]
        self.spans, edge, self.sizes = [slice(0)] * len(blocks), 0, [b.size for b in blocks]
        for k in self.in_runs + self.dense:
            self.spans[k] = slice(edge, edge := edge + self.sizes[k])
        self.columns, self.width = edge, edge + _core.runs.PADDING
        self.dense_span = slice(self.spans[self.dense[0]].start if self.dense else edge, edge)
        size = edge - self.dense_span.start
        self.height = max(256, _DENSE_ENTRIES // size) if size else PART
        self.step = min(TASK, max(self.height, _DENSE_WORK // (3 * size**2))) if size else TASK
        self._all_runs = self.in_runs + in_groups
        self.in_runs = [k for k in self._all_runs if not blocks[k].predictor]
        self.muted = frozenset(k for k in self.dense if blocks[k].predictor)
        self._place_groups(grouped)

    def _place_groups(self, grouped: Sequence[Sequence[int]]) -> None:
        self.groups: list[Group] = []
        self.places: dict[int, tuple[int, int]] = {}  # a block's group, and its place in a level
        edge, self.own_size = self.width, 0
        for index, members in enumerate(grouped):
            start, depth = edge, 0
            for k in members:
                block, self.places[k] = self.blocks[k], (index, depth)
                self.spans[k] = slice(edge, edge := edge + self.sizes[k])
                depth += self.sizes[k] // block.n_levels
            inner = block.plate.mesh.inner if block.plate else 0
            span = slice(start, edge)
            group = Group(tuple(members), span, block.n_levels, depth, self.own_size, inner)
            self.groups.append(group)
            self.own_size = group.own_stop
        self.length = edge + _core.runs.PADDING * bool(grouped)

    @property
    def grouped(self) -> list[tuple[int, ...]]:
        return [group.members for group in self.groups]

    @lazy
    def filled(self) -> list[slice]:
        """The rows of B'WB's table that a pass adds to: the top's, and each group's or its
        pools'."""
        found = [slice(0, self.width)]
        for members, span, *_ in self.groups:
            pools = self.blocks[members[0]].pools
            found.append(span if pools is None else slice(span.start, span.start + pools.max() + 1))
        return found

    @lazy
    def pairs(self) -> int:
        """Of runs in a row, which is what it costs to add that row to B'WB."""
        runs = sum([block.runs for block in self.blocks])
        return runs * (runs + 1) // 2

    @lazy
    def entries(self) -> int:
        return self.width * sum(rows.stop - rows.start for rows in self.filled) + self.own_size

    @lazy
    def shares(self) -> Floats:
        """For each local column, one over the count of them in its block."""
        found = np.zeros(self.length)
        for span in self.spans:
            found[span] = 1 / (span.stop - span.start)
        return found

    @lazy
    def is_whole(self) -> bool:
        """Whether a `Matrix` on it leaves nothing out."""
        return len(self.groups) < 2 and all(self.blocks[k].pools is None for k in self.places)

    def only(self, kept: Collection[int]) -> "Design":
        """With the same columns, of which the other blocks' are zero. Those need no variables."""
        design = copy(self)
        design.in_runs = [k for k in self._all_runs if k in kept]
        design.muted = frozenset(self.dense) - set(kept)
        return design

    @lazy
    def views(self) -> list["Design"]:
        owners = [block.predictor for block in self.blocks]
        each = ({k for k, own in enumerate(owners) if own == j} for j in range(max(owners) + 1))
        return list(map(self.only, each))

    def parts(self, batch: Batch, order: int = 0) -> Iterator["Rows"]:
        for part in batch.parts(self.height):
            yield Rows(self, part, order)

    def each(self, batch: Batch, answer: Callable[["Rows"], Floats], order: int = 0) -> Floats:
        """An answer for every row."""
        found = [answer(rows) for rows in self.parts(batch, order)]
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0), *found])

    def zeros(self, pooled: bool = True) -> Matrix:
        """A table of sums ends with the last group's pools."""
        rows = (
            min(self.filled[-1].stop + _core.runs.PADDING, self.length) if pooled else self.length
        )
        return Matrix(np.zeros((rows, self.width)), np.zeros(self.own_size))

    def by_level(self, matrix: Matrix, k: int) -> Floats:
        """A block's own part of the matrix within each of its levels, as a view."""
        block, size = self.blocks[k], self.sizes[k] // self.blocks[k].n_levels
        if k in self.places:
            index, first = self.places[k]
            return self.groups[index].own(matrix.own)[:, first : first + size, first : first + size]
        square = matrix.table[self.spans[k], self.spans[k]]
        if block.n_levels == 1:
            return square[None]
        return np.einsum("iaib->iab", square.reshape(block.n_levels, size, block.n_levels, size))

    def together(self, matrix: Matrix, blocks: list[int]) -> Floats:
        """[level, block, block], of blocks that have one column for each of the same levels."""
        if blocks[0] in self.places:
            within = [self.places[k][1] for k in blocks]
            return self.groups[self.places[blocks[0]][0]].own(matrix.own)[:, within][:, :, within]
        places = np.array([np.r_[self.spans[k]] for k in blocks]).T
        return matrix.table[places[:, :, None], places[:, None]]

    def own_times(self, matrix: Matrix, k: int, columns: Floats) -> Floats:
        """`by_level` times functions [column, function], or a set of them for each level."""
        if self.blocks[k].plate:
            return self.groups[-1].own_times(matrix.own, columns.reshape(1, *columns.shape[-2:]))
        return self.by_level(matrix, k) @ columns

    def product(self, matrix: Matrix, beta: Floats, regress: Any = None) -> Floats:
        """The matrix times beta. Two groups are taken to meet only through the top, by a function
        that can `regress` a sum over its columns on those columns."""
        out, top = np.zeros(self.length), beta[: self.width]
        crosses = [self.cross(matrix, group) for group in self.groups]
        products = [
            (beta[group.span] if pools is None else np.bincount(pools, shares * beta[group.span]))
            @ table
            for group, (table, pools, shares) in zip(self.groups, crosses, strict=True)
        ]
        out[: self.width] = top @ matrix.table[: self.width] + (total := sum(products))
        for group, (table, pools, shares), own in zip(self.groups, crosses, products, strict=True):
            found = table @ (top + regress(total - own) if products[1:] else top)
            out[group.span] = found if pools is None else found[pools] * shares
            if group.depth == 1:
                out[group.span] += group.own(matrix.own).ravel() * beta[group.span]
                continue
            spans = [self.spans[k] for k in group.members]
            levels = [beta[span].reshape(group.n_levels, -1) for span in spans]
            within = group.own_times(matrix.own, np.hstack(levels)[:, :, None])
            for k, span in zip(group.members, spans, strict=True):
                first = self.places[k][1]
                out[span] += within[:, first : first + self.blocks[k].level_size].ravel()
        return out

    def form(self, matrix: Matrix, functions: Floats, on_top: Callable[[Floats], Floats]) -> Floats:
        """F' matrix F, for functions [local column, any] that are zero in all groups but one.
        `on_top` multiplies a table by their rows for the top, which are mostly zeros."""
        found = on_top(on_top(matrix.table[: self.width]).T.copy())
        for group in (group for group in self.groups if functions[group.span].any()):
            (table, pools, shares), own = self.cross(matrix, group), functions[group.span]
            if pools is not None:
                np.add.at(
                    own := np.zeros((len(table), len(found))),
                    pools,
                    functions[group.span] * shares[:, None],
                )
            across = own.T @ on_top(table)
            each = [functions[self.spans[k]] for k in group.members]
            levels = np.hstack([x.reshape(group.n_levels, -1, len(found)) for x in each])
            within = group.own_times(matrix.own, levels)
            found += across + across.T + np.tensordot(levels, within, ((0, 1), (0, 1)))
        return found

    def diagonal(self, matrix: Matrix) -> Floats:
        """The matrix's, over the local columns."""
        found = np.zeros(self.length)
        for k, span in enumerate(self.spans):
            own = self.by_level(matrix, k)
            found[span] = (own[..., 3] if self.blocks[k].plate else own.diagonal(0, 1, 2)).ravel()
        return found

    def cross(self, matrix: Matrix, group: Group) -> tuple[Floats, Any, Any]:
        """A group's rows of the table; and if it has pools, each level's, and its share of that."""
        table, pools = matrix.table[group.span], self.blocks[group.members[0]].pools
        if pools is None:
            return table, None, None
        totals = np.bincount(pools, weights := group.own(matrix.own).ravel())
        shares = np.divide(weights, totals[pools], np.zeros(len(pools)), where=weights != 0)
        return table[: len(totals)], pools, shares


class Rows:
    """Some rows of B. Past the data, the blocks that are `onward` have more than their runs."""

    def __init__(self, design: Design, batch: Batch, order: int = 0) -> None:
        self.design, self.batch, blocks, specs = design, batch, design.blocks, []
        self.order = order
        self.onward = [k for k in design.in_runs if blocks[k].ends and blocks[k].goes_on(batch)]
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
        self.dense = np.hstack(matrices) if len(matrices) > 1 else matrices[0] if matrices else None

    def times(self, beta: Floats) -> Floats:
        """B beta"""
        out = (
            np.zeros(self.batch.rows)
            if self.dense is None
            else self.dense @ beta[self.design.dense_span]
        )
        self.runs.multiply(beta, out)
        for k in self.onward:
            block, span = self.design.blocks[k], self.design.spans[k]
            out += block.onward_times(self.batch, beta[span], self.order)
        return out

    def add_transposed(self, v: Floats, out: Floats) -> None:
        """out += B'v"""
        self.runs.transposed(v, out)
        if self.dense is not None:
            out[self.design.dense_span] += v @ self.dense
        for k in self.onward:
            block = self.design.blocks[k]
            far = np.flatnonzero(block.is_clipped(self.batch))
            for some in np.split(far, range(ONWARD_ROWS, len(far), ONWARD_ROWS)):
                out[self.design.spans[k]] += v[some] @ block.onward_sparse(
                    self.batch.take(some).packed()
                )

    def quadratic(self, matrix: Matrix) -> Floats:
        """The diagonal of B V B'."""
        out, span, table = np.zeros(self.batch.rows), self.design.dense_span, matrix.table
        self.runs.quadratic(matrix, out)
        if self.dense is not None:
            across = multiply(self.dense, table[span, span]) + 2 * (self.sparse() @ table[:, span])
            out += np.einsum("ij,ij->i", across, self.dense)
        if self.onward:
            clipped = [self.design.blocks[k].is_clipped(self.batch) for k in self.onward]
            far = np.flatnonzero(np.any(clipped, axis=0))
            for first in range(0, len(far), ONWARD_ROWS):
                some = far[first : first + ONWARD_ROWS]
                rows = Rows(self.design, self.batch.take(some).packed(), self.order)
                out[some] += rows.onward_quadratic(matrix)
        return out

    def onward_quadratic(self, matrix: Matrix) -> Floats:
        """With S the rows' runs and dense blocks, and E what their average slopes add: the diagonal
        of (S + E) V (S + E)' - S V S', which is that of (2 S + E) V E'."""
        from scipy.sparse import csr_array

        design, batch, width = self.design, self.batch, self.design.width
        added = csr_array((batch.rows, design.length))
        for k in self.onward:
            own = design.blocks[k].onward_sparse(batch, self.order)
            columns = own.indices + design.spans[k].start
            added += csr_array((own.data, columns, own.indptr), added.shape)
        both, pulled = 2 * self.sparse() + added, added @ matrix.table
        out = _dots(both[:, :width], pulled)
        if self.dense is not None:
            out += 2 * np.einsum("ij,ij->i", self.dense, pulled[:, design.dense_span])
        if design.groups:
            out += _dots(added[:, :width], both[:, width:] @ matrix.table[width:])
        # Only the last group has curves, and a row meets one level of it.
        curves = [design.blocks[k] for k in self.onward if k in design.places]
        if curves and not curves[0].plate:
            last, codes = design.groups[-1], curves[0].codes(batch)
            each = [(design.spans[k].start, design.blocks[k].level_size) for k in last.members]
            places = np.hstack([start + n * codes[:, None] + np.arange(n) for start, n in each])
            x, y = (m[np.arange(batch.rows)[:, None], places].toarray() for m in (both, added))
            out += np.einsum("ia,iab,ib->i", x, last.own(matrix.own)[codes], y)
        return out

    def sparse(self) -> Any:
        """Without the dense blocks."""
        return as_sparse(self.runs, self.batch.rows, self.design.length)

    def whole(self) -> Any:
        """The same, with them."""
        from scipy.sparse import csr_array

        if self.dense is None:
            return self.sparse()
        dense, (rows, length) = csr_array(self.dense), (self.batch.rows, self.design.length)
        columns = dense.indices + self.design.dense_span.start
        return self.sparse() + csr_array((dense.data, columns, dense.indptr), (rows, length))


def _dots(sparse: Any, dense: Floats) -> Floats:
    """Of each row of one with the same row of the other."""
    return np.asarray(sparse.multiply(dense).sum(axis=1)).ravel()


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

    def of_each(self, each: list[Rows]) -> Floats:
        """[K, row], from each predictor's rows. Only the first has the shift and the offset."""
        found = np.zeros((len(each), each[0].batch.rows))
        found[0] = self.of_rows(each[0])
        for k, rows in enumerate(each[1:], 1):
            found[k] = 0.0 if self.beta is None else rows.times(self.beta)
        return found

    def links(self, batch: Batch, views: list[Design] | None = None) -> Floats:
        """[K, row], on these designs or else on each predictor's."""
        views, parts = views or self.design.views, batch.parts(self.design.height)
        found = (self.of_each([Rows(design, part) for design in views]) for part in parts)
        return np.hstack([np.empty((len(views), 0)), *found])

    def ungrouped(self) -> "Predictor":
        """The same function, with the blocks' coefficients and nothing else."""
        assert self.beta is not None
        return predictor_of(
            self.design.blocks, [self.beta[s] for s in self.design.spans], self.shift
        )


def predictor_of(
    blocks: list[Block], each: list[Floats], shift: float, grouped: Sequence[Sequence[int]] = ()
) -> Predictor:
    """From each block's coefficients."""
    design = Design(blocks, grouped)
    beta = np.zeros(design.length)
    for span, own in zip(design.spans, each, strict=True):
        beta[span] = own
    return Predictor(design, beta, shift)
