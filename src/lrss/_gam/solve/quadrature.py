"""Random effects of yes or no, of classes or of small counts, integrated out by adaptive
quadrature.

Laplace's method takes each level's effect u at its most likely value. Where a level has few rows,
that shrinks the levels' spread, and every other coefficient with it. The exact score of the other
coefficients is instead each row's score s averaged over the posterior of its level's u.

With m and v for that posterior's mean and variance, let a row's weight be -cov(s, u) / v.
Integration by parts shows that a level's mean scores add up to mu m, and its weights to 1 / v - mu.
So the usual steps on these scores and weights give u the mean m and the variance v, and their fixed
point maximizes the exact likelihood in the coefficients and in mu.

A level may have R effects, in a multinomial's predictors or as slopes. Then u is a vector and v a
matrix, and a row's weight is the regression of -s on what u adds to its predictor.
"""

from contextlib import suppress
from itertools import product
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.several import Derivatives
from ..model.posterior import MOST_DF, Sandwich
from ..rows.source import Batch
from ..terms.blocks import Block
from .fit import Fit, Link
from .joint_passes import weighed
from .passes import Pass, Passes, Sums
from .plan import Plan
from .problem import Singular, converge
from .revision import Revised
from .slopes import turn_slopes

# Gauss and Hermite's nodes: the fewest, the most, and how many more each unit of a level's variance
# needs, as the loss departs from a parabola over about one unit.
_FEWEST, _MOST, _A_VARIANCE = 5, 25, 40
_MOST_ALONG = _MOST, 15, 5, 3  # each of R effects. With more effects their grid is too large.
_CORNERS = 1e-7  # of the largest share, below which a node of such a grid is left out
_NUDGE = 0.4  # in rho: far enough that the fits' own errors hardly count in their difference
_FLATTEST = 2.0  # V's curvature in rho, below which the slopes hold for too short a way
# Levels of few small counts leave residuals that look too small by up to this factor.
_TOO_SMALL = 0.5
_FAINT = 1e-12  # the least weight of a row, which keeps its working response finite


class _Nodes(NamedTuple):
    family: Any
    link: Link
    blocks: list[Block]  # R of them
    steps: Floats  # [node, R, level]: from each level's present effects

    def loadings(self, batch: Batch) -> Floats:
        """[predictor, R, row]: of each effect. They are zero where the level is missing."""
        found = np.zeros((1 + self.blocks[-1].predictor, len(self.blocks), batch.rows))
        for j, block in enumerate(self.blocks):
            found[block.predictor, j] = block.multiplier(batch)
        return found

    def each(self, batch: Batch) -> Any:
        """For each node, the rows' deviances, scores and curvatures."""
        eta, codes, loadings = self.link(batch), self.blocks[0].codes(batch), self.loadings(batch)
        for step in self.steps:
            shifts = (loadings * step.take(codes, axis=1)).sum(axis=1)
            if self.family.joint:
                moved = eta.copy()
                moved[: len(shifts)] += shifts
                yield self.family.derivatives(batch, moved)[:3]
            else:
                yield self.family.working(batch, eta + shifts[0])[:3]

    def deviances(self, batch: Batch) -> Floats:
        """[node, level]"""
        found, count = np.zeros((len(self.steps), self.blocks[0].n_levels)), self.blocks[0].n_levels
        for part in batch.parts():
            codes = self.blocks[0].codes(part)
            found += [np.bincount(codes, own, count) for own, *_ in self.each(part)]
        return found


class _Averaged(NamedTuple):
    """Over the nodes, by each level's posterior. For several predictors it serves as the loss."""

    nodes: _Nodes
    chances: Floats  # [node, level]
    slopes: Floats  # [node, R, level]: those times v^-1 (u - m)
    moves: Floats  # [R, level]: to m
    variances: Floats  # [R, R, level]: v

    def _sums(self, batch: Batch) -> tuple[Any, ...]:
        """The mean scores and curvatures; the weights [..., predictor, row], as regressions; and
        how far the predictors move, and in which rows they have any effect."""
        codes, loadings = self.nodes.blocks[0].codes(batch), self.nodes.loadings(batch)
        along = np.einsum("ijn,kjn->kin", self.variances.take(codes, axis=2), loadings)
        along *= loadings != 0
        along /= np.maximum((along * loadings).sum(axis=1, keepdims=True), 1e-300)
        scores = curvatures = weights = np.zeros(1)
        for chance, slope, (_, own, bends) in zip(
            self.chances, self.slopes, self.nodes.each(batch), strict=True
        ):
            scores, curvatures = scores + chance[codes] * own, curvatures + chance[codes] * bends
            weights = weights - own[..., None, :] * (along * slope.take(codes, axis=1)).sum(axis=1)
        return (
            scores,
            curvatures,
            weights,
            (loadings * self.moves[:, codes]).sum(axis=1),
            loadings.any(axis=1),
        )

    def working(self, batch: Batch) -> Any:
        """The (y, weights, offset) of a sum of squares with these rows' scores and weights."""
        scores, curvatures, (weights,), (moves,), (counts,) = self._sums(batch)
        weights = np.maximum(np.where(counts, weights, curvatures), _FAINT)
        return self.nodes.link(batch) + moves + scores / weights, weights, batch.offset

    @property
    def crosses(self) -> Any:
        return self.nodes.family.crosses

    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        """A pair of predictors with no random effect has its mean curvature."""
        scores, weights, slopes, moves, counts = self._sums(batch)
        for place, (k, j) in enumerate([*((k, k) for k in range(len(etas))), *self.crosses]):
            if j < len(moves):
                other = slopes[j, k] if k < len(moves) else slopes[k, j]
                weights[place] = np.where(counts[j], (slopes[k, j] + other) / 2, weights[place])
        moves = np.pad(moves, ((0, len(etas) - len(moves)), (0, 0)))
        return Derivatives(0 * etas[0], scores + weighed(weights, self.crosses, moves), weights)


