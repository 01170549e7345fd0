"""The choice of smoothing on a chain.

One sweep gives, for a dozen values of rho = log mu, the least penalized sum of squares Q and
D = -sum log q. Everything else is a derivative: df = p - D', and RSS = -Q (log Q - rho)'.
Both are analytic within pi of the real axis, so a Chebyshev series through 24 points of a
short window gives them, and their derivatives, to rounding.
"""

from math import exp, log

import numpy as np
from numpy.polynomial import chebyshev

from ... import _core
from ..._chain import Chain, sweep
from ..._data.survey import Survey
from ..._types import Floats
from ..reduce.cells import Cells
from ..reduce.knots import Knots
from .lowrank import bounded_lam
from .smoothing import Estimates, Rule, Smoothing

_STEP = 1.5  # of the scan in rho, and half the width of a window
_BATCH = 2 * _core.filtering.LANES
_DEGREES = np.arange(_BATCH)
_NODES = np.cos(np.pi * (_DEGREES + 0.5) / _BATCH)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _BATCH - 1))
_DIFFERENTIATE = np.vstack([chebyshev.chebder(np.eye(_BATCH)), np.zeros(_BATCH)])
_SLOPES = chebyshev.chebvander(_NODES, _BATCH - 1) @ _DIFFERENTIATE @ _TO_SERIES / _STEP
_FINE = np.linspace(-1, 1, 129)
_ON_FINE = chebyshev.chebvander(_FINE, _BATCH - 1)
_LEAST_LEFT = 0.1  # as LEAST_LEFT in _core/spectral.pyx
_NUDGE = 1e-3  # of the central differences that GCV's scan needs


def solve_chain(
    chain: Chain, survey: Survey, smoothing: Smoothing, n_threads: int | None
) -> Estimates:
    smoothing.check(chain.order, chain.penalized)
    return _Search(chain, survey, smoothing, n_threads).run()


def chain_of(summary: Knots | Cells, m: int, scale: float) -> Chain:
    """`scale` maps distances in x to the unit interval."""
    if isinstance(summary, Knots):
        return Chain.at_knots(summary.x, summary.y, summary.w, summary.within, m, scale)
    return Chain.on_cells(summary.factors, summary.residual, m)


