"""Whether each term's cells are fine enough, and how many it needs if they are not."""

from math import ceil
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .hidden import Residuals, hidden
from .layout import MOST_CELLS, MOST_PRODUCTS, Cells, Layout
from .margins import Margin, Patches, unevenness
from .ranks import Fit
from .source import Source
from .specs import HIGHEST_RANK, Interaction

# The share of a margin's functions that a fit may need. What lies beyond them all is then a fifth
# of what tol allows, as a tail falls like rank^-7 for the cubic and rank^-3 for rough spaces.
_TRUSTED, _TRUSTED_IF_ROUGH = 0.8, 0.6
_EXHAUSTED = 0.95  # the share from which the true need cannot be seen
_SPARE = 1.3  # as the need grows a little with the cells


class Verdict(NamedTuple):
    cells: Cells  # to try next; the same if nothing can be improved
    rho: Floats  # to start from
    short: list[int]  # the terms that are not within tol, and cannot be refined
    missing: list[int]  # the terms whose stated rank plainly misses structure


def judge(
    layout: Layout, cells: Cells, fit: Fit, source: Source, residuals: Residuals, tol: float
) -> Verdict:
    wanted, rho = [list(each) for each in cells], fit.solution.rho.copy()
    short, missing = set(), set()
    for j, piece in enumerate(fit.basis.penalized):
        k, margins = piece.term, fit.design.blocks[piece.term + 1].margins
        term = layout.terms[k].term
        if getattr(term, "rank", None):
            missing |= {k} if _plainly_missing(fit, j) else set()
        elif fit.needs[j] > HIGHEST_RANK:
            short.add(k)
        elif isinstance(term, Interaction):
            for side, margin in enumerate(margins):
                deep = piece.depths[side, : len(fit.tails[j])] > _trusted(margin, layout)
                if not margin.exact and fit.tails[j][deep].sum() > 1:
                    wanted[k][side] = ceil(1.5 * cells[k][side])
        elif margins and not margins[0].exact:
            used = fit.needs[j] / max(piece.supported, 1)
            wanted[k][0] = max(wanted[k][0], ceil(_growth(margins[0], layout, used) * cells[k][0]))
    if wanted == [list(each) for each in cells]:
        for j, (count, rival) in hidden(layout, fit, source, residuals, short, tol).items():
            k = fit.basis.penalized[j].term
            wanted[k][0], rho[j] = max(wanted[k][0], count, 2 * cells[k][0]), rival
    finer = list(cells)
    for k, counts in enumerate(wanted):
        if tuple(counts) != cells[k]:
            allowed = _within_limits(counts)
            if allowed == cells[k] or layout.too_large([*finer[:k], allowed, *finer[k + 1 :]]):
                short.add(k)
            else:
                finer[k] = allowed
    return Verdict(finer, rho, sorted(short), sorted(missing))


def _trusted(margin: Margin, layout: Layout) -> float:
    if isinstance(margin, Patches):
        spread = layout.census.spreads[margin.variables]
        return _TRUSTED_IF_ROUGH / unevenness(margin.placement, spread)
    return _TRUSTED if margin.placement.space.smoothness > 1 else _TRUSTED_IF_ROUGH


def _growth(margin: Margin, layout: Layout, used: float) -> float:
    """The factor on a curve's cells, given the share of its functions that the fit needs."""
    trusted = _trusted(margin, layout)
    if used <= trusted:
        return 1
    if used >= _EXHAUSTED:
        return 3
    # Patches cost their cube, and anything else mostly another pass.
    return _SPARE * used / trusted if isinstance(margin, Patches) else 2


def _within_limits(counts: list[int]) -> tuple[int, ...]:
    shrink = max(1.0, (np.prod(counts) / MOST_PRODUCTS) ** 0.5) if len(counts) == 2 else 1.0
    return tuple(min(int(count / shrink + 1e-9), MOST_CELLS) for count in counts)


def _plainly_missing(fit: Fit, j: int) -> bool:
    """Whether the columns beyond a stated rank would remove 2% of the deviance, beyond chance."""
    piece, solution, rank = fit.basis.penalized[j], fit.solution, fit.ranks[j]
    if piece.columns is None or rank >= piece.supported:
        return False
    scores = fit.scores(j)[rank : piece.supported]
    excess = np.sum(scores**2 / piece.sizes[rank : piece.supported]) / solution.scale - len(scores)
    chance = 2 * len(scores) + 6 * (2 * len(scores)) ** 0.5
    return bool(excess > max(chance, 0.02 * solution.squares / solution.scale))
