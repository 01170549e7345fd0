"""Fitting a set of terms: with nuggets where they are needed, on cells fine enough for `tol`."""

from dataclasses import replace
from itertools import count
from typing import NamedTuple

from ..families.base import Family
from .iteration import Iteration
from .layout import Cells
from .refinement import Verdict, judge
from .routes import LeastSquares, Outcome, Route, Start
from .selection import Fit, Task
from .sums import FitDesign

_START_ROWS = 2**14  # on which a first fit is made, where there are many times more
_SEPARATED = 8.0  # a coefficient on the link scale that may be one of a level with no events
_MOST_ROUNDS = 30
_NUGGET_ROUNDS = 3  # as the lambda of a stated df depends on the variance of the nugget beside it


class Resolved(NamedTuple):
    outcome: Outcome
    cells: Cells
    verdict: Verdict | None = None

    @property
    def fit(self) -> Fit:
        return self.outcome.fit

    @property
    def task(self) -> Task:
        """With the nuggets that were taken."""
        return self.fit.selector.task

    @property
    def start(self) -> Start:
        return Start.of(self.fit)


def route_for(task: Task, family: Family, design: FitDesign, start: Start | None) -> Route:
    route = task.route or (Iteration if family.iterated else LeastSquares)
    return route(task, family, design, start)


def roughly(task: Task, family: Family, cells: Cells, start: Start | None = None) -> Resolved:
    """On these cells alone, and only to within a standard error or two."""
    return Resolved(route_for(task, family, task.layout.design(cells), start).roughly(), cells)


def resolve(task: Task, family: Family, cells: Cells, start: Start | None = None) -> Resolved:
    """Each round is judged while it is rough, so that only the last need be finished."""
    if start is None and family.reweighted:
        start, family = _from_a_sample(task, family, cells)
    for rounds in count():
        route = route_for(task, family, task.layout.design(cells), start)
        outcome = route.roughly()
        verdict = judge(cells, outcome.fit, outcome.family)
        early = rounds < _NUGGET_ROUNDS and any(
            task.layout.terms[k].options.df for k in task.layout.nuggets
        )
        if (_stays(verdict, task, cells) and not early) or rounds == _MOST_ROUNDS:
            before, crowded, short = outcome.fit.solution.dfs, verdict.crowded, verdict.short
            outcome = route.finish()
            leapt = any(abs(outcome.fit.solution.dfs - before) > 2 + before / 4)
            verdict = judge(cells, outcome.fit, outcome.family, leapt)
            if not leapt:
                verdict = verdict._replace(crowded=crowded, short=sorted({*short, *verdict.short}))
            # Finer cells would not help a fit that does not converge.
            if _stays(verdict, task, cells) or not outcome.converged or rounds == _MOST_ROUNDS:
                return Resolved(outcome, cells, verdict)
        lent = outcome.fit.basis if route.lends_basis else None
        start, family = (
            Start(outcome.fit.predictor().fitted_link, verdict.hints, lent),
            outcome.family,
        )
        task, cells = task._replace(layout=verdict.layout), verdict.cells
        del route, outcome  # their tables may be most of the memory
    raise AssertionError


def _stays(verdict: Verdict, task: Task, cells: Cells) -> bool:
    return verdict.layout is task.layout and verdict.cells == cells


def _from_a_sample(task: Task, family: Family, cells: Cells) -> tuple[Start | None, Family]:
    """The first few passes only find the weights, for which some of the rows will do."""
    census = task.layout.census
    sample = task.source.thinned(_START_ROWS) if census.rows > 4 * _START_ROWS else None
    if sample is None:
        return None, family
    try:
        layout = replace(task.layout, census=census.recounted(sample))
        few = Task(layout, sample, task.shift, 1.0)
        fit, found, *_ = roughly(few, family.prepared(sample, layout.census), cells).outcome
    except ValueError:  # the sample lacks a level, or an outcome
        return None, family
    if abs(fit.solution.coefficients[: fit.basis.fixed_size]).max(initial=0) > _SEPARATED:
        return None, family
    return Start.of(fit)._replace(hints={}), family.following(found)
