"""Uneven, robust and correlated noise, and noticing them. This is the way in to a fit with any."""

from dataclasses import replace

from ..families.base import Family
from ..families.student import Student
from ..rows.source import InMemory
from ..solve.resolution import Resolved, resolve, roughly
from ..solve.selection import Task
from ..terms.base import Bound
from .ar1 import Serial, SerialFit, in_order_of_time, tied_variables
from .kinds import Noise
from .robust import resistant_start
from .spread import fit_with_spread
from .uneven import VarianceFit, alternate


def family_with(noise: Noise, scale: float | None) -> Family | None:
    """None if the noise leaves the family as it is."""
    if noise.robust:
        return Student(scale, nu=noise.robust.nu or 4.0, estimates_nu=noise.robust.nu is None)
    if noise.ar1:
        rho = noise.ar1.rho
        return Serial(scale, rho=0.5 if rho is None else rho, estimates_rho=rho is None)
    return None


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
