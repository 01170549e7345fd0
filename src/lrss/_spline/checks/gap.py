"""The duality gap, which bounds a fit's distance from the exact spline at the same lambda.

With r the residuals and rho = sum w_i r_i (the i-th representer), the gap is
|rho - mu f|^2 / mu in the penalty's norm, and sum w_i (f - exact)_i^2 <= gap / 4.
"""

from math import factorial
from operator import iadd
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._bases.cache import eigen_basis
from ..._data.forms import LinearForms
from ..._data.rows import Chunk, Rows
from ..._data.survey import Survey
from ..._piecewise import Partition, gauss_rule, interpolation_matrix
from ..._threads import fold_tasks, interruptible
from ..._types import EPSILON, Floats
from ...kernels._line import LineSpace
from ..curves.basis_curve import BasisCurve
from ..curves.curve import Curve
from ..curves.plane_curve import PlaneCurve
from ..reduce.cells import Cells
from ..reduce.qr import qr_of_rows
from .profile import energy_of_profile

MARGIN = 0.8  # how far within tol an estimated gap must be
_TILE = 384  # rows and columns of Sigma in hand at a time


class ErrorBounds(NamedTuple):
    """Bounds on a fit's weighted RMS distance, at the data, from the exact spline.

    `rms` is in y's units, and `relative` in RMS standard errors. For many curves, each is a vector.
    """

    rms: float | Floats
    relative: float | Floats


def certify(curve: Curve, data: Chunk, survey: Survey, n_threads: int | None) -> Floats:
    """(rms, relative), each with an entry a curve."""
    if curve.method == "exact":
        return _of_exact(curve, data, survey)
    if isinstance(curve, PlaneCurve):
        return _by_defect(curve, data, survey, n_threads)
    space = curve.placement.space
    on_line = bool(space.piece_order) and not isinstance(data.x, LinearForms)
    if on_line:
        u = curve.placement.unit(data.x)
        order = interruptible(lambda: np.argsort(u), len(u) > 2e6)
    residuals = curve.residuals(data, n_threads)
    forces = residuals if data.w is None else residuals * data.w[:, None]
    if on_line and curve.spline is not None:
        squared = _norms_on_line(curve, u[order], forces.take(order, axis=0), less_fit=True)
    else:
        assert isinstance(curve, BasisCurve)
        if on_line:
            energy = _norms_on_line(curve, u[order], forces[order], less_fit=False)
            allowance = 1e-12 * energy
        elif (
            isinstance(space, LineSpace)
            and not space.piece_order
            and not isinstance(data.x, LinearForms)
        ):
            energy, allowance = energy_of_profile(
                space.profile, curve.placement.unit(data.x), forces
            )
        else:
            energy, allowance = _energy_by_tiles(curve, data, forces, n_threads)
        # rho's projection on the basis is mu f, so the rest of it is what the gap measures.
        spanned = curve.estimates.mu**2 * (curve.coefficients[space.null_size :] ** 2).sum(axis=0)
        squared = abs(energy - spanned) + allowance
    return _bounds(curve, squared, survey)


def _of_exact(curve: Curve, data: Chunk, survey: Survey) -> Floats:
    """Zero, unless a dense solve lost directions: each may hold Sigma's rounding."""
    if not isinstance(curve, BasisCurve) or not curve.lost_directions:
        return np.zeros((2, curve.curves))
    w = np.ones(data.rows) if data.w is None else data.w
    forces = curve.residuals(data) * w[:, None]
    some = curve.placement.atoms(data.x[:256])
    noise = 4 * EPSILON * abs(curve.placement.space.gram(some, some)).max() * data.rows
    return _bounds(curve, noise * (forces**2).sum(axis=0), survey)


def _by_defect(curve: PlaneCurve, data: Chunk, survey: Survey, n_threads: int | None) -> Floats:
    """For a fit outside the kernel's span, whose own penalty is not known exactly.

    The exact spline solves f = rho / mu + T d. With e the defect in that equation and A the exact
    hat matrix, the distance is (I - A) e, whose square any penalized fit to e bounds.
    """
    placement, mu = curve.placement, float(curve.estimates.mu[0])
    u, w = placement.unit(data.x), np.ones(data.rows) if data.w is None else data.w
    residuals, null = curve.residuals(data, n_threads)[:, 0], placement.space.null(u)
    # What rounding leaves of T'Wr is a plane that the fit lacks, and is counted apart.
    stray = null @ np.linalg.solve(null.T @ (null * w[:, None]), (w * residuals) @ null)
    forces = w * (residuals - stray)
    tiles = [slice(start, start + _TILE) for start in range(0, data.rows, _TILE)]

    def task(index: int) -> Floats:
        """A row of tiles in Sigma's lower triangle, each of which serves its mirror image too."""
        own, pulls = tiles[index], np.zeros(data.rows)
        for other in tiles[: index + 1]:
            sigma = placement.space.kernel(u[own], u[other])
            pulls[own] += sigma @ forces[other]
            if other != own:
                pulls[other] += forces[own] @ sigma
        return pulls

    pulls = fold_tasks(task, len(tiles), n_threads, iadd)
    defect = data.y[:, 0] - curve.shift[0] - residuals - pulls / mu
    rows, basis = (
        Rows(data.x, defect, data.w, False, n_threads),
        eigen_basis(placement.space, 400, 200),
    )
    squares = qr_of_rows(rows, placement, basis, np.zeros(1)).damped(3, mu).rss
    rounding = 16 * EPSILON * np.linalg.norm(forces) * survey.weight**0.5 / mu
    return _bounds(
        curve, 4 * mu * (np.sqrt(squares) + np.sqrt(w @ stray**2) + rounding) ** 2, survey
    )


