"""The fit as a mixed model, in dense matrices."""

from typing import Any

import numpy as np

from ..._types import Floats
from ..rows.source import Batch
from ..solve.identification import Free
from .predictions import Queries
from .requests import Request

_MOST_ENTRIES = 2**29  # that are returned: 4 GiB


def design_matrices(queries: Queries, X: Any) -> tuple[Floats, list[Floats]]:
    """A nugget's matrix follows its curve's."""
    state, design = queries.state, queries.state.predictor.design
    request = Request(state, X, queries.whole.variables)
    active = state.smoothing.basis.active(state.smoothing.ranks)
    if request.batch.rows * active[-1][2].stop > _MOST_ENTRIES:
        raise ValueError(
            f"design_matrices would hold {request.batch.rows:,} by {active[-1][2].stop:,} "
            f"numbers, over the limit of {_MOST_ENTRIES:,}; pass fewer rows at a time."
        )
    fixed, random = [], {}
    for piece, rank, span in active:
        block, first = design.blocks[piece.term + 1], design.spans[piece.term + 1].start
        rows = slice(piece.rows.start - first, piece.rows.stop - first)

        def columns(
            batch: Batch,
            block: Any = block,
            piece: Any = piece,
            rank: int = rank,
            rows: slice = rows,
        ) -> Floats:
            return np.vstack(
                [piece.turn(block.matrix(part)[:, rows].T, rank).T for part in batch.parts(2048)]
            )

        matrix = request.answer(columns, (span.stop - span.start,))
        if piece.sizes is None:
            fixed.append(matrix)
            continue
        bound = state.terms[piece.term]
        key = (
            piece.term if bound.parent is None else bound.parent,
            bound.parent is not None,
            span.start,
        )
        by_level = matrix.reshape(len(matrix), block.n_levels if bound.shrunk else piece.copies, -1)
        if piece.is_implicit:
            fixed.append(matrix[:, : piece.free])
            random[key, 0] = matrix[:, piece.free :]
            continue
        if piece.lambdas == 1:  # a last level of random ones stands for all those unseen
            random[key, 0] = by_level[:, : by_level.shape[1] - bound.shrunk].reshape(
                len(matrix), -1
            )
            continue
        random |= {(key, k): by_level[:, k, piece.free :] for k in range(piece.copies)}
        if piece.free:
            identity = np.broadcast_to(np.eye(piece.free), (piece.copies, piece.free, piece.free))
            within = Free(identity, piece.constraints).as_piece(piece).columns
            fixed.append(by_level[:, :, : piece.free].reshape(len(matrix), -1) @ within)
    return np.hstack(fixed), [random[key] for key in sorted(random)]
