"""Fitting the mean together with the predictors of the noise's size and shape."""

from collections import Counter
from dataclasses import replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ..._lazy import changed
from ..._types import Floats
from ..rows.source import Batch
from ..solve.eigenbasis import Hints
from ..solve.fit import Fit, Start
from ..solve.identification import Collinear
from ..solve.layout import Layout
from ..solve.passes import Sums
from ..solve.problem import solved
from ..solve.revision import Revised, solve
from ..terms.base import Bound
from ..terms.hidden import hidden_terms
from .losses import Dispersed, OfNoise, Skewed
from .uneven import noise_layout

# Added to each row's deviance beyond its mean at the start, so that their sum stays positive.
_HEADROOM = 60.0
# The most cells of a chosen curve, and the rows that each such term needs: for the size, and for
# the skew or the tail, of which a row says far less.
_CELLS, _ROWS_A_TERM = (20, 6), (10, 50)
_WIDEST_SCALE = 1e120  # as it multiplies the noise's information, whose variances are squared
_OF_NOISE = 0.2  # what a move of the noise's lambdas counts for, as it reaches the mean only weakly
_PATIENCE = 12  # rounds, after which the allowed distance grows in proportion to their count
_MOST_BENT = 1.8  # times the model's curvature along a step; at two the step would gain nothing
# Over n: what the first df of a chosen term of the noise adds to the mean's variance. It makes null
# tests hold their level in simulations of 100 to 500 rows.
_CHOSEN = 16
_LONGEST, _MOST_TRIES = 1.5, 12  # of a step, as a share of Newton's; and of shortening one


class WithNoise(Revised):
    """Its likelihood is far from concave, so the expected curvature can be well off along a step.
    Each step therefore has the length that would have been right for the one before (after
    Barzilai and Borwein), and is shortened if the deviance bends much more than it should."""

    family: OfNoise
    _share = 1.0

    def _begin(self, sums: Sums, sizes: list[Floats], hints: Hints) -> None:
        """The skew and the tail start all but constant, lest they take up the others' misfit."""
        pieces = self.basis.penalized
        owners = [self.design.blocks[piece.term + 1].predictor for piece in pieces]
        self._predictors = np.repeat(np.array(owners, np.intp), [p.lambdas for p in pieces])
        each = zip(self.basis.keys, owners, sizes, strict=True)
        shrunk = {key: np.log([own.max() + 1e-300]) for key, k, own in each if k > 1}
        super()._begin(sums, sizes, shrunk | hints)

    @property
    def interpolates(self) -> bool:
        return self.family.is_exact

    @property
    def _patience(self) -> float:
        return max(self.family.rounds / _PATIENCE, 1)

    def solve(self) -> float:
        return super().solve() / self._patience

    def update_family(self) -> float:
        return super().update_family() / self._patience

    def propose_lambdas(self) -> float:
        at, found = self.solution, self.family.inflations
        if found and not self.task.dependence:
            self.inflations = np.array(found)[self._predictors] / found[0]
            at.inflate(self.inflations)
        moved = super().propose_lambdas()
        moves = abs(self.lambdas.rho - at.rho) * at.dfs / (1 + at.dfs) / 2  # in standard errors
        of_mean = moves[self._predictors == 0].max(initial=0)
        return min(moved, max(_OF_NOISE * moved, of_mean)) / self._patience

    def _leverages(self) -> dict[str, Any]:
        return {"covariance": self.local_covariance()}

    def _sums_at(self, b: Floats, earlier: Any, is_wild: bool) -> Sums:
        """The mean's fit takes the share h of a row's noise, for its leverage h. So the noise's
        scores get their part of the gradient of log|H|, as REML has it. The pass has only each
        row's weight times its variance, so those are scaled to add up to the mean's df."""
        sums, blocks = super()._sums_at(b, earlier, is_wild), self.design.blocks
        own = (piece for piece, *_ in self.columns.entries if not blocks[piece.term + 1].predictor)
        df = sum(piece.width if piece.sizes is None else piece.free_size for piece in own)
        df += self.solution.dfs[self._predictors == 0].sum()
        pull = sums.log_det_gradient * df / max(sums.totals.levered, 1e-300) + sums.shape_scores
        return sums._replace(score=sums.score + pull, pull=pull, log_det_gradient=None)

    def evaluate(self, distance: float) -> bool:
        if self._is_first_step:
            self._share = 1.0
            return super().evaluate(distance)
        at, old, share, self._distance = self.solution, self.sums, self._share, distance
        change, bend = self.columns.whole.expand(at.step), at.gain
        slope = (old.score - old.pull) @ change
        for _ in range(_MOST_TRIES):
            sums = self._sums_at(b := self.problem.anchor + share * at.step, self._loss, False)
            excess = sums.deviance - old.deviance + 2 * share * slope
            if excess <= _MOST_BENT * share * bend + 1e-11 * old.deviance:
                break
            share = max(share / 5, share * share * bend / excess)
        shown = float((old.score - sums.score) @ change) / share
        self._share = min(max(bend / max(shown, 1e-300), share / 3), 3 * share, _LONGEST)
        self._take(sums, b)
        return bool(sums.deviance < np.inf)

    def tried(self, wanted: Any) -> tuple[Floats, Sums]:
        """Its last step is within tol, and may be too long, so it is not taken. The last pass then
        serves."""
        if self._is_first_step:
            return self.coefficients, self.sums_of(wanted, self.coefficients)
        return self.problem.anchor, self.sums

    def finish(self, converged: bool) -> None:
        self.converged = converged
        if self.solution is None:
            self.solve()
        effects = self.sums.ones * self.columns.whole.expand(self.problem.anchor)
        spans = zip(self.design.spans, self.design.blocks, strict=True)
        total = np.sum([effects[span].sum() for span, block in spans if block.predictor == 1])
        first, *later = self.family.inflations or (1.0,)
        centre, inflations = float(total) / self.layout.census.rows, (first * self.optimism, *later)
        self.family, at = changed(self.family, centre=centre, inflations=inflations), self.solution
        self.problem = at.problem._replace(dispersion=self._dispersion())
        self.solution = solved(self.problem, at.rho, at)

    @property
    def optimism(self) -> float:
        """The noise is fitted to the same residuals that it weighs, so the mean looks better known
        than it is. To first order each df of the noise adds 2 / n to the mean's variance, and takes
        as much from its estimate. A term that the rows themselves chose does so further."""
        pieces, blocks = self.columns.fixed + self.columns.penalized, self.design.blocks
        later = [piece for piece in pieces if blocks[piece.term + 1].predictor]
        dfs = self.solution.dfs[self._predictors > 0]
        df = dfs.sum() + sum(p.width if p.sizes is None else p.free_size for p in later) - 1
        return 1 + float(4 * df + _CHOSEN * dfs.clip(max=1).sum()) / self.layout.census.rows


