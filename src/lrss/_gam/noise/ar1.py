"""AR(1) errors, whose precision matrix is tridiagonal once the rows are in order of time.

With u the residuals times the roots of their weights, and phi the correlation across a link
between neighbours, the sum of squares is

    sum_i u_i^2  +  sum over links (phi^2 (u_i^2 + u_j^2) - 2 phi u_i u_j) / (1 - phi^2).

Links of the commonest length share one phi, so their sums are taken once for every rho.
"""

from dataclasses import replace
from functools import partial
from math import atanh, exp, log, tanh

import numpy as np

from ..._threads import fold_tasks
from ..._types import Floats
from ..families.base import Family
from ..families.gaussian import Gaussian
from ..families.serial import GAP, SAME_GAP, Serial, correlations, link_weights, with_weights
from ..model.design import Matrix, Predictor
from ..model.gram import Gram
from ..rows.source import Batch, InMemory
from ..solve import revision
from ..solve.curves import DECISIVE, Density, is_refined, refine_knots, revise_curves
from ..solve.fit import Fit, Start, Task
from ..solve.passes import Part, Pass, Passes, Sums, completed, summing_step
from ..solve.plan import Plan
from ..solve.problem import Problem, minimize, solution_at
from ..terms.base import Bound

_SCAN = (3.0, 2.0, 1.3, 0.7, 0.0, -0.7)  # points, from smooth curves to rough ones
_UNEVEN_SCAN = (*_SCAN, -1.8, -3.0)  # where gaps are uneven; at the last, rho rounds to zero
_HOPELESS = 20  # in V, for each local column: no curve on these cells could win that back
_ROWS_A_COLUMN = 500
_NUDGE = 0.002  # of a point, in the differences that give its slope and curvature
_NEARBY = (0.7, 1.5, 3.0, 6.0)  # standard errors by which rho may rise when a term is left out
_LIMIT = 7.0  # of a point: 1 - rho is 2e-6, and the sums keep four digits


def tied_variables(batch: Batch, terms: list[Bound]) -> frozenset[int]:
    """Those with a link between two levels or values, whose block of B'WB is then not diagonal."""
    linked, columns = np.isfinite(batch.numbers[GAP][:-1]), batch.codes | batch.numbers
    keys = {key for bound in terms for key in bound.uses}
    return frozenset(
        key for key in keys if ((columns[key][1:] != columns[key][:-1]) & linked).any()
    )


