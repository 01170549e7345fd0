"""The exact spline for any kernel, by one dense eigendecomposition."""

import numpy as np

from ..._bases.basis import Basis, RepresenterBasis
from ..._bases.decompose import by_representers
from ..._data.forms import Atoms
from ..._data.rows import Chunk, Rows
from ..._space import Placement, Space
from ..._threads import interruptible
from ..._types import Floats, Indices
from ..reduce.qr import QRSummary

LARGEST = 5000  # distinct points, or functionals
_UNEVEN = 1e4  # a ratio of weights; inside the eigenproblem it would cost as many digits


def count_distinct(rows: Rows, placement: Placement, limit: int) -> int:
    """The number of distinct observations, or some number above the limit."""
    if rows.functional:
        return rows.survey.rows
    if rows.length > 2 * limit:  # a sample settles it at once for most large data
        sample = rows.take(np.linspace(0, rows.length - 1, 2 * limit).astype(np.intp))
        if sample.rows and _groups(placement.unit(sample.x)).max() >= limit:
            return limit + 1
    return int(_groups(placement.unit(rows.whole().x)).max()) + 1


def exact_qr(rows: Rows, placement: Placement, shift: Floats) -> tuple[Basis, QRSummary]:
    """The representers of all the observations, turned so that the factor is diagonal."""
    if count_distinct(rows, placement, LARGEST) > LARGEST:
        raise ValueError(
            f'method="exact" is dense for this kernel or these functionals, and takes at most '
            f'{LARGEST} distinct observations; use method="auto", or "eigen" with a rank.'
        )
    centres, y, w, within = _distinct(rows.whole(), placement, shift)
    space, roots = placement.space, np.sqrt(w)[:, None]
    if w.max() > _UNEVEN * w.min():
        return _graded_qr(space, centres, y, w, within, shift)
    basis = by_representers(space, centres, w)
    assert isinstance(basis, RepresenterBasis)
    null, null_triangle = np.linalg.qr(centres.apply(space.null) * roots)
    singular = np.sqrt(basis.values * centres.size)

    residual = y * roots
    on_null = null.T @ residual
    residual -= null @ on_null
    # At the centres, the weighted Z is V diag(singular), and transform is roots V / singular.
    rotated = singular[:, None] * (basis.transform.T @ (residual / roots))
    residual -= basis.transform @ (rotated * singular[:, None]) / roots
    triangle = np.diag(np.concatenate([np.zeros(space.null_size), singular]))
    triangle[: space.null_size, : space.null_size] = null_triangle
    rss = within + (residual**2).sum(axis=0)
    return basis, QRSummary(triangle, np.vstack([on_null, rotated]), rss, shift)


def _graded_qr(
    space: Space, centres: Atoms, y: Floats, w: Floats, within: Floats, shift: Floats
) -> tuple[Basis, QRSummary]:
    """The same for uneven weights, which act on the kernel's square root and not on the kernel."""
    plain, p = by_representers(space, centres, np.ones(len(w))), space.null_size
    assert isinstance(plain, RepresenterBasis)
    order = np.argsort(-w)  # Householder's QR keeps the light rows' digits if the heavy come first
    roots = np.sqrt(w[order])[:, None]
    z = plain.transform * (plain.values * centres.size)
    rows = np.hstack([centres.apply(space.null), z, y])[order] * roots

    def decompose() -> tuple[Floats, ...]:
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        return triangle, *np.linalg.svd(triangle[p : plain.size, p : plain.size])

    triangle, left, singular, right = interruptible(decompose, plain.size > 500)
    on_null = np.linalg.solve(triangle[:p, :p], triangle[:p, p : plain.size])
    turned = plain.transform @ right.T, (plain.correction - on_null) @ right.T
    values = np.maximum(singular**2, 1e-300) / centres.size
    basis = RepresenterBasis(space, values, centres, *turned, plain.lift, plain.null_gram)
    diagonal = np.diag(np.concatenate([np.zeros(p), singular]))
    diagonal[:p, :p] = triangle[:p, :p]
    response = triangle[:, plain.size :]
    rotated = np.vstack([response[:p], left.T @ response[p : plain.size]])
    rss = within + (response[plain.size :] ** 2).sum(axis=0)
    return basis, QRSummary(diagonal, rotated, rss, shift)


def _groups(u: Floats) -> Indices:
    """Numbers the distinct points. Those that differ by rounding alone are one."""
    columns = u.reshape(len(u), -1)
    lower = columns.min(axis=0)
    keys = np.round((columns - lower) / (np.ptp(columns, axis=0).max() or 1.0) * 2.0**40)
    if keys.shape[1] == 1:
        return np.unique(keys[:, 0], return_inverse=True)[1]
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _distinct(
    data: Chunk, placement: Placement, shift: Floats
) -> tuple[Atoms, Floats, Floats, Floats]:
    """(centres, mean y, total weight, sum of squares within ties)"""
    atoms, y = placement.atoms(data.x), data.y - shift
    w = np.ones(len(y)) if data.w is None else data.w
    if atoms.mix is not None:
        return atoms, y, w, np.zeros(y.shape[1])
    group = _groups(atoms.point)
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    totals = np.add.reduceat(w[order], starts)
    means = np.add.reduceat((y * w[:, None])[order], starts) / totals[:, None]
    return Atoms(atoms.point[order[starts]]), means, totals, w @ (y - means[group]) ** 2
