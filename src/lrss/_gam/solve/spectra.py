"""One piece, given the other terms: a set of independent directions, each with a size and a score.

Its criterion and its fit are then known at every lambda, the columns left out included. That shows
the rank that `tol` needs, and any other minimum.
"""

from math import ceil, exp, log
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine import spectrum
from ..._core.engine.reml import Solution
from ..._types import Floats
from ..terms.pieces import FAINTEST, Piece

MARGIN = 0.6  # how far within tol the columns left out must be, as the cells and lambda err too
SCAN = 0.75  # the step in rho of a profile

_BEYOND = 16.0  # how far rho goes past a piece's sizes: its df is within 1e-7 of the limit there
_UNRESOLVED = 4.0  # the same below a plate's; further down, rounding rules its empty cells
_FLAT = 10.0  # the last part of that, in which a profile has no minimum
_SLOWEST, _ENTANGLED = 5, 0.1  # functions, and the share of them that a real overlap takes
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
    if piece.lambdas > 1:
        sizes = piece.sizes[:, :rank]
        most = sizes.max(1, initial=0, where=sizes > FAINTEST)
        least = sizes.min(1, initial=np.inf, where=sizes > FAINTEST)
        ends = np.log(np.where(most > 0, [least, most], 1.0))
        return ends[0] - _BEYOND * (most > 0), ends[1] + _BEYOND * (most > 0)
    least, most = spectrum.extent(piece.sizes.reshape(piece.copies, -1), rank, FAINTEST)
    below = _UNRESOLVED if piece.plate else _BEYOND
    return (log(least) - below, log(most) + _BEYOND) if most else (0.0, 0.0)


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
        mu, shape = np.exp(self.rho if rho is None else rho), (self.piece.copies, -1)
        tables = self.sizes.reshape(shape), self.scores.reshape(shape)
        squares, df = spectrum.tail(*tables, mu.reshape(-1), at.scale)
        df = max(df, 1)
        return squares / ((MARGIN * aim.tol) ** 2 * df * aim.scale(at, df))

    def steadying(self, at: Solution, j: int, aim: Aim) -> int:
        """The rank beyond which columns would not move the fit by moving lambda."""
        if not self.is_truncated or self.piece.copies > 1:
            return 0
        df = max(at.dfs[j], 1)
        allowed = MARGIN * aim.tol * (aim.scale(at, df) * df) ** 0.5
        return spectrum.steadying(
            self.sizes, self.scores, exp(self.rho), at.scale, at.curvatures[j], allowed
        )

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
        here, rank, mu = self.rho, self.rank, exp(self.rho)
        lower, upper = rho_range(self.piece, min(self.sizes.shape[-1], most))
        steps = np.arange(ceil((upper - _FLAT - here) / SCAN), (lower + _FLAT - here) / SCAN, -1)
        rho = np.concatenate([[upper], here + SCAN * steps])
        sizes, b = given or (self.sizes[..., :rank], (self.scores / (self.sizes + mu))[..., :rank])
        rest, scores, worth = self.sizes[..., rank:], self.scores[..., rank:], 1.0
        if self.piece.columns is None or self.piece.copies > 1:  # some levels stand for them all
            stride = sizes.size // _MOST_SCANNED + 1
            worth = len(sizes) / len(sizes[::stride])
            sizes, b, rest, scores = (part[::stride].ravel() for part in (sizes, b, rest, scores))
        overlap = self.piece.depths is not None or self.piece.copies > 1
        rises, dfs = spectrum.profile(
            sizes,
            b,
            rest,
            scores,
            mu,
            np.exp(rho),
            worth,
            overlap,
            at.squares,
            at.problem.dispersion,
        )
        return rho, rises, dfs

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
