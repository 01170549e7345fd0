"""Fitting at one resolution: one pass for Gaussian noise, and a few for other families.

For those, each pass gives a quadratic model of the deviance, and the exact gradient of log|H| in
the coefficients. REML is minimized on that model, so the fixed point is Laplace's REML. A step
that raises the penalized deviance, or the criterion, is halved.
"""

from dataclasses import replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from .design import GAUSSIAN, Design, Predictor, Sums, sums_at
from .eigen import Eigenbasis
from .families import Family, NegativeBinomial, Student
from .layout import Layout
from .nuisance import Slopes, light, slopes_at, updated
from .ranks import Choice, Fit, Selector
from .source import Batch, Source

KEPT_DIGITS = 1e-6  # Q over the deviance that it is taken from, below which a pass is repeated
_MOST_PASSES = 200
_MOST_HALVINGS = 8
_PATIENCE = 8  # passes of Fisher scoring, within which a true t has nearly always settled
_REWEIGHTINGS = 4  # for each new lambda after those; each at least halves a true t's error
_NEAR = 1e-3  # a mean squared step on the link scale, within which the quadratic model holds
_MANY_ROWS = 2**16  # from which a pass costs more than a selection, and the tilt matters little


class Start(NamedTuple):
    """An earlier fit to go on from, on any cells."""

    predictor: Predictor
    choice: Choice


class Outcome(NamedTuple):
    fit: Fit
    family: Family
    converged: bool = True


class Task(NamedTuple):
    layout: Layout
    source: Source
    shift: float
    tol: float

    def selector(
        self, family: Family, design: Design, basis: Eigenbasis, sums: Sums, *more: object
    ) -> Selector:
        dispersion = family.dispersion(self.layout.census, basis.null_size)
        return Selector(
            self.layout,
            Predictor(design, None, self.shift),
            basis,
            sums,
            dispersion,
            self.tol,
            *more,  # type: ignore[arg-type]
        )


def fit_gaussian(task: Task, family: Family, design: Design, start: Start | None) -> Outcome:
    sums = sums_at(task.source, Predictor(design, None, task.shift), GAUSSIAN, ones=True)
    basis = Eigenbasis.of(task.layout, design, sums)
    selector = task.selector(family, design, basis, sums)
    fit = selector.select(selector.start(start.choice) if start else selector.leap())
    for _ in range(2):  # nearly all of y is explained, so sum the residuals instead
        if fit.solution.squares > KEPT_DIGITS * fit.sums.deviance:
            break
        again = sums_at(task.source, fit.predictor(), GAUSSIAN, gram=False)
        sums = sums._replace(score=again.score, deviance=again.deviance)
        fit = task.selector(family, design, basis, sums, anchor_of(fit)).select(fit.choice)
    return Outcome(fit, family)


def anchor_of(fit: Fit) -> tuple[Indices, Floats]:
    return fit.ranks, fit.solution.coefficients


def _working_rows(family: Family, start: Predictor | None, batch: Batch) -> Batch:
    """The weighted least-squares problem of one step from a linear predictor, by Fisher scoring."""
    eta = family.start(batch) if start is None else start.link(batch)
    curvatures, scores, _ = family.working(batch, eta, expected=True)
    curvatures = np.maximum(curvatures, 1e-100)
    return batch._replace(y=eta + scores / curvatures, w=curvatures)


def _first_sums(task: Task, family: Family, design: Design, start: Predictor | None) -> Sums:
    """The quadratic model of the deviance at `start`, written about zero coefficients."""
    if start is None or start.beta is None or start.design is not design:
        change = partial(_working_rows, light(family), start)
        zero = Predictor(design, None, task.shift)
        return sums_at(task.source, zero, GAUSSIAN, True, True, change)
    sums = sums_at(task.source, start, family.row(expected=True), ones=True)
    pull = sums.product(start.beta)
    deviance = sums.deviance + float(start.beta @ (2 * sums.score + pull))
    return sums._replace(score=sums.score + pull, deviance=deviance)


def deviance_at(source: Source, at: Predictor, family: Family) -> float:
    return source.fold(partial(_deviance, at, light(family)), add, at.design.step)


def _deviance(at: Predictor, family: Family, batch: Batch) -> float:
    return sum(
        (rows.accumulate(family.row(), at.shift, at.beta)[0] for rows in at.design.parts(batch)),
        0.0,
    )


class _Accepted(NamedTuple):
    """A point where the coefficients had settled, to retreat towards."""

    selector: Selector
    fit: Fit
    family: Family
    slack: float


