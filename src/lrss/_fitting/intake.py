"""From the caller's arguments to rows, and from rows to the frame that they are fitted in."""

from typing import Any, NamedTuple

import numpy as np

from .._bases.basis import AnalyticBasis, Basis
from .._bases.cache import eigen_basis
from .._data.axis import Axis
from .._data.rows import Functional, Rows, as_given, as_response, as_sites
from .._data.survey import Survey
from .._data.terms import Terms
from .._eigensystem import Eigensystem, grid_box, unit_grid
from .._errors import TooLittleData
from .._solve.smoothing import Rule
from ..kernels._kernel import Box, check_within, spanning
from ..kernels._space import Frame
from .settings import Settings, default_grid


class Data(NamedTuple):
    axis: Axis
    groups: list[Rows]  # one for all the curves, or one for each
    matrix: bool  # y had two dimensions
    orders: tuple[int, int]  # the highest and lowest among functionals


def read(
    settings: Settings, x: Any, y: Any, w: Any, axis: Axis | None = None, split: bool | None = None
) -> Data:
    """By default the curves are split only if they are missing different rows."""
    given, system = as_given(x), settings.grid
    if axis is None and isinstance(system, Eigensystem) and settings.kernel.domain is None:
        axis = system._axis if system._box and system._kernel._bounded else None
    if axis is None:
        axis = settings.kernel._axis(given._places if isinstance(given, Functional) else given)
    sites = as_sites(given, axis, settings.kernel._dimension)
    y, w = as_response(y, w, len(sites))
    if split is None and settings.omit and y.ndim == 2:
        missing = np.isnan(y)
        split = bool((missing != missing[:, :1]).any())
    columns = y.T if split and y.ndim == 2 else [y]
    groups = [Rows(sites, column, w, settings.omit, settings.n_threads) for column in columns]
    orders = (0, 0)
    if isinstance(sites, Terms):
        orders = int(sites.order.max(initial=0)), int(sites.order.min(initial=0))
    return Data(axis, groups, y.ndim == 2, orders)


def stated_box(settings: Settings, axis: Axis) -> Box | None:
    """The domain, if the kernel or an eigensystem fixes it."""
    box = settings.kernel._stated(axis)
    if box is None and isinstance(settings.grid, Eigensystem):
        return settings.grid._box
    return box


def check_not_empty(survey: Survey) -> None:
    if not survey.rows:
        raise TooLittleData(
            "x and y have no rows to fit: they are empty or all missing, or every "
            "sample_weight is zero. Pass rows of positive weight."
        )


def frame_for(settings: Settings, axis: Axis, extent: Box) -> Frame:
    """The kernel's space on its stated domain, or on the extent of x and the grid's points."""
    box, grid = stated_box(settings, axis), settings.grid
    points = grid_box(grid, axis, len(extent[0])) if isinstance(grid, np.ndarray) else None
    if box is None:
        box = spanning(*extent, "x")
        if points:
            box = np.minimum(box[0], points[0]), np.maximum(box[1], points[1])
        frame = settings.kernel._frame(*box)
    else:
        frame = settings.kernel._frame(*box)
        check_extent(settings, frame, extent)
        if points and settings.kernel._bounded:
            check_within(points, frame, "grid")
    rule, df = settings.smoothing
    if rule == Rule.DF and df < frame.space.null_size:
        raise ValueError(
            f"df is {df:g}, below the {frame.space.null_size} that go unpenalized; raise df."
        )
    return frame


def check_extent(settings: Settings, frame: Frame, extent: Box) -> None:
    if len(extent[0]) != frame.space.dimension:
        raise ValueError(
            f"x has {len(extent[0])} column(s), but the domain has {frame.space.dimension}; "
            "give them the same number."
        )
    if settings.kernel._bounded:
        check_within(extent, frame, "x")


def basis_for(settings: Settings, axis: Axis, frame: Frame, rank: int) -> Basis:
    """The eigenfunctions that the method and the grid call for, up to this rank."""
    grid, space = settings.grid, frame.space
    if settings.method == "analytic":
        return AnalyticBasis(space, rank)
    if not isinstance(grid, Eigensystem):
        default = max(default_grid(rank), rank + space.null_size)
        return eigen_basis(space, default if grid is None else unit_grid(grid, axis, frame), rank)
    theirs = grid._frame
    same_space = space.key == theirs.space.key and (
        space.key is not None or type(settings.kernel) is type(grid._kernel)
    )
    follows_data = grid._box is None and space.key is not None
    same_place = frame.same_domain(theirs) and (space.periodic or axis == grid._axis)
    if not same_space or not (follows_data or same_place):
        raise ValueError(
            f"grid is an Eigensystem of {grid._kernel!r}, which contradicts the model's kernel "
            "or domain; give both the same kernel, with a stated domain."
        )
    return grid._basis.leading(rank)
