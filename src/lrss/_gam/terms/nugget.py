"""A nugget: a random effect for each distinct value of a curve's column."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from ..._data.ties import MOST_TALLIED
from ..rows.census import Census
from ..rows.reading import Columns
from ..rows.schema import Schema
from .base import Bound, Term
from .blocks import Block
from .margins import Margin
from .pieces import Own, Piece, level_effects


@dataclass(frozen=True, eq=False)
class BoundNugget(Bound):
    """`term` is the Smooth that it belongs to, and `trend` that term's index."""

    trend: int = 0
    values: Any = None

    picture, shrunk, chance_of_df = "levels", True, 0.5

    @classmethod
    def of(cls, term: Any, columns: Columns, terms: Sequence[Term]) -> Self:
        raise TypeError("A nugget is made beside its curve.")

    @classmethod
    def beside(cls, trend: int, curve: Bound, census: Census) -> Self | None:
        """None if the values repeat too little for the data to choose one."""
        spread, stated = census.spreads[curve.variables], curve.options.nugget
        few = spread.whole and len(spread.points) <= min(census.rows - 1, MOST_TALLIED)
        if few if stated else census.repeats(curve.variables[0]):
            return cls.on(trend, curve, census.values(curve.variables[0]))
        if stated:
            raise ValueError(
                f"In {curve.term!r}: a nugget needs values that repeat, and at most "
                f"{MOST_TALLIED:,} distinct ones; round the column, or drop nugget."
            )
        return None

    @classmethod
    def on(cls, trend: int, curve: Bound, values: Any) -> Self:
        return cls(curve.term, curve.uses, predictor=curve.predictor, trend=trend, values=values)

    def suits(self, schema: Schema) -> bool:
        return (
            len(self.uses) == 1 and not self.kernels and bool(schema.variables[self.uses[0]].axis)
        )

    @property
    def parent(self) -> int:
        return self.trend

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return self.term.columns

    def grouping(self, schema: Schema) -> int:
        return self.variables[0]

    def n_levels(self, schema: Schema) -> int:
        return len(self.values.points) + 1

    def is_sparse(self, schema: Schema) -> bool:
        return True

    def block(
        self, schema: Schema, margins: tuple[Margin, ...], origin: float, scale: float
    ) -> Block:
        return Block((), self.variables[0], self.n_levels(schema), values=self.values)

    def pieces(self, own: Own) -> list[Piece]:
        return level_effects(own)

    def deviations(self, count: int) -> list[str]:
        return [""]
