"""The penalized problem on the active columns, and Newton's method for all its lambdas.

With H = X'WX + diag(mu), Q the least penalized deviance and rho_j = log mu_j, REML minimizes

    V = spare log Q  (or Q / scale, if that is known)  +  log|H| - sum_j K_j rho_j.

The levels of one Random have a diagonal block of H, and are eliminated: they cost linear time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._lazy import lazy
from .._threads import interruptible
from .._types import Floats, Indices

_LONGEST_STEP = 5.0  # in rho, over which V is still roughly convex
_MOST_STEPS = 100
_NEGLIGIBLE_DF = 0.05  # below this V is linear in 1 / mu, so a term that is leaving leaves at once
_PIVOT = 1e-13  # the share of a diagonal entry of H that must survive its factorization
_UNSEEN_GAIN = 1e-7  # in V: rounding could hide a smaller one, so such a step is taken on trust
_LONG = 1500  # columns, from which a factorization takes long enough to need Ctrl-C


class Singular(ValueError):
    """H is singular to rounding at every lambda that is allowed."""


class Dispersion(NamedTuple):
    """How Q enters V."""

    scale: float | None  # None if it is profiled out
    spare: float = 0.0  # the rows less the unpenalized columns
    floor: float = 0.0  # of Q: what rounding alone leaves
    ridge: float = 0.0  # on the unpenalized columns, where their estimates may be infinite

    def of(self, squares: float) -> float:
        """The scale, at this Q."""
        return self.scale or squares / self.spare

    def cost(self, squares: Floats | float) -> Floats:
        return np.divide(squares, self.scale) if self.scale else self.spare * np.log(squares)


class Problem(NamedTuple):
    """The deviance at b is deviance - 2 score'(b - anchor) + |b - anchor|^2 in X'WX."""

    gram: Floats
    cross: Floats  # X'WX between the eliminated levels (rows) and the other columns
    diagonal: Floats  # of those levels
    score: Floats
    anchor: Floats
    deviance: float
    ranks: Indices
    dispersion: Dispersion
    tilt: Floats | None = None  # the gradient of log|H| in b, where the weights depend on b


class Solution:
    """The problem at one rho. If H is singular to rounding there, `value` is infinite."""

    def __init__(self, problem: Problem, rho: Floats) -> None:
        self.problem, self.rho = problem, rho
        gram, cross, diagonal, score, anchor, deviance, ranks, dispersion, tilt = problem
        self.size = size = len(gram)
        self.null_size = len(score) - int(ranks.sum())
        self.mu = np.concatenate(
            [np.full(self.null_size, dispersion.ridge), np.exp(rho).repeat(ranks)]
        )
        hessian, target = gram.copy(), score.copy()
        hessian.flat[:: size + 1] += self.mu[:size]
        gross = hessian.diagonal().copy()
        target[:size] += gram @ anchor[:size]
        self.level_variances = 1 / (diagonal + self.mu[size:])
        if len(diagonal):
            hessian -= _weighted_gram(cross, self.level_variances)
            target[:size] += anchor[size:] @ cross
            target[size:] += cross @ anchor[:size] + diagonal * anchor[size:]
        self.root, failed = interruptible(
            lambda: lapack.dpotrf(hessian.T, overwrite_a=True), size > _LONG
        )
        pivots = self.root.diagonal()
        self.value = np.inf
        if failed or (pivots**2 < _PIVOT * gross).any():
            return
        self.coefficients = b = self.solve(target)
        self.step = b - anchor
        # Q = deviance - 2 score'step + |step|^2 + b'Mb, and X'WX step = score - Mb.
        self.squares = (
            max(deviance - score @ self.step + anchor @ (self.mu * b), 0.0) + dispersion.floor
        )
        self.scale = dispersion.of(self.squares)
        self.log_det = 2 * np.log(pivots).sum() - np.log(self.level_variances).sum() - ranks @ rho
        self.log_det += 0.0 if tilt is None else tilt @ self.step
        self.value = float(dispersion.cost(self.squares) + self.log_det)

    def solve(self, right: Floats) -> Floats:
        """H^-1 times a vector, or times columns."""
        if len(right) == self.size:
            return lapack.dpotrs(self.root, right)[0]
        cross, variances = self.problem.cross, self.level_variances
        levels = (right[self.size :].T * variances).T
        top = lapack.dpotrs(self.root, right[: self.size] - cross.T @ levels)[0]
        return np.concatenate([top, levels - ((cross @ top).T * variances).T])

    @lazy
    def covariance(self) -> Floats:
        """H^-1 for all but the eliminated levels."""
        upper = interruptible(lambda: lapack.dpotri(self.root)[0], self.size > _LONG)
        whole = np.add(upper, upper.T, order="C")
        whole.flat[:: self.size + 1] /= 2
        return whole

    @lazy
    def _spill(self) -> Floats:
        """C U'U, where the levels' covariance is diag(level_variances) + U C U'."""
        return self.covariance @ _weighted_gram(self.problem.cross, self.level_variances**2)

    @lazy
    def edges(self) -> Indices:
        """Where each penalized piece starts."""
        return self.null_size + np.cumsum(self.problem.ranks) - self.problem.ranks

    @lazy
    def dfs(self) -> Floats:
        """Each penalized piece's degrees of freedom."""
        shares = 1 - self.mu * np.concatenate([self.covariance.diagonal(), self.level_variances])
        dfs = np.add.reduceat(shares, self.edges) if len(self.edges) else np.zeros(0)
        if len(self.level_variances):
            dfs[-1] -= self.mu[-1] * np.trace(self._spill)
        return np.maximum(dfs, 0)

    def posterior(self) -> tuple[Floats, Floats, Floats]:
        """(C, U, D): the levels are -U times the other coefficients, plus noise of variance D."""
        return (
            self.covariance,
            self.problem.cross * self.level_variances[:, None],
            self.level_variances,
        )

    @property
    def is_noiseless(self) -> bool:
        """Whether the residuals are only y's rounding."""
        return bool(self.squares < 1e4 * self.problem.dispersion.floor)

    @property
    def penalty(self) -> float:
        return float(self.mu @ self.coefficients**2)

    @lazy
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of V in rho."""
        problem, b, edges = self.problem, self.coefficients, self.edges
        forces = np.zeros(
            (len(b), len(edges))
        )  # column j is mu_j b_j, so db / drho_j = -H^-1 of it
        owner = np.arange(len(edges)).repeat(problem.ranks)
        forces[np.arange(self.null_size, len(b)), owner] = (self.mu * b)[self.null_size :]
        moves = self.solve(forces)
        first = b @ forces / self.scale
        second = -2 * forces.T @ moves / self.scale
        if problem.dispersion.scale is None:
            second -= np.outer(first, first) / problem.dispersion.spare
        if problem.tilt is not None:
            pull = (self.mu * self.solve(problem.tilt))[:, None] * moves
            mixed = np.add.reduceat(pull, edges)
            first, second = first - problem.tilt @ moves, second + mixed + mixed.T
        second -= self._squared_blocks()
        second.flat[:: len(edges) + 1] += first + (problem.ranks - self.dfs)
        return first - self.dfs, second

    def _squared_blocks(self) -> Floats:
        """mu_j mu_k |C_jk|^2"""
        mu, variances = np.exp(self.rho), self.level_variances
        inner = self.edges[: len(mu) - bool(len(variances))]
        norms = np.zeros((len(mu), len(mu)))
        if len(inner):
            columns = np.add.reduceat(self.covariance**2, inner, axis=1)
            norms[: len(inner), : len(inner)] = np.add.reduceat(columns, inner)
        if len(variances):
            spill = self._spill
            if len(inner):
                across = np.einsum("ij,ij->i", spill, self.covariance)
                norms[-1, :-1] = norms[:-1, -1] = np.add.reduceat(across, inner)
            third = np.vdot(self.covariance, _weighted_gram(self.problem.cross, variances**3))
            norms[-1, -1] = variances @ variances + 2 * third + np.vdot(spill, spill.T)
        return norms * np.outer(mu, mu)


def _weighted_gram(rows: Floats, weights: Floats) -> Floats:
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


class Bounds(NamedTuple):
    """Of each rho. They are equal where lambda is stated."""

    lower: Floats
    upper: Floats


def solved(problem: Problem, rho: Floats, bounds: Bounds) -> Solution:
    """At this rho, or at the nearest larger one that rounding allows."""
    rho, free = np.clip(rho, *bounds), bounds.lower < bounds.upper
    for _ in range(40):
        solution = Solution(problem, rho)
        if np.isfinite(solution.value):
            return solution
        rho = np.where(free, np.minimum(rho + 2, bounds.upper), rho)
    raise Singular(
        "The terms cannot be told apart at this smoothing: lam is too small for so few distinct "
        "rows, or sample_weight is too uneven. Raise lam, drop a term, or even out the weights."
    )


def minimize(at: Solution, bounds: Bounds, precision: float) -> Solution:
    """The minimum of V that lies downhill, to within `precision` in V."""
    problem, (lower, upper) = at.problem, bounds
    for _ in range(_MOST_STEPS if (lower < upper).any() else 0):
        gradient, hessian = at.derivatives
        free = np.flatnonzero(np.where(gradient > 0, at.rho > lower, at.rho < upper))
        if not len(free):
            break
        step = np.zeros(len(lower))
        step[free] = _newton_step(gradient[free], hessian[free][:, free])
        gain = -float(gradient @ step)
        if gain < precision:
            break
        leaving = (at.dfs < _NEGLIGIBLE_DF) & (step > 0.5) & (gradient < 0)
        steps = [np.where(leaving, upper - at.rho, step)] * int(leaving.any())
        for each in steps + [step / 2**k for k in range(12)]:
            trial = Solution(problem, np.clip(at.rho + each, lower, upper))
            if trial.value < at.value + (_UNSEEN_GAIN if gain < _UNSEEN_GAIN else 0):
                break
        else:
            break
        stalled, at = gain < _UNSEEN_GAIN and abs(step).max() < 1e-7, trial
        if stalled:
            break
    return at


def _newton_step(gradient: Floats, hessian: Floats) -> Floats:
    """Downhill along every eigenvector, and no further along any than the longest step."""
    values, vectors, _ = lapack.dsyev(hessian)
    slopes = gradient @ vectors
    return -vectors @ (slopes / np.maximum(abs(values), abs(slopes) / _LONGEST_STEP + 1e-14))
