"""A pass for what a term's cells cannot see: detail that heavy weights allow, a rival lambda, or
a nugget."""

import sys
from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.chain import Chain, sweep
from ..._data.neighbours import agreement, spatial_order, spread_positions
from ..._types import Floats
from ..families.base import Family
from ..rows.source import Batch
from ..terms.blocks import Block
from ..terms.margins import Plate, Splines
from ..terms.nugget import BoundNugget
from . import meshing, missed_df, work
from .selection import Fit
from .sharing import MOMENTS
from .sums import FitPredictor, FitRows

_VISIBLE = 0.35  # df over a margin's functions, up to which the profiles in `ranks` see a minimum
_CHARGE = 0.85  # of its determinant that a rival pays; under 1, so that close calls are looked into
_STEPS = 0.85 * np.arange(11)  # down in rho, times the order: each adds half again to df
# What lies beyond the span adds to V's slope. Up to 2 and this share of df, it moves even a flat
# criterion's fit by less than the usual tol; the bins cannot measure it more finely.
_SLOPE, _USUAL_TOL = 0.03, 0.1
_SPARE = 20.0  # times within what is allowed that new cells aim, as df grows with them
_MIDDLES = (np.arange(_core.runs.BINS) + 0.5) / _core.runs.BINS  # of the bins of a cell
_SAMPLE = 8192  # rows of a batch that are looked at, for a term without bins


class _Seen(NamedTuple):
    """For splines, the (weight, score) in fine bins. Otherwise the df left out near each function,
    and whether neighbouring residuals agree. `sums` has an entry for each level of `by`."""

    sums: Floats
    agree: bool = False

    def __add__(self, other: Any) -> "_Seen":
        return _Seen(self.sums + other.sums, self.agree or other.agree)


class Residuals(NamedTuple):
    """By term: near its functions; and for a column that repeats, each value's sums of the
    weights, the scores and their products."""

    near: dict[int, _Seen]
    by_value: dict[int, Floats]

    def merged(self, other: "Residuals") -> "Residuals":
        pairs = zip(self, other, strict=True)
        return Residuals(*({k: ours[k] + theirs[k] for k in ours} for ours, theirs in pairs))  # type: ignore[index, attr-defined]


class _Curve(NamedTuple):
    """One with a lambda of its own."""

    piece: int
    level: int
    slot: int  # of that lambda
    sizes: Floats


def _curves(fit: Fit, terms: set[int]) -> Iterator[tuple[int, _Curve]]:
    for j, (piece, slot) in enumerate(zip(fit.basis.penalized, fit.basis.slots, strict=True)):
        for k, sizes in enumerate(
            np.atleast_2d(piece.sizes)
            if piece.term in terms and (piece.plate or not piece.whole)
            else ()
        ):
            yield piece.term, _Curve(j, piece.level or k, slot.start + k, sizes)


def residuals_of(
    fit: Fit, family: Family, skipped: set[int], nuggets: dict[int, BoundNugget]
) -> Residuals:
    """One pass, for the curves that may have too few cells, and those that may need a nugget."""
    layout, blocks, mus = fit.selector.layout, fit.design.blocks[1:], dict[int, list[float]]()
    terms = {
        k
        for k, (bound, block) in enumerate(zip(layout.terms, blocks, strict=True))
        if len(block.margins) == 1
        and not (block.margins[0].exact or bound.options.rank or bound.shrunk or bound.product)
    }
    for k, curve in _curves(fit, terms - skipped - layout.nuggets.keys()):
        mus.setdefault(k, []).append(float(np.exp(fit.solution.rho[curve.slot])))
    if not (mus or nuggets):
        return Residuals({}, {})
    work.count("passes")
    task = partial(_look, fit.predictor(), family.light(), mus, nuggets)
    step = fit.design.step // 2
    # Neighbours in half of a track's rows are mostly on the same track, and so agree too readily.
    if layout.census.rows <= step and not all(
        isinstance(blocks[k].margins[0], Splines) for k in mus
    ):
        step = sys.maxsize
    return fit.selector.task.source.fold(task, Residuals.merged, step)


