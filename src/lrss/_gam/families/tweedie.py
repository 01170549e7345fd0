"""Amounts that may be zero: a Poisson number of gamma parts, of variance scale * mean^power."""

from dataclasses import dataclass
from functools import lru_cache
from math import exp, log
from typing import Any, NamedTuple, Self

import numpy as np

from ... import _core
from ..._data import ties
from ..._data.arrays import is_real
from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch, Source
from ..stated import Stated
from .intervals import mixed_cdf, mixed_quantiles
from .links import LOG
from .poisson import poisson_draws
from .scaled import Scaled

_LOWEST, _HIGHEST = 1.01, 1.99  # of an estimated power; nearer 1 the density breaks into spikes
_EXACT = 512  # distinct rows, up to which the series is summed for each
_BIN = 1 / 64  # in log y and log w, within which more rows than that are pooled
_TERMS = np.arange(-14.0, 22.0)  # of a series, about its largest and at least 7 deviations out
_TABLE = 512  # points, from which quantiles or densities are interpolated
_SMALL_ERROR = (
    1 / 3
)  # of log(mean): it is all joined to the variance up to this, and none from twice
_STEP = 1 / 32  # of the quantiles' table, in each of its two logarithms
_WIDEST_RATE = 12.0  # in its log, beyond which a saturated density is a power of it


@dataclass(frozen=True, init=False, repr=False)
class Tweedie(Stated):
    """Amounts of zero or more, such as claims or rainfall, with the variance scale * mean^power.

    Parameters
    ----------
    power : float, optional
        Between 1, as for counts, and 2, as for the gamma. By default REML chooses it.

    Examples
    --------
    >>> import lrss
    >>> lrss.GAM(family=lrss.families.Tweedie(1.5))
    GAM(family=Tweedie(power=1.5))
    """

    __module__ = "lrss.families"
    power: float | None

    def __init__(self, power: float | None = None) -> None:
        if power is not None and not (is_real(power) and 1 < power < 2):
            raise ValueError(
                f'power is {power!r}; use a number between 1 and 2, or family="quasipoisson" or '
                '"gamma" for those ends.'
            )
        self._store(power=None if power is None else float(power))


class _Seen(NamedTuple):
    """The rows of positive y."""

    logs: Floats  # (log y, log w)
    counts: Floats

    @classmethod
    def of(cls, batch: Batch) -> "_Seen":
        some = batch.y > 0
        logs = np.log([batch.y[some], np.ones(some.sum()) if batch.w is None else batch.w[some]])
        return cls(logs, np.ones(logs.shape[1])).pooled()

    def merged(self, other: "_Seen") -> "_Seen":
        return _Seen(*map(np.hstack, zip(self, other, strict=True))).pooled()

    def pooled(self) -> "_Seen":
        width = _BIN
        while len(self.counts) > _EXACT:
            keys = np.floor(self.logs[0] / width) + np.floor(self.logs[1] / width) * 2**20
            found = [ties.tally(keys, values, self.counts) for values in self.logs]
            if found[0] is not None and found[1] is not None:
                return _Seen(np.array([g[1] + g[3] / g[2] for g in found]), found[0][2].copy())  # type: ignore[index]
            width *= 2
        return self


