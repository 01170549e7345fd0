"""Rows grouped by a column that has few distinct values, without a sort."""

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._types import Floats

MOST_TALLIED = 16384


def tally(x: Floats, y: Floats, w: Floats | None) -> Floats | None:
    """The rows (x, first y, sum w, sum w d, sum w d^2), for d = y - first y; None if too many."""
    slots, groups = np.zeros(2**16, np.uint16), np.empty((MOST_TALLIED, 5))
    count = _core.scan.tally_ties(x, y, w, slots, groups)
    return None if count < 0 else groups[:count].T


def by_identity(items: NDArray[np.object_]) -> tuple[NDArray[np.intc] | None, NDArray[np.object_]]:
    """Each item's place among the distinct objects, and those; or None, and all the items."""
    if len(items) < MOST_TALLIED // 16 or items.strides[0] % items.itemsize:
        return None, items
    firsts, codes = np.empty(MOST_TALLIED, np.intp), np.empty(len(items), np.intc)
    count = _core.scan.number_objects(items, np.zeros(2**16, np.uint16), firsts, codes)
    return (None, items) if count < 0 else (codes, items[firsts[:count]])


class Values:
    """A column's distinct values, sorted. They match to float32's precision if that parts them."""

    def __init__(self, points: Floats) -> None:
        with np.errstate(over="ignore"):
            rounded = points.astype(np.float32).astype(np.float64)
        self.points = points
        self.single = bool(np.isfinite(rounded).all() and (rounded[1:] > rounded[:-1]).all())
        self.keys = rounded if self.single else np.ascontiguousarray(points)
        self._slots = np.zeros(2**16, np.uint16)
        _core.scan.hash_keys(self.keys, self._slots)

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return Values, (self.points,)

    def codes(self, x: Floats) -> NDArray[np.intc]:
        """Each x's place among them, or their count if it is none of them."""
        out = np.empty(len(x), np.intc)
        _core.scan.find_keys(x, self.single, self.keys, self._slots, out)
        return out
