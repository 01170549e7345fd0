"""The degrees of freedom that a term's functions leave out, near each of them.

Cells and centres follow the rows, not their weights. Where those are heavy the exact spline has
detail that the functions lack, though the fit as a whole may use few of them.
"""

from math import pi

import numpy as np

from .._bases.basis import RepresenterBasis
from .._bases.tensor import REMAINDER
from .._types import Floats
from .margins import Patches, Representers, Splines


def squared_gap(left_out: Floats, smoothness: float) -> float:
    """In variances of the noise: the sum of the squared shares, where `left_out` sums the shares.

    Beyond the span, the k-th direction's share of a degree of freedom falls like k^(-2 smoothness).
    """
    typical = left_out * (2 * smoothness - 1) ** 2 / (4 * smoothness - 1)
    return float(left_out @ (typical / (1 + typical)))


def in_cells(margin: Splines, weights: Floats, mu: float) -> Floats:
    """From the weights of the finer bins. The heaviest in a cell has its spline to fit it."""
    m, widths = margin.splines.m, margin.splines.partition.widths
    prior = widths ** (2 * m - 1) / ((2 * m - 1) * pi ** (2 * m))
    ratios = np.maximum(weights.reshape(len(widths), -1), 0) * (prior / mu)[:, None]
    shares = ratios / (1 + ratios)
    return shares.sum(axis=1) - shares.max(axis=1)


def by_rows(margin: Patches | Representers, points: Floats, ratios: Floats) -> Floats:
    """From some rows, with their weights over mu."""
    placement = margin.placement
    if isinstance(margin, Patches):
        cells = np.array(margin.tensor.cells)
        places = (points - placement.lower) / (placement.upper - placement.lower) * cells
        nearest = np.ravel_multi_index(places.astype(np.intp).T, cells, "clip")
        ratios = ratios * REMAINDER * margin.tensor.widths.prod()
    else:
        from scipy.spatial import cKDTree

        assert isinstance(margin.basis, RepresenterBasis)
        centres, u = margin.basis.centres.point, placement.unit(points)
        tree = cKDTree(centres.reshape(len(centres), -1))
        nearest = tree.query(u.reshape(len(u), tree.m))[1]
        ratios = ratios * margin.prior_left_out(points)
    return np.bincount(nearest, ratios / (1 + ratios), margin.size).astype(np.float64)
