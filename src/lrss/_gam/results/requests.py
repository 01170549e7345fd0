"""New rows, and the terms that an answer about them is to include."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.deferred import computed
from ..._data.frames import as_label
from ..._data.rows import as_column, refuse_rows
from ..._data.table import Table
from ..._errors import listed
from ..._threads import run_tasks
from ..._types import Floats
from ..model.state import State
from ..rows.source import PART, Batch
from ..terms.base import Term
from .drift import warn_if_far


class Selection:
    """Every term but those in `exclude`; with `trend`, no nuggets."""

    def __init__(self, state: State, exclude: Any = (), trend: Any = False) -> None:
        if not isinstance(trend, bool | np.bool_):
            raise ValueError(f"trend is {trend!r}; use True or False.")
        offset = state.schema.offset
        shown = (k for k, bound in enumerate(state.terms) if not bound.hidden)
        self.terms = [k for k in shown if not trend or state.terms[k].parent is None]
        self.offset = offset
        for item in listed_terms(state, exclude):
            is_offset = offset is not None and _as_name(item) in (
                state.schema.label(offset),
                *(state.schema.labels[j] for j in state.schema.columns([offset])),
            )
            gone = named(state, item, None if is_offset else "exclude")
            self.offset = None if is_offset else self.offset
            self.terms = [k for k in self.terms if k not in gone]
        self.variables = {key for k in self.terms for key in state.terms[k].uses}
        whole, terms = state.predictor, state.terms
        # For each predictor that the mean depends on: its terms, and their blocks.
        bases = [k for k, b in enumerate(terms) if state.family.takes_classes and not b.uses]
        self.terms_of = [
            [k for k in self.terms + bases if terms[k].predictor == j]
            for j in range(1 + len(bases))
        ]
        self.blocks_of = [{k + 1 for k in own} for own in self.terms_of]
        self.blocks_of[0].add(0)
        self.views = list(map(whole.design.only, self.blocks_of))
        self.predictor = whole._replace(design=self.views[0])

    def links(self, batch: Batch) -> Floats:
        """[predictor, row]"""
        return self.predictor.links(batch, self.views)


def _as_name(item: Any) -> Any:
    return item if isinstance(item, Term) else as_label(item)


def named(state: State, item: Any, argument: str | None) -> list[int]:
    """The terms that a term or a column stands for. An `argument` must name some."""
    name = _as_name(item)
    schema = state.schema
    found = [
        k
        for k, bound in enumerate(state.terms)
        if not bound.hidden
        and name
        in (bound.term, *bound.labels, *(schema.labels[j] for j in schema.columns(bound.uses)))
    ]
    if argument and not found:
        raise ValueError(
            f"{argument} has {item!r}, which is none of the model's terms, nor a column that one "
            f"uses; the terms are {listed(tuple(bound.term for bound in state.stated))}."
        )
    return found


def listed_terms(state: State, exclude: Any) -> Iterable[Hashable]:
    """One term or label may stand alone."""
    several = np.iterable(exclude) and not isinstance(exclude, str | bytes)
    is_label = isinstance(exclude, tuple) and exclude in state.schema.labels
    return () if exclude is None else exclude if several and not is_label else [exclude]


def required_offset(state: State, given: Any, matters: bool = True) -> Any:
    """The offset of a call. It may lack that of the fit only if that does not matter to it."""
    if given is not None or not state.had_offset:
        return given
    if not matters:
        return 0.0
    raise ValueError(
        "offset is not given, but the model was fitted with one; pass offset=, which may be 0 for "
        "a unit of exposure. An offset that is named as a column, by GAM(offset=...), follows X."
    )


def with_offset(
    state: State, table: Table, key: int | None, given: Any, wanted: set[int], ignored: Any = False
) -> tuple[Batch, Any]:
    """As `Schema.read`, with the offset that is given, or else the model's own: variable `key`."""
    if (
        key is not None
        and given is not None
        and table.names
        and all(state.schema.labels[j] in table.names for j in state.schema.columns([key]))
    ):
        raise ValueError(
            f"offset is given as the column {state.schema.label(key)!r} and as values; drop one."
        )
    if key is not None and given is None:
        batch, levels = state.schema.read(table, sorted(wanted | {key}), ignored)
        return batch._replace(offset=batch.numbers[key]), levels
    batch, levels = state.schema.read(table, sorted(wanted), ignored)
    return batch._replace(offset=as_column(given, "offset", batch.rows)), levels


class Request:
    """Answers are NaN where something is missing, and scalars for a bare value or row.

    In `identified`, each unseen level has a code of its own.
    """

    def __init__(
        self,
        state: State,
        X: Any,
        wanted: set[int],
        offset: Any = None,
        column: int | None = None,
        lenient: bool = False,
    ) -> None:
        X, offset = computed(X, offset)
        table = X if isinstance(X, Table) else Table(X, fitted=state.schema.known)
        batch, self.unseen = with_offset(state, table, column, offset, wanted, lenient)
        self.table, self.identified = table, batch
        self.batch, self._threads = state.schema.pooled(batch), state.settings.n_threads
        self.single = table.single or (table.bare and batch.rows != table.length)
        self.missing = np.zeros(batch.rows, bool)
        named = [
            (state.schema.title(key), values) for key, values in batch.numbers.items() if key >= 0
        ]
        for name, values in [*named, ("offset", batch.offset)]:
            if values is not None and not np.isfinite(values).all():
                refuse_rows(name, "infinite", np.isinf(values))
                self.missing |= np.isnan(values)
        for codes in batch.codes.values():
            self.missing |= codes < 0
        warn_if_far(state, wanted, self.batch, self.missing)

    def answer(self, function: Callable[[Batch], Floats], columns: tuple[int, ...] = ()) -> Floats:
        out = np.full((self.batch.rows, *columns), np.nan)

        def task(index: int) -> None:
            part = slice(index * PART, (index + 1) * PART)
            present = ~self.missing[part] if self.missing[part].any() else slice(None)
            batch = self.batch.take(part).take(present).packed()
            if batch.rows:
                with np.errstate(over="ignore", invalid="ignore"):
                    out[part][present] = function(batch)

        with serial_blas:
            run_tasks(task, -(-self.batch.rows // PART), self._threads)
        return out

    def means(self, function: Callable[[Batch], Floats], columns: tuple[int, ...] = ()) -> Floats:
        values = self.answer(function, columns)
        if (np.isnan(values).T & ~self.missing).any():
            raise ValueError(
                "X is so far outside the fitted range that a term overflows; check its units."
            )
        return values

    def errors(self, variances: Callable[[Batch], Floats], scale: float) -> Floats:
        """A variance that overflows is infinite."""
        values = self.answer(variances)
        values[np.isnan(values) & ~self.missing] = np.inf
        return (
            np.sqrt(np.maximum(values, 0)) * scale**0.5
            if scale
            else np.where(self.missing, np.nan, 0)
        )

    def shaped(self, values: Floats) -> Any:
        return values[0] if self.single else values
