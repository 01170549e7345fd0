"""Many responses on Dask: each task fits some of Y's columns, with all their rows."""

from typing import Any

from ..._blas import serial_blas
from ..._data.deferred import computed
from ..model.many import Many
from ..settings import Settings
from .fitting import fit_many

_CELLS_A_TASK = 2**24  # of Y, where its chunks have to be made anew: 128 MiB


def fit_by_columns(settings: Settings, X: Any, Y: Any, w: Any, offset: Any) -> Many:
    import dask

    shared = dask.delayed(computed(X, w, offset), traverse=False)
    settings = settings._replace(n_threads=settings.n_threads or 1)
    if hasattr(Y, "map_partitions"):
        names = tuple(Y.columns) if Y.ndim == 2 else (Y.name,)
        step = max(_CELLS_A_TASK // max(len(Y), 1), 1)
        parts = (
            [Y[list(names[k : k + step])] for k in range(0, len(names), step)]
            if Y.ndim == 2
            else [Y]
        )
    elif hasattr(Y, "rechunk") and Y.ndim == 2:
        Y = Y if Y.numblocks[0] == 1 else Y.rechunk({0: -1, 1: "auto"})
        names, parts = tuple(range(Y.shape[1])), list(Y.to_delayed().ravel())
    else:
        raise ValueError(
            f"y is a {type(Y).__name__}; pass a Dask array or dataframe of shape (n, responses), "
            "or use the model's own fit."
        )
    task = dask.delayed(_fit_part)
    held = dask.delayed([settings], traverse=False)
    return Many.joined(list(dask.compute(*(task(held, shared, part) for part in parts))), names)


def _fit_part(settings: list[Settings], shared: Any, Y: Any) -> Many:
    X, w, offset = shared
    with serial_blas:
        return fit_many(settings[0], X, Y, w, offset)