def fit_jointly(even: Fit, stated: list[list[Bound] | None], is_skewed: bool) -> WithNoise:
    """From a fit with even noise. `stated` has the terms of each later predictor, or None to have
    them chosen."""
    task, layout, family = even.task, even.layout, changed(even.family, shown=0.0, excess=1.0)
    if not family.may_disperse:
        raise ValueError('y is only 0 and 1, which have no dispersion; drop noise="uneven".')
    if family.estimates_scale and not family.discrete:  # no less than rounding
        family = changed(family, current=even.scale_for(even.df))
    if not 1 / _WIDEST_SCALE < family.current < _WIDEST_SCALE:
        raise ValueError(
            f"The noise of y has the variance {family.current:.0e}, too extreme to be modelled "
            "with its mean; rescale y or sample_weight, or if y is constant, drop noise."
        )
    rows = layout.census.survey.weight if family.counts_rows else layout.census.rows
    kind, origins = Skewed if is_skewed else Dispersed, (0.0,) * len(stated)
    loss = kind(
        current=family.current, origins=origins, even=family, rows=rows, is_exact=even.interpolates
    )
    link, hints, _ = even.start()
    start = Start(partial(_with_zeros, link, len(stated)), hints, {})
    typical = task.source.fold(partial(loss.row().deviance, start.link), add) / rows
    hidden = [x for k, own in enumerate(stated, 1) for x in _terms_of(even, own, k)]
    layout = layout.with_hidden(hidden)
    try:
        return solve(  # type: ignore[return-value]
            task._replace(layout=layout),
            changed(loss, headroom=_HEADROOM - typical / loss.current),
            start,
            WithNoise,
        )
    except Collinear as error:
        raise ValueError(f"In the terms of the noise, {error}") from None


def _terms_of(even: Fit, stated: list[Bound] | None, predictor: int) -> list[Bound]:
    """Chosen ones can all vanish. If the rows cannot bear them all, the mean's strongest stay."""
    layout, warps = noise_layout(even.layout, stated)
    if stated is None:
        beta, sizes = even.columns.whole.expand(even.coefficients), Counter[int]()
        for bound, span in zip(even.layout.terms, even.design.spans[1:], strict=True):
            sizes[bound.uses[0]] += np.ptp(np.append(beta[span], 0))
        ranked = sorted(layout.terms, key=lambda bound: -sizes[bound.uses[0]])
        most = layout.census.rows // _ROWS_A_TERM[predictor > 1]
        terms = [replace(bound, select=not bound.shrunk) for bound in ranked[:most]]
        layout = Layout.of(layout.schema, layout.census, terms)
        cells = [tuple(min(c, _CELLS[predictor > 1]) for c in each) for each in layout.cells]
        layout = replace(layout, cells=cells)
    return hidden_terms(predictor, layout.stated, layout.design().blocks[1:], warps)


def _with_zeros(link: Any, count: int, batch: Batch) -> Floats:
    return np.vstack([link(batch), np.zeros((count, batch.rows))])
