"""Fitting a set of terms: at finer and finer cells, until each is within `tol`."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .census import Census
from .design import Design
from .families import Family
from .iterate import Outcome, Start, Task, fit_gaussian, fit_iterated
from .layout import Cells
from .nuisance import light
from .ranks import Choice
from .refine import Verdict, judge
from .serial import Serial, fit_serial

_ROUGH = 3.0  # the tol of a fit that only gives weights to start from
_START_ROWS = 2**14  # on which such a fit is made, where there are many times more


class Resolved(NamedTuple):
    outcome: Outcome
    cells: Cells
    verdict: Verdict | None

    @property
    def start(self) -> Start:
        return Start(self.outcome.fit.predictor(), self.outcome.fit.choice)


def resolve(
    task: Task, family: Family, cells: Cells, start: Start | None = None, refine: bool = True
) -> Resolved:
    """An iterated family that has no start gets one from a rough fit."""
    route = (
        fit_serial
        if isinstance(family, Serial)
        else fit_iterated
        if family.iterated
        else fit_gaussian
    )
    design = task.layout.design(cells)
    if start is None and family.reweighted:
        start, family = _rough_start(task, family, design)
    while True:
        outcome = route(task, family, design, start)
        if not refine:
            return Resolved(outcome, cells, None)
        if not outcome.converged:  # finer cells would not help
            return Resolved(outcome, cells, Verdict(cells, outcome.fit.solution.rho, [], []))
        family, fit = outcome.family, outcome.fit
        verdict = judge(task.layout, cells, fit, task.source, light(family).residuals, task.tol)
        if verdict.cells == cells:
            return Resolved(outcome, cells, verdict)
        cells, start = verdict.cells, Start(fit.predictor(), Choice(fit.ranks, verdict.rho))
        design = task.layout.design(cells)


def _rough_start(task: Task, family: Family, design: Design) -> tuple[Start, Family]:
    """The eigenbasis must suit the final weights, so these come first, perhaps from a sample."""
    census = task.layout.census
    sample = task.source.thinned(_START_ROWS) if census.survey.rows > 4 * _START_ROWS else None
    if sample is not None:
        try:
            few = sample.fold(partial(Census.of, {}, {}), Census.merged)
            layout = task.layout._replace(census=census._replace(survey=few.survey))
            rough = Task(layout, sample, task.shift, _ROUGH)
            fit, found, _ = fit_iterated(rough, family.prepared(sample, few), design, None)
            if abs(fit.solution.coefficients[: fit.basis.null_size]).max() < _SEPARATED:
                estimates = {
                    name: getattr(found, name)
                    for name in ("theta", "current")
                    if hasattr(found, name)
                }
                return Start(fit.predictor(), fit.choice), replace(family, **estimates)
        except ValueError:  # the sample lacks a level, or an outcome
            pass
    fit, found, _ = fit_iterated(task._replace(tol=_ROUGH), family, design, None)
    return Start(fit.predictor(), fit.choice), found


_SEPARATED = 8.0  # a coefficient on the link scale that may be one of a level with no events
