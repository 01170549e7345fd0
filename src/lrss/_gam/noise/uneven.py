"""Uneven noise: a second linear predictor, for the log of the variance.

Given the mean's fit, r^2 / (1 - h) estimates each row's variance with the spread of a chi-square
on 1 - h degrees of freedom. That is a gamma model with a log link and the scale 2. The two
predictors share no information, so each turn of the loop gives each a Newton step of its own.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..families.base import Evidence, Family
from ..families.gamma import Gamma
from ..model.design import Design, Matrix
from ..model.variances import Ranks, VarianceFit, Variances
from ..rows.reading import CUBIC
from ..rows.source import Batch, Source
from ..solve.fit import Fit, Link, Task
from ..solve.identification import Collinear
from ..solve.layout import Layout
from ..solve.problem import ROUGHLY, Singular, converge
from ..solve.revision import Revised, roughly
from ..terms.base import Bound
from ..terms.linear import BoundLinear, Linear
from ..terms.random import BoundRandom, Random
from ..terms.smooth import BoundSmooth, Smooth
from .ar1 import RevisedInSeries

_NEAR = 3.0  # standard errors: a step of the mean, after which the variance starts to follow it
_SAME_DF = 0.1  # a change in the mean's df that leaves its residuals as they were
_ROWS_A_LINE = 4  # with fewer, the variance has no unpenalized lines
_PATIENCE = 5  # rounds, after which a slow drift within an error or two is accepted
_TOL = 0.5  # of the variance's own fit, whose errors reach the mean's only at second order
_SMALLEST = 1e-4  # a squared residual over its expectation, below which it says only "tiny"
# Where the curve can pass through the rows, a smaller variance draws it nearer, without end. So
# after so many rounds, a variance may fall only to this share of what it then was.
_FREE_ROUNDS, _QUIETEST = 2, 0.01
_HEAVY = 1.5  # times the spread of a normal residual's square, from which the actual one is taken


@dataclass(frozen=True)
class _Squares(Gamma):
    """Squared residuals, which have the scale 2 unless the noise has heavy tails."""

    @property
    def spread_of_squares(self) -> tuple[float, float]:
        return 2.0, 0.0

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        pearson = evidence.totals.pearson / max(evidence.census.rows - evidence.df, 1)
        scale = min(pearson, 4 * self.current) if evidence.chosen and pearson > 2 * _HEAVY else 2.0
        return replace(self, scale=scale, current=scale), abs(np.log(scale / self.current))


def noise_layout(mean: Layout, stated: list[Bound] | None) -> tuple[Layout, dict[int, Any]]:
    """By default, the ranks of the mean's numbers, and its categories shrunk together."""
    if stated is not None:
        return Layout.of(mean.schema, mean.census, stated), {}
    spreads, terms, warps = dict(mean.census.spreads), dict[int, Bound](), {}
    for bound in mean.terms:
        for key in () if bound.shrunk or bound.product or bound.owner is not None else bound.uses:
            label, spread = mean.schema.label(key), spreads.get((key,))
            if key in terms or (spread and spread.lower == spread.upper):
                continue
            if spread is None:
                terms[key] = BoundRandom(Random(label), (key,))
            elif bound.variables == (key,) and bound.kernels and bound.placements[0].space.periodic:
                terms[key] = BoundSmooth(
                    Smooth(label, kernel=bound.kernels[0]), (key,), bound.kernels
                )
            elif len(spread.points) < 3:
                terms[key] = BoundLinear(Linear(label), (key,))
            else:
                warps[key] = Ranks.of(spread)
                points, lower, upper = (
                    warps[key](x) for x in (spread.points, spread.lower, spread.upper)
                )
                spreads[key,] = spread._replace(points=points, lower=lower, upper=upper)
                terms[key] = BoundSmooth(Smooth(label), (key,), (CUBIC,))
    chosen = list(terms.values())
    if _ROWS_A_LINE * sum(not bound.shrunk for bound in chosen) > mean.census.rows:
        chosen = [replace(b, select=not b.shrunk) for b in chosen if b.kernels or b.shrunk]
    return Layout.of(mean.schema, mean.census._replace(spreads=spreads), chosen), warps


