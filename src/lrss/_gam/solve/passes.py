"""One pass over the rows of a fit, for the sums at some linear predictor."""

from collections.abc import Callable
from functools import partial
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..families.base import GAUSSIAN, Loss, Totals
from ..model.design import Matrix, Rows
from ..rows.source import Batch, Source
from . import work
from .sums import FitDesign, FitPredictor, FitRows, Sums

_NO_GRAM = Matrix(*np.zeros((3, 0)))


class Pass(NamedTuple):
    """What a pass adds up, beside the deviance and the scores. `_core/losses.pxd` reads it."""

    loss: Loss = GAUSSIAN
    gram: bool = True
    expected: bool = False  # the Gram matrix takes the expected curvature, not the observed
    cautious: bool = False  # or the larger of the two
    unit: float = 1.0  # as `Link.unit`
    ones: bool = False
    null: bool = False  # the totals of a model with the shift alone. Not beside leverages.
    spread: tuple[float, float] | None = None  # as `Family.spread_of_squares`
    shape: Any = None  # as `Family.nudged`
    covariance: Matrix | None = None  # for the leverages, which give the gradients of log|H|
    start: Callable[[Batch], Floats] | None = None  # a linear predictor to take one step from
    working: tuple[float, float] | None = None  # for that: the least curvature, the widest residual
    observe: Callable[[Batch, Floats], Any] | None = None  # of each part, and its predictor

    def over(self, source: Source, at: FitPredictor) -> Sums:
        work.count("passes")
        design, compact = at.design, at.design.compact
        source.note(design.coded)
        step = compact.summing_step() if self.gram else compact.step
        *parts, vectors, sums, seen = source.fold(
            partial(_sums_of, self, design, at.compact), _added, step
        )
        gram = design.lifted(compact.completed(Matrix(*parts))) if self.gram else _NO_GRAM
        score, tilt, pull, ones = np.ascontiguousarray(design.raised(vectors.T).T)
        totals = Totals(*sums.tolist())
        return Sums(gram, score, totals.deviance, ones, tilt, pull, totals, seen)


def _added(ours: list[Any], theirs: list[Any]) -> list[Any]:
    return list(map(iadd, ours, theirs))


def _sums_of(wanted: Pass, design: FitDesign, at: FitPredictor, batch: Batch) -> list[Any]:
    """`at` is on the design's compact form."""
    compact, gram = at.design, at.design.zeros() if wanted.gram else None
    vectors, totals, seen = np.zeros((4, compact.length)), np.zeros(len(Totals._fields)), 0.0
    for part in batch.parts(design.height):
        rows, offset = FitRows(compact, part := design.coded(part)), part.offset
        leverages = None
        if wanted.covariance is not None:
            leverages = (rows if compact is design else Rows(design, part)).quadratic(
                wanted.covariance
            )
        if rows.dense is not None and at.beta is not None:
            offset = rows.dense @ at.beta[compact.dense_span] + (0 if offset is None else offset)
        kept = np.empty((5, part.rows)) if rows.dense is not None or wanted.observe else None
        start = np.ascontiguousarray(wanted.start(part)) if wanted.start else None
        given = part.y, part.w, offset, at.shift, at.beta, start, leverages
        rows.runs.accumulate(wanted, *given, gram, vectors, totals, kept)
        if kept is not None and rows.dense is not None:
            vectors[:3, compact.dense_span] += kept[:3] @ rows.dense
            vectors[3, compact.dense_span] += rows.dense.sum(axis=0) * wanted.ones
            if gram is not None:
                rows.add_dense_gram(kept[3], 0, gram.table)
        if kept is not None and wanted.observe:
            seen = seen + wanted.observe(part, kept[4])
    return [*(gram or np.zeros((3, 0))), vectors, totals, seen]


def deviance_at(source: Source, at: FitPredictor, loss: Loss) -> float:
    return Pass(loss, gram=False).over(source, at).deviance
