"""Noise with the heavy tails of Student's t."""

from dataclasses import dataclass
from math import exp, log
from typing import Any, Self

import numpy as np

from ..._inference.noise_warning import MEDIAN_SQUARE
from ..._lazy import changed
from ..._types import Floats
from ..rows.census import Census
from ..rows.source import Batch
from .base import Dispersion, Evidence
from .gaussian import Additive
from .tally import binned_residuals, squares_in

_NU_RANGE = 1.0, 1000.0
_FAR = 5.0  # robust deviations, beyond which normal noise never goes


@dataclass(frozen=True)
class Student(Additive):
    """y = mean + sigma t / sqrt(w), with `current` for sigma^2.

    The core divides the deviance by `efficiency`, so that the expected curvature is just w.
    """

    nu: float = 4.0
    estimates_nu: bool = True

    name, code, is_normal = "gaussian", 5, False

    @property
    def efficiency(self) -> float:
        return (self.nu + 1) / (self.nu + 3)

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.nu, self.current, 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"nu": self.nu}

    @property
    def estimates_scale(self) -> bool:
        return self.scale is None

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        floor = float(census.survey.rounding()[0])
        return Dispersion(self.current / self.efficiency, census.rows - p, floor)

    def posterior_scale(self, scale: float) -> float:
        return scale / self.efficiency

    def constant(self, census: Census, p: int) -> float:
        return self.of_rows(census.rows) - p * log(self.current / self.efficiency)

    def of_rows(self, rows: float) -> float:
        from scipy.special import betaln

        return rows * (log(self.nu * self.current) + 2 * float(betaln(self.nu / 2, 0.5)))

    def normalizer(self, census: Census) -> float:
        return self.of_rows(census.rows) - census.log_weight

    def information(self, census: Census, loss: float) -> float:
        return super().information(census, loss * self.efficiency) + 2 * self.estimates_nu

    def observe(self, batch: Batch, eta: Floats) -> Any:
        return binned_residuals(batch, eta, self.current)

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        """The nu and sigma that minimize V for these residuals.

        A far residual counts only as being far. That is as valid for a true t, and it stops a few
        wild values from forcing a nu so low that the other rows are wasted.
        """
        from scipy.optimize import brentq, minimize_scalar

        squares, penalty, p = squares_in(evidence.seen), evidence.penalty, evidence.null_size
        floor = float(evidence.census.survey.rounding()[0])
        counts, means = squares
        n, cut = float(counts.sum()), _FAR**2 * typical_square(squares)
        far = (
            np.log2(np.maximum(means / max(cut, 1e-300), 1e-300)).clip(-0.5, 0.5) + 0.5
        )  # by degrees
        beyond, counts, total = counts @ far, counts * (1 - far), counts @ means
        # Where most residuals vanish, sigma would too; it stops at this share of their mean size.
        least = max(1e-12 * (squares[0] @ np.sqrt(means) / n) ** 2, floor / n, 1e-300)

        def at(nu: float) -> Any:
            found = changed(self, nu=nu)

            def slope(log_scale: float) -> float:
                ratios = means / (means + nu * exp(log_scale))
                pull = (nu + 1) * counts @ ratios + penalty * found.efficiency * exp(-log_scale)
                return n - beyond - p - pull - beyond * _tail(nu, cut * exp(-log_scale))[1]

            ends = log(least), log(1e3 * (total + penalty + least))
            if slope(ends[1]) <= 0:  # fewer near rows than unpenalized columns
                return found
            best = ends[0] if slope(ends[0]) >= 0 else brentq(slope, *ends, xtol=1e-10)
            return changed(found, current=self.scale or exp(best))

        def value(log_nu: float) -> float:
            found = at(exp(log_nu))
            scale = found.current / found.efficiency
            misfit = (found.nu + 1) * counts @ np.log1p(means / (found.nu * found.current))
            misfit -= 2 * beyond * _tail(found.nu, cut / found.current)[0]
            return misfit + penalty / scale + found.of_rows(n - beyond) - p * log(scale)

        nu = self.nu
        if self.estimates_nu:
            nu = exp(minimize_scalar(value, bounds=np.log(_NU_RANGE), options={"xatol": 1e-4}).x)
        better = at(nu)
        moves = abs(log(better.current / self.current)), abs(1 / nu - 1 / self.nu)
        return better, max(moves)

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        from scipy.special import ndtri, stdtr

        t = super().normal_scores(batch, mean, w, scale)
        return -np.sign(t) * ndtri(np.maximum(stdtr(self.nu, -abs(t)), 1e-300))

    def noise_at(self, z: Floats, scale: Any) -> Floats:
        from scipy.special import ndtr, stdtrit

        return -np.sign(z) * stdtrit(self.nu, ndtr(-abs(z)).clip(1e-100))

    def draw(self, generator: np.random.Generator, mean: Floats, w: Any, scale: Any) -> Floats:
        return mean + generator.standard_t(self.nu, mean.shape) * np.sqrt(scale / w)

    def spread(self, standard: Floats, left: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """The expected square of the normal variable behind each row."""
        squares = standard**2 * (self.nu + 1) / (self.nu + standard**2 / self.current)
        return squares / left, left * self.efficiency


def typical_square(squares: Floats) -> float:
    """sigma^2, from the median square or, if most are zero, from the first that is not."""
    counts, means = squares
    middle = max(
        int(np.searchsorted(np.cumsum(counts), counts.sum() / 2)), int(np.argmax(means > 0))
    )
    return float(means[middle]) / MEDIAN_SQUARE


def _tail(nu: float, square: float) -> tuple[float, float]:
    """The log of the chance that t^2 exceeds this, and minus its derivative in log |t|."""
    from scipy.special import betaln, stdtr

    chance = float(stdtr(nu, -(square**0.5)))
    density = -(nu + 1) / 2 * log(1 + square / nu) - log(nu) / 2 - float(betaln(nu / 2, 0.5))
    if chance < 1e-280:  # so far out that the tail is a power
        slope = nu * square / (nu + square)
        return density + log(square) / 2 - log(slope), slope
    return log(chance), square**0.5 * exp(density) / chance
