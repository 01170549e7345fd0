"""A start for a family that is fitted with a model of the noise's size, as a quantile is.

The weights and the calibration bear only on efficiency and on the errors, so two rounds will do.
"""

from functools import partial

import numpy as np

from ..._types import Floats
from ..families.base import Family
from ..rows.source import Batch
from ..solve.layout import Cells
from ..solve.resolution import Resolved, resolve, roughly
from ..solve.routes import Start
from ..solve.selection import Task
from ..solve.sums import FitPredictor
from .robust import clipped_fit, residual_bins
from .uneven import VarianceFit, VarianceModel

_ROUGH = 1.0  # the tol of the fit of the middle


def fit_with_spread(task: Task, family: Family, cells: Cells) -> tuple[Resolved, VarianceFit]:
    """From a resistant fit of the middle, moved to the family's place among its residuals."""
    census, model = task.layout.census, VarianceModel(task, None)
    size = (
        float((census.survey.y_max - census.survey.y_min)[0] ** 2 * census.survey.weight)
        / census.rows
    )
    found, size = clipped_fit(task._replace(tol=_ROUGH), cells, max(size, 1e-300))
    at = found.fit.predictor()
    family = family.calibrated(residual_bins(task.source, at, size), found.fit.df, census)[0]
    for step in (roughly, resolve):
        weighted = model.update(found.fit, family)._replace(tol=task.tol)
        at, before = found.fit.predictor(), found.fit.solution.scale
        family, place = family.calibrated(
            residual_bins(weighted.source, at, size), found.fit.df, census
        )
        shift = np.log(family.current / before) * (step is resolve)
        hints = {key: hint._replace(rho=hint.rho + shift) for key, hint in found.fit.hints.items()}
        found = step(weighted, family, cells, Start(partial(_moved, at, place), hints))
    return found, model.result(True)


def _moved(at: FitPredictor, place: float, batch: Batch) -> Floats:
    return at.fitted_link(batch) + place / np.sqrt(batch.w)
