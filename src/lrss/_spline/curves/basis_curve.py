"""Curves held as coefficients on a basis: every low-rank fit, and the dense exact one."""

from math import factorial

import numpy as np
from scipy.linalg import lapack

from ..._bases.basis import Basis, RepresenterBasis, design_anywhere, multiply
from ..._blas import serial_blas
from ..._data.forms import LinearForms, Sites
from ..._data.rows import Chunk
from ..._lapack import checked
from ..._lazy import lazy
from ..._piecewise import Partition, Piecewise, substitution
from ..._space import Functions, Placement
from ..._threads import interruptible
from ..._types import EPSILON, Floats
from ..reduce.qr import QRSummary
from ..solve.lowrank import Solution
from .curve import Curve
from .spline import Spline

_SLOW_SVD = 1500  # columns, from which one takes seconds


class BasisCurve(Curve):
    """`triangle` is the factor of the weighted [T Z] at the data."""

    def __init__(
        self,
        placement: Placement,
        method: str,
        basis: Basis,
        triangle: Floats,
        solution: Solution,
        shift: Floats,
        stands_for_exact: bool,
    ) -> None:
        super().__init__(placement, method, solution.supported, solution.estimates, shift)
        self.basis, self.triangle, self.coefficients = basis, triangle, solution.coefficients
        self.stands_for_exact = stands_for_exact
        if basis.pieces is None or self.curves > 1:
            self._height = max(128, 2**18 // basis.cost)

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_functions", "svd")
        }

    @lazy
    def _functions(self) -> Functions:
        return self.basis.combination(self.coefficients)

    @lazy
    def spline(self) -> Spline | None:
        """`predict` reads it without holding BLAS, whose threads would change its last bits."""
        with serial_blas:
            pieces = self._functions
            return self._continued(pieces) if isinstance(pieces, Piecewise) else None

    def as_spline(self) -> Spline | None:
        basis, m = self.basis, self.placement.space.piece_order
        if not m or not isinstance(basis, RepresenterBasis):
            return self.spline
        # Integrals raise the degree by one. Expand about the middles, clear of the kinks.
        partition = Partition.through(basis.centres.point)
        middles, widths = partition.spread(np.array([0.5])), partition.widths[:, None]
        terms = 2 * m + 2
        local = [self._functions(middles, j) * widths**j / factorial(j) for j in range(terms)]
        coefficients = substitution(terms, -0.5, 1.0) @ np.stack(local, axis=1)
        return self._continued(Piecewise(partition, coefficients))

    def _continued(self, pieces: Piecewise) -> Spline:
        space = self.placement.space
        outer = np.empty((2, 0 if space.periodic else space.piece_order, self.curves))
        for j in range(outer.shape[1]):
            outer[:, j] = self._functions(np.array([0.0, 1.0]), j) / factorial(j)
        return Spline(Piecewise(self.placement.place(pieces.partition), pieces.coefficients), outer)

    def _at(self, functions: Functions, sites: Sites, order: int) -> Floats:
        if isinstance(sites, LinearForms):
            return self.placement.atoms(sites).apply(functions)
        values = functions(self.placement.unit(sites), order)
        return values * self.placement.scale**order if order else values

    def _mean(self, sites: Sites, order: int) -> Floats:
        return self._at(self._functions, sites, order)

    def residuals(self, chunk: Chunk, n_threads: int | None = 1) -> Floats:
        if chunk.rows > min(self._height, 512) or isinstance(chunk.x, LinearForms):
            return super().residuals(chunk, n_threads)
        return chunk.y - self.shift - self._mean(chunk.x, 0)  # too few to repay building `spline`

    def design(self, sites: Sites) -> Floats:
        columns = design_anywhere(self.placement, self.basis, sites)
        if self.rank == self.basis.rank:
            return columns
        p = self.placement.space.null_size  # the rank was lowered: keep what the data determine
        supported = self._directions[0][p:, p : p + self.rank]
        return np.hstack([columns[:, :p], columns[:, p:] @ supported])

    @property
    def lost_directions(self) -> int:
        """Of a dense exact fit: how many were below the kernel's rounding."""
        basis = self.basis
        return (
            basis.centres.size - basis.size
            if isinstance(basis, RepresenterBasis) and self.method == "exact"
            else 0
        )

    @lazy
    def svd(self) -> tuple[Floats, Floats, Floats]:
        """Of the triangle's Z block."""
        p = self.placement.space.null_size
        return interruptible(lambda: np.linalg.svd(self.triangle[p:, p:]), self.basis.size > 500)

    @lazy
    def _directions(self) -> tuple[Floats, Floats]:
        """Coefficient vectors (columns) independent in the posterior, and their variances."""
        p, size = self.placement.space.null_size, self.basis.size
        if self.method == "exact":
            singular, right = self.triangle.diagonal()[p:], np.eye(size - p)
        else:
            _, singular, right = self.svd
        directions = np.zeros((size, size))
        directions[:p, :p] = inverse = np.linalg.inv(self.triangle[:p, :p])
        directions[:p, p:] = -inverse @ self.triangle[:p, p:] @ right.T
        directions[p:, p:] = right.T
        variances = np.ones((size, self.curves))
        variances[p:] = 1 / (singular[:, None] ** 2 + self.estimates.mu)
        return directions, variances

    @lazy
    def _independent(self) -> tuple[Floats, Floats]:
        """As `_directions`, in no order. One lambda needs only a triangular factor."""
        p, size = self.placement.space.null_size, self.basis.size
        if self.curves > 1 or self.method == "exact" or size < _SLOW_SVD:
            return self._directions

        def inverse_root() -> Floats:
            qr = QRSummary(self.triangle, np.zeros((size, 1)), np.zeros(1), self.shift)
            damped = qr.damped(p, self.estimates.mu[0]).triangle
            return np.ascontiguousarray(checked(lapack.dtrtri(damped)))

        return interruptible(inverse_root, True), np.ones((size, 1))

    @lazy
    def _local_roots(self) -> Piecewise:
        """In each cell, a few polynomials whose squares sum to the variance."""
        directions, variances = self._independent
        pieces = self.basis.combination(directions * np.sqrt(variances[:, 0]))
        assert isinstance(pieces, Piecewise)
        roots = np.asarray(np.linalg.qr(pieces.coefficients.transpose(0, 2, 1), mode="r"))
        return Piecewise(pieces.partition, roots.transpose(0, 2, 1))

    def _variance(self, sites: Sites, order: int) -> Floats:
        local = self.basis.pieces is not None and self.curves == 1
        if local and not isinstance(sites, LinearForms) and not self._leaves_out(sites, order):
            squares = self._local_roots(self.placement.unit(sites), order, squared_norm=True)
            return squares * self.placement.scale ** (2 * order)
        out = np.empty((len(sites), self.curves))
        for start in range(0, len(sites), 2048):
            loadings, variances, rest = self.posterior(sites[start : start + 2048], order)
            out[start : start + 2048] = multiply(loadings**2, variances) + rest
        return out

    def _leaves_out(self, sites: Sites, order: int) -> bool:
        """Whether the prior variance outside the basis counts. In values of smooth pieces it is
        too small to."""
        highest = sites.order.max(initial=0) if isinstance(sites, LinearForms) else order
        rough = self.basis.pieces is None or highest > 0 or self.placement.space.smoothness == 1
        return bool(self.stands_for_exact and rough)

    def posterior(self, sites: Sites, order: int) -> tuple[Floats, Floats, Floats | float]:
        """(loadings on independent directions, their variances, variance outside the basis)"""
        directions, variances = self._independent
        columns, p = self._at(self.basis.columns, sites, order), self.placement.space.null_size
        rest: Floats | float = 0.0
        if self._leaves_out(sites, order):
            rest = self.leftover(sites, order, columns)[:, None] / self.estimates.mu
        if self.method == "exact":
            columns[:, :p] = columns[:, :p] @ directions[:p, :p]
            return columns, variances, rest
        return multiply(columns, directions), variances, rest

    def leftover(self, sites: Sites, order: int = 0, columns: Floats | None = None) -> Floats:
        """The diagonal of Sigma - Z Z': the prior variance that the basis leaves out."""
        if columns is None:
            columns = self._at(self.basis.columns, sites, order)
        prior = np.empty(len(sites))
        for start in range(0, len(sites), 128):
            atoms = self.placement.atoms(sites[start : start + 128], order)
            prior[start : start + 128] = self.basis.prior_variances(atoms)
        spanned = (columns[:, self.placement.space.null_size :] ** 2).sum(axis=1)
        return np.maximum(prior * (1 - 64 * EPSILON) - spanned, 0.0)
