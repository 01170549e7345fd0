"""Gaussian noise, and what it shares with other noise that is added to the mean."""

from dataclasses import dataclass
from math import log, pi
from typing import Any, ClassVar

import numpy as np

from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch
from .base import Dispersion, Family
from .links import IDENTITY

_FURTHEST, _HALVINGS = (
    38.0,
    40,
)  # a normal score whose chance is all but zero; and steps to find one


@dataclass(frozen=True)
class Additive(Family):
    """y = mean + sqrt(scale / w) times standard noise, which is normal unless it is overridden."""

    own_link, has_one_curvature, additive = IDENTITY, True, True
    is_normal: ClassVar[bool] = True

    def variance(self, mean: Floats) -> Any:
        return 1.0

    def sizes(self, w: Any, scale: Any) -> Any:
        """The factor on the standard noise."""
        return np.sqrt(scale / w)

    def deviations(self, w: Any, scale: Any) -> Any:
        """What `sigma` gives."""
        return self.sizes(w, scale)

    def noise_at(self, z: Floats, scale: Any) -> Floats:
        """The standard noise that has these normal scores."""
        return z

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import ndtr

        return ndtr(self.normal_scores(Batch({}, {}, y), mean, w, scale))

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        return (batch.y - mean) / np.maximum(self.sizes(w, scale), 1e-100)

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        noise = self.noise_at(generator.standard_normal(mean.shape), scale)
        return mean + noise * self.sizes(w, scale)

    def _at_scores(self, z: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
        """The new y that has these normal scores. Its distance from the median is the noise's and
        the mean's in quadrature, which is exact if both are normal."""
        mean, errors = self.link.mean(eta), np.where(z == 0, 0, errors) * abs(z)
        if self.stated_link:  # the mean's own limit on that side
            errors = abs(np.where(z < 0, *self.link.limits(eta - errors, eta + errors)) - mean)
        size, median = self.sizes(w, scale), self.noise_at(np.zeros(1), scale)
        half = np.hypot(errors, size * (self.noise_at(z, scale) - median))
        return np.where(np.isinf(half), 0, mean + size * median) + np.sign(z) * half

    def quantiles(self, eta: Floats, errors: Floats, w: Any, scale: Any, chances: Any) -> Floats:
        from scipy.special import ndtri

        return self._at_scores(ndtri(chances)[:, None], eta, errors, w, scale)

    def below(self, y: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import ndtr

        if self.is_normal and not self.stated_link:
            return ndtr((y - eta) / np.hypot(self.sizes(w, scale), errors).clip(1e-300))
        z, step = np.zeros(len(y)), _FURTHEST
        for _ in range(_HALVINGS):
            z += (step := step / 2) * np.sign(y - self._at_scores(z, eta, errors, w, scale))
        return ndtr(z)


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
