"""Xu and Wang's Theorems 1 and 2, in a finite form.

As printed, the constants B sum lambda^-2 over eigenvalues that are zero for a low-rank matrix.
Here they sum (lambda + n lam)^-2, as the proof's previous line does. The bounds hold, but are
many orders of magnitude too large to guide a choice of rank: use `SmoothingSpline.bounds`.

Both are dense computations for unweighted points, and take at most 2000 rows.
"""

from typing import Any as _Any
from typing import Literal as _Literal
from typing import NamedTuple as _NamedTuple

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

from ._blas import serial_blas as _serial_blas
from ._estimators.spline import SmoothingSpline as _SmoothingSpline
from ._spline.theorems import Problem as _Problem
from .kernels import Kernel as _Kernel

__all__ = ["eigensystem_bounds", "truncation_bounds"]


class _Bounds(_NamedTuple):
    """Bounds on squared L2 distances over the unit domain, and the constants behind them."""

    f0: float
    f1: float
    f: float
    constants: dict[str, float]


def truncation_bounds(
    x: _ArrayLike,
    y: _ArrayLike,
    rank: int,
    *,
    kernel: _Literal["linear", "cubic"] | _Kernel = "cubic",
    lam: _Literal["gml", "gcv"] | float = "gml",
) -> _Bounds:
    """Theorem 1: from method="analytic" at this rank to the exact spline, at one lambda.

    Parameters
    ----------
    x, y : array-like of shape (n,)
    rank : int
    kernel : str or lrss.kernels.Kernel
        One with a known eigensystem.
    lam : float, "gml" or "gcv"
        A criterion chooses it on the exact spline.

    Returns
    -------
    f0, f1, f, constants
        A named tuple: the bounds for the unpenalized part, the penalized part and the whole, and a
        dict of the constants in them.
    """
    with _serial_blas:
        problem = _problem(x, y, rank, None, kernel, lam)
        exact, truncated = problem.solved(problem.sigma), problem.truncated
        c = problem.constants(exact, truncated)
        c |= {"B": exact.b, "B_tilde": truncated.b, "D_K": problem.tail}
        f0 = c["zeta2"] * c["sigma_distance"]
        f1 = c["zeta3"] * c["sigma_distance"] + c["n"] * c["kappa"] ** 2 * exact.c2 * c["D_K"]
    return _Bounds(f0, f1, 2 * (f0 + f1), c)


def eigensystem_bounds(
    x: _ArrayLike,
    y: _ArrayLike,
    rank: int,
    grid: _ArrayLike | None = None,
    *,
    kernel: _Literal["linear", "cubic"] | _Kernel = "cubic",
    lam: _Literal["gml", "gcv"] | float = "gml",
) -> _Bounds:
    """Theorem 2: from method="eigen" on this grid to method="analytic", at one rank and lambda.

    Parameters
    ----------
    x, y : array-like of shape (n,)
    rank : int
    grid : int or array-like, optional
    kernel : str or lrss.kernels.Kernel
        One with a known eigensystem.
    lam : float, "gml" or "gcv"
        A criterion chooses it on the exact spline.

    Returns
    -------
    f0, f1, f, constants
        A named tuple: the bounds for the unpenalized part, the penalized part and the whole, and a
        dict of the constants in them. zeta2 and zeta3 are the paper's primed ones.
    """
    with _serial_blas:
        problem = _problem(x, y, rank, grid, kernel, lam)
        values, functions, l2_distance = problem.on_grid()
        checked, truncated = problem.solved((functions * values) @ functions.T), problem.truncated
        c = problem.constants(truncated, checked)
        c |= {"B_tilde": truncated.b, "B_check": checked.b, "function_distance": l2_distance}
        c |= {"kappa_prime": float(abs(functions).max()), "C_K_prime": float(values @ values)}
        c["zeta4"] = checked.c2 * c["n"] * c["kappa_prime"] ** 2 * c["C_K_prime"]
        at_data = float(_np.sum((values * (functions - problem.functions)) ** 2))
        in_values = c["n"] * c["kappa"] ** 2 * float(_np.sum((values - problem.values) ** 2))
        f0 = c["zeta2"] * c["sigma_distance"]
        f1 = 2 * c["zeta4"] * l2_distance + 6 * checked.c2 * (at_data + in_values)
        f1 += 6 * c["zeta3"] * c["sigma_distance"]
    return _Bounds(f0, f1, 2 * (f0 + f1), c)


def _problem(x: _Any, y: _Any, rank: int, grid: _Any, kernel: _Any, lam: _Any) -> _Problem:
    return _Problem(_SmoothingSpline(kernel, rank=rank, grid=grid, lam=lam)._settings(), x, y)
