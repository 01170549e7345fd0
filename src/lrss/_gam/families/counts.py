"""What Poisson and binomial counts share: a scale of one, unless the data decisively deny it."""

from dataclasses import dataclass, replace
from math import log
from typing import Any, ClassVar, Self

from ..rows.census import Census
from .base import Dispersion, Evidence, Family

_OFF = 1.5  # the factor by which the scale must differ from one
_DECISIVELY = 2.0  # and by so many standard errors more
_MOST_CHANGES = 3  # of mind, after which the scale stays estimated
_FEWEST_SPARE = 5  # residual degrees of freedom, below which nothing is decisive
_TO_SETTLE = 5.0  # so that the scale settles to about a percent, which the errors need
_LEAST = 1e-28  # of the scale, over the mean weight: that of y's rounding


@dataclass(frozen=True)
class Counts(Family):
    dispersed: bool = False  # the scale is estimated, by Pearson's statistic
    may_disperse: bool = True
    changes: int = 0
    excess: float = 1.0  # Q with Pearson's statistic in the place of the deviance, over Q

    canonical = discrete = True
    quasi: ClassVar[bool] = False

    @property
    def estimates_scale(self) -> bool:
        return self.scale is None and (self.quasi or self.dispersed)

    def dispersion(self, census: Census, p: int) -> Dispersion:
        """An estimated scale is profiled, so that it moves with the lambdas."""
        base = super().dispersion(census, p)
        if not self.estimates_scale:
            return base
        return base._replace(
            scale=None,
            residual_df=base.residual_df / self.excess,
            floor=_LEAST * census.survey.weight,
        )

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        return (2.0, 1.0) if self.scale is None and (self.quasi or self.may_disperse) else None

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        if not self.spread_of_squares:
            return self, 0.0
        census, (_, pearson, weighted, worth, *_) = evidence.census, evidence.totals
        spare = max(census.rows - evidence.df, 1e-3)
        worth *= spare / census.rows
        ratio = max(weighted * evidence.fall, 1e-300) / max(worth, 1e-300)
        margin = _DECISIVELY * (1 / max(worth, 1e-300)) ** 0.5
        dispersed = bool(abs(log(ratio)) > log(_OFF) + margin and spare > _FEWEST_SPARE)
        dispersed |= self.changes >= _MOST_CHANGES
        changes = self.changes + (dispersed != self.dispersed)
        if not (dispersed or self.quasi):
            found = replace(self, current=1.0, dispersed=False, changes=changes)
            return found, _TO_SETTLE * abs(log(self.current))
        pearson = max(pearson * evidence.fall, _LEAST * census.survey.weight)
        excess = (pearson + evidence.penalty) / evidence.squares
        found = replace(
            self, current=pearson / spare, dispersed=dispersed, changes=changes, excess=excess
        )
        return found, _TO_SETTLE * abs(
            log(excess / self.excess if self.estimates_scale else found.current)
        )

    def information(self, census: Census, loss: float) -> float:
        """The plain family's, so that families still compare."""
        return loss + self.normalizer(census)

    @property
    def scale_remark(self) -> str:
        if not self.estimates_scale:
            return super().scale_remark
        side = "more" if self.current > 1 else "less"
        why = f": y varies {side} than {self.name} counts do" * (not self.quasi)
        return f" (estimated dispersion{why})"

    def unit(self, w: Any, scale: float) -> Any:
        """A scale acts on counts as a weight does."""
        return w / scale
