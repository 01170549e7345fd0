"""The stream's steps as a Dask graph: a summary for each block, merged in a tree."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.axis import Axis
from .._data.blocks import aligned_blocks, fold_blocks
from .._data.frames import column_names
from .._data.survey import Survey
from .._errors import TooLittleData
from ..kernels import _contract as contract
from .intake import check_not_empty, read, stated_box
from .routes import stream
from .routes.part import Part
from .settings import Settings
from .state import State, by_grid_names


class _Extent(NamedTuple):
    axis: Axis
    surveys: list[Survey]  # one for each summary


def fit_collections(settings: Settings, x: Any, y: Any, w: Any) -> State:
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
    for survey in () if stated else surveys:
        check_not_empty(survey)
    layouts = [stream.first_layout(settings, axis, survey, False) for survey in surveys]
    parts = fold_blocks(partial(_summaries, on_workers, axis, layouts), stream.merge_parts, blocks)
    names = column_names(x), column_names(y)
    state = State(settings, axis, parts, np.ndim(y) == 2, *names).solved()
    for part in state.parts:
        if part.curve is None:
            raise TooLittleData(part.advice)
    return state


def _extent(settings: Settings, x: Any, y: Any, w: Any) -> _Extent:
    data = read(settings, x, y, w, split=stream.splits_curves(settings))
    return _Extent(data.axis, [rows.survey for rows in data.groups])


def _widest(a: _Extent, b: _Extent) -> _Extent:
    """Both extents, on the axis that starts first. That of an empty block means nothing."""
    a, b = sorted((a, b), key=lambda e: (not any(s.rows for s in e.surveys), e.axis.origin))
    later = float(b.axis.origin - a.axis.origin)
    moved = [s._replace(lower=s.lower + later, upper=s.upper + later) for s in b.surveys]
    return _Extent(a.axis, list(map(Survey.merged, a.surveys, moved)))


def _summaries(
    settings: Settings, axis: Axis, layouts: list[stream.Layout], x: Any, y: Any, w: Any
) -> list[Part]:
    data = read(settings, x, y, w, axis, split=stream.splits_curves(settings))
    return stream.summarize_piece(data, settings, layouts)
