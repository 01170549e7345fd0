"""The distribution of a new y: the family's, mixed over the uncertainty in the mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Floats

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(15)
_SHARES = _SHARES / _SHARES.sum()
_PRECISION = 1e-7  # relative, of a continuous quantile
_BLOCK = 2**14  # rows at a time


def _mixtures(family: Any, eta: Floats, errors: Floats, w: Any, scale: Any) -> Iterator[Any]:
    """For blocks of the rows that lack nothing: those rows, their means [row, node], the nodes'
    shares, and the rows' weights and scales."""
    w, scale = np.broadcast_to(w, len(eta)), np.broadcast_to(scale, len(eta))
    known = np.flatnonzero(~np.isnan(eta + errors + w + scale))
    nodes, shares = (_NODES, _SHARES) if errors[known].any() else (np.zeros(1), np.ones(1))
    for rows in np.array_split(known, len(known) // _BLOCK + 1):
        means = family.link.mean(eta[rows, None] + errors[rows, None].clip(max=1e100) * nodes)
        yield rows, means.clip(1e-130, 1e130), shares, w[rows], scale[rows]


def mixed_cdf(family: Any, y: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
    out = np.full(len(eta), np.nan)
    for rows, means, shares, own, scales in _mixtures(family, eta, errors, w, scale):
        counts = y[rows].clip(0, 1e300) * family.unit(own, scales)
        counts = np.floor(counts * (1 + _PRECISION)) if family.discrete else counts
        chances = family.cdf(counts[:, None], means, own[:, None], scales[:, None]) @ shares
        is_last = y[rows] >= family.own_link.mean(np.inf)
        out[rows] = np.where(is_last, 1.0, chances.clip(0, 1) * (y[rows] >= 0))
    return out


def mixed_quantiles(
    family: Any, eta: Floats, errors: Floats, w: Any, scale: Any, chances: Floats
) -> Floats:
    """[chance, row]. For counts they are the least values that reach those chances."""
    out = np.full((len(chances), len(eta)), np.nan)
    for rows, means, shares, own, scales in _mixtures(family, eta, errors, w, scale):
        for k, chance in enumerate(chances):
            out[k, rows] = _quantile(family, means, shares, own, scales, chance)
    return out


def _quantile(
    family: Any, means: Floats, shares: Floats, w: Floats, scale: Floats, chance: float
) -> Floats:
    """The least y that reaches the chance: by doubling steps out from the mean, then by halving."""

    def reaches(y: Floats, rows: Any) -> Any:
        return (y >= 0) & (
            family.cdf(y.clip(0)[:, None], means[rows], w[rows, None], scale[rows, None]) @ shares
            >= chance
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
