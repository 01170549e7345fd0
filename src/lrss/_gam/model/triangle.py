"""B'WB as a sparse lower triangle, with the blocks' columns in the order of the terms."""

from typing import Any

import numpy as np

from ..._bases.band import Stencil
from ..._types import Floats, Indices
from .design import Design, Group, Matrix


def _locals(design: Design) -> Indices:
    """The local column of each that the triangle has."""
    return np.concatenate([np.arange(span.start, span.stop) for span in design.spans])


def _own_pairs(design: Design, group: Group) -> tuple[Indices, Indices]:
    """The two local columns of each entry of the group's own part; -1 where there is none."""
    if group.inner:
        first = np.arange(group.span.start, group.span.stop)[None, :, None]
        offsets = Stencil(np.empty(0), group.inner).offsets
        second = np.pad(first + offsets, ((0, 0), (0, 0), (3, 0)), constant_values=-1)
        second[second >= group.span.stop] = -1
        return np.broadcast_to(first, second.shape), second
    spans = [design.spans[k] for k in group.members]
    each = np.hstack([np.arange(s.start, s.stop).reshape(group.n_levels, -1) for s in spans])
    first, second = np.broadcast_arrays(each[:, :, None], each[:, None])
    return first, second


def as_triangle(design: Design, matrix: Matrix) -> tuple[Any, Any, Floats]:
    """Each row's start, and each entry's column and value."""
    rows, columns = np.divmod(np.flatnonzero(matrix.table != 0), design.width)
    rows, columns = rows[rows >= columns], columns[rows >= columns]
    parts = [(rows, columns, matrix.table[rows, columns])]
    for group in design.groups:
        own = group.own(matrix.own)
        first, second = _own_pairs(design, group)
        kept = (own != 0) & (second >= first)
        parts.append((first[kept], second[kept], own[kept]))
    places, order = np.zeros(design.length, np.int64), _locals(design)
    places[order] = np.arange(len(order))
    first, second, values = map(np.concatenate, zip(*parts, strict=True))
    rows, columns = (end(places[first], places[second]) for end in (np.maximum, np.minimum))
    by_row = np.argsort(rows * len(order) + columns)
    starts = np.searchsorted(rows[by_row], np.arange(len(order) + 1)).astype(np.int64)
    return starts, columns[by_row], values[by_row]


def from_triangle(design: Design, starts: Any, columns: Any, values: Floats) -> Matrix:
    """Entries between two levels of the groups are not read."""
    from scipy.sparse import csr_array

    order, matrix = _locals(design), design.zeros()
    first, second = np.repeat(order, np.diff(starts)), order[columns]
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    top, square = columns < design.width, rows < design.width
    matrix.table[rows[top], columns[top]] = values[top]
    matrix.table[columns[square], rows[square]] = values[square]
    for group in design.groups:
        ours = (group.span.start <= rows) & (rows < group.span.stop) & (columns >= group.span.start)
        lower = csr_array((values[ours], (rows[ours], columns[ours])), (design.length,) * 2)
        first, second = _own_pairs(design, group)
        high, low = (end(first, second)[second >= 0] for end in (np.maximum, np.minimum))
        group.own(matrix.own)[second >= 0] = np.asarray(lower[high, low]).ravel()
    return matrix
