"""The unit that fitting produces, and the two solves that end every route."""

from typing import NamedTuple

import numpy as np

from .._bases.basis import Basis
from .._curves.basis_curve import BasisCurve
from .._curves.chain_curve import ChainCurve
from .._curves.curve import Curve
from .._data.survey import Survey
from .._reduce.cells import Cells
from .._reduce.factor import Factor
from .._reduce.knots import Knots
from .._reduce.summary import Summary
from .._solve.banded import solve_chain
from .._solve.chain import Chain
from .._solve.lowrank import solve_factor
from .._solve.smoothing import Smoothing
from ..kernels._space import Frame
from .settings import Settings


class Part(NamedTuple):
    """Curves that share their rows: what is kept of those rows, and the fit to them."""

    frame: Frame
    survey: Survey
    basis: Basis | None  # None for the banded solver
    summary: Summary | None  # None if no more rows can be added
    curve: Curve | None = None  # None while a stream has too little data
    advice: str | None = None  # a RankWarning's text or, without a curve, the reason


def basis_curve(
    frame: Frame,
    survey: Survey,
    basis: Basis,
    factor: Factor,
    method: str,
    smoothing: Smoothing,
    stands_for_exact: bool,
) -> BasisCurve:
    solution = solve_factor(factor, basis, survey, smoothing, method == "exact")
    return BasisCurve(
        frame, method, basis, factor.triangle, solution, factor.shift, stands_for_exact
    )


def chain_curve(
    frame: Frame, survey: Survey, summary: Knots | Cells, settings: Settings
) -> ChainCurve:
    chain = Chain.of(summary, frame.space.piece_order, frame.scale)
    estimates = solve_chain(chain, survey, settings.smoothing, settings.n_threads)
    pieces, states = chain.mean(float(estimates.mu[0]))
    if isinstance(summary, Knots):
        # The forward sweep's RSS and that of the backward sweep's curve are found independently.
        left = summary.y - np.append(pieces[:, 0], states[1, 0])
        mismatch = abs(summary.w @ left**2 + summary.within - estimates.rss[0])
        allowed = 1e-4 * estimates.rss[0] + 1e-10 * (summary.w @ summary.y**2)
        if not mismatch <= allowed + survey.rounding()[0]:
            raise ValueError(
                "x or sample_weight spans too many orders of magnitude to fit accurately with "
                "this kernel; transform x, drop its outliers, or use a kernel of lower order."
            )
    return ChainCurve(frame, summary, estimates, pieces, states)
