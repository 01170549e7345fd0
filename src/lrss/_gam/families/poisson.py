"""Counts whose variance is the scale times their mean."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .counts import Counts
from .links import LOG
from .tally import Tally, values_of


@dataclass(frozen=True)
class Poisson(Counts):
    name, own_link, code = "poisson", LOG, 2
    support = "counts or rates of zero or more"
    rough_cause = 'counts that vary too much, as family="negative_binomial" allows'
    zeros_advice = 'family="negative_binomial", or a binomial model of whether y is zero'

    def admits(self, y: float) -> bool:
        return y >= 0

    def prepared(self, source: Source, census: Census) -> Self:
        checked, tally = super().prepared(source, census), source.fold(values_of, Tally.merged)
        return changed(checked, tally=tally, may_disperse=self.quasi or not tally.is_binary)

    def start(self, typical: float, batch: Batch) -> Floats:
        return start_of_counts(typical, batch)

    def variance(self, mean: Floats) -> Any:
        return mean

    def normalizer(self, census: Census) -> float:
        from scipy.special import gammaln, xlogy

        y, totals = self.tally
        return float(-2 * totals @ (xlogy(y, y) - y - gammaln(y + 1)))

    def _is_clumped(self, scale: Any) -> Any:
        """If so, new counts are negative binomial with this variance, and so stay whole."""
        return (scale > 1) & self.estimates_scale

    def unit(self, w: Any, scale: Any) -> Any:
        return w / np.where(self._is_clumped(scale), 1.0, scale)

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import betainc, gammaincc

        if not np.any(clumped := self._is_clumped(scale)):
            return gammaincc(y + 1, w * mean / scale)
        found = betainc(w * mean / np.maximum(scale - 1, 1e-9), y + 1, 1 / np.maximum(scale, 1))
        return (
            found
            if np.all(clumped)
            else np.where(clumped, found, gammaincc(y + 1, w * mean / scale))
        )

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        unit = self.unit(w, scale)
        rates = unit * mean
        if np.any(self._is_clumped(scale)):
            excess = np.maximum(scale - 1, 1e-9)
            rates = generator.gamma(rates / excess, excess)
        return poisson_draws(generator, rates) / unit

    def pearson_advice(self, dispersion: float) -> str | None:
        if dispersion > 1:
            return 'family="negative_binomial"' + ', or "quasipoisson"' * (not self.estimates_scale)
        return 'family="quasipoisson", or "binomial" if the counts have a limit'


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    has_dispersion = True
    name, quasi, zeros_advice = "quasipoisson", True, None  # type: ignore[assignment]

    def pearson_advice(self, dispersion: float) -> None:
        return None


def poisson_draws(generator: np.random.Generator, rates: Floats) -> Floats:
    """Rates too large for NumPy's generator have no noise to speak of."""
    return np.where(rates < 1e18, generator.poisson(np.minimum(rates, 1e18)), rates)


def start_of_counts(typical: float, batch: Batch) -> Floats:
    """Half a count is added to each, or less where counts are rarer than that."""
    usual = np.exp(np.clip(typical + (0.0 if batch.offset is None else batch.offset), -300, 300))
    return np.log(batch.y + np.minimum(0.5 / batch.weights, usual))
