"""A term's local columns, turned so that each penalty is a ridge, largest first.

A *piece* is the columns that share one lambda, or a term's unpenalized ones. Its functions are
orthonormal in the penalty and orthogonal over the weighted rows, so `sizes`, their sums of
squares there, say which can be left out.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._bases.bsplines import BSplines
from ..._core.engine import eigen
from ..._threads import interruptible
from ..._types import Floats
from .blocks import Block
from .ridged import Ridged

ROUNDING = 1e-13  # of a column's sum of squares without cancellation: a size that is only noise
FAINTEST = 1e-140  # a smaller size counts as none, as its variance could not be squared
_STRETCH, _SLOW = 64, 12  # cells in a stretch, and how many of its functions are slow
_LONG = 500  # columns, from which an eigensystem takes long enough to need Ctrl-C


class Own(NamedTuple):
    """What a term is shown of the sums over the rows."""

    term: int
    block: Block
    span: slice  # among the local columns
    grams: Floats  # [level, column, column], of B'WB
    ones: Floats  # [level, column], of B'1
    grouped: bool  # its levels are eliminated
    whole: Any = None  # its part of B'WB across its levels too, if they are not

    def with_one_centre(self) -> "Own":
        """As if each level had all the rows, so that its functions are centred on them all."""
        return self._replace(ones=np.broadcast_to(self.ones.sum(axis=0), self.ones.shape))


class Piece(NamedTuple):
    """A *stack* has `copies` of its functions, one for each level, and a row of sizes for each.

    Its columns are [local, function] if the levels share them and their lambda, and otherwise
    [level, local, function]. The first `free` of those go unpenalized, within `constraints`.

    A plate keeps its local columns, whose penalty is a band. Its sizes are only a guide.
    """

    term: int  # -1 for the intercept
    rows: slice  # among the local columns
    columns: Any  # None for the identity
    sizes: Any = None  # descending; zero where the data do not reach. None if unpenalized.
    level: int | None = None  # of the term's `by`
    depths: Any = None  # for an interaction, how far into each margin's functions a column lies
    copies: int = 1
    free: int = 0
    constraints: Any = None  # [level, free, constraint]
    whole: bool = False  # no column may be left out
    beside: int = 0  # how many unpenalized functions its curve has
    centred: bool = False  # its first function is the constant, and the others get mean zero
    plate: Ridged | None = None

    @property
    def width(self) -> int:
        """The functions that a rank counts."""
        if self.columns is None:
            return self.rows.stop - self.rows.start
        return self.columns.shape[-1] - self.free

    @property
    def supported(self) -> int:
        if self.columns is None or self.whole:
            return self.width
        return int(np.count_nonzero(self.sizes.any(axis=0) if self.copies > 1 else self.sizes))

    @property
    def lambdas(self) -> int:
        """None for a stack of only free functions, as the levels of a large factor are."""
        if self.columns is not None and self.columns.ndim == 3:
            return self.copies
        return 1 if not self.free or self.width else 0

    @property
    def free_size(self) -> int:
        """The unpenalized degrees of freedom within a penalized piece."""
        if self.plate:
            return self.plate.free
        return self.free and self.copies * self.free - self.constraints.shape[2]

    def count(self, rank: int) -> int:
        """Of its active columns."""
        return self.copies * (self.free + rank)

    def leading(self, rank: int) -> Floats:
        return self.columns[..., : self.free + rank]

    def project(self, local: Floats, rank: int) -> Floats:
        """The active columns' transpose times its own rows of a vector or a matrix."""
        if self.columns is None:
            return local
        if self.copies == 1:
            return self.leading(rank).T @ local
        stacked = local.reshape(self.copies, self.columns.shape[-2], -1)
        found = self.leading(rank).swapaxes(-1, -2) @ stacked
        return found.reshape(self.count(rank), *local.shape[1:])


class Free(NamedTuple):
    """A term's unpenalized functions, whose coefficients are orthogonal to the constraints."""

    columns: Floats  # [level, local, function]
    constraints: Floats  # [level, function, constraint]

    def as_piece(self, like: Piece) -> Piece:
        """Dense, in coordinates that meet the constraints."""
        (count, size, width), held = self.columns.shape, self.constraints.shape[2]
        columns = (np.eye(count)[:, None, :, None] * self.columns[:, :, None]).reshape(
            count * size, -1
        )
        if held:
            basis = np.linalg.svd(self.constraints.reshape(count * width, held))[0]
            columns = columns @ basis[:, held:]
        return Piece(like.term, like.rows, columns)


def level_effects(own: Own) -> list[Piece]:
    """One random effect for each level."""
    return [Piece(own.term, own.span, None, own.grams.ravel().copy())]


def sizes_of(grams: Floats, columns: Floats) -> Floats:
    """Each column's sum of squares, under one gram or a stack of them."""
    if grams.ndim == 2:
        return eigen.squares(_by_rows(grams), np.ascontiguousarray(columns))
    return np.einsum("...ij,...ij->...j", grams @ columns, columns)


def _by_rows(gram: Floats) -> Floats:
    return gram if gram.strides[1] == 8 else np.ascontiguousarray(gram)


def diagonalized(
    gram: Floats, columns: Floats, free: Floats | None = None
) -> tuple[Floats, Floats]:
    """The columns, turned to be orthogonal under `gram`, and their sizes, descending.

    They are first made orthogonal to any `free` ones.
    """
    gram, turned, sizes = _by_rows(gram), np.array(columns, order="C"), np.zeros(columns.shape[1])
    if not len(sizes):
        return turned, sizes
    if free is not None:
        eigen.orthogonalize(gram, np.ascontiguousarray(free), turned)
    if interruptible(partial(eigen.diagonalize, gram, turned, sizes, ROUNDING), len(sizes) > _LONG):
        raise np.linalg.LinAlgError("An eigensystem did not converge.")
    order = (-sizes).argsort(kind="stable")
    return turned.take(order, axis=1), sizes[order]


def by_stretches(splines: BSplines, gram: Floats, free: Floats) -> tuple[Floats, Floats]:
    """Nearly what `diagonalized` gives for a curve's functions, in far less than cubic time.

    A fast wiggle is as good as local. So each stretch is diagonalized alone, and only its slowest
    few functions together with those of the others (the method of Craig and Bampton).
    """
    stretches, linking = splines.by_stretches(_STRETCH)
    slow, fast, size = [linking], [], len(gram)
    for rows, columns in stretches:
        columns, sizes = diagonalized(gram[rows, rows], columns)
        slow.append(np.zeros((size, _SLOW)))
        slow[-1][rows] = columns[:, :_SLOW]
        fast.append((rows, columns[:, _SLOW:], sizes[_SLOW:]))
    parts = [(slice(None), *diagonalized(gram, np.hstack(slow), free)), *fast]
    sizes = np.concatenate([part[2] for part in parts])
    places, turned, edge = (
        np.argsort(np.argsort(-sizes, kind="stable")),
        np.zeros((size, len(sizes))),
        0,
    )
    for rows, columns, own in parts:
        turned[rows, places[edge : (edge := edge + len(own))]] = columns
    eigen.orthogonalize(_by_rows(gram), np.ascontiguousarray(free), turned)
    return turned, -np.sort(-sizes)
