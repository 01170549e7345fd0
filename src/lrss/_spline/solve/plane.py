"""The thin-plate spline in the plane, on tensor-product cubic B-splines, where all is banded.

A *stencil* holds a symmetric matrix as [i, i' - i, j, j' - j + 3], for i <= i'.
"""

from functools import partial
from math import exp, log, pi
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._bases.band import Root, Stencil
from ..._bases.tensor import PAD, penalty_shares, planes_of
from ..._data.survey import Survey
from ..._errors import TooLittleData
from ..._lapack import checked
from ..._lazy import lazy
from ..._space import Placement
from ..._threads import in_shares
from ..._types import Floats
from ..reduce.moments import Information, Moments, sides_of, units_of
from .smoothing import Estimates, Rule, Smoothing

STIFFEST = 10.0  # lam at which df is within 2e-4 of 3; beyond, rounding would penalize planes
_SCAN = 2.0  # in rho
_NUDGE = 0.1  # of central differences, whose error in df is then under 1e-4 of it
_DIGITS = 9  # of rho, to which two points of a search are the same


class Factored(NamedTuple):
    root: Floats  # the lower Cholesky factor of G + mu S, banded as LAPACK has it
    coefficients: Floats  # less those of the least-squares plane
    squares: float  # the least penalized sum
    log_det: float  # -sum log q, plus the plane's `limit`


class Plane:
    """The penalized problem on one summary's cells. With only their information, y is zero."""

    def __init__(self, summary: Moments | Information, placement: Placement) -> None:
        self.placement, self.sides = placement, sides_of(summary)
        a, b = self.sides
        self.widths, self.null = units_of(summary, placement), planes_of(self.sides)
        self.size, self.reach = a.size * b.size, 3 * b.size + 3
        if isinstance(summary, Moments):
            responses = summary.responses.transpose(0, 2, 1, 3).reshape(4 * a.cells, -1)
            target = (a.inner[0] @ responses @ b.inner[0].T).ravel()
            gram, self.total = summary.information().gram, summary.squares
        else:
            target, gram, self.total = np.zeros(self.size), summary.gram, 0.0
        ga, gb, shares = a.grams, b.grams, penalty_shares(self.widths)
        penalty = sum(
            share * np.multiply.outer(ga[i][:, 3:], gb[j]) for (i, j), share in shares.items()
        )
        self._stencils = [
            np.reshape(each, (a.size, 4, b.size, 7)).transpose(1, 3, 0, 2).reshape(28, -1)
            for each in (gram, penalty)
        ]
        self.offsets = (np.arange(4)[:, None] * b.size + np.arange(-3, 4)).ravel()[3:]
        pulled = np.column_stack([self.gram_times(column) for column in self.null.T])
        self.null_gram = self.null.T @ pulled
        values = np.linalg.eigvalsh(self.null_gram)
        if not values[0] > 1e-11 * values[-1]:
            raise TooLittleData(
                "x cannot identify a plane: it has too few distinct points, or they are "
                "collinear. Add more."
            )
        # The plane is taken out first, so that a large mu multiplies only small numbers.
        tilt = np.linalg.solve(self.null_gram, target @ self.null)
        self.base, self.target = self.null @ tilt, target - pulled @ tilt
        self.squares = self.total - target @ self.base

    def gram_times(self, v: Floats, which: int = 0) -> Floats:
        """G v or, if `which` is 1, S v."""
        return Stencil(self._stencils[which].T, self.sides[1].size).times(v)

    @lazy
    def pinned(self) -> tuple[Floats, Any]:
        """The factor of S + E E', and the three coefficients, fixing a plane, that E picks."""
        (a, b), stencil = self.sides, self._stencils[1].copy()
        corners = np.array([PAD + 1, PAD + 1, a.size - PAD - 2]) * b.size + [
            PAD + 1,
            b.size - PAD - 2,
            PAD + 1,
        ]
        stencil[3, corners] += 1
        return self._cholesky(stencil), corners

    @lazy
    def limit(self) -> float:
        """Of log|G + mu S| - (size - 3) log mu, as mu grows."""
        root, corners = self.pinned
        return float(
            2 * np.log(root[0]).sum()
            + np.linalg.slogdet(self.null_gram)[1]
            - 2 * np.linalg.slogdet(self.null[corners])[1]
        )

    def _cholesky(self, stencil: Floats) -> Floats:
        try:
            return Stencil(stencil.T, self.sides[1].size).factored().band
        except np.linalg.LinAlgError:
            raise TooLittleData(
                "x is too unevenly spread for equal cells, or lam too small; give a rank and a "
                "grid."
            ) from None

    def at(self, rho: float) -> Factored:
        root = self._cholesky(self._stencils[0] + exp(rho) * self._stencils[1])
        b = checked(lapack.dpbtrs(root, self.target, lower=1))
        log_det = 2 * np.log(root[0]).sum() - (self.size - 3) * rho
        return Factored(root, b, max(self.squares - self.target @ b, 0.0), float(log_det))

    def whitened(self, root: Floats, columns: Floats, transposed: bool = False) -> Floats:
        """The inverse of a banded factor, or of its transpose, times the columns."""
        return checked(lapack.dtbtrs(root, columns, uplo="L", trans="T" if transposed else "N"))

    def inverse_stencil(self, root: Floats) -> Floats:
        """The entries of (G + mu S)^-1 that a point needs."""
        entries = Root(root, self.offsets).inverse_entries().T.copy()
        entries[:3] = 0  # the mirror images of others
        return entries


