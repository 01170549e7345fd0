"""Choosing the ranks and the lambdas together, from the sums of one pass.

Given the other terms, a piece is a set of independent directions, each with a size s and a score
z. Its criterion and its fit are then known at every lambda, the columns left out included. That
shows the rank that `tol` needs, and any other minimum.
"""

from math import ceil, log
from typing import NamedTuple

import numpy as np

from .._threads import interruptible
from .._types import Floats, Indices
from .design import Design, Predictor, Sums
from .eigen import Eigenbasis, Piece
from .layout import Layout
from .reml import Bounds, Dispersion, Problem, Solution, minimize, solved
from .specs import HIGHEST_RANK, Interaction, Smooth

MARGIN = 0.6  # how far within tol the columns left out must be, as the cells and lambda err too
_HEADROOM = 1.25  # on the rank needed, for the errors and df; as much again when it is raised
_FIRST_RANK = 24  # at most
_FIRST_DF = 4
_BEYOND = 16.0  # how far rho goes past a piece's sizes: its df is within 1e-7 of the limit there
_FLAT = 10.0  # the last part of that, in which a profile has no minimum
_LONGEST_DRIFT = 1.0  # in rho; further than this, the search for other minima takes over
_SCAN = 0.75  # the step in rho of a profile
_RIVAL = 2.5  # in V: a profile's other minima within this may win once the other lambdas move
_MOST_PROFILED = 300  # levels of a Random, whose profile has one minimum once they are many
_LEAST_LEFT = 1e-6  # of Q, in a profile: near interpolation its terms cancel
_MOST_ROUNDS = 20
_ROUGHLY = 1.0  # a precision in V that is enough to judge the ranks by


class Choice(NamedTuple):
    ranks: Indices
    rho: Floats


class Fit(NamedTuple):
    """A solution with all that it was made from. `needs` are the ranks that `tol` asks for."""

    design: Design
    shift: float
    basis: Eigenbasis
    sums: Sums
    solution: Solution
    needs: Indices
    tails: list[Floats]  # what each column of each piece adds to the fit, over what tol allows

    @property
    def ranks(self) -> Indices:
        return self.solution.problem.ranks

    @property
    def choice(self) -> Choice:
        return Choice(self.ranks, self.solution.rho)

    @property
    def df(self) -> float:
        return self.basis.null_size + float(self.solution.dfs.sum())

    def scores(self, j: int) -> Floats:
        """Of the residuals, along every column of a penalized piece."""
        piece = self.basis.penalized[j]
        step = self.basis.expand(self.solution.step, self.ranks, self.design.length)
        return piece.project(self.sums.score - self.sums.product(step), piece.width)

    def predictor(self, coefficients: Floats | None = None) -> Predictor:
        active = self.solution.coefficients if coefficients is None else coefficients
        return Predictor(
            self.design, self.basis.expand(active, self.ranks, self.design.length), self.shift
        )


