"""Every term's pieces together, at full rank."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from math import exp
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._lazy import lazy
from ..._types import Floats, Indices
from ..model.design import Matrix
from ..model.mixed import Truncation, in_order
from ..rows.source import Batch
from ..terms.pieces import Own, Piece, sizes_of
from .identification import check_identified, identified
from .layout import Layout
from .sums import FitDesign, FitRows, Sums


class Hint(NamedTuple):
    """Where a piece may start, from a fit on other cells."""

    rank: int
    rho: Any


Hints = dict[tuple[Hashable, int], Hint]  # by the term's name, and the piece's place among its own


class _Made(NamedTuple):
    """A term's pieces, which serve again while its block stays."""

    own: Own
    beside_nugget: bool
    pieces: list[Piece]


@dataclass(frozen=True)
class Eigenbasis:
    fixed: list[Piece]
    penalized: list[Piece]  # those with a lambda for each level come last
    spread: float = 0.0  # the deviance that the fixed columns leave
    made: dict[int, _Made] = field(default_factory=dict)
    _cuts: dict[str, Truncation] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        layout: Layout,
        design: FitDesign,
        sums: Sums,
        hints: Hints,
        earlier: "Eigenbasis | None" = None,
        plain: Sums | None = None,
    ) -> "Eigenbasis":
        """`earlier` lends the pieces of unchanged terms, if it had much the same weights.

        If correlated noise links the levels in `sums`, `plain` has the sums without that.
        """
        made, nuggets, reused = {}, layout.nuggets, set()
        mus = {k: exp(hint.rho) for k in nuggets if (hint := hints.get((("nugget", k), 0)))}
        for k, bound in enumerate(layout.terms):
            block, span, grouped = design.blocks[k + 1], design.spans[k + 1], k + 1 in design.places
            grams = _grams(layout, design, sums, k, mus.get(k))
            own = Own(k, block, span, grams, sums.ones[span].reshape(block.n_levels, -1), grouped)
            own = own if grouped else own._replace(whole=sums.gram.table[span, span])
            old = earlier and earlier.made.get(k)
            same = old and old.own.block is block and old.own.grouped == grouped
            if old and same and old.beside_nugget == (k in nuggets) and not bound.options.df:
                pieces = [_moved(piece, span.start - old.own.span.start) for piece in old.pieces]
                reused.add(k)
            else:
                pieces = bound.pieces(own)
            made[k] = _Made(own._replace(grams=np.empty(0), whole=None), k in nuggets, pieces)
        pieces = [piece for each in made.values() for piece in each.pieces]
        fixed, free = identified(
            layout, design, plain or sums, [p for p in pieces if p.sizes is None]
        )
        penalized = [piece for piece in pieces if piece.sizes is not None]
        for j, piece in enumerate(penalized):
            if piece.plate:
                planes = free[piece.term].as_piece(piece).columns
                penalized[j] = piece._replace(plate=piece.plate.beside(planes))
            elif piece.term in free:
                columns, constraints = free[piece.term]
                both = np.concatenate([columns, piece.columns], axis=2)
                penalized[j] = piece._replace(
                    columns=both, free=columns.shape[2], constraints=constraints
                )
        fixed, penalized = ([_packed(piece) for piece in each] for each in (fixed, penalized))
        basis = cls(fixed, in_order(penalized, design), 0.0, made)
        basis = replace(basis, spread=check_identified(layout, sums, fixed, basis.null_size))
        return basis.measured(layout, design, sums, mus, reused) if reused else basis

    @lazy
    def fixed_size(self) -> int:
        return sum(piece.width for piece in self.fixed)

    @lazy
    def null_size(self) -> int:
        return self.fixed_size + sum(piece.free_size for piece in self.penalized)

    @lazy
    def slots(self) -> list[slice]:
        """Each penalized piece's part of rho."""
        ends = np.cumsum([piece.lambdas for piece in self.penalized]).tolist()
        return [slice(end - p.lambdas, end) for p, end in zip(self.penalized, ends, strict=True)]

    def first_of(self, term: int) -> int:
        """The place of a term's first piece among the penalized."""
        return [piece.term for piece in self.penalized].index(term)

    def keys(self, layout: Layout) -> list[tuple[Hashable, int]]:
        """Of the penalized pieces, in `Hints`."""
        counts: dict[int, int] = {}
        for piece in self.penalized:
            counts[piece.term] = counts.get(piece.term, 0) + 1
        return [(layout.name(k), part) for k, count in counts.items() for part in range(count)]

    def cut(self, design: FitDesign, ranks: Indices) -> Truncation:
        """The last one is kept, as most passes leave the ranks as they were."""
        last = self._cuts.get("last")
        if last is None or last.design is not design or last.ranks.tolist() != ranks.tolist():
            last = self._cuts["last"] = Truncation(design, self.fixed, self.penalized, ranks)
        return last

    def measured(
        self,
        layout: Layout,
        design: FitDesign,
        sums: Sums,
        nugget_mus: dict[int, float],
        only: set[int] | None = None,
    ) -> "Eigenbasis":
        """With the sizes that the same columns have under other weights, still descending."""
        pieces, last, grams = [], None, np.empty(0)
        for piece in self.penalized:
            if piece.plate or (only is not None and piece.term not in only):
                pieces.append(piece)
                continue
            if piece.term != last:
                last = piece.term
                grams = _grams(layout, design, sums, last, nugget_mus.get(last))
            if piece.columns is None:
                sizes = grams.ravel().copy()
            else:
                own = grams if piece.copies > 1 else grams[piece.level or 0]
                if own.shape[-1] < piece.columns.shape[-2]:  # it spans the levels
                    own = sums.gram.table[piece.rows, piece.rows]
                sizes = np.maximum(sizes_of(own, piece.columns[..., piece.free :]), 1e-300)
                if piece.copies == 1:
                    sizes = np.maximum.accumulate(sizes[::-1])[::-1]
                sizes *= piece.sizes > 0
            pieces.append(piece._replace(sizes=sizes))
        return replace(self, penalized=pieces)

    def nugget_mus(self, layout: Layout, rho: Floats) -> dict[int, float]:
        """By the index of the curve."""
        parents = [layout.terms[piece.term].parent for piece in self.penalized]
        return {k: exp(rho[j]) for j, k in enumerate(parents) if k is not None}


