"""The contract for a kind of term.

A `Term` is what the user states. A `Bound` is that term on a table: it builds its own columns and
penalties, and the solver sees only blocks and pieces.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from ..._data.arrays import as_count
from ..._lazy import lazy
from ..._space import Placement, spanning
from ..._types import Floats
from ...kernels import Kernel
from ..rows.census import Census
from ..rows.reading import Columns
from ..rows.schema import Schema
from ..stated import Stated
from .blocks import Block
from .margins import Margin, margin_for, placement_of
from .pieces import Own, Piece

HIGHEST_RANK = 1024
MOST_PRODUCTS = 2304  # of an interaction's margins, as each product is a dense column
_WIDEST_BY = 1e60  # a numeric `by` enters the lambdas' curvature in its fourth power


def as_rank(value: Any) -> int | None:
    return None if value is None else as_count(value, "rank", 1, HIGHEST_RANK)


@dataclass(frozen=True, init=False, repr=False)
class Term(Stated):
    """What every term of a `GAM` is, for type annotations.

    Examples
    --------
    >>> from lrss.terms import Linear, Smooth, Term
    >>> terms: list[Term] = [Smooth("age"), Linear("dose")]
    """

    __module__ = "lrss.terms"
    columns: tuple[Hashable, ...]


class Options(NamedTuple):
    """What a term states of its smoothing."""

    rank: int | None = None
    lam: float | None = None
    df: float | None = None
    shape: str | None = None
    nugget: bool | None = False

    @property
    def fix_lambda(self) -> bool:
        return bool(self.lam or self.df)


class Coding(NamedTuple):
    """How a formula's term differs from the same term in a list, so as to mean what mgcv's does."""

    one_centre: bool = False  # each level's curve has mean zero over all the rows, and no mean
    differences: bool = False  # the first level of an ordered `by` has no curve
    pure: bool = False  # of ti(): each margin is centred, and nothing else
    sum_to_zero: bool = False  # over its levels, whose means and lines then go unpenalized
    from_zero: bool = False  # the formula has no intercept
    shrinks: bool = False  # as under `select`
    ranks: tuple[int | None, ...] = ()  # the most penalized functions of each margin of numbers


LISTED = Coding()


class Coefficient(NamedTuple):
    """One that the summary lists: `factor` times one of the term's unpenalized coefficients."""

    name: str
    factor: float = 1.0
    remark: str = ""


