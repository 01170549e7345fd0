"""What a fitted state answers, in the shapes that the caller's x and y had."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from .._bands import normal_multiplier
from .._blas import serial_blas
from .._conventions import leaves_sigma_unknown, r_squared
from .._data.arrays import as_choice, as_count, as_level
from .._data.axis import NUMBERS
from .._data.forms import LinearForms, Sites
from .._data.frames import computed
from .._data.rows import (
    Rows,
    as_given,
    as_new_weights,
    as_response,
    as_sites,
    by_name,
    contiguous,
    flagged,
    is_single,
)
from .._errors import NotFitted, warn
from .._lazy import lazy
from .._types import Floats
from .checks.gap import ErrorBounds, certify
from .curves.bands import simultaneous_multiplier
from .curves.curve import Curve
from .curves.spline import INFINITE_X
from .intake import check_not_empty, read
from .routes.part import Part
from .state import State

UNKNOWN_SIGMA = (
    "The fit nearly interpolates, leaving almost no residual degrees of freedom, so sigma is "
    'unknown and errors and intervals are too narrow. Use lam="gml", or state a smaller df.'
)


class Request(NamedTuple):
    sites: Sites
    order: int
    scalar: bool


class Queries:
    def __init__(self, state: State) -> None:
        for part in state.parts:
            if part.curve is None:
                raise NotFitted(f"The model has too little data so far. {part.advice}")
        self.state, self._threads = state, state.settings.n_threads
        self.curves: list[Curve] = [part.curve for part in state.parts if part.curve]
        self._only = self.curves[0] if state.curves == 1 else None
        self._plain = not state.matrix and state.axis == NUMBERS
        self._blas = serial_blas.when(any(curve.uses_blas for curve in self.curves))

    @lazy
    def sigma_is_unknown(self) -> bool:
        """Whether some curve of a y that varies has used up nearly all the degrees of freedom."""
        for curve, part in zip(self.curves, self.state.parts, strict=True):
            starved = leaves_sigma_unknown(part.survey.rows, curve.estimates.df)
            if (starved & (part.survey.y_max > part.survey.y_min)).any():
                return True
        return False

    def warn_if_sigma_is_unknown(self) -> None:
        if self.sigma_is_unknown:
            warn(UNKNOWN_SIGMA)

    def per_curve(self, values: list[Any]) -> Any:
        """An attribute, from each part's scalar or vector: a vector if y was a matrix."""
        joined = np.concatenate(
            [np.broadcast_to(v, c.curves) for v, c in zip(values, self.curves, strict=True)]
        )
        return joined if self.state.matrix else joined[0].item()

    def shared(self, values: list[Any]) -> Any:
        """An attribute that is one value, unless the curves differ in it."""
        return values[0] if len(set(values)) == 1 else self.per_curve(values)

    def predict(self, x: Any, derivative: Any) -> Any:
        only = self._only
        if only and only.spline:  # NaN and infinity need no pass of their own here
            if isinstance(x, float) and derivative == 0 and self._plain:
                return only.spline(np.array((x,)), 0, only.shift[0], 1)[0]
            sites, order, scalar = request = self._request(x, derivative, False)
            if not isinstance(sites, LinearForms):
                return self._shaped(only.mean(sites, order, self._threads), scalar)
        else:
            request = self._request(x, derivative, False)
        return self._shaped(self.means(request), request.scalar)

    def standard_error(self, x: Any, derivative: Any) -> Any:
        request = self._request(x, derivative, True)
        self.warn_if_sigma_is_unknown()
        variances = self.variances(request)
        return self._shaped(np.sqrt(variances, out=variances), request.scalar)

    def interval(self, x: Any, level: Any, kind: Any, derivative: Any, w: Any) -> tuple[Any, Any]:
        kind = as_choice(kind, "kind", ("confidence", "prediction", "simultaneous"))
        level = as_level(level)
        if w is not None and kind != "prediction":
            raise ValueError(
                'sample_weight is that of a new observation; use kind="prediction", or drop it.'
            )
        x, w = computed(x, w)
        request = self._request(x, derivative, True)
        w = as_new_weights(w, len(request.sites))
        self.warn_if_sigma_is_unknown()
        variances, multiplier = self.variances(request), normal_multiplier(level)
        if kind == "prediction":
            if request.order:
                raise ValueError(
                    'kind="prediction" is for a new observation, which has no derivative; '
                    'use kind="confidence".'
                )
            noise = self.per_curve([curve.estimates.noise for curve in self.curves])
            if w is None:  # the mean weight, so that rescaling the weights is harmless
                w = self.per_curve([p.survey.weight / p.survey.rows for p in self.state.parts])
                variances += noise / w
            else:
                variances += noise / w[:, None]
        elif kind == "simultaneous":
            present = request.sites[~flagged(request.sites, np.isnan)]
            options = request.order, level, self.state.settings.generator(), self._threads
            with self._blas:
                multiplier = self.per_curve(
                    [simultaneous_multiplier(curve, present, *options) for curve in self.curves]
                )
        scalar = request.scalar
        means, half = self.means(request), multiplier * np.sqrt(variances)
        means[np.isinf(half)] = 0  # it may have overflowed too
        return self._shaped(means - half, scalar), self._shaped(means + half, scalar)

    def bounds(self, x: Any, y: Any, w: Any) -> ErrorBounds:
        state = self.state
        x, y = state.by_name(x, y)
        groups = read(state.settings, x, y, w, state.axis, split=len(state.parts) > 1).groups
        with self._blas:
            fitted = len(groups) == len(state.parts) and all(map(_was_fitted, groups, state.parts))
        if not fitted:
            raise ValueError(
                "x, y or sample_weight differ from the data that was fitted, and the bound holds "
                "only for that data; pass the same rows, in any order."
            )
        with self._blas:
            found = [
                certify(curve, rows.whole(), rows.survey, self._threads)
                for curve, rows in zip(self.curves, groups, strict=True)
            ]
        return ErrorBounds(*(self.per_curve([pair[k] for pair in found]) for k in (0, 1)))

    def score(self, x: Any, y: Any, w: Any) -> float:
        x, y, w = computed(*self.state.by_name(x, y), w)
        predicted = self.means(self._request(x, 0, False))
        y, w = as_response(y, w, len(predicted))
        if y.size != predicted.size:
            raise ValueError(f"y has shape {y.shape}; give it a column for each fitted curve.")
        scores = []
        for fitted, observed in zip(predicted.T, y.reshape(predicted.shape).T, strict=True):
            rows = Rows(fitted, observed, w, self.state.settings.omit, 1)
            check_not_empty(rows.survey)
            chunk = rows.whole()
            scores.append(r_squared(chunk.x, chunk.y[:, 0], chunk.w))
        return float(np.mean(scores))

    def design_matrices(self, x: Any) -> tuple[Floats, Floats]:
        curve = self.curves[0]
        if any(other.method == "exact" for other in self.curves):
            raise ValueError(
                "design_matrices needs a low-rank fit, and this one is exact; fit with a rank."
            )
        first = self.state.parts[0]
        for part, other in zip(self.state.parts, self.curves, strict=True):
            same = part.basis.matches(first.basis) if part.basis and first.basis else True
            if (
                other.rank != curve.rank
                or not same
                or not curve.placement.same_domain(other.placement)
            ):
                raise ValueError(
                    "design_matrices needs one basis, and y's columns have several; fit with a "
                    "rank and a stated domain."
                )
        sites = self._request(x, 0, False).sites
        with serial_blas:
            columns = self._where_present(sites, lambda present: [curve.design(present)])
        p = curve.placement.space.null_size
        return columns[:, :p].copy(), columns[:, p:].copy()

    def to_ppoly(self) -> Any:
        from scipy.interpolate import PPoly

        with self._blas:
            splines = [curve.as_spline() for curve in self.curves]
        if None in splines:
            raise ValueError(
                "to_ppoly needs a piecewise polynomial fit; use a Polynomial or Periodic kernel, "
                'with any method but "analytic".'
            )
        parts = [
            s.to_ppoly(c.shift, c.support.upper)
            for s, c in zip(splines, self.curves, strict=True)
            if s
        ]
        local, breaks, extrapolate = parts[0].c, parts[0].x, parts[0].extrapolate
        if len(parts) > 1:  # expand every curve about the left ends of their common pieces
            breaks = where = np.unique(np.concatenate([part.x for part in parts]))
            if extrapolate != "periodic":
                breaks = np.concatenate([breaks[:1], breaks, breaks[-1:]])
                where = np.concatenate([np.nextafter(breaks[:1], -np.inf), breaks[1:]])
            orders = range(max(len(part.c) for part in parts) - 1, -1, -1)
            local = np.array(
                [np.hstack([part(where[:-1], k) for part in parts]) / factorial(k) for k in orders]
            )
        if self.state.axis.kind == "numbers" and extrapolate != "periodic":
            breaks = self.state.axis.values(breaks)
        return PPoly(local if self.state.matrix else local[:, :, 0], breaks, extrapolate)

    def _request(self, x: Any, derivative: Any, for_variance: bool) -> Request:
        order = as_count(derivative, "derivative", 0, 100)
        given = as_given(by_name(x, self.state.x_names), self.state.axis)
        placement = self.curves[0].placement
        dimension = placement.space.dimension
        sites = as_sites(given, self.state.axis, dimension)
        bounded = for_variance and self.curves[0].stands_for_exact
        if isinstance(sites, LinearForms):
            if order:
                raise ValueError(
                    "derivative applies to points, and x has functionals; use Derivative in x."
                )
            placement.check_orders(
                sites.order.max(initial=0), sites.order.min(initial=0), bounded, "x"
            )
        else:
            placement.check_orders(order, 0, bounded, "derivative")
            sites = contiguous(sites)
        return Request(sites, order, is_single(given, dimension))

    def means(self, request: Request) -> Floats:
        options = request.order, self._threads
        return self._where_present(
            request.sites, lambda s: [c.mean(s, *options) for c in self.curves]
        )

    def variances(self, request: Request) -> Floats:
        options = request.order, self._threads
        return self._where_present(
            request.sites, lambda s: [c.variance(s, *options) for c in self.curves]
        )

    def _where_present(self, sites: Sites, answer: Callable[[Sites], list[Floats]]) -> Floats:
        """The answers side by side, with NaN in the rows where x is missing."""
        absent = flagged(sites, lambda values: ~np.isfinite(values))
        gaps = absent.any()
        if gaps and flagged(sites, np.isinf).any():
            raise ValueError(INFINITE_X)
        with self._blas:
            parts = answer(sites[~absent] if gaps else sites)
        values = parts[0] if len(parts) == 1 else np.hstack(parts)
        if not gaps:
            return values
        out = np.full((len(absent), values.shape[1]), np.nan)
        out[~absent] = values
        return out

    def _shaped(self, values: Floats, scalar: bool) -> Any:
        values = values if self.state.matrix else values[:, 0]
        return values[0] if scalar else values


def _was_fitted(rows: Rows, part: Part) -> bool:
    """By their fingerprint or, where merging has lost that, by the fit's sum of squares."""
    if not rows.survey.same_rows(part.survey):
        return False
    if part.survey.digest is not None:
        return True
    assert part.curve is not None
    data = rows.whole()
    squares = part.curve.residuals(data) ** 2
    rss = squares.sum(axis=0) if data.w is None else data.w @ squares
    return np.allclose(rss, part.curve.estimates.rss, 1e-7, 1e4 * part.survey.rounding())
