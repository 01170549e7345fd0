"""From the solver's last fit to what a model keeps of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..families.base import Family
from ..model.design import Design, Matrix, Predictor
from ..model.gram import Gram
from ..model.mixed import Truncation
from ..model.state import Smoothing, Totals
from ..model.variances import VarianceFit
from ..rows.source import Source
from ..settings import Settings
from ..solve import shapes
from ..solve.fit import KEPT_DIGITS, Fit, Task
from ..solve.identification import within_levels
from ..solve.passes import Pass, Passes, Sums, deviance_at
from ..solve.ties import Untied
from ..terms.blocks import Block
from .deferred import Deferred
from .extrapolation import ends_of, held_ends
from .refits import deviation_of, refitted_rises
from .significance import Tested

_MOST_STEPS = 50
_NEAR = 3e-3  # of the deviance: a gain, beyond which what is left is of the order gain^1.5


class Report(NamedTuple):
    predictor: Predictor
    smoothing: Smoothing
    totals: Totals
    inference: Deferred


def report(fit: Fit, variance: VarianceFit | None, threads: int | None) -> Report:
    task, family, census, at = fit.task, fit.family, fit.layout.census, fit.solution
    shaped, gram, checked = shapes.constrained(fit), at.problem.gram, None
    b = fit.coefficients if shaped is None else shaped.coefficients
    loss = max(at.squares - at.problem.dispersion.floor - at.penalty, 0.0)
    if family.iterated:  # covariances take the expected curvature
        null = fit.null_totals(family.row())
        wanted = Pass(family.row(), gram=not fit.has_its_errors, expected=True, null=not null)
        b, checked = (b, fit.sums_of(wanted, b)) if shaped else fit.tried(wanted)
        loss = checked.deviance
    predictor = fit.predictor(b)
    predictor = predictor._replace(beta=shapes.enforced(fit, predictor.beta))  # type: ignore[arg-type]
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
    matrix, pieces = (checked and checked.gram) or gram.matrix, fit.basis.penalized
    if family.iterated or family.in_series:
        pieces = [p._replace(sizes=fit.basis.measured(j, matrix)) for j, p in enumerate(pieces)]
        gram = (
            Gram(gram.coupling, matrix, [p.sizes for p in pieces])
            if matrix is not gram.matrix
            else gram
        )
    columns = coupled = Truncation(fit.design, fit.basis.fixed, pieces, fit.columns.ranks)
    if len(gram.coupling.light):
        coupled = columns.cut(gram.coupling.ranks)
    costs, criterion, rises = (
        shaped.rises if shaped else {},
        _criterion(fit),
        refitted_rises(fit.by_laplace),
    )
    nearby = fit.nearby()
    tested = Tested(task.layout.terms, at.settle().problem, at.rho, nearby, costs, rises)
    information = family.information(census, loss) + 2 * (variance.df if variance else 0.0)
    figures = family.light(), census.rows, deviance, information, threads
    inference = Deferred(tested, gram, *figures, {"best": at}, spent=fit.spent)
    if (task.dependence or fit.by_laplace is not fit) and (scale := inference.estimates().factor):
        sandwich = fit.sandwich(inference.exact(), b, scale)
        inference = replace(inference, sandwich=sandwich, curvatures=fit.curvatures)
    return Report(
        predictor,
        Smoothing(columns, coupled, np.exp(at.rho), b),
        Totals(census.rows, census.survey.weight, deviance, null_deviance, criterion),
        inference,
    )


def on_own_scale(found: Report, task: Task, family: Family) -> tuple[Report, Family]:
    """From the report of a working problem: with y's own family and deviance, and no AIC."""
    family = family.with_scale(
        factor := found.inference.estimates().factor, factor / family.series.inflation
    )
    found = with_deviance_of(family, found, task)
    inference = replace(
        found.inference,
        family=family.light(),
        deviance=found.totals.deviance,
        information=np.nan,
        _answers={},
    )
    return found._replace(inference=inference), family


def with_deviance_of(family: Family, found: Report, task: Task) -> Report:
    """In the place of that of the loss which was fitted."""
    losses = (
        deviance_at(task.source, found.predictor, family.row()),
        intercept_alone(task.source, family, task.shift),
    )
    deviance, null = (max(x - family.least_loss(), 0.0) * family.unit_of_loss for x in losses)
    totals = found.totals._replace(
        weight=task.layout.census.survey.weight, deviance=deviance, null_deviance=null
    )
    return found._replace(totals=totals)


