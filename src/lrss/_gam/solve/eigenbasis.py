"""Every term's pieces together, and the range of each lambda."""

from collections.abc import Hashable
from math import log
from typing import Any

import numpy as np

from ..._types import Floats
from ..model.design import Design, Matrix
from ..model.mixed import Truncation, in_order
from ..terms.base import HIGHEST_RANK, Bound
from ..terms.pieces import FAINTEST, Own, Piece, sizes_of
from .identification import identified
from .layout import Layout
from .passes import Sums
from .problem import Bounds

_BEYOND = 16.0  # how far rho goes past a piece's sizes: its df is within 1e-7 of the limit there
_UNRESOLVED = 4.0  # the same below a plate's; further down, rounding rules its empty cells
_QUIET = 12.0  # a nugget's goes so much lower, to where the noise is at its quietest
_FIRST_DF = 4
_TRUSTED = 3.0  # in rho: a typical random level starts with 95% of its own estimate
# The same for a line that may vanish. It starts all but free, as lines that say nothing alone may
# say much together.
_FREED = 9.0

Key = tuple[Hashable, int]  # a term's name, and a piece's place among its own
Hints = dict[Key, Floats]  # rho, for each of a piece's lambdas


class Eigenbasis:
    """Each term's functions, turned so that their penalty is a ridge and they are orthogonal under
    the weights of `sums`.

    `lent` has pieces from much the same weights, which serve for any block that has stayed. If
    correlated noise links the levels in `sums`, `plain` has the sums without that.
    """

    def __init__(
        self, layout: Layout, design: Design, sums: Sums, lent: dict[int, Any], plain: Sums
    ) -> None:
        self.made: dict[int, tuple[Any, int, list[Piece]]] = {}
        for k, bound in enumerate(layout.terms):
            block, span, grouped = design.blocks[k + 1], design.spans[k + 1], k + 1 in design.places
            made_for, start, own = lent.get(k) or (None, 0, [])
            if block.margins and made_for == (id(block), grouped):
                own = own if start == span.start else [_moved(p, span.start - start) for p in own]
            else:
                grams, ones = design.by_level(sums.gram, k + 1), sums.ones[span]
                whole = None if grouped else sums.gram.table[span, span]
                ones = ones.reshape(block.n_levels, -1)
                own = bound.pieces(Own(k, block, span, grams, ones, grouped, whole))
            self.made[k] = (id(block), grouped), span.start, own
        pieces = [piece for *_, own in self.made.values() for piece in own]
        fixed, free = identified(layout, design, plain, [p for p in pieces if p.sizes is None])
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
        self.fixed = list(map(_packed, fixed))
        self.penalized = in_order(list(map(_packed, penalized)), design)
        self.keys: list[Key] = []
        self._first: dict[int, int] = {}
        for j, piece in enumerate(self.penalized):
            self.keys.append((layout.name(piece.term), j - self._first.setdefault(piece.term, j)))
        self._terms, self._weight = layout.terms, layout.census.survey.weight
        ranks = [_rank(piece, layout.terms[piece.term]) for piece in self.penalized]
        self.columns = Truncation(design, self.fixed, self.penalized, np.array(ranks, np.intp))
        self.null_size = self.columns.fixed_size + sum(p.free_size for p in self.penalized)

    def first_of(self, term: int) -> int:
        """The place of a term's first piece among the penalized."""
        return self._first[term]

    def measured(self, j: int, gram: Matrix) -> Floats:
        """The sizes that piece j has under other weights, still descending."""
        piece = self.penalized[j]
        if piece.plate:
            return piece.sizes
        grams = self.columns.design.by_level(gram, piece.term + 1)
        if piece.columns is None:
            return grams.ravel().copy()
        own = grams if piece.copies > 1 else grams[piece.level or 0]
        if own.shape[-1] < piece.columns.shape[-2]:  # it spans the levels
            own = gram.table[piece.rows, piece.rows]
        sizes = np.maximum(sizes_of(own, piece.columns[..., piece.free :]), 1e-300)
        if piece.copies == piece.lambdas:
            sizes = np.maximum.accumulate(sizes[..., ::-1], axis=-1)[..., ::-1]
        return sizes * (piece.sizes > 0)

    def bounds(self, sizes: list[Floats], unit: float) -> Bounds:
        """`unit` is the family's unit of loss."""
        found, columns = Bounds(*np.zeros((3, self.columns.lambdas))), self.columns
        levels: dict[Any, Any] = {}
        for piece, own, rank, slot in zip(
            self.penalized, sizes, columns.ranks.tolist(), columns.slots, strict=True
        ):
            bound = self._terms[piece.term]
            lower, upper = rho_range(piece, own[..., :rank])
            if bound.options.lam:
                lower = upper = log(min(max(bound.options.lam, 1e-120), 1e60) * self._weight / unit)
            elif bound.options.df:
                rows = np.atleast_2d(own)[:, :rank]
                stated = [_rho_for(row[row > 0], piece, bound) for row in rows]
                if bound.options.nugget:  # its df then depends on the nugget's variance
                    found.targets[slot] = max(bound.options.df - piece.beside, 1e-7)
                else:
                    lower = upper = stated
            found.lower[slot], found.upper[slot] = lower, upper
            found.lower[slot] -= _QUIET * (bound.parent is not None)
            if (piece.level is not None or piece.lambdas > 1) and not bound.options.fix_lambda:
                levels.setdefault((piece.term, piece.whole), []).extend(
                    range(slot.start, slot.stop)
                )
        for own in levels.values():  # the sizes of a level with few rows may be only rounding
            found.upper[own] = found.upper[own].max()
        return found

    def start(self, hints: Hints, sizes: list[Floats], bounds: Bounds) -> Floats:
        """rho, from the hints, or else at a few df for each piece."""
        rho = np.empty(self.columns.lambdas)
        for piece, own, key, slot in zip(
            self.penalized, sizes, self.keys, self.columns.slots, strict=True
        ):
            known = key in hints and hints[key].size in (1, piece.lambdas)
            rho[slot] = hints[key] if known else _first_rho(piece, own)
            if not known:
                rho[slot] = np.maximum(rho[slot], bounds.upper[slot] - 2 * _BEYOND)
        return rho.clip(bounds.lower, bounds.upper)


