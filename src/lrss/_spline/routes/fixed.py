"""The routes whose basis the caller chose: a given rank, sampled representers, or exact."""

from ..._bases.basis import Basis
from ..._data.rows import Rows
from ..._space import Placement
from ..checks.gap import Misfit
from ..checks.noise import is_quiet
from ..checks.structure import Sample, in_cells, in_rows, sample_rows
from ..curves.basis_curve import BasisCurve
from ..reduce.cells import Cells
from ..reduce.knots import Knots, reduce_to_knots
from ..reduce.summary import as_qr, shift_of, summarize
from ..settings import Settings
from ..solve.dense import LARGEST, exact_qr
from ..solve.smoothing import Smoothing
from .part import Part, basis_curve, chain_curve

AFTER_ROUNDING = (
    "Use a kernel of lower order; for a small part of the globe, ThinPlate on projected "
    "coordinates; drop sites far from all the others; or state a larger lam."
)
FOLLOW_THE_DATA = (
    "Give as grid some points where the data lie, or call fit with rank and grid unset."
)


def fit_on_basis(rows: Rows, placement: Placement, basis: Basis, settings: Settings) -> Part:
    part = Part(placement, rows.survey, basis, summarize(rows, placement, basis))
    return solve_on_basis(part, settings, rows)


def solve_on_basis(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """Solve, and look for what the basis plainly misses in whatever rows are at hand."""
    placement, survey, basis, summary = part[:4]
    assert basis is not None and summary is not None
    qr = as_qr(summary, basis, settings.n_threads)
    problem = placement, survey, basis, qr, settings.method
    curve = probe = basis_curve(*problem, settings.smoothing, False)
    if not settings.smoothing.from_data:  # what a stiff penalty leaves is no fault of the rank
        probe = basis_curve(*problem, Smoothing(), False)
    share, quiet = 0.0, False
    if rows is not None and rows.survey.rows:
        sample = Sample.of(probe, sample_rows(rows))
        share, quiet = in_rows(probe, sample, rows.survey).missed, is_quiet(probe, sample, survey)
    if isinstance(summary, Cells) and (rows is None or rows.survey is not survey):
        share = max(share, in_cells(Misfit.of(probe, summary), survey).missed)
    advice = None
    if share:
        advice = (
            f"rank={basis.rank} misses structure in the data: neighbouring points share about "
            f"{share:.0%} of the residual variance. "
        )
        lowered = placement.space.dimension > 1 and curve.rank < basis.rank / 2
        advice += (
            FOLLOW_THE_DATA
            if lowered
            else "Raise rank, or leave rank and grid unset to have them chosen."
        )
    return Part(placement, survey, basis, summary, curve, advice, quiet)


def fit_exact(
    rows: Rows, placement: Placement, settings: Settings, knots: Knots | None = None
) -> Part:
    survey, shift = rows.survey, shift_of(rows, placement)
    if placement.space.banded and not rows.functional:
        knots = knots or reduce_to_knots(rows, float(shift[0]))
        return Part(placement, survey, None, knots, chain_curve(placement, survey, knots, settings))
    basis, qr = exact_qr(rows, placement, shift)
    curve = basis_curve(placement, survey, basis, qr, "exact", settings.smoothing, True)
    advice = None
    if _defeated_by_rounding(curve, rows) or _blinded_by_rounding(curve, rows, settings):
        advice = (
            f"The dense solve resolves only {basis.rank} directions before rounding, and this "
            "fit needs more. " + AFTER_ROUNDING
        )
    return Part(placement, survey, None, None, curve, advice)


def _defeated_by_rounding(curve: BasisCurve, rows: Rows) -> bool:
    """Whether a dense fit leans on directions near rounding, and is not right to six digits."""
    survey, weakest = rows.survey, curve.triangle[-1, -1]
    at_limit = weakest < 100 * curve.basis.noise * survey.weight**0.5
    strained = at_limit & (curve.estimates.mu < 30 * weakest**2)
    if not strained.any():
        return False
    misses = abs(curve.residuals(rows.whole())).max(axis=0) > 1e-6 * (survey.y_max - survey.y_min)
    return bool((strained & misses).any())


def _blinded_by_rounding(curve: BasisCurve, rows: Rows, settings: Settings) -> bool:
    """Whether directions were lost, and the residuals show structure that they might fit."""
    if not curve.lost_directions or not settings.smoothing.from_data:
        return False
    evidence = in_rows(curve, Sample.of(curve, sample_rows(rows, LARGEST)), rows.survey)
    # If few are lost and lambda is far above them, the fit left that structure by choice.
    strained = (
        curve.lost_directions > curve.rank
        or (curve.estimates.mu < 1e4 * curve.triangle[-1, -1] ** 2).any()
    )
    return bool(strained and (evidence.missed > 0 or evidence.suspected))
