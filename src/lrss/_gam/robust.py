"""A start for Student's t that outliers cannot reach."""

from dataclasses import replace
from functools import partial

import numpy as np

from .design import Predictor
from .families import Gaussian, Student
from .iterate import Start, Task
from .layout import Cells
from .nuisance import residual_squares, typical_square
from .resolve import resolve
from .source import Batch

_CLIP = 2.0  # robust deviations at which a residual is cut: Huber's convex loss, with one minimum
_MOST_ROUNDS = 30
_SETTLED = 0.8  # the share of its last value above which the scale has stopped falling


def resistant_start(task: Task, family: Student, cells: Cells) -> tuple[Start, Student]:
    """Gaussian fits to y cut back towards the last fit, until the residuals' median settles."""
    census, design = task.layout.census, task.layout.design(cells)
    floor = float(census.survey.rounding()[0]) / census.survey.rows
    at, start, scale = Predictor(design, None, task.shift), None, np.inf
    for _ in range(_MOST_ROUNDS):
        before, scale = scale, max(typical_square(residual_squares(task.source, at)), floor)
        if start is not None and scale > _SETTLED * before:
            break
        cut = task._replace(source=task.source.mapped(partial(_cut, at, scale)), tol=1.0)
        start = resolve(cut, Gaussian(), cells, start, refine=False).start
        at = start.predictor
    assert start is not None
    return start, replace(family, current=family.scale or scale)


def _cut(at: Predictor, scale: float, batch: Batch) -> tuple[object, object, object]:
    eta, limit = at.link(batch), _CLIP * np.sqrt(scale / (1.0 if batch.w is None else batch.w))
    return eta + np.clip(batch.y - eta, -limit, limit), batch.w, batch.offset
