"""Revising the terms that have no series: surfaces, interactions, random curves and other kernels.

Their functions come in order of size, so the share of the fit that the last ones carry shows
whether there are enough. Centres and meshes are also judged by a sample of the residuals.
"""

import sys
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ..._bases import remeshing
from ..._bases.basis import RepresenterBasis
from ..._bases.mesh import cells_of
from ..._bases.tensor import REMAINDER
from ..._data.neighbours import agreement, spatial_order, spread_positions
from ..._types import Floats
from ..families.base import Family
from ..rows.source import Batch
from ..terms.base import HIGHEST_RANK
from ..terms.blocks import Block
from ..terms.margins import Patches, Plate, Splines, unevenness
from . import work
from .curves import is_refined
from .fit import Fit
from .plan import Plan

_MARGIN = 0.5  # how far within tol the last functions must be, as the cells and lambda err too
# The share of a margin's functions that a fit may need. What lies beyond them all is then a fifth
# of what tol allows, as a tail falls like rank^-7 for the cubic and rank^-3 for rough spaces.
_TRUSTED, _TRUSTED_IF_ROUGH = 0.8, 0.6
_EXHAUSTED = 0.95  # the share from which the true need cannot be seen
_HEADROOM = 1.3  # as the need grows a little with the cells
_SIGNAL = 2.0  # times the noise's variance, in a function that is worth as much as it costs
_STRIKING = 25.0  # times that variance in one function: five standard errors
_SAMPLE = 8192  # rows of a batch that are looked at
# Dense functions serve a surface up to this df, or up to so many of them. A plate costs less
# beyond, and such a surface's lambda is too well known for its band to need widening.
_DENSE_DF, _DENSE_FUNCTIONS = 50, 512
_FUNCTIONS_A_DF = 6.0  # for a plate that goes back to dense functions
_EXACT_WORK = 2**35  # rows times squared sites, up to which exact functions take a second or two


class _Seen(NamedTuple):
    """[level, function]: the df left out near each, or for a plate [moment, bin]; and whether
    neighbouring residuals agree."""

    sums: Floats
    agree: bool = False


def revise_surfaces(fit: Fit, plan: Plan, looks: bool) -> None:
    """If it `looks`, that costs a pass."""
    layout, wanted, sampled = fit.layout, dict[int, list[int]](), dict[int, Floats]()
    for j, piece in enumerate(fit.basis.penalized):
        k, block = piece.term, fit.design.blocks[piece.term + 1]
        bound = layout.terms[k]
        if (
            not block.margins
            or bound.found
            or bound.hidden
            or is_refined(fit, k)
            or (piece.whole and not piece.plate)
        ):
            continue
        if bound.options.rank:
            plan.missing |= {k} if _plainly_missing(fit, j) else set()
            continue
        counts = wanted.setdefault(k, list(layout.cells[k]))
        if not piece.plate:
            _by_last_functions(fit, plan, j, counts)
        if not (bound.shrunk or bound.product or block.margins[0].exact or k in layout.nuggets):
            mu = np.exp(fit.solution.rho[fit.columns.slots[j]])
            sampled[k] = np.append(sampled.get(k, [np.inf] * bound.coding.differences), mu)
    outgrown = [k for k in wanted if _outgrows(fit, plan, k, wanted[k])]
    sampled = {k: mus for k, mus in sampled.items() if k not in (*outgrown, *plan.short)}
    if looks and sampled:
        for k, seen in _residuals(fit, sampled).items():
            if k in layout.meshes:
                _by_mesh(fit, plan, k, seen, wanted[k])
            elif _lacks_centres(fit, k, seen):
                wanted[k][0] = max(wanted[k][0], layout.cells[k][0] + 1, 2 * layout.cells[k][0])
        outgrown = [k for k in wanted if _outgrows(fit, plan, k, wanted[k])]
    for k in sorted(outgrown, key=partial(_df, fit))[-1:]:
        plan.change(meshes={k: _first_mesh(fit, k)})
        plan.short.discard(k)
        del wanted[k]
    for k, counts in wanted.items():
        if tuple(counts) != layout.cells[k]:
            plan.refine(k, tuple(counts))


def _df(fit: Fit, k: int) -> float:
    return float(fit.solution.dfs[fit.columns.slots[fit.basis.first_of(k)].start])


def _allowed(fit: Fit, df: float) -> float:
    """A squared error, in variances of the noise, for a term of so many df."""
    return fit.task.tol**2 * df * fit.scale_for(df) / fit.solution.scale


# ---- By the functions that a fit has


