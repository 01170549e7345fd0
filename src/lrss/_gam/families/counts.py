"""What Poisson and binomial counts share: a scale of one, unless the data decisively deny it."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch
from .base import MOST_CHANGES, Evidence, Family
from .scores import Shown

_ROWS_A_DF = 3


@dataclass(frozen=True)
class Counts(Family):
    """A dispersion is the family's own too, so that new counts vary by it."""

    dispersed: bool = False  # `current` is Pearson's estimate

    has_one_curvature = discrete = True
    quasi: ClassVar[bool] = False

    @property
    def estimates_scale(self) -> bool:
        return self.scale is None and self.may_disperse and (self.quasi or self.dispersed)

    @property
    def implied(self) -> float:
        return 1.0

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        judged = self.may_disperse and not self.scale
        return (2.0, self.current if self.quasi else 1.0) if judged else None

    def weighing(self, evidence: Evidence) -> tuple[Self, Shown, bool]:
        own = Shown.of(evidence)
        # A level for each row can take up any noise, so small residuals then show no small scale.
        is_seen = (
            self.dispersed or own.steady > 1 or _ROWS_A_DF * evidence.df < evidence.census.rows
        )
        dispersed = self.may_disperse and is_seen and own.denies(1.0)
        dispersed |= self.dispersed and self.changes >= MOST_CHANGES
        current = own.scale if dispersed or (self.quasi and self.may_disperse) else 1.0
        found = changed(self, dispersed=dispersed, current=current)
        return found, own, found.estimates_scale

    def with_scale(self, shown: float, dispersion: float) -> Self:
        estimated = self.may_disperse and not self.scale
        return changed(self, shown=shown * estimated, current=dispersion, dispersed=estimated)

    def with_own_scale(self) -> Self:
        return changed(super().with_own_scale(), dispersed=False, current=1.0)

    def with_scores_of(self, other: Self) -> Self:
        return other

    def with_factors(self, batch: Batch, eta: Floats, factors: Floats) -> tuple[Any, ...]:
        """Small counts have a deviance whose mean is not the dispersion, so Pearson's squares take
        its place in the dispersion's score."""
        (deviances, scores, _, weights), scales = self.working(batch, eta), self.current * factors
        added = (scores**2 / weights.clip(1e-300) - deviances) / (2 * scales[0])
        return deviances / scales + np.log(scales), scores / scales[0], weights / scales, added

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

    def unit(self, w: Any, scale: Any) -> Any:
        """A scale acts on counts as a weight does."""
        return w / scale
