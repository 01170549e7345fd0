"""AR(1) errors, whose precision matrix is tridiagonal once the rows are in order of time.

With u the residuals times the roots of their weights, and phi the correlation across a link
between neighbours, the sum of squares is

    sum_i u_i^2  +  sum over links (phi^2 (u_i^2 + u_j^2) - 2 phi u_i u_j) / (1 - phi^2).

Links of the commonest length share one phi, so their sums are taken once for every rho.
"""

from dataclasses import dataclass, replace
from math import tanh
from typing import Any, NamedTuple

import numpy as np

from ..._threads import fold_tasks
from ..._types import Floats, Indices
from ..families.gaussian import Gaussian
from ..rows.census import Census
from ..rows.source import PART, Batch, InMemory
from ..solve.design import Design, Predictor, Rows, Sums
from ..solve.eigenbasis import Eigenbasis, Hints
from ..solve.iteration import KEPT_DIGITS, Outcome, Route, Start
from ..solve.passes import Pass
from ..solve.reml import Problem, Solution
from ..solve.selection import Choice, Fit, Selector, Task
from ..terms.base import Bound

GAP = -1  # the variable that holds each row's distance to the next, in median steps
_SAME_GAP = 1e-9
_SCAN = (3.0, 2.0, 1.3, 0.7, 0.0, -0.7)  # in atanh(rho), from smooth curves to rough ones
_HOPELESS = 20  # in V, for each local column: no curve on these cells could win that back
_ROWS_A_COLUMN = 500
_MOST_ROUNDS = 4
_NEARBY = (0.7, 1.5, 3.0, 6.0)  # standard errors by which rho may rise when a term is left out
_LIMIT = 7.0  # of atanh(rho): 1 - rho is 2e-6, and the sums keep four digits


def _order(batch: Batch, time: int | None, group: int | None) -> tuple[Any, Floats]:
    """What sorts the rows by group and time, and their gaps; a group's last has an infinite one."""
    times = None if time is None else np.asarray(batch.numbers[time], np.float64)
    groups, order = None if group is None else batch.codes[group], slice(None)
    keys = [key for key in (times, groups) if key is not None]
    if len(keys) > 1 or (keys and (keys[0][1:] < keys[0][:-1]).any()):
        order = np.lexsort(keys)  # type: ignore[assignment]
    gaps = np.full(batch.rows, np.inf)
    gaps[:-1] = 1.0 if times is None else np.diff(times[order])
    if groups is not None:
        gaps[:-1][np.diff(groups[order]) != 0] = np.inf
    return order, gaps


def in_order_of_time(
    batch: Batch, time: int | None, group: int | None, title: str
) -> tuple[Batch, float]:
    """The rows with their gaps, and the median step that those are counted in."""
    order, gaps = _order(batch, time, group)
    batch, linked = batch.take(order), gaps[np.isfinite(gaps)]
    if not len(linked):
        raise ValueError("AR1's group has one row for each level, so no errors correlate; drop it.")
    if not linked.all():
        raise ValueError(
            f"{title} has repeated times{' within a group' * (group is not None)}, whose AR1 "
            "errors would be equal; name the series with AR1(group=...), choose another `time`, "
            "or average the repeats."
        )
    low, high = linked.min(), linked.max()
    step = float(low if high - low <= _SAME_GAP * low else np.median(linked))
    return batch._replace(numbers=batch.numbers | {GAP: gaps / step}), step


def tied_variables(batch: Batch, terms: list[Bound]) -> frozenset[int]:
    """Those with a link between two levels or values, whose block of B'WB is then not diagonal."""
    linked, columns = np.isfinite(batch.numbers[GAP][:-1]), batch.codes | batch.numbers
    keys = {key for bound in terms for key in bound.uses}
    return frozenset(
        key for key in keys if ((columns[key][1:] != columns[key][:-1]) & linked).any()
    )


def correlations(rho: float, gaps: Any) -> Any:
    """A negative rho needs whole gaps."""
    size = abs(rho) ** np.asarray(gaps)
    return (
        size if rho >= 0 else size * (1 - 2 * (np.round(np.where(np.isfinite(gaps), gaps, 0)) % 2))
    )


def link_correlations(rho: float, batch: Batch) -> Any:
    """Between each row and the next; one number if the steps are even."""
    gaps = batch.numbers[GAP][:-1]
    return rho if (abs(gaps - 1) < _SAME_GAP).all() else correlations(rho, gaps)


