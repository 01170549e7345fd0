"""`Categorical`: a free effect for each level."""

from collections.abc import Hashable, Sequence
from typing import Self

from ..rows.reading import LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Coefficient, Term
from .blocks import Block
from .pieces import Own, Piece


class Categorical(Term):
    """A free effect for each level of a column, relative to the first level.

    Parameters
    ----------
    column : label or int
        A column of any labels. Levels are in their declared order, or else sorted. One that
        `fit` did not see is an error in `predict`.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Categorical("airport")
    Categorical('airport')
    """

    __module__ = "lrss.terms"

    def __init__(self, column: Hashable) -> None:
        self._store(columns=(as_column_label(column),))


class BoundCategorical(Bound):
    stated, picture = Categorical, "levels"

    @classmethod
    def of(cls, term: Categorical, columns: Columns, terms: Sequence[Term]) -> Self:
        return cls(term, (columns.add(term.columns, LEVELS, term),))

    def suits(self, schema: Schema) -> bool:
        return len(self.uses) == 1 and not self.kernels and self.grouping(schema) is not None

    def pieces(self, own: Own) -> list[Piece]:
        return [Piece(own.term, slice(own.span.start + 1, own.span.stop), None)]

    def coefficients(self, schema: Schema, block: Block) -> list[Coefficient]:
        (first, *others), label = schema.variables[self.variables[0]].levels, self.term.columns[0]
        return [Coefficient(f"{label}: {level}", 1.0, f"against {first}") for level in others]
