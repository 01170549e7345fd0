"""Each response's own way past the data and across gaps, on a design that they share."""

from functools import partial

import numpy as np

from ..._types import Floats, Indices
from ..model.design import Design
from ..model.many import Shared
from ..model.state import State
from ..reporting.extrapolation import dfs_by_level, with_trend
from ..rows.source import Batch
from ..terms.ends import Ends

_UNDETERMINED = 1e-12  # the share of a column below which the others span it, but for rounding


def with_own_ends(shared: Shared, covariances: Floats) -> State:
    """The base, whose ends have copies for each response. One response gets those of a lone fit."""
    base, count = shared.base, len(shared.places)
    blocks, columns = list(base.predictor.design.blocks), base.smoothing.columns
    trending = base.settings.extrapolation == "trend" and any(block.ends for block in blocks)
    if trending:
        shrunk = np.einsum("rii->ri", covariances) * shared.ridges()
        dfs = (1 - shrunk) @ (columns.owners[:, None] == np.arange(columns.lambdas))
    for k, block in enumerate(blocks):
        ends = tuple(
            Ends(
                each.variable,
                np.tile(each.data, (count, 1)),
                np.tile(each.near, count),
                by=each.by if count == 1 else (k,),
                widens=each.widens,
            )
            for each in block.ends
        )
        if ends and trending:
            weigh, own = partial(_weighed, shared, k), dfs_by_level(columns, dfs, k - 1)
            ends = with_trend(base.terms[k - 1], block._replace(ends=ends), own, weigh)
        blocks[k] = block._replace(ends=ends)
    return base._replace(predictor=base.predictor._replace(design=Design(blocks)))


def doubts_in_gaps(shared: Shared) -> Floats:
    """[response, term]: the variance that a missing value adds at unit scale, as in a lone fit.
    That is the variance of the term's effect over the rows, less what the fit's own gaps show of
    it."""
    base, columns = shared.base, shared.base.smoothing.columns
    found = np.zeros((len(shared.places), len(base.terms)))
    precision = base.inference.precision() if base.settings.keep else None
    if precision is None:
        return found
    gram = precision.gram.top
    for k in range(len(base.stated)):
        own, gaps = columns.columns_of((k,)), columns.columns_of(base.parts(k)[1:])
        b, means = shared.coefficients[:, own], gram[0, own] / gram[0, 0]
        squares = np.sum(b @ gram[np.ix_(own, own)] * b, axis=1) / gram[0, 0] - (b @ means) ** 2
        found[:, k] = squares.clip(0) / shared.figure("factor")
        for j in gaps:
            size, mu = shared.grams[:, j, j], shared.ridges()[:, j]
            found[:, k] *= mu / (size + mu) / (1 + found[:, k] * size)
    return found


def for_each_response(base: State, batch: Batch, count: int) -> Batch:
    """The rows again for each response, with the codes of its copies of the ends."""
    responses: Indices = np.arange(count).repeat(batch.rows)
    batch, codes = batch.take(np.tile(np.arange(batch.rows), count)).packed(), {}
    for k, block in enumerate(base.predictor.design.blocks):
        for ends in block.ends[:1]:
            if ends.by is None or ends.by in batch.codes:
                codes[k,] = responses * len(ends.data) + ends.copies(batch)
    return batch._replace(codes=batch.codes | codes)  # type: ignore[arg-type]


def nearest_functions(base: State) -> Floats:
    """[active, local]: the coefficients of the model's nearest function to each local column."""
    gram, kept = base.inference.precision().gram, base.smoothing.columns.whole  # type: ignore[union-attr]
    width = gram.design.width
    products = kept.project(np.ascontiguousarray(gram.matrix.table[:width]))
    norms = np.sqrt(gram.top.diagonal()).clip(1e-150)[:, None]
    return (
        np.linalg.pinv(gram.top / norms / norms.T, _UNDETERMINED, True) @ (products / norms) / norms
    )


def _weighed(shared: Shared, k: int, functions: Floats) -> Floats:
    """[response and copy, column, function]: B'WB times functions of block k.

    A response keeps only X'WX, for X = B C. With T the `nearest_functions`, T'(X'WX)T is the same
    between any two functions that X spans, as it does a term's curves and their lines.
    """
    design = shared.base.predictor.design
    (ends, *_), size = design.blocks[k].ends, design.blocks[k].level_size
    if "nearest" not in ends.kept:
        ends.kept["nearest"] = nearest_functions(shared.base)[:, design.spans[k]]
    nearest = ends.kept["nearest"]
    nearest = nearest.reshape(len(nearest), len(ends.data), -1, size).sum(axis=2).swapaxes(0, 1)
    products = nearest.swapaxes(1, 2) @ (shared.grams[:, None] @ (nearest @ functions))
    return products.reshape(-1, *functions.shape)
