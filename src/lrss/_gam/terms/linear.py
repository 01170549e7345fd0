"""`Linear`: a slope."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..rows.census import Census
from ..rows.reading import CUBIC, LEVELS, Columns
from ..rows.schema import Schema, find_column
from ..stated import as_column_label
from .base import Bound, Coefficient, Term
from .blocks import Block
from .pieces import Own, Piece, level_effects


@dataclass(frozen=True, init=False, repr=False)
class Linear(Term):
    """A straight line in one column.

    Parameters
    ----------
    column : label or int
        A column of numbers or dates.
    by : label or int, optional
        A column of labels gives each level a slope, which turns about zero. A column of numbers
        multiplies the first. Beside `Linear(column)`, the slopes are against the first level's.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Linear("dose")
    Linear('dose')
    """

    __module__ = "lrss.terms"
    by: Hashable = None

    def __init__(self, column: Hashable, by: Hashable = None) -> None:
        by = None if by is None else as_column_label(by, "by")
        self._store(columns=(as_column_label(column),), by=by)


class BoundLinear(Bound):
    stated = Linear

    @classmethod
    def of(cls, term: Linear, columns: Columns, terms: Sequence[Term]) -> Self:
        if term.by is None or columns.holds_labels(term.by):
            key = columns.add(term.columns, CUBIC, term)
            return cls(
                term, (key,), by=None if term.by is None else columns.add((term.by,), LEVELS, term)
            )
        table, labels = columns.table, (*term.columns, term.by)
        recipes = (table.recipe(find_column(table, label)) for label in labels)
        place = table.derive(":".join(map(str, labels)), ("*", *recipes))
        return cls(term, (columns.add_columns((place,), CUBIC, term),))

    @classmethod
    def by_of(cls, term: Linear) -> Hashable:
        return term.by

    def suits(self, schema: Schema) -> bool:
        numbers = [bool(schema.variables[key].axis) for key in self.uses]
        return not self.kernels and numbers == [True] + [False] * (self.by is not None)

    def is_crossed(self, schema: Schema) -> bool:
        return self.by is not None

    def standardizing(self, census: Census) -> tuple[float, float]:
        spread, centred = (
            census.spreads[self.variables],
            self.by is None and not self.coding.from_zero,
        )
        origin = spread.total.item() / spread.counts.sum() if centred else 0.0
        return origin, 1 / (spread.upper - spread.lower).item()

    def pieces(self, own: Own) -> list[Piece]:
        if self.select:  # as only a chosen term of the noise is
            return level_effects(own)
        if self.by is None:
            return [Piece(own.term, own.span, None)]
        return [Piece(own.term, own.span, np.roll(np.eye(own.block.size), -1, axis=1))]

    def coefficients(self, schema: Schema, block: Block, piece: Piece) -> list[Coefficient]:
        (key,), by = self.variables, self.by
        axis, name = schema.variables[key].axis, str(schema.label(key))
        unit = "per second" if axis and axis.note else ""
        if by is None:
            return [Coefficient(name, block.scale, unit)]
        levels = schema.variables[by].levels
        whole = piece.width == len(levels)
        remark = ", ".join(filter(None, [unit, "" if whole else "against the shared slope"]))
        return [
            Coefficient(f"{name}, {self.term.by}: {levels[k]}", block.scale, remark)
            for k in piece.columns.argmax(axis=0)
        ]
