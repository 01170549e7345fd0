"""Rows in an order that keeps neighbours together, and how far their residuals agree."""

from functools import lru_cache
from math import gcd

import numpy as np

from .. import _core
from .._types import Floats, Indices

GOLDEN = 0.6180339887498949

# Structure is *suspected* if a much smaller lambda might win by fitting it. That takes twice the
# noise's energy in each degree of freedom added, or this share of all the variance if it would add
# one for every few rows.
_RIVAL_SHARE = 0.05
_SUSPECT = 4.5  # standard deviations: about one false alarm, which costs only time, in 10,000 fits
_PLAIN = 6.0  # standard deviations before a warning, which must not come by chance
_WORTH_PACKING = 2048  # points, from which a quicker sort repays its extra steps
_FEWEST = 16  # rows: eight pairs, the least that `clumping` tests


@lru_cache(maxsize=4)
def spread_positions(length: int, size: int) -> Indices:
    """Distinct positions spread evenly over the rows, in step with no period in them."""
    stride = round(length * GOLDEN)
    while gcd(stride, length) != 1:
        stride += 1
    return np.arange(min(size, length), dtype=np.int64) * stride % max(length, 1)


def spatial_order(points: Floats) -> Indices:
    """An order in which every aligned block of 2, 4, 8, ... points lies close together."""
    if points.ndim == 1:
        return _sorting(points)
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=2, compact_nodes=False).indices


def _sorting(x: Floats) -> Indices:
    """`np.argsort`. NumPy sorts values several times faster, so each carries its index."""
    if len(x) >= _WORTH_PACKING:
        mask = (1 << len(x).bit_length()) - 1
        keys = np.asarray(x, np.float64).view(np.int64) & ~mask | np.arange(len(x))
        keys.view(np.float64).sort()
        order = (keys & mask).astype(np.intp, copy=False)
        ordered = x[order]
        if (ordered[1:] >= ordered[:-1]).all():  # unless some differ only in those last bits
            return order
    return np.argsort(x)


def agreement(residuals: Floats) -> tuple[float, bool]:
    """For residuals in spatial order: the share of their variance that neighbours plainly have in
    common, or zero; and whether there is enough to suspect structure that a basis cannot see."""
    if len(residuals) < _FEWEST:
        return 0.0, False
    out = np.empty((64, 2))
    levels = _core.ordered.clumping(residuals.copy(), np.empty(len(residuals)), out)
    share, suspected = 0.0, False
    for level, (excess, deviation) in enumerate(out[:levels].tolist()):
        partners = 2 ** (level + 1) - 1  # of a row in its block
        if excess > _PLAIN * deviation:
            share = max(share, min(excess / partners, 1.0))
        suspected |= excess > max(_SUSPECT * deviation, min(1.0, _RIVAL_SHARE * partners))
    return share, suspected
