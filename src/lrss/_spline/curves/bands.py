"""The multiple of the standard error that makes a band hold for the whole curve at once."""

from dataclasses import replace

import numpy as np

from ..._data.forms import LinearForms, Sites
from ..._inference.bands import by_simulation, by_upcrossings, of_draws
from ..._types import Floats
from .basis_curve import BasisCurve
from .curve import Curve
from .plane_curve import PlaneCurve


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
        return _along_a_path(curve, sites, level, n_threads)
    if sites.ndim == 1:
        return _along_a_path(
            curve, LinearForms.at(_path(curve, sites, df), order), level, n_threads
        )
    return _over_a_region(curve, sites, int(np.clip(15 * df, 1000, 4000)), level, generator)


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


def _along_a_path(curve: Curve, forms: LinearForms, level: float, n_threads: int | None) -> Floats:
    sd, changes = np.sqrt(curve.variance(forms, 0, n_threads)), np.zeros((0, curve.curves))
    if forms.count > 1:
        before, after = forms[:-1], forms[1:]
        change = LinearForms.added([after, replace(before, weight=-before.weight)])
        changes = curve.variance(change, 0, n_threads)
    return by_upcrossings(sd, changes, level)


def _over_a_region(
    curve: Curve, points: Floats, count: int, level: float, generator: np.random.Generator
) -> Floats:
    """The quantile of max |Z| over posterior draws."""
    placement = curve.placement
    beyond = points[((points < placement.lower) | (points > placement.upper)).any(axis=1)]
    where = np.vstack([placement.fill(count), beyond[:: 1 + len(beyond) // 1000]])
    if isinstance(curve, PlaneCurve):
        return np.array([of_draws(lambda draws: curve.draws(where, draws, generator), level)])
    assert isinstance(curve, BasisCurve)
    loadings, variances, rest = curve.posterior(where, 0)
    rest = np.broadcast_to(rest, (len(where), curve.curves))
    roots = (loadings * np.sqrt(variances[:, j]) for j in range(curve.curves))
    return np.array(
        [by_simulation(root, rest[:, j], level, generator) for j, root in enumerate(roots)]
    )
