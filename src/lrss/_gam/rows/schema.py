"""From a table to the variables that the terms use, in `fit` and ever after."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data.axis import Axis
from ..._data.expressions import Recipe, sources
from ..._data.frames import Names
from ..._data.functions import place_of
from ..._data.labels import Codes, Known, Labels, tidy
from ..._data.rows import refuse_rows
from ..._data.table import Table
from ..._data.times import Zoned, check_zoned
from ..._errors import listed
from ..._lazy import lazy
from .source import Batch, mask_of

_UNSEEN = -2


class _Reading(NamedTuple):
    column: int
    axis: Axis | None = None
    levels: tuple[Hashable, ...] = ()
    open: bool = False  # an unseen level is one more, and no error
    more: tuple[int, ...] = ()  # further columns, whose combinations are the levels
    notation: str | None = None  # of numbers or dates that came as text
    zoned: Zoned = None  # of levels that are times
    keeps: bool = False  # a row that lacks it still counts


class Variable(_Reading):
    """One reading of a column: as numbers on an axis, or as levels."""

    @lazy
    def known(self) -> Known:
        """It is kept, so that one record costs the same whatever the number of levels."""
        return Known(self.levels)

    def __getstate__(self) -> None:
        """A pickle holds the fields alone, whatever has been asked of the model."""

    @property
    def columns(self) -> tuple[int, ...]:
        return self.column, *self.more


class Schema(NamedTuple):
    labels: tuple[Hashable, ...]  # of all the columns that were fitted
    names: Names  # the same, if they are names and not positions
    variables: tuple[Variable, ...]
    offset: int | None = None  # the variable that is added to the linear predictor
    derived: tuple[tuple[Hashable, Recipe], ...] = ()  # further columns, after those of `labels`
    intercept: bool = True  # false if a formula drops it, and no factor brings it back

    @property
    def known(self) -> Names:
        """The names by which a row is told from a column. One bare column may have had one."""
        return self.names or (self.labels if isinstance(self.labels[0], str) else None)

    def label(self, variable: int) -> Hashable:
        labels = tuple(map(self.column_label, self.variables[variable].columns))
        return labels if labels[1:] else labels[0]

    def column_label(self, column: int) -> Hashable:
        return self.labels[column] if column < len(self.labels) else self._derived(column)[0]

    def is_cross(self, variable: int) -> bool:
        """Whether its levels are the cells of crossed factors."""
        return self._recipe(self.variables[variable].column)[0] == "cross"

    def references(self, variable: int) -> list[Hashable]:
        """Of crossed factors, each one's first level: that of its own term, if it has one."""
        alone = (each for each in self.variables if each.levels and not each.more)
        firsts = {self._recipe(each.column): each.levels[0] for each in alone}
        cross: Any = self.variables[variable]
        parts = zip(self._recipe(cross.column)[1:], cross.levels[0], strict=True)
        return [firsts.get(part, firsts.get(part[1], level)) for part, level in parts]

    def _recipe(self, column: int) -> Recipe:
        return ("column", column) if column < len(self.labels) else self._derived(column)[1]

    def _derived(self, column: int) -> tuple[Hashable, Recipe]:
        return self.derived[column - len(self.labels)]

    def title(self, variable: int) -> str:
        return f"X's column {self.label(variable)!r}"

    def columns(self, variables: Iterable[int]) -> set[int]:
        """Those of the table, from which these variables are read or worked out."""
        own = {column for key in variables for column in self.variables[key].columns}
        if not self.derived:
            return own
        given = {j for j in own if j < len(self.labels)}
        return given.union(*(sources(self._derived(j)[1]) for j in own - given))

    def _with_derived(self, table: Table, places: dict[int, int]) -> dict[int, int]:
        """And the places of the derived columns whose sources are there."""

        def moved(recipe: Recipe) -> Recipe:
            if recipe[0] in ("column", "constant"):
                return ("column", places[recipe[1]]) if recipe[0] == "column" else recipe
            return recipe[0], *map(moved, recipe[1:])

        return places | {
            j: table.derive(label, moved(recipe))
            for j, (label, recipe) in enumerate(self.derived, len(self.labels))
            if set(sources(recipe)) <= places.keys()
        }

    def pooled(self, batch: Batch) -> Batch:
        """With one code for all the unseen levels of a variable, as a block has."""
        counts = {key: len(self.variables[key].levels) for key in batch.codes}
        return batch._replace(codes={k: np.minimum(c, counts[k]) for k, c in batch.codes.items()})

    def read(
        self, table: Table, wanted: Iterable[int], ignored: Any = False
    ) -> tuple[Batch, dict[int, tuple[Hashable, ...]]]:
        """These variables of new rows. What is missing is NaN, or the code -1.

        Also gives the rows' own levels of each open variable. An unseen level's code is its place
        among those, plus the count of fitted ones. Any other unseen level is refused, except in a
        row that is `ignored` or lacks a value: the fit may have omitted that very row.
        """
        wanted = list(wanted)
        columns = sorted(self.columns(wanted))
        if table.own_name and self.names and all(isinstance(self.labels[j], str) for j in columns):
            table.names = table.labels  # a Series is the column that its name says
        elif table.bare and len(columns) > 1:
            table = table.as_one_row()
        places = self._with_derived(table, self._locate(table, columns))
        own = {
            key: tidy(table.categories(*map(places.__getitem__, variable.columns)).merged().levels)
            for key in wanted
            if (variable := self.variables[key]).open
        }
        batch = self.encode(table, wanted, places)
        for key, codes in batch.codes.items():
            if codes.min(initial=0) == _UNSEEN:
                gaps = [np.isnan(x) for x in batch.numbers.values()]
                gaps += [each == -1 for each in batch.codes.values()]
                if (unseen := (codes == _UNSEEN) & ~(np.any(gaps, axis=0) | ignored)).any():
                    raise self._unseen(table, places, key, int(unseen.argmax()))
        return batch, own

    def _unseen(self, table: Table, places: dict[int, int], key: int, row: int) -> ValueError:
        variable = self.variables[key]
        labels, title = (
            table.categories(*map(places.__getitem__, variable.columns)),
            table.title(places[variable.column]),
        )
        return ValueError(
            f"{title} has the level {labels.levels[labels.codes[row]]!r}, which fit did not see; "
            f"use one of {listed(variable.levels)}. Only a Random term allows new levels, "
            'and a Categorical under unseen="average"; a curve for each level cannot.'
        )

    def encode(
        self, table: Table, wanted: Iterable[int], places: dict[int, int] | None = None
    ) -> Batch:
        """`places` maps the fitted columns to the table's, if they differ."""
        numbers, codes = dict[int, Any](), dict[int, Any]()
        table.derived = list(self.derived) if places is None else table.derived
        for key in wanted:
            variable = self.variables[key]
            index, *more = (j if places is None else places[j] for j in variable.columns)
            if variable.axis is None:
                labels = table.categories(index, *more)
                codes[key] = _codes(labels, variable, table.title(index), places is None)
            else:
                values = table.values(index, variable.notation, variable.axis.kind == "dates")
                numbers[key] = variable.axis.numbers(values, table.title(index))
            if variable.keeps:
                own, lacks = (
                    (codes, codes[key] == -1) if key in codes else (numbers, np.isnan(numbers[key]))
                )
                if lacks.any():
                    own[key], numbers[mask_of(key)] = np.where(lacks, 0, own[key]), 1.0 - lacks
        return Batch(numbers, codes, np.broadcast_to(0.0, table.length))

    def _locate(self, table: Table, columns: list[int]) -> dict[int, int]:
        width = len(table.labels)
        if table.names is not None and all(self.labels[j] in table.names for j in columns):
            return {j: find_column(table, self.labels[j]) for j in columns}
        named = table.names is not None and self.names is not None
        if len(columns) == width == 1 and (table.bare or not table.names or len(self.labels) == 1):
            # A number is no name, for a frame that was made from an array has numbers.
            labels = table.labels[0], self.labels[columns[0]]
            if not (named and all(isinstance(label, str) for label in labels)):
                return {columns[0]: 0}
        if named:
            return {j: find_column(table, self.labels[j]) for j in columns}
        if table.records and len(columns) > 0 and not table.has_positions:
            raise ValueError(
                "X is records with names, but the model was fitted to columns without any; pass "
                "an array with the columns in their fitted order, or fit it to named columns."
            )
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
    if table.has_positions and type(label) is int and 0 <= label < len(table.labels):
        return label
    if (place := place_of(label, table)) is not None:
        return place
    if table.own_name:
        raise ValueError(
            f"X is a column named {table.own_name!r}, but {label!r} is needed; rename it, or pass "
            "a frame, or its values alone."
        )
    if table.records and any(str(name).lstrip("_").isdigit() for name in table.labels):
        raise ValueError(
            f"X's tuples have no field {label!r}, and have lost some names, as `itertuples` does "
            'to those with spaces; pass the frame, or its to_dict("records").'
        )
    raise ValueError(f"X has no column {label!r}; use one of {listed(table.labels)}.")


def _codes(labels: Labels, variable: Variable, title: str, fitting: bool) -> Codes:
    """In a fit, a level can be unknown only in rows that do not count."""
    check_zoned(labels.zoned, variable.zoned, title)
    codes = labels.recoded(variable.known, 0 if fitting else _UNSEEN)
    if variable.open and not fitting and (unseen := codes == _UNSEEN).any():
        return np.where(unseen, len(variable.levels) + labels.merged().codes, codes)
    return codes


def counted_rows(
    batch: Batch, titles: dict[int, str], omit: bool, finite: bool = False
) -> NDArray[np.bool_] | None:
    """Refuses faulty rows, and marks those that count, or gives None if all do.

    With `finite`, only the weights' numbers are looked through.
    """
    named = [(titles[key], values) for key, values in batch.numbers.items() if key >= 0]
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
