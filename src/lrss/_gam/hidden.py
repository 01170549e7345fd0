"""A pass for what a term's cells cannot see: detail that heavy weights allow, or a rival lambda."""

from functools import partial
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from .. import _core
from .._chain import Chain, sweep
from .._neighbours import agreement, spatial_order, spread_positions
from .._types import Floats
from . import left_out
from .blocks import Block
from .design import Predictor, Rows
from .layout import Layout
from .margins import Splines
from .ranks import Fit
from .source import Batch, Source

_VISIBLE = 0.35  # df over a margin's functions, up to which the profiles in `ranks` see a minimum
_CHARGE = 0.85  # of its determinant that a rival pays; under 1, so that close calls are looked into
_STEPS = 0.85 * np.arange(11)  # down in rho, times the order: each adds half again to df
# What lies beyond the span adds to V's slope. Up to 2 and this share of df, it moves even a flat
# criterion's fit by less than the usual tol; the bins cannot measure it more finely.
_SLOPE, _USUAL_TOL = 0.03, 0.1
_SAMPLE = 8192  # rows of a batch that are looked at, for a term without bins
_ALL_ROUNDING = 1e16  # times the floor of Q: residuals in y's sixth digit are not looked into


class Residuals(Protocol):
    def __call__(self, at: Predictor, rows: Rows) -> tuple[Floats, Floats, Floats | None]:
        """Each row's curvature and score, and any curvature between it and the next."""


class _Seen(NamedTuple):
    """For splines, the (weight, score) in fine bins. Otherwise the df left out near each function,
    and whether neighbouring residuals agree. `sums` has an entry for each level of `by`."""

    sums: Floats
    agree: bool = False


def hidden(
    layout: Layout, fit: Fit, source: Source, residuals: Residuals, short: set[int], tol: float
) -> dict[int, tuple[int, float]]:
    """For pieces whose cells are too coarse: (at least so many are needed, rho to go on from)."""
    blocks, solution, mus = fit.design.blocks, fit.solution, dict[int, list[float]]()
    for piece, rho in zip(fit.basis.penalized, solution.rho, strict=True):
        margins, term = blocks[piece.term + 1].margins, layout.terms[piece.term].term
        fixed = piece.term in short or getattr(term, "rank", None)
        if len(margins) == 1 and not margins[0].exact and not fixed:
            mus.setdefault(piece.term + 1, []).append(float(np.exp(rho)))
    if not mus or solution.squares < _ALL_ROUNDING * solution.problem.dispersion.floor:
        return {}
    task = partial(_look, fit.predictor(), residuals, mus)
    evidence, found = source.fold(task, _merged, fit.design.step), {}
    for j, piece in enumerate(fit.basis.penalized):
        if piece.term + 1 not in evidence:
            continue
        (margin,), term = blocks[piece.term + 1].margins, layout.terms[piece.term].term
        seen, rho = evidence[piece.term + 1], float(solution.rho[j])
        sums = lost = seen.sums[piece.level or 0]
        searched = not (getattr(term, "lam", None) or getattr(term, "df", None))
        if isinstance(margin, Splines):
            lost = left_out.in_cells(margin, sums[:, 0], np.exp(rho))
        gap = left_out.squared_gap(lost, margin.placement.space.smoothness)
        if (searched and seen.agree) or gap > tol**2 * (1 + solution.dfs[j]):
            found[j] = 0, rho
        if searched and isinstance(margin, Splines):
            allowed = lost.sum() + max(tol / _USUAL_TOL, 1) * (2 + _SLOPE * solution.dfs[j])
            if wanted := _by_exact_spline(margin, sums, fit, j, allowed):
                found[j] = wanted
    return found


def _merged(ours: dict[int, _Seen], theirs: dict[int, _Seen]) -> dict[int, _Seen]:
    return {k: _Seen(a.sums + theirs[k].sums, a.agree or theirs[k].agree) for k, a in ours.items()}


