"""Linear functionals as arrays: sums of values, derivatives and integrals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._piecewise import gauss_rule
from .._types import Floats, Indices

INTEGRAL = -1  # as an order of derivative
_BLOCK = 1024  # points evaluated at a time


@dataclass(frozen=True)
class LinearForms:
    """`count` functionals, each the sum of its terms. The terms are sorted by `row`.

    A term is weight * f^(order)(point), or weight times the integral of f from point to stop.
    """

    count: int
    row: Indices
    point: Floats
    stop: Floats
    order: Indices
    weight: Floats

    @classmethod
    def at(cls, points: Floats, order: int = 0) -> "LinearForms":
        n = len(points)
        return cls(
            n, np.arange(n, dtype=np.intp), points, points, np.full(n, order, np.intp), np.ones(n)
        )

    @classmethod
    def added(cls, parts: Sequence["LinearForms"]) -> "LinearForms":
        """Row by row, the sum of the parts."""
        columns = [np.concatenate(c) for c in zip(*(p.columns() for p in parts), strict=True)]
        joined = cls(max(part.count for part in parts), *columns)
        return joined.only(np.argsort(joined.row, kind="stable"))

    @classmethod
    def stacked(cls, parts: Sequence["LinearForms"]) -> "LinearForms":
        """The parts' rows, one after another."""
        moved, start = [], 0
        for part in parts:
            moved.append(cls(start + part.count, part.row + start, *part.columns()[1:]))
            start += part.count
        return cls.added(moved)

    def columns(self) -> tuple[NDArray[Any], ...]:
        return self.row, self.point, self.stop, self.order, self.weight

    def __len__(self) -> int:
        return self.count

    def only(self, which: Any) -> "LinearForms":
        """The same rows, with only some of the terms."""
        return LinearForms(self.count, *(column[which] for column in self.columns()))

    def __getitem__(self, rows: Any) -> "LinearForms":
        """Some of the rows, by a slice without a step, a mask or positions."""
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.count)
            part = self.only(slice(*np.searchsorted(self.row, [start, stop])))
            return LinearForms(max(stop - start, 0), part.row - start, *part.columns()[1:])
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        first = np.searchsorted(self.row, rows)
        row, offset = runs(np.searchsorted(self.row, rows, side="right") - first)
        return LinearForms(len(rows), row, *self.only(first[row] + offset).columns()[1:])

    def total(self, values: Floats) -> Floats:
        """Each row's sum of a value of its terms."""
        return np.bincount(self.row, values, self.count).astype(np.float64)

    def of_one(self) -> Floats:
        """The functionals applied to the constant 1."""
        share = (self.order == 0).astype(np.float64)
        if self.point.ndim == 1:
            share += self.stop - self.point
        return self.total(self.weight * share)

    def middles(self) -> Floats:
        """Where each functional is centred."""
        size = abs(self.weight)
        points = (self.point + self.stop) / 2
        totals = np.array([self.total(size * axis) for axis in np.atleast_2d(points.T)])
        middles = totals / np.maximum(self.total(size), 1e-300)
        return middles[0] if points.ndim == 1 else middles.T

    def quadrature(self, which: NDArray[np.bool_], nodes: int) -> "LinearForms":
        """With some integrals replaced by Gauss sums."""
        if not which.any():
            return self
        t, shares = gauss_rule(nodes)
        part = self.only(which)
        width = (part.stop - part.point)[:, None]
        points = (part.point[:, None] + width * t).ravel()
        weights = (part.weight[:, None] * width * shares).ravel()
        row = np.repeat(part.row, nodes)
        sums = LinearForms(self.count, row, points, points, np.zeros_like(row), weights)
        return LinearForms.added([self.only(~which), sums])

    def by_antiderivative(self) -> "LinearForms":
        """With each integral as F(stop) - F(point): order -1 then means F at `point`."""
        part = self.only(self.order == INTEGRAL)
        if not len(part.row):
            return self
        upper = LinearForms(self.count, part.row, part.stop, part.stop, part.order, part.weight)
        lower = LinearForms(self.count, part.row, part.point, part.point, part.order, -part.weight)
        return LinearForms.added([self.only(self.order != INTEGRAL), upper, lower])


Sites: TypeAlias = Floats | LinearForms  # where f is observed or wanted: points, or functionals


def runs(lengths: Indices) -> tuple[Indices, Indices]:
    """For runs of these lengths laid end to end, each entry's run and its place in it."""
    run = np.repeat(np.arange(len(lengths), dtype=np.intp), lengths)
    return run, np.arange(len(run), dtype=np.intp) - (np.cumsum(lengths) - lengths)[run]


def pairs(group: Indices) -> tuple[Indices, Indices]:
    """All ordered pairs of positions within the same group, for sorted groups."""
    first = np.searchsorted(group, group)
    left, offset = runs(np.searchsorted(group, group, side="right") - first)
    return left, first[left] + offset


class Atoms(NamedTuple):
    """Functionals on a space's own coordinates: `mix` @ f^(order)(point).

    For plain points `mix` is None; otherwise it is a sparse matrix, and no atom is repeated.
    """

    point: Floats
    order: Indices | int = 0
    mix: Any = None

    @classmethod
    def of(cls, forms: LinearForms) -> "Atoms":
        from scipy.sparse import csc_array

        keys = np.vstack([forms.point.T, forms.order])
        ordered = np.lexsort(keys)
        new = np.ones(len(ordered), bool)
        new[1:] = (np.diff(keys[:, ordered]) != 0).any(axis=0)
        first, starts = ordered[new], np.append(np.flatnonzero(new), len(new))
        columns = forms.weight[ordered], forms.row[ordered], starts
        mix = csc_array(columns, (forms.count, len(first)))
        return cls(forms.point[first], forms.order[first], mix)

    @property
    def size(self) -> int:
        return len(self.point) if self.mix is None else self.mix.shape[0]

    def _blocks(self) -> Iterator[tuple[slice, int]]:
        orders = np.asarray(self.order)
        for order in np.unique(orders):
            first, last = np.searchsorted(orders, [order, order + 1])
            for start in range(first, last, _BLOCK):
                yield slice(start, min(start + _BLOCK, last)), int(order)

    def apply(self, functions: Callable[[Floats, int], Floats]) -> Floats:
        """The functionals (rows) of several functions (columns), given f(points, order)."""
        if isinstance(self.order, int):
            return functions(self.point, self.order)
        total = np.zeros((self.size, functions(self.point[:0], 0).shape[1]))
        for block, order in self._blocks():
            total += self.mix[:, block] @ functions(self.point[block], order)
        return total
