"""The spline's side of the `NoiseWarning`."""

from collections.abc import Callable

import numpy as np

from ... import _bent
from ..._data.rows import Rows
from ..._neighbours import spatial_order
from ..._types import Floats
from ..curves.curve import Curve
from .gap import at_rounding
from .structure import sample_rows


def find_bend(curve: Curve, rows: Rows, refit: Callable[[Rows], Curve | None]) -> _bent.Bend | None:
    """For one curve at points."""
    sample, survey = sample_rows(rows, _bent.SCREENED), rows.survey
    residuals = curve.residuals(sample)[:, 0]
    scaled = residuals if sample.w is None else residuals * np.sqrt(sample.w)
    if not _bent.is_heavy(scaled, curve.estimates.rss[0] / survey.rows) or at_rounding(
        curve, survey
    ):
        return None
    x, y, w = sample_rows(rows, _bent.REFITTED)

    def reweighted(weights: Floats) -> tuple[Floats, float]:
        other = refit(Rows(x, y, weights, False, rows.n_threads))
        assert other is not None
        return other.mean(x, 0, 1)[:, 0], float(other.estimates.df[0])

    order, fitted = spatial_order(curve.placement.unit(x)), curve.mean(x, 0, 1)[:, 0]
    return _bent.diagnose(
        [order], y[:, 0], w, fitted, float(curve.estimates.df[0]), survey.rows, reweighted
    )
