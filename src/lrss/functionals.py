"""Linear functionals of f, accepted as x by `fit`, `predict` and `standard_error`.

Each object stands for one functional for every entry of its arguments.
"""

from copy import copy as _copy
from dataclasses import replace as _replace

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

from ._data import arrays as _arrays
from ._data import deferred as _deferred
from ._data import forms as _forms
from ._data import frames as _frames
from ._data import rows as _rows
from ._data.axis import Axis as _Axis
from ._types import TableLike as _TableLike

__all__ = ["Average", "Derivative", "Integral", "Value", "Weighted", "stack"]


class Value(_rows.Functional):
    """f(x).

    Parameters
    ----------
    x : array-like of shape (n,) or (n, d)

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> model = lrss.SmoothingSpline().fit(x, 2 * x)
    >>> print(model(lrss.functionals.Value([1, 2])).round(2))
    [2. 4.]
    """

    _order = 0

    def __init__(self, x: _TableLike) -> None:
        self._places = _arrays.as_array(x, "x", dates=True).copy()
        self._names = _frames.column_names(x)
        self._scalar = self._places.ndim == 0

    def __len__(self) -> int:
        return len(_np.atleast_1d(self._places))

    def _matched(self, names: _frames.Names) -> _rows.Functional:
        positions = _frames.positions_by_name(self._names, names, "x")
        if positions is None:
            return self
        twin = _copy(self)
        twin._places, twin._names = self._places[:, positions], names
        return twin

    def _forms(self, axis: _Axis, dimension: int | None) -> _forms.LinearForms:
        points = _rows.as_points(axis.numbers(self._places, "x"), dimension)
        return _forms.LinearForms.at(points.astype(float), self._order)


class Derivative(Value):
    """The derivative of f of this order at x.

    Parameters
    ----------
    x : array-like of shape (n,)
    order : int

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> model = lrss.SmoothingSpline().fit(x, 2 * x)
    >>> print(model(lrss.functionals.Derivative(1.5)).round(2))
    2.0
    """

    def __init__(self, x: _TableLike, order: int = 1) -> None:
        super().__init__(x)
        self._order = _arrays.as_count(order, "order", 0, 100)


class Integral(_rows.Functional):
    """The integral of f from a to b.

    Parameters
    ----------
    a, b : scalar, or array-like of shape (n,)
        The lower and upper ends.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> model = lrss.SmoothingSpline().fit(x, 2 * x)
    >>> print(model(lrss.functionals.Integral(0, [1, 3])).round(2))
    [1. 9.]
    """

    def __init__(self, a: _ArrayLike, b: _ArrayLike) -> None:
        a, b = _deferred.computed(a, b)
        start, stop = _arrays.as_array(a, "a", dates=True), _arrays.as_array(b, "b", dates=True)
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

    def _forms(self, axis: _Axis, dimension: int | None) -> _forms.LinearForms:
        start = axis.numbers(self._places, "a").astype(float)
        stop = axis.numbers(self._stops, "b").astype(float)
        if (stop < start).any():
            raise ValueError(
                f"b is below a, first at position {_np.argmax(stop < start)}; "
                "give each interval's lower end as a."
            )
        return _replace(_forms.LinearForms.at(start, _forms.INTEGRAL), stop=stop)


class Average(Integral):
    """The mean of f between a and b.

    Parameters
    ----------
    a, b : scalar, or array-like of shape (n,)
        The lower and upper ends.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> model = lrss.SmoothingSpline().fit(x, 2 * x)
    >>> print(model(lrss.functionals.Average(0, 3)).round(2))
    3.0
    """

    def _forms(self, axis: _Axis, dimension: int | None) -> _forms.LinearForms:
        forms = super()._forms(axis, dimension)
        empty = forms.stop == forms.point
        if empty.any():
            raise ValueError(
                f"a equals b, first at position {_np.argmax(empty)}; "
                "an Average needs a < b, so use Value for a single point."
            )
        return _replace(forms, weight=1 / (forms.stop - forms.point))


class Weighted(_rows.Functional):
    """The sum over j of weights[i, j] f(points[i, j]), for each i.

    Parameters
    ----------
    points : array-like of shape (n, q), or (n, q, d) in d dimensions
    weights : array-like of shape (n, q)
        Either may leave out its first axis, to be shared by all n sums.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> model = lrss.SmoothingSpline().fit(x, 2 * x)
    >>> print(model(lrss.functionals.Weighted([1, 3], [-1, 1])).round(2))
    4.0
    """

    def __init__(self, points: _ArrayLike, weights: _ArrayLike) -> None:
        points, weights = _deferred.computed(points, weights)
        self._places = _arrays.as_array(points, "points", dates=True).copy()
        self._names = _frames.column_names(points)
        self._weights = _arrays.as_numbers(weights, "weights").astype(float)
        self._scalar = self._places.ndim == self._weights.ndim == 1
        self._layout(None)

    def __len__(self) -> int:
        return self._layout(None)[0]

    def _matched(self, names: _frames.Names) -> _rows.Functional:
        if names is None or len(names) == 1:  # a frame's columns are then points, not coordinates
            return self
        return Value._matched(self, names)  # type: ignore[arg-type]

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

    def _forms(self, axis: _Axis, dimension: int | None) -> _forms.LinearForms:
        n, q, d = self._layout(dimension)
        places = axis.numbers(self._places, "points").astype(float).reshape(-1, q, d)
        points = _rows.as_points(_np.broadcast_to(places, (n, q, d)).reshape(-1, d), d)
        weights = _np.broadcast_to(self._weights, (n, q)).ravel()
        row = _np.repeat(_np.arange(n, dtype=_np.intp), q)
        forms = _forms.LinearForms(n, row, points, points, _np.zeros_like(row), weights)
        return forms.only(weights != 0)


class _Stack(_rows.Functional):
    def __init__(self, parts: list[_rows.Functional]) -> None:
        self._names = next((part._names for part in parts if part._names), None)
        self._parts = [part._matched(self._names) for part in parts]
        self._places = parts[0]._places

    def _matched(self, names: _frames.Names) -> _rows.Functional:
        return _Stack([part._matched(names) for part in self._parts])

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def _forms(self, axis: _Axis, dimension: int | None) -> _forms.LinearForms:
        parts = [part._forms(axis, dimension) for part in self._parts]
        if len({part.point.shape[1:] for part in parts}) > 1:
            raise ValueError("functionals differ in dimension; stack those of one space.")
        return _forms.LinearForms.stacked(parts)


def stack(*functionals: _rows.Functional) -> _rows.Functional:
    """Several functionals as one, with their rows in the order given.

    Parameters
    ----------
    *functionals : objects from this module

    Returns
    -------
    functional
        With as many rows as they have together.
    """
    if not functionals or not all(isinstance(f, _rows.Functional) for f in functionals):
        raise ValueError(
            "functionals must be one or more objects from lrss.functionals; "
            "wrap plain points in Value."
        )
    return _Stack(list(functionals))
