"""Uneven noise: the mean and the log of the variance are fitted in turn.

Given the mean's fit, r^2 / (1 - h) estimates each row's variance with the spread of a chi-square
on 1 - h degrees of freedom. That is a gamma model with a log link and the scale 2.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..families.base import Evidence, Family
from ..families.gamma import Gamma
from ..model.design import Matrix
from ..model.variances import Ranks, VarianceFit, Variances
from ..rows.reading import CUBIC
from ..rows.source import Batch
from ..solve.identification import Collinear
from ..solve.layout import Layout
from ..solve.leverages import for_leverages
from ..solve.problem import Singular
from ..solve.resolution import Resolved, resolve, roughly
from ..solve.selection import Fit, Task
from ..solve.sums import FitPredictor
from ..terms.base import Bound
from ..terms.linear import BoundLinear, Linear
from ..terms.random import BoundRandom, Random
from ..terms.smooth import BoundSmooth, Smooth

_MOST_ROUNDS = 20
_PATIENCE = 5  # rounds, after which a slow drift within an error or two is accepted
_TOL = 0.5  # of the variance's own fit, whose errors reach the mean's only at second order
_SAME_DF = (
    0.1  # a change in the mean's df, from finer cells, that leaves its residuals as they were
)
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
    census = mean.census._replace(spreads=spreads)
    return Layout.of(mean.schema, census, list(terms.values())), warps


class VarianceModel:
    """Each `update` fits it to the residuals of a newer mean, and goes on from the last."""

    def __init__(self, task: Task, stated: list[Bound] | None) -> None:
        self._source, self._chosen = task.source, stated is None
        self._layout, self._warps = noise_layout(task.layout, stated)
        self._last: Resolved | None = None
        self.variances: Variances | None = None
        self._rounds = 0
        self._floor: tuple[float, Variances | None] = 0.0, None
        self.moved = np.inf  # by the last update, in its own standard errors

    def update(self, mean: Fit, family: Family) -> Task:
        """Gives the mean's task with the new weights."""
        scale = mean.selector.aim.scale(mean.solution, mean.df)
        self._rounds += 1
        if self._rounds <= _FREE_ROUNDS + 1:
            self._floor = (
                scale * (_SMALLEST if self._rounds <= _FREE_ROUNDS else _QUIETEST),
                self.variances,
            )
        at = _Mean(
            mean.predictor(), for_leverages(mean), family.light(), self._floor, self.variances
        )
        before, self._last = (
            self._last,
            self._fitted(self._source.mapped(at.squares).warped(self._warps)),
        )
        fit = self._last.fit
        found = fit.predictor()
        assert found.beta is not None
        centre = float(fit.sums.ones @ found.beta) / self._layout.census.rows
        self.variances = Variances(found.ungrouped()._replace(shift=-centre), self._warps)
        if (
            before is not None and before.task.layout is self._layout
        ):  # the weights of the rows are the same but for their leverages
            earlier = before.fit.predictor().beta
            assert earlier is not None
            change = found.beta - earlier
            change[0] -= fit.sums.ones @ change / self._layout.census.rows
            squares = float(change @ fit.design.product(fit.sums.gram, change))
            self.moved = float(np.sqrt(max(squares, 0) / fit.solution.scale / fit.df))
        return mean.selector.task._replace(source=self._source.mapped(self.variances.weighed))

    def _fitted(self, source: Any) -> Resolved:
        last = self._last
        shift = (
            last.task.shift
            if last
            else np.log(self._layout.census.recounted(source).survey.centre()[0])
        )
        while True:
            task, cells = Task(self._layout, source, float(shift), _TOL), self._layout.first_cells()
            try:
                return roughly(
                    task,
                    last.outcome.family if last else _Squares(2.0, 2.0),
                    cells,
                    last and last.start,
                )
            except Collinear as error:  # columns with the same ranks
                if not self._chosen:
                    raise
                self._layout, last = self._layout.without(error.term), None

    def result(self, converged: bool) -> VarianceFit:
        assert self.variances is not None and self._last is not None
        return VarianceFit(self.variances, self._layout.terms, self._last.fit.df - 1, converged)


def alternate(first: Resolved, stated: list[Bound] | None) -> tuple[Resolved, VarianceFit]:
    """From a first fit of the mean, on cells too coarse to follow the noise.

    The cells are judged only once the weights have settled, and the weights then tried again.
    """
    model, mean, resolved = VarianceModel(first.task, stated), first, None
    for rounds in range(_MOST_ROUNDS):
        try:
            task = model.update(mean.fit, mean.outcome.family)
        except Singular:  # some rows are fitted exactly, and their variance has no floor
            if model.variances is None:
                raise
            break
        settled = model.moved < _TOL * max(1, rounds / _PATIENCE)
        if settled or rounds == _MOST_ROUNDS - 1:
            before, mean = mean, resolve(task, mean.outcome.family, mean.cells, mean.start)
            resolved = mean
            if settled and abs(mean.fit.df - before.fit.df) < 1 + _SAME_DF * mean.fit.df:
                return mean, model.result(True)
        else:
            mean = roughly(task, mean.outcome.family, mean.cells, mean.start)
    if mean is not resolved:
        mean = resolve(mean.task, mean.outcome.family, mean.cells, mean.start)
    return mean, model.result(False)


class _Mean(NamedTuple):
    at: FitPredictor
    covariance: Matrix
    family: Family
    floor: tuple[float, Variances | None]  # a factor, and what it multiplies
    variances: Variances | None

    def squares(self, batch: Batch) -> tuple[Any, Any, Any]:
        """The variance model's (y, weights, offset)."""
        relative = 1.0 if self.variances is None else self.variances(batch)
        weights = batch.weights / relative
        standard = (batch.y - self.at.fitted_link(batch)) * np.sqrt(weights)
        left = 1 - weights * self.at.design.each(
            batch, lambda rows: rows.quadratic(self.covariance)
        )
        squares, worth = self.family.spread(standard, left.clip(1e-3, 1), batch)
        least, shape = self.floor
        return np.maximum(squares * relative, least * (shape(batch) if shape else 1.0)), worth, None
