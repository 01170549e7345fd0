"""From the caller's table to clean rows, and to terms that know their variables."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from .._data.copies import find_copies, interpolated_copies, may_interpolate
from .._data.expressions import sources
from .._data.labels import near_twins
from .._data.table import Table
from .._errors import listed
from .._types import Floats
from .families.base import Family
from .families.classes import MOST_CLASSES
from .formula.text import Formula
from .formula.translation import Translated, translate
from .model.design import MOST_COLUMNS
from .rows.census import FOR_KNOTS, Census
from .rows.reading import AS_GIVEN, CUBIC, LEVELS, OPEN_LEVELS, Columns, Given, Reader, Rules
from .rows.schema import Schema, find_column
from .rows.source import Batch, InMemory, Source
from .settings import Settings
from .solve.layout import FEWEST_CELLS
from .terms import bind
from .terms.base import Bound, Term
from .terms.categorical import BoundCategorical, Categorical
from .terms.gap import BoundGap
from .terms.hidden import BoundIntercept
from .terms.linear import BoundLinear, Linear
from .terms.random import BoundRandom, Random
from .terms.smooth import Smooth

_MOST_FIXED_LEVELS = 30  # of a chosen Categorical; more are better shrunk together
_CURVE = FEWEST_CELLS + 3  # B-splines, of which no curve has fewer
_MOST_FREE = 0.5  # unpenalized coefficients of chosen terms for each row; the rest show the noise
_SORTED = 0.9  # the share of a column's steps that go one way, from which the rows follow it


class Data(NamedTuple):
    schema: Schema
    outcomes: tuple[Hashable, ...]
    source: Source
    census: Census
    terms: list[Bound]
    noise_terms: list[list[Bound] | None]  # of its size and of its shape, if they were stated
    time: int | None  # the variables of AR1
    group: int | None
    cluster: int | None
    doubts: list[str]  # for warnings
    omitted: int = 0
    copies: int = 0

    @property
    def all_terms(self) -> list[Bound]:
        return self.terms + [bound for own in self.noise_terms for bound in own or ()]


class Intake:
    """Without stated terms, each column gets one, and those that say nothing are left out.

    A column that is left out costs no rows, so `read` starts again whenever one goes.
    """

    def __init__(self, reader: Reader, settings: Settings, family: Family) -> None:
        self._reader, self._settings, self._columns = (
            reader,
            settings,
            Columns(reader, settings.average_unseen, settings.formula is not None),
        )
        self._labelled = family.takes_labels and _has_two_labels(reader.head.y)
        self._family, self._classes = family, tuple[Hashable, ...]()
        if family.takes_classes:
            self._classes = _checked_classes(self._columns.classes(family.in_an_order), family)
        self._left_out: set[Hashable] = set()
        self._shrunk: set[Hashable] = set()
        self._aliased: set[Term] = (
            set()
        )  # which give up the columns that the terms before them span
        self._selects = False  # whether chosen curves have their lines penalized too
        self._ticked: set[Hashable] = set()  # of one value or a gap, which are read as labels
        self._find: Any = None  # copies, once a fit has interpolated them
        _refuse_too_many(reader.head.table, settings)
        self.chooses, self._found = settings.chooses_terms, list[Term]()
        self.stated = Translated(settings.terms or (), settings.offset)
        self._of_noise: list[Translated | None] = []
        self._translate({})
        offset = self.stated.offset
        if offset is not None and reader.head.offset is not None:
            raise ValueError(f"offset is given as the column {offset!r} and as values; drop one.")
        if family.copies_terms and (offset is not None or reader.head.offset is not None):
            raise ValueError(f'offset does not combine with family="{family.name}"; drop it.')
        if (family.takes_classes or settings.noise.skewed) and not self.stated.intercept:
            raise ValueError("The formula drops the intercept, which this model needs; keep it.")
        each = [self.stated, *filter(None, self._of_noise)]
        cycles = [x for own in each for x in own.unmeasured]
        if cycles:  # only the rows that count give their ranges
            data = self.read()
            spreads = {
                data.schema.label(k[0]): x for k, x in data.census.spreads.items() if not k[1:]
            }
            self._translate({x: (spreads[x].upper - spreads[x].lower).item() for x in cycles})

    def _translate(self, ranges: dict[str, float]) -> None:
        settings = self._settings
        given = self._columns, settings.offset, settings.cluster, settings.knots, ranges
        if settings.formula:
            self.stated = translate(settings.formula, *given)
        self._of_noise = []
        for terms in settings.noise.terms:
            if not isinstance(terms, str):
                self._of_noise.append(None if terms is None else Translated(terms, None))
                continue
            formula = Formula.of(terms)
            if "." in formula.names(formula.right):
                raise ValueError(f"The noise's formula is {terms!r}; name its columns.")
            found = translate(formula, self._columns, None, None, None, ranges)
            if found.offset is not None or not found.intercept:
                raise ValueError(
                    f"The noise's formula is {terms!r}, and it can neither have an offset nor drop "
                    "its intercept; give known variances by sample_weight."
                )
            self._of_noise.append(found)

    def without(self, collinear: list[Bound], census: Census) -> tuple[Bound, str]:
        """Of chosen terms that explain each other: one that numbers the rows goes, or else the
        first. A factor is shrunk instead."""
        bound = next((each for each in collinear if _numbers_rows(each, census)), collinear[0])
        (label,), counts = bound.labels, census.counts.get(bound.variables[0], ())
        shrink = len(counts) > 2 and label not in self._shrunk
        (self._shrunk if shrink else self._left_out).add(label)
        return bound, "fitted as Random" if shrink else "left out"

    def without_aliases(self, bound: Bound) -> bool:
        """From now on this term lacks what those before it span. False if it already does."""
        self._aliased.add(bound.term)
        return not bound.aliased

    def _penalize_more(self, terms: list[Bound], census: Census) -> bool:
        """If chosen terms leave too few rows to judge them by, the largest factors are shrunk; or
        else every curve's line; or else every column of two values. False if there is no need."""
        kinds = [_chosen_kind(bound, census, self._shrunk) for bound in terms]
        free = {
            bound.labels[0]: max(len(census.counts.get(bound.variables[0], ())) - 1, 1)
            for bound in kinds
            if not (bound.shrunk or bound.select)
        }
        excess = 1 + sum(free.values()) - _MOST_FREE * census.rows
        if excess <= 0 or sum(free.values()) < 2:
            return False
        if factors := sorted((x for x in free if free[x] > 1), key=free.__getitem__, reverse=True):
            saved = np.cumsum([free[label] for label in factors])
            self._shrunk.update(factors[: saved.searchsorted(excess) + 1])
        elif not self._selects:
            self._selects = True
        else:
            self._shrunk.update(free)
            self._ticked.update(free)
        return True

    def extend(self, terms: list[Term], found: list[Term]) -> None:
        """From now on with these terms, and these pairs that a search has found."""
        self.chooses, self._found = False, found
        self.stated = self.stated._replace(terms=(*terms, *found))

    def read(self) -> Data:
        chosen = self.chooses
        while True:
            data = self._bound(self._chosen_terms() if chosen else self.stated.terms)
            rules = Rules(data.schema, data.outcomes, self._settings.omit, True)
            source, census = self._census(data, rules)
            if not census.is_finite:  # most data are, and the census shows it at no cost
                if chosen and self.leave_out(self._without_values(data, rules)):
                    continue
                source, census = self._census(data, rules := rules._replace(finite=False))
            _check_rows(census)
            if self._classes and len(counts := source.fold(_classes, or_)) < len(self._classes):
                kept = tuple(self._classes[k] for k in sorted(counts))
                self._classes = _checked_classes(kept, self._family)
                continue
            counted, find = (
                census.rows,
                self._find or partial(find_copies, others=partial(self._other_columns, rules)),
            )
            looks = self._may_merge(data.terms) and (self._find or source.may_hold_copies)
            if looks and (fewer := source.without_copies(find)) is not source:
                census = _census_of(data, source := fewer)
            if not chosen or not (
                self.leave_out(_constants(data.terms, census))
                or self._penalize_more(data.terms, census)
            ):
                break
        schema = _with_present_levels(data.schema, census)
        terms = (
            [_chosen_kind(bound, census, self._shrunk) for bound in data.terms]
            if chosen
            else data.terms
        )
        schema = _opened_for(schema, terms) if chosen else schema
        if [v.levels for v in schema.variables] != [v.levels for v in data.schema.variables]:
            source = self._reader.source(rules._replace(schema=schema), self._settings.n_threads)
            source = source.without_copies(find) if census.rows < counted else source
        given = self._reader.fold(_length, int.__add__) if self._settings.omit else counted
        data = data._replace(schema=schema, source=source, census=census, terms=terms)
        data = data._replace(omitted=given - counted, copies=counted - census.rows)
        doubts, later = list(dict.fromkeys(self._doubts(data))), range(1, len(self._classes) - 1)
        if self._family.copies_terms:
            terms = terms + [replace(bound, predictor=k) for k in later for bound in terms]
        gaps = [BoundGap.beside(k, b) for k, b in enumerate(terms) if census.gaps & set(b.uses)]
        companions = [each for k, bound in enumerate(terms) for each in bound.companions(k)]
        intercepts = [BoundIntercept.for_predictor(k) for k in later]
        return data._replace(terms=[*terms, *companions, *gaps, *intercepts], doubts=doubts)

    def _may_merge(self, terms: list[Bound]) -> bool:
        """Copies mislead only a fit that chooses some smoothing. AR1 refuses them."""
        chooses = any((b.kernels or b.shrunk) and not b.options.fix_lambda for b in terms)
        return chooses and not self._settings.noise.ar1

    def _other_columns(self, rules: Rules) -> list[Any]:
        """Of the rows that count, in the columns that no variable reads."""
        table, found = self._columns.table, list[Any]()
        if type(self._reader) is not Reader:  # Dask reads only the columns that are used
            return []
        kept = self._reader.head.clean(rules)[1]
        for j in set(range(len(table.labels))) - rules.schema.columns(
            range(len(rules.schema.variables))
        ):
            with suppress(ValueError):  # a column of lists tells no rows apart
                found.append(table.categories(j).codes[slice(None) if kept is None else kept])
        return found

    def merges_more(self, data: Data, df: float) -> bool:
        """Whether a fit of so many df has interpolated copies, which from now on are merged."""
        if self._find or data.copies or not self._may_merge(data.terms):
            return False
        find = partial(interpolated_copies, df=df)
        if (
            may_interpolate(data.census.rows, df)
            and data.source.without_copies(find) is not data.source
        ):
            self._find = find
        return bool(self._find)

    def leave_out(self, terms: list[Bound]) -> bool:
        labels = {bound.labels[0] for bound in terms}
        numbers = {bound.labels[0] for bound in terms if bound.kernels and self._settings.keep}
        self._left_out |= labels - numbers
        self._ticked |= numbers
        return bool(terms)

    def _chosen_terms(self) -> tuple[Term, ...]:
        columns, table, offset = self._columns, self._columns.table, self._settings.offset
        named = (label for label in (offset, self._settings.cluster) if label is not None)
        skipped = tuple(source for label in named for source in _sources(table, label))
        if table.records and table.records.ordered and table.labels[0] == "Index":
            skipped += ("Index",)  # as `itertuples` adds
        labels = [label for label in table.labels if label not in (*skipped, *self._left_out)]
        columns.look(
            [
                (
                    (find_column(table, label),),
                    LEVELS if table.holds_labels(find_column(table, label)) else CUBIC,
                )
                for label in labels
            ]
            + [((-1,), LEVELS)] * self._labelled
        )
        fewest = 1 if self._settings.keep else 2  # as a gap is then a level too
        return tuple(
            Categorical(x) if coded else Smooth(x, select=self._selects or None)
            for x in labels
            if not (coded := columns.holds_labels(x) or x in self._ticked)
            or not columns.names_rows(x, fewest)
        )

    def _bound(self, stated: tuple[Term, ...]) -> Data:
        """Without a source or a census."""
        columns, ar1, label = self._columns, self._settings.noise.ar1, self.stated.offset
        columns.forget()
        terms = bind(stated, columns, self._settings.select, self.stated.codings)
        noise_terms = [x and bind(x.terms, columns, False, x.codings) for x in self._of_noise]
        formula = self._settings.formula
        for bound in (bound for own in noise_terms for bound in own or ()):
            if bound.slopes:
                raise ValueError(f"The noise's terms have {bound.term!r}; give its slopes by `by`.")
            if formula and set(bound.labels) & set(formula.names(formula.response)):
                raise ValueError(
                    f"The noise's terms have {bound.term!r}, which is y itself; drop it."
                )
        time = columns.add((ar1.time,), CUBIC, ar1) if ar1 and ar1.time is not None else None
        group = (
            columns.add((ar1.group,), OPEN_LEVELS, ar1) if ar1 and ar1.group is not None else None
        )
        offset = None if label is None else columns.add((label,), AS_GIVEN, "offset")
        if (cluster := self._settings.cluster) is not None:  # last, so that the model can drop it
            cluster = columns.add((cluster,), OPEN_LEVELS, "cluster")
        schema, outcomes = columns.schema(self._labelled)
        if self._settings.keep:  # a row needs its place in time, which may be a term's column
            smoothed = {key for bound in terms if bound.kernels for key in bound.variables}
            alone = bool(ar1) and time is None and len(schema.columns(smoothed)) == 1
            needed = {time, group, offset, cluster, *(smoothed if alone else ())}
            kept = (v._replace(keeps=k not in needed) for k, v in enumerate(schema.variables))
            schema = schema._replace(variables=tuple(kept))
        if self._found or self._aliased:
            found, aliased = self._found, self._aliased
            terms = [replace(b, found=b.term in found, aliased=b.term in aliased) for b in terms]
        for key, variable in enumerate(schema.variables):
            if variable.axis is None and not variable.levels:
                raise _no_values(schema, key)
        return Data(
            schema._replace(offset=offset, intercept=self.stated.intercept),
            self._classes or outcomes,
            None,  # type: ignore[arg-type]
            None,  # type: ignore[arg-type]
            terms,
            noise_terms,
            time,
            group,
            cluster,
            [],
        )

    def _census(self, data: Data, rules: Rules) -> tuple[Source, Census]:
        census = _census_of(data, source := self._reader.source(rules, self._settings.n_threads))
        if not census.rows and not rules.finite:
            whole = self._reader.source(rules._replace(finite=True), self._settings.n_threads)
            for key, (low, high) in whole.fold(_ranges, _wider).items():
                if low > high and whole.fold(_count, int.__add__):
                    raise _no_values(data.schema, key)
        return source, census

    def _without_values(self, data: Data, rules: Rules) -> list[Bound]:
        """The terms of numbers that are constant where they are not missing."""
        ranges = self._reader.source(rules, self._settings.n_threads).fold(_ranges, _wider)
        ends = [ranges.get(bound.variables[0], (0, 1)) for bound in data.terms]
        return [
            b
            for b, (low, high) in zip(data.terms, ends, strict=True)
            if low > high or -np.inf < low == high < np.inf
        ]

    def _doubts(self, data: Data) -> Iterator[str]:
        schema, columns = data.schema, self._columns
        yield from columns.doubts
        for key, variable in enumerate(schema.variables):
            if twins := near_twins(variable.levels):
                yield (
                    f"{schema.title(key)} has levels that differ only in case or spaces, such as "
                    f"{listed(tuple(twins))}. They are fitted apart; if they mean the same, spell "
                    "them alike."
                )
        for k, bound in enumerate(data.terms):
            yield from bound.doubts(data.terms[:k] + data.terms[k + 1 :], columns, data.census)
        if self._settings.noise.ar1 and self._settings.formula:
            _require_time(data)
        if (
            self._settings.noise.ar1
            and time_of(data) is None
            and not _is_sorted(columns.table, data)
        ):
            yield (
                "AR1 takes the order of the rows for time, but no column is sorted, so that order "
                "may mean nothing; name the column of time with lrss.noise.AR1(time=...)."
            )


