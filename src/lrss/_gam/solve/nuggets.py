"""Which curves take a nugget.

Given the other terms, a column is a series of means at its distinct values. The exact spline
through them, with a nugget or without, costs one sweep for twelve lambdas: a nugget of precision
mu only turns each weight w into w mu / (w + mu).
"""

from collections.abc import Iterator
from math import exp, inf, isnan, log, pi, sin
from typing import NamedTuple

import numpy as np

from ..._bases.chain import Chain, sweep
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Dispersion
from ..rows.source import Batch
from ..terms.base import Bound
from ..terms.nugget import BoundNugget
from .layout import Layout
from .problem import exactly, solution_at
from .selection import Fit
from .sharing import is_shared
from .sums import FitDesign, FitPredictor

DECISIVE = 10.0  # in V: with no true nugget, chance gains so much about once in a thousand fits
# Gains on the coarse grid that a finer one does not raise to that. No true gain is negative, so a
# lower one shows that the grid is too coarse.
_HOPELESS = -4.0, 1.0
_CLEAR = 100.0  # a gain that allowing for the other terms could not undo
_LIKELY = 16.0  # one by marginal variances, which has been at most 1.4 times the true gain
_SHARED = 0.5  # values for each row, of all nuggets together; more could interpolate y
_BLANK = 0.25  # of the noise's variance: rows as quiet as this say nothing of the others
_ABSORBING = 0.05  # df for each value, from which a curve hides a nugget from the residuals
_LANES = 12
_OFFSETS = np.arange(-1.0, _LANES - 1)
_LEAST_DF = 0.4
_RATIOS = 5  # nuggets that are tried
_STIFF = 40.0  # in rho, above that of one df: the curve is then in its null space


class Curve(NamedTuple):
    value: float  # of V
    rho: float
    df: float


class Comparison(NamedTuple):
    """The best curve without a nugget, the best with one, and that nugget's rho."""

    plain: Curve
    trend: Curve
    rho: float
    noise: float = 1.0  # the variance left within the values, over the fit's own

    @property
    def gain(self) -> float:
        return self.plain.value - self.trend.value


def candidates(layout: Layout, scale: float) -> dict[int, BoundNugget]:
    """For each curve that could gain one. A column gets at most one, and none beside its levels.

    One that was weighed before is so again only if the noise has since fallen enough to matter.
    """
    schema, found = layout.schema, {}
    taken = {
        schema.variables[key].column
        for bound in layout.terms
        if (key := bound.grouping(schema)) is not None and bound.uses == (key,)
        if not schema.variables[key].more
    }
    open_ = [k for k, b in enumerate(layout.terms) if b.options.nugget is None]
    for k in sorted(open_, key=lambda k: layout.terms[k].placements[0].space.periodic):
        column, *_ = schema.columns(layout.terms[k].uses)
        if column not in taken and (
            nugget := BoundNugget.beside(k, layout.terms[k], layout.census)
        ):
            taken.add(column)
            gain, before = layout.weighed.get(k, (np.inf, scale))
            if k not in layout.declined and max(gain, 1) * (before / scale) ** 2 > DECISIVE / 2:
                found[k] = nugget
    return found


def leave_noise(layout: Layout, taken: list[Bound]) -> bool:
    """Whether several nuggets leave rows enough to measure the noise by. Those at one value count
    as one, for they may all be the same row."""
    counts = [layout.census.spreads[nugget.variables].counts for nugget in taken]
    rows = layout.census.rows - max(each.max() for each in counts)
    return len(taken) < 2 or bool(sum(map(len, counts)) <= _SHARED * rows)


