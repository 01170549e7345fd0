"""The unit that fitting produces, and the two solves that end every route."""

from typing import NamedTuple

import numpy as np

from ..._bases.basis import Basis
from ..._data.survey import Survey
from ..._space import Placement
from ..curves.basis_curve import BasisCurve
from ..curves.chain_curve import ChainCurve
from ..curves.curve import Curve
from ..reduce.cells import Cells
from ..reduce.knots import Knots
from ..reduce.qr import QRSummary
from ..reduce.summary import Summary
from ..settings import Settings
from ..solve.banded import chain_of, solve_chain
from ..solve.lowrank import solve_qr
from ..solve.smoothing import Smoothing

INACCURATE = (
    "x or sample_weight spans too many orders of magnitude to fit accurately with "
    "this kernel; transform x, drop its outliers, or use a kernel of lower order."
)


class Part(NamedTuple):
    """Curves that share their rows: what is kept of those rows, and the fit to them."""

    placement: Placement
    survey: Survey
    basis: Basis | None  # None for the banded solver
    summary: Summary | None  # None if no more rows can be added
    curve: Curve | None = None  # None while a stream has too little data
    advice: str | None = None  # a RankWarning's text or, without a curve, the reason
    quiet: bool = False  # its residuals have already been screened for a NoiseWarning, and passed


def basis_curve(
    placement: Placement,
    survey: Survey,
    basis: Basis,
    qr: QRSummary,
    method: str,
    smoothing: Smoothing,
    stands_for_exact: bool,
) -> BasisCurve:
    solution = solve_qr(qr, basis, survey, smoothing, method == "exact")
    return BasisCurve(placement, method, basis, qr.triangle, solution, qr.shift, stands_for_exact)


def chain_curve(
    placement: Placement, survey: Survey, summary: Knots | Cells, settings: Settings
) -> ChainCurve:
    chain = chain_of(summary, placement.space.piece_order, placement.scale)
    estimates = solve_chain(chain, survey, settings.smoothing, settings.n_threads)
    pieces, states = chain.mean(float(estimates.mu[0]))
    if isinstance(summary, Knots):
        # The forward sweep's RSS and that of the backward sweep's curve are found independently.
        left = summary.y - np.append(pieces[:, 0], states[1, 0])
        mismatch = abs(np.sum(summary.w * left**2) + summary.within - estimates.rss[0])
        allowed = 1e-4 * estimates.rss[0] + 1e-10 * np.sum(summary.w * summary.y**2)
        if not mismatch <= allowed + survey.rounding()[0]:
            raise ValueError(INACCURATE)
    return ChainCurve(placement, summary, estimates, pieces, states)
