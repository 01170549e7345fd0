"""Rows reduced to the triangular factor of [T Z y], a block at a time: the general path."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.basis import Basis
from ..._data.rows import Chunk, Rows
from ..._piecewise import Partition, gauss_rule
from ..._space import Placement
from ..._threads import fold_tasks, interruptible
from ..._types import Floats
from .cells import Cells

Block = tuple[Floats, Floats]  # weighted rows of [T Z], and of y
Sums = tuple[Floats, Floats, Floats]  # X'X, X'Y and the diagonal of Y'Y
# Runs a task on the blocks of each share of the rows, and merges the results in order.
Source = Callable[[Callable[[Iterable[Block]], Any], Callable[[Any, Any], Any]], Any]


class QRSummary(NamedTuple):
    """[T Z] = Q triangle, rotated = Q'(y - shift), and the sum of squares outside Q."""

    triangle: Floats
    rotated: Floats
    rss: Floats
    shift: Floats

    def leading(self, size: int) -> "QRSummary":
        """The factor of the first columns alone."""
        rss = self.rss + (self.rotated[size:] ** 2).sum(axis=0)
        return QRSummary(self.triangle[:size, :size].copy(), self.rotated[:size], rss, self.shift)

    def merged(self, other: "QRSummary") -> "QRSummary":
        rotated = other.rotated.copy()
        rotated[0] += (other.shift - self.shift) * other.triangle[0, 0]
        return self._replace(rss=self.rss + other.rss).with_rows([(other.triangle, rotated)])

    def damped(self, p: int, mu: float) -> "QRSummary":
        """With a ridge of mu on all but the first p columns."""
        damping = np.sqrt(mu) * np.eye(len(self.triangle))[p:]
        return self.with_rows([(damping, np.zeros((len(damping), self.rotated.shape[1])))])

    def with_rows(self, blocks: Iterable[Block]) -> "QRSummary":
        """With more rows folded in by Householder reflections."""
        triangle, rotated = self.triangle.copy("F"), self.rotated.copy("F")
        rss = self.rss.copy()
        for design, response in blocks:
            if len(design):
                _core.linalg.fold_block(
                    design.copy("F"), response.copy("F"), triangle, rotated, rss
                )
        return QRSummary(triangle.copy("C"), rotated.copy("C"), rss, self.shift)


def qr_of_rows(rows: Rows, placement: Placement, basis: Basis, shift: Floats) -> QRSummary:
    """For any basis. No matrix with a row for every observation is formed."""
    height = 128 if rows.curves >= 200 else 1024 if basis.cost <= 512 else 512

    def blocks(chunk: Chunk) -> Iterator[Block]:
        for start in range(0, chunk.rows, height):
            x, y, w = chunk.take(slice(start, start + height))
            design, response = placement.atoms(x).apply(basis.columns), y - shift
            if w is not None:
                roots = np.sqrt(w)[:, None]
                design *= roots
                response *= roots
            yield design, response

    work = basis.size * (basis.cost + rows.curves)
    step = height * int(np.clip(4e8 // (height * work), 1, 8))  # at most some 50 ms a task

    def source(task: Any, merge: Any) -> Any:
        return rows.fold(lambda chunk: task(blocks(chunk)), merge, step)

    return _factor(source, rows.survey.rows, basis.size, shift)


def qr_of_cells(cells: Cells, basis: Basis, n_threads: int | None) -> QRSummary:
    """For a basis that is a polynomial in each of the cells."""
    step = 256 if basis.pieces else 64

    def block(index: int) -> Block:
        part = slice(index * step, (index + 1) * step)
        factors = cells.factors[part]
        local = basis.pieces.coefficients[part] if basis.pieces else _local(cells, basis, part)
        most = len(factors) * factors.shape[1]
        design, response = np.empty((most, basis.size)), np.empty((most, 1))
        count = _core.cells.stack(factors, local, design, response)
        return design[:count], response[:count]

    def source(task: Any, merge: Any) -> Any:
        tasks = -(-len(cells.factors) // step)
        return fold_tasks(lambda index: task([block(index)]), tasks, n_threads, merge)

    rows = int(np.add.reduce(cells.counts))
    qr = _factor(source, rows, basis.size, np.array([cells.shift]))
    qr.rss[0] += cells.residual
    return qr


def _local(cells: Cells, basis: Basis, part: slice) -> Floats:
    """The columns' coefficients in some cells, by interpolation."""
    nodes = gauss_rule(cells.factors.shape[1])[0]
    breaks = cells.partition.breaks[part.start : part.stop + 1]
    values = basis.columns(Partition(breaks).spread(nodes), 0).reshape(-1, len(nodes), basis.size)
    local = np.linalg.solve(np.vander(nodes, increasing=True)[None], values)
    return np.ascontiguousarray(local, np.float64)


def _factor(source: Source, rows: int, size: int, shift: Floats) -> QRSummary:
    """By Cholesky, at twice the speed, where that loses no digits; otherwise by QR."""
    curves = len(shift)

    def empty() -> Sums:
        return np.zeros((size, size)), np.zeros((size, curves)), np.zeros(curves)

    def accumulate(blocks: Iterable[Block]) -> Sums:
        sums = empty()
        for block in blocks:
            _core.linalg.add_gram(*block, *sums)
        return sums

    def add(total: Sums, more: Sums) -> Sums:
        for ours, theirs in zip(total, more, strict=True):
            ours += theirs
        return total

    if rows > size:
        gram, cross, squares = source(accumulate, add)
        if interruptible(lambda: _core.linalg.factor_gram(gram, cross, squares), size > 1000):
            return QRSummary(gram, cross, squares, shift)
    return source(QRSummary(*empty(), shift).with_rows, QRSummary.merged)
