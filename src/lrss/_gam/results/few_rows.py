"""The variances of a few rows, without the table of covariances that many rows repay."""

from collections.abc import Collection

import numpy as np

from ..._types import Floats
from ..model.state import State
from ..rows.source import Batch
from .truncation import left_out

_FEW = 256  # rows. Each costs about as much as one level does in that table.


def are_few(state: State, rows: int) -> bool:
    groups = state.predictor.design.groups
    return rows <= _FEW and bool(groups) and groups[-1].depth == 1


def variances_of_few(state: State, terms: Collection[int], batch: Batch) -> Floats:
    """Of the intercept and these terms, at unit scale, with what the ranks leave out."""
    design, top = state.predictor.design, state.smoothing.columns.top
    covariance, rows = state.inference.covariance(), np.arange(batch.rows)
    local, dense = np.zeros((batch.rows, top.width)), np.zeros((batch.rows, len(covariance.dense)))
    local[:, 0], total = 1, np.zeros(batch.rows)
    for k in (term + 1 for term in terms):
        block = design.blocks[k]
        if k not in design.places:
            local[:, design.spans[k]] = block.matrix(batch)
            continue
        group, codes = design.groups[design.places[k][0]], block.codes(batch)
        values = block.for_one_level().matrix(batch)
        if group is design.groups[-1]:
            dense -= values * covariance.slopes_of(codes)[:, 0]
            total += values[:, 0] ** 2 * covariance.within[codes, 0, 0]
        else:
            dense[rows, top.size + group.linked + codes] += values[:, 0]
    top.project_rows(local, active := np.empty((batch.rows, top.size)))
    dense[:, : top.size] += active
    for piece, root in left_out(state):
        total += (
            (local[:, piece.rows].reshape(len(rows), len(root), -1).swapaxes(0, 1) @ root) ** 2
        ).sum((0, 2))
    return total + np.einsum("ij,ij->i", dense @ covariance.dense, dense)
