"""The variance that truncation leaves out, so that errors stand for the exact spline's.

A term with a stated rank is the truncated model, and has none.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ... import _core
from ..._bases.bsplines import integrated_noise
from ..._bases.tensor import REMAINDER
from ..._types import Floats
from ..model.design import Matrix
from ..model.state import State
from ..rows.source import Batch
from ..terms.blocks import Spec
from ..terms.margins import PRIOR_ROUNDING, Patches, Plate, Splines
from ..terms.pieces import Piece


def left_out(state: State, mu: Floats | None = None) -> Iterator[tuple[Piece, Floats]]:
    """For each piece: a root of the variance of the functions beyond those that are coupled, which
    are all but independent of the rest. It is [level of a stack, local column, function]."""
    _, basis, own, _ = state.smoothing
    mu = own if mu is None else mu
    for piece, rank, slot in zip(basis.penalized, basis.ranks, basis.slots, strict=True):
        if piece.columns is None or piece.whole or state.terms[piece.term].options.rank:
            continue
        variances = np.atleast_2d(piece.sizes)[:, rank:] + mu[slot, None]
        inflations = state.inflations[slot, None]
        root = piece.columns[..., piece.free + rank :] / np.sqrt(variances / inflations)[:, None]
        margin = next(iter(state.predictor.design.blocks[piece.term + 1].margins), None)
        if isinstance(margin, Patches):
            outer = np.zeros((1, margin.size, len(margin.tensor.outer)))
            outer[0, margin.tensor.outer] = np.linalg.cholesky(margin.tensor.outer_covariance())
            root = np.concatenate([root, outer * np.sqrt(inflations / mu[slot])], axis=2)
        if root.size:
            yield piece, root


def add_to_levels(blocks: Floats, piece: Piece, root: Floats, sign: float = 1.0) -> None:
    """Adds root root' to a term's [level, column, column]."""
    if root.shape[1] > blocks.shape[1]:  # it spans the levels, of which a row meets only one
        root = root.reshape(*blocks.shape[:2], -1)
    first = piece.level or 0
    blocks[first : first + len(root)] += sign * root @ root.swapaxes(1, 2)


def add_left_out(state: State, covariance: Matrix) -> None:
    for piece, root in left_out(state):
        add_to_levels(state.predictor.design.by_level(covariance, piece.term + 1), piece, root)


def remainder(state: State, term: int, among: Collection[int], batch: Batch, order: int) -> Any:
    """The prior variance, at unit scale, of a curve outside its block's span and its domain; and
    of a term in a row that lacks its value. The answer adds up the terms that it is `among`.
    `drift` has what it gains past the data."""
    return remainders(state, term, among, batch, order, [state.smoothing.mu])[0]


def remainders(
    state: State, term: int, among: Collection[int], batch: Batch, order: int, mus: list[Floats]
) -> list[Any]:
    """As `remainder` at each of several mu, from one pass over the rows."""
    block, bound = state.predictor.design.blocks[term + 1], state.terms[term]
    present = block.present(batch)
    of_gaps = 0.0 if present is None else block.unknown * (1 - present) * (not order)
    if len(block.margins) != 1 or bound.product or bound.options.rank:
        return [of_gaps] * len(mus)
    (margin,), held = block.margins, block.within(batch)
    if isinstance(margin, Splines):
        rest = _of_splines(
            margin, held, order, 1.0 if order else left_by_nugget(state, term, among, batch)
        )
    elif isinstance(margin, Plate):
        rest = margin.mesh.remainder(margin.placement.from_corner(held.points(margin.variables)))
    elif isinstance(margin, Patches):
        rest = np.full(batch.rows, REMAINDER * margin.tensor.widths.prod())
    else:
        rest = margin.prior_left_out(held.points(margin.variables), order)
    lambdas = state.smoothing.columns.lambdas_of(term)
    which = -1 if bound.shrunk else 0 if block.levels is None else batch.codes[block.levels]
    if order and block.ends:
        rest = rest * ~block.is_clipped(batch)
    if block.factor is not None:
        rest = rest * batch.numbers[block.factor] ** 2
    rest = rest if present is None else np.where(present > 0, rest, 0.0)
    none = [np.inf] * bound.coding.differences  # the first level's mu, as it has no curve
    precisions = ((mu / state.inflations)[lambdas] for mu in mus)
    return [rest / np.concatenate([none, each])[which] + of_gaps for each in precisions]


def left_by_nugget(state: State, term: int, among: Collection[int], batch: Batch) -> Any:
    """The share of a curve's variance that is still an error in each row, where the curve's own
    coefficients do not carry it. At each value, a nugget that is `among` the answer's terms takes
    up the share of an error that it does of any residual."""
    columns, _, mu, _ = state.smoothing
    for k in among:
        if state.terms[k].parent == term:
            (j,), codes = columns.lambdas_of(k), state.predictor.design.blocks[k + 1].codes(batch)
            return (mu[j] / (mu[j] + columns.penalized[j].sizes[codes])) ** 2
    return 1.0


def _of_splines(margin: Splines, batch: Batch, order: int, share: Any) -> Floats:
    placement, splines, (key,) = margin.placement, margin.splines, margin.variables
    x = np.asarray(batch.numbers[key], np.float64)
    inside = x if splines.periodic else x.clip(placement.lower, placement.upper)
    spec = Spec(
        0, margin.size, margin.size, None, margin.specs(Batch({key: inside}, {}, x), order)[0]
    )
    runs, spanned = _core.runs.Runs([spec], len(x), margin.size), np.zeros(len(x))
    runs.quadratic(Matrix(splines.spanned, spanned[:0]), spanned)
    prior = splines.prior_variance(placement.unit(inside).clip(0, 1), order)
    wander = integrated_noise(abs(x - inside) * placement.scale, splines.m - order)
    factor = placement.scale ** (2 * order)
    return share * np.maximum(prior * (1 - PRIOR_ROUNDING) * factor - spanned, 0) + wander * factor
