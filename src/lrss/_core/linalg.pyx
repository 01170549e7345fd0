"""SciPy's BLAS and LAPACK on row-major blocks. Fortran sees each block as its transpose."""

import numpy as np

from libc.math cimport fabs, log, sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpbtrf, dpotrf, dtpmqrt, dtpqrt, dtrcon


def product(
    const double[:, ::1] a, const double[:, ::1] b, double[:, ::1] out, int offset, double keep,
):
    """out[:, offset:] = a b + keep out[:, offset:]. Z is U2 times V1 Gamma1^-1/2."""
    cdef int rows = a.shape[0], inner = a.shape[1], columns = b.shape[1]
    cdef int stride = out.shape[1], step = 1
    cdef double one = 1
    if rows == 0 or inner == 0 or columns == 0:
        return
    with nogil:
        if columns == 1:
            dgemv("T", &inner, &rows, &one, <double*>&a[0, 0], &inner, <double*>&b[0, 0], &step,
                  &keep, &out[0, offset], &stride)
        else:
            dgemm("N", "N", &columns, &rows, &inner, &one, <double*>&b[0, 0], &columns,
                  <double*>&a[0, 0], &inner, &keep, &out[0, offset], &stride)


def add_gram(
    const double[:, ::1] design, const double[:, ::1] response,
    double[:, ::1] gram, double[:, ::1] cross, double[::1] squares,
):
    """Add X'X (upper triangle), X'Y and the diagonal of Y'Y."""
    cdef int i, j, rows = design.shape[0], size = design.shape[1], curves = response.shape[1]
    cdef int step = 1
    cdef double one = 1
    if rows == 0:
        return
    with nogil:
        dsyrk("L", "N", &size, &rows, &one, <double*>&design[0, 0], &size, &one, &gram[0, 0], &size)
        if curves == 1:
            dgemv("N", &size, &rows, &one, <double*>&design[0, 0], &size,
                  <double*>&response[0, 0], &step, &one, &cross[0, 0], &step)
        else:
            dgemm("N", "T", &curves, &size, &rows, &one, <double*>&response[0, 0], &curves,
                  <double*>&design[0, 0], &size, &one, &cross[0, 0], &curves)
        for i in range(rows):
            for j in range(curves):
                squares[j] += response[i, j] * response[i, j]


def factor_gram(double[:, ::1] gram, double[:, ::1] cross, double[::1] squares):
    """Turn (X'X, X'Y, Y'Y) into (R, Q'Y, rss) in place.

    Returns False, leaving rubbish, where that would lose digits: X with unit columns is
    ill-conditioned, or it explains nearly all of a y.
    """
    cdef int i, j, info, size = gram.shape[0], curves = cross.shape[1]
    cdef double one = 1, reciprocal_condition = 0, left
    cdef double[::1] work = np.empty(5 * size)
    cdef double* norms = &work[4 * size]
    cdef bint sound = True
    with nogil:
        for i in range(size):
            norms[i] = sqrt(gram[i, i]) if gram[i, i] > 0 else 1
        for i in range(size):
            for j in range(i, size):
                gram[i, j] /= norms[i] * norms[j]
        dpotrf("L", &size, &gram[0, 0], &size, &info)
        if info == 0:
            dtrcon("I", "L", "N", &size, &gram[0, 0], &size, &reciprocal_condition,
                   &work[0], <int*>&work[3 * size], &info)
        sound = reciprocal_condition > 1e-4
        if sound:
            for i in range(size):
                for j in range(i, size):
                    gram[i, j] *= norms[j]
            dtrsm("R", "L", "T", "N", &curves, &size, &one, &gram[0, 0], &size,
                  &cross[0, 0], &curves)
            for j in range(curves):
                left = squares[j]
                for i in range(size):
                    left -= cross[i, j] * cross[i, j]
                sound &= left >= 1e-5 * squares[j]
                squares[j] = left
    return sound


def fold_block(
    double[::1, :] design, double[::1, :] response,
    double[::1, :] factor, double[::1, :] rotated, double[::1] rss,
):
    """Fold rows into (R, Q'Y, rss) by Householder QR. Column-major; the rows are overwritten."""
    cdef int i, j, info, rows = design.shape[0], size = design.shape[1], none = 0
    cdef int curves = response.shape[1], panel = min(size, 8 if size < 200 else 24)
    cdef double[::1] reflectors = np.empty(panel * size)
    cdef double[::1] work = np.empty(panel * max(size, curves))
    if rows == 0:
        return
    with nogil:
        dtpqrt(&rows, &size, &none, &panel, &factor[0, 0], &size, &design[0, 0], &rows,
               &reflectors[0], &panel, &work[0], &info)
        dtpmqrt("L", "T", &rows, &curves, &size, &none, &panel, &design[0, 0], &rows,
                &reflectors[0], &panel, &rotated[0, 0], &size, &response[0, 0], &rows,
                &work[0], &info)
        for j in range(curves):
            for i in range(rows):
                rss[j] += response[i, j] * response[i, j]


def band_cholesky(const double[:, :] entries, const Py_ssize_t[::1] offsets, double[:, ::1] band):
    """Of the matrix with these entries so far below the diagonal. Returns LAPACK's info.

    `band` is [column, distance below the diagonal], and starts as zeros.
    """
    cdef int i, k, info, size = band.shape[0], stride = band.shape[1], reach = stride - 1
    with nogil:
        for i in range(size):
            for k in range(offsets.shape[0]):
                band[i, offsets[k]] = entries[i, k]
        dpbtrf("L", &size, &reach, &band[0, 0], &stride, &info)
    return info


def solve_each(double[:, :, ::1] systems, double[:, :, ::1] right):
    """right[k] = systems[k]^-1 right[k], in place, and the sum of log |det|. The systems are lost.

    By Gauss and Jordan's method with partial pivoting. For a level's few effects, a call of LAPACK
    would cost ten times the arithmetic.
    """
    cdef Py_ssize_t k, i, j, c, best, size = systems.shape[1], count = right.shape[2]
    cdef double share, log_det = 0
    with nogil:
        for k in range(systems.shape[0]):
            for j in range(size):
                best = j
                for i in range(j + 1, size):
                    best = i if fabs(systems[k, i, j]) > fabs(systems[k, best, j]) else best
                share, log_det = 1 / systems[k, best, j], log_det + log(fabs(systems[k, best, j]))
                for c in range(size):
                    systems[k, best, c], systems[k, j, c] = (
                        systems[k, j, c], share * systems[k, best, c])
                for c in range(count):
                    right[k, best, c], right[k, j, c] = right[k, j, c], share * right[k, best, c]
                for i in range(size):
                    share = systems[k, i, j] * (i != j)
                    for c in range(size):
                        systems[k, i, c] -= share * systems[k, j, c]
                    for c in range(count):
                        right[k, i, c] -= share * right[k, j, c]
    return log_det
