"""Families whose scale REML chooses, though their likelihood is not Gaussian."""

from abc import abstractmethod
from dataclasses import dataclass
from math import exp, inf, log
from typing import Self

from ..._lazy import changed
from ..rows.census import Census
from .base import Dispersion, Evidence, Family

_FLOOR = 1e-28  # of Q, for each unit of weight: the rounding in a deviance
_MOST_STEPS = 100
_SOLVED = 1e-7  # in the log of the scale


@dataclass(frozen=True)
class Scaled(Family):
    residual_df: float = 0.0  # Q over the scale, where that was last estimated

    has_dispersion = True

    @property
    def estimates_scale(self) -> bool:
        return self.scale is None

    @property
    def longest_step(self) -> float:
        """In the log of the scale, within which V has one minimum."""
        return 5.0

    @abstractmethod
    def effective_rows(self, census: Census) -> float:
        """The normalizer's derivative in the log of the scale."""

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        """Near the current scale, its part of V is that of a Gaussian with these residual df."""
        base = super().own_dispersion(census, p)
        if self.scale:
            return base
        residual_df, floor = self.residual_df or base.residual_df, _FLOOR * census.survey.weight
        return base._replace(scale=None, residual_df=residual_df, floor=floor)

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        """At the minimum of V that lies downhill. Its slope in the log of the scale is the
        effective rows less the unpenalized columns, and less Q over the scale."""
        if self.scale:
            return self, 0.0
        census, squares, p = evidence.census, evidence.squares, evidence.null_size

        def gap(point: float) -> float:
            """The log of the ratio of those two parts, which is nearly linear."""
            rows = changed(self, current=exp(point)).effective_rows(census)
            return log(max(rows - p, 1e-3) / squares) + point

        here, lower, upper, slope = log(self.current), -inf, inf, 1.0
        value = gap(here)
        for _ in range(_MOST_STEPS):
            if not abs(value) > _SOLVED or upper - lower < _SOLVED:
                break
            lower, upper = (here, upper) if value < 0 else (lower, here)
            point = here - min(max(value / slope, -self.longest_step), self.longest_step)
            point = point if lower < point < upper else (lower + upper) / 2
            found = gap(point)
            here, value, slope = point, found, max((found - value) / (point - here or 1), 0.2)
        better = changed(self, current=exp(here), residual_df=squares / exp(here))
        # The solver has profiled the scale already, so only the change in its df moves the fit.
        return better, abs(log(better.residual_df / (self.residual_df or census.rows - p)))
