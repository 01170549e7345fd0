"""The caller's arguments as blocks of rows, and the first look at their columns."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._data.arrays import as_numbers
from ..._data.axis import Axis
from ..._data.deferred import computed
from ..._data.frames import Names, wrapped
from ..._data.labels import Known, Labels, caseless, in_order, tidy
from ..._data.notation import Unclear, notation_of, values_in
from ..._data.rows import Y_IS_NONE, as_column
from ..._data.table import Table
from ..._data.times import common_zoned
from ..._errors import listed
from ...kernels import Kernel, Polynomial
from ...kernels import _contract as contract
from .schema import Schema, Variable, counted_rows, find_column
from .source import Batch, InMemory, Source

T = TypeVar("T")

# How a column is read: as numbers on a kernel's axis, or as levels.
CUBIC = Polynomial()
AS_GIVEN = Kernel()  # whose axis leaves numbers their own origin
LEVELS, OPEN_LEVELS = "closed", "open"

_LAST = Axis().origin + 2**100  # the origin of a block that has no times, which any other precedes


class Given(NamedTuple):
    """One block of what the caller passed."""

    table: Table
    y: Any
    w: Any
    offset: Any

    @classmethod
    def of(
        cls, X: Any, y: Any, w: Any, offset: Any, fitted: Names = None, formula: Any = None
    ) -> "Given":
        """A formula may find y, and its trials, in X."""
        if y is None and not (formula and formula.response):
            raise ValueError(Y_IS_NONE)
        if isinstance(X, dict) and not hasattr(X, "nnz"):
            *columns, y, w, offset = computed(*X.values(), y, w, offset)
            X = dict(zip(X, columns, strict=True))
        else:
            X, y, w, offset = computed(X, y, w, offset)
        table = X if isinstance(X, Table) else Table(X, fitted=fitted)
        y, w = formula.response_in(table, y, w) if formula else (y, w)
        response = y if isinstance(y, Table) else Table(y, "y")
        if len(response.labels) > 1:
            raise ValueError(
                f"y has {len(response.labels)} columns; a GAM fits one, of shape (n,)."
            )
        if response.length != table.length:
            raise ValueError(
                f"X has length {table.length} but y has length {response.length}; give one y a row."
            )
        response.bare = True
        n = table.length
        return cls(
            table, response, as_column(w, "sample_weight", n), as_column(offset, "offset", n)
        )

    def response(self, outcomes: tuple[Hashable, ...], strict: Any = True) -> Any:
        """y as numbers. If it has labels, those are its places among the `outcomes`. Any other
        label is refused in the rows that are `strict`, and is otherwise missing."""
        if not outcomes:
            return as_numbers(self.y.values(0), "y")
        codes = self.y.categories(0).recoded(Known(outcomes), -2)
        if ((codes == -2) & strict).any():
            raise ValueError(f"y has labels other than those that were fitted; use {outcomes}.")
        return np.where(codes < 0, np.nan, codes)

    def clean(self, rules: "Rules") -> tuple[Batch, Any]:
        """The rows, and a mask of those that count."""
        schema, outcomes, omit, finite = rules
        batch = schema.encode(self.table, range(len(schema.variables)))
        offset = self.offset if schema.offset is None else batch.numbers[schema.offset]
        batch = batch._replace(y=self.response(outcomes, False), w=self.w, offset=offset)
        titles = {key: self.table.title(v.column) for key, v in enumerate(schema.variables)}
        return batch, counted_rows(batch, titles, omit, finite)


class Rules(NamedTuple):
    """For cleaning a block. With `finite`, the numbers are taken to have no gaps."""

    schema: Schema
    outcomes: tuple[Hashable, ...]
    omit: bool
    finite: bool


class Reader:
    """The caller's data in memory. `head` shows the columns' names and types."""

    def __init__(self, head: Given) -> None:
        self.head = head

    def fold(self, task: Callable[[Given], T], merge: Callable[[T, T], T]) -> T:
        return task(self.head)

    def source(self, rules: Rules, n_threads: int | None) -> Source:
        return InMemory(*self.head.clean(rules), n_threads)


class _Seen(NamedTuple):
    """Of one reading: the levels of labels or text, or else the axis."""

    labels: Labels | None
    present: int = 0  # rows that have a level
    axis: Axis | None = None
    occurring: frozenset[Hashable] = frozenset()  # of y's levels, in their tidy spelling
    ordered: bool = False  # y's type says that the order of its levels has a meaning

    def merged(self, other: "_Seen") -> "_Seen":
        a, b = self.labels, other.labels
        if a is not None and b is not None and a.levels != b.levels:
            a = a.joined(b)._replace(zoned=common_zoned((a.zoned, b.zoned), "A column of X"))
        axes = [axis for axis in (self.axis, other.axis) if axis is not None]
        first = min(axes, key=lambda axis: axis.origin, default=None)
        zoned = common_zoned((axis.zoned for axis in axes), "A column of X")
        first = first and first._replace(zoned=zoned)
        ordered = self.ordered and other.ordered and a is self.labels
        occurring = self.occurring | other.occurring
        return _Seen(a or b, self.present + other.present, first, occurring, ordered)


class Columns:
    """The readings that a fit wants of the table. Each is a variable, and is made just once."""

    def __init__(self, reader: Reader, average_unseen: bool, as_in_r: bool = False) -> None:
        """A formula's levels are sorted `as_in_r`."""
        self._as_in_r = as_in_r
        self.reader, self.table, self.average_unseen = reader, reader.head.table, average_unseen
        self.doubts: list[str] = []
        self._wanted: list[tuple[tuple[int, ...], Kernel | str, object]] = []
        self._seen: dict[tuple[tuple[int, ...], Any], _Seen] = {}
        self._notations: dict[int, str | None] = {}

    def add(self, labels: tuple[Hashable, ...], how: Kernel | str, term: object) -> int:
        """The variable for these columns, read in this way for a term."""
        return self.add_columns(tuple(find_column(self.table, each) for each in labels), how, term)

    def add_columns(self, columns: tuple[int, ...], how: Kernel | str, term: object) -> int:
        for key, (others, way, _) in enumerate(self._wanted):
            if others == columns and way == how:
                return key
        self._wanted.append((columns, how, term))
        return len(self._wanted) - 1

    def forget(self) -> None:
        """The variables, but not what has been seen of the columns."""
        self._wanted = []

    def look(self, readings: Sequence[tuple[tuple[int, ...], Kernel | str]]) -> list[_Seen]:
        """At most one pass, for those that are new. The column -1 is y."""
        keys = [self._key(*reading) for reading in readings]
        new = {key: reading for key, reading in zip(keys, readings, strict=True)}
        new = {key: reading for key, reading in new.items() if key not in self._seen}
        if new:
            found = self.reader.fold(
                partial(_look, list(new.values()), self.table.derived), _merged
            )
            # Spellings are merged last, since each block may have another.
            for key, seen in zip(new, found, strict=True):
                labels = seen.labels and seen.labels.merged()
                labels = labels.collated() if labels and self._as_in_r else labels
                self._seen[key] = seen._replace(labels=labels)
        return [self._seen[key] for key in keys]

    def _key(self, columns: tuple[int, ...], how: Kernel | str) -> tuple[tuple[int, ...], Any]:
        return columns, None if isinstance(how, str) or self.table.holds_text(columns[0]) else id(
            how
        )

    def holds_labels(self, label: Hashable) -> bool:
        """Whether a column is of categories, booleans, or text that spells no numbers or dates."""
        column = find_column(self.table, label)
        if not self.table.holds_text(column):
            return self.table.holds_labels(column)
        if column not in self._notations:
            try:
                self._notations[column] = notation_of(self.levels(label), self.table.title(column))
            except Unclear as error:
                if error.ambiguous:
                    raise ValueError(str(error)) from None
                self.doubts.append(f"{error} It is taken as labels.")
                self._notations[column] = None
        return self._notations[column] is None

    def levels(self, label: Hashable) -> tuple[Hashable, ...]:
        (seen,) = self.look([((find_column(self.table, label),), LEVELS)])
        return seen.labels.levels if seen.labels else ()

    def names_rows(self, label: Hashable, fewest: int) -> bool:
        """Whether a column of labels has none twice, or too few."""
        (seen,) = self.look([((find_column(self.table, label),), LEVELS)])
        return not fewest <= len(self.levels(label)) < seen.present

    def schema(self, with_outcomes: bool) -> tuple[Schema, tuple[Hashable, ...]]:
        """And y's levels, if they are asked for."""
        readings = [wanted[:2] for wanted in self._wanted]
        found = self.look(readings + [((-1,), LEVELS)] * with_outcomes)
        variables = [self._variable(*w, seen) for w, seen in zip(self._wanted, found, strict=False)]
        labels = found[-1].labels if with_outcomes else None
        outcomes = labels.levels if labels else ()
        if labels and len(outcomes) > 2:  # a declared category may be unused
            outcomes = tuple(level for level in outcomes if tidy(level) in found[-1].occurring)
        if labels and len(outcomes) != 2:
            raise ValueError(
                f"y has {len(outcomes)} different labels, but the binomial needs two; pass two "
                "labels, or proportions from 0 to 1."
            )
        if labels and not labels.declared and all(isinstance(each, str) for each in outcomes):
            outcomes = tuple(sorted(outcomes, key=caseless))  # "Yes" is the success beside "no"
        table = self.table
        return Schema(
            table.labels, table.names, tuple(variables), None, (*table.derived,)
        ), outcomes

    def classes(self, needs_order: bool) -> tuple[Hashable, ...]:
        """y's levels that occur."""
        (seen,) = self.look([((-1,), LEVELS)])
        assert seen.labels is not None
        found = tuple(level for level in seen.labels.levels if tidy(level) in seen.occurring)
        if any(each in (np.inf, -np.inf) for each in found if isinstance(each, float)):
            raise ValueError("y is infinite in some rows, which is no class; drop or recode them.")
        if needs_order and not seen.ordered and any(isinstance(x, str | bytes) for x in found):
            raise ValueError(
                f"y holds text, such as {listed(found)}, and does not say which class is lowest; "
                "pass numbers, or ordered categories, as pandas.Categorical(y, classes, "
                "ordered=True)."
            )
        return found

    def _variable(
        self, columns: tuple[int, ...], how: Kernel | str, term: object, seen: _Seen
    ) -> Variable:
        (column, *more), title, axis, notation = (
            columns,
            self.table.title(columns[0]),
            seen.axis,
            None,
        )
        if isinstance(how, str):
            assert seen.labels is not None
            levels, zoned = seen.labels.levels, seen.labels.zoned
            return Variable(column, None, levels, how == OPEN_LEVELS, tuple(more), None, zoned)
        if seen.labels is not None:
            try:
                notation = self._notations.get(column) or notation_of(
                    seen.labels.levels, title, True
                )
            except Unclear as error:
                raise ValueError(str(error)) from None
            if notation is None:
                raise ValueError(
                    f"{title} holds text, and {term!r} needs numbers or dates; convert it, or use "
                    "Categorical or Random."
                )
            values = values_in(seen.labels.levels, notation, title)
            axis = contract.axis_for(how, values).fitted_to(values)
        assert axis is not None
        if how is AS_GIVEN and axis.kind != "numbers":
            raise ValueError(
                f"{title} holds {axis.kind}, which cannot be `by`, a random slope or an offset, "
                "or share a Smooth "
                "with other columns; convert it to numbers, or use Interaction."
            )
        return Variable(column, axis, notation=notation)


