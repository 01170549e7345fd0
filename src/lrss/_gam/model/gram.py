"""X'WX on the active columns, in the blocks that `_core.engine` factors."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core.engine.basis import ChangeOfBasis
from ..._core.engine.cross import Cross
from ..._core.engine.factor import Approximate, Exact, Factor
from ..._core.engine.own import Band, Own
from ..._lazy import lazy
from ..._threads import in_shares, run_parts
from ..._types import Floats
from .design import Group, Matrix
from .mixed import Truncation

_PADDING = _core.runs.PADDING
_SAMPLED = 128  # rows of a table, whose runs show the cost of all
_SPARSE_OVERHEAD = 1e6  # multiplications, below which a dense product is too quick to better
_STACKED = 2**21  # entries of a stack's table in hand at a time
# As multiplications: the fixed cost of each group's factor, and of conjugate gradients for a link.
_OVERHEAD, _BY_GRADIENTS = 2e6, 100


class Levels(NamedTuple):
    """A group's columns, level by level."""

    places: Any  # in an active vector
    new_own: Any  # makes the room to factor its own block in
    cross: Cross
    constraints: Floats  # [column, constraint], which its coefficients are orthogonal to

    def for_core(self) -> tuple[Any, ...]:
        return self.places, self.new_own(), self.cross, self.constraints


class _Packing:
    """Two tables side by side, as the runs that are not zero."""

    def __init__(self, left: Floats, right: Floats) -> None:
        self._tables, step = (left, right), len(left) // _SAMPLED + 1
        some = left[::step], right[::step]
        counts = np.diff(self._packed(some, some[0].size + some[1].size + 1)[0]).astype(float)
        self.runs = step * counts.sum()
        self.work = _core.sparse.PAIR_COST * step * (counts @ (counts + 1)) / 2

    @lazy
    def arrays(self) -> tuple[Any, ...]:
        return self._packed(self._tables, int(1.5 * self.runs) + 1)

    @staticmethod
    def _packed(tables: tuple[Floats, Floats], room: int) -> tuple[Any, ...]:
        while True:
            starts = np.empty(len(tables[0]) + 1, np.intc)
            arrays: tuple[Any, Any, Any] = starts, np.empty(room, np.intc), np.empty((room, 4))
            if _core.sparse.pack(*tables, *arrays):
                return arrays
            room *= 2


