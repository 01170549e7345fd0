"""Splines on the sphere, with the Laplace-Beltrami penalty."""

from functools import cache
from math import isqrt

import numpy as np
from numpy.polynomial.polynomial import polyval

from .. import _core
from .._data.arrays import as_count
from .._data.axis import NUMBERS, Axis
from .._piecewise import gauss_rule
from .._space import Box, Functions, Placement, Space
from .._types import Floats
from ._kernel import BuiltIn

_OCTAVES = 60  # of squared distance in the table; the kernel is flat to rounding below them
_SERIES_TERMS = 60  # each series is used where its variable is at most 1/2


class Spherical(BuiltIn):
    """The spline for the globe. x is (latitude, longitude) in degrees, in any convention.

    Parameters
    ----------
    order : int
        From 2 to 6; higher is smoother. The penalty is the Laplacian to the power order / 2.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [90, 180]
    >>> kernel = lrss.kernels.Spherical()
    >>> model = lrss.SmoothingSpline(kernel).fit(x, np.sin(np.radians(x[:, 0])))
    >>> print(model([[30, 0]]).round(2))
    [0.5]
    """

    _arguments = ("order",)
    _dimension = 2
    _bounded = False

    def __init__(self, order: int = 2) -> None:
        self.order = as_count(order, "order", 2, 6)

    def _axis(self, x: Floats) -> Axis:
        return NUMBERS

    def _stated(self, axis: Axis) -> Box:
        return np.array([-90.0, -180.0]), np.array([90.0, 180.0])

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        return Placement(_space(self.order), lower, upper, 0.0, 1.0)


class _SphereSpace(Space):
    """R = the sum over l >= 1 of (2l + 1) P_l(cos angle) / (4 pi (l (l + 1))^m).

    Points lie on a sphere of diameter 1, so that a squared distance is (1 - cos angle) / 2.
    """

    dimension = 2
    null_size = 1
    has_constant = spherical = True

    def __init__(self, order: int) -> None:
        self.key = ("sphere", order)
        self._order = order
        nodes = gauss_rule(8)[0]
        mantissas = 1 + (np.arange(16)[:, None] + nodes) / 16
        values = _zonal(order, 2.0 ** np.arange(-_OCTAVES, 0)[:, None, None] * mantissas)
        local = np.linalg.solve(np.vander(nodes, increasing=True), values.reshape(-1, 8).T)
        self._table = np.ascontiguousarray(local.T * 16.0 ** np.arange(8))

    def embed(self, u: Floats) -> Floats:
        if (abs(u[:, 0]) > 90).any():
            raise ValueError(
                "x has latitudes beyond 90 degrees; give its columns as (latitude, longitude)."
            )
        latitude, longitude = np.radians(u[:, 0]), np.radians(u[:, 1] % 360)
        ring = np.where(abs(u[:, 0]) == 90, 0.0, np.cos(latitude) / 2)
        return np.column_stack(
            [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude) / 2]
        )

    def unembed(self, u: Floats) -> Floats:
        return np.degrees(np.column_stack([np.arcsin(2 * u[:, 2]), np.arctan2(u[:, 1], u[:, 0])]))

    def null(self, u: Floats, order: int = 0) -> Floats:
        return np.ones((len(u), 1))

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        out = np.empty((len(u), len(v)))
        if out.size:
            _core.kernels.octave_table(self._table, 2.0**-_OCTAVES, u, v.T.copy(), out)
        return out

    def grid(self, count: int) -> Floats:
        index = np.arange(count)  # the Fibonacci lattice
        latitude = np.degrees(np.arcsin((2 * index + 1) / count - 1))
        return self.embed(np.column_stack([latitude, index * 180 * (3 - np.sqrt(5))]))

    def eigensystem(self, rank: int) -> tuple[Floats, Functions]:
        degree = np.array([isqrt(k) for k in range(1, rank + 1)], dtype=np.float64)
        return (degree * (degree + 1)) ** -self._order, lambda u, _: _harmonics(2 * u, rank)


_space = cache(_SphereSpace)


def _zonal(order: int, u: Floats) -> Floats:
    """The kernel at squared distances u, from -Laplacian R_m = R_(m-1) and R_1 = -1 - log u.

    The Laplacian is d/du u (1 - u) d/du. R_m is plain(u) + logged(u) log u near 0, and
    far(1 - u) near 1; the equation gives each series term by term.
    """
    plain, logged, far = np.zeros((3, _SERIES_TERMS))
    plain[0] = logged[0] = far[0] = -1
    far[1:] = 1 / np.arange(1, _SERIES_TERMS)
    degree = np.arange(20000.0, 0, -1)

    def near(u: Floats | float) -> Floats:
        return polyval(u, plain) + polyval(u, logged) * np.log(u)

    for m in range(2, order + 1):
        a, b, c = np.zeros((3, _SERIES_TERMS))
        a[0] = 1 if m == 2 else np.sum((2 * degree + 1) / (degree * (degree + 1)) ** m)
        for k in range(_SERIES_TERMS - 1):
            b[k + 1] = (k * (k + 1) * b[k] - logged[k]) / (k + 1) ** 2
            c[k + 1] = (k * (k + 1) * c[k] - far[k]) / (k + 1) ** 2
            from_log = (2 * k + 1) * b[k] - 2 * (k + 1) * b[k + 1]
            a[k + 1] = (k * (k + 1) * a[k] + from_log - plain[k]) / (k + 1) ** 2
        plain, logged, far = a, b, c
        far[0] = near(0.5) - polyval(0.5, far)
    return np.where(u < 0.5, near(u), polyval(1 - u, far)) / (4 * np.pi)


def _harmonics(points: Floats, count: int) -> Floats:
    """The real orthonormal spherical harmonics after the constant, by degree."""
    top = isqrt(count)
    values = np.empty(((top + 1) ** 2, len(points)))
    _core.kernels.harmonics(np.ascontiguousarray(points), top, values)
    return values[1 : count + 1].T
