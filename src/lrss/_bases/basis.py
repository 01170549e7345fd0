"""The three forms that [T Z] takes. In each, the columns of Z are orthonormal in the penalty."""

import numpy as np

from .. import _core
from .._data.forms import Atoms, LinearForms, Sites
from .._piecewise import Piecewise
from .._space import Functions, Placement, Space
from .._types import EPSILON, Floats

HIGHEST_RANK = 2048
LARGEST_GRID = 4096


def multiply(a: Floats, b: Floats) -> Floats:
    """a @ b, on SciPy's BLAS and without the GIL."""
    out = np.zeros((len(a), b.shape[1]))
    _core.linalg.product(np.ascontiguousarray(a), np.ascontiguousarray(b), out, 0, 0.0)
    return out


class Basis:
    """The null space and `rank` penalized functions; `values` are their eigenvalues."""

    pieces: Piecewise | None = None  # the columns, if they are piecewise polynomials
    noise = 0.0  # the error in a value of Z, where that is well above its rounding

    def __init__(self, space: Space, values: Floats) -> None:
        self.space, self.values = space, values
        self.rank = len(values)
        self.size = space.null_size + self.rank
        self.cost = self.size  # values held for each row while its columns are formed

    def columns(self, u: Floats, order: int) -> Floats:
        """[T Z] at u, or a derivative of it."""
        raise NotImplementedError

    def leading(self, rank: int) -> "Basis":
        """The basis of the first `rank` functions."""
        raise NotImplementedError

    def arrays(self) -> list[Floats]:
        """What defines the basis within its space."""
        return [self.values]

    def combination(self, coefficients: Floats) -> Functions:
        """The curves with these coefficients (a column each)."""
        return lambda u, order: multiply(self.columns(u, order), coefficients)

    def smooth_cells(self) -> int | None:
        """A number of equal cells in which every column is, to rounding, of degree 8."""
        return None

    def prior_covariance(self, atoms: Atoms) -> Floats:
        """The kernel that Z Z' approximates."""
        return self.space.gram(atoms, atoms)

    def prior_variances(self, atoms: Atoms) -> Floats:
        """The diagonal of `prior_covariance`."""
        return self.space.gram(atoms, atoms).diagonal()

    def matches(self, other: "Basis") -> bool:
        return self is other or (
            type(self) is type(other)
            and all(
                a.shape == b.shape and abs(a - b).max(initial=0) <= 1e-9 * abs(a).max(initial=0)
                for a, b in zip(self.arrays(), other.arrays(), strict=True)
            )
        )


class PiecewiseBasis(Basis):
    """Columns held by their coefficients in each cell."""

    pieces: Piecewise

    def __init__(self, space: Space, values: Floats, pieces: Piecewise) -> None:
        super().__init__(space, values)
        self.pieces = pieces

    def columns(self, u: Floats, order: int) -> Floats:
        return self.pieces(u, order)

    def leading(self, rank: int) -> Basis:
        kept = self.pieces.coefficients[:, :, : self.space.null_size + rank]
        pieces = Piecewise(self.pieces.partition, kept)
        return PiecewiseBasis(self.space, self.values[:rank], pieces)

    def arrays(self) -> list[Floats]:
        return [self.values, self.pieces.partition.breaks, self.pieces.coefficients]

    def combination(self, coefficients: Floats) -> Piecewise:
        cells, terms, size = self.pieces.coefficients.shape
        local = multiply(self.pieces.coefficients.reshape(-1, size), coefficients)
        return Piecewise(self.pieces.partition, local.reshape(cells, terms, -1))


class AnalyticBasis(Basis):
    """Z = Phi sqrt(delta), from a known eigensystem."""

    def __init__(self, space: Space, rank: int) -> None:
        known = space.eigensystem(rank)
        if known is None:
            raise ValueError(
                'method="analytic" needs a known eigensystem, which this kernel lacks; '
                'use method="eigen".'
            )
        super().__init__(space, known[0])
        self._functions = known[1]

    def __reduce__(self) -> tuple[type, tuple[Space, int]]:
        return AnalyticBasis, (self.space, self.rank)

    def columns(self, u: Floats, order: int) -> Floats:
        out = np.empty((len(u), self.size))
        out[:, : self.space.null_size] = self.space.null(u, order)
        out[:, self.space.null_size :] = self._functions(u, order) * np.sqrt(self.values)
        return out

    def combination(self, coefficients: Floats) -> Functions:
        on_null, on_rest = np.split(coefficients, [self.space.null_size])
        on_rest = on_rest * np.sqrt(self.values)[:, None]
        return lambda u, k: self.space.null(u, k) @ on_null + self._functions(u, k) @ on_rest

    def leading(self, rank: int) -> Basis:
        return AnalyticBasis(self.space, rank)

    def smooth_cells(self) -> int | None:
        # The k-th function turns by about pi k radians, and a cell may hold half of one.
        return 7 * (self.size + 2) if self.space.smooth_cells else None


