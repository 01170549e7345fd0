"""`Random`: an intercept or a slope for each level, shrunk together."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..rows.census import Census
from ..rows.reading import AS_GIVEN, OPEN_LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Term
from .blocks import Block
from .margins import Margin
from .pieces import Own, Piece, level_effects

_MOST_SLOPES = 10  # whose covariance has 66 numbers to find
_FAR = 1.5  # times a column's range, from zero: its slope and an intercept then correlate by 0.99


@dataclass(frozen=True, init=False, repr=False)
class Random(Term):
    """A random effect for each level of a column, shrunk towards zero by as much as REML finds.

    Parameters
    ----------
    column : label or int
        A column of any labels. A level that `fit` did not see has the effect zero, with the
        variance that the effects have among themselves.
    *more : label or int
        Further columns of labels. There is then a level for each combination.
    by : label or int, optional
        A column of numbers, on which each level gets a slope in place of an intercept. The slopes
        are independent of any intercepts, and turn about zero, so centre the column as you wish.
    slopes : list of labels, optional
        Columns of numbers. Each level then has an intercept and a slope on each, with a free
        covariance, as in lme4's (t | id). Give each column a term of its own too.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Random("patient"), terms.Random("school", "class"), terms.Random("patient", by="day")
    (Random('patient'), Random('school', 'class'), Random('patient', by='day'))
    """

    __module__ = "lrss.terms"
    by: Hashable
    slopes: tuple[Hashable, ...] | None

    def __init__(
        self,
        column: Hashable,
        *more: Hashable,
        by: Hashable = None,
        slopes: Sequence[Hashable] | None = None,
    ) -> None:
        labels = tuple(map(as_column_label, (column, *more)))
        by = None if by is None else as_column_label(by, "by")
        listed = () if slopes is None else slopes if isinstance(slopes, list | tuple) else [slopes]
        own = tuple(as_column_label(each, "a slope") for each in listed)
        if len({*labels, by, *own}) <= len(labels) + len(own):
            raise ValueError(
                f"Random has a column twice, among {labels!r}, `by` and `slopes`; drop one."
            )
        if own and by is not None:
            raise ValueError("Random has both `by` and `slopes`; list all its slopes in `slopes`.")
        if len(own) > _MOST_SLOPES:
            raise ValueError(
                f"slopes has {len(own)} columns, and the limit is {_MOST_SLOPES}; give the others "
                "independent slopes, each by a Random with `by`."
            )
        self._store(columns=labels, by=by, slopes=own or None)


@dataclass(frozen=True, eq=False)
class BoundRandom(Bound):
    """With slopes it is one of several, whose mixes are the directions in which a level's effects
    are independent. Each later one is the `place`-th companion of the term at `index`."""

    index: int | None = None
    place: int = 0

    stated, picture, shrunk, chance_of_df = Random, "levels", True, 0.5

    @classmethod
    def of(cls, term: Random, columns: Columns, terms: Sequence[Term]) -> Self:
        for label in filter(columns.holds_labels, cls.labels_of(term)[len(term.columns) :]):
            raise ValueError(
                f"In {term!r}, {'a slope' if term.slopes else '`by`'} holds labels, and a slope "
                f"needs numbers; convert it, or use {Random(*term.columns, label)!r} for a level "
                "for each combination."
            )
        key = columns.add(term.columns, OPEN_LEVELS, term)
        by = None if term.by is None else columns.add((term.by,), AS_GIVEN, term)
        slopes = tuple(columns.add((label,), AS_GIVEN, term) for label in term.slopes or ())
        return cls(term, (key,), by=by, slopes=slopes)

    def suits(self, schema: Schema) -> bool:
        numbers = [bool(schema.variables[key].axis) for key in self.uses]
        count = len(self.term.slopes or ()) or self.by is not None
        has_mix = len(self.mix) == (count + 1 if self.term.slopes else 0)
        return not self.kernels and numbers == [False] + [True] * count and has_mix

    @classmethod
    def by_of(cls, term: Random) -> Hashable:
        return term.by

    @classmethod
    def labels_of(cls, term: Random) -> tuple[Hashable, ...]:
        return super().labels_of(term) + (term.slopes or ())

    @property
    def owner(self) -> int | None:
        return self.index

    def companions(self, index: int) -> list[Bound]:
        return [replace(self, index=index, place=k + 1) for k in range(len(self.slopes))]

    def placed(self, schema: Schema, census: Census) -> Self:
        """The first directions are the intercept, and each slope about its column's mean."""
        bound, mix = super().placed(schema, census), np.zeros(1 + len(self.slopes))
        if not self.slopes:
            return bound
        mix[self.place] = 1
        if self.place:
            spread = census.spreads[(key := self.slopes[self.place - 1]),]
            if not (width := (spread.upper - spread.lower).item()):
                raise ValueError(f"column {schema.label(key)!r} is constant; drop its slope.")
            mix[0] = -spread.total.item() / spread.counts.sum()
            mix /= width
        return replace(bound, mix=tuple(mix.tolist()))

    def block(
        self, schema: Schema, margins: tuple[Margin, ...], origin: float, scale: float
    ) -> Block:
        block = super().block(schema, margins, origin, scale)
        mix = tuple(zip((None, *self.slopes), self.mix, strict=False))
        return block._replace(factor=None, mix=mix) if mix else block

    def doubts(self, others: Sequence[Bound], columns: Columns, census: Census) -> Iterator[str]:
        by = None if self.by is None else census.spreads[self.by,]
        if by and max(by.lower[0], -by.upper[0]) > _FAR * (by.upper - by.lower)[0] > 0:
            yield (
                f"In {self.term!r}, the slopes turn about zero, which is far from every value of "
                f"{self.term.by!r}. They then act as intercepts, and the shared slope's error is "
                "too small; centre the column."
            )

    def is_sparse(self, schema: Schema) -> bool:
        return True

    def pieces(self, own: Own) -> list[Piece]:
        return level_effects(own)

    def deviations(self, count: int) -> list[str]:
        return [] if self.slopes else [""]
