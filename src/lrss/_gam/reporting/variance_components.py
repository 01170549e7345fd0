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
_CLOSE, _MOST_TRIES = 0.005, 12  # in the root of V's rise, which is in standard errors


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
            ends = _profiled(best, j, 1, z), _profiled(best, j, -1, z)
        stretch = max(hessian[j, j] / curvatures[j], 1) ** 0.5 if j in curvatures else 1.0
        found[j] = deviation * np.exp(stretch * np.array([0, *ends])) if deviation else 0.0
    return found


def _profiled(best: Solution, j: int, sign: int, z: float) -> float:
    """The change in log sd at which V has risen by z^2, as rho moves with this sign. The root of
    the rise is nearly linear in rho, so secants find it; one that leaves the bracket gives way to a
    bisection."""
    first, last_move, last_root = best.rho[j], 0.0, 0.0
    end, near, far = best.problem.bounds[int(sign > 0)][j], 0.0, np.inf
    move, squares = min(z, room := abs(end - first)), best.squares
    for _ in range(_MOST_TRIES):
        rho = np.where(np.arange(len(best.rho)) == j, first + sign * move, best.rho)
        at = solution_at(best.problem, rho)
        root = max(at.value - best.value, 0.0) ** 0.5
        squares = at.squares or squares  # a singular H has none
        if root < z and move == room:
            return -sign * np.inf
        if abs(root - z) < _CLOSE:
            break
        near, far = (move, far) if root < z else (near, move)
        secant = move + (z - root) * (move - last_move) / (root - last_root or 1e-300)
        last_move, last_root = move, root
        move = min(secant if near < secant < far else (near + far) / 2, room)
    is_profiled = not (best.problem.dispersion.scale or best.is_scale_held)
    return float(is_profiled * np.log(squares / best.squares) + first - rho[j]) / 2
