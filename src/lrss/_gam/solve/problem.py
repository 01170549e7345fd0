"""A quadratic model of the penalized deviance, and the one loop that finds its lambdas."""

from math import exp
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats, Indices
from ..families.base import Dispersion
from ..model.gram import Gram
from ..model.mixed import Truncation
from . import work
from .coupling import Couplings

ROUGHLY = 1.0  # standard errors. The residuals are then good enough to revise the terms by.
_CLOSE = 1e-4  # in V: how near conjugate gradients come, where no fit says otherwise
_NEAR = 1e-3  # the same in a search of the lambdas, none of which wants V to better than 0.01
_DEEPEST = 80  # in rho: further below its upper end, a lambda is lost in any sum
_MOST_ITERATIONS = 150
_MOST_IDLE = 5  # steps that find no lower V. Near interpolation, a profile promises false gains.
# Times the largest sum of squares: a penalty that holds a column at zero. Q is then a difference of
# terms so much larger, so a stronger one would lose more in rounding than it gained.
_PINNED = 1e6


class Singular(ValueError):
    """H is singular to rounding at every lambda that is allowed."""


class Bounds(NamedTuple):
    """For each rho. Where lambda is stated, the two ends are equal."""

    lower: Floats
    upper: Floats
    targets: Floats  # a df that it is to give, or zero to have REML choose


class Problem(NamedTuple):
    """The deviance at b is deviance - 2 score'(b - anchor) + |b - anchor|^2 in X'WX."""

    columns: Truncation
    couplings: Couplings | None  # None to keep the coupling that it has
    gram: Gram
    score: Floats
    anchor: Floats
    deviance: float
    dispersion: Dispersion
    ridge: Floats  # a penalty on each column beside that of its lambda
    bounds: Bounds
    times: Any = None  # multiplies by all of X'WX. Without it, the factor is taken to be exact.
    log_det_gradient: Floats | None = None  # of log|H| in b, where the weights depend on b
    inflations: Floats | None = None  # each lambda's factor on the scale, as `sandwich` gives it

    def pinning(self, columns: Indices) -> "Problem":
        """With these columns held at zero."""
        ridge = self.ridge.copy()
        ridge[columns] = _PINNED * max(self.gram.top.max(), self.gram.matrix.own.max(initial=0))
        return self._replace(ridge=ridge)

    def suiting(self, rho: Floats) -> "Problem":
        """With the columns coupled that these lambdas leave heavy."""
        if self.couplings is None:
            return self
        coupling = self.couplings.suiting(self.gram.sizes, rho, self.gram.coupling)
        if coupling is self.gram.coupling:
            return self
        return self._replace(gram=Gram(coupling, self.gram.matrix, self.gram.sizes))


def solution_at(
    problem: Problem, rho: Floats, near: Any = None, error: float = _CLOSE, base: float = np.inf
) -> Solution:
    work.count("factorizations")
    return Solution(problem, rho, near, error, base)


def solved(
    problem: Problem, rho: Floats, near: Any = None, error: float = _CLOSE, base: float = np.inf
) -> Solution:
    """At this rho, or with its smallest entries raised as far as rounding needs. An entry is small
    beside the upper end of its range, which follows its columns' size."""
    lower, upper, _ = problem.bounds
    rho, tried = np.minimum(np.maximum(rho, lower), upper), None
    for depth in np.inf, *range(_DEEPEST, -1, -2):
        if tried is not None and (rho >= upper - depth).all():
            continue
        rho = tried = np.maximum(rho, upper - depth)
        problem = problem.suiting(rho)
        if (solution := solution_at(problem, rho, near, error, base)).value < np.inf:
            return solution
    raise Singular(
        "The terms cannot be told apart at this smoothing: lam is too small for so few distinct "
        "rows, sample_weight is too uneven, or a term repeats another. Raise lam, drop a term, or "
        "even out the weights."
    )


class Search:
    """The steps of `converge` on one problem, which need no rows. Each gives about how far it is
    from its end, in standard errors. A `Fit` has the same steps, and makes a problem anew at
    each."""

    solution: Solution

    def __init__(self, problem: Problem, rho: Floats, base: float) -> None:
        self.problem, self.lambdas, self._base = problem, Lambdas(rho), base
        self.least: Solution | None = None  # of those so far
        self._idle = 0  # steps since that was found

    def solve(self) -> float:
        self.solution = solved(self.problem, self.lambdas.rho, self.least, _NEAR, self._base)
        self.problem = self.solution.problem
        self._idle += 1
        if self.least is None or self.solution.value < self.least.value:
            self.least, self._idle = self.solution, 0
        return 0.0

    def update_family(self) -> float:
        return 0.0

    def propose_lambdas(self) -> float:
        """A change of d in V is about sqrt(d) of the lambdas' own errors."""
        self.lambdas.propose(self.solution, self.problem.dispersion, self.solution.scale)
        return (self.lambdas.gain / max((self.solution.value - self._base) / 2, 1)) ** 0.5

    def revise(self, is_last: bool) -> bool:
        return False

    def evaluate(self, distance: float) -> bool:
        return self._idle < _MOST_IDLE


def converge(search: Search, tol: float) -> bool:
    """One loop moves the coefficients, the family's parameters, the lambdas and the terms' bases.

    The steps shrink geometrically, so after one of half of `tol` about as much again is left.
    """
    for _ in range(_MOST_ITERATIONS):
        distance = max(search.solve(), search.update_family(), search.propose_lambdas())
        if distance < max(ROUGHLY, tol / 2) and search.revise(distance < tol / 2):
            continue
        if distance < tol / 2:
            return True
        if not search.evaluate(distance):
            break
    return False


def minimize(problem: Problem, rho: Floats, precision: float, base: float = np.inf) -> Solution:
    """The minimum of V that lies downhill from rho, to within about this in V. If only its rise
    over a `base` matters, the precision grows in proportion to that, from a rise of two."""
    converge(search := Search(problem, rho, base), 2 * precision**0.5)
    assert search.least
    return search.least


def penalty_at(at: Solution, b: Floats) -> float:
    """Of other coefficients, at the same lambdas."""
    return float(b @ at.factor.penalty_times(0.0 if at.band < 0 else exp(at.rho[-1]), b))