def _tridiagonal_sums(
    at: Predictor, batch: Batch, own: Floats, between: Floats, n_threads: int | None
) -> list[Floats]:
    """(table, own, score, squares), for a precision with this diagonal, and `between` each row and
    the next."""
    design, step, n = at.design, summing_step(at.design), batch.rows

    def task(index: int) -> list[Floats]:
        gram, score, deviance = design.zeros(), np.zeros(design.length), np.zeros(1)
        stop = min((index + 1) * step, n)
        for first in range(index * step, stop, design.height):
            last = min(first + design.height, stop)
            rows = Part(design, batch.take(slice(first, last + 1)).packed())  # with the next row
            diagonal = np.zeros(rows.batch.rows)
            diagonal[: last - first] = own[first:last]
            links = between[first : first + rows.batch.rows - 1].astype(np.float64)
            diagonal, scores, links, squares = with_weights(
                rows.batch, at.of_rows(rows), diagonal, links
            )
            for lag, weights in enumerate((diagonal, links)):
                if weights.any():
                    rows.add_gram(weights, lag, gram)
            rows.add_transposed(scores, score)
            deviance += squares
        return [*gram, score, deviance]

    found = fold_tasks(task, max(1, -(-n // step)), n_threads, _plus)
    return [*completed(design, Matrix(*found[:2])), *found[2:]]


def _plus(ours: list[Floats], theirs: list[Floats], share: float = 1.0) -> list[Floats]:
    return [a + share * b for a, b in zip(ours, theirs, strict=True)]


class _Whitened:
    """The sums at any rho."""

    def __init__(self, source: InMemory, passes: Passes, at: Predictor) -> None:
        self.at, self.n_threads, batch = at, source.n_threads, source.whole()
        gaps = batch.numbers[GAP]
        regular = abs(gaps - 1) < SAME_GAP
        self.regular_links = int(np.count_nonzero(regular))
        self.plain = plain = passes.sums(Pass(ones=True), at.beta)
        self.alone = [*plain.gram, plain.score, np.array([plain.deviance])]
        # The rows that lack a regular link on either side, which include both ends of the others.
        lacking = (~regular).astype(np.int8)
        lacking[0] += 1
        lacking[1:] += ~regular[:-1]
        odd = np.flatnonzero(lacking)
        self.odd = batch.take(odd).packed()
        self.odd_gaps = np.where(regular[odd], np.inf, gaps[odd])
        self.negative = bool(
            (
                abs(self.odd_gaps.clip(max=2**40) - self.odd_gaps.clip(max=2**40).round()) < 1e-6
            ).all()
        )
        self.ends = self.lagged = None
        if self.regular_links:
            lacks = _tridiagonal_sums(
                at, self.odd, -1.0 * lacking[odd], np.zeros(len(odd)), self.n_threads
            )
            self.ends = _plus(lacks, self.alone, 2)
            self.lagged = _tridiagonal_sums(
                at, batch, np.broadcast_to(0.0, batch.rows), regular, self.n_threads
            )

    def sums(self, rho: float) -> tuple[Sums, float]:
        """And the log determinant of the correlations."""
        total, log_det = self.alone, self.regular_links * np.log1p(-rho * rho)
        for part, share in zip((self.ends, self.lagged), link_weights(rho), strict=True):
            total = _plus(total, part, share) if part else total
        if np.isfinite(self.odd_gaps).any():
            phi = correlations(rho, self.odd_gaps)
            ends, between = link_weights(phi)
            own = ends + np.concatenate([[0.0], ends[:-1]])
            total = _plus(total, _tridiagonal_sums(self.at, self.odd, own, between, self.n_threads))
            log_det += np.log(np.maximum((1 - phi) * (1 + phi), 1e-12)).sum()
        gram, (score, deviance) = Matrix(*total[:2]), total[2:]
        times = partial(self.at.design.product, gram)
        return Sums(gram, score, deviance.item(), self.plain.ones, times=times), float(log_det)

    def rho_at(self, point: float) -> float:
        """The search is in atanh(rho), or in the log of the rate of decay where gaps are uneven.

        The two agree near one. But a gap may be a tiny part of a step, and the errors across it
        are then correlated at any rho but one of many orders of magnitude below one.
        """
        return tanh(point) if self.negative else exp(-2 * exp(-2 * point))

    def point_of(self, rho: float) -> float:
        if self.negative:
            return atanh(rho)
        return -log(-log(rho) / 2) / 2 if rho else _UNEVEN_SCAN[-1]


class _InSeries(Fit):
    """rho is one more parameter of the family, which each turn of the loop moves by Newton's
    step."""

    family: Serial
    _step, _damping = 0.0, 1.0

    def _first_sums(self, start: Start) -> tuple[Sums, Sums]:
        self._whiten(Predictor(self.design, None, self.task.shift))
        if self.family.rho < 0 and not self._whitened.negative:
            raise ValueError(
                "rho is negative, which needs times that are whole steps apart; use rho >= 0."
            )
        return self._sums(), self._whitened.plain

    def _whiten(self, at: Predictor) -> None:
        assert isinstance(self.task.source, InMemory)
        self._whitened = _Whitened(self.task.source, self.passes, at)

    def _sums(self) -> Sums:
        sums, log_det = self._whitened.sums(self.family.rho)
        self.family = replace(self.family, log_det=log_det)
        return sums

    def _pass_at(self, b: Floats) -> None:
        self._whiten(self.predictor(b))
        self._take(self._sums(), b)

    def _at(self, point: float) -> tuple[Problem, float]:
        """The problem at another rho, and the log determinant of its correlations."""
        (sums, log_det), old = self._whitened.sums(self._whitened.rho_at(point)), self.problem
        sizes = [self.basis.measured(j, sums.gram) for j in range(len(old.gram.sizes))]
        gram, score = (
            Gram(old.gram.coupling, sums.gram, sizes),
            self.columns.whole.project(sums.score),
        )
        return old._replace(
            gram=gram, score=score, deviance=sums.deviance, times=gram.times
        ), log_det

    def scan(self) -> float:
        """A rough curve with little correlation is the rival of a smooth one with much. Gives the
        fall in V from the last point tried, at which rho is zero or less."""
        found: list[tuple[float, float, Floats]] = []
        for point in _SCAN if self._whitened.negative else _UNEVEN_SCAN:
            problem, log_det = self._at(point)
            best = minimize(problem, self.lambdas.rho, 0.3)
            found.append((best.value + log_det, point, best.rho))
            if found[-1][0] > min(value for value, *_ in found) + _HOPELESS * self.design.width:
                break
        least, point, self.lambdas.rho = min(found, key=lambda each: each[0])
        self._move_to(point)
        return min((value for value, at, _ in found if at <= 0), default=found[-1][0]) - least

    def _move_to(self, point: float) -> None:
        self.family = replace(self.family, rho=self._whitened.rho_at(point))
        self._take(self._sums(), self.problem.anchor)

    def update_family(self) -> float:
        if not self.family.estimates_rho:
            return 0.0
        point, values = self._whitened.point_of(self.family.rho), []
        for nudged in (point - _NUDGE, point + _NUDGE):
            problem, log_det = self._at(nudged)
            values.append(solution_at(problem, self.solution.rho, None, 1e-6).value + log_det)
        slope = (values[1] - values[0]) / (2 * _NUDGE)
        if not np.isfinite(slope):
            self._step = 0.0
            return 0.0
        bend = (sum(values) - 2 * (self.solution.value + self.family.log_det)) / _NUDGE**2
        step = -slope / max(bend, abs(slope), 1e-9)
        self._damping = self._damping / 2 if step * self._step < 0 else min(1.3 * self._damping, 1)
        least = -_LIMIT if self._whitened.negative else _UNEVEN_SCAN[-1]
        self._step = min(max(point + self._damping * step, least), _LIMIT) - point
        # A point moves the lambdas that suit it by up to twice as much, in rho.
        return min(abs(self._step) * 4, abs(self._step * slope) ** 0.5 * 2)

    def evaluate(self, distance: float) -> bool:
        super().evaluate(distance)
        if self._step:
            self._move_to(self._whitened.point_of(self.family.rho) + self._step)
        return True

    def nearby(self) -> tuple[tuple[Problem, float], ...]:
        """At higher rho, for tests of leaving a term out. With many rows, rho is all but known."""
        rows, family, found = self.layout.census.rows, self.family, []
        if not family.estimates_rho or rows * (1 - family.rho) > _ROWS_A_COLUMN * self.df:
            return ()
        error = min((rows * (1 - family.rho**2)) ** -0.5, 0.5)
        for step in _NEARBY:
            point = min(self._whitened.point_of(family.rho) + step * error, _LIMIT)
            problem, log_det = self._at(point)
            found.append((problem, log_det - family.log_det))
        return tuple(found)


class _Rough(_InSeries):
    def __init__(self, task: Task, family: Serial, start: Start | None = None) -> None:
        # Only a whole Gram matrix can be taken to any rho without the rows.
        super().__init__(task._replace(layout=replace(task.layout, exact=True)), family, start)
        if start is None and family.estimates_rho and (gain := self.scan()) > DECISIVE:
            self._try_finer_knots(gain)

    def _try_finer_knots(self, gain: float) -> None:
        """What the first knots cannot follow passes for correlation. So independent noise gets the
        knots that it would need, if it promises to gain more by them than rho has."""
        plain = revision.roughly(self.task, Gaussian(self.family.scale, self.family.current))
        plan, densities = Plan(self.layout, plain.start().hints, {}), dict[int, Density]()
        revise_curves(plain, plan, densities, nuggets=False)
        if plan.gain > gain:
            for k in filter(partial(is_refined, plain), densities):
                refine_knots(plain, plan, k, densities[k])
            self.rebuild(plan.next_layout(), Start(plain.link(), plan.hints, {}))
            self.scan()


class RevisedInSeries(_Rough, revision.Revised):
    """The same, with its terms revised."""


def solve(task: Task, family: Family, start: Start | None = None) -> revision.Revised:
    """As the solver's, for a family that may be in series."""
    return revision.solve(
        task, family, start, RevisedInSeries if family.in_series else revision.Revised
    )


def roughly(task: Task, family: Family, start: Start | None = None) -> Fit:
    return revision.roughly(task, family, start, _Rough if family.in_series else Fit)
