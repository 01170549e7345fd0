"""Finding the pairs of columns that act together, for `interactions`."""

from collections.abc import Hashable
from functools import partial
from itertools import combinations
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from .._inference import pairs
from .._types import Floats
from .intake import Data
from .model.state import State
from .reporting.deferred import Deferred
from .rows.source import Batch
from .terms.base import Term
from .terms.interaction import Interaction

LEVEL = 0.04  # the chance that any pair is added to a model that is truly additive
MOST_FOUND = 10  # under "auto"
_MOST_COLUMNS = 24  # that are paired; those with the largest effects
_MOST_LEVELS = 30  # of a factor that is paired
_MOST_CELLS = 400  # of two factors
_MOST_ROWS = 2**16  # that are screened, if they are in memory


class _Column(NamedTuple):
    label: Hashable
    key: int
    edges: Floats | None  # between its bins, if it is of numbers
    ranks: Any  # else each level's bin
    levels: int  # or zero for a curve

    def bins(self, batch: Batch) -> Any:
        if self.edges is None:
            found = self.ranks[batch.codes[self.key]]
        else:
            found = np.searchsorted(self.edges, batch.numbers[self.key], "right")
        present = batch.present([self.key])
        return found if present is None else np.where(present > 0, found, pairs.SIDE - 1)


class Search:
    """Among the columns that an additive fit has a curve, a factor or a two-valued slope for."""

    def __init__(self, state: State, data: Data) -> None:
        self._terms = [bound.term for bound in state.stated]
        columns, joined = _columns(state, data), [set(b.labels) for b in state.stated]
        self._pairs = [
            (a.label, b.label)
            for a, b in combinations(columns, 2)
            if a.levels * b.levels <= _MOST_CELLS
            and not any({a.label, b.label} <= x for x in joined)
        ]
        self._left = set(self._pairs)

    @property
    def threshold(self) -> float:
        return LEVEL / max(len(self._pairs), 1)

    def best(self, state: State, data: Data, most: int) -> list[Term]:
        """Of the pairs that have not been tried, by one pass over this fit's residuals."""
        columns = _columns(state, data, {label for pair in self._left for label in pair})
        places = {column.label: k for k, column in enumerate(columns)}
        left = [pair for pair in self._pairs if pair in self._left]
        if not left or most <= 0:
            return []
        tried = [(places[a], places[b]) for a, b in left]
        task = partial(_grids, state.predictor, state.family, columns, tried)
        grids = (data.source.thinned(_MOST_ROWS) or data.source).fold(task, iadd)
        found = [
            pairs.evidence_in(grid, (not columns[a].levels, not columns[b].levels))
            for grid, (a, b) in zip(grids, tried, strict=True)
        ]
        order = sorted(range(len(left)), key=lambda k: -found[k].gain)
        chosen = [left[k] for k in order if found[k].chance < self.threshold][:most]
        self._left -= set(chosen)
        return [Interaction(a, b) for a, b in chosen]

    def supported(self, state: State) -> list[Term]:
        """The pairs that were found and that this fit, with the others in it, still needs."""
        inference = state.inference
        assert isinstance(inference, Deferred)
        found = [(k, bound.term) for k, bound in enumerate(state.stated) if bound.found]
        return [term for k, term in found if inference.held_chance(k) < self.threshold]


def _columns(state: State, data: Data, wanted: set[Hashable] | None = None) -> list[_Column]:
    census, found, sizes = data.census, dict[Hashable, _Column](), dict[Hashable, float]()
    for k, bound in enumerate(state.stated):
        if len(bound.uses) > 1 or len(bound.labels) > 1 or bound.options.shape or bound.product:
            continue
        (key,), (label,), spread = bound.uses, bound.labels, census.spreads.get(bound.uses)
        if spread is None and len(counts := census.counts[key]) <= _MOST_LEVELS:
            column = _Column(label, key, None, pairs.ranks_of(counts), len(counts))
        elif spread is not None and (bound.kernels or len(spread.points) == 2):
            edges = pairs.edges_of(spread.points, spread.counts)
            column = _Column(label, key, edges, None, 0 if bound.kernels else 2)
        else:
            continue
        if not bound.kernels or bound.placements[0].space.piece_order:
            found.setdefault(label, column)
            sizes[label] = _size(state, k)
    kept = wanted if wanted is not None else sorted(sizes, key=lambda x: -sizes[x])[:_MOST_COLUMNS]
    return [column for label, column in found.items() if label in kept]


def _size(state: State, k: int) -> float:
    """About the spread of a term's effect."""
    design, beta, _ = state.predictor
    assert beta is not None
    if not len(state.places[k]):
        return float(np.std(beta[design.spans[k + 1]]))
    x = state.places[k][:, 0].copy()
    rows = design.blocks[k + 1].matrix(Batch({state.terms[k].uses[0]: x}, {}, x))
    return float(np.std(rows @ beta[design.spans[k + 1]]))


def _grids(at: Any, family: Any, columns: list[_Column], tried: Any, batch: Batch) -> Floats:
    _, scores, _, weights = family.working(batch, at.link(batch))
    return pairs.grids([column.bins(batch) for column in columns], tried, weights, scores)