def _refuse_too_many(table: Table, settings: Settings) -> None:
    """Before any work for each term. Only the first rows are read, to tell curves from lines."""
    if settings.terms is not None:
        needs = [_CURVE if isinstance(term, Smooth) else 1 for term in settings.terms]
    elif settings.chooses_terms and len(table.labels) * _CURVE > MOST_COLUMNS:
        numbers = (j for j in range(len(table.labels)) if not table.holds_labels(j))
        needs = [_CURVE * (len(np.unique(table.numbers(j)[:_CURVE])) > 3) for j in numbers]
    else:
        return
    if sum(needs) > MOST_COLUMNS:
        raise ValueError(
            f"The model is too large: {'X' if settings.chooses_terms else 'terms'} has too many "
            f"columns, as their terms need at least {sum(needs):,} basis functions, and the limit "
            f"is {MOST_COLUMNS:,}. Pass fewer columns, or state Linear terms for most."
        )


def _sources(table: Table, label: Hashable) -> tuple[Hashable, ...]:
    index = find_column(table, label) - len(table.labels)
    return tuple(
        table.labels[j] for j in ([index] if index < 0 else sources(table.derived[index][1]))
    )


def _census_of(data: Data, source: Source) -> Census:
    variables, terms = dict(enumerate(data.schema.variables)), data.all_terms
    groups: dict[tuple[int, ...], int] = {
        (key,): FOR_KNOTS for key, v in variables.items() if v.axis is not None
    }
    for keys, size in (each for bound in terms for each in bound.samples.items()):
        groups |= {keys: max(size, groups.get(keys, 0))} if len(keys) > 1 else {}
    levels = {key: len(v.levels) for key, v in variables.items() if v.axis is None}
    with np.errstate(all="ignore"):
        return source.fold(partial(Census.of, groups, levels), Census.merged).settled()


