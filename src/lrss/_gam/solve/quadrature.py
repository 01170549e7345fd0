"""A fit that goes on by adaptive quadrature, and when it is needed. `nodes` has the algebra."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..model.posterior import MOST_DF, Sandwich
from .fit import Fit
from .nodes import MOST_ALONG, averaged
from .passes import Pass, Passes, Sums
from .plan import Plan
from .problem import Singular, converge
from .revision import Revised
from .slopes import turn_slopes

_NUDGE = 0.4  # in rho: far enough that the fits' own errors hardly count in their difference
_FLATTEST = 2.0  # V's curvature in rho, below which the slopes hold for too short a way
# Levels of few small counts leave residuals that look too small by up to this factor.
_TOO_SMALL = 0.5
# The largest sd of the levels, in the link's reaches. A level that is all yes has a posterior with
# one wall, which then falls between two nodes. If all levels are so, the likelihood has no maximum.
_WIDEST = 2.0
_MOST_IDLE = 12  # steps that come no nearer to the end, after which it is swinging or running off


class Integrated(Revised):
    """It goes on from a fit by Laplace's method, whose terms and family it keeps."""

    _laplace: Fit
    _terms: list[int]  # which share their levels, in the order of their predictors
    _is_held = False  # its lambdas are

    def __init__(self, fit: Fit, terms: list[int], rho: Floats, is_held: bool = False) -> None:
        vars(self).update(vars(fit), _laplace=fit.by_laplace, _terms=terms, _is_held=is_held)
        self.family, self.lambdas = fit.family.with_own_scale(), Lambdas(rho)
        self._slots = [fit.columns.lambdas_of(k)[0] for k in terms]
        self._nearest, self._idle = np.inf, 0
        self._designs, self.bounds = 0, fit.bounds._replace(lower=fit.bounds.lower.copy())
        self._pass_at(self.coefficients)

    @property
    def by_laplace(self) -> Fit:
        return self._laplace

    @property
    def has_its_errors(self) -> bool:
        return True

    def _pose(self, *given: Any) -> None:
        """With the levels' spread bounded, though never below Laplace's."""
        lower, upper, _ = self.bounds
        laplace, slots = self._laplace, self._slots
        widest = _WIDEST * self.family.link.reach
        least = np.log(_loadings(laplace, self._terms)) - 2 * np.log(widest)
        lower[slots] = np.minimum(least, laplace.solution.rho[slots]).clip(
            lower[slots], upper[slots]
        )
        super()._pose(*given)

    def update_family(self) -> float:
        return 0.0

    def propose_lambdas(self) -> float:
        return 0.0 if self._is_held else super().propose_lambdas()

    def sandwich(self, at: Solution, b: Floats, scale: float, is_final: bool = True) -> Sandwich:
        """The other coefficients grow with the levels' spread, so not knowing that widens their
        errors. A fit at a nudged rho gives their slopes in it, and V's curvature."""
        own, slots = self.solution, self._slots
        nudged = own.rho + _NUDGE * np.isin(np.arange(len(own.rho)), slots)
        converge(other := Integrated(self, self._terms, nudged, True), self.task.tol / 5)
        before, after = ((x.penalties - x.dfs)[slots].sum() for x in (own, other.solution))
        slopes = (other.coefficients - b)[at.problem.gram.coupling.dense] / _NUDGE
        curvature = max((after - before) / _NUDGE, _FLATTEST)
        self.curvatures = dict.fromkeys(slots, curvature / len(slots))
        added = np.outer(slopes, slopes) * 2 / curvature
        dense = np.array([part.covariance + added for part in at.factor.parts])
        return Sandwich(
            dense, np.ones(len(dense)), np.ones(len(own.rho)), np.full(len(added), MOST_DF)
        )

    def revise(self, is_last: bool) -> bool:
        """Only the directions of any slopes change."""
        if self._is_held or not any(bound.slopes for bound in self.layout.terms):
            return False
        start, b, before = self.start(with_basis=True), self.coefficients.copy(), self.layout.terms
        turn_slopes(self, plan := Plan(self.layout, start.hints, {}), self._designs)
        if plan.is_rebuilt:
            self._designs, self._nearest = self._designs + 1, np.inf
            self.rebuild(plan.next_layout(), start)
            self.solve()  # which gives each level's mode, and not the mean that it had
            for k in (k for k in self._terms if before[k].slopes and before[k].owner is None):
                own = [j for j in self._terms if k in (j, before[j].owner)]
                places = np.array([self.columns.columns_of((j,)) for j in own])
                old, new = (
                    np.array([x[j].mix for j in own]).T for x in (before, self.layout.terms)
                )
                b[places] = np.linalg.solve(new, old @ b[places])
            for _ in range(2):  # the first has Laplace's nodes
                self._pass_at(b)
        return plan.is_rebuilt

    def evaluate(self, distance: float) -> bool:
        self._distance = distance
        self._nearest, self._idle = (
            (distance, 0) if distance < self._nearest else (self._nearest, self._idle + 1)
        )
        self._pass_at(self.coefficients)
        return bool(np.isfinite(self.sums.deviance)) and self._idle < _MOST_IDLE

    def tried(self, wanted: Pass) -> tuple[Floats, Sums]:
        return self.coefficients, self.sums_of(wanted, self.coefficients)

    def _sums_at(self, b: Floats, earlier: Any, is_wild: bool) -> Sums:
        design, source, places = self.design, self.task.source, [k + 1 for k in self._terms]
        beta = self.columns.whole.expand(b)
        mean, deviance = averaged(
            source,
            self.family.light(),
            self.link(b),
            [design.blocks[k] for k in places],
            np.array([beta[design.spans[k]] for k in places]),
            design.together(self.sums.gram, places),
            np.exp(self.lambdas.rho[self._slots]),
        )
        if self.family.joint:
            sums = self.passes.sums(Pass(mean), beta)  # type: ignore[arg-type]
        else:
            passes = Passes(source.mapped(mean.working), self.passes.ties, self.task.shift)
            sums = passes.sums(Pass(), beta)
        return sums._replace(deviance=deviance)


