"""From the caller's arguments to rows, and from rows to the placement that they are fitted in."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._bases.basis import AnalyticBasis, Basis
from .._bases.cache import eigen_basis
from .._bases.system import GridSystem, grid_box, unit_grid
from .._data.axis import Axis
from .._data.copies import COMPARED, find_copies, interpolated_copies, one_number
from .._data.deferred import computed
from .._data.forms import LinearForms, Sites
from .._data.rows import Rows, as_given, as_response, as_sites, flagged, places_of
from .._data.survey import Survey
from .._errors import TooLittleData
from .._space import Box, Placement, check_within, spanning
from ..kernels import _contract as contract
from .settings import Settings, default_grid
from .solve.smoothing import Rule


class Data(NamedTuple):
    axis: Axis
    groups: list[Rows]  # one for all the curves, or one for each
    shape: tuple[int, ...]  # of y, after its rows
    orders: tuple[int, int]  # the highest and lowest among functionals


class Arrays(NamedTuple):
    """The arguments as arrays, their values not yet checked. y has at most two dimensions."""

    axis: Axis
    sites: Sites
    y: Any
    w: Any
    shape: tuple[int, ...]


def arrays_of(settings: Settings, x: Any, y: Any, w: Any, axis: Axis | None = None) -> Arrays:
    x, y, w = computed(x, y, w)
    system, kernel = settings.grid, settings.kernel
    is_first = axis is None
    if is_first and isinstance(system, GridSystem) and kernel.domain is None:
        axis = system.axis if system.box and contract.is_bounded(system.kernel) else None
    given = as_given(x, axis or contract.axis_for(kernel))
    axis = axis or contract.axis_for(kernel, places_of(given))
    axis = axis.fitted_to(places_of(given)) if is_first else axis
    sites = as_sites(given, axis, contract.dimension(kernel))
    y, w = as_response(y, w, len(sites))
    return Arrays(
        axis, sites, y.reshape(len(y), prod(y.shape[1:])) if y.ndim > 2 else y, w, y.shape[1:]
    )


def read(
    settings: Settings, x: Any, y: Any, w: Any, axis: Axis | None = None, split: bool | None = None
) -> Data:
    return rows_of(arrays_of(settings, x, y, w, axis), settings, split)


def rows_of(arrays: Arrays, settings: Settings, split: bool | None = None) -> Data:
    """By default the curves are split only if they are missing different rows."""
    axis, sites, y, w, shape = arrays
    if split is None and settings.omit and y.ndim == 2:
        missing = np.isnan(y)
        split = bool((missing != missing[:, :1]).any())
    columns = y.T if split and y.ndim == 2 else [y]
    groups = [Rows(sites, column, w, settings.omit, settings.n_threads) for column in columns]
    orders = (0, 0)
    if isinstance(sites, LinearForms):
        orders = int(sites.order.max(initial=0)), int(sites.order.min(initial=0))
    return Data(axis, groups, shape, orders)


def without_copies(
    arrays: Arrays, settings: Settings, df: float | None = None
) -> tuple[Arrays, int]:
    """And their count. A row counts here if its x does, whichever of its y are missing."""
    _, x, y, w, _ = arrays
    if isinstance(x, LinearForms) or not settings.smoothing.from_data:
        return arrays, 0

    def counts(x: Any, y: Any, which: Any) -> Any:
        kept = ~(flagged(x, np.isnan) | np.isnan(y).all(axis=1))
        return kept if w is None else kept & (w[which] > 0)

    def take(which: Any) -> tuple[list[Any], Any]:
        points, values = x[which], y[which, None] if y.ndim == 1 else y[which, :COMPARED]
        if not (kept := counts(points, values, which)).all():
            points, values = points[kept], values[kept]
        return list(np.atleast_2d(points.T)), one_number(values)

    copies = find_copies(take, len(y)) if df is None else interpolated_copies(take, len(y), df)
    if copies is None:
        return arrays, 0
    rows_of(arrays, settings)  # refuses faulty rows at their own positions
    rows = np.flatnonzero(counts(x, y.reshape(len(y), -1)[:, :COMPARED], slice(None)))
    firsts, weights = rows[copies.firsts], copies.weights(None if w is None else w[rows])
    return arrays._replace(sites=x[firsts], y=y[firsts], w=weights), len(rows) - len(firsts)


def stated_box(settings: Settings, axis: Axis) -> Box | None:
    """The domain, if the kernel or an eigensystem fixes it."""
    box = contract.stated_domain(settings.kernel, axis)
    if box is None and isinstance(settings.grid, GridSystem):
        return settings.grid.box
    return box


def check_not_empty(survey: Survey) -> None:
    if not survey.rows:
        raise TooLittleData(
            "x and y have no rows to fit: they are empty or all missing, or every "
            "sample_weight is zero. Pass rows of positive weight."
        )


def placement_for(settings: Settings, axis: Axis, extent: Box) -> Placement:
    """The kernel's space on its stated domain, or on the extent of x and the grid's points."""
    box, grid = stated_box(settings, axis), settings.grid
    points = grid_box(grid, axis, len(extent[0])) if isinstance(grid, np.ndarray) else None
    if box is None:
        box = spanning(*extent, "x")
        if points:
            box = np.minimum(box[0], points[0]), np.maximum(box[1], points[1])
        placement = contract.place(settings.kernel, axis, box)
    else:
        placement = contract.place(settings.kernel, axis, box)
        check_extent(settings, axis, placement, extent)
        if points and contract.is_bounded(settings.kernel):
            check_within(points, placement, axis, "grid")
    rule, df = settings.smoothing
    if rule == Rule.DF and df < placement.space.null_size:
        raise ValueError(
            f"df is {df:g}, below the {placement.space.null_size} that go unpenalized; raise df."
        )
    most = settings.rank and settings.rank + placement.space.null_size
    if rule == Rule.DF and most and df > most:
        raise ValueError(
            f"df is {df:g}, but the rank allows at most {most}; lower df, or raise rank."
        )
    return placement


def check_extent(settings: Settings, axis: Axis, placement: Placement, extent: Box) -> None:
    if len(extent[0]) != placement.space.dimension:
        raise ValueError(
            f"x has {len(extent[0])} column(s), but the domain has {placement.space.dimension}; "
            "give them the same number."
        )
    if contract.is_bounded(settings.kernel):
        check_within(extent, placement, axis, "x")


def basis_for(settings: Settings, axis: Axis, placement: Placement, rank: int) -> Basis:
    """The eigenfunctions that the method and the grid call for, up to this rank."""
    grid, space = settings.grid, placement.space
    if settings.method == "analytic":
        return AnalyticBasis(space, rank)
    if not isinstance(grid, GridSystem):
        default = max(default_grid(rank), rank + space.null_size)
        return eigen_basis(
            space, default if grid is None else unit_grid(grid, axis, placement), rank
        )
    theirs = grid.placement
    same_space = space.key == theirs.space.key and (
        space.key is not None or type(settings.kernel) is type(grid.kernel)
    )
    follows_data = grid.box is None and space.key is not None
    same_place = placement.same_domain(theirs) and (space.periodic or axis.counts_as(grid.axis))
    if not same_space or not (follows_data or same_place):
        raise ValueError(
            f"grid is an Eigensystem of {grid.kernel!r}, which contradicts the model's kernel "
            "or domain; give both the same kernel, with a stated domain."
        )
    return grid.basis.leading(rank)
