"""Prediction intervals from a family: its quantiles, mixed over the uncertainty in the mean."""

from typing import Any

import numpy as np

from ..._types import Floats

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(15)
_SHARES = _SHARES / _SHARES.sum()
_PRECISION = 1e-7  # relative, of a continuous quantile
_BLOCK = 2**14  # rows at a time


def prediction_limits(
    family: Any, eta: Floats, errors: Floats, w: Any, scale: float, level: float
) -> Floats:
    """(lower, upper). For counts they are attainable values, and hold at least the level."""
    out, w = np.full((2, len(eta)), np.nan), np.broadcast_to(w, len(eta))
    known = np.flatnonzero(~np.isnan(eta + errors + w))
    nodes, shares = (_NODES, _SHARES) if errors[known].any() else (np.zeros(1), np.ones(1))
    for rows in np.array_split(known, len(known) // _BLOCK + 1):
        means = family.link.mean(eta[rows, None] + errors[rows, None].clip(max=1e100) * nodes)
        means = means.clip(1e-130, 1e130)
        for side, chance in enumerate(((1 - level) / 2, (1 + level) / 2)):
            out[side, rows] = _quantile(family, means, shares, w[rows], scale, chance)
    return out


def _quantile(
    family: Any, means: Floats, shares: Floats, w: Floats, scale: float, chance: float
) -> Floats:
    """The least y that reaches the chance: by doubling steps out from the mean, then by halving."""

    def reaches(y: Floats, rows: Any) -> Any:
        return (y >= 0) & (
            family.cdf(y.clip(0)[:, None], means[rows], w[rows, None], scale) @ shares >= chance
        )

    unit, middle = family.unit(w, scale), means[:, len(shares) // 2]
    step = np.sqrt(family.variance(middle) * scale / w) * unit
    step, start = (
        (np.ceil(step + 1e-300), np.floor(middle * unit))
        if family.discrete
        else (step + 1e-300, middle)
    )
    lower, upper = start - step, start + step
    for end, sign in ((lower, -1), (upper, 1)):
        rows, reach = np.arange(len(w)), step.copy()
        for _ in range(600):
            rows = rows[reaches(end[rows], rows) == (sign < 0)]
            if not len(rows):
                break
            reach[rows] *= 2
            end[rows] += sign * reach[rows]
    if not family.discrete:  # zero itself may hold the chance
        upper[reaches(np.zeros(len(w)), slice(None))] = 0
        lower = lower.clip(0, upper)
    for _ in range(2000):
        close = (
            np.maximum(1, 1e-15 * upper)
            if family.discrete
            else np.maximum(_PRECISION * upper, 1e-300)
        )
        rows = np.flatnonzero(upper - lower > close)
        if not len(rows):
            break
        half = (lower[rows] + upper[rows]) / 2
        half = np.floor(half) if family.discrete else half
        enough = reaches(half, rows)
        upper[rows[enough]], lower[rows[~enough]] = half[enough], half[~enough]
    return np.minimum(upper / unit, family.own_link.mean(np.inf))
