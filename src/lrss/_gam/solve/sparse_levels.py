"""A factor whose levels have few rows each, as a nugget's have.

Each level then meets only a few local columns of the top. So its cross table stays sparse in
those, and only sums over all the levels are turned to the eigenbasis.
"""

from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._threads import in_shares
from ..._types import Floats, Indices
from .levels import Elimination, Levels
from .turn import Turn

# As dense multiplications: that of two runs, and Python's time for a sparse product.
_A_PAIR, _OVERHEAD = 50, 2e6
PADDING = _core.runs.PADDING
_SAMPLED = 256  # rows, whose runs show the cost of all
_UNPACKED = 2**20  # entries in hand at a time
_ROOM = 1.25  # times the runs that they promise


class SparseRows(NamedTuple):
    """As `_core.sparse` packs them. The last `PADDING` of its `width` columns are zero."""

    starts: Any
    places: Any
    values: Floats
    width: int

    @classmethod
    def of(cls, table: Floats, rival: float) -> "SparseRows | None":
        """None if `half_squares` would take more than so many dense multiplications."""
        if rival <= _OVERHEAD:
            return None
        step = len(table) // _SAMPLED + 1
        some = table[::step]
        counts = np.diff(cls._packed(some, some.size + 1).starts).astype(float)
        if _A_PAIR * step * (counts @ (counts + 1)) / 2 + _OVERHEAD > rival:
            return None
        return cls._packed(table, int(_ROOM * step * counts.sum()) + 1)

    @classmethod
    def _packed(cls, table: Floats, room: int) -> "SparseRows":
        while True:
            arrays = np.empty(len(table) + 1, np.intc), np.empty(room, np.intc), np.empty((room, 4))
            if _core.sparse.pack(table, *arrays):
                arrays[2].resize((arrays[0][-1] + 1, 4), refcheck=False)  # frees the spare room
                return cls(*arrays, table.shape[1] + PADDING)
            room *= 2

    @property
    def core(self) -> "_core.sparse.Packed":
        return self._of(slice(0, None))

    def times(self, x: Floats) -> Floats:
        out = np.empty((x.shape[1], len(self.starts) - 1))
        self.core.multiply(np.ascontiguousarray(x.T), out)
        return out.T

    def transposed(self, y: Floats) -> Floats:
        out = np.zeros((y.shape[1], self.width))
        self.core.transposed(np.ascontiguousarray(y.T), out)
        return out.T

    def unpacked(self, rows: slice) -> Floats:
        starts = self.starts[rows.start : rows.stop + 1]
        out, runs = np.zeros((len(starts) - 1, self.width)), slice(starts[0], starts[-1])
        firsts = np.repeat(np.arange(len(out)) * self.width, np.diff(starts)) + self.places[runs]
        out.ravel()[firsts[:, None] + np.arange(4)] = self.values[runs]
        return out

    def half_squares(self, weights: Floats) -> Floats:
        """With its transpose added, this is the sum of weight * row' row."""

        def add(rows: slice) -> Floats:
            self._of(rows).add_squares(weights[rows], out := np.zeros((self.width, self.width)))
            return out

        return reduce(iadd, in_shares(add, len(weights), self._work))

    def forms(self, square: Floats) -> Floats:
        """Each row's, with a symmetric matrix."""
        out = np.empty(len(self.starts) - 1)
        in_shares(lambda rows: self._of(rows).forms(square, out[rows]), len(out), self._work)
        return out

    def _of(self, rows: slice) -> "_core.sparse.Packed":
        return _core.sparse.Packed(self.starts[rows.start :], self.places, self.values)

    @property
    def _work(self) -> float:
        return _A_PAIR * float(self.starts[-1]) ** 2 / len(self.starts) / 2


def sparse_cross(table: Floats, turn: Turn) -> SparseRows | None:
    """A factor's products with the top, if its levels are eliminated the sooner so."""
    dense = len(table) * (turn.size**2 + turn.work / 2) / 2
    return SparseRows.of(table[:, :-PADDING], dense - turn.work * (turn.width + turn.size))


class SparseLevels(NamedTuple):
    """As `Levels`, with one column for each and no constraints."""

    places: Indices
    own: Floats
    rows: SparseRows
    links: Floats
    turn: Turn

    @property
    def constraints(self) -> Floats:
        return np.zeros((len(self.own), 1, 0))

    def local(self, x: Floats) -> Floats:
        return x

    def active(self, x: Floats) -> Floats:
        return x

    def own_times(self, x: Floats) -> Floats:
        return self.own * x

    def from_top(self, x: Floats) -> Floats:
        return self.rows.times(self.turn.expand(x))[:, None]

    def to_top(self, x: Floats) -> Floats:
        return self.turn.project(self.rows.transposed(x[:, 0]))

    def eliminated(self, mu: Floats) -> "SparseElimination":
        return SparseElimination(self, mu)  # type: ignore[arg-type]

    def whole(self) -> Levels:
        cross, step = np.empty((len(self.own), 1, self.turn.size)), _UNPACKED // self.turn.width
        for first in range(0, len(cross), step):
            part = slice(first, first + step)
            cross[part, 0] = self.turn.of_rows(self.rows.unpacked(part))
        return Levels(self.places, self.own, cross, self.links, self.constraints)


class SparseElimination(Elimination):
    levels: SparseLevels  # type: ignore[assignment]

    @property
    def _inverses(self) -> Floats:
        return self.whitening[:, 0, 0] ** 2

    def subtract_from(self, schur: Floats) -> None:
        half = self.levels.turn.of_square(self.levels.rows.half_squares(self._inverses))
        schur -= half + half.T

    def variances(self, inverse_root: Floats, dense: Floats) -> Floats:
        return self._variances(self.levels.turn.to_square(dense))[:, None]

    def _variances(self, top: Floats) -> Floats:
        return self._inverses * (1 + self._inverses * self.levels.rows.forms(top).clip(0))

    def fill_covariance(self, top: Floats, cross: Floats, own: Floats) -> None:
        """Given the top's, in local columns: each level's own, and with those that it meets."""
        self.levels.rows.core.fill_products(-self._inverses, top, cross)
        own[:, 0, 0] = self._variances(top)

    def _spill(self) -> Floats:
        spill = self.levels.whole().cross
        spill *= self._inverses[:, None, None]
        return spill
