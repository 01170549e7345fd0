"""Which route a fit to data in memory takes."""

from operator import and_

import numpy as np

from ..._bases import sampling
from ..._blas import serial_blas
from ..._data.axis import Axis
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._inference.noise_warning import Bend
from ..._space import Placement
from ..._threads import solving_with
from ..._types import Floats
from ...kernels import Polynomial
from ..checks.noise import find_bend
from ..checks.weights import check_weights
from ..intake import Data, basis_for, check_not_empty, placement_for, stated_box
from ..settings import Settings
from ..solve.dense import LARGEST, count_distinct
from ..solve.smoothing import Rule
from . import many
from .choose_cells import fit_by_cells
from .choose_plane import fit_on_plane
from .choose_rank import fit_by_rank
from .fixed import fit_exact, fit_on_basis
from .grids import basis_among, sparse_sites
from .part import Part

_SMALL = 500  # distinct observations, up to which the dense exact spline is the cheapest
_SHARED = 1500  # the same, where even one rank-by-rank search costs as much
_SAME_PHASE = 1e-9  # of a period; allows for the rounding in x / period


def fit_parts(data: Data, settings: Settings) -> list[Part]:
    """Of several curves, one with too little data gets a part without a curve, unless all do."""
    tried = [part for rows in data.groups for part in _attempts(rows, data, settings)]
    fitted = next((part for part in tried if isinstance(part, Part)), None)
    if fitted is None:
        raise tried[0][1]  # type: ignore[misc]
    return [
        part
        if isinstance(part, Part)
        else Part(fitted.placement, part[0], None, None, None, str(part[1]))
        for part in tried
    ]


def _attempts(
    rows: Rows, data: Data, settings: Settings
) -> list[Part | tuple[Survey, TooLittleData]]:
    try:
        check_not_empty(rows.survey)
        placement = placement_for(settings, data.axis, (rows.survey.lower, rows.survey.upper))
        placement.check_orders(*data.orders, bounded=True, name="x")
        _check_phases(rows, placement, settings)
        general = rows.functional or not placement.space.banded
        with serial_blas.when(general or settings.method not in ("auto", "exact")):
            alone = rows.curves == 1 or placement.space.piece_order  # cell sums are cheap
            dense = _SMALL if alone else _dense_for(rows.curves)
            if (
                settings.method == "auto"
                and general
                and count_distinct(rows, placement, dense) <= dense
            ):
                settings = settings._replace(method="exact")
            _check_df(rows, placement, settings)
            shared = rows.curves == 1 or _shares_work(rows, placement, settings)
            return [
                _checked(each, data.axis, placement, settings)
                for each in ([rows] if shared else map(rows.column, range(rows.curves)))
            ]
    except TooLittleData as reason:
        return [(rows.survey, reason)]


def _check_df(rows: Rows, placement: Placement, settings: Settings) -> None:
    """Refuse a df that no route could reach, before one spends minutes on raising its rank."""
    (rule, df), space = settings.smoothing, placement.space
    if rule != Rule.DF:
        return
    if df > max(rows.survey.rows, space.null_size):
        raise TooLittleData(
            f"df is {df:g}, but the distinct x allow at most {rows.survey.rows}; lower df."
        )
    # Only a chain or a mesh can have more functions than a dense solve takes.
    sparse = (space.banded or space.planar) and settings.method in ("auto", "exact")
    if df > LARGEST and (rows.functional or not sparse):
        raise ValueError(
            f"df is {df:g}, but no fit by this kernel and method has over {LARGEST}; lower df."
        )


def _dense_for(curves: int) -> int:
    """Distinct observations up to which one dense solve beats choosing a rank for each curve."""
    return min(int(_SHARED * curves ** (1 / 3)), LARGEST)


def _checked(rows: Rows, axis: Axis, placement: Placement, settings: Settings) -> Part:
    try:
        part = _fit(rows, axis, placement, settings)
    except TooLittleData:
        check_weights(None, rows)
        raise
    check_weights(part.curve, rows)
    return part


