"""AR(1) for a family other than the Gaussian, by penalized quasi-likelihood.

The working response, eta + score / curvature, is fitted as Gaussian with AR(1) errors and the
curvatures as weights, again and again until eta stays. So it is the standardized working residuals
that are correlated. That is a model of y's means and covariances, with no likelihood.
"""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple, cast

import numpy as np

from ..._types import Floats
from ..families.base import Evidence, Family
from ..families.serial import GAP, Serial
from ..rows.source import Batch
from ..solve.fit import Fit, Link, Task
from ..solve.passes import Pass, Passes
from ..solve.revision import Revised
from .ar1 import roughly, solve

_MOST_ROUNDS = 25
_FIRST_TOL = 1.0
_LAGS, _LEAST_PAIRS = 5, 50  # from which the length of the memory is judged
_DRAWS = 8  # each costs a pass, and every one already averages over all the coefficients
_CLEAR = 1.0  # standard errors by which it must exceed AR(1)'s
_LONGEST_MEMORY = 0.98  # phi; beyond it the residuals hold a trend that the model lacks
_MOST_MATCHES, _WORTH_MOVING = 4, 0.05  # raises of rho; and the least, as a share of 1 - rho
_FAINT = 1e-4  # times the mean curvature: the least weight, which keeps the response finite


class Correlated(NamedTuple):
    fit: Revised  # of the last working problem
    family: Family  # y's own, with its series
    converged: bool


def fit_working(plain: Task, serial: Task, family: Family, series: Serial) -> Correlated:
    """`serial` is the same task as `plain`, with its rows in order of time."""
    found = roughly(plain._replace(tol=_FIRST_TOL), family)
    family, start = found.family, None
    layout, moved, converged = serial.layout, np.inf, False
    if not (family.may_disperse or series.scale):
        series = replace(series, scale=1.0, current=1.0)
    chooses, matched = series.estimates_rho and not series.scale, 0
    for rounds in range(_MOST_ROUNDS):
        at = found.link()
        source = serial.source.mapped(partial(_working, at, family.light()))
        layout = replace(layout, census=layout.census.recounted(source))
        step = solve if moved < 1 or rounds == _MOST_ROUNDS - 1 else roughly
        found = step(serial._replace(layout=layout, source=source), series, start)
        start, layout = found.start(), found.layout
        series = cast(Serial, found.family)
        squares = source.fold(partial(_squared_step, at, found.link()), add)
        # Correlation makes a smooth function's errors so many times larger in variance.
        inflation = max((1 + series.rho) / (1 - series.rho), 1.0)
        moved = (squares / found.df / found.solution.scale / inflation) ** 0.5
        family, drift = _updated(family, serial, found)
        if chooses and moved < 1 and matched < _MOST_MATCHES and rounds < _MOST_ROUNDS - 1:
            longer = _with_long_memory(series, source, found, bool(matched))
            if longer.rho > series.rho + (1 - series.rho) * _WORTH_MOVING:
                series, matched = longer, matched + 1
                drift = np.inf
        if converged := step is solve and max(moved, drift) < serial.tol:
            break
    return Correlated(cast(Revised, found), replace(family, series=series), converged)


