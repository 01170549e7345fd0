"""`Interaction`: the part of a smoothing-spline ANOVA that two columns share."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from ..._data.frames import as_label
from ..rows.census import FOR_OUTLINE, Census
from ..rows.reading import Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import Bound, Options, Term, as_rank
from .pieces import ROUNDING, Own, Piece, diagonalized
from .smooth import Smooth, kernel_of


@dataclass(frozen=True, init=False, repr=False)
class Interaction(Term):
    """What two columns do together, beyond the sum of their separate curves.

    It is the interaction of a smoothing-spline ANOVA. Each column has the kernel of its own
    `Smooth`, which is added to the model if it is missing.

    Parameters
    ----------
    a, b : label or int
        Two columns of numbers or dates.
    rank : int, optional
        The most penalized functions in each of its three parts. By default as many as `tol` needs.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Interaction("wind", "temperature")
    Interaction('wind', 'temperature')
    """

    __module__ = "lrss.terms"
    rank: int | None

    def __init__(self, a: Hashable, b: Hashable, *, rank: int | None = None) -> None:
        if as_column_label(a, "a") == as_column_label(b, "b"):
            raise ValueError(f"a and b are both {a!r}; give Interaction two different columns.")
        self._store(columns=(as_label(a), as_label(b)), rank=as_rank(rank))


def _main_effects(terms: Sequence[Term], label: Hashable) -> list[Smooth]:
    return [t for t in terms if isinstance(t, Smooth) and t.columns == (label,) and t.by is None]


class BoundInteraction(Bound):
    stated, sample = Interaction, FOR_OUTLINE
    astir = 0.22  # as its parts compete for the same noise

    @classmethod
    def of(cls, term: Interaction, columns: Columns, terms: Sequence[Term]) -> Self:
        kernels = tuple(kernel_of(_main_effects(terms, label)[0]) for label in term.columns)
        pairs = zip(term.columns, kernels, strict=True)
        return cls(term, tuple(columns.add((c,), kernel, term) for c, kernel in pairs), kernels)

    def suits(self, schema: Schema) -> bool:
        return len(self.kernels) == len(self.variables) == 2 and self.by is None

    @classmethod
    def needs(cls, term: Interaction, terms: Sequence[Term]) -> list[Term]:
        return [Smooth(label) for label in term.columns if not _main_effects(terms, label)]

    @property
    def options(self) -> Options:
        return Options(self.term.rank)

    @property
    def margin_variables(self) -> list[tuple[int, ...]]:
        return [(key,) for key in self.variables]

    def placed(self, schema: Schema, census: Census) -> Self:
        bound = super().placed(schema, census)
        if not all(placement.space.has_constant for placement in bound.placements):
            raise ValueError(
                "a kernel penalizes the constant, so it has no interaction; change it."
            )
        return bound

    def first_cells(self, schema: Schema, census: Census) -> tuple[int, ...]:
        count = max(12, ceil(2.2 * census.rows**0.2), ceil(1.5 * (self.term.rank or 0) ** 0.5))
        return (min(count, 40),) * 2

    def pieces(self, own: Own) -> list[Piece]:
        """line x line, then smooth x line, line x smooth and smooth x smooth.

        Each margin's functions have mean zero over the rows, so the main effects are averages.
        """
        term, block, span, (gram,), (ones,), _ = own
        a, b = block.margins
        # [(i, i'), (j, j')], so that a product's size is a bilinear form in its margins' squares.
        paired = gram.reshape(a.size, b.size, a.size, b.size).swapaxes(1, 2).reshape(a.size**2, -1)
        marginal = paired @ np.outer(b.one, b.one).ravel(), np.outer(a.one, a.one).ravel() @ paired
        parts = []
        totals = ones.reshape(a.size, -1) @ b.one, a.one @ ones.reshape(a.size, -1)
        for margin, alone, total in zip(block.margins, marginal, totals, strict=True):
            null, penalized = (
                each - np.outer(margin.one, total @ each / (total @ margin.one))
                for each in (margin.null, margin.penalized())
            )
            smooth = diagonalized(alone.reshape(margin.size, -1), penalized)[0]
            parts.append((null[:, 1:], smooth))
        pieces = [Piece(term, span, np.kron(parts[0][0], parts[1][0]).astype(np.float64))]
        for i, j in ((1, 0), (0, 1), (1, 1)):
            left, right = parts[0][i], parts[1][j]
            if not left.size or not right.size:
                continue
            squares = [(side[:, None] * side).reshape(-1, side.shape[1]) for side in (left, right)]
            sizes = (squares[0].T @ paired @ squares[1]).ravel()
            gross = (left**2).T @ gram.diagonal().reshape(a.size, -1) @ right**2
            sizes[sizes < ROUNDING * gross.ravel()] = 0
            order = np.argsort(-sizes, kind="stable")
            k, m = np.divmod(order, right.shape[1])
            columns = (left[:, None, k] * right[:, m]).reshape(block.size, -1)
            depths = np.array([i * (k + 1) / left.shape[1], j * (m + 1) / right.shape[1]])
            pieces.append(Piece(term, span, columns, sizes[order], None, depths))
        return pieces
