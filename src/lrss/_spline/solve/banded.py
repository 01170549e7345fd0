"""The choice of smoothing on a chain, which `_core.search` makes."""

from typing import Any

import numpy as np

from ... import _core
from ..._bases.chain import THREADED, Chain, sweep
from ..._data.survey import Survey
from ..reduce.cells import Cells
from ..reduce.knots import Knots
from .smoothing import Estimates, Smoothing


def chain_of(summary: Knots | Cells, m: int, scale: float) -> Chain:
    """`scale` maps distances in x to the unit interval."""
    if isinstance(summary, Knots):
        return Chain.at_knots(summary.x, summary.y, summary.w, summary.within, m, scale)
    return Chain.on_cells(summary.factors, summary.residual, m)


def solve_chain(
    chain: Chain, survey: Survey, smoothing: Smoothing, n_threads: int | None
) -> Estimates:
    smoothing.check(chain.order, chain.penalized)

    def in_threads(rho: list[float]) -> Any:
        """A long chain's sweeps come back here, for threads and for Ctrl-C."""
        return sweep(chain, np.array(rho), n_threads).tolist()

    found, callback = np.empty(5), in_threads if chain.cells > THREADED else None
    figures = survey.rows, survey.weight, float(survey.rounding()[0])
    most = _core.search.solve(
        chain, _core.filtering.SWEEP, callback, *figures, *smoothing.bounded(), found
    )
    if most >= 0:
        smoothing.check(chain.order, most)
    if survey.y_min[0] == survey.y_max[0]:
        found[2:4] = 0  # all that is left is the floor that keeps a logarithm finite
    return Estimates(*found[:, None])
