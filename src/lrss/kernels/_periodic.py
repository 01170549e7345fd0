"""Splines on a circle: periodic and trigonometric."""

from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from .._data.arrays import as_array, as_count, as_positive
from .._data.axis import NUMBERS, Axis, exact_seconds
from .._data.forms import INTEGRAL, LinearForms
from .._data.times import as_duration
from .._space import Box, Functions, Placement
from .._types import Floats, Span
from ._kernel import BuiltIn
from ._line import TAYLOR_TERMS, LineSpace, tabulated, waves
from ._polynomial import HIGHEST_ORDER, bernoulli


class _Circular(BuiltIn):
    _bounded = False

    def __init__(self, period: Span) -> None:
        self.period = as_duration(period, "period") if isinstance(period, str) else period
        self._length()

    def _length(self) -> float | Fraction:
        """The period: a Fraction of seconds if it is a duration."""
        period = as_array(self.period, "period")
        if period.dtype.kind == "m" and period.ndim == 0:
            seconds = exact_seconds(period, "period")
            if seconds > 0:
                return seconds
            raise ValueError(f"period is {self.period!r}; use a positive duration.")
        number = period.ndim == 0 and period.dtype.kind in "fiu"
        return as_positive(float(period) if number else self.period, "period")

    def _axis(self, x: NDArray[Any]) -> Axis:
        length = self._length()
        if not isinstance(length, Fraction):
            return NUMBERS if x.dtype.kind in "Mm" else Axis.starting(x, "x", Fraction(length))
        return Axis.starting(x, "x", length) if x.dtype.kind in "Mm" else Axis("dates")

    def _stated(self, axis: Axis) -> Box:
        return np.zeros(1), np.array([float(self._length())])


class Periodic(_Circular):
    """The polynomial spline that repeats.

    Parameters
    ----------
    period : float or duration
        In x's units. For times, a duration such as "7D".
    order : int
        As for `Polynomial`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> kernel = lrss.kernels.Periodic(1)
    >>> model = lrss.SmoothingSpline(kernel).fit(x, np.cos(2 * np.pi * x))
    >>> print(model(7.5).round(2))
    -1.0
    """

    _arguments = ("period", "order")

    def __init__(self, period: Span, order: int = 2) -> None:
        super().__init__(period)
        self.order = as_count(order, "order", 1, HIGHEST_ORDER)

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        return Placement.interval(_periodic_space(self.order), 0.0, float(upper[0]))


class Trigonometric(_Circular):
    """The periodic spline that shrinks towards one sine wave, where `Periodic` does to a constant.

    Parameters
    ----------
    period : float or duration
        In x's units. For times, a duration such as "7D".

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> kernel = lrss.kernels.Trigonometric(1)
    >>> model = lrss.SmoothingSpline(kernel).fit(x, np.cos(2 * np.pi * x))
    >>> print(model(7.5).round(2))
    -1.0
    """

    _arguments = ("period",)

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        return Placement.interval(_trigonometric_space(), 0.0, float(upper[0]))


class _CircleSpace(LineSpace):
    periodic = True
    has_constant = True
    eigenfunction_bound = 2**0.5

    def _eigenvalues(self, frequency: Floats) -> Floats:
        raise NotImplementedError

    def embed(self, u: Floats) -> Floats:
        found = u - np.floor(u)
        return found - (found == 1)  # just below zero, that rounds to one

    def grid(self, count: int) -> Floats:
        return np.arange(count) / count

    def eigensystem(self, rank: int) -> tuple[Floats, Functions]:
        index = np.arange(rank, dtype=np.float64)
        frequency = 2 * np.pi * (index // 2 + (self.null_size + 1) // 2)
        functions = waves(frequency, -np.pi / 2 * (index % 2), np.full(rank, np.sqrt(2)))
        return self._eigenvalues(frequency), functions

    def confine(
        self, forms: LinearForms, placement: Placement
    ) -> tuple[LinearForms, Floats | float]:
        period = placement.upper
        point = forms.point % period
        point = np.where((forms.point >= 0) & (forms.point <= period), forms.point, point)
        stop = point + (forms.stop - forms.point)
        first = replace(forms, point=point, stop=np.minimum(stop, period))
        wraps = (forms.order == INTEGRAL) & (stop > period)
        if not wraps.any():
            return first, 0.0
        turns, rest = np.divmod(stop[wraps] - period, period)
        again = replace(forms.only(wraps), point=np.zeros(len(rest)), stop=rest)
        whole = replace(again, stop=np.full(len(rest), period), weight=again.weight * turns)
        return LinearForms.added([first, again, whole]), 0.0


class _PeriodicSpace(_CircleSpace):
    """R(u, v) = (-1)^(m-1) k_2m(|u - v|)"""

    null_size = 1

    def __init__(self, order: int) -> None:
        self.key = ("periodic", order)
        self.smoothness = self.piece_order = order
        self.profile = bernoulli([2 * order], (-1) ** (order - 1))
        self.unpenalized = bernoulli([0])

    def _eigenvalues(self, frequency: Floats) -> Floats:
        return frequency ** (-2.0 * self.piece_order)


class _TrigonometricSpace(_CircleSpace):
    """R(u, v) = the sum over k >= 2 of 2 cos(2 pi k (u - v)) / ((2 pi)^6 k^2 (k^2 - 1)^2)"""

    key = ("trigonometric",)
    null_size = smoothness = 3

    def __init__(self) -> None:
        # With y = 2 pi |u - v| - pi, the series is 2 (plain(y) + Re wavy(y) e^(iy)) / (2 pi)^6.
        cells, turn = 16, 2 * np.pi
        y = turn * np.arange(cells) / cells - np.pi
        plain = Polynomial([-1 - np.pi**2 / 12, 0, 1 / 4])
        wavy = Polynomial([23 / 16 + np.pi**2 / 24, -0.75j, -1 / 8])
        profile = np.zeros((cells, TAYLOR_TERMS, 1))
        null = np.zeros((cells, TAYLOR_TERMS, 3))
        null[:, 0, 0] = 1
        for j in range(TAYLOR_TERMS):
            profile[:, j, 0] = 2 * turn ** (j - 6) * (plain(y) + wavy(y) * np.exp(1j * y)).real
            plain, wavy = plain.deriv(), wavy.deriv() + 1j * wavy
            harmonic = -((1j * turn) ** j) * np.exp(1j * y)
            null[:, j, 1], null[:, j, 2] = harmonic.imag, harmonic.real
        self.profile, self.unpenalized = tabulated(profile), tabulated(null)

    def _eigenvalues(self, frequency: Floats) -> Floats:
        return (frequency * (frequency**2 - 4 * np.pi**2)) ** -2.0


_periodic_space = cache(_PeriodicSpace)
_trigonometric_space = cache(_TrigonometricSpace)
