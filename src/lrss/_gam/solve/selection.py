"""Choosing the ranks and the lambdas together, from the sums of one pass."""

from math import log
from typing import Any, NamedTuple

import numpy as np

from ..._core.engine.reml import Solution
from ..._core.engine.spectrum import needed
from ..._types import Floats, Indices
from ..families.base import Dispersion, Family
from ..model.gram import Gram
from ..model.mixed import Truncation
from ..rows.source import Source
from ..terms.base import HIGHEST_RANK, Bound
from ..terms.pieces import FAINTEST, Piece
from .eigenbasis import Eigenbasis, Hint, Hints
from .layout import Layout
from .prior import WeakPrior
from .problem import Problem, drift, exactly, minimize, solved
from .spectra import SCAN, Aim, Spectrum, rho_range
from .sums import FitDesign, FitPredictor, Sums

_HEADROOM = 1.15  # on the rank needed, for the errors and df; as much again when it is raised
_LEAST_RANK, _FIRST_RANK = 8, 24
_FIRST_DF = 4
_RIVAL = 2.5  # in V: a profile's other minima within this may win once the other lambdas move
_MOST_GIVEN = 300  # columns, up to which a profile allows for the other terms' share of them
_MOST_ROUNDS = 20
_GONE = 0.5  # df of random levels, below which Newton's steps in rho promise too little to be taken
_QUIET = 12.0  # in rho: a nugget's range goes so much lower, to where the noise is at its quietest
_ROUGHLY = 1.0  # a precision in V that is enough to judge the ranks by
_LEAST_TOL = 0.03  # that approximate traces are tried for
_SMALL = 400  # columns, up to which one more step is cheap


class Task(NamedTuple):
    layout: Layout
    source: Source
    shift: float
    tol: float
    route: Any = None  # fits at one resolution, if the family's usual way does not serve


class Choice(NamedTuple):
    ranks: Indices
    rho: Floats


class Fit(NamedTuple):
    """A solution with all that it was made from. `needs` are the ranks that `tol` asks for."""

    selector: "Selector"
    solution: Solution
    needs: Indices
    tails: list[Floats]  # what each column of each piece adds to the fit, over what tol allows
    held: Floats | None = None  # coefficients that stand in for the solution's

    @property
    def design(self) -> FitDesign:
        return self.selector.design

    @property
    def basis(self) -> Eigenbasis:
        return self.selector.basis

    @property
    def sums(self) -> Sums:
        return self.selector.sums

    @property
    def ranks(self) -> Indices:
        return self.columns.ranks

    @property
    def columns(self) -> Truncation:
        return self.solution.problem.columns

    @property
    def choice(self) -> Choice:
        return Choice(self.ranks, self.solution.rho)

    @property
    def anchor(self) -> tuple[Truncation, Floats]:
        return self.columns, self.solution.coefficients

    @property
    def coefficients(self) -> Floats:
        return self.solution.coefficients if self.held is None else self.held

    @property
    def df(self) -> float:
        return self.basis.null_size + float(self.solution.dfs.sum())

    @property
    def hints(self) -> Hints:
        basis, rho = self.basis, self.solution.rho
        ranks = np.minimum(self.ranks, _ample(self.needs)) if self.tails else self.ranks
        found = zip(basis.keys(self.selector.layout), ranks.tolist(), basis.slots, strict=True)
        return {key: Hint(rank, rho[slot].squeeze()) for key, rank, slot in found}

    def predictor(self, coefficients: Floats | None = None) -> FitPredictor:
        active = self.coefficients if coefficients is None else coefficients
        return FitPredictor(
            self.design, self.columns.whole.expand(active), self.selector.task.shift
        )

    def gain(self) -> float:
        """The squared step from the anchor, in X'WX."""
        at = self.solution
        return abs(float(at.step @ (at.problem.score - at.pulls)))

    def moved(self) -> float:
        """The RMS step of the linear predictor from the anchor, in its standard errors."""
        return (self.gain() / self.selector.aim.scale(self.solution, self.df) / self.df) ** 0.5


