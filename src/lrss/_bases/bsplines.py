"""B-splines on a partition of [0, 1], and a polynomial kernel's functions in terms of them."""

from functools import lru_cache
from math import factorial

import numpy as np
from scipy.linalg import lapack

from .. import _core
from .._lapack import checked
from .._lazy import lazy
from .._piecewise import Partition, gauss_rule, substitution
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
            width, m = 2 * self.m, self.m
            inner = _polynomials(self.partition.breaks, width)
            keep = np.diag(np.arange(width) < m).astype(np.float64)
            beyond = substitution(width, -1.0, 1.0) @ keep @ substitution(width, 1.0, 1.0)
            ends = (
                (inner[:1], inner[-1:])
                if self.periodic
                else (keep @ inner[:1], beyond @ inner[-1:])
            )
            local = np.concatenate([ends[0], inner, ends[1]])
            widths = np.pad(self.partition.widths, 1, "edge")[:, None, None]
            for _ in range(min(order, width)):
                local = np.diag(np.arange(1.0, width), 1) @ local / widths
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
        return np.hstack(columns)

    def _derivative_gram(self) -> Floats:
        """Of the splines of order m, in which the m-th derivative is written."""
        m, cells = self.m, self.partition.cells
        nodes, shares = gauss_rule(m)
        values = np.vander(nodes, increasing=True) @ _polynomials(self.partition.breaks, m)
        local = (
            values.swapaxes(1, 2)
            @ (values * shares[:, None])
            * self.partition.widths[:, None, None]
        )
        gram, first = np.zeros((cells + m - 1, cells + m - 1)), np.arange(cells)
        for i in range(m):
            for j in range(m):
                gram[first + i, first + j] += local[:, i, j]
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
        m, root = self.m, checked(lapack.dpotrf(self._derivative_gram()))
        derivatives = checked(lapack.dtrtri(root))
        if self.periodic:  # the m-th derivative has mean zero too: reflect the constant away
            normal = root.sum(axis=1)
            normal[0] += np.linalg.norm(normal)
            reflected = np.outer(derivatives @ normal, normal * (2 / (normal @ normal)))
            derivatives = (derivatives - reflected)[:, 1:]
        return self._integrated(derivatives, m)

    @lazy
    def spanned(self) -> Floats:
        """The part of the prior covariance that these span, padded for `_core.runs`.

        It is that of f less the unpenalized function that matches it at 0, as in `prior_variance`.
        """
        count = self.null.shape[1]  # the first coefficients alone give f and its derivatives at 0
        at_zero = np.array([self.table(j)[1, 0, 0, :count] for j in range(count)])
        matching = np.linalg.solve(at_zero @ self.null[:count], at_zero @ self.penalized[:count])
        pinned = self.penalized - self.null @ matching
        return np.pad(pinned @ pinned.T, (0, _core.runs.PADDING))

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
        for order in range(2 * self.m - times, 2 * self.m):
            rising = np.zeros((len(coefficients) + 1, coefficients.shape[1]))
            np.cumsum(coefficients * self._areas(order)[:, None], axis=0, out=rising[1:])
            coefficients = rising - self._areas(order + 1) @ rising
        return coefficients

    def _areas(self, order: int) -> Floats:
        knots = _clamped(self.partition.breaks, order)
        return (knots[order:] - knots[:-order]) / order

    def derivative_coefficients(self, order: int) -> Floats:
        """Maps coefficients to those of a derivative, each row up to a positive factor."""
        matrix = np.eye(self.size)
        for k in range(order):
            matrix = np.diff(matrix, axis=0) / self._areas(2 * self.m - 1 - k)[:, None]
        return matrix / abs(matrix).max(axis=1, keepdims=True)


def integrated_noise(distance: Floats, times: int) -> Floats:
    """The variance of white noise, integrated so many times over a distance."""
    return distance ** (2 * times - 1) / ((2 * times - 1) * factorial(times - 1) ** 2)


def _clamped(breaks: Floats, order: int) -> Floats:
    return np.concatenate([np.zeros(order - 1), breaks, np.ones(order - 1)])


def _polynomials(breaks: Floats, order: int) -> Floats:
    """[cell, power of t, spline], by the recurrence of Cox and de Boor."""
    knots, cells = _clamped(breaks, order), len(breaks) - 1
    left, width = breaks[:-1, None], np.diff(breaks)[:, None]
    values = np.zeros((cells, order, 1))
    values[:, 0] = 1
    for k in range(1, order):
        starts = np.arange(cells)[:, None] + (order - k + np.arange(k))
        span = knots[starts + k] - knots[starts]
        rising = values * ((left - knots[starts]) / span)[:, None]
        rising[:, 1:] += values[:, :-1] * (width / span)[:, None]
        higher = np.zeros((cells, order, k + 1))
        higher[:, :, :-1] = values - rising
        higher[:, :, 1:] += rising
        values = higher
    return values
