"""From the caller's table to clean rows, and to terms that know their variables."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._data.arrays import as_numbers
from .._data.axis import Axis
from .._data.frames import computed
from .._data.rows import Y_IS_NONE, as_column
from .._data.table import Labels, Table, in_order
from ..kernels import Kernel, Polynomial, ThinPlate
from ..kernels import _contract as contract
from .census import FOR_CENTRES, FOR_KNOTS, FOR_OUTLINE, Census
from .schema import Schema, Variable, counted_rows, find_column
from .settings import Settings
from .source import Batch, InMemory, Source
from .specs import Categorical, Interaction, Linear, Random, Smooth, Term

T = TypeVar("T")

CUBIC = Polynomial()
_MOST_FIXED_LEVELS = 30  # of a chosen Categorical; more are better shrunk together


class Bound(NamedTuple):
    """A term with its variables. A Smooth has one kernel, and an Interaction one for each."""

    term: Term
    variables: tuple[int, ...]
    kernels: tuple[Kernel, ...] = ()
    by: int | None = None

    @property
    def uses(self) -> tuple[int, ...]:
        return self.variables if self.by is None else (*self.variables, self.by)


class Given(NamedTuple):
    """One block of what the caller passed."""

    table: Table
    y: Any
    w: Any
    offset: Any

    @classmethod
    def of(cls, X: Any, y: Any, w: Any, offset: Any) -> "Given":
        if y is None:
            raise ValueError(Y_IS_NONE)
        if isinstance(X, dict) and not hasattr(X, "nnz"):
            *columns, y, w, offset = computed(*X.values(), y, w, offset)
            X = dict(zip(X, columns, strict=True))
        else:
            X, y, w, offset = computed(X, y, w, offset)
        table = Table(X)
        response = Table(y, "y")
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

    def response(self, outcomes: tuple[Hashable, ...]) -> Any:
        """y as numbers. `outcomes` are the labels of a failure and a success, if it has labels."""
        if not outcomes:
            return as_numbers(self.y.numbers(0), "y")
        codes = self.y.categories(0).recoded(outcomes, -2)
        if (codes == -2).any():
            raise ValueError(f"y has labels other than the two that were fitted; use {outcomes}.")
        return np.where(codes < 0, np.nan, codes)

    def clean(
        self, schema: Schema, outcomes: tuple[Hashable, ...], omit: bool, finite: bool
    ) -> tuple[Batch, Any]:
        """The rows, and a mask of those that count."""
        batch = schema.encode(self.table, range(len(schema.variables)))
        batch = batch._replace(y=self.response(outcomes), w=self.w, offset=self.offset)
        titles = {key: self.table.title(v.column) for key, v in enumerate(schema.variables)}
        return batch, counted_rows(batch, titles, omit, finite)


class Reader:
    """The caller's data in memory. `head` shows the columns' names and types."""

    def __init__(self, head: Given) -> None:
        self.head = head

    def fold(self, task: Callable[[Given], T], merge: Callable[[T, T], T]) -> T:
        return task(self.head)

    def source(
        self, schema: Schema, outcomes: tuple[Hashable, ...], settings: Settings, finite: bool
    ) -> Source:
        return InMemory(
            *self.head.clean(schema, outcomes, settings.omit, finite), settings.n_threads
        )


class Data(NamedTuple):
    schema: Schema
    outcomes: tuple[Hashable, ...]
    source: Source
    census: Census
    terms: list[Bound]
    noise_terms: list[Bound] | None  # if they were stated
    time: int | None  # the variables of AR1
    group: int | None


class _Wanted:
    """The columns that a fit reads, each with the kernel of its axis, or its kind of factor."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.readings: list[tuple[int, Kernel | str]] = []

    def add(self, label: Hashable, reading: Kernel | str, term: object) -> int:
        column = find_column(self.table, label)
        if not isinstance(reading, str) and self.table.holds_labels(column):
            try:
                self.table.numbers(column, contract.axis_for(reading).kind == "dates")
            except ValueError:
                raise ValueError(
                    f"{self.table.title(column)} holds text, and {term!r} needs numbers or dates; "
                    "convert it, or use Categorical or Random."
                ) from None
        if (column, reading) not in self.readings:
            self.readings.append((column, reading))
        return self.readings.index((column, reading))

    def bind(self, terms: tuple[Term, ...]) -> list[Bound]:
        terms = _with_main_effects(terms)
        return [self._bound(term, terms) for term in terms]

    def _bound(self, term: Term, terms: tuple[Term, ...]) -> Bound:
        if isinstance(term, Categorical | Random):
            return Bound(term, (self.add(term.columns[0], type(term).__name__, term),))
        if isinstance(term, Interaction):
            kernels = tuple(kernel_of(_main_effects(terms, label)[0]) for label in term.columns)
            pairs = zip(term.columns, kernels, strict=True)
            return Bound(term, tuple(self.add(*pair, term) for pair in pairs), kernels)
        if not isinstance(term, Smooth):
            return Bound(term, (self.add(term.columns[0], CUBIC, term),))
        kernel, count, by = kernel_of(term), len(term.columns), None
        if contract.dimension(kernel) not in (None, count):
            raise ValueError(
                f"{term!r} has {count} column(s), but its kernel takes "
                f"{contract.dimension(kernel)}; change the kernel, or use Interaction for two "
                "columns in different units."
            )
        if term.by is not None:
            labels = self.table.holds_labels(find_column(self.table, term.by))
            by = self.add(term.by, "Categorical" if labels else _AS_GIVEN, term)
        reading = kernel if count == 1 else _AS_GIVEN
        return Bound(term, tuple(self.add(c, reading, term) for c in term.columns), (kernel,), by)


