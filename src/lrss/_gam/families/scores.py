"""The scale that the scores show, held against the one that the likelihood implies.

A score's variance is the scale times its expected curvature, if the family is right. If it is not,
the likelihood overstates or understates the evidence, and only the scores can say by how much.
"""

from math import log
from typing import Any, NamedTuple

_OFF = 1.1  # the factor by which the two scales must differ
_DECISIVELY = 2.0  # and by so many standard errors more
_FEWEST_SPARE = 5  # residual degrees of freedom, below which nothing is decisive
# Times the steady estimate, within which Pearson's is kept. Rows that expect next to nothing
# dilute it, and one event among them can make it as large as any number.
_NEAR_STEADY = 0.85, 5.0
_LEAST = 1e-28  # of the scale, over the mean weight: that of y's rounding


class Shown(NamedTuple):
    squares: float  # the scale times the residual df, as Pearson's statistic is
    residual_df: float
    steady: float  # an estimate of the scale in which rare events count less
    error: float  # of its logarithm, if the family is right

    @classmethod
    def of(cls, evidence: Any, sampled: bool, counted: bool) -> "Shown":
        """Rows may be `sampled` with unequal chances, or each be `counted` by its weight."""
        census, totals = evidence.census, evidence.totals
        spare = max(census.rows - evidence.df, 1e-3)
        # The df are spent on the rows that say something, which may be few.
        telling = max(totals.damped_rows**2 / max(totals.damped_twice, 1e-300), 1.0)
        left = max(1 - evidence.df / telling, min(spare, 1) / telling)
        worth = max(totals.damped_rows * left, 1e-300)
        share = evidence.fall * (census.rows / census.survey.weight if counted else 1.0)
        squares, steady = share * totals.pearson, share * totals.damped_squares / worth
        least, most = (each * steady * spare for each in _NEAR_STEADY)
        squares = min(max(squares, least), most)
        if sampled:
            squares = census.rows * totals.squared_scores / max(totals.information, 1e-300)
            steady = (squares := squares * evidence.fall) / spare
        return cls(max(squares, least_squares(census)), spare, max(steady, 1e-300), worth**-0.5)

    @property
    def scale(self) -> float:
        return self.squares / self.residual_df

    def denies(self, scale: float) -> bool:
        far = abs(log(self.steady / scale)) > log(_OFF) + _DECISIVELY * self.error
        return bool(far and self.residual_df > _FEWEST_SPARE)


def least_squares(census: Any) -> float:
    return _LEAST * census.survey.weight * min(abs(census.survey.y_max.item()) or 1, 1)
