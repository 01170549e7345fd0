"""The unpenalized columns: those that terms share by construction go, and accidents are reported.

A term in several columns, such as a curve for each level, may span what a simpler term on one of
those columns spans. Its coefficients are then held orthogonal to what is shared, so the levels'
means and lines sum to zero.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._types import Floats
from ..model.design import Design, Matrix
from ..model.mixed import Truncation
from ..terms.base import Bound
from ..terms.pieces import Free, Piece
from .layout import Layout
from .passes import Sums

_COLLINEAR = 1e-10  # the share of a column that the others leave, at which it loses six digits
# The same after an eliminated factor. Its dense columns would come last, and each bear but a part.
_WITHIN_LEVELS = 1e-12
_ALIASED = 1e-9  # the same for a crossed term, whose column is then dropped
_NEGLIGIBLE = 1e-6  # of a unit vector's entries, once rounding has passed through two solves


class Collinear(ValueError):
    """`term` depends on the `partners`, or on itself and the intercept if there are none."""

    def __init__(self, layout: Layout, term: int, partners: list[int]) -> None:
        self.term, self.partners = term, partners
        cause = self.cause(layout.terms[term], [layout.terms[k] for k in partners])
        super().__init__(
            f"{cause}, so their effects cannot be told apart; drop one of them."
            if partners
            else f"{cause}: its columns, or a level of its `by`, have too few distinct "
            "values, or sample_weight is too uneven. Drop the term, merge such levels, or even out "
            "the weights."
        )

    @staticmethod
    def cause(bound: Bound, partners: list[Bound], how: str = "collinear") -> str:
        others = " and ".join(repr(other.term) for other in partners)
        return f"{bound.term!r} is {how} with {others or 'itself or the intercept'}"

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def identified(
    layout: Layout, design: Design, sums: Sums, raw: list[Piece]
) -> tuple[list[Piece], dict[int, Free]]:
    """From each term's unpenalized piece: those of the top, and those of grouped terms."""
    schema, terms = layout.schema, layout.terms
    intercept = Piece(-1, design.spans[0], None if schema.intercept else np.zeros((1, 0)))
    fixed, grouped = [intercept], dict[int, Free]()
    used = layout.sources
    for piece in sorted(raw, key=lambda p: (p.term + 1 in design.places, len(used[p.term]))):
        bound, own = terms[piece.term], used[piece.term]
        shares = [p for p in fixed[1:] if own & used[p.term]]
        base = [p for p in fixed if p.term == layout.intercepts[bound.predictor]]
        if bound.is_crossed(schema):
            piece = _without_aliases(sums, piece, base + shares)
        if not bound.kernels or not piece.width or bound.is_crossed(schema):
            fixed += [piece] * bool(piece.width)
            continue
        partners = base + shares if len(own) > 1 else []
        is_grouped = piece.term + 1 in design.places
        if piece.centred and piece.copies == 1 and not (partners or is_grouped):  # a plain curve
            totals, lines = sums.ones[piece.rows] @ piece.columns, piece.columns[:, 1:]
            lines = lines - piece.columns[:, :1] * (totals[1:] / max(totals[0], 1))
            fixed += [Piece(piece.term, piece.rows, lines)] * (piece.width > 1)
            continue
        free = _held_apart(layout, design, sums, piece, partners, bool(grouped))
        if is_grouped:
            grouped[piece.term] = free
        elif (dense := free.as_piece(piece)).width:
            fixed.append(dense)
    fixed.sort(key=lambda piece: piece.term)
    for k, piece in enumerate(fixed):
        if k and terms[piece.term].aliased:  # a term with no column of its own stays an error
            fixed[k] = fewer if (fewer := _without_aliases(sums, piece, fixed[:k])).width else piece
    return fixed, grouped


def _without_aliases(sums: Sums, piece: Piece, partners: list[Piece]) -> Piece:
    """Without each column that the partners and the columns before it span, as R drops them."""
    gram, first = _gram([*partners, piece], sums.gram.table), _size(partners)
    whole, kept = gram.diagonal().copy(), []
    for k in range(len(gram)):
        if gram[k, k] > _ALIASED * whole[k]:
            gram[k + 1 :, k + 1 :] -= np.outer(gram[k + 1 :, k], gram[k, k + 1 :] / gram[k, k])
            kept += [k - first] * (k >= first)
    columns = np.eye(piece.width) if piece.columns is None else piece.columns
    return piece._replace(columns=columns[:, kept])


def _held_apart(
    layout: Layout,
    design: Design,
    sums: Sums,
    piece: Piece,
    partners: list[Piece],
    has_means: bool,
) -> Free:
    """`has_means` says that another term of the same group has a mean for each level."""
    count, width, raw = piece.copies, piece.width, piece.columns
    columns = np.broadcast_to(raw, (count, *raw.shape[-2:]))
    if piece.centred:
        totals = sums.ones[piece.rows].reshape(count, -1) @ raw  # of each function, in each level
        rows = np.maximum(totals[:, :1], 1)
        by_level = columns - raw[:, :1] * ((totals / rows) * (np.arange(width) > 0))[:, None]
        middle = totals.sum(axis=0) / rows.sum() * (np.arange(width) > 0)
        columns = columns - raw[:, :1] * middle
    shared = _shared(layout, design, sums, piece, columns, partners)
    if not piece.centred:
        return Free(columns, shared)
    if has_means or (np.sum(shared[:, 0] ** 2, axis=1) > 1 - _NEGLIGIBLE).all():
        return Free(by_level[:, :, 1:], _spanning(shared[:, 1:]))
    if shared.shape[2] > 1:
        return Free(columns, shared)
    # Only the constant is shared, so the effect has mean zero over the rows.
    return Free(by_level, (rows / np.linalg.norm(rows) * (np.arange(width) == 0))[:, :, None])


