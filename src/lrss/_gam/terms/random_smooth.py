"""`RandomSmooth`: a shrunk curve for each level."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, Self

from ..._lazy import lazy
from ...kernels import Kernel
from ...kernels import _contract as contract
from ...kernels._polynomial import as_kernel
from ..rows.census import Census
from ..rows.reading import CUBIC, OPEN_LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Options, Term, as_rank
from .pieces import Own, Piece, diagonalized, sizes_of


@dataclass(frozen=True, init=False, repr=False)
class RandomSmooth(Term):
    """For each level of `by`, its own departure from the shared curve, shrunk towards zero.

    A level has a mean, a line and a smooth part, as in a smoothing-spline ANOVA on the column's
    whole range. Each part has one lambda, which all the levels share.

    Parameters
    ----------
    column : label or int
        A column of numbers or dates. Add its `Smooth` for the curve that the levels share.
    by : label or int
        A column of any labels. A level that `fit` did not see departs by zero, with the variance
        that the levels have among themselves.
    kernel : str or lrss.kernels.Kernel, optional
        Any kernel of one column. By default the cubic spline. A periodic one has no line.
    rank : int, optional
        The functions in each level's smooth part. By default as many as `tol` needs.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.RandomSmooth("week", by="patient")
    RandomSmooth('week', by='patient')
    """

    __module__ = "lrss.terms"
    by: Hashable
    kernel: Kernel | None
    rank: int | None

    def __init__(
        self,
        column: Hashable,
        *,
        by: Hashable,
        kernel: Kernel | str | None = None,
        rank: int | None = None,
    ) -> None:
        column, by = as_column_label(column), as_column_label(by, "by")
        kernel = None if kernel is None else as_kernel(kernel)
        if column == by:
            raise ValueError(f"column and by are both {by!r}; give two different columns.")
        if kernel and contract.dimension(kernel) not in (None, 1):
            raise ValueError(f"kernel is {kernel!r}, for several columns; use a kernel of one.")
        self._store(columns=(column,), by=by, kernel=kernel, rank=as_rank(rank))


class BoundRandomSmooth(Bound):
    stated, picture, shrunk, chance_of_df = RandomSmooth, "bundle", True, 0.5

    @classmethod
    def of(cls, term: RandomSmooth, columns: Columns, terms: Sequence[Term]) -> Self:
        kernel = term.kernel or CUBIC
        key = columns.add(term.columns, kernel, term)
        return cls(term, (key,), (kernel,), columns.add((term.by,), OPEN_LEVELS, term))

    def suits(self, schema: Schema) -> bool:
        return len(self.kernels) == len(self.variables) == 1 and self.grouping(schema) is not None

    @classmethod
    def identity(cls, term: RandomSmooth) -> Any:
        return super().identity(term), term.kernel or CUBIC

    @classmethod
    def by_of(cls, term: RandomSmooth) -> Hashable:
        return term.by

    @lazy
    def options(self) -> Options:
        return Options(self.term.rank)

    def is_sparse(self, schema: Schema) -> bool:
        return bool(self.placements[0].space.piece_order)

    def placed(self, schema: Schema, census: Census) -> Self:
        if self.n_levels(schema) < 3:
            raise ValueError("`by` has one level, so no curve departs from another; use Smooth.")
        return super().placed(schema, census)

    def first_cells(self, schema: Schema, census: Census) -> tuple[int, ...]:
        """Few, as each costs a column for every level."""
        rows = census.rows / self.n_levels(schema)
        return (max(ceil(7.6 * rows**0.2), 12, 2 * (self.term.rank or 0)),)

    def pieces(self, own: Own) -> list[Piece]:
        """The parts are not made orthogonal over the rows, as each has a variance of its own."""
        (margin,) = own.block.margins
        null, penalized = margin.null, margin.penalized()
        lines = null[:, 1:] if margin.placement.space.has_constant else null
        smooth, pooled = diagonalized(own.grams.sum(axis=0), penalized)
        pieces, mean, ones = [], margin.one[:, None], own.ones.sum(axis=0)
        if self.coding.pure:  # the levels have no means, over the rows of them all
            lines, smooth = (x - mean * (ones @ x / (ones @ mean)) for x in (lines, smooth))
            mean = mean[:, :0]
        for columns, reached in ((mean, 1), (lines, 1), (smooth, pooled > 0)):
            if columns.shape[1]:
                sizes, count = sizes_of(own.grams, columns).clip(0) * reached, own.block.n_levels
                whole = columns is not smooth
                pieces.append(Piece(own.term, own.span, columns, sizes, copies=count, whole=whole))
        return pieces

    def deviations(self, count: int) -> list[str]:
        names = ["mean", "line"][self.coding.pure :]
        return [*names[: count - 1], "smooth part"]
