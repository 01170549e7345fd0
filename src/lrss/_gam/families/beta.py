"""Shares strictly between 0 and 1, whose variance is mean (1 - mean) / (1 + theta)."""

from dataclasses import dataclass
from math import lgamma, log, pi
from typing import Any, NamedTuple, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .links import LOGIT
from .precision import WithTheta
from .tally import Tally


class _Seen(NamedTuple):
    logits: Tally
    jacobian: float  # the sum of w log(y (1 - y))

    @classmethod
    def of(cls, batch: Batch) -> "_Seen":
        up, down = np.log(batch.y), np.log1p(-batch.y)
        total = np.sum((up + down) * batch.weights)
        return cls(Tally.of(up - down, batch.w), total)

    def merged(self, other: "_Seen") -> "_Seen":
        return _Seen(self.logits.merged(other.logits), self.jacobian + other.jacobian)


@dataclass(frozen=True)
class Beta(WithTheta):
    """The loss is -2 log of the density of logit(y), over a bound on that density."""

    name, own_link, code = "beta", LOGIT, 7
    support = 'shares strictly between 0 and 1; use "quasibinomial" for those that reach the ends'

    @property
    def _log_bound(self) -> float:
        return log(self.theta / (8 * pi)) / 2

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.theta, self._log_bound - lgamma(self.theta), 0.0

    def admits(self, y: float) -> bool:
        return 0 < y < 1

    def summary_of(self, source: Source) -> Any:
        return source.fold(_Seen.of, _Seen.merged)

    def prepared(self, source: Source, census: Census) -> Self:
        """It starts from y's own spread, which can only understate theta."""
        found = super().prepared(source, census)
        shares, totals = self.own_link.mean(found.tally.logits.values), found.tally.logits.totals
        mean = np.average(shares, weights=totals)
        variance = max(np.average((shares - mean) ** 2, weights=totals), 1e-300)
        return changed(found, theta=float(np.clip(mean * (1 - mean) / variance - 1, 0.5, 1e6)))

    def start(self, typical: float, batch: Batch) -> Floats:
        return self.own_link.of_mean((batch.y * self.theta + 0.5) / (self.theta + 1))

    def normalizer(self, census: Census) -> float:
        return float(2 * (self.tally.jacobian - census.survey.weight * self._log_bound))

    def least_loss(self) -> float:
        logits, totals = self.tally.logits
        rows = Batch({}, {}, self.own_link.mean(logits).clip(1e-300, 1 - 1e-16), totals)
        eta = self.start(0.0, rows)
        for _ in range(50):
            losses, scores, _, curvatures = self.with_link(None).working(rows, eta)
            eta += (steps := (scores / curvatures).clip(-1, 1))
            if abs(steps).max() < 1e-6:
                break
        return float(losses.sum())

    def with_factors(self, batch: Batch, eta: Floats, factors: Floats) -> tuple[Any, ...]:
        from scipy.special import betaln, digamma, zeta

        (a, b), w = self._shapes(self.link.mean(eta), factors), batch.weights
        up, down, slopes = np.log(batch.y), np.log1p(-batch.y), self.link.slope(eta) * (a + b)
        losses = 2 * w * (betaln(a, b) - (a - 1) * up - (b - 1) * down)
        scores = w * slopes[0] * (up - down - digamma(a[0]) + digamma(b[0]))
        return losses, scores, w * slopes**2 * (zeta(2, a) + zeta(2, b)), None

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean) / (1 + self.theta)

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        """The logit of a share near an end has a long tail."""
        return 4.0, 0.0

    def _shapes(self, mean: Floats, scale: Any) -> list[Floats]:
        return [np.maximum(self.theta / scale * share, 1e-300) for share in (mean, 1 - mean)]

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import betainc

        return betainc(*self._shapes(mean, scale), np.minimum(y, 1))

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        first, second = self._shapes(mean, scale)
        return generator.beta(first, second)
