"""A dense Cholesky factor and its inverse. Large inverses go by panels, which the threads share.

The panels depend only on the size, so the bits do not depend on the threads. Every matrix here is
in Fortran's order, and only its upper triangle is read.
"""

import numpy as np
from scipy.linalg import lapack

from ..._lapack import checked
from ..._threads import for_each, interruptible
from ..._types import Floats

_WHOLE = 400  # columns, up to which LAPACK alone is sooner
_LONG = 1500  # columns, from which a factorization takes long enough to need Ctrl-C
_PANEL = 96  # columns: enough for BLAS's full speed, and few beside the whole


def _panels(size: int) -> list[slice]:
    return [slice(first, min(first + _PANEL, size)) for first in range(0, size, _PANEL)]


def factored(matrix: Floats) -> Floats:
    """R with R'R = matrix, in its place. Raises LinAlgError unless that is positive definite."""
    long = len(matrix) > _LONG
    return interruptible(lambda: checked(lapack.dpotrf(matrix, overwrite_a=True)), long)


def inverted(root: Floats) -> Floats:
    """R^-1, by back substitution in each panel of columns."""
    if len(root) <= _WHOLE:
        return checked(lapack.dtrtri(root))
    out, panels = np.zeros(root.shape, order="F"), _panels(len(root))
    for own in panels:
        out[own, own] = checked(lapack.dtrtri(root[own, own]))

    def fill(columns: slice) -> None:
        for rows in reversed(panels[: columns.start // _PANEL]):
            below = slice(rows.stop, columns.stop)
            out[rows, columns] = -out[rows, rows] @ (root[rows, below] @ out[below, columns])

    for_each(fill, panels[::-1])
    return out


def times_transpose(upper: Floats) -> Floats:
    """U U', whole and in C's order."""
    if len(upper) <= _WHOLE:
        half = checked(lapack.dlauum(upper))
        whole = np.add(half, half.T, order="C")
        whole.flat[:: len(upper) + 1] /= 2
        return whole
    out = np.empty(upper.shape)

    def fill(rows: slice) -> None:
        own, above = upper[rows, rows.start :], slice(rows.start)
        out[rows, rows], out[rows, above] = own @ own.T, own @ upper[above, rows.start :].T
        out[above, rows] = out[rows, above].T

    for_each(fill, _panels(len(upper)))
    return out
