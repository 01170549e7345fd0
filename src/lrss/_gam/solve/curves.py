"""Revising the curves: whether each has a nugget, which minimum it is in, and the knots it needs.

One pass sums the residuals at each value of a column that repeats, and otherwise in fine bins. On
that series `_core.kalman` scores the exact spline at every lambda and with every size of nugget.
"""

from collections.abc import Iterable
from functools import partial
from math import ceil, comb, exp, log, pi, sin
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.chain import Chain
from ..._types import Floats
from ..families.base import Family
from ..model.design import Predictor
from ..rows.source import Batch
from ..terms.base import HIGHEST_RANK
from ..terms.blocks import Block
from ..terms.margins import MOST_CELLS, Splines
from ..terms.nugget import BoundNugget
from . import work
from .coupling import LIGHT
from .fit import Fit
from .layout import Layout
from .passes import Part
from .plan import Plan

DECISIVE = 10.0  # in V: with no true nugget, chance gains so much about once in a thousand fits
_RIVAL = 0.25  # in V. A smaller gain is within the error of a series' grid.
_BINS, _BINS_OF_LEVELS = (
    64,
    2**14,
)  # in a cell; and in those of all a curve's levels, if that is fewer
# The bins of a series at least: if a nugget may take what they hide, and otherwise. A sweep over so
# many takes microseconds.
_POOLED, _UNPOOLED = 256, 1024
_WITHIN = 0.33  # the share of tol that the functions beyond the knots may take
_EXTRA_KNOTS = 6  # for the line, and as Silverman's law is rough at a few df
_HEADROOM = 4 / 3  # of new knots, as the df grows a little with them
_OUTGROWN = 3.0  # times its allowed squared error, at which a curve gets new knots a second time
_ROUNDED = 1.15  # the ratio between the counts of knots that are used
_MOMENTS = 12  # that `_core.scan.add_by_code` sums at each value
_EVIDENT = 3.0  # standard errors of what rows share. False nuggets on heavy tails reach about 2.
_AGREEING = 0.25  # the share of a nugget's variance that those products must account for
_BEYOND_DOUBT = 6.0  # standard errors that excuse a smaller share, as the curve takes much of it
_SHARED = 0.5  # values for each row, of all nuggets together; more could interpolate y
_BLANK = 0.25  # of the noise's variance: rows as quiet as this say nothing of the others


class Density(NamedTuple):
    """Where a curve's information lies: sorted points of [0, 1], and their weights."""

    u: Floats
    weights: Floats
    coverages: Any = 1.0  # for each level, the share of the range that it has rows in


class _Column(NamedTuple):
    """One curve's series, and what it was made from."""

    series: Any
    density: Density
    means: Floats
    places: Any  # of its points among the column's values or bins