def _by_last_functions(fit: Fit, plan: Plan, j: int, counts: list[int]) -> None:
    piece, at, rank = fit.basis.penalized[j], fit.solution, fit.columns.ranks[j]
    block, cells = fit.design.blocks[piece.term + 1], fit.layout.cells[piece.term]
    sizes = np.atleast_2d(at.problem.gram.sizes[j])[:, : max(piece.supported, rank)]
    mu, b = np.exp(at.rho[fit.columns.slots[j], None]), np.zeros(sizes.shape)
    b[:, :rank] = at.coefficients[fit.columns.spans[j]].reshape(len(b), -1)[:, piece.free :]
    shares, squares = sizes / (sizes + mu), b * b * (sizes + mu) / at.scale
    # What noise alone would add is a floor, so that a lucky score cannot stop the refinement.
    tail = (np.maximum(squares, shares) * shares).sum(axis=0)
    tail /= _MARGIN**2 * _allowed(fit, max(shares.sum(), 1))
    needed = len(tail) - tail[::-1].cumsum().searchsorted(1.0, "right")
    if needed > HIGHEST_RANK:
        plan.short.add(piece.term)
        return
    for side, margin in enumerate(block.margins):
        trusted = _TRUSTED if margin.placement.space.smoothness > 1 else _TRUSTED_IF_ROUGH
        if isinstance(margin, Patches):
            spread = fit.layout.census.spreads[margin.variables]
            trusted = _TRUSTED_IF_ROUGH / unevenness(margin.placement, spread)
        if margin.exact:
            continue
        if piece.depths is not None:
            deep = piece.depths[side, : len(tail)] > trusted
            if tail[deep].sum() > 1 and (
                not block.is_dense or _shows_signal((squares / shares)[0, deep & (sizes[0] > 0)])
            ):
                counts[side] = ceil(1.5 * cells[side])
        elif (used := needed / len(tail)) > trusted:
            # Patches cost their cube, and anything else mostly another pass.
            growth = _HEADROOM * used / trusted if isinstance(margin, Patches) else 2
            counts[0] = max(counts[0], ceil((3 if used >= _EXHAUSTED else growth) * cells[0]))


def _shows_signal(squares: Floats) -> bool:
    """Whether these squared scores, in variances, hold more than noise.

    A dense product cannot be brought within tol: the exact spline gives a little of the noise to
    each of very many functions. So it is refined only for the signal's sake.
    """
    together = squares.sum() > _SIGNAL * len(squares) + 3 * (2 * len(squares)) ** 0.5
    return bool(together or squares.max(initial=0) > _STRIKING)


def _plainly_missing(fit: Fit, j: int) -> bool:
    """Whether the columns beyond a stated rank would remove 2% of the deviance, beyond chance."""
    piece, at, rank = fit.basis.penalized[j], fit.solution, fit.columns.ranks[j]
    if rank >= piece.supported or fit.layout.terms[piece.term].shrunk:
        return False
    residual = fit.sums.score - fit.sums.times(fit.columns.whole.expand(at.step))
    scores = piece.project(residual[piece.rows], piece.supported).reshape(piece.copies, -1)
    sizes = np.atleast_2d(piece.sizes)[:, rank : piece.supported]
    squares = scores[:, piece.free + rank :][sizes > 0] ** 2 / sizes[sizes > 0] / at.scale
    chance = 2 * len(squares) + 6 * (2 * len(squares)) ** 0.5
    return bool(squares.sum() - len(squares) > max(chance, 0.02 * at.squares / at.scale))


# ---- By a sample of the residuals


def _residuals(fit: Fit, mus: dict[int, Floats]) -> dict[int, _Seen]:
    work.count("passes")
    terms = {k: (fit.design.blocks[k + 1], each) for k, each in mus.items()}
    # Neighbours in half of a track's rows are mostly on the same track, and so agree too readily.
    step = fit.design.step // 2
    step = sys.maxsize if fit.layout.census.rows <= step else step
    return fit.task.source.fold(
        partial(_look, fit.link(), fit.family.light(), terms), _merged, step
    )


def _merged(ours: dict[int, _Seen], theirs: dict[int, _Seen]) -> dict[int, _Seen]:
    return {k: _Seen(a.sums + theirs[k].sums, a.agree or theirs[k].agree) for k, a in ours.items()}


def _look(link: Any, family: Family, terms: dict[int, Any], batch: Batch) -> dict[int, _Seen]:
    each, found = family.residuals_of_each(batch, link(batch)), {}
    for k, (block, mus) in terms.items():
        weights, scores, lagged = each[block.predictor]
        standard = scores / np.sqrt(np.maximum(weights, 1e-300))
        if lagged is not None:  # what a slowly changing function meets
            weights = weights + np.append(lagged, 0) + np.append(0, lagged)
        found[k] = _in_sample(block, mus, batch, weights.clip(0), standard)
    return found


def _in_sample(block: Block, mus: Floats, batch: Batch, weights: Floats, standard: Floats) -> _Seen:
    (margin,), sums = block.margins, np.zeros((block.n_levels, block.level_size))
    assert not isinstance(margin, Splines)
    weights = weights * (1 if block.factor is None else batch.numbers[block.factor] ** 2)
    if (present := block.present(batch)) is not None:
        batch, weights, standard = batch.take(kept := present > 0), weights[kept], standard[kept]
    if isinstance(margin, Plate):
        sums = _in_bins(margin, batch.points(margin.variables), weights)
    if not batch.rows:
        return _Seen(sums)
    some = spread_positions(batch.rows, _SAMPLE)
    sample, weights = batch.take(some).packed(), weights[some] * (batch.rows / len(some))
    points = sample.points(margin.variables)
    for level, mu in enumerate(() if isinstance(margin, Plate) else mus[: block.n_levels]):
        own = slice(None) if block.levels is None else sample.codes[block.levels] == level
        sums[level] = _left_out(margin, points[own], weights[own] / mu)
    return _Seen(sums, agreement(standard[some][spatial_order(margin.placement.unit(points))])[1])


