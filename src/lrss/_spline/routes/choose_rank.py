"""Choosing the rank of an eigensystem: double it until the fit stops moving."""

import numpy as np
from scipy.linalg import solve_triangular

from ..._bases.basis import HIGHEST_RANK, AnalyticBasis, Basis
from ..._bases.decompose import check_null_space
from ..._data.axis import Axis
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._space import Placement
from ..._threads import interruptible
from ..._types import Floats
from ..checks.gap import MARGIN, Misfit, error_scale, estimate_gap
from ..checks.leftover import estimate_distance
from ..checks.rival import needs_finer_cells
from ..checks.strata import evenly_noisy
from ..checks.structure import CHANGES_LAMBDA, Sample, in_cells, in_rows, missed_share, sample_rows
from ..curves.basis_curve import BasisCurve
from ..intake import basis_for
from ..reduce.cells import Cells
from ..reduce.qr import QRSummary
from ..reduce.summary import as_qr, summarize
from ..settings import Settings
from ..solve import dense
from ..solve.lowrank import solve_near
from ..solve.smoothing import Rule
from .fixed import AFTER_ROUNDING, FOLLOW_THE_DATA, fit_exact
from .grids import basis_among, sparse_sites, uses_harmonics
from .part import Part, basis_curve

_LOWEST, _HIGHEST = 32, 1024
_LOWEST_IN_SPACE = 128  # where eigenvalues fall slowly, lower ranks often agree by chance
_STEADY = 20000  # rows from which, with even noise, the criterion is too sharp for lambda to drift
_SETTLED_DENSELY = 2500  # distinct observations that the dense spline takes in a few seconds
_NEIGHBOURS = 32  # rows in a group whose noise is compared with the others'
_MOST_ROWS = 2**17  # that a check sorts or looks through
_REMAINDER = 0.7  # of the move from rank K / 2 to K: at most what lies beyond K
_EXACT_REMAINDER = 0.45  # the same for true eigenfunctions, where theory gives 1 / sqrt(7)


def fit_by_rank(rows: Rows, axis: Axis, placement: Placement, settings: Settings) -> Part:
    """With method="auto", the dense exact spline takes over once it is the cheaper."""
    survey, rank, p = rows.survey, _lowest(settings, placement), placement.space.null_size
    distinct = dense.LARGEST + 1
    if settings.method == "auto":
        distinct = dense.count_distinct(rows, placement, dense.LARGEST)
    sites = sparse_sites(rows, placement, settings)
    harmonic = sites is None and uses_harmonics(settings, placement)
    highest = HIGHEST_RANK if harmonic else _HIGHEST
    curve: BasisCurve | None = None
    while True:
        if distinct <= min(4 * rank, dense.LARGEST):
            return fit_exact(rows, placement, settings)
        if harmonic:
            basis: Basis = AnalyticBasis(placement.space, rank)
        else:
            basis = (
                basis_for(settings, axis, placement, rank)
                if sites is None
                else basis_among(sites, placement, rank)
            )
        last = rank >= highest or basis.rank < rank
        summary = summarize(rows, placement, basis, harmonic)
        qr = as_qr(summary, basis, settings.n_threads)
        check_null_space(qr.triangle, p)
        try:
            curve = _continued(curve, survey, basis, qr, settings) or _solved(
                placement, survey, basis, qr, settings
            )
        except TooLittleData:  # perhaps the data lie within a few cells of this grid
            if (last and distinct > dense.LARGEST) or dense.count_distinct(rows, placement, p) <= p:
                raise
        else:
            part = Part(placement, survey, basis, summary, curve)
            if _settled(curve, qr, survey, settings) and _resolves(
                curve, part, qr, rows, distinct, settings
            ):
                return part
            if distinct <= _SETTLED_DENSELY and rank >= _LOWEST_IN_SPACE * 2:
                return fit_exact(rows, placement, settings)
            if last and distinct > dense.LARGEST:
                return part._replace(advice=_advice(curve, rank, settings))
            while rank < min(curve.estimates.df[0], highest / 2):
                rank *= 2
        rank = dense.LARGEST if last else 2 * rank