def _look(
    at: Predictor, residuals: Residuals, mus: dict[int, list[float]], batch: Batch
) -> dict[int, _Seen]:
    design, binned = at.design, dict[int, _Seen]()
    for k in mus:
        (margin,) = design.blocks[k].margins
        if isinstance(margin, Splines):
            bins = _core.runs.BINS * margin.splines.partition.cells
            binned[k] = _Seen(np.zeros((design.blocks[k].n_levels, bins, 2)))
    kept = [np.empty((2, 0))]
    for rows in design.parts(batch):
        rows.runs.note_bins([design.in_runs.index(k) for k in binned])
        weights, scores, lagged = residuals(at, rows)
        for k, seen in binned.items():
            rows.runs.add_bins(design.in_runs.index(k), weights, scores, lagged, seen.sums)
        if len(binned) < len(mus):
            kept.append(np.array([weights, scores / np.sqrt(np.maximum(weights, 1e-300))]))
            if lagged is not None:  # what a slowly changing function meets
                kept[-1][0] += np.append(lagged, 0) + np.append(0, lagged)
    others = [k for k in mus if k not in binned]
    return binned | {
        k: _in_sample(design.blocks[k], mus[k], batch, np.hstack(kept)) for k in others
    }


def _in_sample(block: Block, mus: list[float], batch: Batch, kept: Floats) -> _Seen:
    """`kept` holds the rows' weights, and their standardized residuals."""
    (margin,), sums = block.margins, np.zeros((block.n_levels, block.level_size))
    assert not isinstance(margin, Splines)
    if not batch.rows:
        return _Seen(sums)
    some = spread_positions(batch.rows, _SAMPLE)
    sample, (weights, standardized) = batch.take(some).packed(), kept[:, some]
    points, weights = sample.points(margin.variables), weights.clip(0) * (batch.rows / len(some))
    if block.factor is not None:
        weights *= sample.numbers[block.factor] ** 2
    for level, mu in enumerate(mus):
        own = slice(None) if block.levels is None else sample.codes[block.levels] == level
        sums[level] = left_out.by_rows(margin, points[own], weights[own] / mu)
    return _Seen(sums, agreement(standardized[spatial_order(margin.placement.unit(points))])[1])


def _by_exact_spline(
    margin: Splines, bins: Floats, fit: Fit, j: int, allowed: float
) -> tuple[int, float] | None:
    """What the exact spline finds in the binned residuals: a rival at a lambda too small for the
    cells or, at this lambda, more than is `allowed` beyond their span."""
    piece, solution, m = fit.basis.penalized[j], fit.solution, margin.splines.m
    filled = np.flatnonzero(bins[:, 0] > 1e-12 * bins[:, 0].max(initial=0))
    if len(filled) <= 2 * m or not piece.supported:
        return None
    weights, means = bins[filled, 0], bins[filled, 1] / bins[filled, 0]
    u = margin.splines.partition.spread((np.arange(_core.runs.BINS) + 0.5) / _core.runs.BINS)
    here = solution.rho[j]
    start = min(np.log(piece.sizes[int(_VISIBLE * piece.supported)]), here - 2 * m)
    rho = np.concatenate([[here], start - m * _STEPS])
    squares, determinant = sweep(Chain.at_knots(u[filled], means, weights, 0.0, m, 1.0), rho, 1)
    b = solution.coefficients[solution.edges[j] :][: fit.ranks[j]]
    freed = (np.exp(here) - np.exp(rho)) * (b @ b)
    left = np.maximum(solution.squares - freed + squares - squares[0], 1e-3 * solution.squares)
    values = solution.problem.dispersion.cost(left) + _CHARGE * determinant
    best = 1 + int(values[1:].argmin())
    if values[best] < values[0]:
        df = (determinant[max(best, 2)] - determinant[max(best, 2) - 1]) / (m * _STEPS[1])
        return ceil(df / _VISIBLE * 1.2), float(rho[best])
    if margin.splines.periodic:  # the chain's free ends would find more in any case
        return None
    spanned = np.sum(fit.scores(j) ** 2 / (piece.sizes + np.exp(here)))
    beyond = (weights @ means**2 - squares[0] - spanned) / solution.scale
    return (0, float(here)) if beyond > allowed else None
