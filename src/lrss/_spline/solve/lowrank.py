"""The small penalized problem on a triangular factor."""

from math import exp, log
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ... import _core
from ..._bases.basis import Basis
from ..._bases.decompose import check_null_space
from ..._data.survey import Survey
from ..._lapack import checked
from ..._threads import interruptible
from ..._types import Floats
from ..reduce.qr import QRSummary
from .smoothing import Estimates, Rule, Smoothing

_MOST_FACTORS = 8  # beyond which the spectrum would have been as cheap
_NEAR = 1.5  # in log mu; after a larger move, another minimum may be the lower
_SETTLED = 2e-3  # in log mu, which moves df by a thousandth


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


def solve_near(qr: QRSummary, p: int, survey: Survey, mu: float) -> Solution | None:
    """GML's minimum near mu, for one curve, by a few Cholesky factors. None if it is not near.

    At the minimum, mu |b|^2 / (df - p) = Q / (n - p), which the secant method solves.
    """
    block, target, spare = qr.triangle[p:, p:], qr.rotated[p:, 0], survey.rows - p
    gram, pulled, size = block.T @ block, target @ block, len(target)
    tried: list[tuple[float, float]] = []
    rho = log(mu)
    while len(tried) < _MOST_FACTORS and abs(rho - log(mu)) < _NEAR:
        shifted = gram.copy().T
        shifted[np.diag_indices(size)] += exp(rho)
        root, failed = lapack.dpotrf(shifted, overwrite_a=1)
        if failed:
            return None
        b, log_det = (
            checked(lapack.dpotrs(root, pulled)),
            2 * np.log(root.diagonal()).sum() - size * rho,
        )
        free = size - exp(rho) * np.linalg.norm(checked(lapack.dtrtri(root, overwrite_c=1))) ** 2
        rss = qr.rss[0] + np.sum((target - block @ b) ** 2)
        squares = rss + exp(rho) * (b @ b)
        if free < 1 or not b.any():
            return None
        gap = log(squares / spare * free / (b @ b)) - rho
        if abs(gap) < _SETTLED:
            d = np.linalg.solve(qr.triangle[:p, :p], qr.rotated[:p, 0] - qr.triangle[:p, p:] @ b)
            found = [exp(rho), p + free, rss, rss / (spare - free), log(squares) + log_det / spare]
            return Solution(np.append(d, b)[:, None], Estimates(*np.array(found)[:, None]), size)
        slope = (gap - tried[-1][1]) / (rho - tried[-1][0]) if tried else -0.7
        tried.append((rho, gap))
        rho -= gap / min(slope, -0.1)
    return None
