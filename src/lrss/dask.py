"""Fitting to Dask collections. Only small summaries leave the workers."""

from typing import TypeVar as _TypeVar

from numpy.typing import ArrayLike as _ArrayLike

from ._estimators.by_response import ByResponse as _ByResponse
from ._estimators.gam import GAM as _GAM
from ._estimators.sizing import noise_size as _noise_size
from ._estimators.spline import SmoothingSpline as _SmoothingSpline
from ._progress import reported as _reported
from ._types import TableLike as _TableLike

__all__ = ["fit"]

_Model = _TypeVar("_Model", _SmoothingSpline, _GAM, _ByResponse)


@_reported
def fit(
    model: _Model,
    x: _TableLike,
    y: _TableLike | None = None,
    sample_weight: _ArrayLike | None = None,
    offset: _ArrayLike | None = None,
) -> _Model:
    """Fit a model to Dask collections, on the current scheduler.

    Parameters
    ----------
    model : SmoothingSpline, GAM or ByResponse
        A `GAM` may have any family and any noise but `AR1`. A `ByResponse` is split by y's columns,
        and each task has the whole of x.
    x : Dask array, series or dataframe
        Of shape (n,) or (n, d). For a `GAM`, the table, of which only the terms' columns are read.
    y : Dask array, series or dataframe
        Of shape (n,), or (n, m) for m curves or responses. A formula may name it instead.
    sample_weight : array-like of shape (n,), or float, optional
        Lazy or in memory.
    offset : array-like of shape (n,), or float, optional
        Not for a `SmoothingSpline`.

    Returns
    -------
    SmoothingSpline, GAM or ByResponse
        `model` itself, fitted.
    """
    if isinstance(model, _ByResponse):
        from ._gam.many.distributed import fit_by_columns

        return model._adopt(fit_by_columns(model._settings(), x, y, sample_weight, offset))
    if isinstance(model, _GAM):
        from ._gam.rows.distributed import DaskReader

        settings = model._settings()
        if settings.noise.ar1:
            raise ValueError(
                "noise is AR1, which needs all the rows in order; use the model's own fit."
            )
        return model._fit(
            DaskReader(settings.used_columns(), settings.formula, x, y, sample_weight, offset),
            settings,
        )
    from ._spline.distributed import fit_collections

    if not isinstance(model, _SmoothingSpline):
        raise ValueError(
            f"model is a {type(model).__name__}; pass a SmoothingSpline, a GAM or a ByResponse. "
            'For two classes, pass GAM(family="binomial").'
        )
    if offset is not None:
        raise ValueError("offset is for a GAM; for a SmoothingSpline, subtract it from y.")
    return model._adopt(fit_collections(model._settings(x), x, y, sample_weight, _noise_size))
