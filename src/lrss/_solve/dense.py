"""The exact spline for any kernel, by one dense eigendecomposition."""

import numpy as np

from .._bases.basis import Basis, RepresenterBasis
from .._bases.decompose import by_representers
from .._data.rows import Chunk, Rows
from .._data.terms import Atoms
from .._reduce.factor import Factor
from .._types import Floats, Indices
from ..kernels._space import Frame

LARGEST = 5000  # distinct points, or functionals


def count_distinct(rows: Rows, frame: Frame, limit: int) -> int:
    """The number of distinct observations, or some number above the limit."""
    if rows.functional:
        return rows.survey.rows
    if rows.length > 2 * limit:  # a sample settles it at once for most large data
        sample = rows.take(np.linspace(0, rows.length - 1, 2 * limit).astype(np.intp))
        if sample.rows and _groups(frame.unit(sample.x)).max() >= limit:
            return limit + 1
    return int(_groups(frame.unit(rows.whole().x)).max()) + 1


def exact_factor(rows: Rows, frame: Frame, shift: Floats) -> tuple[Basis, Factor]:
    """The representers of all the observations, turned so that the factor is diagonal."""
    if count_distinct(rows, frame, LARGEST) > LARGEST:
        raise ValueError(
            f'method="exact" is dense for this kernel or these functionals, and takes at most '
            f'{LARGEST} distinct observations; use method="auto", or "eigen" with a rank.'
        )
    centres, y, w, within = _distinct(rows.whole(), frame, shift)
    space, roots = frame.space, np.sqrt(w)[:, None]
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
    return basis, Factor(triangle, np.vstack([on_null, rotated]), rss, shift)


def _groups(u: Floats) -> Indices:
    """Numbers the distinct points. Those that differ by rounding alone are one."""
    columns = u.reshape(len(u), -1)
    lower = columns.min(axis=0)
    keys = np.round((columns - lower) / (np.ptp(columns, axis=0).max() or 1.0) * 2.0**40)
    if keys.shape[1] == 1:
        return np.unique(keys[:, 0], return_inverse=True)[1]
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _distinct(data: Chunk, frame: Frame, shift: Floats) -> tuple[Atoms, Floats, Floats, Floats]:
    """(centres, mean y, total weight, sum of squares within ties)"""
    atoms, y = frame.atoms(data.x), data.y - shift
    w = np.ones(len(y)) if data.w is None else data.w
    if atoms.mix is not None:
        return atoms, y, w, np.zeros(y.shape[1])
    group = _groups(atoms.point)
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    totals = np.add.reduceat(w[order], starts)
    means = np.add.reduceat((y * w[:, None])[order], starts) / totals[:, None]
    return Atoms(atoms.point[order[starts]]), means, totals, w @ (y - means[group]) ** 2
