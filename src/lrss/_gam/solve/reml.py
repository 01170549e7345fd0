"""The penalized problem on the active columns, and Newton's method for all its lambdas.

With H = X'WX + diag(mu), Q the least penalized deviance and rho_j = log mu_j, REML minimizes

    V = spare log Q  (or Q / scale, if that is known)  +  log|H| - sum_j K_j rho_j.

Its Hessian is twice the average information, which needs only solves, less the expected
information, which needs H^-1. For eliminated levels the diagonal of that stands in for it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._lapack import checked
from ..._lazy import lazy
from ..._types import Floats, Indices
from ..families.base import Dispersion
from .factors import Approximate, Entangled, Exact, Factor, Gram

_LONGEST_STEP = 5.0  # in rho, over which V is still roughly convex
_LONGEST_ALONE = 2.0  # of a level's own lambda, whose overshoot the others' gains would hide
_MOST_STEPS = 100
_NEGLIGIBLE_DF = 0.05  # below this V is linear in 1 / mu, so a term that is leaving leaves at once
_UNSEEN_GAIN = 1e-7  # in V: rounding could hide a smaller one, so such a step is taken on trust
_SOLVED = 1e-4  # in V: the error that an iterative solve may leave
_FEW_DF = 5.0  # up to which a term's lambda is found to the full precision
_MOST_FORGONE = 0.25  # in V: each lambda is then within a third of its own standard error
_FLAT = 0.05  # in V: the gain of a shortened step, below which approximate traces show no more
_FEW = 0.1  # df, below which a term is leaving, and its step is Newton's own
_WIDEST = 5.0  # the logarithm of a ratio, beyond which a step is the longest anyway
_FAR = 10.0  # in V: a gain from which a step may be too short, as V is not yet convex
_STRAIGHT = 0.9  # of the fall that the gradient promises; a parabola's minimum has half
_PROBES = 4  # random vectors, which measure the error in approximate traces


class Singular(ValueError):
    """H is singular to rounding at every lambda that is allowed."""


class Problem(NamedTuple):
    """The deviance at b is deviance - 2 score'(b - anchor) + |b - anchor|^2 in X'WX."""

    gram: Gram
    score: Floats
    anchor: Floats
    deviance: float
    ranks: Indices
    owners: Indices  # each column's lambda; the unpenalized have the count of lambdas
    joint: int  # the lambdas before those of single levels, which are stepped apart
    dispersion: Dispersion
    exact: bool = True  # whether the groups are factored together
    tilt: Floats | None = None  # the gradient of log|H| in b, where the weights depend on b


class Derivatives(NamedTuple):
    """Of V in rho."""

    gradient: Floats
    hessian: Floats  # of the joint lambdas
    curvatures: Floats  # its diagonal, for all
    shifts: Floats  # the solution's `moves`, squared in H, over the scale
    secant: Floats  # stands in for the Hessian in a step


class Solution:
    """The problem at one rho. If H is singular to rounding there, `value` is infinite."""

    coefficients: Floats
    scale: float

    def __init__(self, problem: Problem, rho: Floats, near: "Solution | None" = None) -> None:
        self.problem, self.rho, self.value = problem, rho, np.inf
        gram, score, anchor, deviance, _, owners, _, dispersion, exact, tilt = problem
        self.mu = mu = np.append(np.exp(rho), dispersion.ridge)[owners]
        try:
            self.factor: Factor = Exact(*gram.merged, mu) if exact else Approximate(gram, mu)
        except np.linalg.LinAlgError:
            return
        start = near.coefficients - anchor if near and len(near.mu) == len(mu) else None
        scale = near.scale if near else dispersion.of(deviance + dispersion.floor)
        for _ in range(2):  # an iterative solve's error must be small for the scale that it finds
            error, right = _SOLVED * scale, (score - mu * anchor)[:, None]
            found, residual = self.factor.solve(
                right, None if start is None else start[:, None], error
            )
            self.step = start = found[:, 0]
            self.coefficients = b = anchor + self.step
            # Q = deviance - 2 score'step + |step|^2 + b'Mb, and X'WX step = score - Mb - residual.
            squares = deviance - score @ self.step + anchor @ (mu * b)
            squares -= 0.0 if residual is None else residual[:, 0] @ self.step
            # Near interpolation those terms cancel, but the penalty is still part of Q.
            least = self.penalty if dispersion.scale is None else 0.0
            self.squares = max(squares, least) + dispersion.floor
            self.scale = dispersion.of(self.squares)
            if exact or self.scale > scale / 10:
                break
            scale = max(self.scale, 1e-10 * scale)
        self.log_det = self.factor.log_det - self._by_lambda(None) @ rho
        self.log_det += 0.0 if tilt is None else tilt @ self.step
        self.value = float(dispersion.cost(self.squares) + self.log_det)

    def _by_lambda(self, values: Floats | None) -> Floats:
        return np.bincount(self.problem.owners, values, len(self.rho) + 1)[:-1].astype(np.float64)

    def solve(self, right: Floats) -> Floats:
        """H^-1 times a vector, or about that if the factor is not exact."""
        return self.factor.roughly(right[:, None])[:, 0]

    @lazy
    def exactly(self) -> "Solution":
        return Solution(self.problem._replace(exact=True), self.rho)

    @lazy
    def shares(self) -> Floats:
        """Of a degree of freedom, for each column."""
        return 1 - self.mu * self.factor.variances

    @lazy
    def dfs(self) -> Floats:
        """For each lambda."""
        return np.maximum(self._by_lambda(self.shares), 0)

    @lazy
    def penalties(self) -> Floats:
        return self._by_lambda(self.mu * self.coefficients**2)

    @property
    def penalty(self) -> float:
        return float(self.mu @ self.coefficients**2)

    @property
    def is_too_quiet(self) -> bool:
        """Whether the scale is held at its floor, above the noise's own."""
        return self.squares < self.problem.dispersion.quietest

    def _forces(self) -> Floats:
        """Each joint lambda's pull on the coefficients, as a column."""
        owners, joint = self.problem.owners, self.problem.joint
        forces, which = np.zeros((len(owners), joint)), np.flatnonzero(owners < joint)
        forces[which, owners[which]] = (self.mu * self.coefficients)[which]
        return forces

    @property
    def moves(self) -> Floats:
        """Column j is -db / drho_j, for a joint lambda."""
        return self.factor.roughly(self._forces()) if self.problem.joint else self._forces()

    @lazy
    def derivatives(self) -> Derivatives:
        problem, joint, pulls = self.problem, self.problem.joint, self.mu * self.coefficients
        first = self.penalties / self.scale
        shifts = self.factor.form(self._forces()) / self.scale if joint else np.zeros((0, 0))
        # The gradient is the difference of two positive parts, which change by these.
        of_first = np.diag(first[:joint]) - 2 * shifts
        of_dfs = self.information(np.diag(first[:joint]) - shifts) - np.diag(self.dfs[:joint])
        if problem.dispersion.scale is None and not self.is_too_quiet:
            of_first -= np.outer(first[:joint], first[:joint]) / problem.dispersion.spare
        hessian = of_first - of_dfs
        up, down = _towards_mean(first[:joint], self.dfs[:joint])
        secant = of_first * up * up[:, None] - of_dfs * down * down[:, None]
        curvatures = hessian.diagonal()
        if joint < len(first):
            own = pulls * (problem.owners >= joint)
            alone = self._by_lambda(own * self.factor.within_levels(own)) / self.scale
            rest = first - 2 * alone - self._by_lambda(self.shares**2) + self.dfs
            curvatures = np.concatenate([curvatures, rest[joint:]])
        gradient = first - self.dfs
        if problem.tilt is not None:
            gradient -= self._by_lambda(pulls * self.solve(problem.tilt))
        return Derivatives(gradient, hessian, curvatures, shifts, secant)

    def information(self, otherwise: Floats) -> Floats:
        """The joint lambdas' expected information: |I - M H^-1|^2 in each pair's block."""
        joint, covariance = self.problem.joint, self.factor.covariance
        found = otherwise.copy()
        known = np.arange(joint - self.problem.gram.has_plate)  # of whose shares only the sum is
        found[known, known] = self._by_lambda(self.shares**2)[known]
        owners = self.problem.owners[: len(covariance)]
        edges = np.flatnonzero(owners[1:] != owners[:-1]) + 1
        if count := len(edges):
            mu, dfs = np.exp(self.rho[:count]), self.dfs[:count]
            squares = np.add.reduceat(np.add.reduceat(covariance**2, edges, axis=1), edges)
            own = 2 * dfs - np.diff(edges, append=len(owners))
            found[:count, :count] = squares * mu * mu[:, None] + np.diag(own)
        return found

    def drift(self, df: float) -> float:
        """About how far exact traces would move the fit, in its standard errors."""
        if self.factor.exact:
            return 0.0
        signs = np.random.default_rng(0).integers(2, size=(len(self.mu), _PROBES)) * 2.0 - 1
        probes = signs * np.sqrt(self.mu)[:, None]
        rough = self.factor.roughly(probes)
        exact = self.factor.solve(probes, rough, _SOLVED * max(df, 1))[0]
        errors = self._by_lambda(np.einsum("ij,ij->i", probes, exact - rough) / _PROBES)
        found = self.derivatives
        step = _newton_step(errors[: self.problem.joint], found.hessian, 1.0)
        return float(np.sqrt(max(float(step @ found.shifts @ step), 0) / df))


