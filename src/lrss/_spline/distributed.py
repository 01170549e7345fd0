"""The stream's steps as a Dask graph: a summary for each block, merged in a tree."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._bases.basis import AnalyticBasis
from .._bases.sites import FILLED, filled_share
from .._blas import serial_blas
from .._data.axis import Axis
from .._data.blocks import aligned_blocks, fold_blocks
from .._data.copies import MOST_GATHERED, TOO_MANY_COPIES, Keyed, may_interpolate, one_number
from .._data.frames import column_names
from .._data.neighbours import spread_positions
from .._data.survey import Survey
from .._data.times import common_zoned
from .._errors import TooLittleData
from .._space import Placement
from .._types import Floats
from ..kernels import _contract as contract
from .checks.structure import sample_rows
from .intake import check_not_empty, read, stated_box
from .routes import stream
from .routes.grids import basis_among, uses_harmonics
from .routes.part import Part
from .settings import Settings
from .state import State, by_grid_names
from .uneven import Sizer

_RANK = 1024  # of a surface, which is solved only once here
_SITES = 8192  # that leave a block, to choose a grid among


class _Extent(NamedTuple):
    axis: Axis
    surveys: list[Survey]  # one for each summary


def fit_collections(settings: Settings, x: Any, y: Any, w: Any, sizer: Sizer) -> State:
    stream.check_streamable(settings)
    if x is None or y is None:
        raise ValueError("x or y is None; pass Dask arrays or dataframe columns.")
    x = by_grid_names(settings, x)
    blocks = aligned_blocks({"x": x, "y": y, "sample_weight": w})
    on_workers = settings._replace(n_threads=settings.n_threads or 1)  # Dask brings the threads
    # With a stated domain, one block is enough to learn the kind and the dimension of x.
    stated = stated_box(settings, contract.axis_for(settings.kernel)) is not None
    sample = blocks[:1] if stated else blocks
    axis, surveys = fold_blocks(partial(_extent, on_workers), _widest, sample)
    some = max(surveys, key=lambda survey: survey.rows)
    if not stated:
        check_not_empty(some)
    surveys = [survey if (survey.lower < survey.upper).all() else some for survey in surveys]
    layouts = [stream.first_layout(settings, axis, survey, False) for survey in surveys]
    placement = layouts[0][0]
    if placement.space.dimension > 1 and settings.rank is None and settings.grid is None:
        layouts = _following_the_data(settings, axis, layouts, blocks)
    parts, keyed = fold_blocks(partial(_summaries, on_workers, axis, layouts), _both_merged, blocks)
    names = column_names(x), column_names(y)
    state = State(
        settings,
        axis,
        parts,
        () if np.ndim(y) < 2 else (sum(len(part.survey.y_min) for part in parts),),
        *names,
    ).solved()
    if not any(part.curve for part in state.parts):
        raise TooLittleData(state.parts[0].advice)
    rows, df = max(part.survey.rows for part in parts), state.most_df
    if not settings.smoothing.from_data or not (
        may_interpolate(rows, df) or keyed.hide_the_noise()
    ):
        return state
    if rows * (state.curves + placement.space.dimension) > MOST_GATHERED:
        raise ValueError(TOO_MANY_COPIES)
    gathered = State.fitted(settings, x, y, w, sizer)  # copies may lie in any blocks
    return gathered if gathered.copies else state


def _both_merged(ours: Any, theirs: Any) -> tuple[list[Part], Keyed]:
    return stream.merge_parts(ours[0], theirs[0]), ours[1].merged(theirs[1])


def _following_the_data(
    settings: Settings, axis: Axis, layouts: list[stream.Layout], blocks: list[Any]
) -> list[stream.Layout]:
    """With one more pass, for sites that show whether the rows fill the domain."""
    placement = layouts[0][0]
    points = fold_blocks(
        partial(_sites, settings._replace(n_threads=1), axis, placement), _fewer_sites, blocks
    )
    with serial_blas:
        if (
            settings.method != "analytic"
            and len(points)
            and filled_share(placement.space, points) < FILLED
        ):
            return [(placement, basis_among(points, placement, _RANK))] * len(layouts)
    if uses_harmonics(settings, placement):
        return [(placement, AnalyticBasis(placement.space, _RANK))] * len(layouts)
    return layouts


def _sites(settings: Settings, axis: Axis, placement: Placement, x: Any, y: Any, w: Any) -> Floats:
    rows = read(settings, x, y, w, axis, split=False).groups[0]
    return _fewer_sites(placement.unit(sample_rows(rows, _SITES).x))


def _fewer_sites(*parts: Floats) -> Floats:
    points = np.unique(np.vstack(parts), axis=0)
    return points[spread_positions(len(points), _SITES)]


def _extent(settings: Settings, x: Any, y: Any, w: Any) -> _Extent:
    data = read(settings, x, y, w, split=stream.splits_curves(settings))
    return _Extent(data.axis, [rows.survey for rows in data.groups])


def _widest(a: _Extent, b: _Extent) -> _Extent:
    """Both extents, on the axis that starts first. That of an empty block means nothing."""
    a, b = sorted((a, b), key=lambda e: (not any(s.rows for s in e.surveys), e.axis.origin))
    later = float(b.axis.origin - a.axis.origin)
    moved = [s._replace(lower=s.lower + later, upper=s.upper + later) for s in b.surveys]
    axis = a.axis._replace(zoned=common_zoned((a.axis.zoned, b.axis.zoned), "x"))
    return _Extent(axis, list(map(Survey.merged, a.surveys, moved)))


def _summaries(
    settings: Settings, axis: Axis, layouts: list[stream.Layout], x: Any, y: Any, w: Any
) -> tuple[list[Part], Keyed]:
    data = read(settings, x, y, w, axis, split=stream.splits_curves(settings))
    sites, ys, _ = data.groups[0].whole()
    keyed = Keyed.of(list(np.atleast_2d(sites.T)), one_number(ys))
    return stream.summarize_piece(data, settings, layouts), keyed
