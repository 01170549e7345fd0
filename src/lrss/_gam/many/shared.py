"""The design that responses share, and the compiled fit of some of them on it."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.basis import ChangeOfBasis
from ..._core.engine.quadratic import Quadratic
from ..._core.engine.responses import Responses
from ..._data.neighbours import spatial_order
from ..._threads import run_parts
from ..._types import Floats, Indices
from ..families.base import Family, Loss
from ..model.design import Design, Predictor, Rows
from ..model.gram import Coupling, Gram
from ..model.inference import Estimates, Stored, Test
from ..model.many import Figures, Shared
from ..model.mixed import Truncation
from ..model.posterior import Precision
from ..model.state import Smoothing, State
from ..reporting.significance import chance_of
from ..rows.source import Batch, InMemory
from ..settings import Settings
from ..solve.curves import candidates
from ..solve.eigenbasis import Eigenbasis
from ..solve.layout import Layout
from ..solve.passes import Pass, Passes
from ..solve.prior import WeakPrior
from ..solve.revision import CROWDED
from ..solve.ties import Untied
from ..terms.margins import Splines

RANKS = 14, 28, 1024  # of a curve, in turn. The last is every function that the cells have.
FEWEST_EVENTS = 10  # rows that are not zero, below which a doubtful fit is not tried again alone
_COMPILED = [
    "gaussian",
    "binomial",
    "poisson",
    "gamma",
    "negative_binomial",
    "quasipoisson",
    "quasibinomial",
]
_MOST_COLUMNS = 700  # local ones. With more, a single fit's elimination of levels is sooner.
_TRUSTED = 0.45  # df for each of a curve's functions, beyond which it needs more cells or a nugget
_FEWEST_VALUES = 16  # of a column, below which a nugget seldom gains enough
_MOST_LEVELS = (
    100  # of all the terms. Each is an active column, in a dense factor for each response.
)
_POWERS_REACH = 0.5  # of the typical eta, under a link that is a power of the mean
_BINS = 8  # for each cell, in which residuals that agree show detail beyond the cells


class Verdict(IntEnum):
    FITTED, NEEDS_RANK, NEEDS_OWN_FIT, UNSETTLED = range(4)


class Plan(NamedTuple):
    """As `_core/engine/responses.pyx` reads it."""

    full: ChangeOfBasis
    eigenvalues: Floats
    pieces: Any
    terms: Any
    bins: Any
    tol: float
    loss: Loss
    reach: float  # of a step, in the link's units
    iterated: bool
    may_separate: bool
    quasi: bool
    stated: float
    weight: float
    null_size: int
    variances: Floats  # as the weak prior's
    shares: Floats  # each row's exposure, over their mean


class Found(NamedTuple):
    verdicts: Any
    shared: Shared
    tests: Floats  # as `Many.tests`
    separated: Any


def suits(settings: Settings, layout: Layout, batch: Batch) -> bool:
    """Whether the compiled loop has the family, and the terms leave all smoothing to REML."""
    plain = (
        not (settings.noise.stated or settings.sampled)
        and settings.cluster is None
        and settings.family in _COMPILED
        and layout.schema.intercept
    )
    stated = any(any(b.options) or (b.shrunk and b.kernels) or b.slopes for b in layout.terms)
    if not plain or stated or settings.tol < 0.03:
        return False
    blocks = layout.design().blocks
    small = sum(b.size for b in blocks) <= _MOST_COLUMNS
    small &= sum(b.n_levels for b in blocks) <= _MOST_LEVELS
    return small and not any(b.is_dense for b in blocks)


class SharedDesign:
    """`base` is any fit of these terms to these rows."""

    def __init__(self, base: State, layout: Layout, batch: Batch) -> None:
        self._base, self._layout, self._batch = base, layout, batch
        self._design = design = Design(layout.design().blocks)
        sums = Passes(InMemory(batch, None, 1), Untied(design), 0.0).sums(Pass(ones=True), None)
        self._gram, self._basis = sums.gram, Eigenbasis(layout, design, sums, {}, sums)
        self._tied = candidates(layout)
        sources = [layout.schema.columns(bound.uses) for bound in layout.terms]
        self.prior = WeakPrior.of(Gram(Coupling(self._columns(1)), sums.gram, []), sources)
        self._bins = np.array(list(self._binnings()), np.intc).reshape(-1, batch.rows)
        self._full = self._columns(RANKS[-1])

    def _binnings(self) -> Any:
        """For each curve, rows at the same value; or else runs of neighbours, within its levels."""
        batch = self._batch
        for k, block in enumerate(self._design.blocks[1:]):
            if k in self._tied:
                yield batch.among(self._tied[k].variables[0], self._tied[k].values)
            elif len(block.margins) == 1 and not (
                block.margins[0].exact
                or self._layout.terms[k].shrunk
                or self._layout.terms[k].product
            ):
                order = spatial_order(batch.points(block.margins[0].variables))
                if block.levels is not None:
                    order = order[np.argsort(batch.codes[block.levels][order], kind="stable")]
                yield np.argsort(order) // max(batch.rows // (_BINS * block.size), 2)

    def _columns(self, rank: int) -> Truncation:
        ranks = [
            piece.width
            if piece.columns is None or piece.whole
            else max(min(piece.supported, rank * (1 + (piece.depths is not None))), 1)
            for piece in self._basis.penalized
        ]
        return self._basis.columns.cut(np.array(ranks, np.intp))

    def at_rank(self, rank: int) -> tuple[State, Plan]:
        columns, full, base, batch = self._columns(rank), self._full, self._base, self._batch
        family, terms = base.settings.first_family(), np.empty(columns.size, np.intc)
        owners = [k if bound.owner is None else bound.owner for k, bound in enumerate(base.terms)]
        owners.append(-1)  # for the intercept
        for piece, _, span in columns.entries:
            terms[span] = owners[piece.term]
        eigenvalues = np.zeros((columns.lambdas, max(full.ranks, default=0)))
        pieces = np.zeros((columns.lambdas, 5), np.intc)
        for j, piece in enumerate(columns.penalized):
            eigenvalues[j, : full.ranks[j]] = piece.sizes[: full.ranks[j]]
            starts = columns.spans[j].start, full.spans[j].start
            pieces[j] = starts[0], columns.ranks[j], starts[1], full.ranks[j], owners[piece.term]
        weight, exposure = self._layout.census.survey.weight, _exposure(family, batch)
        reach = family.link.reach if family.link.reach < np.inf else _POWERS_REACH
        offsets = np.full(batch.rows, exposure) if batch.offset is None else batch.offset
        plan = Plan(
            full=full.whole,
            eigenvalues=eigenvalues,
            pieces=pieces,
            terms=terms,
            bins=self._bins,
            tol=base.settings.tol,
            loss=family.row(),
            reach=reach,
            iterated=family.iterated,
            may_separate=family.may_separate,
            quasi=getattr(family, "quasi", False),
            stated=family.scale or 0.0,
            weight=weight,
            null_size=self._basis.null_size,
            variances=self.prior.variances,
            shares=np.exp((offsets - exposure).clip(-99, 99)),
        )
        return as_base(base._replace(family=family), Gram(Coupling(columns), self._gram, [])), plan

    def fit(self, base: State, plan: Plan, places: Indices, ys: Floats) -> Found:
        columns, batch, count = base.smoothing.columns, self._batch, len(ys)
        runs = Rows(self._design, batch).runs
        figures, b = np.zeros((count, len(Figures._fields))), np.zeros((count, columns.size))
        grams, lambdas = np.zeros((*b.shape, columns.size)), np.zeros((count, 2, columns.lambdas))
        verdicts, statistics = np.zeros(count, np.int8), np.zeros((count, len(base.stated)))
        model = Quadratic(runs, batch.rows, columns, batch.w, batch.offset, run_parts)
        family, w = base.family, np.broadcast_to(batch.weights, batch.rows)
        typical = family.link.of_mean((ys * w).sum(axis=1) / w.sum())
        units = np.array([family.link.unit(eta) ** family.reweighted for eta in typical.tolist()])
        found_by = verdicts, figures, b, grams, lambdas, statistics
        Responses(model, plan).fit(ys, typical - _exposure(family, batch), units, *found_by)
        if family.stated_link:  # only a lone fit can tell whether the link's range is at fault
            verdicts[verdicts == Verdict.UNSETTLED] = Verdict.NEEDS_OWN_FIT
        for j, piece in enumerate(columns.penalized):
            rough = lambdas[:, 1, j] > self._most_df(piece)
            verdicts[rough & (verdicts != Verdict.NEEDS_RANK)] = Verdict.NEEDS_OWN_FIT
        found = Shared(base, places, figures, b, grams, lambdas[:, 0])
        if columns.lambdas > 1:  # only a lone fit counts them
            verdicts[found.figure("df") > CROWDED * batch.rows] = Verdict.NEEDS_OWN_FIT
        _fill_scales(found)
        # A line's prior follows the spread of the events, which only a lone fit measures.
        running, is_line = self._running(found), self.prior.units != 1
        doubtful = running[:, is_line].any(axis=1) & (np.count_nonzero(ys, axis=1) >= FEWEST_EVENTS)
        verdicts[doubtful] = Verdict.NEEDS_OWN_FIT
        return Found(verdicts, found, _tests(found, lambdas[:, 1], statistics), running.any(axis=1))

    def _running(self, shared: Shared) -> Any:
        """[response, unpenalized column]: marks those that only the weak prior keeps finite."""
        family, size = shared.base.family, len(self.prior.units)
        b = shared.coefficients[:, :size]
        found = self.prior.is_large(b).any(axis=1) & family.may_separate
        marks = np.zeros(b.shape, bool)
        if found.any():
            some, b = shared.take(found), b[found]
            shrinkage = b * self.prior.ridge(b, shared.base.settings.tol)
            covariances = some.covariances()[:, :size, :size]
            steps, errors = (
                (covariances @ shrinkage[..., None])[..., 0],
                covariances.diagonal(0, 1, 2),
            )
            marks[found] = self.prior.is_running(b, steps, errors, family.link.reach)
        return marks

    def _most_df(self, piece: Any) -> float:
        margins = self._design.blocks[piece.term + 1].margins
        if piece.term in self._tied and len(self._tied[piece.term].values.points) >= _FEWEST_VALUES:
            return _TRUSTED * piece.supported
        exact = all(isinstance(margin, Splines) and margin.exact for margin in margins)
        return np.inf if exact or piece.whole else _TRUSTED * piece.supported


def as_base(state: State, gram: Gram) -> State:
    """With these columns and their products over the rows, and with figures that a file can hold
    but that mean nothing. It holds its ends; `ends.with_own_ends` gives each response's."""
    state = state._replace(terms=[bound for bound in state.terms if bound.parent is None])
    count, columns, size = len(state.terms), gram.coupled, gram.coupled.size
    tested = (key for k in range(count) for key in ((k,), state.parts(k)))
    answers: dict[Any, Any] = dict.fromkeys(tested, Test(np.nan, np.nan))
    answers |= {
        "estimates": Estimates([0.0] * count, 0.0, 1.0, 1.0),
        "precision": partial(Precision, gram, np.ones(size), 0.0),
        "aic": np.nan,
        "concurvities": np.zeros(count),
        "deviations": np.zeros((columns.lambdas, 3)),
    }
    assert state.errors is not None
    errors = state.errors._replace(
        smoothing=Smoothing(columns, columns, np.ones(columns.lambdas), np.zeros(size)),
        inference=Stored(answers),
        places=state.places[:count],
    )
    blocks = [
        ours._replace(ends=tuple(replace(e, near=0 * e.data[:, 0], slope=None) for e in own.ends))
        for ours, own in zip(columns.design.blocks, state.predictor.design.blocks, strict=False)
    ]
    design = Design(blocks)
    predictor = Predictor(design, np.zeros(design.length), 0.0)
    return state._replace(predictor=predictor, errors=errors)


