"""Passes over columns with few distinct values, which need one indicator for each row.

Any block that is a function of such a column is a matrix M times the indicators of its values. So
a pass sums the indicators' products, H, and B'WB is M'HM. Columns with very few values share one
code, for their combinations. A curve beside a large nugget needs no code of its own.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import Codes
from ..._data.ties import MOST_TALLIED
from ..._types import Floats, Indices
from ..model.design import Matrix
from ..rows.census import Census
from ..rows.source import Batch, Source
from ..terms.blocks import Block
from .sums import FitDesign

_FEWEST_ROWS = 2**13  # below which a pass is too short to repay M'HM
_ENTRIES_A_ROW = 8  # of the table, likewise
_COMBINED = 0.4  # times the root of the rows: two codes' table then has few entries for each row


class _Code(NamedTuple):
    """The combinations of some variables' values, of which the last varies fastest."""

    counts: dict[int, int]

    @property
    def size(self) -> int:
        return prod(self.counts.values())

    @property
    def key(self) -> Any:
        """Among a batch's codes. It is the same in every design."""
        return tuple(self.counts)

    def of(self, digits: dict[int, Codes]) -> Codes:
        first, *rest = self.counts
        found = digits[first]
        for key in rest:
            found = found * self.counts[key] + digits[key]
        return found

    def digit(self, key: int) -> Indices:
        """For each combination."""
        return np.indices(tuple(self.counts.values()))[list(self.counts).index(key)].ravel()


class TiedDesign(FitDesign):
    """`tied` has the variable of each block that is to be summed by its values."""

    def __init__(self, plain: FitDesign, census: Census, tied: dict[int, int]) -> None:
        super().__init__(plain.blocks, plain.grouped)
        blocks, hosts = self.blocks, _nugget_groups(plain)
        numbers = {key for key in tied.values() if key not in census.counts}
        self._values = {key: census.values(key) for key in numbers}
        counts = {key: _count(key, census) for key in tied.values() if key not in hosts}
        self._codes = _packed(counts, _COMBINED * census.rows**0.5)
        owners = {key: j for j, code in enumerate(self._codes) for key in code.counts}

        # The codes come first, and the first of them spans the intercept.
        kept = [k for k in range(bool(self._codes), len(blocks)) if k not in tied]
        self._kept = {k: len(self._codes) + j for j, k in enumerate(kept)}
        self._compact = FitDesign(
            [Block(levels=code.key, n_levels=code.size) for code in self._codes]
            + [blocks[k] for k in kept],
            [[self._kept[k] for k in members] for members in self.grouped],
        )
        self._maps: dict[int, tuple[int, Floats]] = {}  # a block's host in `compact`, and its M
        if self._codes:
            self._maps[0] = 0, np.ones((self._codes[0].size, 1))
        for k, key in tied.items():
            rows = blocks[k].matrix(_each_value(key, census))
            if key in hosts:  # its last level, for unseen values, has no rows
                self._maps[k] = self._kept[hosts[key]], np.pad(rows, ((0, 1), (0, 0)))
            else:
                self._maps[k] = owners[key], rows[self._codes[owners[key]].digit(key)]

    @property
    def compact(self) -> FitDesign:
        return self._compact

    def in_compact(self, k: int) -> int:
        return self._kept[k]

    def coded(self, batch: Batch) -> Batch:
        if all(code.key in batch.codes for code in self._codes):
            return batch
        digits = batch.codes | {k: batch.among(k, v) for k, v in self._values.items()}
        return batch._replace(codes=digits | {code.key: code.of(digits) for code in self._codes})

    def lowered(self, beta: Floats) -> Floats:
        spans, out = self._compact.spans, np.zeros(self._compact.length)
        for k, index in self._kept.items():
            out[spans[index]] = beta[self.spans[k]]
        for k, (index, rows) in self._maps.items():
            out[spans[index]] += rows @ beta[self.spans[k]]
        return out

    def lifted(self, gram: Matrix) -> Matrix:
        compact = self._compact
        half = np.zeros((compact.length, self.width))
        for k in self._kept.keys() - self.places.keys():
            half[:, self.spans[k]] = gram.table[:, compact.spans[self._kept[k]]]
        for k, (index, rows) in self._maps.items():
            half[:, self.spans[k]] = _times(compact, gram, index, rows)
        top = (table := self.raised(half))[: self.width]
        top[:] = (top + top.T) / 2  # to the bit, as a file holds one triangle
        return gram._replace(table=table)

    def raised(self, compact: Floats) -> Floats:
        """M' times a vector or a matrix."""
        spans, out = self._compact.spans, np.zeros((self.length, *compact.shape[1:]))
        for k, index in self._kept.items():
            out[self.spans[k]] = compact[spans[index]]
        for k, (index, rows) in self._maps.items():
            out[self.spans[k]] = rows.T @ compact[spans[index]]
        return out


