"""A quantile of y, by a smoothed pinball loss with a calibrated scale.

After Fasiolo, Wood, Zaffran, Nedellec and Goude, "Fast calibrated additive quantile regression".
A model of the noise's size gives the weights. The weighted residuals then have one density f at
the quantile, and with the loss divided by f, the scale at which the posterior's variance is the
estimate's own has a closed form: the variance of the loss's slope, over f^2.
"""

from dataclasses import dataclass
from math import log
from typing import Any, NoReturn, Self

import numpy as np

from ..._data.arrays import is_real
from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from ..stated import Stated
from .base import JITTER_SEED, NOISELESS, Dispersion, Family
from .links import IDENTITY
from .tally import residuals_in

# The width that balances the smoothing's bias against its gain, in an exponential tail, holds
# this share of (df / n)^(1/3) tail^(2/3) of the rows.
_WIDTH = 0.45
_BIAS = 0.5  # standard errors, by which the smoothing may move the quantile
_MOST_NARROWINGS = 10
# A density from m rows has about m / 2 df, and the square of Student's t is then 1 + this / m times
# that of the normal.
_UNSURE = 6.0
_FLATTEST = 1e-3  # of the residuals' range: where y is tied, the spacing of quantiles stops here
_DAMPED = 4.0  # Student's nu, for squares that estimate the noise's size without its outliers


@dataclass(frozen=True, init=False, repr=False)
class Quantile(Stated):
    """A quantile of y in place of its mean, with no assumption about the shape of the noise.

    Parameters
    ----------
    q : float
        The share of y that is to lie below the fit, between 0 and 1.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> x = np.linspace(0, 1, 2000)
    >>> y = x + (1 + x) * np.random.default_rng(0).exponential(size=2000)
    >>> model = lrss.GAM(family=lrss.families.Quantile(0.9)).fit(x, y)
    >>> print(np.mean(y < model.predict(x)).round(1))
    0.9
    """

    __module__ = "lrss.families"
    q: float

    def __init__(self, q: float) -> None:
        if not is_real(q) or not 0 < q < 1:
            raise ValueError(
                f"q is {q!r}; use a number between 0 and 1, such as 0.5 for the median."
            )
        self._store(q=float(q))


@dataclass(frozen=True)
class QuantileFamily(Family):
    q: float = 0.5
    width: float = 1.0
    density: float = 1.0
    typical: float = 1.0  # a weighted residual's square

    name, own_link, code = "quantile", IDENTITY, 8
    has_one_curvature = needs_spread = True

    @classmethod
    def of(cls, stated: Quantile, scale: float | None) -> Self:
        return cls(scale, q=stated.q)

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.q, self.width, self.density

    @property
    def parameters(self) -> dict[str, float]:
        return {"q": self.q}

    @property
    def share_below(self) -> float:
        return self.q

    @property
    def scale_remark(self) -> str:
        return " (calibrated)"

    def prepared(self, source: Source, census: Census) -> Self:
        if self.scale:
            raise ValueError("scale contradicts a Quantile, whose scale is calibrated; drop it.")
        return self

    def calibrated(
        self, bins: Floats, df: float, census: Census, is_last: bool
    ) -> tuple[Self, float]:
        from scipy.special import expit

        values, shares = residuals_in(bins)
        tail, n = min(self.q, 1 - self.q), census.rows
        # Hall and Sheather's spacing, in an exponential tail.
        reach = min(1.8 * tail ** (2 / 3) * (max(df, 1) ** 0.5 / n) ** (1 / 3), 0.8 * tail)
        chances = [self.q - reach, self.q, self.q + reach, 0.02, 0.98, 0.25, 0.75]
        low, here, high, least, most, *middle = np.interp(
            chances, np.cumsum(shares) - shares / 2, values
        )
        finest = (NOISELESS * census.survey.rounding()[0] / n) ** 0.5
        floor = reach * (_FLATTEST * (most - least) + finest)
        density = float(2 * reach / max(high - low, floor))
        share = min(_WIDTH * (df / n) ** (1 / 3) * tail ** (2 / 3), tail / 4)
        # Under a longer tail, so wide a bend would reach the bulk and be pushed away.
        error = (tail * df / n) ** 0.5 * min(high - here, here - low) / reach
        around = here + max(_BIAS * error, floor) * np.array([[-1.0], [1.0]]) - values
        for _ in range(_MOST_NARROWINGS * is_last):  # a rough fit is quicker with the wide one
            fewer, more = expit(around * density / share) @ shares
            if fewer <= self.q <= more:
                break
            share *= 0.7
        # The residuals keep only n - df of the noise's df. Without that, a rough fit would get a
        # smaller scale, and so grow rougher until it passed through every y.
        current = (self.q * (1 - self.q) - share) / density**2 * n / max(n - df, 1)
        current *= 1 + _UNSURE / (2 * reach * n)
        typical = float(max(np.square(middle).mean(), floor**2, 1e-4 * (most - least) ** 2))
        found = changed(self, width=share / density, density=density, current=current)
        return changed(found, typical=typical), float(here)

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        return Dispersion(self.current, census.rows - p, float(census.survey.rounding()[0]))

    def normalizer(self, census: Census) -> float:
        return -census.log_weight

    def information(self, census: Census, loss: float) -> float:
        """That of the asymmetric Laplace distribution, whose likelihood is the pinball loss."""
        size = max(loss * self.density / 2 / census.rows, 1e-300) / (self.q * (1 - self.q))
        return 2 * census.rows * (1 + log(size)) + self.normalizer(census) + 2

    def spread(self, standard: Floats, left: Floats, batch: Batch) -> tuple[Floats, Floats]:
        return standard**2 * (_DAMPED + 1) / (_DAMPED + standard**2 / self.typical), left

    def variance(self, mean: Floats) -> Any:
        return 1.0

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        """Only the side of the fit is known, so the chance is drawn within it."""
        from scipy.special import ndtri

        chances = np.random.default_rng(JITTER_SEED).uniform(1e-9, 1 - 1e-9, batch.rows)
        return ndtri(np.where(batch.y < mean, self.q * chances, 1 - (1 - self.q) * chances))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            'kind="prediction", cdf and quantile need the distribution of y, and a Quantile gives '
            "only one point of it; fit a Quantile for each point, or use another family."
        )

    cdf = draw = quantiles = below = _refuse
