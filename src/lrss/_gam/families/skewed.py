"""Jones and Pewsey's sinh-arcsinh distribution, taken about its mean.

For a standard normal Z, S = sinh(t asinh Z + a). It is normal if a is 0 and t is 1. A positive a
stretches the right side, and a larger t both tails. The noise is (S - E S) / s, where s is half the
distance from S at Z = -1 to S at Z = 1. Unlike the deviation, that hardly moves with the tails.

Both a and log t are bounded functions of their predictors, `skew` and `tail`. Past those bounds
the density has a spike or a cliff, at which the likelihood has a maximum for every row.
"""

from dataclasses import dataclass
from functools import cache
from math import asinh, exp, pi
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..rows.source import Batch
from .gaussian import Gaussian

BOUNDS = np.array([[2.0], [0.7]])  # of a and of log t, which reach from near uniform to beyond t(3)
_GRID = 41  # points along each of those, at which the information is tabulated
PAIRS = [(k, k) for k in range(4)] + [(k, j) for k in range(4) for j in range(k)]
_DEGREE = 10  # of a polynomial that gives a moment to nine digits


def _moment(order: Floats) -> Floats:
    """P_q = E cosh(q asinh Z). So E S = sinh(a) P_t, and E S^2 = (cosh(2 a) P_2t - 1) / 2."""
    from scipy.special import kv

    return (kv((order + 1) / 2, 0.25) + kv((order - 1) / 2, 0.25)) * (exp(0.5) / (8 * pi)) ** 0.5


@cache
def _polynomials() -> Floats:
    """[(P_t, its derivative, P_2t), power], in log t."""
    logs, polynomial = np.cos(np.linspace(0, pi, 4 * _DEGREE)) * BOUNDS[1], np.polynomial.polynomial
    first, second = (
        polynomial.polyfit(logs, np.log(_moment(k * np.exp(logs))), _DEGREE) for k in (1, 2)
    )
    return np.array([first, np.append(polynomial.polyder(first), 0), second])


class Shape(NamedTuple):
    """Each row's. The slopes are [(a, log t), row]."""

    a: Floats
    t: Floats
    mean: Floats  # of S
    width: Floats  # s
    mean_slopes: Floats
    width_slopes: Floats  # of log s
    log_moment: Floats  # of P_2t

    @classmethod
    def at(cls, a: Floats, log_t: Floats) -> "Shape":
        first, slope, second = _polynomials() @ np.vander(log_t, _DEGREE + 1, True).T
        t, first, sinh, cosh = np.exp(log_t), np.exp(first), np.sinh(a), np.cosh(a)
        mean, angle = sinh * first, t * asinh(1)
        slopes = np.array([[cosh * first, mean * slope], [sinh / cosh, angle / np.tanh(angle)]])
        return cls(a, t, mean, cosh * np.sinh(angle), slopes[0], slopes[1], second)

    @classmethod
    def of(cls, predictors: Floats) -> "Shape":
        """From [(skew, tail), row]."""
        return cls.at(*(BOUNDS * np.tanh(predictors / BOUNDS)))

    @property
    def variance(self) -> Floats:
        """Of the noise."""
        return (
            (np.cosh(2 * self.a) * np.exp(self.log_moment) - 1) / 2 - self.mean**2
        ) / self.width**2

    def noise(self, z: Floats) -> Floats:
        """That with this normal score."""
        return (np.sinh(self.t * np.arcsinh(z) + self.a) - self.mean) / self.width

    def normal_scores(self, noise: Floats) -> Floats:
        return np.sinh((np.arcsinh(self.mean + self.width * noise) - self.a) / self.t)

    def likelihood(self, noise: Floats) -> tuple[Floats, Floats]:
        """The log density less a constant; and its derivatives [4, row] in the mean, the log of the
        squared scale, a and log t, at unit scale."""
        a, t, mean, width, mean_slopes, width_slopes, _ = self
        x = mean + width * noise
        roots, angles = np.sqrt(1 + x * x), (np.arcsinh(x) - a) / t
        z = np.sinh(angles)
        cosh = np.sqrt(1 + z * z)
        of_angle = z / cosh - z * cosh
        of_x = (of_angle / t - x / roots) / roots
        slopes = np.empty((4, *x.shape))
        slopes[0] = -of_x * width
        slopes[1] = (slopes[0] * noise - 1) / 2
        slopes[2], slopes[3] = -of_angle / t, -of_angle * angles - 1
        for k in range(2):
            slopes[2 + k] += of_x * mean_slopes[k] - 2 * slopes[1] * width_slopes[k]
        return np.log(cosh * width / (t * roots)) - z * z / 2, slopes

    def information(self) -> Floats:
        """[pair + 2, row]: the mean products of those derivatives, as `Derivatives` has them; and
        then the slopes of the log of the mean's own information, in a and in log t."""
        places = (np.array([self.a, np.log(self.t)]) / BOUNDS + 1) * (_GRID - 1) / 2
        cells = np.nan_to_num(places).astype(np.intp).clip(0, _GRID - 2)
        shares, corner = (1 + cells - places, places - cells), cells[0] * _GRID + cells[1]
        table = _information_table()
        return sum(  # type: ignore[return-value]
            table.take(corner + (i * _GRID + j), axis=1) * (shares[i][0] * shares[j][1])
            for i, j in np.ndindex(2, 2)
        )


@cache
def _information_table() -> Floats:
    """[pair + 2, a and log t], by the trapezoidal rule in asinh Z."""
    axes = np.meshgrid(*(BOUNDS * np.linspace(-1, 1, _GRID)), indexing="ij")
    shape, z = (
        Shape.at(*(each.ravel() for each in axes)),
        np.sinh(np.linspace(-2.6, 2.6, 105))[:, None],
    )
    shares = np.exp(-z * z / 2) * np.sqrt(1 + z * z)
    slopes = shape.likelihood(shape.noise(z))[1] * np.sqrt(shares / shares.sum())
    found = [np.einsum("zi,zi->i", slopes[k], slopes[j]) for k, j in PAIRS]
    rises = np.gradient(np.log(found[0]).reshape(_GRID, _GRID), *(2 * BOUNDS[:, 0] / (_GRID - 1)))
    return np.vstack([found, np.reshape(rises, (2, -1))])


@dataclass(frozen=True)
class SkewedFamily(Gaussian):
    """Its scales are [(scale, skew, tail), row]."""

    is_normal = False

    def scales(self, scale: float, etas: Floats) -> Floats:
        return np.vstack([super().scales(scale, etas), (etas[1:].T + self.origins[1:]).T])

    def sizes(self, w: Any, scale: Any) -> Any:
        return super().sizes(w, scale[0])

    def deviations(self, w: Any, scale: Any) -> Any:
        return self.sizes(w, scale) * np.sqrt(Shape.of(scale[1:]).variance)

    def noise_at(self, z: Floats, scale: Any) -> Floats:
        return Shape.of(scale[1:]).noise(z)

    def normal_scores(self, batch: Batch, mean: Floats, w: Any, scale: Any) -> Floats:
        return Shape.of(scale[1:]).normal_scores(super().normal_scores(batch, mean, w, scale))
