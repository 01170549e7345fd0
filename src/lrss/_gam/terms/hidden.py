"""The terms of later predictors that the user does not see: their intercepts, and the noise's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from ..rows.reading import Columns
from ..rows.schema import Schema
from .base import Bound, Term
from .blocks import Block
from .pieces import Own, Piece


class Intercept(Term):
    def __init__(self) -> None:
        self._store(columns=())


class BoundIntercept(Bound):
    @classmethod
    def of(cls, term: Any, columns: Columns, terms: Sequence[Term]) -> Self:
        raise TypeError("It is made for its predictor.")

    @classmethod
    def for_predictor(cls, predictor: int) -> Self:
        return cls(Intercept(), (), predictor=predictor, hidden=Block(predictor=predictor))

    def suits(self, schema: Schema) -> bool:
        return True

    def pieces(self, own: Own) -> list[Piece]:
        return [Piece(own.term, own.span, None)]


def hidden_terms(
    predictor: int, terms: list[Bound], blocks: list[Block], warps: dict[int, Any]
) -> list[Bound]:
    """An intercept, and these terms on these blocks, whose margins see some variables' `warps`."""
    found: list[Bound] = [BoundIntercept.for_predictor(predictor)]
    for bound, block in zip(terms, blocks, strict=False):
        own = block._replace(predictor=predictor, warp=warps.get(bound.variables[0]))
        found.append(replace(bound, predictor=predictor, hidden=own))
    return found