def time_of(data: Data) -> int | None:
    """AR1's variable. By default, time is the smoothed column if there is just one."""
    smoothed = {key for bound in data.terms if bound.kernels for key in bound.variables}
    return (
        min(smoothed)
        if data.time is None and len(data.schema.columns(smoothed)) == 1
        else data.time
    )


def _require_time(data: Data) -> None:
    """In R the noise follows the rows, and here a lone smoothed column. Those must agree."""
    if (
        data.time is None
        and (key := time_of(data)) is not None
        and isinstance(data.source, InMemory)
    ):
        batch = data.source.whole()
        groups = np.zeros(batch.rows) if data.group is None else batch.codes[data.group]
        order = np.argsort(groups, kind="stable")
        steps = np.diff(batch.numbers[key][order].astype(np.float64))[np.diff(groups[order]) == 0]
        if (steps > 0).any() and (steps < 0).any():
            raise ValueError(
                f"noise is AR1 without a time, and the rows are not in order of "
                f"{data.schema.label(key)!r}, so it may follow either. Name the column of time "
                "with lrss.noise.AR1(time=...); for the rows' order, add one that numbers them."
            )


def _is_sorted(table: Table, data: Data) -> bool:
    """Whether any column of numbers or dates mostly rises, or mostly falls, within the groups."""
    assert isinstance(data.source, InMemory)
    batch = data.source.whole()
    order = (
        slice(None) if data.group is None else np.argsort(batch.codes[data.group], kind="stable")
    )
    keys = [key for key in batch.numbers if key >= 0]
    columns = [batch.numbers[key][order] for key in keys]
    for j in set(range(len(table.labels))) - data.schema.columns(keys):
        try:
            columns.append(table.values(j))
        except ValueError:  # labels have no order
            continue
    for values in columns:
        rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
        if max(rises, falls) > _SORTED * (rises + falls) and rises + falls > 2:
            return True
    return False