class RepresenterBasis(Basis):
    """Z = U2 transform + T correction, with U2 the kernel at the centres.

    A kernel that is only conditionally positive definite is first projected off the null
    space: f becomes f - T lift' f(centres). `null_gram` is lift' Omega lift. Without a
    projection these two and `correction` are zero.
    """

    def __init__(
        self,
        space: Space,
        values: Floats,
        centres: Atoms,
        transform: Floats,
        correction: Floats,
        lift: Floats,
        null_gram: Floats,
    ) -> None:
        super().__init__(space, values)
        self.centres, self.lift, self.null_gram = centres, lift, null_gram
        self.transform = np.ascontiguousarray(transform)
        self.correction = np.ascontiguousarray(correction)
        self.cost = max(self.size, len(centres.point))
        # Each column is a sum of kernel values that cancel, the more so the smaller its eigenvalue.
        size = values.max(initial=0) + abs(null_gram).max(initial=0)
        self.noise = 30 * EPSILON * size * float(np.linalg.norm(transform[:, -1:]))
        self._from_null = np.hstack([np.eye(space.null_size), correction])

    def columns(self, u: Floats, order: int) -> Floats:
        out = multiply(self.space.null(u, order), self._from_null)
        kernel = self.space.representers(self.centres, u, order)
        _core.linalg.product(kernel, self.transform, out, self.space.null_size, 1.0)
        return out

    def leading(self, rank: int) -> Basis:
        kept = self.transform[:, :rank], self.correction[:, :rank]
        return RepresenterBasis(
            self.space, self.values[:rank], self.centres, *kept, self.lift, self.null_gram
        )

    def arrays(self) -> list[Floats]:
        return [self.values, self.centres.point, self.transform, self.correction, self.lift]

    def combination(self, coefficients: Floats) -> Functions:
        on_null = multiply(self._from_null, coefficients)
        on_kernel = multiply(self.transform, coefficients[self.space.null_size :])

        def curves(u: Floats, order: int) -> Floats:
            kernel = self.space.representers(self.centres, u, order)
            return multiply(kernel, on_kernel) + multiply(self.space.null(u, order), on_null)

        return curves

    def smooth_cells(self) -> int | None:
        space, (points, _, mix) = self.space, self.centres
        if not space.smooth_cells or mix is not None or not space.is_grid(points):
            return None
        between = len(points) - 1 + space.periodic  # the columns have kinks at the centres alone
        return between * -(-space.smooth_cells // between)

    def prior_covariance(self, atoms: Atoms) -> Floats:
        null, partner = self._projection(atoms)
        half = multiply(null, partner.T)
        return super().prior_covariance(atoms) + half + half.T

    def prior_variances(self, atoms: Atoms) -> Floats:
        null, partner = self._projection(atoms)
        return super().prior_variances(atoms) + 2 * np.einsum("ij,ij->i", null, partner)

    def _projection(self, atoms: Atoms) -> tuple[Floats, Floats]:
        """(T, P), where projecting off the null space adds T P' + P T' to the kernel."""
        null = atoms.apply(self.space.null)
        if not self.lift.any():
            return null, np.zeros_like(null)
        projected = multiply(self.space.gram(atoms, self.centres), self.lift)
        return null, null @ self.null_gram / 2 - projected


def design_anywhere(placement: Placement, basis: Basis, sites: Sites) -> Floats:
    """[T Z], continued beyond the domain as the fit is."""
    out = np.empty((len(sites), basis.size))
    for start in range(0, len(sites), 4096):
        part = sites[start : start + 4096]
        forms = part if isinstance(part, LinearForms) else LinearForms.at(part)
        inside = placement.space.confine(forms, placement)[0]
        atoms = placement.atoms(part if inside is forms else inside)
        out[start : start + 4096] = atoms.apply(basis.columns)
    return out
