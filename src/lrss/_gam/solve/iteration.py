"""Fitting at one resolution, for a deviance that is not quadratic.

A pass gives a quadratic model of the deviance, and the gradient of log|H| in the coefficients.
REML is minimized on that model, and the next pass is made where it leads. The fixed point is
Laplace's REML. Two things keep the steps in hand: one that raises the penalized deviance is
shortened, and each lambda's step is rescaled by the secant of its last two.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ..families.base import Evidence, Family, Loss
from ..model.design import Matrix
from ..model.mixed import Truncation
from ..rows.source import Batch
from ..terms.base import HIGHEST_RANK
from .eigenbasis import Eigenbasis, Hints
from .leverages import for_leverages
from .passes import Pass, deviance_at
from .problem import penalty_at
from .routes import Outcome, Route, Start
from .selection import Choice, Fit, Selector, Task
from .sums import FitDesign, FitPredictor, Sums

_MOST_PASSES = 80
_MOST_SHORTENINGS = 8  # of one step, each harsher than the last, before it is given up
_SUFFICIENT = 0.2  # of the fall that a step promised; one that gains less may swing to and fro
_MOST_SETTLING = 3  # passes at the same lambdas; if more are needed, those are likely to be wrong
_MOST_SEARCHES = 4  # for other minima, which could else take turns for ever
_LEAP = 0.75  # standard errors, from which a move to another minimum is checked by a pass
_WILD = 5.0  # times a link's reach: a working residual that is cut back
_WILD_EVENT = 100.0  # the same for counts, where it adds at most 1% to the information
_VANISHED = 1e-4  # times the curvature at y's mean: one that a first step does not go below
_NEAR = 1e-2  # a mean squared step on the link scale, within which the quadratic model holds
_ROUGHLY = 2.0  # standard errors of a last step, after which cells and nuggets can be judged
_BEYOND_RANK = 1.0  # the same for a fit that no rank brings within tol, and that is to say so
_WELL_INFORMED = 0.1  # on the link scale: a variance and a squared step that need no pass to check
_MANY_ROWS = 2**13  # from which the leverages change too little to be taken at every pass
_LAG = 0.3  # how far stale leverages move a fit, for each unit of its variance and its last step
_FREE_TURNS = 2  # that a lambda may make while the others settle
_SLIGHT = 0.05  # in rho: a step whose sign may be an accident of the other lambdas' steps
_LONGEST, _WIDER = 4.0, 1.2  # in rho: a first bracket; and its growth while no step turns
_BOLDEST = 3.0  # times its own step, that a lambda may be sent


class _Point(NamedTuple):
    """Coefficients at which a pass was made, and the deviance that it found under this loss."""

    columns: Truncation
    coefficients: Floats
    deviance: float | None = None
    loss: Loss | None = None


class _Secant:
    """The quadratic model ignores how its weights will change, so its steps in a lambda may swing
    or crawl. Two steps show which, and so how far the next should go."""

    def __init__(self, count: int) -> None:
        self.gains, self._last = np.ones(count), np.zeros(count)
        self._turns, self._radii = np.zeros(count), np.full(count, np.inf)

    def bracketed(self, step: Floats) -> Floats:
        """A step has the sign of the slope, so one that keeps turning back has the optimum between
        its last two places. Each further turn then halves the longest that it may be."""
        turned = (step * self._last < 0) & (np.minimum(abs(step), abs(self._last)) > _SLIGHT)
        self._turns += turned
        halved = np.minimum(np.minimum(self._radii, abs(self._last)), _LONGEST) / 2
        self._radii = np.where(turned & (self._turns > _FREE_TURNS), halved, _WIDER * self._radii)
        return step.clip(-self._radii, self._radii)

    def scaled(self, step: Floats) -> Floats:
        ratios = np.divide(step, self._last, out=np.zeros_like(step), where=self._last != 0)
        gains = self.gains / (1 - ratios.clip(-1, 0.5))
        crawls = (ratios > 0.3) & (ratios < 1) & (abs(step) < 0.5)
        self.gains, self._last = np.minimum(gains, np.where(crawls, _BOLDEST, 1)), step
        return self.gains * step


class Iteration(Route):
    def __init__(self, task: Task, family: Family, design: FitDesign, start: Start | None) -> None:
        self.task, self.family, self.design = task, family, design
        census = task.layout.census
        self._typical = task.shift if task.layout.schema.intercept else family.null_link(census)
        self._unit = family.link.unit(self._typical + census.mean_offset) ** family.reweighted
        self._first, self._left_range = self._working_pass(start), False
        self._passes, self._exact = 0, False
        self._tilted: Sums | None = None  # the last pass that took the leverages
        self.lends_basis = self._chosen = start is not None
        self._stride, self._cautious = 1.0, False
        self._travelled, self._move = np.inf, 1.0 if start else np.inf
        # Working responses taken at y itself are too rough to choose lambda from.
        self.family = replace(family, excess=1.0)  # their squares are the scores' own
        self._rebase(self._first, start.hints if start else {}, start and start.basis)
        self.family = family

    def _working_pass(self, start: Start | None) -> Sums:
        """One step of Fisher scoring from an earlier fit, or from y."""
        family, shift = self.family.light(), np.array([self._typical])
        shift += self.task.layout.census.mean_offset * bool(family.stated_link)
        typical = family.working(Batch({}, {}, family.link.mean(shift)), shift)[3, 0]
        wild = _WILD_EVENT * self._unit if family.discrete else _WILD * family.link.reach
        link = start.link if start else partial(family.linked_start, self._typical)
        wanted = Pass(family.row(), ones=True, start=link, working=(_VANISHED * typical, wild))
        return wanted.over(self.task.source, FitPredictor(self.design, None, self.task.shift))

    def _rebase(self, sums: Sums, hints: Hints, lent: Eigenbasis | None) -> None:
        """From a quadratic model that is written about zero coefficients."""
        self.basis = Eigenbasis.of(self.task.layout, self.design, sums, hints, lent)
        selector = self._selector(sums, None)
        if self._chosen:
            self.fit = selector.roughly(selector.leap(hints))
        else:
            self.fit = selector.held(selector.start({}))
        self._exact, self._next = selector.exact, self.fit
        self._last = _Point(self.fit.columns, np.zeros(self.fit.columns.size))

    @property
    def _variance(self) -> float:
        """Of a typical row's linear predictor."""
        return (
            self.fit.df
            * self.fit.solution.scale
            / abs(self.fit.sums.gram.table[0, 0])
            / self._unit**2
        )

    def roughly(self) -> Outcome:
        error = max(self._variance, self.fit.df / self.task.layout.census.rows)  # or a leverage
        at, first = self.fit.solution, self._first
        step = (first.totals.pearson - at.squares + at.penalty) / first.gram.table[0, 0]
        unbounded = self.family.reweighted and not self.family.link.is_bounded
        if self.lends_basis and unbounded and max(error, step) < _WELL_INFORMED:
            return Outcome(self.fit, self.family)  # one step from a fit on other cells is enough
        return self._run(np.inf)

    def finish(self) -> Outcome:
        if not self.lends_basis and self.family.reweighted:  # the eigenbasis must suit the weights
            sums, beta = self.fit.sums, self.fit.predictor(self.fit.solution.problem.anchor).beta
            assert beta is not None
            pull = self.design.product(sums.gram, beta)
            deviance = sums.deviance + float(beta @ (2 * sums.score + pull))
            hints = {key: hint._replace(rank=0) for key, hint in self.fit.hints.items()}
            self._rebase(sums._replace(score=sums.score + pull, deviance=deviance), hints, None)
        self.lends_basis = True
        return self._run(max(self.task.tol, 1e-6))

    def _run(self, tol: float) -> Outcome:
        """With an infinite tol, only roughly, and unchecked."""
        secant, searches = _Secant(len(self.fit.solution.rho)), 0
        while self._passes < _MOST_PASSES:
            here, stepping = self._settle(tol)
            if not self._chosen and self.family.reweighted:  # the first lambdas need a first scale
                evidence = self._evidence(here)
                self.family = self.family.rescaled(evidence)[0].against_scores(evidence)[0]
                stepping = self._selector(here.sums, self._last[:2]).after(stepping)
                here = stepping.held(here.choice)
            selector = here.selector
            precision = min(max(selector.precision, min(self._move, 10) ** 2 / 10), 1.0)
            fit = selector.roughly(here.solution if self._chosen else selector.leap({}), precision)
            # The steps shrink by about this ratio, so their sum from here is known. They shrink
            # slowly where the rows say so little that their weights swing with the lambdas.
            least = min(max(self._variance * self.family.reweighted, 0.2), 0.6)
            ratio = min(max(fit.moved() / self._move, least), 0.8)
            enough = tol / 3 * (1 - ratio) / ratio if tol < np.inf else _ROUGHLY
            if (fit.needs[fit.ranks == HIGHEST_RANK] > HIGHEST_RANK).any():
                enough = max(enough, _BEYOND_RANK)
            if tol < np.inf and fit.moved() * secant.gains.min(initial=1) < enough:
                search = selector.select if searches < _MOST_SEARCHES else selector.roughly
                found, searches = search(fit.solution), searches + 1
                if found.moved() > _LEAP and not self._descends(found):
                    found, searches = selector.roughly(fit.solution, precision), _MOST_SEARCHES
                fit = found
            self._advance(here, fit, stepping, secant if tol < np.inf else None)
            if self._move < enough and tol == np.inf:
                return Outcome(
                    self._last_sound() if self.family.link.is_bounded else self.fit, self.family
                )
            if self._move < enough and (checked := self._check(max(tol, enough))):
                return Outcome(self.fit, self.family, checked=checked)
        return self._given_up()

    def _descends(self, fit: Fit) -> bool:
        """Whether a leap to another minimum lowers the penalized deviance itself. The quadratic
        model promises any gain from an event where next to none is expected."""
        if not self.family.reweighted:
            return True
        at, self._passes = fit.solution, self._passes + 1
        deviance = deviance_at(self.task.source, fit.predictor(), self.family.row())
        return deviance + at.penalty < at.problem.deviance + penalty_at(at, at.problem.anchor)

    def _settle(self, tol: float) -> tuple[Fit, Selector]:
        """Newton's method in the coefficients at the next lambdas, until its step is short.

        Gives the fit to choose lambdas from, and the selector of its steps.
        """
        family, layout, choice = self.family, self.task.layout, self._next.choice
        wanted = Pass(
            family.row(),
            unit=self._unit,
            spread=family.spread_of_squares,
            shape=family.nudged,
            covariance=self._leverages(tol),
            observe=family.light().observe,
        )
        for _ in range(_MOST_SETTLING):
            sums = self._downhill(wanted)._replace(ones=self._first.ones)
            self._tilted = self._tilted if wanted.covariance is None else sums
            if family.reweighted:
                mus = self.basis.nugget_mus(layout, choice.rho)
                self.basis = self.basis.measured(layout, self.design, sums, mus)
            stepping = self._selector(sums, self._last[:2])
            self._next = here = stepping.held(choice, self._next.solution)
            scale, gain = here.solution.scale, here.gain()
            size = (
                sums.gram.table[0, 0] * self._unit**2
                if family.reweighted
                else scale * layout.census.rows
            )
            if gain < max(_NEAR * abs(size), 1e-6 * scale) or self._passes >= _MOST_PASSES:
                break
        if not family.reweighted:  # lambdas go by the expected curvature, which stays
            expected = self._selector(sums._replace(gram=self._first.gram), self._last[:2])
            here = expected.after(self.fit.selector).held(choice)
        return here, stepping

    def _downhill(self, wanted: Pass) -> Sums:
        """A pass at the next coefficients, or nearer if the penalized deviance does not fall."""
        fit, last, source = self._next, self._last, self.task.source
        b, old = fit.solution.coefficients, fit.columns.padded(last.coefficients, last.columns)
        before, known, penalty = (
            last.deviance,
            last.loss == wanted.loss,
            penalty_at(fit.solution, old),
        )
        promised = fit.solution.problem.deviance + penalty - fit.solution.squares
        owed = 0.0 if before is None else _SUFFICIENT * max(promised, 0.0)
        for shortened in range(1, _MOST_SHORTENINGS + 2):
            self._passes += 1
            null = before is None and wanted.covariance is None  # the last point is the null model
            # A vanishing observed curvature is what makes most wild steps.
            self._cautious = (
                self.family.reweighted
                and not self.family.canonical
                and (shortened > 1 or bool(self.family.stated_link and not self._chosen))
            )
            sums = wanted._replace(null=null, cautious=self._cautious).over(
                source, fit.predictor(b)
            )
            before, known = (sums.totals.null_deviance, True) if null else (before, known)
            value = (sums.deviance + penalty_at(fit.solution, b) + owed) / (1 + 1e-10)
            self._left_range |= sums.deviance == np.inf and self.family.link.is_bounded
            if before is None:
                before = self._first.deviance  # its quadratic model is enough to catch a wild step
            if not (known or value <= before + penalty):  # the family's parameters have changed
                before, known = deviance_at(source, fit.predictor(old), wanted.loss), True
            if value <= before + penalty or shortened > _MOST_SHORTENINGS:
                break
            b = old + (b - old) / 2**shortened if shortened < _MOST_SHORTENINGS else old
            owed /= 2**shortened
        self._last = _Point(fit.columns, b, sums.deviance, wanted.loss)
        return sums

    def _advance(self, here: Fit, fit: Fit, stepping: Selector, secant: _Secant | None) -> None:
        """From the lambdas that the model would choose, to those of the next pass."""
        old, rho = self.family, here.solution.rho
        step = fit.solution.rho - rho
        if secant and not np.array_equal(step, step := secant.bracketed(step)):
            held = fit.selector.held(Choice(fit.ranks, rho + step), fit.solution)
            fit = fit.selector.roughly(held.solution, np.inf)
        self.fit, self._exact = fit, fit.selector.exact
        self.family, drift = old.updated(self._evidence(fit))
        scaled = secant.scaled(step) if secant else step
        if stepping is not fit.selector or abs(scaled - step).max(initial=0) > 1e-2 * self.task.tol:
            fit = stepping.held(Choice(fit.ranks, rho + scaled), fit.solution)
        self._next = fit
        # A scale that is already negligible moves no fit.
        at = fit.solution
        drift *= at.scale / fit.selector.aim.scale(at, fit.df)
        # The leverages are those of the fit before the last step, so they lag by a share of it.
        lag = 0.0 if at.problem.tilt is None else _LAG * min(self._variance, 1) * self._stride
        self._stride, self._chosen = min(fit.moved(), 2), True
        self._move = max(fit.moved(), drift, lag, self._cautious, 1e-300)
        # A far tail can move much while the fit as a whole moves little; log|H| shows that.
        lean = 0.0 if at.problem.tilt is None else abs(float(at.problem.tilt @ at.step))
        self._travelled += max(self._move, lean / np.sqrt(fit.df))

    def _evidence(self, fit: Fit) -> Evidence:
        at, sums, totals = fit.solution, fit.sums, fit.sums.totals
        of_log_det = 0.0
        if self.family.estimates_shape:  # the best coefficients move with the shape
            pull, levered = fit.columns.whole.project(sums.pull), (self._tilted or sums).totals
            # The leverages add up to the df. Without them, every row's variance is taken alike.
            of_log_det = fit.df * levered.levered_slope / max(levered.levered, 1e-300)
            if self._tilted:
                of_log_det += float(at.problem.tilt @ at.factor.solve(pull))
            totals = totals._replace(shape_slope=totals.shape_slope - 2 * float(pull @ at.step))
        fall = min(max((at.squares - at.penalty) / max(sums.deviance, 1e-300), 0.1), 10)
        sizes = self.task.layout.census, fit.basis.null_size, fit.df
        return Evidence(
            *sizes, at.squares, at.penalty, fall, totals, sums.seen, self._chosen, of_log_det
        )

    def _check(self, allowed: float) -> Sums | None:
        """The pass at the fit's own coefficients, unless its gradient shows them to be further
        from the optimum than is allowed, or they fit worse than the intercept alone."""
        fit, at, family = self.fit, self.fit.solution, self.family
        self._passes += 1
        wanted = Pass(family.row(), gram=not family.canonical, expected=True, null=True)
        sums = wanted.over(self.task.source, fit.predictor())
        gradient = fit.columns.whole.project(sums.score) - at.pulls
        squared = gradient @ at.factor.solve(gradient) / fit.df
        scale, null = fit.selector.aim.scale(at, fit.df), sums.totals.null_deviance
        near = squared <= allowed**2 * scale and sums.deviance <= null + fit.df * scale * allowed
        return sums if near else None

    def _given_up(self) -> Outcome:
        if self._left_range:
            raise ValueError(
                f'Under link="{self.family.link.name}" the best fit would take the mean out of its '
                f'range in some rows; use link="{self.family.own_link.name}", or fewer terms.'
            )
        return Outcome(self._last_sound(), self.family, False)

    def _last_sound(self) -> Fit:
        """At the last point that a pass accepted, whose deviance is known to be no wild one."""
        judged = self.fit.selector.roughly(self.fit.solution, np.inf)
        b = judged.columns.padded(self._last.coefficients, self._last.columns)
        return judged._replace(held=b)

    def _selector(self, sums: Sums, anchor: tuple[Truncation, Floats] | None) -> Selector:
        tilt = self._tilted.tilt if self._tilted else None
        return Selector(
            self.task, self.family, self.design, self.basis, sums, anchor, tilt, self._exact
        )

    def _leverages(self, tol: float) -> Matrix | None:
        """The covariance for them, if this pass is to take them.

        Their effect on the fit, in standard errors, is a fraction of the largest error on the link
        scale, and changes only as the fit does.
        """
        often = self.task.layout.census.rows < _MANY_ROWS or tol < 0.03
        if tol == np.inf or not self.family.reweighted or not (often or self._travelled > _ROUGHLY):
            return None
        self._travelled, covariance = 0.0, for_leverages(self.fit)
        largest = max(covariance.table.diagonal().max(), covariance.own.max(initial=0))
        return covariance if largest * self.fit.solution.scale > (tol * self._unit) ** 2 else None
