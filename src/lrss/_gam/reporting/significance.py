"""Each term's p-value: a restricted likelihood-ratio test of leaving it out.

The statistic is the rise in V without the term, once the other lambdas, and any correlation of the
noise, have moved to make up for it. Under the null, each unpenalized column adds a chi-square on
one df, and each chosen lambda adds another whenever its variance is not estimated as zero. That is
half the time for random levels, but less for a curve, whose first few functions decide it.
 A term with no chosen lambda gets Wald's test.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._core.engine.reml import Solution
from ..._lapack import checked
from ..._types import Floats, Indices
from ..model.inference import Test
from ..model.mixed import Truncation
from ..model.posterior import Covariance, Sandwich
from ..solve.problem import Bounds, Problem, minimize, solution_at, solved
from ..terms.base import Bound

_PRECISION = 0.01  # in V, of a fit without the term
# Columns of the top, beyond which the test of a curve or of its nugget holds the other lambdas.
_MOST_REFITTED = 800
_OVERWHELMING = 200.0  # a statistic whose p-value is so small that no refit need refine it


class Tested(NamedTuple):
    """The quadratic model of the deviance at the fit, with no rows."""

    terms: list[Bound]
    problem: Problem
    rho: Floats
    nearby: tuple[tuple[Problem, float], ...]  # at other values of the noise's parameter
    shape_costs: dict[int, float]  # in Q
    refitted: dict[tuple[int, ...], float]  # the rise in V, where the quadratic model fails

    @property
    def columns(self) -> Truncation:
        return self.problem.columns


def test_of(
    best: Solution,
    tested: Tested,
    terms: tuple[int, ...],
    df: float,
    scale: float,
    residual_df: float | None,
    overlap: Callable[[], float],
) -> Test:
    """`residual_df` is None if the scale is known. `overlap` gives the share of the
    term's effect that the others could take over."""
    from scipy.special import chdtrc, fdtrc

    columns, owners, dispersion = (
        tested.columns.columns_of(terms),
        tested.columns.owners,
        best.problem.dispersion,
    )
    unpenalized = owners[columns] == len(best.rho)
    lambdas = np.unique(owners[columns[~unpenalized]])
    shaped = sum(tested.shape_costs.get(k, 0.0) for k in terms)
    if not scale:
        return Test(np.nan, float(rise_without(best, columns) <= dispersion.floor * 1e4))
    refitted = tested.refitted.get(terms)
    if not len(lambdas) or tested.terms[terms[0]].options.fix_lambda:
        # The rise is then a weighted sum of chi-squares, whose mean is the term's df.
        statistic, df = max(rise_without(best, columns) - shaped, 0.0) / scale, max(df, 1e-6)
        if refitted is not None and not len(lambdas):
            statistic = refitted
        chance = (
            chdtrc(df, statistic) if residual_df is None else fdtrc(df, residual_df, statistic / df)
        )
        return Test(statistic, float(chance))
    full = best.value + dispersion.cost(best.squares + shaped) - dispersion.cost(best.squares)
    first = tested.terms[terms[0]]
    moves = len(best.problem.gram.top) <= _MOST_REFITTED or (first.shrunk and first.owner is None)
    on_mesh = any(piece.plate for piece in tested.columns.penalized if piece.term in terms)
    dropped = columns if on_mesh else columns[unpenalized]  # a plate's planes have no columns
    statistic = held_rise(best, columns) - (full - best.value)
    plain = _OVERWHELMING + 2 * len(lambdas)
    if refitted is not None:
        statistic = max(refitted - (full - best.value), 0.0)
    elif not (moves or tested.nearby or columns.max() >= tested.columns.top.size):
        statistic = max(statistic, 0.0)  # nothing else moves, and no level is eliminated
    elif on_mesh or not statistic > plain or not statistic * (1 - overlap()) > plain:
        statistic = max(_null_value(best, tested, lambdas, dropped, moves) - full, 0.0)
    return Test(statistic, _chance(tested, terms, statistic))


def _chance(tested: Tested, terms: tuple[int, ...], statistic: float) -> float:
    """As `chance_of`, for these terms."""
    own = [piece for piece, *_ in tested.columns.entries if piece.term in terms]
    free = sum(piece.width if piece.sizes is None else piece.free_size for piece in own)
    chance_of_df = max(tested.terms[k].chance_of_df for k in terms)
    lambdas = sum(len(tested.columns.lambdas_of(k)) for k in terms)
    lambdas += comb(len(tested.terms[terms[0]].mix), 2)  # correlations
    return float(chance_of(np.array([statistic]), free, lambdas, chance_of_df)[0])