def _left_out(margin: Any, points: Floats, ratios: Floats) -> Floats:
    """The df that the functions leave out near each, from rows with these weights over mu. Centres
    follow the rows, so where the weights are heavy the exact spline has detail that they lack."""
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


def _lacks_centres(fit: Fit, k: int, seen: _Seen) -> bool:
    """Beyond the span, the j-th direction's share of a df falls like j^(-2 smoothness). That turns
    the sum of those shares into the sum of their squares, which is the squared error."""
    bound = fit.layout.terms[k]
    smoothness, dfs = (
        bound.placements[0].space.smoothness,
        fit.solution.dfs[fit.columns.lambdas_of(k)],
    )
    typical = seen.sums * (2 * smoothness - 1) ** 2 / (4 * smoothness - 1)
    gaps = (seen.sums * typical / (1 + typical)).sum(axis=1)[bound.coding.differences :]
    coarse = any(gap > _allowed(fit, 1 + df) for gap, df in zip(gaps, dfs, strict=False))
    return coarse or (seen.agree and not bound.options.fix_lambda)


# ---- Plates


def _outgrows(fit: Fit, plan: Plan, k: int, counts: list[int]) -> bool:
    """Whether term k, which wants so many dense functions, would do better as a plate."""
    layout = fit.layout
    if tuple(counts) <= layout.cells[k] and k not in plan.short:
        return False
    # AR(1) would tie rows across the band.
    if fit.family.in_series or not layout.terms[k].suits_mesh(layout.schema):
        return False
    sites = len(layout.census.spreads[layout.terms[k].variables].points)
    many = sites > HIGHEST_RANK or layout.census.rows * sites**2 > _EXACT_WORK
    large = _df(fit, k) > _DENSE_DF or counts[0] > _DENSE_FUNCTIONS
    return many and large and plan.layout.has_room_for_plate(k, plan.cells)


def _first_mesh(fit: Fit, k: int) -> Any:
    """From the census's sample, and a dense fit whose lambda may be far too large."""
    bound, mu = fit.layout.terms[k], np.exp(fit.solution.rho[fit.columns.lambdas_of(k)[0]])
    spread, placement = fit.layout.census.spreads[bound.variables], bound.placements[0]
    ratios = spread.counts * fit.sums.gram.table[0, 0] / spread.counts.sum() / mu
    u = placement.from_corner(spread.points)
    return remeshing.first_mesh(placement.lengths, u, ratios, _allowed(fit, 3 + _df(fit, k)))


def _in_bins(margin: Plate, points: Floats, weights: Floats) -> Floats:
    """[3, bin]: the sums of the weights, and of the weights times each coordinate, in each quarter
    of a cell."""
    u, places, count = margin.placement.from_corner(points), np.zeros(len(points), np.intp), 1
    for breaks, x in zip(margin.mesh.breaks, u.T, strict=True):
        edges = np.interp(np.arange(2 * len(breaks) - 1) / 2, range(len(breaks)), breaks)
        places, count = places * len(edges) + cells_of(edges, x), count * len(edges)
    return np.array([np.bincount(places, weights * each, count) for each in (1, *u.T)], float)


def _by_mesh(fit: Fit, plan: Plan, k: int, seen: _Seen, counts: list[int]) -> None:
    """Residuals that agree with their neighbours hide more detail."""
    margin, layout, df, rho = (
        fit.design.blocks[k + 1].plate,
        fit.layout,
        _df(fit, k),
        plan.hints[k, 0],
    )
    assert margin
    weights, *moments = seen.sums[:, seen.sums[0] > 0]
    doubted = seen.agree and not layout.terms[k].options.fix_lambda
    given = np.transpose(moments / weights), weights / np.exp(rho), _allowed(fit, 3 + df), doubted
    coarse, mesh = remeshing.next_mesh(margin.mesh, margin.placement.lengths, *given)
    if not (coarse or mesh):
        return
    if mesh and layout.with_mesh(k, mesh).too_large(plan.cells):
        mesh = None
    if not remeshing.beats_dense(mesh, layout.census.rows, df):
        plan.change(meshes={}, unmeshed=True)
        counts[0] = max(counts[0], ceil(_FUNCTIONS_A_DF * df))
    elif mesh:
        plan.change(meshes={k: mesh})
    else:
        plan.short.add(k)
        return
    rho -= 0.0 if coarse else np.log(16)  # cells half as wide show detail at a sixteenth of lambda
