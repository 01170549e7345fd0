"""`Categorical`: a free effect for each level."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from operator import eq
from typing import Any, Self

import numpy as np

from ..rows.census import Census
from ..rows.reading import LEVELS, OPEN_LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Coefficient, Term
from .blocks import Block
from .pieces import Own, Piece

_MANY_LEVELS = 200  # from which eliminating them saves more than it costs


class Categorical(Term):
    """A free effect for each level of a column, relative to the first level.

    Parameters
    ----------
    column : label or int
        A column of any labels. Levels are in their declared order, or else sorted. One that
        `fit` did not see is an error in `predict`, unless the model has `unseen="average"`.
        Two factors are crossed by the label "g:h".

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Categorical("airport")
    Categorical('airport')
    """

    __module__ = "lrss.terms"

    def __init__(self, column: Hashable) -> None:
        self._store(columns=(as_column_label(column),))


@dataclass(frozen=True, eq=False)
class BoundCategorical(Bound):
    """`last` marks the cells of crossed factors that the factors alone are to stand for."""

    last: tuple[int, ...] = ()
    centred: bool = False  # so that a row that lacks the level starts from the rows' mean effect

    stated, picture = Categorical, "levels"

    @classmethod
    def of(cls, term: Categorical, columns: Columns, terms: Sequence[Term]) -> Self:
        how = OPEN_LEVELS if columns.average_unseen else LEVELS
        return cls(term, (columns.add(term.columns, how, term),))

    def suits(self, schema: Schema) -> bool:
        return len(self.uses) == 1 and not self.kernels and self.grouping(schema) is not None

    def is_crossed(self, schema: Schema) -> bool:
        return len(schema.columns(self.variables)) > 1 and schema.is_cross(self.variables[0])

    def placed(self, schema: Schema, census: Census) -> Self:
        bound = super().placed(schema, census)
        if not self.is_crossed(schema):
            return replace(bound, centred=schema.variables[self.variables[0]].keeps)
        cells: Any = schema.variables[self.variables[0]].levels
        firsts = schema.references(self.variables[0])
        return replace(bound, last=tuple(sum(map(eq, cell, firsts)) for cell in cells))

    def allows_unseen(self, schema: Schema) -> bool:
        return schema.variables[self.variables[0]].open

    def is_sparse(self, schema: Schema) -> bool:
        """Not if some effect is a mean of them all."""
        is_plain = not (self.last or self.centred or self.allows_unseen(schema))
        return is_plain and not self.coding.from_zero and self.n_levels(schema) >= _MANY_LEVELS

    def pieces(self, own: Own) -> list[Piece]:
        """Only the level that stands for unseen ones has no rows. It gets the rows' mean."""
        counts = own.ones.ravel()
        if own.grouped:  # each level has one free function, and the first level's is held at zero
            first, none = np.eye(len(counts), 1)[:, :, None], np.zeros((len(counts), 0))
            stack = Piece(own.term, own.span, np.ones((1, 1)), none, copies=len(counts), whole=True)
            return [stack._replace(free=1, constraints=first)]
        if self.last:
            columns = np.eye(len(counts), len(self.last))
            columns[len(self.last) :] = counts[: len(self.last)] / counts.sum()
            return [Piece(own.term, own.span, columns[:, np.argsort(self.last, kind="stable")])]
        if self.centred:
            count = len(counts) - (not counts[-1])
            columns = np.eye(len(counts), count - 1, -1) - counts[1:count] / counts.sum()
            columns[count:] = 0
            return [Piece(own.term, own.span, columns)]
        if not counts[-1]:
            columns = np.eye(len(counts), len(counts) - 2, -1)
            columns[-1] = counts[1:-1] / counts.sum()
            return [Piece(own.term, own.span, columns)]
        return [Piece(own.term, slice(own.span.start + 1, own.span.stop), None)]

    def level_means(self, schema: Schema, piece: Piece) -> list[str]:
        levels, label = schema.variables[self.variables[0]].levels, self.term.columns[0]
        if not self.coding.from_zero or self.centred or piece.width != len(levels) - 1:
            return []
        if self.is_crossed(schema):  # the intercept stands for the cell that has no column
            kept = piece.columns[: len(levels)].argmax(axis=0).tolist()
            cells: Any = [levels[k] for k in (*set(range(len(levels))) - set(kept), *kept)]
            levels = tuple(":".join(map(str, cell)) for cell in cells)
        return [f"{label}: {level}" for level in levels]

    def coefficients(self, schema: Schema, block: Block, piece: Piece) -> list[Coefficient]:
        if self.is_crossed(schema):
            cells: Any = schema.variables[self.variables[0]].levels
            names = (":".join(map(str, cells[k])) for k in piece.columns.argmax(axis=0))
            return [Coefficient(f"{self.term.columns[0]}: {name}") for name in names]
        (first, *others), label = schema.variables[self.variables[0]].levels, self.term.columns[0]
        if 0 < piece.width < len(others):  # the rest are aliased. A piece may lack the first row.
            skipped = len(piece.columns) == block.n_levels
            others = [others[k - skipped] for k in piece.columns.argmax(axis=0)]
            first = f"{first} and the levels that other terms span"
        return [Coefficient(f"{label}: {level}", 1.0, f"against {first}") for level in others]
