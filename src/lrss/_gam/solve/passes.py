"""The passes over the rows of a fit, which add up all that it needs of them."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.basis import multiply
from ..._types import Floats
from ..families.base import GAUSSIAN, Loss, Totals
from ..model.design import Design, Matrix, Predictor, Rows
from ..rows.source import PART, Batch, Source
from . import work
from .ties import Coder, Untied

_ONE_TABLE = 2**25  # entries, from which a second thread's table is not worth its memory
_TASK_PAIRS = 2**20  # pairs of runs in a task: a few milliseconds
_PAIRS_AN_ENTRY = 8  # of a task's own table, so that its rows repay clearing and merging that
_MOST_KEPT = 2**22  # entries of dense blocks that are kept from pass to pass


class Pass(NamedTuple):
    """What a pass adds up, beside the deviance and the scores. `_core/losses.pxd` reads it."""

    loss: Loss = GAUSSIAN
    gram: bool = True
    expected: bool = False  # the Gram matrix takes the expected curvature, not the observed
    # Or it takes the largest of those two and |score| / reach, at which a row's own Newton step is
    # the link's reach.
    cautious: bool = False
    reach: float = np.inf
    unit: float = 1.0  # as `Link.unit`
    ones: bool = False
    null: bool = False  # the totals of a model with the shift alone
    spread: tuple[float, float] | None = None  # as `Family.spread_of_squares`
    shape: Any = None  # as `Family.nudged`
    earlier: Loss | None = None  # under which the deviance is wanted too
    # For the rows' leverages, which give the gradient of log|H|: the local covariance, or else
    # only the variances of single levels.
    covariance: Matrix | None = None
    variances: Floats | None = None
    widest: float = 1e100  # a row's variance, beyond which its part in that gradient fades
    start: Callable[[Batch], Floats] | None = None  # a linear predictor to expand the loss about
    observe: Callable[[Batch, Floats], Any] | None = None  # of each part, and its predictor


class Sums(NamedTuple):
    """The quadratic model of the deviance about some coefficients, in the local columns B."""

    gram: Any  # B'WB, if the pass took it
    score: Floats  # B' times the scores
    deviance: float
    ones: Floats  # B'1
    log_det_gradient: Any = None  # of log|H|, in the coefficients
    shape_scores: Any = None  # the derivative of the score in the family's shape
    totals: Totals = Totals()
    seen: Any = 0.0  # what the family observed
    times: Any = None  # multiplies by all of B'WB, of which `gram` may leave some out
    pull: Any = None  # a part of the score that is no derivative of the deviance


class Part(Rows):
    """Some rows of a fit. If it lasts from pass to pass, it remembers what was last worked out."""

    _token: object = None
    _known: Any = None

    @property
    def each(self) -> list[Rows]:
        """Those of each predictor."""
        return [self]

    def etas(self, at: Predictor) -> Floats:
        """As the family takes them."""
        return at.of_rows(self)

    def recalled(self, token: object, compute: Callable[[], Any]) -> Any:
        if self._token is not token:
            self._token, self._known = token, compute()
        return self._known

    def add_gram(self, weights: Floats, lag: int, gram: Matrix) -> None:
        """For weights on the rows or, if lag is 1, between each row and the next."""
        self.runs.add_gram(weights, lag, gram)
        self.add_dense_gram(weights, lag, gram.table)

    def add_dense_gram(self, weights: Floats, lag: int, table: Floats) -> None:
        if self.dense is None:
            return
        dense, span = self.dense, self.design.dense_span
        if not lag and weights.min(initial=0) >= 0:  # a symmetric product takes half the work
            roots = np.sqrt(weights)
            rooted, sparse = roots[:, None] * dense, self.sparse()
            sparse.data *= np.repeat(roots, np.diff(sparse.indptr))
            table[span, span] += rooted.T @ rooted / 2
            table[:, span] += sparse.T @ rooted
            return
        weighted = np.zeros_like(dense)  # W times the dense rows
        weighted[: len(weights)] = weights[:, None] * dense[lag:]
        if lag:
            weighted[1:] += weights[:, None] * dense[:-1]
        table[span, span] += multiply(dense.T, weighted) / 2
        table[:, span] += self.sparse().T @ weighted


class Passes:
    """The rows of a source on a design, whose linear predictor is shift + offset + B beta."""

    def __init__(self, source: Source, ties: Untied, shift: float, parts: Any = None) -> None:
        self.design, self.ties, self.shift = ties.design, ties, shift
        compact, make = self.ties.compact, partial(parts or _parts, ties.compact, ties.coder)
        dense = compact.dense_span.stop - compact.dense_span.start
        self.fold = source.prepared(make, summing_step(compact), _MOST_KEPT // max(dense, 1))

    def compact(self, beta: Floats | None) -> Predictor:
        """The function with these local coefficients, for the parts that `fold` gives."""
        lowered = None if beta is None else self.ties.lowered(beta)
        return Predictor(self.ties.compact, lowered, self.shift)

    def link(self, beta: Floats | None) -> Callable[[Batch], Floats]:
        """As a predictor's own, but sooner, and only for rows of the fit."""
        return partial(_link, self.compact(beta), self.ties.coder)

    def sums(self, wanted: Pass, beta: Floats | None) -> Sums:
        work.count("passes")
        work.count("Gram matrices", wanted.gram)
        ties, at = self.ties, self.compact(beta)
        if wanted.variances is not None:
            wanted = wanted._replace(variances=ties.lowered(wanted.variances))
        task = self._task(wanted, at)
        *parts, vectors, sums, seen = self.fold(task, partial(_added, at.design))
        score, gradient, shape_scores, ones = ties.raised(vectors.T).T
        totals, gram, times = Totals(*sums.tolist()), None, None
        if wanted.gram:
            compact = completed(at.design, Matrix(*parts))
            gram, times = ties.lifted(compact), partial(self._times, compact, wanted, at)
        deviance = totals.deviance + totals.extension
        return Sums(gram, score, deviance, ones, gradient, shape_scores, totals, seen, times)

    def _task(self, wanted: Pass, at: Predictor) -> Any:
        return partial(_sums_of, wanted, self.design, at)

    def _product(self, wanted: Pass, at: Predictor, beta: Floats) -> Any:
        return partial(_product, wanted, at, beta)

    def _times(self, gram: Matrix, wanted: Pass, at: Predictor, beta: Floats) -> Floats:
        beta = self.ties.lowered(beta)
        if at.design.is_whole:
            return self.ties.raised(at.design.product(gram, beta))
        work.count("products")
        return self.ties.raised(self.fold(self._product(wanted, at, beta), iadd))


