"""Shape constraints: the nearest coefficients, in the posterior's metric, that obey them.

A cubic spline is convex exactly if its second derivative's B-spline coefficients are positive, and
increasing if its first derivative's are. Lambda is that of the fit without the constraint.
"""

import numpy as np

from .._types import Floats
from .design import sums_at
from .families import Family
from .iterate import Task
from .margins import Splines
from .ranks import Fit
from .reml import Solution

# The derivative whose sign is held, and that sign.
_HELD = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
_MOST_STEPS = 100


def constrained(task: Task, fit: Fit, family: Family) -> Floats | None:
    """The active coefficients under the terms' shapes, or None if they hold already."""
    rows = _constraints(task, fit)
    if rows is None or (rows @ fit.solution.coefficients[: rows.shape[1]] >= 0).all():
        return None
    b, mu = _projected(fit.solution, rows), fit.solution.mu
    old, least = b, np.inf
    for _ in range(_MOST_STEPS if family.iterated else 0):
        sums = sums_at(task.source, fit.predictor(b), family.row())
        value = sums.deviance + mu @ b**2
        if value > least:
            b = (b + old) / 2
            continue
        if least - value < 1e-3 * task.tol**2 * fit.solution.scale:
            return b
        selector = task.selector(family, fit.design, fit.basis, sums, (fit.ranks, b))
        old, least, b = b, value, _projected(selector.held(fit.choice).solution, rows)
    return old


def _constraints(task: Task, fit: Fit) -> Floats | None:
    """A, such that A b >= 0 for the coefficients other than the eliminated levels."""
    found, size = [], fit.solution.size
    for piece in fit.basis.penalized:
        shape = getattr(task.layout.terms[piece.term].term, "shape", None)
        if shape:
            (margin,), (order, sign) = fit.design.blocks[piece.term + 1].margins, _HELD[shape]
            assert isinstance(margin, Splines)
            local = np.zeros((margin.size - order, fit.design.width))
            local[:, piece.rows] = sign * margin.splines.derivative_coefficients(order)
            found.append(fit.basis.project(local, fit.ranks)[:, :size])
    return np.vstack(found) if found else None


def _projected(solution: Solution, rows: Floats) -> Floats:
    """Minimizes |b - best|^2 in H with A b >= 0, through its dual, a non-negative least squares."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    b = solution.coefficients
    normals = solve_triangular(solution.root, rows.T, trans="T")
    lengths = np.linalg.norm(normals, axis=0)
    target = -solution.root @ b[: solution.size]
    size = float(np.linalg.norm(target)) or 1.0
    forces = nnls(normals / lengths, target / size, maxiter=50 * len(rows))[0] * size / lengths
    return b + solution.solve(np.pad(forces @ rows, (0, len(b) - solution.size)))


def enforced(task: Task, fit: Fit, beta: Floats) -> Floats:
    """Local coefficients, without the rounding by which a flat stretch would rise and fall."""
    for piece in fit.basis.penalized:
        order, sign = _HELD.get(getattr(task.layout.terms[piece.term].term, "shape", ""), (0, 0))
        if order == 1:
            beta[piece.rows] = sign * np.maximum.accumulate(sign * beta[piece.rows])
    return beta