def _no_values(schema: Schema, key: int) -> ValueError:
    return ValueError(f"{schema.title(key)} has no values, as all are missing; drop its term.")


def _ranges(batch: Batch) -> dict[int, Floats]:
    """Of the values that are not missing."""
    floats = {key: np.asarray(x, np.float64) for key, x in batch.numbers.items() if key >= 0}
    return {
        key: np.array([np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)])
        for key, x in floats.items()
    }


def _wider(ours: dict[int, Floats], theirs: dict[int, Floats]) -> dict[int, Floats]:
    return {
        k: np.array([min(a[0], theirs[k][0]), max(a[1], theirs[k][1])]) for k, a in ours.items()
    }


def _length(given: Given) -> int:
    return given.table.length


def _count(batch: Batch) -> int:
    return batch.rows


def _has_two_labels(y: Table) -> bool:
    """Booleans and categories of 0 and 1 are read as numbers, so that one outcome may be absent."""
    if not y.holds_labels(0):
        return False
    levels = y.categories(0).levels
    return not levels or not set(levels) <= {0, 1}


def _classes(batch: Batch) -> set[int]:
    return set(np.flatnonzero(np.bincount(batch.y[batch.y >= 0].astype(np.intp))).tolist())


def _checked_classes(classes: tuple[Hashable, ...], family: Family) -> tuple[Hashable, ...]:
    if len(classes) < 2:
        raise ValueError(
            f"y has {'1 class' if classes else 'no class'} among the rows that count, and "
            f'family="{family.name}" needs two or more; add rows of another.'
        )
    if len(classes) > MOST_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} classes, and the limit is {MOST_CLASSES}; merge some, or for "
            "measurements use another family."
        )
    return classes