@dataclass(frozen=True, eq=False)
class Bound(ABC):
    """`kernels` and `placements` have an entry for each margin."""

    term: Any
    variables: tuple[int, ...]
    kernels: tuple[Kernel, ...] = ()
    by: int | None = None
    placements: tuple[Placement, ...] = ()
    select: bool = False  # all its functions are penalized, so that it can vanish
    found: bool = False  # by a search, and not stated
    aliased: bool = False  # it gives up the unpenalized columns that earlier terms span, as in R
    coding: Coding = LISTED
    slopes: tuple[int, ...] = ()  # variables. Its levels are multiplied by 1 and these, in a `mix`.
    mix: tuple[float, ...] = ()
    predictor: int = 0
    hidden: Block | None = None  # its block, if it is never revised, tested or shown

    stated: ClassVar[type[Term]]
    picture: ClassVar[Literal["levels", "curves", "bundle"]] = "curves"  # in more columns, a map
    shrunk: ClassVar[bool] = False  # its levels are random: one more stands for all those unseen
    product: ClassVar[bool] = (
        False  # of margins. Otherwise one margin makes it a curve or a surface.
    )
    chance_of_df: ClassVar[float] = (
        0.3  # the chance that REML gives a lambda some df if none is due
    )
    sample: ClassVar[int] = 0  # rows of its columns together that the census is to keep

    @classmethod
    @abstractmethod
    def of(cls, term: Any, columns: Columns, terms: Sequence[Term]) -> Self:
        """Asks for the term's variables. `terms` are all those of the model."""

    @abstractmethod
    def pieces(self, own: Own) -> list[Piece]:
        """Its columns, turned so that each penalty is a ridge."""

    @abstractmethod
    def suits(self, schema: Schema) -> bool:
        """Whether a file's variables and kernels are what `of` would have given."""

    @classmethod
    def needs(cls, term: Any, terms: Sequence[Term], columns: Columns) -> list[Term]:
        """Terms that must be in the model with this one, and are not."""
        return []

    @classmethod
    def identity(cls, term: Any) -> Any:
        """Equal for two terms of this kind that repeat each other."""
        return frozenset(term.columns), cls.by_of(term)

    @classmethod
    def by_of(cls, term: Any) -> Hashable:
        return None

    @classmethod
    def labels_of(cls, term: Any) -> tuple[Hashable, ...]:
        by = cls.by_of(term)
        return term.columns if by is None else (*term.columns, by)

    def companions(self, index: int) -> list["Bound"]:
        """Further parts that it needs, if it is the term at this index."""
        return []

    def selects(self, by_default: bool) -> bool:
        return False

    def is_crossed(self, schema: Schema) -> bool:
        """Whether it is unpenalized and may span simpler terms, whose columns it then gives up."""
        return False

    @lazy
    def options(self) -> Options:
        return Options()

    @property
    def parent(self) -> int | None:
        """For a nugget, its curve's term."""
        return None

    @property
    def owner(self) -> int | None:
        """For any part that the user does not state, the term whose effect it belongs to."""
        return self.parent

    @lazy
    def uses(self) -> tuple[int, ...]:
        return self.variables + self.slopes if self.by is None else (*self.variables, self.by)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """Of every column that it uses."""
        return self.labels_of(self.term)

    @property
    def margin_variables(self) -> list[tuple[int, ...]]:
        return [self.variables] if self.kernels else []

    @property
    def samples(self) -> dict[tuple[int, ...], int]:
        """Variables that the census is to keep some rows of together, and how many."""
        return {self.variables: self.sample}

    def with_widths(self, widths: tuple[int, ...]) -> Self:
        """As a file gives them: the count of each margin's variables."""
        return self

    @lazy
    def _outside_margins(self) -> tuple[int, ...]:
        return self.uses[len(self.variables) :] if self.kernels else self.uses

    def grouping(self, schema: Schema) -> int | None:
        """The variable for each of whose levels the block has a copy."""
        for key in self._outside_margins:
            if schema.variables[key].axis is None:
                return key
        return None

    def allows_unseen(self, schema: Schema) -> bool:
        """Whether it has one more level, which stands for all that the fit did not see."""
        return self.shrunk

    def n_levels(self, schema: Schema) -> int:
        key = self.grouping(schema)
        return 1 if key is None else len(schema.variables[key].levels) + self.allows_unseen(schema)

    def is_sparse(self, schema: Schema) -> bool:
        """Whether its levels may be eliminated, each with its own small block."""
        return False

    def suits_mesh(self, schema: Schema) -> bool:
        """Whether its one margin may be a `Plate`."""
        return False

    def placed(self, schema: Schema, census: Census) -> Self:
        """With its domains. Refuses columns that cannot carry it."""
        for key in self.variables:
            spread, name = census.spreads.get((key,)), f"column {schema.label(key)!r}"
            fewest = 1 if key in census.gaps else 2  # levels, as a gap is one more
            if spread.lower >= spread.upper if spread else len(census.counts[key]) < fewest:
                raise ValueError(
                    f"{name} is constant, which is too few distinct values for any effect; drop "
                    "the term."
                )
            if spread is not None:
                spanning(spread.lower, spread.upper, name)
        if self.by is not None and (by := census.spreads.get((self.by,))):
            size = max(by.upper.item(), -by.lower.item())
            weighted = size * (census.survey.weight / census.rows) ** 0.5
            if size and not 1 / _WIDEST_BY <= weighted <= _WIDEST_BY:
                raise ValueError(f"`by` is of size {size:.0e}, too extreme to square; rescale it.")
        groups = zip(self.margin_variables, self.kernels, strict=True)
        return replace(self, placements=tuple(placement_of(*g, schema, census) for g in groups))

    def doubts(self, others: Sequence["Bound"], columns: Columns, census: Census) -> Iterator[str]:
        """Ways in which the term may not mean what the user thinks."""
        yield from ()

    def first_cells(self, schema: Schema, census: Census) -> tuple[int, ...]:
        """Of each margin: enough for most curves, whose df grows like a low power of n."""
        return ()

    def size(self, schema: Schema, census: Census, cells: tuple[int, ...]) -> int:
        """About that of its block."""
        return self.n_levels(schema) * prod(count + 3 for count in cells)

    @property
    def is_fine(self) -> bool:
        """Whether a column of few values is to have a knot at each, however few its cells."""
        return False

    def margins(self, schema: Schema, census: Census, cells: tuple[int, ...]) -> tuple[Margin, ...]:
        groups = zip(self.margin_variables, self.placements, cells, strict=True)
        return tuple(
            margin_for(keys, placement, census.spreads[keys], count, self.is_fine)
            for keys, placement, count in groups
        )

    def standardizing(self, census: Census) -> tuple[float, float]:
        """The origin and the scale of the number that multiplies the block."""
        return 0.0, 1.0

    def block(
        self, schema: Schema, margins: tuple[Margin, ...], origin: float, scale: float
    ) -> Block:
        factor = next((k for k in self._outside_margins if schema.variables[k].axis), None)
        return Block(margins, self.grouping(schema), self.n_levels(schema), factor, origin, scale)

    def coefficients(self, schema: Schema, block: Block, piece: Piece) -> list[Coefficient]:
        return []

    def level_means(self, schema: Schema, piece: Piece) -> list[str]:
        """The names of its levels, if their means are to be listed in place of an intercept."""
        return []

    def deviations(self, count: int) -> list[str]:
        """For random levels, what each of its lambdas gives the standard deviation of."""
        return []

    def places(self, census: Census) -> Floats:
        """Marks [mark, variable] that sum up where the rows lie, for a rug or a map's outline."""
        spread = census.spreads.get(self.variables)
        if spread is None or self.owner is not None:
            return np.empty((0, len(self.variables)))
        return spread.outline()


def parts_of(terms: Sequence[Bound], term: int) -> tuple[int, ...]:
    """A term, and then its companions, the effect of its gaps, and its nugget."""
    return term, *(k for k, bound in enumerate(terms) if bound.owner == term)
