"""A fit whose terms are revised as it goes, and the two ways in to the solver."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import Family
from .coupling import LIGHT
from .curves import Density, is_refined, refine_knots, revise_curves
from .fit import Fit, Start, Task
from .plan import Plan
from .problem import ROUGHLY, Search, converge
from .slopes import turn_slopes
from .surfaces import revise_surfaces

_MOST_DESIGNS = 30
CROWDED = 0.5  # of the rows: the curves' df from which their lambdas count, and the most that do
_RIVAL = 1.0  # in V: a profile's other minimum within this may win once the other lambdas move
_GAINED = 0.1  # by which it must then win
_OF_STATED = 0.5  # times tol: the share of its df that a random term may have in common
_EXACT_TOL = 0.03  # below which no grouping is kept apart from another


class _Rival(Search):
    """From another value of lambda j. It ends if that slides back to where it came from."""

    def __init__(self, home: Solution, j: int, rho: Floats) -> None:
        super().__init__(home.problem, rho, home.value)
        self._home, self._j = home.dfs[j], j

    @property
    def is_back(self) -> bool:
        """By the measure that tells a profile's minima apart, in `_core.engine.lambdas`."""
        return bool(abs(self.solution.dfs[self._j] - self._home) < 0.1 + self._home / 4)

    def evaluate(self, distance: float) -> bool:
        return super().evaluate(distance) and not self.is_back