class Iteration:
    def __init__(self, task: Task, family: Family, design: Design, start: Start | None) -> None:
        self.task, self.family, self.design = task, family, design
        first = _first_sums(task, family, design, start and start.predictor)
        self.basis, self.first, self.passes = Eigenbasis.of(task.layout, design, first), first, 0
        self.slopes: Slopes | None = None
        selector = task.selector(family, design, self.basis, first)
        # Working responses taken at y itself are too rough to choose lambda from.
        self.fit = (
            selector.select(selector.start(start.choice))
            if start
            else selector.held(selector.start())
        )
        # A first step must beat zero coefficients. Near a start, the quadratic model's value there
        # is enough to catch a wild one, and saves a pass.
        zeros = np.zeros_like(self.fit.solution.coefficients)
        deviance = first.deviance if family.reweighted else np.inf
        if not start and family.reweighted:
            deviance = deviance_at(task.source, self.fit.predictor(zeros), family)
        self.last = self.fit.ranks, zeros, deviance

    def run(self) -> Outcome:
        task, rows, tol = self.task, self.task.layout.census.survey.rows, max(self.task.tol, 1e-6)
        accepted: _Accepted | None = None
        before, halvings, search, searches = np.inf, 0, True, 0
        while self.passes < _MOST_PASSES:
            selector, here, slack = self._settle()
            if accepted and halvings < _MOST_HALVINGS and self._is_worse(here, slack, accepted):
                halvings += 1
                self._retreat(accepted)
                continue
            # At large n the tilt is a small correction, and is kept while the fit moves little.
            stale = (
                self.slopes is None
                or rows < _MANY_ROWS
                or before > 1
                or isinstance(self.family, NegativeBinomial)
            )
            if self.family.reweighted and stale:
                at = here.predictor(here.solution.problem.anchor)
                self.slopes = slopes_at(task.source, at, self.family, here, tol)
                selector = self._selector(selector.sums, selector.anchor)
                here = selector.held(here.choice)
            accepted = _Accepted(selector, here, self.family, slack)
            self.fit = selector.select(here.choice, search)
            self.family, drift = updated(
                self.family, task.source, task.layout.census, self.fit, self.slopes
            )
            move = max(_moved(self.fit), drift / 4)
            small = (
                move < tol / 40
                or (move < tol / 4 and move < 0.3 * before)
                or halvings >= _MOST_HALVINGS
            )
            if small and (search or searches >= 3):
                return Outcome(self.fit, self.family)
            search, searches = small or rows >= _MANY_ROWS, searches + small
            before, halvings = move, 0
        return Outcome(self.fit, self.family, False)

    def _selector(self, sums: Sums, anchor: tuple[Indices, Floats] | None) -> Selector:
        tilt = self.slopes and self.slopes.tilt
        return self.task.selector(self.family, self.design, self.basis, sums, anchor, tilt)

    def _settle(self) -> tuple[Selector, Fit, float]:
        """Newton's method in the coefficients at this lambda, until its step is short.

        Also gives the fall in penalized deviance that the last step promises.
        """
        fit, family, source = self.fit, self.family, self.task.source
        b, mu = fit.solution.coefficients, fit.solution.mu
        old, old_deviance = self.basis.padded(self.last[1], self.last[0], fit.ranks), self.last[2]
        halvings, exact = 0, False
        if isinstance(family, Student) and self.passes > _PATIENCE:
            b = self._reweighted(old, family)
        while True:
            self.passes += 1
            sums = sums_at(source, fit.predictor(b), family.row(), gram=family.reweighted)
            value = sums.deviance + mu @ b**2
            if not value <= (old_deviance + mu @ old**2) * (1 + 1e-10) and halvings < 30:
                if not exact:  # the family's parameters may have changed since
                    old_deviance, exact = deviance_at(source, fit.predictor(old), family), True
                if not value <= (old_deviance + mu @ old**2) * (1 + 1e-10):
                    b, halvings = (b + old) / 2, halvings + 1
                    continue
            if family.reweighted:
                self.basis = self.basis.measured(sums)
            else:
                sums = self.first._replace(score=sums.score, deviance=sums.deviance)
            selector = self._selector(sums, (fit.ranks, b))
            here = selector.held(fit.choice)
            solution = here.solution
            gain = abs(float(solution.step @ (solution.problem.score - solution.mu * b)))
            size = (
                solution.scale * self.task.layout.census.survey.rows
                if isinstance(family, Student)
                else sums.table[0, 0]
            )
            self.last = fit.ranks, b, sums.deviance
            if gain < _NEAR * size or gain < 1e-6 * solution.scale or self.passes >= _MOST_PASSES:
                return selector, here, gain / solution.scale
            old, old_deviance, exact, halvings = b, sums.deviance, True, 0
            b, mu = solution.coefficients, solution.mu

    def _reweighted(self, b: Floats, family: Student) -> Floats:
        """Fisher scoring overshoots where the noise is small, and crawls where it is large."""
        self.passes += _REWEIGHTINGS
        for _ in range(_REWEIGHTINGS):
            sums = sums_at(self.task.source, self.fit.predictor(b), family.bounding_row())
            b = (
                self._selector(sums, (self.fit.ranks, b))
                .held(self.fit.choice)
                .solution.coefficients
            )
        return b

    def _is_worse(self, here: Fit, slack: float, accepted: _Accepted) -> bool:
        if not np.array_equal(here.ranks, accepted.fit.ranks) or isinstance(self.family, Student):
            return False
        census, p = self.task.layout.census, self.basis.null_size
        dispersion = here.solution.problem.dispersion
        now, then = (
            dispersion.cost(fit.solution.squares)
            + fit.solution.log_det
            + family.constant(census, p)
            for fit, family in ((here, self.family), (accepted.fit, accepted.family))
        )
        # Each value is extrapolated over its last step, which leaves an error of second order.
        return bool(now > then + 2 * (slack + accepted.slack) + 1e-11 * abs(then) + 1e-7)

    def _retreat(self, accepted: _Accepted) -> None:
        rho = (self.fit.solution.rho + accepted.fit.solution.rho) / 2
        self.fit = accepted.selector.held(Choice(self.fit.ranks, rho))
        if isinstance(self.family, NegativeBinomial) and isinstance(
            accepted.family, NegativeBinomial
        ):
            self.family = replace(
                self.family, theta=(self.family.theta * accepted.family.theta) ** 0.5
            )


def _moved(fit: Fit) -> float:
    """The RMS step of the linear predictor, in its standard errors."""
    solution = fit.solution
    squared = solution.step @ (solution.problem.score - solution.mu * solution.coefficients)
    return float(np.sqrt(abs(squared) / solution.scale / fit.df))


def fit_iterated(task: Task, family: Family, design: Design, start: Start | None) -> Outcome:
    return Iteration(task, family, design, start).run()
