"""Uneven, skewed, robust and correlated noise, and noticing them. This is the way in to a fit with
any."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..families.base import Family
from ..families.serial import GAP, Serial, in_order_of_time
from ..model.variances import VarianceFit
from ..noise_kinds import Noise
from ..rows.source import InMemory
from ..solve import revision
from ..solve.fit import Task
from ..solve.problem import ROUGHLY
from ..solve.quadrature import integrated
from ..solve.revision import Revised
from ..terms.base import Bound
from .ar1 import solve, tied_variables
from .joint import fit_jointly
from .robust import resistant_start
from .spread import fit_with_spread
from .uneven import Uneven, UnevenInSeries


def in_series(
    task: Task, family: Family, time: int | None, group: int | None, shortest: float = 0.0
) -> tuple[Task, Family]:
    """For AR1: with the rows in order of time. A gap counts as at least the `shortest`."""
    source, layout = task.source, task.layout
    assert isinstance(source, InMemory) and isinstance(family, Serial)
    title = "" if time is None else f"AR1's time, column {layout.schema.label(time)!r},"
    batch, step = in_order_of_time(source.whole(), time, group, title)
    np.maximum(batch.numbers[GAP], shortest, out=batch.numbers[GAP])
    layout = replace(layout, unlinked=tied_variables(batch, layout.terms))
    task = task._replace(layout=layout, source=InMemory(batch, None, source.n_threads))
    return task, replace(family, time=time, group=group, step=step)


def fit_with_noise(
    task: Task, family: Family, noise: Noise, stated: Sequence[list[Bound] | None] = (None, None)
) -> tuple[Revised, VarianceFit | None]:
    """`stated` has any terms that are stated for uneven noise, and for skewed."""
    start, (of_size, of_shape) = None, stated
    if noise.skewed or (noise.uneven and not family.additive):
        terms = [of_size if noise.uneven else [], *[of_shape] * (2 if noise.skewed else 0)]
        return fit_jointly(
            revision.solve(task, family, precision=2 * ROUGHLY), terms, bool(noise.skewed)
        ), None
    if family.needs_spread:
        return fit_with_spread(task, family)
    if noise.robust:
        first = resistant_start(task, family)
        task, family, start = task._replace(layout=first.layout), first.family, first.start()
    if noise.uneven:
        kind = partial(UnevenInSeries if family.in_series else Uneven, of_size)
        fit = revision.solve(task, family, start, kind)
        return fit, cast(Uneven, fit).variance.result()
    return integrated(solve(task, family, start)), None
