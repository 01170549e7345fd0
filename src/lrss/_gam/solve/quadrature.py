"""Random intercepts of yes or no, or of small counts, integrated out by adaptive quadrature.

Laplace's method takes each level's effect u at its most likely value. Where a level has few rows,
that shrinks the levels' spread, and every other coefficient with it. The exact score of the other
coefficients is instead each row's score s averaged over the posterior of its level's u.

With m and v for that posterior's mean and variance, let a row's weight be -cov(s, u) / v.
Integration by parts shows that a level's mean scores add up to mu m, and its weights to 1 / v - mu.
So the usual steps on these scores and weights give u the mean m and the variance v, and their fixed
point maximizes the exact likelihood in the coefficients and in mu.
"""

from functools import partial
from math import exp
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Family
from ..model.posterior import MOST_DF, Sandwich
from ..rows.source import Batch
from ..terms.blocks import Block
from .fit import Fit, Link
from .passes import Pass, Passes, Sums
from .problem import converge
from .revision import Revised

# Gauss and Hermite's nodes: the fewest, the most, and how many more each unit of a level's variance
# needs, as the loss departs from a parabola over about one unit.
_FEWEST, _MOST, _A_VARIANCE = 5, 25, 40
_NUDGE = 0.4  # in rho: far enough that the fits' own errors hardly count in their difference
_FLATTEST = 2.0  # V's curvature in rho, below which the slopes hold for too short a way
# Levels of few small counts leave residuals that look too small by up to this factor.
_TOO_SMALL = 0.5
_FAINT = 1e-12  # the least weight of a row, which keeps its working response finite


class _Nodes(NamedTuple):
    family: Family
    link: Link
    block: Block
    steps: Floats  # [node, level]: from each level's present effect

    def each(self, batch: Batch) -> Any:
        """For each node, the rows' deviances and scores."""
        eta, codes = self.link(batch), self.block.codes(batch)
        counts = self.block.multiplier(batch)  # zero where the level is missing
        return (self.family.working(batch, eta + counts * step[codes])[:2] for step in self.steps)

    def deviances(self, batch: Batch) -> Floats:
        """[node, level]"""
        codes, count = self.block.codes(batch), self.steps.shape[1]
        return np.array([np.bincount(codes, own, count) for own, _ in self.each(batch)])

    def working(self, chances: Floats, slopes: Floats, moves: Floats, batch: Batch) -> Any:
        """The (y, weights, offset) of a sum of squares with these rows' scores and weights."""
        codes, (scores, weights) = self.block.codes(batch), np.zeros((2, batch.rows))
        for chance, slope, (_, own) in zip(chances, slopes, self.each(batch), strict=True):
            scores += chance[codes] * own
            weights -= slope[codes] * own
        eta, counts = self.link(batch), self.block.multiplier(batch)
        if np.ndim(counts):
            weights = np.where(counts > 0, weights, self.family.working(batch, eta)[3])
        weights = np.maximum(weights, _FAINT)
        return eta + counts * moves[codes] + scores / weights, weights, batch.offset


