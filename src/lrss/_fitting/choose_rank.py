"""Choosing the rank of an eigensystem: double it until the fit stops moving."""

import numpy as np

from .._bases.basis import Basis
from .._bases.decompose import check_null_space
from .._checks.gap import MARGIN, error_scale, estimate_gap
from .._checks.leftover import estimate_distance
from .._checks.structure import (
    cells_hide_structure,
    hides_structure,
    latest_rows_disagree,
    rows_hide_structure,
    sample_rows,
)
from .._curves.basis_curve import BasisCurve
from .._data.axis import Axis
from .._data.rows import Rows
from .._data.survey import Survey
from .._errors import TooLittleData
from .._reduce.cells import Cells
from .._reduce.factor import Factor
from .._reduce.summary import as_factor, summarize
from .._solve import dense
from .._solve.lowrank import solve_factor
from .._solve.smoothing import Rule, Smoothing
from .._types import Floats
from ..kernels._space import Frame
from .fixed import fit_exact
from .intake import basis_for
from .part import Part, basis_curve
from .settings import Settings

_LOWEST, _HIGHEST = 32, 1024
_MOST_ROWS = 2**17  # that a check sorts or looks through
_REMAINDER = 0.7  # of the move from rank K / 2 to K: at most what lies beyond K


def fit_by_rank(rows: Rows, axis: Axis, frame: Frame, settings: Settings) -> Part:
    """With method="auto", the dense exact spline takes over once it is the cheaper."""
    survey, rank, p = rows.survey, _lowest(settings), frame.space.null_size
    if frame.space.dimension > 1:  # eigenvalues fall slowly, so low ranks often agree by chance
        rank = max(rank, 128)
    distinct = dense.LARGEST + 1
    if settings.method == "auto":
        distinct = dense.count_distinct(rows, frame, dense.LARGEST)
    while True:
        if distinct <= min(4 * rank, dense.LARGEST):
            return fit_exact(rows, frame, settings)
        basis = basis_for(settings, axis, frame, rank)
        last = rank >= _HIGHEST or basis.rank < rank
        summary = summarize(rows, frame, basis)
        factor = as_factor(summary, basis, settings.n_threads)
        check_null_space(factor.triangle, p)
        try:
            curve = _solved(frame, survey, basis, factor, settings)
        except TooLittleData:  # perhaps the data lie within a few cells of this grid
            if (last and distinct > dense.LARGEST) or dense.count_distinct(rows, frame, p) <= p:
                raise
        else:
            part = Part(frame, survey, basis, summary, curve)
            if (
                _settled(curve, factor, survey, settings)
                and _resolves(curve, part, rows, settings)
                and (isinstance(summary, Cells) or _lambda_holds(curve, factor, rows, settings))
            ):
                return part
            if last and distinct > dense.LARGEST:
                return part._replace(advice=_advice(basis, settings))
            while rank < min(curve.estimates.df[0], _HIGHEST / 2):
                rank *= 2
        rank = dense.LARGEST if last else 2 * rank


def solve_by_rank(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """The same choice for a stream, among the leading columns of its one basis."""
    frame, survey, basis, summary, _, _ = part
    assert basis is not None and summary is not None
    factor = as_factor(summary, basis, settings.n_threads)
    curve, rank = _solved(frame, survey, basis, factor, settings), _lowest(settings)
    adequate = _settled(curve, factor, survey, settings)
    cells = summary if isinstance(summary, Cells) else None
    adequate = adequate and (cells is None or _cells_suffice(curve, cells, survey, settings))
    if not adequate or latest_rows_disagree(curve, rows, settings.smoothing):
        return part._replace(curve=curve, advice=_advice(basis, settings))
    while rank < basis.rank:
        lower = factor.leading(frame.space.null_size + rank)
        candidate = _solved(frame, survey, basis.leading(rank), lower, settings)
        near = _distance(curve, candidate.coefficients, survey) < settings.tol / 2
        if near and (cells is None or _cells_suffice(candidate, cells, survey, settings)):
            return part._replace(curve=candidate, advice=None)
        rank *= 2
    return part._replace(curve=curve, advice=None)


def _lowest(settings: Settings) -> int:
    rule, df = settings.smoothing
    rank = _LOWEST
    while rule == Rule.DF and rank < min(4 * df, _HIGHEST):
        rank *= 2
    return rank


def _solved(
    frame: Frame, survey: Survey, basis: Basis, factor: Factor, settings: Settings
) -> BasisCurve:
    method = "eigen" if settings.method == "auto" else settings.method
    return basis_curve(frame, survey, basis, factor, method, settings.smoothing, True)


def _settled(curve: BasisCurve, factor: Factor, survey: Survey, settings: Settings) -> bool:
    """Whether half the rank gives nearly the same curve at the same lambda."""
    p = curve.frame.space.null_size
    same = Smoothing(Rule.LAM, float(curve.estimates.mu[0]) / survey.weight)
    half = solve_factor(factor.leading(p + -(-curve.basis.rank // 2)), curve.basis, survey, same)
    return _REMAINDER * _distance(curve, half.coefficients, survey) <= settings.tol


def _distance(curve: BasisCurve, leading: Floats, survey: Survey) -> float:
    """The RMS distance, in standard errors, to the curve with these leading coefficients."""
    change = curve.coefficients[:, 0].copy()
    change[: len(leading)] -= leading[:, 0]
    return float(np.linalg.norm(curve.triangle @ change) / np.sqrt(error_scale(curve, survey)[0]))


def _resolves(curve: BasisCurve, part: Part, rows: Rows, settings: Settings) -> bool:
    """Two ranks can agree because both are blind: to dense data, or to fast structure."""
    survey, cells, smoothing = part.survey, part.summary, settings.smoothing
    if isinstance(cells, Cells):
        return _cells_suffice(curve, cells, survey, settings) and not (
            smoothing.from_data and rows_hide_structure(curve, cells, rows, smoothing.rule)
        )
    # The df that the basis leaves out is the gap that noise alone would give. In rough spaces
    # it is spread so thinly that it overstates the distance many times.
    few = sample_rows(rows, 512)
    missing = np.average(curve.leftover(few.x), weights=few.w) if few.rows else 0.0
    slack = 1 if curve.frame.space.smoothness > 1 else 12
    allowed = 4 * slack * settings.tol**2 * curve.estimates.df[0]
    return missing * survey.weight / curve.estimates.mu[0] <= allowed and not (
        smoothing.from_data and hides_structure(curve, sample_rows(rows, _MOST_ROWS), survey)
    )


def _lambda_holds(curve: BasisCurve, factor: Factor, rows: Rows, settings: Settings) -> bool:
    """Whether the exact criterion would choose nearly the same curve."""
    smoothing = settings.smoothing
    if not smoothing.from_data or rows.functional or rows.length > _MOST_ROWS:
        return True
    return estimate_distance(curve, factor, rows, smoothing.rule) <= settings.tol


def _cells_suffice(curve: BasisCurve, cells: Cells, survey: Survey, settings: Settings) -> bool:
    if settings.smoothing.from_data and cells_hide_structure(curve, cells, survey):
        return False
    slack = 1 if cells.order > 1 else 3  # as in `_resolves`
    return estimate_gap(curve, cells, survey) <= slack * MARGIN * settings.tol


def _advice(basis: Basis, settings: Settings) -> str:
    better = 'use method="auto" in fit' if basis.space.banded else "fit fewer rows exactly"
    return (
        f"Rank {basis.rank}, the highest available, does not come within tol={settings.tol:g} of "
        f"the exact spline. Give a larger rank or grid, raise tol, or {better}."
    )
