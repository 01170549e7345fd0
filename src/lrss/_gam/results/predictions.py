"""What a fitted GAM answers about its mean."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._conventions import leaves_sigma_unknown, r_squared
from ..._data.arrays import as_array, as_choice, as_level
from ..._data.deferred import computed
from ..._data.rows import as_new_weights, check_new_weight
from ..._data.table import Table
from ..._errors import warn
from ..._inference.bands import normal_multiplier
from ..._lazy import lazy
from ..._threads import solving_with
from ..._types import Floats
from ..model.design import Matrix
from ..model.posterior import LocalCovariance
from ..model.state import State
from ..rows.reading import Given
from ..rows.schema import counted_rows
from ..rows.source import Batch
from .drift import drifts_of
from .records import RecordPredictor
from .requests import Request, Selection, required_offset, with_offset
from .truncation import add_left_out, remainder
from .unknown_lambda import Widening, widening

_FEW = 4096  # rows, up to which only the covariances of their own levels are worked out
UNKNOWN_SIGMA = (
    "The fit nearly interpolates, leaving almost no residual degrees of freedom, so sigma is "
    "unknown and errors and intervals are too narrow. State fewer terms, a smaller df, or scale."
)


class Queries:
    """If `lenient`, a level that the fit did not see gets NaN, and is no error."""

    def __init__(self, state: State, lenient: bool = False) -> None:
        self.state, self.whole, self._lenient = state, Selection(state), lenient
        self._widenings: dict[int, Widening | None] = {}

    @property
    def noise_used(self) -> set[int]:
        variance = self.state.errors and self.state.variance
        terms = variance.terms if variance else [b for b in self.state.terms if b.hidden]
        return {key for bound in terms for key in bound.uses}

    @lazy
    def _by_records(self) -> RecordPredictor:
        return RecordPredictor(self.state)

    @lazy
    def _local(self) -> LocalCovariance:
        found = LocalCovariance(self.state.inference.covariance())
        add_left_out(self.state, found.matrix)
        return found

    def covariance(self, batch: Batch | None = None, terms: Collection[int] = ()) -> Matrix:
        """Local, at unit scale, with the light columns. It serves these terms of some rows, or
        all."""
        with serial_blas, solving_with(self.state.settings.n_threads):
            return self._local.covering(batch, {k + 1 for k in terms})

    def widening(self, term: int) -> Widening | None:
        if term not in self._widenings:
            with serial_blas, np.errstate(all="ignore"):
                self._widenings[term] = widening(self.state, term)
        return self._widenings[term]

    @property
    def scale(self) -> float:
        return self.state.inference.estimates().scale

    @property
    def factor(self) -> float:
        """On every variance at unit scale."""
        return self.state.inference.estimates().factor

    def widened(self, multiplier: float) -> float:
        """From a normal quantile to that of Student's t, if the errors rest on few units."""
        from scipy.special import ndtr, stdtrit

        df = self.state.errors_df
        return multiplier if df == np.inf else -float(stdtrit(df, ndtr(-multiplier)))

    @property
    def sigma_is_unknown(self) -> bool:
        state, df = self.state, self.state.inference.estimates().df
        return bool(
            state.family.estimates_scale
            and self.scale
            and leaves_sigma_unknown(state.totals.rows, df)
        )

    def warn_if_sigma_is_unknown(self) -> None:
        if self.sigma_is_unknown:
            warn(UNKNOWN_SIGMA)

    def selection(self, exclude: Any, trend: Any) -> Selection:
        plain = trend is False and isinstance(exclude, tuple) and not exclude
        return self.whole if plain else Selection(self.state, exclude, trend)

    def request(
        self, X: Any, offset: Any, chosen: Selection, more: set[int] | None = None
    ) -> Request:
        offset = required_offset(self.state, offset)
        wanted = chosen.variables | (more or set())
        return Request(self.state, X, wanted, offset, chosen.offset, self._lenient)

    def link_variances(self, chosen: Selection, covariance: Matrix, batch: Batch) -> Floats:
        total = chosen.predictor.design.each(batch, lambda rows: rows.quadratic(covariance))
        return total + sum(self.unspanned(k, chosen.terms, batch) for k in chosen.terms)

    def unspanned(self, term: int, among: Collection[int], batch: Batch, order: int = 0) -> Any:
        """The part of a term's variance that its coefficients do not carry, at unit scale."""
        drifts = drifts_of(self.state, term, batch, order)
        return remainder(self.state, term, among, batch, order) + sum(map(np.square, drifts))

    def precisions(self, batch: Batch) -> Any:
        """Of each row's noise at unit weight and scale."""
        variance = self.state.variance
        return np.ones(batch.rows) if variance is None else 1 / variance.variances(batch)

    def scales(self, batch: Batch) -> Any:
        """Each row's, if the noise has predictors of its own."""
        at, family = self.state.predictor, self.state.family
        if not family.origins:
            return self.scale
        etas = at.links(batch._replace(offset=None), [at.design.only(()), *at.design.views[1:]])
        return family.scales(self.scale, etas[1:])

    def new_scales(self, request: Request) -> Any:
        """As `scales`, with NaN in a row that lacks a value."""
        if not (count := len(self.state.family.origins)):
            return self.scale
        return request.answer(lambda batch: self.scales(batch).T, (count,) * (count > 1)).T

    @property
    def range_of_means(self) -> Floats:
        return self.state.family.own_link.mean(np.array([-np.inf, np.inf]))

    def outcomes_at(self, etas: Floats) -> tuple[Floats, Floats]:
        """From etas[predictor, row]: the means [outcome, row], and their slopes [outcome,
        predictor, row]."""
        link = self.state.family.link
        return link.mean(link.check(etas)), link.slope(etas)[None]

    def predict(self, X: Any, offset: Any, link: bool, chosen: Selection) -> Any:
        plain, inverse = offset is None and chosen is self.whole, self.state.family.link
        if plain and not self.state.had_offset and (eta := self._by_records.link(X)) is not None:
            return eta if link else inverse.mean(inverse.check(eta))
        request = self.request(X, offset, chosen)
        eta = request.means(chosen.predictor.link)
        return request.shaped(eta if link else inverse.mean(inverse.check(eta)))

    def _errors(self, request: Request, chosen: Selection) -> Floats:
        self.warn_if_sigma_is_unknown()
        few = request.batch.packed() if request.batch.rows <= _FEW else None
        covariance = self.covariance(few, chosen.terms)  # once, before the threads start
        return request.errors(partial(self.link_variances, chosen, covariance), self.factor)

    def standard_error(self, X: Any, offset: Any, link: bool, chosen: Selection) -> Any:
        family = self.state.family
        offset = required_offset(self.state, offset, not link and family.reweighted)
        request = self.request(X, offset, chosen)
        errors = self._errors(request, chosen)
        if not link and family.reweighted:
            finite = np.isfinite(errors)
            with np.errstate(over="ignore", invalid="ignore"):
                eta = family.link.check(request.means(chosen.predictor.link))
                errors[finite] *= abs(family.link.slope(eta[finite]))
        return request.shaped(errors)

    def is_of_new_y(self, kind: Any, w: Any, link: bool) -> bool:
        kind = as_choice(kind, "kind", ("confidence", "prediction"))
        check_new_weight(kind, w)
        if link and kind == "prediction" and self.state.family.reweighted:
            raise ValueError(
                'link=True contradicts kind="prediction", as y is not on the link scale; drop one.'
            )
        return kind == "prediction"

    def new_weights(self, request: Request, w: Any) -> Floats:
        """By default a formula's trials, or one trial or one unit of exposure, and otherwise the
        mean weight."""
        formula = self.state.settings.formula
        if w is None and formula and formula.has_trials:
            return formula.trials_in(request.table)
        w = as_new_weights(w, request.batch.rows)
        own = self.state.as_precision(self.usual_weight if w is None else w)
        return request.answer(self.precisions) * own

    @property
    def usual_weight(self) -> float:
        totals = self.state.totals
        return 1.0 if self.state.family.discrete else totals.weight / totals.rows

    def interval(
        self, X: Any, level: Any, kind: Any, offset: Any, w: Any, link: bool, chosen: Selection
    ) -> tuple[Any, Any]:
        family, level = self.state.family, as_level(level)
        z = normal_multiplier(level)
        if self.is_of_new_y(kind, w, link):
            request, given = self.of_new_y(X, offset, w, chosen, z)
            lower, upper = family.quantiles(*given, np.array([1 - level, 1 + level]) / 2)
            return request.shaped(lower), request.shaped(upper)
        request = self.request(X, offset, chosen)
        eta = request.means(chosen.predictor.link)
        eta, half = eta if link else family.link.check(eta), self._errors(request, chosen)
        half *= self.widened(z)
        eta[np.isinf(half)] = 0
        ends = eta - half, eta + half
        lower, upper = ends if link else family.link.limits(*ends)
        return request.shaped(lower), request.shaped(upper)

    def of_new_y(
        self, X: Any, offset: Any, w: Any, chosen: Selection, z: float = 2.0
    ) -> tuple[Request, tuple[Floats, Floats, Any, Any]]:
        """The rows; and their linear predictors, the errors of those, their weights and scales.
        Errors that rest on few units are widened as they are at this normal quantile."""
        X, offset, w = computed(X, offset, w)
        request = self.request(X, offset, chosen, self.noise_used)
        eta = self.state.family.link.check(request.means(chosen.predictor.link))
        errors = self._errors(request, chosen) * (self.widened(z) / z)
        return request, (eta, errors, self.new_weights(request, w), self.new_scales(request))

    def responses(self, request: Request, y: Any) -> Floats:
        """As numbers, for each row. One value stands for all, and a formula may find y in X. One
        row may have any number."""
        state, (y,), table = self.state, computed(y), request.table
        if np.ndim(y) == 0 and y is not None:
            y = [y] * request.batch.rows
        elif y is not None and request.batch.rows == 1:
            table, request.single = Table(np.zeros(len(y))), False
        formula = state.settings.formula if y is None else None
        given = Given.of(table, y, None, None, None, formula)
        return np.asarray(given.response(state.outcomes), np.float64)

    def as_chances(self, q: Any, name: str = "q") -> Floats:
        chances = as_array(q, name)
        if chances.ndim > 1 or not chances.size or not ((chances > 0) & (chances < 1)).all():
            raise ValueError(
                f"{name} is {q!r}; use a chance between 0 and 1, such as 0.97 for the 97th "
                "centile, or a "
                "list of them."
            )
        return chances

    def cdf(self, X: Any, y: Any, offset: Any, w: Any, chosen: Selection) -> Any:
        request, given = self.of_new_y(X, offset, w, chosen)
        values = self.responses(request, y)
        with np.errstate(all="ignore"):
            rows = np.arange(len(values)) % max(request.batch.rows, 1)
            each: Any = (x[..., rows] if np.ndim(x) else x for x in given)
            found = self.state.family.below(values, *each)
        return request.shaped(np.where(np.isnan(values) | request.missing, np.nan, found))

    def quantile(self, X: Any, q: Any, offset: Any, w: Any, chosen: Selection) -> Any:
        chances, (request, given) = self.as_chances(q), self.of_new_y(X, offset, w, chosen)
        distinct, places = np.unique(chances, return_inverse=True)
        with np.errstate(all="ignore"):  # a search's rounding must not let two of them cross
            found = np.maximum.accumulate(self.state.family.quantiles(*given, distinct))
        return request.shaped(found[places.reshape(chances.shape)].T)

    def sigma(self, X: Any) -> Any:
        if not self.state.family.additive:
            raise ValueError(
                f'sigma is for Gaussian noise, and family is "{self.state.family.name}"; use '
                + (
                    "predict."
                    if self.state.family.takes_classes
                    else 'interval(kind="prediction").'
                )
            )
        request = Request(self.state, X, self.whole.variables | self.noise_used)
        given = request.answer(self.precisions), self.new_scales(request)
        return request.shaped(self.state.family.deviations(*given))  # type: ignore[attr-defined]

    def rows(self, X: Any, y: Any, w: Any, offset: Any, more: set[int] | None = None) -> Batch:
        """Rows with a response, checked and dropped as in `fit`."""
        state, given = (
            self.state,
            Given.of(X, y, w, offset, self.state.schema.known, self.state.settings.formula),
        )
        required_offset(state, offset)
        wanted = self.whole.variables | (more or set())
        response = given.response(state.outcomes, given.w is None or given.w != 0)
        gaps = [np.isnan(each) for each in (response, given.w, given.offset) if each is not None]
        ignored = np.any(gaps, axis=0) | (given.w is not None and given.w == 0)
        read = with_offset(state, given.table, state.schema.offset, given.offset, wanted, ignored)
        batch = read[0]._replace(y=response, w=given.w)
        titles = {key: state.schema.title(key) for key in range(len(state.schema.variables))}
        kept = counted_rows(batch, titles, state.settings.omit)
        batch = state.schema.pooled(batch if kept is None else batch.take(kept)).packed()
        if not batch.rows:
            raise ValueError("X and y have no rows that count; pass some of positive weight.")
        return batch

    def score(self, X: Any, y: Any, w: Any, offset: Any) -> float:
        batch, state = self.rows(X, y, w, offset), self.state
        with serial_blas:
            return r_squared(state.family.link.mean(state.predictor.link(batch)), batch.y, batch.w)
