"""The GAM's side of the `NoiseWarning`."""

import numpy as np

from .. import _bent
from .._neighbours import spatial_order
from .._types import Floats
from .census import Census
from .families import Gaussian
from .iterate import Task
from .resolve import Resolved, resolve
from .source import InMemory
from .specs import Smooth


def find_bend(task: Task, resolved: Resolved) -> _bent.Bend | None:
    """For plain Gaussian noise, and rows in memory."""
    fit, layout = resolved.outcome.fit, task.layout
    smooths = [
        b for b in layout.terms if isinstance(b.term, Smooth) and not (b.term.lam or b.term.df)
    ]
    few, solution = task.source.thinned(_bent.SCREENED), fit.solution
    if not smooths or not isinstance(few, InMemory) or solution.is_noiseless:
        return None
    at, batch, rows = fit.predictor(), few.whole(), layout.census.survey.rows
    scaled = (batch.y - at.link(batch)) * (1.0 if batch.w is None else np.sqrt(batch.w))
    if not _bent.is_heavy(scaled, (solution.squares - solution.penalty) / rows):
        return None
    many = task.source.thinned(_bent.REFITTED)
    assert isinstance(many, InMemory)
    batch = many.whole()
    fitted = at.link(batch)

    def curves_df(found: Resolved) -> float:
        pieces = zip(found.outcome.fit.basis.penalized, found.outcome.fit.solution.dfs, strict=True)
        return 1 + len(smooths) + sum(df for piece, df in pieces if piece.columns is not None)

    def refit(weights: Floats) -> tuple[Floats, float]:
        source = InMemory(batch._replace(w=weights), None, many.n_threads)
        census = layout.census._replace(survey=Census.of({}, {}, source.whole()).survey)
        sample = Task(layout._replace(census=census), source, task.shift, 1.0)
        found = resolve(sample, Gaussian(), layout.first_cells())
        return found.start.predictor.link(batch), curves_df(found)

    places = [batch.points(b.variables) for b in smooths]
    alone = len(layout.terms) == len(smooths[0].uses) == 1 and batch.offset is None
    orders = [spatial_order(place) for place in (places if alone else [*places, fitted])]
    return _bent.diagnose(
        orders,
        batch.y if alone else batch.y - fitted,
        batch.w,
        fitted,
        curves_df(resolved),
        rows,
        refit,
    )