def _link_weights(phi: Any) -> tuple[Any, Any]:
    """What a link adds to the precision: at each of its ends, and between them."""
    left = np.maximum((1 - phi) * (1 + phi), 1e-12)
    return phi * phi / left, -phi / left


@dataclass(frozen=True)
class Serial(Gaussian):
    """`log_det` is that of the errors' correlation matrix. `time` and `group` are variables."""

    rho: float = 0.5
    estimates_rho: bool = True
    log_det: float = 0.0
    time: int | None = None
    group: int | None = None
    step: float = 0.0  # of time, over which the correlation is rho; zero if it is not known

    @property
    def parameters(self) -> dict[str, float]:
        return {"rho": self.rho}

    def residuals(self, batch: Batch, eta: Floats) -> tuple[Floats, Floats, Floats | None]:
        ends, between = _link_weights(link_correlations(self.rho, batch))
        own = np.ones(batch.rows)
        own[:-1] += ends
        own[1:] += ends
        return _weighted(batch, eta, own, np.broadcast_to(between, len(own) - 1))[:3]

    def constant(self, census: Census, p: int) -> float:
        return self.log_det

    def information(self, census: Census, loss: float) -> float:
        return super().information(census, loss) + self.log_det + 2 * self.estimates_rho

    def loss(self, source: Any, at: Predictor, free_mean: bool) -> float:
        """The whitened sum of squares; with `free_mean`, about the best constant."""
        total, batch = np.zeros(3), source.whole()
        for first in range(0, batch.rows, PART):
            part = batch.take(slice(max(first - 1, 0), first + PART)).packed()
            pair = np.array([part.y - at.link(part), np.ones(part.rows)])
            pair *= np.sqrt(part.weights)
            residuals, ones = self._innovations(pair, part)[:, first > 0 :]
            total += residuals @ residuals, residuals @ ones, ones @ ones
        return float(total[0] - free_mean * total[1] ** 2 / total[2])

    def _innovations(self, standard: Floats, batch: Batch) -> Floats:
        """Which are independent. In place, along the last axis."""
        phi = link_correlations(self.rho, batch)
        new = standard[..., 1:] - phi * standard[..., :-1]
        standard[..., 1:] = new / np.sqrt(np.maximum(1 - phi**2, 1e-12))
        return standard

    @property
    def ordered_by(self) -> set[int]:
        return {key for key in (self.time, self.group) if key is not None}

    def in_order(self, batch: Batch) -> Batch:
        return in_order_of_time(batch, self.time, self.group, "AR1's time")[0].packed()

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: float) -> Floats:
        return self._innovations(super().normal_scores(batch, mean, w, scale), batch)

    def draw_together(
        self, generator: np.random.Generator, mean: Floats, w: Any, scale: float, batch: Batch
    ) -> Floats:
        from scipy.linalg import solve_banded

        order, gaps = _order(batch, self.time, self.group)
        linked = gaps[np.isfinite(gaps) & (gaps > 0)]
        phi = correlations(self.rho, gaps / (self.step or np.median(linked if len(linked) else 1)))
        noise = generator.standard_normal(mean.shape)
        fresh = noise * np.sqrt(1 - np.append(0, phi[:-1]) ** 2)
        noise[:, order] = solve_banded((1, 0), np.array([np.ones(batch.rows), -phi]), fresh.T).T
        return mean + noise * np.sqrt(scale / w)

    def spread(self, standard: Floats, left: Floats, batch: Batch) -> tuple[Floats, Floats]:
        return self._innovations(standard, batch) ** 2, np.ones(batch.rows)


