"""Pre-selected points that follow the data."""

import numpy as np

from .._neighbours import spatial_order
from .._types import Floats
from ..kernels._design import farthest_points

_CANDIDATES = 12  # for each point that is chosen
_BY_DENSITY = 0.3  # the share that go by density, so that a cluster is never left with one point


def sites_among(u: Floats, count: int) -> Floats:
    """Some of these distinct points: most spread as evenly as can be, the rest where they crowd."""
    ordered = u[spatial_order(u)]
    outermost = u[np.concatenate([u.argmin(axis=0), u.argmax(axis=0)])]
    candidates = np.vstack([ordered[:: max(1, len(u) // (_CANDIDATES * count))], outermost])
    crowded = max(1, int(_BY_DENSITY * count))
    first = ((np.arange(crowded) + 0.5) * (len(candidates) - len(outermost)) / crowded).astype(int)
    return np.unique(farthest_points(candidates.T.copy(), count, first.tolist()), axis=0)
