"""Which functions the factor couples, at given lambdas.

A function is *light* if its sum of squares is small beside its lambda. It is then so shrunk that it
hardly bears on the others, and the factor keeps only its diagonal entry. Conjugate gradients still
make its coefficient exact.
"""

from math import exp

import numpy as np

from ..._types import Floats
from ..model.gram import Coupling
from ..model.mixed import Truncation
from ..terms.base import Bound

LIGHT = 2.0  # times tol: a sum of squares over lambda, below which a function is light
_OVERLAPPING = (
    0.15  # the share of that for interactions and random curves, which are not orthogonal
)
_FREE = 128  # columns, among all the pieces, that cost too little to be worth leaving out
_LEVELS = 192  # of the groups, beyond which fewer columns cost as much
_LEEWAY = 2.0  # by which a light function may outgrow the limit, before any is coupled anew


class Couplings:
    def __init__(self, columns: Truncation, terms: list[Bound], tol: float) -> None:
        self._columns, self._limits = columns, dict[int, float]()
        levels = sum(rows.stop - rows.start for rows in columns.design.filled[1:])
        free = int(_FREE * (_LEVELS / max(levels, _LEVELS)) ** 0.5)
        self._least = min(max(free // max(len(columns.penalized), 1), 2), _FREE // 4)
        for j, piece in enumerate(columns.penalized if columns.size > _FREE else ()):
            bound = terms[piece.term]
            stated = bound.options.shape or bound.options.df or bound.options.rank
            if not (stated or piece.columns is None or piece.whole):
                self._limits[j] = (
                    LIGHT * min(tol, 0.2) * (_OVERLAPPING if bound.product or bound.shrunk else 1)
                )

    @property
    def truncated(self) -> list[int]:
        """The pieces that may have light functions."""
        return list(self._limits)

    def suiting(self, sizes: list[Floats], rho: Floats, last: Coupling | None) -> Coupling:
        """For each piece's sums of squares, which descend. It is the last one, if that will do."""
        if last is not None and not self._limits:
            return last
        columns, ranks, kept = self._columns, self._columns.ranks.copy(), last is not None
        for j, limit in self._limits.items():
            own, slot, least = sizes[j], columns.slots[j], self._least
            if own.ndim == 2:
                own, least = (own / np.exp(rho[slot, None])).max(axis=0), min(least, 4)
            else:
                limit *= exp(rho[slot.start])
            ranks[j] = min(max(len(own) - int(own[::-1].searchsorted(limit)), least), ranks[j])
            if last is not None and last.ranks[j] < ranks[j]:
                kept &= own[last.ranks[j]] < _LEEWAY * limit
        if last is not None and kept and 4 * last.ranks.sum() < 5 * ranks.sum() + _FREE:
            return last
        return Coupling(columns, ranks)