def _weighted(
    batch: Batch, eta: Floats, own: Floats, between: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """With the weights in: the precision's diagonal, its product with the residuals, the entries
    beside the diagonal, and the sum of squares."""
    if batch.w is not None:
        own, between = own * batch.w, between * np.sqrt(batch.w[:-1] * batch.w[1:])
    residuals = batch.y - eta
    scores = own * residuals
    scores[:-1] += between * residuals[1:]
    scores[1:] += between * residuals[:-1]
    return own, scores, np.ascontiguousarray(between), float(scores @ residuals)


def _tridiagonal_sums(
    at: Predictor, batch: Batch, own: Floats, between: Floats, n_threads: int | None
) -> Sums:
    """For a precision with this diagonal, and `between` each row and the next."""
    design, step, n = at.design, at.design.summing_step(), batch.rows

    def task(index: int) -> Sums:
        sums, deviance, stop = design.empty_sums(), 0.0, min((index + 1) * step, n)
        for first in range(index * step, stop, design.height):
            last = min(first + design.height, stop)
            rows = Rows(design, batch.take(slice(first, last + 1)).packed())  # with the next row
            diagonal = np.zeros(rows.batch.rows)
            diagonal[: last - first] = own[first:last]
            links = between[first : first + rows.batch.rows - 1].astype(np.float64)
            diagonal, scores, links, squares = _weighted(
                rows.batch, at.of_rows(rows), diagonal, links
            )
            for lag, weights in enumerate((diagonal, links)):
                if weights.any():
                    rows.add_gram(weights, lag, sums)
            rows.add_transposed(scores, sums.score)
            deviance += squares
        return sums._replace(deviance=deviance)

    return design.completed(fold_tasks(task, max(1, -(-n // step)), n_threads, Sums.plus))


class _Whitened:
    """The sums at any rho."""

    def __init__(self, source: InMemory, at: Predictor) -> None:
        self.at, self.n_threads, batch = at, source.n_threads, source.whole()
        gaps = batch.numbers[GAP]
        regular = abs(gaps - 1) < _SAME_GAP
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
        for part, share in zip((self.ends, self.lagged), _link_weights(rho), strict=True):
            total = total.plus(part.times(share)) if part else total
        if np.isfinite(self.odd_gaps).any():
            phi = correlations(rho, self.odd_gaps)
            ends, between = _link_weights(phi)
            own = ends + np.concatenate([[0.0], ends[:-1]])
            total = total.plus(_tridiagonal_sums(self.at, self.odd, own, between, self.n_threads))
            log_det += np.log(np.maximum((1 - phi) * (1 + phi), 1e-12)).sum()
        return total._replace(ones=self.plain.ones), float(log_det)


class SerialFit(Route):
    """REML for rho, by a search in which each point has its own best lambdas."""

    lends_basis = False

    def __init__(self, task: Task, family: Serial, design: Design, start: Start | None) -> None:
        assert isinstance(task.source, InMemory)
        whitened, hints = (
            _Whitened(task.source, Predictor(design, None, task.shift)),
            start and start.hints,
        )
        if family.rho < 0 and not whitened.negative:
            raise ValueError(
                "rho is negative, which needs times that are whole steps apart; use rho >= 0."
            )
        basis = Eigenbasis.of(task.layout, design, whitened.sums(family.rho)[0], hints or {})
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
    design: Design
    basis: Eigenbasis
    whitened: _Whitened
    anchor: tuple[Indices, Floats] | None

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
            point = min(np.arctanh(family.rho) + step * min(error, 0.5), _LIMIT)
            selector, log_det = self.selector(tanh(point), measure=False)
            found.append((selector.problem(fit.ranks)[0], log_det - family.log_det))
        return tuple(found)

    @property
    def _leeway(self) -> float:
        """A change in V from new lambdas that moves rho by under `tol` of its standard error."""
        return max(1.0, self.task.layout.census.survey.rows / self.design.width) * self.task.tol**2

    def _scan(self) -> tuple[float, Choice]:
        """A rough curve with little correlation is the rival of a smooth one with much."""
        found: list[tuple[float, float, Choice]] = []
        for point in _SCAN if self.whitened.negative else _SCAN[:-1]:
            selector, log_det = self.selector(tanh(point))
            choice = selector.leap({})
            solution = self._solution(selector, choice)
            found.append(
                (solution.value + log_det, tanh(point), Choice(choice.ranks, solution.rho))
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
            selector, log_det = self.selector(tanh(point), measure=False)
            solution = self._solution(selector, best[2])
            if solution.value + log_det < best[0]:
                best = solution.value + log_det, tanh(point), Choice(choice.ranks, solution.rho)
            return solution.value + log_det

        least = -_LIMIT if self.whitened.negative else 0.0
        # atanh(rho) has a standard error of at least n^(-1/2).
        precision = max(self.task.tol * self.task.layout.census.survey.rows**-0.5, 1e-7)
        for _ in range(int(_LIMIT)):
            centre = float(np.arctanh(best[1]))
            ends = max(centre - 1, least), min(centre + 1, _LIMIT)
            point = minimize_scalar(value, bounds=ends, options={"xatol": precision}).x
            if abs(point - centre) < 0.95:
                break
        return best[1:]
