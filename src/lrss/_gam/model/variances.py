"""The size of uneven noise, as a model of its own."""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..families.base import WIDEST_DISPERSION
from ..rows.census import Spread
from ..rows.source import Batch, warp
from ..terms.base import Bound
from .design import Predictor

_NORMAL_SHARE = 0.1
_RANKS = 129  # quantiles between which a column's ranks are interpolated


class Ranks(NamedTuple):
    """The share of the rows below a value, stretched in the tails by a little of its normal score.

    Where x has a long tail, sigma often keeps growing along it, within a sliver of the ranks.
    """

    values: Floats
    shares: Floats

    @classmethod
    def of(cls, spread: Spread) -> "Ranks":
        from scipy.special import ndtri

        values, total = (
            np.concatenate([spread.lower, spread.points, spread.upper]),
            spread.counts.sum(),
        )
        below = np.concatenate([[0.5], np.cumsum(spread.counts) - spread.counts / 2, [total - 0.5]])
        below[[0, -1]] = np.where(
            values[[0, -1]] == values[[1, -2]], below[[1, -2]], below[[0, -1]]
        )
        scores = below / total + _NORMAL_SHARE * ndtri(below / total)
        values, first = np.unique(values, return_index=True)
        # The quantiles fall between the rows, whose own values a saved model must not hold.
        even = np.linspace(scores[0], scores[-1], _RANKS)
        quantiles, kept = np.unique(np.interp(even, scores[first], values), return_index=True)
        return cls(quantiles, even[kept])

    def __call__(self, x: Any) -> Floats:
        return np.interp(x, self.values, self.shares)


class Variances(NamedTuple):
    """Each row's variance at unit weight, over their geometric mean: exp of the predictor."""

    predictor: Predictor
    warps: dict[int, Any]

    def __call__(self, batch: Batch) -> Floats:
        logs = self.predictor.link(warp(self.warps, batch._replace(offset=None)))
        return np.exp(logs.clip(-WIDEST_DISPERSION, WIDEST_DISPERSION))

    def to_the(self, power: float) -> "Variances":
        at = self.predictor
        assert at.beta is not None
        return self._replace(predictor=at._replace(beta=power * at.beta, shift=power * at.shift))

    def weighed(self, batch: Batch) -> tuple[Any, Any, Any]:
        return batch.y, batch.weights / self(batch), batch.offset


class VarianceFit(NamedTuple):
    variances: Variances
    terms: list[Bound]
    df: float  # of those, less their intercept
