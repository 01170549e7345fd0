"""One way in to the reductions, and one way to merge what they give."""

from typing import TypeAlias

import numpy as np

from ..._bases.basis import AnalyticBasis, Basis
from ..._data.rows import Rows
from ..._piecewise import Partition
from ..._space import Placement
from ..._types import Floats
from .cells import Cells, reduce_to_cells
from .knots import Knots
from .moments import FINEST, Moments, plane_cells, qr_on_sphere
from .qr import QRSummary, qr_of_cells, qr_of_rows

Summary: TypeAlias = Cells | QRSummary | Knots | Moments

_WORTH_MOMENTS = 4 * 10**6  # rows times columns, from which a table of moments is the cheaper
STREAM_CELLS = 4096  # of a stream for the banded solver


def shift_of(rows: Rows, placement: Placement) -> Floats:
    """What is taken from y before any sum, and given back to the constant afterwards."""
    if placement.space.has_constant and not rows.functional and rows.survey.rows:
        return rows.survey.centre()
    return np.zeros(rows.curves)


def summarize(
    rows: Rows, placement: Placement, basis: Basis, harmonic: bool = False
) -> Cells | QRSummary:
    """By cells where the basis and the rows allow, and else by blocks.

    `harmonic` allows spherical harmonics to be taken as cubics on fine cells.
    """
    shift = shift_of(rows, placement)
    if not rows.functional and rows.curves == 1:
        if harmonic and rows.length * basis.size > _WORTH_MOMENTS and rows.survey.rows:
            assert isinstance(basis, AnalyticBasis)
            if found := qr_on_sphere(rows, placement, basis, float(shift[0])):
                return found
        if basis.pieces is not None:
            partition = placement.place(basis.pieces.partition)
            return reduce_to_cells(rows, partition, placement.space.piece_order, float(shift[0]))
        count = basis.smooth_cells()
        if count and rows.length > 30 * count:
            cells = reduce_to_cells(
                rows, placement.place(Partition.even(count)), 4, float(shift[0])
            )
            return qr_of_cells(cells, basis, rows.n_threads)
    return qr_of_rows(rows, placement, basis, shift)


def summarize_evenly(rows: Rows, placement: Placement, cells: int) -> Cells:
    """By equal cells, for the banded solver."""
    partition, shift = placement.place(Partition.even(cells)), float(shift_of(rows, placement)[0])
    return reduce_to_cells(rows, partition, placement.space.piece_order, shift)


def summarize_banded(rows: Rows, placement: Placement) -> Cells | Moments:
    """At a stream's resolution."""
    if not placement.space.planar:
        return summarize_evenly(rows, placement, STREAM_CELLS)
    return Moments.of(
        rows, placement, plane_cells(placement, FINEST), float(shift_of(rows, placement)[0])
    )


def as_qr(summary: Summary, basis: Basis, n_threads: int | None) -> QRSummary:
    assert isinstance(summary, Cells | QRSummary)
    return summary if isinstance(summary, QRSummary) else qr_of_cells(summary, basis, n_threads)


def as_cells(summary: Summary, placement: Placement) -> Cells:
    assert isinstance(summary, Cells | Knots)
    if isinstance(summary, Cells):
        return summary
    partition = placement.place(Partition.even(STREAM_CELLS))
    return Cells.of_knots(summary, partition, placement.space.piece_order)


def merge(a: Summary, b: Summary, placement: Placement, basis: Basis | None) -> Summary:
    if isinstance(a, Moments) and isinstance(b, Moments):
        return a.merged(b)
    if basis is not None and (isinstance(a, QRSummary) or isinstance(b, QRSummary)):
        return as_qr(a, basis, 1).merged(as_qr(b, basis, 1))
    return as_cells(a, placement).merged(as_cells(b, placement))