def test_by_scores(
    best: Solution,
    tested: Tested,
    terms: tuple[int, ...],
    df: float,
    scale: float,
    sandwich: Sandwich,
    covariance: Covariance,
) -> Test:
    """As `test_of`, where the errors come from the scores. The other lambdas are held.

    With a chosen lambda, the rise in Q is Wald's statistic under the sandwich. Without one, or
    with more df than the units can give a covariance for, the family's own statistic is divided by
    the mean ratio of the two covariances, and its df are cut by how much those ratios vary (after
    Rao and Scott).
    """
    from scipy.special import chdtri, fdtrc

    columns, owners = tested.columns.columns_of(terms), tested.columns.owners
    (dense, plain, others), b = _apart(best, columns), best.coefficients
    places = best.problem.gram.coupling.positions[dense]
    shown, inflations = covariance.dense[np.ix_(places, places)], sandwich.inflations
    shares = 1 - plain.diagonal() * best.ridge[dense]  # of a df
    errors_df = sandwich.df(places, shares) if shares.sum() > 0 else sandwich.df(slice(None))
    shaped = sum(tested.shape_costs.get(k, 0.0) for k in terms)
    ratios = np.linalg.solve(plain, shown)
    inflations = np.append(inflations, sandwich.levels[-1])
    mean = (ratios.trace() + inflations[owners[others]].sum()) / len(columns)
    statistic, df = (rise_without(best, columns) - shaped) / scale / mean, max(df, 1e-6)
    if terms in tested.refitted:  # the scores of a separated level vanish, and show nothing
        statistic = tested.refitted[terms] / max(mean, 1)
    squares = np.sum(ratios * ratios.T) + np.square(inflations[owners[others]]).sum()
    cut = df * mean**2 * len(columns) / squares
    if (owners[columns] == len(best.rho)).all() or tested.terms[terms[0]].options.fix_lambda:
        # The ratios' own errors hardly average out, as the largest is the least well known.
        statistic = max(statistic, 0.0)
        return Test(statistic, float(fdtrc(cut, cut**0.5 * errors_df, statistic / df)))
    df, cut = max(df, 1), max(cut, 1)
    if len(others) or df > errors_df / 2:
        wald = max(inverse_form(best, columns, b) - shaped, 0.0) / scale / mean
        least = float(fdtrc(cut, cut * errors_df, wald / df))
    else:  # By Hotelling's law a multiple of it is an F. Take the chi-square that is as rare.
        wald = b[dense] @ np.linalg.lstsq(shown, b[dense], rcond=None)[0] - shaped / mean
        wald, left, least = max(wald, 0.0) / scale, errors_df - df + 1, 0.0
        wald = min(float(chdtri(df, fdtrc(df, left, wald * left / errors_df / df))), wald)
    statistic = max(wald + determinant_of(best, columns), 0.0)
    return Test(statistic, max(_chance(tested, terms, statistic), least))


def chance_of(statistics: Floats, free: int, lambdas: int, chance_of_df: float) -> Floats:
    """Of a larger rise in V, for a term with no effect and so many unpenalized columns."""
    from scipy.special import bdtr, chdtrc

    extra = np.arange(lambdas + 1)
    chances, df = np.diff(bdtr(extra, lambdas, chance_of_df), prepend=0), (free + extra)[:, None]
    tails = np.where(df > 0, chdtrc(np.maximum(df, 1), statistics), statistics < _PRECISION)
    return np.minimum(chances @ tails, 1.0)


def held_rise(best: Solution, columns: Indices) -> float:
    """In V without these columns, at the same lambdas. Eliminated levels are each taken alone."""
    cost, rise = best.problem.dispersion.cost, inverse_form(best, columns, best.coefficients)
    return float(cost(best.squares + rise) - cost(best.squares)) + determinant_of(best, columns)


def _apart(at: Solution, columns: Indices) -> tuple[Indices, Floats, Indices]:
    """Those that are dense, their covariance, and the others."""
    places = at.problem.gram.coupling.positions[columns]
    dense = (places >= 0) & (places < at.factor.size)
    places = places[dense]
    return columns[dense], at.factor.covariance[places[:, None], places], columns[~dense]


def inverse_form(at: Solution, columns: Indices, x: Floats) -> float:
    """x' C^-1 x over these columns, for their covariance C. Any that is not dense is taken
    alone."""
    dense, covariance, others = _apart(at, columns)
    found = x[others] ** 2 @ (at.factor.information[others] + at.ridge[others])
    if not len(dense):
        return float(found)
    root, failed = lapack.dpotrf(covariance)  # if that fails, some combination is known to rounding
    return np.inf if failed else float(found + x[dense] @ checked(lapack.dpotrs(root, x[dense])))


def determinant_of(best: Solution, columns: Indices) -> float:
    """The part of that rise which comes from the determinants."""
    dense, covariance, others = _apart(
        best, columns[best.problem.columns.owners[columns] < len(best.rho)]
    )
    alone = np.log1p(best.factor.information[others] / best.ridge[others]).sum()
    return float(np.linalg.slogdet(covariance * best.ridge[dense])[1] - alone)


def _null_value(
    best: Solution, tested: Tested, lambdas: Indices, free: Indices, moves: bool
) -> float:
    """V with these lambdas infinite, and with Q that of a fit that lacks the `free` columns too."""
    rho, least = best.rho, np.inf
    for problem, constant in ((best.problem, 0.0), *tested.nearby):
        lower, upper, targets = best.problem.bounds
        bounds = Bounds(lower.copy(), upper, targets)
        bounds.lower[lambdas] = upper[lambdas]
        held = problem._replace(bounds=bounds)
        null = (
            minimize(held, rho, _PRECISION, best.value - constant) if moves else solved(held, rho)
        )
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
    if columns.max() < at.problem.columns.top.size:
        return inverse_form(at, columns, at.coefficients)
    without = solution_at(at.problem.pinning(columns), at.rho)
    return max(without.squares - at.squares, 0.0) if np.isfinite(without.value) else np.inf
