"""A plate's planes, and the columns in which its penalty is a ridge, without a matrix of them.

With L L' the penalty without three pins, and N the planes, the columns are [N Z, (I - N M') L^-T]:
the planes that go unpenalized, and then the other functions, each less its plane M'f.
"""

from math import pi
from typing import Any

import numpy as np

from ..._bases.band import Root, Stencil
from ..._bases.mesh import Mesh
from ..._lazy import lazy
from ..._types import Floats

_SLOWEST = (
    1e-6  # times the total weight, the least first size: the search for lam then ends near 10
)


class Ridged:
    """`duals` is M, with M'N = I, and `planes` is Z. Its methods take columns."""

    def __init__(self, mesh: Mesh, duals: Floats, planes: Floats) -> None:
        self.mesh, self.duals, self.planes = mesh, duals, planes
        self.free = planes.shape[1]
        self._live = np.delete(np.arange(mesh.size), mesh.pins)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Ridged, (self.mesh, self.duals, self.planes)

    @classmethod
    def of(cls, mesh: Mesh, gram: Stencil, ones: Floats | None) -> "Ridged":
        """Orthogonal to the planes over the weighted rows, or to the constant over these sums."""
        products = gram.times(mesh.null)
        if ones is not None:
            products -= np.outer(products[:, 0], products.sum(axis=0) / products[:, 0].sum())
            products[:, 0] = ones
        return cls(mesh, products @ np.linalg.inv(mesh.null.T @ products), np.zeros((3, 0)))

    def beside(self, free: Floats) -> "Ridged":
        """With these planes, in local coefficients."""
        return Ridged(self.mesh, self.duals, self.duals.T @ free)

    @lazy
    def _root(self) -> Root:
        return self.mesh.pinned_root()

    @lazy
    def _all_planes(self) -> Floats:
        return np.hstack([self.planes, np.linalg.qr(self.planes, "complete")[0][:, self.free :]])

    @lazy
    def coordinates(self) -> Floats:
        """Columns that give a function's coefficients of Z, and then of the planes left out."""
        return self.duals @ np.linalg.inv(self._all_planes).T

    @lazy
    def log_det(self) -> float:
        """Twice that of the columns, together with the planes left out."""
        at_pins = self.mesh.null[self.mesh.pins] @ self._all_planes
        return 2 * float(np.linalg.slogdet(at_pins)[1]) - self._root.log_det

    def transposed(self, local: Floats) -> Floats:
        along = self.mesh.null.T @ local
        rest = self._root.solve(local - self.duals @ along)[self._live]
        return np.vstack([self.planes.T @ along, rest])

    def inverse(self, local: Floats) -> Floats:
        """The active coefficients of functions within the span."""
        null, pins = self.mesh.null, self.mesh.pins
        rest = self._root.times(local - null @ np.linalg.solve(null[pins], local[pins]), True)
        return np.vstack([self.coordinates[:, : self.free].T @ local, rest[self._live]])


def weyl_sizes(mesh: Mesh, gram: Stencil) -> Floats:
    """About the eigenvalues, by Weyl's law: df is the integral of sqrt(density / mu) / 8."""
    weights = gram.times(np.ones(mesh.size)).clip(0)
    areas = np.outer(*(side.grams[0].sum(axis=1) for side in mesh.sides)).ravel()
    first = (np.sqrt(weights * areas).sum() / (4 * pi)) ** 2
    return max(first, _SLOWEST * weights.sum()) / np.arange(1.0, mesh.size - 2) ** 2
