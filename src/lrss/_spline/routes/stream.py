"""Rows that arrive in pieces: summarize each, merge the summaries, and solve."""

from ..._bases import sampling
from ..._bases.basis import AnalyticBasis, Basis
from ..._blas import serial_blas
from ..._data.axis import Axis
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._space import Placement
from ..checks.weights import check_weights
from ..intake import Data, basis_for, check_extent, check_not_empty, placement_for, stated_box
from ..reduce.moments import Moments, qr_of_moments
from ..reduce.qr import QRSummary
from ..reduce.summary import (
    Summary,
    merge,
    summarize,
    summarize_banded,
)
from ..settings import Settings
from .choose_cells import solve_by_cells
from .choose_plane import solve_on_plane
from .choose_rank import solve_by_rank
from .fixed import solve_on_basis
from .grids import uses_harmonics
from .part import Part

Layout = tuple[Placement, Basis | None]  # what a stream keeps throughout; no basis means banded

_STREAM_RANK = {1: 256}  # by dimension, when the rank is to be chosen; otherwise 512


def check_streamable(settings: Settings) -> None:
    if settings.method == "exact" or settings.method in sampling.METHODS:
        raise ValueError(
            f'method="{settings.method}" needs all the rows at once; for data in pieces use '
            '"auto", "eigen" or "analytic".'
        )


def check_domain(settings: Settings, axis: Axis) -> None:
    if stated_box(settings, axis) is None:
        raise ValueError(
            "partial_fit and merge need a stated domain, since no piece of the data shows the "
            "range of all; use, say, kernel=lrss.kernels.Polynomial(domain=(lower, upper))."
        )


def splits_curves(settings: Settings) -> bool:
    """Whether each curve needs its own summary: its own rank, or its own missing rows."""
    return settings.omit or settings.rank is None


def first_layout(settings: Settings, axis: Axis, survey: Survey, functional: bool) -> Layout:
    placement = placement_for(settings, axis, (survey.lower, survey.upper))
    if (
        settings.method == "auto"
        and (placement.space.banded or placement.space.planar)
        and not functional
    ):
        return placement, None
    rank = settings.rank or _STREAM_RANK.get(placement.space.dimension, 512)
    if uses_harmonics(settings, placement):
        return placement, AnalyticBasis(placement.space, rank)
    with serial_blas:
        return placement, basis_for(settings, axis, placement, rank)


def summarize_piece(data: Data, settings: Settings, layouts: list[Layout]) -> list[Part]:
    """Unsolved parts for one piece of the data."""
    parts = []
    for rows, (placement, basis) in zip(data.groups, layouts, strict=True):
        check_extent(settings, data.axis, placement, (rows.survey.lower, rows.survey.upper))
        placement.check_orders(*data.orders, bounded=True, name="x")
        if basis is None and rows.functional and placement.space.planar:
            basis = first_layout(settings, data.axis, rows.survey, True)[1]
        if basis is None and rows.functional:
            raise ValueError(
                'x has functionals, which this model\'s summary cannot take; use method="eigen".'
            )
        if basis is None:
            summary: Summary = summarize_banded(rows, placement)
        else:
            with serial_blas:
                summary = summarize(
                    rows,
                    placement,
                    basis,
                    uses_harmonics(settings, placement) and isinstance(basis, AnalyticBasis),
                )
        parts.append(Part(placement, rows.survey, basis, summary))
    return parts


def check_open(parts: list[Part]) -> None:
    if any(part.curve is None and part.summary is None for part in parts):
        raise ValueError(
            "Some of y's columns had too little data for `fit`, which kept nothing of them; use "
            "partial_fit from the first rows on."
        )
    if any(part.summary is None for part in parts):
        raise ValueError(
            "The model was fitted by the dense exact method, which keeps no summary to add to; "
            "use partial_fit from the first rows on, or give a rank."
        )


def merge_parts(ours: list[Part], theirs: list[Part]) -> list[Part]:
    """Unsolved parts for the rows of both."""
    check_open(ours + theirs)
    if [len(part.survey.y_min) for part in ours] != [len(part.survey.y_min) for part in theirs]:
        raise mismatch("the columns of y, or in how they were fitted")
    merged = []
    for a, b in zip(ours, theirs, strict=True):
        if a.placement.space.key != b.placement.space.key:
            raise mismatch("kernel")
        if not a.placement.same_domain(b.placement):
            raise mismatch("domain")
        a, b = _on_basis(a, b.basis), _on_basis(b, a.basis)
        a, b = _narrowed(a, b.basis), _narrowed(b, a.basis)
        if (a.basis is None) != (b.basis is None) or (
            a.basis and b.basis and not a.basis.matches(b.basis)
        ):
            raise mismatch("grid, rank or kernel")
        assert a.summary is not None and b.summary is not None
        if a.survey.rows and b.survey.rows:
            with serial_blas.when(not a.placement.space.banded or a.basis is not None):
                summary = merge(a.summary, b.summary, a.placement, a.basis)
        else:  # an empty summary's shift means nothing
            summary = a.summary if a.survey.rows else b.summary
        merged.append(Part(a.placement, a.survey.merged(b.survey), a.basis, summary))
    return merged


def _on_basis(part: Part, basis: Basis | None) -> Part:
    """A plane's moments can join a summary on any eigenbasis."""
    if basis is None or not isinstance(part.summary, Moments):
        return part
    with serial_blas:
        return part._replace(
            basis=basis, summary=qr_of_moments(part.summary, part.placement, basis)
        )


def _narrowed(part: Part, basis: Basis | None) -> Part:
    """Known eigenfunctions are nested, so a summary on more of them holds the one on fewer."""
    ours, summary = part.basis, part.summary
    if (
        isinstance(ours, AnalyticBasis)
        and isinstance(basis, AnalyticBasis)
        and isinstance(summary, QRSummary)
        and basis.rank < ours.rank
    ):
        return part._replace(basis=basis, summary=summary.leading(basis.size))
    return part


def mismatch(what: str) -> ValueError:
    return ValueError(
        f"The models do not match: they differ in {what}. Build every part of one fit with the "
        "same arguments."
    )


def solve_part(part: Part, settings: Settings, latest: Rows | None = None) -> Part:
    """Solve a merged summary. If it cannot be solved yet, the part's advice says why."""
    try:
        check_not_empty(part.survey)
        if isinstance(part.summary, Moments):
            with serial_blas:
                part = solve_on_plane(part, settings, latest)
        elif part.basis is None:
            part = solve_by_cells(part, settings, latest)
        else:
            with serial_blas:
                part = (solve_on_basis if settings.rank else solve_by_rank)(part, settings, latest)
        if latest is not None and latest.survey.rows:
            check_weights(part.curve, latest)
        return part
    except TooLittleData as reason:
        return part._replace(curve=None, advice=str(reason))
