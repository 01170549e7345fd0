"""A fit's errors and tests, each worked out from its last sums when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from math import exp
from typing import Any, TypeVar

import numpy as np

from ..._blas import serial_blas
from ..._core.engine.reml import Solution
from ..._threads import solving_with
from ..._types import Floats
from ..families.base import Family
from ..model.gram import Coupling, Gram
from ..model.inference import Estimates, Inference, Test
from ..model.posterior import Covariance, Precision, Sandwich, covariance_of
from ..solve.problem import solution_at, solved
from .concurvity import concurvities
from .information import spent_on_lambdas
from .significance import Tested, chance_of, held_rise, test_by_scores, test_of
from .variance_components import deviations_of

T = TypeVar("T")

_NUGGETS_OVERLAP = 0.5  # of a nugget, with a trend that may grow rougher in its place


@dataclass(frozen=True)
class Deferred(Inference):
    """`expected` is X'WX at the expected curvature, which the covariance takes."""

    tested: Tested
    expected: Gram
    family: Family
    rows: int
    deviance: float
    information: float  # the AIC, less twice the mean's df
    n_threads: int | None
    _answers: dict[Any, Any] = field(default_factory=dict)
    sandwich: Sandwich | None = None
    curvatures: dict[int, float] = field(default_factory=dict)  # as a `Fit` has them
    spent: int = 0  # likewise

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"_answers": {}}

    def _once(self, key: Any, compute: Callable[[], T]) -> T:
        if key not in self._answers:
            with serial_blas, solving_with(self.n_threads), np.errstate(all="ignore"):
                self._answers[key] = compute()
        return self._answers[key]

    def exact(self) -> Solution:
        """At the expected curvature."""
        if self.expected is self.tested.problem.gram:
            return self._best()
        return self._once("exact", self._at_expected)

    def _at_expected(self) -> Solution:
        problem, rho = self.tested.problem._replace(gram=self.expected), self.tested.rho
        if (found := solution_at(problem, rho)).value < np.inf:
            return found
        # The upper ends suit the observed curvature, which can be far below the expected.
        lower, upper, _ = problem.bounds
        bounds = problem.bounds._replace(upper=upper + 30 * (lower < upper))
        return solved(problem._replace(bounds=bounds, couplings=None), rho)

    def _best(self) -> Solution:
        return self._once("best", lambda: solution_at(self.tested.problem, self.tested.rho))

    def estimates(self) -> Estimates:
        return self._once("estimates", self._estimates)

    def _estimates(self) -> Estimates:
        basis, by_lambda, dfs = (
            self.tested.columns,
            self.exact().dfs,
            [0.0] * len(self.tested.terms),
        )
        # A light function's df takes no account of the others', so near n they could add up to
        # more.
        room = (
            self.rows * len(basis.design.views)
            - basis.fixed_size
            - sum(piece.free_size for piece in basis.penalized)
        )
        by_lambda = by_lambda * min(room / max(by_lambda.sum(), 1e-300), 1)
        for piece in basis.fixed[1:]:
            dfs[piece.term] += piece.width
        for piece, slot in zip(basis.penalized, basis.slots, strict=True):
            dfs[piece.term] += piece.free_size + float(by_lambda[slot].sum())
        df = basis.fixed[0].width + sum(dfs)
        # At the minimum of V the first is rows - df - spent, which may be all but zero.
        left = self.deviance / self.exact().scale if self.spent else self.rows - df
        scale = self.family.final_scale(self.deviance, max(left, 1e-12))
        # The lambdas are ratios to the scale that they were chosen at.
        held = self.exact().scale * self.exact().is_scale_held
        return Estimates(dfs, df, scale, max(self.family.posterior_scale(scale), held))

    def plain_covariance(self) -> Covariance:
        return self._once(
            "covariance", lambda: covariance_of(self.exact().factor, self.expected.coupled)
        )

    def precision(self) -> Precision:
        at, own = self.exact(), self.expected
        gram = Gram(Coupling(own.coupled), own.matrix, []) if len(own.coupling.light) else own
        return Precision(
            gram, at.ridge[own.coupling.places], exp(at.rho[-1]) if len(at.rho) else 0.0
        )

    def aic(self) -> float:
        spent = self._once("spent", lambda: spent_on_lambdas(self._best()))
        return self.information + 2 * (self.estimates().df + spent)

    def test(self, terms: tuple[int, ...]) -> Test:
        bound = self.tested.terms[terms[0]]
        is_untested = bound.found or bound.hidden or (bound.slopes and not terms[1:])
        return Test(np.nan, np.nan) if is_untested else self._test(terms)

    def _test(self, terms: tuple[int, ...]) -> Test:
        found = self.estimates()
        estimated = self.family.estimates_scale or self.family.shown
        residual_df = max(self.rows - found.df, 1e-12) if estimated else None
        df = sum(found.dfs[k] for k in terms)
        # Quadrature only widens the errors, by a spread that a test of the levels takes to be zero.
        is_plain = self.tested.terms[terms[0]].shrunk and self.tested.problem.inflations is None
        if (sandwich := self.sandwich) and not is_plain:
            given = self.exact(), self.tested, terms, df, found.factor
            return self._once(terms, lambda: test_by_scores(*given, sandwich, self.covariance()))
        return self._once(
            terms,
            lambda: test_of(
                self._best(),
                self.tested,
                terms,
                df,
                found.factor,
                residual_df,
                partial(self._overlap, terms),
            ),
        )

    def held_chance(self, term: int) -> float:
        """Nearly a term's p-value, if it has no unpenalized columns, without any refit."""
        if self.sandwich:
            return self._test((term,)).p_value
        best, columns = self._best(), self.tested.columns
        rise = np.array([max(held_rise(best, columns.columns_of((term,))), 0.0)])
        return float(chance_of(rise, 0, len(columns.lambdas_of(term)), 0.5)[0])

    def _overlap(self, terms: tuple[int, ...]) -> float:
        """A nugget can take over all of its trend, and random levels or a rho much else."""
        others = [bound for k, bound in enumerate(self.tested.terms) if k not in terms]
        others = [bound for bound in others if not bound.hidden]
        own = self.tested.terms[terms[0]]
        if len(self.tested.terms) == 1 and not self.tested.nearby:
            return 0.0
        if self.tested.nearby or any(
            other.parent in terms
            or (other.parent is None and other.shrunk)
            or (other.parent is None and own.parent is None and other.variables == own.variables)
            for other in others
        ):
            return 1.0
        return _NUGGETS_OVERLAP if own.parent is not None else float(self.concurvities()[terms[0]])

    def concurvities(self) -> Floats:
        return self._once("concurvities", lambda: concurvities(self._best(), self.tested))

    def deviations(self) -> Floats:
        factor = self.estimates().factor
        found = self._once(
            "deviations", lambda: deviations_of(self._best(), self.tested, factor, self.curvatures)
        )
        return found * np.sqrt(self.sandwich.inflations[:, None]) if self.sandwich else found
