"""Answers for every response at once, as columns. Those that share a design share the work."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_choice, as_level
from ..._data.deferred import computed
from ..._data.table import Table
from ..._inference.bands import normal_multiplier
from ..._types import Floats
from ..model.many import FITTED, STATUSES, Many, Shared
from ..model.state import State
from ..results import joint
from ..results.predictions import Queries
from ..results.requests import Request, Selection, required_offset
from .dense import state_of
from .rows import NewRows, Posteriors, Rows, differences

_SPENT = 1.25  # residual df for each of the fit's, as its lambdas were chosen too
_MOST_CONTRASTS = 48
# Of the contrasts' variance. In a slighter component, two curves differ by where each is cut short.
_SLIGHT = 2e-3
_DOUBTS = {
    "separation": "There is separation: over some level or range y is always 0, or always 1, so "
    "only a weak prior keeps a coefficient finite, and its size and its error rest on that.",
    "not converged": "The fit did not converge, so its last step is given.",
}


class Answers:
    def __init__(self, many: Many) -> None:
        self.many, self.family = many, many.base.settings.first_family()
        self.places = {name: k for k, name in enumerate(many.names)}
        self._own_ends: dict[int, State] = {}  # by the first response of each shared part

    @cached_property
    def _homes(self) -> dict[int, tuple[Shared, int]]:
        return {p: (s, k) for s in self.many.shared for k, p in enumerate(s.places.tolist())}

    def state(self, place: int) -> State:
        many, status = self.many, STATUSES[self.many.statuses[place]]
        if many.statuses[place] >= FITTED:
            reason = many.reasons.get(place, "Leave it out, or mend its values.")
            raise ValueError(
                f'{many.names[place]!r} has no fit: its status is "{status}". {reason}'
            )
        if place in many.alone:
            return many.alone[place]
        shared, k = self._homes[place]
        advice = many.base.advice + [(_DOUBTS.get(status, ""), UserWarning)] * (status in _DOUBTS)
        with serial_blas, np.errstate(all="ignore"):
            return state_of(shared.take([k]), many.names[place], many.tests[place], advice)

    def _columns(
        self, count: int, rows: Any, of_shared: Callable[..., Any], alone: Callable[[Queries], Any]
    ) -> list[Any]:
        """`rows` reads the new rows for a base. Each function gives `count` answers."""
        first, made = rows(self.many.base, True), dict[int, Any]()
        out = np.full((count, first.batch.rows, len(self.places)), np.nan)
        with serial_blas, np.errstate(over="ignore", invalid="ignore"):
            for shared in self.many.shared if of_shared else ():  # type: ignore[truthy-function]
                if (key := id(shared.base)) not in made:
                    made[key] = rows(shared.base, False)
                out[:, :, shared.places] = of_shared(made[key], Posteriors(shared, self._own_ends))
        for place in self.many.alone if of_shared else self._fitted():  # type: ignore[truthy-function]
            out[:, :, place] = np.reshape(alone(Queries(self.state(place), True)), (count, -1))
        return list(out[:, 0] if first.single else out)

    def _fitted(self) -> list[int]:
        return np.flatnonzero(self.many.statuses < FITTED).tolist()

    def _reader(self, X: Any, offset: Any, exclude: Any, trend: Any) -> tuple[Any, Any, Any]:
        X, offset = computed(X, offset)
        table = Table(X, fitted=self.many.base.schema.known)
        offset = required_offset(self.many.base, offset)

        def rows(base: State, only_request: bool) -> Any:
            chosen = Selection(base, exclude, trend)
            lenient = base is not self.many.base  # one response may lack a level that others have
            request = Request(base, table, chosen.variables, offset, chosen.offset, lenient)
            return request if only_request else NewRows(base, chosen, request)

        return table, offset, rows

    def predict(self, X: Any, offset: Any, link: bool, exclude: Any, trend: Any) -> Any:
        X, offset, rows = self._reader(X, offset, exclude, trend)
        (eta,) = self._columns(
            1,
            rows,
            partial(NewRows.answers, errors=False),
            lambda q: q.predict(X, offset, True, q.selection(exclude, trend)),
        )
        return eta if link else self.family.link.mean(eta)

    def _with_errors(self, X: Any, offset: Any, exclude: Any, trend: Any) -> list[Floats]:
        X, offset, rows = self._reader(X, offset, exclude, trend)

        def of_shared(new: NewRows, of: Posteriors) -> Any:
            link, variances = new.answers(of, True)
            return link, variances**0.5

        def alone(queries: Queries) -> Any:
            given = X, offset, True, queries.selection(exclude, trend)
            return queries.predict(*given), queries.standard_error(*given)

        return self._columns(2, rows, of_shared, alone)

    def standard_error(self, X: Any, offset: Any, link: bool, exclude: Any, trend: Any) -> Any:
        offset = required_offset(self.many.base, offset, not link and self.family.reweighted)
        eta, errors = self._with_errors(X, offset, exclude, trend)
        return errors if link else errors * abs(self.family.link.slope(eta))

    def interval(
        self, X: Any, level: Any, kind: Any, offset: Any, w: Any, link: bool, *chosen: Any
    ) -> Any:
        level = as_level(level)
        if Queries(self.many.base).is_of_new_y(kind, w, link):
            X, offset, rows = self._reader(X, offset, *chosen)
            given = X, level, kind, offset, w, link
            found = self._columns(2, rows, None, lambda q: q.interval(*given, q.selection(*chosen)))  # type: ignore[arg-type]
            return tuple(found)
        eta, errors = self._with_errors(X, offset, *chosen)
        ends = eta - normal_multiplier(level) * errors, eta + normal_multiplier(level) * errors
        return ends if link else self.family.link.limits(*ends)

    def difference(
        self, X: Any, X0: Any, level: Any, kind: Any, offset: Any, link: bool, *chosen: Any
    ) -> Any:
        level, kind = as_level(level), as_choice(kind, "kind", ("confidence", "simultaneous"))
        offset = joint.common_offset(self.many.base, offset, link)
        (X, _, rows), (X0, _, rows0) = (self._reader(each, offset, *chosen) for each in (X, X0))
        first, second = rows(self.many.base, True), rows0(self.many.base, True)
        joint.check_pairs(first.batch.rows, second.batch.rows)
        longer = first if first.batch.rows > second.batch.rows or second.single else second
        chances = np.full(len(self.places), np.nan)

        def both(base: State, only_request: bool) -> Any:
            return longer if only_request else (rows(base, False), rows0(base, False))

        def of_shared(pair: tuple[NewRows, NewRows], of: Posteriors) -> Any:
            estimate, variances = differences(*pair, of, None if link else self.family.link)
            half = normal_multiplier(level) * (errors := np.sqrt(variances))
            return estimate, errors, estimate - half, estimate + half

        def alone(queries: Queries) -> Any:
            given = X, X0, level, kind, offset, link
            return joint.difference(queries, *given, queries.selection(*chosen))

        pairs = (both(shared.base, False) for shared in self.many.shared[:1])
        together = kind == "confidence" and not any(
            a.drifts_with(b) or a.lacking.any() or b.lacking.any() for a, b in pairs
        )
        found = self._columns(4, both, of_shared if together else None, alone)  # type: ignore[arg-type]
        with serial_blas:
            for places, chance in self._chances(both):
                chances[places] = chance
        return *found, chances

    def _chances(self, both: Any) -> Iterator[tuple[Any, Floats]]:
        contrasts: dict[int, Floats] = {}
        for shared in self.many.shared:
            if (key := id(shared.base)) not in contrasts:
                contrasts[key] = _contrasts(*both(shared.base, False))
            residual_df = _residual_df(shared.base, shared.figure("df"), shared.figure("shown"))
            b = shared.coefficients / np.sqrt(shared.figure("factor"))[:, None]
            even = _evened(shared.base, b, shared.covariances(), shared.ridges())
            yield shared.places, _chance(contrasts[key], *even, residual_df)
        for place, state in self.many.alone.items():
            (columns, _, mu, b), factor = state.smoothing, state.inference.estimates().factor
            if factor and not any(piece.plate for piece in columns.penalized):
                covariance = _whole_covariance(state)[None]
                residual_df = _residual_df(
                    state, state.inference.estimates().df, state.family.shown
                )
                ridge, b = np.append(mu, 0)[None, columns.owners], b[None] / factor**0.5
                even = _evened(state, b, covariance, ridge)
                yield [place], _chance(_contrasts(*both(state, False)), *even, residual_df)

    def table(self) -> dict[str, Any]:
        many, terms = self.many, [repr(bound.term) for bound in self.many.base.stated]
        q_values = np.transpose([_q_values(each) for each in many.tests[:, :, 2].T])
        df, statistic, p_value = many.tests.reshape(-1, 3).T.copy()
        return {
            "response": [name for name in many.names for _ in terms],
            "term": terms * len(many.names),
            "df": df,
            "statistic": statistic,
            "p_value": p_value,
            "q_value": q_values.ravel(),
            "status": [STATUSES[k] for k in many.statuses.tolist() for _ in terms],
        }


def _whole_covariance(state: State) -> Floats:
    """At unit scale. A function that is not coupled has only a variance of its own."""
    columns, coupled, mu, _ = state.smoothing
    pivots, places = np.append(mu, 1)[columns.owners], coupled.among(columns)
    for piece, rank, span in columns.entries[len(columns.fixed) :]:
        own = pivots[span].reshape(piece.copies, -1)
        own[:, piece.free :] += piece.sizes[..., :rank]
    out = np.diag(1 / pivots)
    out[np.ix_(places, places)] = state.inference.covariance().whole()
    return out


def _contrasts(first: Rows, second: Rows) -> Floats:
    """The different ones that are not zero; if they are many, some that stand for them."""
    rows = first.active - second.active
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_CONTRASTS)).astype(np.intp)]


def _residual_df(state: State, df: Any, shown: Any) -> Any:
    """The df of the scale, or of the shape that stands for it."""
    estimated = (shown > 0) | state.family.estimates_scale | state.family.estimates_shape
    return np.where(estimated, state.totals.rows - _SPENT * df, 1e9)


def _evened(
    state: State, b: Floats, covariances: Floats, ridges: Floats
) -> tuple[Floats, Floats, Floats]:
    """As if each term's levels all had the least of their lambdas. Else two equal curves would
    differ by how much each was smoothed."""
    levels, even = dict[Any, list[slice]](), ridges.copy()
    for piece, _, span in state.smoothing.columns.entries:
        if piece.level is not None and piece.sizes is not None and span.stop > span.start:
            levels.setdefault((piece.term, piece.whole), []).append(span)
    for (term, _), spans in levels.items():
        if not state.terms[term].product:
            index = np.r_[tuple(spans)]
            even[:, index] = ridges[:, index].min(axis=1, keepdims=True)
    if np.array_equal(even, ridges):
        return b, covariances, ridges
    # Lowering the ridge by D multiplies both by (I - C D)^-1.
    change = np.eye(b.shape[1]) - covariances * (ridges - even)[:, None]
    found = np.linalg.solve(change, np.concatenate([b[:, :, None], covariances], axis=2))
    return found[:, :, 0], found[:, :, 1:], even


def _chance(
    contrasts: Floats, b: Floats, covariances: Floats, ridges: Floats, residual_df: Any
) -> Floats:
    """That all the contrasts are zero, at unit scale, by Wald's test on their principal components.

    With t the data's share of each one's posterior variance, the statistic has the mean sum(t).
    Its df are sum(2 t - t^2), which allows for the lambdas' having been chosen.
    """
    from scipy.special import fdtrc

    if not len(contrasts):
        return np.ones(len(b))
    across = contrasts @ covariances
    variances, estimates = across @ contrasts.T, (b @ contrasts.T)[:, :, None]
    roots = np.einsum("rii->ri", variances).clip(1e-300)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(variances * roots * roots.swapaxes(1, 2))
    kept = values > _SLIGHT * len(contrasts)
    white = (vectors * roots).swapaxes(1, 2) * (kept / np.sqrt(abs(values) + 1e-300))[..., None]
    prior = white @ across * np.sqrt(ridges)[:, None]
    df = kept.sum(axis=1) - np.square(prior @ prior.swapaxes(1, 2)).sum(axis=(1, 2))
    df, statistic = np.maximum(df, 1), np.square(white @ estimates).sum(axis=(1, 2))
    return fdtrc(df, np.where(residual_df > 0, residual_df, np.nan), statistic / df)


def _q_values(chances: Floats) -> Floats:
    """Benjamini and Hochberg's, among those that are not NaN."""
    order, out = np.argsort(chances)[: np.count_nonzero(chances == chances)], chances.copy()
    scaled = chances[order] * len(order) / np.arange(1, len(order) + 1)
    out[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return out