class Integrated(Revised):
    """It goes on from a fit by Laplace's method, whose terms and family it keeps."""

    _laplace: Fit
    _terms: list[int]  # which share their levels, in the order of their predictors
    _is_held = False  # its lambdas are

    def __init__(self, fit: Fit, terms: list[int], rho: Floats, is_held: bool = False) -> None:
        vars(self).update(vars(fit), _laplace=fit.by_laplace, _terms=terms, _is_held=is_held)
        self.family, self.lambdas = fit.family.with_own_scale(), Lambdas(rho)
        self._slots = [fit.columns.lambdas_of(k)[0] for k in terms]
        self._designs = 0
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
            self._designs += 1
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
        self._pass_at(self.coefficients)
        return bool(np.isfinite(self.sums.deviance))

    def tried(self, wanted: Pass) -> tuple[Floats, Sums]:
        return self.coefficients, self.sums_of(wanted, self.coefficients)

    def _sums_at(self, b: Floats, earlier: Any, is_wild: bool) -> Sums:
        """The nodes are standard normal points z, times each level's root of Laplace's v."""
        blocks, beta = [k + 1 for k in self._terms], self.columns.whole.expand(b)
        mu, effects = (
            np.exp(self.lambdas.rho[self._slots]),
            np.array([beta[self.design.spans[k]] for k in blocks]),
        )
        sizes, vectors = np.linalg.eigh(self.design.together(self.sums.gram, blocks) + np.diag(mu))
        sizes = sizes.clip(mu.min())
        roots = vectors / np.sqrt(sizes)[:, None]
        count = min(_FEWEST + int(_A_VARIANCE * np.mean(1 / sizes)), _MOST_ALONG[len(mu) - 1])
        points, shares = (
            np.array([*product(each, repeat=len(mu))])
            for each in np.polynomial.hermite_e.hermegauss(count)
        )
        shares = shares.prod(axis=1)
        is_kept = (shares > _CORNERS * shares.max()) | (len(mu) == 1)
        points, shares, source = points[is_kept], shares[is_kept], self.task.source
        steps = np.einsum("lij,nj->nil", roots, points)
        nodes = _Nodes(
            self.family.light(), self.link(b), [self.design.blocks[k] for k in blocks], steps
        )
        values = source.fold(nodes.deviances, iadd) + mu @ (effects + steps) ** 2
        values -= ((points**2).sum(axis=1) + 2 * np.log(shares / shares.sum()))[:, None]
        least = values.min(axis=0)
        chances = np.exp((least - values) / 2)
        chances /= (totals := chances.sum(axis=0))
        apart = points[:, None] - (means := chances.T @ points)  # [node, level, R]
        variances, turns = np.linalg.eigh(np.einsum("nl,nli,nlj->lij", chances, apart, apart))
        variances = variances.clip(1 / 16)
        back = (
            (vectors * np.sqrt(sizes)[:, None])
            @ (turns / variances[:, None])
            @ turns.swapaxes(1, 2)
        )
        slopes = np.einsum("lij,nlj->nil", back, apart) * chances[:, None]
        spread = roots @ (turns * np.sqrt(variances)[:, None])
        moments = np.einsum("lij,lj->il", roots, means), np.einsum("lik,ljk->ijl", spread, spread)
        mean = _Averaged(nodes, chances, slopes, *moments)
        if self.family.joint:
            sums = self.passes.sums(Pass(mean), beta)  # type: ignore[arg-type]
        else:
            passes = Passes(source.mapped(mean.working), self.passes.ties, self.task.shift)
            sums = passes.sums(Pass(), beta)
        # The deviance at which Laplace's formula for V gives the integral.
        exact = least - 2 * np.log(totals) + np.log(variances).sum(axis=1)
        return sums._replace(deviance=float(exact.sum() - mu @ (effects**2).sum(axis=1)))


def integrated(fit: Revised) -> Revised:
    """The fit with the effects of its one grouping integrated out, if that would move it by over
    tol.

    Laplace's method moves a level's mean by about half of its variance, times its share of a df.
    That is compared with the error of the mean of all the levels. The quadrature leaves out how the
    other coefficients' leverages move with the fit, so the levels must also have most of the df.
    """
    family, terms = fit.family, fit.layout.terms
    random = [k for k, bound in enumerate(terms) if bound.shrunk and bound.parent is None]
    random.sort(key=lambda k: terms[k].predictor)
    is_exact = family.discrete and not (family.scale or fit.task.dependence)
    is_exact &= (
        _TOO_SMALL < (family.shown or 1) <= 1 and not family.with_own_scale().estimates_scale
    )
    if not (is_exact and fit.converged and 0 < len(random) <= len(_MOST_ALONG)):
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
    if any(
        len(terms[k].uses) > 1 for k in random
    ):  # a slope's variance reaches a row by its column
        moves *= np.sqrt(weights.sum(axis=0) / fit.sums.gram.table[0, 0])
    if (moves < fit.task.tol * errors).all() or 2 * fit.solution.dfs[slots].sum() < fit.df:
        return fit
    with suppress(Singular):  # the averaged curvatures of several predictors may be indefinite
        found = Integrated(fit, random, fit.solution.rho)
        found.converged = converge(found, max(fit.task.tol / 2, 1e-6))
        return found if np.isfinite(found.sums.deviance) else fit
    return fit
