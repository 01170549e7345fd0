"""The distributions of y. A family is a small value; `_core/likelihood.pxd` has its rows' formulas.

A family with a parameter of its own (theta, the gamma's scale, Student's nu and sigma) returns a
new family when that is updated.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import log, pi
from operator import add
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .. import _core
from .._data import ties
from .._data.rows import contiguous
from .._types import Floats
from .census import Census
from .design import Predictor, RowFamily, Rows
from .reml import Dispersion
from .source import Batch, Source

# Keeps coefficients finite under separation. It is a prior deviation of 10,000 on the link scale.
_RIDGE = 1e-8


class Tally(NamedTuple):
    """The distinct values of y or of the weights, and the total weight or count of each."""

    values: Floats
    totals: Floats

    @classmethod
    def of(cls, values: Any, weights: Any) -> "Tally":
        values, weights = contiguous(values), None if weights is None else contiguous(weights)
        groups = ties.tally(values, values, weights)
        if groups is None:  # pool those that agree to three digits, about their mean
            keys = (values.view(np.int64) >> 43).astype(np.float64)
            pooled = ties.tally(keys, values, weights)
            if pooled is None:
                return cls(values, np.ones(len(values)) if weights is None else weights)
            return cls(pooled[1] + pooled[3] / pooled[2], pooled[2].copy())
        return cls(groups[0].copy(), groups[2].copy())

    def merged(self, other: "Tally") -> "Tally":
        return Tally.of(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Gaussian:
    """`scale` is None where it is to be estimated."""

    scale: float | None = None

    name: ClassVar[str] = "gaussian"
    link: ClassVar[str] = "identity"
    code: ClassVar[int] = 0
    iterated: ClassVar[bool] = False  # the deviance is not quadratic
    reweighted: ClassVar[bool] = False  # the curvature depends on the fit
    canonical: ClassVar[bool] = True  # the observed curvature is the expected one
    discrete: ClassVar[bool] = False
    support: ClassVar[str] = ""

    def row(self, expected: bool = False) -> RowFamily:
        return self.code, expected, 0.0, 0.0

    def prepared(self, source: Source, census: Census) -> Self:
        """Checks y, and takes what its likelihood needs of it."""
        return self

    def dispersion(self, census: Census, p: int) -> Dispersion:
        survey = census.survey
        return Dispersion(self.scale, survey.rows - p, float(survey.rounding()[0]))

    def constant(self, census: Census, p: int) -> float:
        """What V lacks of -2 log(restricted likelihood), as far as this family's parameters go."""
        return 0.0

    def residuals(self, at: Predictor, rows: Rows) -> tuple[Floats, Floats, Floats | None]:
        curvatures, scores = rows.accumulate(self.row(), at.shift, at.beta)[1]
        return curvatures, scores, None

    def working(self, batch: Batch, eta: Floats, expected: bool = False) -> Floats:
        """Each row's curvature, score and deviance."""
        out = np.empty((3, batch.rows))
        _core.runs.evaluate(self.row(expected), batch.y, batch.w, eta, out[0], out[1], out[2])
        return out

    def to_link(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    def slope(self, eta: Floats) -> Any:
        """Of the mean in eta."""
        return 1.0

    def variance(self, mean: Floats) -> Any:
        """Of y, at unit scale and weight."""
        return 1.0

    def start(self, batch: Batch) -> Floats:
        """A linear predictor close to y."""
        return batch.y

    def curvature(self, y: Floats, mean: Floats) -> Any:
        """The observed one, at unit weight."""
        return self.variance(mean)

    def bend(self, y: Floats, mean: Floats) -> Any:
        """The derivative in eta of the log of the observed curvature."""
        return 0.0

    def information(self, source: Source, census: Census, deviance: float, scale: float) -> float:
        """-2 log likelihood, plus 2 for each parameter of the family that was estimated."""
        n = census.survey.rows
        scale = self.scale or max(deviance / n, 1e-300)
        return (
            deviance / scale
            + n * log(2 * pi * scale)
            - census.log_weight
            + 2 * (self.scale is None)
        )

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        """Of a new y of weight w; for a discrete family, y is the count w y."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Linked(Gaussian):
    link = "log"
    iterated = reweighted = True
    discrete = True

    def prepared(self, source: Source, census: Census) -> Self:
        low, high = census.survey.y_min.item(), census.survey.y_max.item()
        if not self.admits(low) or not self.admits(high):
            found = low if not self.admits(low) else high
            what = f"{'negative, ' * (found < 0)}{found:g}"
            raise ValueError(
                f'y is {what} somewhere, outside the range of family="{self.name}"; it needs '
                f"{self.support}."
            )
        if low == high and not np.isfinite(self._quietly_linked(low)):
            raise ValueError(
                f'y is {low:g} in every row, so family="{self.name}" has no finite estimate; it '
                "needs rows with another outcome."
            )
        return self

    def admits(self, y: float) -> bool:
        return y >= 0

    def _quietly_linked(self, y: float) -> float:
        with np.errstate(divide="ignore"):
            return float(self.to_link(np.float64(y)))

    def dispersion(self, census: Census, p: int) -> Dispersion:
        return Dispersion(
            self.scale or 1.0,
            census.survey.rows - p,
            1e-300,
            _RIDGE * census.survey.weight / census.survey.rows,
        )

    def to_link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slope(self, eta: Floats) -> Any:
        return self.mean(eta)

    def start(self, batch: Batch) -> Floats:
        return np.log(batch.y + 0.5 / (1 if batch.w is None else batch.w))

    def information(self, source: Source, census: Census, deviance: float, scale: float) -> float:
        return deviance + source.fold(self._saturated, add)

    def _saturated(self, batch: Batch) -> float:
        """-2 log likelihood where the mean is y."""
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(_Linked):
    name, link, code = "binomial", "logit", 1
    support = "two labels, or proportions from 0 to 1 with their trials as sample_weight"

    def admits(self, y: float) -> bool:
        return 0 <= y <= 1

    def to_link(self, mean: Any) -> Any:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, eta: Floats) -> Floats:
        from scipy.special import expit

        return expit(eta)

    def slope(self, eta: Floats) -> Any:
        return self.mean(eta) * self.mean(-eta)

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean)

    def start(self, batch: Batch) -> Floats:
        trials = 1 if batch.w is None else batch.w
        return self.to_link((trials * batch.y + 0.5) / (trials + 1)).clip(-30, 30)

    def bend(self, y: Floats, mean: Floats) -> Any:
        return 1 - 2 * mean

    def _saturated(self, batch: Batch) -> float:
        from scipy.special import gammaln

        mixed = (batch.y > 0) & (batch.y < 1)
        p, n = batch.y[mixed], 1.0 if batch.w is None else batch.w[mixed]
        ways = gammaln(n + 1) - gammaln(n * p + 1) - gammaln(n * (1 - p) + 1)
        return float(-2 * np.sum(ways + n * (p * np.log(p) + (1 - p) * np.log1p(-p))))

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        from scipy.special import betainc

        return np.where(y < w, betainc(np.maximum(w - y, 1e-9), y + 1, 1 - mean), 1.0)


@dataclass(frozen=True)
class Poisson(_Linked):
    name, code = "poisson", 2
    support = "counts or rates of zero or more"

    def variance(self, mean: Floats) -> Any:
        return mean

    def bend(self, y: Floats, mean: Floats) -> Any:
        return 1.0

    def _saturated(self, batch: Batch) -> float:
        from scipy.special import gammaln, xlogy

        y, totals = Tally.of(batch.y, batch.w)
        return float(-2 * totals @ (xlogy(y, y) - y - gammaln(y + 1)))

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        from scipy.special import gammaincc

        return gammaincc(y + 1, w * mean)


@dataclass(frozen=True)
class Gamma(_Linked):
    """`current` is the latest estimate of the scale, and `weights` their tally."""

    current: float = 1.0
    weights: Any = None

    name, code, canonical, discrete = "gamma", 3, False, False
    support = "positive values"

    def admits(self, y: float) -> bool:
        return y > 0

    def prepared(self, source: Source, census: Census) -> Self:
        super().prepared(source, census)
        if self.scale:
            return self
        mean = census.survey.weight / census.survey.rows
        return replace(self, current=0.1 * mean, weights=source.fold(_weights_of, Tally.merged))

    def dispersion(self, census: Census, p: int) -> Dispersion:
        """Near the current scale, its part of V is that of a Gaussian with `spare` rows."""
        base = super().dispersion(census, p)
        if self.scale:
            return base
        from scipy.special import digamma

        shapes = self.weights.values / self.current
        each = np.where(shapes > 1e6, 1.0, 2 * shapes * (np.log(shapes) - digamma(shapes)))
        return base._replace(
            scale=None,
            spare=float(self.weights.totals @ each) - p,
            floor=1e-15 * census.survey.weight,
        )

    def variance(self, mean: Floats) -> Any:
        return mean**2

    def start(self, batch: Batch) -> Floats:
        return np.log(batch.y)

    def curvature(self, y: Floats, mean: Floats) -> Any:
        return y / mean

    def bend(self, y: Floats, mean: Floats) -> Any:
        return -1.0

    def information(self, source: Source, census: Census, deviance: float, scale: float) -> float:
        saturated = source.fold(partial(_gamma_saturated, scale), add)
        return deviance / scale + saturated + 2 * (self.scale is None)

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        from scipy.special import gammainc

        return gammainc(w / scale, y / mean * (w / scale))


def _weights_of(batch: Batch) -> Tally:
    return (
        Tally(np.ones(1), np.full(1, float(batch.rows)))
        if batch.w is None
        else Tally.of(batch.w, None)
    )


def _gamma_saturated(scale: float, batch: Batch) -> float:
    from scipy.special import gammaln

    w, counts = _weights_of(batch)
    shapes = w / scale
    return float(
        2 * (np.log(batch.y).sum() - counts @ (shapes * np.log(shapes) - shapes - gammaln(shapes)))
    )


@dataclass(frozen=True)
class NegativeBinomial(_Linked):
    """The variance is mean + mean^2 / theta. `counts` is the tally of y."""

    theta: float = 1.0
    counts: Any = None

    name, code, canonical = "negative_binomial", 4, False
    support = "counts of zero or more"

    def row(self, expected: bool = False) -> RowFamily:
        return self.code, expected, self.theta, 0.0

    def prepared(self, source: Source, census: Census) -> Self:
        if self.scale:
            raise ValueError(
                'scale contradicts family="negative_binomial", whose theta sets the spread; drop '
                "it."
            )
        return replace(
            super().prepared(source, census), counts=source.fold(_counts_of, Tally.merged)
        )

    def constant(self, census: Census, p: int) -> float:
        from scipy.special import betaln, xlogy

        (y, totals), theta = self.counts, self.theta
        ways = -betaln(y + 1, theta) - np.log(y + theta)
        return float(-2 * totals @ (ways - theta * np.log1p(y / theta) + xlogy(y, y / (y + theta))))

    def variance(self, mean: Floats) -> Any:
        return mean + mean**2 / self.theta

    def curvature(self, y: Floats, mean: Floats) -> Any:
        return self.theta * mean * (y + self.theta) / (self.theta + mean) ** 2

    def bend(self, y: Floats, mean: Floats) -> Any:
        return (self.theta - mean) / (self.theta + mean)

    def information(self, source: Source, census: Census, deviance: float, scale: float) -> float:
        return deviance + self.constant(census, 0) + 2

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: float) -> Floats:
        from scipy.special import betainc

        return betainc(w * self.theta, y + 1, self.theta / (self.theta + mean))


def _counts_of(batch: Batch) -> Tally:
    return Tally.of(batch.y, batch.w)


@dataclass(frozen=True)
class Student(Gaussian):
    """y = mean + sigma t / sqrt(w), with `current` for sigma^2. The curvature is the expected one.

    The core divides the deviance by `efficiency`, so that the curvature is just w.
    """

    nu: float = 4.0
    current: float = 1.0
    estimates_nu: bool = True

    code, iterated = 5, True

    @property
    def efficiency(self) -> float:
        return (self.nu + 1) / (self.nu + 3)

    def row(self, expected: bool = False) -> RowFamily:
        return self.code, True, self.nu, self.current

    def bounding_row(self) -> RowFamily:
        """With the curvature of a parabola above the deviance, on which no step can go uphill."""
        return self.code, False, self.nu, self.current

    def dispersion(self, census: Census, p: int) -> Dispersion:
        return super().dispersion(census, p)._replace(scale=self.current / self.efficiency)

    def constant(self, census: Census, p: int) -> float:
        return self.normalizer(census.survey.rows) - p * log(self.current / self.efficiency)

    def normalizer(self, rows: float) -> float:
        from scipy.special import betaln

        return rows * (log(self.nu * self.current) + 2 * float(betaln(self.nu / 2, 0.5)))

    def information(self, source: Source, census: Census, deviance: float, scale: float) -> float:
        fitted = deviance * self.efficiency / self.current + self.normalizer(census.survey.rows)
        return fitted - census.log_weight + 2 * (self.scale is None) + 2 * self.estimates_nu


Family = Gaussian
FAMILIES: dict[str, type[Gaussian]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, Gamma, NegativeBinomial)
}
