"""Positive values whose variance is the scale times their mean squared."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from .links import LOG
from .scaled import Scaled
from .tally import Tally

_STIRLING = 8.0  # a shape, from which three terms of that series are right to 3e-10


class _Seen(NamedTuple):
    weights: Tally
    log_y: float  # the sum

    @classmethod
    def of(cls, batch: Batch) -> "_Seen":
        ones = Tally(np.ones(1), np.full(1, float(batch.rows)))
        return cls(ones if batch.w is None else Tally.of(batch.w, None), np.log(batch.y).sum())

    def merged(self, other: "_Seen") -> "_Seen":
        return _Seen(self.weights.merged(other.weights), self.log_y + other.log_y)


@dataclass(frozen=True)
class Gamma(Scaled):
    name, own_link, code, support = "gamma", LOG, 3, 'positive values; "tweedie" allows zeros'

    def admits(self, y: float) -> bool:
        return y > 0

    def prepared(self, source: Source, census: Census) -> Self:
        current = self.scale or 0.1 * census.survey.weight / census.rows
        checked = super().prepared(source, census)
        return changed(checked, current=current, tally=source.fold(_Seen.of, _Seen.merged))

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        """Less most of the 2 that the deviance's own estimate shares."""
        return 0.5, 6 * self.current

    def effective_rows(self, census: Census) -> float:
        from scipy.special import digamma

        shapes = self.tally.weights.values / self.current
        each = np.where(shapes > 1e6, 1.0, 2 * shapes * (np.log(shapes) - digamma(shapes)))
        return float(self.tally.weights.totals @ each)

    def normalizer(self, census: Census) -> float:
        from scipy.special import gammaln

        (w, counts), log_y = self.tally
        shapes = w / self.current
        return float(2 * (log_y - counts @ (shapes * np.log(shapes) - shapes - gammaln(shapes))))

    def row_normalizers(self, batch: Batch, scales: Floats) -> Floats:
        """Stirling's series is quicker for a large shape k, and keeps the digits."""
        from scipy.special import gammaln

        k = batch.weights / scales
        found = np.log(2 * np.pi / k) / 2 + (1 / 12 - (1 / 360 - 1 / 1260 / k**2) / k**2) / k
        own = k[small := k < _STIRLING]
        found[small] = gammaln(own) + own - own * np.log(own)
        return 2 * (np.log(batch.y) + found)

    def variance(self, mean: Floats) -> Any:
        return mean**2

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import gammainc

        return gammainc(w / scale, y / mean * (w / scale))

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        return generator.gamma(w / scale, mean * (scale / w))