_AS_GIVEN = Kernel()  # whose axis leaves numbers their own origin


def kernel_of(term: Smooth) -> Kernel:
    return term.kernel or (CUBIC if len(term.columns) == 1 else ThinPlate())


def _main_effects(terms: tuple[Term, ...], label: Hashable) -> list[Smooth]:
    return [t for t in terms if isinstance(t, Smooth) and t.columns == (label,) and t.by is None]


def _with_main_effects(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """Refuses repeats, and puts a missing Smooth before the Interaction that needs it."""
    complete: list[Term] = []
    seen: list[Any] = []
    for term in terms:
        for label in term.columns if isinstance(term, Interaction) else ():
            if not _main_effects((*terms, *complete), label):
                complete.append(Smooth(label))
        key = type(term), set(term.columns), isinstance(term, Smooth) and (kernel_of(term), term.by)
        if key in seen:
            raise ValueError(f"terms has {term!r} repeated; give each term once.")
        seen.append(key)
        complete.append(term)
    return tuple(complete)


def read(reader: Reader, settings: Settings) -> Data:
    table = reader.head.table
    wanted, stated = _Wanted(table), settings.terms
    if stated is None:
        kinds = [Categorical if table.holds_labels(j) else Smooth for j in range(len(table.labels))]
        stated = tuple(kind(label) for kind, label in zip(kinds, table.labels, strict=True))
    terms = wanted.bind(stated)
    uneven, ar1 = settings.uneven, settings.ar1
    noise_terms = wanted.bind(uneven.terms) if uneven and uneven.terms is not None else None
    time = wanted.add(ar1.time, CUBIC, ar1) if ar1 and ar1.time is not None else None
    group = wanted.add(ar1.group, "Random", ar1) if ar1 and ar1.group is not None else None

    labelled = settings.family == "binomial" and _has_two_labels(reader.head.y)
    *found, outcomes = reader.fold(partial(_readings, wanted.readings, labelled), _merge_readings)
    variables = [
        Variable(column, None, seen.levels, how == "Random")
        if isinstance(seen, Labels)
        else Variable(column, seen)
        for (column, how), seen in zip(wanted.readings, found, strict=True)
    ]
    if labelled and len(outcomes.levels) != 2:
        raise ValueError(
            f'y has {len(outcomes.levels)} different labels, and family="binomial" needs two; '
            "pass two labels, or proportions from 0 to 1."
        )
    labels = outcomes.levels if labelled else ()
    schema = Schema(table.labels, table.names, tuple(variables))
    for finite in (True, False):  # most data are, and the census shows it at no cost
        source = reader.source(schema, labels, settings, finite)
        with np.errstate(all="ignore"):
            census = _census(source, schema, terms + (noise_terms or []))
        if census.is_finite:
            break
    _check_rows(census)
    if not all(counts.all() for counts in census.counts.values()):  # levels only in dropped rows
        for key, counts in census.counts.items():
            present = tuple(variables[key].levels[k] for k in np.flatnonzero(counts))
            variables[key], census.counts[key] = (
                variables[key]._replace(levels=present),
                counts[counts > 0],
            )
        schema = schema._replace(variables=tuple(variables))
        source = reader.source(schema, labels, settings, finite)
    data = Data(schema, labels, source, census, terms, noise_terms, time, group)
    return data if settings.terms is not None else _with_chosen_terms(data)


def _has_two_labels(y: Table) -> bool:
    """Booleans and categories of 0 and 1 are read as numbers, so that one outcome may be absent."""
    if not y.holds_labels(0):
        return False
    levels = y.categories(0).levels
    return not levels or not set(levels) <= {0, 1}


def _readings(readings: list[tuple[int, Any]], labelled: bool, given: Given) -> list[Any]:
    """For each, one block's axis or levels. Then y's levels."""
    table, found = given.table, list[Any]()
    for column, how in readings:
        if isinstance(how, str):
            found.append(table.categories(column)._replace(codes=np.empty(0, np.intc)))
            continue
        values = table.numbers(column, contract.axis_for(how).kind == "dates")
        blank = values.dtype.kind in "Mm" and np.isnat(values).all()
        axis = contract.axis_for(how, values)
        if how is _AS_GIVEN and axis.kind != "numbers":
            raise ValueError(
                f"{table.title(column)} holds {axis.kind}, which cannot be `by` or share a Smooth "
                "with other columns; convert it to numbers, or use Interaction."
            )
        found.append(axis._replace(origin=_LAST) if blank else axis)
    outcomes = given.y.categories(0)._replace(codes=np.empty(0, np.intc)) if labelled else None
    return [*found, outcomes]


_LAST = Axis().origin + 2**100  # the origin of a block that has no times, which any other precedes


def _merge_readings(ours: list[Any], theirs: list[Any]) -> list[Any]:
    def merge(a: Any, b: Any) -> Any:
        if isinstance(a, Labels):
            levels = dict.fromkeys(a.levels + b.levels)
            return a if a.levels == b.levels else a._replace(levels=in_order(levels))
        return a and min(a, b, key=lambda axis: axis.origin)

    return list(map(merge, ours, theirs))


def _census(source: Source, schema: Schema, terms: list[Bound]) -> Census:
    variables = dict(enumerate(schema.variables))
    groups: dict[tuple[int, ...], int] = {
        (key,): FOR_KNOTS for key, v in variables.items() if v.axis is not None
    }
    groups |= {t.variables: FOR_OUTLINE for t in terms if isinstance(t.term, Interaction)}
    groups |= {
        t.variables: FOR_CENTRES
        for t in terms
        if isinstance(t.term, Smooth) and len(t.variables) > 1
    }
    levels = {
        key: len(variable.levels) for key, variable in variables.items() if variable.axis is None
    }
    return source.fold(partial(Census.of, groups, levels), Census.merged).settled()


def _check_rows(census: Census) -> None:
    if census.survey.rows < 2:
        raise ValueError(
            f"X and y have {'one sample' if census.survey.rows else 'no rows'} to fit: the rest "
            "are missing, or their sample_weight is zero. Pass more rows of positive weight."
        )
    census.survey.check_magnitudes()


def _with_chosen_terms(data: Data) -> Data:
    """Each column's term, by its count of values. Constants and identifiers say nothing."""
    chosen = []
    for bound in data.terms:
        (key,), (label,) = bound.variables, bound.term.columns
        if isinstance(bound.term, Categorical):
            count = len(data.census.counts[key])
            if 1 < count < data.census.survey.rows:
                kind = Categorical if count <= _MOST_FIXED_LEVELS else Random
                chosen.append(Bound(kind(label), (key,)))
            continue
        spread = data.census.spreads[key,]
        if len(spread.points) > 2 or not spread.whole:
            chosen.append(bound)
        elif len(spread.points) == 2:
            chosen.append(Bound(Linear(label), (key,)))
    return data._replace(terms=chosen, schema=opened_for(data.schema, chosen))


def opened_for(schema: Schema, terms: list[Bound]) -> Schema:
    """With unseen levels allowed where a chosen term has become Random."""
    random = {bound.variables[0] for bound in terms if isinstance(bound.term, Random)}
    return schema._replace(
        variables=tuple(
            v._replace(open=v.open or k in random) for k, v in enumerate(schema.variables)
        )
    )
