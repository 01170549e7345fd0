"""`SmoothingSpline.plot`."""

from typing import Any

import numpy as np

from .._data.forms import LinearForms
from .._data.frames import computed
from .._data.rows import as_given, as_response, as_sites
from .._space import Placement
from .._spline.queries import Queries, Request
from .._types import Floats
from ..kernels import _contract as contract

_MOST_DOTS = 10000  # beyond this, rows are drawn as a density
_MOST_CURVES = 10
_BAND = 1.959963984540054  # standard errors, for 95%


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
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plot needs matplotlib; run `pip install matplotlib`.") from error
        ax = pyplot.subplots(layout="constrained")[1]
    (_draw_curves if placement.space.dimension == 1 else _draw_map)(ax, queries, points, values)
    for label, data in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if (
            placement.space.dimension == 1
            and isinstance(getattr(data, "name", None), str)
            and data.name
        ):
            label(data.name)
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
        values = values[:, None] if values.ndim == 1 else values[:, :_MOST_CURVES]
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

    def shown(seconds: Floats) -> Any:
        return axis.values(seconds) if axis.kind == "dates" else seconds

    queries.warn_if_sigma_is_unknown()
    df = max(float(curve.estimates.df.max()) for curve in queries.curves)
    request = Request(np.linspace(lower, upper, int(np.clip(8 * df, 1000, 20000))), 0, False)
    assert not isinstance(request.sites, LinearForms)
    grid, means = shown(request.sites), queries.means(request)
    halves, single = _BAND * np.sqrt(queries.variances(request)), queries.state.curves == 1
    for j in range(min(queries.state.curves, _MOST_CURVES)):
        colour, mean, half = "C3" if single else f"C{j}", means[:, j], halves[:, j]
        band = {"color": colour, "alpha": 0.3, "linewidth": 0, "zorder": 2}
        ax.fill_between(
            grid, mean - half, mean + half, label="95% interval" if single else None, **band
        )
        ax.plot(
            grid, mean, color=colour, linewidth=1.5, zorder=3, label="fit" if single else f"y[{j}]"
        )
        if points is None or values is None or j >= values.shape[1]:
            continue
        if single and len(points) > _MOST_DOTS:
            _draw_density(ax, shown, points, values[:, 0])
        else:
            some = slice(None, None, -(-len(points) // _MOST_DOTS))
            size = float(np.clip(120 / len(points) ** 0.4, 2, 20))
            dots = {"color": "0.35" if single else colour, "alpha": 0.5, "linewidths": 0}
            ax.scatter(shown(points[some]), values[some, j], size, zorder=1, **dots)
    if axis.kind == "dates":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif axis.kind == "durations" or axis.origin:
        ax.set_xlabel(f"{'seconds ' * (axis.kind == 'durations')}from {axis.show(0.0)}")
    ax.legend(loc="best" if points is None or len(points) <= _MOST_DOTS else "upper right")


def _draw_density(ax: Any, shown: Any, points: Floats, values: Floats) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    edges, cell = [], np.zeros(len(points), np.intp)
    for column, bins in ((values, 160), (points, 240)):
        low, span = column.min(), float(np.ptp(column)) or 1.0
        edges.append(np.linspace(low, low + span, bins + 1))
        cell = cell * bins + np.minimum(((column - low) * (bins / span)).astype(np.intp), bins - 1)
    counts = np.ma.masked_equal(np.bincount(cell, minlength=160 * 240).reshape(160, 240), 0)
    greys = LinearSegmentedColormap.from_list("rows", ["0.88", "0.35"])
    ax.pcolormesh(shown(edges[1]), edges[0], counts, cmap=greys, norm=LogNorm(), rasterized=True)


def _draw_map(ax: Any, queries: Queries, points: Floats | None, values: Floats | None) -> None:
    placement = queries.curves[0].placement
    on_sphere = not contract.is_bounded(queries.state.settings.kernel)
    lower, upper = _window(placement, points, on_sphere)
    across, up = (1, 0) if on_sphere else (0, 1)  # longitude is the second column
    mesh = np.stack(np.meshgrid(*np.linspace(lower, upper, 200).T), axis=-1)
    surface = queries.means(Request(mesh.reshape(-1, 2), 0, False)).reshape(200, 200)
    if points is not None and len(points) < 10**5:
        surface = np.ma.masked_where(_far_from(points, mesh, placement), surface)
    place = mesh[..., across], mesh[..., up]
    image = ax.pcolormesh(*place, surface, shading="nearest", rasterized=True)
    if surface.max() > surface.min():
        low, high = image.get_clim()
        levels = np.linspace(low, high, 9)[1:-1]
        ax.contour(*place, surface, np.unique(levels), colors="white", linewidths=0.5, alpha=0.6)
    if points is not None:
        some = slice(None, None, -(-len(points) // 1500))
        colours = (
            {"color": "black"} if values is None else {"c": values[some, 0], "norm": image.norm}
        )
        dots = {"edgecolors": "black", "linewidths": 0.3, "zorder": 3}
        ax.scatter(points[some, across], points[some, up], 9, **colours, **dots)
    ax.figure.colorbar(image, ax=ax, label="fit", shrink=0.8)
    ax.set(xlim=(lower[across], upper[across]), ylim=(lower[up], upper[up]))
    if 0.2 < (upper - lower)[0] / (upper - lower)[1] < 5:
        ax.set_aspect("equal")
    if on_sphere:
        ax.set(xlabel="longitude", ylabel="latitude")


def _far_from(points: Floats, mesh: Floats, placement: Placement) -> Any:
    """Where a map would show only extrapolation: far, for the map's size and the data's spacing."""
    from scipy.spatial import cKDTree

    places, tree = placement.unit(mesh.reshape(-1, 2)), cKDTree(placement.unit(points))
    reach = np.linalg.norm(np.ptp(places, axis=0)) * max(0.04, len(points) ** -0.5)
    return (tree.query(places)[0] > reach).reshape(mesh.shape[:2])


def _window(placement: Placement, points: Floats | None, on_sphere: bool) -> tuple[Floats, Floats]:
    """The domain; on the sphere, the data's surroundings in their own longitudes."""
    if not on_sphere or points is None:
        return placement.lower, placement.upper
    lower, upper = points.min(axis=0) - 2, points.max(axis=0) + 2
    lower[0], upper[0] = max(lower[0], -90), min(upper[0], 90)
    return lower, upper
