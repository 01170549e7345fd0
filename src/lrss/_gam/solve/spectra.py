"""One piece, given the other terms: a set of independent directions, each with a size and a score.

Its criterion and its fit are then known at every lambda, the columns left out included. That shows
the rank that `tol` needs, and any other minimum.
"""

from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats
from ..terms.pieces import FAINTEST, Piece

MARGIN = 0.6  # how far within tol the columns left out must be, as the cells and lambda err too
SCAN = 0.75  # the step in rho of a profile

_BEYOND = 16.0  # how far rho goes past a piece's sizes: its df is within 1e-7 of the limit there
_UNRESOLVED = 4.0  # the same below a plate's; further down, rounding rules its empty cells
_FLAT = 10.0  # the last part of that, in which a profile has no minimum
_FLATTEST = 0.02  # V's curvature for each df: no rank can steady a lambda where it is flatter
_SLOWEST, _ENTANGLED = 5, 0.1  # functions, and the share of them that a real overlap takes
_LONGEST_DRIFT = 1.0  # in rho; further than this, the search for other minima takes over
_LEAST_LEFT = 1e-6  # of Q, in a profile: near interpolation its terms cancel
_MOST_SCANNED = 1024  # directions; a profile of more is taken on so many of them
# Times tol and y's own spread: a distance so small is close enough, whatever the standard error.
_CLOSE_ENOUGH = 1e-4
_NOISELESS = 1e16  # times the floor of Q: y's rounding in six digits


class Aim(NamedTuple):
    """How near a fit must come to the exact spline."""

    tol: float
    spread: float  # the deviance that the unpenalized columns leave

    def scale(self, at: Solution, df: float) -> float:
        """That of the standard errors in which `tol` is taken, for so many df."""
        dispersion = at.problem.dispersion
        rounding = _NOISELESS * dispersion.floor / max(dispersion.residual_df, 1)
        return max(at.scale, rounding, _CLOSE_ENOUGH**2 * self.spread / max(df, 1))

    @property
    def negligible(self) -> float:
        """A squared distance, summed over the rows."""
        return (_CLOSE_ENOUGH * self.tol) ** 2 * self.spread

    @property
    def quietest(self) -> float:
        """The least Q beside a nugget. That can pass through every y, and as the noise then
        vanished, only the bounds of the lambdas would part the nugget from its trend."""
        return _CLOSE_ENOUGH**2 * self.spread

    def is_met_by_any(self, at: Solution) -> bool:
        """Whether the residuals are themselves within the allowed distance."""
        squares = at.squares - at.penalty * at.is_too_quiet
        return bool(squares < max(_NOISELESS * at.problem.dispersion.floor, self.negligible))


def rho_range(piece: Piece, rank: int) -> tuple[Any, Any]:
    """From where so many columns go unpenalized to where none is left, for each of its lambdas."""
    sizes = piece.sizes[..., :rank]
    axis = 1 if piece.lambdas > 1 else None
    most = sizes.max(axis, initial=0, where=sizes > FAINTEST)
    least = sizes.min(axis, initial=np.inf, where=sizes > FAINTEST)
    ends = np.log(np.where(most > 0, [least, most], 1.0))
    below = _UNRESOLVED if piece.plate else _BEYOND
    return ends[0] - below * (most > 0), ends[1] + _BEYOND * (most > 0)


def needed(tail: Floats) -> int:
    return int(np.count_nonzero(np.cumsum(tail[::-1]) > 1))


