"""A start for a family that is fitted with a model of the noise's size, as a quantile is.

The weights and the calibration bear only on efficiency and on the errors, so two rounds will do.
"""

from functools import partial

import numpy as np

from ..._types import Floats
from ..families.base import Family
from ..rows.source import Batch
from ..solve.fit import Link, Start, Task
from ..solve.revision import Revised, roughly, solve
from .robust import clipped_fit, residual_bins
from .uneven import VarianceFit, VarianceModel

_ROUGH = 1.0  # the tol of the fit of the middle


def fit_with_spread(task: Task, family: Family) -> tuple[Revised, VarianceFit | None]:
    """From a resistant fit of the middle, moved to the family's place among its residuals."""
    census, model = task.layout.census, VarianceModel(task, None)
    size = (
        float((census.survey.y_max - census.survey.y_min)[0] ** 2 * census.survey.weight)
        / census.rows
    )
    found, size = clipped_fit(task._replace(tol=_ROUGH), max(size, 1e-300))
    family = family.calibrated(
        residual_bins(task.source, found.link(), size), found.df, census, False
    )[0]
    for step in (roughly, solve):
        model.step(found, family)
        weighted = task._replace(layout=found.layout, source=model.weighed())
        (link, hints, _), before = found.start(), found.solution.scale
        family, place = family.calibrated(
            residual_bins(weighted.source, link, size), found.df, census, step is solve
        )
        shift = np.log(family.current / before) * (step is solve)
        hints = {key: rho + shift for key, rho in hints.items()}
        found = step(weighted, family, Start(partial(_moved, link, place), hints, {}))
    assert isinstance(found, Revised)
    return found, model.result()


def _moved(link: Link, place: float, batch: Batch) -> Floats:
    return link(batch) + place / np.sqrt(batch.w)
