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

_MOST_SUMMED = 32  # counts, beyond which three moments give a chance to about 0.002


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

    def _is_clumped(self, w: Any, scale: Any) -> Any:
        """If so, new counts are beta-binomial with this variance, and so stay whole."""
        return (w == np.round(w)) & (w > 1) & (scale > 1) & self.estimates_scale

    def unit(self, w: Any, scale: Any) -> Any:
        """An estimated scale leaves at least one trial, so that outcomes stay 0 and 1."""
        trials = w / np.where(self._is_clumped(w, scale), 1.0, scale)
        return np.maximum(trials, 1) if self.estimates_scale else trials

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import betainc

        n = self.unit(w, scale)
        found = np.where(y < n, betainc(np.maximum(n - y, 1e-9), y + 1, 1 - mean), 1.0)
        if np.any(own := self._is_clumped(w, scale) & (y < n)):
            own, *given = np.broadcast_arrays(own, np.floor(y + 1e-6), n, mean, scale)
            found[own] = _beta_binomial(*(each[own] for each in given))
        return found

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


def _beta_binomial(y: Floats, n: Floats, mean: Floats, scale: Floats) -> Floats:
    """The chance of at most y in n trials, whose variance is `scale` times the binomial's. Near an
    end it is a sum, and elsewhere that of a stretched beta with the same first three moments."""
    from scipy.special import betainc, betaln

    precision = 1 / np.clip((scale - 1) / (n - 1), 1e-6 / n, 1 - 1e-6) - 1
    flips, mean = 2 * y >= n, mean.clip(1e-100, 1 - 1e-15)
    y, mean = np.where(flips, n - 1 - y, y), np.where(flips, 1 - mean, mean)
    variance, skew = n * (n + precision) / (precision + 1), (2 * n + precision) / (precision + 2)
    length = variance / skew + np.sqrt(((variance / skew) ** 2 - variance).clip(0))
    own, place = length**2 / variance - 1, mean + (y + 0.5 - n * mean) / length
    found = betainc(own * mean, own * (1 - mean), place.clip(0, 1))
    few = y < _MOST_SUMMED
    y, n, a, b = y[few], n[few], (precision * mean)[few], (precision * (1 - mean))[few]
    chance = total = np.exp(betaln(a, b + n) - betaln(a, b))
    for k in range(int(y.max(initial=0))):
        chance = chance * (k < y) * (n - k) * (a + k) / ((k + 1) * (b + (n - k - 1).clip(0)))
        total = total + chance
    found[few] = total
    return np.where(flips, 1 - found, found).clip(0, 1)


def _saturated(batch: Batch) -> Floats:
    """-2 log likelihood where the mean is y, and the rows that are neither 0 nor 1."""
    from scipy.special import gammaln

    mixed = (batch.y > 0) & (batch.y < 1)
    p, n = batch.y[mixed], 1.0 if batch.w is None else batch.w[mixed]
    ways = gammaln(n + 1) - gammaln(n * p + 1) - gammaln(n * (1 - p) + 1)
    saturated = -2 * np.sum(ways + n * (p * np.log(p) + (1 - p) * np.log1p(-p)))
    return np.array([saturated, len(p)])
