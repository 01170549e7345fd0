"""Families whose spread is set by a precision, theta, in place of a scale."""

from dataclasses import dataclass
from math import exp
from typing import Any, Self

from ..._lazy import changed
from ..rows.census import Census
from ..rows.source import Source
from .base import Family
from .tally import Tally, values_of

THETA_RANGE = 1e-4, 1e8  # beyond the top, counts are Poisson's to any sample's precision


@dataclass(frozen=True)
class WithTheta(Family):
    theta: float = 1.0

    counts_rows = has_dispersion = True

    @property
    def estimates_shape(self) -> bool:
        return True

    @property
    def parameters(self) -> dict[str, float]:
        return {"theta": self.theta}

    def prepared(self, source: Source, census: Census) -> Self:
        if self.scale:
            raise ValueError(
                f'scale contradicts family="{self.name}", whose theta sets the spread; drop it.'
            )
        return changed(super().prepared(source, census), tally=self.summary_of(source))

    def summary_of(self, source: Source) -> Any:
        return source.fold(values_of, Tally.merged)

    def spread_by(self, factor: float) -> Self:
        """Its dispersion is 1 / theta, so a row's own scale divides theta."""
        return changed(self, theta=self.theta / factor)

    def moved(self, step: float) -> Self:
        return changed(self, theta=min(max(self.theta * exp(step), THETA_RANGE[0]), THETA_RANGE[1]))
