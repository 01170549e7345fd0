"""`Interaction`: the part of a smoothing-spline ANOVA that two or three margins share."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import ceil
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..._lazy import lazy
from ..._types import Floats
from ...kernels import Kernel, ThinPlate
from ...kernels import _contract as contract
from ...kernels._polynomial import as_kernel
from ..rows.census import FOR_CENTRES, FOR_OUTLINE, Census
from ..rows.reading import AS_GIVEN, CUBIC, LEVELS, OPEN_LEVELS, Columns
from ..rows.schema import Schema
from ..stated import as_column_label
from .base import MOST_PRODUCTS, Bound, Options, Term, as_rank
from .categorical import Categorical
from .linear import Linear
from .margins import at_quantiles, by_index
from .pieces import ROUNDING, Own, Piece, diagonalized, sizes_of
from .random import Random
from .smooth import Smooth, kernel_of

_FIRST_PRODUCTS = 700  # functions that a term of three margins, or with levels, starts within
_FIRST_CENTRES, _BESIDE_SURFACE = 40, 7  # of a surface's margin; and the other margin's cells
_FEWEST_CELLS = 2
_BY_MARGINS = 160  # functions of a margin, up to which the products' sizes are found one by one


@dataclass(frozen=True, init=False, repr=False)
class Interaction(Term):
    """What two or three columns do together, beyond the sum of their separate effects.

    It is the interaction of a smoothing-spline ANOVA. The lower terms that the model lacks are
    added: each margin's own, and with three margins each pair's.

    Parameters
    ----------
    a, b, c : label, int, or a pair of them
        The margins: a column of numbers, dates or labels; or a pair of columns as one surface.
        Integer codes are labels if the model has their `Categorical`.
    rank : int, optional
        The most penalized functions in each of its parts. By default as many as `tol` needs.
    by : label or int, optional
        As for `Smooth`. It does not go with a margin of labels; make it one more margin instead.
    kernels : list, optional
        A kernel or None for each margin. By default each has that of its own `Smooth`.

    Examples
    --------
    >>> from lrss import kernels, terms
    >>> terms.Interaction("wind", "temperature")
    Interaction('wind', 'temperature')
    >>> terms.Interaction(("east", "north"), "day", kernels=[None, kernels.Periodic(365)])
    Interaction(('east', 'north'), 'day', kernels=(None, Periodic(period=365, order=2)))
    """

    __module__ = "lrss.terms"
    rank: int | None
    by: Hashable = None
    kernels: tuple[Kernel | None, ...] | None = None

    def __init__(
        self,
        a: Hashable | list[Hashable],
        b: Hashable | list[Hashable],
        c: Hashable | list[Hashable] = None,
        *,
        rank: int | None = None,
        by: Hashable = None,
        kernels: Sequence[Kernel | str | None] | None = None,
    ) -> None:
        given = zip((a, b) if c is None else (a, b, c), "abc", strict=False)
        margins = tuple(
            as_column_label(tuple(x) if isinstance(x, list) else x, name) for x, name in given
        )
        by = None if by is None else as_column_label(by, "by")
        singles = [each for each in (*margins, by) if not isinstance(each, tuple)]
        paired = {x for each in margins if isinstance(each, tuple) for x in each}
        for twice in (
            x for x in margins if (*margins, by).count(x) > 1 or x in paired & {*singles}
        ):
            raise ValueError(f"{twice!r} is in both margins; give two different columns.")
        if kernels is not None and not (
            isinstance(kernels, list | tuple) and len(kernels) == len(margins)
        ):
            raise ValueError(
                f"kernels is {kernels!r}; give a list, with one or None for each margin."
            )
        known = kernels and tuple(None if each is None else as_kernel(each) for each in kernels)
        self._store(columns=margins, rank=as_rank(rank), by=by, kernels=known)


@dataclass(frozen=True)
class _Margin:
    columns: tuple[Hashable, ...]
    kernel: Kernel | None  # None for labels
    main: Term | None  # if the model lacks it


def _margins(term: Interaction, terms: Sequence[Term], columns: Columns) -> Iterator[_Margin]:
    for label, stated in zip(term.columns, term.kernels or [None] * 3, strict=False):
        is_pair = isinstance(label, tuple) and label not in columns.table.labels
        names: Any = label if is_pair else (label,)
        if is_pair and len(names) != 2:
            raise ValueError(f"In {term!r}, a margin has {len(names)} columns; give one or two.")
        mains = [
            t for t in terms if set(t.columns) == set(names) and getattr(t, "by", None) == term.by
        ]
        curves = [each for each in mains if isinstance(each, Smooth)]
        coded = any(isinstance(each, Categorical | Random) for each in mains) or (
            any(isinstance(each, Linear) for each in mains) and len(columns.levels(label)) == 2
        )
        if not is_pair and (columns.holds_labels(label) or (coded and not curves)):
            if stated or term.by is not None:
                raise ValueError(
                    f"In {term!r}, {label!r} holds labels, which take no kernel and no `by`; drop "
                    "that, or make it one more margin."
                )
            yield _Margin(names, None, None if coded else Categorical(label))
            continue
        kernel = stated or (kernel_of(curves[0]) if curves else ThinPlate() if is_pair else CUBIC)
        if contract.dimension(kernel) not in (None, len(names)):
            raise ValueError(f"In {term!r}, {kernel!r} does not take {len(names)} column(s).")
        yield _Margin(names, kernel, None if curves else Smooth(*names, kernel=stated, by=term.by))


@dataclass(frozen=True, eq=False)
class BoundInteraction(Bound):
    """`variables` are those of numbers, and `widths` how many each such margin has. All margins of
    labels together are one variable: `by` or, if there are no others, the only one."""

    widths: tuple[int, ...] = ()
    cells: Any = None  # [level, margin of labels]: each cell's place along it

    stated, product = Interaction, True
    chance_of_df = 0.22  # as its parts compete for the same noise

    @classmethod
    def of(cls, term: Interaction, columns: Columns, terms: Sequence[Term]) -> Self:
        margins = list(_margins(term, terms, columns))
        numeric, labels = (
            [m for m in margins if m.kernel],
            [m.columns[0] for m in margins if not m.kernel],
        )
        keys = tuple(
            columns.add((name,), AS_GIVEN if m.columns[1:] else m.kernel or CUBIC, term)
            for m in numeric
            for name in m.columns
        )
        by = columns.add(tuple(labels), OPEN_LEVELS, term) if labels else None
        if term.by is not None:
            by = columns.add(
                (term.by,), LEVELS if columns.holds_labels(term.by) else AS_GIVEN, term
            )
        if not keys and by is not None:
            return cls(term, (by,))
        kernels, widths = (
            tuple(m.kernel or CUBIC for m in numeric),
            [len(m.columns) for m in numeric],
        )
        return cls(term, keys, kernels, by, widths=tuple(widths))

    def with_widths(self, widths: tuple[int, ...]) -> Self:
        return replace(self, widths=widths)

    def suits(self, schema: Schema) -> bool:
        if not self.kernels:
            return len(self.uses) == 1 and self.grouping(schema) is not None
        return len(self.kernels) == len(self.widths) <= 3 and sum(self.widths) == len(
            self.variables
        )

    @classmethod
    def needs(cls, term: Interaction, terms: Sequence[Term], columns: Columns) -> list[Term]:
        found = [margin.main for margin in _margins(term, terms, columns) if margin.main]
        known = [cls.identity(each) for each in terms if isinstance(each, Interaction)]
        for pair in combinations(range(3), 2) if len(term.columns) == 3 else ():
            kernels = [term.kernels[k] for k in pair] if term.kernels else []
            a, b = (term.columns[k] for k in pair)
            lower = Interaction(a, b, by=term.by, kernels=kernels if any(kernels) else None)
            found += [lower] * (cls.identity(lower) not in known)
        return found

    @classmethod
    def by_of(cls, term: Interaction) -> Hashable:
        return term.by

    def is_crossed(self, schema: Schema) -> bool:
        return self.coding.sum_to_zero or self.coding.differences

    def selects(self, by_default: bool) -> bool:
        return by_default

    @property
    def picture(self) -> Any:  # type: ignore[override]
        return "curves" if self.kernels else "levels"

    @lazy
    def options(self) -> Options:
        return Options(self.term.rank)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        pairs = 2 in self.widths
        found = (
            x for m in self.term.columns for x in (m if pairs and isinstance(m, tuple) else [m])
        )
        return *found, *[self.term.by] * (self.term.by is not None)

    @property
    def margin_variables(self) -> list[tuple[int, ...]]:
        ends = np.cumsum(self.widths).tolist()
        return [
            self.variables[end - width : end] for end, width in zip(ends, self.widths, strict=True)
        ]

    @property
    def samples(self) -> dict[tuple[int, ...], int]:
        return {self.variables: FOR_OUTLINE} | dict.fromkeys(self.margin_variables, FOR_CENTRES)

    def allows_unseen(self, schema: Schema) -> bool:
        """A cell that the fit did not see has no interaction."""
        return self.term.by is None and self.grouping(schema) is not None

    def placed(self, schema: Schema, census: Census) -> Self:
        bound, key = super().placed(schema, census), self.grouping(schema)
        if not all(placement.space.has_constant for placement in bound.placements):
            raise ValueError(
                "a kernel penalizes the constant, so it has no interaction; change it."
            )
        fewest = self.size(schema, census, (_FEWEST_CELLS,) * len(self.kernels))
        if fewest > MOST_PRODUCTS:
            raise ValueError(
                f"its {self.n_levels(schema):,} levels are too many; merge some, or use "
                "RandomSmooth or Random, which take any number."
            )
        if key is None or not self.allows_unseen(schema):
            return bound
        variable = schema.variables[key]
        cells: Any = variable.levels if variable.more else [(each,) for each in variable.levels]
        places = [
            {x: k for k, x in enumerate(dict.fromkeys(side))} for side in zip(*cells, strict=True)
        ]
        codes = [[place[x] for place, x in zip(places, cell, strict=True)] for cell in cells]
        return replace(bound, cells=np.array(codes))

    def first_cells(self, schema: Schema, census: Census) -> tuple[int, ...]:
        rows, levels = census.rows / self.n_levels(schema), self.n_levels(schema)
        count = min(max(12, ceil(2.2 * rows**0.2), ceil(1.5 * (self.term.rank or 0) ** 0.5)), 40)
        if self.found:
            count = int(np.clip(1.3 * census.rows**0.2, 4, 14))  # coarse, as there may be many
        cells = [count] * len(self.widths)
        if 2 in self.widths:
            cells = [_FIRST_CENTRES if width > 1 else _BESIDE_SURFACE for width in self.widths]
        while (levels > 1 or self.variables[2:]) and max(cells, default=0) > _FEWEST_CELLS:
            if self.size(schema, census, tuple(cells)) <= _FIRST_PRODUCTS:
                break
            cells = [max(each * 7 // 8, _FEWEST_CELLS) for each in cells]
        return tuple(cells)

    def margins(self, schema: Schema, census: Census, cells: tuple[int, ...]) -> tuple[Any, ...]:
        found = super().margins(schema, census, cells)
        if not self.found:
            return found
        return tuple(
            at_quantiles(m, census.spreads[m.variables], n)
            for m, n in zip(found, cells, strict=True)
        )

    def pieces(self, own: Own) -> list[Piece]:
        """A piece for each choice of a margin's line or its smooth part. Only the product of lines
        goes unpenalized, and not beside labels.

        Each margin's functions have mean zero over the rows, so the lower terms are averages.
        """
        if self.cells is not None:
            return list(self._products(own, own.span, own.whole, own.ones.ravel(), None))
        own = own.with_one_centre() if self.coding.one_centre else own
        size, first, found = own.block.level_size, int(self.coding.differences), list[Piece]()
        for level in range(first, own.block.n_levels):
            rows = slice(own.span.start + level * size, own.span.start + (level + 1) * size)
            which = None if own.block.levels is None else level
            found += self._products(own, rows, own.grams[level], own.ones[level], which)
        free = [piece.columns for piece in found if piece.sizes is None]
        if len(free) + first < 2 or not free:
            return found
        stack = Piece(own.term, own.span, np.array(free), copies=len(free))
        if first:
            stack = Piece(own.term, own.span, np.pad(block_diag(*free), ((size, 0), (0, 0))))
        return [stack, *(piece for piece in found if piece.sizes is not None)]

    def _products(
        self, own: Own, rows: slice, gram: Floats, ones: Floats, level: int | None
    ) -> Iterator[Piece]:
        labelled, margins = self.cells is not None, own.block.margins
        units = [np.ones(own.block.n_levels)] * labelled + [margin.one for margin in margins]
        if own.block.factor is not None:  # the rows count by its square, as it may average zero
            ones = gram @ kron(units)
        counts, sides, summed = [len(unit) for unit in units], [], self.coding.sum_to_zero
        caps = [None] * labelled + list(self.coding.ranks or [None] * len(margins))
        for k, unit in enumerate(units):
            alone = kron([np.eye(len(u)) if j == k else u[:, None] for j, u in enumerate(units)])
            total, marginal = ones @ alone, alone.T @ gram @ alone
            if labelled and not k:
                sides.append({1: diagonalized(marginal, _contrasts(self.cells, total, summed))[0]})
                continue
            margin = margins[k - labelled]
            own_functions = (
                by_index(margin) if self.found else (margin.null[:, 1:], margin.penalized())
            )
            line, smooth = (
                each - np.outer(unit, total @ each / np.maximum(total @ unit, 1e-300))
                for each in own_functions
            )
            line = np.column_stack([unit, line]) if summed else line
            sides.append({0: line, 1: diagonalized(marginal, smooth)[0][:, : caps[k]]})
        paired = _paired(gram, counts) if len(counts) > 1 and max(counts) <= _BY_MARGINS else None
        for choice in sorted(product(*sides), key=lambda each: (sum(each), each[::-1])):
            parts = [side[k] for side, k in zip(sides, choice, strict=True)]
            if not all(part.size for part in parts):
                continue
            columns = np.ascontiguousarray(kron(parts), np.float64)
            if self.coding.one_centre and not self.coding.pure:  # a level's surface has no mean
                columns -= ones @ columns / ones.sum()
            if not any(choice[summed:]) and not (self.select or self.found):
                yield Piece(own.term, rows, columns)
                continue
            sizes = sizes_of(gram, columns) if paired is None else _sizes(paired, parts)
            sizes[sizes < ROUNDING * (gram.diagonal() @ columns**2)] = 0
            order, widths = np.argsort(-sizes, kind="stable"), [part.shape[1] for part in parts]
            places = np.unravel_index(order, widths)
            depths: Any = [
                n if cap is None else max(n, count)
                for n, count, cap in zip(widths, counts, caps, strict=True)
            ]
            depths = np.array(
                [k * (i + 1) / n for k, i, n in zip(choice, places, depths, strict=True)]
            )
            yield Piece(
                own.term,
                rows,
                columns.take(order, axis=1),
                sizes[order],
                level,
                depths[labelled:],
                whole=not any(choice),
            )


def _contrasts(cells: Any, counts: Floats, evenly: bool) -> Floats:
    """[cell and then the unseen one, function]: a root of the product of each margin's kernel,
    which is that of independent levels less their mean: over the rows, or `evenly`."""
    kernel = np.ones((len(cells), len(cells)))
    for codes in cells.T:
        shares = np.bincount(codes, counts[:-1]) / counts.sum()
        shares = np.full(len(shares), 1 / len(shares)) if evenly else shares
        kernel *= (codes[:, None] == codes) - shares[codes] - shares[codes, None] + shares @ shares
    values, vectors = np.linalg.eigh(kernel)
    kept = values > 1e-9 * values[-1]
    return np.pad(vectors[:, kept] * np.sqrt(values[kept]), ((0, 1), (0, 0)))


def kron(parts: list[Any]) -> Any:
    return reduce(np.kron, parts)


def _paired(gram: Floats, counts: list[int]) -> Floats:
    """[(i, i'), (j, j'), ...], so that a product's size is linear in each margin's squares."""
    order = [axis for k in range(len(counts)) for axis in (k, k + len(counts))]
    return gram.reshape(counts + counts).transpose(order).reshape([n * n for n in counts])


def _sizes(paired: Floats, parts: list[Floats]) -> Floats:
    for part in parts:
        paired = np.tensordot(paired, (part[:, None] * part).reshape(-1, part.shape[1]), (0, 0))
    return paired.ravel()
