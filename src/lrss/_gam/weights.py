"""What the rows' weights mean, and so which task the solver gets."""

from dataclasses import replace
from functools import partial
from math import log
from operator import iadd
from typing import Any

import numpy as np

from .._core.engine.scale import denies
from .._data.copies import keys_of
from .._types import Floats
from .families.base import Family
from .intake import Data
from .rows.source import Batch
from .settings import Settings
from .solve.fit import Link, Task
from .solve.layout import Layout
from .solve.revision import roughly
from .solve.sandwich import Dependence
from .solve.ties import for_many_passes

_BUCKETS = 16  # bits of a row's key, by which those with the same x are summed
# Rows that share their x with one of another outcome. If so many do, and none with one of the same,
# the table has been counted: by chance the two are about as likely.
_COUNTED, _MOST_KEYED = 16, 2**20


def first_task(data: Data, settings: Settings, family: Family) -> tuple[Task, Family]:
    """And the family, prepared for its rows."""
    census, prepared = data.census, family.prepared(data.source, data.census)
    layout = Layout.of(data.schema, census, data.terms)
    shift = prepared.null_link(census) if data.schema.intercept else 0.0
    task = Task(layout, for_many_passes(data.source, census), shift, settings.tol)
    # Copies in unequal numbers are a sample's weights. Other noise takes them as precisions.
    plain = not (settings.noise.stated or settings.scale or family.needs_spread)
    sampled = (plain and census.is_weighted) and bool(
        settings.sampled or data.copies or _cannot_be_counts(task, prepared)
    )
    if sampled:  # only their ratios matter
        source = task.source.mapped(partial(_reweighted, census.rows / census.survey.weight))
        layout = replace(layout, census=census.recounted(source))
        dependence = Dependence(True, alike=bool(data.copies) and not settings.sampled)
        task = task._replace(layout=layout, source=source, dependence=dependence)
        prepared = replace(family, sampled=True).prepared(source, layout.census)
    if data.cluster is None:
        return task, prepared
    if (count := len(census.counts[data.cluster])) < 2:
        raise ValueError(
            f"cluster is {settings.cluster!r}, which has one level, and errors need several "
            "independent clusters; name another column, or drop cluster."
        )
    # A nugget would take up what a cluster's rows share, and hide it from the scores.
    layout = replace(layout, declined=frozenset(range(len(layout.terms))), clustered=True)
    return task._replace(
        layout=layout, dependence=Dependence(sampled, data.cluster, count)
    ), prepared


def _reweighted(factor: float, batch: Batch) -> tuple[Floats, Floats, Floats]:
    return batch.y, factor * batch.w, batch.offset


def _cannot_be_counts(task: Task, family: Family) -> bool:
    """For a family whose weights count rows: whether these are plainly a sample's.

    In a table of counts each x has a row for each outcome, and their scores all but cancel. So the
    squared sums of the scores at each x add up to the information. In a sample they add up to the
    squared scores themselves, which are larger by about the weights' size. The nearer of those two
    is taken, about a fit that is smooth enough for either.
    """
    if not (family.counts_rows or (family.discrete and not family.may_disperse)):
        return False
    squares, fractions = task.source.fold(_sizes, iadd)
    if fractions and (family.takes_classes or not family.counts_rows):
        return True
    if (family.takes_classes or family.takes_labels) and task.layout.census.rows <= _MOST_KEYED:
        keys = task.source.fold(_keys, lambda *both: np.hstack(both))
        places, rows = (len(np.unique(each)) for each in keys)
        if rows == keys.shape[1] >= places + _COUNTED:
            return False
    size = squares / task.layout.census.survey.weight
    fit = roughly(task._replace(tol=1.0, dependence=Dependence(True)), family)
    sums = task.source.fold(partial(_by_place, fit.family.light(), fit.link()), iadd)
    scores, information = sums[:, sums[1] > 0]
    shown, left = scores @ scores / information.sum(), len(scores) - fit.df
    worth = max(information.sum() ** 2 / (information @ information) - fit.df, 1e-3)
    is_nearer = abs(log(max(shown, 1e-300) / size)) < abs(log(max(shown, 1e-300)))
    return bool(is_nearer and denies(shown, (2 / worth) ** 0.5, left, 1.0))


def _sizes(batch: Batch) -> Floats:
    """The sum of the squared weights, and the count of those that are not whole."""
    return np.array([batch.w @ batch.w, np.count_nonzero(batch.w % 1)])


def _keys(batch: Batch) -> Any:
    """[(x, x and y), row]"""
    columns = [x for key, x in batch.numbers.items() if key >= 0] + [*batch.codes.values()]
    return np.array([keys_of(columns + more, batch.rows) for more in ([], [batch.y])])


def _by_place(family: Family, link: Link, batch: Batch) -> Floats:
    """[(score, curvature), bucket]"""
    weights, scores, _ = family.residuals_of_each(batch, link(batch))[0]
    keys = keys_of([*batch.numbers.values(), *batch.codes.values()], batch.rows)
    buckets = (keys >> np.uint64(64 - _BUCKETS)).astype(np.intp)
    return np.array([np.bincount(buckets, each, 2**_BUCKETS) for each in (scores, weights)])
