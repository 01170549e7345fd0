"""Rows grouped by a column that has few distinct values, without a sort."""

import numpy as np

from .. import _core
from .._types import Floats

MOST_TALLIED = 16384


def tally(x: Floats, y: Floats, w: Floats | None) -> Floats | None:
    """The rows (x, first y, sum w, sum w d, sum w d^2), for d = y - first y; None if too many."""
    slots, groups = np.zeros(2**16, np.uint16), np.empty((MOST_TALLIED, 5))
    count = _core.scan.tally_ties(x, y, w, slots, groups)
    return None if count < 0 else groups[:count].T
