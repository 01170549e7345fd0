"""Uneven, robust and correlated noise, and noticing them. This is the way in to a fit with any."""

from dataclasses import replace

from ..families.base import Family
from ..families.serial import Serial, in_order_of_time
from ..model.variances import VarianceFit
from ..noise_kinds import Noise
from ..rows.source import InMemory
from ..solve.resolution import Resolved, resolve, roughly
from ..solve.selection import Task
from ..terms.base import Bound
from .ar1 import SerialFit, tied_variables
from .robust import resistant_start
from .spread import fit_with_spread
from .uneven import alternate


def in_series(
    task: Task, family: Family, time: int | None, group: int | None
) -> tuple[Task, Family]:
    """For AR1: with the rows in order of time."""
    source, layout = task.source, task.layout
    assert isinstance(source, InMemory) and isinstance(family, Serial)
    title = "" if time is None else f"AR1's time, column {layout.schema.label(time)!r},"
    batch, step = in_order_of_time(source.whole(), time, group, title)
    layout = replace(layout, unlinked=tied_variables(batch, layout.terms))
    task = task._replace(
        layout=layout, source=InMemory(batch, None, source.n_threads), route=SerialFit
    )
    return task, replace(family, time=time, group=group, step=step)


def fit_with_noise(
    task: Task, family: Family, noise: Noise, noise_terms: list[Bound] | None
) -> tuple[Resolved, VarianceFit | None]:
    cells, first = task.layout.first_cells(), None
    if family.needs_spread:
        return fit_with_spread(task, family, cells)
    if noise.robust:
        first = resistant_start(task, family, cells)
        family, cells = first.outcome.family, first.cells
    if noise.uneven:
        first = roughly(task, family, cells, first and first.start)
        if not first.fit.selector.aim.is_met_by_any(first.fit.solution):
            return alternate(first, noise_terms)
    return resolve(task, family, cells, first and first.start), None