def _look(
    readings: Sequence[tuple[tuple[int, ...], Kernel | str]], derived: Any, given: Given
) -> list[_Seen]:
    found, given.table.derived = [], derived
    for columns, how in readings:
        table, columns = (given.y, (0,)) if columns == (-1,) else (given.table, columns)
        if isinstance(how, str) or table.holds_text(columns[0]):
            labels = table.categories(*columns)
            present = int(np.count_nonzero(labels.codes >= 0))
            counts = np.bincount(labels.codes + 1)[1:] if table is given.y else ()
            occurring = (
                tidy(level) for level, count in zip(labels.levels, counts, strict=False) if count
            )
            bare = labels._replace(codes=np.empty(0, np.intc))
            ordered = table is given.y and _is_ordered(labels, table.column(0))
            found.append(_Seen(bare, present, None, frozenset(occurring), ordered))
            continue
        values = table.numbers(columns[0], contract.axis_for(how).kind == "dates")
        axis = contract.axis_for(how, values).fitted_to(values)
        blank = values.dtype.kind in "Mm" and np.isnat(values).all()
        found.append(_Seen(None, 0, axis._replace(origin=_LAST) if blank else axis))
    return found


def _is_ordered(labels: Labels, column: Any) -> bool:
    """pandas sorts the categories of a column that has no order."""
    if not labels.declared or labels.levels != in_order(labels.levels):
        return labels.declared
    series = wrapped(column)
    return series is None or getattr(getattr(series.to_native(), "dtype", None), "ordered", True)


def _merged(ours: list[_Seen], theirs: list[_Seen]) -> list[_Seen]:
    return list(map(_Seen.merged, ours, theirs))
