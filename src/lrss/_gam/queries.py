"""What a fitted GAM answers about its mean."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._bands import normal_multiplier
from .._blas import serial_blas
from .._conventions import leaves_sigma_unknown, r_squared
from .._data.arrays import as_choice, as_level
from .._data.frames import computed
from .._data.rows import as_column, as_new_weights, check_new_weight, refuse_rows
from .._errors import warn
from .._lazy import lazy
from .._threads import run_tasks
from .._types import Floats
from .covariance import local_covariance
from .families import Student
from .intake import Given
from .predictive import prediction_limits
from .remainder import add_left_out, remainder
from .schema import counted_rows
from .source import PART, Batch
from .specs import Random
from .state import State

UNKNOWN_SIGMA = (
    "The fit nearly interpolates, leaving almost no residual degrees of freedom, so sigma is "
    "unknown and errors and intervals are too narrow. State fewer terms, a smaller df, or scale."
)
_MOST_ENTRIES = 2**29  # that `design_matrices` returns: 4 GiB


class Request:
    """New rows. Answers are NaN where something is missing, and scalars for a bare value or row."""

    def __init__(self, state: State, X: Any, wanted: set[int], offset: Any = None) -> None:
        X, offset = computed(X, offset)
        batch, table = state.schema.read(X, sorted(wanted))
        self.batch = batch._replace(offset=as_column(offset, "offset", batch.rows))
        self.single, self._threads = table.single, state.settings.n_threads
        self.missing = np.zeros(batch.rows, bool)
        named = [(f"X's column {state.schema.label(k)!r}", v) for k, v in batch.numbers.items()]
        for name, values in [*named, ("offset", self.batch.offset)]:
            if values is not None and not np.isfinite(values).all():
                refuse_rows(name, "infinite", np.isinf(values))
                self.missing |= np.isnan(values)
        for codes in batch.codes.values():
            self.missing |= codes < 0

    def answer(self, function: Callable[[Batch], Floats], columns: tuple[int, ...] = ()) -> Floats:
        out = np.full((self.batch.rows, *columns), np.nan)

        def task(index: int) -> None:
            part = slice(index * PART, (index + 1) * PART)
            present = ~self.missing[part] if self.missing[part].any() else slice(None)
            batch = self.batch.take(part).take(present).packed()
            if batch.rows:
                with np.errstate(over="ignore", invalid="ignore"):
                    out[part][present] = function(batch)

        with serial_blas:
            run_tasks(task, -(-self.batch.rows // PART), self._threads)
        return out

    def means(self, function: Callable[[Batch], Floats]) -> Floats:
        values = self.answer(function)
        if (np.isnan(values) & ~self.missing).any():
            raise ValueError(
                "X is so far outside the fitted range that a term overflows; check its units."
            )
        return values

    def errors(self, variances: Callable[[Batch], Floats], scale: float) -> Floats:
        """A variance that overflows is infinite."""
        values = self.answer(variances)
        values[np.isnan(values) & ~self.missing] = np.inf
        return (
            np.sqrt(np.maximum(values, 0)) * scale**0.5
            if scale
            else np.where(self.missing, np.nan, 0)
        )

    def shaped(self, values: Floats) -> Any:
        return values[0] if self.single else values


class Queries:
    def __init__(self, state: State) -> None:
        self.state = state
        self.used = {key for bound in state.terms for key in bound.uses}
        self.noise_used = {key for bound in state.noise_terms for key in bound.uses}

    @lazy
    def covariance(self) -> tuple[Floats, Floats]:
        """Local, at unit scale, with the columns that the ranks leave out."""
        state, posterior = self.state, self.state.posterior
        parts = posterior.covariance, posterior.spill, posterior.level_variances
        with serial_blas:
            table, diagonal = local_covariance(
                posterior.basis, posterior.ranks, state.predictor.design, *parts
            )
            add_left_out(state, table)
        return table, diagonal

    @property
    def sigma_is_unknown(self) -> bool:
        state, statistics = self.state, self.state.statistics
        estimated = state.settings.scale is None and state.family.name in ("gaussian", "gamma")
        return bool(
            estimated and statistics.scale and leaves_sigma_unknown(statistics.rows, statistics.df)
        )

    def warn_if_sigma_is_unknown(self) -> None:
        if self.sigma_is_unknown:
            warn(UNKNOWN_SIGMA)

    def link_variances(self, batch: Batch) -> Floats:
        total = self.state.predictor.design.each(
            batch, lambda rows: rows.quadratic(*self.covariance)
        )
        return total + sum(remainder(self.state, k, batch, 0) for k in range(len(self.state.terms)))

    def noise_variances(self, batch: Batch) -> Floats:
        """At unit weight."""
        variances, scale = self.state.variances, self.state.statistics.scale
        return scale * (np.ones(batch.rows) if variances is None else variances(batch))

    def predict(self, X: Any, offset: Any, link: bool) -> Any:
        request = Request(self.state, X, self.used, offset)
        eta = request.means(self.state.predictor.link)
        return request.shaped(eta if link else self.state.family.mean(eta))

    def _errors(self, request: Request) -> Floats:
        self.warn_if_sigma_is_unknown()
        return request.errors(self.link_variances, self.state.posterior.scale)

    def standard_error(self, X: Any, offset: Any, link: bool) -> Any:
        request, family = Request(self.state, X, self.used, offset), self.state.family
        errors = self._errors(request)
        if not link and family.reweighted:
            finite = np.isfinite(errors)
            with np.errstate(over="ignore", invalid="ignore"):
                errors[finite] *= family.slope(request.means(self.state.predictor.link)[finite])
        return request.shaped(errors)

    def interval(
        self, X: Any, level: Any, kind: Any, offset: Any, w: Any, link: bool
    ) -> tuple[Any, Any]:
        state, level = self.state, as_level(level)
        kind = as_choice(kind, "kind", ("confidence", "prediction"))
        check_new_weight(kind, w)
        new = kind == "prediction"
        if link and new and state.family.reweighted:
            raise ValueError(
                'link=True contradicts kind="prediction", as y is not on the link scale; drop one.'
            )
        X, offset, w = computed(X, offset, w)
        request = Request(state, X, self.used | self.noise_used if new else self.used, offset)
        w = as_new_weights(w, request.batch.rows)
        eta, errors = request.means(state.predictor.link), self._errors(request)
        if new and state.family.reweighted:
            if w is None:  # one trial or one unit of exposure; for the gamma, as for Gaussian noise
                w = np.ones(1) * (1.0 if state.family.discrete else self._mean_weight)
            lower, upper = prediction_limits(
                state.family, eta, errors, w, state.statistics.scale, level
            )
            return request.shaped(lower), request.shaped(upper)
        half = normal_multiplier(level) * errors
        if new:
            sigma = np.sqrt(
                request.answer(self.noise_variances) / (self._mean_weight if w is None else w)
            )
            half = np.hypot(half, self._noise_multiplier(level) * sigma)
        eta[np.isinf(half)] = 0
        lower, upper = (end if link else state.family.mean(end) for end in (eta - half, eta + half))
        return request.shaped(lower), request.shaped(upper)

    @property
    def _mean_weight(self) -> float:
        return self.state.statistics.weight / self.state.statistics.rows

    def _noise_multiplier(self, level: float) -> float:
        from scipy.special import stdtrit

        family = self.state.family
        return (
            float(stdtrit(family.nu, (1 + level) / 2))
            if isinstance(family, Student)
            else normal_multiplier(level)
        )

    def sigma(self, X: Any) -> Any:
        if self.state.family.reweighted:
            raise ValueError(
                f'sigma is for Gaussian noise, and family is "{self.state.family.name}"; use '
                'interval(kind="prediction").'
            )
        request = Request(self.state, X, self.used | self.noise_used)
        return request.shaped(np.sqrt(request.answer(self.noise_variances)))

    def rows(self, X: Any, y: Any, w: Any, offset: Any, more: set[int] | None = None) -> Batch:
        """Rows with a response, checked and dropped as in `fit`."""
        state, given = self.state, Given.of(X, y, w, offset)
        batch = state.schema.read(given.table, sorted(self.used | (more or set())))[0]
        batch = batch._replace(y=given.response(state.outcomes), w=given.w, offset=given.offset)
        titles = {
            key: f"X's column {state.schema.label(key)!r}"
            for key in range(len(state.schema.variables))
        }
        kept = counted_rows(batch, titles, state.settings.omit)
        batch = (batch if kept is None else batch.take(kept)).packed()
        if not batch.rows:
            raise ValueError("X and y have no rows that count; pass some of positive weight.")
        return batch

    def score(self, X: Any, y: Any, w: Any, offset: Any) -> float:
        batch = self.rows(X, y, w, offset)
        with serial_blas:
            return r_squared(
                self.state.family.mean(self.state.predictor.link(batch)), batch.y, batch.w
            )

    def design_matrices(self, X: Any) -> tuple[Floats, list[Floats]]:
        state, design = self.state, self.state.predictor.design
        request, active = (
            Request(state, X, self.used),
            state.posterior.basis.active(state.posterior.ranks),
        )
        if request.batch.rows * active[-1][1].stop > _MOST_ENTRIES:
            raise ValueError(
                f"design_matrices would hold {request.batch.rows:,} by {active[-1][1].stop:,} "
                f"numbers, over the limit of {_MOST_ENTRIES:,}; pass fewer rows at a time."
            )
        fixed, random = [], {}
        for piece, span in active:
            block, first = design.blocks[piece.term + 1], design.spans[piece.term + 1].start
            own, count = (
                piece._replace(rows=slice(piece.rows.start - first, piece.rows.stop - first)),
                span.stop - span.start,
            )

            def columns(
                batch: Batch, block: Any = block, own: Any = own, count: int = count
            ) -> Floats:
                return np.vstack(
                    [own.project(block.matrix(part), count) for part in batch.parts(2048)]
                )

            matrix = request.answer(columns, (count,))
            if piece.sizes is None:
                fixed.append(matrix)
            else:  # a Random's last level stands for all those unseen
                seen = (
                    matrix[:, :-1] if isinstance(state.terms[piece.term].term, Random) else matrix
                )
                random[piece.term, span.start] = seen
        return np.hstack(fixed), [random[key] for key in sorted(random)]
