"""The penalized problem on the active columns, as `_core.engine` solves it."""

from math import exp
from typing import Any, NamedTuple

import numpy as np

from ..._bases.band import Stencil
from ..._core.engine import newton
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Dispersion
from ..model.gram import Gram
from ..model.mixed import Truncation
from . import work

_PROBES = 4  # random vectors, which measure the error in approximate traces
_PROBED = 1e-4  # for each df: the squared error that their solves may leave
_PINNED = 1e12  # times the largest sum of squares: a penalty that holds a column at zero


class Singular(ValueError):
    """H is singular to rounding at every lambda that is allowed."""


class Problem(NamedTuple):
    """The deviance at b is deviance - 2 score'(b - anchor) + |b - anchor|^2 in X'WX."""

    gram: Gram
    score: Floats
    anchor: Floats
    deviance: float
    dispersion: Dispersion
    ridge: Floats  # a penalty on each column beside that of its lambda
    lower: Floats  # of each rho. Where lambda is stated, the two are equal.
    upper: Floats
    exact: bool = True  # whether the groups are factored together
    tilt: Floats | None = None  # the gradient of log|H| in b, where the weights depend on b

    @property
    def columns(self) -> Truncation:
        return self.gram.columns

    @property
    def owners(self) -> Any:
        return self.gram.columns.owners

    @property
    def counts(self) -> Floats:
        return self.gram.columns.counts

    @property
    def joint(self) -> int:
        """The lambdas before those of single levels, which are stepped apart."""
        return sum(piece.lambdas == 1 for piece in self.gram.columns.penalized)

    def pinning(self, columns: Any) -> "Problem":
        """With these columns held at zero."""
        ridge = self.ridge.copy()
        ridge[columns] = _PINNED * max(self.gram.top.max(), self.gram.matrix.own.max(initial=0))
        return self._replace(ridge=ridge)


def solution_at(problem: Problem, rho: Floats, near: Solution | None = None) -> Solution:
    """Exact, if the groups prove too entangled for less."""
    work.count("factorizations")
    found = Solution(problem).at(rho, near)
    if problem.exact or found.value < np.inf:
        return found
    return solution_at(problem._replace(exact=True), rho)


def solved(problem: Problem, rho: Floats, near: Solution | None = None) -> Solution:
    """At this rho, or at the nearest larger one that rounding allows."""
    rho = np.minimum(np.maximum(rho, problem.lower), problem.upper)
    for tries in range(40):
        if (solution := solution_at(problem, rho, near)).value < np.inf:
            return solution
        rho = np.minimum(rho + max(2, tries - 10), problem.upper)
    raise Singular(
        "The terms cannot be told apart at this smoothing: lam is too small for so few distinct "
        "rows, sample_weight is too uneven, or a term repeats another. Raise lam, drop a term, or "
        "even out the weights."
    )


def exactly(at: Solution) -> Solution:
    return at if at.problem.exact else solved(at.problem._replace(exact=True), at.rho)


def minimize(
    at: Solution, precision: float, enough: float = 0.0, bounds: tuple[Floats, Floats] | None = None
) -> Solution:
    """The minimum of V that lies downhill, to within `precision` in V, or a Q below `enough`.

    One descent has one objective: if approximate traces fail, it starts again with exact ones.
    """
    lower, upper = bounds or (at.problem.lower, at.problem.upper)
    found, tried = newton.minimize(at, lower, upper, precision, enough)
    work.count("factorizations", tried)
    return found or minimize(exactly(at), precision, enough, bounds)


def penalty_at(at: Solution, b: Floats) -> float:
    """Of other coefficients, at the same lambdas."""
    columns, total = at.problem.columns, float(at.ridge @ (b * b))
    if columns.penalized and (plate := columns.penalized[-1].plate):
        own, stencil = b[columns.spans[-1]], Stencil(*plate.mesh.penalty)
        total += exp(at.rho[-1]) * float(own @ stencil.times(own))
    return total


def drift(at: Solution, df: float) -> float:
    """About how far exact traces would move the fit, in its standard errors."""
    if at.problem.exact:
        return 0.0
    signs = np.random.default_rng(0).integers(2, size=(_PROBES, len(at.ridge))) * 2.0 - 1
    errors, joint = np.zeros(len(at.ridge)), at.problem.joint
    for probe in signs * np.sqrt(at.ridge):
        if (exact := at.factor.solve_closely(at.ridge, probe, _PROBED * max(df, 1))) is None:
            return np.inf
        errors += probe * (exact - at.factor.solve(probe)) / _PROBES
    values, vectors = np.linalg.eigh(at.hessian)
    slopes = np.bincount(at.problem.owners, errors)[:joint] @ vectors
    step = vectors @ (slopes / np.maximum(abs(values), abs(slopes) + 1e-14))
    return float(np.sqrt(max(float(step @ at.shifts @ step), 0) / df))