class _Search:
    def __init__(
        self, chain: Chain, survey: Survey, smoothing: Smoothing, n_threads: int | None
    ) -> None:
        self.chain, self.smoothing, self.n_threads = chain, smoothing, n_threads
        self.spare = survey.rows - chain.order
        self.constant = bool(survey.y_min[0] == survey.y_max[0])
        self.floor = float(survey.rounding()[0])
        self.unit = log(survey.weight)  # rho at lam = 1
        self.stiff = self.unit + log(1e4 / 50**chain.order)  # df is within 1e-3 of p above this
        self.rigid = self.stiff + 25  # and here D has its limit, which `offset` holds
        self.offset = 0.0

    def run(self) -> Estimates:
        rule, value = self.smoothing
        if rule == Rule.LAM:
            found = self._given(self.unit + log(bounded_lam(value)))
        elif rule == Rule.DF:
            found = self._match_df(value - self.chain.order)
        else:
            found = self._minimize()
        mu, df, rss, noise, criterion = found
        if self.constant:  # what is left is the floor that keeps a logarithm finite
            rss = noise = 0.0
        return Estimates(*np.array([mu, df, rss, noise, criterion])[:, None])

    def _sweep(self, rho: Floats) -> tuple[Floats, Floats]:
        """log Q - rho, and D."""
        squares, determinant = sweep(self.chain, rho, self.n_threads)
        return np.log(np.maximum(squares, 1e-300)) - rho, determinant - self.offset

    def _measures(
        self, rho: Floats, a: Floats, d: Floats, a_slope: Floats, d_slope: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """(df - p, RSS, n - df, criterion), from the sweep's two results and their slopes."""
        squares, most = np.exp(a + rho), self.chain.penalized
        free = np.minimum(np.maximum(-d_slope, 0), min(most, self.spare))
        # RSS / Q is a mean of the q, so at most their sum; near interpolation that is the better.
        share = np.minimum(np.maximum(-a_slope, 0), np.minimum(most - free, 1))
        rss = self.chain.residual + squares * share
        left = np.maximum(self.spare - free, 1e-100)
        if self.smoothing.rule == Rule.GCV:
            return free, rss, left, np.log(rss + self.floor) - 2 * np.log(left)
        return (
            free,
            rss,
            left,
            np.log(squares + (self.chain.residual + self.floor)) + d / self.spare,
        )

    def _scan(self) -> tuple[Floats, Floats, Floats]:
        """(rho, df - p, criterion) from `rigid`, then from `stiff` down to interpolation."""
        chain, most = self.chain, min(self.chain.penalized, self.spare)
        # Equal cells resolve nothing narrower than themselves.
        lowest = log(1e-120 if chain.rows is None else 1e-9 / chain.cells ** (2 * chain.order))
        self.offset = 0.0
        rho = a = d = a_slope = d_slope = np.empty(0)
        while True:
            batch = self.stiff - _STEP * (len(rho) - 1 + _DEGREES)
            if not len(rho):
                batch[0] = self.rigid
            rho = np.concatenate([rho, batch])
            if self.smoothing.rule == Rule.GCV:
                above, below = np.array(self._sweep(batch + _NUDGE)), self._sweep(batch - _NUDGE)
                new = np.vstack([(above + below) / 2, (above - below) / (2 * _NUDGE)])
                a, d, a_slope, d_slope = np.hstack([[a, d, a_slope, d_slope], new])
            else:
                a, d = np.hstack([[a, d], self._sweep(batch)])
                # The slope towards the point before; GML needs it only to know where to stop.
                a_slope = d_slope = np.append(0, (d[1:] - d[:-1]) / (rho[1:] - rho[:-1]))
            free, _, _, criterion = self._measures(rho, a, d - d[0], a_slope, d_slope)
            ends = np.flatnonzero((free > most * (1 - 1e-6)) | (rho < self.unit + lowest))
            settled = most > 100 and free[-1] > 0.9 * most and criterion[-1] > criterion[-2]
            if len(ends) or (settled and self.smoothing.from_data):
                self.offset = d[0]
                kept = slice(max(3, ends[0] + 1) if len(ends) else None)
                return rho[kept], free[kept], criterion[kept]

    def _minimize(self) -> tuple[float, ...]:
        rho, free, values = self._scan()
        if self.smoothing.rule == Rule.GCV:
            trusted = max(3, int(np.sum(free <= (1 - _LEAST_LEFT) * self.spare)))
            if values[:trusted].argmin() < trusted - 1:
                rho, values = rho[:trusted], values[:trusted]
        least = values.min()
        best = int(np.argmax(values <= least + 1e-12))  # ties go to the smoothest
        if best == 0 or values.max() - least < 1e-7 / self.spare:
            return self._polish(self.stiff + 9, move=False)
        middle = values[1:-1]
        rise = np.maximum(values[:-2], values[2:]) - middle
        dips = (middle < values[:-2]) & (middle <= values[2:]) & (middle - rise < least - 1e-9)
        candidates = sorted({best, *(np.flatnonzero(dips) + 1).tolist()})
        found = [self._polish(rho[k], move=k < len(rho) - 1) for k in candidates]
        return min(found, key=lambda estimates: estimates[-1])

    def _given(self, rho: float) -> tuple[float, ...]:
        self.offset = self._sweep(np.full(4, self.rigid))[1][0]
        mu, df, rss, noise, criterion = self._polish(rho, move=False)
        if self.spare + self.chain.order - df < 1e-8 * self.spare:
            # RSS and n - df are lost in rounding, but by now their ratio is proportional to mu.
            last = self._polish(self._scan()[0][-1], move=False)
            noise = last[3] * mu / last[0]
        return mu, df, rss, noise, criterion

    def _match_df(self, wanted: float) -> tuple[float, ...]:
        rho, free, _ = self._scan()
        if wanted < free[2]:  # up here, df - p falls like 1 / mu
            start = self._polish(self.stiff, move=False)[1] - self.chain.order
            return self._polish(
                self.stiff + log(max(start, 1e-12) / max(wanted, 1e-12)), wanted > 0
            )
        if wanted >= free[-1]:
            self.smoothing.check(self.chain.order, round(free[-1]))
            return self._polish(rho[-1], move=False)
        return self._polish(rho[np.argmax(free > wanted) - 1], move=True)

    def _polish(self, centre: float, move: bool) -> tuple[float, ...]:
        """The estimates at the best point within a step of the centre, or at the centre."""
        rho = centre + _STEP * _NODES
        a, d = self._sweep(rho)
        a = np.maximum(a, a.max() - 2 * _STEP)  # its slope is at least -1, unless Q is all rounding
        slopes = _SLOPES @ (a - a[0]), _SLOPES @ (d - d[0])
        free, _, _, criterion = self._measures(rho, a, d, *slopes)
        t = 0.0
        if move and self.smoothing.rule == Rule.DF:
            series = _TO_SERIES @ (self.smoothing.value - self.chain.order - free)
            t = _root(series, int(abs(_ON_FINE @ series).argmin()))
        elif move:
            series = _TO_SERIES @ (criterion - criterion[0])
            t = _root(_DIFFERENTIATE @ series, int((_ON_FINE @ series).argmin()))
        at = _series_at(t) @ _TO_SERIES
        there = a[0] + at @ (a - a[0]), d[0] + at @ (d - d[0]), at @ slopes[0], at @ slopes[1]
        free, rss, left, criterion = self._measures(np.asarray(centre + _STEP * t), *there)
        df, noise = self.chain.order + free, rss / left
        return exp(centre + _STEP * t), float(df), float(rss), float(noise), float(criterion)


def _series_at(t: float) -> Floats:
    return np.cos(_DEGREES * np.arccos(t))


def _root(series: Floats, start: int) -> float:
    """Newton's method for a rising series, kept within a fine step of its start."""
    t, slope = float(_FINE[start]), _DIFFERENTIATE @ series
    lower, upper = _FINE[max(start - 1, 0)], _FINE[min(start + 1, len(_FINE) - 1)]
    for _ in range(3):
        at = _series_at(t)
        if (rate := float(at @ slope)) > 0:
            t = min(max(t - float(at @ series) / rate, lower), upper)
    return t
