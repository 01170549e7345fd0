"""Whether each level's curve differs from the first level's.

The difference is summed up by its first few cosines along the rows' quantiles, as many as the
rougher curve has df, and those get Wald's test.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from ..._blas import serial_blas
from ..rows.source import Batch
from .loadings import Loadings
from .predictions import Queries

_POINTS, _MOST_COSINES = 48, 12
_DISTINCT = 1e-8  # of the largest variance among the cosines, below which one repeats the others


class DifferenceRow(NamedTuple):
    term: str
    level: str
    reference: str
    df: float
    statistic: float
    p_value: float


def difference_rows(queries: Queries, most: int | None = None) -> list[DifferenceRow]:
    """For each curve in one column with a `by` of labels, and at most so many of its levels."""
    state = queries.state
    found = []
    for k, bound in enumerate(state.stated):
        block = state.predictor.design.blocks[k + 1]
        is_curve = len(bound.variables) == len(block.margins) == 1 and not (
            bound.shrunk or bound.product
        )
        if is_curve and block.n_levels > 1 and queries.factor:
            with serial_blas:
                found += _of_term(queries, k, most)
    return found


def _of_term(queries: Queries, k: int, most: int | None) -> list[DifferenceRow]:
    from scipy.sparse import block_diag, csr_array, hstack, vstack
    from scipy.special import fdtrc

    state, bound = queries.state, queries.state.terms[k]
    block, (key,) = state.predictor.design.blocks[k + 1], bound.variables
    levels = state.schema.variables[block.levels].levels[: most and most + 1]  # type: ignore[index]
    x = np.quantile(state.places[k], (np.arange(_POINTS) + 0.5) / _POINTS)
    codes = np.arange(len(levels), dtype=np.intc).repeat(_POINTS)
    rows = Batch({key: np.tile(x, len(levels))}, {block.levels: codes}, np.zeros(len(codes)))  # type: ignore[dict-item]
    alone = state.predictor._replace(design=state.predictor.design.only({k + 1}), shift=0.0)
    curves = alone.link(rows).reshape(len(levels), -1)
    df = state.inference.estimates().dfs[k] / (block.n_levels - bound.coding.differences)
    has_means = not bound.coding.one_centre
    count = min(ceil(df + 0.25), _MOST_COSINES, len(np.unique(x)) - (not has_means))
    cosines = np.cos(
        np.outer(np.arange(count) + (not has_means), np.arange(_POINTS) + 0.5) * np.pi / _POINTS
    )
    # The variances of the cosines, and of their sums in pairs, give their covariance.
    sums = csr_array((cosines[:, None] + cosines).reshape(-1, _POINTS))
    weights = hstack([-vstack([sums] * len(levels[1:])), block_diag([sums] * len(levels[1:]))])
    pairs = Loadings.of_term(state, k, rows).combined(csr_array(weights)).variances()
    found, left = (
        [],
        min(state.errors_df, max(state.totals.rows - state.inference.estimates().df, 1)),
    )
    for level, curve, own in zip(
        levels[1:], curves[1:], pairs.reshape(-1, count, count), strict=True
    ):
        values, vectors = np.linalg.eigh(
            (own - own.diagonal() / 4 - own.diagonal()[:, None] / 4) / 2
        )
        kept = values > _DISTINCT * values[-1]
        sizes = (cosines @ (curve - curves[0]) @ vectors)[kept]
        statistic, rank = float(sizes**2 @ (1 / values[kept]) / queries.factor), int(kept.sum())
        chance = float(fdtrc(rank, left, statistic / rank))
        found.append(
            DifferenceRow(repr(bound.term), str(level), str(levels[0]), rank, statistic, chance)
        )
    return found
