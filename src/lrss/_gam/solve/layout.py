"""From terms to a design: each term's block at a resolution, its group, and the limits of size."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._bases.mesh import Mesh
from ..._errors import TooLittleData
from ..._types import Floats
from ..model.design import MOST_COLUMNS, MOST_ENTRIES
from ..rows.census import Census
from ..rows.schema import Schema
from ..terms.base import Bound
from ..terms.blocks import Block
from ..terms.margins import Plate
from ..terms.nugget import BoundNugget
from .prior import WeakPrior
from .sums import FitDesign
from .ties import with_ties

_ROOMY_ENTRIES = 2**26  # above which a fit starts on fewer cells
_ROOMY_COLUMNS = 4096  # likewise
_BESIDE_PLATE = 2500  # other columns, up to which a band is quicker than dense functions
FEWEST_CELLS = 8
_GROUPED = 64  # columns, from which eliminating levels saves more than it costs

Cells = list[tuple[int, ...]]  # for each term that the user sees, of each margin


@dataclass(frozen=True)
class Layout:
    """What stays fixed while the resolution changes. Term k owns block k + 1; nuggets come last."""

    schema: Schema
    census: Census
    terms: list[Bound]
    unlinked: frozenset[int] = frozenset()  # variables whose levels AR1 ties to each other
    declined: frozenset[int] = frozenset()  # curves that are to get no nugget from now on
    breaks: dict[int, Floats] = field(default_factory=dict)  # of curves whose cells were cut
    weighed: dict[int, tuple[float, float]] = field(default_factory=dict)  # nuggets' (gain, scale)
    meshes: dict[int, Mesh] = field(default_factory=dict)  # of the one surface that is a plate
    unmeshed: bool = False  # a mesh was tried, and dense functions do better
    priors: dict[Any, WeakPrior] = field(default_factory=dict)  # by their unpenalized columns
    _blocks: dict[Any, Block] = field(default_factory=dict)  # those made so far

    @classmethod
    def of(cls, schema: Schema, census: Census, terms: list[Bound]) -> "Layout":
        """With the nuggets that are stated."""
        placed = []
        for bound in terms:
            try:
                placed.append(bound.placed(schema, census))
            except ValueError as error:
                raise ValueError(f"In {bound.term!r}: {error}") from None
        stated = [
            BoundNugget.beside(k, b, census) for k, b in enumerate(placed) if b.options.nugget
        ]
        return cls(schema, census, placed + [nugget for nugget in stated if nugget])

    @property
    def stated(self) -> list[Bound]:
        return [bound for bound in self.terms if bound.parent is None]

    @property
    def nuggets(self) -> dict[int, int]:
        """The index of each, by its curve's."""
        return {b.parent: k for k, b in enumerate(self.terms) if b.parent is not None}

    def name(self, k: int) -> Hashable:
        """Of a term, which stays the same as nuggets come and go."""
        return k if self.terms[k].parent is None else ("nugget", self.terms[k].parent)

    def with_nuggets(self, nuggets: list[Bound]) -> "Layout":
        gone = self.nuggets.keys() - {nugget.parent for nugget in nuggets}
        return replace(self, terms=self.stated + nuggets, declined=self.declined | gone)

    def without(self, term: int) -> "Layout":
        return replace(
            self, terms=self.terms[:term] + self.terms[term + 1 :], breaks={}, priors={}, _blocks={}
        )

    def first_cells(self) -> Cells:
        """Refuses a huge model."""
        cells = [bound.first_cells(self.schema, self.census) for bound in self.stated]
        while self.too_large(cells, _ROOMY_COLUMNS, _ROOMY_ENTRIES):
            fewer = [tuple(self._fewer(k, c) for c in each) for k, each in enumerate(cells)]
            if fewer == cells:
                break
            cells = fewer
        if reason := self.too_large(cells):
            raise ValueError(reason)
        return cells

    def _fewer(self, k: int, count: int) -> int:
        least = max(FEWEST_CELLS, self.terms[k].options.rank or 0)
        return min(count, max(least, 3 * count // 4))

    def too_large(
        self, cells: Cells, most_columns: int = MOST_COLUMNS, most_entries: int = MOST_ENTRIES
    ) -> str | None:
        """Why these cells would not fit, if they would not."""
        sizes = self._sizes(cells)
        last = (self._groups(sizes) or [[]])[-1]
        levels = sum(sizes[k] for k in last)
        columns, depth = sum(sizes) - levels + 1, levels // self._levels(last[0]) if last else 0
        depth = 0 if self.meshes else depth  # a band has a limit of its own
        if columns <= most_columns and (columns + levels) * (columns + depth) <= most_entries:
            return None
        rest = [0 if k in last and columns > most_columns else s for k, s in enumerate(sizes)]
        return (
            f"The model is too large: it needs {columns:,} columns "
            f"beside {levels:,} for the levels "
            f"of its largest grouping. The limit is {MOST_COLUMNS:,} columns, and "
            f"{MOST_ENTRIES:,} for the columns times all those. The largest term is "
            f"{self.terms[int(np.argmax(rest))].term!r}; drop it, merge its levels, or make it "
            "the one large Random."
        )

    def design(self, cells: Cells) -> FitDesign:
        # There may be room for every curve to have a knot at each of its few values.
        curves = sum(self._levels(k) for k, each in enumerate(cells) if each)
        roomy = 100 * curves + 2 * sum(map(sum, cells)) < MOST_COLUMNS / 4
        nuggets, padded = self.nuggets, self._padded(cells)
        blocks = [self._block(k, c, roomy and k not in nuggets) for k, c in enumerate(padded)]
        groups = self._groups(self._sizes(cells))
        design = FitDesign([Block(), *blocks], [[k + 1 for k in group] for group in groups])
        return with_ties(design, self.census)

    def _padded(self, cells: Cells) -> Cells:
        return cells + [()] * (len(self.terms) - len(cells))

    def _block(self, k: int, cells: tuple[int, ...], all_knots: bool) -> Block:
        bound, key = self.terms[k], (self.name(k), cells, all_knots)
        if k in self.meshes:
            key = k, self.meshes[k], None  # type: ignore[assignment]
            plate = Plate(bound.variables, bound.placements[0], self.meshes[k])
            self._blocks.setdefault(key, bound.block(self.schema, (plate,), 0.0, 1.0))
        if key not in self._blocks:
            try:
                margins = bound.margins(self.schema, self.census, cells, all_knots)
            except TooLittleData as error:
                raise ValueError(f"In {bound.term!r}: {error}") from None
            if k in self.breaks and k not in self.nuggets and not margins[0].exact:
                margins = (margins[0].along(self.breaks[k], cells[0]),)  # type: ignore[union-attr]
            self._blocks[key] = bound.block(self.schema, margins, *bound.standardizing(self.census))
        return self._blocks[key]

    def _levels(self, k: int) -> int:
        return self.terms[k].n_levels(self.schema)

    def _sizes(self, cells: Cells) -> list[int]:
        pairs = zip(self.terms, self._padded(cells), strict=True)
        return [
            self.meshes[k].size if k in self.meshes else bound.size(self.schema, self.census, each)
            for k, (bound, each) in enumerate(pairs)
        ]

    def has_room_for_plate(self, k: int, cells: Cells) -> bool:
        """Only one group can have more than a column for each level, so all else is dense."""
        sizes = self._sizes(cells)
        others = sum(sizes) - sizes[k] + self.schema.intercept
        return not (self.meshes or self.unmeshed) and 0 < others <= _BESIDE_PLATE + 1

    def _groups(self, sizes: list[int]) -> list[list[int]]:
        """The terms of the largest grouping come last, and any other large factor before them."""
        sharing: dict[int | None, list[int]] = {}
        for k, bound in enumerate(self.terms):
            if bound.is_sparse(self.schema) and bound.grouping(self.schema) not in self.unlinked:
                sharing.setdefault(bound.grouping(self.schema), []).append(k)
        last = max(sharing.values(), key=lambda terms: sum(sizes[k] for k in terms), default=[])
        last = list(self.meshes) or last
        if not last or sum(sizes[k] for k in last) < _GROUPED:
            return []
        others = [k for terms in sharing.values() if terms is not last for k in terms]
        factors = [k for k in others if _GROUPED <= sizes[k] == self._levels(k)]
        groups = [*([k] for k in sorted(factors, key=sizes.__getitem__)), last]
        # Groups are eliminated onto the other columns, so there must be one.
        return groups[not self.schema.intercept and sum(map(len, groups)) == len(sizes) :]
