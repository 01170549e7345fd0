"""Which pairs of columns act together: score tests on the residuals in a coarse grid of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats

BINS = 8  # of a column of numbers
SIDE = 13  # of a grid: for so many levels less two, then one for all others, and one for gaps
_DEGREES = 1, 3, SIDE  # of the products of polynomials that are tried, as few df need few rows
_EMPTY = 1e-12  # of the information: a cell with less would make the variances singular


class Evidence(NamedTuple):
    chance: float  # of so large a statistic, if the pair does not interact
    gain: float  # the statistic less its df
    explained: float  # the fall in the scores' weighted squares, beyond chance


def edges_of(points: Floats, counts: Any) -> Floats:
    """Between bins of about as many rows, from sorted values and their counts."""
    shares = (np.cumsum(counts) - counts / 2) / counts.sum()
    bins = np.arange(len(points)) if len(points) <= BINS else np.floor(shares * BINS)
    return points[1:][np.diff(bins) > 0]


def ranks_of(counts: Floats) -> Any:
    """Each level's bin, from the commonest."""
    return np.minimum(np.argsort(np.argsort(-counts, kind="stable")), SIDE - 2)


def grids(
    bins: Sequence[Any], pairs: Sequence[tuple[int, int]], weights: Floats, scores: Floats
) -> Floats:
    """[pair, (weights, scores, squared scores), bin, bin]. Those of several batches add up."""
    out, parts = np.zeros((len(pairs), 3, SIDE * SIDE)), (weights, scores, scores * scores)
    for sums, (a, b) in zip(out, pairs, strict=True):
        cells = bins[a].astype(np.intp) * SIDE + bins[b]
        sums[:] = [np.bincount(cells, part, SIDE * SIDE) for part in parts]
    return out.reshape(-1, 3, SIDE, SIDE)


def evidence_in(grid: Floats, ordered: tuple[bool, bool]) -> Evidence:
    """Beyond each column's own effect. A cell's variance is what its scores show, or what its
    weight implies if that is more; so neither uneven noise nor a wild row passes for a pair."""
    from scipy.special import chdtrc

    filled = np.nonzero(grid[0, :-1, :-1] > _EMPTY * grid[0].sum())
    weights, scores, squares = grid[:, filled[0], filled[1]]
    if not squares.any():
        return Evidence(1.0, 0.0, 0.0)
    roots, scale = np.sqrt(weights), squares.sum() / weights.sum()
    sides = [_functions(place, kind) for place, kind in zip(filled, ordered, strict=True)]
    own = _span(np.hstack([np.ones((len(roots), 1)), *sides]) * roots[:, None])
    found, variances = [Evidence(1.0, 0.0, 0.0)], np.maximum(squares / weights, scale)
    for degree in _DEGREES if any(ordered) else _DEGREES[-1:]:
        a, b = (
            each[:, : degree if kind else None] for each, kind in zip(sides, ordered, strict=True)
        )
        products = (a[:, :, None] * b[:, None]).reshape(len(roots), -1) * roots[:, None]
        basis = _span(products - own @ (own.T @ products), float(np.linalg.norm(products)))
        if df := basis.shape[1]:
            pull = (scores / roots) @ basis
            statistic = pull @ np.linalg.solve((basis.T * variances) @ basis, pull)
            found.append(Evidence(chdtrc(df, statistic), statistic - df, pull @ pull - df * scale))
    chances, gains, explained = np.transpose(found)
    return Evidence(
        min(chances.min() * len(found[1:]), 1.0) if found[1:] else 1.0, gains.max(), explained.max()
    )


def _functions(places: Any, ordered: bool) -> Any:
    """Of each cell's bin along one side, without the constant."""
    distinct, codes = np.unique(places, return_inverse=True)
    if not ordered:
        return np.eye(len(distinct))[codes, 1:]
    points = np.linspace(-1, 1, len(distinct))
    return np.polynomial.legendre.legvander(points, len(distinct) - 1)[codes, 1:]


def _span(columns: Floats, size: float | None = None) -> Floats:
    """An orthonormal basis."""
    if not columns.size:
        return columns
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-7 * (size or values[0])]
