"""A table of named columns, each read on demand as numbers, times or labels."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._lazy import changed
from . import frames
from .arrays import as_array, refuse_sparse, unwrap
from .deferred import computed, is_lazy
from .expressions import Evaluator, Recipe, gives_labels, is_test
from .labels import Labels, as_labels, combined
from .notation import notation_of, values_in
from .records import Records, drained, records_of, restored
from .ties import by_identity


class Table:
    """From a frame, a dict of columns, records, a matrix or one bare column.

    `names` is None if the columns have none, and they then go by their positions.
    """

    def __init__(self, value: Any, name: str = "X", fitted: frames.Names = None) -> None:
        """`fitted` are the names that a model knows, which tell one row from a column."""
        refuse_sparse(value, name)
        value, self.name = _without_nested(drained(value), fitted), name
        if fitted and isinstance(value, list | tuple) and not value:
            value = {label: [] for label in fitted}
        records = records_of(value)
        if records is None and _is_a_row(value, fitted):
            records = Records({k: [v] for k, v in value.items()}, True, False)
        self.records, value = records, records.columns if records else value
        self.names = (
            tuple(map(frames.as_label, value))
            if isinstance(value, Mapping)
            else frames.column_names(value)
        )
        if records and records.ordered and fitted and self.names:
            self.names = restored(self.names, fitted)
        self._later = fitted is not None  # than the fit
        self.single = False  # one bare value or row
        self.bare = False  # one bare column
        self._read: dict[tuple[Any, bool], Any] = {}
        self._kinds: dict[int, str] = {}
        self.derived: list[tuple[Hashable, Recipe]] = []  # further columns, after those given
        # What `functions` has made of labels that are expressions, and has learnt for them.
        self.recipes: dict[Hashable, Recipe] = {}
        self.tallies: dict[Recipe, Any] = {}
        self._columns = self._split(value)
        self.single = records.single if records else self.single
        if not self._columns:
            raise ValueError(
                f"{name} has 0 feature(s) "
                f"(shape=({np.shape(value)[0] if self.names is None else 0}, 0)) while a minimum "
                "of 1 is required; pass at least one column."
            )
        lengths = {len(column) for column in self._columns}
        if len(lengths) > 1:
            raise ValueError(
                f"{name} has columns of the lengths {sorted(lengths)}; make them equal."
            )
        self.length = lengths.pop()
        self.own_name = frames.own_name(value) if self.bare else None
        self.labels: tuple[Hashable, ...] = self.names or tuple(range(len(self._columns)))
        if self.bare and (own := getattr(value, "name", None)) not in (None, ""):
            self.labels = (frames.as_label(own),)

    def _split(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            columns = computed(*_aligned(list(value.values()), self.name))
            lengths = [len(column) for column in columns if not _is_scalar(column)]
            self.single = not lengths
            for column in (c for c in columns if hasattr(type(c), "columns")):
                if len(names := frames.column_names(column) or ()) != 1 or not hasattr(
                    column, "iloc"
                ):
                    raise ValueError(
                        f"{self.name} holds a frame, of the columns {list(names)}; give a Series."
                    )
            return [[c] * max(lengths, default=1) if _is_scalar(c) else c for c in columns]
        (value,) = computed(value)
        if hasattr(value, "iloc") and value.ndim == 2:  # pandas, whose plain columns need no help
            plain = [(each, isinstance(each.dtype, np.dtype)) for _, each in value.items()]
            return [each.to_numpy() if is_plain else each for each, is_plain in plain]
        frame = frames.wrapped(value)
        if frame is not None:
            found = frames.columns_of(frame)
            self.bare = found is None
            return [frame] if found is None else found
        array = unwrap(value, self.name)
        if array.dtype.names:
            self.names = array.dtype.names
            return [array[field].reshape(-1) for field in array.dtype.names]
        if array.ndim > 2:
            raise ValueError(f"{self.name} has shape {array.shape}; use (n,) or (n, columns).")
        self.single, self.bare = array.ndim == 0, array.ndim < 2
        return [array.reshape(-1)] if self.bare else list(array.T)

    @property
    def has_positions(self) -> bool:
        """Whether a column may be named by its position."""
        return self.names is None or bool(self.records and self.records.ordered)

    def derive(self, label: Hashable, recipe: Recipe) -> int:
        """The place of a column that is worked out from the others."""
        if (label, recipe) not in self.derived:
            self.derived.append((label, recipe))
        return len(self.labels) + self.derived.index((label, recipe))

    def alone(self, index: int, name: Hashable) -> "Table":
        """One column, as a table. A test's outcomes count as 0 and 1."""
        recipe = self._recipe(index)
        if recipe and gives_labels(recipe) and not is_test(recipe):
            labels = self.categories(index)
            found = Table({name: np.fromiter([*labels.levels, None], object)[labels.codes]}, "y")
            found._kinds[0], found._read[(0,), True] = "labels", labels
            return found
        return Table({name: self.numbers(index) if recipe else self._columns[index]}, "y")

    def with_column(self, index: int, value: Any, whole: bool = False) -> "Table":
        """With this value in every row of one column or, if it is `whole`, with this column."""
        if not whole:
            is_label = self.holds_labels(index) or isinstance(value, str)
            one = np.fromiter([value], object) if is_label else as_array([value], "contrast")
            value = one.repeat(self.length, axis=0)
        others = set(range(len(self.labels))) - {index}
        return changed(
            self,
            _columns=[value if j == index else each for j, each in enumerate(self._columns)],
            _kinds={j: kind for j, kind in self._kinds.items() if j in others},
            _read={key: x for key, x in self._read.items() if others.issuperset(np.ravel(key[0]))},
            derived=list(self.derived),
        )

    def column(self, index: int) -> Any:
        """As it was given."""
        return self._columns[index]

    def recipe(self, index: int) -> Recipe:
        return self._recipe(index) or ("column", index)

    def _recipe(self, index: int) -> Recipe | None:
        is_derived = self.derived and index >= len(self.labels)
        return self.derived[index - len(self.labels)][1] if is_derived else None

    def fold(self, task: Callable[["Table"], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """A task's result on all the rows. `DaskReader` puts its own in this one's place."""
        return task(self)

    def evaluator(self) -> Evaluator:
        return Evaluator(self.values, self.categories, self.title)

    def as_one_row(self) -> "Table":
        """A bare column's entries, as one row."""
        values = self._columns[0]
        native = values.to_native() if hasattr(values, "to_native") else values
        names = native.index if hasattr(native, "iloc") else range(len(values))
        row = Table(dict(zip(names, unwrap(values, self.name), strict=True)), self.name)
        row.names = row.names if row.names != tuple(range(len(values))) else None
        return row

    def title(self, index: int) -> str:
        """How an error names a column."""
        if self._recipe(index):
            return str(self.derived[index - len(self.labels)][0])
        return self.name if self.bare else f"{self.name}'s column {self.labels[index]!r}"

    def holds_labels(self, index: int) -> bool:
        """Whether a column is text, booleans or categories."""
        return self._kind(index) != "numbers"

    def holds_text(self, index: int) -> bool:
        """Whether it may spell numbers or dates. Declared categories do not."""
        return self._kind(index) == "text"

    def _kind(self, index: int) -> str:
        if recipe := self._recipe(index):
            return "labels" if gives_labels(recipe) else "numbers"
        if index not in self._kinds:
            self._kinds[index] = _kind_of(self._columns[index], self.title(index))
        return self._kinds[index]

    def holds_integers(self, index: int) -> bool:
        if self._recipe(index):
            return False
        return unwrap(self._columns[index], self.title(index)).dtype.kind in "iu"

    def values(self, index: int, notation: str | None = None, dates: bool = False) -> NDArray[Any]:
        """As `numbers`, but text is read too: in this notation, or in the one that it shows."""
        if (index, False) not in self._read and self.holds_text(index):
            labels, title = self.categories(index), self.title(index)
            if notation := notation or notation_of(labels.levels, title, wanted=True):
                return values_in(labels.levels, notation, title)[labels.codes]
        return self.numbers(index, dates)

    def numbers(self, index: int, dates: bool = False) -> NDArray[Any]:
        """Numbers or times."""
        if (recipe := self._recipe(index)) and (index, False) not in self._read:
            self._read[index, False] = self.evaluator().numbers(recipe)
        if (index, False) not in self._read:
            array = as_array(self._columns[index], self.title(index), dates)
            if array.shape[1:] not in ((), (1,)):
                raise ValueError(f"{self.title(index)} has shape {array.shape}; use (n,).")
            self._read[index, False] = array.reshape(-1)
        return self._read[index, False]

    def categories(self, index: int, *more: int) -> Labels:
        """Of one column, or of the combinations of several."""
        if (key := ((index, *more), True)) not in self._read:
            if not more and (recipe := self._recipe(index)):
                return self._read.setdefault(key, self.evaluator().labels(recipe))
            self._read[key] = (
                combined([self.categories(each) for each in key[0]])
                if more
                else as_labels(self._columns[index], self.title(index), self._later)
            )
        return self._read[key]


def _is_a_row(value: Any, fitted: frames.Names) -> bool:
    """Whether a pandas Series is indexed by the names of columns, and is not itself one."""
    if not (fitted and hasattr(value, "iloc") and value.ndim == 1) or is_lazy(value):
        return False
    named = [label for label in fitted if not isinstance(label, int | float)]
    if value.index.dtype.kind != "O" or value.name in named:
        return False
    if (found := not set(named).isdisjoint(value.index)) and not value.index.is_unique:
        raise ValueError("X is a row in which a name repeats; rename or drop all but one.")
    return found


def _without_nested(value: Any, fitted: frames.Names) -> Any:
    """One record may hold lists or dicts beside its fitted fields. They are not columns."""
    if not (fitted and isinstance(value, Mapping)):
        return value
    known = [each for name, each in value.items() if name in fitted]
    if known and all(map(_is_scalar, known)):
        return {name: each for name, each in value.items() if _is_scalar(each)}
    return value


def _kind_of(column: Any, name: str) -> str:
    series = frames.wrapped(column)
    if series is not None and frames.is_label_type(series):
        return "text" if frames.is_text_type(series) else "labels"
    array = unwrap(column, name)
    if array.dtype.kind != "O":
        return {"U": "text", "T": "text", "S": "labels", "b": "labels"}.get(
            array.dtype.kind, "numbers"
        )
    if array.size and isinstance(array.flat[0], str):
        return "text"
    types = set(map(type, by_identity(array.reshape(-1))[1]))
    if any(issubclass(kind, str) for kind in types):
        return "text"
    return (
        "labels" if any(issubclass(kind, bytes | bool | np.bool_) for kind in types) else "numbers"
    )


def _is_scalar(value: Any) -> bool:
    return (
        isinstance(value, str | bytes)
        or not hasattr(value, "__len__")
        or getattr(value, "ndim", 1) == 0
    )


def _aligned(columns: list[Any], name: str) -> list[Any]:
    """Columns that are themselves dicts, as from `DataFrame.to_dict()`, go by their keys."""
    keyed = [column for column in columns if isinstance(column, Mapping)]
    if any(column.keys() != keyed[0].keys() for column in keyed):
        raise ValueError(f"{name}'s columns are dicts with different keys; pass lists instead.")
    return [[c[key] for key in keyed[0]] if isinstance(c, Mapping) else c for c in columns]
