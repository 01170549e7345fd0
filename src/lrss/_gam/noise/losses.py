"""The losses of noise whose size or shape has predictors of its own.

The second predictor is the log of a factor on the dispersion of a fit with even noise.
"""

from abc import abstractmethod
from dataclasses import dataclass
from math import exp, pi
from typing import Any, NoReturn, Self

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..families.base import WIDEST_DISPERSION, Dispersion, Evidence, Family
from ..families.links import IDENTITY, Link
from ..families.several import Derivatives, Several
from ..families.skewed import BOUNDS, PAIRS, Shape
from ..rows.census import Census
from ..rows.source import Batch

_WALL = WIDEST_DISPERSION - 2
_NUDGE = 0.01  # in the log of the dispersion, of central differences
# For each row, on the skew and the tail, beside one for all the rows. Near the normal it shrinks
# them by about a percent. It keeps them finite where y has an edge or ties.
_RIDGE = 0.005
_FREE_ROUNDS = 5  # after which each new inflation is only averaged in, so that they settle


@dataclass(frozen=True)
class OfNoise(Several):
    """Its deviance is -2 log likelihood times `current`, which is the scale of the `even` family.
    So the mean's lambdas mean what they do there.

    Where y is tied, or as even as a Poisson count, the likelihood is flat or rises for ever as the
    dispersion falls. So its predictor has a wall, past which every row pays its squared distance.
    At the wall, all the rows together pay one.
    """

    even: Any = None
    rows: float = 1.0  # in all, or their weight if it counts them
    headroom: float = 0.0
    centre: float = 0.0  # the mean of the second predictor, once the fit has ended
    is_exact: bool = False  # the even fit left only rounding, which no curve should now follow
    rounds: int = 0
    inflations: tuple[float, ...] = ()  # each predictor's squared scores over their curvatures

    of_noise = True

    @abstractmethod
    def likelihood(self, batch: Batch, etas: Floats) -> Derivatives:
        """Those of -2 log likelihood."""

    def fitted(self) -> Family:
        """The family that the model keeps, whose scale is the geometric mean of the rows'."""
        even = self.even.spread_by(exp(self.centre))
        return changed(even, origins=(-self.centre, *self.origins[1:]))

    def final_scale(self, deviance: float, residual_df: float) -> float:
        return self.fitted().current * self.unit_of_loss

    def derivatives(self, batch: Batch, etas: Floats) -> Derivatives:
        deviances, scores, curvatures, levered, added = self.likelihood(batch, etas)
        counts = batch.weights if self.even.counts_rows else 1.0
        past, ridge = etas[1] - etas[1].clip(-_WALL, _WALL), 1 / (self.rows * _WALL**2)
        deviances += counts * (self.headroom + past**2 + ridge * etas[1] ** 2)
        scores[1] -= counts * (past + ridge * etas[1])
        curvatures[1] += counts * ((past != 0) + ridge)
        unit = self.current
        return Derivatives(
            unit * np.where(np.isfinite(deviances), deviances, np.inf),
            unit * scores,
            unit * curvatures,
            unit * levered,
            None if added is None else unit * added,
        )

    def row(self) -> Any:
        return changed(self, even=self.even.light(), inflations=(), rounds=0, centre=0.0)

    def light(self) -> Self:
        return changed(self, even=self.even.light())

    @property
    def reaches(self) -> Floats:
        return np.array([self.link.reach, 2.0, 1.0, 1.0][: 1 + len(self.origins)])

    @property
    def link(self) -> Link:
        """No change in an additive mean changes the curvature."""
        return self.even.link if self.even.reweighted else IDENTITY._replace(reach=1e300)

    @property
    def may_separate(self) -> bool:
        return bool(self.even.may_separate)

    @property
    def unit_of_loss(self) -> float:
        return float(self.even.unit_of_loss)

    def null_link(self, census: Census) -> float:
        return float(self.even.null_link(census))

    def own_dispersion(self, census: Census, p: int) -> Dispersion:
        ridge = self.even.own_dispersion(census, p).ridge
        return Dispersion(self.posterior_scale(0.0), max(census.rows - p, 1), 1e-300, ridge)

    def rescaled(self, evidence: Evidence) -> tuple[Self, float]:
        """Scores that vary more than the family says would pass for detail, and for precision."""
        squares, curvatures = evidence.seen
        shown = np.log((squares / curvatures / self.current).clip(1))
        before = np.log(self.inflations) if self.inflations else shown
        moves = (shown - before) * min(0.7, _FREE_ROUNDS / (self.rounds + 1))
        found = changed(
            self, inflations=tuple(np.exp(before + moves).tolist()), rounds=self.rounds + 1
        )
        return found, float(abs(moves).max())

    def posterior_scale(self, scale: float) -> float:
        return self.current * (self.inflations or (1.0,))[0]

    def normalizer(self, census: Census) -> float:
        return -self.headroom * self.rows

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("The fitted family answers that.")

    variance = cdf = draw = _refuse


@dataclass(frozen=True)
class Dispersed(OfNoise):
    """Any family with a dispersion, whose information has no term for that and the mean
    together."""

    is_observed = True

    @property
    def crosses(self) -> list[tuple[int, int]]:
        return []

    def likelihood(self, batch: Batch, etas: Floats) -> Derivatives:
        factors = np.exp(etas[1].clip(-30, 30) + _NUDGE * np.array([[0.0], [-1.0], [1.0]]))
        (here, down, up), score, weights, added = self.even.with_factors(batch, etas[0], factors)
        slope, bend = (up - down) / (4 * _NUDGE), (up + down - 2 * here) / (2 * _NUDGE**2)
        levered = np.log(weights[1] / weights[2]) / (4 * _NUDGE)
        curvatures = np.array([weights[0], bend.clip(0) if added is None else 0.5 + 0 * bend])
        return Derivatives(
            here, np.array([score, -slope]), curvatures, np.nan_to_num(levered)[None], added
        )


@dataclass(frozen=True)
class Skewed(OfNoise):
    """The mean, the log of the squared scale, the skew and the tail, under their expected
    information."""

    def likelihood(self, batch: Batch, etas: Floats) -> Derivatives:
        precisions = batch.weights / self.current * np.exp(-etas[1].clip(-30, 30))
        shares, later = np.tanh(etas[2:] / BOUNDS), etas[2:]
        shape, slopes = Shape.at(*(BOUNDS * shares)), (np.sqrt(precisions), 1.0, *(1 - shares**2))
        logs, scores = shape.likelihood((batch.y - etas[0]) * slopes[0])
        curvatures, rises = np.split(shape.information(), [len(PAIRS)])
        for k, slope in enumerate(slopes):
            scores[k] *= slope
        for place, (k, j) in enumerate(PAIRS):
            curvatures[place] *= slopes[k] * slopes[j]
        ridge = _RIDGE + 1 / self.rows
        scores[2:] -= ridge * later
        # Where the ridge balances a score, that score meets the bound's own bend too.
        curvatures[2:4] += ridge * (1 + 2 * later * shares / BOUNDS)
        deviances = np.log(2 * pi / precisions) - 2 * logs + ridge * (later**2).sum(axis=0)
        return Derivatives(
            deviances,
            scores,
            curvatures,
            np.vstack([np.full(batch.rows, 0.5), -rises * slopes[2:] / 2]),
        )
