"""What needs more than the fit itself: the covariance, df, tests, and the AIC.

A fit leaves its sums, from which each is worked out when it is first asked for. A saved file holds
the answers instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._blas import serial_blas
from ..._types import Floats
from ..families.base import Family
from ..model.inference import Estimates, Inference, Test
from ..solve.eigenbasis import free_size
from ..solve.factors import Posterior
from ..solve.reml import Bounds, Problem, Solution, solved
from .concurvity import concurvities
from .information import spent_on_lambdas
from .significance import Tested, test_of
from .variance_components import deviations_of

T = TypeVar("T")


@dataclass(frozen=True)
class Deferred(Inference):
    """`expected` is the problem at the expected curvature, which the covariance takes."""

    tested: Tested
    expected: Problem
    family: Family
    rows: int
    deviance: float
    information: float  # the AIC, less twice the mean's df
    _answers: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answers": {}}

    def _once(self, key: Any, compute: Callable[[], T]) -> T:
        if key not in self._answers:
            with serial_blas, np.errstate(all="ignore"):
                self._answers[key] = compute()
        return self._answers[key]

    def _exact(self) -> Solution:
        problem, (lower, upper) = self.expected._replace(exact=True), self.tested.bounds
        # The upper ends suit the observed curvature, which can be far below the expected.
        bounds = Bounds(lower, np.where(lower < upper, np.inf, upper))
        return self._once("exact", lambda: solved(problem, self.tested.rho, bounds))

    def _best(self) -> Solution:
        tested = self.tested
        return self._once("best", lambda: solved(tested.problem, tested.rho, tested.bounds))

    def estimates(self) -> Estimates:
        return self._once("estimates", self._estimates)

    def _estimates(self) -> Estimates:
        basis, by_lambda, dfs = self.tested.basis, self._exact().dfs, [0.0] * len(self.tested.terms)
        for piece in basis.fixed[1:]:
            dfs[piece.term] += piece.width
        for piece, slot in zip(basis.penalized, basis.slots, strict=True):
            dfs[piece.term] += free_size(piece) + float(by_lambda[slot].sum())
        df = 1 + sum(dfs)
        scale = self.family.final_scale(self.deviance, max(self.rows - df, 1e-12))
        # The lambdas are ratios to the scale that they were chosen at.
        held = self._exact().scale * self._exact().is_too_quiet
        return Estimates(dfs, df, scale, max(self.family.posterior_scale(scale), held))

    def covariance(self) -> Posterior:
        return self._once("covariance", lambda: self._exact().factor.posterior())  # type: ignore[attr-defined]

    def aic(self) -> float:
        spent = self._once("spent", lambda: spent_on_lambdas(self._best(), self.tested))
        return self.information + 2 * (self.estimates().df + spent)

    def test(self, terms: tuple[int, ...]) -> Test:
        found = self.estimates()
        spare = max(self.rows - found.df, 1e-12) if self.family.estimates_scale else None
        df = sum(found.dfs[k] for k in terms)
        return self._once(
            terms, lambda: test_of(self._best(), self.tested, terms, df, found.factor, spare)
        )

    def concurvities(self) -> Floats:
        return self._once("concurvities", lambda: concurvities(self._best(), self.tested))

    def deviations(self) -> Floats:
        factor = self.estimates().factor
        return self._once("deviations", lambda: deviations_of(self._best(), self.tested, factor))