def summing_step(design: Design) -> int:
    """Rows in a task that fills a table."""
    if design.dense:
        return design.step
    if design.entries > _ONE_TABLE:
        return sys.maxsize
    return max(PART, (_TASK_PAIRS + _PAIRS_AN_ENTRY * design.entries) // design.pairs)


def completed(design: Design, gram: Matrix) -> Matrix:
    """In place, from the half that the core adds up."""
    _core.runs.mirror(gram.table[: design.width])
    for group in design.groups:
        own = group.own(gram.own)
        if group.inner:
            own[0, :, :7] *= 2  # these entries have their mirror images beside them
        else:
            own += own.swapaxes(1, 2).copy()
    return gram


def deviance_at(source: Source, at: Predictor, loss: Loss) -> float:
    return (
        Passes(source, Untied(at.design), at.shift).sums(Pass(loss, gram=False), at.beta).deviance
    )


def _parts(design: Design, coder: Coder, batch: Batch, height: int) -> Iterator[Part]:
    for part in batch.parts(design.height if design.dense else height):
        yield Part(design, coder(part))


def _link(at: Predictor, coder: Coder, batch: Batch) -> Floats:
    return np.concatenate([np.empty(0), *map(at.of_rows, _parts(at.design, coder, batch, PART))])


def _added(design: Design, ours: list[Any], theirs: list[Any]) -> list[Any]:
    """The rest of a table is left untouched, and so takes no memory."""
    for rows in design.filled if len(ours) > 3 else ():
        ours[0][rows] += theirs[0][rows]
    return ours[:-4] + list(map(iadd, ours[-4:], theirs[-4:]))


def _sums_of(wanted: Pass, plain: Design, at: Predictor, parts: Iterable[Part]) -> list[Any]:
    """`at` is on the compact design, and any covariance on the `plain` one."""
    design, gram = at.design, at.design.zeros() if wanted.gram else None
    vectors, totals, seen = np.zeros((4, design.length)), np.zeros(len(Totals._fields)), 0.0
    keeps = design.dense or wanted.observe or (wanted.gram and not design.is_whole)
    for part in parts:
        leverages, kept = None, np.empty((5, part.batch.rows)) if keeps else None
        if wanted.covariance is not None:
            rows = part if design is plain else Rows(plain, part.batch)
            leverages = rows.quadratic(wanted.covariance)
        _accumulate(wanted, at, part, leverages, gram, vectors, totals, kept)
        if kept is not None and wanted.gram:
            part.recalled(wanted, kept[3].copy)
        if kept is not None and part.dense is not None:
            vectors[:3, design.dense_span] += kept[:3] @ part.dense
            vectors[3, design.dense_span] += part.dense.sum(axis=0) * wanted.ones
            if gram is not None:
                part.add_dense_gram(kept[3], 0, gram.table)
        if kept is not None and wanted.observe:
            seen = seen + wanted.observe(part.batch, kept[4])
    return [*(gram or ()), vectors, totals, seen]


def _accumulate(wanted: Pass, at: Predictor, part: Part, leverages: Any, *targets: Any) -> None:
    offset = part.batch.offset
    if part.dense is not None and at.beta is not None:
        offset = part.dense @ at.beta[at.design.dense_span] + (0 if offset is None else offset)
    start = np.ascontiguousarray(wanted.start(part.batch)) if wanted.start else None
    given = offset, at.shift, at.beta, start, leverages, wanted.variances
    part.runs.accumulate(wanted, part.batch, *given, *targets)


def _product(wanted: Pass, at: Predictor, beta: Floats, parts: Iterable[Part]) -> Floats:
    """B'WB beta, with the weights that this pass had at this predictor."""
    out = np.zeros(len(beta))
    for part in parts:
        weights = part.recalled(wanted, partial(_weights, wanted, at, part))
        if part.dense is None:
            part.runs.add_weighed(weights, beta, out)
        else:
            part.add_transposed(weights * part.times(beta), out)
    return out


def _weights(wanted: Pass, at: Predictor, part: Part) -> Floats:
    unused = np.zeros((4, at.design.length)), np.zeros(len(Totals._fields))
    _accumulate(wanted, at, part, None, None, *unused, kept := np.empty((5, part.batch.rows)))
    return kept[3]
