"""What a fitted state answers, in the shapes that the caller's x and y had."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from ._checks.gap import ErrorBounds, certify
from ._curves.bands import simultaneous_multiplier
from ._curves.curve import Curve
from ._curves.spline import INFINITE_X
from ._data.arrays import as_count, is_real
from ._data.rows import Functional, Rows, as_given, as_response, as_sites, contiguous, flagged
from ._data.terms import Sites, Terms
from ._errors import NotFitted
from ._fitting.intake import check_not_empty, read
from ._fitting.settings import check_choice
from ._fitting.state import State
from ._threads import serial_blas
from ._types import Floats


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
            if not isinstance(sites, Terms):
                return self._shaped(only.mean(sites, order, self._threads), scalar)
        else:
            request = self._request(x, derivative, False)
        return self._shaped(self.means(request), request.scalar)

    def standard_error(self, x: Any, derivative: Any) -> Any:
        request = self._request(x, derivative, True)
        variances = self.variances(request)
        return self._shaped(np.sqrt(variances, out=variances), request.scalar)

    def interval(self, x: Any, level: Any, kind: Any, derivative: Any) -> tuple[Any, Any]:
        from scipy.special import ndtri

        check_choice(kind, "kind", ("confidence", "prediction", "simultaneous"))
        if not is_real(level) or not 0 < float(level) < 1:
            raise ValueError(f"level is {level!r}; use a number between 0 and 1, such as 0.95.")
        request = self._request(x, derivative, True)
        variances, multiplier = self.variances(request), -ndtri((1 - float(level)) / 2)
        if kind == "prediction":
            if request.order:
                raise ValueError(
                    'kind="prediction" is for a new observation, which has no derivative; '
                    'use kind="confidence".'
                )
            # The new observation has the mean weight, so that rescaling the weights is harmless.
            surveys = [part.survey for part in self.state.parts]
            pairs = zip(self.curves, surveys, strict=True)
            variances += self.per_curve([c.estimates.noise * s.rows / s.weight for c, s in pairs])
        elif kind == "simultaneous":
            present = request.sites[~flagged(request.sites, np.isnan)]
            options = request.order, float(level), self.state.settings.generator(), self._threads
            with serial_blas:
                multiplier = self.per_curve(
                    [simultaneous_multiplier(curve, present, *options) for curve in self.curves]
                )
        means, half = self.means(request), multiplier * np.sqrt(variances)
        return self._shaped(means - half, request.scalar), self._shaped(
            means + half, request.scalar
        )

    def bounds(self, x: Any, y: Any, w: Any) -> ErrorBounds:
        state = self.state
        groups = read(state.settings, x, y, w, state.axis, split=len(state.parts) > 1).groups
        if len(groups) != len(state.parts) or not all(
            rows.survey.same_rows(part.survey)
            for rows, part in zip(groups, state.parts, strict=True)
        ):
            raise ValueError(
                "x, y or sample_weight differ from the data that was fitted, and the bound holds "
                "only for that data; pass the same rows, in any order."
            )
        with serial_blas:
            found = [
                certify(curve, rows.whole(), rows.survey, self._threads)
                for curve, rows in zip(self.curves, groups, strict=True)
            ]
        return ErrorBounds(*(self.per_curve([pair[k] for pair in found]) for k in (0, 1)))

    def score(self, x: Any, y: Any, w: Any) -> float:
        predicted = self.means(self._request(x, 0, False))
        y, w = as_response(y, w, len(predicted))
        if y.size != predicted.size:
            raise ValueError(f"y has shape {y.shape}; give it a column for each fitted curve.")
        scores = []
        for fitted, observed in zip(predicted.T, y.reshape(predicted.shape).T, strict=True):
            rows = Rows(fitted, observed, w, self.state.settings.omit, 1)
            check_not_empty(rows.survey)
            chunk = rows.whole()
            centred = chunk.y[:, 0] - np.average(chunk.y[:, 0], weights=chunk.w)
            total = np.average(centred**2, weights=chunk.w)
            left = np.average((chunk.y[:, 0] - chunk.x) ** 2, weights=chunk.w)
            scores.append(1 - left / total if total else float(left == 0))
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
            if other.rank != curve.rank or not same or not curve.frame.same_domain(other.frame):
                raise ValueError(
                    "design_matrices needs one basis, and y's columns have several; fit with a "
                    "rank and a stated domain."
                )
        sites = self._request(x, 0, False).sites
        columns = self._where_present(sites, lambda present: [curve.design(present)])
        p = curve.frame.space.null_size
        return columns[:, :p].copy(), columns[:, p:].copy()

    def to_ppoly(self) -> Any:
        from scipy.interpolate import PPoly

        with serial_blas:
            splines = [curve.as_spline() for curve in self.curves]
        if None in splines:
            raise ValueError(
                "to_ppoly needs a piecewise polynomial fit; use a Polynomial or Periodic kernel, "
                'with any method but "analytic".'
            )
        parts = [s.to_ppoly(c.shift) for s, c in zip(splines, self.curves, strict=True) if s]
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
        return PPoly(local if self.state.matrix else local[:, :, 0], breaks, extrapolate)

    @property
    def _plain(self) -> bool:
        return not self.state.matrix and self.state.axis.kind == "numbers"

    def _request(self, x: Any, derivative: Any, for_variance: bool) -> Request:
        order = as_count(derivative, "derivative", 0, 100)
        given, frame = as_given(x), self.curves[0].frame
        dimension = frame.space.dimension
        sites = as_sites(given, self.state.axis, dimension)
        bounded = for_variance and self.curves[0].stands_for_exact
        if isinstance(sites, Terms):
            if order:
                raise ValueError(
                    "derivative applies to points, and x has functionals; use Derivative in x."
                )
            frame.check_orders(sites.order.max(initial=0), sites.order.min(initial=0), bounded, "x")
        else:
            frame.check_orders(order, 0, bounded, "derivative")
            sites = contiguous(sites)
        if isinstance(given, Functional):
            return Request(sites, order, given._scalar)
        return Request(sites, order, given.ndim == (dimension > 1))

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

    @staticmethod
    def _where_present(sites: Sites, answer: Callable[[Sites], list[Floats]]) -> Floats:
        """The answers side by side, with NaN in the rows where x is missing."""
        absent = flagged(sites, lambda values: ~np.isfinite(values))
        gaps = absent.any()
        if gaps and flagged(sites, np.isinf).any():
            raise ValueError(INFINITE_X)
        with serial_blas:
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