def _packed(piece: Piece) -> Piece:
    """As the core reads it."""
    if piece.columns is None or piece.columns.flags.c_contiguous:
        return piece
    return piece._replace(columns=np.ascontiguousarray(piece.columns))


def _moved(piece: Piece, shift: int) -> Piece:
    return piece._replace(rows=slice(piece.rows.start + shift, piece.rows.stop + shift))


def _grams(layout: Layout, design: FitDesign, sums: Sums, k: int, mu: float | None) -> Floats:
    """A term's own. Beside a nugget, a value of weight d tells the curve only d mu / (d + mu)."""
    nugget = layout.nuggets.get(k)
    if nugget is None or layout.terms[k].variables[0] in layout.unlinked:
        return design.by_level(sums.gram, k + 1)
    weights = design.by_level(sums.gram, nugget + 1).ravel()
    mu, block = mu or float(np.median(weights[weights > 0])), design.blocks[k + 1]
    points, own = (
        design.blocks[nugget + 1].values.points,
        np.zeros((block.size + _core.runs.PADDING,) * 2),
    )
    lessened = (weights * mu / (weights + mu))[:-1]
    rows = FitRows(FitDesign([block]), Batch({layout.terms[k].variables[0]: points}, {}, points))
    rows.add_gram(lessened, 0, Matrix(own, *np.zeros((2, 0))))
    return (own + own.T)[None, : block.size, : block.size]
