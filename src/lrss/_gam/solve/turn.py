"""The passage between local and active columns at some ranks, of the top or of all the pieces."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._sparsity import times_columns
from ..._threads import in_shares
from ..._types import Floats
from ..terms.pieces import Piece
from .levels import CHUNK

_LEAST_ROWS = 512  # of a table, that are turned at a time
_STACKED = 2**21  # entries of a stack's table in hand at a time


class Turn(NamedTuple):
    """Each piece has its rank, and its part of an active vector."""

    pieces: list[tuple[Piece, int, slice]]
    width: int

    @property
    def work(self) -> int:
        """Multiplications, for one vector."""
        sizes = [(p.rows.stop - p.rows.start) // p.copies * p.count(k) for p, k, _ in self.pieces]
        return sum(sizes)

    @property
    def size(self) -> int:
        return self.pieces[-1][2].stop

    def project(self, local: Floats) -> Floats:
        """The active columns' transpose times a vector or a matrix."""
        return np.concatenate([p.turn(local[p.rows], rank) for p, rank, _ in self.pieces])

    def expand(self, active: Floats) -> Floats:
        """The local form of an active vector, or of columns of them."""
        local = np.zeros((self.width, *active.shape[1:]))
        for piece, _, span in self.pieces:
            local[piece.rows] += piece.unturn(active[span])
        return local

    def of_rows(self, table: Floats) -> Floats:
        """Each row projected."""
        out, step = np.empty((len(table), self.size)), max(CHUNK // self.width, _LEAST_ROWS)

        shared: dict[tuple[int, int], list[tuple[Floats, slice]]] = {}  # a term's, read together
        others = []
        for piece, rank, span in self.pieces:
            if piece.columns is None or piece.copies > 1:
                others.append((piece, rank, span))
            else:
                own = shared.setdefault((piece.rows.start, piece.rows.stop), [])
                own.append((piece.leading(rank), span))
        columns = {key: np.hstack([each for each, _ in own]) for key, own in shared.items()}

        def turn(share: slice) -> None:
            for first in range(share.start, share.stop, step):
                rows = slice(first, min(first + step, share.stop))
                for piece, rank, span in others:
                    out[rows, span] = piece.turn(table[rows, piece.rows].T, rank).T
                for key, own in shared.items():
                    found, edge = times_columns(table[rows, slice(*key)], columns[key]), 0
                    for each, span in own:
                        out[rows, span] = found[:, edge : (edge := edge + each.shape[1])]

        in_shares(turn, len(table), len(table) * self.work)
        return out

    def of_square(self, table: Floats) -> Floats:
        """A matrix, projected on both sides."""
        return self._in_shares(self.project, self.of_rows(table))

    def to_square(self, active: Floats) -> Floats:
        """The local form of a symmetric matrix."""
        half = self._in_shares(self.expand, active)
        return self._in_shares(self.expand, half.T)

    def _in_shares(self, turn: Callable[[Floats], Floats], columns: Floats) -> Floats:
        count = columns.shape[1]
        parts = in_shares(lambda share: turn(columns[:, share]), count, count * self.work)
        return np.hstack(parts) if parts[1:] else parts[0]

    def of_stack(self, piece: Piece, rank: int, table: Floats, out: Floats) -> None:
        """Fills [level, the piece's active column, the top's]. By parts, to save memory."""
        stacked = table.reshape(len(out), -1, self.width)
        step = _STACKED // stacked[0].size + 1
        for first in range(0, len(out), step):
            part = stacked[levels := slice(first, first + step)]
            if piece.columns is not None:
                leading = piece.leading(rank).swapaxes(-1, -2)
                part = (leading[levels] if leading.ndim == 3 else leading) @ part
            out[levels] = self.of_rows(part.reshape(-1, self.width)).reshape(out[levels].shape)