def _parts(centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Numbers of parts that span a bell, and their step: so even a sum is exact to rounding."""
    step = np.maximum(np.floor(spread), 1)[..., None]
    first = np.maximum(np.round(centre)[..., None] + step * _TERMS[0], 1)
    return first + step * (_TERMS - _TERMS[0]), step


@lru_cache(maxsize=4)
def _saturated_curve(power: float) -> Any:
    """One row's log(y f(y)) where its mean is y, as a spline in the log of its rate of parts."""
    from scipy.interpolate import CubicSpline

    rates = np.linspace(-_WIDEST_RATE, _WIDEST_RATE, _TABLE)
    each = [_core.series.sum_saturated(x, np.ones(1), power)[0] for x in rates[:, None]]
    return CubicSpline(rates, each)


@dataclass(frozen=True)
class TweedieFamily(Scaled):
    power: float = 1.5
    estimates_power: bool = True
    typical: float = 1.0  # of y
    relative: bool = False  # the loss takes y over that, and so the power cannot change its units

    name, own_link, code, support = "tweedie", LOG, 6, "amounts of zero or more"
    zeros_advice = "a binomial model of whether y is zero, and a gamma model for the rest"

    @classmethod
    def of(cls, stated: Tweedie, scale: float | None) -> Self:
        return cls(scale, power=stated.power or 1.5, estimates_power=stated.power is None)

    @property
    def numbers(self) -> tuple[float, float, float]:
        unit = self.typical if self.relative else 1.0
        return self.power, 1 / unit, log(unit)

    @property
    def estimates_shape(self) -> bool:
        return self.estimates_power

    @property
    def parameters(self) -> dict[str, float]:
        return {"power": self.power}

    def admits(self, y: float) -> bool:
        return y >= 0

    def prepared(self, source: Source, census: Census) -> Self:
        checked, mean = super().prepared(source, census), census.weighted_y / census.survey.weight
        seen = source.fold(_Seen.of, _Seen.merged)
        current = census.survey.weight / census.rows
        return changed(checked, current=current, tally=seen, typical=mean, relative=True).moved(0.0)

    def start(self, typical: float, batch: Batch) -> Floats:
        return np.log((batch.y + self.typical) / 2)

    def moved(self, step: float) -> Self:
        found = self
        if step:
            odds = (self.power - _LOWEST) / (_HIGHEST - self.power) * exp(step)
            odds = min(max(odds, 1e-6), 1e6)
            found = changed(self, power=(_LOWEST + _HIGHEST * odds) / (1 + odds))
        return changed(found, current=self.scale / found.unit_of_loss) if self.scale else found

    @property
    def spread_of_squares(self) -> tuple[float, float] | None:
        """As the gamma's."""
        return 0.5, self.power * (2 * self.power - 1) * self.current

    @property
    def longest_step(self) -> float:
        """Near a power of one, y that lie on a lattice give the scale a minimum at each divisor."""
        return 2 * (self.power - 1) ** 0.5 * min(5 * (self.power - 1), 1)

    @property
    def unit_of_loss(self) -> float:
        return self.typical ** ((2 - self.power) * self.relative)

    def _saturated(self) -> tuple[float, float]:
        """The sum of log(y f(y)) where the mean is y, and its slope in -log(scale)."""
        (log_y, log_w), counts = self.tally
        rates = (
            (2 - self.power) * log_y
            + log_w
            - log(self.current * self.unit_of_loss * (2 - self.power))
        )
        return _core.series.sum_saturated(rates, counts, self.power)

    def normalizer(self, census: Census) -> float:
        return float(2 * (self.tally.counts @ self.tally.logs[0] - self._saturated()[0]))

    def row_normalizers(self, batch: Batch, scales: Floats) -> Floats:
        some = batch.y > 0
        logs = np.log(np.where(some, batch.y, 1.0))
        unit = self.unit_of_loss * (2 - self.power)
        rates = (2 - self.power) * logs + np.log(batch.weights / (scales * unit))
        inner = rates.clip(-_WIDEST_RATE, _WIDEST_RATE)
        onward = (rates - inner) * np.where(rates > 0, 0.5, 1 / (self.power - 1))
        return 2 * some * (logs - _saturated_curve(self.power)(inner) - onward)

    def effective_rows(self, census: Census) -> float:
        return 2 * self._saturated()[1]

    def constant(self, census: Census, p: int) -> float:
        return (p if self.scale else census.rows) * log(self.unit_of_loss)

    def variance(self, mean: Floats) -> Any:
        return mean**self.power

    def _rate(self, mean: Floats, w: Any, scale: Any) -> Floats:
        return w * mean ** (2 - self.power) / (scale * (2 - self.power))

    def half_step(self, w: Any, scale: Any) -> Any:
        return (log(2) / self._rate(np.ones(1), w, scale)).clip(max=1e2) ** (1 / (2 - self.power))

    def cdf(self, y: Floats, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import gammainc, gammaln

        rate, shape = (
            self._rate(mean, w, scale).clip(1e-300, 1e12),
            (2 - self.power) / (self.power - 1),
        )
        j, step = _parts(rate, np.sqrt(rate) / 2)
        chances = np.exp(j * np.log(rate)[..., None] - rate[..., None] - gammaln(j + 1)) * step
        below = chances * gammainc(j * shape, (y / mean * rate * shape)[..., None])
        return np.exp(-rate) - np.expm1(-rate) * below.sum(axis=-1) / chances.sum(axis=-1)

    def _spreads(self, eta: Floats, errors: Floats, w: Any, scale: Any) -> tuple[Floats, ...]:
        """The means; the variances of y / mean; and the errors of log(mean) that remain to be mixed
        over. A small error joins that variance instead, which costs far fewer sums of a series."""
        mean = self.link.mean(eta).clip(1e-130, 1e130)
        errors = (errors * abs(self.link.slope(eta)) / mean).clip(max=1e3)
        joined = (2 * _SMALL_ERROR - errors).clip(0, errors) ** 2
        return mean, scale / w * mean ** (self.power - 2) + joined, np.sqrt(errors**2 - joined)

    def below(self, y: Floats, eta: Floats, errors: Floats, w: Any, scale: Any) -> Floats:
        mean, spread, errors = self._spreads(eta, errors, w, scale)
        return mixed_cdf(self.with_link(None), y / mean, 0 * mean, errors, 1 / spread, 1.0)

    def quantiles(self, eta: Floats, errors: Floats, w: Any, scale: Any, chances: Any) -> Floats:
        """y / mean depends on only two numbers, so many rows read it from a table."""
        from scipy.interpolate import RegularGridInterpolator

        def at(spreads: Floats, errors: Floats) -> Floats:
            given = 0 * spreads, np.expm1(errors), np.exp(-spreads), 1.0, chances
            return mixed_quantiles(self.with_link(None), *given)

        mean, spread, errors = self._spreads(eta, errors, w, scale)
        points = np.array([np.log(spread), np.log1p(errors)])
        steps = points[:, np.isfinite(points).all(axis=0)] / _STEP
        axes = [_STEP * np.union1d(np.floor(x), np.ceil(x)) for x in steps]
        if steps.shape[1] <= max(len(axes[0]) * len(axes[1]), _TABLE):
            return at(*points) * mean
        table = at(*(x.ravel() for x in np.meshgrid(*axes, indexing="ij")))
        table = table.T.reshape(*map(len, axes), -1)
        return RegularGridInterpolator(axes, table, bounds_error=False)(points.T).T * mean

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        rate, shape = self._rate(mean, w, scale), (2 - self.power) / (self.power - 1)
        size = scale * (self.power - 1) * mean ** (self.power - 1) / w
        return generator.gamma(poisson_draws(generator, rate) * shape, size)
