"""Piecewise polynomials: partitions, families of curves on them, and Gauss rules."""

from functools import cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from . import _core
from ._types import Floats, Indices

FACTORIALS = np.array([float(factorial(j)) for j in range(10)])


class Partition(NamedTuple):
    """Cells between `breaks`, in the coordinate u = (x - origin) * scale.

    A uniform or periodic partition runs from 0 to 1.
    """

    breaks: Floats
    origin: float = 0.0
    scale: float = 1.0
    uniform: bool = False
    periodic: bool = False

    @classmethod
    def even(cls, cells: int) -> "Partition":
        return cls(np.arange(cells + 1) / cells, uniform=True)

    @classmethod
    def through(cls, points: Floats) -> "Partition":
        """Of [0, 1], with a break at each point."""
        # Only beside zero can a cell be so narrow that its width underflows.
        return cls(np.unique(np.concatenate([[0.0, 1.0], points[points > 1e-100]])))

    @property
    def cells(self) -> int:
        return len(self.breaks) - 1

    @property
    def widths(self) -> Floats:
        return self.breaks[1:] - self.breaks[:-1]

    def spread(self, t: Floats) -> Floats:
        """The local coordinates t in every cell, as u, cell after cell."""
        return (self.breaks[:-1, None] + self.widths[:, None] * t).ravel()


class Piecewise:
    """Curves on one partition: coefficients[cell, j, curve] multiplies t^j, for t in [0, 1]."""

    def __init__(self, partition: Partition, coefficients: Floats) -> None:
        self.partition = partition
        self.coefficients = np.ascontiguousarray(coefficients)
        self._derived: dict[int, Floats] = {}

    def derivative(self, order: int) -> Floats:
        """The coefficients of a derivative in u. Negative orders integrate from the left end."""
        if order == 0:
            return self.coefficients
        if order >= self.coefficients.shape[1]:
            return np.zeros_like(self.coefficients[:, :1])
        if order not in self._derived:
            widths = self.partition.widths[:, None, None]
            if order > 0:
                previous = self.derivative(order - 1)
                result = previous[:, 1:] * np.arange(1, previous.shape[1])[:, None] / widths
            else:
                result = integrate(self.derivative(order + 1), widths)
            self._derived[order] = np.ascontiguousarray(result)
        return self._derived[order]

    def __call__(self, x: Floats, order: int = 0, squared_norm: bool = False) -> Floats:
        """Every curve at points within the partition, or the sum of their squares."""
        coefficients = self.derivative(order)
        out = np.empty((len(x), 1 if squared_norm else coefficients.shape[2]))
        _core.pieces.evaluate_columns(self.partition, coefficients, x, out, squared_norm)
        return out


def integrate(coefficients: Floats, widths: Floats) -> Floats:
    """The coefficients of the continuous antiderivative that starts at zero."""
    cells, terms, curves = coefficients.shape
    result = np.zeros((cells, terms + 1, curves))
    result[:, 1:] = coefficients * (widths / np.arange(1, terms + 1)[:, None])
    result[1:, 0] = np.cumsum(result[:-1].sum(axis=1), axis=0)
    return result


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """The Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def interpolation_matrix(count: int) -> Floats:
    """Maps values at the Gauss nodes to the coefficients of the polynomial through them."""
    return np.linalg.inv(np.vander(gauss_rule(count)[0], increasing=True)).astype(np.float64)


def scaled_powers(t: Floats, power: Indices) -> Floats:
    """t^power / power!, and zero for a negative power."""
    result, term = np.zeros(np.broadcast_shapes(t.shape, power.shape)), np.ones_like(t)
    for k in range(power.max(initial=0) + 1):
        np.copyto(result, term, where=power == k)
        term = term * t / (k + 1)
    return result


def substitution(terms: int, offset: float, scale: float) -> Floats:
    """Maps the coefficients of p(t) to those of p(offset + scale t)."""
    matrix = np.zeros((terms, terms))
    for j in range(terms):
        for i in range(j + 1):
            matrix[i, j] = comb(j, i) * offset ** (j - i) * scale**i
    return matrix


@cache
def legendre(count: int) -> Floats:
    """Row j holds the coefficients of the j-th Legendre polynomial on [0, 1]."""
    return np.array(
        [
            [(-1) ** (j + k) * comb(j, k) * comb(j + k, k) for k in range(count)]
            for j in range(count)
        ],
        dtype=np.float64,
    )
