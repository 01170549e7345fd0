"""A fit to rows: the steps that `problem.converge` takes, and the state that they move.

A pass gives a quadratic model of the deviance, and the gradient of log|H| in the coefficients. Its
minimum is Newton's step, and each lambda moves by it too. The fixed point is Laplace's REML.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core.engine.lambdas import Lambdas
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..families.base import NOISELESS, Dispersion, Evidence, Family, Loss, Totals
from ..model.design import Predictor
from ..model.gram import Coupling, Gram
from ..model.posterior import LocalCovariance, Sandwich, covariance_of
from ..rows.source import Batch, Source
from .coupling import Couplings
from .eigenbasis import Eigenbasis, Hints
from .identification import check_identified
from .joint_passes import JointPasses
from .layout import Layout
from .passes import Pass, Passes, Sums
from .prior import WeakPrior
from .problem import ROUGHLY, Problem, Search, Singular, converge, penalty_at, solution_at, solved
from .sandwich import Dependence, sandwich_of
from .ties import LONG_PASS, ties_of

KEPT_DIGITS = 1e-6  # Q over the deviance that it is taken from, below which a pass is repeated
_MOST_PASSES = 200
_MOST_SHORTENINGS = 8  # of one step, each harsher than the last, before it is given up
_SUFFICIENT = 0.2  # of the fall that a step promised; one that gains less may swing to and fro
# Times tol and y's own spread: a distance so small is close enough, whatever the standard error.
_CLOSE_ENOUGH = 1e-4
# Times the root of a gain in V, as a distance: so each lambda ends within a third of its own error.
# Variances are results in themselves, so theirs go further, and to lme4's digits if that is cheap.
_OF_LAMBDAS, _OF_VARIANCES, _OF_FEW_VARIANCES = 0.15, 1.0, 50.0
# Times tol: a change in the weights that hardly slows Newton's steps, or moves a lambda; and one
# that the errors may ignore, as it moves them by half as much.
_DRIFT, _DRIFT_OF_ERRORS = 2.0, 0.5
# The inflations are taken again once a lambda's df has changed by this share, and by as much of
# one df; but only so often on one design, as each would else chase the other for ever.
_SAME_DF, _MOST_SANDWICHES = 0.25, 8
_FEW = 400  # columns
_MOST_POLISHED = 60  # steps, after which V is so flat that no variance has more digits to find
# The variance of a row's linear predictor, over which the curvature changes twenty-fold. Laplace's
# method then says nothing of the row, and would reward each step towards separation.
_WIDEST = 9.0

Link = Callable[[Batch], Floats]  # a linear predictor


class Task(NamedTuple):
    layout: Layout
    source: Source
    shift: float
    tol: float
    dependence: Dependence | None = None  # if the errors are to come from the scores


class Start(NamedTuple):
    """An earlier fit to go on from, on any cells."""

    link: Link
    hints: Hints
    pieces: dict[int, Any]  # as `Eigenbasis.made`, if they suit the coming weights


class _Null(NamedTuple):
    """The totals of a model with the shift alone, on these rows and under this loss."""

    source: Source | None = None
    loss: Loss | None = None
    totals: Totals | None = None


class Fit(Search):
    """On the layout of a task, until `rebuild` gives it another. `revision.Revised` does that."""

    sums: Sums  # of the last pass
    df: float  # of the last solution
    _is_first_step: bool  # on this design, so its problem was made about a start and not a fit
    is_stale = (
        False  # its Gram matrix is from an earlier pass, whose weights will not do for errors
    )
    spent = 0  # df that choosing the lambdas costs, if those are counted
    _null = _Null()

    def __init__(self, task: Task, family: Family, start: Start | None = None) -> None:
        self.task, self.family, self.converged = task, family, False
        census = task.layout.census
        typical = task.shift if task.layout.schema.intercept else family.null_link(census)
        self._unit = family.link.unit(typical + census.mean_offset) ** family.reweighted
        self.linear_deviance = -1.0  # the deviance that the unpenalized columns leave
        self.prior: WeakPrior | None = None
        self.left_range = self._is_indefinite = self._is_cautious = self._is_reweighed = False
        self._passes, self._proposals, self._distance = 0, 0, np.inf
        # Working responses that are taken at y itself are too rough to choose lambda from.
        self._may_choose = start is not None or not family.iterated
        self._has_chosen = start is not None
        first = Start(partial(family.linked_start, typical), {}, {})
        self.rebuild(task.layout, start or first)

    # ---- What it has found

    def predictor(self, coefficients: Floats | None = None) -> Predictor:
        b = self.coefficients if coefficients is None else coefficients
        return Predictor(self.design, self.columns.whole.expand(b), self.task.shift)

    def link(self, coefficients: Floats | None = None) -> Link:
        """The linear predictor, for rows of the fit."""
        return self.passes.link(self.predictor(coefficients).beta)

    def start(self, with_basis: bool = False) -> Start:
        rho, pairs = self.lambdas.rho, zip(self.basis.keys, self.columns.slots, strict=True)
        hints = {key: rho[slot].copy() for key, slot in pairs}
        # Under a stated link, only a pass can show that Newton's last step is tame.
        b = self.problem.anchor if self.family.stated_link and not self._is_first_step else None
        return Start(self.link(b), hints, self.basis.made if with_basis else {})

    def scale_for(self, df: float) -> float:
        """That of the standard errors in which `tol` is taken, for so many df."""
        dispersion = self.problem.dispersion
        rounding = NOISELESS * dispersion.floor / (dispersion.residual_df + 1)
        return max(
            self.solution.scale, rounding, _CLOSE_ENOUGH**2 * self.linear_deviance / (df + 1)
        )

    @property
    def negligible(self) -> float:
        """A squared distance, summed over the rows."""
        return (_CLOSE_ENOUGH * self.task.tol) ** 2 * self.linear_deviance

    @property
    def interpolates(self) -> bool:
        """Whether the residuals are themselves within the allowed distance."""
        at = self.solution
        return at.squares - at.penalty < max(
            NOISELESS * at.problem.dispersion.floor, self.negligible
        )

    @property
    def has_its_errors(self) -> bool:
        """Whether its Gram matrix will do for them. They take the expected curvature."""
        return self.family.canonical and not self.is_stale

    @property
    def by_laplace(self) -> "Fit":
        """Itself, unless it has gone on by quadrature."""
        return self

    @property
    def optimism(self) -> float:
        """How many times the scale is larger than the residuals and their leverages say."""
        left = max(self.layout.census.rows - self.df, 1)
        return left / max(left - self.spent, 1)

    def null_totals(self, loss: Loss) -> Totals | None:
        """If a pass has taken them."""
        return self._null.totals if self._null[:2] == (self.task.source, loss) else None

    def local_covariance(self) -> Any:
        """At unit scale, for the rows' leverages."""
        covariance = covariance_of(self.solution.factor, self.problem.gram.coupled)
        return LocalCovariance(covariance).covering()

    def sandwich(
        self, at: Solution, b: Floats, scale: float, is_final: bool = True
    ) -> Sandwich | None:
        """With the H of this solution, if the errors are to come from the scores."""
        if not self.task.dependence or self.interpolates:
            return None
        beta, terms = self.columns.whole.expand(b), self.layout.terms
        given = self.passes, self.task.dependence, self.family
        return sandwich_of(*given, terms, at, beta, scale / self.optimism, is_final)

    def nearby(self) -> tuple[tuple[Problem, float], ...]:
        """The problem at other values of the noise's parameter, each with what that adds to V."""
        return ()

    # ---- Making a problem

    def rebuild(self, layout: Layout, start: Start) -> None:
        """The first pass on a design expands the loss about the start, which need not lie in its
        span. So it is written about coefficients of zero."""
        self.task, self.layout = self.task._replace(layout=layout), layout
        self.design = layout.design()
        self.solution = self.problem = self.sums = None  # type: ignore[assignment]
        source, shift = self.task.source, self.task.shift
        self.passes = (
            JointPasses(source, self.design, shift)
            if self.family.joint
            else Passes(source, ties_of(self.design, layout.census), shift)
        )
        sums, plain = self._first_sums(start)
        self.basis = basis = Eigenbasis(layout, self.design, sums, start.pieces, plain)
        if self.linear_deviance < 0:
            self.linear_deviance = check_identified(layout, plain, basis.columns, basis.null_size)
        self.couplings = Couplings(basis.columns, layout.terms, self.task.tol)
        self._begin(sums, self._measured([p.sizes for p in basis.penalized], sums), start.hints)

    def _measured(self, sizes: list[Floats], sums: Sums) -> list[Floats]:
        """Anew for the pieces that may have light functions. A function's own size leaves out the
        constant that centres it, but under uneven weights that constant ties it to the others."""
        wanted = self.couplings.truncated
        return [
            self.basis.measured(j, sums.gram) if j in wanted else x for j, x in enumerate(sizes)
        ]

    def _begin(self, sums: Sums, sizes: list[Floats], hints: Hints) -> None:
        self.columns, self._is_first_step, self._ones = self.basis.columns, True, sums.ones
        self.curvatures: dict[int, float] = {}  # V's in some rho, where the problem's is too high
        self.inflations, self._inflated_at = np.ones(self.columns.lambdas), list[Floats]()
        self._weighed_at: Any = None  # the local coefficients and the family's numbers
        self.bounds = self.basis.bounds(sizes, self.family.unit_of_loss)
        self.lambdas = Lambdas(self.basis.start(hints, sizes, self.bounds))
        self._pose(sums, np.zeros(self.columns.size), sizes, None)

    def _first_sums(self, start: Start) -> tuple[Sums, Sums]:
        """And the same for independent noise."""
        self._loss, self._is_cautious = self.family.row(), False
        null, wanted = self.null_totals(self._loss), Pass(ones=True)
        if self.family.iterated:
            wanted = Pass(self._loss, expected=True, ones=True, null=not null, start=start.link)
        sums = self.passes.sums(wanted, None)
        self._null = _Null(self.task.source, self._loss, null or sums.totals)
        self._baseline = (null or sums.totals).null_deviance
        return sums, sums

    def _pose(self, sums: Sums, anchor: Floats, sizes: Any, last: Coupling | None) -> None:
        """The problem that these sums make, if they were taken at the anchor."""
        coupling = self.couplings.suiting(sizes, self.lambdas.rho, last)
        is_same = self.sums is not None and sums.gram is self.sums.gram and coupling is last
        gram = self.problem.gram if is_same else Gram(coupling, sums.gram, sizes)
        change, dispersion = self.columns.whole, self._dispersion()
        self.sums, gradient = sums, sums.log_det_gradient
        self.problem = Problem(
            self.columns,
            self.couplings,
            gram,
            change.project(sums.score),
            anchor,
            sums.deviance,
            dispersion,
            self._ridge(gram, dispersion, anchor),
            self.bounds,
            partial(_times, change, sums.times),
            change.project(gradient) if gradient is not None and gradient.any() else None,
        )

    def _dispersion(self) -> Dispersion:
        """A nugget can pass through every y. As the noise then vanished, only the bounds of the
        lambdas would part the nugget from its trend, so Q has a least value beside one."""
        found = self.family.dispersion(self.layout.census, self.basis.null_size + self.spent)
        if self.layout.nuggets and found.scale is None:
            return found._replace(least_q=_CLOSE_ENOUGH**2 * self.linear_deviance)
        return found

    def _ridge(self, gram: Gram, dispersion: Dispersion, b: Floats) -> Floats:
        """On the unpenalized columns, near these coefficients."""
        family, layout, columns = self.family, self.layout, self.columns
        ridge = (columns.owners == columns.lambdas) * dispersion.ridge
        if family.may_separate:
            self.prior = self.prior.on(columns) if self.prior else None
            prior = self.prior = self.prior or WeakPrior.of(gram, layout.sources)
            small = min(family.size_of_row(layout.census), 1) if dispersion.scale else 1
            unit = small * dispersion.of(self.sums.deviance)
            ridge[prior.places] += unit * prior.ridge(b[prior.places], self.task.tol)
        return ridge

    # ---- The steps of the loop

    def solve(self) -> float:
        """Newton's step in the coefficients. Its length is what is left of their way."""
        near, rho, tol = self.solution, self.lambdas.rho, self.task.tol
        df = self.df if near else self.basis.null_size + len(rho)
        error = df * max(tol / 10, min(self._distance, 2) / 10) ** 2
        self.problem = self.problem.suiting(rho)
        at = solution_at(self.problem, rho, near, error)
        if at.value == np.inf and not (
            self._is_first_step or self._is_cautious or self.family.canonical
        ):
            self._is_indefinite = True  # the observed curvature is negative in too many rows
            self._pass_at(self.problem.anchor)
        try:
            self.solution = at if at.value < np.inf else solved(self.problem, rho, None, error)
        except Singular:
            self._refuse_the_link()
            raise
        at, self.problem = self.solution, self.solution.problem
        if at.rho is not rho:  # rounding allows no smaller lambdas
            np.copyto(self.bounds.lower, at.rho, where=at.rho > rho)
        self.coefficients, self.df = at.coefficients, self.basis.null_size + float(at.dfs.sum())
        if not self.family.iterated:
            return 0.0 if at.squares > KEPT_DIGITS * self.problem.deviance else np.inf
        if self._is_first_step:
            return np.inf
        df = self.df
        moved = (at.gain / self.scale_for(df) / df) ** 0.5
        return max(moved, self._is_cautious and not self._is_indefinite)

    def update_family(self) -> float:
        if self._is_first_step or not self.family.iterated:
            return 0.0
        at, sums, df, totals = self.solution, self.sums, self.df, self.sums.totals
        of_log_det, gradient = 0.0, at.problem.log_det_gradient
        if self.family.estimates_shape:  # the best coefficients move with the shape
            shape_scores = self.columns.whole.project(sums.shape_scores)
            # The leverages add up to the df. Without them, every row's variance is taken alike.
            of_log_det = df * totals.levered_slope / max(totals.levered, 1e-300)
            of_log_det += (
                0.0 if gradient is None else float(gradient @ at.factor.solve(shape_scores))
            )
            totals = totals._replace(
                shape_slope=totals.shape_slope - 2 * float(shape_scores @ at.step)
            )
        fall = min(max((at.squares - at.penalty) / max(sums.deviance, 1e-300), 0.1), 10)
        free = self.basis.null_size + self.spent
        rows = self.layout.census.rows
        taken = rows - (rows - df) / self.optimism if self.spent else df
        sizes = self.layout.census, free, taken, at.squares, at.penalty, fall
        evidence = Evidence(*sizes, totals, sums.seen, self._has_chosen, of_log_det)
        self.family, drift = self.family.updated(evidence)
        return drift * at.scale / self.scale_for(df)  # a scale that is negligible moves no fit

    def propose_lambdas(self) -> float:
        self._has_chosen = self._has_chosen or (self._may_choose and not self._is_first_step)
        if not self._may_choose:
            self._may_choose = True
            return np.inf
        at, scale = self.solution, self.scale_for(self.df)
        if self.task.dependence:
            self._inflate()
        moved = self.lambdas.propose(at, self._dispersion(), scale)
        if (
            self._is_first_step and self.family.iterated
        ):  # its criterion is too rough to learn a damping from
            self.lambdas.forget()
        weight = _OF_VARIANCES if self.layout.has_variances else _OF_LAMBDAS
        if self.layout.has_variances and at.factor.size <= _FEW and not self.family.iterated:
            weight = _OF_FEW_VARIANCES
        self._proposals += 1
        weight = weight if self._proposals < _MOST_POLISHED else _OF_LAMBDAS
        moved = max(moved, min(weight * self.lambdas.gain**0.5, ROUGHLY / 2))
        return moved if self.layout.nuggets else moved * (at.scale / scale) ** 0.5

    def _inflate(self) -> None:
        """First at the smooth start, since a rough curve hides what its rows share."""
        at, seen = self.solution, self._inflated_at
        is_known = seen and (abs(at.dfs - seen[-1]) <= _SAME_DF * (1 + at.dfs)).all()
        if not is_known and len(seen) < _MOST_SANDWICHES and len(at.rho):
            seen.append(at.dfs)
            if found := self.sandwich(at, self.coefficients, at.scale, False):
                self.inflations = found.inflations
        at.inflate(self.inflations)

    def evaluate(self, distance: float) -> bool:
        """A pass at the new coefficients, or nearer if the penalized deviance does not fall
        enough."""
        at, family, self._distance = self.solution, self.family, distance
        if not family.iterated:  # the sums are exact, but for lost digits
            if at.squares <= KEPT_DIGITS * self.problem.deviance:
                self._pass_at(self.coefficients)
            return True
        b, old, loss = self.coefficients, self.problem.anchor, self._loss
        before = self._baseline + penalty_at(at, old)
        owed = 0.0 if self._is_first_step else _SUFFICIENT * self._promised()
        # After a lambda has risen far, the intercept alone may be the better place to go on from.
        if (null := self.null_totals(loss)) and before > null.null_deviance:
            old, before, owed = np.zeros(len(b)), null.null_deviance, 0.0
        information = abs(self.sums.gram.table[0, 0]) * self._unit**2 * family.reweighted
        before += 1e-10 * abs(before) + 1e-15 * information  # for rounding
        for shortened in range(_MOST_SHORTENINGS + 1):
            sums = self._sums_at(b, loss, shortened > 0)
            value = sums.totals.earlier_deviance
            self.left_range |= value == np.inf and family.link.is_bounded
            if value + penalty_at(at, b) + owed <= before:
                break
            share = 0.5 ** (shortened + 1) * (shortened + 1 < _MOST_SHORTENINGS)
            b, owed = old + share * (b - old), share * owed
        self._take(sums, b)
        return self._passes < _MOST_PASSES and sums.deviance < np.inf

    def _promised(self) -> float:
        """The fall in the penalized deviance, by the quadratic model."""
        at = self.solution
        return max(at.problem.deviance + penalty_at(at, at.problem.anchor) - at.squares, 0.0)

    def tried(self, wanted: Pass) -> tuple[Floats, Sums]:
        """The final coefficients, and a pass at them. They are those after the last step, unless
        that is not as harmless as its length says. It may leave the link's range, or flip rows that
        were all but certain and so had no weight."""
        at, b, old = self.solution, self.coefficients, self.problem.anchor
        sums = self.sums_of(wanted._replace(earlier=self._loss), b)
        rise = (
            sums.totals.earlier_deviance - self._baseline + penalty_at(at, b) - penalty_at(at, old)
        )
        if self._is_first_step or (rise < self.scale_for(self.df) and sums.deviance < np.inf):
            return b, sums
        return old, self.sums_of(wanted, old)

    def sums_of(self, wanted: Pass, b: Floats) -> Sums:
        return self.passes.sums(wanted, self.columns.whole.expand(b))

    def finish(self, converged: bool) -> None:
        """A fit that has not converged ends at the best coefficients for its last lambdas."""
        family, settled = self.family, converged
        if self.solution is None:
            self.solve()
        if family.iterated and not converged:
            settled = converge(held := Held(self), self.task.tol)
            vars(self).update(vars(held))
        self.converged = converged
        if not settled:
            self._refuse_the_link()
        if family.iterated and not settled and not self._is_first_step:
            self.coefficients = self.problem.anchor

    def _refuse_the_link(self) -> None:
        """If a fit that has failed was ever stopped by the end of the link's range."""
        if self.left_range:
            raise ValueError(
                f'Under link="{self.family.link.name}" the best fit would take the mean out of its '
                f'range in some rows; use link="{self.family.own_link.name}", or fewer terms.'
            ) from None

    # ---- Passes

    def reweigh(self, source: Source) -> None:
        """Goes on with the same design and coefficients, on rows with another y or other
        weights."""
        self.task = self.task._replace(source=source)
        self.passes, self._is_reweighed = Passes(source, self.passes.ties, self.task.shift), True
        self._pass_at(self.coefficients)

    def _pass_at(self, b: Floats) -> None:
        self._take(self._sums_at(b, self._loss, False), b)

    def _sums_at(self, b: Floats, earlier: Any, is_wild: bool) -> Sums:
        """A row with a large score and a vanishing curvature, such as an event where none is
        expected, promises the quadratic model any gain. The step overshoots, and the lambdas fall
        to collect that gain. So the first passes are cautious, as is any after a wild step."""
        family, self._passes = self.family, self._passes + 1
        self._loss, is_wild = family.row(), is_wild or self._is_indefinite or not self._has_chosen
        self._is_cautious = is_wild and family.reweighted
        beta = self.columns.whole.expand(b)
        drift = np.inf if is_wild or self._is_reweighed else self._drift(beta)
        wanted = Pass(
            self._loss,
            gram=(family.iterated or self._is_reweighed) and drift > _DRIFT,
            cautious=self._is_cautious,
            reach=family.link.reach,
            unit=self._unit,
            widest=_WIDEST * self._unit**2 / self.solution.scale,
            spread=family.spread_of_squares,
            shape=family.nudged,
            earlier=earlier,
            observe=family.light().observe,
            **({} if is_wild or not family.reweighted else self._leverages()),
        )
        if wanted.gram:
            self._weighed_at = None if self._is_cautious else (beta, family.numbers)
        self.is_stale = _DRIFT_OF_ERRORS < drift <= _DRIFT
        return self.passes.sums(wanted, beta)

    def _drift(self, beta: Floats) -> float:
        """Of the weights since the last Gram matrix, over tol; infinite if a new one is cheap.

        A weight's logarithm changes no faster than the linear predictor. Each local coefficient is
        about its term's value in one region or level, so those with few rows count like any other.
        """
        family, tol = self.family, self.task.tol
        turning = self.design.width * self.columns.top.work / _core.sparse.PAIR_COST  # to X'WX
        is_cheap = self.layout.census.rows * self.design.pairs + turning < LONG_PASS
        if is_cheap or not family.reweighted or self._weighed_at is None or self.design.dense:
            return np.inf
        before, numbers = self._weighed_at
        if any(abs(a - b) > tol * abs(b) for a, b in zip(family.numbers, numbers, strict=True)):
            return np.inf
        return float((beta - before) ** 2 @ self.design.shares) ** 0.5 / (tol * self._unit)

    def _take(self, sums: Sums, b: Floats) -> None:
        gram, sizes = self.problem.gram, self.problem.gram.sizes
        self._is_first_step, self._baseline, self.coefficients = False, sums.deviance, b
        if sums.gram is None:
            sums = sums._replace(gram=self.sums.gram, times=self.sums.times)
        else:
            sizes = self._measured(sizes, sums)
        self._pose(sums._replace(ones=self._ones), b, sizes, gram.coupling)

    def _leverages(self) -> dict[str, Any]:
        """They move the fit by up to a row's mean variance on the link scale, in standard errors.
        That is often large only at levels with few rows, whose own variances are then enough."""
        if self.family.joint:
            return {}
        at, columns, variances = self.solution, self.columns, np.zeros(self.design.length)
        df, diagonal = self.df, None
        for piece, slot in zip(columns.penalized, columns.slots, strict=True):
            block = self.design.blocks[piece.term + 1]
            is_plain = block.levels is not None and block.factor is None and not block.mix
            if piece.columns is None and is_plain:
                diagonal = self.design.by_level(self.sums.gram, piece.term + 1).ravel()
                variances[piece.rows] = 1 / (abs(diagonal) + np.exp(at.rho[slot]))
                df -= at.dfs[slot.start]
        if 2 * df * at.scale > self.task.tol * self._unit**2 * abs(self.sums.gram.table[0, 0]):
            return {"covariance": self.local_covariance()}
        return {} if diagonal is None else {"variances": variances}


