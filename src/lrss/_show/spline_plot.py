"""`SmoothingSpline.plot`."""

from math import prod
from typing import Any

import numpy as np

from .._data.deferred import computed
from .._data.forms import LinearForms
from .._data.rows import as_given, as_response, as_sites
from .._spline.queries import Queries, Request
from .._types import Floats
from . import draw

_MOST_CURVES = 10


def plot(queries: Queries, x: Any, y: Any, ax: Any) -> Any:
    placement = queries.curves[0].placement
    if placement.space.dimension > 2:
        raise ValueError(
            f"plot draws one or two dimensions, and x has {placement.space.dimension}; "
            "call predict on a slice instead."
        )
    if placement.space.dimension == 2 and queries.state.curves > 1:
        raise ValueError("plot draws one map, and y has several columns; fit them one at a time.")
    x, y = computed(*queries.state.by_name(x, y))
    points, values = _data(queries, x, y)
    ax = ax or draw.panels(1)[0]
    names = [str(name) for name in queries.state.x_names or ()]
    if placement.space.dimension == 2:
        on_sphere = placement.space.spherical
        _draw_map(
            ax,
            queries,
            points,
            values,
            names or (["latitude", "longitude"] if on_sphere else ["x[:, 0]", "x[:, 1]"]),
        )
        return ax
    _draw_curves(ax, queries, points, values)
    x_name, y_name = (getattr(data, "name", None) for data in (x, y))
    draw.label(ax, draw.axis_title(queries.state.axis, x_name or "".join(names)), y_name)
    return ax


def _data(queries: Queries, x: Any, y: Any) -> tuple[Floats | None, Floats | None]:
    """The finite rows. Functionals are drawn only where they are means, at their middles."""
    if x is None:
        if y is not None:
            raise ValueError("y is given without x; pass both, or neither.")
        return None, None
    sites = as_sites(
        as_given(x, queries.state.axis),
        queries.state.axis,
        queries.curves[0].placement.space.dimension,
    )
    points = sites.middles() if isinstance(sites, LinearForms) else sites.astype(np.float64)
    shown = np.isfinite(points) if points.ndim == 1 else np.isfinite(points).all(axis=1)
    if isinstance(sites, LinearForms):
        shown &= abs(sites.of_one() - 1) < 0.01
    values = None if y is None else as_response(y, None, len(points))[0].astype(np.float64)
    if values is not None:
        values = values.reshape(len(points), prod(values.shape[1:]))[:, :_MOST_CURVES]
        shown &= np.isfinite(values).any(axis=1)
    if not shown.any():
        return None, None
    return points[shown], None if values is None else values[shown]


def _draw_curves(ax: Any, queries: Queries, points: Floats | None, values: Floats | None) -> None:
    placement, axis = queries.curves[0].placement, queries.state.axis
    lower, upper = placement.lower, placement.upper
    if points is not None and placement.space.periodic:
        points = points % upper
    elif points is not None:
        lower, upper = min(lower, points.min()), max(upper, points.max())

    queries.warn_if_sigma_is_unknown()
    df = np.nanmax(queries.flat([curve.estimates.df for curve in queries.curves]))
    request = Request(np.linspace(lower, upper, int(np.clip(8 * df, 1000, 20000))), 0, False)
    assert not isinstance(request.sites, LinearForms)
    means, errors = queries.means(request), np.sqrt(queries.variances(request))
    single, names = queries.state.curves == 1, queries.state.y_names
    for j in range(min(queries.state.curves, _MOST_CURVES)):
        colour, half = "C3" if single else f"C{j}", draw.BAND * errors[:, j]
        name = None if single else str(names[j]) if names else f"y[{j}]"
        draw.curve(
            ax,
            axis,
            request.sites,
            means[:, j],
            means[:, j] - half,
            means[:, j] + half,
            colour,
            name,
        )
        if points is not None and values is not None and j < values.shape[1]:
            draw.rows(ax, axis, points, values[:, j], None if single else colour)
    draw.legend(ax, crowded=points is not None and len(points) > draw.MOST_DOTS)


def _draw_map(
    ax: Any, queries: Queries, points: Floats | None, values: Floats | None, names: list[str]
) -> None:
    placement = queries.curves[0].placement
    on_sphere = placement.space.spherical
    lower, upper = placement.lower, placement.upper
    if on_sphere:  # the data's surroundings, in their own longitudes
        survey = queries.state.parts[0].survey
        lower, upper = (
            (survey.lower, survey.upper)
            if points is None
            else (points.min(axis=0), points.max(axis=0))
        )
        margin = np.minimum(0.05 * (upper - lower).max(), 2.0)
        lower, upper = (
            np.maximum(lower - margin, [-90, -np.inf]),
            np.minimum(upper + margin, [90, np.inf]),
        )
    mesh = np.stack(np.meshgrid(*np.linspace(lower, upper, 200).T), axis=-1)
    surface = queries.means(Request(mesh.reshape(-1, 2), 0, False)).reshape(200, 200)
    draw.surface(
        ax, mesh, surface, names, "fit", placement, points, None if values is None else values[:, 0]
    )
