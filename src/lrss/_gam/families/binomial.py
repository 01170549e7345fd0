"""Outcomes of 0 or 1, and proportions with their trials as weights."""

from dataclasses import dataclass
from operator import add
from typing import Any, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .counts import Counts
from .links import LOGIT


@dataclass(frozen=True)
class Binomial(Counts):
    name, own_link, code, takes_labels = "binomial", LOGIT, 1, True
    support = "two labels, or proportions from 0 to 1 with their trials as sample_weight"

    @property
    def numbers(self) -> tuple[float, float, float]:
        """Whether y is only 0 and 1, which spares two logarithms."""
        return float(not self.may_disperse), 0.0, 0.0

    def admits(self, y: float) -> bool:
        return 0 <= y <= 1

    def prepared(self, source: Source, census: Census) -> Self:
        """Single trials cannot show a dispersion."""
        checked = super().prepared(source, census)
        saturated, mixed = source.fold(_saturated, add)
        return changed(checked, tally=float(saturated), may_disperse=bool(mixed))

    def start(self, typical: float, batch: Batch) -> Floats:
        """A row counts by its information, so that one rare event does not pull it far."""
        mean = self.own_link.mean(typical)
        worth = 4 * mean * (1 - mean) * batch.weights
        return self.own_link.of_mean((worth * batch.y + mean) / (worth + 1)).clip(-30, 30)

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean)

    def normalizer(self, census: Census) -> float:
        return self.tally

    def unit(self, w: Any, scale: Any) -> Any:
        """An estimated scale leaves at least one trial, so that outcomes stay 0 and 1."""
        return np.maximum(w / scale, 1) if self.estimates_scale else w / scale

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import betainc

        n = self.unit(w, scale)
        return np.where(y < n, betainc(np.maximum(n - y, 1e-9), y + 1, 1 - mean), 1.0)

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        """Whole trials share a chance drawn from a beta; others give that chance itself."""
        whole = (w == np.round(w)) & (scale >= 1)
        shared = np.where(whole, (scale - 1) / np.maximum(w - 1, 1e-9), scale / w)  # a correlation
        precision = 1 / np.clip(shared, 1e-15, 1 - 1e-6) - 1
        chances = generator.beta(*(np.maximum(precision * m, 1e-300) for m in (mean, 1 - mean)))
        trials = np.maximum(np.round(w), 1).astype(np.int64)
        return np.where(whole, generator.binomial(trials, chances) / trials, chances)

    def pearson_advice(self, dispersion: float) -> str | None:
        if not self.may_disperse:
            return None
        if dispersion > 1:
            return 'family="quasibinomial", or a Random term'
        return 'family="quasibinomial" or "beta", or the trials as sample_weight'


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    has_dispersion = True
    name, quasi, support = "quasibinomial", True, "two labels, or proportions from 0 to 1"

    def pearson_advice(self, dispersion: float) -> None:
        return None


def _saturated(batch: Batch) -> Floats:
    """-2 log likelihood where the mean is y, and the rows that are neither 0 nor 1."""
    from scipy.special import gammaln

    mixed = (batch.y > 0) & (batch.y < 1)
    p, n = batch.y[mixed], 1.0 if batch.w is None else batch.w[mixed]
    ways = gammaln(n + 1) - gammaln(n * p + 1) - gammaln(n * (1 - p) + 1)
    saturated = -2 * np.sum(ways + n * (p * np.log(p) + (1 - p) * np.log1p(-p)))
    return np.array([saturated, len(p)])