def _exposure(family: Family, batch: Batch) -> float:
    if batch.offset is None:
        return 0.0
    middle = np.average(batch.offset, weights=batch.w)
    if family.link.name != "log":
        return float(middle)
    return float(middle + np.log(np.average(np.exp(batch.offset - middle), weights=batch.w)))


def _fill_scales(found: Shared) -> None:
    family, scale = found.base.family, found.figure("scale")
    scale[:] = found.figure("current")
    if family.additive and not family.scale:
        scale[:] = found.figure("deviance") / (found.base.totals.rows - found.figure("df")).clip(
            1e-12
        )
    found.figure("factor")[:] = np.where(found.figure("shown"), found.figure("shown"), scale)


def _tests(found: Shared, dfs: Floats, statistics: Floats) -> Floats:
    """As `significance.test_of`. With no lambda, the rise in V is turned into Wald's statistic."""
    from scipy.special import fdtrc

    base, out = found.base, np.empty((*statistics.shape, 3))
    columns, statistics = base.smoothing.columns, statistics.clip(0)
    profiled = (found.figure("shown") > 0) | (
        base.family.estimates_scale and not base.family.discrete
    )
    residual_df, rest = (
        base.totals.rows - found.figure("df"),
        found.figure("residual_df").clip(1e-9),
    )
    for k, statistic in enumerate(statistics.T):
        free, parts = sum(p.width for p in columns.fixed if p.term == k), base.parts(k)
        lambdas = [j for part in parts for j in columns.lambdas_of(part)]
        chance = chance_of(statistic, free, len(lambdas), base.terms[k].chance_of_df)
        if not lambdas:
            statistic = np.where(profiled, rest * np.expm1(statistic / rest), statistic)
            chance = np.where(profiled, fdtrc(free, residual_df, statistic / max(free, 1)), chance)
        out[:, k] = np.transpose([free + dfs[:, lambdas].sum(axis=1), statistic, chance])
    return out
