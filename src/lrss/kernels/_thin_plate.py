"""Thin-plate splines in any dimension."""

from itertools import combinations_with_replacement
from math import comb, factorial, gamma, pi

import numpy as np

from .. import _core
from .._data.arrays import as_count
from .._space import Placement, Space
from .._types import Domain, Floats
from ._design import fill_box
from ._kernel import BuiltIn
from ._polynomial import HIGHEST_ORDER, polynomial_space

_LARGEST_NULL_SPACE = 2000
_LOPSIDED = 0.02  # a ratio of ranges that is far likelier a mix of units than a narrow strip


class ThinPlate(BuiltIn):
    """The spline for surfaces. It treats all of x's d columns as having one unit of length.

    Parameters
    ----------
    order : int
        Of the derivatives that are penalized; above d / 2.
    domain : (lower, upper), optional
        The corners of a box; by default the one that bounds x.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.random.default_rng(0).random((50, 2))
    >>> kernel = lrss.kernels.ThinPlate()
    >>> model = lrss.SmoothingSpline(kernel).fit(x, x[:, 0] + x[:, 1])
    >>> print(model([[0.2, 0.5]]).round(2))
    [0.7]
    """

    _arguments = ("order", "domain")
    _dimension = None

    def __init__(self, order: int = 2, domain: Domain = None) -> None:
        self.order = as_count(order, "order", 1, 10)
        self.domain = domain
        self._stated(self._axis(np.empty(0)))

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        d, side = len(lower), float((upper - lower).max())
        if 2 * self.order <= d:
            raise ValueError(
                f"order is {self.order}, but x has {d} columns and a thin-plate spline needs "
                f"2 order > d; use order={d // 2 + 1} or more."
            )
        if comb(self.order + d - 1, d) > _LARGEST_NULL_SPACE:
            raise ValueError(
                f"order {self.order} in {d} dimensions leaves over {_LARGEST_NULL_SPACE} "
                "polynomials unpenalized; use fewer columns of x."
            )
        if d == 1 and self.order <= HIGHEST_ORDER:
            return Placement.interval(
                polynomial_space(self.order), float(lower[0]), float(upper[0])
            )
        space = _ThinPlateSpace(self.order, (upper - lower) / side)
        if d == 1:
            return Placement.interval(space, float(lower[0]), float(upper[0]))
        return Placement(space, lower, upper, lower, 1 / side)


class _ThinPlateSpace(Space):
    """The kernel is the fundamental solution of (-Laplacian)^m, on a box of longest side 1."""

    has_constant = True
    conditional = True

    def __init__(self, order: int, extent: Floats) -> None:
        self.dimension = d = len(extent)
        self._extent = np.round(extent, 12)
        self.key = ("thin plate", order, tuple(self._extent.tolist()))
        self._monomials = [
            factors
            for degree in range(order)
            for factors in combinations_with_replacement(range(d), degree)
        ]
        self.planar = (d, order) == (2, 2)
        if extent.min() < _LOPSIDED:
            self.hint = (
                f"One column's range is {1 / extent.min():,.0f} times another's, but ThinPlate "
                "takes them in one unit of length, so the narrow one will hardly bend the "
                "surface. Scale the columns alike, or use a GAM with an Interaction."
            )
        self.null_size = len(self._monomials)
        self._power = 2 * order - d
        common = 4.0**order * pi ** (d / 2) * factorial(order - 1)
        if d % 2:
            self._scale = gamma(d / 2 - order) / common
        else:
            self._scale = 2 * (-1) ** (order + d // 2 + 1) / (common * factorial(order - d // 2))

    def null(self, u: Floats, order: int = 0) -> Floats:
        centred = u.reshape(len(u), self.dimension) - self._extent / 2
        values = np.ones((len(u), self.null_size))
        for column, factors in enumerate(self._monomials):
            for axis in factors:
                values[:, column] *= centred[:, axis]
        return values

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        out = np.empty((len(u), len(v)))
        if out.size:
            rows, columns = u.reshape(len(u), -1), np.ascontiguousarray(v.reshape(len(v), -1).T)
            _core.kernels.polyharmonic(self._power, self._scale, rows, columns, out)
        return out

    def grid(self, count: int) -> Floats:
        return fill_box(self._extent, count)
