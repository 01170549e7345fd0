"""Rows reduced to a small triangular factor in each cell: the fast path."""

from operator import iadd
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._data.rows import Chunk, Rows
from ..._piecewise import Partition, substitution
from ..._types import Floats
from .knots import Knots, tallied_knots


class Cells(NamedTuple):
    """For each cell, the factor of its rows (1, t, ..., t^2m | y - shift) and what it leaves."""

    partition: Partition
    factors: Floats
    rss: Floats
    counts: Floats
    shift: float
    within: float = 0.0  # the sum of squares among tied rows that came as one knot

    @classmethod
    def empty(cls, partition: Partition, order: int, shift: float) -> "Cells":
        cells, size = partition.cells, 2 * order + 1
        factors = np.zeros((cells, size, size + 1))
        return cls(partition, factors, np.zeros(cells), np.zeros(cells), shift)

    @classmethod
    def of_knots(cls, knots: Knots, partition: Partition, order: int) -> "Cells":
        cells = cls.empty(partition, order, knots.shift)
        _core.cells.fold_rows(partition, knots.x, knots.y, knots.w, 0.0, *cells[1:4])
        return cells._replace(within=knots.within)

    @property
    def order(self) -> int:
        return self.factors.shape[1] // 2

    @property
    def residual(self) -> float:
        return float(self.rss.sum()) + self.within

    def merged(self, other: "Cells") -> "Cells":
        """Both sets of rows. Even partitions may differ by a power of two: the coarser stays."""
        count = min(self.partition.cells, other.partition.cells)
        ours, theirs = self.coarsened(count), other.coarsened(count)
        total = theirs._replace(
            factors=theirs.factors.copy(),
            rss=theirs.rss.copy(),
            counts=theirs.counts.copy(),
            shift=ours.shift,
        )
        total.factors[:, 0, -1] += (theirs.shift - ours.shift) * total.factors[:, 0, 0]
        return total.absorb(ours)

    def coarsened(self, count: int) -> "Cells":
        """On an even partition of `count` cells, each a power of two of these."""
        if count == self.partition.cells:
            return self
        partition = self.partition._replace(breaks=self.partition.breaks[::2].copy())
        total = Cells.empty(partition, self.order, self.shift)._replace(within=self.within)
        for half in (0, 1):
            factors = self.factors[half::2].copy()
            factors[:, :, :-1] = factors[:, :, :-1] @ substitution(factors.shape[1], half / 2, 0.5)
            part = Cells(partition, factors, self.rss[half::2], self.counts[half::2], self.shift)
            total = total.absorb(part)
        return total.coarsened(count)

    def absorb(self, other: "Cells") -> "Cells":
        """Merge in place."""
        _core.cells.fold_factors(other.factors, self.factors, self.rss)
        np.add(self.rss, other.rss, out=self.rss)
        np.add(self.counts, other.counts, out=self.counts)
        return self._replace(within=self.within + other.within)


def reduce_to_cells(rows: Rows, partition: Partition, order: int, shift: float) -> Cells:
    """Running sums where they are sound, and rotations where they would lose digits."""

    def rotate(chunk: Chunk) -> Cells:
        cells = Cells.empty(partition, order, shift)
        _core.cells.fold_rows(partition, chunk.x, chunk.y[:, 0], chunk.w, shift, *cells[1:4])
        return cells

    def accumulate(chunk: Chunk) -> Floats:
        sums = _aligned_zeros(partition.cells, _core.cells.sums_width(order))
        _core.cells.accumulate(partition, order, chunk.x, chunk.y[:, 0], chunk.w, shift, sums)
        return sums

    if rows.length <= 8 * partition.cells:
        return rows.fold(rotate, Cells.absorb)
    knots = tallied_knots(rows, shift)
    if knots:
        return Cells.of_knots(knots, partition, order)
    cells, unsound = Cells.empty(partition, order, shift), np.zeros(partition.cells, np.uint8)
    if not _core.cells.factor_sums(rows.fold(accumulate, iadd), *cells[1:4], unsound):
        return cells
    return cells.absorb(
        rows.fold(lambda chunk: rotate(_within_cells(chunk, partition, unsound)), Cells.absorb)
    )


def rows_within(rows: Rows, partition: Partition, wanted: NDArray[np.uint8]) -> Chunk:
    """All the rows in the wanted cells."""
    return Chunk.joined(rows.fold(lambda chunk: [_within_cells(chunk, partition, wanted)], iadd))


def _within_cells(chunk: Chunk, partition: Partition, wanted: NDArray[np.uint8]) -> Chunk:
    """The chunk's rows in the wanted cells."""
    positions = np.empty(chunk.rows, np.intp)
    return chunk.take(positions[: _core.cells.select(partition, chunk.x, wanted, positions)])


def _aligned_zeros(rows: int, columns: int) -> Floats:
    """Starts on a cache line, so that no vector of sums straddles two."""
    room = np.zeros(rows * columns + 8)
    start = -room.ctypes.data // 8 % 8
    return room[start : start + rows * columns].reshape(rows, columns)
