"""Each term's p-value: a restricted likelihood-ratio test of leaving it out.

The statistic is the rise in V without the term, once the other lambdas, and any correlation of the
noise, have moved to make up for it. Under the null, each unpenalized column adds a chi-square on
one df, and each chosen lambda half the time adds another: a variance's estimate is zero about that
often. A term with no chosen lambda gets Wald's test.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._lapack import checked
from ..._types import Floats, Indices
from ..model.inference import Test
from ..solve.eigenbasis import Eigenbasis, free_size
from ..solve.reml import Bounds, Problem, Solution, minimize, solution_at, solved
from ..terms.base import Bound

_PRECISION = 0.01  # in V, of a fit without the term
_CERTAIN = 1000.0  # a statistic whose p-value rounds to zero
_MOST_REFITTED = 800  # columns of the top, beyond which a curve's test holds the other lambdas
_PINNED = 1e12  # times a column's sum of squares: a penalty that holds it at zero


class Tested(NamedTuple):
    """The quadratic model of the deviance at the fit, with no rows."""

    terms: list[Bound]
    basis: Eigenbasis
    problem: Problem
    rho: Floats
    bounds: Bounds
    nearby: tuple[tuple[Problem, float], ...]  # at other values of the noise's parameter
    shape_costs: dict[int, float]  # in Q

    def columns(self, terms: tuple[int, ...]) -> Indices:
        """Their places in an active vector."""
        active = self.basis.active(self.problem.ranks)
        spans = [np.arange(s.start, s.stop) for piece, _, s in active if piece.term in terms]
        return np.concatenate([np.zeros(0, np.intp), *spans])


def test_of(
    best: Solution,
    tested: Tested,
    terms: tuple[int, ...],
    df: float,
    scale: float,
    spare: float | None,
) -> Test:
    """`spare` is the residual df, or None if the scale is known."""
    from scipy.special import chdtrc, fdtrc
    from scipy.stats import binom

    columns, owners, dispersion = (
        tested.columns(terms),
        best.problem.owners,
        best.problem.dispersion,
    )
    unpenalized = owners[columns] == len(best.rho)
    lambdas = np.unique(owners[columns[~unpenalized]])
    shaped = sum(tested.shape_costs.get(k, 0.0) for k in terms)
    if not scale:
        return Test(np.nan, float(rise_without(best, columns) <= dispersion.floor * 1e4))
    if not len(lambdas) or any(tested.terms[k].options.fix_lambda for k in terms):
        # The rise is then a weighted sum of chi-squares, whose mean is the term's df.
        statistic, df = max(rise_without(best, columns) - shaped, 0.0) / scale, max(df, 1e-6)
        chance = chdtrc(df, statistic) if spare is None else fdtrc(df, spare, statistic / df)
        return Test(statistic, float(chance))
    full = best.value + dispersion.cost(best.squares + shaped) - dispersion.cost(best.squares)
    moves = len(best.problem.gram.top) <= _MOST_REFITTED or tested.terms[terms[-1]].shrunk
    statistic = max(_null_value(best, tested, lambdas, columns[unpenalized], moves) - full, 0.0)
    own = [piece for piece in tested.basis.fixed + tested.basis.penalized if piece.term in terms]
    free = sum(piece.width if piece.sizes is None else free_size(piece) for piece in own)
    extra = np.arange(len(lambdas) + 1)
    tails = np.where(
        free + extra > 0, chdtrc(np.maximum(free + extra, 1), statistic), statistic < _PRECISION
    )
    return Test(statistic, float(min(binom.pmf(extra, len(lambdas), 0.5) @ tails, 1.0)))


def _null_value(
    best: Solution, tested: Tested, lambdas: Indices, free: Indices, moves: bool
) -> float:
    """V with these lambdas infinite, and with Q that of a fit that lacks the `free` columns too."""
    (lower, upper), rho, least = tested.bounds, best.rho, np.inf
    lower = lower.copy()
    lower[lambdas] = upper[lambdas]
    for problem, constant in ((best.problem, 0.0), *tested.nearby):
        null = solved(problem._replace(exact=best.problem.exact), rho, Bounds(lower, upper))
        if moves:
            null = minimize(
                null, Bounds(lower, upper), max(_PRECISION, (null.value - best.value) / _CERTAIN)
            )
        if null.problem.exact and not best.problem.exact:
            constant += best.value - best.exactly.value
        cost, rho = problem.dispersion.cost, null.rho
        value = (
            null.value
            + constant
            + cost(null.squares + rise_without(null, free))
            - cost(null.squares)
        )
        if value > least:
            break
        least = float(value)
    return least


def rise_without(at: Solution, columns: Indices) -> float:
    """In Q, when these columns are dropped."""
    if not len(columns):
        return 0.0
    covariance, b = at.factor.covariance, at.coefficients[columns]
    if columns.max() < len(covariance):
        root, failed = lapack.dpotrf(covariance[np.ix_(columns, columns)])
        # If that fails, some combination is known to rounding.
        return np.inf if failed else float(b @ checked(lapack.dpotrs(root, b)))
    without = pinned(at, columns)
    return max(without.squares - at.squares, 0.0) if np.isfinite(without.value) else np.inf


def pinned(at: Solution, columns: Indices) -> Solution:
    """With these columns held at zero."""
    problem, count = at.problem, len(at.rho)
    owners = problem.owners + (problem.owners == count)
    owners[columns] = count
    largest = max(problem.gram.top.max(), *(group.own.max() for group in problem.gram.groups), 0)
    return solution_at(
        problem._replace(owners=owners), np.append(at.rho, np.log(_PINNED * largest))
    )