def _with_long_memory(series: Serial, source: Any, fit: Fit, known: bool) -> Serial:
    """A count's own noise dilutes a latent AR(1), whose correlations become r, r phi, r phi^2, ...

    The AR(1) that fits those best forgets too soon, and a trend takes up the difference. So rho and
    the scale are set to give two things their true variance: slow waves, and the rows' scores.
    A lag is counted in rows, whatever their times, but never across a long gap.
    """
    batch = source.whole()
    u = (batch.y - fit.link()(batch)) * np.sqrt(batch.weights)
    gaps = batch.numbers[GAP][:-1]
    breaks = np.append(0, np.cumsum(gaps > _LAGS))
    waves = np.vstack([u, _taken(fit, batch)])
    products = [
        np.einsum("ij,ij->j", waves[:, k:], waves[:, :-k])[breaks[k:] == breaks[:-k]]
        for k in range(1, _LAGS + 1)
    ]
    if len(products[-1]) < _LEAST_PAIRS or batch.rows < 2 * fit.df:
        return series
    variance = np.square(waves).sum() / batch.rows
    lagged = np.array([each.mean() for each in products]) / variance
    r, earlier, later = lagged[0], lagged[:-1].sum(), lagged[1:].sum()
    error = np.sqrt((_LAGS - 1) * (1 - min(r * r, 1)) / len(products[-1]))
    if not (0 < r < 1 and earlier > 0 and (known or later - r * earlier > _CLEAR * error)):
        return series
    phi, rho = min(later / earlier, _LONGEST_MEMORY), np.linspace(r, max(r, _LONGEST_MEMORY), 200)
    # A score is (own u_i - rho (u_i-1 + u_i+1)) / (1 - rho^2), and its curvature own / (1 - rho^2).
    own = 1 + rho**2
    scales = (own**2 - 4 * own * rho * r + 2 * rho**2 * (1 + r * phi)) / (own * (1 - rho**2))
    k = np.argmin(abs(scales * (1 + rho) / (1 - rho) - 1 - 2 * r / (1 - phi)))
    scale = float(scales[k] * variance)
    if not scale > 0:
        return series
    # That is the mean correlation of neighbours, of which some are further apart than a step.
    some, steps = np.quantile(gaps[gaps <= _LAGS], np.linspace(0, 1, 64)), np.linspace(0, 1, 1001)
    found = float(np.interp(rho[k], (steps[:, None] ** some).mean(axis=1), steps))
    series = replace(series, rho=found, estimates_rho=False, inflation=float(scales[k]))
    return replace(series, scale=scale, current=scale)


def _taken(fit: Fit, batch: Batch) -> Floats:
    """[draw, row], of the fit's error. Residuals lack the part of the noise that the fit took, such
    as the slow waves. The products of these draws add up to those of that part."""
    at, b = fit.solution, fit.coefficients
    dense = at.problem.gram.coupling.dense
    values, vectors = np.linalg.eigh(at.factor.covariance * at.scale / _DRAWS)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(dense)))
    moved = np.tile(b, (_DRAWS, 1))
    moved[:, dense] += signs * np.sqrt(values.clip(0)) @ vectors.T
    return (np.array([fit.link(each)(batch) for each in moved]) - fit.link()(batch)) * np.sqrt(
        batch.weights
    )


def _working(link: Link, family: Family, batch: Batch) -> tuple[Any, Any, Any]:
    eta = link(batch)
    losses, scores, _, weights = family.working(batch, eta)
    if not np.isfinite(losses).all():
        raise ValueError(
            f'Under link="{family.link.name}" the fit takes the mean out of its range in some '
            f'rows; use link="{family.own_link.name}", or fewer terms.'
        )
    weights = np.maximum(weights, _FAINT * weights.mean() if batch.rows else 0)
    return eta + scores / weights, weights, batch.offset


def _squared_step(before: Link, after: Link, batch: Batch) -> Floats:
    return batch.w @ (after(batch) - before(batch)) ** 2


def _updated(family: Family, task: Task, fit: Fit) -> tuple[Family, float]:
    """Its own parameters, from each row's distribution about the fit."""
    wanted = Pass(family.row(), gram=False, shape=family.nudged)
    totals = (
        Passes(task.source, fit.passes.ties, task.shift).sums(wanted, fit.predictor().beta).totals
    )
    of_log_det = fit.df * totals.levered_slope / max(totals.levered, 1e-300)
    sizes = task.layout.census, round(fit.df), fit.df
    evidence = Evidence(*sizes, totals.deviance, 0.0, 1.0, totals, None, True, of_log_det)
    if family.estimates_shape:
        return family.stepped(evidence)
    return family.rescaled(evidence)[0], 0.0
