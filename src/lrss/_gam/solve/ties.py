"""Passes over columns with few distinct values, which need one indicator for each row.

Any block that is a function of such a column is a matrix times the indicators of its values. So a
pass sums the products K of a *compact* design, which has those indicators, and B'WB is M'KM.
Columns with very few values share one code, for their combinations.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core.engine.basis import ChangeOfBasis
from ..._data.labels import Codes
from ..._data.ties import Values
from ..._types import Floats, Indices
from ..model.design import Design, Matrix
from ..model.gram import projected, squared
from ..rows.census import Census
from ..rows.source import Batch, Source
from ..terms.blocks import Block

LONG_PASS = 2**18  # rows times pairs of runs: a millisecond, from which shortcuts repay their cost
# K may have so many more entries than B'WB for each row, or one for so many of its pairs; but no
# more than the last.
_ENTRIES_A_ROW, _PAIRS_AN_ENTRY, _MOST_ENTRIES = 8, 12, 2**22
_ROWS_A_VALUE = 25
_PANEL = 24  # splines in one product: so many keep BLAS at its speed, and meet few of the values
_COMBINED = 0.4  # times the root of the rows: two codes' table then has few entries for each row


class Code(NamedTuple):
    """The combinations of some variables' values, of which the last varies fastest."""

    counts: dict[int, int]

    @property
    def size(self) -> int:
        return prod(self.counts.values())

    @property
    def key(self) -> Any:
        """Among a batch's codes."""
        return tuple(self.counts)

    def of(self, digits: dict[int, Codes]) -> Codes:
        first, *rest = self.counts
        found = digits[first]
        for key in rest:
            found = found * self.counts[key] + digits[key]
        return found

    def digit(self, key: int) -> Indices:
        """For each combination."""
        later = prod(list(self.counts.values())[self.key.index(key) + 1 :])
        return np.arange(self.size) // later % self.counts[key]


class Coder(NamedTuple):
    """Adds to a batch the variables of the compact design."""

    codes: tuple[Code, ...] = ()
    values: Any = None  # by its key, the distinct values of each variable of numbers

    def __call__(self, batch: Batch) -> Batch:
        if not self.codes:
            return batch
        digits = batch.codes | {key: batch.among(key, each) for key, each in self.values.items()}
        return batch._replace(codes=digits | {code.key: code.of(digits) for code in self.codes})


class Untied:
    """A design that is its own compact one."""

    def __init__(self, design: Design) -> None:
        self.design, self.compact, self.coder = design, design, Coder()
        self.places = {k: k for k in range(len(design.blocks))}  # there, of the blocks that stay

    def lowered(self, beta: Floats) -> Floats:
        """The same function, in the compact design's columns."""
        return beta

    def raised(self, sums: Floats) -> Floats:
        """M' times a vector or columns."""
        return sums

    def lifted(self, gram: Matrix) -> Matrix:
        """M'KM"""
        return gram


class Tied(Untied):
    """`tied` has the variable of each block that is to be summed by its values, and `grouped` is
    the one of those variables, if any, whose indicators are a group."""

    def __init__(self, design: Design, census: Census, tied: dict[int, int], grouped: Any) -> None:
        self.design, blocks = design, design.blocks
        counts = {key: _count(key, census) for key in tied.values()}
        levels = {key for k, key in tied.items() if k in design.places}
        codes = _packed({key: n for key, n in counts.items() if key not in levels}, census)
        # A group has one more level, for the values that the fit did not see.
        codes += [
            Code({key: counts[key] + 1}) for key in sorted(levels, key=lambda k: k == grouped)
        ]
        numbers: dict[int, Values] = {k: census.values(k) for k in counts if k not in census.counts}
        self.coder, hosts = Coder(tuple(codes), numbers), dict[int, int]()
        for j, code in enumerate(codes):
            hosts |= dict.fromkeys(code.counts, j)
        # The first code spans the intercept, unless it is a group.
        staying = [k for k in range(grouped not in codes[0].counts, len(blocks)) if k not in tied]
        self.places = {k: len(codes) + j for j, k in enumerate(staying)}
        groups = [[self.places[k] for k in each] for each in design.grouped if each[0] not in tied]
        self.compact = compact = Design(
            [Block(levels=code.key, n_levels=code.size) for code in codes]
            + [blocks[k] for k in staying],
            groups + [[len(codes) - 1]] * (grouped is not None),
        )
        self._hosts = self.places | {k: hosts[key] for k, key in tied.items()}
        self._on_group: list[tuple[slice, Floats]] = []  # functions of the grouped variable
        tops, levels_, top = (
            list[Any](),
            list[Any](),
            list[Any](),
        )  # M's parts for the top and the groups; and within K's top
        for k in sorted(range(len(blocks)), key=lambda k: design.spans[k].start):
            host, span = compact.spans[self._hosts.get(k, 0)], design.spans[k]
            parts = [(host.start, host.stop - host.start, span.stop - span.start, 1, None)]
            if k in design.places:
                levels_ += parts
                continue
            if k not in self.places:
                matrix = _at_each(blocks[k], tied.get(k), codes[self._hosts.get(k, 0)], census)
                parts = _in_panels(host.start, matrix)
                self._on_group += [(span, matrix)] * (host.start >= compact.width)
            tops += parts
            top += parts if host.start < compact.width else [_zeros(span.stop - span.start)]
        padding = [_zeros(_core.runs.PADDING)]
        self._tops = self._change = ChangeOfBasis(tops + padding, compact.length)
        if design.groups:
            self._change = ChangeOfBasis(tops + padding + levels_ + padding, compact.length)
        self._top = (
            ChangeOfBasis(top + padding, compact.width)
            if self._on_group or compact.groups
            else self._tops
        )

    def lowered(self, beta: Floats) -> Floats:
        return self._change.expand(beta)

    def raised(self, sums: Floats) -> Floats:
        return self._change.project(sums)

    def lifted(self, gram: Matrix) -> Matrix:
        design, compact = self.design, self.compact
        found, top = design.zeros(), slice(0, design.width)
        half = np.empty(
            (compact.groups[0].span.stop if self._on_group else compact.width, top.stop)
        )
        projected(self._top, gram.table[: len(half)], half)
        for span, matrix in self._on_group:
            (group,) = compact.groups
            half[: compact.width, span] = gram.table[group.span].T @ matrix
            half[group.span, span] = group.own(gram.own)[:, 0] * matrix
        squared(self._tops, half, found.table[top])
        for group, rows in zip(design.groups, design.filled[1:], strict=True):
            first = compact.spans[host := self._hosts[group.members[0]]].start
            own = slice(first, first + rows.stop - rows.start)
            if first < len(half):
                found.table[rows] = half[own]
            else:
                projected(self._top, gram.table[own], found.table[rows])
            if host in compact.places:
                group.own(found.own)[:] = compact.groups[compact.places[host][0]].own(gram.own)
            else:
                group.own(found.own)[:, 0, 0] = gram.table.diagonal()[compact.spans[host]]
        return found