def compare(fit: Fit, nugget: BoundNugget, seen: Floats | None) -> Comparison | None:
    """`seen` has each value's weight, score and squares, unless the fit has this nugget."""
    layout, at, k, points = fit.selector.layout, fit.solution, nugget.trend, nugget.values.points
    block, beta = fit.design.blocks[k + 1], fit.predictor().beta
    assert beta is not None
    alone = FitDesign([block])
    own = FitPredictor(
        alone, np.pad(beta[fit.design.spans[k + 1]], (0, alone.width - block.size)), 0
    )
    effects = own.link(Batch({nugget.variables[0]: points}, {}, points))
    parts = [j for j, p in enumerate(fit.basis.penalized) if p.term in (k, layout.nuggets.get(k))]
    dispersion, blank, is_new = at.problem.dispersion, 0.0, seen is not None
    if seen is not None:
        dispersion, blank = _without_blanks(
            at, layout.census.spreads[nugget.variables].counts, seen
        )
    else:
        (j,) = (j for j in parts if fit.basis.penalized[j].term != k)
        b = beta[fit.basis.penalized[j].rows][:-1]
        seen, effects = (
            np.array([fit.basis.penalized[j].sizes[:-1], np.exp(at.rho[j]) * b]),
            effects + b,
        )
    (margin,), filled = block.margins, np.flatnonzero(seen[0] > 1e-12 * seen[0].max())
    space, u = margin.placement.space, margin.placement.unit(points[filled]).reshape(len(filled))
    order, m = np.argsort(u, kind="stable"), min(space.piece_order or space.smoothness, 4)
    if len(filled) <= m + 2:
        return None
    weights, scores = seen[:2].take(filled[order], axis=1)
    weights = np.maximum(weights, abs(scores) / fit.selector.reach)
    rest = at.squares - blank - at.penalties[parts].sum() - scores @ (scores / weights)
    rest = max(rest, 1e-9 * at.squares)
    series = _Series(u[order], effects[filled[order]] + scores / weights, m, rest, dispersion)
    found, spare = series.compare(weights, is_new), max(layout.census.rows - len(filled), 1)
    if found and is_new and found.gain >= DECISIVE:
        variance = (dispersion.scale or rest / spare) * exp(-found.rho)
        if not is_shared(seen, 0.0, variance) and not is_shared(
            seen, effects - _smooth_part(fit, nugget, seen, effects, found), variance
        ):
            return Comparison(found.plain, found.plain, found.rho)
    return found if dispersion.scale or not found else found._replace(noise=rest / spare / at.scale)


def _smooth_part(
    fit: Fit, nugget: BoundNugget, seen: Floats, effects: Floats, found: Comparison
) -> Floats:
    """Nearly the trend at each value. A rough curve has already taken what its rows share."""
    points, block = nugget.values.points, fit.design.blocks[nugget.trend + 1]
    piece = fit.basis.penalized[fit.basis.first_of(nugget.trend)]
    if fit.solution.dfs[fit.basis.first_of(nugget.trend)] < _ABSORBING * len(points):
        return effects
    null = block.margins[0].null
    functions = np.hstack([null, piece.columns[:, : max(round(found.trend.df) - null.shape[1], 0)]])
    rows = block.matrix(Batch({nugget.variables[0]: points}, {}, points)) @ functions
    roots = np.sqrt(seen[0] / (1 + seen[0] * exp(-found.rho)))
    means = effects + seen[1] / np.maximum(seen[0], abs(seen[1]) / fit.selector.reach + 1e-300)
    return rows @ np.linalg.lstsq(rows * roots[:, None], means * roots, rcond=None)[0]


def _without_blanks(at: Solution, counts: Floats, seen: Floats) -> tuple[Dispersion, float]:
    """The dispersion without the repeats of the commonest value, and their part of Q, if they
    are far quieter than the rest. All other noise would else pass for a nugget."""
    dispersion, k = at.problem.dispersion, counts.argmax()
    (weight, score, squares), repeats = seen[:3, k], counts[k] - 1
    within = squares - score**2 / max(weight, 1e-300)
    if dispersion.scale is None and within < _BLANK * at.scale * repeats:
        return dispersion._replace(residual_df=max(dispersion.residual_df - repeats, 1)), max(
            within, 0.0
        )
    return dispersion, 0.0


class _Scan(NamedTuple):
    """One sweep at lambdas that are a `step` apart, beside one nugget."""

    chain: Chain
    step: float
    constant: float  # of V, which the sweep leaves out
    best: Curve


