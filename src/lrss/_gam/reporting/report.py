"""From the solver's last fit to what a model keeps of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..families.base import Family
from ..model.design import Design, Matrix, Predictor
from ..model.mixed import Truncation
from ..model.state import Smoothing, Totals
from ..model.variances import VarianceFit
from ..rows.source import Source
from ..settings import Settings
from ..solve import shapes
from ..solve.passes import Pass, deviance_at
from ..solve.resolution import Resolved
from ..solve.routes import KEPT_DIGITS
from ..solve.selection import Fit, Selector, Task
from ..solve.sums import FitDesign, FitPredictor, Sums
from ..terms.blocks import Block
from .deferred import Deferred
from .extrapolation import ends_of
from .refits import deviation_of, refitted_rises
from .significance import Tested

_MOST_STEPS = 50
_NEAR = 3e-3  # of the deviance: a gain, beyond which what is left is of the order gain^1.5


class Report(NamedTuple):
    predictor: Predictor
    smoothing: Smoothing
    totals: Totals
    inference: Deferred


def report(resolved: Resolved, variance: VarianceFit | None, threads: int | None) -> Report:
    (fit, family, _, nearby, checked), task = resolved.outcome, resolved.task
    census, at = task.layout.census, fit.solution
    shaped = shapes.constrained(fit, family)
    b = fit.coefficients if shaped is None else shaped.coefficients
    predictor = fit.predictor(b)
    predictor = predictor._replace(beta=shapes.enforced(fit, predictor.beta))  # type: ignore[arg-type]
    expected, loss = at.problem, max(at.squares - at.problem.dispersion.floor - at.penalty, 0.0)
    if family.iterated:
        wanted = Pass(family.row(), gram=not family.canonical, expected=True, null=True)
        checked = checked or wanted.over(task.source, fit.predictor())
        loss = checked.deviance
    if checked and not family.canonical:  # covariances take the expected curvature
        selector = Selector(task, family, fit.design, fit.basis, checked, fit.anchor)
        expected = selector.problem(fit.ranks)
    if shaped is not None or (not family.iterated and loss < KEPT_DIGITS * at.squares):
        own = family.loss(task.source, predictor, False)
        loss = deviance_at(task.source, predictor, family.row()) if own is None else own
    if census.survey.y_min == census.survey.y_max and not census.offset and not family.iterated:
        loss = 0.0
    least = family.least_loss()
    deviance, null_deviance = (
        max(each - least, 0.0) * family.unit_of_loss
        for each in (loss, _null_loss(fit, family, checked))
    )
    kept = predictor.for_new_rows()
    columns = Truncation(kept.design, fit.basis.fixed, fit.basis.penalized, fit.ranks)
    problem = at.problem._replace(tilt=None, exact=fit.selector.needs_exact(at.problem.gram))
    costs = shaped.rises if shaped else {}
    tested = Tested(
        task.layout.terms, columns, problem, at.rho, nearby, costs, refitted_rises(fit, family)
    )
    information = family.information(census, loss) + 2 * (variance.df if variance else 0.0)
    return Report(
        kept,
        Smoothing(columns, np.exp(at.rho), b),
        Totals(census.rows, census.survey.weight, deviance, null_deviance, _criterion(fit, family)),
        Deferred(tested, expected, family.light(), census.rows, deviance, information, threads),
    )


def on_own_scale(found: Report, task: Task, family: Family) -> tuple[Report, Family]:
    """From the report of a working problem: with y's own family and deviance, and no AIC."""
    family = family.with_scale(found.inference.estimates().factor)
    at = FitPredictor(
        FitDesign(found.predictor.design.blocks, found.predictor.design.grouped),
        *found.predictor[1:],
    )
    losses = (
        deviance_at(task.source, at, family.row()),
        intercept_alone(task.source, family, task.shift),
    )
    deviance, null = (max(x - family.least_loss(), 0.0) * family.unit_of_loss for x in losses)
    inference = replace(
        found.inference, family=family.light(), deviance=deviance, information=np.nan, _answers={}
    )
    totals = found.totals._replace(
        weight=task.layout.census.survey.weight, deviance=deviance, null_deviance=null
    )
    return found._replace(totals=totals, inference=inference), family