def _towards_mean(one: Floats, other: Floats) -> tuple[Floats, Floats]:
    """The root of their logarithmic mean over each. The mean times log(one / other) is their
    difference, so with these a step solves for that logarithm, which is nearly linear in rho."""
    logs = np.log((one + _FEW) / (other + _FEW)).clip(-_WIDEST, _WIDEST) + 1e-12
    ratio = np.expm1(logs) / logs
    return np.sqrt(ratio / np.exp(logs)), np.sqrt(ratio)


class Bounds(NamedTuple):
    """Of each rho. They are equal where lambda is stated."""

    lower: Floats
    upper: Floats


def solution_at(problem: Problem, rho: Floats, near: Solution | None = None) -> Solution:
    """Exact, if the groups prove too entangled for less."""
    try:
        found = Solution(problem, rho, near)
        if problem.exact or np.isfinite(found.value):
            return found
    except Entangled:
        pass
    return Solution(problem._replace(exact=True), rho)


def solved(problem: Problem, rho: Floats, bounds: Bounds, near: Solution | None = None) -> Solution:
    """At this rho, or at the nearest larger one that rounding allows."""
    rho, free = np.clip(rho, *bounds), bounds.lower < bounds.upper
    for tries in range(40):
        solution = solution_at(problem, rho, near)
        if np.isfinite(solution.value):
            return solution
        rho = np.where(free, np.minimum(rho + max(2, tries - 10), bounds.upper), rho)
    raise Singular(
        "The terms cannot be told apart at this smoothing: lam is too small for so few distinct "
        "rows, sample_weight is too uneven, or a term repeats another. Raise lam, drop a term, or "
        "even out the weights."
    )