def _check_phases(rows: Rows, placement: Placement, settings: Settings) -> None:
    """Refuse x that vary, but only by whole periods."""
    if not placement.space.periodic or rows.functional or rows.survey.lower == rows.survey.upper:
        return

    def at_one_phase(x: Floats) -> bool:
        turns = (x - rows.survey.lower) * placement.scale
        return bool((abs(turns - np.round(turns)) < _SAME_PHASE).all())

    if at_one_phase(rows.survey.upper) and rows.fold(lambda chunk: at_one_phase(chunk.x), and_):
        raise TooLittleData(
            f"Every x falls at the same point of the period of {settings.kernel!r}, which is too "
            "few distinct points. Give the period in x's units: 7 for a week if x counts days."
        )


def _shares_work(rows: Rows, placement: Placement, settings: Settings) -> bool:
    """Whether the curves have one basis, and one factor of it is cheaper than cell sums each."""
    on_cells = bool(placement.space.piece_order) and not rows.functional
    if settings.method == "exact":
        return not (on_cells and placement.space.banded)
    if settings.method == "adaptive" or not (settings.rank or settings.method in sampling.METHODS):
        return False
    # In nanoseconds, roughly: a row of the shared factor, against a curve's own row and solve.
    rank = settings.rank or 100
    shared = rows.length * rank * (5 + 0.05 * rank + 0.1 * rows.curves)
    alone = rows.curves * (3 * rows.length + 2e5 + 2 * rank**3)
    return not on_cells or settings.method == "analytic" or shared < alone


def _fit(rows: Rows, axis: Axis, placement: Placement, settings: Settings) -> Part:
    method, rank = settings.method, settings.rank
    small = not rows.functional and many.suits(settings, placement, rows.survey.rows)
    if small and (part := many.fit_one(rows, placement, settings)):
        return part
    if method == "exact":
        return fit_exact(rows, placement, settings)
    if method in sampling.METHODS:
        basis = sampling.sampled_basis(rows, placement, method, rank, settings.generator())
        return fit_on_basis(rows, placement, basis, settings)
    if rank is not None:
        part = fit_on_basis(rows, placement, basis_for(settings, axis, placement, rank), settings)
        # The grid that ignores the rows comes first, because fits on it merge.
        sites = sparse_sites(rows, placement, settings) if part.advice else None
        return (
            part
            if sites is None
            else fit_on_basis(rows, placement, basis_among(sites, placement, rank), settings)
        )
    if method == "auto" and placement.space.banded and not rows.functional:
        return fit_by_cells(rows, placement, settings)
    planar = method == "auto" and placement.space.planar and not rows.functional
    if planar:
        with solving_with(rows.n_threads):
            if part := fit_on_plane(rows, placement, settings, not stated_box(settings, axis)):
                return part
    return fit_by_rank(rows, axis, placement, settings)


def bend_of(data: Data, part: Part, settings: Settings) -> Bend | None:
    """What the noise has done to one curve at points whose smoothing the data chose."""
    (rows, *others), curve, placement = data.groups, part.curve, part.placement
    if (
        others
        or part.quiet
        or rows.curves > 1
        or rows.functional
        or not settings.smoothing.from_data
        or curve is None
    ):
        return None
    # Loosely, and on the cheapest route; only a gross difference will count.
    loose = settings if settings.rank else settings._replace(tol=1.0, method="auto", grid=None)
    with serial_blas.when(curve.uses_blas):
        return find_bend(
            curve, rows, lambda sample: _fit(sample, data.axis, placement, loose).curve
        )


def noise_advice(bend: Bend, rows: Rows, placement: Placement, settings: Settings) -> str:
    """The text of a `NoiseWarning`."""
    columns = ", ".join(map(str, range(placement.space.dimension)))
    terms = (
        ""
        if settings.kernel == Polynomial()
        else f"[Smooth({columns}, kernel={settings.kernel!r})], "
    )
    return bend.message(f"lrss.GAM({terms}noise={{}}).fit(x, y{', sample_weight' * rows.weighted})")