class VarianceModel:
    """The predictor of the log variance, which follows the residuals of a mean."""

    def __init__(self, task: Task, stated: list[Bound] | None) -> None:
        self._source, self._chosen = task.source, stated is None
        self._layout, self._warps = noise_layout(task.layout, stated)
        self._fit: Fit | None = None
        self.variances: Variances | None = None
        self.rounds, self._df = 0, 0.0
        self._floor: tuple[float, Variances | None] = 0.0, None

    def step(self, mean: Fit, family: Family) -> float:
        """Gives how far that has moved it, in its own standard errors."""
        self.rounds += 1
        if self.rounds <= _FREE_ROUNDS + 1:
            share = _SMALLEST if self.rounds <= _FREE_ROUNDS else _QUIETEST
            self._floor = share * mean.scale_for(mean.df), self.variances
        given = mean.link(), mean.design, mean.local_covariance(), family.light()
        source = self._source.mapped(_Mean(*given, self._floor, self.variances).squares)
        source, fit, moved = source.warped(self._warps), self._fit, np.inf
        before = None if fit is None else fit.coefficients
        try:
            if fit is None:
                fit = self._fit = self._first_fit(source)
            else:
                fit.reweigh(source)
                converge(fit, 2 * ROUGHLY)
        except Singular:  # some rows are fitted exactly, so the variances stay as they were
            return 0.0
        if before is not None:
            change = fit.coefficients - before
            change[0] -= fit.problem.times(change)[0] / fit.problem.gram.top[0, 0]
            moved = (abs(change @ fit.problem.times(change)) / fit.solution.scale / fit.df) ** 0.5
        found = fit.predictor()
        centre = (
            float(fit.sums.ones @ fit.columns.whole.expand(fit.coefficients))
            / self._layout.census.rows
        )
        self._df = fit.df - 1
        self.variances = Variances(found.ungrouped()._replace(shift=-centre), self._warps)
        return moved

    def weighed(self) -> Source:
        """The mean's rows."""
        return self._source.mapped(self.variances.weighed) if self.variances else self._source

    def _first_fit(self, source: Source) -> Fit:
        shift = float(np.log(self._layout.census.recounted(source).survey.centre()[0]))
        while True:
            try:
                return roughly(Task(self._layout, source, shift, _TOL), _Squares(2.0, 2.0))
            except Collinear as error:  # columns with the same ranks
                if not self._chosen:
                    raise
                self._layout = self._layout.without(error.term)

    def result(self) -> VarianceFit | None:
        return self.variances and VarianceFit(self.variances, self._layout.terms, self._df)


class Uneven(Revised):
    """The variance is one more parameter of the family. Its terms are never revised, and the mean's
    only once it has settled."""

    def __init__(self, stated: list[Bound] | None, task: Task, *given: Any) -> None:
        self.variance, self._settled_at = VarianceModel(task, stated), np.nan
        super().__init__(task, *given)
        self._is_first = True

    def update_family(self) -> float:
        drift, model, df = super().update_family(), self.variance, self.df
        if self.interpolates or abs(df - self._settled_at) < 1 + _SAME_DF * df:
            return drift
        if self._distance > _NEAR and not model.rounds:  # residuals so far off are mostly misfit
            return max(drift, ROUGHLY)
        moved = model.step(self, self.family)
        self._next = model.weighed() if model.variances else None
        self._settled_at = df if moved < _TOL * max(1, model.rounds / _PATIENCE) else np.nan
        return max(drift, ROUGHLY)

    _next: Source | None = None

    def evaluate(self, distance: float) -> bool:
        goes_on, source, self._next = super().evaluate(distance), self._next, None
        if source:
            self.reweigh(source)
        return goes_on


class UnevenInSeries(Uneven, RevisedInSeries):
    """With AR(1) too."""


class _Mean(NamedTuple):
    link: Link
    design: Design
    covariance: Matrix
    family: Family
    floor: tuple[float, Variances | None]  # a factor, and what it multiplies
    variances: Variances | None

    def squares(self, batch: Batch) -> tuple[Any, Any, Any]:
        """The variance model's (y, weights, offset)."""
        relative = 1.0 if self.variances is None else self.variances(batch)
        weights = batch.weights / relative
        standard = (batch.y - self.link(batch)) * np.sqrt(weights)
        left = 1 - weights * self.design.each(batch, lambda rows: rows.quadratic(self.covariance))
        squares, worth = self.family.spread(standard, left.clip(1e-3, 1), batch)
        least, shape = self.floor
        return np.maximum(squares * relative, least * (shape(batch) if shape else 1.0)), worth, None
