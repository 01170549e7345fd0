"""The kinds of term. `base` has their contract, and `KINDS` lists those that a user can state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from ..rows.reading import Columns
from .base import LISTED, Bound, Coding, Term
from .categorical import BoundCategorical
from .interaction import BoundInteraction
from .linear import BoundLinear
from .random import BoundRandom
from .random_smooth import BoundRandomSmooth
from .smooth import BoundSmooth

KINDS: tuple[type[Bound], ...] = (
    BoundSmooth,
    BoundInteraction,
    BoundLinear,
    BoundCategorical,
    BoundRandom,
    BoundRandomSmooth,
)


def kind_of(term: Any) -> type[Bound] | None:
    for kind in KINDS:
        if isinstance(term, kind.stated):
            return kind
    return None


def as_terms(value: Any, name: str = "terms") -> tuple[Term, ...] | None:
    if value is None:
        return None
    listed = tuple(value) if isinstance(value, list | tuple) else (value,)
    for term in listed:
        if kind_of(term) is None:
            raise ValueError(
                f"{name} holds {term!r}; use a list of objects from lrss.terms, such as "
                '[Smooth("age"), Categorical("sex")], a formula, or None to have them chosen.'
            )
    return listed


def labels_of(term: Term) -> set[Any]:
    """Of the columns that a term uses."""
    return set(_kind(term).labels_of(term))


def bind(
    terms: Sequence[Term],
    columns: Columns,
    select: bool = False,
    codings: Mapping[Term, Coding] = MappingProxyType({}),
) -> list[Bound]:
    """Refuses repeats, and puts a missing term before the one that needs it.

    A term with a coding is a formula's, which says all that it means, whatever the others are.
    """
    complete: list[Term] = []
    seen: dict[Any, Term] = {}
    for term in terms:
        kind = _kind(term)
        complete += [] if term in codings else kind.needs(term, (*terms, *complete), columns)
        if (key := (kind, kind.identity(term))) in seen:
            if len({len(labels_of(each)) for each in (term, seen[key])}) > 1:
                raise ValueError(
                    f"{seen[key]!r} and {term!r} share an intercept; give one, with all the slopes."
                )
            raise ValueError(f"terms has {term!r} repeated; give each term once.")
        seen[key] = term
        complete.append(term)
    found = []
    for term in complete:
        bound = _kind(term).of(term, columns, () if term in codings else complete)
        coding = codings.get(term, LISTED)
        selects = bound.selects(select or coding.shrinks)
        is_plain = coding is bound.coding and selects == bound.select
        found.append(bound if is_plain else replace(bound, select=selects, coding=coding))
    return found


def _kind(term: Term) -> type[Bound]:
    kind = kind_of(term)
    assert kind is not None
    return kind
