"""Linear functionals of f, accepted as x by `fit`, `predict` and `standard_error`.

Each object stands for one functional for every entry of its arguments.
"""

from dataclasses import replace as _replace
from typing import Any as _Any

import numpy as _np

from ._data import arrays as _arrays
from ._data import rows as _rows
from ._data import terms as _terms
from ._data.axis import Axis as _Axis

__all__ = ["Average", "Derivative", "Integral", "Value", "Weighted", "stack"]


class Value(_rows.Functional):
    """f(x)."""

    _order = 0

    def __init__(self, x: _Any) -> None:
        self._places = _arrays.as_array(x, "x").copy()
        self._scalar = self._places.ndim == 0

    def __len__(self) -> int:
        return len(_np.atleast_1d(self._places))

    def _terms(self, axis: _Axis, dimension: int | None) -> _terms.Terms:
        points = _rows.as_points(axis.numbers(self._places, "x"), dimension)
        return _terms.Terms.at(points.astype(float), self._order)


class Derivative(Value):
    """The derivative of f of this order at x."""

    def __init__(self, x: _Any, order: int = 1) -> None:
        super().__init__(x)
        self._order = _arrays.as_count(order, "order", 0, 100)


class Integral(_rows.Functional):
    """The integral of f from a to b."""

    def __init__(self, a: _Any, b: _Any) -> None:
        start, stop = _arrays.as_array(a, "a"), _arrays.as_array(b, "b")
        sizes = {end.size for end in (start, stop) if end.ndim}
        if max(start.ndim, stop.ndim) > 1 or len(sizes) > 1:
            raise ValueError(
                f"a and b have shapes {start.shape} and {stop.shape}; "
                "use scalars, or vectors of one length."
            )
        self._scalar = not sizes
        self._places, self._stops = (
            _np.array(end, ndmin=1) for end in _np.broadcast_arrays(start, stop)
        )

    def __len__(self) -> int:
        return len(self._places)

    def _terms(self, axis: _Axis, dimension: int | None) -> _terms.Terms:
        start = axis.numbers(self._places, "a").astype(float)
        stop = axis.numbers(self._stops, "b").astype(float)
        if (stop < start).any():
            raise ValueError(
                f"b is below a, first at position {_np.argmax(stop < start)}; "
                "give each interval's lower end as a."
            )
        return _replace(_terms.Terms.at(start, _terms.INTEGRAL), stop=stop)


class Average(Integral):
    """The mean of f between a and b."""

    def _terms(self, axis: _Axis, dimension: int | None) -> _terms.Terms:
        terms = super()._terms(axis, dimension)
        empty = terms.stop == terms.point
        if empty.any():
            raise ValueError(
                f"a equals b, first at position {_np.argmax(empty)}; "
                "an Average needs a < b, so use Value for a single point."
            )
        return _replace(terms, weight=1 / (terms.stop - terms.point))


class Weighted(_rows.Functional):
    """The sum over j of weights[i, j] f(points[i, j]), for each i.

    `weights` has shape (n, q) and `points` (n, q), or (n, q, d) in d dimensions. Either may
    leave out its first axis, to be shared by all n sums.
    """

    def __init__(self, points: _Any, weights: _Any) -> None:
        self._places = _arrays.as_array(points, "points").copy()
        self._weights = _arrays.as_numbers(weights, "weights").astype(float)
        self._scalar = self._places.ndim == self._weights.ndim == 1
        self._layout(None)

    def __len__(self) -> int:
        return self._layout(None)[0]

    def _layout(self, dimension: int | None) -> tuple[int, int, int]:
        """(n, q, d). Two axes of points are (n, q) where that fits, and else (q, d)."""
        shape, weights = self._places.shape, self._weights.shape
        readings = {1: [(1, *shape, 1)], 2: [(*shape, 1), (1, *shape)], 3: [shape]}
        for n, q, d in readings.get(len(shape), []) if len(weights) in (1, 2) else []:
            sums = weights[0] if len(weights) == 2 else n
            if q == weights[-1] > 0 and (n == sums or 1 in (n, sums)) and dimension in (None, d):
                return (n if sums == 1 else sums), q, d
        raise ValueError(
            f"points has shape {shape} and weights {weights}; use weights of shape (n, q) "
            "with points of shape (n, q), or (n, q, d) in the kernel's d dimensions."
        )

    def _terms(self, axis: _Axis, dimension: int | None) -> _terms.Terms:
        n, q, d = self._layout(dimension)
        places = axis.numbers(self._places, "points").astype(float).reshape(-1, q, d)
        points = _rows.as_points(_np.broadcast_to(places, (n, q, d)).reshape(-1, d), d)
        weights = _np.broadcast_to(self._weights, (n, q)).ravel()
        row = _np.repeat(_np.arange(n), q)
        terms = _terms.Terms(n, row, points, points, _np.zeros_like(row), weights)
        return terms.only(weights != 0)


class _Stack(_rows.Functional):
    def __init__(self, parts: list[_rows.Functional]) -> None:
        self._parts = parts
        self._places = parts[0]._places

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def _terms(self, axis: _Axis, dimension: int | None) -> _terms.Terms:
        parts = [part._terms(axis, dimension) for part in self._parts]
        if len({part.point.shape[1:] for part in parts}) > 1:
            raise ValueError("functionals differ in dimension; stack those of one space.")
        return _terms.Terms.stacked(parts)


def stack(*functionals: _rows.Functional) -> _rows.Functional:
    """Several functionals as one, with their rows in the order given."""
    if not functionals or not all(isinstance(f, _rows.Functional) for f in functionals):
        raise ValueError(
            "functionals must be one or more objects from lrss.functionals; "
            "wrap plain points in Value."
        )
    return _Stack(list(functionals))
