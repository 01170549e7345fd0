"""From terms to a design: each term's block at a resolution, its group, and the limits of size."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._bases.mesh import Mesh
from ..._errors import TooLittleData
from ..._lazy import lazy
from ..model.design import MOST_COLUMNS, MOST_ENTRIES, Design
from ..rows.census import Census
from ..rows.schema import Schema
from ..terms.base import Bound
from ..terms.blocks import Block
from ..terms.margins import Plate, Splines
from ..terms.nugget import BoundNugget

_ROOMY_ENTRIES = 2**26  # above which a fit starts on fewer cells
_ROOMY_COLUMNS = 4096  # likewise
# Few rows can bear few df, so a wide table of them starts on fewer too: on so many columns for each
# row, unless those are too few to cost anything.
_COLUMNS_A_ROW, _FREE_COLUMNS = 3, 512
_BESIDE_PLATE = 2500  # other columns, up to which a band is quicker than dense functions
FEWEST_CELLS = 8
_GROUPED = 64  # columns, from which eliminating levels saves more than it costs

# A second grouping stays among the dense columns, which is exact, if that is cheap. For a nugget it
# may cost so many multiplications, and as many for each row as the passes that it spares.
_CHEAP, _CHEAP_A_ROW = 1e7, 200
_MOST_EXACT = 600  # dense columns, for random levels, whose variances are results in themselves

Cells = list[tuple[int, ...]]  # for each term that the user sees, of each margin


class TooLarge(ValueError):
    """`bound` is the term that does most to make it so."""

    def __init__(self, bound: Bound, columns: int, levels: int) -> None:
        self.bound = bound
        super().__init__(
            f"The model is too large: it needs {columns:,} columns beside {levels:,} for the "
            f"levels of its largest grouping. The limit is {MOST_COLUMNS:,} columns, and "
            f"{MOST_ENTRIES:,} for the columns times all those. The largest term is "
            f"{bound.term!r}; drop it, merge its levels, or make it the one large Random."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


@dataclass(frozen=True)
class Layout:
    """The terms at a resolution. Term k owns block k + 1; nuggets come last."""

    schema: Schema
    census: Census
    terms: list[Bound]
    unlinked: frozenset[int] = frozenset()  # variables whose levels AR1 ties to each other
    declined: frozenset[int] = frozenset()  # curves that are to get no nugget from now on
    cells: Cells = field(default_factory=list)
    knots: dict[int, Splines] = field(default_factory=dict)  # of curves, by their rows' weights
    pools: dict[int, Any] = field(default_factory=dict)  # as `Block.pools`, by the nugget's curve
    joined: frozenset[Hashable] = frozenset()  # groupings that overlap too much to be kept apart
    exact: bool = False  # none may be kept apart, if there is room
    clustered: bool = False  # the sandwich needs even a small random grouping eliminated
    meshes: dict[int, Mesh] = field(default_factory=dict)  # of the one surface that is a plate
    unmeshed: bool = False  # a mesh was tried, and dense functions do better
    _blocks: dict[Any, Block] = field(default_factory=dict)  # those made so far

    @classmethod
    def of(cls, schema: Schema, census: Census, terms: list[Bound]) -> "Layout":
        """With the nuggets that are stated, and on the first cells. Refuses a huge model."""
        placed = []
        for bound in terms:
            try:
                placed.append(bound.placed(schema, census))
            except ValueError as error:
                raise ValueError(f"In {bound.term!r}: {error}") from None
        stated = [
            BoundNugget.beside(k, b, census) for k, b in enumerate(placed) if b.options.nugget
        ]
        shaped = any(bound.options.shape for bound in placed)  # its draws need one dense factor
        layout = cls(schema, census, placed + [each for each in stated if each], exact=shaped)
        return replace(layout, cells=layout._first_cells())

    @lazy
    def stated(self) -> list[Bound]:
        return [bound for bound in self.terms if bound.parent is None]

    @lazy
    def nuggets(self) -> dict[int, int]:
        """The index of each, by its curve's."""
        return {b.parent: k for k, b in enumerate(self.terms) if b.parent is not None}

    @lazy
    def sources(self) -> list[set[tuple[int, int]]]:
        """Each term's columns of X, as (column, predictor)."""
        return [{(j, b.predictor) for j in self.schema.columns(b.uses)} for b in self.terms]

    @lazy
    def intercepts(self) -> list[int]:
        """The term of each predictor's."""
        return [-1, *(k for k, bound in enumerate(self.terms) if not bound.uses)]

    @lazy
    def has_variances(self) -> bool:
        """Whether some lambdas are results in themselves, as those of stated random terms are."""
        return not self.nuggets and any(b.shrunk and not b.hidden for b in self.stated)

    def name(self, k: int) -> Hashable:
        """Of a term, which stays the same as nuggets come and go."""
        return k if self.terms[k].parent is None else ("nugget", self.terms[k].parent)

    def with_nuggets(self, nuggets: list[Bound]) -> "Layout":
        gone = self.nuggets.keys() - {nugget.parent for nugget in nuggets}
        return replace(self, terms=self.stated + nuggets, declined=self.declined | gone)

    def with_hidden(self, hidden: list[Bound]) -> "Layout":
        nuggets, cells = self.terms[len(self.stated) :], self.cells + [()] * len(hidden)
        found = replace(self, terms=self.stated + hidden + nuggets, cells=cells)
        if error := found.too_large(cells):
            raise ValueError(str(error))
        return found

    def with_mesh(self, k: int, mesh: Mesh) -> "Layout":
        return replace(self, meshes={k: mesh})

    def without(self, term: int) -> "Layout":
        return Layout.of(self.schema, self.census, self.stated[:term] + self.stated[term + 1 :])

    def _first_cells(self) -> Cells:
        cells = [bound.first_cells(self.schema, self.census) for bound in self.stated]
        roomy = min(max(_COLUMNS_A_ROW * self.census.rows, _FREE_COLUMNS), _ROOMY_COLUMNS)
        while self.too_large(cells, roomy, _ROOMY_ENTRIES):
            fewer = [tuple(self._fewer(k, c) for c in each) for k, each in enumerate(cells)]
            if fewer == cells:
                if error := self.too_large(cells):
                    raise error
                break
            cells = fewer
        return cells

    def _fewer(self, k: int, count: int) -> int:
        least = max(FEWEST_CELLS, self.terms[k].options.rank or 0)
        return min(count, max(least, 3 * count // 4))

    def too_large(
        self, cells: Cells, most_columns: int = MOST_COLUMNS, most_entries: int = MOST_ENTRIES
    ) -> TooLarge | None:
        """Why these cells would not fit, if they would not."""
        sizes = self._sizes(cells)
        if sum(sizes) < most_columns and (sum(sizes) + 1) ** 2 <= most_entries:
            return None
        last = (self._groups(sizes) or [[]])[-1]
        levels = sum(sizes[k] for k in last)
        columns, depth = sum(sizes) - levels + 1, levels // self._levels(last[0]) if last else 0
        depth = 0 if self.meshes else depth  # a band has a limit of its own
        if columns <= most_columns and (columns + levels) * (columns + depth) <= most_entries:
            return None
        rest = [0 if k in last and columns > most_columns else s for k, s in enumerate(sizes)]
        return TooLarge(self.terms[int(np.argmax(rest))], columns, levels)

    def design(self) -> Design:
        blocks = [self._block(k, each) for k, each in enumerate(self._padded(self.cells))]
        sizes = [block.size for block in blocks]
        groups = self._groups(sizes)
        for k, pools in self.pools.items():
            if not self._is_joined(self.nuggets[k]):
                blocks[self.nuggets[k]] = blocks[self.nuggets[k]]._replace(pools=pools)
        dense = sum(sizes) - sum(sizes[k] for group in groups for k in group)
        for group in groups[:-1]:
            if self._joins(group[0], dense + sizes[group[0]], last := groups[-1][0], blocks[last]):
                dense += sizes[group[0]]
                groups.remove(group)
        return Design([Block(), *blocks], [[k + 1 for k in group] for group in groups])

    def _joins(self, k: int, dense: int, last: int, block: Block) -> bool:
        """Whether a second grouping is to be among so many dense columns, beside the last. It
        overlaps too much with levels that are not shrunk to be kept apart from them."""
        if self.exact or self.name(k) in self.joined or last == self._factor:
            return True
        if self.terms[k].parent is None:
            return dense <= _MOST_EXACT
        rows = block.size if block.pools is None else block.pools.max()
        return (dense / 2 + rows) * dense**2 <= _CHEAP + _CHEAP_A_ROW * self.census.rows

    def _padded(self, cells: Cells) -> Cells:
        return cells + [()] * (len(self.terms) - len(cells))

    def _block(self, k: int, cells: tuple[int, ...]) -> Block:
        bound, knots = self.terms[k], self.knots.get(k)
        if bound.hidden:
            return bound.hidden
        key = self.name(k), cells, knots and knots.splines, bound.mix
        if k in self.meshes:
            key = k, self.meshes[k], None, ()  # type: ignore[assignment]
            plate = Plate(bound.variables, bound.placements[0], self.meshes[k])
            self._blocks.setdefault(key, bound.block(self.schema, (plate,), 0.0, 1.0))
        if key not in self._blocks:
            try:
                margins = (knots,) if knots else bound.margins(self.schema, self.census, cells)
            except TooLittleData as error:
                raise ValueError(f"In {bound.term!r}: {error}") from None
            self._blocks[key] = bound.block(self.schema, margins, *bound.standardizing(self.census))
        if self._blocks[key].predictor != bound.predictor:
            self._blocks[key] = self._blocks[key]._replace(predictor=bound.predictor)
        return self._blocks[key]

    def _levels(self, k: int) -> int:
        return self.terms[k].n_levels(self.schema)

    def _sizes(self, cells: Cells) -> list[int]:
        pairs = zip(self.terms, self._padded(cells), strict=True)
        return [
            made.size
            if (made := bound.hidden or self.meshes.get(k))
            else bound.size(self.schema, self.census, each)
            for k, (bound, each) in enumerate(pairs)
        ]

    def has_room_for_plate(self, k: int, cells: Cells) -> bool:
        """Only one group can have more than a column for each level, so all else is dense."""
        sizes = self._sizes(cells)
        others = sum(sizes) - sizes[k] + self.schema.intercept
        return not (self.meshes or self.unmeshed) and 0 < others <= _BESIDE_PLATE + 1

    def _may_group(self, k: int) -> bool:
        bound = self.terms[k]
        return bound.is_sparse(self.schema) and bound.grouping(self.schema) not in self.unlinked

    @lazy
    def _factor(self) -> int | None:
        """The largest with no penalty whose levels may be eliminated. Any that must give up some
        columns to another term, or share its own with one, needs them all in hand."""
        found = [k for k, b in enumerate(self.terms) if not (b.kernels or b.shrunk)]
        found = [k for k in found if self._may_group(k) and self.schema.intercept]
        used = [{column for column, _ in own} for own in self.sources] if found else []
        alone = [k for k in found if sum(bool(used[k] & x) for x in used) == 1]
        is_whole = alone and not any(bound.aliased for bound in self.terms)
        return max(alone, key=self._levels) if is_whole else None

    def _is_joined(self, k: int) -> bool:
        """Whether a nugget shares its group with those of its column in other predictors. Apart,
        each has a sparse cross table and pools, which cost far less."""
        kin = [j for j in self.nuggets.values() if self.terms[j].uses == self.terms[k].uses]
        return len(kin) > 1 and (self.exact or any(self.name(j) in self.joined for j in kin))

    def _groups(self, sizes: list[int]) -> list[list[int]]:
        """The terms of the largest grouping come last, and any other large random factor before
        them."""
        sharing: dict[Hashable, list[int]] = {}
        for k, bound in enumerate(self.terms):
            if self._may_group(k) and (bound.kernels or bound.shrunk or k == self._factor):
                own = 0 if bound.parent is None or self._is_joined(k) else bound.predictor
                sharing.setdefault((bound.grouping(self.schema), own), []).append(k)
        last = max(sharing.values(), key=lambda terms: sum(sizes[k] for k in terms), default=[])
        last = list(self.meshes) or last
        is_needed = self.clustered and all(self.terms[k].shrunk for k in last)
        if not last or (sum(sizes[k] for k in last) < _GROUPED and not is_needed):
            return []
        others = [k for terms in sharing.values() if terms is not last for k in terms]
        others = [k for k in others if not self.terms[k].slopes]  # whose effects go together
        factors = [
            k for k in others if _GROUPED <= sizes[k] == self._levels(k) and k != self._factor
        ]
        groups = [*([k] for k in sorted(factors, key=sizes.__getitem__)), last]
        # Groups are eliminated onto the other columns, so there must be one.
        return groups[not self.schema.intercept and sum(map(len, groups)) == len(sizes) :]
