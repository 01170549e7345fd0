"""Forecasts under AR(1) noise that start from the last residuals.

Given an earlier row a of the same group, a new row's noise is c times that row's plus an
innovation, where c is their correlation times the ratio of their deviations. So a forecast, its
error and its draws are each the new row's less c times a's, plus c times a's y.
"""

from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_count, as_level
from ..._data.deferred import computed
from ..._inference.bands import normal_multiplier
from ..._types import Floats
from ..families.serial import Serial, correlations
from ..rows.reading import Given
from ..rows.source import Batch
from .draws import Draws
from .joint import as_generator, check_size, stacked
from .loadings import Loadings
from .predictions import Queries
from .requests import Selection


class Forecast:
    """Of the rows of X. `given` is (X, y) of the past, and then any sample_weight and offset."""

    def __init__(
        self, queries: Queries, X: Any, offset: Any, given: Any, chosen: Selection, w: Any = None
    ) -> None:
        state, family = queries.state, queries.state.family
        if not isinstance(family, Serial):
            raise ValueError(
                'given needs Gaussian noise with noise="ar1" and no link, as only then does a '
                "residual say what the next will be; drop given, or fit such a model."
            )
        if chosen is not queries.whole:
            raise ValueError(
                "given contradicts exclude and trend, as residuals are the whole model's; drop one."
            )
        if not isinstance(given, tuple | list) or not 2 <= len(given) <= 4:
            raise ValueError(
                "given is not a tuple of two to four items; pass the past rows as (X, y), and then "
                "any sample_weight and offset of theirs. y may be None if a formula supplies it."
            )
        more, (X, offset, w) = queries.noise_used | family.ordered_by, computed(X, offset, w)
        try:
            X0, y0, w0, offset0 = (list(given) + [None] * 2)[:4]
            rows = Given.of(X0, y0, w0, offset0, state.schema.known, state.settings.formula)
            past = queries.request(rows.table, rows.offset, chosen, more)
            y = np.asarray(rows.response(()), np.float64)
            weights = queries.new_weights(past, rows.w)
        except ValueError as error:
            raise ValueError(f"In given: {error}") from None
        self._queries, self._family = queries, family
        self.request = new = queries.request(X, offset, chosen, more)
        own = queries.new_weights(new, w)
        self._known = ~(new.missing | np.isnan(own))
        seen = ~past.missing & np.isfinite(y + weights)
        both, count = stacked(queries, [past, new], [seen, self._known]), int(seen.sum())
        last, gaps = _last_before(both, count, family)
        used, self._anchors = np.unique(last, return_inverse=True)
        used = used[used >= 0]  # the rows of the past that some forecast starts from
        self._anchors = np.maximum(self._anchors - (last < 0).any(), 0)
        self._batch = both.take(np.r_[used, count : both.rows]).packed()
        self._weights = np.append(weights[seen][used], own[self._known])
        self._phi, self._count = correlations(family.rho, gaps), len(used)
        self._carried = self._phi * np.sqrt(self._weights[self._anchors] / own[self._known])
        # The residuals have the place of the past's means, so that `_less_past` adds them.
        residuals = (y - past.means(chosen.predictor.link))[seen][used]
        self._means = self._less_past(
            np.append(-residuals, new.means(chosen.predictor.link)[self._known])
        )

    def _less_past(self, values: Floats) -> Floats:
        """Along the last axis, from the rows of the past and then the new ones."""
        return values[..., self._count :] - self._carried * values[..., self._anchors]

    def _shaped(self, values: Floats) -> Any:
        out = np.full((*values.shape[:-1], len(self._known)), np.nan)
        out[..., self._known] = values
        return out[..., 0][()] if self.request.single else out

    def _variances(self) -> Floats:
        """Of the forecasts, from not knowing the coefficients."""
        from scipy.sparse import csr_array, eye

        queries, n, rows = self._queries, len(self._means), self._batch.rows
        if not n:
            return np.zeros(0)
        queries.warn_if_sigma_is_unknown()
        back = csr_array((self._carried, (np.arange(n), self._anchors)), (n, rows))
        with serial_blas:
            each = Loadings.of_terms(queries.state, self._batch, queries.whole.terms)
            return (
                each.combined(csr_array(eye(n, rows, self._count)) - back).variances()
                * queries.factor
            )

    def predict(self) -> Any:
        return self._shaped(self._means)

    def standard_error(self) -> Any:
        return self._shaped(np.sqrt(self._variances()))

    def interval(self, level: Any, of_new_y: bool) -> tuple[Any, Any]:
        multiplier = normal_multiplier(as_level(level))
        innovations = self._queries.scale * (1 - self._phi**2) / self._weights[self._count :]
        half = multiplier * np.sqrt(self._variances() + innovations * of_new_y)
        return self._shaped(self._means - half), self._shaped(self._means + half)

    def sample(self, size: Any, of_new_y: bool, seed: Any) -> Any:
        queries, batch, generator = self._queries, self._batch, as_generator(seed)
        check_size(size := as_count(size, "size", 1), batch.rows)
        if not batch.rows:
            return self._shaped(np.zeros((size, 0)))
        with serial_blas:
            errors = Draws(queries, queries.whole, batch).errors(generator, size)
        if of_new_y:
            errors = self._family.draw_together(
                generator, errors, self._weights, queries.scale, batch
            )
        return self._shaped(self._means + self._less_past(errors))


def _last_before(rows: Batch, count: int, family: Serial) -> tuple[Any, Floats]:
    """The first `count` rows are the past. For each other: the last of those that is strictly
    earlier in its group, or -1; and how many steps earlier, which is then infinite."""
    places = np.arange(rows.rows)
    groups = np.zeros(rows.rows) if family.group is None else rows.codes[family.group]
    times = places if family.time is None else rows.numbers[family.time]
    order = np.lexsort((places < count, times, groups))
    latest = np.maximum.accumulate(np.where(order < count, places, -1))
    ranks = np.argsort(order)
    last = np.where(latest >= 0, order[latest], -1)[ranks][count:]
    last[groups[last] != groups[count:]] = -1
    steps = ranks if family.time is None else times / (family.step or 1.0)
    return last, np.where(last >= 0, steps[count:] - steps[last], np.inf)
