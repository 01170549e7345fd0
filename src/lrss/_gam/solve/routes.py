"""Fitting at one resolution: what every route offers, and the one for Gaussian noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..._types import Floats
from ..families.base import Evidence, Family
from ..rows.source import Batch
from .eigenbasis import Eigenbasis, Hints
from .passes import Pass
from .problem import Problem
from .selection import Fit, Selector, Task
from .sums import FitDesign, FitPredictor, Sums

_MOST_RESCALINGS = 6
KEPT_DIGITS = 1e-6  # Q over the deviance that it is taken from, below which a pass is repeated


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
    checked: Sums | None = None  # of the pass at the coefficients that it ends with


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
        for _ in range(_MOST_RESCALINGS if self.family.sampled else 0):
            self.family, drift = self.family.against_scores(self._evidence(fit))
            if drift < max(self.task.tol, search is Selector.roughly):
                break
            self._selector = Selector(
                self.task, self.family, fit.design, fit.basis, fit.sums, fit.selector.anchor
            ).after(fit.selector)
            fit = search(self._selector, fit.choice)
        self._fit = fit
        return Outcome(fit, self.family)

    def _evidence(self, fit: Fit) -> Evidence:
        """Only a pass sees each row's score."""
        at, wanted = fit.solution, Pass(gram=False, spread=self.family.spread_of_squares)
        totals = wanted.over(self.task.source, fit.predictor()).totals
        sizes = self.task.layout.census, fit.basis.null_size, fit.df
        return Evidence(*sizes, at.squares, at.penalty, 1.0, totals, None, True)
