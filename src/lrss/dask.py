"""Fitting to Dask collections. Only small summaries leave the workers."""

from typing import Any as _Any

from ._estimators.spline import SmoothingSpline as _SmoothingSpline

__all__ = ["fit"]


def fit(model: _SmoothingSpline, x: _Any, y: _Any, sample_weight: _Any = None) -> _SmoothingSpline:
    """Fit `model` to Dask arrays or dataframe columns, on the current scheduler, and return it.

    Without a stated domain, one more pass over the data finds it.
    """
    from ._spline.distributed import fit_collections

    if not isinstance(model, _SmoothingSpline):
        raise ValueError(f"model is a {type(model).__name__}; pass a SmoothingSpline.")
    return model._adopt(fit_collections(model._settings(x), x, y, sample_weight))
