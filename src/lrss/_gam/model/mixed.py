"""The model's own columns: each term's unpenalized functions, and those of each of its lambdas.

An *active* vector has an entry for each unpenalized column of the top, and then for the leading
`ranks` columns of each penalized piece: the top's, and then each group's.
"""

from typing import Any

import numpy as np

from ..._core.engine.basis import ChangeOfBasis
from ..._lazy import lazy
from ..._types import Floats, Indices
from ..terms.pieces import Piece
from .design import Design, Group

Entry = tuple[Piece, int, slice]  # a piece, its rank, and its part of an active vector


def in_order(penalized: list[Piece], design: Design) -> list[Piece]:
    """By group, in which those with a lambda for each level come last."""
    return sorted(penalized, key=lambda p: (design.places.get(p.term + 1, (-1,))[0], p.lambdas > 1))


class Truncation:
    """The pieces of a design, cut at some ranks."""

    def __init__(
        self, design: Design, fixed: list[Piece], penalized: list[Piece], ranks: Indices
    ) -> None:
        self.design, self.fixed, self.penalized, self.ranks = design, fixed, penalized, ranks
        self.entries: list[Entry] = []
        self.slots: list[slice] = []  # each penalized piece's part of the lambdas
        self.size = self.lambdas = 0
        for piece, rank in zip(
            fixed + penalized, [piece.width for piece in fixed] + ranks.tolist(), strict=True
        ):
            first, self.size = self.size, self.size + piece.count(rank)
            self.entries.append((piece, rank, slice(first, self.size)))
        for piece in penalized:
            first, self.lambdas = self.lambdas, self.lambdas + piece.lambdas
            self.slots.append(slice(first, self.lambdas))
        self.fixed_size = self.entries[len(fixed) - 1][2].stop
        self.spans = [span for *_, span in self.entries[len(fixed) :]]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Truncation, (self.design, self.fixed, self.penalized, self.ranks)

    def cut(self, ranks: Indices) -> "Truncation":
        return Truncation(self.design, self.fixed, self.penalized, ranks)

    @lazy
    def owners(self) -> Any:
        """Each active column's lambda. The unpenalized have the count of lambdas."""
        owners = np.full(self.size, self.lambdas, np.intc)
        for piece, span, slot in zip(self.penalized, self.spans, self.slots, strict=True):
            own = slot.start if piece.lambdas < 2 else np.arange(slot.start, slot.stop)[:, None]
            owners[span].reshape(piece.copies, -1)[:, piece.free :] = own
        return owners

    @lazy
    def counts(self) -> Floats:
        """The rank of each lambda's penalty. A plate's leaves out its three planes."""
        counts = np.bincount(self.owners, minlength=self.lambdas + 1)[:-1].astype(np.float64)
        counts[-1:] -= 3 * any(piece.plate for piece in self.penalized)
        return counts

    @lazy
    def eliminated(self) -> Entry | None:
        """That of a factor whose levels are eliminated. The first of its columns is zero."""
        return next((each for each in self.entries if not each[0].lambdas), None)

    def lambdas_of(self, term: int) -> list[int]:
        pairs = zip(self.penalized, self.slots, strict=True)
        return [j for piece, s in pairs if piece.term == term for j in range(s.start, s.stop)]

    def columns_of(self, terms: tuple[int, ...]) -> Indices:
        spans = [np.arange(s.start, s.stop) for piece, _, s in self.entries if piece.term in terms]
        return np.concatenate([np.zeros(0, np.intp), *spans])

    @lazy
    def _parts(self) -> list[tuple[Any, ...]]:
        return [
            (
                p.rows.start,
                (p.rows.stop - p.rows.start) // p.copies,
                p.free + k,
                p.copies,
                p.columns,
            )
            for p, k, _ in self.entries
        ]

    @lazy
    def whole(self) -> ChangeOfBasis:
        return ChangeOfBasis(self._parts, self.design.length)

    @lazy
    def top(self) -> ChangeOfBasis:
        if not self.design.groups:
            return self.whole
        width = self.design.width
        return ChangeOfBasis([part for part in self._parts if part[0] < width], width)

    def among(self, higher: "Truncation") -> Any:
        """The places of its columns among those of the same pieces at higher ranks."""
        places = np.arange(higher.size, dtype=np.intc)
        if higher.size == self.size:
            return places
        pairs = zip(self.entries, higher.entries, strict=True)
        return np.concatenate(
            [
                places[span].reshape(piece.copies, -1)[:, : piece.free + rank].ravel()
                for (piece, rank, _), (_, _, span) in pairs
            ]
        )

    def members(self, group: Group) -> list[Entry]:
        return [entry for entry in self.entries if entry[0].term + 1 in group.members]

    def places(self, group: Group) -> Any:
        """[level, column]: those of a group's columns in an active vector."""
        each = [np.arange(s.start, s.stop, dtype=np.intc) for *_, s in self.members(group)]
        return np.hstack([part.reshape(group.n_levels, -1) for part in each])

    def within_level(self, group: Group) -> Floats | None:
        """The change of basis [level or one for all, local, active]; None for the identity."""
        if group.depth == 1 or group.inner:
            return None
        members = self.members(group)
        blocks = [np.ones((1, 1)) if p.columns is None else p.leading(k) for p, k, _ in members]
        count = max(piece.lambdas for piece, *_ in members)
        change, edge = np.zeros((count, group.depth, sum(b.shape[-1] for b in blocks))), 0
        for (piece, *_), block in zip(members, blocks, strict=True):
            first, (size, width) = self.design.places[piece.term + 1][1], block.shape[-2:]
            change[:, first : first + size, edge : edge + width] = block
            edge += width
        is_same = count == 1 and np.array_equal(change[0], np.eye(group.depth))
        return None if is_same else change
