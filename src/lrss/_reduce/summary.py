"""One way in to the reductions, and one way to merge what they give."""

from typing import TypeAlias

import numpy as np

from .._bases.basis import Basis
from .._data.rows import Rows
from .._piecewise import Partition
from .._types import Floats
from ..kernels._space import Frame
from .cells import Cells, reduce_to_cells
from .factor import Factor, factor_cells, factor_rows
from .knots import Knots

Summary: TypeAlias = Cells | Factor | Knots

STREAM_CELLS = 4096  # of a stream for the banded solver


def shift_of(rows: Rows, frame: Frame) -> Floats:
    """What is taken from y before any sum, and given back to the constant afterwards."""
    if frame.space.has_constant and not rows.functional and rows.survey.rows:
        return rows.survey.centre()
    return np.zeros(rows.curves)


def summarize(rows: Rows, frame: Frame, basis: Basis) -> Cells | Factor:
    """By cells where the basis and the rows allow, and else by blocks."""
    shift = shift_of(rows, frame)
    if not rows.functional and rows.curves == 1:
        if basis.pieces is not None:
            partition = frame.place(basis.pieces.partition)
            return reduce_to_cells(rows, partition, frame.space.piece_order, float(shift[0]))
        count = basis.smooth_cells()
        if count and rows.length > 30 * count:
            cells = reduce_to_cells(rows, frame.place(Partition.even(count)), 4, float(shift[0]))
            return factor_cells(cells, basis, rows.n_threads)
    return factor_rows(rows, frame, basis, shift)


def summarize_evenly(rows: Rows, frame: Frame, cells: int) -> Cells:
    """By equal cells, for the banded solver."""
    partition, shift = frame.place(Partition.even(cells)), float(shift_of(rows, frame)[0])
    return reduce_to_cells(rows, partition, frame.space.piece_order, shift)


def as_factor(summary: Summary, basis: Basis, n_threads: int | None) -> Factor:
    assert not isinstance(summary, Knots)
    return summary if isinstance(summary, Factor) else factor_cells(summary, basis, n_threads)


def as_cells(summary: Summary, frame: Frame) -> Cells:
    assert not isinstance(summary, Factor)
    if isinstance(summary, Cells):
        return summary
    partition = frame.place(Partition.even(STREAM_CELLS))
    return Cells.of_knots(summary, partition, frame.space.piece_order)


def merge(a: Summary, b: Summary, frame: Frame, basis: Basis | None) -> Summary:
    if basis is not None and (isinstance(a, Factor) or isinstance(b, Factor)):
        return as_factor(a, basis, 1).merged(as_factor(b, basis, 1))
    return as_cells(a, frame).merged(as_cells(b, frame))
