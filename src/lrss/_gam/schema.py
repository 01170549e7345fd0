"""From a table to the variables that the terms use, in `fit` and ever after."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.axis import Axis
from .._data.frames import Names
from .._data.rows import refuse_rows
from .._data.table import Codes, Table
from .._errors import listed
from .source import Batch

_UNSEEN = -2


class Variable(NamedTuple):
    """One reading of a column: as numbers on an axis, or as levels."""

    column: int
    axis: Axis | None = None
    levels: tuple[Hashable, ...] = ()
    open: bool = False  # an unseen level is one more, and no error


class Schema(NamedTuple):
    labels: tuple[Hashable, ...]  # of all the columns that were fitted
    names: Names  # the same, if they are names and not positions
    variables: tuple[Variable, ...]

    def label(self, variable: int) -> Hashable:
        return self.labels[self.variables[variable].column]

    def read(self, X: Any, wanted: Iterable[int]) -> tuple[Batch, Table]:
        """These variables of new rows. What is missing is NaN, or the code -1."""
        table, wanted = X if isinstance(X, Table) else Table(X), list(wanted)
        columns = sorted({self.variables[key].column for key in wanted})
        if table.bare and len(columns) > 1:
            table = table.as_one_row()
        return self.encode(table, wanted, self._locate(table, columns)), table

    def encode(
        self, table: Table, wanted: Iterable[int], places: dict[int, int] | None = None
    ) -> Batch:
        """`places` maps the fitted columns to the table's, if they differ."""
        numbers, codes = {}, {}
        for key in wanted:
            variable = self.variables[key]
            index = variable.column if places is None else places[variable.column]
            if variable.axis is None:
                codes[key] = _codes(table, index, variable, places is None)
            else:
                values = table.numbers(index, variable.axis.kind == "dates")
                numbers[key] = variable.axis.numbers(values, table.title(index))
        return Batch(numbers, codes, np.broadcast_to(0.0, table.length))

    def _locate(self, table: Table, columns: list[int]) -> dict[int, int]:
        width = len(table.labels)
        if table.names is not None and all(self.labels[j] in table.names for j in columns):
            return {j: find_column(table, self.labels[j]) for j in columns}
        if len(columns) == width == 1 and (table.bare or not table.names or len(self.labels) == 1):
            return {columns[0]: 0}
        if table.names is not None and self.names is not None:
            return {j: find_column(table, self.labels[j]) for j in columns}
        if width != len(self.labels) and columns:
            raise ValueError(
                f"X has {width} features, but GAM is expecting {len(self.labels)} features as "
                "input; pass all the columns that were fitted, in their order, or a frame or a "
                "dict."
            )
        return {j: j for j in columns}


def find_column(table: Table, label: Hashable) -> int:
    count = table.labels.count(label)
    if count == 1:
        return table.labels.index(label)
    if count:
        raise ValueError(f"X has {count} columns named {label!r}; rename or drop all but one.")
    if table.names is None and type(label) is int and 0 <= label < len(table.labels):
        return label
    raise ValueError(f"X has no column {label!r}; use one of {listed(table.labels)}.")


def _codes(table: Table, index: int, variable: Variable, fitting: bool) -> Codes:
    """In a fit, a level can be unknown only in rows that do not count."""
    labels = table.categories(index)
    unseen = 0 if fitting else len(variable.levels) if variable.open else _UNSEEN
    codes = labels.recoded(variable.levels, unseen)
    if unseen == _UNSEEN and (codes == _UNSEEN).any():
        level = labels.levels[labels.codes[np.argmax(codes == _UNSEEN)]]
        raise ValueError(
            f"{table.title(index)} has the level {level!r}, which fit did not see; use one of "
            f"{listed(variable.levels)}, or fit a Random term, which allows for new levels."
        )
    return codes


def counted_rows(
    batch: Batch, titles: dict[int, str], omit: bool, finite: bool = False
) -> NDArray[np.bool_] | None:
    """Refuses faulty rows, and marks those that count, or gives None if all do.

    With `finite`, only the weights' numbers are looked through.
    """
    named = [(titles[key], values) for key, values in batch.numbers.items()]
    named = [] if finite else [*named, ("y", batch.y), ("offset", batch.offset)]
    named.append(("sample_weight", batch.w))
    with np.errstate(over="ignore", invalid="ignore"):
        doubtful = [
            (n, v)
            for n, v in named
            if v is not None and v.dtype.kind == "f" and not np.isfinite(v.sum())
        ]
    gaps = [
        (titles[key], codes < 0) for key, codes in batch.codes.items() if codes.min(initial=0) < 0
    ]
    weighs = batch.w is None or batch.w.min(initial=1) > 0
    if weighs and not doubtful and not gaps:
        return None
    kept = np.ones(batch.rows, bool) if batch.w is None else batch.w != 0
    if batch.w is not None:
        refuse_rows("sample_weight", "negative", batch.w < 0)
    for name, values in doubtful:
        refuse_rows(name, "infinite", np.isinf(values) & kept)
    for name, missing in gaps + [(name, np.isnan(values)) for name, values in doubtful]:
        if not omit:
            refuse_rows(name, "missing", missing & kept)
        kept &= ~missing
    return kept
