"""The route of small polynomial splines: one compiled call for each share of the curves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._data.axis import Axis
from ..._data.rows import Rows, contiguous, refuse_rows
from ..._data.survey import Survey
from ..._space import Placement
from ..._types import Floats, Indices
from ...kernels import _contract as contract
from ..checks.weights import RESOLVED, TOO_UNEVEN
from ..curves.bundle import Bundle, BundleCurve, Status
from ..intake import check_not_empty, placement_for
from ..settings import Settings
from ..solve.smoothing import Rule
from .choose_cells import goes_exact
from .part import INACCURATE, Part


def suits(settings: Settings, placement: Placement, rows: int) -> bool:
    """Whether a curve of so many rows would by itself be the exact banded spline, in one thread."""
    return (
        placement.space.banded
        and settings.method in ("auto", "exact")
        and goes_exact(rows, settings)
    )


def fit_one(rows: Rows, placement: Placement, settings: Settings) -> Part | None:
    """None if it fails, so that the general route can say why."""
    x, y, w = rows.whole()
    order, starts = x.argsort(), np.array([0, len(x)], np.intp)
    data = x[order], y[order, 0], None if w is None else w[order]
    bundle = Bundle.fitted(
        *data, starts, placement.space.null_size, settings.smoothing, placement.scale, 1
    )[0]
    curve = bundle.curve(0, placement, True)
    return Part(placement, rows.survey, None, curve.summary, curve) if curve else None


def fit_columns(x: Any, y: Any, w: Any, axis: Axis, settings: Settings) -> Part | None:
    """All of y's columns as one bundle, or None if they are not for this route."""
    positions = Rows(x, np.arange(len(y), dtype=np.float64), w, settings.omit, 1)
    check_not_empty(positions.survey)
    survey = positions.survey
    if len(survey.lower) > 1:
        return None
    placement = placement_for(settings, axis, (survey.lower, survey.upper))
    if not suits(settings, placement, survey.rows):
        return None
    x, kept, w = positions.whole()
    order = x.argsort()
    which = kept[order, 0].astype(np.intp)
    columns = np.empty((y.shape[1], len(which)))
    for first in range(0, len(columns), 256):  # by strips, which stay in the cache
        columns[first : first + 256] = y[which, first : first + 256].T
    for fault, test in (("infinite", np.isinf), ("missing", np.isnan))[: 2 - settings.omit]:
        hits = np.zeros(len(y), bool)
        hits[which] = test(columns).any(axis=0)
        refuse_rows("y", fault, hits)
    starts = np.arange(len(columns) + 1, dtype=np.intp) * len(which)
    data = x[order], columns.ravel(), None if w is None else w[order]
    bundle, stated = fit_bundle(
        *data, starts, axis, placement, settings, lambda c: f"y's column {c}"
    )
    low, high, shift, counted = (
        bundle.figure(name) for name in ("y_min", "y_max", "shift", "rows")
    )
    whole = survey._replace(y_min=low, y_max=high, y_sum=shift * counted, digest=None)
    return Part(placement, whole, None, None, BundleCurve(bundle, placement, stated))


def fit_bundle(
    x: Floats,
    y: Floats,
    w: Floats | None,
    starts: Indices,
    axis: Axis,
    placement: Placement,
    settings: Settings,
    name: Callable[[int], str],
) -> tuple[Bundle, bool]:
    """And whether the domain is stated. Too little data leaves a curve empty; worse is refused."""
    stated = contract.stated_domain(settings.kernel, axis) is not None
    options = (
        placement.space.null_size,
        settings.smoothing,
        placement.scale * stated,
        settings.n_threads,
    )
    bundle, status = Bundle.fitted(contiguous(x), y, w, starts, *options)
    for c in np.flatnonzero(status == Status.INACCURATE)[:1]:
        raise ValueError(f"For {name(c)}: {INACCURATE} If y is of extreme size, rescale it.")
    if w is not None and w.min(initial=np.inf) < RESOLVED**0.5 * w.max(initial=0):
        squares = bundle.figure("weight") * (bundle.figure("y_max") - bundle.figure("y_min")) ** 2
        for c in np.flatnonzero(bundle.figure("rss") < RESOLVED * squares)[:1]:
            raise ValueError(f"For {name(c)}: {TOO_UNEVEN}")
    return bundle, stated


def part_of(bundle: Bundle, c: int, placement: Placement, stated: bool, settings: Settings) -> Part:
    """One of a bundle's curves, as if it had been fitted alone."""
    curve = bundle.curve(c, placement, stated)
    rows, weight, low, high, shift = bundle.figures[c, 5:10, None]
    ends = np.array(
        [[curve.support.lower], [curve.support.upper]] if curve else [[np.inf], [-np.inf]]
    )
    survey = Survey(int(rows[0]), float(weight[0]), ends[0], ends[1], low, high, shift * rows, None)
    if curve is None:
        return Part(placement, survey, None, None, None, too_little(settings, placement))
    return Part(curve.placement, survey, None, curve.summary, curve)


def too_little(settings: Settings, placement: Placement) -> str:
    rule, value = settings.smoothing
    needed = max(placement.space.null_size + 1, int(np.ceil(value)) * (rule == Rule.DF))
    return (
        "It has too few distinct x with a y and a positive weight: this model needs at least "
        f"{needed}{' for its df' * (rule == Rule.DF)}."
    )
