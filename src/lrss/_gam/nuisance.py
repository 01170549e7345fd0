"""What the rows add to the gradient of Laplace's criterion, and the families' own parameters."""

from dataclasses import replace
from functools import partial
from math import exp, log
from operator import iadd
from typing import NamedTuple

import numpy as np

from .._bent import MEDIAN_SQUARE
from .._types import Floats
from .census import Census
from .covariance import local_covariance
from .design import Predictor
from .families import Family, Gamma, NegativeBinomial, Student
from .ranks import Fit
from .source import Batch, Source

THETA_RANGE = 1e-4, 1e8  # beyond the top, counts are Poisson's to any sample's precision
NU_RANGE = 1.0, 1000.0
_FAR = 5.0  # robust deviations, beyond which normal noise never goes
_BINS_AN_OCTAVE = 32  # of squared residuals; the error in a mean over them is about 1e-5


class Slopes(NamedTuple):
    """The gradient of log|H| in the local coefficients. Then, for theta, derivatives in its log:
    of B' scores, and of V at fixed coefficients, with a curvature for Newton's step."""

    tilt: Floats
    pull: Floats
    gradient: float
    curvature: float

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))  # type: ignore[operator]


def slopes_at(source: Source, at: Predictor, family: Family, fit: Fit, tol: float) -> Slopes | None:
    """One pass for the leverages h: d log|H| = sum_i h_i d(curvature_i).

    Its effect on the fit, in standard errors, is a fraction of the largest error on the link
    scale. So it is None, at no cost, once that is under `tol`.
    """
    covariance = local_covariance(fit.basis, fit.ranks, at.design, *fit.solution.posterior())
    largest = max(covariance[0].diagonal().max(), covariance[1].max(initial=0)) * fit.solution.scale
    if largest < tol**2 and not isinstance(family, NegativeBinomial):
        return None
    return source.fold(partial(_slopes, at, light(family), covariance), Slopes.plus, at.design.step)


def light(family: Family) -> Family:
    """Without its tallies, which no task needs."""
    return replace(
        family, **{name: None for name in ("counts", "weights") if hasattr(family, name)}
    )


def _slopes(
    at: Predictor, family: Family, covariance: tuple[Floats, Floats], batch: Batch
) -> Slopes:
    tilt, pull = np.zeros((2, at.design.length))
    gradient = curvature = 0.0
    for rows in at.design.parts(batch):
        eta, y = at.of_rows(rows).clip(-300, 300), rows.batch.y
        mean, w = family.mean(eta), 1.0 if rows.batch.w is None else rows.batch.w
        leverages = rows.quadratic(*covariance) * w * family.curvature(y, mean)
        rows.add_transposed(leverages * family.bend(y, mean), tilt)
        if isinstance(family, NegativeBinomial):
            theta = family.theta
            total = theta + mean
            rows.add_transposed(w * theta * mean * (y - mean) / total**2, pull)
            # The terms of -2 log likelihood that hold the mean; `updated` adds the rest.
            first = np.log1p(mean / theta) + (y - mean) / total
            second = -mean / (theta * total) - (y - mean) / total**2
            gradient += 2 * theta * np.sum(w * first) + leverages @ (
                1 + theta / (y + theta) - 2 * theta / total
            )
            curvature += 2 * theta * np.sum(w * (first + theta * second))
    return Slopes(tilt, pull, float(gradient), float(curvature))


def updated(
    family: Family, source: Source, census: Census, fit: Fit, slopes: Slopes | None
) -> tuple[Family, float]:
    """The family with better parameters, and by how many of their standard errors they moved."""
    solution = fit.solution
    if isinstance(family, Gamma) and not family.scale:
        before = family.current
        for _ in range(3):
            spare = family.dispersion(census, solution.null_size).spare
            family = replace(family, current=solution.squares / spare)
        return family, abs(log(family.current / before)) * (spare / 2) ** 0.5
    if isinstance(family, NegativeBinomial) and slopes is not None:
        return _better_theta(family, fit, slopes)
    if isinstance(family, Student):
        squares = residual_squares(source, fit.predictor())
        return better_tails(
            family,
            squares,
            solution.penalty,
            solution.null_size,
            float(census.survey.rounding()[0]),
        )
    return family, 0.0