class Held(Fit):
    """Another fit on the same design, at the same lambdas and family, perhaps without some
    columns."""

    def __init__(self, fit: Fit, without: Any = None) -> None:
        vars(self).update(vars(fit))
        self.lambdas, self._without, self._passes = Lambdas(fit.solution.rho), without, 0
        self._full = fit.solution
        self.bounds = fit.bounds._replace(lower=fit.bounds.lower.copy())
        if without is not None:  # it starts from the intercept alone
            self._pass_at(np.zeros(self.columns.size))

    def _ridge(self, gram: Gram, dispersion: Dispersion, b: Floats) -> Floats:
        ridge = super()._ridge(gram, dispersion, b)
        if self._without is None:
            return ridge
        return self.problem._replace(ridge=ridge).pinning(self._without).ridge

    def solve(self) -> float:
        """Without some columns only the rise in Q matters, so the precision is in proportion to
        that, from a rise of two."""
        distance = super().solve()
        rise = (self.solution.squares - self._full.squares) / self._full.scale
        return (
            distance
            if self._without is None or distance >= 1
            else distance / max(rise / 2, 1) ** 0.5
        )

    def update_family(self) -> float:
        return 0.0

    def propose_lambdas(self) -> float:
        return 0.0

    def _leverages(self) -> dict[str, Any]:
        return {}


def _times(change: Any, times: Callable[[Floats], Floats], x: Floats) -> Floats:
    return change.project(times(change.expand(x)))
