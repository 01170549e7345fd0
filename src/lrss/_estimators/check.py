"""`check`, for both estimators: each one's residuals, put on the standard normal's scale."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._blas import serial_blas
from .._data.axis import NUMBERS
from .._data.forms import LinearForms
from .._gam.effects import TermQueries
from .._gam.families import Student
from .._gam.fitting import fit_model
from .._gam.intake import Given, Reader
from .._gam.queries import Queries as GamQueries
from .._gam.serial import Serial, in_order_of_time, link_correlations
from .._gam.settings import Settings
from .._gam.source import Batch, InMemory
from .._gam.specs import AR1, Smooth
from .._show import diagnosis
from .._spline.intake import check_not_empty, read
from .._spline.queries import Queries as SplineQueries
from .._types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRETCH = 20000  # consecutive rows from which rho is estimated
_FEWEST = 8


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

    def __init__(self, residuals: diagnosis.Residuals) -> None:
        if len(residuals.scores) < _FEWEST:
            raise ValueError(
                f"y has {len(residuals.scores)} rows, too few to check; pass {_FEWEST} or more."
            )
        self._residuals, self._text = residuals, diagnosis.report(diagnosis.findings(residuals))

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
    data = rows.whole()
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
        diagnosis.Residuals(
            scores, y - residuals, columns, order, time, rho=rho, counts=_are_counts(y)
        )
    )


def check_gam(queries: GamQueries, X: Any, y: Any, w: Any, offset: Any) -> Check:
    state, family = queries.state, queries.state.family
    batch = queries.rows(
        X, y, w, offset, queries.noise_used | {key for key in state.order if key is not None}
    )
    if isinstance(family, Serial):
        batch = (
            in_order_of_time(InMemory(batch, None, 1), *state.order, "AR1's time").whole().packed()
        )
    smoothed = {key for bound in state.terms if bound.kernels for key in bound.variables}
    order, time, rho = (
        np.arange(batch.rows),
        "time" if isinstance(family, Serial) else "the rows",
        None,
    )
    with serial_blas:
        eta = state.predictor.link(batch)
        scores, dispersion = _scores(queries, batch, eta)
        if len(smoothed) == 1 and not isinstance(family, Serial):
            (key,) = smoothed
            order, time = (
                np.argsort(batch.numbers[key], kind="stable"),
                str(state.schema.label(key)),
            )
            if not family.reweighted:
                (k, *_) = (k for k, bound in enumerate(state.terms) if key in bound.variables)
                partial = batch.y - eta + TermQueries(queries, k).means(batch)
                rho = _fitted_rho(batch.numbers[key], partial, _weights(queries, batch), order)
    variables = state.schema.variables
    columns = {
        str(state.schema.label(key)): (variables[key].axis or NUMBERS, batch.numbers[key])
        for key in sorted(queries.used & batch.numbers.keys())
    }
    if state.schema.labels == (0,):
        columns, time = dict(zip("x", columns.values(), strict=False)), time.replace("0", "x")
    kinds = zip(("uneven", "robust", "ar1"), state.settings[2:5], strict=True)
    noise = tuple(name for name, stated in kinds if stated)
    return Check(
        diagnosis.Residuals(
            scores,
            family.mean(eta),
            columns,
            order,
            time,
            family.name,
            noise,
            dispersion,
            rho,
            _are_counts(batch.y),
        )
    )


def _weights(queries: GamQueries, batch: Batch) -> Floats:
    """One over each row's variance."""
    return (1.0 if batch.w is None else batch.w) / np.maximum(
        queries.noise_variances(batch), 1e-200
    )


def _scores(queries: GamQueries, batch: Batch, eta: Floats) -> tuple[Floats, float | None]:
    """The normal quantile of each y's chance, which for a count is drawn within its step."""
    from scipy.special import ndtri, stdtr

    family, statistics, weights = (
        queries.state.family,
        queries.state.statistics,
        _weights(queries, batch),
    )
    if not family.reweighted:
        scores = (batch.y - eta) * np.sqrt(weights)
        if isinstance(family, Student):
            scores = -np.sign(scores) * ndtri(np.maximum(stdtr(family.nu, -abs(scores)), 1e-300))
        elif isinstance(family, Serial):
            phi = link_correlations(family.rho, batch)
            scores[1:] = (scores[1:] - phi * scores[:-1]) / np.sqrt(np.maximum(1 - phi**2, 1e-12))
        return scores, None
    mean = family.mean(eta)
    if not family.discrete:
        return ndtri(family.cdf(batch.y, mean, weights, 1.0).clip(1e-16, 1 - 1e-16)), None
    counts = batch.y * weights
    upper = family.cdf(counts, mean, weights, 1.0)
    lower = np.where(counts > 0.5, family.cdf(np.maximum(counts - 1, 0), mean, weights, 1.0), 0.0)
    scores = ndtri(
        np.random.default_rng(0).uniform(np.minimum(lower, upper), upper).clip(1e-16, 1 - 1e-16)
    )
    if family.name == "binomial" and np.isin(batch.y, (0, 1)).all():  # single trials cannot show it
        return scores, None
    pearson = np.sum(weights * (batch.y - mean) ** 2 / np.maximum(family.variance(mean), 1e-300))
    return scores, float(pearson / batch.rows / max(1 - statistics.df / statistics.rows, 0.01))


def _fitted_rho(x: Floats, y: Floats, w: Floats | None, order: Any) -> float | None:
    """From a fit of one curve with AR1 errors, if x can be its time."""
    some = order[max(len(order) - _STRETCH, 0) // 2 :][:_STRETCH]
    steps = np.diff(x[some])
    if len(some) < 5 * _FEWEST or not steps.all():
        return None
    # On uneven x the closest pairs would rule out any rho, so neighbours count as one step apart.
    settings = Settings.of([Smooth(0)], "gaussian", AR1(1), None, 1.0, "raise", 1)
    table = np.column_stack([x[some], np.arange(len(some))])
    with suppress(ValueError):
        family = fit_model(
            Reader(Given.of(table, y[some], None if w is None else w[some], None)), settings
        ).family
        assert isinstance(family, Serial)
        return family.rho
    return None


def _are_counts(y: Floats) -> bool:
    return bool((y >= 0).all() and (y == np.round(y)).all())
