"""Draws of the linear predictor, in which a curve keeps any shape that is stated for it.

The posterior is that of the fit without the constraint. So, like the fit itself, each draw is moved
to the nearest coefficients that obey it, in the posterior's metric. The drift past the data is no
function of those, and is stopped wherever it would break the shape.
"""

import numpy as np

from ..._types import Floats
from ..rows.source import Batch
from ..terms.blocks import Block
from ..terms.margins import Splines
from ..terms.smooth import SHAPES
from .loadings import Loadings
from .predictions import Queries
from .requests import Selection

_DISTINCT = 1e-9  # of x's range: between nearer rows, a slope is mostly rounding


class Draws:
    def __init__(self, queries: Queries, chosen: Selection, batch: Batch) -> None:
        state, self._batch, self._deviation = queries.state, batch, queries.factor**0.5
        self._df = state.errors_df
        shapes = {k: SHAPES[shape] for k in chosen.terms if (shape := state.terms[k].options.shape)}
        self._loadings = Loadings.of_terms(
            state, batch, [k for k in chosen.terms if k not in shapes]
        )
        (design, beta, _), parts = state.predictor, [self._loadings]
        self._curves, pulls, slacks = [], [], []
        for k, (order, sign) in shapes.items():
            block, span = design.blocks[k + 1], design.spans[k + 1]
            (margin,) = block.margins
            assert isinstance(margin, Splines) and beta is not None
            rows = np.kron(np.eye(block.n_levels), margin.splines.derivative_coefficients(order))
            pulls.append(sign * rows @ self._loadings.local_root[span] * self._deviation)
            slacks.append(np.maximum(sign * rows @ beta[span], 0))
            alone = state.predictor._replace(design=design.only({k + 1}), shift=0.0)
            mean = alone.link(state.schema.pooled(batch)._replace(offset=None))
            self._curves.append((block, mean, order, sign))
            parts.append(Loadings.of_term(state, k, batch, steps=False))
        if shapes:  # each such curve's rows follow those of all the other terms
            self._loadings = Loadings.stacked(state, parts)
            self._pulls, self._slacks = np.vstack(pulls), np.concatenate(slacks)

    def errors(self, generator: np.random.Generator, count: int) -> Floats:
        """[draw, row]: about the fit."""
        drawn = self._loadings.draws(generator, count, self._nearest if self._curves else None)
        if self._df < np.inf and not self._curves:  # few units leave the errors' size uncertain
            drawn *= np.sqrt(self._df / generator.chisquare(self._df, (count, 1)))
        total, *each = np.split(drawn * self._deviation, 1 + len(self._curves), axis=1)
        for (block, mean, order, sign), errors in zip(self._curves, each, strict=True):
            total += _stopped(block, self._batch, mean + errors, order, sign) - mean
        return total

    def _nearest(self, normals: Floats) -> Floats:
        """Each column z, plus the shortest x with G (z + x) + slack >= 0.

        With h = -(G z + slack), and r the residual of the non-negative least squares of
        (0, ..., 0, 1) on [G, h]', that is -r[:-1] / r[-1].
        """
        from scipy.optimize import nnls

        norms = np.linalg.norm(self._pulls, axis=1).clip(1e-300)[:, None]
        turn, pulls = np.linalg.qr((self._pulls / norms).T)
        lacks = -(self._pulls @ normals + self._slacks[:, None]) / norms
        target = np.append(np.zeros(len(pulls)), 1.0)
        for j in np.flatnonzero(lacks.max(axis=0) > 0):
            system = np.vstack([pulls, lacks[:, j]])
            rest = system @ nnls(system, target, maxiter=50 * len(lacks))[0] - target
            normals[:, j] -= turn @ rest[:-1] / rest[-1]
        return normals


def _stopped(block: Block, batch: Batch, values: Floats, order: int, sign: int) -> Floats:
    """Values [draw, row], whose derivative of this order keeps its sign, outwards from the data."""
    if not block.ends:
        return values
    (ends,), distances = block.ends, abs(block.ends[0].distances(batch))
    x = (batch if order == 1 else block.within(batch)).numbers[ends.variable]
    times = sign * np.broadcast_to(block.multiplier(batch), batch.rows)
    codes = np.zeros(batch.rows) if block.levels is None else block.codes(batch)
    for level in np.unique(codes[distances * times != 0]):
        rows = np.flatnonzero((codes == level) & (times != 0))
        places = np.round(x[rows] / np.ptp(ends.data) / _DISTINCT)
        _, first, which = np.unique(places, return_index=True, return_inverse=True)
        own = rows[first]
        curves, steps = values[:, own] / times[own], np.diff(x[own])
        start = int(distances[own].argmin())
        if order == 1:
            found = _rising(curves, start)
        else:
            rises = _rising(np.diff(curves) / steps, min(start, len(steps) - 1)) * steps
            found = np.pad(rises, ((0, 0), (1, 0))).cumsum(axis=1)
            found += (curves - found)[:, [start]]
        values[:, rows] += (found - curves)[:, which] * times[rows]
    return values


def _rising(values: Floats, start: int) -> Floats:
    """Each row's running greatest after this column, and its running least before it."""
    before = np.minimum.accumulate(values[:, : start + 1][:, ::-1], axis=1)[:, :0:-1]
    return np.hstack([before, np.maximum.accumulate(values[:, start:], axis=1)])
