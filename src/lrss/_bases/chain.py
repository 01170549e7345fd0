"""A polynomial spline as a chain of cells, which the banded solver walks in O(cells).

In a cell of width h, with local coordinate t, the spline is

    sum_k s_k (h t)^k  +  h^m sum_j w_j shape_j(t).

s is the Taylor series of the state that the cell shares with its right neighbour, re-expanded
at the cell's left end. The w_j are the cell's own variables: shape_j vanishes at t = 1 with all
its shared derivatives, and its m-th derivative leads with a Legendre polynomial, so the penalty
is a sum of squares. With a break at every distinct x and m shared derivatives, this is the
exact spline. On equal cells that share 2m - 1, it is the best spline with those knots.
"""

from functools import cache
from math import comb, factorial, frexp, ldexp
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .. import _core
from .._piecewise import legendre
from .._threads import interruptible, run_tasks
from .._types import Floats

THREADED = 2000  # cells of a chain whose sweep repays a thread
LONG = 10**6  # cells of a chain that takes long enough to need Ctrl-C


class Chain(NamedTuple):
    order: int
    shared: int
    cells: int
    shapes: Floats
    stiffness: float  # the chain's own lambda, for each unit of mu
    residual: float  # the sum of squares that no spline on this chain can reduce
    unit: float  # of y in the chain, where squares over a tiny lambda must not overflow
    widths: Floats | None = None
    weights: Floats | None = None
    means: Floats | None = None
    rows: Floats | None = None  # each cell's data, in the variables (w, s | y)
    penalty: Floats | None = None

    @classmethod
    def at_knots(
        cls, x: Floats, y: Floats, w: Floats, within: float, m: int, scale: float
    ) -> "Chain":
        """For sorted, distinct x. `scale` maps their distances to the unit interval."""
        widths, unit = np.maximum(np.diff(x) * scale, 1e-60), _power_of_two(y)
        return cls(m, m, len(widths), free_shapes(m), 1.0, within, unit, widths, w, y / unit)

    @classmethod
    def on_cells(cls, factors: Floats, residual: float, m: int) -> "Chain":
        """For equal cells, from each one's triangular factor and the sum of squares they leave."""
        variables, penalty = _smooth_variables(m)
        cells = len(factors)
        rows = np.empty((cells, 2 * m, 2 * m + 1))
        rows[:, :, :-1] = factors[:, :-1, :-2] @ variables
        unit = _power_of_two(factors[:, :, -1]) / _power_of_two(factors[:, 0, 0])
        rows[:, :, -1] = factors[:, :-1, -1] / unit
        residual += float(np.sum(factors[:, -1, -1] ** 2))
        shapes, stiffness = variables.T[:1].copy(), float(cells) ** (2 * m - 1)
        return cls(
            m, 2 * m - 1, cells, shapes, stiffness, residual, unit, rows=rows, penalty=penalty
        )

    @property
    def penalized(self) -> int:
        """The dimension of the penalized space."""
        return self.cells - self.order + (1 if self.rows is None else self.shared)

    def mean(self, mu: float) -> tuple[Floats, Floats]:
        """Each cell's polynomial in t, and the states at the two ends."""
        pieces, ends = np.empty((self.cells, 2 * self.order)), np.empty((2, self.shared))
        interruptible(lambda: _core.smoother.mean(*self._forward(mu), pieces, ends), self._long)
        pieces *= self.unit
        return pieces, ends * self.unit

    def whiten(self, mu: float) -> tuple[Floats, Floats]:
        """The roots and carries of `_core.smoother.whiten`, at unit sigma^2.

        They have one more cell, beyond the last break, whose polynomial is the state there.
        """
        size, d = 2 * self.order, self.shared
        roots, carries = np.zeros((self.cells + 1, size, size)), np.empty((self.cells + 1, d, size))
        last = np.empty((d, d))
        interruptible(
            lambda: _core.smoother.whiten(*self._forward(mu), roots, carries, last), self._long
        )
        roots[-1, :d, :d], carries[-1] = last, np.eye(d, size)
        roots /= np.sqrt(mu * self.stiffness)
        return roots, carries

    @property
    def _long(self) -> bool:
        return self.cells > LONG

    def _forward(self, mu: float) -> tuple["Chain", Floats, Floats, float]:
        lam = mu * self.stiffness
        records = np.empty((self.cells + 1, self.shared * (self.shared + 3) // 2))
        _core.filtering.run(self, np.full(4, lam), np.empty((2, 4)), records)
        return self, records, unshape(self.order), lam


def sweep(chain: Chain, rho: Floats, n_threads: int | None) -> Floats:
    """Q, and D up to a constant, at each rho. Their count is a multiple of four."""
    lanes, lams = _core.filtering.LANES, np.exp(rho) * chain.stiffness
    results: list[Floats] = []

    def task(index: int) -> Floats:
        part = lams[index * lanes : (index + 1) * lanes]
        out = np.empty((2, len(part)))
        _core.filtering.run(chain, part, out)
        out[0] *= chain.unit**2
        return out

    if len(rho) <= lanes and chain.cells <= LONG:
        return task(0)
    tasks, threads = -(-len(rho) // lanes), n_threads if chain.cells > THREADED else 1
    interruptible(lambda: run_tasks(task, tasks, threads, results.append), chain.cells > LONG)
    return np.concatenate(results, axis=1)


def _power_of_two(values: Floats) -> float:
    """Near the largest size, so that dividing by it is exact."""
    return ldexp(1.0, frexp(max(values.max(), -values.min()))[1])


@cache
def free_shapes(m: int) -> Floats:
    return np.ascontiguousarray(polynomial.polyint(legendre(m), m, lbnd=1, axis=1))


@cache
def unshape(m: int) -> Floats:
    """Maps the change that a cell makes to the state back to its own variables."""
    return np.linalg.inv(free_shapes(m)[:, :m].T).astype(np.float64, order="C")


@cache
def _smooth_variables(m: int) -> tuple[Floats, Floats]:
    """The polynomial of each of (w, s), a column each; and the penalty's rows in them."""
    top = 2 * m - 1
    leading = legendre(m)[-1, -1] * factorial(m - 1) / factorial(top)
    variables = np.eye(2 * m, k=1)
    variables[:, 0] = [leading * comb(top, k) * (-1) ** (top - k) for k in range(2 * m)]
    in_legendre = np.linalg.solve(legendre(m).T, polynomial.polyder(variables, m))
    penalty = np.zeros((m, 2 * m + 1))
    penalty[:, :-1] = in_legendre / np.sqrt(2 * np.arange(m)[:, None] + 1)
    return variables, penalty
