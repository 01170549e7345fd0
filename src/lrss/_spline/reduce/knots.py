"""Rows reduced to their distinct x."""

from typing import NamedTuple

import numpy as np

from ... import _core
from ..._data import ties
from ..._data.rows import Chunk, Rows
from ..._threads import interruptible
from ..._types import Floats

_WORTH_TALLYING = 20000  # rows
_PROBE = np.arange(64)[:, None] * (np.sqrt(5) - 1) / 2 % 1


class Knots(NamedTuple):
    """The distinct x in order, each with its mean of y - shift and its total weight."""

    x: Floats
    y: Floats
    w: Floats
    within: float  # the sum of squares about those means
    shift: float


def reduce_to_knots(rows: Rows, shift: float) -> Knots:
    """One curve's rows in one dimension."""
    return tallied_knots(rows, shift) or interruptible(
        lambda: _sorted(rows.whole(), shift), rows.length > 2e6
    )


def tallied_knots(rows: Rows, shift: float) -> Knots | None:
    """The knots without a sort, if there are many rows and few distinct x."""
    if rows.length < _WORTH_TALLYING:
        return None
    # Short runs of neighbours show ties whether or not x is sorted.
    probe = rows.take(((_PROBE * (rows.length - 8)).astype(np.intp) + np.arange(8)).ravel()).x
    probe.sort()
    if np.count_nonzero(probe[1:] == probe[:-1]) < 8:
        return None
    given_up = False

    def tally(chunk: Chunk) -> Knots | None:
        nonlocal given_up
        groups = None if given_up else ties.tally(chunk.x, chunk.y[:, 0], chunk.w)
        if groups is None:
            given_up = True
            return None
        x, first, w, total, squares = groups
        within = float(np.sum(squares - total * total / w))
        return Knots(x.copy(), first - shift + total / w, w.copy(), max(within, 0.0), shift)

    def merge(a: Knots | None, b: Knots | None) -> Knots | None:
        nonlocal given_up
        if a is None or b is None or len(a.x) > ties.MOST_TALLIED:
            given_up = True
            return None
        x, y, w = (np.concatenate(pair) for pair in zip(a[:3], b[:3], strict=True))
        return collapsed(x, y, w, a.within + b.within, shift)

    knots = rows.fold(tally, merge)
    return knots and collapsed(*knots)


def _sorted(chunk: Chunk, shift: float) -> Knots:
    return collapsed(chunk.x, chunk.y[:, 0] - shift, chunk.w, 0.0, shift)


def collapsed(x: Floats, y: Floats, w: Floats | None, within: float, shift: float) -> Knots:
    """Rows in any order, sorted and with their ties merged."""
    order = np.argsort(x)
    x, y, w = x[order], y[order], np.ones(len(x)) if w is None else w[order]
    count, extra = _core.ordered.collapse(x, y, w) if len(x) else (0, 0.0)
    if count < len(x):
        x, y, w = x[:count].copy(), y[:count].copy(), w[:count].copy()
    return Knots(x, y, w, within + extra, shift)
