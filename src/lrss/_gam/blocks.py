"""Each term's local columns, the block of B that it owns.

A block says how its rows are formed: as runs for the core, or as a dense matrix.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._types import Floats
from .margins import Margin, Representers
from .source import Batch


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


class Block(NamedTuple):
    """The product of up to two margins and a number, with a copy for each level of a factor.

    With none of these it is the intercept.
    """

    margins: tuple[Margin, ...] = ()
    levels: int | None = None  # the variable
    n_levels: int = 1
    factor: int | None = None  # the variable, taken as (x - origin) * scale
    origin: float = 0.0
    scale: float = 1.0

    @property
    def level_size(self) -> int:
        return prod(margin.size for margin in self.margins)

    @property
    def size(self) -> int:
        return self.n_levels * self.level_size

    @property
    def is_dense(self) -> bool:
        return any(isinstance(margin, Representers) for margin in self.margins)

    def spec(self, batch: Batch, start: int, order: int = 0) -> Spec:
        """`order` differentiates the margin of a block that has one."""
        specs = [
            run
            for margin in self.margins
            if not isinstance(margin, Representers)
            for run in margin.specs(batch, order)
        ]
        outer, inner = [None, None, *specs][-2:]
        return Spec(
            start,
            self.level_size,
            specs[-1].size if specs else 0,
            outer,
            inner,
            None if self.levels is None else batch.codes[self.levels],
            None if self.factor is None else batch.numbers[self.factor],
            self.origin,
            self.scale,
        )

    def matrix(self, batch: Batch, order: int = 0) -> Floats:
        """These rows of the block, dense."""
        if not self.is_dense:
            runs = _core.runs.Runs([self.spec(batch, 0, order)], None, batch.rows, self.size)
            return as_sparse(runs, batch.rows, self.size + _core.runs.PADDING)[
                :, : self.size
            ].toarray()
        first, *rest = (
            margin.matrix(batch, order)
            if isinstance(margin, Representers)
            else Block((margin,)).matrix(batch)
            for margin in self.margins
        )
        values = (first[:, :, None] * rest[0][:, None]).reshape(batch.rows, -1) if rest else first
        if self.factor is not None:
            values *= ((batch.numbers[self.factor] - self.origin) * self.scale)[:, None]
        if self.levels is None:
            return values
        spread = np.zeros((batch.rows, self.n_levels, self.level_size))
        spread[np.arange(batch.rows), batch.codes[self.levels]] = values
        return spread.reshape(batch.rows, self.size)


def as_sparse(runs: Any, rows: int, width: int) -> Any:
    from scipy.sparse import csr_array

    columns, values = np.empty((rows, runs.count, 4), np.intc), np.empty((rows, runs.count, 4))
    runs.entries(columns, values)
    starts = np.arange(rows + 1, dtype=np.int64) * (4 * runs.count)
    return csr_array((values.ravel(), columns.ravel(), starts), (rows, width))
