"""What the first pass learns: where each variable's values lie, and the size of y."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._data import ties
from ..._data.neighbours import spread_positions
from ..._data.rows import contiguous
from ..._data.survey import Survey, survey_chunk
from ..._types import EPSILON, Floats
from .source import Batch, Source, as_floats, mask_of

# Rows sampled from a batch: to place knots, to choose centres among, and to outline a map.
FOR_KNOTS, FOR_CENTRES, FOR_OUTLINE = 1024, 8192, 256
_SORTED = 8  # a batch of up to so many samples is looked at whole
_TIED = 0.99  # a share of distinct values in that sample below which they may all be knots
_REPEATING = 0.75  # distinct values for each row. With more, a nugget is just more noise.
_OUTLINE = 400  # marks of one column that a fitted model keeps, for plots
FEW_VALUES = 5  # of a column, up to which they are as good as levels, and are drawn as points
_CROWD = 3  # the fewest that a mark may average: of two, either would give the other away
_ROWS_A_CELL = 4  # on average, so that most cells hold a crowd
_CELLS = 4, 100  # the fewest and the most along a side; a plot shows nothing finer
_MOST_POINTS = 2**15  # kept in a merged spread
_ROUNDING = 16 * EPSILON  # of a value: what a few sums and products leave, as in 0.1 + 0.2
_APART = 1e6  # times the rounding, from which two values are clearly not the same one


class Spread(NamedTuple):
    """Points, and how many rows each stands for. If `whole`, they are all the distinct ones."""

    points: Floats  # (k,), or (k, d) for several variables at once
    counts: Floats
    whole: bool
    lower: Floats
    upper: Floats
    total: Floats  # the unweighted sum

    @classmethod
    def of(cls, columns: list[Floats], sketch: int) -> "Spread":
        n, columns = len(columns[0]), [as_floats(column) for column in columns]
        whole = n <= _SORTED * sketch
        some = columns if whole else [column[spread_positions(n, sketch)] for column in columns]
        points, counts = _distinct(np.array(some).T if some[1:] else some[0], None)
        counts *= n / max(len(some[0]), 1)
        if not whole and len(points) < _TIED * len(some[0]) and (found := _tallied(columns)):
            (points, counts), whole = found, True
        ends = [_core.scan.extent(column) for column in columns]
        return cls(points, counts, whole, *np.array(ends).T)

    def merged(self, other: "Spread") -> "Spread":
        joined = Spread(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.counts, other.counts]),
            self.whole and other.whole,
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            np.array(
                [a + b for a, b in zip(self.total.tolist(), other.total.tolist(), strict=True)]
            ),  # inf - inf, quietly
        )
        return joined.settled(_MOST_POINTS // 2) if len(joined.points) > _MOST_POINTS else joined

    def settled(self, most: int = _MOST_POINTS) -> "Spread":
        """With sorted, distinct points, and at most so many."""
        points, counts = self.points, self.counts
        if points.ndim > 1 or (points[1:] <= points[:-1]).any():
            points, counts = _distinct(points, counts)
        if len(points) <= most:
            return self._replace(points=points, counts=counts)
        starts = np.arange(most, dtype=np.int64) * len(points) // most
        return self._replace(
            points=points[starts], counts=np.add.reduceat(counts, starts), whole=False
        )

    def is_two_valued(self) -> bool:
        """Of one variable. A curve would take 0.3 and 0.1 + 0.2 for the ends of a steep slope."""
        if not self.whole or len(self.points) <= 2:
            return self.whole and len(self.points) == 2
        low, high = self.points[0], self.points[-1]
        below, above = _ROUNDING * abs(low), _ROUNDING * abs(high)
        inner = self.points[
            min(self.points.searchsorted(low + below, "right"), len(self.points) - 1)
        ]
        return bool(high - low > _APART * max(below, above) and high - inner <= above)

    def outline(self) -> Floats:
        """Marks for a rug or a map, (k, d). They have the rows' ranges and nearly their quantiles,
        but a model is saved with them, so each stands for a cell and none for a row."""
        if self.points.ndim == 1:
            return self._rug()[:, None]
        marks = self.points[spread_positions(len(self.points), 5 * _OUTLINE)]
        cells = (self.counts.sum() / _ROWS_A_CELL) ** (1 / marks.shape[1])
        for column, low, high in zip(marks.T, self.lower, self.upper, strict=True):
            order = column.argsort()
            x = column[order]
            if np.count_nonzero(x[1:] > x[:-1]) >= FEW_VALUES:
                column[order] = _by_cells(x, x.searchsorted(x), low, high, cells)
            column[order[0]], column[order[-1]] = low, high
        return marks[np.lexsort(marks.T)]  # as their order would tell of the rows within a cell

    def _rug(self) -> Floats:
        marks = self.quantiles(_OUTLINE)
        if len(marks) <= FEW_VALUES:
            return marks
        own: Any = slice(1, -1)
        # A value that a crowd shares is no row's own. A sample's counts cannot show that.
        if self.whole and self.counts.max() >= _CROWD:
            own = 1 + np.flatnonzero(self.counts[self.points.searchsorted(marks[own])] < _CROWD)
        if not (count := len(x := marks[own])):
            return marks
        marks[own] = _by_cells(x, np.arange(count), marks[0], marks[-1], count / _ROWS_A_CELL)
        return np.sort(marks)

    def quantiles(self, count: int) -> Floats:
        """Of one variable, with both ends."""
        shares = self.counts.cumsum() - self.counts / 2
        found = self.points[shares[:-1].searchsorted(np.arange(count) / (count - 1) * shares[-1])]
        return _core.scan.count_runs(np.concatenate([self.lower, found, self.upper]))[0]


def _by_cells(x: Floats, ranks: Any, low: float, high: float, wanted: float) -> Floats:
    """For each of these sorted values, the mean of its cell.

    The cells go half by rank and half by distance, so a long tail leaves the bulk its detail, and
    no mean falls far into a gap. Without a crowd, the middle of an even cell stands in.
    """
    cells = min(max(int(wanted), _CELLS[0]), _CELLS[1])
    places = (x - low) / (high - low) * cells
    cell = (places / 2 + ranks * (cells / 2 / max(len(x), 1))).astype(np.intp)
    counts = np.bincount(cell)[cell]
    middles = np.minimum(np.floor(places), cells - 1) + 0.5
    means = np.bincount(cell, places)[cell] / counts
    return low + (high - low) / cells * np.where(counts < _CROWD, middles, means)


def _tallied(columns: list[Floats]) -> tuple[Floats, Floats] | None:
    """The distinct points and their counts, unless they are too many."""
    keys = contiguous(columns[0])
    for column in columns[1:]:  # equal rows have equal keys; others all but never do
        keys = keys * np.e + column
    groups = ties.tally(keys, np.arange(len(keys), dtype=np.float64) if columns[1:] else keys, None)
    if groups is None:
        return None
    points, firsts, counts = groups[:3, groups[0].argsort()]
    if columns[1:]:
        points = np.column_stack([column[firsts.astype(np.intp)] for column in columns])
    return np.ascontiguousarray(points), counts.copy()


def _distinct(points: Floats, counts: Floats | None) -> tuple[Floats, Floats]:
    if points.ndim == 1 and counts is None:
        return _core.scan.count_runs(np.sort(points))
    order = np.argsort(points) if points.ndim == 1 else np.lexsort(points.T)
    points, new = points[order], np.ones(len(points), bool)
    new[1:] = (points[1:] != points[:-1]).reshape(-1, points[:1].size or 1).any(axis=1)
    return points[new], np.bincount(
        np.cumsum(new) - 1, None if counts is None else counts[order]
    ).astype(np.float64)


def _present(batch: Batch, keys: tuple[int, ...], values: Any) -> Any:
    mask = batch.present(keys)
    return values if mask is None else values[mask > 0]


class Census(NamedTuple):
    survey: Survey  # of y, with the offset in the place of x
    log_weight: float  # the sum of log w
    offset: float  # the sum of the offsets
    weighted_y: float  # the sum of w y
    spreads: dict[tuple[int, ...], Spread]  # by the variables that each is of
    counts: dict[int, Floats]  # of each variable's levels
    lookups: dict[int, ties.Values]  # those made so far
    gaps: frozenset[int] = frozenset()  # the variables that some row lacks

    @classmethod
    def of(
        cls, groups: dict[tuple[int, ...], int], levels: dict[int, int], batch: Batch
    ) -> "Census":
        y, w, offset = batch.floated()[2:]
        with np.errstate(all="ignore"):  # the rows may not have been checked yet
            survey = survey_chunk(y if offset is None else offset, y[:, None], w)[0]
            return cls(
                survey,
                0.0 if w is None else float(np.log(w).sum()),
                0.0 if offset is None else float(offset.sum()),
                survey.y_sum.item() if w is None else float(w @ y),
                {
                    keys: Spread.of(
                        [_present(batch, keys, batch.numbers[key]) for key in keys], size
                    )
                    for keys, size in groups.items()
                },
                {
                    key: np.bincount(
                        _present(batch, (key,), batch.codes[key]), minlength=size
                    ).astype(np.float64)
                    for key, size in levels.items()
                },
                {},
                frozenset(
                    mask_of(key)
                    for key, x in batch.numbers.items()
                    if key <= mask_of(0) and not x.all()
                ),
            )

    def values(self, key: int) -> ties.Values:
        """A variable's distinct values, of which its spread must have all."""
        points = self.spreads[key,].points
        if key not in self.lookups or self.lookups[key].points is not points:
            self.lookups[key] = ties.Values(points)
        return self.lookups[key]

    def repeats(self, key: int) -> bool:
        """Whether a variable's values are all known, and repeat enough to sum the rows by them."""
        spread = self.spreads[key,]
        return spread.whole and len(spread.points) <= min(_REPEATING * self.rows, ties.MOST_TALLIED)

    def recounted(self, source: Source) -> "Census":
        """With the same columns, and the y and weights of other rows."""
        other = source.fold(partial(Census.of, {}, {}), Census.merged)
        return other._replace(
            spreads=self.spreads, counts=self.counts, lookups=self.lookups, gaps=self.gaps
        )

    @property
    def rows(self) -> int:
        return self.survey.rows

    @property
    def mean_offset(self) -> float:
        return self.offset / self.rows

    @property
    def is_weighted(self) -> bool:
        return bool(self.log_weight or self.survey.weight != self.rows)

    def merged(self, other: "Census") -> "Census":
        return Census(
            self.survey.merged(other.survey),
            self.log_weight + other.log_weight,
            self.offset + other.offset,
            self.weighted_y + other.weighted_y,
            {keys: spread.merged(other.spreads[keys]) for keys, spread in self.spreads.items()},
            {key: counts + other.counts[key] for key, counts in self.counts.items()},
            {},
            self.gaps | other.gaps,
        )

    @property
    def is_finite(self) -> bool:
        totals: list[Any] = [
            self.survey.y_sum,
            self.offset,
            *(spread.total for spread in self.spreads.values()),
        ]
        return all(np.isfinite(total).all() for total in totals)

    def settled(self) -> "Census":
        return self._replace(
            spreads={keys: spread.settled() for keys, spread in self.spreads.items()}
        )
