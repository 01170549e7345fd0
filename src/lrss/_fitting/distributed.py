"""The stream's steps as a Dask graph: a summary for each block, merged in a tree."""

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._data.axis import Axis
from .._data.survey import Survey
from .._errors import TooLittleData
from .._threads import serial_blas
from . import stream
from .intake import check_not_empty, read, stated_box
from .part import Part
from .settings import Settings
from .state import State

try:
    import dask
    import dask.array
except ImportError as error:
    raise ImportError('lrss.dask needs Dask; run `pip install "dask[array]"`.') from error

_FAN_IN = 8


class _Extent(NamedTuple):
    axis: Axis
    surveys: list[Survey]  # one for each summary


def fit_collections(settings: Settings, x: Any, y: Any, w: Any) -> State:
    stream.check_streamable(settings)
    blocks = _aligned_blocks({"x": x, "y": y, "sample_weight": w})
    on_workers = settings._replace(n_threads=settings.n_threads or 1)  # Dask brings the threads

    def over_blocks(task: Any, merge: Any, blocks: list[Any] = blocks) -> Any:
        shared = dask.delayed(partial(_naming_block, task), traverse=False)  # sent once
        level = [shared(index, *block) for index, block in enumerate(blocks)]
        while len(level) > 1:
            groups = [level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_merge_all)(merge, *group) for group in groups]
        return level[0].compute()

    # With a stated domain, one block is enough to learn the kind and the dimension of x.
    stated = stated_box(settings, settings.kernel._axis(np.empty(0))) is not None
    sample = blocks[:1] if stated else blocks
    axis, surveys = over_blocks(partial(_extent, on_workers), _widest, sample)
    for survey in () if stated else surveys:
        check_not_empty(survey)
    with serial_blas:
        layouts = [stream.first_layout(settings, axis, survey, False) for survey in surveys]
    parts = over_blocks(partial(_summaries, on_workers, axis, layouts), stream.merge_parts)
    with serial_blas:
        state = State(settings, axis, parts, np.ndim(y) == 2).solved()
    for part in state.parts:
        if part.curve is None:
            raise TooLittleData(part.advice)
    return state


def _naming_block(task: Any, index: int, *block: Any) -> Any:
    try:
        with serial_blas:
            return task(*block)
    except ValueError as error:
        raise ValueError(f"In block {index}: {error}") from None


def _merge_all(merge: Any, *results: Any) -> Any:
    with serial_blas:
        return reduce(merge, results)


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


def _aligned_blocks(arguments: dict[str, Any]) -> list[tuple[Any, ...]]:
    """For each block of rows, the delayed x, y and weights."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if "x" not in given or "y" not in given:
        raise ValueError("x or y is None; pass Dask arrays or dataframe columns.")
    frames = [value for value in given.values() if hasattr(value, "map_partitions")]
    arrays = {
        name: dask.array.asarray(value)
        for name, value in given.items()
        if not hasattr(value, "map_partitions")
    }
    for name, array in arrays.items():
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} has {array.ndim} dimensions; use (n,) or (n, columns).")
    known = {name: a for name, a in arrays.items() if not np.isnan(a.shape[0])}
    if known:
        lengths = next(iter(known.values())).chunks[0]
        if frames:
            lengths = tuple(frames[0].map_partitions(len).compute())
        for name, array in known.items():
            if len(array) != sum(lengths):
                raise ValueError(
                    f"{name} has length {len(array)}, but the others have {sum(lengths)}; "
                    "give one of each for every row."
                )
            arrays[name] = array.rechunk({0: lengths})
    columns = {}
    for name, value in given.items():
        if name in arrays:
            whole_rows = arrays[name].rechunk({1: -1}) if arrays[name].ndim == 2 else arrays[name]
            columns[name] = list(whole_rows.to_delayed(optimize_graph=False).ravel())
        else:
            columns[name] = value.to_delayed(optimize_graph=False)
    count = len(columns["x"])
    if any(len(blocks) != count for blocks in columns.values()):
        raise ValueError(
            "x, y and sample_weight have different numbers of partitions; take them from one "
            "dataframe, or repartition them alike."
        )
    return list(zip(*(columns.get(name, [None] * count) for name in arguments), strict=True))
