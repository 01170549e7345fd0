"""The strokes that every plot is made of. Labels are data, and are never read as mathematics."""

import textwrap
from typing import Any

import numpy as np

from .._data.axis import NUMBERS, Axis
from .._space import Placement
from .._types import Floats

BAND = 1.959963984540054  # standard errors, for 95%
MOST_DOTS = 10000  # beyond this, rows are drawn as a density
_TITLE = 34  # characters that fit over a panel
_PLAIN = {"parse_math": False}


def panels(count: int, across: int = 3) -> list[Any]:
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot needs matplotlib; run `pip install matplotlib`.") from error
    across = 2 if count == 4 else min(count, across + (count > 9))
    down = -(-count // across)
    size = None if count == 1 else (4.0 * across, 3.4 * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def share_y(axes: list[Any]) -> None:
    ends = [end for ax in axes for end in ax.get_ylim()]
    for ax in axes:
        if ax is not axes[0]:
            ax.sharey(axes[0])
        ax.set_ylim(min(ends), max(ends))


def remark(ax: Any, text: str) -> None:
    style = {"fontsize": "x-small", "color": "0.4", "ha": "right", "va": "top"}
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    ax.annotate(text, (0.99, 0.99), xycoords="axes fraction", bbox=box, **style)


def thin_ticks(ax: Any) -> None:
    """Long numbers, such as 2016.75, would run into each other."""
    from matplotlib.ticker import AutoLocator

    low, high = ax.get_xlim()
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator) and abs(high) > 50 * (high - low):
        ax.locator_params(axis="x", nbins=3)


def label(ax: Any, x: Any = None, y: Any = None, title: str | None = None) -> None:
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text not in (None, ""):
            setter(str(text), **_PLAIN)
    if title:
        width = _TITLE * (1 + (len(ax.figure.axes) < 3))
        lines = (textwrap.fill(line, width, break_long_words=False) for line in title.split("\n"))
        ax.set_title("\n".join(lines), fontsize="medium", **_PLAIN)


def axis_title(axis: Axis, name: Any) -> str:
    """With the unit and the origin, where the ticks do not show them."""
    name = "" if name is None else str(name)
    if axis.kind == "dates" or (axis.kind == "numbers" and not axis.origin):
        return name
    start = f"{'seconds ' * (axis.kind == 'durations')}from {axis.show(0.0)}"
    return f"{name} ({start})" if name else start


def shown(axis: Axis, x: Floats) -> Any:
    return axis.values(x) if axis.kind == "dates" else x


def _readable_ticks(ticks: Any, axis: Axis) -> None:
    if axis.kind == "dates":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ticks.set_major_locator(AutoDateLocator(minticks=3, maxticks=8))
        ticks.set_major_formatter(ConciseDateFormatter(ticks.get_major_locator()))
    elif limit := getattr(ticks.get_major_formatter(), "set_powerlimits", None):
        limit((-4, 6))  # longer labels run into each other in a small panel
        ticks.get_major_formatter().set_useOffset(False)
        ticks.get_major_locator().set_params(nbins=6, integer=True, min_n_ticks=3)


def curve(
    ax: Any,
    axis: Axis,
    x: Floats,
    mean: Floats,
    lower: Floats,
    upper: Floats,
    colour: str = "C3",
    name: str | None = None,
) -> None:
    """A fit with its band. Without a name, the legend explains the two."""
    band = {"color": colour, "alpha": 0.3, "linewidth": 0, "zorder": 2}
    ax.fill_between(shown(axis, x), lower, upper, label=None if name else "95% interval", **band)
    # Matplotlib hides a label that starts with an underscore; `legend` takes the space off.
    ax.plot(
        shown(axis, x),
        mean,
        color=colour,
        linewidth=1.5,
        zorder=3,
        label=f" {name}" if name else "fit",
    )
    _readable_ticks(ax.xaxis, axis)


def centiles(ax: Any, axis: Axis, x: Floats, lines: Floats, chances: Floats) -> None:
    """lines[chance, point], each with its centile at its right end."""
    x = shown(axis, x)
    for k in range(len(lines) // 2):
        ax.fill_between(x, lines[k], lines[-1 - k], color="C0", alpha=0.1, linewidth=0, zorder=2)
    for line, chance in zip(lines, chances, strict=True):
        name = f"{100 * chance:g}"
        ax.plot(x, line, color="C0", linewidth=2 if chance == 0.5 else 1, zorder=3, label=name)
        style = {"fontsize": "x-small", "color": "C0", "va": "center"}
        ax.annotate(name, (x[-1], line[-1]), (2, 0), textcoords="offset points", **style)
    _readable_ticks(ax.xaxis, axis)


def legend(ax: Any, crowded: bool = False, title: str | None = None) -> None:
    style: dict[str, Any] = {"loc": "upper right" if crowded else "best", "fontsize": "small"}
    if len(ax.get_legend_handles_labels()[1]) > 3 and len(ax.figure.axes) > 1:  # it would hide them
        style = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.24), "ncols": 2}
        style |= {"fontsize": "x-small", "title_fontsize": "x-small", "frameon": False}
    made = ax.legend(title=title, **style)
    for text in (*made.get_texts(), made.get_title()):
        text.set(text=text.get_text().removeprefix(" "), **_PLAIN)