class _Search:
    def __init__(self, plane: Plane, survey: Survey, smoothing: Smoothing) -> None:
        self.plane, self.smoothing, self.spare = plane, smoothing, survey.rows - 3
        self.floor = float(survey.rounding()[0]) + 1e-14 * plane.total
        # Below the lower end, the cells could resolve nothing more.
        least = min(
            np.diff(s.breaks).min() * w for s, w in zip(plane.sides, plane.widths, strict=True)
        )
        self.lower, self.upper = (
            log(survey.weight * (least / (3 * pi)) ** 4),
            log(survey.weight * STIFFEST),
        )
        self._known: dict[float, tuple[float, float, Floats]] = {}

    def at(self, rho: float) -> tuple[float, float, Floats]:
        """(Q, D, the coefficients)"""
        if (key := round(rho, _DIGITS)) not in self._known:
            found = self.plane.at(rho)
            self._known[key] = found.squares + self.floor, found.log_det, found.coefficients
        return self._known[key]

    def estimates(self, rho: float, free: float | None = None) -> list[float]:
        squares, log_det, b = self.at(rho)
        if free is None:
            free = (self.at(rho - _NUDGE)[1] - self.at(rho + _NUDGE)[1]) / (2 * _NUDGE)
        free = min(max(free, 0.0), self.spare - 1e-6)
        penalty = exp(rho) * float(b @ self.plane.gram_times(b, 1))
        rss, left = max(squares - self.floor - penalty, 0.0), self.spare - free
        gcv = self.smoothing.rule == Rule.GCV
        if gcv:
            criterion = log(rss + self.floor) - 2 * log(left)
        else:
            criterion = log(squares) + (log_det - self.plane.limit) / self.spare
        return [exp(rho), 3 + free, rss, rss / left, criterion]

    def value(self, rho: float) -> float:
        """What is to be least."""
        if self.smoothing.rule == Rule.GML:
            return log(self.at(rho)[0]) + self.at(rho)[1] / self.spare
        found = self.estimates(rho)
        if self.smoothing.rule == Rule.GCV:
            return found[4]
        return log((found[1] - 3 + 1e-4) / (self.smoothing.value - 3 + 1e-4)) ** 2

    def _values(self, points: Floats) -> list[float]:
        """Threads share the factorizations, and that of the determinant's limit.

        Neighbours need the same rho but for rounding. One of them is picked here, as `at` would
        else keep whichever a thread reached first.
        """
        plane, wanted = self.plane, dict[float, float]()
        nudges = [0.0] if self.smoothing.rule == Rule.GML else [0.0, -_NUDGE, _NUDGE]
        for rho in np.add.outer(points, nudges).ravel().tolist():
            wanted.setdefault(round(rho, _DIGITS), rho)
        jobs: list[Any] = [lambda: plane.pinned, *(partial(self.at, r) for r in wanted.values())]
        work = plane.size * plane.reach**2
        in_shares(lambda part: [job() for job in jobs[part]], len(jobs), work)
        return [self.value(rho) for rho in points.tolist()]

    def run(self, start: float | None, scan: bool, weight: float) -> tuple[float, list[float]]:
        if self.smoothing.rule == Rule.LAM:
            rho = log(weight * min(max(self.smoothing.value, 1e-18), STIFFEST))
            return rho, self.estimates(rho)
        points = np.arange(self.upper if start is None else start, self.lower, -_SCAN).tolist()
        rho = min(points if scan and points else [start or self.lower], key=self.value)
        for _ in range(30):
            left, middle, right = self._values(rho + _NUDGE * np.arange(-1, 2))
            slope, bend = (right - left) / (2 * _NUDGE), (right - 2 * middle + left) / _NUDGE**2
            step = (
                float(
                    np.clip(
                        rho - slope / max(bend, abs(slope) / _SCAN, 1e-300), self.lower, self.upper
                    )
                )
                - rho
            )
            if abs(step) < (2 * _NUDGE if self.smoothing.rule == Rule.GML else 1e-3):
                break
            # On the same lattice, some of the next three values are known already.
            rho += step if abs(step) < _NUDGE else _NUDGE * round(step / _NUDGE)
        before, here, after = (self.at(rho + k * _NUDGE)[1] for k in (-1, 0, 1))
        free = (before - after) / (2 * _NUDGE)
        free *= exp(-step * (before - 2 * here + after) / _NUDGE**2 / max(free, 1e-3))
        return rho + step, self.estimates(rho + step, free)


def solve_plane(
    plane: Plane, survey: Survey, smoothing: Smoothing, start: Estimates | None, scan: bool
) -> tuple[Estimates, Floats]:
    """And the coefficients. It goes on from a coarser fit; `scan` tries smaller lambdas too."""
    smoothing.check(3, survey.rows - 3)
    search = _Search(plane, survey, smoothing)
    rho, found = search.run(
        None if start is None else log(start.mu[0]), scan or start is None, survey.weight
    )
    return Estimates(*np.array(found)[:, None]), search.at(rho)[2] + plane.base