def minimize(at: Solution, bounds: Bounds, precision: float, enough: float = 0.0) -> Solution:
    """The minimum of V that lies downhill, to within `precision` in V, or a Q below `enough`."""
    lower, upper = bounds
    for _ in range(_MOST_STEPS if (lower < upper).any() else 0):
        if at.squares < enough:
            break
        gradient, step = at.derivatives.gradient, _step(at, bounds)
        gain = -float(gradient @ step)
        if not gain >= precision or _is_slight(at, abs(gradient * step), precision):
            break
        leaving = (at.dfs < _NEGLIGIBLE_DF) & (step > 0.5) & (gradient < 0)
        steps = [np.where(leaving, upper - at.rho, step)] * int(leaving.any())
        steps += [step / 2**k for k in range(12 if at.factor.exact else 4)]
        for each in steps:
            trial = solution_at(at.problem, np.clip(at.rho + each, lower, upper), at)
            if trial.problem.exact != at.problem.exact and np.isfinite(at.exactly.value):
                at = at.exactly
            if trial.value < at.value + (_UNSEEN_GAIN if gain < _UNSEEN_GAIN else 0):
                break
        else:
            break
        if each is steps[0] and gain > _FAR:
            trial = _extended(at, trial, bounds)
        stalled = gain < _UNSEEN_GAIN and abs(step).max() < 1e-7
        # Where V is flat to rounding, or to the precision asked for, steps fall short.
        stalled |= gain >= _UNSEEN_GAIN and at.value - trial.value < precision / 100
        # An approximate Hessian overshoots again and again where V is flat.
        stalled |= not (at.factor.exact or each is steps[0]) and at.value - trial.value < _FLAT
        at = trial
        if stalled:
            break
    return at


def _extended(at: Solution, trial: Solution, bounds: Bounds) -> Solution:
    """A step is doubled for as long as V falls as fast as it did at the start."""
    gradient = at.derivatives.gradient
    while trial.value - at.value < _STRAIGHT * gradient @ (step := trial.rho - at.rho):
        if abs(step).max() > _LONGEST_STEP * 1.5:
            break
        further = solution_at(trial.problem, np.clip(trial.rho + step, *bounds), trial)
        if further.problem.exact != trial.problem.exact or not further.value < trial.value:
            break
        trial = further
    return trial


def _is_slight(at: Solution, gains: Floats, precision: float) -> bool:
    """Whether a step would barely move any term. The more df it has, the less a gain means."""
    slack = np.clip(at.dfs / _FEW_DF, 1, max(_MOST_FORGONE / precision, 1))
    return bool(gains @ (1 / slack) < precision)


def _step(at: Solution, bounds: Bounds) -> Floats:
    gradient, _, curvatures, _, secant = at.derivatives
    free, joint = np.where(gradient > 0, at.rho > bounds.lower, at.rho < bounds.upper), len(secant)
    step = (
        -free.astype(float)
        * gradient
        / np.maximum(abs(curvatures), abs(gradient) / _LONGEST_ALONE + 1e-14)
    )
    which = np.flatnonzero(free[:joint])
    step[which] = _newton_step(gradient[which], secant[which][:, which], _LONGEST_STEP)
    return step


def _newton_step(gradient: Floats, hessian: Floats, longest: float) -> Floats:
    """Downhill along every eigenvector, and no further along any than the longest step."""
    if not len(gradient):
        return gradient
    values, vectors = checked(lapack.dsyev(hessian))
    slopes = gradient @ vectors
    return -vectors @ (slopes / np.maximum(abs(values), abs(slopes) / longest + 1e-14))