class _Series(NamedTuple):
    u: Floats
    means: Floats
    m: int
    rest: float  # of Q, which no function of the column can change
    dispersion: Dispersion

    def compare(self, weights: Floats, may_stop: bool) -> Comparison | None:
        """The nugget's variance runs from well under that of a mean, to all that the means have.

        If it `may_stop`, a hopeless nugget gets only a rough gain. None if the sweeps overflow.
        """
        count, top = len(weights), np.sqrt(np.mean(weights**2))
        most = min(max(np.var(self.means) / self.dispersion.of(self.rest), 1 / top), 1e9 / top)
        rhos = -np.linspace(log(0.3 / top / count**0.25), log(most), _RATIOS)
        plain, *others = self._scans(weights, np.append(np.inf, rhos))
        rho, least = _least(rhos.tolist(), [scan.best.value for scan in others])
        if may_stop and _HOPELESS[0] < plain.best.value - least < _HOPELESS[1]:
            return Comparison(plain.best, plain.best._replace(value=least), rho)
        (trend,) = self._scans(weights, np.array([rho]))
        curves = self._finely(plain), self._finely(trend)
        return Comparison(*curves, rho) if np.isfinite(curves).all() else None

    def _scans(self, weights: Floats, rhos: Floats) -> Iterator[_Scan]:
        """For each of these nuggets. The first lane is made stiff, to show the constant in V."""
        m, count, power = self.m, len(weights), 1 / (2 * self.m)
        chain = Chain.at_knots(self.u, self.means, weights, 0.0, m, 1.0)
        null = np.vander(self.u - self.u.mean(), m)
        # By Silverman's equivalent kernel, df is the sum of these times (w / mu)^(1 / 2m).
        reach = np.gradient(self.u) ** (1 - power) / (2 * m * sin(pi * power))
        inflations = 1 + weights * np.exp(-rhos)[:, None]
        lessened = weights / inflations
        firsts = np.log(np.sqrt(lessened) ** (1 / m) @ reach / _LEAST_DF) / power
        steps = np.log(np.where(rhos < np.inf, max(count / 2, 2), 4 * count) / _LEAST_DF)
        grams = (lessened @ (null[:, :, None] * null[:, None]).reshape(count, -1)).reshape(-1, m, m)
        bases = np.linalg.slogdet(grams)[1] + np.log(inflations).sum(axis=1)
        for own, first, step, base in zip(
            lessened, firsts, steps / power / (_LANES - 2), bases, strict=True
        ):
            rho, own = first - step * _OFFSETS, chain._replace(weights=own)
            rho[0] += _STIFF
            values, log_det = self._values(own, rho)
            best, value = _least(rho[1:].tolist(), values[1:].tolist())
            yield _Scan(
                own, step, base - log_det[0], Curve(value + base - log_det[0], best, np.nan)
            )

    def _values(self, chain: Chain, rho: Floats) -> tuple[Floats, Floats]:
        squares, log_det = sweep(chain, rho, 1)
        return self.dispersion.cost(self.rest + squares) + log_det, log_det

    def _finely(self, scan: _Scan) -> Curve:
        step = scan.step / 8
        rho = scan.best.rho - step * (_OFFSETS - _OFFSETS.mean())
        values, log_det = self._values(scan.chain, rho)
        best, value = _least(rho.tolist(), values.tolist())
        k = max(int(abs(rho - best).argmin()), 1)
        return Curve(value + scan.constant, best, float((log_det[k] - log_det[k - 1]) / step))


def _least(points: list[float], values: list[float]) -> tuple[float, float]:
    """Of the parabola through the least of evenly spaced values, and its neighbours."""
    k = min(range(len(values)), key=lambda j: inf if isnan(values[j]) else values[j])
    if not 0 < k < len(points) - 1:
        return points[k], values[k]
    before, here, after = values[k - 1 : k + 2]
    shift = (before - after) / (2 * max(before - 2 * here + after, 1e-300))
    return points[k] + shift * (points[1] - points[0]), here - shift * (before - after) / 4


def is_clear(fit: Fit, k: int) -> bool:
    """Whether curve k's nugget, which is in the fit, is needed beyond doubt beside that trend."""
    j = _place(fit, k)
    precisions = fit.basis.penalized[j].sizes + np.exp(fit.solution.rho[j])
    return _rise(fit, j, precisions) > _CLEAR and not fit.selector.layout.unlinked


def is_kept(fit: Fit, k: int) -> bool:
    """Whether V rises decisively without it, though the other terms' coefficients move."""
    at, j = fit.solution, _place(fit, k)
    if _rise(fit, j, 1 / at.factor.variances[fit.columns.spans[j]]) > _LIKELY:
        return True
    rho = np.where(np.arange(len(at.rho)) == j, at.problem.upper, at.rho)
    without = solution_at(at.problem, rho, at)
    at = exactly(at) if without.problem.exact else at
    return bool(without.value - at.value > DECISIVE)


def _place(fit: Fit, k: int) -> int:
    return fit.basis.first_of(fit.selector.layout.nuggets[k])


def _rise(fit: Fit, j: int, precisions: Floats) -> float:
    """In V without piece j, if its coefficients were independent, with these precisions."""
    at, cost = fit.solution, fit.solution.problem.dispersion.cost
    b, freed = at.coefficients[fit.columns.spans[j]], np.log(precisions) - at.rho[j]
    return float(cost(at.squares + b**2 @ precisions) - cost(at.squares) - freed.sum())
