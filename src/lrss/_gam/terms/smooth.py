"""`Smooth`: a curve or a surface, perhaps times a number or for each level of a factor."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, Literal, Self

import numpy as np

from ..._bases.band import Stencil
from ..._data.arrays import as_choice, as_positive
from ..._lazy import lazy
from ..._types import Floats
from ...kernels import Kernel, ThinPlate
from ...kernels import _contract as contract
from ...kernels._polynomial import as_kernel
from ..rows.census import FOR_CENTRES, Census
from ..rows.reading import AS_GIVEN, CUBIC, LEVELS, Columns
from ..rows.schema import Schema, find_column
from ..stated import as_column_label
from .base import HIGHEST_RANK, Bound, Options, Term, as_rank
from .margins import MOST_CELLS, Margin, Patches, Splines, patch_cells, suits_patches
from .pieces import Own, Piece, by_stretches, diagonalized
from .ridged import Ridged, weyl_sizes

# The derivative whose sign is held, and that sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
_FIRST_CELLS = 24  # enough for a curve of eight df, and so few that they cost nothing
_FIRST_CENTRES, _FIRST_PATCHES = 128, 400  # of a surface; only centres cost more for each row
_MANY_CELLS = 150  # from which a whole eigensystem costs more than its stretches do
_MANY_CURVES = 24  # levels, from which eliminating them saves more than it costs


@dataclass(frozen=True, init=False, repr=False)
class Smooth(Term):
    """A smooth function of one column, or of several at once.

    Parameters
    ----------
    *columns : label or int
        Columns of numbers or dates, by label, or by position in an array.
    kernel : str or lrss.kernels.Kernel, optional
        By default the cubic spline for one column, and `ThinPlate` for more.
    by : label or int, optional
        A column of numbers multiplies the curve. A column of text, booleans or categories gives
        each level its own mean, curve and lambda.
    rank : int, optional
        The number of penalized functions, up to 1024. By default as many as `tol` needs.
    lam : float, optional
        The smoothing parameter, as for `SmoothingSpline`. By default REML chooses it.
    df : float, optional
        In place of `lam`: the degrees of freedom that the term would have if it were fitted
        alone, not counting the intercept.
    shape : {"increasing", "decreasing", "convex", "concave"}, optional
        For the cubic spline, a constraint that holds at every x.
    nugget : bool, optional
        For one column whose values repeat, and no `by`: whether each distinct value also gets a
        random effect of its own, beside the curve. By default it does if REML decisively prefers
        that, and no `rank`, `lam`, `df` or `shape` is stated.
    select : bool, optional
        Whether the curve's line is penalized too, so that the term can vanish. By default the
        model's `select` decides.

    Examples
    --------
    >>> from lrss import kernels, terms
    >>> terms.Smooth("hour", kernel=kernels.Periodic(24), by="weekend")
    Smooth('hour', kernel=Periodic(period=24, order=2), by='weekend')
    """

    __module__ = "lrss.terms"
    kernel: Kernel | None
    by: Hashable
    rank: int | None
    lam: float | None
    df: float | None
    shape: str | None
    nugget: bool | None
    select: bool | None = None

    def __init__(
        self,
        *columns: Hashable,
        kernel: Kernel | str | None = None,
        by: Hashable = None,
        rank: int | None = None,
        lam: float | None = None,
        df: float | None = None,
        shape: Literal["increasing", "decreasing", "convex", "concave"] | None = None,
        nugget: bool | None = None,
        select: bool | None = None,
    ) -> None:
        labels = tuple(map(as_column_label, columns))
        if not labels or len(set(labels)) < len(labels):
            raise ValueError(f"columns is {labels!r}; give Smooth one or more different columns.")
        if lam is not None and df is not None:
            raise ValueError("lam and df contradict: each sets the smoothing. Give only one.")
        if nugget is not None and not isinstance(nugget, bool | np.bool_):
            raise ValueError(f"nugget is {nugget!r}; use True, False, or None to have it chosen.")
        if nugget and (len(labels) > 1 or by is not None):
            raise ValueError(
                "nugget is for a curve in one column without `by`; drop it, or add a Random term."
            )
        if select is not None and not isinstance(select, bool | np.bool_):
            raise ValueError(f"select is {select!r}; use True, False, or None for the model's.")
        if select and (lam or df or shape):
            raise ValueError("select contradicts lam, df and shape, which fix the curve; drop one.")
        self._store(
            columns=labels,
            kernel=None if kernel is None else as_kernel(kernel),
            by=None if by is None else as_column_label(by, "by"),
            rank=as_rank(rank),
            lam=None if lam is None else as_positive(lam, "lam"),
            df=None if df is None else as_positive(df, "df"),
            shape=None if shape is None else as_choice(shape, "shape", tuple(SHAPES)),
            nugget=None if nugget is None else bool(nugget),
            select=None if select is None else bool(select),
        )


def kernel_of(term: Smooth) -> Kernel:
    return term.kernel or (CUBIC if len(term.columns) == 1 else ThinPlate())


class BoundSmooth(Bound):
    stated, sample = Smooth, FOR_CENTRES

    @classmethod
    def of(cls, term: Smooth, columns: Columns, terms: Sequence[Term]) -> Self:
        kernel, count, by = kernel_of(term), len(term.columns), None
        if contract.dimension(kernel) not in (None, count):
            raise ValueError(
                f"{term!r} has {count} column(s), but its kernel takes "
                f"{contract.dimension(kernel)}; change the kernel, or use Interaction for two "
                "columns in different units."
            )
        if term.by is not None:
            by = columns.add(
                (term.by,), LEVELS if columns.holds_labels(term.by) else AS_GIVEN, term
            )
        how = kernel if count == 1 else AS_GIVEN
        return cls(term, tuple(columns.add((c,), how, term) for c in term.columns), (kernel,), by)

    def suits(self, schema: Schema) -> bool:
        return len(self.kernels) == 1 and len(self.variables) == len(self.term.columns)

    @classmethod
    def identity(cls, term: Smooth) -> Any:
        return super().identity(term), kernel_of(term)

    @classmethod
    def by_of(cls, term: Smooth) -> Hashable:
        return term.by

    @lazy
    def options(self) -> Options:
        term = self.term
        stated = len(self.uses) > 1 or term.rank or term.lam or term.df or term.shape
        nugget = False if term.nugget is None and stated else term.nugget
        return Options(term.rank, term.lam, term.df, term.shape, nugget)

    def selects(self, by_default: bool) -> bool:
        term = self.term
        chosen = by_default and not (term.lam or term.df or term.shape)
        return chosen if term.select is None else term.select

    def is_crossed(self, schema: Schema) -> bool:
        return self.coding.differences

    def is_sparse(self, schema: Schema) -> bool:
        in_runs = self.placements[0].space.piece_order
        return bool(
            in_runs
            and self.n_levels(schema) >= _MANY_CURVES
            and not (self.term.shape or self.select or self.coding.differences)
        )

    def suits_mesh(self, schema: Schema) -> bool:
        stated = (
            self.term.rank or self.term.df or self.select
        )  # these are defined by the eigenfunctions
        return self.placements[0].space.planar and self.n_levels(schema) == 1 and not stated

    def placed(self, schema: Schema, census: Census) -> Self:
        bound = super().placed(schema, census)
        most = (self.term.rank or HIGHEST_RANK) + bound.placements[0].space.null_size
        if (self.term.df or 0) > min(most, census.rows):
            raise ValueError(
                f"df is {self.term.df:g}, more than its rank and its rows allow; use fewer than "
                f"{min(most, census.rows):,}."
            )
        if self.term.shape and bound.placements[0].space.key != ("polynomial", 2):
            raise ValueError("shape needs the cubic spline in one column; drop shape or kernel.")
        return bound

    def doubts(self, others: Sequence[Bound], columns: Columns, census: Census) -> Iterator[str]:
        term = self.term
        if term.shape and (rivals := [b.term for b in others if term.columns[0] in b.labels]):
            yield (
                f"The shape of {term!r} binds that term alone, and "
                f"{rivals[0]!r} may undo it in the "
                "predictions; drop that term if they must keep the shape."
            )
        if term.by is not None and (spread := census.spreads.get((self.by,))):  # type: ignore[arg-type]
            as_levels = any(
                key in census.counts and label == term.by
                for other in others
                for key, label in zip(other.uses, other.labels, strict=False)
            )
            consecutive = (
                spread.whole and len(spread.points) == (spread.upper - spread.lower + 1)[0]
            )
            codes = consecutive and columns.table.holds_integers(
                find_column(columns.table, term.by)
            )
            if (as_levels or codes) and spread.points.tolist() != [0, 1]:
                yield (
                    f"In {term!r}, `by` is taken as a number that multiplies the curve, but "
                    f"{term.by!r} looks like the codes of groups. For a curve for each level, "
                    "convert it to text or categories; for a number, to floats."
                )

    def first_cells(self, schema: Schema, census: Census) -> tuple[int, ...]:
        """They follow a smooth curve's df. Values that repeat often lead to a nugget, and so to new
        knots in any case."""
        rows, key = census.rows / self.n_levels(schema), self.variables[0]
        is_tied = not self.is_fine and census.repeats(key)
        count = _FIRST_CELLS if is_tied else min(max(ceil(7.6 * rows**0.2), _FIRST_CELLS), 192)
        if self.placements[0].space.dimension > 1:
            count = _FIRST_PATCHES if self._is_patched(schema, census) else _FIRST_CENTRES
        stated = max(2 * (self.term.rank or 0), ceil(5 * (self.term.df or 0)))
        return (min(max(count, stated), MOST_CELLS),)

    @property
    def is_fine(self) -> bool:
        """A stated rank, df or shape is defined by the exact spline, so it needs ample knots. And
        only B-splines can be refined where the residuals show a need."""
        stated = self.term.rank or self.term.df or self.term.shape
        return bool(stated or not self.placements[0].space.piece_order)

    def _is_patched(self, schema: Schema, census: Census) -> bool:
        """Not with a copy for each level, as each would need its padding."""
        spread = census.spreads[self.variables]
        return self.n_levels(schema) == 1 and suits_patches(self.placements[0], spread)

    def size(self, schema: Schema, census: Census, cells: tuple[int, ...]) -> int:
        if self._is_patched(schema, census):
            return self.margins(schema, census, cells)[0].size
        return super().size(schema, census, cells)

    def margins(self, schema: Schema, census: Census, cells: tuple[int, ...]) -> tuple[Margin, ...]:
        if not self._is_patched(schema, census):
            return super().margins(schema, census, cells)
        placement = self.placements[0]
        return (Patches.of(self.variables, placement, patch_cells(placement, cells[0])),)

    def pieces(self, own: Own) -> list[Piece]:
        """Unless a number multiplies it, each curve has mean zero over its rows."""
        own = own.with_one_centre() if self.coding.one_centre else own
        (margin,), size, count = own.block.margins, own.block.level_size, own.block.n_levels
        free, one, centred = margin.null, margin.one, own.block.factor is None
        if centred and not margin.placement.space.has_constant:
            free = np.column_stack([one, free])
        if plate := own.block.plate:
            gram = Stencil(own.grams[0], plate.mesh.inner)
            ridged = Ridged.of(plate.mesh, gram, own.ones[0] if centred else None)
            sizes = weyl_sizes(plate.mesh, gram)
            return [
                Piece(own.term, own.span, free, centred=centred),
                Piece(own.term, own.span, None, sizes, whole=True, plate=ridged),
            ]
        # A stated rank or df is defined by the exact eigenfunctions. And a function that is centred
        # over other levels' rows is not local to any stretch.
        long = isinstance(margin, Splines) and size > _MANY_CELLS and not margin.splines.periodic
        long = long and not (self.term.rank or self.term.df or self.coding.one_centre)
        penalized = None if long else margin.penalized()
        curves, beside = [], free.shape[1] - centred
        if self.coding.one_centre:  # the levels have no means here, to take up a constant
            free = _centred(free[:, 1:], one, own.ones[0])
            penalized = _centred(margin.penalized(), one, own.ones[0])
        for level, (gram, ones) in enumerate(zip(own.grams, own.ones, strict=True)):
            if penalized is None:
                columns, sizes = by_stretches(margin.splines, gram, free)  # type: ignore[union-attr]
            else:
                columns, sizes = diagonalized(gram, penalized, free)
            if centred:
                columns = _centred(columns, one, ones)
            rows = slice(own.span.start + level * size, own.span.start + (level + 1) * size)
            which = None if own.block.levels is None else level
            curves.append(Piece(own.term, rows, columns, sizes, which, beside=beside))
        centred = centred and not self.coding.one_centre
        if self.select:
            lines = _lines(own, curves, free[:, int(centred) :], one if centred else None)
            free, curves = free[:, : int(centred)], curves + lines
        if self.coding.differences:
            later = Piece(own.term, own.span, np.kron(np.eye(count)[:, 1:], free))
            return [later, *(piece for piece in curves if piece.level)]
        if own.grouped:
            columns, sizes = (np.array([piece[k] for piece in curves]) for k in (2, 3))
            curves = [Piece(own.term, own.span, columns, sizes, copies=count, beside=beside)]
        return [Piece(own.term, own.span, free, copies=count, centred=centred), *curves]


def _centred(columns: Floats, one: Floats, ones: Floats) -> Floats:
    """Less their means over the rows, given the constant's coefficients and the sums B'1."""
    return columns - one[:, None] * (ones @ columns / max(float(ones @ one), 1))


def _lines(own: Own, curves: list[Piece], null: Floats, one: Floats | None) -> list[Piece]:
    """Each curve's unpenalized functions with a lambda of their own, and one size over its rows.

    After Marra and Wood, "Practical variable selection for generalized additive models".
    """
    found = []
    for curve, gram, ones in zip(curves if null.size else (), own.grams, own.ones, strict=False):
        columns = null if one is None else _centred(null, one, ones)
        columns, sizes = diagonalized(gram, columns)
        shares = np.sqrt(np.divide(sizes[0], sizes, out=np.ones(len(sizes)), where=sizes > 0))
        found.append(curve._replace(columns=columns * shares, sizes=sizes * shares**2, whole=True))
    return found