def revise_curves(
    fit: Fit, plan: Plan, densities: dict[int, Density], nuggets: bool = True
) -> None:
    """New nuggets are taken in order of their gains, each from the residuals that those before it
    have left. So where one column's values are nested in another's, one nugget serves for both."""
    layout, open_to = fit.layout, candidates(fit.layout) if nuggets else {}
    tied = {k: layout.terms[j] for k, j in layout.nuggets.items()} | open_to
    values, bins = dict[int, Any](), dict[int, int]()
    for k, bound in enumerate(layout.stated):
        block = fit.design.blocks[k + 1]
        if k in tied or (is_refined(fit, k) and not block.margins[0].exact):
            key = bound.variables[0]
            if k in tied or (bound.by is None and layout.census.repeats(key)):
                values[k] = key, layout.census.values(key)
            else:
                bins[k] = min(max(_BINS_OF_LEVELS // block.size, 4), _BINS)
    if not (values or bins):
        return
    at, owners = (
        fit.passes.compact(beta := fit.predictor().beta),
        [b.predictor for b in layout.terms],
    )
    look, views = partial(_look, fit.family.light(), at, owners), at.design.views
    places = {k: views[owners[k]].in_runs.index(fit.passes.ties.places[k + 1]) for k in bins}
    shapes = {k: (*_bins_of(fit, k, count), places[k], count) for k, count in bins.items()}
    seen, new, shifts = _summed(fit, partial(look, values, shapes, [])), {}, list[Any]()
    for k, count in bins.items():
        _revise_binned(fit, plan, densities, k, seen[k], count, beta)
    for k in values:
        if found := _revise_tied(
            fit, plan, densities, k, seen[k].T[:, :-1], beta, 0.0, k in open_to
        ):
            new[k] = found
    explained = 0.0
    for k in sorted(new, key=lambda k: -new[k][0]):
        found = new[k]
        if shifts:
            sums = _summed(fit, partial(look, {k: values[k]}, {}, shifts))[k].T[:, :-1]
            found = _revise_tied(fit, plan, densities, k, sums, beta, explained, True)
        if found:
            _, column, plain, choice, shift = found
            if _has_room(plan, open_to[k]):
                plan.nuggets[k] = open_to[k]
                _adopt(fit, plan, densities, k, column, choice)
                explained += shift[column.places] ** 2 @ (
                    column.density.weights + 1 / choice["variance"]
                )
                shifts.append((owners[k], *values[k], shift))
            else:
                _follow(fit, plan, k, 0, column, plain)


def is_refined(fit: Fit, k: int) -> bool:
    """Whether term k is a curve on B-splines, whose knots follow its df."""
    bound, margins = fit.layout.terms[k], fit.design.blocks[k + 1].margins
    plain = not (bound.options.rank or bound.shrunk or bound.product or bound.hidden)
    return plain and len(margins) == 1 and isinstance(margins[0], Splines)


def refine_knots(fit: Fit, plan: Plan, k: int, density: Density) -> None:
    """For the df that the plan expects of it."""
    (margin,), dfs = fit.design.blocks[k + 1].margins, plan.dfs.get(k)
    dfs = _dfs(fit, k) if dfs is None else dfs
    m, (u, weights, coverages) = margin.splines.m, density  # type: ignore[union-attr]
    df = min(float((dfs / coverages).max()), float(dfs.sum()))
    cells = _cells_for(df, m, fit.task.tol * (fit.scale_for(df) / fit.solution.scale) ** 0.5)
    breaks = margin.splines.partition.breaks  # type: ignore[union-attr]
    allowed = _OUTGROWN if k in fit.layout.knots else 1
    lacks = not margin.exact and _core.splines.coarseness(u, weights, m, cells, breaks) > allowed
    spread = fit.layout.census.spreads[margin.variables]
    if min(cells, len(spread.points) if spread.whole else cells) > HIGHEST_RANK:
        plan.short.add(k)
    is_new = k in plan.nuggets and k not in fit.layout.nuggets  # its trend may need far fewer
    if not (lacks or (is_new and 3 * cells < len(breaks))):
        return
    # The counts are rounded, so that two fits that differ little mostly get the same knots.
    count = _HEADROOM * max(cells + _EXTRA_KNOTS, lacks * plan.cells[k][0] / _ROUNDED)
    count = min(ceil(_ROUNDED ** round(log(count, _ROUNDED))), MOST_CELLS)
    if k in plan.short and len(breaks) > HIGHEST_RANK:
        return
    if plan.refine(k, (count,)):
        plan.knots.pop(k, None)
        if not (spread.whole and len(spread.points) <= count + count // 4):
            plan.knots[k] = Splines.placed(margin.variables, margin.placement, u, weights, count)


def _cells_for(df: float, m: int, tol: float) -> float:
    """The k-th function's share of a df falls like (k0 / k)^2m, so those beyond the K-th leave a
    squared error of k0 (k0 / K)^(4m - 1) / (4m - 1) variances. A cubic needs 1.8 cells for each
    df."""
    power, angle = 1 / (4 * m - 1), pi / (2 * m)
    usual = df * sin(angle) / angle * (power / (_WITHIN * 0.1) ** 2) ** power + _EXTRA_KNOTS
    return max(usual * (0.1 / tol) ** (2 * power), 4.0)


def _dfs(fit: Fit, k: int) -> Floats:
    """Of each level's curve, without its line."""
    j, levels = fit.basis.first_of(k), fit.design.blocks[k + 1].n_levels
    first, count = fit.columns.slots[j].start, levels - fit.layout.terms[k].coding.differences
    return fit.solution.dfs[first : first + count]


# ---- The pass


def _bins_of(fit: Fit, k: int, count: int) -> tuple[int, int]:
    block = fit.design.blocks[k + 1]
    return block.n_levels, count * block.margins[0].splines.partition.cells  # type: ignore[union-attr]


def _summed(fit: Fit, task: Any) -> dict[int, Floats]:
    work.count("passes")
    return fit.passes.fold(task, lambda ours, theirs: {k: ours[k] + theirs[k] for k in ours})


def _look(
    family: Family,
    at: Predictor,
    owners: list[int],
    values: dict[int, Any],
    bins: dict[int, Any],
    shifts: list[Any],
    parts: Iterable[Part],
) -> dict[int, Floats]:
    """By term: [value, moment] or [level, bin, (weight, score)]. `shifts` are changes to the fit,
    each to a predictor at the values of a column. `owners` has each term's predictor."""
    found = {k: np.zeros((len(each.points) + 1, _MOMENTS)) for k, (_, each) in values.items()}
    found |= {k: np.zeros((levels, count, 2)) for k, (levels, count, _, _) in bins.items()}
    for part in parts:
        batch = part.batch
        noted: list[dict[int, int]] = [{} for _ in part.each]
        for k, (_, _, place, count) in bins.items():
            noted[owners[k]][place] = count
        for rows, counts in zip(part.each, noted, strict=True):
            rows.runs.note_bins(counts)
        own = list(part.recalled(at, partial(_residuals, family, at, part)))
        for owner, key, each, shift in shifts:
            weights, scores, lagged = own[owner]
            own[owner] = weights, scores - weights * shift[batch.among(key, each)], lagged
        for k, (key, each) in values.items():
            weights, scores, lagged = own[owners[k]]
            _core.scan.add_by_code(batch.among(key, each), weights, scores, lagged, found[k])
        for k, (_, _, place, _) in bins.items():
            weights, scores, lagged = own[owners[k]]
            part.each[owners[k]].runs.add_bins(place, weights, scores, lagged, found[k])
        for rows in part.each:
            rows.runs.note_bins({})
    return found


def _residuals(family: Family, at: Predictor, part: Part) -> Any:
    return family.residuals_of_each(part.batch, part.etas(at))


# ---- One curve's series


def _column(
    fit: Fit,
    k: int,
    points: Floats,
    sums: Floats,
    beta: Floats,
    own: Any,
    held: float,
    dispersion: Any,
    bins: int,
) -> _Column | None:
    """From sums[(weight, score), point], the local coefficients of the curve and any `own` effect
    at each point. `held` is the part of Q that is neither the residuals' nor the other terms'."""
    block = Block(fit.design.blocks[k + 1].margins)
    (margin,), places = block.margins, (sums[0] > 1e-12 * sums[0].max()).nonzero()[0]
    u = margin.placement.unit(points[places]).reshape(len(places))
    if margin.placement.space.periodic:
        places, u = places[order := u.argsort()], u[order]
    if len(places) <= 4:
        return None
    batch, curve = Batch({margin.variables[0]: points[places]}, {}, u), np.zeros(len(u))
    if block.is_dense:
        curve = block.matrix(batch) @ beta[: block.size]
    else:
        _core.runs.Runs([block.spec(batch, 0)], len(u), block.size).multiply(beta, curve)
    # An event where next to none is expected would promise the quadratic model any gain.
    scores = sums[1, places]
    weights = np.maximum(sums[0, places], abs(scores) / fit.family.link.reach)
    residuals, squares = scores / weights, fit.solution.squares
    rest = max(squares - held - scores @ residuals, 1e-9 * squares)
    residuals += 0.0 if own is None else own[places]
    bins = max(bins, 4 * int(fit.layout.census.rows**0.5), 3 * block.size)
    series = _core.kalman.Series(u, weights, curve, residuals, rest, dispersion, min(bins, 4096))
    return (
        _Column(series, Density(u, weights), curve + residuals, places) if series.bins > 3 else None
    )


def _at_own_scale(fit: Fit, slot: int, dispersion: Any) -> Any:
    """That at which this lambda is chosen."""
    scale = fit.solution.scale * float(fit.inflations[slot])
    return dispersion._replace(scale=scale) if fit.task.dependence else dispersion


def _revise_binned(
    fit: Fit, plan: Plan, densities: Any, k: int, sums: Floats, count: int, beta: Any
) -> None:
    block, at = fit.design.blocks[k + 1], fit.solution
    (margin,), first = block.margins, int(fit.layout.terms[k].coding.differences)
    u = margin.splines.partition.spread((np.arange(count) + 0.5) / count)  # type: ignore[union-attr]
    u[[0, -1]] = 0.0, 1.0 - 1e-9 * margin.placement.space.periodic
    points, start = (
        u / margin.placement.scale + margin.placement.origin,
        fit.design.spans[k + 1].start,
    )
    slot, dfs = fit.columns.slots[fit.basis.first_of(k)].start, _dfs(fit, k)
    coverages, sums = np.ones(len(dfs)), sums[first:]
    for j, own in enumerate(sums):
        local, penalty = beta[start + (first + j) * margin.size :], at.penalties[slot + j]
        dispersion = _at_own_scale(fit, slot + j, at.problem.dispersion)
        if column := _column(fit, k, points, own.T, local, None, penalty, dispersion, _UNPOOLED):
            _follow(fit, plan, k, j, column, column.series.plain())
            coverages[j] = max(column.density.u[-1] - column.density.u[0], 0.1) ** (len(dfs) > 1)
    weights = (
        (plan.dfs.get(k, dfs) + 1) ** 4 / sums[:, :, 0].sum(axis=1).clip(1e-300) @ sums[:, :, 0]
    )
    if np.count_nonzero(weights > 0) > 2:
        densities[k] = Density(u[weights > 0], weights[weights > 0], coverages)


def _revise_tied(
    fit: Fit,
    plan: Plan,
    densities: Any,
    k: int,
    sums: Floats,
    beta: Any,
    explained: float,
    is_open: bool,
) -> Any:
    """From sums[moment, value]. If the curve `is_open` to a nugget and decisively needs one, this
    leaves the choice to the caller, and gives the gain in V and all that is needed to make it."""
    layout, at, (key,) = fit.layout, fit.solution, fit.layout.terms[k].variables
    slots, nugget, own = (
        [fit.columns.slots[fit.basis.first_of(k)].start],
        layout.nuggets.get(k),
        None,
    )
    if nugget is not None:
        slots.append(fit.columns.slots[fit.basis.first_of(nugget)].start)
        own = beta[fit.design.spans[nugget + 1]]
    spread, local = layout.census.spreads[key,], beta[fit.design.spans[k + 1].start :]
    dispersion, blank = _without_blanks(at, spread.counts, sums)
    dispersion = _at_own_scale(fit, slots[0], dispersion)
    held = at.penalties[slots].sum() + blank + explained
    bins = _POOLED if is_open or own is not None else _UNPOOLED
    if not (column := _column(fit, k, spread.points, sums, local, own, held, dispersion, bins)):
        return None
    densities[k], plain = column.density, column.series.plain()
    if not (is_open or own is not None):
        return _follow(fit, plan, k, 0, column, plain)
    rise = column.series.value_at(_dfs(fit, k)[0]) - plain["value"]
    known = 0.0 if own is None else exp(-at.rho[slots[1]])
    choice = column.series.with_nugget(plain, DECISIVE, known)
    gain, variance = plain["value"] - choice["value"], choice["variance"]
    if own is None:
        if gain > DECISIVE and _is_shared(fit, sums, column, choice):
            shift, weights = np.zeros(len(spread.points) + 1), column.density.weights
            shift[column.places] = sums[1, column.places] / (weights + 1 / variance)
            return gain, column, plain, choice, shift
        return _follow(fit, plan, k, 0, column, plain, rise)
    # A nugget is kept on half the evidence that it took. Once dropped, it stays so.
    if gain <= DECISIVE / 2 and not layout.terms[k].options.nugget:
        del plan.nuggets[k]
        return _adopt(fit, plan, densities, k, column, plain)
    densities[k] = column.density._replace(weights=1 / (1 / column.density.weights + known))
    _pool(fit, plan, k, column, known)
    return _follow(fit, plan, k, 0, column, choice)


def _follow(
    fit: Fit, plan: Plan, k: int, level: int, column: _Column, best: Any, rise: float | None = None
) -> None:
    """The joint fit knows its own minimum better than the series does. So the series only offers a
    much rougher one, which the present knots may be too few to show."""
    dfs, options = _dfs(fit, k), fit.layout.terms[k].options
    if options.fix_lambda or best["df"] <= dfs[level]:
        return
    expected, near = plan.dfs.setdefault(k, dfs.copy()), 1 + 1.5 * dfs[level]
    if best["df"] > near and plan.may_jump((k, level), best["df"]):
        rise = column.series.value_at(dfs[level]) - best["value"] if rise is None else rise
        if rise > _RIVAL:
            plan.gain += rise
            return _aim(fit, plan, k, level, best)
    expected[level] = best["df"] if best["df"] <= near else dfs[level]


def _aim(fit: Fit, plan: Plan, k: int, level: int, choice: Any) -> None:
    """The series' lambda is a cubic's. Any other curve goes by how its own df changes with
    lambda."""
    j, dfs = fit.basis.first_of(k), _dfs(fit, k)
    piece, space = fit.basis.penalized[j], fit.layout.terms[k].placements[0].space
    hint, place = (plan.hints[k, 0], level) if piece.copies > 1 else (plan.hints[k, level], 0)
    # Where y has no noise, a curve need only go on until its residuals are negligible.
    enough = (dfs[level] + 2) * max(fit.solution.squares / (fit.negligible + 1e-300), 32) ** 0.2
    if choice["df"] > enough:
        choice = {"df": enough, "mu": choice["mu"] * (choice["df"] / enough) ** 4}
    if space.piece_order == 2:
        hint[place] = log(choice["mu"])
    else:
        sizes = np.atleast_2d(piece.sizes)[place]
        known = min(int(choice["df"]), int(np.count_nonzero(sizes)) // 2)
        hint[place] = log(sizes[known]) - 2 * space.smoothness * log(
            (choice["df"] + 1) / (known + 1)
        )
    plan.dfs.setdefault(k, dfs.copy())[level] = choice["df"]
    plan.jump((k, level), choice["df"])


def _adopt(fit: Fit, plan: Plan, densities: Any, k: int, column: _Column, choice: Any) -> None:
    """With a nugget that it lacked, or without the one that it had."""
    variance, plan.is_rebuilt = choice["variance"], True
    densities[k] = column.density._replace(weights=1 / (1 / column.density.weights + variance))
    plan.pools.pop(k, None)
    if not fit.layout.terms[k].options.fix_lambda:
        _aim(fit, plan, k, 0, choice)
    if variance:
        plan.hints[("nugget", k), 0] = np.array([-log(variance)])
        _pool(fit, plan, k, column, variance)


def _pool(fit: Fit, plan: Plan, k: int, column: _Column, variance: float) -> None:
    """Light levels share rows of the Gram matrix with their neighbours, if that spares much. They
    are pooled anew only if some have become heavy."""
    census, old = fit.layout.census, plan.pools.get(k)
    ratios = np.zeros(len(census.spreads[fit.layout.terms[k].variables].points) + 1)
    ratios[column.places] = column.density.weights * variance / (LIGHT * fit.task.tol)
    if k in fit.layout.nuggets and (old is None or (ratios[np.bincount(old)[old] > 1] < 4).all()):
        return
    light, plan.is_rebuilt = ratios < 1, True
    count, plan.pools[k] = np.count_nonzero(light), None
    if count > _POOLED and count * fit.design.width > census.rows and not fit.layout.exact:
        pools = np.cumsum(~light) + (_BINS - 1)
        pools[light] = np.arange(count) * _BINS // count
        plan.pools[k] = pools.astype(np.intc)


# ---- Whether a nugget is real


def candidates(layout: Layout) -> dict[int, BoundNugget]:
    """For each curve that could gain one. In each predictor a column gets at most one, and none
    beside its levels."""
    schema, found = layout.schema, dict[int, BoundNugget]()
    taken = {
        (schema.variables[key].column, bound.predictor)
        for bound in layout.terms
        if not bound.kernels and (key := bound.grouping(schema)) is not None
        if bound.uses == (key,) and not (schema.variables[key].more or bound.hidden)
    }
    open_ = [k for k, b in enumerate(layout.terms) if b.options.nugget is None and not b.hidden]
    for k in sorted(open_, key=lambda k: layout.terms[k].placements[0].space.periodic):
        column, *_ = layout.sources[k]
        if column not in taken and (
            nugget := BoundNugget.beside(k, layout.terms[k], layout.census)
        ):
            taken.add(column)
            found |= {} if k in layout.declined else {k: nugget}
    return found


def _has_room(plan: Plan, nugget: BoundNugget) -> bool:
    """Several nuggets must leave rows enough to measure the noise by. Those at one value count as
    one, for they may all be the same row."""
    layout, taken = plan.layout, [*plan.nuggets.values(), nugget]
    own = [each for each in taken if each.predictor == nugget.predictor]
    counts = [layout.census.spreads[each.variables].counts for each in own]
    rows = layout.census.rows - max(each.max() for each in counts)
    if own[1:] and sum(map(len, counts)) > _SHARED * rows:
        return False
    if layout.with_nuggets(taken).too_large(plan.cells):
        plan.crowded.add(nugget.trend)
    return nugget.trend not in plan.crowded


def _without_blanks(at: Any, counts: Floats, sums: Floats) -> tuple[Any, float]:
    """The dispersion without the repeats of the commonest value, and their part of Q, if they are
    far quieter than the rest. All other noise would else pass for a nugget."""
    dispersion, k = at.problem.dispersion, counts.argmax()
    (weight, score, squares), repeats = sums[:3, k], counts[k] - 1
    within = max(squares - score**2 / max(weight, 1e-300), 0.0)
    if dispersion.scale is None and within < _BLANK * at.scale * repeats:
        return dispersion._replace(residual_df=max(dispersion.residual_df - repeats, 1)), within
    return dispersion, 0.0


def _is_shared(fit: Fit, sums: Floats, column: _Column, choice: Any) -> bool:
    """A rough curve has already taken what its rows share, so they are tested about the nugget's
    own trend too."""
    variance, (u, weights, _) = fit.solution.scale * choice["variance"], column.density
    if not fit.problem.dispersion.scale:  # the noise that the nugget would leave
        within = sums[2] - sums[1] ** 2 / np.maximum(sums[0], 1e-300)
        variance = choice["variance"] * within.sum() / max(fit.layout.census.rows - len(u), 1)
    if is_shared(sums, 0.0, variance):
        return True
    chain = Chain.at_knots(u, column.means, 1 / (1 / weights + choice["variance"]), 0.0, 2, 1.0)
    pieces, sums = chain.mean(choice["mu"])[0], sums[:, column.places]
    trend = np.append(pieces[:, 0], pieces[-1].sum())
    return is_shared(sums, column.means - sums[1] / weights - trend, variance)


def is_shared(sums: Floats, shifts: Floats | float, variance: float) -> bool:
    """Whether different rows at the same value have something in common, which one wild row has
    not.

    With r the scores about a smooth curve, a value's (sum r)^2 - sum r^2 adds up the products of
    its different rows. Those have mean zero without a nugget, whatever the noise's tails. `sums`
    are [moment, value], and `shifts` is the fit less the smooth curve at each value.
    """
    squares, fourths = (
        sum(
            comb(k, j) * sums[first + j] * shifts**j for j in range(k + 1 if np.ndim(shifts) else 1)
        )
        for k, first in ((2, 3), (4, 6))
    )
    products = ((sums[1] + sums[0] * shifts) ** 2 - squares).sum()
    error = (2 * max(np.sum(squares**2 - fourths), 0)) ** 0.5
    expected = variance * (sums[0] ** 2 - sums[5]).sum()
    return bool(products >= max(_EVIDENT * error, min(_AGREEING * expected, _BEYOND_DOUBT * error)))
