"""Fitting each response: on the shared design if that is enough for it, and otherwise alone."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ..._data.copies import COMPARED, find_copies, one_number
from ..._data.table import Table
from ..._threads import run_tasks
from ..._types import Floats, Indices
from ..fitting import fit_model
from ..intake import Intake
from ..model.many import STATUSES, Many
from ..noise_kinds import Noise
from ..reporting.advice import status_of
from ..results.effects import TermQueries
from ..results.predictions import Queries
from ..rows.reading import Given, Reader
from ..rows.source import InMemory
from ..settings import Settings
from ..solve.layout import Layout
from .columns import Columns
from .shared import FEWEST_EVENTS, RANKS, Found, SharedDesign, Verdict, suits

_CELLS_A_TASK = 2**18  # of Y: some twenty milliseconds, after which Ctrl-C is seen
_MOST_A_TASK = 64  # responses
_EXTREME = 1e30  # of y's range. A single fit takes more care of overflow, or refuses.


def fit_many(settings: Settings, X: Any, Y: Any, w: Any, offset: Any) -> Many:
    if settings.formula and settings.formula.response and settings.formula.response.kind != "name":
        raise ValueError("Y gives the responses, so start the formula at its tilde.")
    if (
        settings.first_family().takes_classes
        or settings.noise.skewed
        or (settings.noise.uneven and settings.family != "gaussian")
    ):
        raise ValueError(
            "ByResponse takes one linear predictor for each response, and this family or noise has "
            "several; fit a GAM to each."
        )
    if settings.interactions:
        raise ValueError("interactions would give each response other terms; state the pairs.")
    table = Table(X)
    given = Given.of(table, np.arange(float(table.length)), w, offset)
    return _Job(settings, given, Columns(Y, table.length)).run()


class _Job:
    def __init__(self, settings: Settings, given: Given, columns: Columns) -> None:
        """The y that is `given` numbers the rows, which shows those that count."""
        # A fit to noise chooses the terms, and refuses what is wrong with X once for them all.
        noise = Table(np.random.default_rng(0).standard_normal(given.table.length), "y")
        plain = settings._replace(
            family="gaussian", noise=Noise(even=True), scale=None, link=None, interactions=0
        )
        first = fit_model(Reader(given._replace(y=noise)), plain._replace(tol=1.0))
        self.settings = self._own_settings = settings
        notes = [note for note in first.advice if note[1] is UserWarning]
        if settings.chooses_terms:  # so that the variables are numbered as for stated terms
            self.settings = settings._replace(terms=tuple(bound.term for bound in first.stated))
            plain = plain._replace(terms=self.settings.terms, tol=1.0)
            first = fit_model(Reader(given._replace(y=noise)), plain)
        data = Intake(Reader(given), plain, plain.first_family()).read()
        assert isinstance(data.source, InMemory)
        self.batch = data.source.whole().packed()
        self.rows = (
            slice(None) if self.batch.rows == given.table.length else self.batch.y.astype(np.intp)
        )
        self.given, self.columns, count = given, columns, len(columns.names)
        self.layout = Layout.of(data.schema, data.census, data.terms)
        self.found = Many(
            first._replace(advice=notes, settings=settings, family=settings.first_family()),
            columns.names,
            np.zeros(count, np.int8),
            np.full((count, len(first.stated), 3), np.nan),
            [],
            {},
            {},
        )

    def run(self) -> Many:
        base, left = self.found.base, np.arange(len(self.found.names))
        self._alone: list[int] = []
        self._in_tasks(left, self._screen, self._note)
        left = np.setdiff1d(np.flatnonzero(self.found.statuses == 0), self._alone)
        if len(left) and suits(self.settings, self.layout, self.batch) and not self._has_copies():
            design = SharedDesign(base, self.layout, self.batch)
            for rank in RANKS:
                self._next: list[int] = []
                self._in_tasks(left, partial(design.fit, *design.at_rank(rank)), self._keep)
                left = np.array(self._next, np.intp)
        alone = sorted([*self._alone, *left.tolist()])
        run_tasks(lambda i: self._fit_alone(alone[i]), len(alone), 1)
        return self.found

    def _in_tasks(self, places: Indices, task: Any, take: Any) -> None:
        """Each response's bits depend on that response alone, however the tasks are cut."""
        size = int(np.clip(_CELLS_A_TASK // self.batch.rows, 1, _MOST_A_TASK))

        def one(index: int) -> Any:
            some = places[index * size : (index + 1) * size]
            with np.errstate(all="ignore"):
                return task(some, self.columns.take(some, self.rows))

        run_tasks(one, -(-len(places) // size), self.settings.n_threads, take)

    def _screen(self, places: Indices, ys: Floats) -> tuple[Indices, list[str]]:
        family, omit = self.settings.first_family(), self.settings.omit
        gaps: Any = np.isnan(ys).any(axis=1)
        lows, highs = np.fmin.reduce(ys, 1), np.fmax.reduce(ys, 1)

        # Only a lone fit can tell whether weights that should count rows are a sample's.
        counted = np.full(
            len(ys), self.batch.w is not None and (family.counts_rows or family.discrete)
        )
        if counted.any() and not family.counts_rows:
            counted[:] = np.isin(ys, (0, 1)).all(axis=1)

        def status(gap: bool, low: float, high: float, is_counted: bool) -> str:
            if gap and not (omit and low == low):
                return "missing values"
            if low == high and not (low and self.batch.offset is not None):
                return "constant" if low else "all zeros"
            if not (family.admits(low) and family.admits(high) and high - low < np.inf):
                return "out of range"
            return (
                "ok"
                if not (gap or is_counted) and 1 / _EXTREME < high - low < _EXTREME
                else "alone"
            )

        return places, list(
            map(status, gaps.tolist(), lows.tolist(), highs.tolist(), counted.tolist())
        )

    def _note(self, screened: tuple[Indices, list[str]]) -> None:
        for place, status in zip(screened[0].tolist(), screened[1], strict=True):
            if status == "alone":
                self._alone.append(place)
            else:
                self.found.statuses[place] = STATUSES.index(status)

    def _has_copies(self) -> bool:
        """A single fit would merge them."""
        some = np.flatnonzero(self.found.statuses == 0)[:COMPARED]
        batch = self.batch._replace(y=one_number(self.columns.take(some, self.rows).T))
        return find_copies(lambda which: batch.take(which).compared(), batch.rows) is not None

    def _keep(self, found: Found) -> None:
        (verdicts, shared, tests, separated), statuses = found, self.found.statuses
        for k in np.flatnonzero(verdicts == Verdict.UNSETTLED):
            y = self.columns.take(shared.places[k : k + 1], self.rows)
            if np.count_nonzero(y) >= FEWEST_EVENTS:
                verdicts[k] = Verdict.NEEDS_OWN_FIT
        self._next += shared.places[verdicts == Verdict.NEEDS_RANK].tolist()
        self._alone += shared.places[verdicts == Verdict.NEEDS_OWN_FIT].tolist()
        kept = (verdicts == Verdict.FITTED) | (verdicts == Verdict.UNSETTLED)
        if kept.any():
            statuses[shared.places[verdicts == Verdict.UNSETTLED]] = STATUSES.index("not converged")
            self.found.shared.append(shared := shared.take(kept))
            self.found.tests[shared.places] = tests[kept]
            statuses[shared.places[separated[kept]]] = STATUSES.index("separation")

    def _fit_alone(self, place: int) -> None:
        name: Hashable = self.found.names[place]
        y = Table(self.columns.take(np.array([place]))[0], "y")
        try:
            state = fit_model(Reader(self.given._replace(y=y)), self._own_settings)
            effects = [TermQueries(Queries(state), k) for k in range(len(state.stated))]
            tests = [(each.df, *state.inference.test(each.parts)) for each in effects]
        except ValueError as error:
            self.found.statuses[place] = STATUSES.index("refused")
            self.found.reasons[place] = str(error)
            return
        self.found.alone[place] = state._replace(response=name)
        places = {bound.labels: k for k, bound in enumerate(self.found.base.stated)}
        for k, (bound, test) in enumerate(zip(state.stated, tests, strict=True)):
            # Its own rows may call for other terms than the design's, of the same columns or fewer.
            if (
                row := places.get(bound.labels) if self._own_settings.chooses_terms else k
            ) is not None:
                self.found.tests[place, row] = test
        self.found.statuses[place] = STATUSES.index(status_of(state.advice))
