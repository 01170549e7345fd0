"""Each term's p-value: a restricted likelihood-ratio test of leaving it out.

The statistic is the rise in V without the term, at the other terms' lambdas. Under the null, each
unpenalized column adds a chi-square on one df, and each chosen lambda half the time adds another:
a variance's estimate is zero about that often.
"""

import numpy as np
from scipy.linalg import lapack

from .ranks import Fit


def p_value(fit: Fit, term: int, stated: bool, scale: float, residual_df: float | None) -> float:
    """`residual_df` is None if the scale is known. `stated` says that lambda was given."""
    from scipy.special import binom, chdtrc, fdtrc

    own = [(piece, span) for piece, span in fit.basis.active(fit.ranks) if piece.term == term]
    free = sum(piece.width for piece, _ in own if piece.sizes is None)
    lambdas = [j for j, piece in enumerate(fit.basis.penalized) if piece.term == term]
    rise, log_det = _without(fit, term, [span for _, span in own], free)
    if not scale:
        return float(rise <= fit.solution.problem.dispersion.floor * 1e4)
    if stated or not lambdas:
        # The rise is then a weighted sum of chi-squares, whose mean is the term's df.
        df = max(free + float(fit.solution.dfs[lambdas].sum()), 1e-6)
        return float(
            chdtrc(df, rise / scale)
            if residual_df is None
            else fdtrc(df, residual_df, rise / scale / df)
        )
    solution, dispersion = fit.solution, fit.solution.problem.dispersion
    statistic = max(
        float(
            dispersion.cost(solution.squares + rise) - dispersion.cost(solution.squares) + log_det
        ),
        0.0,
    )
    extra = np.arange(len(lambdas) + 1)
    tails = np.where(
        free + extra > 0, chdtrc(np.maximum(free + extra, 1), statistic), statistic < 1e-6
    )
    return float(min(binom(len(lambdas), extra) @ tails / 2.0 ** len(lambdas), 1.0))


def _without(fit: Fit, term: int, spans: list[slice], free: int) -> tuple[float, float]:
    """The changes in Q, and in log|H| - K rho, when the term's columns are dropped."""
    solution, size = fit.solution, fit.solution.size
    if term + 1 == fit.design.eliminated:
        problem, b = solution.problem, solution.coefficients[size:]
        root = lapack.dpotrf(problem.gram + np.diag(solution.mu[:size]))[0]
        pull = b @ problem.cross
        rise = b @ (b / solution.level_variances) - pull @ lapack.dpotrs(root, pull)[0]
        change = 2 * np.log(root.diagonal() / solution.root.diagonal()).sum()
        return float(rise), float(
            change + np.log(solution.level_variances * solution.mu[size:]).sum()
        )
    # Penalized columns first, so that the leading pivots are theirs alone.
    which = np.concatenate([np.arange(span.start, span.stop) for span in spans])[::-1]
    root, failed = lapack.dpotrf(solution.covariance[np.ix_(which, which)])
    if failed:  # some combination is known to rounding
        return np.inf, 0.0
    b = solution.coefficients[which]
    count = len(which) - free
    return float(b @ lapack.dpotrs(root, b)[0]), float(
        np.log(root.diagonal()[:count] ** 2 * solution.mu[which[:count]]).sum()
    )
