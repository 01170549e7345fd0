"""The distribution of a new y: the family's, mixed over the uncertainty in the mean."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(15)
_SHARES = _SHARES / _SHARES.sum()
_PRECISION = 1e-7  # relative, of a continuous quantile
_BLOCK = 2**14  # rows at a time


class _Rows(NamedTuple):
    """Each array has the shape (row, 1)."""

    eta: Floats
    errors: Floats  # of eta
    w: Floats
    scale: Floats

    def take(self, rows: Any) -> "_Rows":
        return _Rows(*(each[rows] for each in self))


def _blocks(*given: Any) -> Iterator[tuple[Any, _Rows]]:
    """Of the rows that lack nothing, with their places."""
    eta, errors, w, scale = np.broadcast_arrays(*given)
    known = np.flatnonzero(~np.isnan(eta + errors + w + scale))
    for rows in np.array_split(known, len(known) // _BLOCK + 1):
        yield rows, _Rows(eta, errors.clip(max=1e100), w, scale).take(rows[:, None])


def _chances(family: Any, y: Floats, rows: _Rows) -> Floats:
    """Of a new y, times its unit, being at most this one: the mean of F(y | eta + errors z).

    As eta passes the link of y, F falls from one to zero over about the noise's own width. If the
    errors are wider than that, as a new group's may be, fixed nodes would straddle the fall. So the
    nodes are drawn towards it, and integrate only F's difference from a normal cdf of that width,
    whose own mean is known.
    """
    from scipy.special import ndtr

    (eta, errors, w, scale), link, y = rows, family.link, y[:, None]
    if not errors.any():
        return family.cdf(y, link.mean(eta).clip(1e-130, 1e130), w, scale)[:, 0]
    top = min(family.own_link.mean(np.inf), 1e100) * (1 - 1e-12)
    mean = ((y + family.half_step(w, scale)) / family.unit(w, scale)).clip(1e-100, top)
    with np.errstate(all="ignore"):
        fall = link.of_mean(mean)
        slope, sigma = link.slope(fall), np.sqrt(family.variance(mean) * scale / w)
        width, sign = (sigma / abs(slope)).clip(1e-50, 1e50), np.copysign(1, slope)
        kept = 1 / np.maximum((errors / width) ** 2 + 0.5, 1)  # of z's variance, by the nodes
        z = (1 - kept) * (fall - eta) / errors.clip(1e-100) + np.sqrt(kept) * _NODES
        shares = np.sqrt(kept) * _SHARES * np.exp((_NODES**2 - z**2) / 2)
    etas = eta + errors * z
    own = family.cdf(y, link.mean(etas).clip(1e-130, 1e130), w, scale)
    differences = (own - ndtr(sign * (fall - etas) / width)) * shares
    return ndtr(sign * (fall - eta) / np.hypot(errors, width))[:, 0] + differences.sum(axis=1)


def mixed_cdf(family: Any, y: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
    out = np.full(len(eta), np.nan)
    for places, rows in _blocks(eta, errors, w, scale):
        own = y[places]
        counts = own.clip(0, 1e300) * family.unit(rows.w[:, 0], rows.scale[:, 0])
        counts = np.floor(counts * (1 + _PRECISION)) if family.discrete else counts
        chances = _chances(family, counts, rows).clip(0, 1) * (own >= 0)
        out[places] = np.where(own >= family.own_link.mean(np.inf), 1.0, chances)
    return out


def mixed_quantiles(
    family: Any, eta: Floats, errors: Floats, w: Any, scale: Any, chances: Floats
) -> Floats:
    """[chance, row]. For counts they are the least values that reach those chances."""
    out = np.full((len(chances), len(eta)), np.nan)
    for places, rows in _blocks(eta, errors, w, scale):
        for k, chance in enumerate(chances):
            out[k, places] = _quantile(family, rows, chance)
    return out


def _quantile(family: Any, given: _Rows, chance: float) -> Floats:
    """The least y that reaches the chance: by doubling steps out from the mean, then by halving."""

    def reaches(y: Floats, rows: Any) -> Any:
        return (y >= 0) & (_chances(family, y.clip(0), given.take(rows)) >= chance)

    eta, _, w, scale = given.take((slice(None), 0))
    unit, middle = family.unit(w, scale), family.link.mean(eta).clip(1e-130, 1e130)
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
    return np.minimum(np.where(upper < 1e129, upper / unit, np.inf), family.own_link.mean(np.inf))
