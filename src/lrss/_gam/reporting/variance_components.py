"""The standard deviation of each set of random levels, with a 95% interval."""

import numpy as np

from ..._core.engine.reml import Solution
from ..._inference.bands import normal_multiplier
from ..._types import Floats
from ..solve.problem import solution_at
from .information import curvature_of
from .significance import Tested

_LEVEL = 0.95
_WELL_KNOWN = 0.35  # the standard error of a log deviation, up to which V is near a parabola in it
_HALVINGS = 10


def deviations_of(
    best: Solution, tested: Tested, scale: float, curvatures: dict[int, float]
) -> Floats:
    """[lambda, (estimate, lower, upper)]; NaN for lambdas that are not of random levels. An
    interval is stretched where V is known to have a lower curvature than the problem's."""
    found, pieces = np.full((len(best.rho), 3), np.nan), enumerate(tested.columns.penalized)
    shown = [bound.shrunk and not (bound.hidden or bound.slopes) for bound in tested.terms]
    which = [j for j, piece in pieces if shown[piece.term]]
    if not which:
        return found
    (lowest, highest, _), dispersion = best.problem.bounds, best.problem.dispersion
    hessian = curvature_of(best).hessian
    free = np.flatnonzero((lowest < highest)[: len(hessian)])
    values, vectors = np.linalg.eigh(hessian[free][:, free])
    # log sd = (log scale - rho) / 2, and a profiled scale follows Q.
    of_scale = 0.0 if dispersion.scale or best.is_scale_held else 1 / dispersion.residual_df
    z = normal_multiplier(_LEVEL)
    for j in which:
        slopes = (best.penalties[free] / best.scale * of_scale - (free == j)) / 2
        error = np.sqrt(2 * (slopes @ vectors) ** 2 @ (1 / values.clip(1e-9)) + of_scale / 2)
        deviation = np.sqrt(scale * np.exp(-best.rho[j]))
        if error < _WELL_KNOWN:
            ends = -z * error, z * error
        else:
            ends = _profiled(best, j, highest[j], z**2), _profiled(best, j, lowest[j], z**2)
        stretch = max(hessian[j, j] / curvatures[j], 1) ** 0.5 if j in curvatures else 1.0
        found[j] = deviation * np.exp(stretch * np.array([0, *ends])) if deviation else 0.0
    return found


def _profiled(best: Solution, j: int, end: float, rise: float) -> float:
    """The change in log sd at which V has risen so much, towards this end of rho."""

    def at(rho: float) -> Solution:
        return solution_at(best.problem, np.where(np.arange(len(best.rho)) == j, rho, best.rho))

    near, far = best.rho[j], end
    if at(far).value - best.value < rise:
        return np.inf if end < near else -np.inf
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if at(middle).value - best.value < rise else (near, middle)
    return float(np.log(at(near).scale / best.scale) + best.rho[j] - (near + far) / 2) / 2
