"""What a likelihood needs of y, or of the residuals, in summaries that merge."""

from typing import Any, NamedTuple

import numpy as np

from ..._data import ties
from ..._data.rows import contiguous
from ..._types import Floats
from ..rows.source import Batch

_BINS_AN_OCTAVE = 32  # of squared residuals; the error in a mean over them is about 1e-5
_OCTAVES = 96  # of those, on each side of their expected size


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

    @property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    def merged(self, other: "Tally") -> "Tally":
        return Tally.of(*map(np.concatenate, zip(self, other, strict=True)))


def values_of(batch: Batch) -> Tally:
    return Tally.of(batch.y, batch.w)


def binned_residuals(batch: Batch, eta: Floats, scale: float) -> Floats:
    """[count or sum of squares, negative or not, bin], of the weighted residuals.

    The bins are narrow in the logarithm of the square, and lie around `scale`.
    """
    squares = (batch.y - eta) ** 2 * batch.weights
    step, count = 2**52 // _BINS_AN_OCTAVE, 2 * _OCTAVES * _BINS_AN_OCTAVE
    place = squares.view(np.int64) // step  # the exponent and a few more bits
    place = (place - (np.float64(scale).view(np.int64) // step - count // 2)).clip(0, count - 1)
    place += count * (batch.y >= eta)
    sums = [np.bincount(place, part, 2 * count) for part in (None, squares)]
    return np.array(sums, np.float64).reshape(2, 2, count)


def squares_in(bins: Floats) -> Floats:
    """(count, mean square) of the bins that have rows, from the smallest."""
    counts, totals = bins.sum(axis=1)
    return np.array([counts[counts > 0], totals[counts > 0] / counts[counts > 0]])


def residuals_in(bins: Floats) -> Tally:
    """From the least, with their shares of the rows."""
    counts, totals = (np.concatenate([below[::-1], above]) for below, above in bins)
    signs, filled = np.repeat([-1, 1], bins.shape[2]), counts > 0
    values = signs[filled] * np.sqrt(totals[filled] / counts[filled])
    return Tally(values, counts[filled] / counts.sum())
