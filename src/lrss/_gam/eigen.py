"""The eigenbasis: local columns turned so that every penalty is a ridge, largest first.

A *piece* is the columns that share one lambda, or a term's unpenalized ones. Its functions are
orthonormal in the penalty and orthogonal over the weighted rows, so `sizes`, their sums of
squares there, say which can be left out. An *active* vector has an entry for each unpenalized
column, and then for the leading `ranks` columns of each penalized piece.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._threads import interruptible
from .._types import Floats, Indices
from .blocks import Block
from .design import Design, Sums
from .layout import Layout
from .specs import Categorical, Interaction, Linear, Random

_RESOLVED = 1e-9  # of the largest eigenvalue; smaller ones are found again among themselves
_ROUNDING = 1e-13  # of a column's sum of squares without cancellation: a size that is only noise
_COLLINEAR = 1e-10  # the share of a column that the others leave, at which it loses six digits


class Piece(NamedTuple):
    term: int  # -1 for the intercept
    rows: slice  # among the local columns
    columns: Floats | None  # None for the identity
    sizes: Any = None  # descending; zero where the data do not reach. None if unpenalized.
    level: int | None = None  # of the term's `by`
    depths: Any = None  # for an interaction, how far into each margin's functions a column lies

    @property
    def width(self) -> int:
        return self.rows.stop - self.rows.start if self.columns is None else self.columns.shape[1]

    @property
    def supported(self) -> int:
        return self.width if self.columns is None else int(np.count_nonzero(self.sizes))

    def project(self, local: Floats, rank: int) -> Floats:
        """local @ (the leading columns), along the last axis."""
        part = local[..., self.rows]
        return part if self.columns is None else part @ self.columns[:, :rank]


class Collinear(ValueError):
    def __init__(self, message: str, term: int = 0) -> None:
        super().__init__(message)
        self.term = term


class Eigenbasis(NamedTuple):
    fixed: list[Piece]
    penalized: list[Piece]  # the eliminated factor's is the last

    @classmethod
    def of(cls, layout: Layout, design: Design, sums: Sums) -> "Eigenbasis":
        pieces = [Piece(-1, design.spans[0], None)]
        has_means = {b.variables[0] for b in layout.terms if isinstance(b.term, Categorical)}
        for k, bound in enumerate(layout.terms):
            block, span = design.blocks[k + 1], design.spans[k + 1]
            if isinstance(bound.term, Linear):
                pieces.append(Piece(k, span, None))
            elif isinstance(bound.term, Categorical):
                pieces.append(Piece(k, slice(span.start + 1, span.stop), None))
            elif isinstance(bound.term, Random):
                sizes = sums.diagonal if k + 1 == design.eliminated else sums.table.diagonal()[span]
                pieces.append(Piece(k, span, None, np.sort(sizes)[::-1]))
            elif isinstance(bound.term, Interaction):
                pieces += _interaction(k, block, span, sums.table[span, span])
            else:
                pieces += _curves(k, block, span, sums, bound.by not in has_means)
                has_means |= set() if bound.by is None else {bound.by}
        penalized = [piece for piece in pieces if piece.sizes is not None]
        penalized.sort(key=lambda piece: piece.term + 1 == design.eliminated)
        basis = cls([piece for piece in pieces if piece.sizes is None and piece.width], penalized)
        basis._check_identified(layout, sums)
        return basis

    @property
    def null_size(self) -> int:
        return sum(piece.width for piece in self.fixed)

    def active(self, ranks: Indices) -> list[tuple[Piece, slice]]:
        """Each piece, and its part of an active vector."""
        found, edge = [], 0
        counts = [piece.width for piece in self.fixed] + ranks.tolist()
        for piece, count in zip(self.fixed + self.penalized, counts, strict=False):
            found.append((piece, slice(edge, edge + count)))
            edge += count
        return found

    def project(self, local: Floats, ranks: Indices) -> Floats:
        """local @ (the active columns), along the last axis. It may lack the eliminated levels."""
        parts = [
            piece.project(local, span.stop - span.start)
            for piece, span in self.active(ranks)
            if piece.rows.start < local.shape[-1]
        ]
        return np.concatenate(parts, axis=-1)

    def expand(self, active: Floats, ranks: Indices, length: int) -> Floats:
        """The local form of active vectors (columns), without the levels if `length` lacks them."""
        local = np.zeros((length, *active.shape[1:]))
        for piece, span in self.active(ranks):
            if piece.rows.start < length:
                part, columns = active[span], piece.columns
                local[piece.rows] += part if columns is None else columns[:, : len(part)] @ part
        return local

    def padded(self, active: Floats, ranks: Indices, higher: Indices) -> Floats:
        """The same coefficients at higher ranks."""
        if np.array_equal(ranks, higher):
            return active
        ends = self.null_size + np.cumsum(ranks)
        return np.insert(active, np.repeat(ends, higher - ranks), 0.0)

    def measured(self, sums: Sums) -> "Eigenbasis":
        """With the sizes that the same columns have under other weights, still descending."""
        pieces = []
        for piece in self.penalized:
            if piece.columns is not None:
                sizes = _sizes(sums.table[piece.rows, piece.rows], piece.columns)
                sizes = np.maximum.accumulate(sizes[::-1])[::-1] * (piece.sizes > 0)
                piece = piece._replace(sizes=sizes)
            pieces.append(piece)
        return self._replace(penalized=pieces)

    def _check_identified(self, layout: Layout, sums: Sums) -> None:
        """Refuse unpenalized columns that depend on each other, naming their terms."""
        none, p = np.zeros(0, np.intp), self.null_size
        if layout.census.survey.rows <= p:
            raise ValueError(
                f"X has {layout.census.survey.rows} rows, too few for the {p} unpenalized "
                "coefficients of these terms; add rows, or state fewer terms."
            )
        top = sums.table[: sums.table.shape[1]]
        gram = self.project(self.project(top, none).T, none)
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram = gram / norms / norms[:, None]
        root, failed = lapack.dpotrf(gram)
        weak = np.flatnonzero(root.diagonal()[: failed - 1 if failed else p] ** 2 < _COLLINEAR)
        if not failed and not len(weak):
            return
        k = int(weak[0]) if len(weak) else failed - 1
        owners = np.concatenate([np.full(piece.width, piece.term) for piece in self.fixed])
        shares = abs(np.linalg.lstsq(gram[:k, :k], gram[:k, k], rcond=None)[0])
        partners = sorted(set(owners[:k][shares > 1e-5].tolist()) - {-1, int(owners[k])})
        others = " and ".join(repr(layout.terms[j].term) for j in partners)
        raise Collinear(
            f"{layout.terms[owners[k]].term!r} is collinear with "
            + (
                f"{others}, so their effects cannot be told apart; drop one of them."
                if others
                else _ALONE
            ),
            int(owners[k]),
        )


_ALONE = (
    "itself or the intercept: its columns, or a level of its `by`, have too few distinct values, "
    "or sample_weight is too uneven. Drop the term, merge such levels, or even out the weights."
)


def _curves(term: int, block: Block, span: slice, sums: Sums, own_means: bool) -> list[Piece]:
    """A Smooth's pieces. Unless a number multiplies it, each curve has mean zero over its rows."""
    (margin,), size = block.margins, block.level_size
    null, penalized = margin.functions()
    one, centred, constant = margin.one, block.factor is None, margin.placement.space.has_constant
    counts = sums.ones[span].reshape(block.n_levels, size) @ one
    pieces = []
    if own_means and block.n_levels > 1:
        contrasts = (np.eye(block.n_levels) - counts / counts.sum())[:, 1:]
        pieces.append(Piece(term, span, np.kron(contrasts, one[:, None])))
    for level in range(block.n_levels):
        rows = slice(span.start + level * size, span.start + (level + 1) * size)
        gram = sums.table[rows, rows]
        free = null if constant or not centred else np.column_stack([one, null])
        columns = penalized
        for _ in range(2 if free.shape[1] else 0):  # twice, as most of a column may cancel
            weighted = free.T @ gram
            columns = columns - free @ _solve_small(weighted @ free, weighted @ columns)
        columns, sizes = _diagonalized(gram, columns)
        if centred:
            means, free = sums.ones[rows] / max(counts[level], 1), free[:, 1:]
            free, columns = (
                free - np.outer(one, means @ free),
                columns - np.outer(one, means @ columns),
            )
        which = None if block.levels is None else level
        pieces += [Piece(term, rows, free, None, which), Piece(term, rows, columns, sizes, which)]
    return pieces