def _better_theta(family: NegativeBinomial, fit: Fit, slopes: Slopes) -> tuple[Family, float]:
    from scipy.special import digamma, polygamma

    (y, totals), theta = family.counts, family.theta
    first = -2 * theta * totals @ (digamma(y + theta) - digamma(theta))
    second = first - 2 * theta**2 * totals @ (polygamma(1, y + theta) - polygamma(1, theta))
    tilt, pull = (fit.basis.project(local, fit.ranks) for local in slopes[:2])
    moved = fit.solution.solve(pull)
    gradient = slopes.gradient + first + tilt @ moved - 2 * pull @ fit.solution.step
    curvature = max(abs(slopes.curvature + second), abs(gradient) / 1.5, 1e-12)
    new = float(np.clip(theta * exp(-gradient / curvature), *THETA_RANGE))
    return replace(family, theta=new), abs(log(new / theta)) * (curvature / 2) ** 0.5


def residual_squares(source: Source, at: Predictor) -> Floats:
    """(count, mean) of the weighted squared residuals, in narrow bins of their logarithm."""
    counts, totals = source.fold(partial(_binned_squares, at), iadd, at.design.step)
    return np.array([counts[counts > 0], totals[counts > 0] / counts[counts > 0]])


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


def _binned_squares(at: Predictor, batch: Batch) -> Floats:
    squares = (batch.y - at.link(batch)) ** 2 * (1.0 if batch.w is None else batch.w)
    place = squares.view(np.int64) // (2**52 // _BINS_AN_OCTAVE)  # the exponent and a few more bits
    return np.array(
        [np.bincount(place, part, 2048 * _BINS_AN_OCTAVE) for part in (None, squares)], np.float64
    )


def better_tails(
    family: Student, squares: Floats, penalty: float, p: int, floor: float
) -> tuple[Student, float]:
    """The nu and sigma that minimize V for these residuals.

    A far residual counts only as being far. That is as valid for a true t, and it stops a few wild
    values from forcing a nu so low that the other rows are wasted.
    """
    from scipy.optimize import brentq, minimize_scalar

    counts, means = squares
    n, cut = float(counts.sum()), _FAR**2 * typical_square(squares)
    far = np.log2(np.maximum(means / max(cut, 1e-300), 1e-300)).clip(-0.5, 0.5) + 0.5  # by degrees
    beyond, counts, total = counts @ far, counts * (1 - far), counts @ means
    # Where most residuals vanish, sigma would too; it stops at this share of their mean size.
    least = max(1e-12 * (squares[0] @ np.sqrt(means) / n) ** 2, floor / n, 1e-300)

    def at(nu: float) -> Student:
        found = replace(family, nu=nu)

        def slope(log_scale: float) -> float:
            ratios = means / (means + nu * exp(log_scale))
            pull = (nu + 1) * counts @ ratios + penalty * found.efficiency * exp(-log_scale)
            return n - beyond - p - pull - beyond * _tail(nu, cut * exp(-log_scale))[1]

        ends = log(least), log(1e3 * (total + penalty + least))
        if slope(ends[1]) <= 0:  # fewer near rows than unpenalized columns
            return found
        best = ends[0] if slope(ends[0]) >= 0 else brentq(slope, *ends, xtol=1e-10)
        return replace(found, current=family.scale or exp(best))

    def value(log_nu: float) -> float:
        found = at(exp(log_nu))
        scale = found.current / found.efficiency
        misfit = (found.nu + 1) * counts @ np.log1p(means / (found.nu * found.current))
        misfit -= 2 * beyond * _tail(found.nu, cut / found.current)[0]
        return misfit + penalty / scale + found.normalizer(n - beyond) - p * log(scale)

    nu = family.nu
    if family.estimates_nu:
        nu = exp(minimize_scalar(value, bounds=np.log(NU_RANGE), options={"xatol": 1e-4}).x)
    better = at(nu)
    moves = abs(log(better.current / family.current)), abs(1 / nu - 1 / family.nu)
    return better, max(moves) * (n / 8) ** 0.5