def _null_loss(fit: Fit, family: Family, checked: Sums | None) -> float:
    """For Gaussian noise, the sums of the fit hold it already, unless they were taken again."""
    task, sums = fit.task, fit.sums
    if family.joint:  # its intercepts start at their best
        return (fit.null_totals(family.row()) or checked.totals).null_deviance  # type: ignore[union-attr]
    if not task.layout.schema.intercept:  # as in R, the null model then has none either
        zero = deviance_at(task.source, Predictor(Design([Block()]), None, 0.0), family.row())
        typical = family.null_link(task.layout.census)  # for a link under which zero is no mean
        return zero if zero < np.inf else intercept_alone(task.source, family, typical)
    if not family.iterated and not fit.solution.problem.anchor.any():
        return max(sums.deviance - sums.score[0] ** 2 / sums.gram.table[0, 0], 0.0)
    if checked:  # without an offset, the shift is most families' own estimate
        totals = fit.null_totals(family.row()) or checked.totals
        deviance, score, curvature = totals.null_deviance, totals.null_score, totals.null_curvature
        if 0 <= (gain := score**2 / (curvature or 1e-300)) <= _NEAR * deviance:
            return deviance - gain
    shift = task.shift + (0.0 if family.reweighted else fit.solution.coefficients[0])
    own = family.loss(task.source, Predictor(Design([Block()]), None, shift), True)
    return intercept_alone(task.source, family, shift) if own is None else own


def intercept_alone(source: Source, family: Family, shift: float) -> float:
    passes, least, step = Passes(source, Untied(Design([Block()])), 0.0), np.inf, 0.0
    for _ in range(_MOST_STEPS):
        passes.shift = shift + step
        sums = passes.sums(Pass(family.row()), None)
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


def _criterion(fit: Fit) -> float:
    """V for each residual degree of freedom; for Gaussian noise, `SmoothingSpline`'s GML."""
    family, census, at = fit.family, fit.layout.census, fit.solution
    value = at.value + family.constant(census, fit.basis.null_size)
    value += sum(piece.plate.log_det for piece in fit.basis.penalized if piece.plate)
    if not family.iterated:
        gram, weights, means = within_levels(fit.columns, at.problem.gram.matrix)
        value -= np.linalg.slogdet(gram - means * weights @ means.T)[1] + np.log(weights).sum()
    return float(value / max(census.rows - fit.basis.null_size, 1))


def beyond_the_data(predictor: Predictor, fit: Fit, settings: Settings, gram: Matrix) -> Predictor:
    """With what each term does past its columns' ends, and where a column is missing.

    A gap that the fit never saw could hide any of the rows' values, and so adds their variance.
    """
    layout, blocks = fit.layout, predictor.design.blocks[:1]
    for k, (bound, block) in enumerate(zip(layout.terms, predictor.design.blocks[1:], strict=True)):
        if bound.hidden:  # a trend in the log of the noise's size would soon be absurd
            holds = not block.warp and settings.extrapolation != "linear"
            block = block._replace(ends=held_ends(block, layout.census) * holds)
        elif block.margins:
            block = block._replace(ends=ends_of(fit, k, settings.extrapolation, gram))
        if settings.keep and bound.owner is None and not bound.hidden:
            block = block._replace(unknown=_doubt_in_a_gap(fit, k))
        blocks.append(block)
    return predictor._replace(design=Design(blocks, predictor.design.grouped))


def _doubt_in_a_gap(fit: Fit, k: int) -> float:
    """At unit scale. A missing value's effect varies about as the term's does, less what the fit's
    missing rows show of it. That stands in for the part of the gap's error that was shrunk away."""
    prior = deviation_of(fit, (k,)) ** 2 / fit.solution.scale
    for j, piece in enumerate(fit.basis.penalized):
        if fit.design.blocks[piece.term + 1].gaps and fit.layout.terms[piece.term].owner == k:
            shrunk = max(1 - float(fit.solution.dfs[fit.columns.slots[j].start]), 0.0)
            return shrunk * prior / (1 + prior * float(fit.basis.measured(j, fit.sums.gram).sum()))
    return prior
