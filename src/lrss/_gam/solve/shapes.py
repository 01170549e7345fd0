"""Shape constraints: the nearest coefficients, in the posterior's metric, that obey them.

A cubic spline is convex exactly if its second derivative's B-spline coefficients are positive, and
increasing if its first derivative's are. Lambda is that of the fit without the constraint.
"""

from typing import NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats
from ..terms.margins import Splines
from ..terms.smooth import SHAPES
from .fit import Fit, Held
from .problem import converge


class Shaped(NamedTuple):
    coefficients: Floats  # active
    rises: dict[int, float]  # in Q, that each term's shape alone would cost


class _Constrained(Held):
    """Each of Newton's steps ends at coefficients with A b >= 0."""

    def __init__(self, fit: Fit, rows: Floats) -> None:
        super().__init__(fit)
        self._rows, self._obeys = rows, False
        self._baseline = np.inf  # the first step is from coefficients that break the shape

    def solve(self) -> float:
        super().solve()
        at, before = self.solution, self._obeys
        self.coefficients, _ = _projected(at, self._rows)
        step, self._obeys = self.coefficients - at.problem.anchor, True
        if not self.family.iterated:
            return 0.0
        squared = abs(step @ at.problem.times(step)) / self.scale_for(self.df) / self.df
        return squared**0.5 if before else np.inf

    def _promised(self) -> float:
        return 0.0


def constrained(fit: Fit) -> Shaped | None:
    """None if the terms' shapes hold already."""
    by_term, at = _constraints(fit), fit.solution
    if all((rows @ fit.coefficients >= 0).all() for rows in by_term.values()):
        return None
    rises = {k: _projected(at, own)[1] for k, own in by_term.items()}
    converge(held := _Constrained(fit, np.vstack(list(by_term.values()))), fit.task.tol / 3)
    return Shaped(held.coefficients, rises)


def _constraints(fit: Fit) -> dict[int, Floats]:
    """For each term with a shape: A, such that A b >= 0."""
    found: dict[int, list[Floats]] = {}
    for piece in fit.basis.penalized:
        if shape := fit.layout.terms[piece.term].options.shape:
            (margin,), (order, sign) = fit.design.blocks[piece.term + 1].margins, SHAPES[shape]
            assert isinstance(margin, Splines)
            local = np.zeros((fit.design.length, margin.size - order))
            local[piece.rows] = sign * margin.splines.derivative_coefficients(order).T
            found.setdefault(piece.term, []).append(fit.columns.whole.project(local).T)
    return {k: np.vstack(parts) for k, parts in found.items()}


def _projected(at: Solution, rows: Floats) -> tuple[Floats, float]:
    """Minimizes |b - best|^2 in H with A b >= 0, through its dual, a non-negative least squares. It
    also gives that minimum."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    b, dense, root = at.coefficients, at.factor.dense, at.factor.parts[-1].root
    normals = root @ rows[:, dense].T
    lengths, target = np.linalg.norm(normals, axis=0), -solve_triangular(root, b[dense], "T", True)
    size = float(np.linalg.norm(target)) or 1.0
    forces = nnls(normals / lengths, target / size, maxiter=50 * len(rows))[0] * size / lengths
    step = at.factor.solve(push := forces @ rows)
    return b + step, float(push @ step)


def enforced(fit: Fit, beta: Floats) -> Floats:
    """Local coefficients, without the rounding by which a flat stretch would rise and fall."""
    for piece in fit.basis.penalized:
        order, sign = SHAPES.get(fit.layout.terms[piece.term].options.shape or "", (0, 0))
        if order == 1:
            beta[piece.rows] = sign * np.maximum.accumulate(sign * beta[piece.rows])
    return beta
