"""`Linear`: a slope."""

from collections.abc import Hashable, Sequence
from typing import Self

from ..rows.census import Census
from ..rows.reading import CUBIC, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Coefficient, Term
from .blocks import Block
from .pieces import Own, Piece


class Linear(Term):
    """A straight line in one column.

    Parameters
    ----------
    column : label or int
        A column of numbers or dates.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Linear("dose")
    Linear('dose')
    """

    __module__ = "lrss.terms"

    def __init__(self, column: Hashable) -> None:
        self._store(columns=(as_column_label(column),))


class BoundLinear(Bound):
    stated = Linear

    @classmethod
    def of(cls, term: Linear, columns: Columns, terms: Sequence[Term]) -> Self:
        return cls(term, (columns.add(term.columns, CUBIC, term),))

    def suits(self, schema: Schema) -> bool:
        return len(self.uses) == 1 and not self.kernels and self.grouping(schema) is None

    def standardizing(self, census: Census) -> tuple[float, float]:
        spread = census.spreads[self.variables]
        return spread.total.item() / census.rows, 1 / (spread.upper - spread.lower).item()

    def pieces(self, own: Own) -> list[Piece]:
        return [Piece(own.term, own.span, None)]

    def coefficients(self, schema: Schema, block: Block) -> list[Coefficient]:
        axis = schema.variables[self.variables[0]].axis
        unit = "per second" if axis and axis.note else ""
        return [Coefficient(str(self.term.columns[0]), block.scale, unit)]