def _loadings(fit: Fit, terms: list[int]) -> Floats:
    """The mean square of what multiplies each term's effects, which is one but for a slope."""
    if not any(fit.layout.terms[k].uses[1:] for k in terms):
        return np.ones(len(terms))
    weights = fit.design.together(fit.sums.gram, [k + 1 for k in terms]).diagonal(0, 1, 2)
    return weights.sum(axis=0).clip(1e-300) / fit.sums.gram.table[0, 0]


def integrated(fit: Revised) -> Revised:
    """With the effects of its one grouping integrated out, if that would move it by over tol.

    Laplace's method moves a level's mean by about half of its variance, times its share of a df.
    That is compared with the error of the mean of all the levels. The quadrature leaves out how the
    other coefficients' leverages move with the fit, so the levels must also have most of the df.
    It has no line search, so a fit that does not settle may be anywhere, and Laplace's is kept.
    """
    family, terms = fit.family, fit.layout.terms
    random = [k for k, bound in enumerate(terms) if bound.shrunk and bound.parent is None]
    random.sort(key=lambda k: terms[k].predictor)
    is_exact = family.discrete and not (family.scale or fit.task.dependence)
    is_exact &= (
        _TOO_SMALL < (family.shown or 1) <= 1 and not family.with_own_scale().estimates_scale
    )
    if not (is_exact and fit.converged and 0 < len(random) <= len(MOST_ALONG)):
        return fit
    if any(terms[k].kernels for k in random) or any(bound.options.shape for bound in terms):
        return fit
    if len({(terms[k].variables, fit.design.places.get(k + 1, (-1,))[0]) for k in random}) > 1:
        return fit
    slots = [fit.columns.lambdas_of(k)[0] for k in random]
    mu = np.exp(fit.solution.rho[slots])
    weights = fit.design.together(fit.sums.gram, [k + 1 for k in random]).diagonal(0, 1, 2).clip(0)
    shares = weights / (weights + mu)
    moves, errors = (shares / (weights + mu)).sum(axis=0) / 2, np.sqrt(shares.sum(axis=0) / mu)
    moves *= np.sqrt(_loadings(fit, random))
    if (moves < fit.task.tol * errors).all() or 2 * fit.solution.dfs[slots].sum() < fit.df:
        return fit
    with suppress(Singular):  # the averaged curvatures of several predictors may be indefinite
        found = Integrated(fit, random, fit.solution.rho)
        found.converged = converge(found, max(fit.task.tol / 2, 1e-6))
        if found.converged:
            is_bounded = (found.solution.rho <= found.bounds.lower) & (
                found.solution.rho < found.bounds.upper
            )
            found.understated = random[0] if is_bounded[slots].any() else None
            return found
    fit.understated = random[0]
    return fit
