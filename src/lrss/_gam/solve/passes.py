"""One pass over the rows of a fit, for the sums at some linear predictor."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._types import Floats
from ..families.base import RowFamily
from ..rows.source import Batch, Source
from . import work
from .sums import FitDesign, FitPredictor, FitRows, Sums, added

GAUSSIAN: RowFamily = (0, False, 0.0, 0.0, 0.0)

Observer = Callable[[FitRows, Floats], tuple[Any, ...]]  # of what `FitRows.accumulate` keeps


class Pass(NamedTuple):
    """What a pass adds up. `change` makes other rows of each part first."""

    family: RowFamily = GAUSSIAN
    gram: bool = True
    ones: bool = False
    change: Callable[[Batch], Batch] | None = None
    observer: Observer | None = None

    def over(self, source: Source, at: FitPredictor) -> Sums:
        work.count("passes")
        design, compact = at.design, at.design.compact
        step = compact.summing_step() if self.gram else compact.step
        sums = source.fold(partial(_sums_of, self, design, at.compact), Sums.plus, step)
        return design.lifted(compact.completed(sums) if self.gram else sums)


def _sums_of(wanted: Pass, design: FitDesign, at: FitPredictor, batch: Batch) -> Sums:
    """`at` is on the design's compact form."""
    family, gram, ones, change, observer = wanted
    sums, deviance, free, notes = at.design.empty_sums(gram), 0.0, False, tuple[Any, ...]()
    for part in batch.parts(design.height):
        rows = FitRows(at.design, design.coded(change(part) if change else part))
        # Without weights, B'1 is the intercept's row of the table.
        free = ones and gram and family == GAUSSIAN and rows.batch.w is None and at.design is design
        found, kept = rows.accumulate(family, at, sums, ones and not free, observer is not None)
        deviance += found
        if observer:
            seen = rows if at.design is design else FitRows(design, rows.batch)
            notes = added(notes, observer(seen, kept))
    if free:
        sums.ones[:] = sums.gram.table[:, 0]
        sums.ones[: at.design.width] += sums.gram.table[0]
    return sums._replace(deviance=deviance, notes=notes)


def deviance_at(source: Source, at: FitPredictor, family: RowFamily) -> float:
    return Pass(family, gram=False).over(source, at).deviance