class Misfit(NamedTuple):
    """What one piecewise curve leaves in a summary's cells."""

    curve: Curve
    cells: Cells
    nodes: Floats  # Gauss's, in every cell
    residuals: Floats  # their coordinates in each cell's polynomials

    @classmethod
    def of(cls, curve: Curve, cells: Cells) -> "Misfit":
        assert curve.spline is not None
        size, pieces = cells.factors.shape[1], curve.spline.pieces
        u = cells.partition.spread(gauss_rule(size)[0])
        values = np.empty((len(u), 1))
        on_unit = pieces.partition._replace(origin=0.0, scale=1.0)
        _core.pieces.evaluate_columns(on_unit, pieces.coefficients, u, values)
        local = values.reshape(-1, size) @ interpolation_matrix(size).T
        fitted = np.einsum("cij,cj->ci", cells.factors[:, :, :-1], local)
        return cls(curve, cells, u, cells.factors[:, :, -1] - fitted)


def estimate_gap(misfit: Misfit, survey: Survey) -> float:
    """`relative`, from a summary's moments instead of the rows.

    Each cell's residuals are replaced by forces at the nodes that have the same moments.
    """
    curve, cells, u, residuals = misfit
    moments = np.einsum("cij,ci->cj", cells.factors[:, :, :-1], residuals)
    forces = (moments @ interpolation_matrix(moments.shape[1])).reshape(-1, 1)
    return float(_bounds(curve, _norms_on_line(curve, u, forces, less_fit=True), survey)[1, 0])


def _bounds(curve: Curve, squared: Floats, survey: Survey) -> Floats:
    estimates = curve.estimates
    total = squared / (4 * estimates.mu) + _arithmetic(survey)
    return np.sqrt([total / survey.weight, total / error_scale(curve, survey)])


def error_scale(curve: Curve, survey: Survey) -> Floats:
    """The weighted sum of the squared standard errors. Even for exact y, it exceeds rounding."""
    return np.maximum(curve.estimates.noise * curve.estimates.df, 1e4 * _arithmetic(survey))


def at_rounding(curve: Curve, survey: Survey) -> bool:
    return bool((curve.estimates.rss < 1e4 * survey.rounding()).all())


def _arithmetic(survey: Survey) -> Floats:
    """An allowance for the rounding in a fit's values, as a weighted sum of squares."""
    return survey.rounding() + survey.weight * (1e-12 * (survey.y_max - survey.y_min)) ** 2


def _norms_on_line(curve: Curve, u: Floats, forces: Floats, less_fit: bool) -> Floats:
    """|rho - mu f|^2, or |rho|^2, by integrating the m-th derivative: O(n) for sorted u."""
    space = curve.placement.space
    m = space.piece_order
    partition, local = Partition.even(1), np.zeros((1, 1, curve.curves))
    if less_fit:
        assert curve.spline is not None
        partition = curve.spline.pieces.partition
        local = curve.spline.pieces.derivative(m) * curve.estimates.mu
    start = np.zeros((m, curve.curves))  # T'r = 0 makes rho's m-th derivative start from rest
    for j in range(m if space.periodic else 0):
        at_zero = space.kernel(np.array([-1e-300]), u, m + j) / factorial(j)
        start[j] = at_zero @ forces
    jumps = (-1) ** m / factorial(m - 1)
    rule = gauss_rule(m + 1)
    return np.array(
        [
            _core.ordered.gap_norm(
                u,
                forces[:, k] * jumps,
                start[:, k].copy(),
                partition.breaks,
                local[:, :, k].copy(),
                *rule,
            )
            for k in range(curve.curves)
        ]
    )


def _energy_by_tiles(
    curve: Curve, data: Chunk, forces: Floats, n_threads: int | None
) -> tuple[Floats, Floats]:
    """|rho|^2 = r' Sigma r in O(n^2) time and O(n) memory, and an allowance for its rounding."""
    placement = curve.placement
    tiles = [slice(start, start + _TILE) for start in range(0, data.rows, _TILE)]
    atoms = [placement.atoms(data.x[tile]) for tile in tiles]
    # A task is a short run of tiles in one row of the lower triangle.
    tasks = [(i, j) for i in range(len(tiles)) for j in range(0, i + 1, 64)]

    def task(index: int) -> Floats:
        i, first = tasks[index]
        total = np.zeros((2, curve.curves))
        for j in range(first, min(first + 64, i + 1)):
            sigma = placement.space.gram(atoms[i], atoms[j])
            total[0] += (1 if i == j else 2) * (forces[tiles[i]] * (sigma @ forces[tiles[j]])).sum(
                0
            )
            if i == j:
                total[1] += 1e-14 * abs(sigma).max() * (forces[tiles[i]] ** 2).sum(axis=0)
        return total

    energy, allowance = fold_tasks(task, len(tasks), n_threads, iadd)
    return energy, allowance + 1e-12 * abs(energy)