class Selector:
    """For one eigenbasis, and sums that were taken at `anchor`: (columns, coefficients) or None."""

    def __init__(
        self,
        task: Task,
        family: Family,
        design: FitDesign,
        basis: Eigenbasis,
        sums: Sums,
        anchor: tuple[Truncation, Floats] | None = None,
        tilt: Floats | None = None,
        exact: bool = False,
    ) -> None:
        self.task, self.layout, self.design, self.basis = task, task.layout, design, basis
        self.sums, self.anchor, self.tilt = sums, anchor, tilt
        self.dispersion: Dispersion = family.dispersion(task.layout.census, basis.null_size)
        self.aim, self.precision = Aim(task.tol, basis.spread), max(0.1 * task.tol**2, 1e-14)
        if task.layout.nuggets and self.dispersion.scale is None:
            self.dispersion = self.dispersion._replace(quietest=self.aim.quietest)
        self._bounds = [self.layout.terms[piece.term] for piece in basis.penalized]
        limits = list(map(_rank_limits, basis.penalized, self._bounds))
        self.least, self.most = np.array(limits, np.intp).reshape(-1, 2).T
        if anchor:  # its columns must all stay
            self.least = np.maximum(self.least, anchor[0].ranks)
            self.most = np.maximum(self.most, self.least)
        self.stated = np.full(basis.slots[-1].stop if basis.slots else 0, np.nan)
        for piece, bound, slot in zip(basis.penalized, self._bounds, basis.slots, strict=True):
            if bound.options.fix_lambda:
                self.stated[slot] = self._stated_rho(piece, bound, family.unit_of_loss)
        self.reach, self._family = family.link.reach, family
        self.exact = exact
        self._last: Problem | None = None
        self.gram: Gram | None = None  # the latest of this matrix

    def after(self, other: "Selector") -> "Selector":
        """It takes over the other's turned matrix, if that is the same."""
        if other.sums.gram is self.sums.gram and other.basis is self.basis:
            self.gram = other.gram
        return self

    def start(self, hints: Hints) -> Choice:
        """From a fit on other cells, or else at a few df each."""
        pieces, ranks, rho = self.basis.penalized, [], [np.zeros(0)]
        for piece, key in zip(pieces, self.basis.keys(self.layout), strict=True):
            rank, hint = min(piece.width // 4, _FIRST_RANK), hints.get(key)
            usable = hint and np.size(hint.rho) in (1, piece.lambdas)
            ranks.append(max(hint.rank, _LEAST_RANK) if hint and hint.rank else rank)
            rho.append(
                np.broadcast_to(hint.rho if hint and usable else _first_rho(piece), piece.lambdas)
            )
        return Choice(np.clip(np.array(ranks, np.intp), self.least, self.most), np.concatenate(rho))

    def leap(self, hints: Hints) -> Choice:
        """As `start`, but a piece without a hint goes near its best lambda, as if alone."""
        first, keys = self.start(hints), self.basis.keys(self.layout)
        new = [j for j, key in enumerate(keys) if key not in hints and self._is_free(j)]
        if not new:
            return first
        at = self._solved(first)
        rho, needs, spectra = at.rho.copy(), np.zeros_like(first.ranks), self.spectra(at)
        for j in new:
            spectrum, slot = spectra[j], self.basis.slots[j]
            if spectrum.piece.lambdas > 1:
                rho[slot] = spectrum.best_by_level(at, 0.0)
                needs[j] = needed(spectrum.tail(at, self.aim, rho[slot, None]))
            elif spectrum.piece.copies == 1 and not spectrum.piece.plate:
                points, rises, _ = spectrum.profile(at, int(self.most[j]))
                rho[j] = points[rises.argmin()]
                needs[j] = needed(spectrum.tail(at, self.aim, rho[j]))
        return Choice(self._raised(first.ranks, needs), rho)

    def problem(self, ranks: Indices) -> Problem:
        columns = self.basis.cut(self.design, ranks)
        if self._last is None or self._last.columns is not columns:
            if self.gram is None or self.gram.columns is not columns:
                self.gram = Gram(columns, self.sums.gram, self.gram)
            anchor, change, (lower, upper) = self.anchor, columns.whole, self._bounds_of(ranks)
            b = columns.padded(anchor[1], anchor[0]) if anchor else np.zeros(columns.size)
            self._last = Problem(
                self.gram,
                change.project(self.sums.score),
                b,
                self.sums.deviance,
                self.dispersion,
                self._ridge(columns, b),
                lower,
                upper,
                self.needs_exact(self.gram),
                None if self.tilt is None else change.project(self.tilt),
            )
        return self._last._replace(exact=True) if self.exact else self._last

    @property
    def prior(self) -> WeakPrior:
        """That of the first pass serves all the later ones."""
        key = tuple((piece.term, piece.width) for piece in self.basis.fixed)
        if key not in self.layout.priors:
            assert self.gram is not None
            sources = [self.layout.schema.columns(bound.uses) for bound in self.layout.terms]
            self.layout.priors[key] = WeakPrior.of(self.gram, sources)
        return self.layout.priors[key]

    def _ridge(self, columns: Truncation, b: Floats) -> Floats:
        """On the unpenalized columns, near these coefficients."""
        family, dispersion = self._family, self.dispersion
        ridge = (columns.owners == columns.lambdas) * dispersion.ridge
        if family.may_separate:
            small = min(family.size_of_row(self.layout.census), 1) if dispersion.scale else 1
            scale = small * dispersion.of(self.sums.deviance)
            ridge[: columns.fixed_size] += scale * self.prior.ridge(b, self.task.tol)
        return ridge

    def needs_exact(self, gram: Gram) -> bool:
        """Whether an approximate factor is ruled out before it is tried."""
        held = any(piece.free and piece.copies > 1 for piece in self.basis.penalized)
        alone = len(self.design.groups) < 2
        return alone or held or self.task.tol < _LEAST_TOL or gram.is_cheap_exactly

    def _bounds_of(self, ranks: Indices) -> Floats:
        ends = np.empty((2, len(self.stated)))
        pieces = zip(
            self.basis.penalized, ranks.tolist(), self.basis.slots, self._bounds, strict=True
        )
        for piece, rank, slot, bound in pieces:
            lower, ends[1, slot] = rho_range(piece, rank)
            ends[0, slot] = lower - _QUIET * (bound.parent is not None)
        return np.where(np.isnan(self.stated), ends, self.stated)

    def held(self, choice: Choice, near: Solution | None = None) -> Fit:
        """The fit at this choice, with no search."""
        return Fit(self, self._solved(choice, near), np.zeros_like(choice.ranks), [])

    def _solved(self, choice: Choice, near: Solution | None = None) -> Solution:
        return self._noted(solved(self.problem(choice.ranks), choice.rho, near))

    def _noted(self, found: Solution) -> Solution:
        """Groups that have proved too entangled stay so."""
        self.exact |= found.problem.exact and not self.needs_exact(found.problem.gram)
        return found

    def descend(self, start: Choice | Solution, precision: float | None = None) -> Solution:
        at = start if isinstance(start, Solution) else self._solved(start)
        return self._noted(minimize(at, precision or self.precision, self._enough(at)))

    def _enough(self, at: Solution) -> float:
        """A Q at which y is as good as interpolated. Further steps would only follow rounding."""
        return self.aim.negligible * (len(at.ridge) > _SMALL and not self.dispersion.quietest)

    def roughly(self, start: Choice | Solution, precision: float = _ROUGHLY) -> Fit:
        """The nearest minimum, at ranks that suffice there. Ranks only rise."""
        best = self.descend(start, precision)
        for _ in range(_MOST_ROUNDS):
            fit = self._judged(best, self.spectra(best))
            higher = self._raised(fit.ranks, fit.needs)
            if np.array_equal(higher, fit.ranks):
                break
            best = self.descend(Choice(higher, best.rho), precision)
        return fit

    def select(self, start: Choice | Solution) -> Fit:
        """As `roughly`, but to the full precision, and after trying other minima."""
        best, tried = self.descend(start), set[object]()
        for _ in range(_MOST_ROUNDS):
            spectra = self.spectra(best)
            fit = self._judged(best, spectra)
            higher = self._raised(fit.ranks, fit.needs)
            if not np.array_equal(higher, fit.ranks):
                best = self.descend(Choice(higher, best.rho))
            elif len(best.ridge) > _SMALL and self.aim.is_met_by_any(best):
                break
            elif found := self._better_rival(best, spectra, tried):
                best = found
            elif drift(best, fit.df) > self.aim.tol / 2:
                self.exact = True
                best = self.descend(fit.choice)
            else:
                break
        if self._reports_deviations(best):
            self.exact = True
            best = self.descend(exactly(best), self.precision / 1e3)
        return (
            fit._replace(solution=best)
            if fit.ranks is best.problem.columns.ranks
            else self._judged(best, self.spectra(best))
        )

    def _reports_deviations(self, at: Solution) -> bool:
        """Whether lambdas are results in themselves, and the exact factor cheap enough to find them
        closely. The levels of the largest grouping cost it little, and all others are dense."""
        shrunk, groups = [bound for bound in self._bounds if bound.shrunk], self.design.groups
        if len(at.ridge) <= _SMALL or not groups or any(b.parent is not None for b in shrunk):
            return bool(shrunk) and len(at.ridge) <= _SMALL
        return bool(shrunk) and len(at.ridge) - at.problem.columns.places(groups[-1]).size <= _SMALL

    def _is_free(self, j: int) -> bool:
        return bool(np.isnan(self.stated[self.basis.slots[j].start]))

    def _judged(self, at: Solution, spectra: list[Spectrum]) -> Fit:
        tails = [spectrum.tail(at, self.aim) for spectrum in spectra]
        needs = [
            max(needed(tails[j]), spectrum.steadying(at, j, self.aim) if self._is_free(j) else 0)
            for j, spectrum in enumerate(spectra)
        ]
        return Fit(self, at, np.array(needs, np.intp), tails)

    def _raised(self, ranks: Indices, needs: Indices) -> Indices:
        higher = np.maximum(np.minimum(_ample(needs), self.most), ranks)
        return np.where(ranks < _sufficient(needs), higher, ranks)

    def residual_scores(self, at: Solution) -> Floats:
        """B' times the residuals' scores, in the top and in any stack."""
        design, step = self.design, at.problem.columns.whole.expand(at.step)
        if any(piece.copies > 1 for piece in self.basis.penalized):
            return self.sums.score - design.product(self.sums.gram, step)
        out = self.sums.score.copy()
        out[: design.width] -= step @ self.sums.gram.table
        return out

    def spectra(self, at: Solution) -> list[Spectrum]:
        basis, residual, spectra = self.basis, self.residual_scores(at), []
        active = zip(
            basis.penalized,
            at.problem.columns.ranks.tolist(),
            at.problem.columns.spans,
            strict=True,
        )
        for (piece, rank, span), slot in zip(active, basis.slots, strict=True):
            rho = at.rho[slot, None] if piece.lambdas > 1 else float(at.rho[slot.start])
            count, b = max(piece.supported, rank), at.coefficients[span]
            sizes = piece.sizes[..., :count]
            if piece.plate:  # its columns are not independent, so it has no profile
                spectra.append(Spectrum(piece, rank, rho, sizes, np.zeros(rank)))
                continue
            if piece.copies > 1:
                scores = piece.project(residual[piece.rows], count).reshape(piece.copies, -1)
                scores, b = scores[:, piece.free :], b.reshape(piece.copies, -1)[:, piece.free :]
            else:
                scores = piece.project(residual[piece.rows], count).copy()
            scores[..., :rank] = b * (sizes[..., :rank] + np.exp(rho))
            spectra.append(Spectrum(piece, rank, rho, sizes, scores))
        return spectra

    def _better_rival(
        self, best: Solution, spectra: list[Spectrum], tried: set[object]
    ) -> Solution | None:
        """The minimum near some piece's other lambda, if it is the lower."""
        ranks = best.problem.columns.ranks
        rivals = sorted(self._rivals(best, spectra), key=lambda rival: rival[0])
        winners = {j: rho for rise, j, rho in rivals[::-1] if rise < 0}  # first, all at once
        for moves in [winners] * (len(winners) > 1) + [{j: rho} for _, j, rho in rivals]:
            if (key := tuple((j, round(float(np.mean(to)))) for j, to in moves.items())) in tried:
                continue
            tried.add(key)
            start, needs = best.rho.copy(), np.zeros_like(ranks)
            for j, rho in moves.items():
                start[self.basis.slots[j]] = rho
                needs[j] = needed(
                    spectra[j].tail(best, self.aim, rho[:, None] if np.ndim(rho) else rho)
                )
            slot = start != best.rho
            trial = self.descend(Choice(self._raised(ranks, needs), start), _ROUGHLY / 4)
            is_back = trial.value > best.value and all(abs(trial.rho - best.rho)[slot] < SCAN)
            now = exactly(best) if trial.problem.exact else best
            if is_back or trial.value > now.value + _ROUGHLY:
                continue
            trial = self.descend(trial)
            if trial.value < now.value - max(self.precision, 1e-6):
                tried |= {((j, round(float(best.rho[self.basis.slots[j]].mean()))),) for j in moves}
                return trial
        return None

    def _rivals(self, at: Solution, spectra: list[Spectrum]) -> list[tuple[float, int, Any]]:
        """(the rise in V, the piece, rho) at the other minima of each profile."""
        found: list[tuple[float, int, Any]] = []
        covariance, spans = at.factor.covariance, at.problem.columns.spans
        for j, (spectrum, span) in enumerate(zip(spectra, spans, strict=True)):
            if not self._is_free(j) or spectrum.piece.plate:
                continue
            if spectrum.piece.lambdas > 1:
                rho = spectrum.best_by_level(at, _RIVAL / 10)
                found += [(0.0, j, rho)] * bool((rho != spectrum.rho[:, 0]).any())
                continue
            if spectrum.piece.columns is None and at.dfs[j] < min(
                at.penalties[j] / at.scale, _GONE
            ):
                # Near zero, V is linear in a variance, so its slope in rho all but vanishes. It
                # still falls as the variance grows if the penalty exceeds the df, as it does here.
                found.append((0.0, j, _first_rho(spectrum.piece)))
            given, mu = None, np.exp(at.rho[j])
            # An approximate covariance can exceed the prior's, which would show false minima.
            known = at.factor.exact and span.stop <= len(covariance)
            if known and span.stop - span.start <= _MOST_GIVEN:
                left, vectors = np.linalg.eigh(mu * covariance[span, span])
                given = mu * (1 / left.clip(1e-15, 1) - 1), at.coefficients[span] @ vectors
            if spectrum.piece.copies > 1 or (given is None and not spectrum.is_truncated):
                # With many levels a profile has one minimum, but a lambda may be stuck at its end.
                if at.dfs[j] > 1:
                    continue
                given = None
            rho, rises, dfs = spectrum.profile(at, int(self.most[j]), given)
            padded = np.concatenate([[np.inf], rises, [np.inf]])
            dips = (rises <= padded[:-2]) & (rises < padded[2:])
            dips &= rises < _RIVAL * (
                spectrum.entanglement(given[0]) if given and spectrum.is_truncated else 1
            )
            elsewhere = (abs(rho - at.rho[j]) > 2 * SCAN) & (abs(dfs - at.dfs[j]) > 0.1)
            found += [(rises[k], j, float(rho[k])) for k in np.flatnonzero(dips & elsewhere)]
        return found

    def _stated_rho(self, piece: Piece, bound: Bound, unit: float) -> Floats:
        """For each of its lambdas."""
        options = bound.options
        if options.lam:
            mu = min(max(options.lam, 1e-120), 1e60) * self.layout.census.survey.weight
            return np.full(piece.lambdas, log(mu / unit))
        rows = np.atleast_2d(piece.sizes)[:, : options.rank or HIGHEST_RANK]
        return np.array([_rho_for(options.df or 0, row[row > 0], piece, bound) for row in rows])


def _sufficient(needs: Indices) -> Indices:
    return np.ceil(_HEADROOM * needs).astype(np.intp) + 2


def _ample(needs: Indices) -> Indices:
    return np.ceil(_HEADROOM * _sufficient(needs)).astype(np.intp)


def _rho_for(df: float, sizes: Floats, piece: Piece, bound: Bound) -> float:
    from scipy.optimize import brentq

    free = piece.beside
    if not free <= df <= free + len(sizes):
        raise ValueError(
            f"df is {df:g} in {bound.term!r}; use from {free}, which go unpenalized, to the "
            f"{free + len(sizes)} that its rank and distinct values allow."
        )

    def excess(rho: float) -> float:
        return float(np.sum(sizes / (sizes + np.exp(rho)))) + free - df

    ends = rho_range(Piece(0, piece.rows, None, sizes), len(sizes))
    if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
        return ends[excess(ends[1]) >= 0]
    return float(brentq(excess, *ends))


def _first_rho(piece: Piece) -> Any:
    """That of a few df; for random levels, of half of each one's own estimate."""
    if piece.columns is None or piece.whole:
        sizes = piece.sizes[piece.sizes > FAINTEST]
        return log(np.median(sizes)) if len(sizes) else 0.0
    sizes = piece.sizes[
        ..., min(_FIRST_DF // (1 + (piece.copies > 1)), max(piece.supported - 1, 0))
    ]
    return np.log(np.maximum(sizes if piece.lambdas > 1 else sizes.mean(), 1e-300))


def _rank_limits(piece: Piece, bound: Bound) -> tuple[int, int]:
    """A stated df or a shape takes every column, so that it holds exactly."""
    options = bound.options
    if piece.columns is None or piece.whole or options.shape:
        return piece.width, piece.width
    most = max(1, min(piece.supported, options.rank or HIGHEST_RANK))
    return (most if options.rank or options.df else min(most, _LEAST_RANK)), most
