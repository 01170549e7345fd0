"""Whether each term's cells are fine enough, and how many it needs if they are not."""

from functools import partial
from math import ceil
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._chain import Chain, sweep
from .._neighbours import agreement, spatial_order, spread_positions
from .._types import Floats
from .design import Predictor, Rows
from .layout import MOST_CELLS, MOST_PRODUCTS, Cells, Layout
from .margins import Margin, Patches, Splines, unevenness
from .ranks import Fit
from .source import Batch, Source
from .specs import HIGHEST_RANK, Interaction

# The share of a margin's functions that a fit may need. What lies beyond them all is then a fifth
# of what tol allows, as a tail falls like rank^-7 for the cubic and rank^-3 for rough spaces.
_TRUSTED, _TRUSTED_IF_ROUGH = 0.8, 0.6
_EXHAUSTED = 0.95  # the share from which the true need cannot be seen
_SPARE = 1.3  # as the need grows a little with the cells
_VISIBLE = 0.35  # the share of them, as df, up to which the profiles in `ranks` can see a minimum
_CHARGE = 0.85  # of its determinant that a rival pays; under 1, so that close calls are looked into
_STEPS = 0.85 * np.arange(11)  # down in rho, times the order: each adds half again to df
_SAMPLE = 4096  # rows of a batch whose neighbours are compared


class Residuals(Protocol):
    def __call__(self, at: Predictor, rows: Rows) -> tuple[Floats, Floats, Floats | None]:
        """Each row's curvature and score, and any curvature between it and the next."""


class Verdict(NamedTuple):
    cells: Cells  # to try next; the same if nothing can be improved
    rho: Floats  # to start from
    short: list[int]  # the terms that are not within tol, and cannot be refined
    missing: list[int]  # the terms whose stated rank plainly misses structure


def judge(layout: Layout, cells: Cells, fit: Fit, source: Source, residuals: Residuals) -> Verdict:
    wanted, rho = [list(each) for each in cells], fit.solution.rho.copy()
    short, missing = set(), set()
    for j, piece in enumerate(fit.basis.penalized):
        k, margins = piece.term, fit.design.blocks[piece.term + 1].margins
        term = layout.terms[k].term
        if getattr(term, "rank", None):
            missing |= {k} if _plainly_missing(fit, j) else set()
        elif fit.needs[j] > HIGHEST_RANK:
            short.add(k)
        elif isinstance(term, Interaction):
            for side, margin in enumerate(margins):
                deep = piece.depths[side, : len(fit.tails[j])] > _trusted(margin, layout)
                if not margin.exact and fit.tails[j][deep].sum() > 1:
                    wanted[k][side] = ceil(1.5 * cells[k][side])
        elif margins and not margins[0].exact:
            used = fit.needs[j] / max(piece.supported, 1)
            wanted[k][0] = max(wanted[k][0], ceil(_growth(margins[0], layout, used) * cells[k][0]))
    if wanted == [list(each) for each in cells]:
        for j, (count, rival) in _hidden(layout, fit, source, residuals, short).items():
            k = fit.basis.penalized[j].term
            wanted[k][0], rho[j] = max(wanted[k][0], count, 2 * cells[k][0]), rival
    finer = list(cells)
    for k, counts in enumerate(wanted):
        if tuple(counts) != cells[k]:
            allowed = _within_limits(counts)
            if allowed == cells[k] or layout.too_large([*finer[:k], allowed, *finer[k + 1 :]]):
                short.add(k)
            else:
                finer[k] = allowed
    return Verdict(finer, rho, sorted(short), sorted(missing))


def _trusted(margin: Margin, layout: Layout) -> float:
    if isinstance(margin, Patches):
        spread = layout.census.spreads[margin.variables]
        return _TRUSTED_IF_ROUGH / unevenness(margin.placement, spread)
    return _TRUSTED if margin.placement.space.smoothness > 1 else _TRUSTED_IF_ROUGH


def _growth(margin: Margin, layout: Layout, used: float) -> float:
    """The factor on a curve's cells, given the share of its functions that the fit needs."""
    trusted = _trusted(margin, layout)
    if used <= trusted:
        return 1
    if used >= _EXHAUSTED:
        return 3
    # Patches cost their cube, and anything else mostly another pass.
    return _SPARE * used / trusted if isinstance(margin, Patches) else 2


def _within_limits(counts: list[int]) -> tuple[int, ...]:
    shrink = max(1.0, (np.prod(counts) / MOST_PRODUCTS) ** 0.5) if len(counts) == 2 else 1.0
    return tuple(min(int(count / shrink + 1e-9), MOST_CELLS) for count in counts)


