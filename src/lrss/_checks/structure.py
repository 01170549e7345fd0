"""Tests for structure that a basis cannot see, and that GML therefore takes for noise.

A small gap cannot show it, because the gap is taken at the wrong lambda.
"""

from functools import lru_cache
from math import gcd

import numpy as np

from .. import _core
from .._curves.curve import Curve
from .._data.rows import Chunk, Rows
from .._data.survey import Survey
from .._data.terms import Terms
from .._reduce.cells import Cells, rows_within
from .._solve.smoothing import Rule, Smoothing
from .._types import Indices
from .gap import at_rounding, misfit_in_cells
from .rival import has_rival

_PLAIN_SHARE = 0.02  # of the residual variance: a rank that misses this much is too low
_MOST_CURVES = 16  # of a fit to many, that are looked at


def sample_rows(rows: Rows, size: int) -> Chunk:
    """Rows spread evenly through the data, in an order unrelated to theirs."""
    return rows.take(_positions(rows.length, min(size, rows.length)))


@lru_cache(maxsize=4)
def _positions(length: int, size: int) -> Indices:
    stride = round(length * 0.6180339887498949)
    while gcd(stride, length) != 1:
        stride += 1
    return np.arange(size) * stride % length


def plainly_missed(curve: Curve, rows: Rows) -> float:
    """The share of the residual variance that neighbours have in common, if it is plain; or 0."""
    worst = 0.0
    for column, levels in _clumping(curve, sample_rows(rows, 2048 if rows.length < 1e5 else 4096)):
        for level, (excess, deviation) in enumerate(levels):
            share = min(excess / (2 ** (level + 1) - 1), 1.0)
            if excess > 6 * deviation and _matters(share, curve, column, rows.survey):
                worst = max(worst, share)
    return worst


def latest_rows_disagree(curve: Curve, rows: Rows | None, smoothing: Smoothing) -> bool:
    """For a stream: whether its newest rows show enough structure to change the chosen lambda."""
    return rows is not None and smoothing.from_data and plainly_missed(curve, rows) > 0.2


def plainly_missed_in_cells(curve: Curve, cells: Cells, survey: Survey) -> float:
    """The same share from a summary alone, which sees a few cycles to a cell."""
    energy, expected, deviation = _cell_energy(curve, cells)
    share = (energy - expected) / max(float(curve.estimates.rss[0]), 1e-300)
    plain = energy > 3 * expected + 6 * deviation and _matters(share, curve, 0, survey)
    return min(share, 1.0) if plain else 0.0


def hides_structure(curve: Curve, sample: Chunk, survey: Survey) -> bool:
    """Whether neighbours agree enough that a much smaller lambda might win.

    That takes more than twice the noise's energy in each degree of freedom that it would add,
    or a good part of all the variance if it would add one for every few rows.
    """
    return not at_rounding(curve, survey) and any(
        excess > max(4.5 * deviation, min(1.0, 0.05 * (2 ** (level + 1) - 1)))
        for _, levels in _clumping(curve, sample)
        for level, (excess, deviation) in enumerate(levels)
    )


def cells_hide_structure(curve: Curve, cells: Cells, survey: Survey) -> bool:
    """As `hides_structure`, from the polynomials of every cell."""
    energy, expected, deviation = _cell_energy(curve, cells)
    return not at_rounding(curve, survey) and energy - expected > max(expected / 2, 5 * deviation)


def rows_hide_structure(curve: Curve, cells: Cells, rows: Rows, rule: Rule) -> bool:
    """What the cells' polynomials cannot show: a look at all the rows of some cells."""
    return hides_structure(curve, _sample_cells(rows, cells), rows.survey) or has_rival(
        curve, cells, rows, rule
    )


def _sample_cells(rows: Rows, cells: Cells) -> Chunk:
    """All the rows of some cells, which shows the finest scales that the data have.

    The cells are drawn in proportion to their sums of squares, where hidden structure must lie;
    those that stand out most from their neighbours are added.
    """
    rss = np.maximum(cells.rss, 0)
    count = max(12, int(3000 * len(rss) / max(cells.counts.sum(), 1)))
    total = np.cumsum(rss)
    wanted = np.zeros(len(rss), np.uint8)
    wanted[np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)] = 1
    spare = np.maximum(cells.counts - cells.factors.shape[1], 1)
    noise = rss / spare
    for typical in (np.median(noise), np.minimum(np.roll(noise, 1), np.roll(noise, -1))):
        wanted[np.argsort((typical - noise) * np.sqrt(spare))[:2]] = 1
    return rows_within(rows, cells.partition, wanted)


def _matters(share: float, curve: Curve, column: int, survey: Survey) -> bool:
    """Not so if the share is small, or is under a thousandth of y's range in size."""
    missed = share * curve.estimates.rss[column] / survey.weight
    spread = survey.y_max[column] - survey.y_min[column]
    return share > _PLAIN_SHARE and missed > (1e-3 * spread) ** 2 and not at_rounding(curve, survey)


def _clumping(curve: Curve, sample: Chunk) -> list[tuple[int, list[list[float]]]]:
    """For some of the curves, `_core.ordered.clumping` of the residuals in spatial order."""
    if sample.rows < 16:
        return []
    order, residuals = spatial_order(curve, sample), curve.residuals(sample)
    results, out, work = [], np.empty((64, 2)), np.empty(sample.rows)
    for column in range(0, curve.curves, -(-curve.curves // _MOST_CURVES)):
        scaled = residuals[:, column] if sample.w is None else residuals[:, column] * sample.w**0.5
        results.append((column, out[: _core.ordered.clumping(scaled[order], work, out)].tolist()))
    return results


def spatial_order(curve: Curve, sample: Chunk) -> Indices:
    """An order in which every aligned block of 2, 4, 8, ... rows lies close together."""
    x, frame = sample.x, curve.frame
    if isinstance(x, Terms):
        x = x.middles()
    if x.ndim == 1:
        return np.argsort(frame.unit(x) if frame.space.periodic else x)
    from scipy.spatial import cKDTree

    return cKDTree(frame.unit(x), leafsize=2, compact_nodes=False).indices


def _cell_energy(curve: Curve, cells: Cells) -> tuple[float, float, float]:
    """The residuals' energy in the cells' polynomials; its mean and deviation for pure noise."""
    size = cells.factors.shape[1]
    full = (cells.counts >= size + 4) & (cells.rss > 0)
    spare = cells.counts[full] - size
    noise = cells.rss[full] / spare
    scale = noise.max(initial=1e-300)
    deviation = scale * np.sqrt(2 * size * ((noise / scale) ** 2 * (1 + size / spare)).sum())
    energy = (misfit_in_cells(curve, cells)[1][full] ** 2).sum()
    return float(energy), float(size * noise.sum()), float(deviation)
