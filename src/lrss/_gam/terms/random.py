"""`Random`: an intercept or a slope for each level, shrunk together."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from ..rows.census import Census
from ..rows.reading import AS_GIVEN, OPEN_LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Term
from .pieces import Own, Piece, level_effects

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

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Random("patient"), terms.Random("school", "class"), terms.Random("patient", by="day")
    (Random('patient'), Random('school', 'class'), Random('patient', by='day'))
    """

    __module__ = "lrss.terms"
    by: Hashable

    def __init__(self, column: Hashable, *more: Hashable, by: Hashable = None) -> None:
        labels = tuple(map(as_column_label, (column, *more)))
        by = None if by is None else as_column_label(by, "by")
        if len({*labels, by}) <= len(labels):
            raise ValueError(f"Random has a column twice, among {labels!r} and `by`; drop one.")
        self._store(columns=labels, by=by)


class BoundRandom(Bound):
    stated, picture, shrunk, chance_of_df = Random, "levels", True, 0.5

    @classmethod
    def of(cls, term: Random, columns: Columns, terms: Sequence[Term]) -> Self:
        if term.by is not None and columns.holds_labels(term.by):
            raise ValueError(
                f"In {term!r}, `by` holds labels, and a slope needs numbers; convert it, or use "
                f"{Random(*term.columns, term.by)!r} for a level for each combination."
            )
        key = columns.add(term.columns, OPEN_LEVELS, term)
        return cls(
            term, (key,), by=None if term.by is None else columns.add((term.by,), AS_GIVEN, term)
        )

    def suits(self, schema: Schema) -> bool:
        numbers = [bool(schema.variables[key].axis) for key in self.uses]
        return not self.kernels and numbers == [False] + [True] * (self.by is not None)

    @classmethod
    def by_of(cls, term: Random) -> Hashable:
        return term.by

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
        return [""]
