"""Refuses weights so uneven that the rounding of the heaviest rows drowns the others."""

import numpy as np

from ..._data.rows import Rows
from ..curves.basis_curve import BasisCurve
from ..curves.curve import Curve
from .structure import sample_rows

RESOLVED = 1e-24  # the least RSS, over y's whole weighted square, that leaves a fit four digits
_LIGHT = RESOLVED**0.5  # a share of the total weight
_MISFIT = RESOLVED**0.25  # a share of y's range that is no rounding
_NEGLIGIBLE = 1e3  # mu over an eigenvalue whose direction adds nothing to a fit
TOO_UNEVEN = (
    "sample_weight spans too many orders of magnitude: rounding in the heaviest rows "
    "would hide the others. To pin a row, 1e10 times the others' weight is enough."
)


def check_weights(curve: Curve | None, rows: Rows) -> None:
    """Without a curve, the fit failed for want of data, which light rows may explain."""
    survey = rows.survey
    if not rows.weighted:
        return
    spread = survey.y_max - survey.y_min
    drowned = (
        np.True_ if curve is None else curve.estimates.rss < RESOLVED * survey.weight * spread**2
    )
    if isinstance(curve, BasisCurve) and curve.rank < curve.basis.rank:
        # Directions below the basis's rounding, at the heaviest weight, were dropped.
        drowned |= curve.estimates.mu < _NEGLIGIBLE * curve.basis.noise**2 * survey.weight
    if not drowned.any():
        return
    sample = sample_rows(rows)
    assert sample.w is not None
    light = sample.take(sample.w < _LIGHT * survey.weight)
    if not light.rows:
        return
    if curve is None or (drowned & (abs(curve.residuals(light)) > _MISFIT * spread)).any():
        raise ValueError(TOO_UNEVEN)