def _check_rows(census: Census) -> None:
    if census.rows < 2:
        raise ValueError(
            f"X and y have {'one sample' if census.rows else 'no rows'} to fit: the rest are "
            "missing, or their sample_weight is zero. Pass more rows of positive weight."
        )
    census.survey.check_magnitudes()


def _constants(terms: list[Bound], census: Census) -> list[Bound]:
    """Among the rows that count: those of one value, and labels that name a row each."""
    found = []
    for bound in terms:
        spread, counts = census.spreads.get(bound.variables), census.counts.get(bound.variables[0])
        levels = np.count_nonzero(np.asarray(counts)) + (bound.variables[0] in census.gaps)
        if not (spread.lower < spread.upper if spread else 1 < levels < census.rows):
            found.append(bound)
    return found


def _numbers_rows(bound: Bound, census: Census) -> bool:
    """Whether its values are whole numbers, of which none repeats."""
    spread = census.spreads.get(bound.variables)
    if spread is None or (spread.whole and len(spread.points) < census.rows):
        return False
    return bool((spread.points % 1 == 0).all() and spread.upper - spread.lower >= census.rows - 1)


def _with_present_levels(schema: Schema, census: Census) -> Schema:
    """Without those that are only in dropped rows, which leave the census too."""
    variables = list(schema.variables)
    for key, counts in census.counts.items():
        if not counts.all():
            present = tuple(variables[key].levels[k] for k in np.flatnonzero(counts))
            variables[key], census.counts[key] = (
                variables[key]._replace(levels=present),
                counts[counts > 0],
            )
    return schema._replace(variables=tuple(variables))


def _chosen_kind(bound: Bound, census: Census, shrunk: set[Hashable]) -> Bound:
    """A column's term, by its count of values."""
    (label,), spread = bound.labels, census.spreads.get(bound.variables)
    if spread is not None:
        return BoundLinear(Linear(label), bound.variables) if spread.is_two_valued() else bound
    if label in shrunk or len(census.counts[bound.variables[0]]) > _MOST_FIXED_LEVELS:
        return BoundRandom(Random(label), bound.variables)
    return BoundCategorical(bound.term, bound.variables)


def _opened_for(schema: Schema, terms: list[Bound]) -> Schema:
    """With unseen levels allowed where a chosen term has become Random."""
    random = {bound.variables[0] for bound in terms if bound.shrunk}
    variables = (v._replace(open=v.open or k in random) for k, v in enumerate(schema.variables))
    return schema._replace(variables=tuple(variables))
