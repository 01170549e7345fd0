"""Pre-selected points that follow the data."""

import numpy as np

from .._data.neighbours import spatial_order
from .._space import Space
from .._types import Floats
from ..kernels._design import farthest_points

FILLED = 0.35  # below this share, most of a grid that ignores the data is wasted
_PROBES = 128
_CANDIDATES = 12  # for each point that is chosen
_BY_DENSITY = 0.3  # the share that go by density, so that a cluster is never left with one point


def sites_among(u: Floats, count: int) -> Floats:
    """Some of these distinct points: most spread as evenly as can be, the rest where they crowd."""
    from scipy.spatial import cKDTree

    if len(u) <= count:
        return u
    ordered = u[spatial_order(u)]
    thinned = ordered[:: max(1, len(u) // (_CANDIDATES * count))]
    strays = u[np.argsort(cKDTree(thinned).query(u)[0])[-count:]]  # what thinning has lost
    candidates = np.vstack([thinned, strays])
    crowded = max(1, int(_BY_DENSITY * count))
    first = ((np.arange(crowded) + 0.5) * len(thinned) / crowded).astype(int)
    return np.unique(farthest_points(candidates.T.copy(), count, first.tolist()), axis=0)


def filled_share(space: Space, u: Floats) -> float:
    """About how much of a space's box or globe these points occupy."""
    from scipy.spatial import cKDTree

    count = min(_PROBES, max(len(u) // 4, 1))
    return len(np.unique(cKDTree(space.grid(count)).query(u)[1])) / count
