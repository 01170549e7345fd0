"""The eigensystem of a kernel on a set of points (the paper's section 3)."""

import numpy as np

from .._data.forms import Atoms
from .._errors import TooLittleData
from .._piecewise import Partition, Piecewise, gauss_rule, integrate, interpolation_matrix
from .._space import Space
from .._threads import interruptible
from .._types import EPSILON, Floats
from .basis import HIGHEST_RANK, Basis, PiecewiseBasis, RepresenterBasis

_LONG = 500  # matrices larger than this take long enough to need Ctrl-C


def decompose(space: Space, centres: Atoms) -> Basis:
    """Every eigenfunction that rounding leaves, up to the highest rank."""
    if space.piece_order and centres.mix is None:
        return interruptible(lambda: _by_pieces(space, centres.point), centres.size > _LONG)
    basis = by_representers(space, centres)
    return basis.leading(HIGHEST_RANK) if basis.rank > HIGHEST_RANK else basis


def _by_pieces(space: Space, points: Floats) -> Basis:
    """Omega = G'G, where G holds the representers' m-th derivatives at Gauss nodes.

    The SVD of G keeps twice the digits that the eigenvalues of Omega would, and its left
    vectors are the m-th derivatives of Z, so nothing is divided by a small eigenvalue.
    """
    m, count = space.piece_order, len(points)
    even = space.is_grid(points)
    partition = Partition.even(count - 1 + space.periodic) if even else Partition.through(points)
    root = space.kernel(_nodes(partition, m), points, m) * _node_scales(partition, m)
    known = space.eigensystem(count - 1) if even and space.periodic else None
    if known:
        # Omega is circulant. Its double eigenvalues would leave the vectors' phases to chance.
        vectors = known[1](points, 0)[:, :HIGHEST_RANK]
        left = root @ (vectors / np.linalg.norm(vectors, axis=0))
        singular = np.linalg.norm(left, axis=0)
        resolved = singular > 1e-9 * singular[0]
        left, singular = left[:, resolved] / singular[resolved], singular[resolved]
    else:
        left, singular, right = np.linalg.svd(root, full_matrices=False)
        rank = min(HIGHEST_RANK, int((singular > 256 * EPSILON * singular[0]).sum()))
        left, singular = left[:, :rank] * _signs(right[:rank].T), singular[:rank]
    return _integrated(space, partition, left, singular**2 / count)


def spline_basis(space: Space, cells: int) -> Basis:
    """The splines with equally spaced knots, which the banded solver fits."""
    from scipy.interpolate import BSpline

    m, partition = space.piece_order, Partition.even(cells)
    knots = np.arange(1 - m, cells + m) / cells
    derivatives = BSpline.design_matrix(_nodes(partition, m), knots, m - 1).toarray()
    orthonormal = np.linalg.qr(derivatives * _node_scales(partition, m))[0]
    return _integrated(space, partition, orthonormal, np.ones(orthonormal.shape[1]))


def _nodes(partition: Partition, m: int) -> Floats:
    return partition.spread(gauss_rule(m + 1)[0])


def _node_scales(partition: Partition, m: int) -> Floats:
    """Makes the Euclidean norm of a piecewise polynomial's values at `_nodes` its L2 norm."""
    return np.sqrt(np.outer(partition.widths, gauss_rule(m + 1)[1])).reshape(-1, 1)


def _integrated(space: Space, partition: Partition, derivatives: Floats, values: Floats) -> Basis:
    """The functions with these scaled m-th derivatives, whose lower ones have mean zero."""
    m, p, widths = space.piece_order, space.null_size, partition.widths
    at_nodes = (derivatives / _node_scales(partition, m)).reshape(partition.cells, m + 1, -1)
    local = interpolation_matrix(m + 1) @ at_nodes
    for _ in range(m):
        local = integrate(local, widths[:, None, None])
        local[:, 0] -= widths @ (1 / np.arange(1, local.shape[1] + 1) @ local)
    null = np.zeros((partition.cells, 2 * m + 1, p))
    share = np.ones((partition.cells, 1))
    for j in range(p):
        null[:, j] = space.null(partition.breaks[:-1], j) * share
        share = share * widths[:, None] / (j + 1)
    pieces = Piecewise(partition, np.concatenate([null, local], axis=2))
    return PiecewiseBasis(space, values, pieces)


def by_representers(space: Space, centres: Atoms, weights: Floats | None = None) -> Basis:
    """Z = U2 V Gamma^-1/2, from Omega = V Gamma V'.

    Given weights, Omega is weighted and projected, so that T and Z are orthogonal at the centres.
    """
    return interruptible(lambda: _by_representers(space, centres, weights), centres.size > _LONG)


def _by_representers(space: Space, centres: Atoms, weights: Floats | None) -> Basis:
    count, p = centres.size, space.null_size
    roots = np.ones(count) if weights is None else np.sqrt(weights)
    omega = space.gram(centres, centres)
    omega *= roots
    omega *= roots[:, None]
    size = float(np.linalg.norm(omega))
    noise = 4 * EPSILON * size
    if abs(omega - omega.T).max() > 1e8 * noise:
        raise ValueError("kernel is not symmetric; __call__(x, z) must equal __call__(z, x).T.")

    basis, lift = np.zeros((2, count, p))
    projected = space.conditional or weights is not None
    if projected:
        basis, triangle = np.linalg.qr(centres.apply(space.null) * roots[:, None])
        check_null_space(triangle, p)
        lift = basis @ np.linalg.inv(triangle).T
    across = omega @ basis
    on_lift = omega @ lift
    # Project, and send the null space to -size, clear of the eigenvalues at rounding level.
    half = across - basis @ (basis.T @ across) / 2 + basis * (size / 2)
    omega -= np.hstack([basis, half]) @ np.hstack([half, basis]).T

    values, vectors = np.linalg.eigh(omega)
    if projected and p < count:
        values, vectors = values[p:], vectors[:, p:]
    elif projected:
        values = np.zeros(count)
    if values[0] < -1e8 * noise:
        raise ValueError(
            "kernel is not positive semi-definite; make __call__ return a reproducing kernel."
        )
    kept = np.flatnonzero(values > max(noise, -2 * values[0]))[::-1]
    values, vectors = values[kept], vectors[:, kept]
    vectors *= _signs(vectors) / np.sqrt(values)
    correction = -on_lift.T @ vectors
    vectors *= roots[:, None]
    return RepresenterBasis(
        space, values / count, centres, vectors, correction, lift * roots[:, None], lift.T @ on_lift
    )


def _signs(vectors: Floats) -> Floats:
    """Signs that do not depend on the LAPACK that found the vectors."""
    return np.where(np.cos(np.arange(len(vectors)) ** 2.0) @ vectors < 0, -1.0, 1.0)


def check_null_space(triangle: Floats, p: int) -> None:
    """Refuse a triangular factor whose first p columns, those of T, are dependent."""
    diagonal = [abs(value) for value in triangle.diagonal()[:p].tolist()]
    if len(diagonal) < p or (p and min(diagonal) <= 1e-12 * max(diagonal)):
        raise TooLittleData(
            f"x cannot identify the kernel's null space of {p} unpenalized function(s): it has "
            "too few distinct points, or they are collinear, or derivatives alone. Add values "
            "at more points, or use a kernel of lower order."
        )
