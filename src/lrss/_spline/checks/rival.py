"""Looks for a rival minimum of the exact criterion, at a lambda too small for the cells.

Neighbours need not agree for one to exist. If the large residuals lie where x is sparse, as with
an outlier or uneven noise, a rough curve explains them cheaply. At such a lambda the criterion
is a sum over cells, so the exact solver can estimate it from a sample of them.
"""

from math import log, pi

import numpy as np

from ..._bases.chain import sweep
from ..._data.rows import Rows
from ..._data.survey import Survey
from ..._types import Floats, Indices
from ..reduce.cells import Cells, rows_within
from ..reduce.knots import Knots, collapsed
from ..solve.banded import chain_of
from ..solve.smoothing import Rule
from .gap import Misfit, at_rounding
from .strata import evenly_noisy, stratify
from .structure import Sample, in_rows, sample_cells

_STEPS = np.arange(23)  # down in log mu, times the order: each adds 65% to df
# The share of its determinant that a rival is charged. Under 1, so that close calls are looked
# into; GCV charges less for a degree of freedom than GML does.
_CHARGE = {Rule.GML: 0.85, Rule.GCV: 0.4}


def needs_finer_cells(misfit: Misfit, rows: Rows, rule: Rule) -> bool:
    """What the cells' polynomials cannot show, from all the rows of some cells."""
    curve = misfit.curve
    sample = Sample.of(curve, sample_cells(rows, misfit.cells))
    return in_rows(curve, sample, rows.survey).suspected or _has_rival(misfit, rows, rule)


def _has_rival(misfit: Misfit, rows: Rows, rule: Rule) -> bool:
    """For one piecewise curve whose smoothing was chosen by the rule."""
    curve, cells = misfit.curve, misfit.cells
    survey, estimates, m = rows.survey, curve.estimates, cells.order
    energy = np.maximum(cells.rss, 0) + (misfit.residuals**2).sum(axis=1)
    if at_rounding(curve, survey) or evenly_noisy(energy, cells.counts):
        return False
    resolved = survey.weight * (2 / (pi * cells.partition.cells)) ** (2 * m)
    start = log(min(resolved, estimates.mu[0] / 10**m))
    rho = np.array([log(survey.weight) + 30, *(start - m * _STEPS)])  # first, no fit at all

    strata = stratify(energy, cells.counts, 1000)
    wanted = np.zeros(len(energy), np.uint8)
    wanted[np.concatenate([chosen for chosen, _ in strata])] = 1
    sample = rows_within(rows, cells.partition, wanted)
    u, residuals = curve.placement.unit(sample.x), curve.residuals(sample)[:, 0]
    squares, determinant, total = np.zeros(len(rho)), np.zeros(len(rho)), 1e-300
    for chosen, stands_for in strata:
        knots = _side_by_side(cells, chosen, u, residuals, sample.w, survey)
        found = sweep(chain_of(knots, m, 1.0), rho, rows.n_threads)
        squares += stands_for * (found[0] + knots.within)
        determinant += stands_for * (found[1] - found[1, 0])
        total += stands_for * float(np.sum(knots.w * knots.y**2) + knots.within)

    rivals = np.log(squares / total + 1e-300) + _CHARGE[rule] * determinant / survey.rows
    ours = estimates.criterion[0] - log(estimates.rss[0])
    return bool(
        rivals[1:].min() < (ours if rule == Rule.GML else 2 * estimates.df[0] / survey.rows)
    )


def _side_by_side(
    cells: Cells, chosen: Indices, u: Floats, residuals: Floats, w: Floats | None, survey: Survey
) -> Knots:
    """The chosen cells' residuals with the gaps closed, between anchors that hold the ends at zero.

    Each cell keeps its half of any empty cells beside it.
    """
    breaks, filled = cells.partition.breaks, np.flatnonzero(cells.counts)
    edges = np.concatenate([[0.0], (breaks[filled[:-1] + 1] + breaks[filled[1:]]) / 2, [1.0]])
    place = np.searchsorted(filled, chosen)
    left, right = edges[place], edges[place + 1]
    window = np.searchsorted(left, u, side="right") - 1
    inside = (window >= 0) & (u <= right[window])
    ends = np.cumsum(right - left)
    x = u[inside] + (ends - right)[window[inside]]
    steps = np.arange(1, cells.order + 1) / cells.partition.cells
    weights = np.ones(len(x)) if w is None else w[inside]
    return collapsed(
        np.concatenate([x, -steps, ends[-1] + steps]),
        np.append(residuals[inside], np.zeros(2 * len(steps))),
        np.append(weights, np.full(2 * len(steps), survey.weight / cells.partition.cells)),
        0.0,
        0.0,
    )
