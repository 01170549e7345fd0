"""Uneven noise: the mean and the log of the variance are fitted in turn.

Given the mean's fit, r^2 / (1 - h) estimates each row's variance with the spread of a chi-square
on 1 - h degrees of freedom. That is a gamma model with a log link and the scale 2.
"""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from .census import Census, Spread
from .covariance import local_covariance
from .design import Predictor
from .eigen import Collinear
from .families import Family, Gamma, Student
from .intake import CUBIC, Bound
from .iterate import Task
from .layout import Layout
from .nuisance import light
from .reml import Singular
from .resolve import Resolved, resolve
from .serial import Serial, link_correlations
from .source import Batch, warp
from .specs import Linear, Random, Smooth

_NORMAL_SHARE = 0.1
_RANKS = 129  # quantiles between which a column's ranks are interpolated
_MOST_ROUNDS = 30
_TOL = 0.5  # of the variance's own fit, whose errors reach the mean's only at second order
_WIDEST = 16.0  # how far the log of a variance may be from its mean; weights then span 1e14
_SMALLEST = 1e-8  # a squared residual over its expectation, below which it says only "tiny"


class Ranks(NamedTuple):
    """The share of the rows below a value, stretched in the tails by a little of its normal score.

    Where x has a long tail, sigma often keeps growing along it, within a sliver of the ranks.
    """

    values: Floats
    shares: Floats

    @classmethod
    def of(cls, spread: Spread) -> "Ranks":
        from scipy.special import ndtri

        values, total = (
            np.concatenate([spread.lower, spread.points, spread.upper]),
            spread.counts.sum(),
        )
        below = np.concatenate([[0.5], np.cumsum(spread.counts) - spread.counts / 2, [total - 0.5]])
        below[[0, -1]] = np.where(
            values[[0, -1]] == values[[1, -2]], below[[1, -2]], below[[0, -1]]
        )
        scores = below / total + _NORMAL_SHARE * ndtri(below / total)
        kept = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _RANKS)).clip(
            max=len(scores) - 1
        )
        values, first = np.unique(values[kept], return_index=True)
        return cls(values, scores[kept[first]])

    def __call__(self, x: Any) -> Floats:
        return np.interp(x, self.values, self.shares)


class Variances(NamedTuple):
    """Each row's variance at unit weight, over their geometric mean: exp of the predictor."""

    predictor: Predictor
    warps: dict[int, Any]

    def __call__(self, batch: Batch) -> Floats:
        logs = self.predictor.link(warp(self.warps, batch._replace(offset=None)))
        return np.exp(logs.clip(-_WIDEST, _WIDEST))

    def weighed(self, batch: Batch) -> tuple[Any, Any, Any]:
        return batch.y, (1.0 if batch.w is None else batch.w) / self(batch), batch.offset


class Alternated(NamedTuple):
    task: Task  # with the final weights
    resolved: Resolved
    variances: Variances
    layout: Layout  # of the variance's terms
    df: float  # of those, less their intercept
    converged: bool


def noise_layout(mean: Layout, stated: list[Bound] | None) -> tuple[Layout, dict[int, Any]]:
    """By default, the ranks of the mean's numbers, and its categories shrunk together."""
    if stated is not None:
        return Layout.of(mean.schema, mean.census, stated), {}
    spreads, terms, warps = dict(mean.census.spreads), {}, {}
    for bound, placements in zip(mean.terms, mean.placements, strict=True):
        for key in () if isinstance(bound.term, Random) else bound.uses:
            label, spread = mean.schema.label(key), spreads.get((key,))
            if key in terms or (spread and spread.lower == spread.upper):
                continue
            if spread is None:
                terms[key] = Bound(Random(label), (key,))
            elif bound.variables == (key,) and placements and placements[0].space.periodic:
                terms[key] = Bound(Smooth(label, kernel=bound.kernels[0]), (key,), bound.kernels)
            elif len(spread.points) < 3:
                terms[key] = Bound(Linear(label), (key,))
            else:
                warps[key] = Ranks.of(spread)
                points, lower, upper = (
                    warps[key](x) for x in (spread.points, spread.lower, spread.upper)
                )
                spreads[key,] = spread._replace(points=points, lower=lower, upper=upper)
                terms[key] = Bound(Smooth(label), (key,), (CUBIC,))
    return Layout.of(
        mean.schema, mean.census._replace(spreads=spreads), list(terms.values())
    ), warps


