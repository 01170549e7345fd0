"""The fit without a term, on the rows themselves, where a quadratic model would mislead.

Far from the fit the curvature is another. A level with no events has almost none at its huge
coefficient, so by the quadratic model it could be dropped at no cost.
"""

from functools import partial
from operator import iadd

import numpy as np

from ..._types import Floats, Indices
from ..model.design import Predictor
from ..rows.source import Batch
from ..solve.fit import Fit, Held
from ..solve.problem import Bounds, Singular, converge, minimize
from ..terms.base import parts_of
from .significance import determinant_of, held_rise

_FAR = 1.0  # the deviation of an effect on the link scale, over which the curvature changes e-fold
_SETTLED = 120.0  # a statistic from which a larger one would change no conclusion
_ROWS = 512  # on which an effect's deviation is measured
_PRECISION = 0.02  # in V


def refitted_rises(fit: Fit) -> dict[tuple[int, ...], float]:
    """The rise in V without each term that needs this, by the terms that a test leaves out."""
    layout, family, found = fit.layout, fit.family, dict[tuple[int, ...], float]()
    beta = fit.predictor().beta
    assert beta is not None
    far = _FAR * family.link.unit(family.null_link(layout.census))
    for k in range(len(layout.stated) if family.reweighted and not family.of_noise else 0):
        if layout.terms[k].owner is not None or layout.terms[k].found or layout.terms[k].hidden:
            continue
        terms = parts_of(layout.terms, k)
        own = [beta[fit.design.spans[each + 1]] for each in terms]
        if sum(np.ptp(np.append(each, 0)) for each in own) < 2 * far or k in layout.meshes:
            continue
        if fit.task.dependence and any(map(fit.columns.lambdas_of, terms)):
            continue  # no refit at the family's scale could say where its lambdas belong
        columns = fit.columns.columns_of(terms)
        if held_rise(fit.solution, columns) < _SETTLED and deviation_of(fit, terms) > far:
            try:
                found[terms] = _rise(fit, columns)
            except Singular:
                continue
    return found


def deviation_of(fit: Fit, terms: tuple[int, ...]) -> float:
    """That of their effect, over the rows."""
    source, at = fit.task.source, fit.predictor()
    alone = at._replace(design=at.design.only({k + 1 for k in terms}), shift=0.0)
    rows, total, squares = (source.thinned(_ROWS) or source).fold(partial(_moments, alone), iadd)
    return float(max(squares / rows - (total / rows) ** 2, 0) ** 0.5)


def _moments(at: Predictor, batch: Batch) -> Floats:
    effects = at.link(batch._replace(offset=None))
    return np.array([batch.rows, effects.sum(), effects @ effects])


def _rise(fit: Fit, columns: Indices) -> float:
    """From the intercept alone, at the same lambdas. The others then move, as in any test."""
    best, null_fit = fit.solution, Held(fit, columns)
    converge(null_fit, 2 * (_PRECISION / fit.df) ** 0.5)
    at, cost = null_fit.solution.settle(), best.problem.dispersion.cost
    held = np.isin(np.arange(len(at.rho)), fit.columns.owners[columns])
    lower, upper = np.where(held, at.rho, fit.bounds[:2])
    bounds = Bounds(lower, upper, fit.bounds.targets)
    base = at.value - (cost(at.squares) - cost(best.squares))
    moved = minimize(at.problem._replace(bounds=bounds), at.rho, _PRECISION, base).value - at.value
    b = at.coefficients.copy()
    b[columns] = 0
    # The weak prior keeps both fits finite, but is no evidence for either.
    null, full = (
        at.squares - at.problem.ridge @ b**2,
        best.squares - best.problem.ridge @ best.coefficients**2,
    )
    rise = cost(null) - cost(full) + determinant_of(best, columns)
    return float(max(rise + moved, 0.0))
