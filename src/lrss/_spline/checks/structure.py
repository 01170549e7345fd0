"""Tests for structure that a basis cannot see, and that GML therefore takes for noise.

A small gap cannot show it, because the gap is taken at the wrong lambda. There are two witnesses,
a sample of the rows and a summary's cells, and each gives the same kind of evidence.
"""

from typing import NamedTuple

import numpy as np

from ..._data.forms import LinearForms
from ..._data.neighbours import agreement, spatial_order, spread_positions
from ..._data.rows import Chunk, Rows
from ..._data.survey import Survey
from ..._types import Floats
from ..curves.curve import Curve
from ..reduce.cells import Cells, rows_within
from .gap import Misfit, at_rounding

CHANGES_LAMBDA = 0.2  # the missed share from which a stream's few latest rows are believed
_PLAIN_SHARE = 0.02  # of the residual variance: a rank that misses this much is too low
_INVISIBLE = 1e-3  # of y's range: a miss this small would not show on a plot
_MOST_CURVES = 16  # of a fit to many, that are looked at; each costs as much as the first
_SAMPLE = 2048  # rows in which a 10% share stands out; twice that where the fit's cost hides it
_LARGE = 10**5  # rows from which it does
# The energy in the cells' polynomials as (a multiple of what noise gives, standard deviations):
_SUSPECT = 1.5, 5.0  # where finer cells might move lambda; a false alarm costs only time
_PLAIN = 3.0, 6.0  # where a warning is due
_SPARE_ROWS = 4  # beyond a cell's polynomial, to estimate its noise at all
_CELL_ROWS, _FEWEST_CELLS = 3000, 12  # sampled: as `_SAMPLE`, and from all over the domain
_ODD_CELLS = 2  # added for each way of standing out


class Evidence(NamedTuple):
    missed: float = 0.0  # the share of the residual variance that is plainly structure
    suspected: bool = False  # whether a much smaller lambda might win


class Sample(NamedTuple):
    """Rows in spatial order, and their residuals times the roots of their weights."""

    rows: Chunk
    residuals: Floats

    @classmethod
    def of(cls, curve: Curve, rows: Chunk) -> "Sample":
        x, placement = rows.x, curve.placement
        x = x.middles() if isinstance(x, LinearForms) else x
        ordered = rows.take(spatial_order(placement.unit(x))) if rows.rows else rows
        return cls.as_ordered(curve, ordered)

    @classmethod
    def as_ordered(cls, curve: Curve, rows: Chunk) -> "Sample":
        residuals = curve.residuals(rows)
        return cls(rows, residuals if rows.w is None else residuals * np.sqrt(rows.w)[:, None])


def sample_rows(rows: Rows, size: int | None = None) -> Chunk:
    """Rows spread evenly through the data, in an order unrelated to theirs."""
    return rows.take(spread_positions(rows.length, size or _SAMPLE * (1 + (rows.length >= _LARGE))))


def sample_cells(rows: Rows, cells: Cells) -> Chunk:
    """All the rows of some cells, which shows the finest scales that the data have.

    The cells are drawn in proportion to their sums of squares, where hidden structure must lie;
    those that stand out most from all the others, or from their neighbours, are added.
    """
    rss = np.maximum(cells.rss, 0)
    count = max(_FEWEST_CELLS, int(_CELL_ROWS * len(rss) / max(cells.counts.sum(), 1)))
    total = np.cumsum(rss)
    wanted = np.zeros(len(rss), np.uint8)
    wanted[np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)] = 1
    spare = np.maximum(cells.counts - cells.factors.shape[1], 1)
    noise = rss / spare
    ring, middle = np.concatenate([noise[-1:], noise, noise[:1]]), len(noise) // 2
    for typical in (np.partition(noise, middle)[middle], np.minimum(ring[:-2], ring[2:])):
        wanted[np.argsort((typical - noise) * np.sqrt(spare))[:_ODD_CELLS]] = 1
    return rows_within(rows, cells.partition, wanted)


def in_rows(curve: Curve, sample: Sample, survey: Survey) -> Evidence:
    """From how far neighbouring residuals agree."""
    if at_rounding(curve, survey):
        return Evidence()
    missed, suspected = 0.0, False
    for column in range(0, curve.curves, -(-curve.curves // _MOST_CURVES)):
        share, doubt = agreement(sample.residuals[:, column])
        missed, suspected = max(missed, _visible(share, curve, column, survey)), suspected or doubt
    return Evidence(missed, suspected)


def in_cells(misfit: Misfit, survey: Survey) -> Evidence:
    """From the residuals' energy in the cells' polynomials, which see a few cycles to a cell."""
    curve, cells = misfit.curve, misfit.cells
    if at_rounding(curve, survey):
        return Evidence()
    size = cells.factors.shape[1]
    full = (cells.counts >= size + _SPARE_ROWS) & (cells.rss > 0)
    spare = cells.counts[full] - size
    noise = cells.rss[full] / spare
    scale, expected = noise.max(initial=1e-300), size * noise.sum()
    deviation = scale * np.sqrt(2 * size * ((noise / scale) ** 2 * (1 + size / spare)).sum())
    energy = (misfit.residuals[full] ** 2).sum()
    plain = energy > _PLAIN[0] * expected + _PLAIN[1] * deviation
    share = min((energy - expected) / max(float(curve.estimates.rss[0]), 1e-300), 1.0)
    suspected = energy > max(_SUSPECT[0] * expected, expected + _SUSPECT[1] * deviation)
    return Evidence(_visible(float(share * plain), curve, 0, survey), bool(suspected))


def missed_share(curve: Curve, rows: Rows | None) -> float:
    """What a sample of the rows, if they are at hand, plainly shows."""
    if rows is None or not rows.survey.rows:
        return 0.0
    return in_rows(curve, Sample.of(curve, sample_rows(rows)), rows.survey).missed


def _visible(share: float, curve: Curve, column: int, survey: Survey) -> float:
    """The share, or zero if it is too small to matter."""
    missed = share * curve.estimates.rss[column] / survey.weight
    spread = survey.y_max[column] - survey.y_min[column]
    return share if share > _PLAIN_SHARE and missed > (_INVISIBLE * spread) ** 2 else 0.0
