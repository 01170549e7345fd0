"""Every term's pieces together, and the passage between local and active columns.

An *active* vector has an entry for each unpenalized column of the top, and then for the leading
`ranks` columns of each penalized piece: the top's, and then each group's.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from math import exp
from typing import Any, NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices
from ..model.design import Design, Group, Matrix, Rows, Sums
from ..rows.source import Batch
from ..terms.pieces import Own, Piece, sizes_of
from .factors import Gram, Grouped
from .identification import check_identified, identified
from .layout import Layout
from .levels import Levels
from .plate import PlateLevels
from .sparse_levels import SparseLevels, SparseRows, sparse_cross
from .turn import Turn


class Hint(NamedTuple):
    """Where a piece may start, from a fit on other cells."""

    rank: int
    rho: Any


Hints = dict[tuple[Hashable, int], Hint]  # by the term's name, and the piece's place among its own


class _Made(NamedTuple):
    """A term's pieces, which serve again while its block stays."""

    own: Own
    beside_nugget: bool
    pieces: list[Piece]


@dataclass(frozen=True)
class Eigenbasis:
    fixed: list[Piece]
    penalized: list[Piece]  # those with a lambda for each level come last
    spread: float = 0.0  # the deviance that the fixed columns leave
    made: dict[int, _Made] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        layout: Layout,
        design: Design,
        sums: Sums,
        hints: Hints,
        earlier: "Eigenbasis | None" = None,
    ) -> "Eigenbasis":
        """`earlier` lends the pieces of unchanged terms, if it had much the same weights."""
        made, nuggets, reused = {}, layout.nuggets, set()
        mus = {k: exp(hint.rho) for k in nuggets if (hint := hints.get((("nugget", k), 0)))}
        for k, bound in enumerate(layout.terms):
            block, span, grouped = design.blocks[k + 1], design.spans[k + 1], k + 1 in design.places
            grams = _grams(layout, design, sums, k, mus.get(k))
            own = Own(k, block, span, grams, sums.ones[span].reshape(block.n_levels, -1), grouped)
            old = earlier and earlier.made.get(k)
            same = old and old.own.block is block and old.own.grouped == grouped
            if old and same and old.beside_nugget == (k in nuggets) and not bound.options.df:
                pieces = [_moved(piece, span.start - old.own.span.start) for piece in old.pieces]
                reused.add(k)
            else:
                pieces = bound.pieces(own)
            made[k] = _Made(own._replace(grams=np.empty(0)), k in nuggets, pieces)
        pieces = [piece for each in made.values() for piece in each.pieces]
        fixed, free = identified(layout, design, sums, [p for p in pieces if p.sizes is None])
        penalized = [piece for piece in pieces if piece.sizes is not None]
        for j, piece in enumerate(penalized):
            if piece.is_implicit:
                ridged = piece.columns.beside(free[piece.term].as_piece(piece).columns)
                none = np.zeros((1, ridged.free, 0))
                penalized[j] = piece._replace(columns=ridged, free=ridged.free, constraints=none)
            elif piece.term in free:
                columns, constraints = free[piece.term]
                both = np.concatenate([columns, piece.columns], axis=2)
                penalized[j] = piece._replace(
                    columns=both, free=columns.shape[2], constraints=constraints
                )
        penalized.sort(key=lambda p: (design.places.get(p.term + 1, (-1,))[0], p.lambdas > 1))
        basis = cls(fixed, penalized, 0.0, made)
        basis = replace(basis, spread=check_identified(layout, sums, fixed, basis.null_size))
        return basis.measured(layout, design, sums, mus, reused) if reused else basis

    @lazy
    def fixed_size(self) -> int:
        return sum(piece.width for piece in self.fixed)

    @lazy
    def null_size(self) -> int:
        return self.fixed_size + sum(map(free_size, self.penalized))

    @lazy
    def slots(self) -> list[slice]:
        """Each penalized piece's part of rho."""
        ends = np.cumsum([piece.lambdas for piece in self.penalized]).tolist()
        return [slice(end - p.lambdas, end) for p, end in zip(self.penalized, ends, strict=True)]

    def first_of(self, term: int) -> int:
        """The place of a term's first piece among the penalized."""
        return [piece.term for piece in self.penalized].index(term)

    def keys(self, layout: Layout) -> list[tuple[Hashable, int]]:
        """Of the penalized pieces, in `Hints`."""
        counts: dict[int, int] = {}
        for piece in self.penalized:
            counts[piece.term] = counts.get(piece.term, 0) + 1
        return [(layout.name(k), part) for k, count in counts.items() for part in range(count)]

    def active(self, ranks: Indices) -> list[tuple[Piece, int, slice]]:
        """Each piece, its rank, and its part of an active vector."""
        found, edge = [], 0
        counts = [piece.width for piece in self.fixed] + ranks.tolist()
        for piece, rank in zip(self.fixed + self.penalized, counts, strict=True):
            found.append((piece, rank, slice(edge, edge := edge + piece.count(rank))))
        return found

    def spans(self, ranks: Indices) -> list[slice]:
        """Of the penalized pieces."""
        return [span for *_, span in self.active(ranks)[len(self.fixed) :]]

    def owners(self, ranks: Indices) -> Indices:
        """Each active column's lambda. The unpenalized have the count of lambdas."""
        none = self.slots[-1].stop if self.slots else 0
        parts = [np.full(self.fixed_size, none)]
        for piece, rank, slot in zip(self.penalized, ranks.tolist(), self.slots, strict=True):
            own = np.empty((piece.copies, piece.free + rank), np.intp)
            own[:, : piece.free], own[:, piece.free :] = (
                none,
                np.arange(slot.start, slot.stop)[:, None],
            )
            parts.append(own.ravel())
        return np.concatenate(parts)

    def turn(self, ranks: Indices, length: int) -> Turn:
        """For local vectors of this length, which may lack the groups."""
        return Turn([entry for entry in self.active(ranks) if entry[0].rows.start < length], length)

    def project(self, local: Floats, ranks: Indices) -> Floats:
        return self.turn(ranks, len(local)).project(local)

    def expand(self, active: Floats, ranks: Indices, length: int) -> Floats:
        return self.turn(ranks, length).expand(active)

    def padded(self, active: Floats, ranks: Indices, higher: Indices) -> Floats:
        """The same coefficients at higher ranks."""
        if np.array_equal(ranks, higher):
            return active
        old, new = self.active(ranks), self.active(higher)
        out = np.zeros(new[-1][2].stop)
        for (piece, rank, span), (*_, wider) in zip(old, new, strict=True):
            part = active[span].reshape(piece.copies, -1)
            out[wider].reshape(piece.copies, -1)[:, : piece.free + rank] = part
        return out

    def gram(
        self,
        design: Design,
        matrix: Matrix,
        ranks: Indices,
        packed: list[SparseRows | None] | None = None,
    ) -> Gram:
        """On the active columns. `packed` is from the same matrix, at other ranks."""
        turn = self.turn(ranks, design.width)
        pairs = zip_longest(design.groups, packed or ())
        groups = [self._levels(design, group, matrix, turn, ranks, rows) for group, rows in pairs]
        return Gram(turn.of_square(matrix.table[: design.width]), groups)

    def _levels(
        self,
        design: Design,
        group: Group,
        matrix: Matrix,
        top: Turn,
        ranks: Indices,
        rows: SparseRows | None,
    ) -> Grouped:
        count, members = group.n_levels, self.members(group, ranks)
        index, own, first = self.level_index(group, ranks), group.own(matrix.own), members[0][0]
        table, links = matrix.table[group.span], group.links(matrix.links)
        if group.inner:
            cross = top.of_rows(table)[None]
            return PlateLevels(index, own, cross, links[None], first.columns, first.sizes)
        if group.depth == 1 and first.columns is None:
            if rows := rows or sparse_cross(table, top):
                return SparseLevels(index, own, rows, links[:, None], top)
            cross = top.of_rows(table)[:, None]
            return Levels(index, own, cross, links[:, None], np.zeros((count, 1, 0)))
        cross, linked, edge = np.empty((*index.shape, top.size)), [], 0
        for piece, rank, span in members:
            local = slice(piece.rows.start - group.span.start, piece.rows.stop - group.span.start)
            depth = (span.stop - span.start) // count
            top.of_stack(piece, rank, table[local], cross[:, edge : (edge := edge + depth)])
            turned = piece.turn(links[local], rank) if links.size else np.zeros(0)
            linked.append(turned.reshape(count, depth, group.linked))
        turn = self.level_turn(design, group, ranks)
        own = own if turn is None else turn.swapaxes(1, 2) @ own @ turn
        held = [p.constraints.shape[2] if p.free else 0 for p, *_ in members]
        constraints, row, column = np.zeros((*index.shape, sum(held))), 0, 0
        for (piece, _, span), number in zip(members, held, strict=True):
            if number:
                constraints[:, row : row + piece.free, column : column + number] = piece.constraints
            row, column = row + (span.stop - span.start) // count, column + number
        return Levels(index, own, cross, np.concatenate(linked, axis=1), constraints)

    def members(self, group: Group, ranks: Indices) -> list[tuple[Piece, int, slice]]:
        return [entry for entry in self.active(ranks) if entry[0].term + 1 in group.members]

    def level_index(self, group: Group, ranks: Indices) -> Indices:
        """[level, column]: the places of a group's columns in an active vector."""
        spans = [span for *_, span in self.members(group, ranks)]
        return np.hstack([np.arange(s.start, s.stop).reshape(group.n_levels, -1) for s in spans])

    def level_turn(self, design: Design, group: Group, ranks: Indices) -> Floats | None:
        """[level or one for all, local, active] within a level; None for the identity."""
        members = self.members(group, ranks)
        if group.depth == 1 or group.inner:
            return None
        blocks = [
            np.ones((1, 1)) if p.columns is None else p.leading(rank) for p, rank, _ in members
        ]
        count = max(piece.lambdas for piece, *_ in members)
        turn, edge = np.zeros((count, group.depth, sum(b.shape[-1] for b in blocks))), 0
        for (piece, *_), block in zip(members, blocks, strict=True):
            first, (size, width) = design.places[piece.term + 1][1], block.shape[-2:]
            turn[:, first : first + size, edge : edge + width] = block
            edge += width
        return turn

    def measured(
        self,
        layout: Layout,
        design: Design,
        sums: Sums,
        nugget_mus: dict[int, float],
        only: set[int] | None = None,
    ) -> "Eigenbasis":
        """With the sizes that the same columns have under other weights, still descending."""
        pieces, last, grams = [], None, np.empty(0)
        for piece in self.penalized:
            if piece.is_implicit or (only is not None and piece.term not in only):
                pieces.append(piece)
                continue
            if piece.term != last:
                last = piece.term
                grams = _grams(layout, design, sums, last, nugget_mus.get(last))
            if piece.columns is None:
                sizes = grams.ravel().copy()
            else:
                own = grams if piece.copies > 1 else grams[piece.level or 0]
                sizes = np.maximum(sizes_of(own, piece.columns[..., piece.free :]), 1e-300)
                if piece.copies == 1:
                    sizes = np.maximum.accumulate(sizes[::-1])[::-1]
                sizes *= piece.sizes > 0
            pieces.append(piece._replace(sizes=sizes))
        return replace(self, penalized=pieces)

    def nugget_mus(self, layout: Layout, rho: Floats) -> dict[int, float]:
        """By the index of the curve."""
        parents = [layout.terms[piece.term].parent for piece in self.penalized]
        return {k: exp(rho[j]) for j, k in enumerate(parents) if k is not None}


def free_size(piece: Piece) -> int:
    """The unpenalized degrees of freedom within a penalized piece."""
    return piece.free and piece.copies * piece.free - piece.constraints.shape[2]


def _moved(piece: Piece, shift: int) -> Piece:
    return piece._replace(rows=slice(piece.rows.start + shift, piece.rows.stop + shift))


def _grams(layout: Layout, design: Design, sums: Sums, k: int, mu: float | None) -> Floats:
    """A term's own. Beside a nugget, a value of weight d tells the curve only d mu / (d + mu)."""
    nugget = layout.nuggets.get(k)
    if nugget is None or layout.terms[k].variables[0] in layout.unlinked:
        return design.by_level(sums.gram, k + 1)
    weights = design.by_level(sums.gram, nugget + 1).ravel()
    mu, block = mu or float(np.median(weights[weights > 0])), design.blocks[k + 1]
    points, alone = design.blocks[nugget + 1].values.points, Design([block])
    rows, own = (
        Rows(alone, Batch({layout.terms[k].variables[0]: points}, {}, points)),
        alone.empty_sums(),
    )
    rows.add_gram((weights * mu / (weights + mu))[:-1], 0, own)
    return alone.by_level(alone.completed(own).gram, 0)
