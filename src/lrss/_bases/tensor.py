"""Tensor-product cubic B-splines in the plane, with the thin plate's penalty.

That is A2 (x) B0 + 2 A1 (x) B1 + A0 (x) B2, from the sides' Gram matrices of derivatives. It covers
the whole plane, so a few growing cells pad each side of the data's box.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import pi
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack

from .._lapack import checked
from .._lazy import lazy
from .._piecewise import Partition, gauss_rule, substitution
from .._types import Floats
from .bsplines import BSplines

PAD, GROWTH = 6, 2.5  # cells on each side, and their ratio: within 0.002 SE of the whole plane
# The prior variance at frequencies that unit cells cannot hold: the integral of |w|^-4 / (2 pi)^2.
REMAINDER = (pi + 2) / (8 * pi**4)


def squared(cubics: Floats, others: Floats) -> Floats:
    """The products of polynomials [cell, power, k] and [cell, power, l], as [cell, power, k, l]."""
    out = np.zeros((len(cubics), 7, cubics.shape[2], others.shape[2]))
    for power in range(4):
        out[:, power : power + 4] += cubics[:, power, None, :, None] * others[:, :, None]
    return out


class Side:
    """The splines along one axis. `cells` leaves out PAD at each end."""

    def __init__(self, breaks: Floats) -> None:
        self.breaks, self.cells = breaks, len(breaks) - 1 - 2 * PAD
        self.length = self.breaks[-1] - self.breaks[0]
        self.splines = BSplines(Partition((self.breaks - self.breaks[0]) / self.length), 2, False)
        self.size = self.splines.size
        knots = np.pad(self.breaks, 3, "edge")
        self.line = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3  # the coefficients of x itself
        self.first = np.arange(-1, len(self.breaks)).clip(
            0, len(self.breaks) - 2
        )  # spline, by cell

    def table(self, order: int = 0) -> Floats:
        """[1 + cell, power, spline], with the outer continuations."""
        return self.splines.table(order)[:, 0] / self.length**order

    def spread(self, table: Floats, first: Any) -> Floats:
        """[spline, (cell, power)]"""
        out = np.zeros((self.size, *table.shape[:2]))
        for k in range(4):
            out[first + k, np.arange(len(table))] = table[:, :, k]
        return out.reshape(self.size, -1)

    def paired(self, table: Floats, first: Any) -> Floats:
        """[spline, its partner's offset + 3, (cell, power)], of products of splines."""
        products, out = squared(table, table), np.zeros((self.size, 7, len(table), 7))
        for k in range(4):
            for partner in range(4):
                out[first + k, partner - k + 3, np.arange(len(table))] = products[:, :, k, partner]
        return out.reshape(self.size, 7, -1)

    @lazy
    def inner(self) -> tuple[Floats, Floats]:
        """`spread` and `paired` for the cells with data, in the coordinates of their moments."""
        cells = slice(PAD + 1, -PAD - 1)
        table = substitution(4, 0.5, 0.5) @ self.table()[cells]
        return self.spread(table, self.first[cells]), self.paired(table, self.first[cells])

    @lazy
    def grams(self) -> list[Floats]:
        """[spline, offset + 3], for derivatives 0 to 2."""
        integrals = np.outer(np.diff(self.breaks), 1 / np.arange(1, 8)).ravel()
        return [self.paired(self.table(k)[1:-1], self.first[1:-1]) @ integrals for k in range(3)]

    def values(self, x: Floats) -> Floats:
        """[point, spline]"""
        cell = (np.searchsorted(self.breaks, x) - 1).clip(0, len(self.breaks) - 2)
        t = (x - self.breaks[cell]) / np.diff(self.breaks)[cell]
        table, out = self.table()[cell + 1 + (t > 1) - (t < 0)], np.zeros((len(x), self.size))
        local = table[:, 0] + t[:, None] * (
            table[:, 1] + t[:, None] * (table[:, 2] + t[:, None] * table[:, 3])
        )
        np.put_along_axis(out, cell[:, None] + np.arange(4), local, axis=1)
        return out

    def refining(self, coarse: "Side") -> Floats:
        """Maps a coarser side's coefficients to those that agree with them on the data's cells."""
        x = self.cells * Partition.even(self.cells).spread(gauss_rule(4)[0])
        wanted = coarse.values(x * coarse.cells / self.cells)
        return np.asarray(np.linalg.lstsq(self.values(x), wanted, rcond=None)[0], np.float64)


@lru_cache(maxsize=32)
def side_of(cells: int) -> Side:
    """An even one, in units of its cells."""
    outer = np.cumsum(GROWTH ** np.arange(1, PAD + 1))
    return Side(np.concatenate([-outer[::-1], np.arange(cells + 1), cells + outer]))


def penalty_shares(widths: Floats) -> dict[tuple[int, int], float]:
    """For cells of these widths, by the order of the derivative along each side."""
    wa, wb = widths
    return {(2, 0): wb / wa**3, (1, 1): 2 / (wa * wb), (0, 2): wa / wb**3}


def planes_of(sides: Sequence[Side]) -> Floats:
    """The coefficients of a constant, and of a line along each side."""
    lines = np.meshgrid(*(s.line / s.breaks[-PAD - 1] - 0.5 for s in sides), indexing="ij")
    return np.column_stack([np.ones(lines[0].size), *(line.ravel() for line in lines)])


class Tensor:
    """On a box with sides of these lengths. The *outer* splines are zero within it."""

    def __init__(self, cells: tuple[int, int], lengths: Floats) -> None:
        self.cells, self._lengths, self.widths = cells, lengths, lengths / cells
        self.sides = a, b = side_of(cells[0]), side_of(cells[1])
        self.size = a.size * b.size
        places = np.arange(self.size).reshape(a.size, b.size)
        self._inner = places[PAD:-PAD, PAD:-PAD]
        self.outer = np.setdiff1d(places, self._inner)

    def __reduce__(self) -> tuple[type, tuple[tuple[int, int], Floats]]:
        return Tensor, (self.cells, self._lengths)

    @property
    def null(self) -> Floats:
        return planes_of(self.sides)

    def penalized(self) -> Floats:
        """The coefficients of functions that are orthonormal in the penalty, and with the planes
        span the splines within the box. Each goes on outside it with the least penalty."""
        penalty, outer = self._penalty(), self.outer
        # Leaving out three splines, not in a line, leaves out the planes.
        free = np.setdiff1d(self._inner, self._inner[[1, 1, -2], [1, -2, 1]])
        across = penalty[outer][:, free]
        extension = -cho_solve(self._outer_factor(penalty), across.toarray())
        root = cholesky(penalty[free][:, free].toarray() + across.T @ extension)
        columns = np.zeros((self.size, len(free)))
        columns[free] = inverse = checked(lapack.dtrtri(root))
        columns[outer] = extension @ inverse
        return columns

    def outer_covariance(self) -> Floats:
        """The prior's, given the function within the box."""
        return cho_solve(self._outer_factor(self._penalty()), np.eye(len(self.outer)))

    def _outer_factor(self, penalty: Any) -> tuple[Floats, bool]:
        return cho_factor(penalty[self.outer][:, self.outer].toarray())

    def _penalty(self) -> Any:
        from scipy.sparse import dia_array, kron

        a, b = (
            [dia_array((gram.T, np.arange(3, -4, -1)), (side.size,) * 2) for gram in side.grams]
            for side in self.sides
        )
        shares = penalty_shares(self.widths).items()
        return sum(share * kron(a[i], b[j], "csr") for (i, j), share in shares)
