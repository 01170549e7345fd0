"""The small penalized problem on a triangular factor."""

from typing import NamedTuple

import numpy as np

from ... import _core
from ..._bases.basis import Basis
from ..._bases.decompose import check_null_space
from ..._data.survey import Survey
from ..._threads import interruptible
from ..._types import Floats
from ..reduce.qr import QRSummary
from .smoothing import Estimates, Rule, Smoothing


class Solution(NamedTuple):
    coefficients: Floats  # (d, b), a column each curve
    estimates: Estimates
    supported: int  # the penalized directions that the data determine


def solve_qr(
    qr: QRSummary, basis: Basis, survey: Survey, smoothing: Smoothing, diagonal: bool = False
) -> Solution:
    """`diagonal` promises that the factor's Z block is diagonal and descending."""
    (size, curves), p = qr.rotated.shape, basis.space.null_size
    noise = 0.0 if diagonal else basis.noise * survey.weight**0.5
    check_null_space(qr.triangle, p)
    smoothing.check(p, min(size, survey.rows) - p)
    spectrum = interruptible(
        lambda: _core.spectral.Spectrum(qr.triangle, qr.rotated, p, not diagonal, noise),
        size > 500,
    )
    supported = min(spectrum.supported, survey.rows - p)
    smoothing.check(p, supported)
    rule, value = smoothing.bounded()
    if rule == Rule.LAM:
        value *= survey.weight
    coefficients, results = np.empty((curves, size)), np.empty((5, curves))
    spectrum.solve(qr.rss, survey.rounding(), survey.rows, rule, value, coefficients, results)
    return Solution(np.ascontiguousarray(coefficients.T), Estimates._make(results), supported)