class Gram:
    """From B'WB. `known` may be a Gram of the same matrix at other ranks, whose packing serves."""

    def __init__(self, columns: Truncation, matrix: Matrix, known: "Gram | None" = None) -> None:
        self.columns, self.matrix, self.design = columns, matrix, columns.design
        self._packings: dict[Any, _Packing] = {}
        if known and known.matrix is matrix:
            self._packings = known._packings  # noqa: SLF001

    def __reduce__(self) -> tuple[type, tuple[Truncation, Matrix]]:
        return Gram, (self.columns, self.matrix)

    def factor(self, exact: bool) -> Factor:
        """Room for one, which is yet to be given the penalties."""
        size = self.columns.size
        if exact:
            dense, last = self._merged
            return Exact(dense, last and last.for_core(), size, run_parts)
        groups = [levels.for_core() for levels in self._apart]
        return Approximate(self.top, groups, self._links, size, run_parts)

    def times(self, x: Floats) -> Floats:
        change = self.columns.whole
        return change.project(self.design.product(self.matrix, change.expand(x)))

    @lazy
    def top(self) -> Floats:
        half = _projected(self.columns.top, self.matrix.table[: self.design.width])
        return _projected(self.columns.top, np.ascontiguousarray(half.T))

    @property
    def is_cheap_exactly(self) -> bool:
        """Whether `Exact` takes no more work than `Approximate`, for one of Newton's steps."""
        if len(groups := self.design.groups) < 2:
            return True
        sizes = [sum(s.stop - s.start for *_, s in self.columns.members(each)) for each in groups]
        p = self.columns.top.size
        dense, links = self.columns.size - sizes[-1], self.matrix.links.size
        apart = (len(sizes) + 1) * (p**3 + _OVERHEAD) + 2 * sum(sizes) * p**2
        return dense**3 + 2 * sizes[-1] * dense**2 <= apart + _BY_GRADIENTS * links

    @lazy
    def _apart(self) -> list[Levels]:
        return [self._levels(group, False) for group in self.design.groups]

    @lazy
    def _links(self) -> list[Cross]:
        """Conjugate gradients only multiply by these, so few zeros repay packing them."""
        found: list[Cross] = []
        for group in self.design.groups:
            links = group.links(self.matrix.links)
            packing = self._packing(group, False, True) if _is_plain(group) and links.size else None
            if packing and 8 * packing.runs < links.size:
                parts = [(0, group.linked, group.linked, 1, None)]
                identity = ChangeOfBasis(parts, group.linked + _PADDING)
                found.append(_core.sparse.SparseCross(packing.arrays, identity))
            else:
                found.append(Cross(self._by_level(group, links, None)))
        return found

    @lazy
    def _merged(self) -> tuple[Floats, Levels | None]:
        """The lower triangle of all but the last group, and that group."""
        if len(self.design.groups) < 2:
            return self.top, self._apart[0] if self.design.groups else None
        *others, last = self.design.groups
        p = len(self.top)
        dense = np.zeros((p + last.linked,) * 2)
        dense[:p, :p] = self.top
        for group in others:
            rows = slice(p + group.linked, p + group.linked + group.n_levels)
            dense[rows, :p] = _projected(self.columns.top, self.matrix.table[group.span])
            dense[rows, p : rows.start] = group.links(self.matrix.links)
            np.fill_diagonal(dense[rows, rows], group.own(self.matrix.own)[:, 0, 0])
        return dense, self._levels(last, True)

    def _packing(self, group: Group, top: bool, links: bool) -> _Packing:
        if (key := (group.members, top, links)) not in self._packings:
            tables = self.matrix.table[group.span], group.links(self.matrix.links)
            left, right = (t if on else t[:, :0] for t, on in zip(tables, key[1:], strict=True))
            self._packings[key] = _Packing(left, right)
        return self._packings[key]

    def _levels(self, group: Group, linked: bool) -> Levels:
        """If it is `linked`, the groups before it count among the dense columns."""
        columns, own = self.columns, group.own(self.matrix.own)
        places, members = columns.places(group), columns.members(group)
        if plate := members[0][0].plate:
            new_own: Any = partial(Band, own[0], plate.mesh.penalty.entries, group.inner)
            constraints = np.ascontiguousarray(plate.coordinates[:, plate.free :])
        else:
            change = columns.within_level(group)
            own = own if change is None else change.swapaxes(1, 2) @ own @ change
            new_own, constraints = partial(Own, np.ascontiguousarray(own)), _held(members, places)
        return Levels(places.ravel(), new_own, self._cross(group, linked), constraints)

    def _cross(self, group: Group, linked: bool) -> Cross:
        top, table = self.columns.top, self.matrix.table[group.span]
        size = top.size + group.linked * linked
        width = top.width + group.linked * linked
        spared = len(table) * (size**2 + top.work / 2) / 2 - (top.work + width) * (width + size)
        if _is_plain(group) and spared > _SPARSE_OVERHEAD:
            packing = self._packing(group, True, linked)
            if packing.work + _SPARSE_OVERHEAD < spared:
                change = self.columns.up_to(width, _PADDING) if linked else top
                return _core.sparse.SparseCross(packing.arrays, change)
        cross = self._by_level(group, table, top)
        if linked:
            cross = np.hstack([cross, self._by_level(group, group.links(self.matrix.links), None)])
        return Cross(cross)

    def _by_level(self, group: Group, table: Floats, change: ChangeOfBasis | None) -> Floats:
        """A group's rows of a table in its active columns, with a level's together."""
        if self.columns.members(group)[0][0].columns is None and len(group.members) == 1:
            return table if change is None else _projected(change, table)
        count, width = group.n_levels, table.shape[1] if change is None else change.size
        out, edge = np.empty((*self.columns.places(group).shape, width)), 0
        for piece, rank, span in self.columns.members(group) if width else ():
            local = table[piece.rows.start - group.span.start : piece.rows.stop - group.span.start]
            stacked = local.reshape(count, -1, table.shape[1])
            own = slice(edge, edge := edge + (span.stop - span.start) // count)
            step = _STACKED // stacked[0].size + 1  # by parts, to save memory
            for first in range(0, count, step):
                part = stacked[levels := slice(first, first + step)]
                if piece.columns is not None:
                    leading = piece.leading(rank).swapaxes(-1, -2)
                    part = (leading[levels] if leading.ndim == 3 else leading) @ part
                rows = part.reshape(-1, table.shape[1])
                rows = rows if change is None else _projected(change, rows)
                out[levels, own] = rows.reshape(len(part), -1, width)
        return out.reshape(out.shape[0] * out.shape[1], width)


def _is_plain(group: Group) -> bool:
    """Whether each level is one column, as a nugget's or a random intercept's is."""
    return group.depth == 1


def _projected(change: ChangeOfBasis, table: Floats) -> Floats:
    out = np.empty((len(table), change.size))
    work = len(table) * change.work
    in_shares(lambda rows: change.project_rows(table[rows], out[rows]), len(table), work)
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
