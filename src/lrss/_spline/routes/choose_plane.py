"""The default for the thin-plate spline in the plane: banded, on as few cells as `tol` allows."""

import numpy as np

from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._space import Placement
from ..checks.gap import error_scale
from ..checks.structure import CHANGES_LAMBDA, Sample, in_rows, missed_share, sample_rows
from ..curves.plane_curve import PlaneCurve
from ..reduce.moments import FINEST, KEPT_DIGITS, Moments, plane_cells
from ..reduce.summary import shift_of
from ..settings import Settings
from ..solve import dense
from ..solve.plane import STIFFEST, Plane, solve_plane
from ..solve.smoothing import Rule
from .choose_mesh import IF_IN_MEMORY, LOOKED_AT, TOO_COARSE, Cloud, fit_on_mesh
from .choose_rank import in_doubt
from .part import Part

_COARSEST = 16
_FILLED = 0.15  # the share of the coarsest cells that must have rows; fewer are clusters or tracks
_REMAINDER = 0.45  # of the last move, at most, is left: errors fall 3.3-fold or more a level
_CELL_DF = 0.5  # the degrees of freedom that a cell resolves
_DENSE_FIRST = 2000  # distinct points up to which the dense spline is cheaper than the finest cells
_BEYOND_RANKS = 500  # df, above which no eigenbasis would do better


def fit_on_plane(rows: Rows, placement: Placement, settings: Settings, alone: bool) -> Part | None:
    """None where an eigenbasis or the dense spline would serve better."""
    (rule, value), survey, shift = (
        settings.smoothing,
        rows.survey,
        float(shift_of(rows, placement)[0]),
    )
    if (rule == Rule.LAM and value > STIFFEST) or (rule == Rule.DF and value < 3.1):
        return None
    moments, curve = Moments.of(rows, placement, plane_cells(placement, FINEST // 2), shift), None
    distinct, cells = dense.count_distinct(rows, placement, dense.LARGEST), _COARSEST
    # With a stated domain, more rows may follow, and the summary must be one that merges.
    cloud = Cloud.of(rows, placement) if alone and distinct > _DENSE_FIRST else None
    if np.mean(moments.coarsened(_COARSEST).sums[..., 0] > 0) < _FILLED:
        return cloud and fit_on_mesh(rows, placement, settings, cloud, shift)
    while cells <= (FINEST if distinct > _DENSE_FIRST else FINEST // 2):
        if cells > moments.cells:
            moments = Moments.of(rows, placement, plane_cells(placement, cells), shift)
        try:
            curve, settled = _next_level(
                moments.coarsened(cells), placement, survey, settings, curve
            )
        except TooLittleData:
            return None
        if curve.estimates.rss[0] <= KEPT_DIGITS * moments.squares:
            return None
        if settled and settings.smoothing.from_data:
            sample = Sample.of(curve, sample_rows(rows, LOOKED_AT))
            if in_doubt(sample, distinct, settings):
                return None
            settled = not in_rows(curve, sample, survey).suspected
        if settled:
            return Part(placement, survey, None, moments, curve)
        hopeless = cloud and cloud.outgrows(plane_cells(placement, FINEST), curve, settings.tol)
        if cloud and (hopeless or cells == FINEST):
            return fit_on_mesh(rows, placement, settings, cloud, shift)
        cells *= 2
    assert curve is not None
    if distinct <= dense.LARGEST or curve.estimates.df[0] < _BEYOND_RANKS:
        return None
    return Part(
        placement, survey, None, moments, curve, TOO_COARSE.format(settings.tol, IF_IN_MEMORY)
    )


def solve_on_plane(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """The same choice for a stream, which cannot go finer than its summary."""
    moments, curve, settled, cells = part.summary, None, False, _COARSEST
    assert isinstance(moments, Moments)
    while not settled and cells <= moments.cells:
        curve, settled = _next_level(
            moments.coarsened(cells), part.placement, part.survey, settings, curve
        )
        settled = settled and not (
            settings.smoothing.from_data and missed_share(curve, rows) > CHANGES_LAMBDA
        )
        cells *= 2
    remedy = (
        "Narrow the domain, give a grid of points where the data lie, or call fit on all the rows."
    )
    return part._replace(
        curve=curve, advice=None if settled else TOO_COARSE.format(settings.tol, remedy)
    )


def _next_level(
    moments: Moments,
    placement: Placement,
    survey: Survey,
    settings: Settings,
    coarser: PlaneCurve | None,
) -> tuple[PlaneCurve, bool]:
    """The fit on these cells, and whether it is settled."""
    plane = Plane(moments, placement)
    start, cheap = coarser.estimates if coarser else None, moments.cells < FINEST // 2
    curve = PlaneCurve(
        placement, moments, *solve_plane(plane, survey, settings.smoothing, start, cheap)
    )
    if coarser is None:
        return curve, False
    a, b = (side.refining(other) for side, other in zip(curve.sides, coarser.sides, strict=True))
    change = curve.coefficients - (a @ coarser.coefficients.reshape(a.shape[1], -1) @ b.T).ravel()
    scale = max(error_scale(curve, survey)[0], 1e-14 * moments.squares)
    near = _REMAINDER**2 * (change @ plane.gram_times(change)) <= settings.tol**2 * scale
    # Both levels are blind within a crowded cell, where df goes like the root of the density.
    local = np.sqrt(moments.sums[..., 0] * plane.widths.prod() / curve.estimates.mu[0]) / 8
    unresolved = np.maximum(local - _CELL_DF, 0).sum() * min(
        1.0, curve.estimates.df[0] / local.sum()
    )
    df = curve.estimates.df[0]
    # df settles later than the surface does, so it is waited for only while that is cheap.
    steady = not cheap or abs(df - coarser.estimates.df[0]) <= settings.tol * df
    return curve, bool(near and steady and unresolved <= settings.tol**2 * df)
