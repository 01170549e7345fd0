"""The plot of a fit's residuals."""

from typing import Any

import numpy as np

from .._data.axis import NUMBERS
from .._inference.findings import (
    Residuals,
    autocorrelations,
    deviation,
    likeliest_order,
    spread_groups,
)
from . import draw


def plot(residuals: Residuals) -> Any:
    from scipy.special import ndtri

    scores, n = residuals.scores, len(residuals.scores)
    against, spread, quantiles, lags = draw.panels(4)
    draw.rows(against, NUMBERS, residuals.fitted, scores)
    against.axhline(0, color="C3", linewidth=1)
    title = (
        "Residuals"
        if residuals.variance is None
        else f"Residuals, dispersion {residuals.variance.ratio:.2f}"
    )
    draw.label(against, "fitted mean", "standardized residual", title)

    name, groups, _ = spread_groups(residuals)
    axis, key = residuals.columns.get(name, (NUMBERS, residuals.fitted))
    draw.rows(spread, axis, key, abs(scores))
    middles, sizes = np.array(
        [(np.median(key[g]), deviation(scores[g])) for g in groups if len(g)]
    ).T
    spread.plot(draw.shown(axis, middles), sizes, "o-", color="C3", markersize=4)
    draw.label(
        spread, draw.axis_title(axis, name), "size of residual", "Spread, which should be level"
    )

    ends = np.minimum(np.arange(200), n - 1)
    places = np.unique(
        np.concatenate([ends, np.linspace(0, n - 1, 1000).astype(np.intp), n - 1 - ends])
    )
    normal = ndtri((places + 0.5) / n)
    draw.rows(quantiles, NUMBERS, normal, np.sort(scores)[places])
    quantiles.plot(normal[[0, -1]], normal[[0, -1]] * deviation(scores), color="C3", linewidth=1)
    draw.label(quantiles, "normal quantile", "residual", "Quantiles, which should be straight")

    order = likeliest_order(residuals)[0]
    found = autocorrelations(residuals, order)
    lags.bar(np.arange(1, len(found) + 1), found, 0.5, color="0.35")
    lags.axhspan(-draw.BAND / n**0.5, draw.BAND / n**0.5, color="C3", alpha=0.25, linewidth=0)
    lags.locator_params(axis="x", integer=True)
    hidden = "" if order.rho is None else f"; rho {order.rho:.2f} if fitted"
    draw.label(lags, f"lag, in order of {order.name}", "correlation", f"Autocorrelation{hidden}")
    return against.figure