class Spectrum(NamedTuple):
    """A stack has a row of sizes and scores for each level."""

    piece: Piece
    rank: int
    rho: Any  # a column, if each level has its own
    sizes: Floats  # of its columns, each taken as independent of all others
    scores: Floats  # the fit along a column is score / (size + mu)

    @property
    def is_truncated(self) -> bool:
        return self.piece.columns is not None and not self.piece.whole

    def tail(self, at: Solution, aim: Aim, rho: Any = None) -> Floats:
        """What each function adds to the fit, over what tol allows."""
        if not self.is_truncated:
            return np.zeros(0)
        total = self.sizes + np.exp(self.rho if rho is None else rho)
        shares = self.sizes / total
        df = max(shares.sum(), 1)
        # What noise alone would add is a floor, so that a lucky score cannot stop the rank.
        squares = np.maximum(self.scores**2 / total, shares * at.scale) * shares
        squares = squares.sum(axis=0) if squares.ndim > 1 else squares
        return squares / ((MARGIN * aim.tol) ** 2 * df * aim.scale(at, df))

    def steadying(self, at: Solution, j: int, aim: Aim) -> int:
        """The rank beyond which columns would not move the fit by moving lambda.

        A column adds to the fit by the square of its share, but to V's slope by the share itself.
        """
        if not self.is_truncated or self.piece.copies > 1:
            return 0
        mu = np.exp(self.rho)
        shares = self.sizes / (self.sizes + mu)
        scale = aim.scale(at, shares.sum())
        forces = mu * (self.scores / (self.sizes + mu)) ** 2 / at.scale
        slopes = np.cumsum((forces - shares)[::-1])[::-1]
        # The fit's move for each unit of rho, in its standard errors.
        move = np.sqrt(forces @ (shares * (1 - shares)) * at.scale / scale / max(shares.sum(), 1))
        bend = max(at.curvatures[j], _FLATTEST * min(shares.sum(), 1), 1e-12)
        drifts = np.minimum(abs(slopes) / bend, _LONGEST_DRIFT)
        return int(np.flatnonzero(drifts * move > MARGIN * aim.tol).max(initial=-1)) + 1

    def entanglement(self, given: Floats) -> float:
        """From 0 to 1, by how much smaller its slowest functions are, given the other terms.

        Those can shift its profile only as far as they overlap with it.
        """
        own, left = self.sizes[: self.rank], np.sort(given)[::-1]
        lost = 1 - left[:_SLOWEST] / np.maximum(own[:_SLOWEST], 1e-300)
        return float(np.clip(lost.max() / _ENTANGLED, _ENTANGLED, 1))

    def profile(
        self, at: Solution, most: int, given: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """(rho, the rise in V, df) along a shared lambda.

        `given` has the sizes and coefficients of the active columns, given the other terms.
        """
        here, rank, mu = self.rho, self.rank, np.exp(self.rho)
        lower, upper = rho_range(self.piece, min(self.sizes.shape[-1], most))
        steps = np.arange(ceil((upper - _FLAT - here) / SCAN), (lower + _FLAT - here) / SCAN, -1)
        rho = np.concatenate([[upper], here + SCAN * steps])
        sizes, b = given or (self.sizes[..., :rank], (self.scores / (self.sizes + mu))[..., :rank])
        rest, scores, worth = self.sizes[..., rank:], self.scores[..., rank:], 1.0
        if self.piece.columns is None or self.piece.copies > 1:  # some levels stand for them all
            stride = sizes.size // _MOST_SCANNED + 1
            worth = len(sizes) / len(sizes[::stride])
            sizes, b, rest, scores = (part[::stride].ravel() for part in (sizes, b, rest, scores))
        mus, every, rank = np.exp(rho)[:, None], np.concatenate([sizes, rest]), len(sizes)
        inverse = 1 / (every + mus)
        rise = worth * (mus[:, 0] - mu) * (inverse[:, :rank] @ (b * b * (sizes + mu)))
        gain = worth * inverse[:, rank:] @ scores**2 / at.squares
        if self.piece.depths is not None or self.piece.copies > 1:
            # These directions overlap: each shares what the others leave.
            gain = np.minimum(gain, 0.95) * (1 + rise / at.squares)
        squares = np.maximum(at.squares * (1 - gain) + rise, _LEAST_LEFT * at.squares)
        cost = at.problem.dispersion.cost
        values = cost(squares) - worth * np.log(mus * inverse).sum(axis=1)
        return (
            rho,
            values - cost(at.squares) - worth * np.log1p(sizes / mu).sum(),
            worth * inverse @ every,
        )

    def best_by_level(self, at: Solution, least_gain: float) -> Floats:
        """Each level's own best rho on a grid, where that gains so much in V."""
        lower, upper = rho_range(self.piece, self.sizes.shape[1])

        def value(rho: Floats) -> Floats:
            mu = np.exp(rho)[:, None]
            each = np.log1p(self.sizes / mu) - self.scores**2 / (self.sizes + mu) / at.scale
            return each.sum(axis=1)

        best, least = self.rho[:, 0], value(self.rho[:, 0]) - least_gain
        for share in np.linspace(0, 1, 24):
            rho = upper - _FLAT - share * np.maximum(upper - lower - 2 * _FLAT, 0)
            found = value(rho)
            best, least = np.where(found < least, rho, best), np.minimum(found, least)
        return best
