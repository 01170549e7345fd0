"""The degrees of freedom that a term's functions leave out, near each of them.

Cells and centres follow the rows, not their weights. Where those are heavy the exact spline has
detail that the functions lack, though the fit as a whole may use few of them.
"""

from math import pi

import numpy as np

from ..._bases.basis import RepresenterBasis
from ..._bases.tensor import REMAINDER
from ..._types import Floats
from ..terms.margins import Patches, Representers, Splines

_CELLS_A_DF = 3.0  # that a cell leaves out
_NEAREST = 1e-11  # of two breaks, on the unit domain


def squared_gaps(left_out: Floats, smoothness: float) -> Floats:
    """In variances of the noise: the sum of the squared shares, where `left_out` sums the shares.

    Beyond the span, the k-th direction's share of a degree of freedom falls like k^(-2 smoothness).
    """
    typical = left_out * (2 * smoothness - 1) ** 2 / (4 * smoothness - 1)
    return left_out * typical / (1 + typical)


def in_cells(margin: Splines, weights: Floats, mu: float) -> Floats:
    """From the weights of the finer bins. The heaviest in a cell has its spline to fit it."""
    m, widths = margin.splines.m, margin.splines.partition.widths
    prior = widths ** (2 * m - 1) / ((2 * m - 1) * pi ** (2 * m))
    ratios = np.maximum(weights.reshape(len(widths), -1), 0) * (prior / mu)[:, None]
    shares = ratios / (1 + ratios)
    return shares.sum(axis=1) - shares.max(axis=1)


def split(margin: Splines, weights: Floats, left_out: Floats, allowed: float) -> Floats:
    """Breaks for which the squared gaps would sum to about what is allowed.

    A cell is cut where its bins have weight, so a cluster in a wide one gets the new knots.
    """
    m, (breaks, *_) = margin.splines.m, margin.splines.partition
    gaps, bins = squared_gaps(left_out, m), np.maximum(weights, 0).reshape(len(left_out), -1)
    parts = (gaps * np.count_nonzero(gaps > allowed / len(gaps)) / allowed) ** (1 / (4 * m - 1))
    parts = np.where(parts > 1, np.maximum(np.ceil(parts), np.ceil(_CELLS_A_DF * left_out)), 1)
    found, edges = [breaks], np.linspace(0, 1, bins.shape[1] + 1)
    for cell in np.flatnonzero(parts > 1):
        reached = np.append(0, np.cumsum(bins[cell] ** (1 / (2 * m)))) + 1e-12 * edges * bins[
            cell
        ].max() ** (1 / (2 * m))
        filled = np.flatnonzero(bins[cell])
        cuts = np.interp(np.arange(1, parts[cell]) / parts[cell] * reached[-1], reached, edges)
        cuts = np.concatenate([cuts, edges[[filled[0], filled[-1] + 1]]])
        found.append(
            breaks[cell] + cuts[(cuts > 0) & (cuts < 1)] * (breaks[cell + 1] - breaks[cell])
        )
    ordered = np.unique(np.concatenate(found))
    return ordered[np.append(True, np.diff(ordered) > _NEAREST) | (ordered == 1)]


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
