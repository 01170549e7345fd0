"""AR(1) errors, whose precision matrix is tridiagonal once the rows are in order of time.

With u the residuals times the roots of their weights, and phi the correlation across a link
between neighbours, the sum of squares is

    sum_i u_i^2  +  sum over links (phi^2 (u_i^2 + u_j^2) - 2 phi u_i u_j) / (1 - phi^2).

Links of the commonest length share one phi, so their sums are taken once for every rho.
"""

from dataclasses import replace
from math import atanh, exp, log, tanh
from typing import NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._threads import fold_tasks
from ..._types import Floats
from ..families.serial import GAP, SAME_GAP, Serial, correlations, link_weights, with_weights
from ..model.mixed import Truncation
from ..rows.source import Batch, InMemory
from ..solve.eigenbasis import Eigenbasis, Hints
from ..solve.passes import Pass
from ..solve.problem import Problem
from ..solve.routes import KEPT_DIGITS, Outcome, Route, Start
from ..solve.selection import Choice, Fit, Selector, Task
from ..solve.sums import FitDesign, FitPredictor, FitRows, Sums
from ..terms.base import Bound

_SCAN = (3.0, 2.0, 1.3, 0.7, 0.0, -0.7)  # points, from smooth curves to rough ones
_UNEVEN_SCAN = (*_SCAN, -1.8, -3.0)  # where gaps are uneven; at the last, rho rounds to zero
_HOPELESS = 20  # in V, for each local column: no curve on these cells could win that back
_ROWS_A_COLUMN = 500
_MOST_ROUNDS = 4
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
    at: FitPredictor, batch: Batch, own: Floats, between: Floats, n_threads: int | None
) -> Sums:
    """For a precision with this diagonal, and `between` each row and the next."""
    design, step, n = at.design, at.design.summing_step(), batch.rows

    def task(index: int) -> Sums:
        sums, deviance, stop = design.empty_sums(), 0.0, min((index + 1) * step, n)
        for first in range(index * step, stop, design.height):
            last = min(first + design.height, stop)
            rows = FitRows(design, batch.take(slice(first, last + 1)).packed())  # with the next row
            diagonal = np.zeros(rows.batch.rows)
            diagonal[: last - first] = own[first:last]
            links = between[first : first + rows.batch.rows - 1].astype(np.float64)
            diagonal, scores, links, squares = with_weights(
                rows.batch, at.of_rows(rows), diagonal, links
            )
            for lag, weights in enumerate((diagonal, links)):
                if weights.any():
                    rows.add_gram(weights, lag, sums.gram)
            rows.add_transposed(scores, sums.score)
            deviance += squares
        return sums._replace(deviance=deviance)

    total = fold_tasks(task, max(1, -(-n // step)), n_threads, Sums.plus)
    return total._replace(gram=design.completed(total.gram))


class _Whitened:
    """The sums at any rho."""

    def __init__(self, source: InMemory, at: FitPredictor) -> None:
        self.at, self.n_threads, batch = at, source.n_threads, source.whole()
        gaps = batch.numbers[GAP]
        regular = abs(gaps - 1) < SAME_GAP
        self.regular_links = int(np.count_nonzero(regular))
        self.plain = Pass(ones=True).over(source, at)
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
            self.ends = lacks.plus(self.plain.times(2))
            self.lagged = _tridiagonal_sums(
                at, batch, np.broadcast_to(0.0, batch.rows), regular, self.n_threads
            )

    def sums(self, rho: float) -> tuple[Sums, float]:
        """And the log determinant of the correlations."""
        total, log_det = self.plain.times(1), self.regular_links * np.log1p(-rho * rho)
        for part, share in zip((self.ends, self.lagged), link_weights(rho), strict=True):
            total = total.plus(part.times(share)) if part else total
        if np.isfinite(self.odd_gaps).any():
            phi = correlations(rho, self.odd_gaps)
            ends, between = link_weights(phi)
            own = ends + np.concatenate([[0.0], ends[:-1]])
            total = total.plus(_tridiagonal_sums(self.at, self.odd, own, between, self.n_threads))
            log_det += np.log(np.maximum((1 - phi) * (1 + phi), 1e-12)).sum()
        return total._replace(ones=self.plain.ones), float(log_det)


class SerialFit(Route):
    """REML for rho, by a search in which each point has its own best lambdas."""

    lends_basis = False

    def __init__(self, task: Task, family: Serial, design: FitDesign, start: Start | None) -> None:
        assert isinstance(task.source, InMemory)
        whitened, hints = (
            _Whitened(task.source, FitPredictor(design, None, task.shift)),
            start and start.hints,
        )
        if family.rho < 0 and not whitened.negative:
            raise ValueError(
                "rho is negative, which needs times that are whole steps apart; use rho >= 0."
            )
        basis = Eigenbasis.of(
            task.layout, design, whitened.sums(family.rho)[0], hints or {}, None, whitened.plain
        )
        search = _Search(task, family, design, basis, whitened, None)
        fit, family = search.run(hints)
        if fit.solution.squares < KEPT_DIGITS * whitened.plain.deviance / (1 - abs(family.rho)):
            whitened = _Whitened(task.source, fit.predictor())
            search = _Search(task, family, design, basis, whitened, fit.anchor)
            fit, family = search.run(fit.hints)
        self._search, self._outcome = search, Outcome(fit, family)

    def roughly(self) -> Outcome:
        return self._outcome

    def finish(self) -> Outcome:
        fit, family, *_ = self._outcome
        assert isinstance(family, Serial)
        return self._outcome._replace(nearby=self._search.nearby(fit, family))


class _Search(NamedTuple):
    task: Task
    family: Serial
    design: FitDesign
    basis: Eigenbasis
    whitened: _Whitened
    anchor: tuple[Truncation, Floats] | None

    def rho_at(self, point: float) -> float:
        """The search is in atanh(rho), or in the log of the rate of decay where gaps are uneven.

        The two agree near one. But a gap may be a tiny part of a step, and the errors across it
        are then correlated at any rho but one of many orders of magnitude below one.
        """
        return tanh(point) if self.whitened.negative else exp(-2 * exp(-2 * point))

    def point_of(self, rho: float) -> float:
        if self.whitened.negative:
            return atanh(rho)
        return -log(-log(rho) / 2) / 2 if rho else _UNEVEN_SCAN[-1]

    def selector(self, rho: float, measure: bool = True) -> tuple[Selector, float]:
        (sums, log_det), basis = self.whitened.sums(rho), self.basis
        basis = basis.measured(self.task.layout, self.design, sums, {}) if measure else basis
        return Selector(self.task, self.family, self.design, basis, sums, self.anchor), log_det

    def run(self, hints: Hints | None) -> tuple[Fit, Serial]:
        rho, estimates = self.family.rho, self.family.estimates_rho
        if estimates and hints is None:
            rho, choice = self._scan()
        else:
            choice = self.selector(rho)[0].leap(hints or {})
        for _ in range(_MOST_ROUNDS):
            if estimates:
                rho, choice = self._polish(rho, choice)
            selector, log_det = self.selector(rho)
            before = selector.held(choice).solution
            fit = selector.select(before)
            settled = abs(before.value - fit.solution.value) < self._leeway  # more rank may raise V
            if settled or not estimates:
                break
            choice = fit.choice
        return fit, replace(self.family, rho=rho, log_det=log_det)

    def nearby(self, fit: Fit, family: Serial) -> tuple[tuple[Problem, float], ...]:
        """At higher rho, for tests of leaving a term out. With many rows, rho is all but known."""
        rows = self.task.layout.census.rows
        if not family.estimates_rho or rows * (1 - family.rho) > _ROWS_A_COLUMN * fit.df:
            return ()
        error, found = (rows * (1 - family.rho**2)) ** -0.5, []
        for step in _NEARBY:
            point = min(self.point_of(family.rho) + step * min(error, 0.5), _LIMIT)
            selector, log_det = self.selector(self.rho_at(point), measure=False)
            found.append((selector.problem(fit.ranks), log_det - family.log_det))
        return tuple(found)

    @property
    def _leeway(self) -> float:
        """A change in V from new lambdas that moves rho by under `tol` of its standard error."""
        return max(1.0, self.task.layout.census.survey.rows / self.design.width) * self.task.tol**2

    def _scan(self) -> tuple[float, Choice]:
        """A rough curve with little correlation is the rival of a smooth one with much."""
        found: list[tuple[float, float, Choice]] = []
        for point in _SCAN if self.whitened.negative else _UNEVEN_SCAN:
            selector, log_det = self.selector(self.rho_at(point))
            choice = selector.leap({})
            solution = self._solution(selector, choice)
            found.append(
                (solution.value + log_det, self.rho_at(point), Choice(choice.ranks, solution.rho))
            )
            if found[-1][0] > min(value for value, *_ in found) + _HOPELESS * self.design.width:
                break
        return min(found, key=lambda entry: entry[0])[1:]

    def _solution(self, selector: Selector, choice: Choice) -> Solution:
        """With many rows, rho hardly depends on lambda, and the two can be found in turn."""
        if self.task.layout.census.survey.rows > _ROWS_A_COLUMN * self.design.width:
            return selector.held(choice).solution
        return selector.descend(choice, min(selector.precision, 1e-4))

    def _polish(self, rho: float, choice: Choice) -> tuple[float, Choice]:
        """The nearest minimum, at these ranks."""
        from scipy.optimize import minimize_scalar

        best = np.inf, rho, choice

        def value(point: float) -> float:
            nonlocal best
            selector, log_det = self.selector(self.rho_at(point), measure=False)
            solution = self._solution(selector, best[2])
            if solution.value + log_det < best[0]:
                best = (
                    solution.value + log_det,
                    self.rho_at(point),
                    Choice(choice.ranks, solution.rho),
                )
            return solution.value + log_det

        least = -_LIMIT if self.whitened.negative else _UNEVEN_SCAN[-1]
        # A point has a standard error of at least n^(-1/2).
        precision = max(self.task.tol * self.task.layout.census.survey.rows**-0.5, 1e-7)
        for _ in range(int(_LIMIT)):
            centre = self.point_of(best[1])
            ends = max(centre - 1, least), min(centre + 1, _LIMIT)
            point = minimize_scalar(value, bounds=ends, options={"xatol": precision}).x
            if abs(point - centre) < 0.95:
                break
        return best[1:]
