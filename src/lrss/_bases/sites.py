"""Pre-selected points that follow the data."""

import numpy as np

from .._data.neighbours import spatial_order
from .._space import Space
from .._types import EPSILON, Floats
from ..kernels._design import farthest_points

FILLED = 0.35  # below this share, most of a grid that ignores the data is wasted
_PROBES = 128
_CANDIDATES = 12  # for each point that is chosen
_BY_DENSITY = 0.3  # the share that go by density, so that a cluster is never left with one point
_ROUND = 1e-9  # of a radius: well above what rounding leaves of points on a sphere


def sites_among(u: Floats, count: int) -> Floats:
    """About so many sites among these distinct points: most spread as evenly as can be, the rest
    where they crowd. If the points are no more than that, they are the sites of an exact fit."""
    from scipy.spatial import cKDTree

    if len(u) <= count:
        return u
    ordered = u[spatial_order(u)]
    thinned = ordered[:: max(1, len(u) // (_CANDIDATES * count))]
    strays = u[np.argsort(cKDTree(thinned).query(u)[0])[-count:]]  # what thinning has lost
    candidates = np.vstack([thinned, strays])
    crowded = max(1, int(_BY_DENSITY * count))
    first = ((np.arange(crowded) + 0.5) * len(thinned) / crowded).astype(int)
    chosen = farthest_points(candidates.T.copy(), count, first.tolist())
    return _on_lattices(np.unique(chosen, axis=0))


def _on_lattices(sites: Floats) -> Floats:
    """Each site moves to the middle of a cell that is up to half as wide as the sites are apart.

    A model is saved with its sites, so they must not be rows. A basis resolves nothing finer than
    their spacing, and so loses nothing by the move. A stray moves no further than the others do,
    since the fit bends sharply at a row that has no neighbours.
    """
    from scipy.spatial import cKDTree

    apart = cKDTree(sites).query(sites, [2])[0]
    widths = 2.0 ** np.floor(np.log2(apart.clip(EPSILON, np.median(apart)) / 2))
    moved = (sites // widths + 0.5) * widths
    radii = np.linalg.norm(sites, axis=1)
    if np.allclose(radii, radii[0], rtol=_ROUND, atol=0):  # a globe's sites must stay on it
        return np.unique(moved * radii[0] / np.linalg.norm(moved, axis=1)[:, None], axis=0)
    return np.unique(moved.clip(sites.min(axis=0), sites.max(axis=0)), axis=0)


def filled_share(space: Space, u: Floats) -> float:
    """About how much of a space's box or globe these points occupy."""
    from scipy.spatial import cKDTree

    count = min(_PROBES, max(len(u) // 4, 1))
    return len(np.unique(cKDTree(space.grid(count)).query(u)[1])) / count
