"""What the rows add to the gradient of Laplace's criterion, and the families' own parameters."""

from dataclasses import replace
from functools import partial
from math import exp, log
from operator import iadd
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .census import Census
from .covariance import local_covariance
from .design import Predictor
from .families import Family, Gamma, NegativeBinomial, Student
from .ranks import Fit
from .source import Batch, Source

THETA_RANGE = 1e-4, 1e8  # beyond the top, counts are Poisson's to any sample's precision
NU_RANGE = 1.0, 1000.0
_BINS_AN_OCTAVE = 32  # of squared residuals; the error in a mean over them is about 1e-5


class Slopes(NamedTuple):
    """The gradient of log|H| in the local coefficients. Then, for theta, derivatives in its log:
    of B' scores, and of V at fixed coefficients, with a curvature for Newton's step."""

    tilt: Floats
    pull: Floats
    gradient: float
    curvature: float

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))  # type: ignore[arg-type,operator]


def slopes_at(source: Source, at: Predictor, family: Family, fit: Fit) -> Slopes:
    """One pass for the leverages h: d log|H| = sum_i h_i d(curvature_i)."""
    covariance = local_covariance(fit.basis, fit.ranks, at.design, *fit.solution.posterior())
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


def _binned_squares(at: Predictor, batch: Batch) -> Floats:
    squares = (batch.y - at.link(batch)) ** 2 * (1.0 if batch.w is None else batch.w)
    place = squares.view(np.int64) // (2**52 // _BINS_AN_OCTAVE)  # the exponent and a few more bits
    return np.array(
        [np.bincount(place, part, 2048 * _BINS_AN_OCTAVE) for part in (None, squares)], np.float64
    )


def better_tails(
    family: Student, squares: Floats, penalty: float, p: int, floor: float
) -> tuple[Student, float]:
    """The nu and sigma that minimize V for these residuals."""
    from scipy.optimize import brentq, minimize_scalar

    counts, means = squares
    n = float(counts.sum())
    # Where most residuals vanish, sigma would too; it stops at this share of their mean size.
    least = max(1e-12 * (counts @ np.sqrt(means) / n) ** 2, floor / n, 1e-300)

    def at(nu: float) -> Student:
        found = replace(family, nu=nu)

        def slope(log_scale: float) -> float:
            ratios = means / (means + nu * exp(log_scale))
            return n - p - (nu + 1) * counts @ ratios - penalty * found.efficiency * exp(-log_scale)

        ends = log(least), log(10 * (counts @ means + penalty) + 10 * least)
        best = ends[0] if slope(ends[0]) >= 0 else brentq(slope, *ends, xtol=1e-10)
        return replace(found, current=family.scale or exp(best))

    def value(log_nu: float) -> float:
        found = at(exp(log_nu))
        scale = found.current / found.efficiency
        misfit = (found.nu + 1) * counts @ np.log1p(means / (found.nu * found.current))
        return misfit + penalty / scale + found.normalizer(int(n)) - p * log(scale)

    nu = family.nu
    if family.estimates_nu:
        nu = exp(minimize_scalar(value, bounds=np.log(NU_RANGE), options={"xatol": 1e-4}).x)
    better = at(nu)
    moves = abs(log(better.current / family.current)), abs(1 / nu - 1 / family.nu)
    return better, max(moves) * (n / 8) ** 0.5
