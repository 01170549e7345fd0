"""Counts whose variance is mean + mean^2 / theta."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .base import Evidence
from .links import LOG
from .poisson import poisson_draws, start_of_counts
from .precision import THETA_RANGE, WithTheta
from .scores import Shown

_CLUMPED = 1.0  # a theta below which the likeliest count is zero, whatever the mean


@dataclass(frozen=True)
class NegativeBinomial(WithTheta):
    weighted: bool = False

    name, own_link, code, discrete = "negative_binomial", LOG, 4, True
    support = "counts of zero or more"
    zeros_advice = "a binomial model of whether y is zero, and this one for the rest"

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.theta, 0.0, 0.0

    def admits(self, y: float) -> bool:
        return y >= 0

    def prepared(self, source: Source, census: Census) -> Self:
        """Theta starts at twice its estimate by moments, as the terms will explain some spread."""
        found = super().prepared(source, census)
        y, shares = found.tally.values, found.tally.totals / found.tally.totals.sum()
        mean = float(shares @ y)
        excess = max(float(shares @ (y / mean - 1) ** 2) - 1 / mean, 0.04)
        return changed(
            found,
            theta=max(2 / excess, 0.1),
            may_disperse=not found.tally.is_binary,
            weighted=census.is_weighted,
        )

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        """A row's curvature shows how rare its events are only if it has no weight."""
        return 2 + 5 / self.theta, float(not self.weighted)

    def weighing(self, evidence: Evidence) -> tuple[Self, Shown, bool]:
        """Clumped counts that are mostly zero have small scores once a curve follows the clumps,
        and a smaller scale would let it follow more."""
        found, shown, taken = super().weighing(evidence)
        if self.theta < _CLUMPED and shown.scale < 1:
            return found, shown._replace(squares=shown.residual_df), False
        return found, shown, taken

    def start(self, typical: float, batch: Batch) -> Floats:
        return start_of_counts(typical, batch)

    def normalizer(self, census: Census) -> float:
        from scipy.special import betaln, xlogy

        (y, totals), theta = self.tally, self.theta
        ways = -betaln(y + 1, theta) - np.log(y + theta)
        shares = np.maximum(y / (y + theta), np.finfo(float).tiny)
        return float(-2 * totals @ (ways - theta * np.log1p(y / theta) + xlogy(y, shares)))

    def with_factors(self, batch: Batch, eta: Floats, factors: Floats) -> tuple[Any, ...]:
        from scipy.special import betaln, xlogy

        y, w, thetas = batch.y, batch.weights, np.minimum(self.theta / factors, THETA_RANGE[1])
        mean, slope = self.link.mean(eta), self.link.slope(eta)
        logs = xlogy(y, mean / (mean + thetas)) - thetas * np.log1p(mean / thetas)
        logs -= betaln(y + 1, thetas) + np.log(y + thetas)
        ratios = w * slope / np.maximum(mean * (1 + mean / thetas), 1e-300)
        return -2 * w * logs, ratios[0] * (y - mean), ratios * slope, None

    def variance(self, mean: Floats) -> Any:
        return mean + mean**2 / self.theta

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import betainc

        theta = self.theta / scale
        return betainc(theta, y + 1, theta / (theta + mean))

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        return poisson_draws(
            generator, generator.gamma(self.theta / scale, mean * scale / self.theta)
        )

    def pearson_advice(self, dispersion: float) -> str:
        return "a term for what is missing" if dispersion > 1 else 'family="quasipoisson"'