class Revised(Fit):
    """`plan` is the last revision, which changed nothing and says what it could not mend."""

    understated: int | None = None  # a random term whose spread is too wide for quadrature

    def __init__(self, task: Task, family: Family, start: Start | None = None) -> None:
        self._jumps: dict[Hashable, float] = {}
        self._densities: dict[int, Density] = {}
        self._looked: Any = None  # each lambda's df, as the last look at the residuals foresaw it
        self._designs, self._is_first = 0, start is None
        super().__init__(task, family, start)
        self.plan = Plan(task.layout, {}, {})

    def revise(self, is_last: bool) -> bool:
        """The residuals are looked at once, and again after any change but that of a curve's
        knots."""
        if self._starts_to_count_lambdas():
            return True
        dfs, looked = self.solution.dfs, self._looked
        looks = looked is None or (is_last and (dfs > 2 + 1.25 * looked).any())
        if not (looks or is_last):
            return False
        start, before = self.start(with_basis=True), self.plan
        plan = self.plan = Plan(self.layout, start.hints, self._jumps)
        self._looked = dfs.copy() if looks else looked
        if looks and not self.interpolates:
            revise_curves(self, plan, self._densities)
            for k, expected in plan.dfs.items():  # a curve that only gets there is no surprise
                first = self.columns.slots[self.basis.first_of(k)].start
                self._looked[first : first + len(expected)] = expected
            self._join_overlapping(plan)
        else:
            plan.short, plan.crowded = before.short & self.layout.meshes.keys(), before.crowded
            self._drop_idle_nuggets(plan)
        for k, density in self._densities.items():
            if is_refined(self, k) and not self.interpolates:
                refine_knots(self, plan, k, density)
        revise_surfaces(self, plan, looks and not self.interpolates)
        if not self.interpolates:
            turn_slopes(self, plan, self._designs)
        if self._is_first and self._rests_on_weights():
            plan.is_rebuilt, start = True, start._replace(pieces={})
        self._is_first = False
        if plan.is_rebuilt and self._designs < _MOST_DESIGNS:
            self._designs += 1
            if (
                plan.has_jumped
                or plan.nuggets.keys() != self.layout.nuggets.keys()
                or self._has_surfaces()
            ):
                self._looked = None
            self.rebuild(plan.next_layout(), start)
            # A first pass has no leverages, so its step would undo a covariance that has them.
            self._may_choose = not (
                self.family.reweighted and any(b.slopes for b in self.layout.terms)
            )
            return True
        rho = (
            self.basis.start(plan.hints, self.problem.gram.sizes, self.bounds)
            if plan.has_jumped
            else self._rival()
            if is_last and self.solution.problem.inflations is None  # or V ranks no minima
            else None
        )
        if rho is not None:
            self.lambdas = Lambdas(rho.clip(*self.bounds[:2]))
        return rho is not None

    def _starts_to_count_lambdas(self) -> bool:
        """REML takes the lambdas as known when it estimates the scale. Many curves on few rows can
        then be tuned to pass through every y, and the scale vanishes. So once the curves take over
        half of the rows, each lambda after the first counts as one more unpenalized column. At the
        minimum of V, at least so many residual df are left. A family's own scale cannot be checked
        on so few, since the curves take up any excess, so the scores' is used."""
        at, terms, rows = self.solution, self.layout.terms, self.layout.census.rows
        if self.spent or self.df < CROWDED * rows:
            return False
        bounds, free, is_curve = self.bounds, self.basis.null_size, np.zeros(len(at.rho), bool)
        for piece, slot in zip(self.columns.penalized, self.columns.slots, strict=True):
            is_curve[slot] = bool(terms[piece.term].kernels) and not terms[piece.term].shrunk
        if free + at.dfs[is_curve].sum() < CROWDED * rows:
            return False
        chosen = int(np.count_nonzero(is_curve & (bounds.lower < bounds.upper)))
        spent = min(chosen - 1, int(CROWDED * (rows - free)))
        family = self.family.distrusted()
        if spent < 1 or family.dispersion(self.layout.census, free).scale:
            return False
        self.family, self.spent, self._inflated_at = family, spent, []
        self.problem = self.problem._replace(dispersion=self._dispersion())
        self.lambdas = Lambdas(self.basis.start({}, self.problem.gram.sizes, bounds))
        return True

    def _has_surfaces(self) -> bool:
        """Or any other smooth terms whose residuals show only whether they need more."""
        shown = (k for k, b in enumerate(self.layout.terms) if b.kernels and not b.hidden)
        return not all(is_refined(self, k) for k in shown)

    def _rests_on_weights(self) -> bool:
        """Whether the functions must be found again, as the first weights were far from the fit's.
        Under a link, that matters only where the weights define a term, as they do a stated df."""
        stated = any(b.select or b.options.df or b.options.rank for b in self.layout.terms)
        return self._is_reweighed or (self.family.reweighted and stated)

    def _rival(self) -> Any:
        """rho at a lower minimum of V, if some lambda's profile points to one. Each is tried
        once."""
        at = self.solution
        places, rises = self.lambdas.rivals(at, self.problem.dispersion, _RIVAL)
        for j in np.argsort(rises)[: np.count_nonzero(rises < _RIVAL)].tolist():
            if self.plan.may_jump(key := (j, round(places[j])), 1.0):
                self.plan.jump(key, 1.0)
                rho = np.where(np.arange(len(at.rho)) == j, places, at.rho)
                converge(search := _Rival(at, j, rho), _GAINED**0.5)
                found, gradient = search.least, at.problem.log_det_gradient
                if found is None or search.is_back:
                    continue
                moved = 0.0 if gradient is None else gradient @ (found.step - at.step)
                if found.value + moved < at.value - self.lambdas.gain - _GAINED:
                    return found.rho
        return None

    def _drop_idle_nuggets(self, plan: Plan) -> None:
        for k, j in self.layout.nuggets.items():
            df = self.solution.dfs[self.columns.lambdas_of(j)[0]]
            if df < 1 and not self.layout.terms[k].options.nugget:
                del plan.nuggets[k]
                plan.is_rebuilt = True

    def _join_overlapping(self, plan: Plan) -> None:
        """Groups that are kept apart count twice the df that they share, as nested ones do. With A
        the pivots of two groups and C their products, that is about the sum of C_ij^2 / (A_i A_j),
        which one product with random signs measures."""
        groups = [group for group in self.design.groups if group.depth == 1]
        if len(groups) < 2:
            return
        signs, pivots = np.zeros((2, self.design.length))
        for group in groups:
            mu = np.exp(self.solution.rho[self.columns.lambdas_of(group.members[0] - 1)]).sum()
            pivots[group.span] = abs(group.own(self.sums.gram.own).ravel()) + mu
            draws = np.random.default_rng(group.span.start).random(group.n_levels)
            signs[group.span] = np.sign(draws - 0.5) / np.sqrt(pivots[group.span])
        products = self.sums.times(signs)
        for group in groups[:-1]:
            span, k = group.span, group.members[0] - 1
            shared = products[span] - group.own(self.sums.gram.own).ravel() * signs[span]
            df = self.solution.dfs[self.columns.lambdas_of(k)[0]]
            share = LIGHT if self.layout.terms[k].parent is not None else _OF_STATED
            if shared**2 @ (1 / pivots[span]) > share * self.task.tol * df + 5:
                plan.change(joined=plan.layout.joined | {self.layout.name(k)})


def solve(
    task: Task,
    family: Family,
    start: Start | None = None,
    kind: Any = Revised,
    precision: float = 1e-6,
) -> Revised:
    """Within the task's tol of the exact fit, or a coarser `precision` if it is only a start."""
    if task.tol < _EXACT_TOL:
        task = task._replace(layout=replace(task.layout, exact=True))
    fit = kind(task, family, start)
    fit.finish(converge(fit, max(task.tol, precision)))
    return fit


def roughly(task: Task, family: Family, start: Start | None = None, kind: Any = Fit) -> Fit:
    """On this layout alone, and only to within a standard error or two."""
    fit = kind(task, family, start)
    fit.finish(converge(fit, (1 + family.iterated) * ROUGHLY))
    return fit