def alternate(
    task: Task,
    first: Resolved,
    stated: list[Bound] | None,
    refit: Callable[[Task, Resolved], Resolved],
) -> Alternated:
    """From a first fit of the mean, on cells too coarse to follow the noise."""
    layout, warps = noise_layout(task.layout, stated)
    ranked, weighted, resolved = task.source.warped(warps), task, first
    variances: Variances | None = None
    noise: Resolved | None = None
    settled = False
    for _ in range(_MOST_ROUNDS):
        fit, family = resolved.outcome.fit, light(resolved.outcome.family)
        covariance = local_covariance(fit.basis, fit.ranks, fit.design, *fit.solution.posterior())
        squares = partial(
            _squares, fit.predictor(), covariance, family, fit.solution.scale, variances
        )
        source = task.source.mapped(squares).warped(warps)
        try:
            layout, noise = _fit_variances(layout, source, noise, stated is None)
        except Singular:  # some rows are fitted exactly, and their variance has no floor
            if variances is None:
                raise
            break
        found = noise.outcome.fit.predictor()
        centre = (
            ranked.fold(partial(_total_link, found._replace(shift=0.0)), add)
            / layout.census.survey.rows
        )
        before, variances = variances, Variances(found._replace(shift=-centre), warps)
        weighted = task._replace(source=task.source.mapped(variances.weighed))
        resolved = refit(weighted, resolved)
        new = resolved.outcome.fit
        moved = weighted.source.fold(
            partial(_squared_distance, fit.predictor(), new.predictor()), add
        )
        settled = (
            before is not None
            and moved < max(task.tol / 2, 1e-3) ** 2 * new.df * new.solution.scale
        )
        if before is not None and settled:  # the log of a variance has the information 1/2 a row
            change = ranked.fold(
                partial(_squared_change, before.predictor, variances.predictor), add
            )
            settled = change / 2 < _TOL**2 * noise.outcome.fit.df
        if settled:
            break
    assert variances is not None and noise is not None
    return Alternated(weighted, resolved, variances, layout, noise.outcome.fit.df - 1, settled)


def _fit_variances(
    layout: Layout, source: Any, earlier: Resolved | None, chosen: bool
) -> tuple[Layout, Resolved]:
    survey = source.fold(partial(Census.of, {}, {}), Census.merged).survey
    while True:
        task = Task(layout, source, float(np.log(survey.centre()[0])), _TOL)
        cells = earlier.cells if earlier else layout.first_cells()
        try:
            return layout, resolve(task, Gamma(2.0), cells, earlier and earlier.start, refine=False)
        except Collinear as error:  # columns with the same ranks
            if not chosen:
                raise
            layout, earlier = layout.without(error.term), None


def _squares(
    at: Predictor,
    covariance: tuple[Floats, Floats],
    family: Family,
    scale: float,
    variances: Variances | None,
    batch: Batch,
) -> tuple[Any, Any, Any]:
    """The variance model's (y, weights, offset)."""
    relative = 1.0 if variances is None else variances(batch)
    weights = (1.0 if batch.w is None else batch.w) / relative
    standard = (batch.y - at.link(batch)) * np.sqrt(weights)
    left = 1 - weights * at.design.each(batch, lambda rows: rows.quadratic(*covariance))
    squares, information = standard**2, 1.0
    if isinstance(family, Student):  # the expected square of the normal variable behind each row
        squares *= (family.nu + 1) / (family.nu + squares / family.current)
        information = (family.nu + 1) / (family.nu + 3)
    elif isinstance(family, Serial):  # the innovations, which are independent
        phi = link_correlations(family.rho, batch)
        squares[1:] = (standard[1:] - phi * standard[:-1]) ** 2 / np.maximum(1 - phi**2, 1e-12)
        left = np.ones(batch.rows)
    left = left.clip(1e-3, 1)
    return np.maximum(squares / left, _SMALLEST * scale) * relative, left * information, None


def _total_link(at: Predictor, batch: Batch) -> float:
    return float(at.link(batch._replace(offset=None)).sum())


def _squared_change(one: Predictor, other: Predictor, batch: Batch) -> float:
    return _squared_distance(one, other, batch._replace(w=np.ones(batch.rows)))


def _squared_distance(one: Predictor, other: Predictor, batch: Batch) -> float:
    return float(batch.w @ (one.link(batch) - other.link(batch)) ** 2)