def rows(ax: Any, axis: Axis, x: Floats, y: Floats, colour: str | None = None) -> None:
    """The data behind a curve: dots, or a density if there are many and they need no colour."""
    if colour is None and len(x) > MOST_DOTS:
        _density(ax, axis, x, y)
        return
    some, size = (
        slice(None, None, -(-len(x) // MOST_DOTS)),
        float(np.clip(120 / len(x) ** 0.4, 2, 20)),
    )
    ax.scatter(
        shown(axis, x[some]),
        y[some],
        size,
        zorder=1,
        color=colour or "0.35",
        alpha=0.5,
        linewidths=0,
    )
    _readable_ticks(ax.xaxis, axis)


def values(ax: Any, axis: Axis, x: Floats, y: Floats) -> None:
    """Each distinct value's own estimate, beside its trend."""
    size, alpha = float(np.clip(90 / len(x) ** 0.45, 2, 16)), 0.8 if len(x) < 200 else 0.5
    style = {"color": "C0", "linewidths": 0, "zorder": 1.5, "label": "each value"}
    ax.scatter(shown(axis, x), y, size, alpha=alpha, **style)


def bundle(ax: Any, axis: Axis, x: Floats, curves: Floats, most: int) -> None:
    """The first few of many curves (rows), and the middle 90% of them all."""
    style = {"color": "C0", "linewidth": 0}
    ax.fill_between(
        shown(axis, x),
        *np.quantile(curves, [0.05, 0.95], axis=0),
        alpha=0.18,
        label="middle 90%",
        **style,
    )
    ax.plot(shown(axis, x), curves[:most].T, color="C0", linewidth=0.7, alpha=0.55)
    _readable_ticks(ax.xaxis, axis)


def rug(ax: Any, axis: Axis, x: Floats) -> None:
    style = {"color": "0.25", "linewidth": 0.5, "alpha": 0.6}
    ax.vlines(shown(axis, x), 0, 0.03, transform=ax.get_xaxis_transform(), **style)


def levels(ax: Any, names: list[str], mean: Floats, half: Floats) -> None:
    """An estimate and its interval for each level."""
    places = np.arange(len(names))
    ax.errorbar(places, mean, half, fmt="o", color="C3", markersize=4, linewidth=1.2)
    slanted = sum(map(len, names)) > 36
    turn = {
        "rotation": 90 if len(names) > 12 else 35,
        "ha": "center" if len(names) > 12 else "right",
    }
    ax.set_xticks(
        places, names, fontsize="small", **_PLAIN, **(turn if slanted or len(names) > 12 else {})
    )
    ax.set_xlim(-0.5, len(names) - 0.5)


def beside(ax: Any, name: str, mean: float, half: float) -> None:
    """One more estimate, in a strip to the right of what is drawn."""
    left, right = ax.get_xlim()
    ax.set_xticks([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.axvline(right, color="0.6", linewidth=0.6)
    ax.errorbar([right + 0.06 * (right - left)], [mean], [half], fmt="o", color="C0", markersize=4)
    style = {"fontsize": "small", "color": "C0", "rotation": 90, "ha": "left", "va": "center"}
    ax.annotate(name, (1.01, 0.5), xycoords="axes fraction", **style)
    ax.set_xlim(left, right + 0.12 * (right - left))


def table(ax: Any, values: Floats, sides: list[list[Any]], quantity: str) -> None:
    reach = float(np.nanmax(abs(values))) or 1.0
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", origin="lower")
    for ticks, names, turn in zip((ax.xaxis, ax.yaxis), sides, (90, 0), strict=True):
        turn *= sum(len(str(name)) for name in names) > 30
        ticks.set_ticks(
            range(len(names)), list(map(str, names)), fontsize="x-small", rotation=turn, **_PLAIN
        )
    ax.figure.colorbar(image, ax=ax, shrink=0.8).set_label(quantity, **_PLAIN)


def _density(ax: Any, axis: Axis, points: Floats, values: Floats) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    edges, cell = [], np.zeros(len(points), np.intp)
    for column, bins in ((values, 160), (points, 240)):
        low, span = column.min(), float(np.ptp(column)) or 1.0
        edges.append(np.linspace(low, low + span, bins + 1))
        cell = cell * bins + np.minimum(((column - low) * (bins / span)).astype(np.intp), bins - 1)
    counts = np.ma.masked_equal(np.bincount(cell, minlength=160 * 240).reshape(160, 240), 0)
    greys = LinearSegmentedColormap.from_list("rows", ["0.88", "0.35"])
    ax.pcolormesh(
        shown(axis, edges[1]), edges[0], counts, cmap=greys, norm=LogNorm(), rasterized=True
    )


def surface(
    ax: Any,
    mesh: Floats,
    heights: Any,
    names: list[str],
    quantity: str,
    placement: Placement | None,
    points: Floats | None = None,
    values: Floats | None = None,
    axes: tuple[Axis, ...] = (NUMBERS, NUMBERS),
    reach: float = 0.0,
    marks: Floats | None = None,
) -> None:
    """A map on mesh[i, j, column]. `placement` is None if the columns have different units.
    With a `reach`, the colours are centred on zero and span so much on each side. Any `marks` are
    drawn in place of the points, each the larger the more often it is repeated."""
    lower, upper = mesh[0, 0], mesh[-1, -1]
    on_sphere = placement is not None and placement.space.spherical
    across, up = (1, 0) if on_sphere else (0, 1)  # longitude is the second column
    if points is not None and len(points) < 10**5:
        unit = placement.unit if placement else lambda x: (x - lower) / (upper - lower)
        heights = np.ma.masked_where(
            _far_from(unit(points), unit(mesh.reshape(-1, 2))).reshape(heights.shape), heights
        )
    place = shown(axes[across], mesh[..., across]), shown(axes[up], mesh[..., up])
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if reach else {}
    image = ax.pcolormesh(*place, heights, shading="nearest", rasterized=True, **colours)
    if heights.max() > heights.min():
        lines = np.unique(np.linspace(heights.min(), heights.max(), 9)[1:-1])
        ax.contour(
            *place, heights, lines, colors="0.3" if reach else "white", linewidths=0.5, alpha=0.6
        )
    if marks is not None:
        marks, counts = np.unique(marks, axis=0, return_counts=True)
        sizes = 2 + 10 * (counts - 1) / counts.max()
        place_of_marks = (shown(axes[k], marks[:, k]) for k in (across, up))
        ax.scatter(*place_of_marks, sizes, "black", alpha=0.35, linewidths=0, zorder=3)
    elif points is not None:
        some = slice(None, None, -(-len(points) // 1500))
        dots = {
            "s": 9,
            "c": None if values is None else values[some],
            "norm": image.norm,
            "edgecolors": "black",
        }
        style = (
            dots
            if values is not None
            else {"s": 2, "color": "black", "alpha": 0.35, "edgecolors": "none"}
        )
        ax.scatter(
            *(shown(axes[k], points[some, k]) for k in (across, up)),
            linewidths=0.3,
            zorder=3,
            **style,
        )
    ax.figure.colorbar(image, ax=ax, shrink=0.8).set_label(quantity, **_PLAIN)
    ax.set(xlim=(place[0].min(), place[0].max()), ylim=(place[1].min(), place[1].max()))
    if placement is not None and 0.2 < (upper - lower)[0] / (upper - lower)[1] < 5:
        ax.set_aspect("equal")
    _readable_ticks(ax.xaxis, axes[across])
    _readable_ticks(ax.yaxis, axes[up])
    label(ax, axis_title(axes[across], names[across]), axis_title(axes[up], names[up]))


def _far_from(points: Floats, places: Floats) -> Any:
    """Where a map would show only extrapolation: far, for the map's size and the data's spacing."""
    from scipy.spatial import cKDTree

    reach = np.linalg.norm(np.ptp(places, axis=0)) * max(0.04, len(points) ** -0.5)
    return cKDTree(points).query(places)[0] > reach
