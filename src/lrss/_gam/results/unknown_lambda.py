"""What not knowing a term's own lambdas adds to its variance.

(f_rho - f)^2 + variance_rho is averaged over rho, with the weight exp(-V / 2 - rho / 2): a flat
prior on the term's size. It matters most where a slight bend was estimated as none. Each of these
is known at every rho from the fit alone, as changing one mu is a low-rank change to H.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ..model.design import Design, Matrix
from ..model.state import State
from ..terms.pieces import FAINTEST
from .truncation import add_to_levels, left_out

_WELL_KNOWN = 100.0  # df for each lambda, from which its error widens a band by under 1%
_RULED_OUT = 6.63  # a rise in V, at the 1% level. Beyond it a vast variance outweighs its chance.
_BELOW_LEAST = 1.0  # in V, by which another lambda may seem to do better than the fit's
_ROUNDING = 1e-13  # the data's share of a direction's precision, below which it is not known
_STEP = 0.5  # in rho
_BELOW = 2.0  # how far in rho the average goes beyond the piece's least size


class Widening(NamedTuple):
    """The added variance, at unit scale, on a design of the term's block alone."""

    design: Design
    covariance: Matrix
    mu: Floats  # for each lambda, one over the mean of 1 / mu, which truncation's variance takes


def widening(state: State, term: int) -> Widening | None:
    (columns, basis, mu, b), whole = state.smoothing, state.predictor.design
    lambdas, estimates = state.smoothing.columns.lambdas_of(term), state.inference.estimates()
    if not lambdas or state.terms[term].options.fix_lambda or not estimates.factor:
        return None
    if estimates.dfs[term] > _WELL_KNOWN * len(lambdas) or whole.blocks[term + 1].plate:
        return None
    block, first, mus = whole.blocks[term + 1], whole.spans[term + 1].start, mu.copy()
    design = Design([block], [[0]] if term + 1 in whole.places else [])
    added, active, b = design.zeros(), basis.entries, b[basis.among(columns)]
    own = [(piece, span) for piece, _, span in active if piece.term == term]
    for (piece, rank, span), slot in zip(active[len(basis.fixed) :], basis.slots, strict=True):
        if piece.term != term:
            continue
        if piece.columns is None or piece.copies > 1:  # each level is taken alone
            blocks = state.inference.plain_covariance().by_level(span, block.n_levels)
            turn = np.ones((1, 1)) if piece.columns is None else piece.leading(rank)
            inner, target = slice(piece.free, None), design.by_level(added, 0)
            coefficients = b[span].reshape(len(blocks), -1)[:, inner]
        else:
            index = np.concatenate([np.arange(s.start, s.stop) for _, s in own])
            blocks, turn = (
                state.inference.plain_covariance().dense[np.ix_(index, index)][None],
                np.zeros((block.size, len(index))),
            )
            for other, part in own:
                rows, place = (
                    slice(other.rows.start - first, other.rows.stop - first),
                    int(np.searchsorted(index, part.start)),
                )
                turn[rows, place : place + part.stop - part.start] = other.leading(
                    part.stop - part.start
                )
            place = int(np.searchsorted(index, span.start))
            inner, coefficients = slice(place, place + rank), b[None, span]
            target = added.table[None, : block.size, : block.size]
        sizes = piece.sizes if piece.columns is None else piece.sizes[..., :rank]
        least = sizes.min(1 if piece.lambdas > 1 else None, initial=np.inf, where=sizes > FAINTEST)
        own_scale = float(state.inflations[slot].mean())
        spread, mus[slot] = _averaged(
            blocks, inner, coefficients, mu[slot], least, estimates.factor * own_scale
        )
        target += own_scale * turn @ spread @ turn.swapaxes(-1, -2)
    for sign, each in ((1.0, mus), (-1.0, mu)):
        for piece, root in left_out(state, each):
            if piece.term == term:
                add_to_levels(design.by_level(added, 0), piece, root, sign)
    return Widening(design, added, mus)


def _averaged(
    covariance: Floats, inner: slice, b: Floats, mu: Floats, least: Floats, scale: float
) -> tuple[Floats, Floats]:
    """For blocks [level, column, column] with one mu, or one each: the added covariance, and the
    mu of the mean prior variance. `inner` are the penalized columns, and b their coefficients."""
    mu = mu[:, None, None]
    left, vectors = np.linalg.eigh(mu * covariance[:, inner, inner])
    left, across = left.clip(0, 1 - _ROUNDING)[:, None], mu * covariance[:, :, inner] @ vectors
    b = b[:, None] @ vectors
    lowest = np.minimum(np.log(least / mu.ravel()) - _BELOW, -3.0)[:, None]
    shifts = _STEP * np.arange(np.floor(lowest.min() / _STEP), 24 / _STEP)
    ratios = np.exp(shifts)[:, None]
    kept = (1 - left) + ratios * left  # [level, rho, direction]
    gains = (ratios - 1) / kept
    rises = (mu * gains * b**2 / scale + np.log(kept / ratios)).sum(axis=2)
    rises = rises if len(mu) > 1 else rises.sum(axis=0, keepdims=True)
    # V is least at the fit, so where it seems far lower the quadratic model has failed.
    allowed = (shifts >= lowest) & (rises < _RULED_OUT) & (rises > -_BELOW_LEAST)
    allowed = np.logical_and.accumulate((allowed | (shifts >= 0))[:, ::-1], axis=1)[:, ::-1]
    logs = np.where(allowed, -(rises + shifts) / 2, -np.inf)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    # The roughest point stands for half a step on its smooth side, and up to the cut on the other.
    with np.errstate(all="ignore"):
        reach = (_RULED_OUT - rises[:, 1:]) / (rises[:, :-1] - rises[:, 1:])
    edge = allowed[:, 1:] & (rises[:, :-1] >= _RULED_OUT) & ~allowed[:, :-1]
    weights[:, 1:] *= np.where(edge, 0.5 + np.nan_to_num(reach).clip(0, 1), 1)
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    moves = gains * b
    middle = (moves * weights).swapaxes(1, 2) @ moves / scale
    middle -= (gains * weights).sum(axis=1)[:, None] * np.eye(b.shape[2]) / mu
    return across @ middle @ across.swapaxes(1, 2), mu.ravel() / (weights / ratios).sum(axis=(1, 2))
