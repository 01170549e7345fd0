"""When a surface becomes a plate, and the mesh that it needs."""

from typing import NamedTuple

import numpy as np

from ..._bases import remeshing
from ..._bases.mesh import Mesh, cells_of
from ..._types import Floats
from ..terms.base import HIGHEST_RANK
from ..terms.margins import Plate
from .selection import Fit

# Dense functions serve a surface up to this df, or up to so many of them. A plate costs less
# beyond, and such a surface's lambda is too well known for its band to need widening.
_DENSE_DF, _DENSE_FUNCTIONS = 50, 512
_EXACT_WORK = 2**35  # rows times squared sites, up to which exact functions take a second or two
_BINS = 2  # along a cell


class Remeshed(NamedTuple):
    mesh: Mesh | None  # None if no finer one is allowed
    rho: float  # to go on from


def outgrows(fit: Fit, k: int, wanted: int) -> bool:
    """Whether term k, which wants so many dense functions, would do better as a plate."""
    task = fit.selector.task
    bound = task.layout.terms[k]
    if task.route or not bound.suits_mesh(task.layout.schema):  # AR(1) ties rows across the band
        return False
    sites = len(task.layout.census.spreads[bound.variables].points)
    many = sites > HIGHEST_RANK or task.layout.census.rows * sites**2 > _EXACT_WORK
    return many and (
        fit.solution.dfs[fit.basis.first_of(k)] > _DENSE_DF or wanted > _DENSE_FUNCTIONS
    )


def first_mesh(fit: Fit, k: int) -> Mesh:
    """From the census's sample, and a dense fit whose lambda may be far too large."""
    layout, at, j = fit.selector.layout, fit.solution, fit.basis.first_of(k)
    bound, weight = layout.terms[k], fit.sums.gram.table[0, 0]
    spread, placement = layout.census.spreads[bound.variables], bound.placements[0]
    ratios = spread.counts * weight / spread.counts.sum() / np.exp(at.rho[j])
    u = placement.from_corner(spread.points)
    return remeshing.first_mesh(placement.lengths, u, ratios, _allowed(fit, j))


def in_bins(margin: Plate, points: Floats, weights: Floats) -> Floats:
    """[3, bin]: the sums of the weights, and of the weights times each coordinate."""
    u, places, count = margin.placement.from_corner(points), np.zeros(len(points), np.intp), 1
    for breaks, x in zip(margin.mesh.breaks, u.T, strict=True):
        edges = np.interp(np.arange(_BINS * len(breaks) - 1) / _BINS, range(len(breaks)), breaks)
        places, count = places * len(edges) + cells_of(edges, x), count * len(edges)
    return np.array([np.bincount(places, weights * each, count) for each in (1, *u.T)], float)


def next_mesh(fit: Fit, k: int, bins: Floats, agree: bool) -> Remeshed | None:
    """None if this one will do. Residuals that `agree` with their neighbours hide more detail."""
    margin, j = fit.design.blocks[k + 1].plate, fit.basis.first_of(k)
    assert margin
    weights, *moments = bins[:, bins[0] > 0]
    u, rho = np.transpose(moments / weights), float(fit.solution.rho[j])
    lengths = margin.placement.lengths
    doubted = agree and not fit.selector.layout.terms[k].options.fix_lambda
    coarse, mesh = remeshing.next_mesh(
        margin.mesh, lengths, u, weights / np.exp(rho), _allowed(fit, j), doubted
    )
    if not (coarse or mesh):
        return None
    # Cells half as wide show detail at a sixteenth of lambda.
    return Remeshed(mesh, rho if coarse else rho - np.log(16))


def _allowed(fit: Fit, j: int) -> float:
    at, aim = fit.solution, fit.selector.aim
    return float(aim.tol**2 * (3 + at.dfs[j]) * aim.scale(at, at.dfs[j]) / at.scale)
