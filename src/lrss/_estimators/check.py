"""`check`, for both estimators: each one's residuals, put on the standard normal's scale."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._blas import serial_blas
from .._data.axis import NUMBERS
from .._data.forms import LinearForms
from .._gam.families.base import JITTER_SEED
from .._gam.fitting import fit_model
from .._gam.model.state import State
from .._gam.noise_kinds import AR1, KINDS
from .._gam.results import residuals as of_gam
from .._gam.results.classes import ClassQueries
from .._gam.results.effects import TermQueries
from .._gam.results.predictions import Queries as GamQueries
from .._gam.rows.reading import Given, Reader
from .._gam.rows.source import Batch
from .._gam.settings import Settings
from .._gam.terms.smooth import Smooth
from .._inference.findings import Order, Residuals, findings, report
from .._show import diagnosis
from .._spline.intake import check_not_empty, read
from .._spline.queries import Queries as SplineQueries
from .._types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRETCH = 20000  # consecutive rows from which rho is estimated
_FEWEST = 8
_ABSORBING = 4.0  # df, from which a curve may have taken correlation with it
_MOST_REFITTED = 3  # of those curves
_OWN_LEVELS = 0.75  # levels for each row, from which most rows are alone in theirs


class Check:
    """What a fit's residuals show. Print it, or plot it. An estimator's `check` makes it.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 1, 500)
    >>> y = x + (0.1 + x) * np.random.default_rng(0).normal(size=500)
    >>> 'noise="uneven"' in str(lrss.SmoothingSpline().fit(x, y).check(x, y))
    True
    """

    def __init__(self, residuals: Residuals) -> None:
        if len(residuals.scores) < _FEWEST:
            raise ValueError(
                f"y has {len(residuals.scores)} rows, too few to check; pass {_FEWEST} or more."
            )
        self._residuals, self._text = residuals, report(findings(residuals))

    def plot(self) -> "Figure":
        """Draw the residuals, their spread, their quantiles and their autocorrelation.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnosis.plot(self._residuals)

    def __repr__(self) -> str:
        return self._text


def check_spline(queries: SplineQueries, x: Any, y: Any, w: Any) -> Check:
    state, curve = queries.state, queries.curves[0]
    rows = read(state.settings, *state.by_name(x, y), w, state.axis, split=False).groups[0]
    if state.curves > 1 or rows.curves > 1:
        raise ValueError(
            "check takes one curve, and y has several columns; fit them one at a time."
        )
    check_not_empty(rows.survey)
    data = (state.noise_size.weighed(curve.placement, rows) if state.noise_size else rows).whole()
    with serial_blas:
        residuals, y = curve.residuals(data)[:, 0], data.y[:, 0]
        scores = residuals * np.sqrt(
            (1.0 if data.w is None else data.w) / (curve.estimates.noise[0] or 1.0)
        )
        points = data.x.middles() if isinstance(data.x, LinearForms) else data.x
        if points.ndim == 1:
            name = str(state.x_names[0]) if state.x_names else str(getattr(x, "name", None) or "x")
            columns, order, time = (
                {name: (state.axis, points)},
                np.argsort(points, kind="stable"),
                name,
            )
        else:
            names = map(str, state.x_names or (f"x[:, {j}]" for j in range(points.shape[1])))
            columns = {
                name: (NUMBERS, values) for name, values in zip(names, points.T, strict=True)
            }
            order, time = np.arange(len(y)), "the rows"
        rho = (
            _fitted_rho(points, y, data.w, order)
            if points.ndim == 1 and not rows.functional
            else None
        )
    return Check(
        Residuals(
            scores,
            y - residuals,
            columns,
            [Order(time, order, rho)],
            _are_counts(y),
            two_valued=_is_binary(y),
        )
    )


def check_gam(queries: GamQueries, X: Any, y: Any, w: Any, offset: Any) -> Check:
    state, family, schema = queries.state, queries.state.family, queries.state.schema
    batch = queries.rows(X, y, w, offset, queries.noise_used | family.ordered_by)
    in_time = family.in_order(batch)
    batch, used = in_time or batch, sorted(queries.whole.variables)
    names = {key: "x" if schema.labels == (0,) else str(schema.label(key)) for key in used}
    with serial_blas, np.errstate(all="ignore"):
        if isinstance(queries, ClassQueries):
            return Check(_of_classes(queries, batch, names))
        eta = state.predictor.link(batch)
        mean, weights = (
            family.link.mean(eta),
            queries.precisions(batch) * state.as_precision(batch.weights),
        )
        scores = family.normal_scores(batch, mean, weights, queries.scales(batch))
        return Check(
            Residuals(
                scores if family.series is None else family.series.innovations(scores, batch),
                mean,
                _numbers(state, batch, names),
                [Order("time", slice(None))]
                if in_time
                else _orders(queries, batch, eta, weights, names),
                _are_counts(batch.y),
                tuple(kind for kind in KINDS if _accepts(state.settings, kind)),
                tuple(state.settings.noise.stated),
                {names[k]: batch.codes[k] for k in used if k in batch.codes},
                _joined(state, names),
                of_gam.variance(queries, batch, mean, weights),
                of_gam.zeros(queries, batch, mean, weights),
                family.share_below,
                _is_binary(batch.y) and (family.additive or not family.may_disperse),
                family.additive,
                any(
                    len(schema.variables[k].levels) > _OWN_LEVELS * state.totals.rows for k in used
                ),
                _stiff(state, names),
                bool(state.settings.noise.uneven or state.settings.noise.skewed),
            )
        )


