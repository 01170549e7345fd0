"""The standard deviation of each set of random levels, with a 95% interval."""

import numpy as np

from ..._types import Floats
from ..solve.reml import Solution, solution_at
from .significance import Tested

_Z = 1.959963984540054
_WELL_KNOWN = 0.35  # the standard error of a log deviation, up to which V is near a parabola in it
_HALVINGS = 10


def deviations_of(best: Solution, tested: Tested, scale: float) -> Floats:
    """[lambda, (estimate, lower, upper)]; NaN for lambdas that are not of random levels."""
    found, pieces = np.full((len(best.rho), 3), np.nan), enumerate(tested.basis.penalized)
    which = [j for j, piece in pieces if tested.terms[piece.term].shrunk]
    if not which:
        return found
    joint, dispersion = best.problem.joint, best.problem.dispersion
    free = np.flatnonzero((tested.bounds.lower < tested.bounds.upper)[:joint])
    values, vectors = np.linalg.eigh(best.derivatives.hessian[free][:, free])
    # log sd = (log scale - rho) / 2, and a profiled scale follows Q.
    of_scale = 0.0 if dispersion.scale else 1 / dispersion.spare
    for j in which:
        slopes = (best.penalties[free] / best.scale * of_scale - (free == j)) / 2
        error = np.sqrt(2 * (slopes @ vectors) ** 2 @ (1 / values.clip(1e-9)) + of_scale / 2)
        deviation = np.sqrt(scale * np.exp(-best.rho[j]))
        if error < _WELL_KNOWN:
            ends = -_Z * error, _Z * error
        else:
            lowest, highest = tested.bounds
            ends = _profiled(best, j, highest[j]), _profiled(best, j, lowest[j])
        found[j] = deviation * np.exp([0, *ends]) if deviation else 0.0
    return found


def _profiled(best: Solution, j: int, end: float) -> float:
    """The change in log sd at which V has risen by Z^2, towards this end of rho."""

    def at(rho: float) -> Solution:
        return solution_at(best.problem, np.where(np.arange(len(best.rho)) == j, rho, best.rho))

    near, far = best.rho[j], end
    if at(far).value - best.value < _Z**2:
        return np.inf if end < near else -np.inf
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if at(middle).value - best.value < _Z**2 else (near, middle)
    return float(np.log(at(near).scale / best.scale) + best.rho[j] - (near + far) / 2) / 2
