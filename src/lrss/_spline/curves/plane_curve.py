"""The curve of the banded thin-plate solver."""

from math import log
from typing import Any

import numpy as np
from scipy.linalg import lapack, qr

from ... import _core
from ..._bases.mesh import unspanned
from ..._bases.tensor import REMAINDER
from ..._blas import serial_blas
from ..._data.forms import LinearForms, Sites
from ..._lapack import checked
from ..._lazy import lazy
from ..._piecewise import Partition
from ..._space import Placement
from ..._types import Floats
from ..reduce.moments import Information, Moments, sides_of, units_of
from ..solve.plane import Plane
from ..solve.smoothing import Estimates
from .curve import Curve

_MOST_ENTRIES = 2**29  # of a design matrix: 4 GiB


class PlaneCurve(Curve):
    """`coefficients` are those of `solve_plane` on these moments."""

    def __init__(
        self,
        placement: Placement,
        moments: Moments | Information,
        estimates: Estimates,
        coefficients: Floats,
    ) -> None:
        super().__init__(
            placement, "banded", len(coefficients) - 3, estimates, np.array([moments.shift])
        )
        self.moments, self.coefficients = moments, coefficients
        self.sides, self._rates = sides_of(moments), placement.scale / units_of(moments, placement)

    def information(self) -> Information:
        """What a file or a pickle holds in place of the moments."""
        with serial_blas:
            return self.moments.information() if isinstance(self.moments, Moments) else self.moments

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return PlaneCurve, (self.placement, self.information(), self.estimates, self.coefficients)

    @lazy
    def plane(self) -> Plane:
        return Plane(self.moments, self.placement)

    @lazy
    def _root(self) -> Floats:
        return self.plane.at(log(self.estimates.mu[0])).root

    @lazy
    def _means(self) -> Floats:
        a, b = (side.spread(side.table(), side.first) for side in self.sides)
        return self._by_cells(a.T @ self.coefficients.reshape(len(a), -1) @ b, 4)

    @lazy
    def _variances(self) -> Floats:
        a, b = (side.paired(side.table(), side.first) for side in self.sides)
        stencil = self.plane.inverse_stencil(self._root)
        stencil[4:] *= 2  # each stands for its mirror image too
        matrix = stencil.reshape(4, 7, len(a), len(b)).transpose(2, 0, 3, 1).reshape(4 * len(a), -1)
        local = self._by_cells(
            a[:, 3:].reshape(4 * len(a), -1).T @ matrix @ b.reshape(7 * len(b), -1), 7
        )
        local[:, :, 0, 0] += self._remainder
        return local

    @lazy
    def _remainder(self) -> Floats:
        """By cell: the variance that the splines do not span."""
        a, b = (np.pad(np.diff(side.breaks), 1, "edge") for side in self.sides)
        even = np.full((len(a), len(b)), REMAINDER * self.plane.widths.prod())
        return (unspanned(a[:, None], b) if self.moments.mesh else even) / self.estimates.mu[0]

    @staticmethod
    def _by_cells(matrix: Floats, terms: int) -> Floats:
        return matrix.reshape(len(matrix) // terms, terms, -1, terms).transpose(0, 2, 1, 3).copy()

    def _at(self, local: Floats, points: Floats) -> Floats:
        across, along = (
            Partition(s.breaks, o, r)
            for s, o, r in zip(self.sides, self.placement.lower, self._rates, strict=True)
        )
        out = np.empty(len(points))
        _core.patches.evaluate(across, along, local, np.ascontiguousarray(points), out)
        return out

    def _mean(self, sites: Sites, order: int) -> Floats:
        if isinstance(sites, LinearForms):
            return sites.total(sites.weight * self._at(self._means, sites.point))[:, None]
        return self._at(self._means, sites)[:, None]

    def _variance(self, sites: Sites, order: int) -> Floats:
        if not isinstance(sites, LinearForms):
            return np.maximum(self._at(self._variances, sites), 0)[:, None]
        parts = (
            self.loadings(sites[first : first + 256]).toarray().T
            for first in range(0, len(sites), 256)
        )
        return np.concatenate(
            [(self.plane.whitened(self._root, part) ** 2).sum(axis=0) for part in parts]
        )[:, None]

    def loadings(self, sites: Sites) -> Any:
        """The sites' rows of the B-splines' design, sparse."""
        from scipy.sparse import csr_array, kron

        forms = sites if isinstance(sites, LinearForms) else LinearForms.at(sites)
        places = (forms.point - self.placement.lower) * self._rates
        a, b = (
            csr_array(side.values(column))
            for side, column in zip(self.sides, places.T, strict=True)
        )
        rows = csr_array(
            kron(a, np.ones((1, b.shape[1]))).multiply(kron(np.ones((1, a.shape[1])), b))
        )
        return (
            csr_array(
                (forms.weight, (forms.row, np.arange(len(forms.row)))),
                (forms.count, len(forms.row)),
            )
            @ rows
        )

    def draws(self, points: Floats, count: int, generator: np.random.Generator) -> Floats:
        """[draw, point] from the posterior, less its mean, over its standard deviations."""
        rows = self.loadings(points)
        values = rows @ self.plane.whitened(
            self._root, generator.standard_normal((count, self.rank + 3)).T, True
        )
        rest = self._at(self._remainder[:, :, None, None], points)[:, None]
        values += rest**0.5 * generator.standard_normal(values.shape)
        return (values / np.sqrt(self._variance(points, 0))).T

    def design(self, sites: Sites) -> Floats:
        """Z Z' inverts the penalty, among the splines that vanish at three places."""
        plane, size = self.plane, self.rank + 3
        if len(sites) * size > _MOST_ENTRIES:
            raise ValueError(
                f"design_matrices would have {self.rank:,} columns; pass fewer rows, or fit with "
                "a rank."
            )
        rows, (root, corners) = self.loadings(sites), plane.pinned
        whitened = plane.whitened(root, rows.toarray().T)
        # Three directions of those are planes; rotating them to the front leaves Z.
        picked = np.zeros((size, 3))
        picked[corners, np.arange(3)] = 1
        (reflectors, scales), _ = qr(plane.whitened(root, picked), mode="raw")
        turned = (
            checked(lapack.dormqr("L", "T", reflectors, scales, whitened, max(64 * len(sites), 1)))[
                0
            ]
            if len(sites)
            else whitened
        )
        return np.hstack([rows @ plane.null, turned[3:].T])