def _null_loss(fit: Fit, family: Family, checked: Sums | None) -> float:
    """For Gaussian noise, the sums of the fit hold it already, unless they were taken again."""
    task, sums = fit.selector.task, fit.sums
    if not task.layout.schema.intercept:  # as in R, the null model then has none either
        zero = deviance_at(task.source, FitPredictor(FitDesign([Block()]), None, 0.0), family.row())
        typical = family.null_link(task.layout.census)  # for a link under which zero is no mean
        return zero if zero < np.inf else intercept_alone(task.source, family, typical)
    if not family.iterated and not fit.solution.problem.anchor.any():
        return max(sums.deviance - sums.score[0] ** 2 / sums.gram.table[0, 0], 0.0)
    if checked:  # without an offset, the shift is most families' own estimate
        *_, deviance, score, curvature = checked.totals
        if 0 <= (gain := score**2 / (curvature or 1e-300)) <= _NEAR * deviance:
            return deviance - gain
    shift = task.shift + (0.0 if family.reweighted else fit.solution.coefficients[0])
    own = family.loss(task.source, FitPredictor(FitDesign([Block()]), None, shift), True)
    return intercept_alone(task.source, family, shift) if own is None else own


def intercept_alone(source: Source, family: Family, shift: float) -> float:
    design, least, step = FitDesign([Block()]), np.inf, 0.0
    for _ in range(_MOST_STEPS):
        sums = Pass(family.row()).over(source, FitPredictor(design, None, shift + step))
        if not sums.deviance <= least:
            step /= 2
            continue
        shift, least = shift + step, sums.deviance
        step = sums.score[0] / max(abs(sums.gram.table[0, 0]), 1e-300)
        gain = step * sums.score[0]
        if not family.iterated or gain <= _NEAR * least:
            return max(least - gain, 0.0)
        step = float(np.clip(step, -2, 2)) if family.link.reach < np.inf else step
    return least


def _criterion(fit: Fit, family: Family) -> float:
    """V for each residual degree of freedom; for Gaussian noise, `SmoothingSpline`'s GML."""
    census, at, p = fit.selector.layout.census, fit.solution, fit.basis.fixed_size
    value = at.value + family.constant(census, fit.basis.null_size)
    value += sum(piece.plate.log_det for piece in fit.basis.penalized if piece.plate)
    if not family.iterated:
        value -= np.linalg.slogdet(at.problem.gram.top[:p, :p])[1]
    return float(value / (census.rows - fit.basis.null_size))


def beyond_the_data(predictor: Predictor, fit: Fit, settings: Settings, gram: Matrix) -> Predictor:
    """With what each term does past its columns' ends, and where a column is missing.

    A gap that the fit never saw could hide any of the rows' values, and so adds their variance.
    """
    layout, blocks = fit.selector.layout, predictor.design.blocks[:1]
    for k, (bound, block) in enumerate(zip(layout.terms, predictor.design.blocks[1:], strict=True)):
        if block.margins:
            block = block._replace(ends=ends_of(fit, k, settings.extrapolation, gram))
        if settings.keep and bound.owner is None:
            block = block._replace(unknown=_doubt_in_a_gap(fit, k))
        blocks.append(block)
    return predictor._replace(design=Design(blocks, predictor.design.grouped))


def _doubt_in_a_gap(fit: Fit, k: int) -> float:
    """At unit scale. A missing value's effect varies about as the term's does, less what the fit's
    missing rows show of it. That stands in for the part of the gap's error that was shrunk away."""
    prior = deviation_of(fit, (k,)) ** 2 / fit.solution.scale
    for j, piece in enumerate(fit.basis.penalized):
        if (
            fit.design.blocks[piece.term + 1].gaps
            and fit.selector.layout.terms[piece.term].owner == k
        ):
            shrunk = max(1 - float(fit.solution.dfs[fit.basis.slots[j].start]), 0.0)
            return shrunk * prior / (1 + prior * float(np.sum(piece.sizes)))
    return prior
