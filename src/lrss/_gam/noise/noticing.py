"""The GAM's side of noticing that the noise has bent a fit."""

from dataclasses import replace

import numpy as np

from ..._data.neighbours import spatial_order
from ..._inference import noise_warning
from ..._types import Floats
from ..families.gaussian import Gaussian
from ..rows.source import InMemory
from ..solve.fit import Fit, Start, Task
from ..solve.layout import Layout
from ..solve.revision import roughly

_REFITTED = 4096  # rows; only a gross difference counts, and each column needs its own order


def find_bend(fit: Fit) -> noise_warning.Bend | None:
    """For plain Gaussian noise."""
    task, layout = fit.task, fit.layout
    smooths = [
        k
        for k, b in enumerate(layout.terms)
        if len(b.kernels) == 1 and not (b.options.fix_lambda or b.shrunk or b.product)
    ]
    few, solution = task.source.thinned(noise_warning.SCREENED), fit.solution
    if not smooths or layout.census.gaps or few is None or fit.interpolates:
        return None
    at, batch, rows = fit.predictor(), few.whole(), layout.census.rows
    scaled = (batch.y - at.link(batch)) * np.sqrt(batch.weights)
    if not noise_warning.is_heavy(scaled, (solution.squares - solution.penalty) / rows):
        return None
    many = task.source.thinned(_REFITTED)
    assert many is not None and at.beta is not None
    batch = many.whole()
    fitted, plain = at.link(batch), [k for k, b in enumerate(layout.terms) if not b.shrunk]

    def curves_df(found: Fit) -> float:
        terms, dfs = found.layout.terms, found.solution.dfs
        pieces = zip(found.basis.penalized, found.columns.slots, strict=True)
        return 1 + len(smooths) + sum(dfs[s].sum() for p, s in pieces if not terms[p.term].shrunk)

    def refit(weights: Floats) -> tuple[Floats, float]:
        """On the first cells, and with the random levels held as they are."""
        beta = at.beta.copy()  # type: ignore[union-attr]
        for k in [-1, *plain]:
            beta[fit.design.spans[k + 1]] = 0
        held = at._replace(beta=beta, shift=0.0).link(batch)
        source = InMemory(batch._replace(w=weights, offset=held), None, many.n_threads)
        terms, census = [layout.terms[k] for k in plain], layout.census.recounted(source)
        fewer = replace(Layout.of(layout.schema, layout.census, terms), census=census)
        found = roughly(Task(fewer, source, task.shift, 1.0), Gaussian(), Start(at.link, {}, {}))
        return found.predictor().link(source.whole()), curves_df(found)

    places = [batch.points(layout.terms[k].variables) for k in smooths]
    alone = len(layout.terms) == len(layout.terms[0].uses) == 1 and batch.offset is None
    orders = [spatial_order(place) for place in (places if alone else [*places, fitted])]
    values = batch.y
    if not alone:  # each row is left out, or the noisiest would look quiet once a curve met them
        covariance = fit.local_covariance()
        left = 1 - batch.weights * fit.design.each(batch, lambda some: some.quadratic(covariance))
        values = (batch.y - fitted) / left.clip(1e-3, 1)
    return noise_warning.diagnose(
        orders, values, batch.w, fitted, curves_df(fit), rows, refit, batch.y
    )
