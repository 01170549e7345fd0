"""An eigenbasis with the kernel, grid and domain that it was made for."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.arrays import as_array, as_count
from .._data.axis import Axis
from .._data.frames import Names
from .._data.rows import as_points
from .._space import Box, Placement, Space, check_within, spanning
from .._types import Floats
from ..kernels import Kernel
from ..kernels import _contract as contract
from .basis import LARGEST_GRID, Basis
from .cache import eigen_basis


class GridSystem:
    """`box` is None if the domain follows each fit's data. `saved` builds a stored basis."""

    def __init__(
        self,
        kernel: Kernel,
        grid: int | NDArray[Any],
        saved: Callable[[Space], Basis] | None = None,
        names: Names = None,
    ) -> None:
        self.kernel, self.grid, self.names = kernel, grid, names
        self.axis = axis = contract.axis_for(kernel, None if isinstance(grid, int) else grid)
        self.box = contract.stated_domain(kernel, axis)
        if self.box is None and not isinstance(grid, int):
            self.box = spanning(*grid_box(grid, axis, contract.dimension(kernel)), "grid")
        self.placement = placement = contract.place(
            kernel, axis, self.box or (np.zeros(1), np.ones(1))
        )
        space = placement.space
        if contract.is_bounded(kernel) and not isinstance(grid, int):
            check_within(grid_box(grid, axis, space.dimension), placement, axis, "grid")
        self.basis = saved(space) if saved else eigen_basis(space, unit_grid(grid, axis, placement))


class HoldsSystem:
    """The base of the public `Eigensystem`."""

    _system: GridSystem


def system_of(value: Any) -> GridSystem | None:
    if isinstance(value, HoldsSystem):
        return value._system
    return value if isinstance(value, GridSystem) else None


def as_grid(grid: Any) -> int | NDArray[Any]:
    """A count, or a copy of the points as they were given."""
    if type(grid) is int or np.ndim(points := as_array(grid, "grid", dates=True)) == 0:
        return as_count(grid, "grid", 2, LARGEST_GRID)
    if not 2 <= len(points) <= LARGEST_GRID:
        raise ValueError(
            f"grid has {len(points)} points; use from 2 to the limit of {LARGEST_GRID}."
        )
    return points.copy()


def _grid_points(grid: NDArray[Any], axis: Axis, dimension: int | None) -> Floats:
    points = as_points(axis.numbers(grid, "grid"), dimension, "grid").astype(np.float64)
    if not np.isfinite(points).all():
        raise ValueError("grid has missing or infinite points; remove them.")
    return points


def grid_box(grid: NDArray[Any], axis: Axis, dimension: int | None) -> Box:
    points = _grid_points(grid, axis, dimension)
    return np.atleast_1d(points.min(axis=0)), np.atleast_1d(points.max(axis=0))


def unit_grid(grid: int | NDArray[Any], axis: Axis, placement: Placement) -> int | Floats:
    """A grid on the space's coordinates, whatever the order and the repeats of its points."""
    if isinstance(grid, int):
        return grid
    points = placement.unit(_grid_points(grid, axis, placement.space.dimension))
    return np.unique(np.clip(points, 0, 1) if placement.space.calculus else points, axis=0)