def rho_range(piece: Piece, sizes: Floats) -> tuple[Any, Any]:
    """From where these columns go unpenalized to where none is left, for each of its lambdas."""
    if piece.lambdas > 1:
        most = sizes.max(1, initial=0, where=sizes > FAINTEST)
        least = sizes.min(1, initial=np.inf, where=sizes > FAINTEST)
        ends = np.log(np.where(most > 0, [least, most], 1.0))
        return ends[0] - _BEYOND * (most > 0), ends[1] + _BEYOND * (most > 0)
    if not (sizes := sizes[sizes > FAINTEST]).size:
        return 0.0, 0.0
    least, most = sizes[sizes.argmin()], sizes[sizes.argmax()]
    return log(least) - (_UNRESOLVED if piece.plate else _BEYOND), log(most) + _BEYOND


def _rank(piece: Piece, bound: Bound) -> int:
    """The functions that the data reach. A shape takes every one, so that it holds exactly."""
    if piece.columns is None or piece.whole or bound.options.shape:
        return piece.width
    return max(1, min(piece.supported, bound.options.rank or HIGHEST_RANK))


def _rho_for(sizes: Floats, piece: Piece, bound: Bound) -> float:
    """That of its stated df."""
    from scipy.optimize import brentq

    free, df = piece.beside, bound.options.df or 0
    if not free <= df <= free + len(sizes):
        raise ValueError(
            f"df is {df:g} in {bound.term!r}; use from {free}, which go unpenalized, to the "
            f"{free + len(sizes)} that its rank and distinct values allow."
        )

    def excess(rho: float) -> float:
        return float(np.sum(sizes / (sizes + np.exp(rho)))) + free - df

    ends = rho_range(Piece(0, piece.rows, None, sizes), sizes)
    if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
        return ends[excess(ends[1]) >= 0]
    return float(brentq(excess, *ends))


def _first_rho(piece: Piece, sizes: Floats) -> Any:
    """That of a few df; for random levels, of most of a typical one's own estimate."""
    if piece.columns is None or piece.whole:
        sizes = sizes[sizes > FAINTEST]
        return np.log(sizes).sum() / max(len(sizes), 1) - (
            _TRUSTED if piece.columns is None else _FREED
        )
    df = min(_FIRST_DF // (1 + (piece.copies > 1)), max(piece.supported - 1, 0))
    sizes = sizes[..., df]
    return np.log(np.maximum(sizes if piece.lambdas == piece.copies else sizes.mean(), 1e-300))


def _packed(piece: Piece) -> Piece:
    """As the core reads it."""
    if piece.columns is None or piece.columns.flags.c_contiguous:
        return piece
    return piece._replace(columns=np.ascontiguousarray(piece.columns))


def _moved(piece: Piece, shift: int) -> Piece:
    return piece._replace(rows=slice(piece.rows.start + shift, piece.rows.stop + shift))
