"""The scale that the scores show, held against the one that the likelihood implies.

A score's variance is the scale times its expected curvature, if the family is right. If it is not,
the likelihood overstates or understates the evidence, and only the scores can say by how much.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.engine import scale as core

_LEAST = 1e-28  # of the scale, over the mean weight: that of y's rounding


class Shown(NamedTuple):
    squares: float  # the scale times the residual df, as Pearson's statistic is
    residual_df: float
    steady: float  # an estimate of the scale in which rare events count less
    error: float  # of its logarithm, if the family is right

    @classmethod
    def of(cls, evidence: Any, counted: bool = False) -> "Shown":
        """Rows may each be `counted` by its weight."""
        census, totals = evidence.census, evidence.totals
        share = evidence.fall * (census.rows / census.survey.weight if counted else 1.0)
        squares, residual_df, steady, error = core.shown(
            np.array(totals), census.rows, evidence.df, share
        )
        return cls(max(squares, least_squares(census)), residual_df, max(steady, 1e-300), error)

    @property
    def scale(self) -> float:
        return self.squares / self.residual_df

    def denies(self, scale: float) -> bool:
        return core.denies(self.steady, self.error, self.residual_df, scale)


def least_squares(census: Any) -> float:
    return _LEAST * census.survey.weight * min(abs(census.survey.y_max.item()) or 1, 1)