class Finer(NamedTuple):
    """What a curve needs whose cells are too coarse."""

    piece: int
    slot: int  # of its lambda
    rho: float  # to go on from
    cells: int  # at least so many
    breaks: Floats | None = None  # if only some cells need cutting


def finer_cells(fit: Fit, near: dict[int, _Seen]) -> Iterator[Finer]:
    at, aim = fit.solution, fit.selector.aim
    for k, curve in _curves(fit, set(near)):
        (margin,) = fit.design.blocks[k + 1].margins
        rho, df = float(at.rho[curve.slot]), at.dfs[curve.slot]
        allowed, sums = (
            aim.tol**2 * (1 + df) * aim.scale(at, df) / at.scale,
            near[k].sums[curve.level],
        )
        searched, doubled = (
            not fit.selector.layout.terms[k].options.fix_lambda,
            Finer(curve.piece, curve.slot, rho, 0),
        )
        if isinstance(margin, Plate):  # `meshing` judges it
            continue
        if not isinstance(margin, Splines):
            gap = missed_df.squared_gaps(sums, margin.placement.space.smoothness).sum()
            yield from [doubled] * bool(gap > allowed or (searched and near[k].agree))
            continue
        lost = missed_df.in_cells(margin, sums[:, 0], np.exp(rho))
        if missed_df.squared_gaps(lost, margin.splines.m).sum() > allowed:
            breaks = missed_df.split(margin, sums[:, 0], lost, allowed / _SPARE)
            yield doubled._replace(cells=len(breaks) - 1, breaks=breaks)
        if searched:
            beyond = lost.sum() + max(aim.tol / _USUAL_TOL, 1) * (2 + _SLOPE * df)
            if wanted := _by_exact_spline(margin, sums, fit, curve, max(beyond, allowed)):
                yield doubled._replace(cells=wanted[0], rho=wanted[1])


def _look(
    at: FitPredictor,
    family: Family,
    mus: dict[int, list[float]],
    nuggets: dict[int, BoundNugget],
    batch: Batch,
) -> Residuals:
    design, binned = at.design, dict[int, _Seen]()
    for k in mus:
        (margin,) = design.blocks[k + 1].margins
        if isinstance(margin, Splines):
            bins = _core.runs.BINS * margin.splines.partition.cells
            binned[k] = _Seen(np.zeros((design.blocks[k + 1].n_levels, bins, 2)))
    by_value = {
        k: np.zeros((len(nugget.values.points) + 1, MOMENTS)) for k, nugget in nuggets.items()
    }
    kept, compact = [np.empty((2, 0))], at.compact
    places = {k: compact.design.in_runs.index(design.in_compact(k + 1)) for k in binned}
    for part in batch.parts(design.height):
        rows = FitRows(compact.design, part := design.coded(part))
        rows.runs.note_bins(list(places.values()))
        weights, scores, lagged = family.residuals(part, compact.of_rows(rows))
        for k, seen in binned.items():
            rows.runs.add_bins(places[k], weights, scores, lagged, seen.sums)
        for k, sums in by_value.items():
            codes = part.among(nuggets[k].variables[0], nuggets[k].values)
            _core.scan.add_by_code(codes, weights, scores, lagged, sums)
        if len(binned) < len(mus):
            kept.append(np.array([weights, scores / np.sqrt(np.maximum(weights, 1e-300))]))
            if lagged is not None:  # what a slowly changing function meets
                kept[-1][0] += np.append(lagged, 0) + np.append(0, lagged)
    others = {
        k: _in_sample(design.blocks[k + 1], mus[k], batch, np.hstack(kept))
        for k in mus
        if k not in binned
    }
    return Residuals(binned | others, {k: sums[:-1].T for k, sums in by_value.items()})


