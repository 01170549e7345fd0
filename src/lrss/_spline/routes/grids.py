"""Where a surface's pre-selected points go, when the caller gave none."""

import numpy as np

from ..._bases.basis import LARGEST_GRID, Basis
from ..._bases.decompose import decompose
from ..._bases.sites import FILLED, filled_share, sites_among
from ..._data.forms import Atoms, LinearForms
from ..._data.rows import Rows
from ..._space import Placement
from ..._types import Floats
from ..checks.structure import sample_rows
from ..settings import Settings, default_grid

_LOOKED_AT = 2**17  # rows among which sites are chosen
_FIRST_LOOK = 4096


def sparse_sites(rows: Rows, placement: Placement, settings: Settings) -> Floats | None:
    """The distinct points, on the space's coordinates, if they are too sparse for its grid."""
    if placement.space.dimension == 1 or settings.grid is not None or settings.method == "analytic":
        return None

    def points(size: int) -> Floats:
        x = sample_rows(rows, size).x
        return placement.unit(x.point if isinstance(x, LinearForms) else x)

    first = points(_FIRST_LOOK)
    if not len(first) or filled_share(placement.space, first) >= FILLED:
        return None
    return np.unique(points(_LOOKED_AT), axis=0)


def basis_among(sites: Floats, placement: Placement, rank: int) -> Basis:
    count = min(max(default_grid(rank), rank + placement.space.null_size), LARGEST_GRID)
    return decompose(placement.space, Atoms(sites_among(sites, count))).leading(rank)


def uses_harmonics(settings: Settings, placement: Placement) -> bool:
    """The sphere's own eigenfunctions need no grid, and their sums no work for each row."""
    return settings.method == "auto" and placement.space.spherical