def _plainly_missing(fit: Fit, j: int) -> bool:
    """Whether the columns beyond a stated rank would remove 2% of the deviance, beyond chance."""
    piece, solution, rank = fit.basis.penalized[j], fit.solution, fit.ranks[j]
    if piece.columns is None or rank >= piece.supported:
        return False
    step = fit.basis.expand(solution.step, fit.ranks, fit.design.length)
    scores = (fit.sums.score - fit.sums.product(step))[piece.rows] @ piece.columns[
        :, rank : piece.supported
    ]
    excess = np.sum(scores**2 / piece.sizes[rank : piece.supported]) / solution.scale - len(scores)
    chance = 2 * len(scores) + 6 * (2 * len(scores)) ** 0.5
    return bool(excess > max(chance, 0.02 * solution.squares / solution.scale))


def _hidden(
    layout: Layout, fit: Fit, source: Source, residuals: Residuals, short: set[int]
) -> dict[int, tuple[int, float]]:
    """For pieces with structure that their cells cannot see: (cells that could, rho there)."""
    blocks, solution = fit.design.blocks, fit.solution
    doubted = [
        k + 1
        for k, bound in enumerate(layout.terms)
        if len(blocks[k + 1].margins) == 1
        and not blocks[k + 1].margins[0].exact
        and k not in short
        and not any(getattr(bound.term, option) for option in ("rank", "lam", "df"))
    ]
    if not doubted or solution.squares < _ALL_ROUNDING * solution.problem.dispersion.floor:
        return {}
    task = partial(_evidence, fit.predictor(), residuals, doubted)
    evidence = source.fold(task, lambda a, b: {k: a[k] + b[k] for k in a}, fit.design.step)
    found: dict[int, tuple[int, float]] = {}
    for j, piece in enumerate(fit.basis.penalized):
        if piece.term + 1 not in evidence:
            continue
        (margin,), seen = blocks[piece.term + 1].margins, evidence[piece.term + 1]
        if isinstance(margin, Splines):
            rival = _rival(margin, seen[piece.level or 0], fit, j)
            found |= {j: rival} if rival else {}
        elif seen:
            found[j] = 0, float(solution.rho[j])
    return found


_ALL_ROUNDING = 1e16  # times the floor of Q: residuals in y's sixth digit are not looked into


def _evidence(
    at: Predictor, residuals: Residuals, blocks: list[int], batch: Batch
) -> dict[int, Any]:
    """For splines, the weight and score in fine bins. Otherwise, whether neighbours agree."""
    design, found = at.design, dict[int, Any]()
    for k in blocks:
        (margin,) = design.blocks[k].margins
        if isinstance(margin, Splines):
            found[k] = np.zeros(
                (design.blocks[k].n_levels, _core.runs.BINS * margin.splines.partition.cells, 2)
            )
    standardized = []
    for rows in design.parts(batch):
        rows.runs.note_bins([design.in_runs.index(k) for k in found])
        weights, scores, lagged = residuals(at, rows)
        for k, bins in found.items():
            rows.runs.add_bins(design.in_runs.index(k), weights, scores, lagged, bins)
        if len(found) < len(blocks):
            standardized.append(scores / np.sqrt(np.maximum(weights, 1e-300)))
    for k in blocks:
        (margin,) = design.blocks[k].margins
        if not isinstance(margin, Splines):
            found[k] = False
            if batch.rows:
                some = spread_positions(batch.rows, _SAMPLE)
                points = batch.take(some).packed().points(margin.variables)
                order = spatial_order(margin.placement.unit(points))
                found[k] = agreement(np.concatenate(standardized)[some[order]])[1]
    return found


def _rival(margin: Splines, bins: Floats, fit: Fit, j: int) -> tuple[int, float] | None:
    """The exact spline's criterion on the binned residuals, at lambdas too small for the cells."""
    piece, solution, m = fit.basis.penalized[j], fit.solution, margin.splines.m
    filled = np.flatnonzero(bins[:, 0] > 1e-12 * bins[:, 0].max(initial=0))
    if len(filled) <= 2 * m or not piece.supported:
        return None
    weights, means = bins[filled, 0], bins[filled, 1] / bins[filled, 0]
    u = margin.splines.partition.spread((np.arange(_core.runs.BINS) + 0.5) / _core.runs.BINS)[
        filled
    ]
    here = solution.rho[j]
    start = min(np.log(piece.sizes[int(_VISIBLE * piece.supported)]), here - 2 * m)
    rho = np.concatenate([[here], start - m * _STEPS])
    squares, determinant = sweep(Chain.at_knots(u, means, weights, 0.0, m, 1.0), rho, 1)
    span = slice(solution.edges[j], solution.edges[j] + fit.ranks[j])
    freed = (np.exp(here) - np.exp(rho)) * np.sum(solution.coefficients[span] ** 2)
    left = np.maximum(solution.squares - freed + squares - squares[0], 1e-3 * solution.squares)
    values = solution.problem.dispersion.cost(left) + _CHARGE * determinant
    best = 1 + int(values[1:].argmin())
    if not values[best] < values[0]:
        return None
    df = (determinant[max(best, 2)] - determinant[max(best, 2) - 1]) / (m * _STEPS[1])
    return ceil(df / _VISIBLE * 1.2), float(rho[best])
