"""The routes whose basis the caller chose: a given rank, sampled representers, or exact."""

from .._bases.basis import Basis
from .._checks.structure import plainly_missed, plainly_missed_in_cells
from .._curves.basis_curve import BasisCurve
from .._data.rows import Rows
from .._reduce.cells import Cells
from .._reduce.knots import Knots, reduce_to_knots
from .._reduce.summary import as_factor, shift_of, summarize
from .._solve.dense import exact_factor
from .._solve.smoothing import Smoothing
from ..kernels._space import Frame
from .part import Part, basis_curve, chain_curve
from .settings import Settings


def fit_on_basis(rows: Rows, frame: Frame, basis: Basis, settings: Settings) -> Part:
    part = Part(frame, rows.survey, basis, summarize(rows, frame, basis))
    return solve_on_basis(part, settings, rows)


def solve_on_basis(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """Solve, and look for what the basis plainly misses in whatever rows are at hand."""
    frame, survey, basis, summary, _, _ = part
    assert basis is not None and summary is not None
    factor = as_factor(summary, basis, settings.n_threads)
    problem = frame, survey, basis, factor, settings.method
    curve = probe = basis_curve(*problem, settings.smoothing, False)
    if not settings.smoothing.from_data:  # what a stiff penalty leaves is no fault of the rank
        probe = basis_curve(*problem, Smoothing(), False)
    share = plainly_missed(probe, rows) if rows else 0.0
    if isinstance(summary, Cells) and (rows is None or rows.survey is not survey):
        share = max(share, plainly_missed_in_cells(probe, summary, survey))
    advice = None
    if share:
        advice = (
            f"rank={basis.rank} misses structure in the data: neighbouring points share about "
            f"{share:.0%} of the residual variance. Raise rank, or leave rank and grid unset "
            "to have them chosen."
        )
    return Part(frame, survey, basis, summary, curve, advice)


def fit_exact(rows: Rows, frame: Frame, settings: Settings, knots: Knots | None = None) -> Part:
    survey, shift = rows.survey, shift_of(rows, frame)
    if frame.space.banded and not rows.functional:
        knots = knots or reduce_to_knots(rows, float(shift[0]))
        return Part(frame, survey, None, knots, chain_curve(frame, survey, knots, settings))
    basis, factor = exact_factor(rows, frame, shift)
    curve = basis_curve(frame, survey, basis, factor, "exact", settings.smoothing, True)
    advice = None
    if _defeated_by_rounding(curve, rows):
        advice = (
            f"The dense solve resolves only {basis.rank} directions before rounding, and this "
            "fit needs more. Use a kernel of lower order, or a larger lam."
        )
    return Part(frame, survey, None, None, curve, advice)


def _defeated_by_rounding(curve: BasisCurve, rows: Rows) -> bool:
    """Whether a dense fit leans on directions near rounding, and is not right to six digits."""
    survey, weakest = rows.survey, curve.triangle[-1, -1]
    at_limit = weakest < 100 * curve.basis.noise * survey.weight**0.5
    strained = at_limit & (curve.estimates.mu < 30 * weakest**2)
    if not strained.any():
        return False
    misses = abs(curve.residuals(rows.whole())).max(axis=0) > 1e-6 * (survey.y_max - survey.y_min)
    return bool((strained & misses).any())