def for_many_passes(source: Source, census: Census) -> Source:
    """With the tied columns' values looked up once."""
    keys = (keys[0] for keys in census.spreads if len(keys) == 1)
    return source.tallied({key: census.values(key) for key in keys if census.repeats(key)})


def ties_of(design: Design, census: Census) -> Untied:
    """Variables are tied from the fewest values up, for as long as K stays small."""
    if census.rows * design.pairs < LONG_PASS:
        return Untied(design)
    room = min(census.rows * max(_ENTRIES_A_ROW, design.pairs / _PAIRS_AN_ENTRY), _MOST_ENTRIES)
    room += design.entries
    functions: dict[Any, list[int]] = {}
    for k, block in enumerate(design.blocks[1:], 1):
        plain = k not in design.places or design.grouped[design.places[k][0]] == (k,)
        plain &= k not in design.places or (block.level_size == 1 and block.pools is None)
        functions.setdefault(_only_variable(block) if plain else None, []).append(k)
    barred = {
        None,
        *census.gaps,
        *(design.blocks[k].levels for k in functions.get(None, ()) if k in design.places),
    }
    keys = [key for key in functions.keys() - barred if key in census.counts or census.repeats(key)]
    last = design.blocks[design.groups[-1].members[0]].levels if design.groups else None
    tied, width, levels, grouped = (
        dict[int, int](),
        design.width,
        design.entries // design.width - design.width,
        None,
    )
    counts = {key: _count(key, census) for key in keys}
    for key in sorted(keys, key=lambda key: (key == last, counts[key], key)):
        own = sum([design.sizes[k] for k in functions[key] if k in design.places])
        wider = width - sum([design.sizes[k] for k in functions[key]]) + own
        # A grouped variable needs rows enough at each value to repay taking K back to splines.
        is_small = counts[key] * _ROWS_A_VALUE <= census.rows
        if key == last and levels - own <= _core.runs.PADDING and is_small:
            grouped = key
        elif (width + levels - own + counts[key]) * (wider := wider + counts[key]) > room:
            continue
        tied |= dict.fromkeys(functions[key], key)
        width, levels = wider, levels - own
    return Tied(design, census, tied, grouped) if len(tied) > 1 else Untied(design)


def _only_variable(block: Block) -> int | None:
    keys = {block.levels, block.factor}.union(*[each.variables for each in block.margins]) - {None}
    return keys.pop() if len(keys) == 1 and not block.mix else None


def _count(key: int, census: Census) -> int:
    return len(census.counts[key] if key in census.counts else census.spreads[key,].points)


def _at_each(block: Block, key: int | None, code: Code, census: Census) -> Floats:
    """[combination, column]: the block, which is a function of this variable of the code."""
    if key is None:
        return np.ones((code.size, 1))
    digits = code.digit(key)
    digits[-1] = min(digits[-1], _count(key, census) - 1)  # a group's level for unseen values
    if not (block.margins or block.factor is not None):
        return np.eye(block.size)[digits]
    return block.matrix(Batch({key: census.spreads[key,].points[digits]}, {}, digits))


def _in_panels(first: int, matrix: Floats) -> list[Any]:
    """As parts of a change of basis. A few splines together are zero in most of its rows."""
    if matrix.shape[1] < 3 * _PANEL:
        return [(first, *matrix.shape, 1, np.ascontiguousarray(matrix))]
    parts = []
    for start in range(0, matrix.shape[1], _PANEL):
        rows = np.flatnonzero((panel := matrix[:, start : start + _PANEL]).any(axis=1))
        low, high = (rows[0], rows[-1] + 1) if len(rows) else (0, 1)
        parts.append((first + low, high - low, panel.shape[1], 1, panel[low:high].copy()))
    return parts


def _zeros(count: int) -> tuple[Any, ...]:
    """A part of a change of basis, for so many columns that are zero."""
    return 0, 1, count, 1, np.zeros((1, count))


def _packed(counts: dict[int, int], census: Census) -> list[Code]:
    """Each variable joins the first code that has room, the largest first."""
    codes: list[Code] = []
    for key in sorted(counts, key=counts.__getitem__, reverse=True):
        room = _COMBINED * census.rows**0.5 / counts[key]
        if (code := next((code for code in codes if code.size <= room), None)) is None:
            codes.append(code := Code({}))
        code.counts[key] = counts[key]
    return codes
