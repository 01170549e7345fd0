"""Fitting at one resolution: one pass for Gaussian noise, and a few for other families.

For those, each pass gives a quadratic model of the deviance, and the gradient of log|H| in the
coefficients. REML is minimized on that model, so the fixed point is Laplace's REML. A step that
raises the penalized deviance, or the criterion, is halved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import log
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ..families.base import Family, RowFamily
from ..model.design import Matrix
from ..model.mixed import Truncation
from ..rows.source import Batch
from ..terms.base import HIGHEST_RANK
from .eigenbasis import Eigenbasis, Hints
from .leverages import for_leverages
from .parameters import Notes, Watcher, updated
from .passes import Pass, deviance_at
from .problem import Problem, penalty_at, solution_at
from .selection import Choice, Fit, Selector, Task
from .sums import FitDesign, FitPredictor, Sums

KEPT_DIGITS = 1e-6  # Q over the deviance that it is taken from, below which a pass is repeated
_MOST_PASSES = 80
_PATIENCE = 6  # passes, after which steps that do not shrink may be going round in a cycle
_MOST_HALVINGS = 5
_MOST_SHORTENINGS = 8  # of one step, each harsher than the last, before it is given up
_WILD = 5.0  # times a link's reach: a working residual that is cut back
_WILD_EVENT = 100.0  # the same for counts, where it adds at most 1% to the information
_VANISHED = 1e-5  # a curvature, at unit weight
_MOST_SEARCHES = 4  # for other minima, which could else take turns for ever
_NEAR = 1e-2  # a mean squared step on the link scale, within which the quadratic model holds
_ROUGHLY = 2.0  # standard errors of a last step, after which cells and nuggets can be judged
_BEYOND_RANK = 1.0  # the same for a fit that no rank brings within tol, and that is to say so
_WELL_INFORMED = 0.1  # a variance on the link scale, up to which a step needs no pass to check it
_MANY_ROWS = 2**13  # from which the leverages change too little to be taken at every pass


class Start(NamedTuple):
    """An earlier fit to go on from, on any cells."""

    link: Callable[[Batch], Floats]
    hints: Hints
    basis: Eigenbasis | None = None  # if its pieces suit the coming weights

    @classmethod
    def of(cls, fit: Fit) -> "Start":
        return cls(fit.predictor().fitted_link, fit.hints)


class Outcome(NamedTuple):
    fit: Fit
    family: Family
    converged: bool = True
    # The problem at other values of the noise's parameter, each with what that adds to V.
    nearby: tuple[tuple[Problem, float], ...] = ()


class Route(ABC):
    """A fit on one design. Its constructor takes (task, family, design, start)."""

    lends_basis = True  # to the next design

    @abstractmethod
    def roughly(self) -> Outcome:
        """Near enough to judge the cells by."""

    @abstractmethod
    def finish(self) -> Outcome:
        """Within tol. It follows `roughly`."""


class LeastSquares(Route):
    def __init__(self, task: Task, family: Family, design: FitDesign, start: Start | None) -> None:
        self.task, self.family, self._hints = task, family, start.hints if start else {}
        sums = Pass(ones=True).over(task.source, FitPredictor(design, None, task.shift))
        basis = Eigenbasis.of(task.layout, design, sums, self._hints, start and start.basis)
        self._selector = Selector(task, family, design, basis, sums)

    def roughly(self) -> Outcome:
        return self._with_digits(Selector.roughly, self._selector.leap(self._hints))

    def finish(self) -> Outcome:
        return self._with_digits(Selector.select, self._fit.solution)

    def _with_digits(self, search: Callable[..., Fit], start: object) -> Outcome:
        fit = search(self._selector, start)
        for _ in range(2):  # nearly all of y is explained, so sum the residuals instead
            if fit.solution.squares > KEPT_DIGITS * fit.sums.deviance:
                break
            again = Pass(gram=False).over(self.task.source, fit.predictor())
            sums = fit.sums._replace(score=again.score, deviance=again.deviance)
            self._selector = Selector(
                self.task, self.family, fit.design, fit.basis, sums, fit.anchor
            ).after(fit.selector)
            fit = search(self._selector, fit.choice)
        self._fit = fit
        return Outcome(fit, self.family)


def _working_rows(
    family: Family, link: Callable[[Batch], Floats], shift: float, batch: Batch
) -> Batch:
    """The weighted least-squares problem of one step from a linear predictor, by Fisher scoring.

    Rows whose weight has all but vanished keep a little, or the step could fly off among them.
    """
    eta = link(batch)
    curvatures, scores, _ = family.working(batch, eta, expected=True)
    least = np.minimum(_VANISHED * batch.weights, 100 * _VANISHED * curvatures.mean())
    if family.reweighted and (faint := curvatures < least).any():
        middle = shift + (0.0 if batch.offset is None else batch.offset)
        eta = np.where(faint, eta.clip(middle + log(_VANISHED), middle - log(_VANISHED)), eta)
        curvatures = np.maximum(curvatures, least)
    # One wild y must not carry the step far beyond where it holds.
    wild = _WILD_EVENT if family.discrete else _WILD * family.link.reach
    curvatures = np.maximum(curvatures, abs(scores) / wild)
    curvatures = np.maximum(curvatures, 1e-100)
    return batch._replace(y=eta + scores / curvatures, w=curvatures)


class _Accepted(NamedTuple):
    """A point where the coefficients had settled, to retreat towards."""

    fit: Fit
    family: Family
    slack: float


class Iteration(Route):
    def __init__(self, task: Task, family: Family, design: FitDesign, start: Start | None) -> None:
        self.task, self.family, self.design = task, family, design
        change = partial(
            _working_rows, family.light(), start.link if start else family.light().start, task.shift
        )
        first = Pass(ones=True, change=change).over(
            task.source, FitPredictor(design, None, task.shift)
        )
        self._first, self._passes, self._exact = first, 0, False
        self.lends_basis = self._chosen = start is not None
        self._tilt: Floats | None = None
        self._of_log_det, self._travelled, self._move = 0.0, np.inf, 1.0 if start else np.inf
        # Working responses taken at y itself are too rough to choose lambda from.
        self._rebase(first, start.hints if start else {}, start and start.basis, self._chosen)

    def _rebase(self, sums: Sums, hints: Hints, lent: Eigenbasis | None, choose: bool) -> None:
        """From a quadratic model that is written about zero coefficients."""
        self.basis = Eigenbasis.of(self.task.layout, self.design, sums, hints, lent)
        selector = self._selector(sums, None)
        self.fit = (
            selector.roughly(selector.leap(hints)) if choose else selector.held(selector.start({}))
        )
        self._exact, self._choice, self._next = selector.exact, self.fit.choice, self.fit.anchor[1]
        # A step must beat zero coefficients. The model's value there is enough to catch a wild one.
        self._last = (
            self.fit.columns,
            0 * self._next,
            sums.deviance if self.family.reweighted else np.inf,
        )
        self._last_row: RowFamily | None = None  # the loss that this deviance is exact for
        self._accepted: _Accepted | None = None

    def roughly(self) -> Outcome:
        error = self.fit.df * self.fit.solution.scale / self._first.gram.table[0, 0]
        error = max(error, self.fit.df / self.task.layout.census.rows)  # or a mean leverage
        if self.lends_basis and self.family.reweighted and error < _WELL_INFORMED:
            return Outcome(self.fit, self.family)  # one step from a fit on other cells is enough
        return self._run(final=False)

    def finish(self) -> Outcome:
        if not self.lends_basis and self.family.reweighted:  # the eigenbasis must suit the weights
            sums, beta = self.fit.sums, self.fit.predictor(self.fit.solution.problem.anchor).beta
            assert beta is not None
            pull = self.design.product(sums.gram, beta)
            deviance = sums.deviance + float(beta @ (2 * sums.score + pull))
            sums = sums._replace(score=sums.score + pull, deviance=deviance)
            hints = {key: hint._replace(rank=0) for key, hint in self.fit.hints.items()}
            self._rebase(sums, hints, None, True)
        self.lends_basis = True
        return self._run(final=True)

    def _run(self, final: bool) -> Outcome:
        tol = max(self.task.tol, 1e-6) if final else np.inf
        halvings, searches, in_doubt, stuck = 0, 0, False, False
        self._share, self._swing = 1.0, 0 * self._choice.rho
        while self._passes < _MOST_PASSES:
            here, stepping, slack = self._settle(tol, stuck)
            if in_doubt and halvings < _MOST_HALVINGS and self._is_worse(here, slack):
                halvings += 1
                self._retreat()
                continue
            self._accepted, selector = _Accepted(here, self.family, slack), here.selector
            precision = min(max(selector.precision, min(self._move, 10) ** 2 / 10), 1.0)
            fit = selector.roughly(here.solution if self._chosen else selector.leap({}), precision)
            # The steps shrink by about this ratio, so their sum from here is known.
            ratio = min(max(self._share * fit.moved() / self._move, 0.2), 0.9)
            enough = tol / 5 * (1 - ratio) / ratio if final else _ROUGHLY
            if (fit.needs[fit.ranks == HIGHEST_RANK] > HIGHEST_RANK).any():
                enough = max(enough, _BEYOND_RANK)
            if final and self._share * fit.moved() < enough:
                search = selector.select if searches < _MOST_SEARCHES else selector.roughly
                fit, searches = search(fit.solution), searches + 1
            before = self._move
            self._advance(fit, stepping)
            in_doubt = self._move > min(0.5, 0.9 * before)  # short steps that shrink need no guard
            stuck = stuck or (self._passes > _PATIENCE and self._move > 0.9 * before)
            if self._move < enough or halvings >= _MOST_HALVINGS:
                return Outcome(self.fit, self.family)
            halvings = 0
        judged = self.fit.selector.roughly(
            self.fit.solution, np.inf
        )  # a retreat leaves it unjudged
        return Outcome(judged, self.family, False)

    def _advance(self, fit: Fit, stepping: Selector) -> None:
        """Takes a selection as the next point, or goes part of the way if the lambdas swing."""
        old, before, swing = self.family, self._choice.rho, fit.solution.dfs - self.fit.solution.dfs
        if swing @ self._swing < 0 and fit.moved() * self._share > 0.7 * self._move:
            self._share /= 2
        self.fit, self._exact, self._swing = fit, fit.selector.exact, swing
        notes = Notes(*fit.sums.notes or (0.0, 0.0, 0.0, np.zeros(3)))
        self.family, drift = updated(old, fit, notes, self._of_log_det, self._chosen)
        choice = Choice(fit.ranks, before + self._share * (fit.solution.rho - before))
        at = (
            fit
            if stepping is fit.selector and self._share == 1
            else stepping.held(choice, fit.solution)
        )
        self._choice = choice._replace(
            rho=choice.rho + log(self.family.unit_of_loss / old.unit_of_loss)
        )
        # A scale that is already negligible moves no fit.
        drift *= fit.solution.scale / fit.selector.aim.scale(fit.solution, fit.df)
        self._next, self._move = at.solution.coefficients, max(at.moved(), drift, 1e-300)
        # A far tail can move much while the fit as a whole moves little; log|H| shows that.
        tilt = at.solution.problem.tilt
        lean = 0.0 if tilt is None else abs(float(tilt @ at.solution.step))
        self._travelled += max(self._move, lean / np.sqrt(at.df))
        self._chosen = True

    def _selector(self, sums: Sums, anchor: tuple[Truncation, Floats] | None) -> Selector:
        return Selector(
            self.task, self.family, self.design, self.basis, sums, anchor, self._tilt, self._exact
        )

    def _leverages(self, tol: float) -> Matrix | None:
        """The covariance for them, if this pass is to take them.

        Their effect on the fit, in standard errors, is a fraction of the largest error on the link
        scale, and changes only as the fit does.
        """
        often = self.task.layout.census.rows < _MANY_ROWS or tol < 0.03
        if tol == np.inf or not (often or self._travelled > _ROUGHLY):
            return None
        self._travelled = 0.0
        if not self.family.reweighted:
            return None
        covariance = for_leverages(self.fit)
        largest = max(covariance.table.diagonal().max(), covariance.own.max(initial=0))
        return covariance if largest * self.fit.solution.scale > tol**2 else None

    def _settle(self, tol: float, strictly: bool) -> tuple[Fit, Selector, float]:
        """Newton's method in the coefficients at this lambda, until its step is short.

        Gives the fit to choose lambdas from, the selector of its steps, and the fall in penalized
        deviance that the last one promises. `strictly` spends a pass to know the deviance at the
        last point under the family's new parameters, without which a step uphill can pass.
        """
        family, source, layout, choice = (
            self.family,
            self.task.source,
            self.task.layout,
            self._choice,
        )
        fit, b, row = self.fit, self._next, self.family.row()
        mu = solution_at(fit.solution.problem, choice.rho)
        old, old_deviance = (
            self.basis.cut(self.design, choice.ranks).padded(self._last[1], self._last[0]),
            self._last[2],
        )
        halvings, watcher = 0, Watcher(family.light(), self._leverages(tol))
        known = self._last_row == row
        if strictly and not known:
            old_deviance, known = deviance_at(source, fit.predictor(old), row), True
        while True:
            self._passes += 1
            sums = Pass(row, observer=watcher.observe if watcher.is_needed else None).over(
                source, fit.predictor(b)
            )
            value, old_penalty = (
                (sums.deviance + penalty_at(mu, b)) / (1 + 1e-10),
                penalty_at(mu, old),
            )
            if not value <= old_deviance + old_penalty and halvings < _MOST_SHORTENINGS:
                if not known:  # the family's parameters may have changed since
                    old_deviance, known = deviance_at(source, fit.predictor(old), row), True
                if not value <= old_deviance + old_penalty:
                    halvings += 1
                    b = old + (b - old) / 2**halvings * (halvings < _MOST_SHORTENINGS)
                    continue
            sums = sums._replace(ones=self._first.ones)
            if watcher.covariance is not None:
                notes = Notes(*sums.notes)
                self._tilt, self._of_log_det = notes.tilt, notes.slopes[2]
            if family.reweighted:
                mus = self.basis.nugget_mus(layout, choice.rho)
                self.basis = self.basis.measured(layout, self.design, sums, mus)
            stepping = self._selector(sums, (fit.columns, b))
            here = stepping.held(choice)
            at, self._last, self._last_row = here.solution, (fit.columns, b, sums.deviance), row
            gain = abs(float(at.step @ (at.problem.score - at.pulls + at.ridge * at.step)))
            size = sums.gram.table[0, 0] if family.reweighted else at.scale * layout.census.rows
            if gain < _NEAR * size or gain < 1e-6 * at.scale or self._passes >= _MOST_PASSES:
                break
            old, old_deviance, known, halvings = b, sums.deviance, True, 0
            b, mu = at.coefficients, at
        if not family.reweighted:  # lambdas go by the expected curvature, which stays
            expected = self._selector(sums._replace(gram=self._first.gram), (fit.columns, b))
            here = expected.after(fit.selector).held(choice)
        return here, stepping, gain / at.scale

    def _is_worse(self, here: Fit, slack: float) -> bool:
        accepted, family = self._accepted, self.family
        assert accepted
        same = np.array_equal(here.ranks, accepted.fit.ranks)
        if (
            not (same and family.reweighted)
            or here.solution.problem.exact != accepted.fit.solution.problem.exact
        ):
            return False
        census, p = self.task.layout.census, self.basis.null_size
        earlier = (
            accepted.family
            if family.estimates_shape
            else replace(accepted.family, current=family.current)
        )
        now, then = (
            each.value(fit.solution.squares, census, p) + fit.solution.log_det
            for fit, each in ((here, family), (accepted.fit, earlier))
        )
        # Each value is extrapolated over its last step, which leaves an error of second order.
        return bool(
            now > then + 2 * (slack + accepted.slack) + 1e-11 * abs(then) + here.selector.precision
        )

    def _retreat(self) -> None:
        assert self._accepted
        fit, family, _ = self._accepted
        self._choice = Choice(self.fit.ranks, (self._choice.rho + fit.solution.rho) / 2)
        self.fit = fit.selector.held(self._choice)
        self._next, self.family = self.fit.anchor[1], self.family.halfway_to(family)
