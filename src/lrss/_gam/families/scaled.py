"""Families whose scale REML chooses, though their likelihood is not Gaussian."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from math import exp, log
from typing import Self

from ..rows.census import Census
from .base import Dispersion, Evidence, Family

_FLOOR = 1e-28  # of Q, for each unit of weight: the rounding in a deviance


@dataclass(frozen=True)
class Scaled(Family):
    @property
    def estimates_scale(self) -> bool:
        return self.scale is None

    @abstractmethod
    def effective_rows(self, census: Census) -> float:
        """The normalizer's derivative in the log of the scale."""

    def dispersion(self, census: Census, p: int) -> Dispersion:
        """Near the current scale, its part of V is that of a Gaussian with `spare` rows."""
        base = super().dispersion(census, p)
        if self.scale:
            return base
        spare = max(self.effective_rows(census) - p, 1e-3)
        return base._replace(scale=None, residual_df=spare, floor=_FLOOR * census.survey.weight)

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        """Solves Q = scale * spare(scale) by the secant method, in logarithms."""
        if self.scale:
            return self, 0.0
        found, tried = self, list[tuple[float, float]]()
        for _ in range(20):
            spare = found.dispersion(evidence.census, evidence.null_size).residual_df
            tried.append((log(found.current), log(evidence.squares / spare / found.current)))
            (then, before), (here, gap) = tried[max(len(tried) - 2, 0)], tried[-1]
            if abs(gap) < 1e-9:
                break
            slope = min(max((before - gap) / (here - then), 0.2), 5) if here != then else 1.0
            found = replace(found, current=found.current * exp(gap / slope))
        # The solver has profiled the scale already, so only the change in `spare` moves the fit.
        return found, abs(tried[-1][0] - tried[0][0] - tried[0][1])
