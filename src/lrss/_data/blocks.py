"""Dask collections as aligned blocks of rows, and a fold over them where they live."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _progress
from .arrays import unwrap
from .deferred import collected, is_lazy, partitions_together, refuse_unpaired
from .frames import has_zone, is_coded, wrapped

try:
    import dask
    import dask.array
except ImportError as error:
    raise ImportError('lrss.dask needs Dask; run `pip install "dask[array]"`.') from error

_FAN_IN = 8  # results merged by one task


def aligned_blocks(arguments: dict[str, Any]) -> list[Any]:
    """For each block of rows, a delayed tuple of the arguments. Scalars and None go to all."""
    arguments = dict(zip(arguments, collected(tuple(arguments.values())), strict=True))
    refuse_unpaired(arguments.values())
    frames = {name: value for name, value in arguments.items() if hasattr(value, "map_partitions")}
    columns: dict[str, Any] = {}
    arrays = {}
    for name, value in arguments.items():
        if name in frames or value is None:
            continue
        array = value if is_lazy(value) else _in_memory(value, name)
        if len(array.shape) > 2:
            raise ValueError(f"{name} has {array.ndim} dimensions; use (n,) or (n, columns).")
        if array.shape:
            arrays[name] = array
    if not frames and not arrays:
        raise ValueError("The arguments have no rows; pass Dask arrays or dataframe columns.")
    if frames:
        together = partitions_together(list(frames.values()))
        columns = {name: [block[k] for block in together] for k, name in enumerate(frames)}
    known = {name: array for name, array in arrays.items() if not np.isnan(array.shape[0])}
    lengths: tuple[int, ...] = ()
    if known and frames:
        lengths = dask.compute(*map(dask.delayed(len), next(iter(columns.values()))))
    elif known:
        first = next(filter(is_lazy, known.values()), next(iter(known.values())))
        lengths = first.chunks[0] if hasattr(first, "chunks") and is_lazy(first) else (len(first),)
    for name, array in arrays.items():
        columns[name] = _blocks_of(array, name, lengths if name in known else None)
    counts = {len(blocks) for blocks in columns.values()}
    if len(counts) > 1:
        raise ValueError(
            f"{', '.join(columns)} have different numbers of partitions; take them from one "
            "dataframe, or repartition them alike."
        )
    return [
        dask.delayed(_as_tuple)(
            *(columns[n][k] if n in columns else v for n, v in arguments.items())
        )
        for k in range(counts.pop())
    ]


def fold_blocks(
    task: Callable[..., Any], merge: Callable[[Any, Any], Any], blocks: list[Any]
) -> Any:
    """task(*block) for every block, merged in a tree. Only the results leave the workers."""
    shared = dask.delayed(partial(_naming_block, task), traverse=False)  # sent once
    level = [shared(index, block) for index, block in enumerate(blocks)]
    while len(level) > 1:
        groups = [level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN)]
        level = [dask.delayed(_merge_all)(merge, *group) for group in groups]
    steps = _progress.current.get() or _progress.Steps()
    steps.known += len(blocks)
    total = level[0].compute()
    steps.done += len(blocks)
    return total


def _in_memory(value: Any, name: str) -> Any:
    """Something with a shape, whose slices are rows."""
    frame = wrapped(value)
    if frame is None:
        return unwrap(value, name)
    if len(frame.shape) < 2:  # an array would reach a worker without its zone or declared order
        return frame if has_zone(frame) or is_coded(frame) else unwrap(value, name)
    return frame.to_native() if hasattr(value, "collect") else value


def _blocks_of(array: Any, name: str, lengths: tuple[int, ...] | None) -> list[Any]:
    if lengths is not None and len(array) != sum(lengths):
        raise ValueError(
            f"{name} has length {len(array)}, but the others have {sum(lengths)}; "
            "give one of each for every row."
        )
    if not is_lazy(array):
        edges = np.cumsum([0, *(lengths or ())], dtype=np.int64).tolist()
        rows = getattr(array, "iloc", array)
        return [dask.delayed(rows[a:b], traverse=False) for a, b in pairwise(edges)]
    chunks: dict[int, Any] = {} if lengths is None else {0: lengths}
    array = dask.array.asanyarray(array).rechunk(chunks | ({1: -1} if array.ndim == 2 else {}))
    return list(array.to_delayed(optimize_graph=False).ravel())


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def _naming_block(task: Callable[..., Any], index: int, block: tuple[Any, ...]) -> Any:
    try:
        return task(*block)
    except ValueError as error:
        raise ValueError(f"In block {index}: {error}") from None


def _merge_all(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    # A merge may add in place, and Dask may need its inputs again if a worker is lost.
    return reduce(merge, results[1:], deepcopy(results[0]))
