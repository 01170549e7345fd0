"""The multiple of the standard error that makes a band hold for the whole curve at once."""

from dataclasses import replace

import numpy as np

from ..._data.forms import LinearForms, Sites
from ..._types import Floats
from .basis_curve import BasisCurve
from .curve import Curve

_DRAWS = 4000


def simultaneous_multiplier(
    curve: Curve,
    sites: Sites,
    order: int,
    level: float,
    generator: np.random.Generator,
    n_threads: int | None,
) -> Floats:
    """For points, over the domain and any of them beyond it; for functionals, over those given."""
    df = float(curve.estimates.df.max())
    if isinstance(sites, LinearForms):
        return _by_upcrossings(curve, sites, level, n_threads)
    if sites.ndim == 1:
        return _by_upcrossings(
            curve, LinearForms.at(_path(curve, sites, df), order), level, n_threads
        )
    assert isinstance(curve, BasisCurve)
    return _by_simulation(curve, sites, int(np.clip(15 * df, 1000, 4000)), level, generator)


def _path(curve: Curve, points: Floats, df: float) -> Floats:
    """Points close enough together to follow the curve, wherever the data are dense."""
    placement, count = curve.placement, int(np.clip(12 * df, 400, 2e5))
    parts = [np.linspace(placement.lower, placement.upper, count)]
    if curve.method == "exact" and curve.spline is not None:
        knots = curve.spline.pieces.partition.breaks
        parts.append(np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots))
    if len(points) and not placement.space.periodic:
        parts.append(np.linspace(min(points.min(), placement.lower), placement.lower, 50))
        parts.append(np.linspace(placement.upper, max(points.max(), placement.upper), 50))
    return np.unique(np.concatenate(parts))


def _by_upcrossings(
    curve: Curve, forms: LinearForms, level: float, n_threads: int | None
) -> Floats:
    """The tube formula, which is an upper bound and is tight at usual levels:

    P(max |Z| > c) <= 2 Phi(-c) + length exp(-c^2 / 2) / pi,

    where the length sums the angles between neighbours. Bonferroni's bound caps it.
    """
    from scipy.special import ndtr, ndtri

    length = np.zeros(curve.curves)
    if forms.count > 1:
        before, after = forms[:-1], forms[1:]
        change = LinearForms.added([after, replace(before, weight=-before.weight)])
        sd = np.sqrt(curve.variance(forms, 0, n_threads))
        chord = curve.variance(change, 0, n_threads) - np.diff(sd, axis=0) ** 2
        product = 4 * sd[:-1] * sd[1:]
        half = np.divide(chord, product, out=np.zeros_like(chord), where=product > 0)
        length = 2 * np.arcsin(np.sqrt(np.clip(half, 0, 1))).sum(axis=0)
    lower = np.zeros(curve.curves)
    upper = lower - ndtri((1 - level) / (2 * max(forms.count, 1)))
    for _ in range(50):
        c = (lower + upper) / 2
        enough = 2 * ndtr(-c) + length * np.exp(-c * c / 2) / np.pi < 1 - level
        lower, upper = np.where(enough, lower, c), np.where(enough, c, upper)
    return upper


def _by_simulation(
    curve: BasisCurve, points: Floats, count: int, level: float, generator: np.random.Generator
) -> Floats:
    """The quantile of max |Z| over posterior draws."""
    placement = curve.placement
    beyond = points[((points < placement.lower) | (points > placement.upper)).any(axis=1)]
    where = np.vstack([placement.fill(count), beyond[:: 1 + len(beyond) // 1000]])
    loadings, variances, rest = curve.posterior(where, 0)
    rest = np.broadcast_to(rest, (len(where), curve.curves))
    multipliers = np.empty(curve.curves)
    for j in range(curve.curves):
        root = loadings * np.sqrt(variances[:, j])
        sd = np.sqrt((root**2).sum(axis=1) + rest[:, j])
        maxima = []
        for _ in range(_DRAWS // 500):
            draws = generator.standard_normal((500, root.shape[1])) @ root.T
            if rest[:, j].any():  # taken as independent, which can only widen the band
                draws += generator.standard_normal(draws.shape) * np.sqrt(rest[:, j])
            maxima.append(abs(draws / sd).max(axis=1))
        multipliers[j] = np.quantile(maxima, level)
    return multipliers
