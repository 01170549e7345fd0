"""The public eigensystem of a kernel on a grid."""

from typing import Literal

import numpy as np

from .._bases.basis import design_anywhere
from .._bases.system import GridSystem, HoldsSystem, as_grid
from .._blas import serial_blas
from .._data.arrays import as_array
from .._data.frames import column_names, matched
from .._data.rows import as_points
from .._storage.archive import Path
from .._storage.write_shared import save_eigensystem
from .._types import Floats, TableLike
from ..kernels import Kernel
from ..kernels._polynomial import as_kernel


class Eigensystem(HoldsSystem):
    """A kernel's eigenvalues and eigenfunctions, computed once on pre-selected points.

    Pass it as `grid`, with the same kernel, to reuse it across fits.

    Parameters
    ----------
    kernel : str or lrss.kernels.Kernel
        Without a domain, it takes the range of the grid's points. With a count for a grid,
        that is [0, 1], and each fit maps it onto the range of its x.
    grid : int or array
        How many points are to fill the domain, or the points themselves in x's units.

    Examples
    --------
    >>> import numpy as np
    >>> import lrss
    >>> system = lrss.Eigensystem("cubic", 100)
    >>> system.functions([0.2, 0.7])[:, :10].shape
    (2, 10)
    """

    __module__ = "lrss"

    def __init__(
        self, kernel: Literal["linear", "cubic", "quintic"] | Kernel, grid: TableLike
    ) -> None:
        with serial_blas:
            self._system = GridSystem(as_kernel(kernel), as_grid(grid), names=column_names(grid))

    @classmethod
    def _around(cls, system: GridSystem) -> "Eigensystem":
        made = cls.__new__(cls)
        made._system = system
        return made

    @property
    def values(self) -> Floats:
        """The eigenvalues, descending, on the unit domain. Those lost in rounding are left out."""
        return self._system.basis.values.copy()

    def functions(self, x: TableLike) -> Floats:
        """The eigenfunctions at x, a column each, with mean square one over the grid.

        Parameters
        ----------
        x : array-like of shape (n,) or (n, d)

        Returns
        -------
        ndarray of shape (n, len(values))
        """
        system, space = self._system, self._system.placement.space
        given = as_array(matched(x, system.names, "x"), "x", dates=system.axis.kind == "dates")
        points = as_points(system.axis.numbers(given, "x"), space.dimension).astype(np.float64)
        if not np.isfinite(points).all():
            raise ValueError("x is missing or infinite somewhere; use finite values.")
        with serial_blas:
            columns = design_anywhere(system.placement, system.basis, np.ascontiguousarray(points))
        return columns[:, space.null_size :] / np.sqrt(system.basis.values)

    def save(self, path: Path) -> None:
        """Write a file that `lrss.load` reads.

        Parameters
        ----------
        path : str, path-like, or a binary file object
        """
        save_eigensystem(self._system, path)

    def __repr__(self) -> str:
        grid = self._system.grid
        size = grid if isinstance(grid, int) else f"<{len(grid)} points>"
        return f"Eigensystem({self._system.kernel!r}, {size})"
