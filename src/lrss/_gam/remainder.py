"""The variance that truncation leaves out, so that errors stand for the exact spline's.

A term with a stated rank is the truncated model, and has none.
"""

from typing import Any

import numpy as np

from .._bases.bsplines import integrated_noise
from .._bases.tensor import REMAINDER
from .._types import Floats
from .blocks import Block
from .design import Design
from .margins import PRIOR_ROUNDING, Patches, Splines
from .source import Batch
from .state import State


def add_left_out(state: State, table: Floats) -> None:
    """The eigenfunctions beyond each rank, which are all but independent of the fit."""
    posterior = state.posterior
    for piece, rank, mu in zip(
        posterior.basis.penalized, posterior.ranks, posterior.mu, strict=True
    ):
        if piece.columns is not None and not getattr(state.terms[piece.term].term, "rank", None):
            root = piece.columns[:, rank:] / np.sqrt(piece.sizes[rank:] + mu)
            table[piece.rows, piece.rows] += root @ root.T
            margin = state.predictor.design.blocks[piece.term + 1].margins[0]
            if isinstance(margin, Patches):
                outer = piece.rows.start + margin.tensor.outer
                table[outer[:, None], outer] += margin.tensor.outer_covariance() / mu


def remainder(state: State, term: int, batch: Batch, order: int) -> Any:
    """The prior variance, at unit scale, of a Smooth outside its block's span and its domain."""
    block, posterior = state.predictor.design.blocks[term + 1], state.posterior
    if len(block.margins) != 1 or getattr(state.terms[term].term, "rank", None):
        return 0.0
    (margin,) = block.margins
    if isinstance(margin, Splines):
        rest = _of_splines(margin, batch, order)
    elif isinstance(margin, Patches):
        rest = np.full(batch.rows, REMAINDER * margin.tensor.widths.prod())
    else:
        rest = margin.prior_left_out(batch.points(margin.variables), order)
    mu = posterior.mu[[piece.term == term for piece in posterior.basis.penalized]]
    rest /= mu[0] if block.levels is None else mu[batch.codes[block.levels]]
    return rest if block.factor is None else rest * batch.numbers[block.factor] ** 2


def _of_splines(margin: Splines, batch: Batch, order: int) -> Floats:
    placement, splines, (key,) = margin.placement, margin.splines, margin.variables
    x = batch.numbers[key]
    inside = x if splines.periodic else x.clip(placement.lower, placement.upper)
    spanned = Design([Block((margin,))]).each(
        Batch({key: inside}, {}, batch.y),
        lambda rows: rows.quadratic(splines.spanned, np.zeros(0)),
        order,
    )
    prior = splines.prior_variance(placement.unit(inside).clip(0, 1), order)
    wander = integrated_noise(abs(x - inside) * placement.scale, splines.m - order)
    factor = placement.scale ** (2 * order)
    return np.maximum(prior * (1 - PRIOR_ROUNDING) * factor - spanned, 0) + wander * factor
