"""Each term's local columns, the block of B that it owns.

A block says how its rows are formed: as runs for the core, or as a dense matrix.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._types import Floats
from ..rows.source import Batch
from .margins import Margin, Plate, Representers, Run

# As the struct Group in _core/runs.pyx, for a block that is in none.
NO_GROUP = (-1, 0, 0, 0, 0, 0, 0, 0)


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
    limits: Any = None  # {variable: (lower, upper)}, beyond which the margins hold their ends
    gaps: tuple[int, ...] = ()  # if it is the indicator of the rows that lack one of these
    needs: int | None = None  # one more variable that a row must have
    unknown: float = 0.0  # the variance that a gap adds at unit scale, beyond its own effect's

    def present(self, batch: Batch) -> Any:
        """As `Batch.present`. In any other row the block is zero."""
        if not batch.has_gaps:
            return None
        keys = [key for margin in self.margins for key in margin.variables]
        return batch.present(
            k for k in (*keys, self.levels, self.factor, self.needs) if isinstance(k, int)
        )

    def _factor(self, batch: Batch) -> tuple[Any, float, float]:
        """What multiplies its rows, with its origin and scale."""
        if self.gaps:
            present = batch.present(self.gaps)
            return np.zeros(batch.rows) if present is None else 1 - present, 0.0, 1.0
        factor, present = (
            None if self.factor is None else batch.numbers[self.factor],
            self.present(batch),
        )
        if present is None:
            return factor, self.origin, self.scale
        return (
            present if factor is None else (factor - self.origin) * self.scale * present,
            0.0,
            1.0,
        )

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
        if not self.limits:
            return batch
        held = {key: batch.numbers[key].clip(*ends) for key, ends in self.limits.items()}
        return batch._replace(numbers=batch.numbers | held)

    def is_held(self, batch: Batch) -> Any:
        """Marks the rows beyond the limits, where a derivative is zero."""
        ends = (self.limits or {}).items()
        beyond = [batch.numbers[key] != batch.numbers[key].clip(*pair) for key, pair in ends]
        return np.any(beyond, axis=0)

    @property
    def level_size(self) -> int:
        return prod(margin.size for margin in self.margins)

    @property
    def size(self) -> int:
        return self.n_levels * self.level_size

    @property
    def runs(self) -> int:
        """In a row, if its splines are cubic."""
        return 4 if sum(len(margin.variables) for margin in self.margins) > 1 else 1

    @property
    def is_dense(self) -> bool:
        return len(self.margins) > 2 or not self.is_piecewise

    @property
    def is_piecewise(self) -> bool:
        return not any(isinstance(margin, Representers) for margin in self.margins)

    @property
    def plate(self) -> Plate | None:
        """Its margin, if that is one."""
        return next((margin for margin in self.margins if isinstance(margin, Plate)), None)

    def splines(self) -> list[tuple[int, Run]]:
        """Each variable of a piecewise block, with its B-splines; the outer one first."""
        keys = [key for margin in self.margins for key in margin.variables]
        named = Batch({key: key for key in keys}, {}, None)  # so that a run's x is its variable
        return [(run.x, run) for margin in self.margins for run in margin.specs(named)]  # type: ignore[misc, union-attr]

    def spec(
        self, batch: Batch, start: int, order: int = 0, group: tuple[int, ...] = NO_GROUP
    ) -> Spec:
        """`order` differentiates the margin of a block that has one."""
        specs = [
            run
            for margin in self.margins
            if not isinstance(margin, Representers)
            for run in margin.specs(self.within(batch), order)
        ]
        outer, inner = [None, None, *specs][-2:]
        return Spec(
            start,
            self.level_size,
            specs[-1].size if specs else 0,
            outer,
            inner,
            self.codes(batch),
            *self._factor(batch),
            group,
        )

    def matrix(self, batch: Batch, order: int = 0) -> Floats:
        """These rows of the block, dense."""
        if not self.is_dense:
            width = self.size + _core.runs.PADDING
            columns, values = _entries(self._runs(batch, order), batch.rows)
            places = columns + np.arange(batch.rows)[:, None, None] * width
            flat = np.bincount(places.ravel(), values.ravel(), batch.rows * width)
            return flat.reshape(batch.rows, width)[:, : self.size]  # type: ignore[return-value]
        values, *rest = (
            margin.matrix(self.within(batch), order)
            if isinstance(margin, Representers)
            else Block((margin,)).matrix(self.within(batch))
            for margin in self.margins
        )
        for other in rest:
            values = (values[:, :, None] * other[:, None]).reshape(batch.rows, -1)
        factor, origin, scale = self._factor(batch)
        if factor is not None:
            values *= ((factor - origin) * scale)[:, None]
        if self.levels is None:
            return values
        spread = np.zeros((batch.rows, self.n_levels, self.level_size))
        spread[np.arange(batch.rows), batch.codes[self.levels]] = values
        return spread.reshape(batch.rows, self.size)

    def for_one_level(self) -> "Block":
        """It is still zero where the level is missing."""
        return self._replace(levels=None, n_levels=1, values=None, needs=self.levels)

    def sparse(self, batch: Batch, order: int = 0) -> Any:
        from scipy.sparse import csr_array

        if self.is_dense:
            return csr_array(self.matrix(batch, order))
        width = self.size + _core.runs.PADDING
        return as_sparse(self._runs(batch, order), batch.rows, width)[:, : self.size]

    def _runs(self, batch: Batch, order: int) -> Any:
        return _core.runs.Runs([self.spec(batch, 0, order)], batch.rows, self.size)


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