def _solve_small(gram: Floats, right: Floats) -> Floats:
    """A singular matrix gives zero here, and is refused by `_check_identified`."""
    *_, solution, failed = lapack.dposv(gram, right)
    return np.zeros_like(right) if failed else solution


def _interaction(term: int, block: Block, span: slice, gram: Floats) -> list[Piece]:
    """line x line, then smooth x line, line x smooth and smooth x smooth."""
    a, b = block.margins
    # [(i, i'), (j, j')], so that a product's size is a bilinear form in its margins' squares.
    paired = gram.reshape(a.size, b.size, a.size, b.size).swapaxes(1, 2).reshape(a.size**2, -1)
    marginal = paired @ np.outer(b.one, b.one).ravel(), np.outer(a.one, a.one).ravel() @ paired
    parts = []
    for margin, own in zip(block.margins, marginal, strict=True):
        null, penalized = margin.functions()
        smooth = _diagonalized(own.reshape(margin.size, -1), penalized)[0]
        parts.append((null[:, 1:], smooth))
    pieces = [Piece(term, span, np.kron(parts[0][0], parts[1][0]).astype(np.float64))]
    for i, j in ((1, 0), (0, 1), (1, 1)):
        left, right = parts[0][i], parts[1][j]
        if not left.size or not right.size:
            continue
        squares = [(side[:, None] * side).reshape(-1, side.shape[1]) for side in (left, right)]
        sizes = (squares[0].T @ paired @ squares[1]).ravel()
        gross = (left**2).T @ gram.diagonal().reshape(a.size, -1) @ right**2
        sizes[sizes < _ROUNDING * gross.ravel()] = 0
        order = np.argsort(-sizes, kind="stable")
        k, m = np.divmod(order, right.shape[1])
        columns = (left[:, None, k] * right[:, m]).reshape(block.size, -1)
        depths = np.array([i * (k + 1) / left.shape[1], j * (m + 1) / right.shape[1]])
        pieces.append(Piece(term, span, columns, sizes[order], None, depths))
    return pieces


def _diagonalized(gram: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The columns, turned to be orthogonal under `gram`, and their sizes, descending."""

    def turn() -> tuple[Floats, Floats]:
        turned, sizes, done = columns.copy(), np.zeros(columns.shape[1]), 0
        reached = slice(None) if gram.diagonal().all() else np.flatnonzero(gram.diagonal())
        inner = gram[reached][:, reached]
        for _ in range(3):  # each round resolves nine more orders of magnitude
            rest = turned[:, done:]
            values, vectors = np.linalg.eigh(rest[reached].T @ inner @ rest[reached])
            turned[:, done:], sizes[done:] = rest @ vectors[:, ::-1], values[::-1]
            done += int(np.count_nonzero(values > _RESOLVED * values[-1]))
            if done >= len(sizes) - 1:
                break
        sizes[sizes < _ROUNDING * (gram.diagonal() @ turned**2)] = 0
        order = np.argsort(-sizes, kind="stable")
        return turned[:, order], sizes[order]

    return interruptible(turn, len(gram) > 500)


def _sizes(gram: Floats, columns: Floats) -> Floats:
    return np.maximum(np.einsum("ij,ij->j", gram @ columns, columns), 1e-300)
