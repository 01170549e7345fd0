"""The fit without a term, on the rows themselves, where a quadratic model would mislead.

Far from the fit the curvature is another. A level with no events has almost none at its huge
coefficient, so by the quadratic model it could be dropped at no cost.
"""

from functools import partial
from operator import iadd

import numpy as np

from ..._types import Floats, Indices
from ..families.base import Family
from ..rows.source import Batch
from ..solve.passes import Pass
from ..solve.problem import Singular, minimize, penalty_at, solved
from ..solve.selection import Fit, Selector
from ..solve.sums import FitPredictor
from ..terms.base import parts_of
from .significance import determinant_of, held_rise

_FAR = 1.0  # the deviation of an effect on the link scale, over which the curvature changes e-fold
_SETTLED = 120.0  # a statistic from which a larger one would change no conclusion
_ROWS = 512  # on which an effect's deviation is measured
_MOST_STEPS = 30
_PRECISION = 0.02  # in V


def refitted_rises(fit: Fit, family: Family) -> dict[tuple[int, ...], float]:
    """The rise in V without each term that needs this, by the terms that a test leaves out."""
    layout, beta, found = fit.selector.layout, fit.predictor().beta, dict[tuple[int, ...], float]()
    assert beta is not None
    far = _FAR * family.link.unit(family.null_link(fit.selector.layout.census))
    for k in range(len(layout.stated) if family.reweighted else 0):
        if layout.terms[k].owner is not None or layout.terms[k].found:
            continue
        terms = parts_of(layout.terms, k)
        own = [beta[fit.design.spans[each + 1]] for each in terms]
        if sum(np.ptp(np.append(each, 0)) for each in own) < 2 * far or k in layout.meshes:
            continue
        columns = fit.columns.columns_of(terms)
        if held_rise(fit.solution, columns) < _SETTLED and deviation_of(fit, terms) > far:
            try:
                found[terms] = _rise(fit, family, columns)
            except Singular:
                continue
    return found


def deviation_of(fit: Fit, terms: tuple[int, ...]) -> float:
    """That of their effect, over the rows."""
    source, at = fit.selector.task.source, fit.predictor()
    alone = at._replace(design=at.design.only({k + 1 for k in terms}), shift=0.0)
    rows, total, squares = (source.thinned(_ROWS) or source).fold(partial(_moments, alone), iadd)
    return float(max(squares / rows - (total / rows) ** 2, 0) ** 0.5)


def _moments(at: FitPredictor, batch: Batch) -> Floats:
    effects = at.link(batch._replace(offset=None))
    return np.array([batch.rows, effects.sum(), effects @ effects])


def _rise(fit: Fit, family: Family, columns: Indices) -> float:
    """By Newton's method from the intercept alone. The other lambdas then move, as in any test."""
    best, task = fit.solution, fit.selector.task
    (b, step), least, at = np.zeros((2, fit.columns.size)), np.inf, best
    for _ in range(_MOST_STEPS):
        sums = Pass(family.row()).over(task.source, fit.predictor(b + step))
        if not (value := sums.deviance + penalty_at(best, b + step)) <= least:
            step /= 4
            continue
        b, least = b + step, value
        selector = Selector(task, family, fit.design, fit.basis, sums, (fit.columns, b))
        bounded = selector.problem(fit.ranks)._replace(
            lower=best.problem.lower, upper=best.problem.upper, ridge=best.problem.ridge
        )
        at = solved(bounded.pinning(columns), best.rho)
        step = at.step.copy()
        step[columns] = 0
        if least - at.squares < _PRECISION * best.scale:
            break
    cost, moved = best.problem.dispersion.cost, minimize(at, _PRECISION).value - at.value
    # The weak prior keeps both fits finite, but is no evidence for either.
    null, full = (
        squares - best.problem.ridge @ own**2
        for squares, own in ((min(least, at.squares), b + step), (best.squares, best.coefficients))
    )
    rise = cost(null) - cost(full) + determinant_of(best, columns)
    return float(max(rise + moved, 0.0))
