"""Gaussian noise, and what it shares with other noise that is added to the mean."""

from dataclasses import dataclass
from math import log, pi
from typing import Any

import numpy as np

from ..._inference.bands import normal_multiplier
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch
from .base import Dispersion, Family
from .links import IDENTITY


@dataclass(frozen=True)
class Additive(Family):
    """y = mean + sqrt(scale / w) times standard noise, which is normal unless it is overridden."""

    own_link, has_one_curvature, additive = IDENTITY, True, True

    def variance(self, mean: Floats) -> Any:
        return 1.0

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        from scipy.special import ndtr

        return ndtr(self.normal_scores(Batch({}, {}, y), mean, w, scale))

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: float) -> Floats:
        return (batch.y - mean) * np.sqrt(w / max(scale, 1e-200))

    def standard_noise(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return generator.standard_normal(shape)

    def multiplier(self, level: float) -> float:
        """The half width of an interval for the standard noise."""
        return normal_multiplier(level)

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: float) -> Floats:
        return mean + self.standard_noise(generator, mean.shape) * np.sqrt(scale / w)

    def limits(self, eta: Floats, errors: Floats, w: Any, scale: float, level: float) -> Floats:
        eta, errors = self.link.mean(eta), errors * abs(self.link.slope(eta))
        half = np.hypot(
            normal_multiplier(level) * errors, self.multiplier(level) * np.sqrt(scale / w)
        )
        return np.where(np.isinf(half), 0, eta) + np.array([[-1], [1]]) * half


@dataclass(frozen=True)
class Gaussian(Additive):
    name, code, quadratic = "gaussian", 0, True

    @property
    def estimates_scale(self) -> bool:
        return self.scale is None

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        return Dispersion(self.scale, census.rows - p, float(census.survey.rounding()[0]))

    def residuals(self, batch: Batch, eta: Floats) -> tuple[Floats, Floats, Floats | None]:
        if self.stated_link:
            return super().residuals(batch, eta)
        if batch.w is None:
            return np.ones(batch.rows), batch.y - eta, None
        return batch.w, batch.w * (batch.y - eta), None

    def normalizer(self, census: Census) -> float:
        return census.rows * log(2 * pi * self.current) - census.log_weight

    def information(self, census: Census, loss: float) -> float:
        best = Gaussian(self.scale, self.scale or max(loss / census.rows, 1e-300))
        return Family.information(best, census, loss)

    def final_scale(self, deviance: float, residual_df: float) -> float:
        return self.scale or deviance / residual_df
