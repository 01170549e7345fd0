"""Each term's local columns, the block of B that it owns.

A block says how its rows are formed: as runs for the core, or as a dense matrix.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._types import Floats
from ..rows.source import Batch
from .ends import Ends
from .margins import Margin, Plate, Representers, Run

# As the struct Group in _core/runs.pyx, for a block that is in none.
NO_GROUP = (-1, 0, 0, 0, 0, 0)
ONWARD_ROWS = 1024  # past the data, which are dense within their blocks, in hand at a time


class Spec(NamedTuple):
    """One block of some rows, for `_core.runs`: factor * outer (x) inner, at its level's place."""

    start: int
    size: int = 1  # of one level
    inner_size: int = 0
    outer: Any = None
    inner: Any = None
    codes: Any = None
    factor: Any = None
    origin: float = 0.0
    scale: float = 1.0
    group: tuple[int, ...] = NO_GROUP
    pools: Any = None
    ties: Any = None  # for a plain curve, each row's place among its column's distinct values
    n_levels: int = 1


class Block(NamedTuple):
    """The product of some margins and a number, with a copy for each level of a factor.

    With none of these it is the intercept.
    """

    margins: tuple[Margin, ...] = ()
    levels: int | None = None  # the variable
    n_levels: int = 1
    factor: int | None = None  # the variable, taken as (x - origin) * scale
    origin: float = 0.0
    scale: float = 1.0
    values: Any = None  # whose places are the levels, if that variable is of numbers
    ends: tuple[Ends, ...] = ()  # along any other variable, a margin goes on as its kernel does
    gaps: tuple[int, ...] = ()  # if it is the indicator of the rows that lack one of these
    needs: int | None = None  # one more variable that a row must have
    unknown: float = 0.0  # the variance that a gap adds at unit scale, beyond its own effect's
    pools: Any = None  # for each level of a group, the row of B'WB's table that it shares
    predictor: int = 0
    # In the place of a factor: the sum of these variables times their weights. None stands for 1.
    mix: tuple[tuple[int | None, float], ...] = ()
    warp: Any = None  # a function of its one margin's variable, which that margin sees instead

    def present(self, batch: Batch) -> Any:
        """As `Batch.present`. In any other row the block is zero."""
        if not batch.has_gaps:
            return None
        keys: list[Any] = [key for margin in self.margins for key in margin.variables]
        keys += [key for key, _ in self.mix]
        return batch.present(
            k for k in (*keys, self.levels, self.factor, self.needs) if isinstance(k, int)
        )

    def _factor(self, batch: Batch, order: int = 0) -> tuple[Any, float, float]:
        """What multiplies its margins' rows, with its origin and scale."""
        if self.gaps:
            present = batch.present(self.gaps)
            return np.zeros(batch.rows) if present is None else 1 - present, 0.0, 1.0
        factor, present = (
            None if self.factor is None else batch.numbers[self.factor],
            self.present(batch),
        )
        if self.mix:
            factor = sum(w * (1.0 if k is None else batch.numbers[k]) for k, w in self.mix)
        if order and self.ends:
            present = ~self.is_clipped(batch) * (1.0 if present is None else present)
        if present is None:
            return factor, self.origin, self.scale
        return (
            present if factor is None else (factor - self.origin) * self.scale * present,
            0.0,
            1.0,
        )

    def unmixed(self) -> list[tuple["Block", float]]:
        """Blocks with no mix, and their weights, which add up to it where nothing is missing."""
        return [(self._replace(mix=(), factor=key), w) for key, w in self.mix] or [(self, 1.0)]

    def multiplier(self, batch: Batch) -> Any:
        """Each row's, or a one for them all. It is zero in a row that lacks a value."""
        factor, origin, scale = self._factor(batch)
        return 1.0 if factor is None else (factor - origin) * scale

    def codes(self, batch: Batch) -> Any:
        """Each row's level. The last level of a random term stands for all that are unseen."""
        if self.levels is None:
            return None
        return (
            batch.codes[self.levels]
            if self.values is None
            else batch.among(self.levels, self.values)
        )

    def within(self, batch: Batch) -> Batch:
        """The rows as the margins see them."""
        clipped = {e.variable: e.clipped(batch) for e in self.ends if not e.surround(batch)}
        if self.warp:
            clipped = {key: self.warp(batch.numbers[key]) for key in self.margins[0].variables}
        return batch._replace(numbers=batch.numbers | clipped) if clipped else batch

    def is_clipped(self, batch: Batch) -> Any:
        """Marks the rows that are not where the margins see them."""
        moved = [ends.clipped(batch) != batch.numbers[ends.variable] for ends in self.ends]
        return reduce(np.logical_or, moved, np.zeros(batch.rows, bool))

    def goes_on(self, batch: Batch) -> bool:
        """Whether it follows an average slope in any of these rows."""
        return any(e.slope is not None and not e.surround(batch) for e in self.ends)

    def onward(self, batch: Batch, order: int = 0) -> Floats:
        """[row, column of the row's level]: what the average slopes add to the margins' rows.

        A margin's row b becomes b + t s, for its ramp t and its slopes s. So a product of margins
        gains the product of those, less the product of the b alone.
        """
        added = [np.zeros((batch.rows, margin.size)) for margin in self.margins]
        for margin, rows in zip(self.margins, added, strict=True):
            for ends in self.ends:
                if ends.slope is not None and ends.variable in margin.variables:
                    rows += ends.ramp(batch, order)[:, None] * ends.slope[ends.copies(batch)]
        if added[1:]:
            near = [Block((margin,)).matrix(self.within(batch)) for margin in self.margins]
            whole = reduce(_by_rows, map(np.add, near, added))
            added = [whole - reduce(_by_rows, near)]
        return added[0] * np.reshape(self.multiplier(batch), (-1, 1))

    def onward_times(self, batch: Batch, beta: Floats, order: int = 0) -> Floats:
        """`onward` times its coefficients. With one margin, each level's slope is all it takes."""
        codes = np.zeros(batch.rows, np.intc) if self.levels is None else self.codes(batch)
        by_level, found = beta.reshape(self.n_levels, -1), np.zeros(batch.rows)
        if self.margins[1:]:
            far = np.flatnonzero(self.is_clipped(batch))
            for some in np.split(far, range(ONWARD_ROWS, len(far), ONWARD_ROWS)):
                rows = self.onward(batch.take(some).packed())
                found[some] = np.einsum("ij,ij->i", rows, by_level[codes[some]])
            return found
        levels, places = np.unique(codes, return_inverse=True)
        for ends in self.ends:
            if ends.slope is not None:
                slopes = (ends.slope[0 if ends.by is None else levels] * by_level[levels]).sum(1)
                found += ends.ramp(batch, order) * slopes[places]
        return found * self.multiplier(batch)

    def onward_sparse(self, batch: Batch, order: int = 0) -> Any:
        """`onward`, at each row's level. A plate's is left out, as its rows would be as long as its
        mesh. So its errors take its plane as known, which beside its detail it is."""
        from scipy.sparse import csr_array

        if self.plate or not self.goes_on(batch):
            return csr_array((batch.rows, self.size))
        codes = np.zeros(batch.rows, np.intc) if self.levels is None else self.codes(batch)
        return by_level(self.onward(batch, order), codes, self.size)

    @property
    def level_size(self) -> int:
        size = 1
        for margin in self.margins:
            size *= margin.size
        return size

    @property
    def size(self) -> int:
        return self.n_levels * self.level_size if self.margins else self.n_levels

    @property
    def runs(self) -> int:
        """In a row, if its splines are cubic."""
        return 4 if self.margins[1:] or (self.margins and self.margins[0].variables[1:]) else 1

    @property
    def is_dense(self) -> bool:
        return bool(self.margins[2:]) or not self.is_piecewise

    @property
    def is_piecewise(self) -> bool:
        return Representers not in map(type, self.margins)

    @property
    def plate(self) -> Plate | None:
        """Its margin, if that is one."""
        return self.margins[0] if self.margins and type(self.margins[0]) is Plate else None

    def splines(self) -> list[tuple[int, Run]]:
        """Each variable of a piecewise block, with its B-splines; the outer one first."""
        keys = [key for margin in self.margins for key in margin.variables]
        named = Batch({key: key for key in keys}, {}, None)  # so that a run's x is its variable
        return [(run.x, run) for margin in self.margins for run in margin.specs(named)]  # type: ignore[misc, union-attr]

    def spec(
        self, batch: Batch, start: int, order: int = 0, group: tuple[int, ...] = NO_GROUP
    ) -> Spec:
        """`order` differentiates the margin of a block that has one."""
        near, runs = self.within(batch) if self.ends or self.warp else batch, list[Any]()
        for margin in self.margins:
            runs += margin.specs(near, order)  # type: ignore[union-attr]
        (outer, inner), (factor, origin, scale) = (
            [None, None, *runs][-2:],
            self._factor(batch, order),
        )
        plain = inner and outer is factor is self.levels is None and group is NO_GROUP
        return Spec(
            start,
            (outer.size if outer else 1) * (inner.size if inner else 1),
            inner.size if inner else 0,
            outer,
            inner,
            self.codes(batch),
            factor,
            origin,
            scale,
            group,
            None if group is NO_GROUP else self.pools,
            batch.codes.get(self.margins[0].variables[0]) if plain else None,
            self.n_levels,
        )

    def matrix(self, batch: Batch, order: int = 0) -> Floats:
        """These rows of the block, dense."""
        rows, size = batch.rows, self.level_size
        if self.is_dense:
            near = self.within(batch)
            each = (
                margin.matrix(near, order)
                if isinstance(margin, Representers)
                else Block((margin,)).matrix(near)
                for margin in self.margins
            )
            values, (factor, origin, scale) = reduce(_by_rows, each), self._factor(batch, order)
            if factor is not None:
                values *= ((factor - origin) * scale)[:, None]
            if self.levels is None:
                return values + self.onward(batch, order) if self.goes_on(batch) else values
            found = np.zeros((rows, self.size))
            found.reshape(rows, -1, size)[np.arange(rows), self.codes(batch)] = values
        else:
            self._runs(batch, order).fill(found := np.zeros((rows, self.size + _core.runs.PADDING)))
            found = found[:, : -_core.runs.PADDING]
        if self.goes_on(batch):
            first = 0 if self.levels is None else size * self.codes(batch)[:, None]
            found[np.arange(rows)[:, None], first + np.arange(size)] += self.onward(batch, order)
        return found

    def for_one_level(self) -> "Block":
        """It is still zero where the level is missing."""
        return self._replace(levels=None, n_levels=1, values=None, needs=self.levels)

    def sparse(self, batch: Batch, order: int = 0) -> Any:
        from scipy.sparse import csr_array

        if self.is_dense:
            return csr_array(self.matrix(batch, order))
        width = self.size + _core.runs.PADDING
        near = as_sparse(self._runs(batch, order), batch.rows, width)[:, : self.size]
        return near + self.onward_sparse(batch, order) if self.goes_on(batch) else near

    def _runs(self, batch: Batch, order: int) -> Any:
        return _core.runs.Runs([self.spec(batch, 0, order)], batch.rows, self.size)


def _by_rows(left: Floats, right: Floats) -> Floats:
    """The Kronecker product of each row of one with the same row of the other."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])


def by_level(values: Floats, codes: Any, width: int) -> Any:
    """A sparse matrix that has each row's values in the columns of its level."""
    from scipy.sparse import csr_array

    n, depth = values.shape
    columns = codes.astype(np.int64)[:, None] * depth + np.arange(depth)
    return csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * depth), (n, width))


def _entries(runs: Any, rows: int) -> tuple[Any, Floats]:
    """Columns and values, [row, run, 4]."""
    columns, values = np.empty((rows, runs.count, 4), np.intc), np.empty((rows, runs.count, 4))
    runs.entries(columns, values)
    return columns, values


def as_sparse(runs: Any, rows: int, width: int) -> Any:
    from scipy.sparse import csr_array

    columns, values = _entries(runs, rows)
    starts = np.arange(rows + 1, dtype=np.int64) * (4 * runs.count)
    return csr_array((values.ravel(), columns.ravel(), starts), (rows, width))
