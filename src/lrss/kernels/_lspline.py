"""L-splines for operators with constant coefficients."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data.arrays import as_numbers
from .._space import Placement
from .._types import Domain, Floats
from ._kernel import BuiltIn
from ._line import TAYLOR_TERMS, IntervalSpace, tabulated
from ._polynomial import HIGHEST_ORDER, polynomial_space

_HIGHEST_OPERATOR = 8
_FASTEST = 2e4  # radians, or e-foldings, across the domain


class LSpline(BuiltIn):
    """The spline that shrinks towards the solutions of a differential equation, L f = 0.

    Parameters
    ----------
    coefficients : array-like of shape (order + 1,)
        L f = sum_j coefficients[j] * (the j-th derivative of f), in x's units or seconds.
    domain : (lower, upper), optional
        By default the range of x. A stream needs it stated.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 3, 50)
    >>> kernel = lrss.kernels.LSpline([0, 1, 1])  # a constant and exp(-x)
    >>> model = lrss.SmoothingSpline(kernel).fit(x, 2 + np.exp(-x))
    >>> print(model(20.0).round(2))
    2.0
    """

    _arguments = ("coefficients", "domain")

    def __init__(self, coefficients: ArrayLike, domain: Domain = None) -> None:
        values = as_numbers(coefficients, "coefficients").astype(np.float64)
        values = np.trim_zeros(values, "b") if values.ndim == 1 else np.empty(0)
        if not 2 <= len(values) <= _HIGHEST_OPERATOR + 1 or not np.isfinite(values).all():
            raise ValueError(
                f"coefficients is {coefficients!r}; list the finite coefficients of 1, D, D^2, "
                f"... for an operator of order 1 to {_HIGHEST_OPERATOR}."
            )
        self.coefficients = tuple(values.tolist())
        self.domain = domain
        self._stated(self._axis(np.empty(0)))

    def _placement(self, lower: Floats, upper: Floats) -> Placement:
        ends = float(lower[0]), float(upper[0])
        order = len(self.coefficients) - 1
        if not any(self.coefficients[:-1]) and order <= HIGHEST_ORDER:
            return Placement.interval(polynomial_space(order), *ends)
        with np.errstate(over="ignore", invalid="ignore"):
            monic = np.array(self.coefficients) * (ends[1] - ends[0]) ** np.arange(order, -1, -1.0)
            monic /= monic[-1]
        if not np.isfinite(monic).all() or abs(np.roots(monic[::-1])).max() > _FASTEST:
            raise ValueError(
                f"coefficients gives solutions that turn or decay over {_FASTEST:.0f} times "
                "across the domain; check that they are in x's units."
            )
        return Placement.interval(_space(tuple(monic.tolist())), *ends)


class _System:
    """The companion system of a monic polynomial with these roots, in a time that suits them."""

    def __init__(self, roots: NDArray[Any]) -> None:
        self.rate = max(1.0, float(abs(roots).max()))
        self.matrix = np.eye(len(roots), k=1)
        self.matrix[-1] = -np.poly(roots / self.rate).real[:0:-1]

    def flow(self, times: Floats) -> Floats:
        """exp(matrix rate t) for each t. SciPy's expm would take them one at a time."""
        reach = abs(times).max(initial=0) * self.rate * abs(self.matrix).sum(axis=1).max()
        halvings = int(np.ceil(np.log2(max(reach, 1.0))))
        step = self.matrix * (times * (self.rate / 2.0**halvings))[:, None, None]
        identity = np.eye(len(self.matrix))
        change = step / TAYLOR_TERMS  # exp - I, which keeps its digits for small steps
        for j in range(TAYLOR_TERMS - 1, 0, -1):
            change = step @ (identity + change) / j
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(halvings):
                change = 2 * change + change @ change
        return identity + change

    def derivatives(self, times: Floats) -> Floats:
        """[time, order, solution], for the solutions that start as the unit vectors."""
        rows = [self.flow(times)[:, 0]]
        for _ in range(TAYLOR_TERMS - 1):
            rows.append(rows[-1] @ self.matrix * self.rate)
        return np.stack(rows, axis=1)


class _OperatorSpace(IntervalSpace):
    """The kernel is a symmetric fundamental solution of L*L.

    It gives the same spline as the kernel from L's Green's function, and never grows
    exponentially. For L = P(D) it is the sum of the residues of e^(st) / (P(s) P(-s)) at the
    decaying roots, plus half of those at the roots near the imaginary axis.
    """

    conditional = True

    def __init__(self, monic: tuple[float, ...]) -> None:
        self.key = ("operator", monic)
        self.null_size = self.smoothness = order = len(monic) - 1
        self.has_constant = monic[0] == 0
        roots = np.roots(monic[::-1]).astype(complex)
        self._with_integral = system = _System(np.append(roots, 0))
        index = np.arange(order + 1.0)
        self._units = system.rate ** (index[:, None] - index)  # undoes the system's own time
        self.companion = system.matrix * system.rate * self._units
        # The line between "near the axis" and "decaying" stays clear of every root.
        lines = np.linspace(1, 4, 31)
        line = lines[abs(lines[:, None] - abs(roots.real)).min(axis=1).argmax()]
        cells = int(np.ceil(max(4, 2 * abs(roots).max())))
        left = np.arange(cells) / cells

        groups = (abs(roots.real) < line, roots.real < -line, roots.real > line)
        null = [
            _System(roots[group]).derivatives(left - anchor)
            for group, anchor in zip(groups, (0.5, 0.0, 1.0), strict=True)
            if group.any()
        ]
        self.unpenalized = tabulated(np.concatenate(null, axis=2))

        both = np.concatenate([roots, -roots])
        profile = np.zeros((cells, TAYLOR_TERMS))
        for group, share in ((abs(both.real) < line, 0.5), (both.real < -line, 1.0)):
            if group.any():
                system = _System(both[group])
                impulse = np.eye(group.sum(), dtype=complex)[-1]
                for root in both[~group] / system.rate:
                    impulse = np.linalg.solve(system.matrix - root * np.eye(len(impulse)), impulse)
                size = share * (-1) ** order * system.rate ** (1.0 - 2 * order)
                profile += size * system.derivatives(left) @ impulse.real
        self.profile = tabulated(profile[:, :, None])

    def flow(self, distance: Floats) -> Floats:
        return self._with_integral.flow(distance) * self._units


_space = lru_cache(maxsize=4)(_OperatorSpace)