def solve_by_rank(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """The same choice for a stream, among the leading columns of its one basis."""
    placement, survey, basis, summary = part[:4]
    assert basis is not None and summary is not None
    qr = as_qr(summary, basis, settings.n_threads)
    curve, rank = _solved(placement, survey, basis, qr, settings), _lowest(settings, placement)
    adequate = _settled(curve, qr, survey, settings)
    cells = summary if isinstance(summary, Cells) else None
    adequate = adequate and (cells is None or _cells_suffice(curve, cells, survey, settings))
    if not adequate or (
        settings.smoothing.from_data and missed_share(curve, rows) > CHANGES_LAMBDA
    ):
        return part._replace(curve=curve, advice=_advice(curve, basis.rank, settings))
    while rank < basis.rank:
        lower = qr.leading(placement.space.null_size + rank)
        candidate = _solved(placement, survey, basis.leading(rank), lower, settings)
        near = _distance(curve, candidate.coefficients, survey) < settings.tol / 2
        if near and (cells is None or _cells_suffice(candidate, cells, survey, settings)):
            return part._replace(curve=candidate, advice=None)
        rank *= 2
    return part._replace(curve=curve, advice=None)


def in_doubt(sample: Sample, distinct: int, settings: Settings) -> bool:
    """Whether to settle by the dense spline a lambda that may have a rival. GCV is flat enough to
    have one anywhere, and GML has them where the noise is uneven."""
    return distinct <= _SETTLED_DENSELY and (
        settings.smoothing.rule == Rule.GCV or not _evenly_noisy(sample)
    )


def _evenly_noisy(sample: Sample) -> bool:
    starts = np.arange(0, sample.rows.rows, _NEIGHBOURS)
    counts = np.diff(starts, append=sample.rows.rows).astype(np.float64)
    return evenly_noisy(np.add.reduceat(sample.residuals[:, 0] ** 2, starts), counts)


def _lowest(settings: Settings, placement: Placement) -> int:
    rule, df = settings.smoothing
    rank = _LOWEST if placement.space.dimension == 1 else _LOWEST_IN_SPACE
    while rule == Rule.DF and rank < min(4 * df, _HIGHEST):
        rank *= 2
    return rank


def _solved(
    placement: Placement, survey: Survey, basis: Basis, qr: QRSummary, settings: Settings
) -> BasisCurve:
    method = "analytic" if isinstance(basis, AnalyticBasis) else "eigen"
    return basis_curve(placement, survey, basis, qr, method, settings.smoothing, True)


def _continued(
    lower: BasisCurve | None, survey: Survey, basis: Basis, qr: QRSummary, settings: Settings
) -> BasisCurve | None:
    """The search for many harmonics, taken up where that for fewer ended."""
    large = isinstance(basis, AnalyticBasis) and basis.rank >= _HIGHEST
    if lower is None or not large or settings.smoothing.rule != Rule.GML:
        return None
    placement, mu = lower.placement, float(lower.estimates.mu[0])
    found = interruptible(lambda: solve_near(qr, placement.space.null_size, survey, mu), True)
    return found and BasisCurve(placement, "analytic", basis, qr.triangle, found, qr.shift, True)


def _settled(curve: BasisCurve, qr: QRSummary, survey: Survey, settings: Settings) -> bool:
    """Whether half the rank gives nearly the same curve at the same lambda."""
    p = curve.placement.space.null_size
    half = qr.leading(p + -(-curve.basis.rank // 2))
    damped = half.damped(p, curve.estimates.mu[0])
    share = _EXACT_REMAINDER if isinstance(curve.basis, AnalyticBasis) else _REMAINDER
    move = _distance(curve, solve_triangular(damped.triangle, damped.rotated), survey)
    return share * move <= settings.tol


def _distance(curve: BasisCurve, leading: Floats, survey: Survey) -> float:
    """The RMS distance, in standard errors, to the curve with these leading coefficients."""
    change = curve.coefficients[:, 0].copy()
    change[: len(leading)] -= leading[:, 0]
    return float(np.linalg.norm(curve.triangle @ change) / np.sqrt(error_scale(curve, survey)[0]))


def _resolves(
    curve: BasisCurve, part: Part, qr: QRSummary, rows: Rows, distinct: int, settings: Settings
) -> bool:
    """Two ranks can agree because both are blind: to dense data, or to fast structure."""
    survey, cells, smoothing = part.survey, part.summary, settings.smoothing
    if isinstance(cells, Cells):
        return _cells_suffice(curve, cells, survey, settings) and not (
            smoothing.from_data and needs_finer_cells(Misfit.of(curve, cells), rows, smoothing.rule)
        )
    # The df that the basis leaves out is the gap that noise alone would give. In rough spaces
    # it is spread so thinly that it overstates the distance many times.
    few = sample_rows(rows, 512)
    missing = np.average(curve.leftover(few.x), weights=few.w) if few.rows else 0.0
    slack = 1 if curve.placement.space.smoothness > 1 else 12
    allowed = 4 * slack * settings.tol**2 * curve.estimates.df[0]
    if missing * survey.weight / curve.estimates.mu[0] > allowed:
        return False
    if not smoothing.from_data:
        return True
    sample = Sample.of(curve, sample_rows(rows, _MOST_ROWS))
    if in_rows(curve, sample, survey).suspected:
        return False
    if in_doubt(sample, distinct, settings):
        return False
    if (
        rows.functional
        or rows.length > _MOST_ROWS
        or (rows.length > _STEADY and _evenly_noisy(sample))
    ):
        return True
    # Would the exact criterion choose nearly the same curve?
    return estimate_distance(curve, qr, sample, rows, smoothing.rule) <= settings.tol


def _cells_suffice(curve: BasisCurve, cells: Cells, survey: Survey, settings: Settings) -> bool:
    misfit = Misfit.of(curve, cells)
    if settings.smoothing.from_data and in_cells(misfit, survey).suspected:
        return False
    slack = 1 if cells.order > 1 else 3  # as in `_resolves`
    return estimate_gap(misfit, survey) <= slack * MARGIN * settings.tol


def _advice(curve: BasisCurve, asked: int, settings: Settings) -> str:
    space = curve.placement.space
    short = f"does not come within tol={settings.tol:g} of the exact spline"
    if curve.basis.rank < asked and settings.grid is None and not space.banded:
        return f"Rounding leaves only rank {curve.rank}, which {short}. {AFTER_ROUNDING}"
    if space.dimension > 1 and curve.rank < asked / 2:
        return (
            f"The grid misses the data, which support only rank {curve.rank}; that {short}. "
            f"{FOLLOW_THE_DATA}"
        )
    larger = "Give a larger rank or grid"
    if asked >= HIGHEST_RANK:
        larger = f"State rank={HIGHEST_RANK} to accept a smoother fit"
    elif space.dimension > 1:
        larger = f"Give a rank of up to {HIGHEST_RANK}, with twice as many rows of x as grid"
    better = 'use method="auto" in fit' if space.banded else "state df"
    return f"Rank {curve.rank}, the highest available, {short}. {larger}, raise tol, or {better}."
