"""The degrees of freedom that choosing the lambdas spends, for the AIC.

After Wood, Pya and Säfken, "Smoothing parameter and model selection for general smooth models":
the covariance gains the spread of the coefficients, and of its own root, as rho varies by its
sampling error. The df are the trace of that with X'WX, up to those of the unbiased fit.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats

_VAGUE = 0.1  # a prior's precision for rho, where V is flat
# The df that a term costs when it is shrunk to nothing. The model then ties with the one without
# it, to within the search's precision, and this gives the tie to the simpler.
_IDLE = 0.05


class Curvature(NamedTuple):
    """[lambda, lambda], for those before the lambdas of single levels. M_j is mu_j times penalty
    j."""

    hessian: Floats  # of V in rho
    shifts: Floats  # b'M_i H^-1 M_j b / scale
    moves: Floats  # [column, lambda]: H^-1 M_j b
    squared: Floats  # for every lambda: the sum of squares of its block of I - M H^-1


def curvature_of(at: Solution) -> Curvature:
    """Differentiating V's slope once more, at fixed weights, and with d the identity,

        d2V / drho_i drho_j = d_ij (b'M_j b / scale + df_j) - 2 shifts_ij - information_ij,

    where the information sums the squares of I - M H^-1 in each pair's block. An estimated scale
    subtracts the product of the two penalties, over scale^2 and the residual df. Where eliminated
    levels hide the entries of H^-1, the average information stands in for them.
    """
    columns, dispersion, count = at.problem.columns, at.problem.dispersion, len(at.rho)
    joint, dense = sum(piece.lambdas == 1 for piece in columns.penalized), at.factor.dense
    forces = at.shrinkage[:, None] * (columns.owners[:, None] == np.arange(joint))
    moves, penalties = at.factor.solve(forces), at.penalties[:joint] / at.scale
    shifts, squared = forces.T @ moves / at.scale, _by_lambda(at, _shares(at) ** 2)
    sides = (columns.owners[dense, None] == np.arange(joint)) * at.ridge[dense, None]
    squares, known = at.factor.covariance**2, sides.any(axis=0)
    np.fill_diagonal(squares, 0)
    information = np.where(known & known[:, None], sides.T @ squares @ sides, -shifts)
    squared[:joint] += information.diagonal() * known
    np.fill_diagonal(information, squared[:joint])
    if at.band >= 0:
        information[-1, -1] = penalties[-1] - shifts[-1, -1]
    hessian = np.diag(penalties + at.dfs[:joint]) - 2 * shifts - information
    if not (dispersion.scale or at.is_scale_held):
        hessian -= np.outer(penalties, penalties) / dispersion.residual_df
    return Curvature(hessian, shifts, moves, squared[:count])


def _shares(at: Solution) -> Floats:
    """Each coefficient's df. Of a plate's only the sum is known, so its guide to the sizes
    serves."""
    shares = at.factor.information / (at.factor.information + at.ridge + 1e-300)
    if at.band >= 0:
        guide = at.problem.columns.penalized[-1].sizes
        guide = guide / (guide + np.exp(at.rho[-1]))
        shares[-len(guide) - 3 :] = np.append(guide * at.dfs[-1] / guide.sum(), np.zeros(3))
    return shares


def _by_lambda(at: Solution, values: Floats) -> Any:
    return np.bincount(at.problem.columns.owners, values, len(at.rho) + 1)[:-1]


def spent_on_lambdas(at: Solution) -> float:
    free = (at.problem.bounds.lower < at.problem.bounds.upper) & (at.problem.bounds.targets == 0)
    if not free.any():
        return 0.0
    (hessian, shifts, moves, squared), shares = curvature_of(at), _shares(at)
    joint, of_root = len(hessian), _by_lambda(at, shares * (1 - shares) ** 2 / 4)
    which = np.flatnonzero(free[:joint])
    values, vectors = np.linalg.eigh(hessian[which][:, which] / 2)
    of_fit = (shifts - moves.T @ (at.ridge[:, None] * moves) / at.scale)[which][:, which]
    along = np.einsum("ij,ik,kj->j", vectors, of_fit, vectors)
    spent = along[values > 0] @ (1 / values[values > 0])
    spent += of_root[which] @ vectors**2 @ (1 / (values.clip(0) + _VAGUE))
    # A level's own lambda stands alone, and its coefficients move by about its root's share.
    alone = free & (np.arange(len(free)) >= joint)
    own = _by_lambda(at, at.shrinkage * at.coefficients * (2 * shares - 1)) / at.scale
    curvatures = own + at.dfs - squared
    spent += 2 * of_root[alone] @ (1 / (curvatures[alone].clip(0) / 2 + _VAGUE))
    spent = np.clip(spent, 0, max((at.dfs - squared)[free].sum(), 0))
    return float(spent + (_IDLE - at.dfs[free]).clip(0).sum())
