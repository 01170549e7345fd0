"""Polynomial splines, with the Bernoulli-polynomial kernel."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from .._data.arrays import as_count
from .._piecewise import Partition, Piecewise, scaled_powers
from .._space import Functions, Placement
from .._types import Domain, Floats
from ._kernel import BuiltIn, Kernel
from ._line import IntervalSpace, waves

HIGHEST_ORDER = 4


class Polynomial(BuiltIn):
    """The spline that penalizes the squared derivative of this order.

    Parameters
    ----------
    order : int
        From 1 to 4: linear, cubic, quintic and septic.
    domain : (lower, upper), optional
        By default the range of x. A stream needs it stated.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> kernel = lrss.kernels.Polynomial(3)
    >>> model = lrss.SmoothingSpline(kernel).fit(x, x**2)
    >>> print(model(4.0).round(2))
    16.0
    """

    _arguments = ("order", "domain")

    def __init__(self, order: int = 2, domain: Domain = None) -> None:
        self.order = as_count(order, "order", 1, HIGHEST_ORDER)
        self.domain = domain
        self._stated(self._axis(np.empty(0)))

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        return Placement.interval(polynomial_space(self.order), float(lower[0]), float(upper[0]))


def bernoulli(degrees: list[int], sign: int = 1) -> Piecewise:
    """The scaled Bernoulli polynomials k_r = B_r / r! on [0, 1]."""
    table = np.zeros((1, max(degrees) + 1, len(degrees)))
    k = [Fraction(1)]
    for r in range(max(degrees) + 1):
        if r in degrees:
            table[0, : r + 1, degrees.index(r)] = [sign * float(c) for c in k]
        rising = [c / (j + 1) for j, c in enumerate(k)]  # k_(r+1)' = k_r, with mean zero
        k = [-sum((c / (j + 2) for j, c in enumerate(rising)), Fraction(0)), *rising]
    return Piecewise(Partition.even(1), table)


class PolynomialSpace(IntervalSpace):
    """R(u, v) = k_m(u) k_m(v) + (-1)^(m-1) k_2m(|u - v|)"""

    has_constant = True
    banded = True

    def __init__(self, order: int) -> None:
        self.key = ("polynomial", order)
        self.null_size = self.smoothness = self.piece_order = order
        self.profile = bernoulli([2 * order], (-1) ** (order - 1))
        self.unpenalized = bernoulli(list(range(order)))
        self.eigenfunction_bound = {1: 2**0.5, 2: 2.0}.get(order)
        self.companion = np.eye(order + 1, k=1)
        self._middle = bernoulli([order])

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        values = super().kernel(u, v, a, b)
        values += self._middle(u, a) * self._middle(v, b).T
        return values

    def flow(self, distance: Floats) -> Floats:
        index = np.arange(self.null_size + 1)
        return scaled_powers(distance[:, None, None], index - index[:, None])

    def eigensystem(self, rank: int) -> tuple[Floats, Functions] | None:
        k = np.arange(1.0, rank + 1)
        if self.null_size == 1:
            return (np.pi * k) ** -2, waves(np.pi * k, 0 * k, np.full(rank, np.sqrt(2)))
        if self.null_size > 2:
            return None
        # Odd k: the free beam's even modes, where tan(b / 2) = -tanh(b / 2). Even k: sines.
        beam = k % 2 == 1
        root = (k + 0.5) * np.pi
        for _ in range(12):
            root = (k + 1) * np.pi - 2 * np.arctan(np.tanh(root / 2))
        frequency = np.where(beam, root, np.pi * k)
        return frequency**-4, waves(
            frequency,
            np.where(beam, -root / 2, -np.pi / 2),
            np.where(beam, 1 / np.cos(root / 2), np.sqrt(2)),
            np.where(beam, 1 / (1 + np.exp(-np.minimum(root, 100))), 0.0),
        )


@cache
def polynomial_space(order: int) -> PolynomialSpace:
    return PolynomialSpace(order)


_NAMED = {"linear": Polynomial(1), "cubic": Polynomial(2), "quintic": Polynomial(3)}


def as_kernel(kernel: Any) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise ValueError(
            f"kernel is the class {kernel.__name__}, not an object of it; add parentheses and "
            f"any arguments, as in {kernel.__name__}(...)."
        )
    if not isinstance(kernel, str) or kernel.lower() not in _NAMED:
        raise ValueError(
            f'kernel is {kernel!r}; use "linear", "cubic", "quintic" or one of lrss.kernels.'
        )
    return _NAMED[kernel.lower()]
