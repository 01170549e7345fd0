"""The degrees of freedom that choosing the lambdas spends, for the AIC.

After Wood, Pya and Säfken, "Smoothing parameter and model selection for general smooth models":
the covariance gains the spread of the coefficients, and of its own root, as rho varies by its
sampling error. The df are the trace of that with X'WX, up to those of the unbiased fit.
"""

import numpy as np

from ..._core.engine.reml import Solution

_VAGUE = 0.1  # a prior's precision for rho, where V is flat
# The df that a term costs when it is shrunk to nothing. The model then ties with the one without
# it, to within the search's precision, and this gives the tie to the simpler.
_IDLE = 0.05


def spent_on_lambdas(at: Solution) -> float:
    free, joint = at.problem.lower < at.problem.upper, at.problem.joint
    if not free.any():
        return 0.0
    hessian, curvatures, shifts = at.hessian, at.curvatures, at.shifts
    moves = at.factor.solve(at.pulls[:, None] * (at.problem.owners[:, None] == np.arange(joint)))
    shares, owners = at.shares.clip(0, 1), at.problem.owners
    if plate := at.problem.columns.penalized[-1].plate:  # of whose shares only the sum is known
        guide = at.problem.columns.penalized[-1].sizes
        guide = guide / (guide + np.exp(at.rho[-1]))
        shares[-plate.mesh.size :] = np.append(guide * at.dfs[-1] / guide.sum(), np.zeros(3))
    squared, of_root = (
        np.bincount(owners, part, len(free) + 1)[:-1]
        for part in (shares**2, shares * (1 - shares) ** 2 / 4)
    )
    known = joint - bool(plate)
    squared[:known] = at.information.diagonal()[:known]
    which = np.flatnonzero(free[:joint])
    values, vectors = np.linalg.eigh(hessian[which][:, which] / 2)
    of_fit = (shifts - moves.T @ (at.ridge[:, None] * moves) / at.scale)[which][:, which]
    along = np.einsum("ij,ik,kj->j", vectors, of_fit, vectors)
    spent = along[values > 0] @ (1 / values[values > 0])
    spent += of_root[which] @ vectors**2 @ (1 / (values.clip(0) + _VAGUE))
    # A level's own lambda stands alone, and its coefficients move by about its root's share.
    alone = free & (np.arange(len(free)) >= joint)
    spent += 2 * of_root[alone] @ (1 / (curvatures[alone].clip(0) / 2 + _VAGUE))
    spent = np.clip(spent, 0, max((at.dfs - squared)[free].sum(), 0))
    return float(spent + (_IDLE - at.dfs[free]).clip(0).sum())
