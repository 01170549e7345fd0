"""The base class of kernels, and the space that a user's subclass defines."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.arrays import as_array
from .._data.axis import NUMBERS, Axis
from .._data.rows import as_points
from .._space import Box, Placement, Space
from .._types import Floats
from ._design import fill_box


class Kernel:
    """The base class for a space of your own: define `__call__`, and perhaps `null_space`.

    Both receive x as it was given, as float64 of shape (n,), or (n, d) in d dimensions, and
    may be called from several threads. `domain` is (lower, upper), or None for the data's range.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> class Brownian(lrss.kernels.Kernel):
    ...     def __call__(self, x, z):
    ...         return np.minimum(x[:, None], z)
    >>> x = np.linspace(0, 1, 50)
    >>> print(lrss.SmoothingSpline(Brownian()).fit(x, 2 * x)(0.25).round(2))
    0.5
    """

    domain: Any = None
    _dimension: int | None = None  # of x; None for any
    _bounded = True  # x must lie within the domain
    _sees_x = True  # so numbers keep their own origin

    def __call__(self, x: Any, z: Any) -> Floats:
        """The matrix R1(x_i, z_j) of the penalized space's reproducing kernel.

        Parameters
        ----------
        x, z : array-like of shape (n,) or (n, d)

        Returns
        -------
        ndarray of shape (len(x), len(z))
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, x, z).")

    def null_space(self, x: Any) -> Floats:
        """The unpenalized functions at x, a column each. By default, the constant.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d)

        Returns
        -------
        ndarray of shape (n, p)
        """
        return np.ones((len(x), 1))

    def _matches(self, other: "Kernel") -> bool:
        """Whether the kernels may be the same. For a user's, the bases will tell."""
        return type(self) is type(other) and np.array_equal(self._ends(), other._ends())

    def _ends(self) -> NDArray[Any]:
        return np.empty(0) if self.domain is None else as_array(self.domain, "domain", dates=True)

    def _axis(self, x: NDArray[Any]) -> Axis:
        """The axis for data like x."""
        axis = (
            Axis.starting(x, "x") if self.domain is None else Axis.starting(self._ends(), "domain")
        )
        return NUMBERS if axis.kind == "numbers" and self._sees_x else axis

    def _stated(self, axis: Axis) -> Box | None:
        """The domain's corners, unless the data decide them."""
        if self.domain is None:
            return None
        ends = axis.numbers(as_array(self.domain, "domain", dates=True), "domain").astype(
            np.float64
        )
        valid = ends.ndim in (1, 2) and len(ends) == 2 and ends.size and np.isfinite(ends).all()
        if not valid or (ends[0] >= ends[1]).any() or self._dimension not in (None, ends[0].size):
            raise ValueError(
                f"domain is {self.domain!r}; use (lower, upper), finite and with lower < upper."
            )
        return np.atleast_1d(ends[0]), np.atleast_1d(ends[1])

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        space = _UserSpace(self, lower, upper)
        if len(lower) == 1:
            return Placement(space, float(lower[0]), float(upper[0]), 0.0, 1.0)
        return Placement(space, lower, upper, 0.0, 1.0)


class BuiltIn(Kernel):
    """A kernel that is described by its constructor's arguments."""

    _arguments: tuple[str, ...] = ()
    _dimension: int | None = 1
    _sees_x = False

    def __repr__(self) -> str:
        stated = [(name, getattr(self, name)) for name in self._arguments]
        listed = ", ".join(f"{name}={value!r}" for name, value in stated if value is not None)
        return f"{type(self).__name__}({listed})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._matches(other)

    def _matches(self, other: Kernel) -> bool:
        if self is other or type(self) is not type(other):
            return self is other
        pairs = zip(self._values(), other._values(), strict=True)
        return all(
            (a.dtype.kind in "Mm") == (b.dtype.kind in "Mm") and np.array_equal(a, b)
            for a, b in pairs
        )

    def _values(self) -> list[NDArray[Any]]:
        """The arguments as arrays; an empty one stands for None."""
        values = [getattr(self, name) for name in self._arguments]
        return [
            np.empty(0) if value is None else as_array(value, "kernel", dates=True)
            for value in values
        ]

    def __hash__(self) -> int:
        return hash(type(self))

    def __call__(self, x: Any, z: Any) -> Floats:
        space, u = self._located(x)
        return space.kernel(u, self._located(z)[1])

    def null_space(self, x: Any) -> Floats:
        space, u = self._located(x)
        return space.null(u)

    def _located(self, x: Any) -> tuple[Space, Floats]:
        """The space on the stated domain, or else the unit cube, and x on its coordinates."""
        given = as_array(x, "x")
        axis = self._axis(given) if self.domain is not None or not self._bounded else NUMBERS
        points = as_points(axis.numbers(given, "x"), self._dimension).astype(np.float64)
        d = points.shape[1] if points.ndim == 2 else 1
        placement = self._placement(*self._stated(axis) or (np.zeros(d), np.ones(d)))
        return placement.space, np.ascontiguousarray(placement.unit(points))


class _UserSpace(Space):
    def __init__(self, kernel: Kernel, lower: Floats, upper: Floats) -> None:
        self._kernel, self._lower, self._upper = kernel, lower, upper
        self.dimension = len(lower)
        probe = np.asarray(kernel.null_space(self.grid(7)))
        self.null_size = probe.shape[1] if probe.ndim == 2 else 1
        self.has_constant = self.null_size > 0 and bool((self.null(self.grid(7))[:, 0] == 1).all())

    def null(self, u: Floats, order: int = 0) -> Floats:
        if not len(u):
            return np.empty((0, self.null_size))
        values = np.asarray(self._kernel.null_space(u.copy()))
        return self._checked(values[:, None] if values.ndim == 1 else values, u, self.null_size)

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        if not len(u) or not len(v):
            return np.empty((len(u), len(v)))
        return self._checked(np.asarray(self._kernel(u.copy(), v.copy())), u, len(v))

    def grid(self, count: int) -> Floats:
        offsets = fill_box(self._upper - self._lower, count)
        return np.minimum(self._lower + offsets, self._upper)

    def _checked(self, values: NDArray[Any], u: Floats, columns: int) -> Floats:
        wanted = (len(u), columns)
        if (
            values.shape != wanted
            or values.dtype.kind not in "fiub"
            or not np.isfinite(values).all()
        ):
            raise ValueError(
                f"kernel {type(self._kernel).__name__} returned {values.dtype} of shape "
                f"{values.shape}; __call__ and null_space must return finite real matrices, "
                f"here of shape {wanted}."
            )
        return np.array(values, np.float64, order="C")
