"""The default for polynomial splines: the banded solver, on as few cells as `tol` allows."""

from math import ceil, log2

from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._space import Placement
from ..checks.gap import MARGIN, Misfit, estimate_gap
from ..checks.rival import needs_finer_cells
from ..checks.structure import CHANGES_LAMBDA, in_cells, missed_share
from ..reduce.cells import Cells
from ..reduce.knots import tallied_knots
from ..reduce.summary import as_cells, shift_of, summarize_evenly
from ..settings import Settings
from ..solve.smoothing import Rule, Smoothing
from .fixed import fit_exact
from .part import Part, chain_curve

_MOST_CELLS = 2**16
_ROWS_A_CELL = 16  # with fewer, the exact spline is about as cheap


def fit_by_cells(rows: Rows, placement: Placement, settings: Settings) -> Part:
    """Refine the cells until the gap is small and the residuals hide nothing; or go exact."""
    survey = rows.survey
    knots = tallied_knots(rows, float(shift_of(rows, placement)[0]))
    count = _first_count(survey.rows, settings)
    while not knots and count <= min(_MOST_CELLS, survey.rows // _ROWS_A_CELL):
        cells = summarize_evenly(rows, placement, count)
        if not _well_spread(cells):
            break
        try:
            curve = chain_curve(placement, survey, cells, settings)
        except TooLittleData:  # too few cells have data for the wanted df
            break
        misfit = Misfit.of(curve, cells)
        growth = _growth(misfit, survey, settings)
        searched = growth == 1 and settings.smoothing.from_data
        if searched and needs_finer_cells(misfit, rows, settings.smoothing.rule):
            growth = 8
        if growth == 1:
            return Part(placement, survey, None, cells, curve)
        count *= growth
    return fit_exact(rows, placement, settings, knots)


def solve_by_cells(part: Part, settings: Settings, rows: Rows | None) -> Part:
    """The same choice for a stream, which cannot go finer than its summary."""
    placement, survey = part.placement, part.survey
    assert part.summary is not None
    cells = as_cells(part.summary, placement)
    finest, m = cells.partition.cells, placement.space.piece_order
    settings.smoothing.check(m, min(survey.rows, _determined(cells)) - m)
    count = min(finest, _first_count(survey.rows, settings))
    while True:
        try:
            curve = chain_curve(placement, survey, cells.coarsened(count), settings)
            growth = _growth(Misfit.of(curve, cells), survey, settings)
        except TooLittleData:  # too few cells have data for the wanted df
            if count == finest:
                raise
            growth = 2
        if growth == 1 or count == finest:
            break
        count = min(finest, count * growth)
    advice = None
    if growth > 1 or (settings.smoothing.from_data and missed_share(curve, rows) > CHANGES_LAMBDA):
        advice = (
            f"The summary's {finest} cells are too coarse to come within tol={settings.tol:g} of "
            "the exact spline. Narrow the domain, transform x to even it out, or call fit on "
            "all the rows."
        )
    return Part(placement, survey, None, cells, curve, advice)


def goes_exact(rows: int, settings: Settings) -> bool:
    """Whether there are too few rows for cells to pay. The count is then at most about 2048."""
    return rows < _ROWS_A_CELL * _first_count(
        max(rows, 1), settings._replace(smoothing=Smoothing())
    )


def _first_count(n: int, settings: Settings) -> int:
    """A power of two, so that summaries merge. A smooth curve's df grows like n^(1/4)."""
    rule, df = settings.smoothing
    return 2 ** ceil(log2(max(16 * n**0.25, 8 * df if rule == Rule.DF else 0)))


def _growth(misfit: Misfit, survey: Survey, settings: Settings) -> int:
    """By what power of two the cells must be multiplied, judging from the summary."""
    if settings.smoothing.from_data and in_cells(misfit, survey).suspected:
        return 4
    excess = estimate_gap(misfit, survey) / (MARGIN * settings.tol)
    if excess <= 1:
        return 1
    # The noise's share of the gap falls like cells^(1 - 2m); the signal's falls faster.
    return 2 ** min(4, ceil(2 * log2(excess) / (2 * misfit.cells.order - 1)))


def _determined(cells: Cells) -> int:
    """How many local polynomial coefficients the data fix: a lower bound on the distinct x."""
    pivots = abs(cells.factors.diagonal(axis1=1, axis2=2))
    return int((pivots > 1e-12 * pivots[:, :1]).sum())


def _well_spread(cells: Cells) -> bool:
    """Equal cells are of no use if few of them have any data."""
    return bool(8 * (cells.counts > 0).sum() >= cells.partition.cells + 8)
