"""`Categorical`: a free effect for each level."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from ..rows.reading import LEVELS, OPEN_LEVELS, Columns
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
        `fit` did not see is an error in `predict`, unless the model has `unseen="average"`.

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
        how = OPEN_LEVELS if columns.average_unseen else LEVELS
        return cls(term, (columns.add(term.columns, how, term),))

    def suits(self, schema: Schema) -> bool:
        return len(self.uses) == 1 and not self.kernels and self.grouping(schema) is not None

    def allows_unseen(self, schema: Schema) -> bool:
        return schema.variables[self.variables[0]].open

    def pieces(self, own: Own) -> list[Piece]:
        """Only the level that stands for unseen ones has no rows. It gets the rows' mean."""
        if not (counts := own.ones.ravel())[-1]:
            columns = np.eye(len(counts), len(counts) - 2, -1)
            columns[-1] = counts[1:-1] / counts.sum()
            return [Piece(own.term, own.span, columns)]
        return [Piece(own.term, slice(own.span.start + 1, own.span.stop), None)]

    def coefficients(self, schema: Schema, block: Block) -> list[Coefficient]:
        (first, *others), label = schema.variables[self.variables[0]].levels, self.term.columns[0]
        return [Coefficient(f"{label}: {level}", 1.0, f"against {first}") for level in others]
