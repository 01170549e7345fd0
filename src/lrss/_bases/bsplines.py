"""B-splines on a partition of [0, 1], and a polynomial kernel's functions in terms of them."""

from functools import lru_cache
from math import factorial

import numpy as np
from scipy.linalg import lapack

from .. import _core
from .._lapack import checked
from .._lazy import lazy
from .._piecewise import Partition, substitution
from .._types import Floats
from ..kernels._polynomial import bernoulli


class BSplines:
    """Those of degree 2m - 1 with a simple knot at each break. Cell c has splines c to c + 2m - 1.

    The penalty's space is that of the Bernoulli kernel: derivatives below m have mean zero.
    """

    def __init__(self, partition: Partition, m: int, periodic: bool) -> None:
        self.partition, self.m, self.periodic = partition, m, periodic
        self.size = partition.cells + 2 * m - 1
        self._tables: dict[int, Floats] = {}

    @staticmethod
    @lru_cache(maxsize=8)
    def even(cells: int, m: int, periodic: bool) -> "BSplines":
        return BSplines(Partition.even(cells), m, periodic)

    def __reduce__(self) -> tuple[type, tuple[Partition, int, bool]]:
        return BSplines, (self.partition, self.m, self.periodic)

    def table(self, order: int = 0) -> Floats:
        """A derivative in u, as `_core.runs` reads it: [cell + 1, vector, power of t, spline].

        The first and last entries continue the end cells as polynomials of degree m - 1.
        """
        if order not in self._tables:
            width, cells = 2 * self.m, self.partition.cells
            local = np.empty((cells + 2, width, width))
            local[1:-1] = _core.splines.polynomials(self.partition.breaks, width)
            below, above = (np.eye(width),) * 2 if self.periodic else _continuations(self.m)
            local[0], local[-1] = below @ local[1], above @ local[-2]
            for _ in range(min(order, width)):
                widths = self.partition.widths[np.arange(-1, cells + 1).clip(0, cells - 1)]
                local = np.diag(np.arange(1.0, width), 1) @ local / widths[:, None, None]
            padded = np.zeros((len(local), width, -(-width // 4) * 4))
            padded[:, :, :width] = local
            self._tables[order] = padded.reshape(len(local), width, -1, 4).swapaxes(1, 2).copy()
        return self._tables[order]

    @lazy
    def null(self) -> Floats:
        """The coefficients of k_0 = 1, k_1, ..., k_(m-1), a column each."""
        columns = [np.ones((self.size, 1))]
        for r in range(1, 1 if self.periodic else self.m):
            columns.append(self._integrated(np.ones((self.size - r, 1)), r))
        return np.concatenate(columns, 1)

    @property
    def line(self) -> Floats:
        """The coefficients of k_1 = u - 1/2, as a column."""
        return self.null[:, 1:2] if self.m > 1 else self.partition.breaks[:, None] - 0.5

    def _derivative_band(self) -> Floats:
        """The band of `_derivative_gram`."""
        moments = self.partition.widths[:, None] / np.arange(1, 2 * self.m)
        local = _core.splines.polynomials(self.partition.breaks, self.m)
        return _core.splines.gram_band(local, moments)

    def _derivative_gram(self) -> Floats:
        """Of the splines of order m, in which the m-th derivative is written."""
        band = self._derivative_band()
        gram = np.diag(band[:, 0])
        for k in range(1, self.m):
            gram += np.diag(band[:-k, k], k) + np.diag(band[:-k, k], -k)
        return gram

    def by_stretches(self, length: int) -> tuple[list[tuple[slice, Floats]], Floats]:
        """Functions that are orthonormal in the penalty, as in `penalized` but for the null space.

        Most vanish outside one stretch of about so many cells: for each, its splines and their
        coefficients. The few that link the stretches follow. Not for a cycle.
        """
        m, gram = self.m, self._derivative_gram()
        edges = np.linspace(0, len(gram) + m - 1, round(len(gram) / length) + 1).astype(np.intp)
        between = (edges[1:-1, None] - np.arange(1, m)).ravel()  # splines that part the stretches
        joints, stretches, moments = np.zeros((len(gram), len(between))), [], []
        joints[between, np.arange(len(between))] = 1
        for first, stop in zip(edges[:-1], edges[1:] - m + 1, strict=True):
            own = slice(first, stop)
            root = checked(lapack.dtrtri(checked(lapack.dpotrf(gram[own, own]))))
            joints[own] = -root @ (root.T @ gram[own, between])
            found, ends = root, list[Floats]()
            for k in range(m):  # each integral must be back at zero where the stretch ends
                found = np.cumsum(found * self._areas(m + k)[first + k : stop, None], axis=0)
                found, ends = found[:-1], [*ends, found[-1]]
            turn = np.linalg.qr(np.array(ends).T, "complete")[0]
            stretches.append((slice(first + m, stop), found @ turn[:, m:]))
            moments.append(np.pad(root @ turn[:, :m], ((first, len(gram) - stop), (0, 0))))
        if len(between):
            joints = joints @ checked(lapack.dtrtri(checked(lapack.dpotrf(gram[between] @ joints))))
        return stretches, self._integrated(np.hstack([joints, *moments]), m)

    @lazy
    def penalized(self) -> Floats:
        """The coefficients of functions whose m-th derivatives are orthonormal."""
        band = self._derivative_band()
        derivatives = _core.splines.inverse_root(band)
        if self.periodic:  # the m-th derivative has mean zero too: reflect the constant away
            normal = self._areas(self.m) @ derivatives
            normal[0] += np.linalg.norm(normal)
            reflected = np.outer(derivatives @ normal, normal * (2 / (normal @ normal)))
            derivatives = (derivatives - reflected)[:, 1:]
        return self._integrated(derivatives, self.m)

    @lazy
    def spanned(self) -> Floats:
        """The part of the prior covariance that these span, padded for `_core.runs`.

        It is that of f less the unpenalized function that matches it at 0, as in `prior_variance`.
        """
        count = self.null.shape[1]  # these first coefficients give f and its derivatives at 0
        matching = np.linalg.solve(self.null[:count], self.penalized[:count])
        pinned = np.zeros((self.size + _core.runs.PADDING, self.penalized.shape[1]))
        pinned[: self.size] = self.penalized - self.null @ matching
        return pinned @ pinned.T

    def prior_variance(self, u: Floats, order: int) -> Floats:
        """Of a derivative below m."""
        k = self.m - order
        if not self.periodic:
            return integrated_noise(u, k)
        profile = bernoulli([2 * k], (-1) ** (k - 1))
        at_zero = profile.coefficients[0, 0, 0]
        return np.full(len(u), at_zero) if order else 2 * (at_zero - profile(u)[:, 0])

    def _integrated(self, coefficients: Floats, times: int) -> Floats:
        """Antiderivatives of mean zero, from splines of order 2m - times."""
        last, breaks = 2 * self.m, self.partition.breaks
        return _core.splines.integrated(
            breaks, np.ascontiguousarray(coefficients), last - times, last
        )

    def _areas(self, order: int) -> Floats:
        knots = _clamped(self.partition.breaks, order)
        return (knots[order:] - knots[:-order]) / order

    def derivative_coefficients(self, order: int) -> Floats:
        """Maps coefficients to those of a derivative, each row up to a positive factor."""
        matrix = np.eye(self.size)
        for k in range(order):
            matrix = np.diff(matrix, axis=0) / self._areas(2 * self.m - 1 - k)[:, None]
        return matrix / abs(matrix).max(axis=1, keepdims=True)


@lru_cache
def _continuations(m: int) -> tuple[Floats, Floats]:
    """Cut a cell's polynomial to degree m - 1, about its left end and about its right."""
    keep = np.diag(np.arange(2 * m) < m).astype(np.float64)
    return keep, substitution(2 * m, -1.0, 1.0) @ keep @ substitution(2 * m, 1.0, 1.0)


def integrated_noise(distance: Floats, times: int) -> Floats:
    """The variance of white noise, integrated so many times over a distance."""
    return distance ** (2 * times - 1) / ((2 * times - 1) * factorial(times - 1) ** 2)


def _clamped(breaks: Floats, order: int) -> Floats:
    return np.concatenate([np.zeros(order - 1), breaks, np.ones(order - 1)])
