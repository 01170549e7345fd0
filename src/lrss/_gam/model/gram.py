"""X'WX on the active columns, in the blocks that `_core.engine.factor` takes."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ... import _core
from ..._core.engine.basis import ChangeOfBasis
from ..._core.engine.cross import Cross, PooledCross
from ..._core.engine.factor import Factor
from ..._core.engine.own import Band, Own
from ..._lazy import lazy
from ..._threads import in_shares, run_parts
from ..._types import Floats, Indices
from .design import Group, Matrix
from .mixed import Truncation

_SAMPLED = 128  # rows of a table, whose runs show the cost of all
_SPARSE_OVERHEAD = 1e6  # multiplications, below which a dense product is too quick to better
_AN_ENTRY = 24  # multiplications, while one entry of a large table comes from memory
_STACKED = 2**21  # entries of a stack's table in hand at a time


class Coupling:
    """Which of the `columns` the factor couples: each piece's leading `ranks`. The rest are
    light."""

    def __init__(self, columns: Truncation, ranks: Indices | None = None) -> None:
        self.columns, self.ranks = columns, columns.ranks if ranks is None else ranks
        self.coupled = columns.cut(self.ranks) if (self.ranks < columns.ranks).any() else columns
        self.places = self.coupled.among(columns)
        self.dense = self.places[: self.coupled.top.size]
        self.groups = [self.places[self.coupled.places(each)] for each in columns.design.groups]
        self.positions = np.full(columns.size, -1)  # of each column among the coupled ones
        self.positions[self.places] = np.arange(self.coupled.size)
        self.light = (self.positions < 0).nonzero()[0]


class Gram:
    """From B'WB. `sizes` are the sums of squares of each penalized piece's functions under it,
    which are all that is needed of the light ones."""

    def __init__(self, coupling: Coupling, matrix: Matrix, sizes: list[Floats]) -> None:
        self.coupling, self.matrix, self.sizes = coupling, matrix, sizes
        self.coupled, self.design = coupling.coupled, coupling.columns.design
        half = projected(self.coupled.top, matrix.table[: self.design.width])
        self.top = squared(self.coupled.top, half, np.empty((half.shape[1],) * 2))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Gram, (self.coupling, self.matrix, self.sizes)

    def factor(self) -> Factor:
        """Room for one, which is yet to be given the penalties."""
        own, weights, groups = self.coupling, *self._rest
        groups = [(places, new(), _shared(*cross), held) for places, new, cross, held in groups]
        return Factor(self.top, own.dense, groups, own.light, weights, own.columns.size, run_parts)

    def times(self, x: Floats) -> Floats:
        """X'WX x, without the rows."""
        change = self.coupling.columns.whole
        return change.project(self.design.product(self.matrix, change.expand(x), self._regress))

    def _regress(self, sums: Floats) -> Floats:
        top = self.coupled.top
        return top.expand(lapack.dpotrs(self._root, top.project(sums))[0])

    @lazy
    def _root(self) -> Floats:
        sizes = abs(self.top.diagonal())
        for ridge in 1e-9, 1e-3, 1e3:  # an observed curvature may be indefinite
            root, failed = lapack.dpotrf(self.top + np.diag(ridge * sizes + 1e-14 * sizes.max()))
            if not failed:
                break
        return root

    @lazy
    def _rest(self) -> tuple[Floats, list[Any]]:
        """The light columns' weights, and the groups."""
        own, weights = self.coupling, [np.zeros(0)]
        if len(own.light):
            ranges = zip(self.sizes, own.ranks.tolist(), own.columns.ranks.tolist(), strict=True)
            weights = [sizes[..., first:stop].ravel() for sizes, first, stop in ranges]
        return np.concatenate(weights), list(map(self._group, self.design.groups, own.groups))

    def _group(self, group: Group, places: Any) -> tuple[Any, ...]:
        """Its columns, a maker of room for its own factor, its cross table and its constraints."""
        own, members = group.own(self.matrix.own), self.coupled.members(group)
        if plate := members[0][0].plate:
            new_own: Any = partial(Band, own[0], plate.mesh.penalty.entries, group.inner)
            constraints = np.ascontiguousarray(plate.coordinates[:, plate.free :])
        else:
            change = self.coupled.within_level(group)
            own = own if change is None else change.swapaxes(1, 2) @ own @ change
            new_own, constraints = partial(Own, np.ascontiguousarray(own)), _held(members, places)
        table, pools, shares = self.design.cross(self.matrix, group)
        return places.ravel(), new_own, (self._cross(group, table), pools, shares), constraints

    def _cross(self, group: Group, table: Floats) -> Cross:
        """It stays sparse, and in the local columns, if that spares enough multiplications."""
        top = self.coupled.top
        spared = len(table) * (top.size**2 + top.work / 2) / 2
        spared -= (top.work + top.width) * (top.width + top.size)
        if group.depth == 1 and spared > _SPARSE_OVERHEAD:
            step = len(table) // _SAMPLED + 1
            counts = np.diff(_packed(table[::step], table[::step].size + 1)[0]).astype(float)
            work = _core.sparse.PAIR_COST * step * (counts @ (counts + 1)) / 2
            if work + _SPARSE_OVERHEAD < spared:
                return _core.sparse.SparseCross(_packed(table, 2 * step * int(counts.sum())), top)
        return Cross(
            projected(top, table) if group.depth == 1 or group.inner else self._stacked(group)
        )

    def _stacked(self, group: Group) -> Floats:
        """A group's rows of the table in its active columns, with a level's together."""
        count, top, edge = group.n_levels, self.coupled.top, 0
        out = np.empty((*self.coupled.places(group).shape, top.size))
        for piece, rank, span in self.coupled.members(group):
            stacked = self.matrix.table[piece.rows].reshape(count, -1, top.width)
            own = slice(edge, edge := edge + (span.stop - span.start) // count)
            step = _STACKED // stacked[0].size + 1  # by parts, to save memory
            for first in range(0, count, step):
                part = stacked[levels := slice(first, first + step)]
                if piece.columns is not None:
                    leading = piece.leading(rank).swapaxes(-1, -2)
                    part = (leading[levels] if leading.ndim == 3 else leading) @ part
                rows = projected(top, part.reshape(-1, top.width))
                out[levels, own] = rows.reshape(len(part), -1, top.size)
        return out.reshape(-1, top.size)


def _shared(cross: Cross, pools: Any, shares: Any) -> Cross:
    """Pooled levels need room for their pivots, so each factor has its own."""
    return cross if pools is None else PooledCross(cross, pools, shares)


def _packed(table: Floats, room: int) -> tuple[Any, ...]:
    """The runs that are not zero, as `_core.sparse` holds them."""
    while True:
        arrays = np.empty(len(table) + 1, np.intc), np.empty(room, np.intc), np.empty((room, 4))
        if _core.sparse.pack(table, *arrays):
            return arrays
        room = 2 * room + 1


def projected(change: ChangeOfBasis, table: Floats, out: Any = None) -> Floats:
    """table C, in a fit's threads. Copying an entry takes as long as some multiplications."""
    count, out = len(table), np.empty((len(table), change.size)) if out is None else out
    work = count * (change.work + _AN_ENTRY * change.width)
    in_shares(lambda rows: change.project_rows(table[rows], out[rows]), count, work)
    return out


def squared(change: ChangeOfBasis, half: Floats, out: Floats) -> Floats:
    """C'AC for a symmetric A, from AC. It is symmetric to the bit, as a file holds one triangle."""
    size = change.size
    in_shares(lambda k: change.complete(half, out, k.start, k.stop), size, size * change.work / 2)
    return out


def _held(members: list[Any], places: Any) -> Floats:
    """The constraints of a group's pieces, side by side."""
    counts = [piece.constraints.shape[2] if piece.free else 0 for piece, *_ in members]
    out, row, column = np.zeros((*places.shape, sum(counts))), 0, 0
    for (piece, _, span), count in zip(members, counts, strict=True):
        if count:
            out[:, row : row + piece.free, column : column + count] = piece.constraints
        row, column = row + (span.stop - span.start) // len(places), column + count
    return out.reshape(places.size, sum(counts))