def _numbers(state: State, batch: Batch, names: dict[int, str]) -> dict[str, Any]:
    axes = {key: state.schema.variables[key].axis for key in names}
    return {names[key]: (axis, _filled(batch, key)) for key, axis in axes.items() if axis}


def _joined(state: State, names: dict[int, str]) -> tuple[set[str], ...]:
    return tuple({names[key] for key in bound.uses} for bound in state.stated)


def _of_classes(queries: ClassQueries, batch: Batch, names: dict[int, str]) -> Residuals:
    """Each row's chance is drawn within its class's step of the cumulated chances."""
    from scipy.special import ndtri

    state, chances = queries.state, queries.family.chances(queries.whole.links(batch))
    own = batch.y.astype(np.intp), np.arange(batch.rows)
    shares = np.random.default_rng(JITTER_SEED).random(batch.rows)
    return Residuals(
        ndtri((chances.cumsum(axis=0)[own] - shares * chances[own]).clip(1e-16, 1 - 1e-16)),
        np.arange(len(chances)) @ chances,
        _numbers(state, batch, names),
        [Order("the rows", slice(None))],
        accepted=(),
        factors={names[k]: batch.codes[k] for k in names if k in batch.codes},
        joined=_joined(state, names),
        additive=False,
        stiff=_stiff(state, names),
    )


def _stiff(state: State, names: dict[int, str]) -> dict[str, str]:
    """The variables whose terms are all lines or capped, each with the column that it is from."""
    schema = state.schema
    capped = [b.options.rank or b.options.fix_lambda or any(b.coding.ranks) for b in state.stated]
    free = schema.columns(
        key
        for bound, cap in zip(state.stated, capped, strict=True)
        if bound.kernels and not cap
        for key in bound.variables
    )
    numbers = (k for bound in state.stated for k in bound.variables if schema.variables[k].axis)
    sources = {names[key]: schema.columns([key]) for key in numbers}
    return {
        name: str(schema.labels[min(own)])
        for name, own in sources.items()
        if len(own) == 1 and own.isdisjoint(free)
    }


def _accepts(settings: Settings, noise: str) -> bool:
    """The model's own rules are asked, so that no advice is given that they would refuse."""
    with suppress(ValueError):
        return bool(Settings.of(**settings.arguments() | {"noise": noise}))
    return False


def _orders(
    queries: GamQueries, batch: Batch, eta: Floats, weights: Floats, names: dict[int, str]
) -> list[Order]:
    """Any smoothed column may be time, and so may the order of the rows."""
    state, orders = queries.state, dict[int, Order]()
    curves = [
        TermQueries(queries, k)
        for k, b in enumerate(state.stated)
        if len(b.variables) == len(b.kernels) == 1 and not b.product
    ]
    alone = (
        len(state.schema.columns(key for b in state.terms if b.kernels for key in b.variables)) == 1
    )
    residuals = batch.y - eta
    if state.family.reweighted:  # those of the working problem
        _, scores, _, weights = state.family.working(batch, eta)
        residuals = scores / (weights := np.maximum(weights, 1e-9 * weights.mean()))
    for place, effect in enumerate(sorted(curves, key=lambda effect: -effect.df)):
        (key,), rho = effect.bound.variables, None
        rows = np.argsort(batch.numbers[key], kind="stable")
        if key in orders or not (alone or np.diff(batch.numbers[key][rows]).all()):
            continue
        refits = state.family.share_below is None and place < _MOST_REFITTED
        if refits and (alone or effect.df > _ABSORBING):
            rho = _fitted_rho(batch.numbers[key], residuals + effect.means(batch), weights, rows)
        if state.family.reweighted and rho is not None and rho < 0:
            rho = None  # a rough curve makes its own working residuals alternate
        as_given = alone or (np.diff(rows) == 1).all()
        orders[key] = Order(
            names[key],
            rows,
            rho,
            '"ar1"' if as_given else f"lrss.noise.AR1({state.schema.label(key)!r})",
        )
    return [*orders.values(), *[Order("the rows", slice(None))] * (not alone or not orders)]


def _fitted_rho(x: Floats, y: Floats, w: Floats | None, order: Any) -> float | None:
    """From a fit of one curve with AR1 errors, if x can be its time."""
    some = order[max(len(order) - _STRETCH, 0) // 2 :][:_STRETCH]
    steps = np.diff(x[some])
    if len(some) < 5 * _FEWEST or not steps.all():
        return None
    # On uneven x the closest pairs would rule out any rho, so neighbours count as one step apart.
    settings = Settings.of([Smooth(0)], noise=AR1(1), tol=1.0, n_threads=1)
    table = np.column_stack([x[some], np.arange(len(some))])
    with suppress(ValueError):
        given = Given.of(table, y[some], None if w is None else w[some], None)
        return fit_model(Reader(given), settings).family.parameters["rho"]
    return None


def _filled(batch: Batch, key: int) -> Floats:
    """With any gaps at some of the other rows' values, where they show nothing."""
    values, present = batch.numbers[key], batch.present([key])
    if present is None or not present.any():
        return values
    return np.where(present > 0, values, np.resize(values[present > 0][::-1], len(values)))


def _is_binary(y: Floats) -> bool:
    return bool(((y == 0) | (y == 1)).all() and np.ptp(y))


def _are_counts(y: Floats) -> bool:
    return bool((y >= 0).all() and (y == np.round(y)).all())
