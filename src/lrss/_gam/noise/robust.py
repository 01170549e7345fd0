"""A start for Student's t, whose criterion has a minimum for each choice of outliers."""

from dataclasses import replace
from functools import partial
from operator import iadd

import numpy as np

from ..._types import Floats
from ..families.base import Family
from ..families.gaussian import Gaussian
from ..families.student import typical_square
from ..families.tally import binned_residuals, squares_in
from ..rows.source import Batch, Source
from ..solve.layout import Cells
from ..solve.refinement import judge
from ..solve.resolution import Resolved, roughly
from ..solve.routes import Start
from ..solve.selection import Task
from ..solve.sums import FitPredictor

_CLIP = 2.0  # robust deviations at which a residual is cut: Huber's convex loss, with one minimum
_ROUGH = 1.0  # the tol of these fits
_ONE_OUTLIER = 30.0  # about its cost in V: following a single wild point must not decide
_FINER = 4  # times the first cells, at most, for the Gaussian fit
_MOST_ROUNDS = 30
_SETTLED = 0.8  # the share of its last value above which the scale has stopped falling


def resistant_start(task: Task, family: Family, cells: Cells) -> Resolved:
    """The better of two minima, found roughly.

    From a clipped fit the curve sheds outliers, but may take a narrow peak for some. From the
    Gaussian fit it keeps every peak, but may follow outliers.
    """
    rough = task._replace(tol=_ROUGH)
    first = roughly(rough, Gaussian(), cells)
    clipped, scale = clipped_fit(rough, cells, first.fit.solution.scale)
    plain = _refined_once(first)
    shed = _descend(family, clipped, rough, scale)
    if plain is first and scale > _SETTLED * first.fit.solution.scale:  # there is only one minimum
        return shed
    kept = _descend(family, plain, rough, plain.fit.solution.scale)
    rivals = [(each.fit.predictor(), each.outcome.family) for each in (kept, shed)]
    losses = task.source.fold(partial(_deviances, rivals), iadd, kept.fit.design.step)
    return (
        kept if _criterion(kept, losses[0]) < _criterion(shed, losses[1]) - _ONE_OUTLIER else shed
    )


def _refined_once(first: Resolved) -> Resolved:
    """As outliers alone may call for the finest cells."""
    wanted = judge(first.cells, first.fit, Gaussian(), with_nuggets=False).cells
    finer = [
        tuple(min(new, _FINER * old) for new, old in zip(*pair, strict=True))
        for pair in zip(wanted, first.cells, strict=True)
    ]
    return first if finer == first.cells else roughly(first.task, Gaussian(), finer, first.start)


def _descend(family: Family, start: Resolved, task: Task, scale: float) -> Resolved:
    return roughly(task, replace(family, current=family.scale or scale), start.cells, start.start)


def _deviances(rivals: list[tuple[FitPredictor, Family]], batch: Batch) -> Floats:
    return np.array(
        [family.working(batch, at.fitted_link(batch))[0].sum() for at, family in rivals]
    )


def _criterion(found: Resolved, deviance: float) -> float:
    """V at the fit's own coefficients, sigma and nu."""
    (fit, family, *_), census = found.outcome, found.task.layout.census
    squares = deviance + fit.solution.penalty
    cost = family.dispersion(census, fit.basis.null_size).cost(squares) + fit.solution.log_det
    return float(cost) + family.constant(census, fit.basis.null_size)


def clipped_fit(task: Task, cells: Cells, scale: float) -> tuple[Resolved, float]:
    """Gaussian fits to y cut back towards the last fit, until the residuals' median settles."""
    census, found = task.layout.census, None
    floor = float(census.survey.rounding()[0]) / census.rows
    at = FitPredictor(task.layout.design(cells), None, task.shift)
    for _ in range(_MOST_ROUNDS):
        before = scale
        scale = max(typical_square(squares_in(residual_bins(task.source, at, scale))), floor)
        if found is not None and scale > _SETTLED * before:
            break
        cut = task._replace(source=task.source.mapped(partial(_cut, at, scale)))
        start = found and Start(at.fitted_link, found.fit.hints, found.fit.basis)
        found = roughly(cut, Gaussian(), cells, start)
        at = found.fit.predictor()
    assert found is not None
    return found, scale


def residual_bins(source: Source, at: FitPredictor, scale: float) -> Floats:
    return source.fold(partial(_bins, at, scale), iadd, at.design.step)


def _bins(at: FitPredictor, scale: float, batch: Batch) -> Floats:
    return binned_residuals(batch, at.fitted_link(batch), scale)


def _cut(at: FitPredictor, scale: float, batch: Batch) -> tuple[object, object, object]:
    eta, limit = at.fitted_link(batch), _CLIP * np.sqrt(scale / batch.weights)
    return eta + np.clip(batch.y - eta, -limit, limit), batch.w, batch.offset
