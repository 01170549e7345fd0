"""The public eigensystem of a kernel on a grid."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._bases.basis import LARGEST_GRID, Basis
from ._bases.cache import eigen_basis
from ._curves.basis_curve import design_anywhere
from ._data.arrays import as_array, as_count
from ._data.axis import Axis
from ._data.rows import as_points
from ._threads import serial_blas
from ._types import Floats
from .kernels._kernel import Box, Kernel, check_within, spanning
from .kernels._polynomial import as_kernel
from .kernels._space import Frame


class Eigensystem:
    """A kernel's eigenvalues and eigenfunctions, computed once on pre-selected points.

    Pass it as `grid`, with the same kernel, to reuse it across fits.

    Parameters
    ----------
    kernel : str or lrss.kernels.Kernel
        Without a domain, it takes the range of the grid's points. With a count for a grid,
        that is [0, 1], and each fit maps it onto the range of its x.
    grid : int or array
        How many points are to fill the domain, or the points themselves in x's units.
    """

    __module__ = "lrss"
    _basis: Basis

    def __init__(self, kernel: Any, grid: Any) -> None:
        self._place(as_kernel(kernel), as_grid(grid))
        with serial_blas:
            self._basis = eigen_basis(
                self._frame.space, unit_grid(self._grid, self._axis, self._frame)
            )

    def _place(self, kernel: Kernel, grid: int | NDArray[Any]) -> None:
        self._kernel, self._grid = kernel, grid
        self._axis = kernel._axis(np.empty(0) if isinstance(grid, int) else grid)
        self._box = kernel._stated(self._axis)  # None if it follows each fit's data
        if self._box is None and not isinstance(grid, int):
            self._box = spanning(*grid_box(grid, self._axis, kernel._dimension), "grid")
        self._frame = kernel._frame(*self._box or (np.zeros(1), np.ones(1)))
        if kernel._bounded and not isinstance(grid, int):
            check_within(
                grid_box(grid, self._axis, self._frame.space.dimension), self._frame, "grid"
            )

    @classmethod
    def _restored(cls, kernel: Kernel, grid: int | NDArray[Any], basis: Any) -> "Eigensystem":
        """`basis` builds the saved basis, given the space."""
        system = cls.__new__(cls)
        system._place(kernel, grid)
        system._basis = basis(system._frame.space)
        return system

    @property
    def values(self) -> Floats:
        """The eigenvalues, descending, on the unit domain. Those lost in rounding are left out."""
        return self._basis.values.copy()

    def functions(self, x: Any) -> Floats:
        """The eigenfunctions at x, a column each, with mean square one over the grid."""
        frame, given = self._frame, as_array(x, "x")
        points = as_points(self._axis.numbers(given, "x"), frame.space.dimension).astype(np.float64)
        if not np.isfinite(points).all():
            raise ValueError("x is missing or infinite somewhere; use finite values.")
        with serial_blas:
            columns = design_anywhere(frame, self._basis, np.ascontiguousarray(points))
        return columns[:, frame.space.null_size :] / np.sqrt(self._basis.values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `lrss.load` reads."""
        from ._storage.write import save_eigensystem

        save_eigensystem(self, path)

    def __repr__(self) -> str:
        size = self._grid if isinstance(self._grid, int) else f"<{len(self._grid)} points>"
        return f"Eigensystem({self._kernel!r}, {size})"


def as_grid(grid: Any) -> int | NDArray[Any]:
    """A count, or a copy of the points as they were given."""
    if type(grid) is int or np.ndim(points := as_array(grid, "grid")) == 0:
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


def unit_grid(grid: int | NDArray[Any], axis: Axis, frame: Frame) -> int | Floats:
    """A grid on the space's coordinates, whatever the order and the repeats of its points."""
    if isinstance(grid, int):
        return grid
    points = frame.unit(_grid_points(grid, axis, frame.space.dimension))
    return np.unique(np.clip(points, 0, 1) if frame.space.calculus else points, axis=0)
