"""The effect of the rows that lack a term's value, under nan_policy="keep"."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from ..rows.census import Census
from ..rows.reading import Columns
from ..rows.schema import Schema
from .base import Bound, Term
from .blocks import Block
from .margins import Margin
from .pieces import Own, Piece


@dataclass(frozen=True, eq=False)
class BoundGap(Bound):
    """One coefficient, with a lambda of its own. `term` is that of the term at `index`."""

    index: int = 0
    names: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, term: Any, columns: Columns, terms: Sequence[Term]) -> Self:
        raise TypeError("It is made beside its term.")

    @classmethod
    def beside(cls, index: int, bound: Bound) -> Self:
        return cls(
            bound.term, bound.uses, index=index, names=bound.labels, predictor=bound.predictor
        )

    def suits(self, schema: Schema) -> bool:
        return True

    @property
    def owner(self) -> int:
        return self.index

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return self.names

    @property
    def samples(self) -> dict[tuple[int, ...], int]:
        return {}

    def grouping(self, schema: Schema) -> None:
        return None

    def placed(self, schema: Schema, census: Census) -> Self:
        return self

    def block(
        self, schema: Schema, margins: tuple[Margin, ...], origin: float, scale: float
    ) -> Block:
        return Block(gaps=self.variables)

    def pieces(self, own: Own) -> list[Piece]:
        return [Piece(own.term, own.span, None, own.grams.ravel().copy())]