class Selector:
    """For one eigenbasis, and sums that were taken at `anchor`: (ranks, coefficients) or None."""

    def __init__(
        self,
        layout: Layout,
        at: Predictor,
        basis: Eigenbasis,
        sums: Sums,
        dispersion: Dispersion,
        tol: float,
        anchor: tuple[Indices, Floats] | None = None,
        tilt: Floats | None = None,
    ) -> None:
        self.layout, self.at, self.basis, self.sums = layout, at, basis, sums
        self.dispersion, self.tol, self.anchor, self.tilt = dispersion, tol, anchor, tilt
        self.precision = max(0.1 * tol**2, 1e-14)
        terms = [layout.terms[piece.term].term for piece in basis.penalized]
        limits = [_rank_limits(*pair) for pair in zip(basis.penalized, terms, strict=True)]
        self.least, self.most = np.array(limits, np.intp).reshape(-1, 2).T
        stated = [self._stated_rho(*pair) for pair in zip(basis.penalized, terms, strict=True)]
        self.stated = np.array(stated, np.float64)
        self._problem: Problem | None = None
        self._halves: dict[int, Floats] = {}

    def start(self, earlier: Choice | None = None) -> Choice:
        """From the choice on other cells, or else at a few df each."""
        pieces = self.basis.penalized
        ranks = np.array([min(piece.width // 4, _FIRST_RANK) for piece in pieces], np.intp)
        if earlier is not None:
            return Choice(
                np.clip(np.maximum(ranks, earlier.ranks), self.least, self.most), earlier.rho
            )
        sizes = [piece.sizes[min(_FIRST_DF, max(piece.supported - 1, 0))] for piece in pieces]
        return Choice(np.clip(ranks, self.least, self.most), np.log(np.maximum(sizes, 1e-300)))

    def leap(self) -> Choice:
        """A start near each piece's best lambda, as if the pieces were orthogonal."""
        first = self.start()
        at = solved(self.problem(first.ranks), first.rho, self.bounds(first.ranks))
        rho, needs = at.rho.copy(), np.zeros_like(first.ranks)
        for j, spectrum in enumerate(self._spectra(at, exact=False)):
            if np.isnan(self.stated[j]) and spectrum.piece.columns is not None:
                b = at.coefficients[at.edges[j] :][: first.ranks[j]]
                points, rises, _ = self._profile(at, j, spectrum, spectrum.sizes[: len(b)], b)
                rho[j] = points[rises.argmin()]
                needs[j] = _needed(self._tail(spectrum, np.exp(rho[j]), at.scale))
        return Choice(self._raised(first.ranks, needs), rho)

    def problem(self, ranks: Indices) -> Problem:
        if self._problem is None or not np.array_equal(self._problem.ranks, ranks):
            basis, sums, width = self.basis, self.sums, self.at.design.width
            half, score = self._half(ranks), basis.project(sums.score, ranks)
            anchor = (
                np.zeros(len(score))
                if self.anchor is None
                else basis.padded(self.anchor[1], self.anchor[0], ranks)
            )
            gram = basis.project(half[:width].T, ranks)
            tilt = None if self.tilt is None else basis.project(self.tilt, ranks)
            self._problem = Problem(
                gram,
                half[width:],
                sums.diagonal,
                score,
                anchor,
                sums.deviance,
                ranks,
                self.dispersion,
                tilt,
            )
        return self._problem

    def _half(self, ranks: Indices) -> Floats:
        """The table times the active columns. Only those that are new are multiplied."""
        table, parts = self.sums.table, []
        for k, (piece, span) in enumerate(self.basis.active(ranks)):
            if piece.rows.start >= table.shape[1]:
                continue
            known, count = self._halves.get(k, table[:, :0]), span.stop - span.start
            if piece.columns is None:
                known = table[:, piece.rows]
            elif known.shape[1] < count:
                more = table[:, piece.rows] @ piece.columns[:, known.shape[1] : count]
                known = self._halves[k] = np.hstack([known, more])
            parts.append(known[:, :count])
        return np.hstack(parts)

    def bounds(self, ranks: Indices) -> Bounds:
        ends = [
            _range(piece, rank) for piece, rank in zip(self.basis.penalized, ranks, strict=True)
        ]
        lower, upper = np.array(ends).reshape(-1, 2).T
        free = np.isnan(self.stated)
        return Bounds(np.where(free, lower, self.stated), np.where(free, upper, self.stated))

    def held(self, choice: Choice) -> Fit:
        """The fit at this choice, with no search."""
        solution = solved(self.problem(choice.ranks), choice.rho, self.bounds(choice.ranks))
        return self._fit(solution, np.zeros_like(choice.ranks), [])

    def descend(self, choice: Choice, precision: float | None = None) -> Solution:
        problem, bounds = self.problem(choice.ranks), self.bounds(choice.ranks)
        return minimize(solved(problem, choice.rho, bounds), bounds, precision or self.precision)

    def select(self, choice: Choice, search: bool = True) -> Fit:
        """Ranks only rise. With `search`, other minima are tried."""
        best, tried = self.descend(choice, _ROUGHLY), set()
        for _ in range(_MOST_ROUNDS):  # most of the way, before any costly look at other minima
            higher = self._raised(
                best.problem.ranks, self._needs(best, self._spectra(best, False))[0]
            )
            if np.array_equal(higher, best.problem.ranks):
                break
            best = self.descend(Choice(higher, best.rho), _ROUGHLY)
        best = minimize(best, self.bounds(best.problem.ranks), self.precision)
        for _ in range(_MOST_ROUNDS):
            spectra = self._spectra(best, exact=search)
            ranks, (needs, tails) = best.problem.ranks, self._needs(best, spectra)
            higher = self._raised(ranks, needs)
            found = None
            for j, rho in self._rivals(best, spectra) if search else ():
                if (j, round(rho)) not in tried:
                    tried.add((j, round(rho)))
                    found = self._try(best, higher, j, rho, spectra[j])
                    if found:
                        break
            if found is None and np.array_equal(higher, ranks):
                break
            best = found or self.descend(Choice(higher, best.rho))
        return self._fit(best, needs, tails)

    def _needs(self, at: Solution, spectra: list["_Spectrum"]) -> tuple[Indices, list[Floats]]:
        tails = [self._tail(s, mu, at.scale) for s, mu in zip(spectra, np.exp(at.rho), strict=True)]
        needs = [max(_needed(tails[j]), self._steadying(at, j, s)) for j, s in enumerate(spectra)]
        return np.array(needs, np.intp), tails

    def _steadying(self, at: Solution, j: int, spectrum: "_Spectrum") -> int:
        """The rank beyond which columns would not move the fit by moving lambda.

        A column adds to the fit by the square of its share, but to V's slope by the share itself.
        """
        if spectrum.piece.columns is None or not np.isnan(self.stated[j]):
            return 0
        mu = np.exp(at.rho[j])
        shares = spectrum.sizes / (spectrum.sizes + mu)
        forces = mu * (spectrum.scores / (spectrum.sizes + mu)) ** 2 / self._scale(at.scale)
        slopes = np.cumsum((forces - shares)[::-1])[::-1]
        # The fit's move for each unit of rho, in its standard errors.
        move = np.sqrt(forces @ (shares * (1 - shares)) / max(shares.sum(), 1))
        drifts = np.minimum(abs(slopes) / max(at.derivatives[1][j, j], 1e-12), _LONGEST_DRIFT)
        return int(np.flatnonzero(drifts * move > MARGIN * self.tol).max(initial=-1)) + 1

    def _scale(self, scale: float) -> float:
        return max(scale, _NOISELESS * self.dispersion.floor / max(self.dispersion.spare, 1))

    def _fit(self, solution: Solution, needs: Indices, tails: list[Floats]) -> Fit:
        return Fit(self.at.design, self.at.shift, self.basis, self.sums, solution, needs, tails)

    def _raised(self, ranks: Indices, needs: Indices) -> Indices:
        wanted = np.ceil(_HEADROOM * needs).astype(np.intp) + 2
        higher = np.minimum(np.ceil(_HEADROOM * wanted).astype(np.intp), self.most)
        return np.where(ranks < wanted, np.maximum(higher, ranks), ranks)

    def _try(
        self, best: Solution, ranks: Indices, j: int, rho: float, spectrum: "_Spectrum"
    ) -> Solution | None:
        """The minimum near one piece's other lambda, if it is the lower."""
        start, needs = best.rho.copy(), np.zeros_like(ranks)
        start[j], needs[j] = rho, _needed(self._tail(spectrum, np.exp(rho), best.scale))
        trial = self.descend(Choice(self._raised(ranks, needs), start))
        return trial if trial.value < best.value - max(self.precision, 1e-6) else None

    def _spectra(self, at: Solution, exact: bool) -> list["_Spectrum"]:
        basis, ranks, spectra = self.basis, at.problem.ranks, []
        residual = self.sums.score - self.sums.product(
            basis.expand(at.step, ranks, self.at.design.length)
        )
        for j, (piece, span) in enumerate(basis.active(ranks)[len(basis.fixed) :]):
            b, mu, rank = at.coefficients[span], float(np.exp(at.rho[j])), ranks[j]
            sizes, scores = piece.sizes[: max(piece.supported, rank)], np.zeros(0)
            if piece.columns is not None:
                scores = residual[piece.rows] @ piece.columns[:, rank : len(sizes)]
            own = None
            searched = exact and np.isnan(self.stated[j]) and span.stop <= at.size
            if searched and (piece.columns is not None or rank <= _MOST_PROFILED):
                block = mu * at.covariance[span, span]
                left, vectors = interruptible(lambda block=block: np.linalg.eigh(block), rank > 500)  # type: ignore[misc]
                own = mu * (1 / left.clip(1e-15, 1) - 1), b @ vectors
            spectra.append(
                _Spectrum(piece, sizes, np.concatenate([b * (sizes[:rank] + mu), scores]), own)
            )
        return spectra

    def _tail(self, spectrum: "_Spectrum", mu: float, scale: float) -> Floats:
        if spectrum.piece.columns is None:
            return np.zeros(0)
        sizes = spectrum.sizes
        shares = sizes / (sizes + mu)
        scale = self._scale(scale)
        # What noise alone would add is a floor, so that a lucky score cannot stop the rank.
        squares = np.maximum(spectrum.scores**2 / (sizes + mu) / scale, shares) * shares
        return squares / ((MARGIN * self.tol) ** 2 * max(shares.sum(), 1))

    def _rivals(self, at: Solution, spectra: list["_Spectrum"]) -> list[tuple[int, float]]:
        """(piece, rho) at the other minima of each profile, the most promising first."""
        found = []
        for j, spectrum in enumerate(spectra):
            if spectrum.own is None:
                continue
            rho, rises, dfs = self._profile(at, j, spectrum, *spectrum.own)
            padded = np.concatenate([[np.inf], rises, [np.inf]])
            dips = (rises <= padded[:-2]) & (rises < padded[2:]) & (rises < _RIVAL)
            elsewhere = (abs(rho - at.rho[j]) > 2 * _SCAN) & (abs(dfs - at.dfs[j]) > 0.1)
            found += [(rises[k], j, rho[k]) for k in np.flatnonzero(dips & elsewhere)]
        return [(j, float(rho)) for _, j, rho in sorted(found)]

    def _profile(
        self, at: Solution, j: int, spectrum: "_Spectrum", sizes: Floats, b: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """(rho, the rise in V, df) along a piece's lambda, given its active columns' sizes."""
        here, rank = at.rho[j], len(sizes)
        lower, upper = _range(spectrum.piece, min(len(spectrum.sizes), int(self.most[j])))
        steps = np.arange(ceil((upper - _FLAT - here) / _SCAN), (lower + _FLAT - here) / _SCAN, -1)
        rho = np.concatenate([[upper], here + _SCAN * steps])
        mu, all_sizes = np.exp(rho)[:, None], np.concatenate([sizes, spectrum.sizes[rank:]])
        inverse = 1 / (all_sizes + mu)
        rise = (mu[:, 0] - np.exp(here)) * (inverse[:, :rank] @ (b * b * (sizes + np.exp(here))))
        gain = inverse[:, rank:] @ spectrum.scores[rank:] ** 2 / at.squares
        if spectrum.piece.depths is not None:  # products overlap: each shares what the others leave
            gain = np.minimum(gain, 0.95) * (1 + rise / at.squares)
        squares = np.maximum(at.squares * (1 - gain) + rise, _LEAST_LEFT * at.squares)
        values = self.dispersion.cost(squares) - np.log(mu * inverse).sum(axis=1)
        current = self.dispersion.cost(at.squares) + np.log1p(sizes / np.exp(here)).sum()
        return rho, values - current, inverse @ all_sizes

    def _stated_rho(self, piece: Piece, term: object) -> float:
        """NaN where REML is to choose."""
        if not isinstance(term, Smooth) or (term.lam is None and term.df is None):
            return np.nan
        if term.lam is not None:
            return log(min(max(term.lam, 1e-120), 1e60) * self.layout.census.survey.weight)
        from scipy.optimize import brentq

        free = sum(
            p.width for p in self.basis.fixed if (p.term, p.level) == (piece.term, piece.level)
        )
        sizes, ends = (
            piece.sizes[: min(piece.supported, term.rank or HIGHEST_RANK)],
            _range(piece, piece.supported),
        )
        assert term.df is not None
        if not free <= term.df <= free + len(sizes):
            raise ValueError(
                f"df is {term.df:g} in {term!r}; use from {free}, which go unpenalized, to the "
                f"{free + len(sizes)} that its rank and distinct values allow."
            )

        def excess(rho: float) -> float:
            return float(np.sum(sizes / (sizes + np.exp(rho)))) + free - (term.df or 0)

        if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
            return ends[excess(ends[1]) >= 0]
        return float(brentq(excess, *ends))


_NOISELESS = 1e16  # times the floor: y's rounding in six digits, below which no rank need resolve


class _Spectrum(NamedTuple):
    piece: Piece
    sizes: Floats  # of its columns, each taken as independent of all others
    scores: Floats  # the fit along a column is score / (size + mu)
    own: (
        tuple[Floats, Floats] | None
    )  # (sizes, coefficients) of the active ones, given the other terms


def _rank_limits(piece: Piece, term: object) -> tuple[int, int]:
    """A stated df or a shape takes every column, so that it holds exactly."""
    if piece.columns is None or getattr(term, "shape", None):
        return piece.width, piece.width
    assert isinstance(term, Smooth | Interaction)
    most = max(1, min(piece.supported, term.rank or HIGHEST_RANK))
    return (most if term.rank or getattr(term, "df", None) else min(most, 8)), most


def _range(piece: Piece, rank: int) -> tuple[float, float]:
    """Of rho, from where so many columns go unpenalized to where none is left."""
    sizes = piece.sizes[:rank]
    sizes = sizes[sizes > 0]
    return (log(sizes[-1]) - _BEYOND, log(sizes[0]) + _BEYOND) if len(sizes) else (0.0, 0.0)


def _needed(tail: Floats) -> int:
    return int(np.count_nonzero(np.cumsum(tail[::-1]) > 1))
