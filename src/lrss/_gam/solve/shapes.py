"""Shape constraints: the nearest coefficients, in the posterior's metric, that obey them.

A cubic spline is convex exactly if its second derivative's B-spline coefficients are positive, and
increasing if its first derivative's are. Lambda is that of the fit without the constraint.
"""

from typing import NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Family
from ..terms.margins import Splines
from ..terms.smooth import SHAPES
from .passes import Pass
from .problem import exactly, penalty_at
from .selection import Fit, Selector

_MOST_STEPS = 100


class Shaped(NamedTuple):
    coefficients: Floats  # active
    rises: dict[int, float]  # in Q, that each term's shape alone would cost


def constrained(fit: Fit, family: Family) -> Shaped | None:
    """None if the terms' shapes hold already."""
    by_term, at, task = _constraints(fit), fit.solution, fit.selector.task
    if all((rows @ at.coefficients[: rows.shape[1]] >= 0).all() for rows in by_term.values()):
        return None
    rows = np.vstack(list(by_term.values()))
    b, rise = _projected(at, rows)
    rises = {k: _projected(at, own)[1] if len(by_term) > 1 else rise for k, own in by_term.items()}
    old, least = b, np.inf
    for _ in range(_MOST_STEPS if family.iterated else 0):
        sums = Pass(family.row()).over(task.source, fit.predictor(b))
        value = sums.deviance + penalty_at(at, b)
        if value > least:
            b = (b + old) / 2
            continue
        old = b
        if least - value < 1e-3 * task.tol**2 * at.scale:
            break
        selector = Selector(task, family, fit.design, fit.basis, sums, (fit.columns, b))
        least, b = value, _projected(selector.held(fit.choice).solution, rows)[0]
    return Shaped(old, rises)


def _constraints(fit: Fit) -> dict[int, Floats]:
    """For each term with a shape: A, such that A b >= 0 for the coefficients of the top."""
    found: dict[int, list[Floats]] = {}
    for piece in fit.basis.penalized:
        if shape := fit.selector.layout.terms[piece.term].options.shape:
            (margin,), (order, sign) = fit.design.blocks[piece.term + 1].margins, SHAPES[shape]
            assert isinstance(margin, Splines)
            local = np.zeros((fit.design.width, margin.size - order))
            local[piece.rows] = sign * margin.splines.derivative_coefficients(order).T
            found.setdefault(piece.term, []).append(fit.columns.top.project(local).T)
    return {k: np.vstack(parts) for k, parts in found.items()}


def _projected(at: Solution, rows: Floats) -> tuple[Floats, float]:
    """Minimizes |b - best|^2 in H with A b >= 0, through its dual, a non-negative least squares."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    at = exactly(at)
    b, root = at.coefficients, np.tril(at.factor.root).T  # type: ignore[attr-defined]
    rows = np.pad(rows, ((0, 0), (0, len(root) - rows.shape[1])))
    normals = solve_triangular(root, rows.T, trans="T")
    lengths = np.linalg.norm(normals, axis=0)
    target = -root @ b[: len(root)]
    size = float(np.linalg.norm(target)) or 1.0
    forces = nnls(normals / lengths, target / size, maxiter=50 * len(rows))[0] * size / lengths
    push = np.pad(forces @ rows, (0, len(b) - len(root)))
    step = at.factor.solve(push)
    return b + step, float(push @ step)


def enforced(fit: Fit, beta: Floats) -> Floats:
    """Local coefficients, without the rounding by which a flat stretch would rise and fall."""
    for piece in fit.basis.penalized:
        order, sign = SHAPES.get(fit.selector.layout.terms[piece.term].options.shape or "", (0, 0))
        if order == 1:
            beta[piece.rows] = sign * np.maximum.accumulate(sign * beta[piece.rows])
    return beta