def for_many_passes(source: Source, census: Census) -> Source:
    """With the tied columns' values looked up once."""
    spreads = {keys[0]: spread for keys, spread in census.spreads.items() if len(keys) == 1}
    few = min(MOST_TALLIED, census.rows / 2)
    return source.tallied(
        {k: census.values(k) for k, s in spreads.items() if s.whole and len(s.points) <= few}
    )


def with_ties(design: FitDesign, census: Census) -> FitDesign:
    """The same design, with shorter passes over the census's rows if its columns allow."""
    if census.rows < _FEWEST_ROWS or design.length * design.width > _ENTRIES_A_ROW * census.rows:
        return design
    nuggets = {block.levels for block in design.blocks if block.values is not None}
    tied = {
        k: key
        for k, block in enumerate(design.blocks)
        if k not in design.places
        and (key := _only_variable(block)) is not None
        and key not in census.gaps
        and (key in nuggets or _is_no_larger_by_value(block, key, census))
    }
    scalars = sum(not design.blocks[k].margins for k in tied)
    return TiedDesign(design, census, tied) if len(tied) > scalars or scalars > 1 else design


def _only_variable(block: Block) -> int | None:
    keys = {key for margin in block.margins for key in margin.variables}
    keys |= {key for key in (block.levels, block.factor) if key is not None}
    return keys.pop() if len(keys) == 1 else None


def _is_no_larger_by_value(block: Block, key: int, census: Census) -> bool:
    if key in census.counts:
        return True
    spread = census.spreads[key,]
    distinct = spread.whole and (np.diff(spread.points) > 0).all()
    exact = all(margin.exact for margin in block.margins)
    return bool(distinct and exact and len(spread.points) <= block.size + 1)


def _nugget_groups(design: FitDesign) -> dict[int, int]:
    """By its variable, each block that is a group by itself, with a level for each value."""
    alone = [
        (members[0], design.blocks[members[0]]) for members in design.grouped if not members[1:]
    ]
    return {block.levels: k for k, block in alone if block.values is not None}  # type: ignore[misc]


def _count(key: int, census: Census) -> int:
    return len(census.counts[key] if key in census.counts else census.spreads[key,].points)


def _each_value(key: int, census: Census) -> Batch:
    """A row for each."""
    y = np.zeros(_count(key, census))
    if key in census.counts:
        return Batch({}, {key: np.arange(len(y), dtype=np.intc)}, y)
    return Batch({key: census.spreads[key,].points}, {}, y)


def _packed(counts: dict[int, int], most: float) -> list[_Code]:
    """Each variable joins the first code that has room, the largest first."""
    codes: list[_Code] = []
    for key in sorted(counts, key=counts.__getitem__, reverse=True):
        code = next((code for code in codes if code.size * counts[key] <= most), None)
        if code is None:
            codes.append(code := _Code({}))
        code.counts[key] = counts[key]
    return codes


def _times(design: FitDesign, matrix: Matrix, k: int, columns: Floats) -> Floats:
    """The matrix times columns that are zero outside block k, which may be a group by itself."""
    span = design.spans[k]
    if k not in design.places:
        return matrix.table[:, span] @ columns
    index, out = design.places[k][0], np.zeros((design.length, columns.shape[1]))
    group, linked = design.groups[index], slice(span.start - design.width, span.stop - design.width)
    out[: design.width] = matrix.table[span].T @ columns
    out[design.width : span.start] = group.links(matrix.links).T @ columns
    out[span] = group.own(matrix.own)[:, 0] * columns
    for later in design.groups[index + 1 :]:
        out[later.span] = later.links(matrix.links)[:, linked] @ columns
    return out
