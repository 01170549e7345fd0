"""What a pass adds for Laplace's criterion, and for a family's own parameters.

The gradient of log|H| is sum_i h_i d(curvature_i), with the leverages h. Derivatives of a family's
loss are taken by differences, so that a family need give only the loss.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..families.base import NUDGE, Evidence, Family
from ..model.design import Matrix
from .selection import Fit
from .sums import FitRows

_LINK_NUDGE = 1e-6


class Notes(NamedTuple):
    """Local vectors are zero where they were not asked for."""

    own: Any  # what the family observed
    tilt: Any  # the gradient of log|H| in the coefficients
    pull: Any  # the derivative of B' scores in the shape
    slopes: Floats  # in the shape: the deviance's first and second derivatives, and log|H|'s first


class Watcher(NamedTuple):
    """A pass's observer. Without a covariance, it takes no leverages."""

    family: Family
    covariance: Matrix | None

    @property
    def is_needed(self) -> bool:
        return self.covariance is not None or self.family.observes or self.family.estimates_shape

    def observe(self, rows: FitRows, kept: Floats) -> tuple[Any, ...]:
        family, batch, (curvatures, _, eta) = self.family, rows.batch, kept
        tilt: Any = 0.0
        pull: Any = 0.0
        slopes, variances = np.zeros(3), None
        if self.covariance is not None:
            variances, tilt = rows.quadratic(self.covariance), np.zeros(rows.design.length)
            bends = (family.working(batch, eta + _LINK_NUDGE)[0] - curvatures) / _LINK_NUDGE
            rows.add_transposed(variances * bends, tilt)
        if family.estimates_shape:
            down, up = (
                (moved := family.moved(k * NUDGE)).working(batch, eta)
                * (family.unit_of_loss / moved.unit_of_loss)
                for k in (-1, 1)
            )
            change, pull = (up - down) / (2 * NUDGE), np.zeros(rows.design.length)
            rows.add_transposed(change[1], pull)
            of_log_det = 0.0 if variances is None else variances @ change[0]
            slopes[:] = change[2].sum(), up[2].sum() + down[2].sum(), of_log_det
        return family.observe(batch, *kept) if family.observes else 0.0, tilt, pull, slopes


def updated(
    family: Family, fit: Fit, notes: Notes, of_log_det: float, chosen: bool
) -> tuple[Family, float]:
    """The family with better parameters, and how far that moves a fit, in its standard errors."""
    at, before = fit.solution, fit.sums.deviance
    first, second = notes.slopes[0], (notes.slopes[1] - 2 * before) / NUDGE**2
    if family.estimates_shape:
        pull = fit.columns.whole.project(notes.pull)
        first -= 2 * pull @ at.step
        of_log_det += (
            0.0 if at.problem.tilt is None else float(at.problem.tilt @ at.factor.solve(pull))
        )
    fall = (at.squares - at.penalty) / max(before, 1e-300)
    evidence = Evidence(
        fit.selector.layout.census,
        fit.basis.null_size,
        fit.df,
        at.squares,
        at.penalty,
        min(max(fall, 0.1), 10),
        notes.own,
        chosen,
        np.array([first, second, of_log_det]),
    )
    return family.updated(evidence)
