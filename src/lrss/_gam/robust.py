"""A start for Student's t, whose criterion has a minimum for each choice of outliers."""

from dataclasses import replace
from functools import partial

import numpy as np

from .design import Predictor
from .families import Gaussian, Student
from .iterate import Start, Task, deviance_at, fit_iterated
from .layout import Cells
from .nuisance import residual_squares, typical_square
from .refine import judge
from .resolve import Resolved, resolve
from .source import Batch

_CLIP = 2.0  # robust deviations at which a residual is cut: Huber's convex loss, with one minimum
_ROUGH = 1.0  # the tol of these fits
_ONE_OUTLIER = 30.0  # about its cost in V: following a single wild point must not decide
_FINER = 4  # times the first cells, at most, for the Gaussian fit
_MOST_ROUNDS = 30
_SETTLED = 0.8  # the share of its last value above which the scale has stopped falling


def resistant_start(task: Task, family: Student, cells: Cells) -> Resolved:
    """The better of two minima, found roughly.

    From a clipped fit the curve sheds outliers, but may take a narrow peak for some. From the
    Gaussian fit it keeps every peak, but may follow outliers.
    """
    rough = task._replace(tol=_ROUGH)
    plain = _gaussian_fit(rough, cells)
    shed = _descend(rough, family, cells, *_clipped_fit(rough, cells))
    kept = _descend(rough, family, plain.cells, plain.start, plain.outcome.fit.solution.scale)
    return kept if _criterion(rough, kept) < _criterion(rough, shed) - _ONE_OUTLIER else shed


def _gaussian_fit(task: Task, cells: Cells) -> Resolved:
    """Refined just once, as outliers alone may call for the finest cells."""
    first = resolve(task, Gaussian(), cells, refine=False)
    fit, residuals = first.outcome.fit, Gaussian().residuals
    wanted = judge(task.layout, cells, fit, task.source, residuals, task.tol).cells
    finer = [
        tuple(min(new, _FINER * old) for new, old in zip(*pair, strict=True))
        for pair in zip(wanted, cells, strict=True)
    ]
    return first if finer == cells else resolve(task, Gaussian(), finer, first.start, refine=False)


def _descend(task: Task, family: Student, cells: Cells, start: Start, scale: float) -> Resolved:
    family = replace(family, current=family.scale or scale)
    return Resolved(fit_iterated(task, family, start.predictor.design, start), cells, None)


def _criterion(task: Task, found: Resolved) -> float:
    """V at the fit's own coefficients, sigma and nu."""
    fit, family, _ = found.outcome
    squares = deviance_at(task.source, fit.predictor(), family) + fit.solution.penalty
    dispersion = family.dispersion(task.layout.census, fit.basis.null_size)
    cost = dispersion.cost(squares) + fit.solution.log_det
    return float(cost) + family.constant(task.layout.census, fit.basis.null_size)


def _clipped_fit(task: Task, cells: Cells) -> tuple[Start, float]:
    """Gaussian fits to y cut back towards the last fit, until the residuals' median settles."""
    survey, design = task.layout.census.survey, task.layout.design(cells)
    floor = float(survey.rounding()[0]) / survey.rows
    at, start, scale = Predictor(design, None, task.shift), None, np.inf
    for _ in range(_MOST_ROUNDS):
        before, scale = scale, max(typical_square(residual_squares(task.source, at)), floor)
        if start is not None and scale > _SETTLED * before:
            break
        cut = task._replace(source=task.source.mapped(partial(_cut, at, scale)))
        start = resolve(cut, Gaussian(), cells, start, refine=False).start
        at = start.predictor
    assert start is not None
    return start, scale


def _cut(at: Predictor, scale: float, batch: Batch) -> tuple[object, object, object]:
    eta, limit = at.link(batch), _CLIP * np.sqrt(scale / (1.0 if batch.w is None else batch.w))
    return eta + np.clip(batch.y - eta, -limit, limit), batch.w, batch.offset
