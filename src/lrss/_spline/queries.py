"""What a fitted state answers, in the shapes that the caller's x and y had."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from .._blas import serial_blas
from .._conventions import leaves_sigma_unknown, r_squared
from .._data.arrays import as_choice, as_count, as_level
from .._data.axis import NUMBERS
from .._data.deferred import computed
from .._data.forms import LinearForms, Sites
from .._data.rows import (
    Rows,
    as_given,
    as_new_weights,
    as_response,
    as_sites,
    by_name,
    check_new_weight,
    contiguous,
    flagged,
    is_single,
)
from .._errors import NotFitted, warn
from .._inference.bands import normal_multiplier
from .._lazy import lazy
from .._types import Floats
from .checks.gap import ErrorBounds, certify
from .curves.bands import simultaneous_multiplier
from .curves.curve import Curve, NoCurve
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


def as_interval_kind(kind: Any, w: Any, order: int) -> str:
    kind = as_choice(kind, "kind", ("confidence", "prediction", "simultaneous"))
    check_new_weight(kind, w)
    if order and kind == "prediction":
        raise ValueError(
            'kind="prediction" is for a new observation, which has no derivative; '
            'use kind="confidence".'
        )
    return kind


class Queries:
    def __init__(self, state: State) -> None:
        fitted = next((part.curve for part in state.parts if part.curve), None)
        if fitted is None:
            raise NotFitted(f"The model has too little data so far. {state.parts[0].advice}")
        self.state, self._threads, self.first = state, state.settings.n_threads, fitted
        self.curves = [
            p.curve or NoCurve(fitted.placement, len(p.survey.y_min)) for p in state.parts
        ]
        self._only = fitted if state.curves == 1 else None
        self._plain = not state.shape and state.axis == NUMBERS
        self._blas = serial_blas.when(any(curve.uses_blas for curve in self.curves))

    @lazy
    def apart(self) -> "Queries":
        """The same, with a bundle's curves taken one by one."""
        return Queries(self.state.apart()) if self.state.bundled else self

    def surveyed(self, name: str) -> Any:
        """Each curve's `rows`, `weight`, `y_min` or `y_max`."""
        if curve := self.state.bundled:
            return curve.bundle.figure(name)
        return self.flat([getattr(part.survey, name) for part in self.state.parts])

    def estimated(self, name: str) -> Any:
        """Each curve's entry in `Estimates`."""
        return self.flat([getattr(curve.estimates, name) for curve in self.curves])

    @property
    def lams(self) -> Floats:
        return self.state.settings.smoothing.lams(self.estimated("mu"), self.surveyed("weight"))

    @lazy
    def sigma_is_unknown(self) -> bool:
        """Whether some curve of a y that varies has used up nearly all the degrees of freedom."""
        starved = leaves_sigma_unknown(self.surveyed("rows"), self.estimated("df"))
        return bool((starved & (self.surveyed("y_max") > self.surveyed("y_min"))).any())

    def warn_if_sigma_is_unknown(self) -> None:
        if self.sigma_is_unknown:
            warn(UNKNOWN_SIGMA)

    def flat(self, values: list[Any]) -> Any:
        """An entry for each curve, from each part's scalar or vector."""
        return np.concatenate(
            [np.broadcast_to(v, c.curves) for v, c in zip(values, self.curves, strict=True)]
        )

    def per_curve(self, values: Any) -> Any:
        """An attribute, in the shape of one row of y."""
        return values.reshape(self.state.shape).copy() if self.state.shape else values[0].item()

    def shared(self, values: Any) -> Any:
        """An attribute that is one value, unless the curves differ in it."""
        return values[0].item() if (values == values[0]).all() else self.per_curve(values)

    def predict(self, x: Any, derivative: Any) -> Any:
        only = self._only
        if only and only.spline:  # NaN and infinity need no pass of their own here
            if isinstance(x, float) and derivative == 0 and self._plain:
                return only.spline.at(x, only.shift[0])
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
        kind, level = (
            as_interval_kind(kind, w, as_count(derivative, "derivative", 0, 100)),
            as_level(level),
        )
        x, w = computed(x, w)
        request = self._request(x, derivative, True)
        w = as_new_weights(w, len(request.sites))
        self.warn_if_sigma_is_unknown()
        variances, multiplier = self.variances(request), normal_multiplier(level)
        if kind == "prediction":
            noise = self.estimated("noise") * np.reshape(self.relative(request.sites), (-1, 1))
            if w is None:  # the mean weight, so that rescaling the weights is harmless
                variances += noise * self.surveyed("rows") / self.surveyed("weight").clip(1e-300)
            else:
                variances += noise / w[:, None]
        elif kind == "simultaneous":
            present = request.sites[~flagged(request.sites, np.isnan)]
            options = request.order, level, self.state.settings.generator(), self._threads
            with self._blas:
                multiplier = self.apart.flat(
                    [
                        np.nan
                        if isinstance(curve, NoCurve)
                        else simultaneous_multiplier(curve, present, *options)
                        for curve in self.apart.curves
                    ]
                )
        scalar = request.scalar
        means, half = self.means(request), multiplier * np.sqrt(variances)
        means[np.isinf(half)] = 0  # it may have overflowed too
        return self._shaped(means - half, scalar), self._shaped(means + half, scalar)

    def relative(self, sites: Sites) -> Any:
        """The noise's variance at each, over its geometric mean."""
        size = self.state.noise_size
        return 1.0 if size is None else size.variances(self.first.placement, sites)

    def bounds(self, x: Any, y: Any, w: Any) -> ErrorBounds:
        state = self.state
        if state.bundled:
            return self.apart.bounds(x, y, w)
        x, y = state.by_name(x, y)
        groups = read(state.settings, x, y, w, state.axis, split=len(state.parts) > 1).groups
        with self._blas:
            fitted = len(groups) == len(state.parts) and all(map(_was_fitted, groups, state.parts))
        if not fitted:
            raise ValueError(
                "x, y or sample_weight differ from the data that was fitted, and the bound holds "
                "only for that data; pass the same rows, in any order."
            )
        if state.noise_size:
            groups = [state.noise_size.weighed(self.first.placement, rows) for rows in groups]
        with self._blas:
            found = [
                np.full((2, curve.curves), np.nan)
                if isinstance(curve, NoCurve)
                else certify(curve, rows.whole(), rows.survey, self._threads)
                for curve, rows in zip(self.curves, groups, strict=True)
            ]
        return ErrorBounds(
            *(self.per_curve(self.flat([pair[k] for pair in found])) for k in (0, 1))
        )

    def score(self, x: Any, y: Any, w: Any) -> float:
        x, y, w = computed(*self.state.by_name(x, y), w)
        predicted = self.means(self._request(x, 0, False))
        y, w = as_response(y, w, len(predicted))
        if y.size != predicted.size:
            raise ValueError(f"y has shape {y.shape}; give it a column for each fitted curve.")
        scores = []
        kept = ~np.isnan(self.estimated("df"))
        for fitted, observed in zip(
            predicted.T[kept], y.reshape(predicted.shape).T[kept], strict=True
        ):
            rows = Rows(fitted, observed, w, self.state.settings.omit, 1)
            check_not_empty(rows.survey)
            chunk = rows.whole()
            scores.append(r_squared(chunk.x, chunk.y[:, 0], chunk.w))
        return float(np.mean(scores))

    def design_matrices(self, x: Any) -> tuple[Floats, Floats]:
        curve = self.first
        if any(other.method == "exact" for other in self.curves):
            raise ValueError(
                "design_matrices needs a low-rank fit, and this one is exact; fit with a rank."
            )
        first = next(part for part in self.state.parts if part.curve)
        for part, other in ((part, part.curve) for part in self.state.parts if part.curve):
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

        if self.state.bundled:
            return self.apart.to_ppoly()
        curves = [curve for curve in self.curves if not isinstance(curve, NoCurve)]
        with self._blas:
            splines = [curve.as_spline() for curve in curves]
        if None in splines:
            raise ValueError(
                "to_ppoly needs a piecewise polynomial fit; use a Polynomial or Periodic kernel, "
                'with any method but "analytic".'
            )
        parts = [
            s.to_ppoly(c.shift, c.support.upper) for s, c in zip(splines, curves, strict=True) if s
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
        whole = np.full((*local.shape[:2], self.state.curves), np.nan)
        whole[:, :, ~np.isnan(self.estimated("df"))] = local
        return PPoly(whole.reshape(*local.shape[:2], *self.state.shape), breaks, extrapolate)

    def _request(self, x: Any, derivative: Any, for_variance: bool) -> Request:
        order = as_count(derivative, "derivative", 0, 100)
        given = as_given(by_name(x, self.state.x_names), self.state.axis)
        placement = self.first.placement
        dimension = placement.space.dimension
        sites = as_sites(given, self.state.axis, dimension)
        bounded = for_variance and self.first.stands_for_exact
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
            request.sites, lambda s: [c.mean(s, *options) for c in self._curves_for(s)]
        )

    def variances(self, request: Request) -> Floats:
        options = request.order, self._threads
        return self._where_present(
            request.sites, lambda s: [c.variance(s, *options) for c in self._curves_for(s)]
        )

    def _curves_for(self, sites: Sites) -> list[Curve]:
        return (self.apart if isinstance(sites, LinearForms) else self).curves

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
        values = values.reshape(len(values), *self.state.shape)
        return values[0] if scalar else values


def _was_fitted(rows: Rows, part: Part) -> bool:
    """By their fingerprint or, where merging has lost that, by the fit's sum of squares."""
    if not rows.survey.same_rows(part.survey):
        return False
    if part.survey.digest is not None or part.curve is None:
        return True
    data = rows.whole()
    squares = part.curve.residuals(data) ** 2
    rss = squares.sum(axis=0) if data.w is None else data.w @ squares
    return np.allclose(rss, part.curve.estimates.rss, 1e-7, 1e4 * part.survey.rounding())
