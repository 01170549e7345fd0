"""From terms to a design: each term's domain, its block at a resolution, and the limits of size."""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from .._errors import TooLittleData
from .._space import Placement, check_within, spanning
from ..kernels import Kernel
from ..kernels import _contract as contract
from .blocks import Block
from .census import Census, Spread
from .design import Design
from .intake import Bound
from .margins import Margin, Patches, margin_for, patch_cells, suits_patches
from .schema import Schema
from .specs import Categorical, Interaction, Linear, Random, Smooth

MOST_COLUMNS = 8192  # local ones, whose table takes 512 MiB
MOST_ENTRIES = 2**27  # in that table with the rows of the eliminated levels: 1 GiB
MOST_CELLS = 2048  # of one margin: twice the highest rank
MOST_PRODUCTS = 2304  # of an interaction's two margins, as each product is a dense column
_FEWEST_CELLS = 8
_FIRST_CENTRES, _FIRST_PATCHES = 128, 400  # of a surface; only centres cost more for each row
_ELIMINATED = 64  # levels, from which eliminating a Random saves more than it costs

Cells = list[tuple[int, ...]]  # for each term, of each margin


class Layout(NamedTuple):
    """What stays fixed while the resolution changes. Term k owns block k + 1."""

    schema: Schema
    census: Census
    terms: list[Bound]
    placements: list[tuple[Placement, ...]]
    unlinked: frozenset[int] = frozenset()  # factors whose levels AR1 ties to each other

    @classmethod
    def of(cls, schema: Schema, census: Census, terms: list[Bound]) -> "Layout":
        placements = []
        for bound in terms:
            try:
                _check_varies(bound, schema, census)
                groups = zip(margin_variables(bound), bound.kernels, strict=True)
                placements.append(tuple(_placement(*group, schema, census) for group in groups))
                _check_options(bound, placements[-1])
            except ValueError as error:
                raise ValueError(f"In {bound.term!r}: {error}") from None
        return cls(schema, census, terms, placements)

    def without(self, term: int) -> "Layout":
        kept = [k for k in range(len(self.terms)) if k != term]
        return self._replace(
            terms=[self.terms[k] for k in kept], placements=[self.placements[k] for k in kept]
        )

    def first_cells(self) -> Cells:
        """Enough for most curves, whose df grows like a low power of n. Refuses a huge model."""
        cells = [
            self._first(bound, places)
            for bound, places in zip(self.terms, self.placements, strict=True)
        ]
        while self.too_large(cells):
            fewer = [tuple(max(_FEWEST_CELLS, count // 2) for count in each) for each in cells]
            if fewer == cells:
                raise ValueError(self.too_large(cells))
            cells = fewer
        return cells

    def _first(self, bound: Bound, placements: tuple[Placement, ...]) -> tuple[int, ...]:
        term, rows = bound.term, self.census.survey.rows / self._levels(bound)
        if isinstance(term, Interaction):
            count = max(12, ceil(2.2 * rows**0.2), ceil(1.5 * (term.rank or 0) ** 0.5))
            return (min(count, 40),) * 2
        if not isinstance(term, Smooth):
            return ()
        count = min(max(ceil(7.6 * rows**0.2), 24), 192)
        if placements[0].space.dimension > 1:
            count = _FIRST_PATCHES if self._is_patched(bound, placements) else _FIRST_CENTRES
        stated = max(2 * (term.rank or 0), ceil(5 * (term.df or 0)))
        return (min(max(count, stated), MOST_CELLS),)

    def _is_patched(self, bound: Bound, placements: tuple[Placement, ...]) -> bool:
        """Not with a copy for each level, as each would need its padding."""
        return (
            len(placements) == 1
            and self._levels(bound) == 1
            and suits_patches(placements[0], self.census.spreads[bound.variables])
        )

    def too_large(self, cells: Cells) -> str | None:
        """Why these cells would not fit, if they would not."""
        sizes = [self._size(k, each) for k, each in enumerate(cells)]
        eliminated = self._eliminated()
        levels = 0 if eliminated is None else sizes[eliminated]
        columns = sum(sizes) - levels + 1
        if columns <= MOST_COLUMNS and (columns + levels) * columns <= MOST_ENTRIES:
            return None
        rest = [
            0 if k == eliminated and columns > MOST_COLUMNS else size
            for k, size in enumerate(sizes)
        ]
        return (
            f"The model is too large: it needs {columns:,} columns beside {levels:,} levels of its "
            f"largest Random. The limit is {MOST_COLUMNS:,} columns, and {MOST_ENTRIES:,} for the "
            "columns times all those. The largest term is "
            f"{self.terms[int(np.argmax(rest))].term!r}; drop it, merge its levels, or make it "
            "the one large Random."
        )

    def design(self, cells: Cells) -> Design:
        eliminated = self._eliminated()
        blocks = [
            Block(),
            *(self._block(k, each, self._roomy(cells)) for k, each in enumerate(cells)),
        ]
        return Design(blocks, None if eliminated is None else eliminated + 1)

    def _roomy(self, cells: Cells) -> bool:
        """Whether there is room for every term to have a knot at each of its few values."""
        counts = [
            self._levels(bound) for bound, each in zip(self.terms, cells, strict=True) if each
        ]
        return 100 * sum(counts) + 2 * sum(sum(each) for each in cells) < MOST_COLUMNS / 4

    def _block(self, k: int, cells: tuple[int, ...], roomy: bool) -> Block:
        bound, spreads = self.terms[k], self.census.spreads
        if isinstance(bound.term, Categorical | Random):
            return Block(levels=bound.variables[0], n_levels=self._size(k, ()))
        if isinstance(bound.term, Linear):
            spread = spreads[bound.variables]
            mean = spread.total.item() / self.census.survey.rows
            return Block(
                factor=bound.variables[0],
                origin=mean,
                scale=1 / (spread.upper - spread.lower).item(),
            )
        margins = self._margins(k, cells, roomy)
        if bound.by in self.census.counts:
            return Block(margins, bound.by, self._levels(bound))
        return Block(margins, factor=bound.by)

    def _margins(self, k: int, cells: tuple[int, ...], roomy: bool) -> tuple[Margin, ...]:
        bound, placements, spreads = self.terms[k], self.placements[k], self.census.spreads
        if self._is_patched(bound, placements):
            return (
                Patches.of(bound.variables, placements[0], patch_cells(placements[0], cells[0])),
            )
        groups = zip(margin_variables(bound), placements, cells, strict=True)
        try:
            return tuple(
                margin_for(keys, placement, spreads[keys], count, roomy and len(cells) == 1)
                for keys, placement, count in groups
            )
        except TooLittleData as error:
            raise ValueError(f"In {bound.term!r}: {error}") from None

    def _levels(self, bound: Bound) -> int:
        return 1 if bound.by not in self.census.counts else len(self.census.counts[bound.by])

    def _size(self, k: int, cells: tuple[int, ...]) -> int:
        """About that of its block. A Random has one more level, for all those unseen."""
        bound = self.terms[k]
        if isinstance(bound.term, Categorical | Random):
            return len(self.census.counts[bound.variables[0]]) + isinstance(bound.term, Random)
        if self._is_patched(bound, self.placements[k]):
            return self._margins(k, cells, False)[0].size
        return self._levels(bound) * prod(count + 3 for count in cells)

    def _eliminated(self) -> int | None:
        random = {
            k: self._size(k, ())
            for k, bound in enumerate(self.terms)
            if isinstance(bound.term, Random) and bound.variables[0] not in self.unlinked
        }
        largest = max(random, key=random.__getitem__, default=None)
        return largest if largest is not None and random[largest] >= _ELIMINATED else None


def margin_variables(bound: Bound) -> list[tuple[int, ...]]:
    if isinstance(bound.term, Interaction):
        return [(key,) for key in bound.variables]
    return [bound.variables] if bound.kernels else []


def _check_varies(bound: Bound, schema: Schema, census: Census) -> None:
    for key in bound.variables:
        spread = census.spreads.get((key,))
        if len(census.counts[key]) < 2 if spread is None else spread.lower == spread.upper:
            raise ValueError(
                f"column {schema.label(key)!r} is constant, which is too few distinct values for "
                "any effect; drop the term."
            )
        if spread is not None:
            spanning(spread.lower, spread.upper, f"column {schema.label(key)!r}")


def _placement(keys: tuple[int, ...], kernel: Kernel, schema: Schema, census: Census) -> Placement:
    spread, axis = census.spreads[keys], schema.variables[keys[0]].axis
    assert axis is not None
    extent, stated = (spread.lower, spread.upper), contract.stated_domain(kernel, axis)
    name = "column " + " and ".join(repr(schema.label(key)) for key in keys)
    if stated and len(stated[0]) != len(keys):
        raise ValueError(f"domain has {len(stated[0])} dimension(s); give it one for each column.")
    placement = contract.place(kernel, axis, stated or extent)
    if stated and contract.is_bounded(kernel):
        check_within(extent, placement, axis, name)
    needed = placement.space.null_size + 1
    if spread.whole and _distinct(spread, placement) < needed:
        where = " within the period" * placement.space.periodic
        raise ValueError(
            f"{name} has too few distinct values{where}: this kernel needs at least {needed}. Use "
            "Linear or Categorical instead."
        )
    return placement


def _distinct(spread: Spread, placement: Placement) -> int:
    if not placement.space.periodic:
        return len(spread.points)
    return len(np.unique(placement.unit(spread.points).round(9) % 1))


def _check_options(bound: Bound, placements: tuple[Placement, ...]) -> None:
    term = bound.term
    if isinstance(term, Interaction) and not all(p.space.has_constant for p in placements):
        raise ValueError("a kernel penalizes the constant, so it has no interaction; change it.")
    if isinstance(term, Smooth) and term.shape and placements[0].space.key != ("polynomial", 2):
        raise ValueError("shape needs the cubic spline in one column; drop shape or kernel.")
