"""The spline's side of noticing that the noise has bent a fit."""

from collections.abc import Callable

from ..._data.neighbours import spatial_order
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._inference import noise_warning
from ..._types import Floats
from ..curves.curve import Curve
from .gap import at_rounding
from .structure import Sample, sample_rows


def is_quiet(curve: Curve, sample: Sample, survey: Survey) -> bool:
    """Whether the first curve's residuals leave no room for a warning."""
    return not noise_warning.is_heavy(sample.residuals[:, 0], curve.estimates.rss[0] / survey.rows)


def find_bend(
    curve: Curve, rows: Rows, refit: Callable[[Rows], Curve | None]
) -> noise_warning.Bend | None:
    """For one curve at points."""
    sample, survey = sample_rows(rows, noise_warning.SCREENED), rows.survey
    if is_quiet(curve, Sample.as_ordered(curve, sample), survey) or at_rounding(curve, survey):
        return None
    x, y, w = sample_rows(rows, noise_warning.REFITTED)

    def reweighted(weights: Floats) -> tuple[Floats, float]:
        other = refit(Rows(x, y, weights, False, rows.n_threads))
        assert other is not None
        return other.mean(x, 0, 1)[:, 0], float(other.estimates.df[0])

    order, fitted = spatial_order(curve.placement.unit(x)), curve.mean(x, 0, 1)[:, 0]
    return noise_warning.diagnose(
        [order], y[:, 0], w, fitted, float(curve.estimates.df[0]), survey.rows, reweighted, y[:, 0]
    )