class Integrated(Revised):
    """It goes on from a fit by Laplace's method, whose terms and family it keeps."""

    _laplace: Fit
    _term: int
    _is_held = False  # its lambdas are

    def __init__(self, fit: Fit, term: int, rho: Floats, is_held: bool = False) -> None:
        vars(self).update(vars(fit), _laplace=fit.by_laplace, _term=term, _is_held=is_held)
        self.family, self.lambdas = fit.family.with_own_scale(), Lambdas(rho)
        self._pass_at(self.coefficients)

    @property
    def by_laplace(self) -> Fit:
        return self._laplace

    @property
    def has_its_errors(self) -> bool:
        return True

    def update_family(self) -> float:
        return 0.0

    def propose_lambdas(self) -> float:
        return 0.0 if self._is_held else super().propose_lambdas()

    def sandwich(self, at: Solution, b: Floats, scale: float, is_final: bool = True) -> Sandwich:
        """The other coefficients grow with the levels' spread, so not knowing that widens their
        errors. A fit at a nudged rho gives their slopes in it, and V's curvature."""
        (j,), own = self.columns.lambdas_of(self._term), self.solution
        other = Integrated(
            self, self._term, own.rho + _NUDGE * (np.arange(len(own.rho)) == j), True
        )
        converge(other, self.task.tol / 5)
        before, after = (each.penalties[j] - each.dfs[j] for each in (own, other.solution))
        slopes = (other.coefficients - b)[at.problem.gram.coupling.dense] / _NUDGE
        self.curvatures = {j: max((after - before) / _NUDGE, _FLATTEST)}
        added = np.outer(slopes, slopes) * 2 / self.curvatures[j]
        dense = np.array([part.covariance + added for part in at.factor.parts])
        return Sandwich(
            dense, np.ones(len(dense)), np.ones(len(own.rho)), np.full(len(added), MOST_DF)
        )

    def revise(self, is_last: bool) -> bool:
        return False

    def evaluate(self, distance: float) -> bool:
        self._distance = distance
        self._pass_at(self.coefficients)
        return bool(np.isfinite(self.sums.deviance))

    def tried(self, wanted: Pass) -> tuple[Floats, Sums]:
        return self.coefficients, self.sums_of(wanted, self.coefficients)

    def _sums_at(self, b: Floats, earlier: Any, is_wild: bool) -> Sums:
        k, beta = self._term, self.columns.whole.expand(b)
        mu, effects = (
            exp(self.lambdas.rho[self.columns.lambdas_of(k)[0]]),
            beta[self.design.spans[k + 1]],
        )
        deviations = (_weights_of(self, k) + mu) ** -0.5
        count = min(_FEWEST + int(_A_VARIANCE * np.mean(deviations**2)), _MOST)
        points, shares = np.polynomial.hermite_e.hermegauss(count)
        steps, source = points[:, None] * deviations, self.task.source
        nodes = _Nodes(self.family.light(), self.link(b), self.design.blocks[k + 1], steps)
        values = source.fold(nodes.deviances, iadd) + mu * (effects + steps) ** 2
        values -= (points**2 + 2 * np.log(shares / shares.sum()))[:, None]
        least = values.min(axis=0)
        chances = np.exp((least - values) / 2)
        chances /= (totals := chances.sum(axis=0))
        moves = (chances * steps).sum(axis=0)
        variances = (chances * (steps - moves) ** 2).sum(axis=0).clip(deviations**2 / 16)
        slopes = chances * (steps - moves) / variances
        working = source.mapped(partial(nodes.working, chances, slopes, moves))
        sums = Passes(working, self.passes.ties, self.task.shift).sums(Pass(), beta)
        # The deviance at which Laplace's formula for V gives the integral.
        exact = least - 2 * np.log(totals) + np.log(variances / deviations**2)
        return sums._replace(deviance=float(exact.sum() - mu * effects @ effects))


def _weights_of(fit: Fit, k: int) -> Floats:
    return fit.design.by_level(fit.sums.gram, k + 1).ravel().clip(0)


def integrated(fit: Revised) -> Revised:
    """The fit with its one random intercept integrated out, if that would move it by over tol.

    Laplace's method moves a level's mean by about half of its variance, times its share of a df.
    That is compared with the error of the mean of all the levels. The quadrature leaves out how the
    other coefficients' leverages move with the fit, so the levels must also have most of the df.
    """
    family, terms = fit.family, fit.layout.terms
    random = [k for k, bound in enumerate(terms) if bound.shrunk and bound.owner is None]
    is_exact = family.discrete and not (family.scale or family.joint or fit.task.dependence)
    is_exact &= (
        _TOO_SMALL < (family.shown or 1) <= 1 and not family.with_own_scale().estimates_scale
    )
    if not is_exact or len(random) != 1 or len(terms[k := random[0]].uses) > 1 or not fit.converged:
        return fit
    if any(bound.options.shape for bound in terms):
        return fit
    mu, weights = exp(fit.solution.rho[fit.columns.lambdas_of(k)[0]]), _weights_of(fit, k)
    shares = weights / (weights + mu)
    if shares @ (1 / (weights + mu)) / 2 < fit.task.tol * (shares.sum() / mu) ** 0.5:
        return fit
    if 2 * fit.solution.dfs[fit.columns.lambdas_of(k)[0]] < fit.df:
        return fit
    found = Integrated(fit, k, fit.solution.rho)
    return found if converge(found, max(fit.task.tol / 2, 1e-6)) else fit
