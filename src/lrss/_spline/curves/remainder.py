"""The prior covariance that lies between knots: with a knot at every x, and with equal cells.

For splines with knots at the integers, it
is G(s - t) - sum_j L_j(s) G(j - t), where G is the generalized covariance of order m and the
L_j are the cardinal splines. Data barely reduce it, so it adds to a banded fit's posterior.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._piecewise import (
    FACTORIALS,
    Partition,
    Piecewise,
    gauss_rule,
    interpolation_matrix,
    legendre,
    scaled_powers,
)
from ..._types import Floats, Indices

_REACH = 24  # knots on each side; the L_j fall by half or more with each
_KNOTS = np.arange(-_REACH, _REACH + 2.0)
_BLOCK = 4096  # pairs in hand at a time


def remainder_covariance(m: int, s: Floats, a: Indices, t: Floats, b: Indices) -> Floats:
    """Of f^(a)(s) and f^(b)(t), pair by pair."""
    out, origin = np.zeros(len(s)), np.floor(s)
    s, t = s - origin, t - origin
    for order in np.unique(a):
        near = np.flatnonzero((a == order) & (abs(t) < _REACH / 2))
        for k in np.array_split(near, len(near) // _BLOCK + 1):
            at_knots = _generalized(m, _KNOTS - t[k, None], b[k, None])
            spanned = (_cardinal(m)(s[k], order) * at_knots).sum(axis=1)
            out[k] = (_generalized(m, s[k] - t[k], order + b[k]) - spanned) * (-1.0) ** b[k]
    return out


@cache
def remainder_variance(m: int, order: int) -> Piecewise:
    """As a polynomial in the place within a cell."""
    nodes = gauss_rule(4 * m - 1 - 2 * order)[0]
    orders = np.full(len(nodes), order, np.intp)
    values = remainder_covariance(m, nodes, orders, nodes, orders)
    return Piecewise(Partition.even(1), (interpolation_matrix(len(nodes)) @ values)[None, :, None])


def _generalized(m: int, distance: Floats, order: Any) -> Floats:
    """A derivative of (-1)^m |d|^(2m - 1) / (2 (2m - 1)!)."""
    signs = (-1.0) ** m * np.where(distance < 0, (-1.0) ** order, 1.0)
    return signs * scaled_powers(abs(distance), 2 * m - 1 - order) / 2


@cache
def _cardinal(m: int) -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(_KNOTS, np.eye(len(_KNOTS)), 2 * m - 1)


def unit_bridge(m: int, s: Floats, a: Indices, t: Floats, b: Indices) -> Floats:
    """The prior covariance of f^(a)(s) and f^(b)(t) on [0, 1], given the states at both ends."""
    shared, total = np.minimum(s, t), np.zeros(len(s))
    for node, share in zip(*gauss_rule(m + 1), strict=True):
        u = shared * node
        total += share * shared * scaled_powers(s - u, m - 1 - a) * scaled_powers(t - u, m - 1 - b)
    degrees = np.arange(m)
    shapes = legendre(m) * FACTORIALS[:m] * np.sqrt(2 * degrees[:, None] + 1)
    first = scaled_powers(s[:, None], degrees + m - a[:, None]) @ shapes.T
    second = scaled_powers(t[:, None], degrees + m - b[:, None]) @ shapes.T
    return total - (first * second).sum(axis=1)


@cache
def bridge_polynomial(m: int, order: int) -> Floats:
    """Its variance, in powers of the place; first, the constant of integrated white noise."""
    k, degrees = m - order, np.arange(m)
    series = np.zeros(4 * m)
    series[2 * k - 1] = wander = 1 / ((2 * k - 1) * FACTORIALS[k - 1] ** 2)
    shapes = (
        legendre(m) * FACTORIALS[:m] * np.sqrt(2 * degrees[:, None] + 1) / FACTORIALS[degrees + k]
    )
    for shape in shapes:
        series[2 * k : 2 * k + 2 * m - 1] -= np.convolve(shape, shape)
    return np.append(wander, series)