def _in_sample(block: Block, mus: list[float], batch: Batch, kept: Floats) -> _Seen:
    """`kept` holds the rows' weights, and their standardized residuals."""
    (margin,), sums = block.margins, np.zeros((block.n_levels, block.level_size))
    assert not isinstance(margin, Splines)
    weights = kept[0].clip(0) * (1 if block.factor is None else batch.numbers[block.factor] ** 2)
    if (present := block.present(batch)) is not None:
        batch, kept, weights = batch.take(present > 0), kept[:, present > 0], weights[present > 0]
    if isinstance(margin, Plate):
        sums = meshing.in_bins(margin, batch.points(margin.variables), weights)
    if not batch.rows:
        return _Seen(sums)
    some = spread_positions(batch.rows, _SAMPLE)
    sample, weights = batch.take(some).packed(), weights[some] * (batch.rows / len(some))
    points = sample.points(margin.variables)
    for level, mu in enumerate(mus):
        own = slice(None) if block.levels is None else sample.codes[block.levels] == level
        if not isinstance(margin, Plate):
            sums[level] = missed_df.by_rows(margin, points[own], weights[own] / mu)
    return _Seen(sums, agreement(kept[1, some][spatial_order(margin.placement.unit(points))])[1])


def _by_exact_spline(
    margin: Splines, bins: Floats, fit: Fit, curve: _Curve, allowed: float
) -> tuple[int, float] | None:
    """What the exact spline finds in the binned residuals: a rival at a lambda too small for the
    cells or, at this lambda, more than is `allowed` beyond their span."""
    supported, solution, m = np.count_nonzero(curve.sizes), fit.solution, margin.splines.m
    filled = np.flatnonzero(bins[:, 0] > 1e-12 * bins[:, 0].max(initial=0))
    if len(filled) <= 2 * m or not supported:
        return None
    weights = np.maximum(bins[filled, 0], abs(bins[filled, 1]) / fit.selector.reach)
    means = bins[filled, 1] / weights
    u = margin.splines.partition.spread(_MIDDLES)
    here = solution.rho[curve.slot]
    start = min(np.log(curve.sizes[int(_VISIBLE * supported)]), here - 2 * m)
    rho = np.concatenate([[here], start - m * _STEPS])
    squares, determinant = sweep(Chain.at_knots(u[filled], means, weights, 0.0, m, 1.0), rho, 1)
    freed = (1 - np.exp(rho - here)) * solution.penalties[curve.slot]
    left = np.maximum(solution.squares - freed + squares - squares[0], 1e-3 * solution.squares)
    values = solution.problem.dispersion.cost(left) + _CHARGE * determinant
    best = 1 + int(values[1:].argmin())
    gained = squares[0] - squares[best] > fit.selector.aim.negligible
    if values[best] < values[0] and gained:
        df = (determinant[max(best, 2)] - determinant[max(best, 2) - 1]) / (m * _STEPS[1])
        return ceil(df / _VISIBLE * 1.2), float(rho[best])
    if margin.splines.periodic:  # the chain's free ends would find more in any case
        return None
    # Both fits would take any polynomial whole, and rounding could hide it from the splines' one.
    null = np.vander(u[filled] - u[filled] @ weights / weights.sum(), m) * np.sqrt(weights)[:, None]
    white = means * np.sqrt(weights)
    white -= null @ np.linalg.lstsq(null, white, rcond=None)[0]
    data = np.zeros((2, len(bins)))
    data[:, filled] = weights, white * np.sqrt(weights)
    weights, scores = data.reshape(2, -1, len(_MIDDLES))
    spanned = margin.splines.explained(_MIDDLES, weights, scores, np.exp(here))
    beyond = (white @ white - squares[0] - spanned) / solution.scale
    return (0, float(here)) if beyond > allowed else None