def _shared(
    layout: Layout,
    design: Design,
    sums: Sums,
    piece: Piece,
    columns: Floats,
    partners: list[Piece],
) -> Floats:
    """An orthonormal basis of the coefficients whose functions the partners span."""
    count, _, width = columns.shape
    if not _size(partners):
        return np.zeros((count, width, 0))
    own = columns.swapaxes(1, 2) @ design.own_times(sums.gram, piece.term + 1, columns)
    diagonal = design.diagonal(sums.gram)[piece.rows].reshape(count, -1)
    gross = np.einsum("li,lij->lj", diagonal, columns**2)  # the squares, without cancellation
    norms = np.sqrt(np.maximum(np.einsum("lii->li", own), 1e-300))
    weak = np.linalg.eigvalsh(own / norms[:, None] / norms[:, :, None])[:, 0] < _COLLINEAR
    if weak.any() or (norms**2 < _COLLINEAR**1.5 * gross).any():
        raise Collinear(layout, piece.term, [])
    table = sums.gram.table
    across = _projected(partners, table[piece.rows].T).T.reshape(count, -1, _size(partners))
    across, gram = columns.swapaxes(1, 2) @ across, _gram(partners, table)
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    shares = np.linalg.solve(own, across)
    left = gram - across.reshape(-1, len(gram)).T @ shares.reshape(-1, len(gram))
    values, vectors = np.linalg.eigh(left / norms / norms[:, None])
    found = shares @ (vectors[:, values < _COLLINEAR] / norms[:, None])
    return _spanning(found / np.maximum(np.linalg.norm(found, axis=(0, 1)), 1e-300))


def _spanning(vectors: Floats) -> Floats:
    count, width, held = vectors.shape
    if not width * held:
        return np.zeros((count, width, 0))
    left, values, _ = np.linalg.svd(vectors.reshape(-1, held), full_matrices=False)
    return left[:, values > _NEGLIGIBLE].reshape(count, width, -1)


def _size(pieces: list[Piece]) -> int:
    return sum(piece.width for piece in pieces)


def _projected(pieces: list[Piece], local: Floats) -> Floats:
    return np.concatenate([piece.project(local[piece.rows], piece.width) for piece in pieces])


def _gram(pieces: list[Piece], table: Floats) -> Floats:
    return _projected(pieces, _projected(pieces, table).T)


def within_levels(columns: Truncation, matrix: Matrix) -> tuple[Floats, Floats, Floats]:
    """The Gram matrix of the top's unpenalized columns; and for the levels after the first of a
    factor that is eliminated, their weights and their columns' regressions on those."""
    gram, (piece, *_) = _gram(columns.fixed, matrix.table), columns.eliminated or (None,)
    if piece is None:
        return gram, np.ones(0), np.zeros((len(gram), 0))
    weights = columns.design.by_level(matrix, piece.term + 1).ravel()[1:]
    return gram, weights, _projected(columns.fixed, matrix.table[piece.rows][1:].T) / weights


def check_identified(layout: Layout, sums: Sums, columns: Truncation, null_size: int) -> float:
    """Refuses unpenalized columns that depend on each other. Gives the deviance that they leave."""
    if layout.census.rows * len(layout.intercepts) <= null_size:
        raise ValueError(
            f"X has {layout.census.rows} rows, too few for the {null_size} unpenalized "
            "coefficients of these terms; add rows, or state fewer terms."
        )
    fixed, factor = columns.fixed, [entry[0] for entry in [columns.eliminated] if entry]
    gram, weights, means = within_levels(columns, sums.gram)
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    whole, gram = gram / norms / norms[:, None], (gram - means * weights @ means.T)
    gram /= norms * norms[:, None]
    root, failed = lapack.dpotrf(gram)
    least = _WITHIN_LEVELS if factor else _COLLINEAR
    weak = np.flatnonzero(root.diagonal()[: failed - 1 if failed else None] ** 2 < least)
    if not failed and not len(weak):
        own = sums.score[factor[0].rows][1:] if factor else weights
        score = (_projected(fixed, sums.score) - means @ own) / norms
        solved = lapack.dpotrs(root, score)[0] if len(score) else score
        return max(float(sums.deviance - own @ (own / weights) - score @ solved), 0.0)
    k = int(weak[0]) if len(weak) else failed - 1
    owners = np.concatenate([np.full(piece.width, piece.term) for piece in fixed])
    shares = np.linalg.lstsq(gram[:k, :k], gram[:k, k], rcond=None)[0]
    terms = {*owners[:k][abs(shares) > 1e-5].tolist(), int(owners[k])} - {*layout.intercepts}
    if factor and np.append(-shares, 1) @ whole[: k + 1, : k + 1] @ np.append(-shares, 1) > 1e-8:
        terms.add(factor[0].term)
    *partners, last = sorted(terms) or [-1]
    raise Collinear(layout, last, partners)
