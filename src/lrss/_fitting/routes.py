"""Which route a fit to data in memory takes."""

from .._bases import sampling
from .._data.axis import Axis
from .._data.rows import Rows
from .._solve.dense import count_distinct
from ..kernels._space import Frame
from .choose_cells import fit_by_cells
from .choose_rank import fit_by_rank
from .fixed import fit_exact, fit_on_basis
from .intake import Data, basis_for, check_not_empty, frame_for
from .part import Part
from .settings import Settings

_SMALL = 500  # distinct observations, up to which the dense exact spline is the cheapest


def fit_parts(data: Data, settings: Settings) -> list[Part]:
    parts = []
    for rows in data.groups:
        check_not_empty(rows.survey)
        frame = frame_for(settings, data.axis, (rows.survey.lower, rows.survey.upper))
        frame.check_orders(*data.orders, bounded=True, name="x")
        route = settings
        general = rows.functional or not frame.space.banded
        if settings.method == "auto" and general and count_distinct(rows, frame, _SMALL) <= _SMALL:
            route = settings._replace(method="exact")
        if rows.curves == 1 or _shares_work(rows, frame, route):
            parts.append(_fit(rows, data.axis, frame, route))
        else:
            parts += [_fit(rows.column(j), data.axis, frame, route) for j in range(rows.curves)]
    return parts


def _shares_work(rows: Rows, frame: Frame, settings: Settings) -> bool:
    """Whether the curves have one basis, and one factor of it is cheaper than cell sums each."""
    on_cells = bool(frame.space.piece_order) and not rows.functional
    if settings.method == "exact":
        return not (on_cells and frame.space.banded)
    if settings.method == "adaptive" or not (settings.rank or settings.method in sampling.METHODS):
        return False
    # In nanoseconds, roughly: a row of the shared factor, against a curve's own row and solve.
    rank = settings.rank or 100
    shared = rows.length * rank * (5 + 0.05 * rank + 0.1 * rows.curves)
    alone = rows.curves * (3 * rows.length + 2e5 + 2 * rank**3)
    return not on_cells or settings.method == "analytic" or shared < alone


def _fit(rows: Rows, axis: Axis, frame: Frame, settings: Settings) -> Part:
    method, rank = settings.method, settings.rank
    if method == "exact":
        return fit_exact(rows, frame, settings)
    if method in sampling.METHODS:
        basis = sampling.sampled_basis(rows, frame, method, rank, settings.generator())
        return fit_on_basis(rows, frame, basis, settings)
    if rank is not None:
        return fit_on_basis(rows, frame, basis_for(settings, axis, frame, rank), settings)
    if method == "auto" and frame.space.banded and not rows.functional:
        return fit_by_cells(rows, frame, settings)
    return fit_by_rank(rows, axis, frame, settings)
