"""Lazy frames and arrays. Evaluated apart, each may put its rows in an order of its own."""

import re
import sys
from typing import Any

import numpy as np

from .plans import collected_together, is_plan

PLAIN = (np.ndarray, np.generic, list, tuple, dict, str, int, float, type(None))

# Names of Dask tasks that promise no order of rows.
_UNORDERED_TASK = re.compile(r"shuffle|hash-?join|p2p(?!.*rechunk)", re.I)


def computed(*values: Any) -> tuple[Any, ...]:
    """The values, with lazy ones computed together, or refused if their rows may not pair."""
    if all(isinstance(value, PLAIN) for value in values):
        return values
    values = collected(values)
    if not any(is_lazy(value) for value in values):
        return values
    import dask

    refuse_unpaired(values)
    frames = [k for k, value in enumerate(values) if hasattr(value, "map_partitions")]
    found = list(values)
    if len(frames) > 1:
        blocks = partitions_together([values[k] for k in frames])
        for k in frames:
            found[k] = None
        blocks, found = dask.compute(blocks, found)
        for k, parts in zip(frames, zip(*blocks, strict=True), strict=True):
            found[k] = sys.modules["pandas"].concat(parts)
        return tuple(found)
    return dask.compute(*values)


def collected(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """With lazy frames other than Dask's evaluated, if there are other rows to pair with."""
    values = tuple(map(_native, values))
    if sum(map(_has_rows, values)) < 2:
        return values
    plans = {k: value for k, value in enumerate(values) if is_plan(value)}
    alone = len(plans) == sum(map(_has_rows, values))
    frames = dict(zip(plans, collected_together(list(plans.values()), alone), strict=True))
    return tuple(frames.get(k, value) for k, value in enumerate(values))


def _native(value: Any) -> Any:
    """A lazy frame without narwhals' wrapper, and a Dask index as a column."""
    if type(value).__module__.startswith("narwhals") and hasattr(value, "collect"):
        value = value.to_native()
    return value.to_series() if is_lazy(value) and hasattr(type(value), "to_series") else value


def is_lazy(value: Any) -> bool:
    graph = None if isinstance(value, PLAIN) else getattr(type(value), "__dask_graph__", None)
    return graph is not None and value.__dask_graph__() is not None


def _has_rows(value: Any) -> bool:
    return not (value is None or np.isscalar(value) or getattr(value, "ndim", 1) == 0)


def refuse_unpaired(values: Any) -> None:
    """Dask evaluates frames as one. An array, lazy or not, was ordered apart from all else."""
    rows = [value for value in values if _has_rows(value)]
    if len(rows) < 2 or all(hasattr(value, "map_partitions") for value in rows):
        return
    if any(_is_unordered(value) for value in rows if is_lazy(value)):
        raise ValueError(
            "An argument comes from a Dask frame that is shuffled, merged or drawn at random, "
            "whose rows may be in another order at each evaluation, so the arguments' rows would "
            "not pair; pass X and y as columns of that one frame, or persist() it first."
        )


def _is_unordered(value: Any) -> bool:
    """By the names of its tasks or, if the caller's code ran on a frame, by two evaluations."""
    import dask
    from dask.base import tokenize
    from dask.utils import key_split

    is_frame = hasattr(value, "map_partitions")
    graph = (value.optimize() if is_frame else value).__dask_graph__()
    names = {key_split(key) for key in graph}
    if not is_frame and not any("values" in name for name in names):  # no frame became an array
        return False
    if any(_UNORDERED_TASK.search(name) for name in names):
        return True
    parts = [
        dask.delayed(tokenize)(part)
        for part in (value.to_delayed() if is_frame else value.to_delayed().ravel())
    ]
    return dask.compute(*parts) != dask.compute(*parts)


def partitions_together(frames: list[Any]) -> list[Any]:
    """For each partition, a delayed tuple of these Dask frames' parts.

    They are one expression, so Dask reads only their columns, and shuffles them as one.
    """
    import dask.dataframe

    if len({frame.npartitions for frame in frames}) > 1:
        raise ValueError(
            "The arguments have different numbers of partitions; take them from one dataframe, "
            "or repartition them alike."
        )
    options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
    with dask.config.set({"dataframe.convert-string": False}):  # or a box may be made text
        boxes = dask.dataframe.map_partitions(_boxed, *frames, **options).to_delayed()
    return [dask.delayed(_unboxed)(box) for box in boxes]


def _boxed(*parts: Any) -> Any:
    return sys.modules["pandas"].Series([parts], dtype=object)


def _unboxed(box: Any) -> tuple[Any, ...]:
    return box.iloc[0]
